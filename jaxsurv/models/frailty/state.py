"""What a frailty fit works out from its rows when it is first asked, or else reads from a file."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import jax
import numpy as np

from jaxsurv.engine import chain_rule
from jaxsurv.engine.linalg import invert
from jaxsurv.errors import DataError
from jaxsurv.estimators.baseline import Baseline
from jaxsurv.memory import require_memory
from jaxsurv.models.cox.increments import Increments, efron, risk_table
from jaxsurv.models.cox.state import RiskSums
from jaxsurv.models.frailty.search import Marginal, Peak
from jaxsurv.models.frailty.spectrum import leading
from jaxsurv.results.testing import critical_value


class Uncertainty(NamedTuple):
    """The errors of the coefficients, and then of some directions among the groups' effects.

    A group's effect is off by its row of `loadings` times those, plus an error of its `own`. The
    fields' order is part of the file format.
    """

    cov: np.ndarray  # [k, k]
    loadings: np.ndarray  # [groups, k]
    own: np.ndarray  # [groups]: variances

    def rescaled(self, scale: np.ndarray) -> "Uncertainty":
        """Convert from coefficients that are multiplied by `scale`."""
        factor = padded_scale(scale, len(self.cov))
        return Uncertainty(self.cov / np.outer(factor, factor), self.loadings * factor, self.own)


def padded_scale(scale: np.ndarray, size: int) -> np.ndarray:
    return np.r_[scale, np.ones(size - len(scale))]


@dataclass(eq=False)
class Fitted:
    marginal: Marginal
    peak: Peak

    mean = None  # a Cox analysis has that of the design

    def __post_init__(self) -> None:
        self._limits: dict[float, tuple[float, float]] = {}

    def __reduce__(self) -> tuple:
        return Fitted, (self.marginal, self.peak)

    @cached_property
    @jax.enable_x64(True)
    def conditional(self) -> tuple[np.ndarray, np.ndarray]:
        """The coefficients' covariance, and how far each one's error lowers each group's effect."""
        marginal, p = self.marginal, len(self.marginal.free)
        if not self.peak.variance:
            curvature = marginal.evaluate(self.peak.theta).curvature
            return invert(curvature, marginal.free), np.zeros((len(marginal.events), p))
        point = marginal.point(self.peak)
        return invert(point.eliminated(point.explained), marginal.free), point.explained

    @cached_property
    def uncertainty(self) -> Uncertainty:
        return self._standardised.rescaled(self.marginal.problem.standardiser.scale)

    @cached_property
    @jax.enable_x64(True)
    def _standardised(self) -> Uncertainty:
        cov, explained = self.conditional
        if not self.peak.variance:
            return Uncertainty(cov, explained, np.zeros(len(explained)))
        point = self.marginal.point(self.peak)
        values, vectors = leading(point, self.marginal.strata)
        whole = np.diag(np.r_[np.zeros(len(cov)), 1 / (1 - values)])
        whole[: len(cov), : len(cov)] = cov
        own = np.maximum(1 - np.sum(vectors**2, axis=1), 0) / point.diagonal
        return Uncertainty(
            whole, np.c_[-explained, vectors / np.sqrt(point.diagonal[:, None])], own
        )

    @cached_property
    @jax.enable_x64(True)
    def baseline(self) -> Baseline:
        """Its slopes are in all that `uncertainty` covers."""
        problem, loadings = self.marginal.problem, self._standardised.loadings
        point, p = self.marginal.evaluate(self.peak.theta), len(self.marginal.free)
        of = point.objective
        require_memory(
            48.0 * of.table_shape[0] * loadings.shape[1],
            "The errors of this fit's curves",
            "Round the times, or use fewer strata.",
        )
        table = np.zeros((of.table_shape[0], loadings.shape[1] + 1))  # never without a column
        table[:, :-1] = point.table_along(loadings)
        table[:, :p] += np.asarray(point.second_order.table)[:, :p]
        assert point.totals is not None
        moments = chain_rule.pool(of.likelihood, table, of.shared)
        shape = (len(problem.bins.time), loadings.shape[1])
        sums = RiskSums.of(point.totals.sums, moments, of.shared.scale.time, shape, of.shared.tied)
        risks = risk_table(problem, sums)
        found = Increments.of(efron, risks, sums)
        factor = padded_scale(problem.standardiser.scale, loadings.shape[1])
        return found._replace(by_coefficient=found.by_coefficient * factor).baseline(risks)

    @jax.enable_x64(True)
    def limits(self, level: float) -> tuple[float, float]:
        if level not in self._limits:
            self._limits[level] = self.marginal.limits(self.peak, critical_value(level) ** 2 / 2)
        return self._limits[level]


@dataclass(frozen=True)
class Loaded:
    uncertainty: Uncertainty
    baseline: Baseline
    held: tuple[float, float] | None  # the 95% limits
    mean = None

    def limits(self, level: float) -> tuple[float, float]:
        if level != 0.95 or self.held is None:
            raise DataError("A saved fit has only the variance's 95% limits. Refit it for others.")
        return self.held
