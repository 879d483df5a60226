"""Rows in memory, on one device or several."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce

import jax
import numpy as np
import scipy

from jaxsurv.engine import blocks, devices, sandwich, transfers
from jaxsurv.engine.blocks import add
from jaxsurv.engine.by_rows import SparseBlock
from jaxsurv.engine.design import Dense
from jaxsurv.engine.protocols import Block, Design, PyTree, Rows, Shift, Total, Units
from jaxsurv.engine.runtime.lanes import in_lanes


def units_in_memory(rows: Rows) -> Units:
    assert isinstance(rows, MemoryRows)
    return rows.units


def units_of_rows(units: Units) -> "scipy.sparse.csr_array":
    """Give the matrix that turns rows' weighted scores into those of independent units."""
    rows = np.arange(units.length)
    if units.cluster is not None:
        return scipy.sparse.csr_array((np.ones(len(rows)), (units.cluster, rows)))
    copies = np.ones(len(rows)) if units.counts is None else np.maximum(units.counts, 1)
    return scipy.sparse.csr_array((copies**-0.5, (rows, rows)))


def most_lanes(rows: int, cells: int) -> int:
    """Each lane fills a total of its own, which pays only if that is short beside the rows."""
    return 1 if devices.several() or devices.on_accelerator() else rows // max(4 * cells, 1)


