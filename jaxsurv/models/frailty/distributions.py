"""The frailties' distributions: each is a penalty on the log frailties, and a way to integrate."""

from dataclasses import dataclass

import numpy as np
import scipy

from jaxsurv.engine.groups import Shrunk
from jaxsurv.models.frailty.spectrum import log_determinant


@dataclass(frozen=True)
class Gamma:
    """The frailty has mean 1, and this variance."""

    variance: float

    def by_group(self, effects: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        with np.errstate(over="ignore"):
            excess = np.expm1(effects) / self.variance
        return float(np.sum(excess - effects / self.variance)), excess, excess + 1 / self.variance

    def loglik(self, point: Shrunk, events: np.ndarray, strata: int) -> float:
        """The integral is exact, and differs from the penalised maximum by the events alone.

        Therneau, Grambsch and Pankratz (2003), with the gamma functions written as sums, so that
        a small variance cancels nothing.
        """
        theta, beyond = self.variance, len(events) - np.cumsum(np.bincount(events))
        rising = beyond @ np.log1p(theta * np.arange(len(beyond)))
        return (
            -point.loss + rising + np.sum(events - (1 / theta + events) * np.log1p(theta * events))
        )

    def averaged(self, hazard: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Turn a typical group's cumulative hazard into the population's, with the slope."""
        return np.log1p(self.variance * hazard) / self.variance, 1 / (1 + self.variance * hazard)

    def median_ratio(self) -> float:
        return float(scipy.special.fdtri(2 / self.variance, 2 / self.variance, 0.75))


@dataclass(frozen=True)
class Gaussian:
    """The log frailty has mean 0, and this variance."""

    variance: float

    def by_group(self, effects: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        slope = effects / self.variance
        return float(effects @ slope) / 2, slope, np.full(len(effects), 1 / self.variance)

    def loglik(self, point: Shrunk, events: np.ndarray, strata: int) -> float:
        """Laplace's approximation (Ripatti and Palmgren 2000)."""
        own = np.log1p(self.variance * point.inner.diagonal).sum()
        return -point.loss - (own + log_determinant(point, strata)) / 2

    def averaged(self, hazard: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        # The trapezoidal rule, unlike Gauss's, stays accurate when the variance is large.
        nodes = np.arange(-8, 8, min(0.5, 0.4 / np.sqrt(self.variance)))
        weights, (failed, slope) = np.exp(-(nodes**2) / 2), np.zeros((2, *hazard.shape))
        for node, weight in zip(nodes, weights / weights.sum(), strict=True):
            frailty = np.exp(np.sqrt(self.variance) * node)
            failed -= weight * np.expm1(-frailty * hazard)
            slope += weight * frailty * np.exp(-frailty * hazard)
        with np.errstate(all="ignore"):
            return -np.log1p(-np.minimum(failed, 1)), slope / (1 - failed)

    def median_ratio(self) -> float:
        return float(np.exp(np.sqrt(2 * self.variance) * scipy.special.ndtri(0.75)))


DISTRIBUTIONS: dict[str, type[Gamma] | type[Gaussian]] = {"gamma": Gamma, "gaussian": Gaussian}
