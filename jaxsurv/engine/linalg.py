"""Inverses and ranks of Hessians, judged against their round-off. `xp` is NumPy or jax.numpy."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from types import ModuleType
from typing import TypeVar

import jax
import numpy as np

from jaxsurv.engine.protocols import Curvature

AnyArray = np.ndarray | jax.Array
Same = TypeVar("Same", np.ndarray, jax.Array)
# Negative curvature beyond this share of its magnitude marks a saddle.
_SADDLE = 1e-6


@contextmanager
def full_precision() -> Iterator[None]:
    """Trace matrix products so that no GPU may round their float32 factors to TF32's 11 bits.

    Masks multiply numbers here, whatever the caller has chosen for the promotion of dtypes.
    """
    with jax.default_matmul_precision("highest"), jax.numpy_dtype_promotion("standard"):
        yield


@cache
def _limits(xp: ModuleType, dtype: np.dtype) -> tuple[float, float]:
    return float(xp.finfo(dtype).eps), float(xp.finfo(dtype).tiny)


def precision(xp: ModuleType, like: AnyArray) -> float:
    return _limits(xp, like.dtype)[0]


def aliasing_threshold(xp: ModuleType, like: AnyArray) -> float:
    """Curvature below this share of its magnitude is taken for none: 1e-11 in float64."""
    return precision(xp, like) ** 0.703


def spectrum(xp: ModuleType, hessian: Same, magnitude: Same) -> tuple[Same, Same]:
    """Give the eigenvalues, relative to the diagonal's magnitude, and their directions."""
    tiny = _limits(xp, magnitude.dtype)[1] ** (1 / 3)
    # A diagonal of zero, as at a saddle, gives no scale.
    scale = xp.sqrt(xp.where(magnitude > tiny, magnitude, magnitude.max(initial=0) + tiny))
    values, vectors = xp.linalg.eigh(hessian / (scale[:, None] * scale[None]))
    return values, vectors / scale[:, None]


def positive_inverse(xp: ModuleType, hessian: Same, magnitude: Same) -> Same:
    """Invert with the eigenvalues made positive, so that a step always leads downhill."""
    values, directions = spectrum(xp, hessian, magnitude)
    return (
        directions / xp.maximum(xp.abs(values), 45 * precision(xp, magnitude))[None]
    ) @ directions.T


def find_aliased(curvature: Curvature) -> np.ndarray:
    """Mark each column that the columns before it explain, by a Cholesky sweep in their order."""
    size = len(curvature.magnitude)
    aliased = np.zeros(size, bool)
    if curvature.plain_inverse is not None:
        return aliased
    factor, threshold = np.zeros((size, size)), aliasing_threshold(np, curvature.magnitude)
    for j in range(size):
        column = curvature.hessian[j:, j] - factor[j:, :j] @ factor[j, :j]
        if column[0] > threshold * curvature.magnitude[j]:
            factor[j:, j] = column / np.sqrt(column[0])
        else:
            aliased[j] = True
    return aliased


def _positive_inverse(curvature: Curvature) -> np.ndarray:
    inverse = curvature.plain_inverse
    return positive_inverse(np, *curvature) if inverse is None else inverse


def invert(curvature: Curvature, free: np.ndarray) -> np.ndarray:
    """Invert the block of the free parameters; the rest is zero."""
    count = np.count_nonzero(free)
    if count == len(free):
        return _positive_inverse(curvature)
    inverse = np.zeros(curvature.hessian.shape)
    if count:
        block = np.ix_(free, free)
        inverse[block] = _positive_inverse(
            Curvature(curvature.hessian[block], curvature.magnitude[free])
        )
    return inverse


def curves_down(curvature: Curvature, free: np.ndarray, unit: float) -> bool:
    """Say whether the free block has a negative eigenvalue, which `invert` would flip."""
    if curvature.plain_inverse is not None:
        return False
    block = curvature.hessian[free][:, free]
    try:
        np.linalg.cholesky(block + np.diag(_SADDLE * curvature.magnitude[free] + 1e-8 * unit))
    except np.linalg.LinAlgError:
        return True
    return False


def way_off_saddle(curvature: Curvature, free: np.ndarray, unit: float) -> np.ndarray | None:
    if not curves_down(curvature, free, unit):
        return None
    hessian, magnitude = curvature
    values, directions = spectrum(np, hessian[free][:, free], magnitude[free])
    step = np.zeros(len(free))
    step[free] = directions[:, 0] * np.sqrt(unit / abs(values[0]))
    return step


def without_aliased(theta: np.ndarray, curvature: Curvature, aliased: np.ndarray) -> np.ndarray:
    """Move the effect of aliased parameters onto the ones that explain them."""
    effect = curvature.hessian @ np.where(aliased, theta, 0)
    return np.where(aliased, 0, theta) + invert(curvature, ~aliased) @ effect


class SecantUpdate:
    """The BFGS update, which corrects an inverse Hessian from two gradients. It copies nothing."""

    def __init__(
        self, inverse: "np.ndarray | SecantUpdate", step: np.ndarray, change: np.ndarray
    ) -> None:
        along, predicted = step / (step @ change), inverse @ change
        other = step + along * (change @ predicted) - predicted
        self._first, self._left, self._right = (
            inverse,
            np.array([along, predicted]),
            np.array([other, -along]),
        )
        if isinstance(inverse, SecantUpdate):
            self._first = inverse._first
            self._left = np.vstack([inverse._left, self._left])
            self._right = np.vstack([inverse._right, self._right])

    def __matmul__(self, vector: np.ndarray) -> np.ndarray:
        return self._first @ vector + (self._right @ vector) @ self._left

    def diagonal(self) -> np.ndarray:
        return self._first.diagonal() + np.sum(self._left * self._right, axis=0)
