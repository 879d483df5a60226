"""A short cut past eigenvalues, for the small, well-conditioned matrices of most fits."""

from functools import cache

import numpy as np
import scipy  # loads `linalg` on use, which spares the counting estimators 0.1 s

# Beyond this BLAS may wake its threads, which then take the cores that XLA needs.
_LARGEST = 30
_MOST_INFLATION = 1e8
_LEAST_SCALE = 1e-100
_identity = cache(np.eye)


def plain_inverse(matrix: np.ndarray, scale: np.ndarray) -> np.ndarray | None:
    """Invert a small symmetric matrix by Cholesky's method; None unless it is clearly definite.

    Relative to the ``[p]`` `scale` of the diagonal, every eigenvalue and pivot of a matrix that
    passes is above 1e-10, which is clear of every threshold for rank in the package.
    """
    if not 0 < len(matrix) <= _LARGEST:
        return None
    _, inverse, failed = scipy.linalg.lapack.dposv(matrix, _identity(len(matrix)), lower=True)
    clear = not failed and all(
        size > _LEAST_SCALE and 0 < size * variance < _MOST_INFLATION
        for size, variance in zip(scale.tolist(), inverse.diagonal().tolist(), strict=True)
    )
    return inverse if clear else None
