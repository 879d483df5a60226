"""One group's curve, as every estimate without covariates sees it.

A curve has a value before its first `time` and after each. Anything that is read from it, such as
an area, is a function of those values, and has ``[times + 1, m]`` slopes in them.
"""

from functools import cached_property
from typing import Any

import numpy as np

from jaxsurv.binning import slices
from jaxsurv.estimators.product_integral import lengths_between
from jaxsurv.models.counting.histories import Histories


class GroupCurve:
    """As it stands, this is the curve of a group of which nothing is known."""

    time, value = np.zeros(0), np.full(1, np.nan)
    begin, end = np.inf, -np.inf  # of follow-up
    settled = False  # whether later follow-up could change nothing
    jumps_only = True  # whether it is flat between its times

    @property
    def exists(self) -> bool:
        return self.begin <= self.end

    @property
    def known_until(self) -> float:
        return np.inf if self.settled else self.end

    def value_at(self, time: float) -> float:
        """Give one value, without the work of its variance."""
        return float(self.value[np.searchsorted(self.time, time, "right")])

    def at(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Give the values at some times, and their variances."""
        return np.full(len(times), np.nan), np.full(len(times), np.nan)

    def covariance_at(self, times: np.ndarray, other: Any) -> np.ndarray:
        """Give each value's covariance with that of another group's curve, at the same time."""
        raise NotImplementedError

    def area(self, tau: float) -> tuple[float, np.ndarray]:
        """Give the area from `begin` to `tau`, and its ``[times + 1, 1]`` slopes."""
        raise NotImplementedError

    def covariance(self, slopes: np.ndarray, other: Any, other_slopes: np.ndarray) -> float:
        """Give the covariance of two results, from this curve and from itself or another."""
        raise NotImplementedError


class StepCurve(GroupCurve):
    """A curve that is estimated from rows, and jumps at their event times."""

    def __init__(self, rows: Histories) -> None:
        self.rows, self.time = rows, rows.table.event_time
        self.begin, self.end = rows.begin, rows.end

    def row_derivatives(self, slopes: np.ndarray) -> np.ndarray:
        """Give the ``[rows, m]`` derivatives of some results in each row's weight."""
        raise NotImplementedError

    def running_covariance(self, other: Any) -> tuple[np.ndarray, np.ndarray]:
        """Give two curves' event times, and their covariance before the first and after each."""
        raise NotImplementedError

    @cached_property
    def variance(self) -> np.ndarray:
        return self.running_covariance(self)[1]

    def influence(self, slopes: np.ndarray) -> np.ndarray:
        """Give each independent unit's influence on some results: ``[units, m]``."""
        return self.rows.by_unit(self.row_derivatives(slopes))

    def variance_root(self, slopes: np.ndarray) -> np.ndarray:
        """Give R such that RᵀR is the results' covariance."""
        return self.influence(slopes)

    def shared_units(self, other: "StepCurve") -> tuple[np.ndarray, np.ndarray]:
        """Find the rows of two groups' `variance_root` that belong to the same units."""
        return self.rows.shared_units(other.rows)

    def slopes_at(self, times: np.ndarray) -> np.ndarray:
        passed = np.searchsorted(self.time, times, "right")
        return (np.arange(len(self.value))[:, None] == passed).astype(float)

    def in_batches(self, method: Any, times: np.ndarray) -> np.ndarray:
        """Apply `influence` or `variance_root` to the values at `times`, a few at once."""
        runs = slices(len(times), len(self.rows.stop) // 16)
        return np.hstack([method(self.slopes_at(times[run])) for run in runs])

    def at(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        passed = np.searchsorted(self.time, times, "right")
        return self.value[passed], self.variance[passed]

    def covariance_at(self, times: np.ndarray, other: "StepCurve") -> np.ndarray:
        if not len(self.shared_units(other)[0]):
            return np.zeros(len(times))
        time, covariance = self.running_covariance(other)
        return covariance[np.searchsorted(time, times, "right")]

    def area(self, tau: float) -> tuple[float, np.ndarray]:
        lengths = lengths_between(self.time, np.array([self.begin]), tau)
        return float(self.value @ lengths[:, 0]), lengths

    def covariance(self, slopes: np.ndarray, other: "StepCurve", other_slopes: np.ndarray) -> float:
        if other is self:
            return float(np.sum(self.variance_root(slopes) ** 2))
        here, there = self.shared_units(other)
        if not len(here):
            return 0.0
        return float(np.sum(self.influence(slopes)[here] * other.influence(other_slopes)[there]))
