"""Who is at risk when, as integer arrays."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxsurv.binning import Bins, bin_rows, bucket, rank
from jaxsurv.engine.blocks import lengthened, widen
from jaxsurv.engine.linalg import full_precision
from jaxsurv.errors import DataError, refuse_rows
from jaxsurv.losses.pairing import common_index
from jaxsurv.losses.precision import (
    TwoParts,
    skips_integers,
    ties_in_doubt,
    two_parts,
    wrapped_round,
)
from jaxsurv.losses.reduction import is_flag

UNKNOWN = -2  # the `last` of a traced row whose outcome is NaN, miscoded or lost to rounding


class Calendar(NamedTuple):
    """What the times stand for. Only curves need it."""

    time: TwoParts  # [times]; infinite for padding
    labels: TwoParts | None  # the strata's, sorted, with repeats; NaN where they are no numbers
    stratum: Any  # [times] int32: the first place of its label, and past the last for padding
    row_exit: TwoParts  # [rows]; -inf for a row that is ignored
    row_stratum: Any  # [rows] int32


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


class UsersRiskSets(RiskSets):
    """Risk sets that remember their input. It is no part of the pytree, so compiles nothing."""

    index: Any = None  # that of any pandas input
    follow_up: tuple[np.ndarray, ...] | None = None  # concrete start, time and event


def require_risk_sets(sets: object) -> None:
    if not isinstance(sets, RiskSets):
        raise TypeError("`sets` must be the result of `losses.risk_sets(time, event)`.")


def from_bins(bins: Bins, event: np.ndarray, length: int, late_entry: bool) -> RiskSets:
    """Pad host-side bins to `length` times."""
    continues = np.zeros(length, bool)
    continues[: max(len(bins.time) - 1, 0)] = bins.stratum[1:] == bins.stratum[:-1]
    last = bins.last
    if bins.first.any():  # otherwise a row that is never at risk already has -1
        last = np.where(bins.first <= last, last, np.int32(-1))
    return RiskSets(bins.first if late_entry else None, last, event, continues)


def with_spare_rows(sets: RiskSets, rows: int) -> RiskSets:
    """Pad concrete sets to a standard number of times, and to `rows`, which need zero weights."""
    continues = widen(np.asarray(sets.continues), bucket(len(sets.continues), smallest=256))
    first, last, event = lengthened((sets.first, sets.last, sets.event), rows)
    return RiskSets(first, last, event, continues)


def risk_sets(
    time: ArrayLike,
    event: ArrayLike,
    start: ArrayLike | None = None,
    strata: ArrayLike | None = None,
) -> RiskSets:
    """Index the risk sets once, for any number of calls to `cox`.

    A row is at risk at t if ``start < t <= time``. Rows may be in any order, and times are tied
    only if exactly equal. Concrete inputs are checked and indexed on the host in 64 bits; pandas
    ones must share an index, with each other and with what the sets are later used with.

    Traced inputs are sorted on the device in their own dtype, and cannot raise. A row with an empty
    interval is then ignored. The loss is NaN for a NaN, for an `event` other than 0 or 1, and for
    tied times or labels so large that float32 may have merged them.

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
    index, arrays = common_index(given), as_arrays(given)
    concrete, labels = check_arrays(arrays), None
    if "strata" in concrete:
        levels, arrays["strata"] = rank(concrete["strata"])
        labels = _as_labels(levels, len(arrays["time"]))
    parts = (arrays["time"], arrays["event"], arrays.get("start"), arrays.get("strata"), labels)
    all_concrete = len(concrete) == len(arrays)
    sets = UsersRiskSets(*(_index_on_host(*parts) if all_concrete else _index_traced(*parts)))
    sets.index = index
    if all_concrete and start is not None:
        sets.follow_up = (arrays["start"], arrays["time"], arrays["event"] != 0)
    return sets


