"""A short cut past eigenvalues, for the well-conditioned matrices of most fits."""

import numpy as np
import scipy

# Beyond this BLAS may wake its threads, which then take the cores that XLA needs.
_LARGEST = 30
# From here on, eigenvalues cost more than that, and than importing SciPy's LAPACK.
_LARGE = 200
_MOST_INFLATION = 1e8
_LEAST_SCALE = 1e-100


def plain_inverse(matrix: np.ndarray, scale: np.ndarray) -> np.ndarray | None:
    """Invert a symmetric matrix by Cholesky's method; None unless it is clearly definite.

    Relative to the ``[p]`` `scale` of the diagonal, every eigenvalue and pivot of a matrix that
    passes is above 1e-10, which is clear of every threshold for rank in the package.
    """
    if not len(matrix) or _LARGEST < len(matrix) < _LARGE:
        return None
    if (inverse := (_small if len(matrix) <= _LARGEST else _large)(matrix)) is None:
        return None
    clear = all(
        size > _LEAST_SCALE and 0 < size * variance < _MOST_INFLATION
        for size, variance in zip(scale.tolist(), inverse.diagonal().tolist(), strict=True)
    )
    return inverse if clear else None


def _small(matrix: np.ndarray) -> np.ndarray | None:
    try:
        root = np.linalg.inv(np.linalg.cholesky(matrix).T)  # an upper triangle needs no pivots
    except np.linalg.LinAlgError:
        return None
    with np.errstate(all="ignore"):
        return root @ root.T


def _large(matrix: np.ndarray) -> np.ndarray | None:
    """Work within one copy."""
    root, failed = scipy.linalg.lapack.dpotrf(matrix.T, clean=False)
    if not failed:
        inverse, failed = scipy.linalg.lapack.dpotri(root, overwrite_c=True)
    return None if failed else mirror_lower(inverse.T)


def mirror_lower(matrix: np.ndarray) -> np.ndarray:
    """Make a matrix symmetric, in place, from its lower triangle."""
    for begin in range(0, len(matrix), 256):
        run = slice(begin, begin + 256)
        matrix[:begin, run] = matrix[run, :begin].T
        matrix[run, run] = np.tril(matrix[run, run]) + np.tril(matrix[run, run], -1).T
    return matrix
