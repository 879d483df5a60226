"""How the increments of a hazard add up to its values at some times."""

from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple, Protocol

import numpy as np


class Readout(Protocol):
    """A linear map from a value for each step to a value for each of m times."""

    def read(self, values: np.ndarray) -> np.ndarray:
        """Turn ``[steps, ...]`` into ``[m, ...]``."""

    def weights(self) -> np.ndarray:
        """Give the map as ``[steps, m]``."""


def along_first(values: np.ndarray, like: np.ndarray) -> np.ndarray:
    """Give a vector the axes with which it multiplies the first axis of an array."""
    return values.reshape(-1, *[1] * (like.ndim - 1))


class Totals(NamedTuple):
    """Running totals: of all the steps `passed` by each time, and of a `share` of the next."""

    passed: np.ndarray
    share: np.ndarray
    steps: int

    @classmethod
    def at(cls, times: np.ndarray, time: np.ndarray, opening: np.ndarray | None = None) -> "Totals":
        """The steps are jumps at each `time` or, with `opening`, spread evenly since then."""
        if opening is None or not len(time):
            return cls(np.searchsorted(time, times, "right"), np.zeros(len(times)), len(time))
        passed = np.searchsorted(time, times, "right")
        following = np.minimum(passed, len(time) - 1)
        share = share_elapsed(times, opening[following], time[following])
        return cls(passed, np.where(passed < len(time), share, 0), len(time))

    @classmethod
    def of_all(cls, steps: int, m: int = 1) -> "Totals":
        return cls(np.full(m, steps), np.zeros(m), steps)

    def take(self, times: slice) -> "Totals":
        return Totals(self.passed[times], self.share[times], self.steps)

    @property
    def _cuts(self) -> np.ndarray:
        """The numbers of steps after which a total is needed."""
        return np.unique(np.r_[0, self.passed, self.passed[self.share != 0] + 1])

    def read(self, values: np.ndarray) -> np.ndarray:
        if len(self.passed) * 4000 < values.size:  # sums are much quicker than running sums
            return self._read_runs(lambda run: values[run].sum(axis=0))
        totals = np.zeros((self.steps + 1, *values.shape[1:]))
        np.cumsum(values, axis=0, out=totals[1:])
        return self.of_running(totals)

    def _read_runs(self, total_of: Callable[[slice], np.ndarray]) -> np.ndarray:
        cuts = self._cuts
        totals = np.cumsum([total_of(slice(*pair)) for pair in pairwise([0, *cuts])], axis=0)
        return self._replace(passed=np.searchsorted(cuts, self.passed)).of_running(totals)

    def of_running(self, totals: np.ndarray) -> np.ndarray:
        """Interpolate in ``[steps + 1, ...]`` totals, which begin with that of no steps."""
        found = totals[self.passed]
        if len(within := np.flatnonzero(self.share)):
            share = along_first(self.share[within], found)
            found[within] = (1 - share) * found[within] + share * totals[self.passed[within] + 1]
        return found

    def read_product(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """Read the outer products of ``[steps, a]`` and ``[steps, b]``, as ``[m, a, b]``."""
        if len(self._cuts) * 200 > left.size * right.shape[1]:  # too little work between two times
            return self.read(left[:, :, None] * right[:, None])
        return self._read_runs(lambda run: left[run].T @ right[run])

    def weights(self) -> np.ndarray:
        step = np.arange(self.steps)[:, None]
        return np.where(step == self.passed, self.share, step < self.passed)

    def pull_back(self, slopes: np.ndarray) -> np.ndarray:
        """Turn ``[m, ...]`` slopes in the totals into ``[steps, ...]`` slopes in the steps."""
        by_total, share = np.zeros((self.steps + 2, *slopes.shape[1:])), self.share
        np.add.at(by_total, self.passed, slopes * along_first(1 - share, slopes))
        if share.any():
            np.add.at(by_total, self.passed + 1, slopes * along_first(share, slopes))
        return np.cumsum(by_total[::-1], axis=0)[::-1][1:-1]


def share_elapsed(time: np.ndarray, opening: np.ndarray, closing: np.ndarray) -> np.ndarray:
    """Say how much of each step has passed by a time. It is NaN within a step that has no start."""
    with np.errstate(invalid="ignore", divide="ignore"):
        share = (time - opening) / (closing - opening)
    return np.where(time >= closing, 1, np.where(time <= opening, 0, share))


class Weighted(NamedTuple):
    """Any weights, such as a smoother's."""

    matrix: np.ndarray  # [steps, m]
    defined: np.ndarray  # [m]: whether there is an estimate at each time

    def read(self, values: np.ndarray) -> np.ndarray:
        finite = np.isfinite(values)
        found = np.tensordot(self.matrix.T, np.where(finite, values, 0), 1)
        for step in np.flatnonzero(~finite.all(axis=tuple(range(1, values.ndim)))):
            found[self.matrix[step] != 0] += np.where(finite[step], 0, values[step])
        found[~self.defined] = np.nan
        return found

    def weights(self) -> np.ndarray:
        return self.matrix
