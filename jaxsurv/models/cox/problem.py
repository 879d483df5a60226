"""A Cox model's data, indexed and standardised."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from jaxsurv.binning import Bins, slices
from jaxsurv.data.sample import Sample
from jaxsurv.engine import blocks
from jaxsurv.engine.design import Matrix, Standardiser, split_design
from jaxsurv.engine.limits import require_room
from jaxsurv.losses.cox.risk_sets import RiskSets, from_bins

# Beyond this many numbers a per-time table leaves the cache. The rows are then put in order of
# spans of time, so that a block touches only a short stretch of it.
_LONG_TABLE = 1 << 20
_SPAN = 2048


def _order_in_time(bins: Bins, columns: int) -> np.ndarray | None:
    if len(bins.time) * columns <= _LONG_TABLE:
        return None
    span = (bins.last // _SPAN + 1).astype(np.min_scalar_type(len(bins.time) // _SPAN + 1))
    return np.argsort(span, kind="stable")


@dataclass(frozen=True)
class Problem:
    sample: Sample
    ties: str
    bins: Bins
    standardiser: Standardiser
    x_blocks: np.ndarray  # [blocks, padded p, size], standardised; the device shares it on a CPU
    order: np.ndarray | None  # the row at each position in them, unless that is the input order
    offset: np.ndarray | None  # centred
    offset_centre: float

    @classmethod
    def of(
        cls, sample: Sample, x: Matrix, ties: str, scaled: Standardiser | None = None
    ) -> "Problem":
        """`scaled` is the standardiser that `x` has already been through, if any."""
        bins, (rows, columns) = sample.bins(), x.shape
        remedy = "Use fewer columns, round the times, or fit to a `scan`."
        require_room(columns, remedy, (rows + 3 * len(bins.time)) * columns)
        standardiser = scaled or Standardiser.of(x)
        order = None if sample.scanned else _order_in_time(bins, columns)
        size = blocks.block_size(rows, columns)
        x_blocks = split_design(x, size, None if scaled else standardiser, order=order)
        offset, centre = sample.offset, 0.0
        if offset is not None:
            centre = float(np.average(offset, weights=sample.mass))
            offset = offset - centre
        return cls(sample, ties, bins, standardiser, x_blocks, order, offset, centre)

    def __reduce__(self) -> tuple:
        # A scan's blocks are only examples of its rows, which nothing needs after the fit.
        x = np.zeros((1, len(self.standardiser.scale))) if self.sample.scanned else self.x()
        parts = (self.sample, x, self.ties, self.standardiser)
        return Problem.of, parts, {"offset": self.offset}

    @cached_property
    def sets(self) -> RiskSets:
        """On the host, with the times padded to a standard length."""
        length = blocks.padded_times(len(self.sample.stop), len(self.bins.time))
        return from_bins(self.bins, self.sample.event, length, self.sample.start is not None)

    @cached_property
    def _events(self) -> tuple[np.ndarray, np.ndarray]:
        return self.events_by_time(self.sample.counts)

    @property
    def event_count(self) -> np.ndarray:
        return self._events[0]

    @property
    def event_weight(self) -> np.ndarray:
        return self._events[1]

    def events_by_time(self, counts: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        """Give the events' number and weight at each time, for rows with ``[..., rows]`` counts."""
        failing, weights = np.flatnonzero(self.sample.event), self.sample.weights
        time, length = self.bins.last.take(failing).astype(np.intp), len(self.sets.continues)

        def by_time(values: np.ndarray) -> np.ndarray:
            return np.apply_along_axis(lambda own: np.bincount(time, own, length), -1, values)

        copies = np.ones(len(failing)) if counts is None else counts.take(failing, axis=-1)
        count = by_time(copies)
        return count, count if weights is None else by_time(copies * weights[failing])

    def recounted(self, counts: np.ndarray) -> "Problem":
        return replace(self, sample=replace(self.sample, counts=counts))

    def shifted(self, eta: np.ndarray) -> "Problem":
        return replace(self, offset=eta if self.offset is None else self.offset + eta)

    def x(self) -> np.ndarray:
        """Copy out the standardised ``[rows, p]`` design."""
        return self.by_row(block[: len(self.standardiser.scale)].T for block in self.x_blocks)

    def by_row(self, parts: Iterable[np.ndarray], times: np.ndarray | None = None) -> np.ndarray:
        """Put a result for each of `x_blocks` in input order."""
        return blocks.join(parts, len(self.sample.stop), times, self.order)

    def _positions(self, rows: np.ndarray) -> np.ndarray:
        if self.order is None:
            return rows
        position = np.empty_like(self.order)
        position[self.order] = np.arange(len(position))
        return position[rows]

    def columns_at(self, rows: np.ndarray) -> np.ndarray:
        """Give the standardised design of some rows, as ``[p, rows]``."""
        width, size = self.x_blocks.shape[1:]
        block, row = np.divmod(self._positions(rows), size)
        cells, flat = block * width * size + row, self.x_blocks.reshape(-1)
        columns = [flat[at * size :].take(cells) for at in range(len(self.standardiser.scale))]
        return np.reshape(columns, (len(columns), len(rows)))

    def events(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield the design and the time indices of runs of events, in input order."""
        size, columns = self.x_blocks.shape[2], len(self.standardiser.scale)
        position = self._positions(failing := np.flatnonzero(self.sample.event))
        for run in slices(len(failing), columns):
            block, row = np.divmod(position[run], size)
            yield self.x_blocks[block, :columns, row], self.bins.last[failing[run]]


def without_columns(sample: Sample, ties: str) -> Problem:
    return Problem.of(sample, np.zeros((len(sample.stop), 0)), ties)
