"""Each baseline's increment, as a function of the sums at its time. Autodiff gives its errors."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsurv.binning import slices
from jaxsurv.engine.delta import elementwise
from jaxsurv.estimators.baseline import Baseline, RiskTable
from jaxsurv.estimators.covariance import ModelBased
from jaxsurv.losses.cox.efron import efron_adjustment
from jaxsurv.models.cox.problem import Problem
from jaxsurv.models.cox.state import RiskSums


def breslow(sums: Sequence[Array], known: Sequence[Array]) -> Array:
    at_risk, _, event_weight = sums
    return event_weight / at_risk


def log_denominator(sums: Sequence[Array], known: Sequence[Array]) -> Array:
    """Give the mean of Efron's over each time's events, from the sums at risk and failing."""
    return jnp.log(sums[0]) + efron_adjustment(sums[1] / sums[0], known[0])


def efron(sums: Sequence[Array], known: Sequence[Array]) -> Array:
    """It is the slope of the likelihood's log denominator in the sum at risk."""
    at_risk, failing, event_weight = sums
    slope = jax.grad(lambda at_risk: log_denominator([at_risk, failing], known).sum())
    return event_weight * slope(at_risk)


def in_turns(sums: Sequence[Array], known: Sequence[Array]) -> Array:
    """Give a row of the failing rows' mean risk their share f of the risk set, in d turns.

    Without covariates, several transitions then give Aalen and Johansen's estimate. It is within
    about f³/24d of Efron's increment.
    """
    (at_risk, failing, event_weight), (events, number_at_risk) = sums, known
    some_stay = (events > 1) & (events < number_at_risk)
    share = jnp.where(some_stay, jnp.clip(failing / at_risk, 1e-100, 1 - 1e-15), 0.5)
    in_one_turn = -jnp.expm1(jnp.log1p(-share) / events)
    return event_weight * events * jnp.where(some_stay, in_one_turn / share, 1) / at_risk


class Increments(NamedTuple):
    """In units in which each time's sum at risk is 1, with the slopes in that time's sums."""

    value: np.ndarray
    by_coefficient: np.ndarray  # [times, p]
    by_at_risk: np.ndarray
    by_failing: np.ndarray
    by_event_weight: np.ndarray

    @classmethod
    def of(cls, rule: object, table: RiskTable, sums: RiskSums) -> "Increments":
        """Without the sums that fail, there are no ties, and every rule is Breslow's."""
        rule, failing = (breslow, 0.0) if sums.failing is None else (rule, sums.failing[0])
        known = [table.events, table.at_risk]
        value, slopes = elementwise(rule, [[1.0, failing, table.event_weight]], known)  # type: ignore[arg-type, list-item]
        by_coefficient = slopes[0][:, None] * sums.mean
        if sums.failing is not None:
            by_coefficient += slopes[1][:, None] * sums.failing[1]
        return cls(value, by_coefficient, *slopes)

    def baseline(self, table: RiskTable) -> Baseline:
        """The model-based variance is minus the slope in the sum at risk (Tsiatis 1981)."""
        return Baseline(
            table, self.value, self.by_coefficient, ModelBased(table.stratum, -self.by_at_risk)
        )


def risk_table(problem: Problem, sums: RiskSums) -> RiskTable:
    sample, bins, times = problem.sample, problem.bins, len(problem.bins.time)
    begin, end = sample.spans(sample.strata)
    last = np.flatnonzero(sample.stop == end[sample.row_strata if len(end) > 1 else 0])
    return RiskTable(
        time=bins.time,
        edges=np.searchsorted(bins.stratum, np.arange(len(end) + 1)),
        at_risk=sample.at_risk(bins),
        events=problem.event_count[:times],
        event_weight=problem.event_weight[:times],
        log_effective=sums.log_at_risk,
        begin=begin,
        end=end,
        followed_to_end=np.bincount(sample.row_strata[last], sample.row_counts[last], len(end)),
    )


def kalbfleisch_prentice(
    table: RiskTable, problem: Problem, event_scores: np.ndarray
) -> np.ndarray:
    """Give -log α in units of 1/n′, where Σ w r / (1 - α^r) = n′ over each time's events."""
    sample = problem.sample
    when, weight = problem.bins.last[sample.event], sample.mass[sample.event]
    share = np.maximum(np.exp(event_scores - table.log_effective[when]), 1e-200)
    surviving = 1 - np.bincount(when, weight * share)
    finite = (table.at_risk > table.events) & (surviving > 0)
    # Solve Σ w s / (exp(s h) - 1) = surviving. The log of the left side is convex and falling,
    # so Newton's method rises to the root from Breslow's h, which is below it.
    hazard = table.event_weight.copy()
    unsettled = finite
    for _ in range(200):
        if not (open_rows := unsettled[when]).any():
            break
        if not open_rows.all():
            when, share, weight = when[open_rows], share[open_rows], weight[open_rows]
        total, slope = np.zeros((2, len(hazard)))
        for part in slices(len(when), 8):
            time, s = when[part], share[part]
            odds = s / np.expm1(np.minimum(s * hazard[time], 700))
            np.add.at(total, time, weight[part] * odds)
            np.add.at(slope, time, weight[part] * odds * (odds + s))
        live = slope > 0
        step = np.zeros(len(hazard))
        step[live] = np.log(total[live] / surviving[live]) * total[live] / slope[live]
        hazard += step
        unsettled = np.abs(step) > 1e-13 * hazard
    return np.where(finite, hazard, np.inf)
