"""Check that a spline or a user's function is a hazard: nothing in a likelihood makes it one."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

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
# One kernel takes this many runs of this many times.
_RUNS, _TIMES = 256, 64

Faults = dict[str, np.ndarray]  # for each problem, a [rows] mask


@kernel()
def _heights_and_slopes(
    hazard: Differentiated | Integrated, theta: Array, x: Array, times: Array
) -> tuple[Array, Array]:
    def at(x: Array, t: Array) -> tuple[Array, Array]:
        if isinstance(hazard, Integrated):  # any log hazard will do, so long as it is a number
            return jnp.where(jnp.isnan(hazard.written(theta, t, x)), jnp.nan, 0.0), 0 * t
        return jax.jvp(lambda t: hazard.written(theta, t, x), (t,), (jnp.ones_like(t),))

    return jax.vmap(jax.vmap(at, (None, 0)))(x, times)


def _shares(rows: int) -> np.ndarray:
    """Spread points over a follow-up, the more for fewer rows. The first is for the origin."""
    count = _TIMES * (64 if rows <= 32 else 16 if rows <= 128 else 4 if rows <= 100_000 else 1)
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
    start, stop = (np.broadcast_to(limit, count) for limit in (start, stop))
    faults = {name: np.zeros(count, bool) for name in (NEGATIVE, FALLS, NOT_ZERO, UNDEFINED)}
    chosen = np.flatnonzero((stop > start) & ~np.isnan(subjects.offset))
    if isinstance(hazard, RoystonParmar):
        own = (subjects.x[chosen], start[chosen], stop[chosen])
        faults[BELOW_ZERO] = np.zeros(count, bool)
        faults[BELOW_ZERO][chosen] = hazard.falls(theta, *own, basis)
    if not isinstance(hazard, Differentiated | Integrated):
        return faults
    shares = _shares(len(chosen))
    size = _RUNS * _TIMES // len(shares)
    with jax.enable_x64(True), np.errstate(all="ignore"):
        for begin in range(0, len(chosen), size):
            rows = chosen.take(np.arange(begin, begin + size), mode="clip")
            times = np.maximum(start[rows, None] + (stop - start)[rows, None] * shares, _ORIGIN)
            times[:, 0] = _ORIGIN
            x = np.repeat(subjects.x[rows], _RUNS // size, axis=0)
            heights, slopes = (
                np.reshape(np.asarray(part), times.shape) * np.exp(subjects.offset[rows, None])
                for part in _heights_and_slopes(hazard, theta, x, times.reshape(_RUNS, _TIMES))
            )
            for name, found in _judge(times, heights, slopes).items():
                faults[name][rows] = found
    return faults


def _judge(times: np.ndarray, heights: np.ndarray, slopes: np.ndarray) -> Faults:
    origin, inside = heights[:, 0], times > _ORIGIN
    sizes = np.where(np.isfinite(heights), np.abs(heights), 0)
    slack = ROUND_OFF + _RELATIVE_ROUND_OFF * sizes
    drops = (np.diff(heights) < -slack[:, 1:]) & inside[:, :-1]
    return {
        NEGATIVE: ((heights < -ROUND_OFF) & inside).any(axis=1),
        FALLS: drops.any(axis=1) | ((slopes * times < -slack) & inside).any(axis=1),
        # Formulas often overflow at the origin itself, so NaN there says nothing.
        NOT_ZERO: np.abs(origin) > 1e-8 + _AT_ORIGIN * np.minimum(sizes.max(axis=1), 1),
        UNDEFINED: (np.isnan(heights) & inside).any(axis=1),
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
