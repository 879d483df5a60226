"""Weights that let the rows whose fate is known at a time stand for those who were censored."""

from typing import NamedTuple

import numpy as np

from jaxsurv.data.outcome.surv import Surv
from jaxsurv.data.sample import Sample
from jaxsurv.data.tables.round_off import last_equal
from jaxsurv.errors import DataError
from jaxsurv.estimators.censoring import CensoringCurve, inverse_weights
from jaxsurv.metrics.judged import read_outcome


def require_right_censored(sample: Sample) -> None:
    if sample.start is not None:
        raise DataError("Censoring weights need right-censored rows, without entry times.")


def censoring_curve(sample: Sample) -> CensoringCurve:
    """Estimate it within each stratum. At a tied time, events come before censoring."""
    require_right_censored(sample)
    return CensoringCurve.of(
        sample.stop, ~sample.event, sample.strata_codes, sample.mass, events_first=True
    )


def closing_time(sample: Sample, time: float) -> float:
    """Take a horizon that is past the end of follow-up only by round-off for that end."""
    begin, end = sample.stop.min(), sample.stop.max()
    return end if end < time <= last_equal(np.array([begin, end]), np.array([time]))[1] else time


class Horizon(NamedTuple):
    event_free: np.ndarray  # [rows]: known to have had no event by this time
    passed: int  # how many cells of the censoring curve those rows have come through


class CensoringWeights:
    """From one Kaplan-Meier curve: that of the rows themselves, or of `training`."""

    def __init__(self, sample: Sample, training: Surv | None) -> None:
        require_right_censored(sample)
        source = sample if training is None else read_outcome(training, several=True)
        self._sample, self._source = sample, source
        self._curve = curve = censoring_curve(source)
        self._survival = np.r_[curve.survival, curve.survival[-1] * (1 - curve.rate[-1])]
        self._exit = curve.cell if training is None else np.searchsorted(curve.time, sample.stop)

    def _after(self, passed: np.ndarray | int) -> np.ndarray:
        """Give the chance of escaping censoring in so many cells, or raise if there is none."""
        survival = self._survival[passed]
        if np.any(survival <= 1e-14):
            end = self._curve.time[-1]
            raise DataError(f"Everyone is censored by time {end:g}. Evaluate no later than that.")
        return survival

    def before_exit(self, rows: np.ndarray) -> np.ndarray:
        """Give some rows' chance of escaping censoring until just before they end."""
        return self._after(self._exit[rows])

    def horizon(self, time: float) -> Horizon:
        """Find who stands for the event-free at a time: as a rule, those followed beyond it.

        Where follow-up closes at that very time, those censored at it do so too. They need only
        have escaped censoring until just before.
        """
        stop, cells = self._sample.stop, self._curve.time
        beyond = stop > time
        through = int(np.searchsorted(cells, np.nextafter(time, np.inf), "right"))
        if beyond.any() and self._survival[through] > 0:
            return Horizon(beyond, through)
        closed = (stop == closing_time(self._sample, time)) & ~self._sample.event
        before = int(np.searchsorted(cells, closing_time(self._source, time), "right"))
        return Horizon(beyond | closed, before)

    def at(self, horizon: Horizon) -> np.ndarray:
        at_exit, at_horizon = self._survival[self._exit], self._after(horizon.passed)
        return inverse_weights(self._sample.event, horizon.event_free, at_exit, at_horizon)

    def influence(self, slopes: np.ndarray, horizon: Horizon) -> np.ndarray | float:
        """Give each row's influence by way of the curve, from the slopes in the log weights."""
        if self._source is not self._sample:
            return 0.0
        curve = self._curve
        passed = np.where(horizon.event_free, horizon.passed, self._exit)
        # A row's weight has a factor of 1 / (1 − rate) for each cell that it has come through.
        by_passed = np.bincount(passed, slopes, len(curve.time) + 1)
        later = np.cumsum(by_passed[::-1])[::-1][1:]
        jump, drift = curve.influence(later)
        return self._sample.mass * (curve.censored * jump[curve.cell] - drift[curve.cell])
