"""A Cox model's data, indexed and standardised."""

from dataclasses import dataclass, replace

import numpy as np

from jaxsurv.binning import Bins, bucket, slices
from jaxsurv.data.sample import Sample
from jaxsurv.engine import blocks
from jaxsurv.engine.limits import require_room
from jaxsurv.losses.cox.likelihood import Deaths
from jaxsurv.losses.cox.risk_sets import RiskSets, from_bins


def _deaths(sample: Sample, sets: RiskSets) -> Deaths:
    def total(values: np.ndarray | None) -> np.ndarray:
        sums = np.zeros(len(sets.continues))
        for run in slices(len(sample.event), 8):
            failing = run.start + np.flatnonzero(sample.event[run])
            np.add.at(sums, sets.last[failing], 1.0 if values is None else values[failing])
        return sums

    number = total(sample.counts)
    return Deaths(number if sample.weights is None else total(sample.mass), number)


@dataclass(frozen=True)
class Problem:
    sample: Sample
    ties: str
    bins: Bins
    sets: RiskSets  # on the host, with times padded to a bucket
    deaths: Deaths
    standardiser: blocks.Standardiser
    offset: np.ndarray | None  # centred
    offset_centre: float
    x_blocks: np.ndarray  # [blocks, padded p, size], standardised; the device shares it on a CPU

    @classmethod
    def of(cls, sample: Sample, x: blocks.Matrix, ties: str) -> "Problem":
        bins, (rows, columns) = sample.bins(), x.shape
        remedy = "Use fewer columns, round the times, or fit to a `scan`."
        require_room(columns, remedy, (rows + len(bins.time)) * columns)
        standardiser = blocks.Standardiser.of(x)
        x_blocks = blocks.split_design(
            x, blocks.block_size(rows, columns, light=True), standardiser
        )
        return cls._indexed(sample, ties, bins, standardiser, x_blocks)

    @classmethod
    def _indexed(
        cls,
        sample: Sample,
        ties: str,
        bins: Bins,
        standardiser: blocks.Standardiser,
        x_blocks: np.ndarray,
    ) -> "Problem":
        length = bucket(len(bins.time), smallest=256)
        sets = from_bins(bins, sample.event, length, sample.start is not None)
        deaths = _deaths(sample, sets)
        centre = (
            0.0 if sample.offset is None else float(np.average(sample.offset, weights=sample.mass))
        )
        offset = None if sample.offset is None else sample.offset - centre
        return cls(sample, ties, bins, sets, deaths, standardiser, offset, centre, x_blocks)

    def recipe(self) -> tuple:
        # A scan's blocks are only examples of its rows, which nothing needs after the fit.
        x = None if self.sample.scanned else self.x()
        return Problem._again, (
            self.sample,
            self.ties,
            self.standardiser,
            x,
            *self.x_blocks.shape[1:],
        )

    @classmethod
    def _again(
        cls,
        sample: Sample,
        ties: str,
        standardiser: blocks.Standardiser,
        x: np.ndarray | None,
        width: int,
        size: int,
    ) -> "Problem":
        x_blocks = (
            np.empty((0, width, size)) if x is None else blocks.split_design(x, size, None, width)
        )
        return cls._indexed(sample, ties, sample.bins(), standardiser, x_blocks)

    @property
    def mass(self) -> np.ndarray | None:
        """What each row counts for; None if that is one throughout."""
        return None if self.sample.weights is self.sample.counts is None else self.sample.mass

    def recounted(self, counts: np.ndarray) -> "Problem":
        sample = replace(self.sample, counts=counts)
        return replace(self, sample=sample, deaths=_deaths(sample, self.sets))

    def x(self) -> np.ndarray:
        """Copy out the standardised ``[rows, p]`` design."""
        parts = self.x_blocks[:, : len(self.standardiser.scale)]
        return np.concatenate(parts, axis=1).T[: len(self.sample.stop)]
