"""Take strata of one shape together, so that many small ones cost no more than a few large."""

from collections.abc import Iterator
from typing import Literal, NamedTuple

import numpy as np

from jaxsurv.binning import rank, slices
from jaxsurv.data.new_rows import NewRows
from jaxsurv.models.cox.baseline import RiskTable


class LikeStrata(NamedTuple):
    """Strata with equally many event times, and equally many complete new rows."""

    strata: np.ndarray  # [strata]
    part: np.ndarray  # [strata, times]: positions in the table
    members: np.ndarray  # [strata, rows], rising within each


def like_strata(table: RiskTable, rows: NewRows, width: int) -> Iterator[LikeStrata]:
    """`width` is how many numbers are worked out for each row."""
    complete = np.flatnonzero(~np.isnan(rows.offset))
    if not len(complete):
        return
    strata, sizes = np.zeros(1, int), np.array([len(complete)])
    if rows.stratum.any():
        complete = complete[np.argsort(rows.stratum[complete], kind="stable")]
        strata, position = rank(rows.stratum[complete])
        sizes = np.bincount(position)
    begins, lengths = np.cumsum(sizes) - sizes, np.diff(table.edges)[strata]
    shape = rank(lengths * (sizes.max() + 1) + sizes)[1]
    for alike in np.split(np.argsort(shape, kind="stable"), np.cumsum(np.bincount(shape))[:-1]):
        size, length = sizes[alike[0]], lengths[alike[0]]
        for own in (alike[run] for run in slices(len(alike), (size + length) * width)):
            part = table.edges[strata[own], None] + np.arange(length)
            whole = len(strata) == 1
            members = complete[None] if whole else complete[begins[own, None] + np.arange(size)]
            yield LikeStrata(strata[own], part, members)


def pick(values: np.ndarray, count: np.ndarray) -> np.ndarray:
    """Index each stratum's ``[strata, times, ...]`` values by its own ``[strata, m]`` counts."""
    return values[np.arange(len(values))[:, None], count]


def search(
    ordered: np.ndarray, values: np.ndarray, side: Literal["left", "right"] = "right"
) -> np.ndarray:
    """Do as `np.searchsorted` in each stratum, for ``[strata or 1, m]`` values."""
    if len(ordered) == 1:
        return np.searchsorted(ordered[0], values, side)
    own = np.arange(len(ordered))[:, None]

    def pairs(part: np.ndarray) -> np.ndarray:  # complex numbers sort by their real part first
        both = np.empty((len(own), part.shape[1]), complex)
        both.real, both.imag = own, np.where(np.isnan(part), np.inf, part)
        return both

    return np.searchsorted(pairs(ordered).ravel(), pairs(values), side) - own * ordered.shape[1]
