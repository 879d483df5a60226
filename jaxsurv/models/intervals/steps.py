"""One group's survival, which falls somewhere within each of some intervals."""

from typing import NamedTuple

import numpy as np

from jaxsurv.errors import DataError
from jaxsurv.estimators.round_times import FEWEST_EVENTS, Events, round_span
from jaxsurv.models.counting.saved_times import SavedTimes

_NO_MASS = 1e-10


class Steps(NamedTuple):
    """The innermost intervals, and survival before each and after the last.

    The order of the fields is part of the file format. Format 2 has only the first three.
    """

    left: np.ndarray
    right: np.ndarray
    survival: np.ndarray  # [4, m + 1]: the estimate, its error, and its limits
    events: np.ndarray | None = None  # [2, times]: the rows' right ends, and how many have each
    replicates: np.ndarray | None = None  # [replicates, m + 1], from a bootstrap

    @property
    def falls(self) -> np.ndarray:
        return -np.diff(self.survival[0]) > _NO_MASS

    @property
    def exists(self) -> bool:
        """Whether anything is known of the curve."""
        return bool(self.left[0] > 0 or np.isfinite(self.right[0]))

    def at(self, times: np.ndarray, interpolation: str | None = None) -> np.ndarray:
        """Give the estimate, its error and its limits. Within an interval with mass it is NaN.

        There, an `interpolation` is linear in ``"survival"`` or in the ``"cumulative hazard"``.
        """
        passed = np.searchsorted(self.right, times, "right")
        step = np.minimum(passed, len(self.left) - 1)
        before, after = self.survival[:, passed], self.survival[:, step + 1]
        inside = (passed == step) & (times > self.left[step])
        found = np.where(inside, [before[0], before[1], after[2], before[3]], before)
        with np.errstate(all="ignore"):
            share = (times - self.left[step]) / (self.right - self.left)[step]
            between = before[:2] + share * (after - before)[:2]
            if interpolation == "cumulative hazard":
                curved = before[0] * (after[0] / before[0]) ** share
                between[0] = np.where(after[0] > _NO_MASS, curved, between[0])
        between[:, np.isinf(self.right[step]) | (interpolation is None)] = np.nan
        found[:2] = np.where(inside & self.falls[step], between, found[:2])
        return found

    def with_bands(self, replicates: np.ndarray, level: float) -> "Steps":
        """Take errors and percentile limits from the `replicates` that are not NaN."""
        survival = np.full_like(self.survival, np.nan)
        survival[0], replicates = self.survival[0], replicates[~np.isnan(replicates[:, 0])]
        if len(replicates) > 1:
            survival[1] = replicates.std(axis=0, ddof=1)
            survival[2:] = np.quantile(replicates, [(1 - level) / 2, (1 + level) / 2], axis=0)
        return self._replace(survival=survival, replicates=replicates)

    def require_determined(self, times: np.ndarray, option: str, name: str) -> None:
        """Raise if a time lies within a finite interval that has mass."""
        for time in times[np.isnan(self.at(times)[0])]:
            step = np.searchsorted(self.right, time, "right")
            if np.isfinite(self.right[step]):
                raise DataError(
                    f"The data leave survival in {name} open from {self.left[step]:g} to "
                    f"{self.right[step]:g}. In place of {time:g}, give `{option}` a time outside "
                    "the intervals of `to_frame()`, or at an end of one."
                )

    def beyond(self, time: float, level: float, name: str) -> "Steps":
        """Give survival among those who outlast a time."""
        self.require_determined(np.array([time]), "given", name)
        if not self.at(np.array([time]))[0, 0] > _NO_MASS:
            raise DataError(
                f"`given` must be a time before follow-up ends in {name}; got {time:g}."
            )
        if self.replicates is None and not np.isnan(self.survival[1]).all():
            raise DataError(
                "Bands with `given` need the bootstrap's replicates, which this file lacks. Refit "
                "the estimate, and save it with `exact=True`."
            )
        passed = np.searchsorted(self.right, time, "right")
        curves = self.survival[:1]
        if self.replicates is not None:
            curves = np.vstack([curves, self.replicates[self.replicates[:, passed] > _NO_MASS]])
        curves = np.minimum(curves / curves[:, [passed]], 1)
        steps = self._replace(survival=np.repeat(curves[:1], 4, axis=0))
        return steps.with_bands(curves[1:], level)

    def pooled(self, n: int, saved: SavedTimes, name: str) -> "Steps":
        """Keep the curve only at times that reveal none of the `n` patients."""
        if self.events is None:  # at least one row ends where each finite interval does
            ends = self.right[np.isfinite(self.right)]
            events = Events(ends, np.ones(len(ends)))
        else:
            events = Events(*self.events)

        def hides(low: float, high: float) -> bool:
            """Many rows must end in the step, and the fall over it must be that of many."""
            before, after = self.survival[0, np.searchsorted(self.right, [low, high], "right")]
            ending = np.diff(events.through(np.array([low, high])))[0]
            return bool(min(ending, n * (before - after) + 1e-3) >= FEWEST_EVENTS)

        if saved.times is not None and hides(-np.inf, np.inf):
            self.require_determined(saved.times, "times", name)
        end = round_span(0, max(self.left[-1], events.time.max(initial=0)), 0)[1]
        end = events.time[events.number >= FEWEST_EVENTS].max(initial=end)
        cuts = saved.choose(name, events, (0, end), hides, lambda t: ~np.isnan(self.at(t)[0]))
        survival = np.c_[self.survival[:, 0], self.at(cuts), self.survival[:, -1]]
        jumps = self.at(np.nextafter(cuts, -np.inf))[0] == survival[0, :-2]
        left = np.r_[0, cuts]
        left[:-1][jumps] = cuts[jumps]
        return Steps(left, np.r_[cuts, np.inf], survival)