@dataclass(frozen=True, eq=False)
class MemoryRows(Rows):
    blocks: list[Block]
    units: Units
    size: int
    order: np.ndarray | None = None  # the row at each position in the blocks, or -1 for none
    padding: PyTree = None  # the outcome of a spare row, unless that is the first row's
    resident = True

    @classmethod
    def of(
        cls,
        designs: Sequence[Design] | None,
        outcome: PyTree,
        units: Units,
        size: int,
        offset: np.ndarray | None = None,
        order: np.ndarray | None = None,
        padding: PyTree = None,
    ) -> "MemoryRows":
        """Cut an `outcome` of ``[rows, ...]`` arrays to match the blocks' `designs`."""
        empty = cls([], units, size, order)
        leaves, structure = jax.tree.flatten(outcome)
        fills = [leaf[0] for leaf in leaves] if padding is None else jax.tree.leaves(padding)
        parts = zip(*map(empty.cut, leaves, fills), strict=True)
        outcomes = [jax.tree.unflatten(structure, part) for part in parts]
        weights = empty._weights()
        if offset is None:
            offsets = [transfers.ones_then_zeros(size, 0)] * len(weights)
        else:
            offsets = empty.cut(offset)
        designs = [Dense(np.zeros((0, size)))] * len(weights) if designs is None else designs
        made = list(map(Block, designs, offsets, weights, outcomes))
        return cls(transfers.put_rows(made), units, size, order, padding)

    @property
    def in_one_piece(self) -> bool:
        return len(self.blocks) == 1 and blocks.is_small(self.size) and not devices.several()

    def cut(self, values: np.ndarray, fill: np.ndarray | float = 0) -> list[np.ndarray]:
        """Lay out ``[rows, ...]`` values as the blocks are."""
        if self.order is not None:
            values = values.take(self.order, axis=0)
            values[self.order < 0] = fill
        return blocks.cut(values, self.size, fill)

    def _weights(self, power: int = 1) -> list[PyTree]:
        length, mass = self.units.length, self.units.mass(power)
        if mass is not None or (self.order is not None and len(self.order) > length):
            mass = transfers.narrowed(np.ones(length) if mass is None else mass)
            return list(map(transfers.as_floats, self.cut(mass)))
        whole, rest = divmod(length, self.size)
        last = [transfers.ones_then_zeros(self.size, rest)] if rest else []
        return [transfers.ones_then_zeros(self.size, self.size)] * whole + last

    def fold(
        self,
        step: Callable[[Total, Block], Total],
        start: Callable[[], Total],
        join: Callable[[Total, Total], Total] = add,
        cells: int = 0,
    ) -> Total:
        return self.fold_items(step, self.blocks, start, join, cells)

    def fold_items(
        self,
        step: Callable[[Total, PyTree], Total],
        items: Sequence[PyTree],
        start: Callable[[], Total],
        join: Callable[[Total, Total], Total] = add,
        cells: int = 0,
    ) -> Total:
        """Do as `fold`, over any `items`, of which there is one for each block."""
        most = 1 if len(items) == 1 else most_lanes(self.units.length, cells)
        return reduce(join, in_lanes(lambda run: reduce(step, run, start()), items, most))

    def map(self, work: Callable[[Block], PyTree], times: np.ndarray | None = None) -> np.ndarray:
        return self.joined(map(work, self.blocks), times)

    def joined(self, parts: Iterable[PyTree], times: np.ndarray | None = None) -> np.ndarray:
        """Put the blocks' ``[size, ...]`` results in input order, on the host."""
        return blocks.join(parts, self.units.length, times, self.order)

    def each(self, work: Callable[[Block], PyTree]) -> list[PyTree]:
        runs = in_lanes(
            lambda run: list(map(work, run)), self.blocks, most_lanes(self.units.length, 4096)
        )
        return [result for run in runs for result in run]

    def totals_by(self, columns: SparseBlock, work: Callable[[Block], PyTree]) -> np.ndarray:
        """Multiply what `map` would give on the left by the transpose of sparse columns."""
        parts = columns.cut(lambda: self.cut(np.arange(self.units.length), -1))

        def step(total: np.ndarray, at: int) -> np.ndarray:
            return total + parts[at] @ np.asarray(work(self.blocks[at]))

        return self.fold_items(step, range(len(parts)), lambda: np.zeros(()), add, 4096)

    def shifted(self, eta: Shift) -> "MemoryRows":
        parts = self.cut(eta) if isinstance(eta, np.ndarray) else eta.in_blocks(self)
        offsets = map(transfers.added, (block.offset for block in self.blocks), parts)
        pairs = zip(self.blocks, transfers.put_rows(list(offsets)), strict=True)
        return replace(self, blocks=[block._replace(offset=offset) for block, offset in pairs])

    def with_designs(self, redesign: Callable[[Design], Design]) -> "MemoryRows":
        return replace(self, blocks=[b._replace(design=redesign(b.design)) for b in self.blocks])

    def reweighted(self, counts: np.ndarray) -> "MemoryRows":
        other = replace(self, units=replace(self.units, counts=counts))
        pairs = zip(self.blocks, transfers.put_rows(other._weights()), strict=True)
        return replace(other, blocks=[block._replace(weight=weight) for block, weight in pairs])

    def sketch(self, count: int) -> "MemoryRows":
        """Make `count` blocks of rows taken at random, and weighted to stand for all."""
        source = np.random.default_rng(0).integers(len(self.blocks), size=(count, self.size))

        def picked(chosen: np.ndarray, *parts: PyTree) -> np.ndarray:
            taken = np.array(parts[0])
            if taken.shape[-1] == self.size:
                for at, part in enumerate(parts):
                    places = np.flatnonzero(chosen == at)
                    taken[..., places] = np.asarray(part)[..., places]
            return taken

        made = [jax.tree.map(partial(picked, chosen), *self.blocks) for chosen in source]
        made = [block._replace(weight=block.weight * len(self.blocks) / count) for block in made]
        return MemoryRows(transfers.put_rows(made), Units(count * self.size), self.size)

    def score_totals(self, scores: Callable[[Block], PyTree]) -> np.ndarray:
        cluster, clusters = self.units.cluster, self.units.clusters
        weights = self._weights(power=2 if cluster is None else 1)
        codes = [None] * len(weights) if cluster is None else self.cut(cluster.astype(np.int32))

        def step(total: PyTree, at: int) -> PyTree:
            return sandwich.add_scores(
                total, scores(self.blocks[at]), weights[at], codes[at], clusters
            )

        return np.asarray(self.fold_items(step, range(len(weights)), lambda: None, add, clusters))

    def column(self, read: Callable[[Block], PyTree]) -> np.ndarray:
        """Put one of the blocks' ``[..., size]`` arrays back together, as ``[rows, ...]``."""
        return self.map(lambda block: np.moveaxis(np.asarray(read(block)), -1, 0))

    def __reduce__(self) -> tuple:
        """Whole columns pickle smaller than blocks: they are often the sample's own."""
        leaves, structure = jax.tree.flatten(self.blocks[0])
        columns = [
            self.column(lambda block, at=at: jax.tree.leaves(block)[at])  # type: ignore[misc]
            for at in range(len(leaves))
        ]
        whole = jax.tree.unflatten(structure, columns)._replace(weight=None)
        forms = [jax.tree.structure(block.design) for block in self.blocks]
        return _from_columns, (whole, forms, self.units, self.size, self.order, self.padding)


def _from_columns(
    whole: Block, forms: list, units: Units, size: int, order: np.ndarray | None, padding: PyTree
) -> MemoryRows:
    cut = MemoryRows([], units, size, order).cut
    parts = zip(*(cut(leaf, leaf[0]) for leaf in jax.tree.leaves(whole.design)), strict=True)
    designs = list(map(jax.tree.unflatten, forms, parts))
    return MemoryRows.of(designs, whole.outcome, units, size, whole.offset, order, padding)
