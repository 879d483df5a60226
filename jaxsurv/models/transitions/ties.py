"""Tied event times, in a model that turns several hazards into probabilities.

Efron's likelihood takes the d events of one time in d turns. So does a prediction: a patient whose
increment of hazard is h makes the transition with the chance 1 − (1 − h/d)^d. That is h for a lone
event, and tends to 1 − exp(−h) for many.
"""

from collections.abc import Sequence
from typing import NamedTuple, cast

import numpy as np
import pandas as pd

from jaxsurv.engine.penalties import unpenalised
from jaxsurv.fitting.holding import Fitting
from jaxsurv.models.cox.analysis import Analysis
from jaxsurv.models.cox.baseline import Increments, RiskTable
from jaxsurv.models.transitions.joint import JointEvaluation, Part

# The share of a risk set that fails together, beyond which the transitions' scores are correlated
# enough to move an error by a few percent.
_CORRELATED = 0.05


def tied_share(events: np.ndarray, at_risk: np.ndarray) -> float:
    """Give the share of those at risk who fail at the same time as an average event."""
    return float(np.average((events - 1) / at_risk, weights=events))


def is_coarse(events: np.ndarray, at_risk: np.ndarray) -> bool:
    """Say whether a hazard and a chance differ by over 0.5%, and by about a standard error.

    The relative difference is about half the share that fails together.
    """
    return bool(tied_share(events, at_risk) / 2 > max(0.005, 0.75 / np.sqrt(events.sum())))


