"""Read the `bounds` option of a model that the user writes."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxsurv.engine.box import Box
from jaxsurv.engine.parameters import Layout
from jaxsurv.errors import DataError, suggestion

BoundsOption = Mapping[str, Any] | tuple[Any, Any] | None


def _by_name(bounds: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for name, own in bounds.items():
        whole = f"{prefix}{name}"
        flat |= _by_name(own, f"{whole}.") if isinstance(own, Mapping) else {whole: own}
    return flat


def read_bounds(
    bounds: BoundsOption, layout: Layout, start: np.ndarray
) -> tuple[Box | None, np.ndarray]:
    """Give the box, and the starting values, moved just inside it if they lie on its edge."""
    if bounds is None:
        return None, start
    names, box = layout.names, Box(np.full(len(start), -np.inf), np.full(len(start), np.inf))
    known = {name: (at,) for at, name in enumerate(names)} | dict(layout.terms)
    for name, pair in _by_name(bounds).items() if isinstance(bounds, Mapping) else [(None, bounds)]:
        if name is not None and name not in known:
            raise DataError(f"`bounds` names no parameter `{name}`. {suggestion(name, known)}")
        places = list(range(len(names)) if name is None else known[name])
        try:
            for edge, limit, absent in zip(box, pair, (-np.inf, np.inf), strict=True):
                edge[places] = absent if limit is None else np.ravel(np.asarray(limit, float))
        except (TypeError, ValueError):
            box.lower[places] = np.nan
        if not (box.lower < box.upper).all():
            raise DataError(
                f"A bound is a pair (lower, upper) that rises, with None for no limit, as in "
                f'`bounds={{"rate": (0, None)}}`; got {pair!r}.'
            )
    for at in np.flatnonzero((start < box.lower) | (start > box.upper)):
        raise DataError(
            f"`init` puts `{names[at]}` at {start[at]:g}, outside its `bounds`. Move it."
        )
    return box, box.inside(start)
