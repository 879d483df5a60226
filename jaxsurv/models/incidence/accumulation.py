"""The expected number of some events by each time, while others end the process.

It is Σ S(s−) dN(s)/n(s), with S the Kaplan-Meier estimate for the ending events. If the counted
events end it too, that is Aalen and Johansen's cumulative incidence.
"""

from functools import cached_property

import numpy as np

from jaxsurv.binning import Bins
from jaxsurv.models.counting.running import running_variance
from jaxsurv.models.incidence.histories import Histories


class Accumulation:
    """`counted` and `ending` mark rows. Arrays run over the group's event times."""

    initial = 0.0, 0.0  # the estimate and its error, before any event

    def __init__(self, rows: Histories, counted: np.ndarray, ending: np.ndarray) -> None:
        self.rows, self.counted, self.ending, self.time = rows, counted, ending, rows.bins.time
        self.at_risk, number = rows.at_risk()
        self.rate, self.exit_rate = (
            rows.at_events(own) / self.at_risk for own in (counted, ending)
        )
        left = number > rows.at_events(ending, rows.copies)
        staying = np.where(left, 1 - self.exit_rate, 0)
        self.survival = np.cumprod(staying)
        self.before = np.r_[1, self.survival[:-1]][: len(self.time)]
        # Once all have left, nothing that follows depends on anyone's weight.
        self._per_survivor = left / np.where(left, staying * self.at_risk, 1)
        self.value = np.cumsum(self.before * self.rate)

    @classmethod
    def event_free(cls, rows: Histories) -> "Accumulation":
        """Give survival: the complement of any event's incidence, with the same errors."""
        whole = cls(rows, rows.ending >= 0, rows.ending >= 0)
        whole.se, whole.initial, whole.value = whole.se, (1.0, 0.0), whole.survival
        return whole

    @property
    def settled(self) -> bool:
        """Whether later follow-up could change nothing."""
        return bool(len(self.time) and self.survival[-1] == 0)

    @cached_property
    def se(self) -> np.ndarray:
        """A row's influence at t is U − F(t) V, for two running totals U and V."""
        if not len(self.time):
            return np.zeros(0)
        rows, bins, weight = self.rows, self.rows.bins, self.rows.pull
        counted, ending, unit = self.counted, self.ending, rows.unit
        if unit is None and rows.start is None:  # rows that end alike can go as one
            squares = np.bincount(4 * (bins.last + 1) + 2 * counted + ending, weight**2)[4:]
            cell = np.flatnonzero(squares)
            bins = Bins(np.zeros(len(cell), int), cell // 4, *bins[2:])
            weight, counted, ending = np.sqrt(squares[cell]), cell % 4 > 1, cell % 2 > 0
        else:
            met = np.flatnonzero(bins.first <= bins.last)
            bins = Bins(bins.first[met], bins.last[met], *bins[2:])
            weight, counted, ending = weight[met], counted[met], ending[met]
            unit = None if unit is None else unit[met]
        direct, later, last = self.before / self.at_risk, self._per_survivor, bins.last
        jumps = [counted * direct[last] + ending * (self.value * later)[last], ending * later[last]]
        lost = np.cumsum(self.exit_rate * later)
        gained = np.cumsum(direct * self.rate + self.value * self.exit_rate * later)
        return np.sqrt(
            running_variance(bins, weight, unit, jumps, [gained, lost], [1, -self.value])
        )

    def up_to(self, time: float, area: bool) -> tuple[float, np.ndarray]:
        """Give the estimate at a time, or its `area` until then, and each row's influence on it."""
        worth = np.maximum(time - self.time, 0) if area else self.time <= time
        gains = worth * self.before * self.rate
        still = np.cumsum(gains[::-1])[::-1] - gains
        direct, through = worth * self.before / self.at_risk, still * self._per_survivor
        drift = np.r_[0, np.cumsum(direct * self.rate - through * self.exit_rate)]
        first, last = self.rows.bins[:2]
        jump = self.counted * np.r_[direct, 0][last] - self.ending * np.r_[through, 0][last]
        return gains.sum(), jump - (drift[np.maximum(last + 1, first)] - drift[first])
