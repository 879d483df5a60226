"""Conjugate gradients, for a Hessian that is known only by its products."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

Product = Callable[[np.ndarray], np.ndarray]  # of [size, m]
_MOST_STEPS = 500


def solve(apply: Product, roughly: Product, right: np.ndarray, tolerance: float) -> np.ndarray:
    """Solve for each column, given a product that `roughly` inverts (Hestenes and Stiefel 1952)."""
    found, residual = np.zeros_like(right), right.copy()
    direction = roughly(residual)
    size = first = np.einsum("im,im->m", residual, direction)
    for _ in range(_MOST_STEPS):
        if not (open_ := size > tolerance**2 * first).any():
            break
        change = apply(direction)
        bend = np.einsum("im,im->m", direction, change)
        open_ &= bend > 0  # what is flat to round-off is left where it is
        length = open_ * size / np.where(open_, bend, 1)
        found += length * direction
        residual -= length * change
        turned = roughly(residual)
        before, size = size, open_ * np.einsum("im,im->m", residual, turned)
        direction = turned + direction * (size / np.where(open_, before, 1))
    return found


class Inverse(NamedTuple):
    """Stands for the inverse Hessian in Newton's method."""

    apply: Product
    roughly: Product
    variance: np.ndarray  # about its diagonal
    tolerance: float

    def __matmul__(self, vector: np.ndarray) -> np.ndarray:
        return solve(self.apply, self.roughly, vector[:, None], self.tolerance)[:, 0]

    def diagonal(self) -> np.ndarray:
        return self.variance
