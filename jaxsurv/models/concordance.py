"""Concordance between risk scores and outcomes, in O(n log n), with its standard error."""

import numpy as np
import pandas as pd

from jaxsurv.binning import Bins, rank, sort_order
from jaxsurv.data.sample import Sample

# Pairs within this many neighbouring scores are counted together, in cache.
_CHUNK = 1 << 14


def concordance(
    score: np.ndarray, sample: Sample, bins: Bins, emphasis: np.ndarray | None = None
) -> pd.Series:
    """Compare each failing row with the rows of its stratum that are at risk and outlast it.

    The error is the infinitesimal jackknife's, as in R. `emphasis` weighs each event time.
    """
    # With the rows in order of score, what follows reads memory in sequence.
    rising = sort_order(score)
    mass = sample.mass[rising]
    row, position, factor = _entries(
        sample.event[rising], bins.first[rising], bins.last[rising], emphasis
    )
    weight = mass[row] * factor

    def by_row(partners: np.ndarray) -> np.ndarray:
        partners *= factor
        return np.bincount(row, partners, len(score))

    levels = _levels(score[rising])
    level = levels[row]
    concordant = by_row(_agreeing(level, position, weight))
    tied = by_row(_tied(level, (np.bincount(levels) > 1)[level], position, weight))
    everyone = by_row(_partners(position, _by_position(position, weight, position.max())))

    pairs, good, ties = (mass @ part / 2 for part in (everyone, concordant, tied))
    counts = {"concordant": good, "discordant": pairs - good - ties, "tied_risk": ties}
    if pairs <= 0:
        return pd.Series({"estimate": np.nan, "se": np.nan} | counts, name="concordance")
    estimate = (good + ties / 2) / pairs
    influence = np.empty(len(score))
    influence[rising] = (concordant + tied / 2 - estimate * everyone) / pairs
    influence *= sample.row_weights
    if sample.cluster is None:
        variance = sample.row_counts @ influence**2
    else:
        variance = np.sum(np.bincount(sample.cluster.codes, sample.row_counts * influence) ** 2)
    return pd.Series({"estimate": estimate, "se": np.sqrt(variance)} | counts, name="concordance")


def _entries(
    event: np.ndarray, first: np.ndarray, last: np.ndarray, emphasis: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Give each entry's row, position and factor. A pair counts when the event lies lower.

    Events sit at even positions. A survivor adds its weight at the odd position after its last
    time, and takes it off again before its first.
    """
    failing, outlasted = np.flatnonzero(event), last - event
    survives = np.flatnonzero(first <= outlasted)
    late = survives[first[survives] > 0]
    row = np.r_[failing, survives, late]
    position = np.r_[2 * last[failing], 2 * outlasted[survives] + 1, 2 * first[late] - 1]
    factor = np.ones(len(row), np.int8 if emphasis is None else float)
    factor[len(row) - len(late) :] = -1
    if emphasis is not None:
        factor[: len(failing)] = emphasis[last[failing]]
    return row, position, factor


def _levels(rising: np.ndarray) -> np.ndarray:
    """Number the distinct values, in a type that also holds twice their count."""
    dtype = np.result_type(np.int32, np.min_scalar_type(-2 * len(rising)))
    return np.cumsum(np.r_[False, rising[1:] != rising[:-1]], dtype=dtype)


def _agreeing(level: np.ndarray, position: np.ndarray, weight: np.ndarray) -> np.ndarray:
    # Among equal scores the events come first, so that such pairs do not count as agreeing.
    order = np.argsort(2 * level + (position & 1), kind="stable")
    ordered = weight[order]
    partners = _agreeing_partners(position[order], ordered)
    ordered[order] = partners  # its memory is free again
    return ordered


def _tied(
    level: np.ndarray, shared: np.ndarray, position: np.ndarray, weight: np.ndarray
) -> np.ndarray:
    """`shared` marks the entries whose score another row has too."""
    partners = np.zeros(len(level))
    if shared.any():
        group = level[shared].astype(np.int64)
        partners[shared] = _tied_partners(group, position[shared], weight[shared])
    return partners


def _by_position(position: np.ndarray, weight: np.ndarray, highest: int) -> np.ndarray:
    """Total the weights as ``[times, 2]``: of the events, and of the survivors just above."""
    return np.bincount(position, weight, (highest | 1) + 1).reshape(-1, 2)


def _partners(position: np.ndarray, totals: np.ndarray) -> np.ndarray:
    """Total the survivors above each event, and the events below each survivor."""
    above, below = np.cumsum(totals[::-1, 1])[::-1], np.cumsum(totals[:, 0])
    return np.column_stack([above, below]).ravel()[position]


def _tied_partners(group: np.ndarray, position: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """Do as `_partners` within groups."""
    span = int(position.max()) + 2 & ~1
    keys, cell = rank(group * span + position)
    total, survivor = np.bincount(cell, weight), keys % 2 == 1
    return _running_pairs(keys // span, total * ~survivor, total * survivor, survivor)[cell]


def _running_pairs(
    group: np.ndarray, leading: np.ndarray, trailing: np.ndarray, trails: np.ndarray
) -> np.ndarray:
    """In runs of equal `group`, total the `leading` before or the `trailing` after each place."""
    edges = np.flatnonzero(np.r_[True, group[1:] != group[:-1], True])
    before, after = np.r_[0, np.cumsum(leading)], np.r_[0, np.cumsum(trailing)]
    sizes = np.diff(edges)
    earlier = before[:-1] - np.repeat(before[edges[:-1]], sizes)
    return np.where(trails, earlier, np.repeat(after[edges[1:]], sizes) - after[1:])


def _agreeing_partners(position: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """Do as `_partners` for pairs whose survivor comes first, given rising scores."""
    highest = int(position.max())
    # A chunk also costs a pass over all positions, so it must not be much shorter than that.
    size = max(_CHUNK, highest)
    # What lies outside the chunk and can agree with it: later events, and earlier survivors.
    outside, result = _by_position(position, weight, highest) * [1, 0], np.empty(len(position))
    for part in (slice(at, at + size) for at in range(0, len(position), size)):
        own = _by_position(position[part], weight[part], highest)
        outside[:, 0] -= own[:, 0]
        result[part] = _partners(position[part], outside)
        result[part] += _agreeing_within(position[part], weight[part])
        outside[:, 1] += own[:, 1]
    return result


def _agreeing_within(position: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """Count the agreeing pairs of one chunk.

    Each pair is met at the highest bit in which its positions differ. A stable partition on each
    bit in turn keeps equal higher bits together and in order of score.
    """
    position, origin = position.astype(np.int32), np.arange(len(position), dtype=np.int32)
    result = np.zeros(len(position))
    for bit in reversed(range(int(position.max()).bit_length())):
        high, survivor = (position >> bit) & 1 == 1, position & 1 == 1
        above, below = high & survivor, ~(high | survivor)
        pairs = _running_pairs(position >> bit + 1, weight * above, weight * below, below)
        result += pairs * (above | below)
        order = np.r_[np.flatnonzero(~high), np.flatnonzero(high)]
        position, origin = position[order], origin[order]
        weight, result = weight[order], result[order]
    restored = np.empty_like(result)
    restored[origin] = result
    return restored
