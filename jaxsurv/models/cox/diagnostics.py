"""What needs the fitted rows: residuals, their trend, and checks of nesting."""

from typing import cast

import jax
import numpy as np
import pandas as pd

from jaxsurv.binning import slices
from jaxsurv.engine import blocks
from jaxsurv.engine.delta import standard_errors
from jaxsurv.errors import DataError
from jaxsurv.fitting import nesting
from jaxsurv.models.cox.analysis import Analysis
from jaxsurv.models.cox.risks import Risks
from jaxsurv.models.cox.state import State
from jaxsurv.results.curves import Curves, normal_curves
from jaxsurv.results.estimates import Estimates

_MOST_COMPARED = 1 << 27  # cells; past this, columns of one name are taken to be the same
RESIDUALS = (
    "martingale",
    "deviance",
    "score",
    "schoenfeld",
    "scaled-schoenfeld",
    "dfbeta",
    "dfbetas",
)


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
    sample, cov = analysis.problem.sample, estimates.model_cov
    if kind in ("martingale", "deviance"):
        values = analysis.by_scores.martingale_residuals()
        values = values if kind == "martingale" else _deviance(values, sample.event)
        return pd.Series(sample.spread(values), sample.index, name=kind)
    state, convert = analysis.state, analysis.from_solver @ np.eye(len(cov))
    if kind == "schoenfeld":
        values, index = _schoenfeld(state, convert), sample.labels[sample.event]
    elif kind == "scaled-schoenfeld":
        values = _schoenfeld(state, convert @ cov * (sample.mass @ sample.event))
        index = sample.labels[sample.event]
        values += estimates.values
    else:
        if kind == "dfbetas":
            cov = cov / np.where(estimates.aliased, 1, np.sqrt(np.diag(cov) * sample.mean_weight))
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
    coef = estimates.values[column]
    trend = bread @ (fitted.T @ (mass * residual))
    variance = mass.sum() * estimates.cov[column, column]
    se = standard_errors(shown, variance * bread)
    labels = pd.Index([estimates.names[column]])
    smooth = normal_curves("log hazard ratio", grid, (shown @ trend)[None], se[None], labels, 0.95)
    return time, residual, smooth, coef


def require_nested(reduced: Risks, full: Risks) -> None:
    analyses = [cast(Analysis, own.baselines) for own in (reduced, full)]
    inner, outer = (own.problem for own in analyses)
    if inner.ties != outer.ties or not nesting.same_partition(inner.sample, outer.sample):
        raise DataError(
            "The fits differ in their `ties` or strata, so their partial likelihoods are on "
            "different scales. Use the same for both."
        )
    if full.log_risk is not None or reduced.log_risk is not None or outer.sample.scanned:
        return
    gap = nesting.offset_gap(inner.sample, outer.sample)
    large = len(gap) * len(full.encoder.design.names) > _MOST_COMPARED
    if large and not gap.any() and set(reduced.estimates.names) <= set(full.estimates.names):
        return
    designs = [own.state.problem.x() for own in analyses]
    if reduced.effects is not None:
        # Compare the columns at an arbitrary event time for each row.
        times = np.random.default_rng(0).choice(outer.bins.time, len(gap))
        pairs = zip(designs, (reduced.multipliers(times), full.multipliers(times)), strict=True)
        designs = [x[:, columns] * values for x, (columns, values) in pairs]
    nesting.require_spanned(np.c_[designs[0], gap], designs[1], outer.sample.strata_codes)
