"""A Cox model's data, indexed and standardised."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, reduce

import numpy as np
from jax import Array

from jaxsurv.binning import Bins, slices
from jaxsurv.data.sample import Sample
from jaxsurv.engine import blocks, devices, transfers
from jaxsurv.engine.design import Blocks, Matrix, Standardiser, split_design
from jaxsurv.engine.limits import require_room
from jaxsurv.engine.protocols import Shift
from jaxsurv.engine.runtime.lanes import meanwhile
from jaxsurv.losses.cox.risk_sets import RiskSets, from_bins

# Beyond this many numbers a per-time table leaves the cache. The rows are then put in order of
# spans of time, so that a block touches only a short stretch of it.
_LONG_TABLE = 1 << 20
_SPAN = 2048
_BYTES_PER_SUM = 8.0 * 8  # for each time and column, in the tables of a Hessian on an accelerator
_REMEDY = "Use fewer columns, round the times, or fit to a `scan`."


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
    x_blocks: Blocks  # standardised, where the kernels run
    order: np.ndarray | None  # the row at each position in them, unless that is the input order
    shifts: tuple[Shift, ...]  # which add up to the `offset`
    offset_centre: float

    @classmethod
    def of(
        cls,
        sample: Sample,
        x: Matrix,
        ties: str,
        scaled: Standardiser | None = None,
        spare: np.ndarray | None = None,
        twin: "Problem | None" = None,
    ) -> "Problem":
        """`scaled` is the standardiser that `x` has already been through, if any, and `spare` is
        as in `split_design`. A `twin` is another outcome's problem, with the very same `x`.
        """
        rows, columns = x.shape
        standardiser = scaled or Standardiser.of(x)

        def lay_out(order: np.ndarray | None = None) -> Blocks:
            if twin is not None and twin.order is None and order is None:
                return twin.x_blocks
            size = blocks.block_size(rows, columns)
            return split_design(x, size, None if scaled else standardiser, None, order, spare)

        if devices.on_accelerator():  # which takes the rows in any order
            require_room(columns, _REMEDY)
            (x_blocks, bins), order = meanwhile(lay_out, sample.bins), None
            what = f"the sums at {len(bins.time):,} event times"
            devices.require_device_memory(_BYTES_PER_SUM * len(bins.time) * columns, what)
        else:
            bins = sample.bins()
            require_room(columns, _REMEDY, (rows + 3 * len(bins.time)) * columns)
            order = None if sample.scanned else _order_in_time(bins, columns)
            x_blocks = lay_out(order)
        problem = cls(sample, ties, bins, standardiser, x_blocks, order, (), 0.0)
        if sample.offset is None:
            return problem
        centre = float(np.average(sample.offset, weights=sample.mass))
        return replace(problem, shifts=(sample.offset - centre,), offset_centre=centre)

    def __reduce__(self) -> tuple:
        # A scan's blocks are only examples of its rows, which nothing needs after the fit.
        x = np.zeros((1, len(self.standardiser.scale))) if self.sample.scanned else self.x()
        parts = (self.sample, x, self.ties, self.standardiser)
        return Problem.of, parts, {"shifts": self.with_offset(self.offset).shifts}

    @cached_property
    def offset(self) -> np.ndarray | None:
        """Centred, and on the host."""
        parts = [own if isinstance(own, np.ndarray) else own.by_row() for own in self.shifts]
        return reduce(np.add, parts) if parts else None

    def with_offset(self, offset: np.ndarray | None) -> "Problem":
        return replace(self, shifts=() if offset is None else (offset,))

    @property
    def width(self) -> int:
        """That of the design, with its padding."""
        return self.x_blocks[0].shape[0]

    @property
    def block_size(self) -> int:
        return self.x_blocks[0].shape[1]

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

    def shifted(self, eta: Shift) -> "Problem":
        return replace(self, shifts=(*self.shifts, eta))

    def without_design(self) -> "Problem":
        none = np.zeros((len(self.sample.stop), 0))
        x_blocks = split_design(none, blocks.block_size(*none.shape), None)
        return replace(self, standardiser=Standardiser.none(0), x_blocks=x_blocks, order=None)

    @cached_property
    def _on_host(self) -> np.ndarray:
        """``[blocks, padded p, size]``. They come back from an accelerator only if they must."""
        return np.asarray(self.x_blocks)

    def product(self, coefficients: np.ndarray) -> np.ndarray:
        """Multiply the standardised design by ``[p, m]``."""
        return self.by_row(_product(x, coefficients) for x in self.x_blocks)

    def total(self, weights: np.ndarray) -> np.ndarray:
        """Add up the standardised design's rows, each with a weight."""
        parts = blocks.cut(weights if self.order is None else weights[self.order], self.block_size)
        totals = map(weighted_total, self.x_blocks, parts)
        return np.sum(list(totals), axis=0)[: len(self.standardiser.scale)]

    def x(self) -> np.ndarray:
        """Copy out the standardised ``[rows, p]`` design."""
        return self.by_row(np.asarray(x)[: len(self.standardiser.scale)].T for x in self.x_blocks)

    def by_row(self, parts: Iterable[np.ndarray], times: np.ndarray | None = None) -> np.ndarray:
        """Put a result for each of `x_blocks` in input order."""
        return blocks.join(parts, len(self.sample.stop), times, self.order)

    def positions(self, rows: np.ndarray) -> np.ndarray:
        """Find some rows in the blocks."""
        if self.order is None:
            return rows
        position = np.empty_like(self.order)
        position[self.order] = np.arange(len(position))
        return position[rows]

    def columns_at(self, rows: np.ndarray) -> np.ndarray:
        """Give the standardised design of some rows, as ``[p, rows]``."""
        width, size = self.width, self.block_size
        block, row = np.divmod(self.positions(rows), size)
        cells, flat = block * width * size + row, self._on_host.reshape(-1)
        columns = [flat[at * size :].take(cells) for at in range(len(self.standardiser.scale))]
        return np.reshape(columns, (len(columns), len(rows)))

    def events(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield the design and the time indices of runs of events, in input order."""
        size, columns = self.block_size, len(self.standardiser.scale)
        position = self.positions(failing := np.flatnonzero(self.sample.event))
        for run in slices(len(failing), columns):
            block, row = np.divmod(position[run], size)
            yield self._on_host[block, :columns, row], self.bins.last[failing[run]]


@transfers.where_the_rows_are
def _product(x: Array, coefficients: Array) -> Array:
    return x[: len(coefficients)].T @ coefficients


@transfers.where_the_rows_are
def weighted_total(x: Array, weights: Array) -> Array:
    return x.__array_namespace__().einsum("pn,n->p", x, weights)


def without_columns(sample: Sample, ties: str) -> Problem:
    return Problem.of(sample, np.zeros((len(sample.stop), 0)), ties)
