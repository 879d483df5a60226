"""What needs the fitted rows: residuals, the test of proportionality, and checks of nesting."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxsurv.binning import bin_rows, rank, slices
from jaxsurv.engine import blocks
from jaxsurv.engine.delta import standard_errors
from jaxsurv.engine.linalg import invert
from jaxsurv.engine.protocols import Block, Curvature
from jaxsurv.engine.runtime.spill import spilling
from jaxsurv.errors import DataError, require_choice
from jaxsurv.fitting import nesting
from jaxsurv.models.cox.analysis import Analysis
from jaxsurv.models.cox.problem import Problem
from jaxsurv.models.cox.risks import Risks
from jaxsurv.models.cox.state import State
from jaxsurv.results.curves import Curves, normal_curves
from jaxsurv.results.estimates import Estimates
from jaxsurv.results.testing import Test, quadratic_form

RESIDUALS = (
    "martingale",
    "deviance",
    "score",
    "schoenfeld",
    "scaled-schoenfeld",
    "dfbeta",
    "dfbetas",
)
_TRANSFORMS = ("km", "rank", "identity", "log")


def _deviance(martingale: np.ndarray, event: np.ndarray) -> np.ndarray:
    """Overwrite the martingale residuals."""
    for run in slices(len(event), 8):
        own = martingale[run]
        with np.errstate(divide="ignore"):
            square = -2 * (own + np.log(np.maximum(1 - event[run] * own, 0)))
        np.copysign(np.sqrt(np.maximum(square, 0)), own, out=own)
    return martingale


def _schoenfeld(state: State, times: np.ndarray | None = None) -> np.ndarray:
    """Give the standardised residuals, multiplied on the right by `times`."""
    means, count = state.event_means(), int(state.problem.sample.event.sum())
    return blocks.join((x - means[when] for x, when in state.events()), count, times)


@jax.enable_x64(True)
def residuals(analysis: Analysis, estimates: Estimates, kind: str) -> pd.Series | pd.DataFrame:
    state, convert = analysis.state, analysis.from_solver
    sample, cov = state.problem.sample, estimates.model_cov
    if kind in ("martingale", "deviance"):
        values = state.martingale_residuals()
        values = values if kind == "martingale" else _deviance(values, sample.event)
        return pd.Series(sample.spread(values), sample.index, name=kind)
    if kind == "schoenfeld":
        values, index = _schoenfeld(state, convert), sample.labels[sample.event]
    elif kind == "scaled-schoenfeld":
        values = _schoenfeld(state, convert @ cov * sample.n_events)
        index = sample.labels[sample.event]
        values += estimates.values
    else:
        if kind == "dfbetas":
            cov = cov / np.where(estimates.aliased, 1, np.sqrt(np.diag(cov)))
        values = state.score_residuals(convert if kind == "score" else convert @ cov)
        index = sample.index
        if kind != "score" and sample.weights is not None:
            values *= sample.weights[:, None]
        values = sample.spread(values)
    values[:, estimates.aliased] = np.nan
    return pd.DataFrame(values, index, list(estimates.names), copy=False)


def scores(state: State) -> np.ndarray:
    """Add up column by column, so that equal rows get exactly equal scores."""
    problem = state.problem
    totals = problem.by_row(
        sum(map(np.multiply, state.theta, x), np.zeros(x.shape[1])) for x in problem.x_blocks
    )
    return totals if problem.offset is None else totals + problem.offset


def _time_scale(problem: Problem, transform: str | Callable[[np.ndarray], ArrayLike]) -> np.ndarray:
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
    state: State, transform: Any, terms: Mapping[str, tuple[int, ...]], free: np.ndarray
) -> dict[str, Test]:
    """Score-test adding x·g(t) to the model, for each term and for all."""
    problem, scale = state.problem, _time_scale(state.problem, transform)
    times = len(scale)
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
        score = state.design_total(at_own_event) - expected
    variance = squared - mixed @ invert(Curvature(plain, np.abs(np.diag(plain))), free) @ mixed
    tests = {}
    for name, columns in {**terms, "global": tuple(range(len(free)))}.items():
        used = [column for column in columns if free[column]]
        if used:
            statistic, df = quadratic_form(score[used], variance[np.ix_(used, used)])
            tests[name] = Test(statistic if df else np.nan, df)
    return tests


def _require_same_rows(information: np.ndarray, fitted: Curvature) -> None:
    size = np.sqrt(np.outer(fitted.magnitude, fitted.magnitude))
    if not np.all(np.abs(information - fitted.hessian) <= 1e-9 * size):
        raise DataError("The scanned data has changed since the fit. Fit again, and then test.")


def schoenfeld_trend(
    analysis: Analysis, estimates: Estimates, name: str
) -> tuple[np.ndarray, np.ndarray, Curves, float]:
    """Give a coefficient's event times, scaled residuals, their spline, and its estimate."""
    from jaxsurv.data.formula.transforms import ns

    column, *more = estimates.positions(name)
    if more or not estimates.ordinary[column]:
        usable = list(estimates.named(estimates.ordinary))
        raise DataError(f"`{name}` is not a single finite coefficient. Choose from {usable}.")
    sample = analysis.problem.sample
    time, mass = sample.stop[sample.event], sample.mass[sample.event]
    residual = residuals(analysis, estimates, "scaled-schoenfeld").iloc[:, column].to_numpy()
    distinct = np.unique(time)
    if len(distinct) < 3:
        raise DataError("A trend needs at least three distinct event times.")
    grid = np.linspace(distinct[0], distinct[-1], 200)
    knots = np.unique(np.quantile(time, [0.25, 0.5, 0.75]))[: len(distinct) - 3]
    knots = knots[(knots > distinct[0]) & (knots < distinct[-1])]
    both = np.r_[time, grid]
    basis = np.column_stack([np.ones(len(both)), *ns(both, knots=knots).values()])
    fitted, shown = basis[: len(time)], basis[len(time) :]
    bread = np.linalg.pinv((fitted.T * mass) @ fitted)
    # The weights' scale is in the covariance that scaled the residuals; take it out again.
    coef = estimates.values[column]
    residual = coef + (residual - coef) * mass.sum() / sample.n_events
    trend = bread @ (fitted.T @ (mass * residual))
    variance = mass.sum() * estimates.cov[column, column]
    se = standard_errors(shown, variance * bread)
    labels = pd.Index([estimates.names[column]])
    smooth = normal_curves("log hazard ratio", grid, (shown @ trend)[None], se[None], labels, 0.95)
    return time, residual, smooth, coef


def require_nested(inner: Problem, outer: Problem, reduced: Risks, full: Risks) -> None:
    if inner.ties != outer.ties or not nesting.same_partition(inner.sample, outer.sample):
        raise DataError(
            "The fits differ in their `ties` or strata, so their partial likelihoods are on "
            "different scales. Use the same for both."
        )
    if full.log_risk is not None or reduced.log_risk is not None or outer.sample.scanned:
        return
    gap = nesting.offset_gap(inner.sample, outer.sample)
    designs = [inner.x(), outer.x()]
    if reduced.effects is not None:
        # Compare the columns at an arbitrary event time for each row.
        times = np.random.default_rng(0).choice(outer.bins.time, len(gap))
        pairs = zip(designs, (reduced.multipliers(times), full.multipliers(times)), strict=True)
        designs = [x[:, columns] * values for x, (columns, values) in pairs]
    nesting.require_spanned(np.c_[designs[0], gap], designs[1], outer.sample.strata_codes)
