"""One group's weight at risk, and its events, at each time."""

from functools import cached_property

import numpy as np

from jaxsurv.binning import Bins, bin_rows
from jaxsurv.estimators.totals import RiskSets


class RiskTable:
    """Totals "by exit" run over every time at which a row ends. The rest run over event times."""

    def __init__(
        self, start: np.ndarray | None, stop: np.ndarray, event: np.ndarray, weight: np.ndarray
    ) -> None:
        self.exits = bin_rows(stop, np.ones(len(stop), bool), start)
        self._event, self._weight = event, weight
        self._risk_sets = RiskSets(self.exits.first, self.exits.last, self.exits.stratum)
        self.at_risk_by_exit = self._risk_sets.total(weight)
        self.events_by_exit = self.by_exit(event)
        self._has_event = self.events_by_exit > 0
        self.event_time = self.exits.time[self._has_event]
        self.at_risk = self.at_risk_by_exit[self._has_event]

    def by_exit(self, marked: np.ndarray) -> np.ndarray:
        """Total the weight of the `marked` rows that end at each time."""
        return np.bincount(self.exits.last, self._weight * marked)

    def at_risk_among(self, marked: np.ndarray) -> np.ndarray:
        return self._risk_sets.total(self._weight * marked)[self._has_event]

    def rate(self, marked: np.ndarray) -> np.ndarray:
        """Give the share of those at risk whose rows end in the `marked` events."""
        events = (
            self.events_by_exit if np.array_equal(marked, self._event) else self.by_exit(marked)
        )
        return events[self._has_event] / self.at_risk

    @cached_property
    def event_bins(self) -> Bins:
        """The rows' places among the event times."""
        earlier = np.r_[0, np.cumsum(self._has_event)]
        first, last = earlier.take(self.exits.first), earlier[1:].take(self.exits.last) - 1
        return Bins(first, last, self.event_time, np.zeros(len(self.event_time), int))
