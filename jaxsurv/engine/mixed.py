"""A design on the host, partly dense and partly sparse. SciPy multiplies that faster than XLA."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy

from jaxsurv.binning import slices
from jaxsurv.engine.by_rows import RowCurvature
from jaxsurv.engine.design import AsGiven, Standardiser
from jaxsurv.inverses import mirror_lower

# A column with a larger share of entries is multiplied faster as a dense one.
_DENSE = 0.25


@dataclass(frozen=True, eq=False)
class Mixed:
    """A `Design` for all rows at once, whose products take several vectors, one in each row."""

    dense: np.ndarray  # [columns, rows]
    sparse: Any  # [rows, columns], compressed by columns
    is_dense: np.ndarray  # [p] bool

    @classmethod
    def of(cls, x: Any, weights: np.ndarray, once: bool = False) -> tuple["Mixed", Standardiser]:
        """Copy an array, or a sparse one, to unit variance. Sparse columns are not centred.

        A small block that is used only `once` is not worth transposing or scaling.
        """
        rows, size = x.shape
        if scipy.sparse.issparse(x):
            is_dense = np.diff(x.indptr) > _DENSE * rows
            dense, sparse = x[:, is_dense].T.toarray("C"), x[:, ~is_dense]
        else:
            is_dense, sparse = np.ones(size, bool), scipy.sparse.csc_array((rows, 0))
            dense = x.T if once else _transposed(x)
        share, first = weights / weights.sum(), dense[:, 0].copy()
        # So that a constant column becomes exactly zero.
        dense = np.subtract(dense, first[:, None], out=None if once else dense)
        dense -= (mean := dense @ share)[:, None]
        design = cls(dense, sparse, is_dense)
        centre = design._joined(first + mean, np.zeros(sparse.shape[1]))
        if once:
            return design, Standardiser(centre, np.ones(size))
        variance = design.power_sums(share, 2) - design._joined(0 * mean, share @ sparse) ** 2
        scale = np.sqrt(np.where(variance > 0, variance, 1))
        dense *= 1 / scale[is_dense, None]
        sparse.data /= np.repeat(scale[~is_dense], np.diff(sparse.indptr))
        return design, Standardiser(centre, scale)

    @property
    def shape(self) -> tuple[int, int]:
        return self.sparse.shape[0], len(self.is_dense)

    @property
    def entries(self) -> int:
        return self.dense.size + self.sparse.nnz

    @cached_property
    def _by_rows(self) -> Any:
        """In this form, both products go through the long operand in order."""
        return self.sparse.tocsr()

    def _joined(self, dense: np.ndarray, sparse: np.ndarray) -> np.ndarray:
        whole = np.empty((*dense.shape[:-1], len(self.is_dense)))
        whole[..., self.is_dense], whole[..., ~self.is_dense] = dense, sparse
        return whole

    def matvec(self, beta: np.ndarray) -> np.ndarray:
        """Turn ``[m, p]`` into ``[m, rows]``."""
        if not self.sparse.nnz:
            return beta[:, self.is_dense] @ self.dense
        eta = (self._by_rows @ beta[:, ~self.is_dense].T).T
        return beta[:, self.is_dense] @ self.dense + eta if len(self.dense) else eta

    def rmatvec(self, values: np.ndarray) -> np.ndarray:
        """Turn ``[m, rows]`` into ``[m, p]``."""
        by_sparse = (self._by_rows.T @ values.T).T if self.sparse.nnz else np.zeros(1)
        return self._joined(values @ self.dense.T, by_sparse)

    def power_sums(self, weights: np.ndarray, power: int) -> np.ndarray:
        """Give each column's Σ weight · x^power, for a power of 2 or 4."""
        by_dense = np.empty(len(self.dense))
        for run in slices(len(self.dense), self.shape[0] // 4):
            squares = np.square(self.dense[run])
            by_dense[run] = (squares if power == 2 else np.square(squares, out=squares)) @ weights
        return self._joined(by_dense, weights @ self.sparse.power(power))

    def gram(self, weights: np.ndarray) -> np.ndarray:
        """Give Xᵀ diag(weights) X."""
        total, own = np.zeros((len(self.is_dense),) * 2), np.flatnonzero(self.is_dense)
        if self.sparse.nnz:
            other = np.flatnonzero(~self.is_dense)
            found = (self.sparse.T @ (self._by_rows * weights[:, None]).tocsr()).tocoo()
            total[other[found.row], other[found.col]] = found.data
        step = max((1 << 22) // self.shape[0], 16)
        for begin in range(0, len(own), step):
            total[own[begin : begin + step]] = self.rmatvec(
                self.dense[begin : begin + step] * weights
            )
        total[:, own] = total[own].T
        return total

    def hessian(self, rows: RowCurvature) -> tuple[np.ndarray, np.ndarray]:
        """Give a pooled likelihood's Hessian in the coefficients, and its diagonal's magnitude."""
        assert rows.table is not None
        hessian, table = self.gram(rows.diagonal), self.mapped(rows.to_table)
        magnitude, step = (
            abs(hessian.diagonal()),
            int(np.clip((1 << 19) // rows.table.size, 16, 256)),
        )
        for begin in range(0, len(hessian), step):
            run = slice(begin, begin + step)
            hessian[run] += table.rmatvec(rows.table.bent(table.columns(run)).T)
        return mirror_lower(hessian), magnitude

    def take(self, columns: np.ndarray) -> "Mixed":
        """Keep the columns marked."""
        if columns.all():
            return self
        parts = self.dense[columns[self.is_dense]], self.sparse[:, columns[~self.is_dense]]
        return Mixed(*parts, self.is_dense[columns])

    def mapped(self, matrix: Any) -> "Mixed":
        """Multiply on the left by a sparse ``[other rows, rows]`` matrix."""
        if self.dense.flags.f_contiguous:
            return Mixed((matrix @ self.dense.T).T, (matrix @ self.sparse).tocsc(), self.is_dense)
        dense = np.empty((len(self.dense), matrix.shape[0]))
        for found, column in zip(dense, self.dense, strict=True):
            found[:] = matrix @ column
        return Mixed(dense, (matrix @ self.sparse).tocsc(), self.is_dense)

    def columns(self, run: slice = slice(None)) -> np.ndarray:
        """Give a run of columns, as ``[rows, columns]``."""
        chosen = np.zeros(len(self.is_dense), bool)
        chosen[run] = True
        part = self.take(chosen)
        if not part.sparse.shape[1]:
            return np.ascontiguousarray(part.dense.T)
        return part._joined(part.dense.T, part.sparse.toarray())


def _transposed(x: Any) -> np.ndarray:
    """Transposing is quick only within the cache."""
    x = np.asarray(x.array) if isinstance(x, AsGiven) else x
    whole, step = np.empty(x.shape[::-1]), max((1 << 16) // max(x.shape[1], 1), 32)
    if isinstance(x, np.ndarray) and x.flags.c_contiguous:
        for begin in range(0, len(x), step):
            whole[:, begin : begin + step] = x[begin : begin + step].T
    else:
        for row, column in zip(whole, x.T, strict=True):
            row[:] = column
    return whole