def _index_on_host(
    stop: np.ndarray,
    event: np.ndarray,
    start: np.ndarray | None,
    strata: np.ndarray | None,
    labels: TwoParts | None,
) -> RiskSets:
    bins = bin_rows(stop, event != 0, start, strata)
    length = min(bucket(len(bins.time), smallest=256), len(stop))

    def padded(values: np.ndarray, filler: float) -> np.ndarray:
        return np.pad(values, (0, length - len(values)), constant_values=filler)

    time = two_parts(bins.time)
    calendar = Calendar(
        time=TwoParts(padded(time.rounded, np.inf), padded(time.remainder, 0)),
        labels=labels,
        stratum=padded(bins.stratum.astype(np.int32), len(stop)),
        row_exit=two_parts(stop),
        row_stratum=np.zeros(len(stop), np.int32) if strata is None else strata.astype(np.int32),
    )
    sets = from_bins(bins, event != 0, length, start is not None)
    return jax.device_put(sets._replace(calendar=calendar))


def _index_traced(
    stop: Any, event: Any, start: Any, strata: Any, labels: TwoParts | None
) -> RiskSets:
    times = [stop] if start is None else [stop, start]
    if all(isinstance(part, np.ndarray) for part in times):
        # Ranks survive the cut to 32 bits; the times themselves may not.
        times = np.split(rank(np.concatenate(times))[1], len(times))
    return _index_on_device(times, event, strata, labels, two_parts(stop))


def _as_labels(levels: np.ndarray, rows: int) -> TwoParts:
    held = two_parts(np.full(len(levels), np.nan))
    if levels.dtype.kind in "biuf":
        numbers = two_parts(levels)
        distinct = (np.diff(numbers.rounded) > 0) | (np.diff(numbers.remainder) > 0)
        held = numbers if distinct.all() else held
    spare = min(bucket(len(levels), 256), rows) - len(levels)
    return TwoParts(*(np.pad(part, (0, spare), mode="edge") for part in held))


def as_arrays(given: dict[str, Any]) -> dict[str, Any]:
    """Bring all that is not traced to the host, and leave out what is None."""
    common_index(given)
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
    times: list[Array], event: Array, strata: Array | None, labels: TwoParts | None, stop: TwoParts
) -> RiskSets:
    """Treat every distinct stop time as an event time, since shapes cannot depend on values."""
    rows = len(event)
    unknown = ~is_flag(event)
    for part in times:
        unknown |= jnp.isnan(part) | wrapped_round(part)
    if strata is not None and labels is None:
        unknown |= jnp.isnan(strata) | skips_integers(strata)
        ordered = jax.lax.stop_gradient(jnp.sort(strata))
        strata, labels = jnp.searchsorted(ordered, strata), two_parts(ordered)
    value = jnp.concatenate(times)
    position = jnp.arange(len(value), dtype=jnp.int32)
    keys = [value] if strata is None else [jnp.tile(strata, len(times)), value]
    # The stable sort puts a stop before an equal start, which keeps the interval open there.
    *keys, order = jax.lax.sort([*keys, position], num_keys=len(keys), is_stable=True)
    changes = [(key != jnp.roll(key, 1)) | (position == 0) for key in keys]
    differs = changes[0] | changes[-1]
    opens_time = differs & (order < rows)
    tied = jnp.zeros_like(differs).at[order].set(~(differs & jnp.roll(differs, -1)))[:rows]
    unknown |= tied & (event != 0) & ties_in_doubt(value[:rows], value[:rows])
    times_so_far = jnp.cumsum(opens_time, dtype=jnp.int32)
    counted = jnp.zeros_like(times_so_far).at[order].set(times_so_far, unique_indices=True)

    last = counted[:rows] - 1
    first = counted[rows:] if len(times) == 2 else None
    continues = jnp.arange(1, rows + 1) < times_so_far[-1]
    codes = jnp.zeros(rows, jnp.int32) if strata is None else strata.astype(jnp.int32)
    stratum = jnp.full(rows, rows, jnp.int32).at[last].set(codes)
    missing = jnp.isnan(stop.rounded)
    time = TwoParts(
        jnp.full_like(stop.rounded, jnp.inf)
        .at[last]
        .set(jnp.where(missing, jnp.inf, stop.rounded)),
        jnp.zeros_like(stop.remainder).at[last].set(stop.remainder),
    )
    if first is not None:
        last = jnp.where(first <= last, last, -1)
    continues &= stratum == jnp.roll(stratum, -1)
    row_exit = stop._replace(rounded=jnp.where(missing | (last < 0), -jnp.inf, stop.rounded))
    calendar = Calendar(time, labels, stratum, row_exit, codes)
    return RiskSets(first, jnp.where(unknown, UNKNOWN, last), event != 0, continues, calendar)
