"""Choose the objective that suits a Cox problem with linear scores."""

from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array

from jaxsurv.data.cohort import Cohort
from jaxsurv.data.formula.design_spec import DesignSpec
from jaxsurv.data.formula.time_effects import TimeEffects
from jaxsurv.data.sample import Sample
from jaxsurv.data.tables.sparse import SparseColumns
from jaxsurv.engine import implicit
from jaxsurv.engine.by_rows import SparseBlock
from jaxsurv.engine.design import Dense
from jaxsurv.engine.limits import require_room
from jaxsurv.engine.linalg import find_aliased
from jaxsurv.engine.pooled import Pooled
from jaxsurv.engine.protocols import Block, Evaluation, Objective
from jaxsurv.engine.rows import MemoryRows
from jaxsurv.engine.runtime.kernels import kernel
from jaxsurv.engine.sparse_block import WithSparse
from jaxsurv.fitting.task import CHEAP_HESSIAN, Task
from jaxsurv.losses.cox.likelihood import stable_loss
from jaxsurv.losses.cox.risk_sets import RiskSets
from jaxsurv.models.cox.exact import ExactLoss, ExactObjective
from jaxsurv.models.cox.objective import CoxObjective
from jaxsurv.models.cox.problem import Problem
from jaxsurv.models.cox.varying import VaryingObjective

# With fewer cells, or more of them filled, the dense design costs no more.
_LEAST_CELLS, _MOST_FILLED = 1 << 22, 0.25


def linear_task(
    problem: Problem,
    design: DesignSpec,
    effects: TimeEffects | None,
    cohort: Cohort | None = None,
    constant: Pooled | None = None,
) -> Task:
    """`constant` is any other likelihood over the problem's risk sets than Cox's."""
    sample, scale, exact = problem.sample, problem.standardiser.scale, ExactLoss.of(problem)
    named = design if effects is None else effects
    to_reported, start = np.diag(1 / scale), np.zeros(len(named.names))
    is_cox = constant is None
    objective: Objective = constant or CoxObjective.of(problem, cohort)
    if effects is not None:
        count, remedy = len(effects.columns), "Use fewer cut points or terms in `varying`."
        require_room(count, remedy, 4 * len(problem.bins.time) * count)
        over_time, to_reported = effects.standardise(problem.bins.time, scale)
        objective = VaryingObjective.of(objective, *over_time)
    null: Evaluation = objective(start)
    reference = null.curvature
    if is_cox and effects is None and sample.offset is not None and find_aliased(reference).any():
        # An extreme offset can flatten the likelihood at zero without any aliasing.
        reference = CoxObjective.of(problem.with_offset(None), cohort)(start).curvature
    if exact is not None:
        objective = ExactObjective.of(exact, problem, reference.magnitude)
        null = objective(start)
        reference = null.curvature
    return Task(
        objective=objective,
        sample=sample,
        names=named.names,
        terms=named.terms,
        to_reported=to_reported,
        start=start,
        start_point=null,
        effects=np.ones(len(start), bool),
        reference=reference,
        aliased=find_aliased(reference),
        large=sample.n_rows * problem.width > CHEAP_HESSIAN,
        takes_firth=is_cox,
        smooths=named.smooths,
    )


def sparse_task(sample: Sample, matrix: SparseColumns, ties: str, design: DesignSpec) -> Task:
    """Columns that are mostly zeros stand beside the dense design, in a block of their own."""
    x, (rows, size) = matrix.matrix, matrix.shape
    require_room(size, "Use fewer columns, or `cox_path`.", 4 * x.nnz, squares=8)
    is_dense = np.diff(x.indptr) > _MOST_FILLED * rows
    problem, z = Problem.of(sample, x[:, is_dense].toarray(), ties), x[:, ~is_dense]
    scale = np.sqrt(sample.mass @ z.power(2) / sample.mass.sum())
    scale[scale == 0] = 1
    z.data /= np.repeat(scale, np.diff(z.indptr))
    objective = WithSparse(CoxObjective.of(problem), SparseBlock(z), is_dense)
    null = objective(np.zeros(size))
    reference = null.curvature
    if problem.offset is not None and find_aliased(reference).any():  # as in `linear_task`
        reference = objective.shifted(-problem.offset)(null.theta).curvature
    scale = objective.side_by_side(problem.standardiser.scale, scale)
    return Task(
        objective=objective,
        sample=sample,
        names=design.names,
        terms=design.terms,
        to_reported=scipy.sparse.diags_array(1 / scale, format="csr"),
        start=null.theta,
        start_point=null,
        effects=np.ones(size, bool),
        reference=reference,
        aliased=find_aliased(reference),
        large=True,
        smooths=design.smooths,
    )


def stays_sparse(x: object) -> bool:
    if not isinstance(x, SparseColumns):
        return False
    cells = x.shape[0] * x.shape[1]
    return cells > _LEAST_CELLS and x.matrix.nnz < _MOST_FILLED * cells


@kernel()
def _solve(ties: str, x: Array, offset: Array, mass: Array, counts: Array, sets: RiskSets) -> Array:
    def loss(theta: Array) -> Array:
        return stable_loss(x @ theta + offset, mass, counts, sets, ties)

    theta, (status, _) = implicit.solve(loss, jnp.zeros_like(x[0]), 20, mass.sum() / counts.sum())
    return jnp.where(status == implicit.Status.CONVERGED, theta, 0)


@kernel()
def _narrowed(columns: int, block: Block) -> list[Array]:
    parts = (cast(Dense, block.design).x[:columns].T, block.offset, block.weight)
    return [part.astype(jnp.float32) for part in parts]


def float32_start(objective: CoxObjective) -> np.ndarray:
    """Do the early Newton steps in single precision, which some cards run far faster."""
    rows = cast(MemoryRows, objective.whole().rows)
    block, problem = rows.blocks[0], objective.problem
    counts = rows.cut(problem.sample.row_counts)[0].astype(np.float32)
    x, offset, mass = _narrowed(len(problem.standardiser.scale), block)
    sets = block.outcome._replace(continues=problem.sets.continues)
    with jax.enable_x64(False):
        return np.asarray(_solve(problem.ties, x, offset, mass, counts, sets), float)
