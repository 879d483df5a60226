"""What needs the fitted rows: residuals, and their trend."""

import jax
import numpy as np
import pandas as pd
from jax import Array

from jaxsurv.engine import blocks
from jaxsurv.engine.delta import standard_errors
from jaxsurv.engine.transfers import where_the_rows_are
from jaxsurv.errors import DataError
from jaxsurv.fitting.residuals import (
    OF_ROWS,
    OF_SCORES,
    by_coefficient,
    row_residuals,
    score_residuals,
)
from jaxsurv.models.cox.analysis import Analysis
from jaxsurv.models.cox.state import State
from jaxsurv.results.curves import Curves, normal_curves
from jaxsurv.results.estimates import Estimates

RESIDUALS = (*OF_ROWS, *OF_SCORES, "schoenfeld", "scaled-schoenfeld")


def _schoenfeld(state: State, times: np.ndarray | None = None) -> np.ndarray:
    """Give the standardised residuals, multiplied on the right by `times`."""
    means, count = state.event_means(), int(state.problem.sample.event.sum())
    return blocks.join((x - means[when] for x, when in state.events()), count, times)


@jax.enable_x64(True)
def residuals(analysis: Analysis, estimates: Estimates, kind: str) -> pd.Series | pd.DataFrame:
    sample = analysis.problem.sample
    if kind in OF_ROWS:
        return row_residuals(analysis.by_scores.martingale_residuals(), sample, kind)
    convert = analysis.from_solver @ np.eye(len(estimates.names))
    if kind in OF_SCORES:
        return score_residuals(
            lambda times: analysis.scoring.row_scores(convert @ times), sample, estimates, kind
        )
    state = analysis.state
    if kind == "schoenfeld":
        values = _schoenfeld(state, convert)
    else:
        values = _schoenfeld(state, convert @ estimates.model_cov * (sample.mass @ sample.event))
        values += estimates.values
    return by_coefficient(values, sample.labels[sample.event], estimates)


@where_the_rows_are
def _column_by_column(theta: Array, x: Array) -> Array:
    """Unlike a matrix product, this gives equal rows exactly equal scores."""
    zeros = x.__array_namespace__().zeros(x.shape[1])
    return sum((coefficient * x[at] for at, coefficient in enumerate(theta)), zeros)


def scores(state: State) -> np.ndarray:
    problem = state.problem
    totals = problem.by_row(_column_by_column(state.theta, x) for x in problem.x_blocks)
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
