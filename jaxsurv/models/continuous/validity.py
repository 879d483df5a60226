"""Check that a spline or a user's function is a hazard: nothing in a likelihood makes it one."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array, lax

from jaxsurv.binning import bucket
from jaxsurv.engine import blocks, devices
from jaxsurv.engine.protocols import PyTree
from jaxsurv.engine.runtime.kernels import kernel
from jaxsurv.errors import listing
from jaxsurv.models.continuous.hazards import Differentiated, Hazard, Integrated, Subject
from jaxsurv.models.continuous.royston_parmar import RoystonParmar

# Saved fits are known by this opening of their alert, so it must not change.
IMPOSSIBLE = "The fitted hazard is impossible"
NEGATIVE = "the cumulative hazard is negative"
FALLS = "the cumulative hazard falls"
BELOW_ZERO = "the hazard is negative at some time"
NOT_ZERO = "the cumulative hazard is not zero at time zero"
UNDEFINED = "the function or its integral gives NaN"
ROUND_OFF = 1e-10
_RELATIVE_ROUND_OFF = 1e-8
# Leaves room for a guard such as `t + 1e-12` under a power.
_AT_ORIGIN = 1e-4
_ORIGIN = 1e-300
_FEW_ROWS = 128
_CACHED_POINTS = 1 << 14  # that a CPU searches at once

Faults = dict[str, np.ndarray]  # for each problem, a [rows] mask


class Stretches(NamedTuple):
    """A block of rows, each with the follow-up to search."""

    x: PyTree  # [p, size]
    offset: PyTree
    start: PyTree
    stop: PyTree


@kernel(static=2)
def _search(
    hazard: Differentiated | Integrated, pieces: int, theta: Array, rows: Stretches, shares: Array
) -> dict[str, Array]:
    def at(x: Array, t: Array) -> tuple[Array, Array]:
        if isinstance(hazard, Integrated):  # any log hazard will do, so long as it is a number
            return jnp.where(jnp.isnan(hazard.written(theta, t, x)), jnp.nan, 0.0), 0 * t
        return jax.jvp(lambda t: hazard.written(theta, t, x), (t,), (jnp.ones_like(t),))

    def of_row(row: Stretches) -> dict[str, Array]:
        start = 0 if row.start is None else row.start
        times = jnp.maximum(start + (row.stop - start) * shares, _ORIGIN).at[0].set(_ORIGIN)
        heights, slopes = jax.vmap(at, (None, 0))(row.x, times)
        return _judge(times, heights * jnp.exp(row.offset), slopes * jnp.exp(row.offset))

    found = lax.map(
        lambda at: jax.vmap(of_row, -1)(blocks.piece(rows, at, pieces)), jnp.arange(pieces)
    )
    return jax.tree.map(jnp.ravel, found)


def _shares(rows: int) -> np.ndarray:
    """Spread points over a follow-up, the more for fewer rows. The first is for the origin."""
    count = 64 * (64 if rows <= 32 else 16 if rows <= _FEW_ROWS else 4 if rows <= 100_000 else 1)
    even = np.linspace(0, 1, count * 3 // 4)
    early = np.geomspace(1e-9, 0.1, count - len(even) - 1)
    return np.r_[0, np.sort(np.r_[even, early])]


def can_fail(hazard: Hazard) -> bool:
    return isinstance(hazard, Differentiated | Integrated | RoystonParmar)


def find_faults(
    hazard: Hazard, theta: np.ndarray, subjects: Subject, start: Any, stop: Any, basis: Any
) -> Faults:
    """Search each row's (start, stop] on a grid. Rows with a missing value pass."""
    if not can_fail(hazard):
        return {}
    count = len(subjects.x)
    start, stop = (np.broadcast_to(limit, count).astype(float) for limit in (start, stop))
    faults = {name: np.zeros(count, bool) for name in (NEGATIVE, FALLS, NOT_ZERO, UNDEFINED)}
    chosen = np.flatnonzero((stop > start) & ~np.isnan(subjects.offset))
    if isinstance(hazard, RoystonParmar):
        own = (subjects.x[chosen], start[chosen], stop[chosen])
        faults[BELOW_ZERO] = np.zeros(count, bool)
        faults[BELOW_ZERO][chosen] = hazard.falls(theta, *own, basis)
    if not isinstance(hazard, Differentiated | Integrated) or not len(chosen):
        return faults
    few = len(chosen) <= _FEW_ROWS
    size = bucket(len(chosen), 32) if few else blocks.block_size(len(chosen), subjects.x.shape[1])
    parts = (blocks.cut(own[chosen], size) for own in (subjects.x, subjects.offset, start, stop))
    found = search_blocks(hazard, theta, list(map(Stretches, *parts)), len(chosen))
    for name, marks in found.items():
        faults[name][chosen] = marks
    return faults


def search_blocks(
    hazard: Differentiated | Integrated, theta: np.ndarray, rows: list[Stretches], count: int
) -> Faults:
    """Search the first `count` rows of these blocks."""
    shares, size = _shares(count), len(rows[0].stop)
    at_once = _CACHED_POINTS // len(shares)
    if devices.on_accelerator():
        at_once = blocks.rows_at_once(len(shares) * (len(rows[0].x) + 1))
    with jax.enable_x64(True):
        found = [_search(hazard, blocks.pieces(size, at_once), theta, own, shares) for own in rows]
    names = (NEGATIVE, FALLS, NOT_ZERO, UNDEFINED)
    return {name: blocks.join((own[name] for own in found), count) for name in names}


def _judge(times: Array, heights: Array, slopes: Array) -> dict[str, Array]:
    origin, inside = heights[0], times > _ORIGIN
    sizes = jnp.where(jnp.isfinite(heights), jnp.abs(heights), 0)
    slack = ROUND_OFF + _RELATIVE_ROUND_OFF * sizes
    drops = (jnp.diff(heights) < -slack[1:]) & inside[:-1]
    return {
        NEGATIVE: ((heights < -ROUND_OFF) & inside).any(),
        FALLS: drops.any() | ((slopes * times < -slack) & inside).any(),
        # Formulas often overflow at the origin itself, so NaN there says nothing.
        NOT_ZERO: jnp.abs(origin) > 1e-8 + _AT_ORIGIN * jnp.minimum(sizes.max(), 1),
        UNDEFINED: (jnp.isnan(heights) & inside).any(),
    }


def describe(faults: Mapping[str, np.ndarray], labels: pd.Index | None) -> str:
    """Name the rows with each problem or, without `labels`, count them. Empty if all is well."""
    parts = []
    for problem, found in faults.items():
        if count := int(found.sum()):
            rows = f"row{'s' * (count > 1)}"
            where = f"{count:,} {rows}"
            if labels is not None:
                where = f"{rows} {listing(np.asarray(labels[found]))}"
            parts.append(f"{problem} in {where}")
    return "; ".join(parts)


def remedy(hazard: Hazard) -> str:
    if isinstance(hazard, RoystonParmar):
        return 'Use fewer `df`, or `hazard_model` with `log_hazard="ns(t, df=4)"`.'
    if isinstance(hazard, Integrated):
        return "Write `log_hazard` so that it is defined at every time, for any covariates."
    return (
        "Write `cumulative_hazard` so that it rises from zero for any covariates, as with "
        "`jnp.exp` around a linear predictor, or give a `log_hazard`."
    )
