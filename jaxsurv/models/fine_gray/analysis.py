"""A Fine-Gray fit's baseline, how each cluster moves it, and the test of proportionality."""

from dataclasses import replace
from functools import cached_property
from typing import Any, cast

import jax
import numpy as np

from jaxsurv.engine import blocks
from jaxsurv.engine.linalg import invert
from jaxsurv.engine.sandwich import from_totals
from jaxsurv.estimators.covariance import Jackknife, RowInfluence
from jaxsurv.estimators.totals import totals_within
from jaxsurv.losses.cox.likelihood import Times
from jaxsurv.losses.subdistribution import whole_times
from jaxsurv.models.cox import influence
from jaxsurv.models.cox.analysis import Analysis
from jaxsurv.models.cox.increments import Increments
from jaxsurv.models.cox.proportionality import time_scale
from jaxsurv.models.cox.state import State
from jaxsurv.models.fine_gray.objective import FineGrayEvaluation, FineGrayObjective
from jaxsurv.results.estimates import Estimates
from jaxsurv.results.testing import Test, quadratic_form


class _State(State):
    @property
    def _times(self) -> Times:
        return whole_times(self._pooled.objective.shared)


class FineGrayAnalysis(Analysis):
    evaluation: FineGrayEvaluation

    @cached_property
    def by_scores(self) -> State:
        return _State(self.evaluation.objective.problem, self.evaluation)

    def jackknife(self, method: str) -> tuple[Jackknife, Increments]:
        """Add two ways in which a row moves the increments, beyond those of a Cox model.

        After a competing event it stays at risk, with a weight that follows G. And by being
        censored, or merely at risk, it changes G, and so the weight of everyone who stays.
        """
        plain, increments = super().jackknife(method)
        of, table, sample = self.evaluation.objective, self.table, self.problem.sample
        slots, times = of.slot_groups.shape
        influence.require_room(2 * len(sample.stop), times, 1 + 2 * slots, 0)
        first, last = (part.astype(np.int64) for part in self.problem.bins[:2])
        unit, weight = np.arange(len(last)), sample.row_weights * np.sqrt(sample.row_counts)
        if sample.cluster is not None:
            unit, weight = sample.cluster.codes, sample.mass
        (rows, x), staying = of.staying, np.zeros(len(last))
        score = self.evaluation.theta @ x + of.outcome.lift[rows]
        score += 0 if self.problem.offset is None else self.problem.offset[rows]
        staying[rows] = influence.relative_risks(score, table, last[rows] + 1)
        by_exit, so_far, by_time = _through_g(of, staying)
        slot = _slots(of)
        drift = plain.drift * np.asarray(of.shared.uncensored)[:, :times].T
        end = table.edges[sample.row_strata + 1] - 1

        def rows_for(chosen: np.ndarray, span: tuple, node: Any, risk: Any) -> RowInfluence:
            at = np.flatnonzero(chosen & (slot >= 0))
            risks = np.zeros((len(at), 1 + 2 * slots))
            risks[np.arange(len(at)), node[at]] = (weight * risk)[at]
            return RowInfluence(unit[at], span[0][at], span[1][at], np.zeros(len(at)), risks)

        parts = [
            plain.rows._replace(risk=np.pad(plain.rows.risk, [(0, 0), (0, 2 * slots)])),
            rows_for(first <= last, (first, last), 1 + slots + slot, 1),
            rows_for(last < end, (last + 1, end), 1 + slot, staying + so_far - by_exit),
        ]
        drifts = np.c_[plain.drift, drift, drift * by_time.T]
        return replace(plain, rows=RowInfluence.joined(parts), drift=drifts), increments


def _slots(of: FineGrayObjective) -> np.ndarray:
    """Find each row's slot in its stratum; -1 if nobody of its censoring group stays on there."""
    bins, censoring, strata = of.problem.bins, of.censoring, of.problem.sample.row_strata
    opening = np.minimum(np.searchsorted(bins.stratum, strata), len(bins.time) - 1)
    slot, group = np.full(len(strata), -1), censoring.group[censoring.cell]
    for at, groups in enumerate(of.slot_groups):
        slot[(groups[opening] == group) & (bins.stratum[opening] == strata)] = at
    return slot


def _through_g(of: FineGrayObjective, staying: np.ndarray) -> tuple[np.ndarray, ...]:
    """Give the fall in the forward sum that a unit of weight brings about through G.

    It is by being censored, for each row; and, negated, by being at risk up to the row's own time,
    and up to each slot's event times. A censoring group that spans strata is taken as known.
    """
    censoring, sample, zeros = of.censoring, of.problem.sample, np.zeros(len(staying))
    pairs = censoring.group[censoring.cell] * (sample.row_strata.max() + 1) + sample.row_strata
    if len(np.unique(pairs)) > len(np.unique(censoring.group)):
        return zeros, zeros, np.zeros(of.slot_groups.shape)
    through = totals_within(np.bincount(censoring.cell, sample.mass * staying), censoring.group)
    jump, so_far = censoring.influence(through)
    reached = np.searchsorted(
        censoring.group + 1j * censoring.time, of.slot_groups + 1j * of.problem.bins.time
    )
    by_time = np.r_[0, so_far][reached] * (np.r_[-2, censoring.group][reached] == of.slot_groups)
    return jump[censoring.cell] * censoring.censored, so_far[censoring.cell], by_time


@jax.enable_x64(True)
def proportionality(
    point: FineGrayEvaluation, transform: object, estimates: Estimates
) -> dict[str, Test]:
    """Score-test adding x·g(t), with the sandwich that counts the estimation of β and of G."""
    of, free, p = point.objective, estimates.ordinary, len(point.theta)
    scale, weight = time_scale(of.problem, cast(Any, transform)), of.problem.event_weight
    scale = (scale - np.average(scale, weights=weight[: len(scale)])) / (np.ptp(scale) or 1)
    trend = of.emphasised(blocks.widen(scale, len(weight)))(point.theta)
    explained = trend.curvature.hessian @ invert(point.curvature, free)
    totals = of.rows.score_totals(
        lambda block: (
            np.asarray(trend.score_block(block))[:, :p]
            - np.asarray(point.score_block(block))[:, :p] @ explained.T
        )
    )
    variance = from_totals(np.eye(p), totals, of.problem.sample.cluster is not None)
    tests = {}
    for name, columns in {**estimates.terms, "global": tuple(range(p))}.items():
        if used := [column for column in columns if free[column]]:
            statistic, df = quadratic_form(trend.gradient[used], variance[np.ix_(used, used)])
            tests[name] = Test(statistic if df else np.nan, df)
    return tests
