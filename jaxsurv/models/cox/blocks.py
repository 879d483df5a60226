"""What sparse columns and the groups' effects, beside the dense design, add to a Cox baseline."""

from dataclasses import dataclass
from typing import Any, cast

import jax
import numpy as np

from jaxsurv.engine.by_rows import ColumnCurvature
from jaxsurv.engine.design import Standardiser
from jaxsurv.engine.groups import GroupCurvature
from jaxsurv.engine.pooled import PooledEvaluation
from jaxsurv.engine.protocols import Evaluation, Sums
from jaxsurv.engine.random_effects import IntegratedEvaluation
from jaxsurv.engine.sparse_block import SparseEvaluation, WithSparse
from jaxsurv.engine.tables import PooledTable
from jaxsurv.estimators.covariance import Covariance, ModelBased, Unknown
from jaxsurv.memory import require_memory
from jaxsurv.models.cox.problem import Problem
from jaxsurv.models.cox.state import State

_MANY_STRATA = (
    "With so many strata, the errors that their baselines share with the groups' effects would "
    "take too much memory. Use fewer strata."
)


def moments_beside(evaluation: Evaluation, state: State) -> Sums | None:
    """Differentiate the sums of the dense block's `state` in the parameters of all blocks.

    The groups' effects follow the coefficients, and have some directions of their own.
    """
    if not isinstance(evaluation, SparseEvaluation | IntegratedEvaluation):
        return None
    dense, size = cast(PooledEvaluation, state.evaluation), len(evaluation.theta)
    rows, inner = dense.row_curvature, moments_beside(evaluation.inner, state) or dense.moments()
    table = cast(PooledTable, rows.table)
    if isinstance(evaluation, SparseEvaluation):
        _require_room(table, size)
        changes = ColumnCurvature(rows, evaluation.objective.block).by_cell.toarray()
        return jax.tree.map(evaluation.objective.side_by_side, inner, table.moments(changes))
    loadings = np.c_[-evaluation.exactly_explained, evaluation.effects_errors.loadings]
    _require_room(table, loadings.shape[1])
    changes = GroupCurvature(rows, evaluation.objective.terms.groups).to_table(loadings)

    def added(direct: Any, through_effects: Any) -> np.ndarray:
        whole = np.array(through_effects)[:, :-1]
        whole[:, :size] += np.asarray(direct)[:, :size]
        return whole

    # A kernel needs a column, which a model with no covariates and no variance would lack.
    return jax.tree.map(added, inner, table.moments(np.pad(changes, [(0, 0), (0, 1)])))


def _require_room(table: PooledTable, size: int) -> None:
    what = f"The errors of curves, with {size:,} coefficients and effects,"
    require_memory(48.0 * table.size * size, what, "Round the times, or use fewer strata.")


def noise_given_effects(
    evaluation: IntegratedEvaluation, problem: Problem, noise: Covariance
) -> Covariance:
    """Given the effects, events are independent. Each adds the square of its weight."""
    if not evaluation.effects_errors.whole:
        return Unknown(noise.stratum, _MANY_STRATA)
    if (sample := problem.sample).weights is None:
        return noise
    when, weight = problem.bins.last[sample.event], sample.mass[sample.event]
    factor = np.bincount(when, weight * sample.weights[sample.event]) / np.bincount(when, weight)
    return ModelBased(noise.stratum, noise.diagonal() * factor)


@dataclass(frozen=True)
class FittedColumns:
    """A design with sparse columns, in its own units: a column, or some rows, at a time."""

    dense: Problem
    objective: WithSparse
    standardiser: Standardiser

    def standardised(self) -> np.ndarray:
        of = self.objective
        size, remedy = len(of.is_dense), "Fit fewer columns: this has no sparse form."
        require_memory(32.0 * of.z.shape[0] * size, f"A dense copy of {size:,} columns", remedy)
        return of.side_by_side(self.dense.x(), of.z.toarray())

    def __getitem__(self, at: Any) -> np.ndarray:
        (centre, scale), of = self.standardiser, self.objective
        if not isinstance(at, tuple):
            return (self.standardised() * scale + centre)[at]
        rows, column = at
        place = np.count_nonzero(of.is_dense[:column] == of.is_dense[column])
        values = (
            self.dense.x()[:, place] if of.is_dense[column] else of.z[:, [place]].toarray()[:, 0]
        )
        return (values * scale[column] + centre[column])[rows]
