"""Concordance between risk scores and outcomes, in O(n log n), with its standard error."""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxsurv.binning import Bins, rank, sort_with_order
from jaxsurv.data.sample import Sample
from jaxsurv.errors import warn

# Pairs among this many rows of neighbouring scores are counted together, in cache.
_CHUNK = 10_000


class _Entries(NamedTuple):
    """Rows as points on the time axis. A pair counts when the event lies below the survivor.

    Events sit at even positions. A survivor adds its weight at the odd position after its last
    time, and takes it off again before its first.
    """

    row: np.ndarray
    position: np.ndarray
    factor: np.ndarray
    weight: np.ndarray  # the factor times the row's mass

    def totals(self, times: int) -> np.ndarray:
        """Add up the weights as ``[times, 2]``: of the events, and of the survivors just above."""
        return np.bincount(self.position, self.weight, 2 * times).reshape(-1, 2)


class Pairs(NamedTuple):
    totals: np.ndarray  # the agreeing, the tied, and all
    earned: np.ndarray  # [rows]: each one's agreeing partners, with a tie as a half
    everyone: np.ndarray  # [rows]: all its partners
    order: np.ndarray  # the row at each place

    def join(self, other: "Pairs") -> "Pairs":
        """Add another's pairs, in its order."""
        place = np.empty_like(self.order)
        place[self.order] = np.arange(len(place))
        rows = place[other.order]
        sums = (self.earned[rows] + other.earned, self.everyone[rows] + other.everyone)
        return Pairs(self.totals + other.totals, *sums, other.order)


def concordance(score: np.ndarray, sample: Sample, bins: Bins) -> pd.Series:
    """Compare each failing row with the rows of its stratum that are at risk and outlast it.

    The error is the infinitesimal jackknife's, as in R.
    """
    return summarise(count_pairs(score, sample, bins), sample)


def count_pairs(
    score: np.ndarray,
    sample: Sample,
    bins: Bins,
    as_event: np.ndarray | None = None,
    as_survivor: np.ndarray | None = None,
) -> Pairs:
    """A pair's weight is multiplied by one row's `as_event` and by the other's `as_survivor`."""
    plain = sample.weights is sample.counts is None
    mass = np.broadcast_to(1.0, len(score)) if plain else sample.mass
    entries_of = partial(_entries, sample.event, bins, mass, as_event, as_survivor)
    rising = sort_with_order(score)[0]
    earned, everyone, totals = np.empty(len(score)), np.empty(len(score)), np.zeros(3)
    for part, partners in _count_partners(score, rising, entries_of, len(bins.time)):
        earned[part], everyone[part] = partners[0] + partners[1] / 2, partners[2]
        totals += np.einsum("ij,j->i", partners, mass[rising[part]]) / 2
    return Pairs(totals, earned, everyone, rising)


def summarise(counted: Pairs, sample: Sample) -> pd.Series:
    totals, earned, everyone, rising = counted
    good, ties, pairs = totals
    counts = {"concordant": good, "discordant": pairs - good - ties, "tied_risk": ties}
    # Round-off in sums of weights can leave an empty count just below zero.
    counts = {name: np.maximum(count, 0) for name, count in counts.items()}
    if pairs <= 0:
        return pd.Series({"estimate": np.nan, "se": np.nan} | counts, name="concordance")
    estimate = (good + ties / 2) / pairs
    everyone *= estimate
    influence = np.subtract(earned, everyone, out=earned)
    if sample.resampled is not None:
        influence = np.bincount(sample.resampled.codes[rising], sample.mass[rising] * influence)
    elif not (sample.weights is sample.counts is None):
        influence *= (sample.row_weights * np.sqrt(sample.row_counts))[rising]
    se = np.sqrt(influence @ influence) / pairs
    if sample.parts_people:
        warn(
            "These rows look like pieces of longer follow-up, so the error is NaN. Pass each "
            "subject's id as `cluster`."
        )
        se = np.nan
    return pd.Series({"estimate": estimate, "se": se} | counts, name="concordance")


