"""Sparse columns beside any objective's dense design. They act through the rows' offsets."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import scipy

from jaxsurv.binning import slices
from jaxsurv.engine.by_rows import Beside, ColumnCurvature, RowCurvature, Sparse, SparseBlock
from jaxsurv.engine.protocols import Curvature, Evaluation, Objective, Shift
from jaxsurv.engine.rows import units_in_memory, units_of_rows
from jaxsurv.inverses import mirror_lower
from jaxsurv.memory import require_memory


@dataclass(frozen=True, eq=False)
class WithSparse(Objective):
    dense: Objective
    block: SparseBlock
    is_dense: np.ndarray  # [p] bool: which parameters are the `dense` objective's

    @property
    def z(self) -> Sparse:
        return self.block.by_columns

    def __call__(self, theta: np.ndarray) -> "SparseEvaluation":
        return SparseEvaluation(self, theta)

    def recounted(self, counts: np.ndarray) -> Self:
        return replace(self, dense=self.dense.recounted(counts))

    def shifted(self, eta: Shift) -> Self:
        return replace(self, dense=self.dense.shifted(eta))

    def side_by_side(self, dense: np.ndarray, sparse: np.ndarray) -> np.ndarray:
        """Put two arrays' last axes in the order of the parameters. The first may be padded."""
        dense = dense[..., : np.count_nonzero(self.is_dense)]
        return np.concatenate([dense, sparse], axis=-1).take(self.order, axis=-1)

    @property
    def order(self) -> np.ndarray:
        """Where each parameter lies, if the dense ones come first."""
        return np.argsort(np.argsort(~self.is_dense, kind="stable"))


class SparseEvaluation(Evaluation):
    objective: WithSparse

    def __init__(self, objective: WithSparse, theta: np.ndarray) -> None:
        self.objective, self.theta = objective, theta
        shifted = objective.dense.shifted(objective.z @ theta[~objective.is_dense])
        self.inner = inner = shifted(theta[objective.is_dense])
        self.rows, self.loss = inner.rows, inner.loss
        self.gradient = objective.side_by_side(inner.gradient, self.row_slopes() @ objective.z)

    def row_slopes(self) -> np.ndarray:
        return self.inner.row_slopes()

    @property
    def row_curvature(self) -> RowCurvature:
        return self.inner.row_curvature

    @cached_property
    def columns(self) -> ColumnCurvature:
        return ColumnCurvature(self.row_curvature, self.objective.block)

    def between(self, other: Beside) -> np.ndarray:
        return self.objective.side_by_side(self.inner.between(other), other.against(self.columns))

    @cached_property
    def curvature(self) -> Curvature:
        of, (hessian, magnitude) = self.objective, self.inner.curvature
        size, dense = len(self.theta), len(hessian)
        whole = np.empty((size, size))
        whole[:dense, :dense], whole[dense:, :dense] = hessian, self.inner.between(self.columns)
        whole[dense:, dense:] = self.columns.against(self.columns)
        whole = mirror_lower(whole)
        if not of.is_dense[:dense].all():
            whole = whole.take(of.order, axis=0).take(of.order, axis=1)
        squares = self.row_curvature.diagonal @ of.z.power(2)
        return Curvature(whole, of.side_by_side(magnitude, abs(squares)))

    def row_scores(self, times: np.ndarray) -> np.ndarray:
        of, mass = self.objective, units_in_memory(self.rows).mass()
        scores = self.row_curvature.scores(of.z @ times[~of.is_dense])
        scores /= 1 if mass is None else mass[:, None]
        return scores + self.inner.row_scores(times[of.is_dense])

    @cached_property
    def score_totals(self) -> np.ndarray:
        """The rows' weighted scores are A + KC, with A and K sparse. Their square stays so."""
        of, units, rows = self.objective, units_in_memory(self.rows), self.row_curvature
        assert rows.table is not None
        size, dense = len(self.theta), int(of.is_dense.sum())
        held = 5 * rows.table.size + units.clusters + 2 * size
        remedy = "Round the times, or use fewer columns or clusters."
        require_memory(8.0 * held * size, f"A sandwich for {size:,} parameters", remedy)
        mass = np.ones(units.length) if units.mass() is None else units.mass()
        of_dense = scipy.sparse.csc_array(self.inner.row_scores(np.eye(dense)) * np.c_[mass])
        direct = scipy.sparse.hstack([of_dense, of.z * -rows.slopes[:, None]], "csc")[:, of.order]
        shares, changes = rows.table.score_parts(self.columns.by_cell.toarray())
        changes = of.side_by_side(np.zeros((len(changes), dense)), -changes)
        by_unit = units_of_rows(units)
        direct, shares = (by_unit @ direct).tocsc(), by_unit @ shares
        if units.cluster is not None:
            return direct.toarray() + shares @ changes
        total, cross, squares = (direct.T @ direct).toarray(), direct.T @ shares, shares.T @ shares
        for run in slices(size, 1 << 10):
            total[run] += (cross @ changes[:, run]).T
            total[run] += (cross[run].toarray() + (squares @ changes[:, run]).T) @ changes
        return total
