"""Place rows among the event times of their stratum, on the host and in 64 bits."""

from typing import NamedTuple

import numpy as np

# A lookup table beats a sort until it is this many times longer than the data.
_TABLE_RATIO = 8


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


def rank(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the sorted distinct values, and each value's position among them."""
    if values.size and values.dtype.kind in "iuf":
        low, high = values.min().item(), values.max().item()
        if high - low <= _TABLE_RATIO * values.size and max(-low, high) < 2**53:
            whole = values.astype(np.int64)
            if values.dtype.kind != "f" or np.array_equal(whole, values):
                whole -= int(low)
                seen = np.zeros(int(high - low) + 1, bool)
                seen[whole] = True
                distinct = (np.flatnonzero(seen) + int(low)).astype(values.dtype)
                return distinct, (np.cumsum(seen) - 1)[whole]
    return np.unique(values, return_inverse=True)


def bin_rows(
    stop: np.ndarray,
    event: np.ndarray,
    start: np.ndarray | None = None,
    strata: np.ndarray | None = None,
) -> Bins:
    """Index rows at risk on (start, stop]. `event` is boolean; `strata` holds codes from 0."""
    rows = len(stop)
    times, keys = rank(stop if start is None else np.concatenate([stop, start]))
    key_time, key_stratum = times, np.zeros(len(times), np.int64)
    if strata is not None:
        pairs, keys = rank(np.resize(strata, len(keys)).astype(np.int64) * len(times) + keys)
        key_stratum, position = np.divmod(pairs, len(times))
        key_time = times[position]

    has_event = np.zeros(len(key_time), bool)
    has_event[keys[:rows][event]] = True
    events_so_far = np.cumsum(has_event, dtype=np.int32)
    stratum = key_stratum[has_event]
    if start is not None:
        first = events_so_far[keys[rows:]]
    elif strata is not None:
        per_stratum = np.bincount(stratum, minlength=strata.max() + 1)
        first = (np.cumsum(per_stratum) - per_stratum).astype(np.int32)[strata]
    else:
        first = np.zeros(rows, np.int32)
    return Bins(first, events_so_far[keys[:rows]] - 1, key_time[has_event], stratum)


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
