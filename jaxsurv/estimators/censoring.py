"""The censoring curve G, the weights that come from it, and each row's influence through it.

G is the Kaplan-Meier estimate in which being censored is the event. The two functions take NumPy's
arrays or JAX's. `CensoringCurve` is for NumPy's.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxsurv.binning import bin_rows, rank
from jaxsurv.estimators.readout import along_first
from jaxsurv.estimators.totals import earlier_totals, totals_within


def censoring_hazard(censored: Any, remaining: Any) -> Any:
    """Give the fall in log G at each time, from the weight censored and the weight that escapes.

    Where none escapes, G falls to zero and nobody is left to weigh. That is given as no fall, so
    that totals and derivatives stay finite.
    """
    arrays = censored.__array_namespace__()
    odds = censored / arrays.where(remaining > 0, remaining, 1)
    return arrays.log1p(arrays.where(remaining > 0, odds, 0))


def inverse_weights(event: Any, event_free: Any, at_exit: Any, at_horizon: Any) -> Any:
    """Let the rows whose fate is known at a horizon stand for those censored before it.

    Args:
        event: whether a row ends in any event.
        event_free: whether it is known to have had none by the horizon.
        at_exit, at_horizon: G just before the row ends, and at the horizon.
    """
    arrays = event_free.__array_namespace__()
    known = event | event_free
    followed = arrays.where(event_free, at_horizon, at_exit)
    return arrays.where(known, 1 / arrays.where(known, followed, 1), 0)


class CensoringCurve(NamedTuple):
    """A cell is a time at which some row of a group ends. Cells are in (group, time) order.

    A row that enters late is one that was always there, less one that was censored at its entry.
    G then rises as rows enter: up to a constant, it is the chance of being under observation.
    """

    cell: np.ndarray  # [rows]
    censored: np.ndarray  # [rows] bool
    time: np.ndarray  # [cells]
    group: np.ndarray  # [cells]
    at_risk: np.ndarray  # [cells]
    rate: np.ndarray  # [cells]: the share of those at risk who are censored
    survival: np.ndarray  # [cells]: G just before
    events_first: bool
    first_exit: float

    @classmethod
    def of(
        cls,
        stop: np.ndarray,
        censored: np.ndarray,
        groups: np.ndarray | None,
        weight: np.ndarray,
        *,
        events_first: bool,
        entries: tuple[np.ndarray, np.ndarray | None, np.ndarray] | None = None,
    ) -> "CensoringCurve":
        """Estimate G within `groups`, from ``[rows]`` arrays.

        With `events_first`, rows are censored an instant after their time, when those with an
        event at that time have left. Otherwise those are still at risk, as in R's crr.
        `entries` are the times, groups and weights of those who enter.
        """
        rows, first_exit = len(stop), float(stop.min())
        if entries is not None and (late := entries[0] >= first_exit).any():
            stop, weight = np.r_[stop, entries[0][late]], np.r_[weight, -entries[2][late]]
            groups = None if entries[1] is None else np.r_[groups, entries[1][late]]
            censored = np.r_[censored, np.ones(np.count_nonzero(late), bool)]
        times, place = rank(stop)
        if events_first:
            times = np.column_stack([times, np.nextafter(times, np.inf)]).ravel()
            place = 2 * place + censored
        bins = bin_rows(stop, np.ones(len(stop), bool), None, groups, (times, place))
        cell, group = bins.last, bins.stratum
        lost, failed = np.bincount(cell, weight * censored), np.bincount(cell, weight * ~censored)
        at_risk = totals_within(lost + failed, group, backward=True)
        if len(stop) > rows:  # subtraction leaves round-off where nobody is at risk
            at_risk[at_risk < min(1e-12 * weight[:rows].sum(), weight[weight > 0].min() / 2)] = 0
        remaining = failed + earlier_totals(at_risk[::-1], group[::-1])[::-1]
        lost = np.where(at_risk > 0, lost, 0)
        survival = np.exp(-totals_within(censoring_hazard(lost, remaining), group))
        over = totals_within(at_risk[::-1], group[::-1])[::-1] <= at_risk
        survival[totals_within(np.where(over & (remaining <= 0), lost, 0), group) > 0] = 0
        before = np.r_[1, np.where(group[1:] == group[:-1], survival[:-1], 1)]
        rate = lost / np.maximum(at_risk, 1e-300)
        curve = (bins.time, group, at_risk, rate, before)
        return cls(cell[:rows], censored[:rows], *curve, events_first, first_exit)

    @property
    def groups(self) -> int:
        return int(self.group[-1]) + 1

    def cells_at(self, groups: np.ndarray | None, time: np.ndarray, censored: Any) -> np.ndarray:
        """Find the cells of some of the rows that the curve was estimated from."""
        time = np.where(censored & self.events_first, np.nextafter(time, np.inf), time)
        if groups is None:
            return np.searchsorted(self.time, time)
        return self.first_cell(groups, time)

    def entry_cells(self, groups: np.ndarray | None, start: np.ndarray) -> np.ndarray:
        """Give -1 for a row that entered before anybody left."""
        cells, late = np.full(len(start), -1), start >= self.first_exit
        cells[late] = self.cells_at(None if groups is None else groups[late], start[late], True)
        return cells

    def gap(self) -> int | None:
        """Find a cell at which rows enter an empty risk set, after an event of their group."""
        with_event = np.bincount(self.cell, ~self.censored, len(self.time))
        empty = (self.at_risk == 0) & (totals_within(with_event, self.group) > 0)
        return int(np.flatnonzero(empty)[-1]) if empty.any() else None

    def before_exit(self, rows: np.ndarray | slice) -> np.ndarray:
        return self.survival[self.cell[rows]]

    def first_cell(self, group: np.ndarray, time: np.ndarray) -> np.ndarray:
        """Find each group's first cell at or after a time; -1 if it has none."""
        found = np.searchsorted(self.group + 1j * self.time, group + 1j * time)
        return np.where(np.r_[self.group, -2][found] == group, found, -1)

    def before(self, group: np.ndarray, time: np.ndarray) -> np.ndarray:
        """Give G(t−). As in crr, it is zero once a group's follow-up is over."""
        return np.r_[self.survival, 0][self.first_cell(group, time)]

    def influence(self, slopes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Turn an estimate's ``[cells, ...]`` slopes in `censoring_hazard` into a row's influence.

        A censored row raises the rate of its own cell, and every row lowers the rates of the cells
        at which it is at risk.

        Returns:
            The jump and the drift, each ``[cells, ...]``. A row's slope is the jump of its cell, if
            it is censored, less the drift of its cell.
        """
        remaining = self.at_risk * np.where(self.rate < 1, 1 - self.rate, 1)
        remaining[self.at_risk == 0] = np.inf
        jump = slopes / along_first(remaining, slopes)
        return jump, totals_within(jump * along_first(self.rate, slopes), self.group)
