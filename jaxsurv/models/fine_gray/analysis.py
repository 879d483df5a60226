"""A Fine-Gray fit's baseline, how each cluster moves it, and the test of proportionality."""

from dataclasses import replace
from typing import Any, cast

import jax
import numpy as np
from jax import Array

from jaxsurv.engine import blocks
from jaxsurv.engine.linalg import invert
from jaxsurv.engine.pooled import PooledEvaluation
from jaxsurv.engine.protocols import Evaluation
from jaxsurv.engine.sandwich import from_totals
from jaxsurv.engine.transfers import where_the_rows_are
from jaxsurv.estimators.covariance import Jackknife, RowInfluence
from jaxsurv.estimators.totals import totals_within
from jaxsurv.fitting.prediction.estimate import totals_by_unit
from jaxsurv.models.cox import influence
from jaxsurv.models.cox.analysis import Analysis
from jaxsurv.models.cox.increments import Increments
from jaxsurv.models.cox.proportionality import time_scale
from jaxsurv.models.cox.varying import VaryingEvaluation
from jaxsurv.models.fine_gray.objective import FineGrayObjective, outcome_of
from jaxsurv.models.fine_gray.through_censoring import Outcome
from jaxsurv.results.estimates import Estimates
from jaxsurv.results.testing import Test, quadratic_form


