"""Rubin's rules for curves, and for tables of estimates."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
import scipy

from jaxsurv.errors import DataError
from jaxsurv.results.confidence import log_limits
from jaxsurv.results.curves import Curves, Source, probability_curves
from jaxsurv.results.evidence import barnard_rubin
from jaxsurv.results.testing import critical_value

_PROBABILITIES = ("survival", "net survival", "distribution", "cumulative incidence", "probability")
_SAME = "Ask each data set's fit for the same rows, and state `times` or `tau`."


def _combined(
    estimates: np.ndarray, errors: np.ndarray, df_complete: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Give the mean over the first axis, its standard error, and its degrees of freedom."""
    m = len(estimates)
    with np.errstate(invalid="ignore", divide="ignore"):
        between = (1 + 1 / m) * estimates.var(axis=0, ddof=1)
        total = np.mean(errors**2, axis=0) + between
        df = barnard_rubin(np.nan_to_num(between / total), m, df_complete)
    return estimates.mean(axis=0), np.sqrt(total), df


def _widened(se: np.ndarray, df: np.ndarray, level: float) -> np.ndarray:
    """Give the error with which normal limits equal Student's."""
    return se * scipy.special.stdtrit(df, (1 + level) / 2) / critical_value(level)


def pool_curves(curves: Sequence[Curves], df_complete: float, level: float | None) -> Curves:
    first = curves[0]
    for number, other in enumerate(curves, start=1):
        alike = (other.quantity, other._target) == (first.quantity, first._target)
        if first._about.conditional or other._about.conditional:
            origins = [np.asarray(one._about.origin, float) for one in (other, first)]
            alike &= np.array_equal(origins[0], origins[1], equal_nan=True)
        if not (
            alike and np.array_equal(other.time, first.time) and other.labels.equals(first.labels)
        ):
            raise DataError(
                f"Curves {number} differ from the first in quantity, times, `given` or labels. "
                f"{_SAME}"
            )
    level = first.level if level is None else level
    estimates, errors = np.array([c.estimate for c in curves]), np.array([c.se for c in curves])
    value, se, df = _combined(estimates, errors, df_complete)
    spread = _widened(se, df, level)
    if first.quantity in _PROBABILITIES:
        found = probability_curves("", first.time, value, spread, first.labels, "log-log", level)
        lower, upper = found.lower, found.upper
    elif first.quantity.endswith(("difference", "log survival")):
        lower, upper = (value + sign * critical_value(level) * spread for sign in (-1, 1))
    else:
        lower, upper = log_limits(value, spread, level)
    return replace(
        first, estimate=value, se=se, lower=lower, upper=upper, level=level, _source=Source()
    )


def pool_tables(
    tables: Sequence[pd.DataFrame], df_complete: float, level: float | None
) -> pd.DataFrame:
    first, level = tables[0], 0.95 if level is None else level
    if not all({"estimate", "se"} <= set(table) for table in tables):
        raise DataError(
            "To be pooled, each table needs the columns `estimate` and `se`. Pool the fits."
        )
    results = ["estimate", "se", "lower", "upper", "p"]
    keys = first.drop(columns=results, errors="ignore")
    for number, table in enumerate(tables, start=1):
        if not table.drop(columns=results, errors="ignore").equals(keys):
            raise DataError(
                f"Table {number} differs from the first in more than its estimates. {_SAME}"
            )
    estimates, errors = (np.array([t[name] for t in tables], float) for name in results[:2])
    value, se, df = _combined(estimates, errors, df_complete)
    # A row whose limits were not symmetric is of a positive quantity, such as a ratio.
    logged = np.zeros(len(first), bool)
    if {"lower", "upper"} <= set(first):
        middle = (first["lower"] + first["upper"]).to_numpy(float) / 2
        logged = (first["lower"] > 0).to_numpy() & (
            np.abs(middle - estimates[0]) > 1e-9 * errors[0]
        )
    spread = _widened(se, df, level)
    margin = critical_value(level) * spread
    lower, upper = np.where(
        logged, log_limits(value, spread, level), [value - margin, value + margin]
    )
    pooled = first.assign(estimate=value, se=se, lower=lower, upper=upper)
    if "p" in first:
        with np.errstate(all="ignore"):
            t = np.where(logged, np.log(value) * value, value) / se
        pooled["p"] = 2 * scipy.special.stdtr(df, -np.abs(t))
    return pooled
