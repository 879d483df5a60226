"""The one rule for times that differ only by round-off, such as 0.3 and 0.1 + 0.2."""

import numpy as np

from jaxsurv.binning import Ranks, rank, whole

_RELATIVE = 1e-9
_ABSOLUTE = 1e-6
_ULPS = 8 * np.finfo(float).eps


def merge_ranks(times: np.ndarray) -> tuple[Ranks, int]:
    """Rank times, with near-equal ones at the lowest of their run; count the distinct values lost.

    Neighbours merge when their gap is at most 1e-9 of their size and of the range of all times
    (or a few units in the last place), and never above 1e-6, so distinct integers stay apart.
    """
    distinct, position = rank(times)
    finite = distinct[: np.searchsorted(distinct, np.inf)]
    gaps = np.diff(finite)
    close = np.flatnonzero(gaps <= _ABSOLUTE)
    size = np.abs(finite[close])
    allowed = np.maximum(_RELATIVE * np.minimum(size, finite[-1] - finite[0]), _ULPS * size)
    close = close[gaps[close] <= allowed]
    if not len(close):
        return (distinct, position), 0
    kept = np.ones(len(distinct), bool)
    kept[close + 1] = False
    return (distinct[kept], (np.cumsum(kept) - 1)[position]), len(close)


def last_equal(values: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Raise each value to the highest of the `times` that merge with it, if any is higher."""
    (distinct, position), _ = merge_ranks(both := np.r_[values, np.unique(times)])
    highest = np.full(len(distinct), -np.inf)
    np.maximum.at(highest, position[len(values) :], both[len(values) :])
    return np.maximum(values, highest[position[: len(values)]])


def merge_times(times: np.ndarray) -> tuple[np.ndarray, int]:
    """Give the times as `merge_ranks` moves them, and its count."""
    if whole(times):
        return times, 0
    (distinct, position), lost = merge_ranks(times)
    return distinct[position] if lost else times, lost
