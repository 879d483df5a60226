"""Recognise a saved model's function again, by its scores for rows that are no patient's.

Saved files hold those scores, so the rows must never change.
"""

import jax
import numpy as np

from jaxsurv.engine.protocols import PyTree
from jaxsurv.fitting.saving.probing import coarse_ranges, probe_points
from jaxsurv.models.neural.inputs import Inputs
from jaxsurv.models.neural.scorer import Scorer

_MOST_COLUMNS = 1024  # the cells of a larger input, such as an image, share one range
_MOST_INPUT_CELLS, _MOST_SCORES = 1 << 22, 1 << 15


def near_zero(scorer: Scorer, example: PyTree) -> np.ndarray:
    def rows(leaf: np.ndarray) -> np.ndarray:
        waves = np.sin(np.arange(3.0 * leaf.size)).reshape(3, *leaf.shape[1:])
        return waves if leaf.dtype.kind == "f" else (waves > 0).astype(leaf.dtype)

    return scorer(Inputs(jax.tree.map(rows, example), np.arange(3)))


def input_ranges(inputs: Inputs) -> np.ndarray:
    """Give the `coarse_ranges` of the columns of each leaf in turn."""
    enough = max(4 * _MOST_INPUT_CELLS // inputs.row_bytes, 16)
    ranges = []
    for leaf in jax.tree.leaves(inputs.take(inputs.spread(enough))):
        cells = leaf[0].size
        table = leaf.reshape(len(leaf), cells) if cells <= _MOST_COLUMNS else leaf.reshape(-1, 1)
        ranges.append(coarse_ranges(table.astype(float)))
    return np.concatenate(ranges)


def within_ranges(scorer: Scorer, example: PyTree, ranges: np.ndarray) -> np.ndarray:
    leaves, structure = jax.tree.flatten(example)
    points, shuffler = probe_points(ranges), np.random.RandomState(0)
    by_inputs = _MOST_INPUT_CELLS // max(sum(leaf.size for leaf in leaves), 1)
    count = np.clip(min(by_inputs, _MOST_SCORES // scorer.trace.result.size), 4, len(points))
    rows, column = [], 0
    for leaf in leaves:
        if leaf.size <= _MOST_COLUMNS:
            values, column = points[:count, column : column + leaf.size], column + leaf.size
        else:
            values, column = shuffler.choice(points[:, column], (count, leaf.size)), column + 1
        if leaf.dtype.kind in "iu":
            values = np.clip(values, np.iinfo(leaf.dtype).min, np.iinfo(leaf.dtype).max)
        rows.append(values.reshape(count, *leaf.shape[1:]).astype(leaf.dtype))
    return scorer(Inputs(jax.tree.unflatten(structure, rows), np.arange(count)))


def same_scores(found: np.ndarray, saved: np.ndarray) -> bool:
    """Allow for another machine's round-off, which is that of the larger scores."""
    finite = np.abs(saved[np.isfinite(saved)])
    typical = max(np.median(finite), 1) if finite.size else 1
    return np.allclose(found, saved, rtol=1e-3, atol=1e-4 * typical, equal_nan=True)
