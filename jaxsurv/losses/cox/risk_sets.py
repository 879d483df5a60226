"""Who is at risk when, as integer arrays."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxsurv.binning import Bins, bin_rows, bucket, rank
from jaxsurv.errors import DataError, refuse_rows


class RiskSets(NamedTuple):
    """The pytree that `risk_sets` returns. Its fields are private.

    Times are in (stratum, time) order. A row is at risk from time `first`, or from the start of
    its stratum if that is None, to time `last`.
    """

    first: Any  # [rows] int32, or None without late entry
    last: Any  # [rows] int32; -1 for a row that is never at risk
    event: Any  # [rows] bool
    continues: Any  # [times] bool: the next time belongs to the same stratum


def from_bins(bins: Bins, event: np.ndarray, length: int, late_entry: bool) -> RiskSets:
    """Pad host-side bins to `length` times."""
    continues = np.zeros(length, bool)
    continues[: max(len(bins.time) - 1, 0)] = bins.stratum[1:] == bins.stratum[:-1]
    last = bins.last
    if bins.first.any():  # otherwise a row that is never at risk already has -1
        last = np.where(bins.first <= last, last, np.int32(-1))
    return RiskSets(bins.first if late_entry else None, last, event, continues)


def risk_sets(
    time: ArrayLike,
    event: ArrayLike,
    start: ArrayLike | None = None,
    strata: ArrayLike | None = None,
) -> RiskSets:
    """Index the risk sets once, for any number of calls to `cox`.

    A row is at risk at t if ``start < t <= time``. Rows may be in any order, and times are tied
    only if exactly equal. Concrete inputs are checked and indexed on the host in 64 bits. Traced
    ones are sorted on the device in their own dtype and cannot be checked: a row with an empty
    interval is then ignored, and any non-zero `event` is an event.

    Args:
        time: ``[n]`` times of event or censoring.
        event: ``[n]`` booleans, or 0 and 1.
        start: ``[n]`` entry times, for late entry and time-varying covariates.
        strata: ``[n]`` labels (numbers, if traced). Risk sets never cross strata.

    Returns:
        A pytree of arrays, to pass through ``jit`` and ``vmap`` as it is.

    Reference:
        Andersen and Gill (1982), Annals of Statistics 10, 1100-1120.
    """
    given = {"time": time, "event": event, "start": start, "strata": strata}
    arrays: dict[str, Any] = {
        name: value if isinstance(value, jax.core.Tracer) else np.asarray(value)
        for name, value in given.items()
        if value is not None
    }
    concrete = check_arrays(arrays)
    if "strata" in concrete:
        arrays["strata"] = rank(concrete["strata"])[1]
    stop, flags, entry = arrays["time"], arrays["event"] != 0, arrays.get("start")

    if len(concrete) == len(arrays):
        bins = bin_rows(stop, flags, entry, arrays.get("strata"))
        length = min(bucket(len(bins.time), smallest=256), len(stop))
        return jax.device_put(from_bins(bins, flags, length, entry is not None))
    times = [stop] if entry is None else [stop, entry]
    if all(isinstance(part, np.ndarray) for part in times):
        # Ranks survive the cut to 32 bits; the times themselves may not.
        times = np.split(rank(np.concatenate(times))[1], len(times))
    return _index_on_device(times, flags, arrays.get("strata"))


def check_arrays(given: dict[str, Any], flags: tuple[str, ...] = ("event",)) -> dict[str, Any]:
    """Check the shapes, and the values of those that are concrete. Give those."""
    shapes = {name: value.shape for name, value in given.items()}
    if len(set(shapes.values())) > 1 or len(shapes["time"]) != 1 or shapes["time"] == (0,):
        raise DataError(f"Pass non-empty one-dimensional arrays of one length; got {shapes}.")
    arrays = {name: value for name, value in given.items() if isinstance(value, np.ndarray)}
    for name, values in arrays.items():
        if name not in ("strata", "censoring") and values.dtype.kind not in "biuf":
            raise DataError(f"`{name}` has dtype {values.dtype}. Convert it to numbers.")
        if values.dtype.kind == "f":
            refuse_rows(np.isnan(values), f"`{name}` is NaN", "Drop these rows or fill them in.")
    for name in arrays.keys() & set(flags):
        unknown = (arrays[name] != 0) & (arrays[name] != 1)
        refuse_rows(unknown, f"`{name}` is neither 0 nor 1", "Pass a test such as `status == 2`.")
    if "start" in arrays and "time" in arrays:
        empty = arrays["start"] >= arrays["time"]
        refuse_rows(empty, "`start` is not before `time`", "Correct or drop these rows.")
    return arrays


@jax.jit
def _index_on_device(times: list[Array], event: Array, strata: Array | None) -> RiskSets:
    """Treat every distinct stop time as an event time, since shapes cannot depend on values."""
    rows = len(event)
    value = jnp.concatenate(times)
    position = jnp.arange(len(value), dtype=jnp.int32)
    keys = [value] if strata is None else [jnp.tile(strata, len(times)), value]
    # The stable sort puts a stop before an equal start, which keeps the interval open there.
    *keys, order = jax.lax.sort([*keys, position], num_keys=len(keys), is_stable=True)
    changes = [(key != jnp.roll(key, 1)) | (position == 0) for key in keys]
    opens_time = (changes[0] | changes[-1]) & (order < rows)
    times_so_far = jnp.cumsum(opens_time, dtype=jnp.int32)
    counted = jnp.zeros_like(times_so_far).at[order].set(times_so_far, unique_indices=True)

    last = counted[:rows] - 1
    first = counted[rows:] if len(times) == 2 else None
    continues = jnp.arange(1, rows + 1) < times_so_far[-1]
    if strata is not None:
        stratum = jnp.zeros_like(strata).at[last].set(strata)
        continues &= stratum == jnp.roll(stratum, -1)
    if first is not None:
        last = jnp.where(first <= last, last, -1)
    return RiskSets(first, last, event, continues)
