"""A short cut past eigenvalues, for the small, well-conditioned matrices of most fits."""

import numpy as np

# Beyond this BLAS may wake its threads, which then take the cores that XLA needs.
_LARGEST = 30
_MOST_INFLATION = 1e8
_LEAST_SCALE = 1e-100


def plain_inverse(matrix: np.ndarray, scale: np.ndarray) -> np.ndarray | None:
    """Invert a small symmetric matrix by Cholesky's method; None unless it is clearly definite.

    Relative to the ``[p]`` `scale` of the diagonal, every eigenvalue and pivot of a matrix that
    passes is above 1e-10, which is clear of every threshold for rank in the package.
    """
    if not 0 < len(matrix) <= _LARGEST:
        return None
    try:
        root = np.linalg.inv(np.linalg.cholesky(matrix).T)  # an upper triangle needs no pivots
    except np.linalg.LinAlgError:
        return None
    with np.errstate(all="ignore"):
        inverse = root @ root.T
    clear = all(
        size > _LEAST_SCALE and 0 < size * variance < _MOST_INFLATION
        for size, variance in zip(scale.tolist(), inverse.diagonal().tolist(), strict=True)
    )
    return inverse if clear else None
