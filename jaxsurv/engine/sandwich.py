"""Sandwich variances from blocks of score residuals (Huber 1967; Lin and Wei 1989)."""

import numpy as np
from jax import Array

from jaxsurv.binning import bucket, slices
from jaxsurv.engine import transfers
from jaxsurv.engine.runtime.kernels import kernel


@kernel(static=0, running=True)
def _add_squares(total: Array, scores: Array, weight: Array) -> Array:
    return total + (scores * weight[:, None]).T @ scores


@kernel(static=0, running=True)
def _add_to_clusters(total: Array, scores: Array, weight: Array, cluster: Array) -> Array:
    return total.at[cluster].add(scores * weight[:, None], mode="promise_in_bounds")


def add_scores(
    total: Array | None,
    scores: Array,
    weight: np.ndarray,
    cluster: np.ndarray | None,
    clusters: int,
) -> Array:
    """Add weighted ``[size, p]`` scores by cluster or, without clusters, their squares."""
    width = scores.shape[1]
    if total is None:
        total = transfers.filled((width if cluster is None else bucket(clusters, 256), width))
    if cluster is None:
        return _add_squares(total, scores, weight)
    return _add_to_clusters(total, scores, weight, cluster)


def from_totals(bread: np.ndarray, totals: np.ndarray, clustered: bool) -> np.ndarray:
    """Give the variance of ``bread @ score`` from `add_scores`, whose columns may be padded."""
    size = bread.shape[1]
    if not clustered:
        return sandwich(bread, totals[:size, :size])
    # Squaring last keeps the rank that few clusters allow. Round-off would otherwise add to it.
    influences = (totals[run, :size] @ bread.T for run in slices(len(totals), size))
    return sum((part.T @ part for part in influences), np.zeros((len(bread),) * 2))


def sandwich(bread: np.ndarray, meat: np.ndarray) -> np.ndarray:
    if not isinstance(bread, np.ndarray):  # sparse and diagonal, for very many parameters
        product = meat * bread.diagonal()
        return np.multiply(product, bread.diagonal()[:, None], out=product)
    product = bread @ meat @ bread.T
    return (product + product.T) / 2
