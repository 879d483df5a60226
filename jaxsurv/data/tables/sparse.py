"""Designs that are mostly zeros. SciPy's sparse arrays are imported only when one is met."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy

from jaxsurv.data.tables.columns import Columns
from jaxsurv.errors import DataError
from jaxsurv.memory import require_memory


class Entries(NamedTuple):
    """What one column holds besides zeros."""

    rows: np.ndarray
    values: np.ndarray

    @classmethod
    def of(cls, column: Any) -> "Entries":
        if isinstance(column, cls):
            return column
        if isinstance(column, pd.arrays.SparseArray):
            return cls(column.sp_index.to_int_index().indices, column.sp_values)
        return cls(rows := np.flatnonzero(column), np.asarray(column)[rows])


def entries_at(matrix: Any, column: int) -> Entries:
    """The matrix is compressed by columns."""
    own = slice(*matrix.indptr[column : column + 2])
    return Entries(matrix.indices[own], matrix.data[own])


class _OneAtATime(Sequence[np.ndarray]):
    def __init__(self, matrix: Any) -> None:
        self._matrix = matrix

    def __len__(self) -> int:
        return self._matrix.shape[1]

    def __getitem__(self, column: Any) -> Any:
        rows, values = entries_at(self._matrix, range(len(self))[column])
        return np.bincount(rows, values, self._matrix.shape[0]).astype(float, copy=False)


class SparseColumns(Columns):
    """Whoever asks for rows or for a column gets a dense array."""

    def __init__(self, matrix: Any, centre: Any = None) -> None:
        super().__init__(_OneAtATime(matrix), matrix.shape[0], centre)
        self.matrix = matrix  # float64, compressed by columns

    @classmethod
    def of(cls, given: Any) -> "SparseColumns":
        if given.ndim != 2 or given.dtype.kind not in "biuf":
            raise DataError("A sparse matrix of covariates must hold real numbers, in two axes.")
        return cls(scipy.sparse.csc_array(given, dtype=float, copy=given.format == "csc"))

    @cached_property
    def _by_rows(self) -> Any:
        return self.matrix.tocsr()

    def __sub__(self, centre: np.ndarray) -> "SparseColumns":
        return SparseColumns(self.matrix, centre + (0 if self._centre is None else self._centre))

    def __getitem__(self, rows: Any) -> np.ndarray:
        if isinstance(rows, int | np.integer):
            return self[[rows]][0]
        part = self._by_rows[rows]
        what = f"A dense copy of {part.shape[0]:,} rows and {part.shape[1]:,} columns"
        require_memory(16.0 * part.shape[0] * part.shape[1], what, "Use fewer rows or columns.")
        return part.toarray() if self._centre is None else part.toarray() - self._centre

    def take(self, rows: np.ndarray) -> "SparseColumns":
        return SparseColumns(self.matrix[rows], self._centre)

    def suspect_columns(self) -> np.ndarray:
        stored = np.flatnonzero(~np.isfinite(self.matrix.data))
        return np.unique(np.searchsorted(self.matrix.indptr, stored, "right") - 1)


def side_by_side(columns: Sequence[Any], rows: int) -> Columns:
    """Join columns, which stay sparse if any of them is."""
    if not any(isinstance(own, Entries | pd.arrays.SparseArray) for own in columns):
        return Columns([np.asarray(own) for own in columns], rows)
    where, values = zip(*map(Entries.of, columns), strict=True)
    edges = np.cumsum([0, *map(len, where)])
    parts = (np.concatenate(values, dtype=float), np.concatenate(where), edges)
    return SparseColumns(scipy.sparse.csc_array(parts, (rows, len(columns))))
