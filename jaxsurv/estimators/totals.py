"""Running totals within strata, and totals over the rows at risk."""

import numpy as np
import pandas as pd


def totals_within(values: np.ndarray, group: np.ndarray, backward: bool = False) -> np.ndarray:
    """Give running totals that restart with each run of `group`, so none cancels another's."""
    if backward:
        return totals_within(values[::-1], group[::-1])[::-1]
    if not values.size or group[0] == group[-1]:
        return np.cumsum(values, axis=0)
    frame = pd.DataFrame(values.reshape(len(values), -1), copy=False)
    return frame.groupby(group, sort=False).cumsum().to_numpy(copy=True).reshape(values.shape)


def earlier_totals(totals: np.ndarray, group: np.ndarray) -> np.ndarray:
    """Leave each term out of its own running total."""
    earlier = np.zeros_like(totals)
    earlier[1:] = totals[:-1]
    earlier[1:][group[1:] != group[:-1]] = 0
    return earlier


def enters_late(first: np.ndarray, stratum: np.ndarray) -> np.ndarray:
    """Mark the rows whose `first` time at risk is not the first of its stratum."""
    continues = np.r_[False, stratum[1:] == stratum[:-1], False]
    return continues.take(first)


class RiskSets:
    """Row i is at risk at the times ``first[i]..last[i]``, each of which has a `stratum`.

    Totals never subtract, so a large value cannot spoil the times at which its row is absent. A
    row that enters late spans the end of one aligned block of 2ⁿ times and the start of the next,
    and is added to running totals within those two.
    """

    def __init__(self, first: np.ndarray, last: np.ndarray, stratum: np.ndarray) -> None:
        self._first, self._last, self._stratum = first, last, stratum
        present = first <= last
        late = present & enters_late(first, stratum)
        from_start = present & ~late
        self._from_start = slice(None) if from_start.all() else np.flatnonzero(from_start)
        entrants = np.flatnonzero(late)
        power = np.maximum(np.frexp(first[entrants] ^ last[entrants])[1] - 1, 0)
        self._by_block = [(1 << int(n), entrants[power == n]) for n in np.unique(power)]

    def total(self, values: np.ndarray) -> np.ndarray:
        """Add up ``[rows]`` values over those at risk at each time."""
        times, rows = len(self._stratum), self._from_start
        leaving = np.bincount(self._last[rows], values[rows], times).astype(float)
        total = totals_within(leaving, self._stratum, backward=True)
        for size, rows in self._by_block:
            first, last, length = self._first[rows], self._last[rows], -(-times // size) * size
            entering = np.bincount(first, values[rows], length).reshape(-1, size)
            leaving = np.bincount(last, values[rows] * (first < last), length).reshape(-1, size)
            both = np.cumsum(entering, axis=1) + np.cumsum(leaving[:, ::-1], axis=1)[:, ::-1]
            total += both.ravel()[:times]
        return total
