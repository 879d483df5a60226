"""What baselines and diagnostics need from a Cox likelihood at its estimate."""

from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np
from jax import Array

from jaxsurv.engine.blocks import widen
from jaxsurv.engine.runtime.kernels import Kernel
from jaxsurv.losses.cox.likelihood import Deaths
from jaxsurv.models.cox.per_time import denominator_derivatives
from jaxsurv.models.cox.problem import Problem


@partial(Kernel, static=0)
def _efron_derivatives(share: Array, count: Array) -> tuple[list[Array], Array]:
    one = jax.numpy.ones_like(share)
    return denominator_derivatives([one, share], Deaths(one, count), None)[1:]


class RiskSums(NamedTuple):
    """Per-time sums of w * exp(score), and their derivatives, relative to the sum at risk."""

    log_at_risk: np.ndarray  # [times]
    mean: np.ndarray  # [times, p]
    failing: tuple[np.ndarray, np.ndarray] | None  # [times], [times, p]; None if not Efron's

    @classmethod
    def of(cls, problem: Problem, sums: list[Any], moments: list[Any], shift: Any) -> "RiskSums":
        used = slice(len(problem.bins.time))
        sums, moments = ([np.asarray(part)[used] for part in parts] for parts in (sums, moments))
        log_at_risk = np.log(sums[0]) + (0 if shift is None else np.asarray(shift)[used])
        relative = [part / sums[0][:, None] for part in moments]
        failing = (sums[1] / sums[0], relative[1]) if len(sums) == 2 else None
        return cls(log_at_risk, relative[0], failing)

    def efron_terms(self, problem: Problem) -> tuple[np.ndarray, np.ndarray]:
        """Differentiate the log denominator in the two sums: ``[2, times]``, ``[2, 2, times]``."""
        assert self.failing is not None
        share, count = self.failing[0], problem.deaths.number
        slopes, curvature = _efron_derivatives(widen(share, len(count)), count)
        return np.array(slopes)[:, : len(share)], np.asarray(curvature)[..., : len(share)]

    def event_means(self, problem: Problem) -> np.ndarray:
        if self.failing is None:
            return self.mean
        slopes = self.efron_terms(problem)[0][..., None]
        return slopes[0] * self.mean + slopes[1] * self.failing[1]


class State(Protocol):
    """All in standardised units. `p` counts the parameters."""

    def risk_sums(self) -> RiskSums: ...

    def event_means(self) -> np.ndarray:
        """Give the covariates expected of a row that fails at each time: ``[times, p]``."""

    def martingale_residuals(self) -> np.ndarray: ...

    def score_residuals(self) -> Iterator[Any]:
        """Yield equal blocks of ``[size, p or more]``."""

    def weighted_information(self, emphasis: np.ndarray) -> np.ndarray: ...
