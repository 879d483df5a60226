"""Learn what a user's function does by calling it: which columns it reads, and who it is."""

from collections.abc import Callable

import numpy as np

from jaxsurv.engine.named_vector import Names
from jaxsurv.errors import DataError, quoted

_PROBES = 4096
_FEW_VALUES = 10
_CELLS_AT_ONCE = 1 << 20


def coarse_ranges(x: np.ndarray) -> np.ndarray:
    """Give ``[columns, 3]``: limits around each column, and whether it holds whole numbers.

    The limits go into saved files, so they are no patient's values. They lie strictly outside the
    data, on a grid of two to four steps to the range. But they do not cross zero, where a
    logarithm would fail.
    """
    least, most = np.min(x, axis=0).astype(float), np.max(x, axis=0).astype(float)
    width = np.where(most > least, most - least, np.maximum(np.abs(most), 1))
    step = np.exp2(np.ceil(np.log2(width))) / 4
    low, high = (np.ceil(least / step) - 1) * step, (np.floor(most / step) + 1) * step
    low = np.where(least >= 0, np.maximum(low, 0), low)
    return np.column_stack([low, high, np.all(x == np.round(x), axis=0)])


def probe_points(ranges: np.ndarray) -> np.ndarray:
    """Spread ``[points, columns]`` made-up rows over `coarse_ranges`. Saved files depend on them.

    Each column has evenly spaced values and, for skewed data, others that crowd towards zero.
    """
    shuffler = np.random.RandomState(0)  # whose stream NumPy will never change
    shares = (np.arange(_PROBES) + 0.5) / _PROBES
    even, crowded = shares[::2], np.exp2(-20 * shares[1::2])
    points = np.empty((_PROBES, len(ranges)))
    for column, (low, high, is_whole) in enumerate(ranges):
        values = low + (high - low) * shares
        if low <= 0 <= high:
            ends = np.resize([high, low or high], len(crowded))
            values = np.r_[low + (high - low) * even, ends * crowded]
        if is_whole:  # as for `x == 2`; a quarter are left between the whole numbers
            values = np.where(np.arange(_PROBES) % 4, np.round(values), values)
        points[:, column] = values[shuffler.permutation(_PROBES)]
    return points


def require_columns_read(
    name: str, evaluate: Callable[[np.ndarray, np.ndarray], np.ndarray], x: np.ndarray, names: Names
) -> None:
    """Raise if the function's values never depend on some column of the ``[n, p]`` design.

    Args:
        evaluate: maps ``[m, p]`` altered rows, and the ``[m]`` positions in `x` of the rows that
            they came from, to the function's ``[m, ...]`` values.
    """
    unread = [
        names.entries[column]
        for column in _ignoring_nan(evaluate, x)
        if not _changes_a_value(evaluate, x, column)
    ]
    if unread:
        raise DataError(
            f"`{name}` never reads {quoted(unread)}. It is given {names.describe()}. Read each "
            f'column by name, as in `x["{unread[0]}"]`, or take it out of the model.'
        )


def _ignoring_nan(evaluate: Callable[..., np.ndarray], x: np.ndarray) -> list[int]:
    """A NaN passes through all arithmetic, even a zero coefficient, so it clears most columns."""
    width, found = x.shape[1], []
    at_once = max(_CELLS_AT_ONCE // max(width, 1), 1)
    for begin in range(0, width, at_once):
        columns = np.arange(begin, min(begin + at_once, width))
        first = np.zeros(len(columns), int)
        altered = np.where(columns[:, None] == np.arange(width), np.nan, x[0])
        found += columns[~_differ(evaluate(altered, first), evaluate(x[first], first))].tolist()
    return found


def _changes_a_value(evaluate: Callable[..., np.ndarray], x: np.ndarray, column: int) -> bool:
    """Try every row, since the column may be only compared, or read in only a few."""
    rng, at_once = np.random.default_rng(0), max(_CELLS_AT_ONCE // x.shape[1], 1)
    distinct = np.unique(x[:, column])
    for begin in range(0, len(x), at_once):
        rows = np.arange(begin, min(begin + at_once, len(x)))
        altered, usual = x[rows], evaluate(x[rows], rows)
        if not np.isfinite(usual).any():  # the fit will say so
            return True
        others = (*distinct[:_FEW_VALUES], rng.choice(distinct, len(rows)))
        for values in (np.nan, np.inf, -np.inf, 0, 1, *others):
            altered[:, column] = values
            if _differ(evaluate(altered, rows), usual).any():
                return True
    return False


def _differ(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    same = (one == other) | (np.isnan(one) & np.isnan(other))
    return ~same.reshape(len(same), -1).all(axis=1)
