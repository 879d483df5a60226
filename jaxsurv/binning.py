"""Place rows among the event times of their stratum, on the host and in 64 bits."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

# A lookup table beats a sort until it is this many times longer than the data.
_TABLE_RATIO = 8
_FEWEST_FOR_TABLE, _FEWEST_FOR_KEYS = 1_000, 20_000
_CACHED_CELLS = 1 << 18
ALIGNMENT = 64  # bytes; XLA adopts an aligned CPU buffer without copying it

# The sorted distinct values, and each value's position among them.
Ranks = tuple[np.ndarray, np.ndarray]


class Bins(NamedTuple):
    """Event times in (stratum, time) order; row i is at risk at ``first[i]..last[i]``."""

    first: np.ndarray  # [rows]
    last: np.ndarray  # [rows]; below `first` for a row that is never at risk
    time: np.ndarray  # [times]
    stratum: np.ndarray  # [times]


def bucket(size: int, smallest: int = 1) -> int:
    """Round a length up to one of a few, so that similar data share compiled code."""
    power = max(smallest, 1 << max(size - 1, 0).bit_length())
    if power <= 1 << 16:
        return power
    step = power // 8
    return -(-size // step) * step


def aligned(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.empty(size + ALIGNMENT, np.uint8)
    skip = -raw.ctypes.data % ALIGNMENT
    return raw[skip : skip + size].view(dtype).reshape(shape)


def _zeros(rows: int) -> np.ndarray:
    """Give read-only zeros that take no memory; `np.broadcast_to` costs a small fit 1%."""
    return np.ndarray((rows,), np.int32, bytes(4), strides=(0,))


def slices(rows: int, width: int) -> Iterator[slice]:
    """Cut rows of `width` numbers each into runs whose arithmetic stays in cache."""
    size = max(_CACHED_CELLS // max(width, 1), 1)
    return (slice(at, at + size) for at in range(0, rows, size))


def rank(values: np.ndarray, compact: bool = False) -> Ranks:
    """Return the sorted distinct values, and each value's position among them.

    With `compact`, positions may be too narrow a type for arithmetic.
    """
    if values.size >= _FEWEST_FOR_TABLE and values.dtype.kind in "iuf":
        low, high = values.min().item(), values.max().item()
        if high - low <= _TABLE_RATIO * values.size and max(-low, high) < 2**53 and whole(values):
            return _rank_by_table(values, int(low), int(high), compact)
        if values.size >= _FEWEST_FOR_KEYS and high - low < 1e38:
            order, ordered = sort_with_order(values)
            opens = np.r_[True, ordered[1:] != ordered[:-1]]
            position = np.empty(len(values), np.int64)
            position[order] = np.cumsum(opens) - 1
            return ordered[opens], position
    return np.unique(values, return_inverse=True)


def _rank_by_table(values: np.ndarray, low: int, high: int, compact: bool) -> Ranks:
    seen = np.zeros(high - low + 1, bool)
    result = np.empty(len(values), np.min_scalar_type(~(high - low)) if compact else np.int64)
    for run in slices(len(values), 8):
        result[run] = offsets = values[run].astype(np.int64) - low
        seen[offsets] = True
    positions = np.cumsum(seen) - 1
    for run in slices(len(values), 8):
        result[run] = positions.take(result[run])
    return (np.flatnonzero(seen) + low).astype(values.dtype), result


def whole(values: np.ndarray) -> bool:
    """Say whether all values are whole numbers."""
    return values.dtype.kind != "f" or all(
        (values[run] == np.rint(values[run])).all() for run in slices(len(values), 8)
    )


def sort_with_order(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give the stable `argsort` of many finite values in a fraction of the time, and their `sort`.

    NumPy sorts plain integers far faster, so each row's number replaces the last bits of its
    value. A merge sort, which is linear on what is nearly sorted, then makes the order exact.
    """
    with np.errstate(over="ignore"):  # keys that overflow tie, and the merge sort parts them
        keys = np.subtract(values, values.min(), dtype=np.float64).view(np.int64)
    number = (1 << len(values).bit_length()) - 1
    keys &= np.iinfo(np.int64).max - number  # drops the sign of -0.0, too
    keys |= np.arange(len(values))
    keys.sort()
    rough = np.bitwise_and(keys, number, out=keys)
    nearly = values.take(rough)
    if (nearly[1:] >= nearly[:-1]).all():
        return rough, nearly
    exact = np.argsort(nearly, kind="stable")
    return rough.take(exact), nearly.take(exact)


def bin_rows(
    stop: np.ndarray,
    event: np.ndarray,
    start: np.ndarray | None = None,
    strata: np.ndarray | None = None,
    ranks: Ranks | None = None,
) -> Bins:
    """Index rows at risk on (start, stop]. `event` is boolean; `strata` holds codes from 0.

    `ranks`, if they are at hand, are those of the stop times followed by the start times.
    """
    rows = len(stop)
    ends = stop if start is None or ranks else np.concatenate([stop, start])
    times, keys = ranks or rank(ends, compact=strata is None)
    if strata is not None:
        pairs, keys = rank(np.resize(strata, len(keys)).astype(np.int64) * len(times) + keys)

    has_event = np.zeros(len(times if strata is None else pairs), bool)
    for run in slices(rows, 8):
        has_event[keys[:rows][run].compress(event[run])] = True
    events_so_far, chosen = np.cumsum(has_event, dtype=np.int32), np.flatnonzero(has_event)
    stratum = np.zeros(len(chosen), np.int64)
    if strata is not None:
        stratum, chosen = np.divmod(pairs[chosen], len(times))
    if start is not None:
        first = events_so_far[keys[rows:]]
    elif strata is not None:
        per_stratum = np.bincount(stratum, minlength=strata.max() + 1)
        first = (np.cumsum(per_stratum) - per_stratum).astype(np.int32)[strata]
    else:
        first = _zeros(rows)
    last = aligned((rows,), np.int32)
    for run in slices(rows, 8):
        np.subtract(events_so_far.take(keys[:rows][run]), 1, out=last[run])
    return Bins(first, last, times[chosen], stratum)


def count_at_risk(bins: Bins, counts: np.ndarray) -> np.ndarray:
    """Total whole-number `counts` over each time's risk set; such sums subtract exactly."""
    size = len(bins.time) + 1
    present = counts * (bins.first <= bins.last)
    change = np.bincount(bins.first, present, size) - np.bincount(bins.last + 1, present, size)
    return np.cumsum(change)[:-1]


def place_rows(
    grid: Bins, stop: np.ndarray, start: np.ndarray | None, strata: np.ndarray | None
) -> Bins:
    """Index further rows against the event times of `grid`."""
    times = np.unique(grid.time)
    span = len(times) + 1
    keys = grid.stratum * span + np.searchsorted(times, grid.time, "right")
    base = 0 if strata is None else strata * span

    def events_through(values: np.ndarray | None) -> np.ndarray:
        if values is None:
            return np.broadcast_to(np.searchsorted(keys, base, "right"), stop.shape).astype(
                np.int32
            )
        # Searching the distinct values alone is much quicker than searching every row.
        distinct, position = rank(values)
        distinct, position = rank(base + np.searchsorted(times, distinct, "right")[position])
        return np.searchsorted(keys, distinct, "right").astype(np.int32)[position]

    return grid._replace(first=events_through(start), last=events_through(stop) - 1)