class FineGrayAnalysis(Analysis):
    def jackknife(self, method: str) -> tuple[Jackknife, Increments]:
        """Add two ways in which a row moves the increments, beyond those of a Cox model.

        After a competing event it stays at risk, with a weight that follows G. And by being
        censored, or merely at risk, it changes G, and so the weight of everyone who stays.
        """
        plain, increments = super().jackknife(method)
        of, table, sample, bins = (
            _constant(self.evaluation),
            self.table,
            self.problem.sample,
            self.problem.bins,
        )
        censoring, (slots, times), nodes = (
            of.slots.censoring,
            of.slots.groups.shape,
            plain.drift.shape[1],
        )
        influence.require_room(2 * len(sample.stop), times, nodes + slots * (nodes + 1), 0)
        first, last = (part.astype(np.int64) for part in bins[:2])
        unit, weight = np.arange(len(last)), sample.row_weights * np.sqrt(sample.row_counts)
        if sample.cluster is not None:
            unit, weight = sample.cluster.codes, sample.mass
        outcome = outcome_of(sample, of.slots.bins, of.weighting, of.slots)
        staying = self._staying(outcome)
        by_exit, so_far, by_time = _through_g(of, staying)
        slot = of.slots.slot_of(sample.row_strata, censoring.group[censoring.cell])
        end = table.edges[sample.row_strata + 1] - 1

        # A row's risks are Cox's; then one for each slot and node; then one for each slot.
        def rows_for(span: tuple, column: np.ndarray, risk: np.ndarray) -> RowInfluence:
            at = np.flatnonzero((span[0] <= span[1]) & (slot >= 0) & risk.any(axis=1))
            risks = np.zeros((len(at), nodes + slots * (nodes + 1)))
            columns = nodes + column[at, None] + np.arange(risk.shape[1])
            np.put_along_axis(risks, columns, weight[at, None] * risk[at], axis=1)
            return RowInfluence(unit[at], span[0][at], span[1][at], np.zeros(len(at)), risks)

        after_exit = so_far[censoring.cell] - by_exit[censoring.cell] * censoring.censored[:, None]
        parts = [
            plain.rows._replace(risk=np.pad(plain.rows.risk, [(0, 0), (0, slots * (nodes + 1))])),
            rows_for((first, last), slots * nodes + slot, np.ones((len(last), 1))),
            rows_for((last + 1, end), slot * nodes, staying + after_exit),
        ]
        if outcome.entry is not None:  # which takes away a row censored then
            at_entry = np.pad(by_exit - so_far, [(1, 0), (0, 0)])[outcome.entry // 2]
            parts.append(rows_for((first, end), slot * nodes, at_entry))
        drift = plain.drift[:, None] * np.asarray(of.shared.uncensored).T[:times, :, None]
        drifts = np.c_[plain.drift, drift.reshape(times, -1), np.sum(drift * by_time, axis=2)]
        return replace(plain, rows=RowInfluence.joined(parts), drift=drifts), increments

    def _staying(self, outcome: Outcome) -> np.ndarray:
        """Give the ``[rows, nodes]`` risks, over G, of the rows that stay on."""
        problem, rows = self.problem, np.flatnonzero(outcome.carried >= 0)
        scores = problem.columns_at(rows).T @ self.state.nodes()[0].T + outcome.lift[rows, None]
        scores += 0 if problem.offset is None else problem.offset[rows, None]
        staying = np.zeros((len(outcome.last), scores.shape[1]))
        staying[rows] = influence.relative_risks(scores, self.table, problem.bins.last[rows] + 1)
        return staying


def _constant(evaluation: Evaluation) -> FineGrayObjective:
    """Give the objective without any varying effects."""
    if isinstance(evaluation, VaryingEvaluation):
        return evaluation.objective.varying.constant
    return cast(FineGrayObjective, evaluation.objective)


def _through_g(of: FineGrayObjective, staying: np.ndarray) -> tuple[np.ndarray, ...]:
    """Give the fall in each node's forward sum that a unit of weight brings about through G.

    It is by being censored in each cell; and, negated, by being at risk up to each cell, and up to
    each event time in each slot. A censoring group that spans strata is taken as known.
    """
    censoring, sample, groups = of.slots.censoring, of.problem.sample, of.slots.groups.T
    pairs = censoring.group[censoring.cell] * (sample.row_strata.max() + 1) + sample.row_strata
    staying = staying * (len(np.unique(pairs)) == len(np.unique(censoring.group)))
    by_cell = totals_by_unit(censoring.cell, sample.mass[:, None] * staying, len(censoring.time))
    jump, so_far = censoring.influence(totals_within(by_cell, censoring.group))
    times = of.problem.bins.time[:, None]
    reached = np.searchsorted(censoring.group + 1j * censoring.time, groups + 1j * times)
    in_group = np.r_[-2, censoring.group][reached] == groups
    return jump, so_far, np.pad(so_far, [(1, 0), (0, 0)])[reached] * in_group[..., None]


@where_the_rows_are
def _unexplained(of_trend: Array, of_constant: Array, explained: Array) -> Array:
    return of_trend[:, : len(explained)] - of_constant[:, : len(explained)] @ explained.T


@jax.enable_x64(True)
def proportionality(
    point: PooledEvaluation, transform: object, estimates: Estimates
) -> dict[str, Test]:
    """Score-test adding x·g(t), with the sandwich that counts the estimation of β and of G."""
    of, free, p = _constant(point), estimates.ordinary, len(point.theta)
    scale, weight = time_scale(of.problem, cast(Any, transform)), of.problem.event_weight
    scale = (scale - np.average(scale, weights=weight[: len(scale)])) / (np.ptp(scale) or 1)
    trend = of.emphasised(blocks.widen(scale, len(weight)))(point.theta)
    explained = trend.curvature.hessian @ invert(point.curvature, free)
    for evaluation in (point, trend):
        evaluation.prepare_scores()
    totals = of.rows.score_totals(
        lambda block: _unexplained(trend.score_block(block), point.score_block(block), explained)
    )
    variance = from_totals(np.eye(p), totals, of.problem.sample.cluster is not None)
    tests = {}
    for name, columns in {**estimates.terms, "global": tuple(range(p))}.items():
        if used := [column for column in columns if free[column]]:
            statistic, df = quadratic_form(trend.gradient[used], variance[np.ix_(used, used)])
            tests[name] = Test(statistic if df else np.nan, df)
    return tests
