"""The residuals that any regression has, from its rows' martingale residuals and scores."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from jaxsurv.binning import slices
from jaxsurv.data.sample import Sample
from jaxsurv.results.estimates import Estimates

OF_ROWS = ("martingale", "deviance")
OF_SCORES = ("score", "dfbeta", "dfbetas")


def row_residuals(martingale: np.ndarray, sample: Sample, kind: str) -> pd.Series:
    """The martingale residuals are overwritten."""
    for run in slices(len(martingale), 8) if kind == "deviance" else ():
        residual = martingale[run]
        with np.errstate(divide="ignore"):
            square = -2 * (residual + np.log(np.maximum(1 - sample.event[run] * residual, 0)))
        np.copysign(np.sqrt(np.maximum(square, 0)), residual, out=residual)
    return pd.Series(sample.spread(martingale), sample.index, name=kind)


def score_residuals(
    scores: Callable[[np.ndarray], np.ndarray], sample: Sample, estimates: Estimates, kind: str
) -> pd.DataFrame:
    """`scores` gives the rows' scores in the reported parameters, times a matrix."""
    cov = estimates.model_cov
    if kind == "dfbetas":
        spread = np.sqrt(np.diag(cov) * sample.mean_weight)
        cov = cov / np.where(spread > 0, spread, 1)
    values = scores(np.eye(len(cov)) if kind == "score" else cov)
    if kind != "score" and sample.weights is not None:
        values *= sample.weights[:, None]
    return by_coefficient(sample.spread(values), sample.index, estimates)


def by_coefficient(values: np.ndarray, index: pd.Index, estimates: Estimates) -> pd.DataFrame:
    values[:, estimates.aliased] = np.nan
    return pd.DataFrame(values, index, list(estimates.names), copy=False)
