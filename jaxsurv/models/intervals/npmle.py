"""The nonparametric maximum likelihood of events in intervals.

It alternates a step of EM with one of the iterative convex minorant, which is Newton's step with a
diagonal Hessian, made monotone (Wellner and Zhan 1997, JASA 92, 945-959). Each is linear in rows.
"""

from typing import NamedTuple

import numpy as np
import scipy

from jaxsurv.binning import rank

TOLERANCE = 1e-9


class Support(NamedTuple):
    """The innermost intervals, which alone can have mass, and those that each row covers."""

    left: np.ndarray  # [m]
    right: np.ndarray  # [m]; equal to `left` for a point
    first: np.ndarray  # [patterns]
    past: np.ndarray  # [patterns]: one after the last
    pattern: np.ndarray  # [rows]

    @classmethod
    def of(cls, left: np.ndarray, right: np.ndarray) -> "Support":
        times, ranks = rank(np.r_[left, np.where(np.isinf(right), 0, right)])
        low, high = ranks[: len(left)], np.where(np.isinf(right), len(times), ranks[len(left) :])
        # At one time, a point opens, then intervals close, and then others open.
        keys, place = rank(np.r_[3 * low + 2 * (left < right), 3 * high + 1])
        closes = keys % 3 == 1
        ends = np.flatnonzero(closes[1:] & ~closes[:-1]) + 1
        passed = np.cumsum(np.bincount(ends, minlength=len(keys)))
        first, past, size = passed[place[: len(left)]], passed[place[len(left) :]], len(ends) + 1
        pairs, pattern = rank(first * size + past)
        times = np.r_[times, np.inf]
        return cls(
            times[keys[ends - 1] // 3], times[keys[ends] // 3], *np.divmod(pairs, size), pattern
        )


class Estimate(NamedTuple):
    failed: np.ndarray  # [m + 1]: the distribution function, from 0 to 1
    loglik: float
    violation: float  # of the conditions of optimality
    steps: int


def _slopes(
    first: np.ndarray, past: np.ndarray, pull: np.ndarray, size: int
) -> tuple[np.ndarray, np.ndarray]:
    """Give the log-likelihood's slope in each value of the distribution, and in each mass."""
    by_value = np.bincount(past, pull, size) - np.bincount(first, pull, size)
    return by_value, -np.cumsum(by_value[:-1])


def _convex_minorant_step(
    failed: np.ndarray, first: np.ndarray, past: np.ndarray, share: np.ndarray
) -> np.ndarray:
    chance, size = failed[past] - failed[first], len(failed)
    slope = _slopes(first, past, pull := share / chance, size)[0][1:-1]
    bend = (np.bincount(past, pull / chance, size) + np.bincount(first, pull / chance, size))[1:-1]
    bend = bend + 1e-9  # a resample may leave a value that no row reads
    target = scipy.optimize.isotonic_regression(failed[1:-1] + slope / bend, weights=bend).x
    move = np.r_[0, np.clip(target, 0, 1), 1] - failed
    change, promise = (move[past] - move[first]) / chance, slope @ move[1:-1]
    for length in 0.5 ** np.arange(20):
        if (
            length * change.min() > -1 + 1e-9
            and share @ np.log1p(length * change) >= 0.1 * length * promise
        ):
            return np.maximum.accumulate(failed + length * move)
    return failed


def maximise(
    support: Support, mass: np.ndarray, max_iter: int, start: np.ndarray | None = None
) -> Estimate:
    """`mass` is that of each row. A `start` must give each a positive chance."""
    weight, size = np.bincount(support.pattern, mass), len(support.left) + 1
    first, past, weight = (part[weight > 0] for part in (support.first, support.past, weight))
    failed, share = np.linspace(0, 1, size) if start is None else start, weight / weight.sum()
    steps = 0
    while True:
        chance = failed[past] - failed[first]
        # At the maximum no mass has a slope above 1, and the excess bounds what is left to gain.
        slopes = _slopes(first, past, share / chance, size)[1]
        if (violation := max(slopes.max() - 1, 0)) <= TOLERANCE or steps == max_iter:
            return Estimate(failed, float(weight @ np.log(chance)), float(violation), steps)
        failed = np.r_[0, np.cumsum(np.diff(failed) * np.maximum(slopes, 0))]
        failed, steps = _convex_minorant_step(failed / failed[-1], first, past, share), steps + 1
