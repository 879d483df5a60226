"""The groups' block of the Hessian, as √D (I − K) √D with D its diagonal part.

K has one large eigenvalue for each stratum, since raising all effects there changes no risk set,
and the rest fall away quickly. So a few eigenvectors say nearly all that the block does.
"""

import numpy as np

from jaxsurv.engine.groups import Shrunk

EXACT_DETERMINANT = 2_000  # groups
_ALL_VECTORS, _MOST_VECTORS = 128, 288
_PROBES, _MOST_TERMS = 32, 100


def _coupling(point: Shrunk, vectors: np.ndarray) -> np.ndarray:
    scale = point.diagonal[:, None] ** -0.5
    return -scale * point.inner.through_table(scale * vectors)


def leading(point: Shrunk, strata: int) -> tuple[np.ndarray, np.ndarray]:
    """Give K's largest eigenvalues and their vectors, by subspace iteration from a fixed start."""
    groups, count = len(point.diagonal), min(30 + 2 * strata, _MOST_VECTORS)
    if groups <= max(count, _ALL_VECTORS):
        basis = np.eye(groups)
    else:
        basis = np.random.default_rng(0).normal(size=(groups, count))
        for _ in range(2):
            basis = np.linalg.qr(_coupling(point, basis))[0]
    values, vectors = np.linalg.eigh(basis.T @ _coupling(point, basis))
    return np.clip(values, 0, 1 - 1e-14), basis @ vectors


def log_determinant(point: Shrunk, strata: int) -> float:
    """Give log |I − K|. With many groups, what the `leading` part leaves is estimated."""
    if (groups := len(point.diagonal)) <= EXACT_DETERMINANT:
        return float(np.linalg.slogdet(np.eye(groups) - _coupling(point, np.eye(groups)))[1])
    values, vectors = leading(point, strata)

    def rest(columns: np.ndarray) -> np.ndarray:
        return columns - vectors @ (vectors.T @ columns)

    # The series of the logarithm, with each trace from fixed random signs (Meyer et al. 2021).
    probes = power = rest(np.random.default_rng(1).choice([-1.0, 1.0], (groups, _PROBES)))
    total = float(np.log1p(-values).sum())
    for order in range(1, _MOST_TERMS):
        power = rest(_coupling(point, power))
        total -= (term := np.vdot(probes, power) / (_PROBES * order))
        if term < 1e-9:
            break
    return total
