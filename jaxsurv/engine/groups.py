"""Rows that each name a few groups, and a likelihood's curvature in those groups' effects.

The rows stay in their blocks. Only what has an entry for each group passes to or from the host.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple, cast

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsurv.binning import bucket
from jaxsurv.engine import blocks, devices, transfers
from jaxsurv.engine.assembly import add_to_cells, read_cells
from jaxsurv.engine.by_rows import Beside, ColumnCurvature, RowCurvature, SparseBlock, by_row
from jaxsurv.engine.protocols import Block, PyTree
from jaxsurv.engine.rows import MemoryRows
from jaxsurv.engine.runtime.kernels import kernel
from jaxsurv.engine.runtime.lanes import in_lanes
from jaxsurv.engine.tables import PooledTable

_FEW_GROUPS = 128  # for which one product with the identity costs less than many with vectors


def _of_rows(values: Array, codes: Array) -> Array:
    """Add up the ``[groups, ...]`` values of each row's groups."""
    return sum((read_cells(values, own) for own in codes[1:]), read_cells(values, codes[0]))


@kernel(static=0)
def _shift(values: Array, codes: Array) -> Array:
    return _of_rows(values, codes)


@kernel(static=0, running=True)
def _add_by_group(total: Array, codes: Array, values: Array) -> Array:
    return add_to_cells(total, list(codes), [values] * len(codes))


@kernel(static=0, running=True)
def _add_derivatives(total: Array, codes: Array, slopes: Array, diagonal: Array) -> Array:
    return _add_by_group(total, codes, jnp.stack([slopes, diagonal, jnp.maximum(diagonal, 0)], 1))


class _Entries(NamedTuple):
    """A block's rows: their groups, their cells of the table, and their rates in those."""

    codes: PyTree  # [groups of a row, size]
    cells: PyTree  # [few, size]
    rates: PyTree  # [few, size]


@kernel(static=0, running=True)
def _add_to_table(table: Array, rows: _Entries, directions: Array) -> Array:
    change = _of_rows(directions, rows.codes)
    return add_to_cells(table, list(rows.cells), [rate[:, None] * change for rate in rows.rates])


@kernel(static=0, running=True)
def _add_from_table(total: Array, rows: _Entries, table: Array) -> Array:
    pairs = zip(rows.cells, rows.rates, strict=True)
    first, *others = (rate[:, None] * read_cells(table, cell) for cell, rate in pairs)
    return _add_by_group(total, rows.codes, sum(others, first))


@dataclass(eq=False)
class Membership:
    codes: np.ndarray  # [rows, groups of a row] int32
    size: int  # the number of groups
    _in_blocks: dict[tuple, list[PyTree]] = field(default_factory=dict)

    @property
    def padded_size(self) -> int:
        """Spare rows belong to one more group."""
        return bucket(self.size + 1, 256)

    def in_blocks(self, rows: MemoryRows) -> list[PyTree]:
        """The rows of one fit differ in their weights and offsets, and never in their order."""
        if (key := (rows.size, devices.placement())) not in self._in_blocks:
            self._in_blocks[key] = transfers.upload(rows.cut(self.codes, self.size))
        return self._in_blocks[key]

    @cached_property
    def indicators(self) -> SparseBlock:
        """On the host."""
        return SparseBlock(by_row(self.codes, np.ones(self.codes.shape), self.size).tocsc())

    def totals(
        self, rows: MemoryRows, add: Callable[[Array, Array, int], Array], width: int
    ) -> np.ndarray:
        """``add(total, codes, block's number)`` continues a ``[groups, width]`` total."""
        codes = self.in_blocks(rows)
        total = rows.fold_items(
            lambda total, at: add(total, codes[at], at),
            range(len(codes)),
            lambda: transfers.filled((self.padded_size, width)),
            cells=max(self.size, 4096),
        )
        return np.asarray(total)[: self.size]


class ByGroup(NamedTuple):
    """A `Shift`: each row has the sum of its groups' values."""

    groups: Membership
    values: np.ndarray

    def in_blocks(self, rows: MemoryRows) -> list[PyTree]:
        values = transfers.upload(blocks.widen(self.values, self.groups.padded_size))
        return [_shift(values, codes) for codes in self.groups.in_blocks(rows)]

    def by_row(self) -> np.ndarray:
        return self.values[self.groups.codes].sum(axis=1)


