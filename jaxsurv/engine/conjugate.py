"""Conjugate gradients, for a Hessian that is known only by its products."""

from collections.abc import Callable

import numpy as np


def solve(
    apply: Callable[[np.ndarray], np.ndarray],
    right: np.ndarray,
    tolerance: float,
    most_steps: int = 500,
) -> np.ndarray:
    """Solve for each column of ``[size, m]`` (Hestenes and Stiefel 1952)."""
    found, residual, direction = np.zeros_like(right), right.copy(), right
    size = first = np.einsum("im,im->m", residual, residual)
    for _ in range(most_steps):
        if not (unsolved := size > tolerance**2 * first).any():
            break
        change = apply(direction)
        curvature = np.einsum("im,im->m", direction, change)
        unsolved &= curvature > 0  # what is flat to round-off is left where it is
        length = unsolved * size / np.where(unsolved, curvature, 1)
        found += length * direction
        residual -= length * change
        before, size = size, unsolved * np.einsum("im,im->m", residual, residual)
        direction = residual + direction * (size / np.where(unsolved, before, 1))
    return found
