"""Teach formula transforms to learn from distinct values with counts, as if these were repeated."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from formulaic.transforms import stateful_transform

from jaxsurv.data.transforms import FUNCTIONS


def _quantiles(
    x: np.ndarray, counts: np.ndarray, pieces: int, low: float, high: float
) -> list[float]:
    inside = np.flatnonzero((x >= low) & (x <= high))
    order = inside[np.argsort(x[inside])]
    reached = np.cumsum(counts[order])
    position = (reached[-1] - 1) * np.arange(1, pieces) / pieces
    below, above = (
        x[order][np.searchsorted(reached, edge(position), "right")] for edge in (np.floor, np.ceil)
    )
    return (below + (above - below) * (position % 1)).tolist()


def with_counts(context: Mapping[str, Any], counts: np.ndarray) -> dict[str, Any]:
    """Replace the transforms whose state depends on how often values occur."""

    def scale(
        x: Any, center: Any = True, scale: Any = True, ddof: float = 1, _state: Any = None
    ) -> Any:
        x = np.asarray(x, float)
        center = np.average(x, weights=counts) if center is True else center
        scale = (
            np.sqrt(counts @ (x - center) ** 2 / (counts.sum() - ddof)) if scale is True else scale
        )
        return FUNCTIONS["scale"](x, center, scale, ddof, _state=_state)

    def center(x: Any, _state: Any = None) -> Any:
        return scale(x, scale=False, _state=_state)

    def standardize(
        x: Any, center: Any = True, rescale: Any = True, ddof: float = 0, _state: Any = None
    ) -> Any:
        return scale(x, center, rescale, ddof, _state)

    def poly(x: Any, degree: int = 1, raw: bool = False, _state: Any = None) -> Any:
        x, alpha, norms = np.asarray(x, float), {}, {-1: 1.0}
        earlier, current = np.zeros(len(x)), np.ones(len(x))
        for k in range(0 if raw else degree + 1):
            norms[k] = counts @ current**2
            alpha[k] = counts @ (x * current**2) / norms[k]
            earlier, current = current, (x - alpha[k]) * current - norms[k] / norms[k - 1] * earlier
        _state.update(alpha=alpha, norms2=norms)
        return FUNCTIONS["poly"](x, degree, raw, _state=_state)

    def bs(
        x: Any,
        df: int | None = None,
        knots: Any = None,
        degree: int = 3,
        _state: Any = None,
        **options: Any,
    ) -> Any:
        pieces = (df or 0) - degree + 1 - options.get("include_intercept", False)
        if knots is None and pieces > 0:
            bounds = options.get("lower_bound", -np.inf), options.get("upper_bound", np.inf)
            df, knots = None, _quantiles(np.asarray(x, float), counts, pieces, *bounds)
        return FUNCTIONS["bs"](x, df, knots, degree, _state=_state, **options)

    def ns(
        x: Any, df: int | None = None, knots: Any = None, bounds: Any = None, _state: Any = None
    ) -> Any:
        if knots is None and df:
            low, high = (-np.inf, np.inf) if bounds is None else bounds
            knots = _quantiles(np.asarray(x, float), counts, df, low, high)
            df = None
        return FUNCTIONS["ns"](x, df, knots, bounds, _state=_state)

    learners: list[Callable[..., Any]] = [scale, center, standardize, poly, bs, ns]
    return dict(context) | {
        function.__name__: stateful_transform(function) for function in learners
    }
