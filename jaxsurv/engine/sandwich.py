"""Sandwich variances from blocks of score residuals (Huber 1967; Lin and Wei 1989)."""

from collections.abc import Iterable

import numpy as np
from jax import Array

from jaxsurv.binning import bucket, slices
from jaxsurv.engine.runtime.kernels import kernel


@kernel(static=0, running=True)
def _add_squares(total: Array, scores: Array, weight: Array) -> Array:
    return total + (scores * weight[:, None]).T @ scores


@kernel(static=0, running=True)
def _add_to_clusters(total: Array, scores: Array, weight: Array, cluster: Array) -> Array:
    return total.at[cluster].add(scores * weight[:, None], mode="promise_in_bounds")


def squares(scores: Iterable[Array], weights: list[np.ndarray]) -> np.ndarray:
    """Total the weighted outer products of ``[size, p]`` blocks of scores."""
    total = None
    for block, weight in zip(scores, weights, strict=True):
        total = np.zeros(block.shape[1:] * 2) if total is None else total
        total = _add_squares(total, block, weight)
    return np.asarray(total)


def by_cluster(
    scores: Iterable[Array], weights: list[np.ndarray], codes: list[np.ndarray], clusters: int
) -> np.ndarray:
    """Total the weighted scores of each cluster, in a table with spare rows."""
    total = None
    for block, weight, cluster in zip(scores, weights, codes, strict=True):
        total = np.zeros((bucket(clusters, 256), block.shape[1])) if total is None else total
        total = _add_to_clusters(total, block, weight, cluster)
    return np.asarray(total)


def from_totals(bread: np.ndarray, totals: np.ndarray, clustered: bool) -> np.ndarray:
    """Give the variance of ``bread @ score`` from either total, whose columns may be padded."""
    size = bread.shape[1]
    if not clustered:
        return sandwich(bread, totals[:size, :size])
    # Squaring last keeps the rank that few clusters allow. Round-off would otherwise add to it.
    influences = (totals[run, :size] @ bread.T for run in slices(len(totals), size))
    return sum((part.T @ part for part in influences), np.zeros((len(bread),) * 2))


def sandwich(bread: np.ndarray, meat: np.ndarray) -> np.ndarray:
    product = bread @ meat @ bread.T
    return (product + product.T) / 2
