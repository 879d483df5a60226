"""Sandwich variances from blocks of score residuals (Huber 1967; Lin and Wei 1989)."""

from collections.abc import Iterable
from functools import partial

import jax
import numpy as np
from jax import Array

from jaxsurv.binning import bucket
from jaxsurv.engine.blocks import split
from jaxsurv.engine.chain_rule import gram


@partial(jax.jit, donate_argnums=0)
def _add_squares(total: Array, residuals: Array, weight: Array) -> Array:
    return total + gram(residuals * weight[:, None], residuals)


@partial(jax.jit, donate_argnums=0)
def _add_to_clusters(total: Array, residuals: Array, weight: Array, cluster: Array) -> Array:
    return total.at[cluster].add(residuals * weight[:, None], mode="promise_in_bounds")


def score_variance(
    residuals: Iterable[Array],
    weights: np.ndarray,
    counts: np.ndarray,
    cluster: np.ndarray | None,
) -> np.ndarray:
    """Estimate the variance of the score: the middle of the sandwich.

    Args:
        residuals: equal ``[size, p]`` blocks of the score's derivative in each row's weight.
        weights: ``[rows]`` sampling weights.
        counts: ``[rows]`` repeats, independent of one another unless they share a cluster.
        cluster: ``[rows]`` codes from 0, or None.
    """
    total = None
    for index, block in enumerate(residuals):
        size, columns = block.shape
        if total is None:
            factor = split(counts * (weights**2 if cluster is None else weights), size)
            codes = None if cluster is None else split(cluster.astype(np.int32), size)
            length = columns if codes is None else bucket(int(codes.max()) + 1, smallest=256)
            total = jax.device_put(np.zeros((length, columns)))
        if codes is None:
            total = _add_squares(total, block, factor[index])
        else:
            total = _add_to_clusters(total, block, factor[index], codes[index])
    summed = np.asarray(total)
    return (summed + summed.T) / 2 if cluster is None else summed.T @ summed


def sandwich(bread: np.ndarray, meat: np.ndarray) -> np.ndarray:
    product = bread @ meat @ bread.T
    return (product + product.T) / 2
