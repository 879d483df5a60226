"""What baselines and diagnostics need from a Cox likelihood at its estimate."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple, cast

import numpy as np

from jaxsurv.engine.design import Dense
from jaxsurv.engine.pooled import PooledEvaluation
from jaxsurv.engine.protocols import Block, Evaluation, PyTree, Sums
from jaxsurv.losses.cox.likelihood import OverRiskSets, Tied, Times
from jaxsurv.models.cox.objective import CoxObjective
from jaxsurv.models.cox.problem import Problem, weighted_total


class RiskSums(NamedTuple):
    """Per-time sums of w * exp(score), and their derivatives, relative to the sum at risk."""

    log_at_risk: np.ndarray  # [times]
    mean: np.ndarray  # [times, p]
    failing: tuple[np.ndarray, np.ndarray] | None  # [times], [times, p]; None if not Efron's

    @classmethod
    def of(
        cls,
        sums: Sums,
        moments: Sums,
        shift: PyTree,
        shape: tuple[int, int],
        tied: Tied | None = None,
    ) -> "RiskSums":
        """Cut the padding off, to leave ``[times, p]``."""
        used, columns = slice(shape[0]), slice(shape[1])
        at_risk = np.asarray(sums[0][0])[used]
        log_at_risk = np.log(at_risk) + (0 if shift is None else np.asarray(shift)[used])
        mean = np.asarray(moments[0][0])[used, columns] / at_risk[:, None]
        if len(sums[-1]) == 1:
            return cls(log_at_risk, mean, None)
        place = np.arange(shape[0]) if tied is None else np.asarray(tied.place)[used]
        unit = (place >= 0) / at_risk
        share, moment = np.asarray(sums[-1][1])[place], np.asarray(moments[-1][1])[place, columns]
        return cls(log_at_risk, mean, (share * unit, moment * unit[:, None]))


class State:
    """For Breslow's or Efron's likelihood. All is in standardised units."""

    def __init__(self, problem: Problem, evaluation: Evaluation) -> None:
        self.problem, self.evaluation, self.theta = problem, evaluation, evaluation.theta
        self.shape = (len(problem.bins.time), len(self.theta))

    @property
    def _pooled(self) -> PooledEvaluation:
        return cast(PooledEvaluation, self.evaluation)

    @property
    def _times(self) -> Times:
        of = self._pooled.objective
        return cast(OverRiskSets, of.likelihood).times_of(of.shared)

    def risk_sums(self, moments: Sums | None = None) -> RiskSums:
        """`moments` are the sums' derivatives in other parameters than the evaluation's own."""
        pooled, times = self._pooled, self._times
        assert pooled.totals
        shape = self.shape if moments is None else (self.shape[0], moments[0][0].shape[1])
        sums = (pooled.totals.sums, moments or pooled.moments(), times.scale.time)
        return RiskSums.of(*sums, shape, times.tied)

    def with_efron(self) -> "State":
        problem = replace(self.problem, ties="efron")
        return State(problem, CoxObjective.of(problem)(self.theta))

    def event_means(self) -> np.ndarray:
        """Give the covariates expected of a row that fails at each time: ``[times, p]``."""
        assert self._pooled.changes_in_slopes
        return np.asarray(self._pooled.changes_in_slopes[1])[:, : len(self.theta)]

    def events(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield what the parameters multiply, and the time indices, for runs of events."""
        return self.problem.events()

    def design_at_exit(self) -> np.ndarray:
        """Give what the parameters multiply in each row, at its last event time."""
        return self.problem.x()

    def design_total(self, weight: Callable[[Block], PyTree]) -> np.ndarray:
        """Add up the rows of the design, each with a `weight`."""

        def step(total: np.ndarray, block: Block) -> np.ndarray:
            more = weighted_total(cast(Dense, block.design).x, weight(block))
            return total + np.asarray(more)[:size]

        size = len(self.problem.standardiser.scale)
        return self._pooled.rows.fold(step, lambda: np.zeros(size))

    def martingale_residuals(self) -> np.ndarray:
        return self.evaluation.row_slopes() / -self.problem.sample.mass

    def score_residuals(self, times: np.ndarray) -> np.ndarray:
        """Give them multiplied on the right by `times`."""
        return self.evaluation.row_scores(times)

    def emphasised(self, emphasis: np.ndarray) -> Evaluation:
        """Evaluate with each time's risk set multiplied by its ``[padded times]`` emphasis."""
        objective = replace(self._pooled.objective, events=self.problem.event_weight * emphasis)
        return PooledEvaluation(objective, self.theta)

    def nodes(self) -> tuple[np.ndarray, np.ndarray]:
        """Give ``[nodes, p]`` coefficients, and the ``[times, nodes]`` weights that mix them."""
        return self.theta[None], np.ones((self.shape[0], 1))