def _entries(
    events: np.ndarray,
    bins: Bins,
    mass: np.ndarray,
    as_event: np.ndarray | None,
    as_survivor: np.ndarray | None,
    rows: slice | np.ndarray,
) -> _Entries:
    event, first, last = events[rows], bins.first[rows], bins.last[rows]
    failing, outlasted = np.flatnonzero(event), last - event
    survives = np.flatnonzero(first <= outlasted)
    late = survives[first[survives] > 0]
    row = np.r_[failing, survives, late]
    position = np.r_[2 * last[failing], 2 * outlasted[survives] + 1, 2 * first[late] - 1]
    factor = np.ones(len(row))
    factor[len(row) - len(late) :] = -1
    if as_event is not None:
        factor[: len(failing)] = as_event[rows][failing]
    if as_survivor is not None:
        factor[len(failing) :] *= as_survivor[rows][row[len(failing) :]]
    return _Entries(row, position, factor, mass[rows][row] * factor)


def _count_partners(
    score: np.ndarray,
    rising: np.ndarray,
    entries_of: Callable[[slice | np.ndarray], _Entries],
    times: int,
) -> Iterator[tuple[slice, np.ndarray]]:
    """Yield runs of `rising`, with their rows' agreeing, tied and all partners as ``[3, rows]``."""
    # A chunk also costs a pass over all times, so it must not be much shorter than that.
    size = max(_CHUNK, 2 * times)
    begins = range(0, len(score), size)
    totals = sum(
        (entries_of(slice(at, at + size)).totals(times) for at in begins), np.zeros((times, 2))
    )
    # What lies outside the chunk and can agree with it: later events, and earlier survivors.
    outside, every = totals * [1, 0], _partners(totals)
    # Equal scores stay together, and a long run of them gets a chunk to itself.
    ordered = score[rising]
    cuts = [np.searchsorted(ordered, ordered[::size], side) for side in ("left", "right")]
    for begin, end in pairwise(np.unique(np.r_[*cuts, len(score)])):
        entries = entries_of(rising[begin:end])
        own = entries.totals(times)
        outside[:, 0] -= own[:, 0]
        agreeing, tied = _within(ordered[begin:end], entries, own)
        agreeing += _partners(outside)[entries.position]
        outside[:, 1] += own[:, 1]
        parts = (agreeing, tied, every[entries.position])
        by_row = [np.bincount(entries.row, part * entries.factor, end - begin) for part in parts]
        yield slice(begin, end), np.array(by_row)


def _partners(totals: np.ndarray) -> np.ndarray:
    """Total, by position, the survivors above an event and the events below a survivor."""
    above, below = np.cumsum(totals[::-1, 1])[::-1], np.cumsum(totals[:, 0])
    return np.column_stack([above, below]).ravel()


def _within(
    score: np.ndarray, entries: _Entries, totals: np.ndarray
) -> tuple[float | np.ndarray, np.ndarray]:
    """Total each entry's agreeing and tied partners inside a chunk of rising scores."""
    row, position, _, weight = entries
    if score[0] == score[-1] or not len(row):
        return 0.0, _partners(totals)[position]
    levels = np.cumsum(np.r_[False, score[1:] != score[:-1]])
    level, agreeing, tied = levels[row], np.empty(len(row)), np.zeros(len(row))
    # Among equal scores the events come first, so that such pairs do not count as agreeing.
    order = np.argsort(2 * level + (position & 1), kind="stable")
    agreeing[order] = _agreeing_partners(position[order], weight[order])
    if (shared := (np.bincount(levels) > 1)[level]).any():
        tied[shared] = _tied_partners(level[shared], position[shared], weight[shared])
    return agreeing, tied


def _tied_partners(group: np.ndarray, position: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """Total each entry's partners within its group."""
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
    """Total the partners in pairs whose survivor comes first, given rising scores.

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
