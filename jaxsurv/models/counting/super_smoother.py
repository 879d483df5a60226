"""Friedman's super smoother: running lines whose span is chosen locally by cross-validation.

Friedman (1984), A variable span smoother, Stanford Laboratory for Computational Statistics,
Technical Report 5.
"""

import numpy as np

# The shares of the points that the three candidate lines are fitted to.
_SPANS = np.array([0.05, 0.2, 0.5])
_FEWEST_EACH_SIDE = 2
_ROUND_OFF = 1e-13


class RunningLines:
    """At each of the increasing `x`, the least-squares line through its neighbours.

    The window has as many points on either side, and keeps its size at the ends.
    """

    def __init__(self, x: np.ndarray, span: float) -> None:
        reach = max(int(span * len(x) / 2 + 0.5), _FEWEST_EACH_SIDE)
        self.size = min(2 * reach + 1, len(x))
        self.first = np.clip(np.arange(len(x)) - reach, 0, len(x) - self.size)
        self.x = x - x[0]
        self.centre = self._total(self.x) / self.size
        squares = self._total(self.x**2)
        spread = squares - self.size * self.centre**2
        # Points too close together to give a slope are averaged.
        spread[spread <= _ROUND_OFF * squares] = np.inf
        self.lever = (self.x - self.centre) / spread
        self.leverage = 1 / self.size + self.lever * (self.x - self.centre)

    def _total(self, values: np.ndarray) -> np.ndarray:
        running = np.zeros((*values.shape[:-1], values.shape[-1] + 1))
        np.cumsum(values, axis=-1, out=running[..., 1:])
        return running[..., self.first + self.size] - running[..., self.first]

    def __call__(self, y: np.ndarray) -> np.ndarray:
        total = self._total(y)
        return total / self.size + self.lever * (self._total(self.x * y) - self.centre * total)


def super_smooth(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Smooth ``[..., n]`` values against ``[n]`` increasing `x`, without weights or bass."""
    if len(x) <= 2:  # a line passes through them
        return y.copy()
    short, middle, _ = smoothers = [RunningLines(x, span) for span in _SPANS]
    fits, errors = [smoother(y) for smoother in smoothers], []
    for smoother, fit in zip(smoothers, fits, strict=True):
        left_out = np.abs(y - fit) / np.maximum(1 - smoother.leverage, _ROUND_OFF)
        errors.append(middle(left_out))
    # Spans that predict equally well, as in a run of zeros, give way to the shortest.
    least = np.min(errors, axis=0) + _ROUND_OFF * np.abs(y).sum(axis=-1, keepdims=True)
    span = middle(_SPANS[np.argmax(np.array(errors) <= least, axis=0)])
    shares = (np.interp(span, _SPANS, corner) for corner in np.eye(len(_SPANS)))
    return short(np.sum([share * fit for share, fit in zip(shares, fits, strict=True)], axis=0))
