"""Efron's adjustment by Gauss's rule, whose derivatives compile in about half the time."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

# The rule is exact for this many events, and to double precision for any number that together
# hold at most half the risk set's score.
_TERMS = 12


class GaussRule(NamedTuple):
    """A few weighted fractions to stand in for j / count. They pair off about their mean.

    Reference:
        Golub and Welsch (1969), Mathematics of Computation 23, 221-230.
    """

    mean: Any  # [times]
    spread: Any  # [pairs, times]: squared distances from the mean
    weight: Any  # [pairs, times]: that of either fraction in a pair

    @classmethod
    def of(cls, count: np.ndarray) -> "GaussRule":
        distinct, position = np.unique(np.maximum(count, 1), return_inverse=True)
        # The recurrence of the discrete Chebyshev polynomials, which ends at degree `count`.
        degree = np.arange(_TERMS, dtype=float)
        remaining = np.maximum(1 - (degree / distinct[:, None]) ** 2, 0)
        links = remaining * degree**2 / (16 * degree**2 - 4)
        # Two steps of it at a time give the rule for the squared distances.
        even, odd, at = links[:, ::2], links[:, 1::2], np.arange(_TERMS // 2)
        jacobi = np.zeros((len(distinct), len(at), len(at)))
        jacobi[:, at, at] = even + odd
        jacobi[:, at[1:], at[:-1]] = np.sqrt(odd[:, :-1] * even[:, 1:])
        spread, vectors = np.linalg.eigh(jacobi)
        parts = ((1 - 1 / distinct) / 2, spread.T, vectors[:, 0].T ** 2 / 2)
        return cls(*(part.take(position.reshape(count.shape), axis=-1) for part in parts))

    def adjustment(self, share: Array, _count: Array) -> Array:
        """Do as `efron_adjustment`, except where the rule is `too_coarse`."""
        middle = 1 - share * self.mean
        products = (middle * middle)[None] - (share * share)[None] * self.spread
        return jnp.sum(self.weight * jnp.log(products), axis=0)

    def refined(
        self, count: np.ndarray, coarse: np.ndarray
    ) -> Iterator[tuple[np.ndarray, "GaussRule"]]:
        """Yield ``[times]`` portions of the events and a rule for each, good for any share.

        At the `coarse` times a portion is the first half of the events that are left.
        """
        count = count[coarse]
        left = [count]
        while left[-1].any():
            left.append(np.where(left[-1] > _TERMS, np.ceil(left[-1] / 2), 0))
        lengths = -np.diff(left, axis=0)
        runs = GaussRule.of(lengths)
        for at, size in enumerate(lengths / count):
            portion, rule = np.full(len(coarse), float(at == 0)), GaussRule(*map(np.array, self))
            portion[coarse] = size
            rule.mean[coarse] = 1 - np.maximum(left[at], 1) / count + size * runs.mean[at]
            rule.spread[:, coarse] = size**2 * runs.spread[:, at]
            rule.weight[:, coarse] = runs.weight[:, at]
            yield portion, rule


def too_coarse(at_risk: np.ndarray, failing: np.ndarray, count: np.ndarray) -> np.ndarray:
    """Mark the times at which one rule for all the events would be less than exact."""
    return (count > _TERMS) & (failing > at_risk / 2)
