"""Scales and spline bases. Each learns once, from rows that may stand for several by `_counts`."""

from functools import partial
from typing import Any

import numpy as np
from formulaic.transforms import TRANSFORMS, stateful_transform

from jaxsurv.data.formula.smooths import BEND, LINE
from jaxsurv.errors import warn

Counts = np.ndarray | None


def _quantiles(x: np.ndarray, counts: Counts, pieces: int, low: float, high: float) -> list[float]:
    """Cut the values within the bounds into equal pieces, as R's `quantile` would if repeated."""
    inside, shares = (x >= low) & (x <= high), np.arange(1, pieces) / pieces
    if not inside.any():
        raise ValueError("no value lies within the bounds")
    if counts is None:
        return np.quantile(x[inside], shares).tolist()
    order = np.flatnonzero(inside)[np.argsort(x[inside])]
    reached = np.cumsum(counts[order])
    position = (reached[-1] - 1) * shares
    below, above = (
        x[order][np.searchsorted(reached, edge(position), "right")] for edge in (np.floor, np.ceil)
    )
    return (below + (above - below) * (position % 1)).tolist()


@stateful_transform
def scale(
    x: object,
    center: Any = True,
    scale: Any = True,
    ddof: float = 1,
    _state: Any = None,
    _counts: Counts = None,
) -> np.ndarray:
    x = np.asarray(x, float)
    if "center" not in _state and center is True:
        center = np.average(x, axis=0, weights=_counts)
    if "scale" not in _state and scale is True:
        size = len(x) if _counts is None else _counts.sum()
        scale = np.sqrt(
            np.average((x - center) ** 2, axis=0, weights=_counts) * size / (size - ddof)
        )
    return TRANSFORMS["scale"](x, center, scale, ddof, _state=_state)


@stateful_transform
def center(x: object, _state: object = None, _counts: Counts = None) -> np.ndarray:
    return scale(x, scale=False, _state=_state, _counts=_counts)


@stateful_transform
def standardize(
    x: object,
    center: object = True,
    rescale: object = True,
    ddof: float = 0,
    _state: object = None,
    _counts: Counts = None,
) -> np.ndarray:
    return scale(x, center, rescale, ddof, _state=_state, _counts=_counts)


@stateful_transform
def poly(
    x: object, degree: int = 1, raw: bool = False, _state: Any = None, _counts: Counts = None
) -> Any:
    """Build orthogonal polynomials by their three-term recurrence."""
    x = np.asarray(x, float)
    if not raw and "alpha" not in _state:
        if degree >= len(np.unique(x)):
            raise ValueError("`degree` must be less than the number of distinct values")
        counts, alpha, norms = np.ones(len(x)) if _counts is None else _counts, {}, {}
        earlier, current = np.zeros(len(x)), np.ones(len(x))
        for k in range(degree + 1):
            norms[k] = counts @ current**2
            alpha[k] = counts @ (x * current**2) / norms[k]
            shrink = norms[k] / norms.get(k - 1, 1)
            earlier, current = current, (x - alpha[k]) * current - shrink * earlier
        _state.update(alpha=alpha, norms2=norms)
    return TRANSFORMS["poly"](x, degree, raw, _state=_state)


@stateful_transform
def bs(
    x: Any,
    df: int | None = None,
    knots: Any = None,
    degree: int = 3,
    include_intercept: bool = False,
    lower_bound: float | None = None,
    upper_bound: float | None = None,
    extrapolation: str | None = None,
    Boundary_knots: Any = None,
    _state: Any = None,
    _counts: Counts = None,
) -> Any:
    """Build R's B-spline basis, which goes on as a polynomial beyond the bounds, with a warning."""
    x = np.asarray(x, float)
    if "knots" not in _state:
        low, high = (lower_bound, upper_bound) if Boundary_knots is None else Boundary_knots
        low, high = float(x.min() if low is None else low), float(x.max() if high is None else high)
        pieces = (df or 0) - degree + 1 - include_intercept
        if df and (knots is not None or pieces < 1):
            raise ValueError(f"give `bs` either `knots` or a `df` of at least {df - pieces + 1}")
        if df:
            knots = _quantiles(x, _counts, pieces, low, high)
        inner = np.array([] if knots is None else knots, float, ndmin=1).tolist()
        sequence = sorted([low] * (degree + 1) + inner + [high] * (degree + 1))
        _state.update(lower_bound=low, upper_bound=high, knots=sequence)
    if extrapolation is None:
        low, high = _state["lower_bound"], _state["upper_bound"]
        beyond = bool(((x < low) | (x > high)).any())
        extrapolation = "extend" if beyond else "raise"
        if beyond:
            warn(
                f"Some values lie beyond the bounds of `bs` ({low:g} to {high:g}), where it is "
                "extrapolated as a polynomial and may be wild. `ns` is linear there."
            )
    options = {"degree": degree, "include_intercept": include_intercept}
    return TRANSFORMS["bs"](x, extrapolation=extrapolation, _state=_state, **options)