class GroupDerivatives(NamedTuple):
    """Totals by group of the loss's derivatives in the rows' offsets."""

    slopes: np.ndarray
    diagonal: np.ndarray
    positive: np.ndarray  # the diagonal, without any row's negative part

    @classmethod
    def of(cls, curvature: RowCurvature, groups: Membership) -> "GroupDerivatives":
        def add(total: Array, codes: Array, at: int) -> Array:
            return _add_derivatives(total, codes, *curvature.in_blocks[at][:2])

        return cls(*groups.totals(curvature.rows, add, 3).T)


@dataclass(eq=False)
class GroupCurvature(Beside):
    """The part of the Hessian in the groups' effects that comes through the table.

    On a CPU, SciPy does the two sparse products: XLA's take it two to three times as long.
    """

    rows: RowCurvature
    groups: Membership

    @property
    def _table(self) -> PooledTable:
        return cast(PooledTable, self.rows.table)

    @cached_property
    def _entries(self) -> list[_Entries]:
        pairs = zip(self.groups.in_blocks(self.rows.rows), self.rows.in_blocks, strict=True)
        return [_Entries(codes, cells, rates) for codes, (_, _, cells, rates) in pairs]

    @cached_property
    def _on_host(self) -> ColumnCurvature:
        return ColumnCurvature(self.rows, self.groups.indicators)

    def _to_table(self, directions: np.ndarray) -> PyTree:
        if not devices.on_accelerator():
            return self._on_host.by_cell @ directions
        padded = np.pad(directions, [(0, self.groups.padded_size - len(directions)), (0, 0)])
        padded, size = transfers.upload(padded), self._table.size
        return self.rows.rows.fold_items(
            lambda table, entries: _add_to_table(table, entries, padded),
            self._entries,
            lambda: transfers.filled((size, directions.shape[1])),
            cells=size,
        )

    def to_table(self, directions: np.ndarray) -> np.ndarray:
        """Give the ``[cells, m]`` changes in the table along ``[groups, m]`` directions."""
        return self._table.in_runs(self._to_table, directions)

    def from_table(self, by_cell: PyTree) -> np.ndarray:
        """Multiply ``[cells, ..., m]`` by the transpose of what `to_table` does."""
        if not devices.on_accelerator():
            return self._on_host.from_table(by_cell)
        table = by_cell.reshape(self._table.size, by_cell.shape[-1])

        def add(total: Array, _: Array, at: int) -> Array:
            return _add_from_table(total, self._entries[at], table)

        return self.groups.totals(self.rows.rows, add, table.shape[1])

    def totals(self, work: Callable[[Block], PyTree]) -> np.ndarray:
        rows = self.rows.rows
        first = work(rows.blocks[0])

        def add(total: Array, codes: Array, at: int) -> Array:
            return _add_by_group(total, codes, work(rows.blocks[at]) if at else first)

        return self.groups.totals(rows, add, first.shape[1])

    def against(self, other: ColumnCurvature) -> np.ndarray:
        return self._on_host.against(other)

    def _through_table(self, directions: np.ndarray) -> np.ndarray:
        table, count = self._table, directions.shape[1]
        if devices.on_accelerator():  # where nothing with an entry for each cell need come back
            return table.in_runs(
                lambda run: self.from_table(table.bend(self._to_table(run))), directions
            )
        entries = self._on_host.by_cell.nnz

        def multiply(columns: Sequence[int]) -> np.ndarray:
            return self.from_table(table.bent(self._to_table(directions[:, columns])))

        return np.hstack(in_lanes(multiply, range(count), entries * count >> 19))

    @cached_property
    def _whole_through_table(self) -> np.ndarray:
        return self._through_table(np.eye(self.groups.size))

    def through_table(self, directions: np.ndarray) -> np.ndarray:
        """Multiply ``[groups, m]`` by that part of the Hessian."""
        if self.rows.table is None or not directions.size:
            return np.zeros(directions.shape)
        if len(directions) <= _FEW_GROUPS and self._table.size * len(directions) <= 1 << 20:
            return self._whole_through_table @ directions
        return self._through_table(directions)