def chance_in_turns(hazard: np.ndarray, turns: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
    """Give 1 − (1 − h/d)^d for ``[patients, times]`` h and ``[times]`` d, and its slope in h.

    Without ties the slope is 1, and is given as None.
    """
    if not (tied := turns > 1).any():
        return hazard, None
    in_one_turn = np.minimum(hazard / turns, 1 - 1e-16)
    later = np.expm1((turns - 1) * np.log1p(-in_one_turn))  # minus the chance in the other turns
    return np.where(tied, in_one_turn - later * (1 - in_one_turn), hazard), 1 + later


class TurnsAnalysis(Analysis):
    """Its increments give a row of the failing rows' mean risk their share of the risk set.

    Without covariates, predictions are then Aalen and Johansen's. The increments are within about
    f³/24d of Efron's own, where f is that share.
    """

    def increments(self, name: str) -> Increments:
        plain, sums, table = super().increments("breslow"), self._sums, self.table
        if name == "breslow" or sums.failing is None:
            return plain
        tied = np.flatnonzero(table.events > 1)
        turns, weight = table.events[tied], table.event_weight[tied]
        all_fail = turns == table.at_risk[tied]
        share = np.where(all_fail, 1, np.clip(sums.failing[0][tied], 1e-300, 1))
        log_rest = np.log1p(-np.minimum(share, 1 - 1e-15))
        hazard = weight * turns * np.where(all_fail, 1, -np.expm1(log_rest / turns)) / share
        # Minus the increment's slope in the sum at risk, and its slope in the sum that fails.
        by_at_risk = np.where(all_fail, hazard, weight * np.exp(log_rest * (1 / turns - 1)))
        by_failing = (by_at_risk - hazard) / share
        moment = by_at_risk[:, None] * sums.mean[tied] - by_failing[:, None] * sums.failing[1][tied]
        found = Increments(*(values.copy() for values in plain))
        found.hazard[tied], found.variance[tied] = hazard, by_at_risk
        found.moment[tied] = moment @ self.from_solver
        return found


def analyses_of(fitting: Fitting) -> list[TurnsAnalysis]:
    """Analyse each transition at the joint estimate, with scores in place of dfbetas."""
    point = cast(JointEvaluation, unpenalised(fitting.solution.point))
    units = fitting.task.to_reported.diagonal()
    return [
        TurnsAnalysis(own, np.diag(part.factor / units[part.columns]), np.eye(len(own.theta)))
        for part, own in zip(point.objective.parts, point.own, strict=True)
    ]


class Noise(NamedTuple):
    """The model-based covariance of all transitions' increments, with the coefficients fixed.

    It is diag(`variance`), less the outer product of `shared` within each `occasion`.
    """

    variance: np.ndarray
    shared: np.ndarray
    occasion: np.ndarray  # numbers the pairs of a time and a risk set

    @classmethod
    def poisson(cls, variance: np.ndarray) -> "Noise":
        return cls(variance, np.zeros(len(variance)), np.arange(len(variance)))

    @classmethod
    def multinomial(
        cls, variance: np.ndarray, tables: Sequence[RiskTable], risk_sets: Sequence[int]
    ) -> "Noise":
        """Where several leave a state at once, those who go one way cannot go another.

        Transitions with the same number in `risk_sets` leave one state, and have the same strata.
        """
        rows = pd.concat(
            pd.DataFrame(
                {"set": number, "stratum": table.stratum, "time": table.time}
                | {"events": table.events, "share": table.events / table.at_risk}
            )
            for number, table in zip(risk_sets, tables, strict=True)
        )
        occasion = rows.groupby(["set", "stratum", "time"], sort=False).ngroup().to_numpy()
        events, share = rows["events"].to_numpy(), rows["share"].to_numpy()
        tied = np.bincount(occasion, events)[occasion] > 1
        # Without covariates, this is Greenwood's variance.
        factor = np.where(share < 1, np.maximum(1 - share, 1e-300) ** (1 / events - 1), 0)
        variance = np.where(tied, variance * factor, variance)
        return cls(variance, np.where(tied, np.sqrt(variance * share), 0), occasion)

    def variance_of(self, slopes: np.ndarray) -> np.ndarray:
        """Give the variance of m sums of the increments, from their ``[increments, m]`` slopes."""
        together = pd.DataFrame(slopes * self.shared[:, None]).groupby(self.occasion).sum()
        return np.maximum(self.variance @ slopes**2 - np.sum(together.to_numpy() ** 2, axis=0), 0)


def score_covariance(
    analyses: Sequence[Analysis], parts: Sequence[Part], origins: np.ndarray, size: int
) -> np.ndarray | None:
    """Give the ``[size, size]`` covariance between different transitions' scores, or None if small.

    It is minus the sum, over all at risk at each time, of the two hazards times the two deviations
    from the mean covariates. Those who leave stand for the others, by their inverse chance of it.
    """
    problems = [analysis.problem for analysis in analyses]
    shares = [
        tied_share(
            problem.event_count[: len(problem.bins.time)], problem.sample.at_risk(problem.bins)
        )
        if problem.event_count.max() > 1
        else 0
        for problem in problems
    ]
    if len(set(origins)) == len(origins) or max(shares) < _CORRELATED:
        return None
    at_risk, leaving = np.zeros((2, len(parts), len(parts[0].rows)))
    deviations = []
    for at, (analysis, problem, part) in enumerate(zip(analyses, problems, parts, strict=True)):
        sample, table, (first, last, *_) = problem.sample, analysis.table, problem.bins
        increments, x = analysis.increments("efron"), problem.x()
        score = x @ analysis.evaluation.theta + (0 if problem.offset is None else problem.offset)
        hazard = increments.hazard[last] * np.exp(
            np.minimum(score - table.log_effective[last], 300)
        )
        hazard = np.maximum(hazard, 1e-300)
        at_risk[at, part.rows] = hazard * ((first <= last) & (table.time[last] == sample.stop))
        leaving[at, part.rows] = sample.mass * sample.event * hazard / -np.expm1(-hazard)
        deviation = np.zeros((len(part.rows), len(part.columns)))
        mean = increments.moment / increments.hazard[:, None]
        deviation[part.rows] = x @ analysis.from_solver - mean[last]
        deviations.append(deviation)
    covariance = np.zeros((size, size))
    for one, other in np.argwhere((origins[:, None] == origins) & ~np.eye(len(parts), dtype=bool)):
        block = np.ix_(parts[one].columns, parts[other].columns)
        covariance[block] -= (deviations[one].T * leaving[one] * at_risk[other]) @ deviations[other]
    return (covariance + covariance.T) / 2
