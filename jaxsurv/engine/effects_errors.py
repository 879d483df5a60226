"""The errors of random effects, in a form that holds no groups × groups array."""

from typing import NamedTuple

import numpy as np

from jaxsurv.engine.effects_hessian import EffectsHessian
from jaxsurv.memory import require_memory

_ALL_DIRECTIONS, _LEAST_DIRECTIONS, _MOST_DIRECTIONS = 128, 30, 1500
# Eigenvalues of the coupling through the risk sets: one worth a direction, and one that needs it.
_SLIGHT, _STRONG = 0.01, 0.2


class EffectsErrors(NamedTuple):
    """With the other parameters known, an effect's error is its row of `loadings` times the errors
    of a few directions, plus an independent error of its `own`.
    """

    loadings: np.ndarray  # [effects, directions]
    cov: np.ndarray  # [directions, directions]
    own: np.ndarray  # [effects]: variances
    whole: bool  # whether the directions hold all that a baseline has in common with the effects

    @classmethod
    def of(cls, hessian: EffectsHessian, count: int) -> "EffectsErrors":
        """The directions span the shorter terms' effects, and the coupling's leading vectors."""
        terms, root = hessian.terms, hessian.root
        values, vectors = hessian.eigenvectors(count)
        kept = _worth_keeping(values, terms.size)
        whole = values[~kept].max(initial=0) < _STRONG
        kept &= whole
        component, column = np.nonzero(kept)
        what, remedy = f"The errors of {terms.size:,} groups' effects", "Use fewer strata."
        require_memory(48.0 * terms.size * len(column), what, remedy)
        leading = vectors[:, column] * (terms.component[:, None] == component)
        long, short = np.split(leading, [terms.longest])
        basis = np.linalg.qr(long)[0] if len(short) else long
        within, excess = np.vstack([short, basis.T @ long]), values / (1 - values)
        cov = np.eye(len(within)) + within * excess[kept] @ within.T
        of_long = root.backward(np.pad(basis, [(0, len(short)), (0, 0)]))
        own = np.sum(root.backward(vectors) ** 2 * (excess * ~kept)[terms.component], axis=1)
        own[: terms.longest] += np.maximum(1 - np.sum(basis**2, axis=1), 0) / root.diagonal**2
        return cls(np.c_[root.of_short(), of_long], cov, own, bool(whole))


def _worth_keeping(values: np.ndarray, effects: int) -> np.ndarray:
    count = min(int(np.sum(values > _SLIGHT)) + _LEAST_DIRECTIONS, _MOST_DIRECTIONS)
    rank = np.argsort(np.argsort(-values, axis=None)).reshape(values.shape)
    return (values > 1e-13) & ((rank < count) | (effects <= _ALL_DIRECTIONS))