@stateful_transform
def ns(
    x: Any,
    df: int | None = None,
    knots: Any = None,
    bounds: Any = None,
    Boundary_knots: Any = None,
    _state: Any = None,
    _counts: Counts = None,
) -> Any:
    """Build R's natural cubic spline basis: knots at quantiles, linear beyond the bounds."""
    from scipy.interpolate import BSpline

    x = np.asarray(x, float)
    if "knots" not in _state:
        if (df is None) == (knots is None) or (df is not None and df < 1):
            raise ValueError("give `ns` either a positive `df` or `knots`")
        bounds = Boundary_knots if bounds is None else bounds
        low, high = (x.min(), x.max()) if bounds is None else bounds
        inner = np.sort(
            np.atleast_1d(knots if df is None else _quantiles(x, _counts, df, low, high))
        )
        if low >= high or np.any(inner <= low) or np.any(inner >= high):
            raise ValueError("the knots must lie inside the bounds; lower `df` or state `knots`")
        _state["knots"] = [float(knot) for knot in (*[low] * 4, *inner, *[high] * 4)]
    sequence = _state["knots"]
    spline = BSpline(sequence, np.eye(len(sequence) - 4)[:, 1:], 3)
    straight = np.linalg.qr(spline([sequence[0], sequence[-1]], nu=2).T, "complete")[0][:, 2:]
    inside = np.clip(x, sequence[0], sequence[-1])
    basis = (spline(inside) + (x - inside)[:, None] * spline(inside, nu=1)) @ straight
    return dict(enumerate(basis.T, start=1))


@stateful_transform
def s(x: Any, k: int = 10, bounds: Any = None, _state: Any = None, _counts: Counts = None) -> Any:
    """Build a P-spline as mgcv's ``bs="ps"`` does: k cubic B-splines, linear beyond the bounds.

    Its columns are a line, and then the coefficients' second differences, on which the penalty is a
    ridge. They are centred over the rows.
    """
    from scipy.interpolate import BSpline

    x = np.asarray(x, float)
    if "knots" not in _state:
        low, high = (x.min(), x.max()) if bounds is None else bounds
        if not (isinstance(k, int) and 4 <= k <= 200 and low < high):
            raise ValueError("`s` takes one column, whose values differ, and a `k` from 4 to 200")
        margin = 0.001 * (high - low) * (bounds is None)
        step = (high - low + 2 * margin) / (k - 3)
        _state["knots"] = (low - margin + step * np.arange(-3, k + 1)).tolist()
    knots, size = _state["knots"], len(_state["knots"]) - 4
    bends = np.linalg.pinv(np.diff(np.eye(size), 2, axis=0))
    spline = BSpline(knots, np.c_[np.linspace(-1, 1, size), bends], 3)
    inside = np.clip(x, knots[3], knots[-4])
    basis, beyond = spline(inside), inside != x
    basis[beyond] += (x - inside)[beyond, None] * spline(inside[beyond], nu=1)
    if "centre" not in _state:
        _state["centre"] = np.average(basis, axis=0, weights=_counts).tolist()
    names = [LINE, *(f"{BEND}{at}" for at in range(1, size - 1))]
    return dict(zip(names, (basis - _state["centre"]).T, strict=True))


def _cubic(
    name: str,
    x: object,
    df: int | None = None,
    knots: Any = None,
    lower_bound: float | None = None,
    upper_bound: float | None = None,
    constraints: Any = None,
    _state: Any = None,
    _counts: Counts = None,
    **options: object,
) -> Any:
    """formulaic's knots lie among the distinct values, but its centring must count the rows."""
    x, spline = np.asarray(x, float), TRANSFORMS[name]
    bounds = {"lower_bound": lower_bound, "upper_bound": upper_bound}
    if "knots" not in _state and isinstance(constraints, str) and constraints == "center":
        free = spline(x, df and df + 1, knots, **bounds, **options, _state=_state)
        _state["constraints"] = np.average(list(free.values()), axis=1, weights=_counts)[None]
    return spline(x, df, knots, **bounds, constraints=constraints, **options, _state=_state)


cr = stateful_transform(partial(_cubic, "cr"))
cc = stateful_transform(partial(_cubic, "cc"))
cs = cr
