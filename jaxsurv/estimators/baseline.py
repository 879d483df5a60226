"""A baseline hazard that is a sum of increments, with all that their errors need."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from jaxsurv.estimators.covariance import Covariance


@dataclass(frozen=True, eq=False)
class RiskTable:
    """The event times of all strata, in (stratum, time) order.

    In a table that is `pooled`, each time closes a step that began at the time before, and its
    `events` are rounded. It has no other counts, and `end` is NaN for a stratum that was left out.
    The fields' names are part of the file format.
    """

    time: np.ndarray
    edges: np.ndarray  # [strata + 1]: where each stratum's times begin
    at_risk: np.ndarray
    events: np.ndarray
    event_weight: np.ndarray
    log_effective: np.ndarray  # log n′, the effective number at risk
    begin: np.ndarray  # [strata]: the first entry
    end: np.ndarray  # [strata]: the last exit
    followed_to_end: np.ndarray | None = None  # [strata]: how many leave at that last time
    pieces: np.ndarray | None = None  # how many equal jumps each pooled step is like
    at_once: np.ndarray | None = None  # the pooled steps whose events share their closing time

    @property
    def pooled(self) -> bool:
        return self.pieces is not None

    @cached_property
    def stratum(self) -> np.ndarray:
        return np.repeat(np.arange(len(self.end)), np.diff(self.edges))

    @cached_property
    def previous(self) -> np.ndarray:
        """The time before each in its stratum, or else the stratum's first entry."""
        opens = np.arange(len(self.time)) == self.edges[self.stratum]
        return np.where(opens, self.begin[self.stratum], np.roll(self.time, 1))

    @cached_property
    def opening(self) -> np.ndarray | None:
        """The time from which each step is spread; None if all of them are jumps."""
        if not self.pooled or (self.at_once is not None and self.at_once.all()):
            return None
        return (
            self.previous
            if self.at_once is None
            else np.where(self.at_once, self.time, self.previous)
        )

    @cached_property
    def typical(self) -> np.ndarray:
        """``[strata]``: a score at which neither risks nor increments overflow."""
        totals = np.bincount(self.stratum, self.log_effective, len(self.end))
        return totals / np.maximum(np.diff(self.edges), 1)

    @cached_property
    def unit(self) -> np.ndarray:
        """What turns each increment into the hazard of a row with the `typical` score."""
        return np.exp(np.minimum(self.typical[self.stratum] - self.log_effective, 700))

    @property
    def event_times(self) -> np.ndarray:
        """The time of each event."""
        return np.repeat(self.time, self.events.astype(int))

    def part(self, stratum: int) -> slice:
        return slice(self.edges[stratum], self.edges[stratum + 1])

    def times_in(self, strata: np.ndarray) -> np.ndarray:
        """List the distinct times of some strata, which may be repeated."""
        used = np.bincount(strata, minlength=len(self.end)) > 0
        return np.unique(self.time[used[self.stratum]])


@dataclass(frozen=True, eq=False)
class Baseline:
    """Increments are in units of 1/n′. The fields' names are part of the file format."""

    table: RiskTable
    increment: np.ndarray  # [times]
    slopes: np.ndarray  # [times, p]: its derivative in the coefficients
    noise: Covariance  # of the increments, with the coefficients held fixed
    cross: np.ndarray | None = None  # [times, p]: their covariance with the coefficients
    # Increments to use for the estimate itself, if the errors are those of the others.
    estimate: np.ndarray | None = None
    # In a pooled table, the mean over each step of what multiplies effects that vary.
    multipliers: np.ndarray | None = None

    @cached_property
    def running_variance(self) -> np.ndarray:
        """That of a typical row's cumulative hazard, with the coefficients held fixed."""
        return self.noise.running(self.table.unit)
