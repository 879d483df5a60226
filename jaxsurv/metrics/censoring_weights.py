"""Weights that let the rows whose fate is known at a time stand for those who were censored."""

from functools import cached_property

import numpy as np

from jaxsurv.data.outcome.surv import Surv
from jaxsurv.data.sample import Sample
from jaxsurv.errors import DataError
from jaxsurv.metrics.judged import read_outcome
from jaxsurv.models.counting.censoring import uncensored_through


def require_right_censored(sample: Sample) -> None:
    if sample.start is not None:
        raise DataError("Censoring weights need right-censored rows, without entry times.")


class CensoringWeights:
    """From one Kaplan-Meier curve: that of the rows themselves, or of `training`."""

    def __init__(self, sample: Sample, training: Surv | None) -> None:
        source = sample if training is None else read_outcome(training, several=True)
        require_right_censored(sample)
        require_right_censored(source)
        self._sample, self._own = sample, training is None
        self._bins, through = uncensored_through(source)
        self._chance = np.r_[1, through]

    def _checked(self, chance: np.ndarray) -> np.ndarray:
        if np.any(chance <= 1e-14):
            end = self._bins.time[-1]
            raise DataError(f"Everyone is censored by time {end:g}. Evaluate at earlier times.")
        return chance

    def before(self, times: np.ndarray) -> np.ndarray:
        """The chance of escaping censoring until just before each time."""
        return self._checked(self._chance[np.searchsorted(self._bins.time, times)])

    @cached_property
    def _passed_at_exit(self) -> np.ndarray:
        return np.searchsorted(self._bins.time, self._sample.stop)

    def _passed(self, time: float) -> np.ndarray:
        """Count the censoring times that each row has escaped when its fate is known."""
        through = np.searchsorted(self._bins.time, time, "right")
        return np.where(self._sample.stop > time, through, self._passed_at_exit)

    def at(self, time: float) -> np.ndarray:
        self._checked(self._chance[np.searchsorted(self._bins.time, time, "right")])
        known = self._sample.event | (self._sample.stop > time)
        return known / np.where(known, self._chance[self._passed(time)], 1)

    def through_curve(self, slopes: np.ndarray, time: float) -> np.ndarray | float:
        """Give each row's influence by way of the curve, from the slopes in the log weights."""
        if not self._own:
            return 0.0
        sample, last, size = self._sample, self._bins.last, len(self._bins.time)
        carried = np.cumsum(np.bincount(self._passed(time), slopes, size + 1)[::-1])[::-1][1:]
        later = np.r_[np.cumsum(np.bincount(last, sample.mass)[::-1])[::-1][1:], 0]
        exposed = later + np.bincount(last, sample.mass * ~sample.event)
        # Each time's log chance of escape is log(later) - log(exposed).
        staying, risking = (carried / np.where(n > 0, n, np.inf) for n in (later, exposed))
        before = np.r_[0, np.cumsum(risking - staying)]
        return sample.mass * (before[last] + ~sample.event * risking[last])
