"""Who is at risk when, as integer arrays."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxsurv.binning import Bins, bin_rows, bucket, rank
from jaxsurv.engine.linalg import full_precision
from jaxsurv.errors import DataError, refuse_rows
from jaxsurv.losses.recurrences import as_float

UNKNOWN = -2  # the `last` of a traced row whose outcome is NaN


class Calendar(NamedTuple):
    """What the times stand for. Only curves need it."""

    time: Any  # [times]; infinite for padding
    labels: Any  # the strata's, sorted, with repeats; NaN where they are no numbers; or None
    stratum: Any  # [times] int32: the first place of its label, and past the last for padding


class RiskSets(NamedTuple):
    """The pytree that `risk_sets` returns. Its fields are private.

    Times are in (stratum, time) order. A row is at risk from time `first`, or from the start of
    its stratum if that is None, to time `last`.
    """

    first: Any  # [rows] int32, or None without late entry
    last: Any  # [rows] int32; below zero for a row that is never at risk
    event: Any  # [rows] bool
    continues: Any  # [times] bool: the next time belongs to the same stratum
    calendar: Calendar | None = None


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
    interval is then ignored, any non-zero `event` is an event, and NaN makes the loss NaN.

    Args:
        time: ``[n]`` times of event or censoring.
        event: ``[n]`` booleans, or 0 and 1.
        start: ``[n]`` entry times, for late entry and time-varying covariates.
        strata: ``[n]`` labels (numbers, if traced). Risk sets never cross strata.

    Returns:
        A pytree of arrays, to pass through ``jit`` and ``vmap`` as it is.

    Example:
        >>> sets = js.losses.risk_sets([2, 3, 3, 5], [1, 1, 0, 1], start=[0, 0, 2, 1])

    Reference:
        Andersen and Gill (1982), Annals of Statistics 10, 1100-1120.
    """
    given = {"time": time, "event": event, "start": start, "strata": strata}
    arrays = as_arrays(given)
    concrete, labels = check_arrays(arrays), None
    if "strata" in concrete:
        levels, arrays["strata"] = rank(concrete["strata"])
        labels = _as_labels(levels, len(arrays["time"]))
    stop, entry, strata = arrays["time"], arrays.get("start"), arrays.get("strata")

    if len(concrete) == len(arrays):
        bins = bin_rows(stop, flags := arrays["event"] != 0, entry, strata)
        length = min(bucket(len(bins.time), smallest=256), len(stop))
        spare = np.ones(length - len(bins.time), np.int32)
        stratum = np.r_[bins.stratum, len(stop) * spare].astype(np.int32)
        calendar = Calendar(np.r_[bins.time, np.inf * spare], labels, stratum)
        sets = from_bins(bins, flags, length, entry is not None)
        return jax.device_put(sets._replace(calendar=calendar))
    times = [stop] if entry is None else [stop, entry]
    if all(isinstance(part, np.ndarray) for part in times):
        # Ranks survive the cut to 32 bits; the times themselves may not.
        times = np.split(rank(np.concatenate(times))[1], len(times))
    return _index_on_device(times, arrays["event"], strata, labels, stop.astype(float))


def _as_labels(levels: np.ndarray, rows: int) -> np.ndarray:
    held = np.full(len(levels), np.nan)
    if levels.dtype.kind in "biuf":
        rounded = levels.astype(jax.dtypes.canonicalize_dtype(float))
        held = rounded if np.all(np.diff(rounded) > 0) else held
    return np.pad(held, (0, min(bucket(len(held), 256), rows) - len(held)), mode="edge")


def as_arrays(given: dict[str, Any]) -> dict[str, Any]:
    """Bring all that is not traced to the host, and leave out what is None."""
    present = {name: value for name, value in given.items() if value is not None}
    return {n: v if isinstance(v, jax.core.Tracer) else np.asarray(v) for n, v in present.items()}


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
@full_precision()
def _index_on_device(
    times: list[Array], event: Array, strata: Array | None, labels: Array | None, stop: Array
) -> RiskSets:
    """Treat every distinct stop time as an event time, since shapes cannot depend on values."""
    rows = len(event)
    given = jax.tree.leaves([times, event, strata])
    unknown = jnp.stack([jnp.isnan(part) for part in given]).any(axis=0)
    if strata is not None and labels is None:
        ordered = jnp.sort(strata)
        strata, labels = jnp.searchsorted(ordered, strata), as_float(jax.lax.stop_gradient(ordered))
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
    codes = 0 if strata is None else strata.astype(jnp.int32)
    stratum = jnp.full(rows, rows, jnp.int32).at[last].set(codes)
    time = jnp.full_like(stop, jnp.inf).at[last].set(jnp.where(jnp.isnan(stop), jnp.inf, stop))
    if first is not None:
        last = jnp.where(first <= last, last, -1)
    continues &= stratum == jnp.roll(stratum, -1)
    calendar = Calendar(time, labels, stratum)
    return RiskSets(first, jnp.where(unknown, UNKNOWN, last), event != 0, continues, calendar)
