"""Kernel smoothing of hazard increments (Ramlau-Hansen 1983), corrected at the boundaries."""

from collections.abc import Iterator
from numbers import Real

import numpy as np
from numpy.polynomial import Polynomial

from jaxsurv.errors import DataError, require_choice

# Each kernel is proportional to (1 - u²) to this power on [-1, 1].
_POWERS = {"epanechnikov": 1, "biweight": 2, "triweight": 3, "uniform": 0}
GRID_POINTS = 101


class Smoother:
    """Weights on the increments at sorted `time`, observed from `span[0]` to `span[1]`."""

    def __init__(
        self,
        time: np.ndarray,
        events: np.ndarray,
        span: tuple[float, float],
        kernel: str,
        bandwidth: float | None,
    ) -> None:
        require_choice("kernel", kernel, _POWERS)
        if bandwidth is not None and not (isinstance(bandwidth, Real) and 0 < bandwidth < np.inf):
            raise DataError(f"`bandwidth` must be a positive length of time; got {bandwidth!r}.")
        self.time, self.span, self.power = time, span, _POWERS[kernel]
        shape = Polynomial([1, 0, -1]) ** self.power
        self._moments = [(shape * Polynomial.basis(order)).integ() for order in range(3)]
        self.bandwidth = self._default_bandwidth(events) if bandwidth is None else bandwidth

    def _default_bandwidth(self, events: np.ndarray) -> float:
        """Apply the normal-reference rule to the event times, and span at least two gaps."""
        widest = (self.span[1] - self.span[0]) / 2
        if len(self.time) < 2:
            return widest or 1.0
        mean = np.average(self.time, weights=events)
        spread = np.sqrt(np.average((self.time - mean) ** 2, weights=events))
        rule = 1.06 * np.sqrt(2 * self.power + 3) * spread * events.sum() ** -0.2
        return min(max(rule, 2 * np.median(np.diff(self.time))), widest)

    def windows(self, grid: np.ndarray) -> Iterator[tuple[int, slice, np.ndarray]]:
        """Yield, for each grid point within the span, its position, increments and their weights.

        Near a boundary the kernel is tilted by the line that restores unit mass and zero mean
        (Gasser and Müller 1979), so a linear hazard is estimated without bias up to the edge.
        """
        width, (begin, end) = self.bandwidth, self.span
        low, high = (np.clip((edge - grid) / width, -1, 1) for edge in self.span)
        mass, mean, square = (moment(high) - moment(low) for moment in self._moments)
        starts = np.searchsorted(self.time, grid - width, "left")
        stops = np.searchsorted(self.time, grid + width, "right")
        for at in np.flatnonzero((begin <= grid) & (grid <= end) & (begin < end)):
            window = slice(starts[at], stops[at])
            u = (self.time[window] - grid[at]) / width
            tilt = (square[at] - mean[at] * u) / (mass[at] * square[at] - mean[at] ** 2)
            yield int(at), window, (1 - u * u) ** self.power * tilt / width

    def weights(self, grid: np.ndarray) -> np.ndarray:
        """Give the ``[time, grid]`` weights themselves; zero outside the span."""
        matrix = np.zeros((len(self.time), len(grid)))
        for at, window, weights in self.windows(grid):
            matrix[window, at] = weights
        return matrix

    def apply(self, grid: np.ndarray, values: np.ndarray, squared: bool = False) -> np.ndarray:
        """Smooth ``[time, ...]`` to ``[grid, ...]``. Variances take `squared` weights."""
        result = np.full((len(grid), *values.shape[1:]), np.nan)
        for at, window, weights in self.windows(grid):
            result[at] = (weights**2 if squared else weights) @ values[window]
        return result
