"""The score test of proportional hazards."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxsurv.binning import bin_rows, rank
from jaxsurv.data.formula.time_effects import TimeEffects
from jaxsurv.engine import blocks
from jaxsurv.engine.linalg import invert
from jaxsurv.engine.protocols import Block, Curvature, Evaluation
from jaxsurv.engine.runtime.spill import spilling
from jaxsurv.engine.sandwich import from_totals
from jaxsurv.engine.transfers import where_the_rows_are
from jaxsurv.errors import DataError, require_choice
from jaxsurv.losses.cox.risk_sets import RiskSets
from jaxsurv.models.cox.problem import Problem
from jaxsurv.models.cox.state import State
from jaxsurv.results.estimates import Estimates
from jaxsurv.results.testing import Test, quadratic_form

_TRANSFORMS = ("km", "rank", "identity", "log")
# Below this share of its information, a trend is one that the model has already.
_EXPLAINED = 1e-6


def time_scale(problem: Problem, transform: str | Callable[[np.ndarray], ArrayLike]) -> np.ndarray:
    """Transform the event times as R's `cox.zph` does: over all strata, without weights."""
    sample, time = problem.sample, problem.bins.time
    if not callable(transform):
        require_choice("transform", transform, _TRANSFORMS)
    if transform == "km":
        pooled = bin_rows(sample.stop, sample.event, sample.start)
        events = np.bincount(pooled.last[sample.event], sample.row_counts[sample.event])
        survival = np.cumprod(1 - events / sample.at_risk(pooled, stratified=False))
        return 1 - np.r_[1, survival][np.searchsorted(pooled.time, time)]
    if transform == "rank":
        distinct, code = rank(sample.stop)
        size = np.bincount(code, sample.row_counts)
        return (np.cumsum(size) - (size - 1) / 2)[np.searchsorted(distinct, time)]
    function: Any = {"identity": np.asarray, "log": np.log}.get(transform, transform)  # type: ignore[arg-type]
    with np.errstate(all="ignore"):
        values = np.asarray(function(time.copy()), float)
    if values.shape != time.shape or not np.isfinite(values).all():
        raise DataError('`transform` is not finite at every event time. Use "km" or "rank".')
    return values


@jax.enable_x64(True)
def proportionality(
    state: State, transform: Any, estimates: Estimates, effects: TimeEffects | None, robust: bool
) -> dict[str, Test]:
    """Score-test adding x·g(t) to the model, for each term and for all."""
    problem, scale = state.problem, time_scale(state.problem, transform)
    times, free = len(scale), estimates.ordinary
    scale = (scale - np.average(scale, weights=problem.event_count[:times])) / (np.ptp(scale) or 1)
    emphasis = blocks.widen(scale, len(problem.sets.continues))

    with spilling():
        constant, trend = state.emphasised(np.ones_like(emphasis)), state.emphasised(emphasis)
        plain, mixed = constant.curvature.hessian, trend.curvature.hessian
        squared = state.emphasised(emphasis**2).curvature.hessian
        if problem.sample.scanned:
            _require_same_rows(plain, state.evaluation.curvature)
        expected = (emphasis * problem.event_weight)[:times] @ state.event_means()[:times]
        if effects is None:
            score = state.design_total(partial(_emphasised_weight, emphasis)) - expected
        else:
            mass = problem.sample.mass[problem.sample.event]
            weighted = (x * emphasis[when, None] for x, when in state.events())
            score = mass @ np.concatenate(list(weighted)) - expected
        explained = mixed @ invert(Curvature(plain, np.abs(np.diag(plain))), free)
        variance = squared - explained @ mixed
        is_new = variance.diagonal() > _EXPLAINED * squared.diagonal()
        if robust:
            variance = _robust_variance(state, emphasis, constant, trend, explained)
    tests = {}
    for name, columns in _tested(estimates, effects).items():
        if free[list(columns)].any():
            used = [at for at in columns if free[at] and (effects is None or is_new[at])]
            block = variance[np.ix_(used, used)]
            statistic, df = quadratic_form(score[used], block) if used else (np.nan, 0)
            tests[name] = Test(statistic if df else np.nan, df)
    return tests


def _at_event(emphasis: Array, sets: RiskSets) -> Array:
    """Give each row the emphasis of the time at which it fails, or zero if it is censored."""
    return emphasis[sets.last] * (sets.event & (sets.last >= 0))


@where_the_rows_are
def _emphasised_weight(emphasis: Array, block: Block) -> Array:
    return block.weight * _at_event(emphasis, block.outcome)


@where_the_rows_are
def _trend_scores(scores: list[Array], emphasis: Array, sets: RiskSets, explained: Array) -> Array:
    of_trend, of_constant, schoenfeld = (part[:, : len(explained)] for part in scores)
    # `emphasised` weights the time at risk, but leaves the row's own failure at full weight.
    of_trend = of_trend + (_at_event(emphasis, sets) - 1)[:, None] * schoenfeld
    return of_trend - of_constant @ explained.T


def _robust_variance(
    state: State,
    emphasis: np.ndarray,
    constant: Evaluation,
    trend: Evaluation,
    explained: np.ndarray,
) -> np.ndarray:
    """Give the sandwich of the trend's score, less the part that estimating β takes up."""
    no_risk_sets, size = state.emphasised(np.zeros_like(emphasis)), len(explained)

    def residuals(block: Block) -> Array:
        scores = [point.score_block(block) for point in (trend, constant, no_risk_sets)]
        return _trend_scores(scores, emphasis, block.outcome, explained)

    totals = constant.rows.score_totals(residuals)
    return from_totals(np.eye(size), totals, state.problem.sample.cluster is not None)


def _tested(estimates: Estimates, effects: TimeEffects | None) -> dict[str, tuple[int, ...]]:
    """An effect in steps may have another trend in each period."""
    terms = dict(estimates.terms)
    for term, basis in {} if effects is None else effects.bases.items():
        extra = terms.pop(f"{term}:t")
        terms[term] += extra * bool(basis.cuts)
    every = range(len(estimates.names)) if effects is None else sum(terms.values(), ())
    return terms | {"global": tuple(every)}


def _require_same_rows(information: np.ndarray, fitted: Curvature) -> None:
    size = np.sqrt(np.outer(fitted.magnitude, fitted.magnitude))
    if not np.all(np.abs(information - fitted.hessian) <= 1e-9 * size):
        raise DataError("The scanned data has changed since the fit. Fit again, and then test.")
