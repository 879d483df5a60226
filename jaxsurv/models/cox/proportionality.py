"""The score test of proportional hazards."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxsurv.binning import bin_rows, rank
from jaxsurv.data.formula.time_effects import TimeEffects
from jaxsurv.engine import blocks
from jaxsurv.engine.linalg import invert
from jaxsurv.engine.protocols import Block, Curvature
from jaxsurv.engine.runtime.spill import spilling
from jaxsurv.errors import DataError, require_choice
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
    state: State, transform: Any, estimates: Estimates, effects: TimeEffects | None
) -> dict[str, Test]:
    """Score-test adding x·g(t) to the model, for each term and for all."""
    problem, scale = state.problem, time_scale(state.problem, transform)
    times, free = len(scale), estimates.ordinary
    scale = (scale - np.average(scale, weights=problem.event_count[:times])) / (np.ptp(scale) or 1)
    emphasis = blocks.widen(scale, len(problem.sets.continues))

    def at_own_event(block: Block) -> np.ndarray:
        sets = block.outcome
        return block.weight * np.where(sets.event & (sets.last >= 0), emphasis[sets.last], 0)

    with spilling():
        plain, mixed, squared = (state.weighted_information(emphasis**k) for k in range(3))
        if problem.sample.scanned:
            _require_same_rows(plain, state.evaluation.curvature)
        expected = (emphasis * problem.event_weight)[:times] @ state.event_means()[:times]
        if effects is None:
            score = state.design_total(at_own_event) - expected
        else:
            mass = problem.sample.mass[problem.sample.event]
            weighted = (x * emphasis[when, None] for x, when in state.events())
            score = mass @ np.concatenate(list(weighted)) - expected
    variance = squared - mixed @ invert(Curvature(plain, np.abs(np.diag(plain))), free) @ mixed
    tests = {}
    for name, columns in _tested(estimates, effects).items():
        used = [column for column in columns if free[column]]
        if used:
            own, block = score[used], variance[np.ix_(used, used)]
            if effects is not None:
                kept = block.diagonal() > _EXPLAINED * squared.diagonal()[used]
                own, block = own[kept], block[np.ix_(kept, kept)]
            statistic, df = quadratic_form(own, block) if len(own) else (np.nan, 0)
            tests[name] = Test(statistic if df else np.nan, df)
    return tests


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
