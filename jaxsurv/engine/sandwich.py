"""Sandwich variances from blocks of score residuals (Huber 1967; Lin and Wei 1989)."""

from collections.abc import Iterable
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxsurv.binning import bucket, slices
from jaxsurv.engine.blocks import split
from jaxsurv.engine.chain_rule import gram


@partial(jax.jit, donate_argnums=0)
def _add_squares(total: Array, residuals: Array, weight: Array) -> Array:
    return total + gram(residuals * weight[:, None], residuals)


@partial(jax.jit, donate_argnums=0)
def _add_to_clusters(total: Array, residuals: Array, weight: Array, cluster: Array) -> Array:
    return total.at[cluster].add(residuals * weight[:, None], mode="promise_in_bounds")


def score_totals(
    residuals: Iterable[Array],
    weights: np.ndarray,
    counts: np.ndarray,
    cluster: np.ndarray | None,
    clusters: int,
) -> np.ndarray:
    """Total the scores' outer products or, with clusters, each cluster's scores. Both add up.

    Args:
        residuals: equal ``[size, p]`` blocks of the score's derivative in each row's weight.
        weights: ``[rows]`` sampling weights.
        counts: ``[rows]`` repeats, independent of one another unless they share a cluster.
        cluster: ``[rows]`` codes from 0, or None.
    """
    total: Any = None
    for index, block in enumerate(residuals):
        size, columns = block.shape
        if total is None:
            factor = split(counts * (weights**2 if cluster is None else weights), size)
            codes = None if cluster is None else split(cluster.astype(np.int32), size)
            length = columns if codes is None else bucket(clusters, smallest=256)
            total = np.zeros((length, columns))
        if codes is None:
            total = _add_squares(total, block, factor[index])
        else:
            total = _add_to_clusters(total, block, factor[index], codes[index])
    return np.asarray(total)


def from_totals(bread: np.ndarray, totals: np.ndarray, clustered: bool) -> np.ndarray:
    """Give the variance of ``bread @ score`` from `score_totals`, whose columns may be padded."""
    size = bread.shape[1]
    if not clustered:
        return sandwich(bread, totals[:size, :size])
    # Squaring last keeps the rank that few clusters allow. Round-off would otherwise add to it.
    influences = (totals[run, :size] @ bread.T for run in slices(len(totals), size))
    return sum((part.T @ part for part in influences), np.zeros((len(bread),) * 2))


def sandwich(bread: np.ndarray, meat: np.ndarray) -> np.ndarray:
    product = bread @ meat @ bread.T
    return (product + product.T) / 2
