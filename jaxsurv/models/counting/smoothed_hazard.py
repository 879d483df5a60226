"""One group's hazard, as a kernel's average of its Nelson-Aalen increments."""

from collections.abc import Iterator

import numpy as np

from jaxsurv.models.counting.group_curve import StepCurve
from jaxsurv.results.smoothing import Smoother


class SmoothedHazard:
    """The `curve` is a cumulative hazard. Results are NaN at `times` outside its follow-up."""

    def __init__(
        self, curve: StepCurve, times: np.ndarray, kernel: str, bandwidth: float | None
    ) -> None:
        rows, event = curve.rows, curve.rows.ending >= 0
        events = np.bincount(rows.bins.last[event], rows.copies[event])
        self._smoother = Smoother(curve.time, events, (curve.begin, curve.end), kernel, bandwidth)
        self.curve, self._times, self._increments = curve, times, rows.table.rate(event)

    def rate(self) -> np.ndarray:
        return np.maximum(self._smoother.apply(self._times, self._increments), 0)

    def variance(self, robust: bool) -> np.ndarray:
        of_increments = self._increments / self.curve.rows.table.at_risk
        variance = self._smoother.apply(self._times, of_increments, squared=True)
        if robust:
            for point, influence in self.influence():
                variance[point] = influence @ influence
        return variance

    def influence(self) -> Iterator[tuple[int, np.ndarray]]:
        """Yield the place of each time within follow-up, and the units' influence there."""
        for point, window, weights in self._smoother.windows(self._times):
            slopes = np.zeros(len(self.curve.value))
            slopes[1:][window] += weights
            slopes[:-1][window] -= weights
            yield point, self.curve.influence(slopes[:, None])[:, 0]
