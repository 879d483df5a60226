"""The reversed Kaplan-Meier estimate within groups, from which Fine and Gray's weights come."""

from typing import NamedTuple

import numpy as np

from jaxsurv.binning import bin_rows


def sums_before(values: np.ndarray, group: np.ndarray) -> np.ndarray:
    """Total the earlier ``[cells, ...]`` values in each run of `group`."""
    totals = np.cumsum(values, axis=0) - values
    return totals - totals[np.searchsorted(group, group)]


class Censoring(NamedTuple):
    """A cell is a time at which some row of a group ends. As in crr, all those rows are at risk."""

    cell: np.ndarray  # [rows]
    censored: np.ndarray  # [rows] bool
    time: np.ndarray  # [cells], in (group, time) order
    group: np.ndarray  # [cells]
    at_risk: np.ndarray  # [cells]
    rate: np.ndarray  # [cells]
    spared: np.ndarray  # [cells]: G just before

    @classmethod
    def of(
        cls, stop: np.ndarray, censored: np.ndarray, groups: np.ndarray | None, mass: np.ndarray
    ) -> "Censoring":
        bins = bin_rows(stop, np.ones(len(stop), bool), None, groups)
        cell, group, leaving = bins.last, bins.stratum, np.bincount(bins.last, mass)
        later = sums_before(leaving[::-1].astype(np.longdouble), -group[::-1])[::-1]
        at_risk = np.maximum(later.astype(float) + leaving, 1e-300)
        rate = np.minimum(np.bincount(cell, mass * censored) / at_risk, 1)
        # Only a group's last weighted cell can have a rate of 1, and `before` sees to what follows.
        spared = np.exp(sums_before(np.log1p(-np.where(rate < 1, rate, 0)), group))
        spared[sums_before(rate == 1, group) > 0] = 0
        return cls(cell, censored, bins.time, group, at_risk, rate, spared)

    @property
    def groups(self) -> int:
        return int(self.group[-1]) + 1

    def group_of(self, rows: np.ndarray) -> np.ndarray:
        return self.group[self.cell[rows]]

    def before_exit(self, rows: np.ndarray) -> np.ndarray:
        return self.spared[self.cell[rows]]

    def first_cell(self, group: np.ndarray, time: np.ndarray, after: bool = False) -> np.ndarray:
        """Find each group's first cell at or `after` a time; -1 if it has none."""
        found = np.searchsorted(
            self.group + 1j * self.time, group + 1j * time, "right" if after else "left"
        )
        return np.where(np.r_[self.group, -2][found] == group, found, -1)

    def before(self, group: np.ndarray, time: np.ndarray) -> np.ndarray:
        """Give G(t−). As in crr, it is zero once a group's follow-up is over."""
        return np.r_[self.spared, 0][self.first_cell(group, time)]
