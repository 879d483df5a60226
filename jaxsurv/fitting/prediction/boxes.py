"""Interpolate a prediction between a few made-up patients, where many have similar scores.

Patients are sorted into boxes of scores. In a crowded box, the prediction is worked out at a grid
of Chebyshev points, and checked against that of some real patients. Others are taken one by one.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from jaxsurv.binning import slices

_WIDEST, _TOLERANCE, _CHECKED = 4, 1e-9, 8
# A box must have this many patients for each point of its grid.
_CROWDED = 2


class Box(NamedTuple):
    members: np.ndarray
    points: list[np.ndarray] | None = None  # along each score; None if nothing is interpolated
    results: np.ndarray | None = None  # [grid, ...]

    @property
    def grid(self) -> np.ndarray:
        """``[scores, grid]``."""
        assert self.points is not None
        return np.array([axis.ravel() for axis in np.meshgrid(*self.points, indexing="ij")])

    def weights(self, scores: np.ndarray) -> np.ndarray:
        """Give what interpolates at ``[scores, patients]``, as ``[patients, grid]``."""
        assert self.points is not None
        weights = np.ones((1, scores.shape[1]))
        for points, score in zip(self.points, scores, strict=True):
            weights = (weights[:, None] * _lagrange(points, score)).reshape(-1, len(score))
        return weights.T

    def runs(self, scores: np.ndarray, width: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield some members at a time with their weights, for results of this `width`."""
        assert self.results is not None
        for run in slices(len(self.members), (len(self.results) + width) // 2):
            yield self.members[run], self.weights(scores[:, self.members[run]])

    def interpolate(self, weights: np.ndarray) -> np.ndarray:
        """A result that is infinite or undefined in the box is the same throughout it."""
        assert self.results is not None
        flat = self.results.reshape(len(self.results), -1)
        finite = np.isfinite(flat).all(axis=0)
        found = weights @ np.where(finite, flat, 0)
        found[:, ~finite] = flat[0, ~finite]
        return found.reshape(len(weights), *self.results.shape[1:])


def _lagrange(points: np.ndarray, at: np.ndarray) -> np.ndarray:
    """Give each point's polynomial, by the barycentric formula: ``[points, at]``."""
    width = np.ptp(points) or 1
    gaps = (points[:, None] - points) / width + np.eye(len(points))
    distance = (at - points[:, None]) / width
    terms = (1 / gaps.prod(axis=1))[:, None] / np.where(distance == 0, 1e-150, distance)
    return terms / terms.sum(axis=0)


def _points(score: np.ndarray, low: float, high: float, count: int) -> np.ndarray:
    """A score with few values, such as a treatment's, needs only those."""
    if high - low < 1e-12:
        return np.array([low])
    seen = np.unique(score[:: len(score) // 64 + 1])
    if len(seen) <= count // 2 and np.isin(score, seen).all():
        return seen
    return low + (high - low) * (1 - np.cos(np.linspace(0, np.pi, count))) / 2


def boxes(
    scores: np.ndarray, members: np.ndarray, evaluate: Callable[[np.ndarray], np.ndarray]
) -> Iterator[Box]:
    """Cover the `members` of ``[scores, patients]``.

    `evaluate` turns some ``[scores, n]`` into ``[n, times, results]``. The first two results are
    checked.
    """
    waiting, scattered = [members], []
    while waiting:
        members = waiting.pop()
        if len(members) <= 3 * _CHECKED or not len(scores):
            scattered.append(members)
            continue
        inside = scores[:, members]
        low, high = inside.min(axis=1), inside.max(axis=1)
        count = {0: 1, 1: 24, 2: 18}.get(int(np.sum(high > low)), 10)
        box = Box(members, [_points(*axis, count) for axis in zip(inside, low, high, strict=True)])
        size = np.prod([len(points) for points in box.points or ()], dtype=float)
        if len(members) < _CROWDED * size or not np.isfinite(high - low).all():
            scattered.append(members)
            continue
        widest = np.argmax(high - low)
        if high[widest] - low[widest] <= _WIDEST:
            checked = inside[:, np.linspace(0, len(members) - 1, _CHECKED).astype(int)]
            results = evaluate(np.c_[box.grid, checked])
            box = box._replace(results=results[:-_CHECKED])
            if _agrees(box, box.interpolate(box.weights(checked)), results[-_CHECKED:]):
                yield box
                continue
        lower = inside[widest] <= (low[widest] + high[widest]) / 2
        if lower.all():
            scattered.append(members)
        else:
            waiting += [members[lower], members[~lower]]
    if scattered:
        yield Box(np.sort(np.concatenate(scattered)))


def _agrees(box: Box, interpolated: np.ndarray, exact: np.ndarray) -> bool:
    assert box.results is not None
    at_grid, interpolated, exact = (part[..., :2] for part in (box.results, interpolated, exact))
    finite = np.isfinite(at_grid)
    if (finite != finite[0]).any():
        return False
    allowed = _TOLERANCE * np.where(finite, np.abs(at_grid), 0).max(axis=0)
    return bool(np.isclose(interpolated, exact, 0, allowed, equal_nan=True).all())
