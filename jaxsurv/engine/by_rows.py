"""A likelihood's curvature in the rows' offsets, as an operator. Its products here are the host's.

Whatever adds to η beside the dense design does so through the offset: sparse columns, the effects
of groups, or a candidate covariate. The Hessian in the offsets is diag(c) + Tᵀ B T. T is the
table's derivative, with an entry or two for each row, and B is the loss's curvature in the table.
Independent rows have only the diagonal.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

import numpy as np
import scipy

from jaxsurv.engine.runtime.blas import one_blas_thread
from jaxsurv.engine.runtime.lanes import in_lanes

Sparse = Any  # one of SciPy's arrays


class Table(Protocol):
    """How the rows meet in a likelihood's table, at one point."""

    size: int  # the number of cells

    @property
    def entries(self) -> tuple[np.ndarray, np.ndarray]:
        """``[rows, few]``: each row's cells, and its rates in them."""

    def bent(self, changes: np.ndarray) -> np.ndarray:
        """Multiply ``[cells, m]`` changes in the table by B."""

    def forms(self, changes: np.ndarray) -> np.ndarray:
        """Give tᵀBt for each column t."""

    def score_parts(self, changes: np.ndarray) -> tuple[Sparse, np.ndarray]:
        """Give K and C, where KC is what those changes add to each row's weighted slope."""


def by_row(cells: np.ndarray, values: np.ndarray, size: int) -> Sparse:
    """Put each row's ``[rows, few]`` values in its cells of a sparse ``[rows, size]`` array."""
    starts = np.arange(0, cells.size + 1, cells.shape[1], dtype=cells.dtype)
    return scipy.sparse.csr_array((values.ravel(), cells.ravel(), starts), (len(cells), size))


@dataclass(eq=False)
class RowCurvature:
    rows: Any  # in memory
    # For each block: its `slopes` and `diagonal` and, with a table, ``[few, size]`` entries.
    in_blocks: list[tuple]
    table: Table | None = None

    @cached_property
    def slopes(self) -> np.ndarray:
        """``[rows]``: the loss's derivative in each offset."""
        return self.rows.joined(block[0] for block in self.in_blocks)

    @cached_property
    def diagonal(self) -> np.ndarray:
        return self.rows.joined(block[1] for block in self.in_blocks)

    @cached_property
    def to_table(self) -> Sparse:
        """T, as ``[cells, rows]``."""
        assert self.table is not None
        return by_row(*self.table.entries, self.table.size).T

    def product(self, directions: np.ndarray) -> np.ndarray:
        """Multiply ``[rows, m]`` by the Hessian."""
        product = self.diagonal[:, None] * directions
        if self.table is not None:
            product += self.to_table.T @ self.table.bent(self.to_table @ directions)
        return product

    def scores(self, columns: np.ndarray) -> np.ndarray:
        """Give the rows' weighted scores for ``[rows, m]`` columns that are added to η."""
        scores = -self.slopes[:, None] * columns
        if self.table is not None:
            shares, changes = self.table.score_parts(self.to_table @ columns)
            scores -= shares @ changes
        return scores


@dataclass(eq=False)
class SparseBlock:
    """Columns that are mostly zeros, in the layouts that their products need."""

    by_columns: Sparse  # [rows, columns]

    def __reduce__(self) -> tuple:
        return SparseBlock, (self.by_columns,)

    def __post_init__(self) -> None:
        self._cut: list[Sparse] = []

    @cached_property
    def by_rows(self) -> Sparse:
        return self.by_columns.tocsr()

    def cut(self, positions: Callable[[], list[np.ndarray]]) -> list[Sparse]:
        """Give its transpose for each block, whose rows have these `positions`, or -1 if spare."""
        if not self._cut:
            spare = scipy.sparse.csr_array((1, self.by_columns.shape[1]))
            padded = scipy.sparse.vstack([self.by_rows, spare], "csr")
            self._cut = [padded[rows].T for rows in positions()]
        return self._cut


class Beside(Protocol):
    """Columns Z that stand beside the dense design, at one point of the likelihood."""

    def totals(self, work: Callable[[Any], Any]) -> np.ndarray:
        """Multiply the blocks' ``[size, m]`` results on the left by Zᵀ."""

    def from_table(self, by_cell: Any) -> np.ndarray:
        """Multiply ``[cells, ..., m]`` on the left by (TZ)ᵀ."""

    def against(self, other: "ColumnCurvature") -> np.ndarray:
        """Give the dense block of the Hessian between these columns and the `other`'s."""


@dataclass(eq=False)
class ColumnCurvature(Beside):
    """The Hessian ZᵀHZ in the coefficients of sparse columns Z, which no dense copy enters."""

    rows: RowCurvature
    block: SparseBlock

    @property
    def z(self) -> Sparse:
        return self.block.by_columns

    @cached_property
    def weighted(self) -> Sparse:
        """Zᵀ diag(c)."""
        z = self.z
        parts = (z.data * self.rows.diagonal[z.indices], z.indices, z.indptr)
        return scipy.sparse.csr_array(parts, z.shape[::-1])

    @cached_property
    def by_column(self) -> Sparse:
        """The table's derivative in the coefficients, as ``[columns, cells]``."""
        table, z = self.rows.table, self.z
        assert table is not None
        cells, rates = (part.take(z.indices, axis=0) for part in table.entries)
        rates *= z.data[:, None]
        parts = (rates.ravel(), cells.ravel(), z.indptr * cells.shape[1])
        return scipy.sparse.csr_array(parts, (z.shape[1], table.size))

    @cached_property
    def by_cell(self) -> Sparse:
        return self.by_column.T

    def totals(self, work: Callable[[Any], Any]) -> np.ndarray:
        return self.rows.rows.totals_by(self.block, work)

    def from_table(self, by_cell: Any) -> np.ndarray:
        table = np.asarray(by_cell)
        return self.by_column @ table.reshape(self.by_column.shape[1], table.shape[-1])

    def against(self, other: "ColumnCurvature") -> np.ndarray:
        """Against themselves, only the lower triangle is to be read."""
        block, table = (self.weighted @ other.z).toarray(), self.rows.table
        if table is None:
            return block
        mine, theirs = self.by_column, other.by_column
        step = int(np.clip((1 << 19) // table.size, 8, 256))

        def add(begins: Any) -> None:
            for run in (slice(begin, begin + step) for begin in begins):
                first = run.start if other is self else 0
                block[first:, run] += mine[first:] @ table.bent(theirs[run].T.toarray("C"))

        with one_blas_thread():
            begins = range(0, block.shape[1], step)
            in_lanes(add, [*begins[::2], *begins[1::2]])  # which evens out the triangle
        return block
