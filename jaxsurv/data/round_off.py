"""The one rule for times that differ only by round-off, such as 0.3 and 0.1 + 0.2."""

import numpy as np
import pandas as pd

_RELATIVE = 1e-9
_ABSOLUTE = 1e-6
_ULPS = 8 * np.finfo(float).eps


def merge_times(times: np.ndarray) -> tuple[np.ndarray, int]:
    """Move near-equal times to the lowest of their run; also count the distinct values lost.

    Neighbours merge when their gap is at most 1e-9 of their size and of the range of all times
    (or a few units in the last place), and never above 1e-6, so distinct integers stay apart.
    """
    if all(np.array_equal(part, np.rint(part)) for part in (times[:64], times)):
        return times, 0
    ordered = np.sort(times)
    ordered = ordered[: np.searchsorted(ordered, np.inf)]
    gaps = np.diff(ordered)
    close = np.flatnonzero((gaps <= _ABSOLUTE) & (gaps > 0))
    size = np.abs(ordered[close])
    allowed = np.maximum(_RELATIVE * np.minimum(size, ordered[-1] - ordered[0]), _ULPS * size)
    close = close[gaps[close] <= allowed]
    if not len(close):
        return times, 0
    lower, upper = ordered[close], ordered[close + 1]
    opens_run = np.concatenate([[True], lower[1:] != upper[:-1]])
    target = lower[opens_run][np.cumsum(opens_run) - 1]
    position = pd.Index(upper).get_indexer(times)
    return np.where(position >= 0, target[position], times), len(close)
