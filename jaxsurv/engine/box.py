"""Bounds on parameters, which Newton's method keeps by holding some of them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

# The solver stays this far inside, as a root or a logarithm may fail on the bound itself.
_MARGIN = 1e-12


class Box(NamedTuple):
    lower: np.ndarray  # [p], perhaps infinite
    upper: np.ndarray

    def _inner(self) -> tuple[np.ndarray, np.ndarray]:
        width = np.minimum(self.upper - self.lower, 1)
        low, high = (np.where(np.isinf(edge), 0, np.maximum(abs(edge), width)) for edge in self)
        return self.lower + _MARGIN * low, self.upper - _MARGIN * high

    def inside(self, theta: np.ndarray) -> np.ndarray:
        return np.clip(theta, *self._inner())

    def sides(self, theta: np.ndarray) -> np.ndarray:
        """Give -1 or 1 for the parameters that lie on their lower or upper bound."""
        low, high = self._inner()
        return 1 * (theta >= high) - (theta <= low)

    def room(self, theta: np.ndarray, move: np.ndarray) -> float:
        """Give the share of a move that reaches the first bound, and by round-off no less."""
        low, high = self._inner()
        ahead, going = np.where(move > 0, high, low) - theta, move != 0
        return float(np.min(ahead[going] / move[going], initial=np.inf)) * (1 + 1e-14)

    def release(
        self,
        theta: np.ndarray,
        gradient: np.ndarray,
        free: np.ndarray,
        invert: Callable[[np.ndarray], Any],
    ) -> tuple[np.ndarray, Any]:
        """Hold those that the slope, or Newton's step, would carry out. Invert for the rest."""
        side = self.sides(theta)
        moving = free & ((side == 0) | (side * gradient > 0))
        while (leaving := side * ((inverse := invert(moving)) @ gradient) < 0).any():
            moving = moving & ~leaving
        return moving, inverse
