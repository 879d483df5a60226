"""Functions for formulas, beyond those that formulaic brings."""

from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS, stateful_transform

from jaxsurv.data.dates import elapsed


@stateful_transform
def ns(
    x: Any, df: int | None = None, knots: Any = None, bounds: Any = None, _state: Any = None
) -> Any:
    """Build R's natural cubic spline basis: knots at quantiles, linear beyond the bounds."""
    from scipy.interpolate import BSpline

    x = np.asarray(x, float)
    if "knots" not in _state:
        if (df is None) == (knots is None) or (df is not None and df < 1):
            raise ValueError("give `ns` either a positive `df` or `knots`")
        low, high = (x.min(), x.max()) if bounds is None else bounds
        if df is not None:
            knots = np.quantile(x[(low <= x) & (x <= high)], np.arange(1, df) / df)
        inner = np.sort(np.atleast_1d(knots))
        if low >= high or np.any(inner <= low) or np.any(inner >= high):
            raise ValueError("the knots must lie inside the bounds; lower `df` or state `knots`")
        _state["knots"] = [float(knot) for knot in (*[low] * 4, *inner, *[high] * 4)]
    sequence = _state["knots"]
    spline = BSpline(sequence, np.eye(len(sequence) - 4)[:, 1:], 3)
    straight = np.linalg.qr(spline([sequence[0], sequence[-1]], nu=2).T, "complete")[0][:, 2:]
    inside = np.clip(x, sequence[0], sequence[-1])
    basis = (spline(inside) + (x - inside)[:, None] * spline(inside, nu=1)) @ straight
    return dict(enumerate(basis.T, start=1))


def _strata(*columns: Any) -> pd.Series:
    """Serve as a factor where strata interact with a covariate."""
    labels = [pd.Series(column) for column in columns]
    joined = labels[0]
    for more in labels[1:]:
        joined = joined.astype(str) + ", " + more.astype(str)
    return joined.astype("category")


FUNCTIONS: dict[str, Any] = {
    **TRANSFORMS,
    "abs": np.abs,
    "sqrt": np.sqrt,
    "log1p": np.log1p,
    "factor": TRANSFORMS["C"],
    "elapsed": elapsed,
    "ns": ns,
    "strata": _strata,
}
# `lag` reads its neighbours, so a result would depend on the order of the rows.
del FUNCTIONS["lag"]
