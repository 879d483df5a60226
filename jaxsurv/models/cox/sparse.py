"""A Cox model whose design stays sparse. What has no sparse form is done on a dense copy."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, cast

import jax
import numpy as np
import scipy

from jaxsurv.data.formula.design_spec import DesignSpec
from jaxsurv.data.sample import Sample
from jaxsurv.data.tables.sparse import SparseColumns
from jaxsurv.engine import chain_rule
from jaxsurv.engine.by_rows import InEta
from jaxsurv.engine.design import Standardiser
from jaxsurv.engine.limits import require_room
from jaxsurv.engine.linalg import find_aliased
from jaxsurv.engine.mixed import Mixed
from jaxsurv.engine.sparse import HostEvaluation, OnHost
from jaxsurv.errors import DataError
from jaxsurv.fitting.task import Task
from jaxsurv.memory import require_memory
from jaxsurv.models.cox.analysis import Analysis
from jaxsurv.models.cox.influence import Contributions
from jaxsurv.models.cox.objective import CoxObjective
from jaxsurv.models.cox.problem import Problem, without_columns
from jaxsurv.models.cox.state import RiskSums, State

# With fewer cells, or more of them filled, the dense design costs no more.
_LEAST_CELLS, _MOST_FILLED = 1 << 22, 0.25


def stays_sparse(x: object) -> bool:
    if not isinstance(x, SparseColumns):
        return False
    cells = x.shape[0] * x.shape[1]
    return cells > _LEAST_CELLS and x.matrix.nnz < _MOST_FILLED * cells


def on_host(x: Any, sample: Sample) -> tuple[Mixed, Standardiser]:
    if isinstance(x, SparseColumns):
        return Mixed.of(x.matrix, sample.mass)
    require_memory(16.0 * x.shape[0] * x.shape[1], "The design", "Pass it as a sparse matrix.")
    return Mixed.of(x, sample.mass)


@dataclass(frozen=True, eq=False)
class SparseCox(OnHost):
    standardiser: Standardiser

    @property
    def outcome(self) -> Problem:
        return cast(CoxObjective, self.likelihood.objective).problem


def sparse_task(sample: Sample, matrix: Any, ties: str, design: DesignSpec) -> Task:
    size = matrix.shape[1]
    require_room(size, "Use fewer columns, or `cox_path`.", 4 * matrix.matrix.nnz, squares=8)
    problem, (x, standardiser) = without_columns(sample, ties), on_host(matrix, sample)
    objective = SparseCox(InEta(CoxObjective.of(problem)), x, standardiser)
    null = objective(np.zeros(size))
    reference = null.curvature
    if sample.offset is not None:  # an extreme one can flatten the likelihood at zero
        reference = objective.likelihood(-cast(np.ndarray, problem.offset)).curvature(x)
    return Task(
        objective=objective,
        sample=sample,
        names=design.names,
        terms=design.terms,
        to_reported=scipy.sparse.diags_array(1 / standardiser.scale, format="csr"),
        start=null.theta,
        start_point=null,
        effects=np.ones(size, bool),
        reference=reference,
        aliased=find_aliased(reference),
        large=True,
    )


class _Design:
    """The fitted design in its own units, a column or some rows at a time."""

    def __init__(self, objective: SparseCox) -> None:
        self._x, (self._centre, self._scale) = objective.x, objective.standardiser

    def __getitem__(self, at: Any) -> np.ndarray:
        if isinstance(at, tuple):
            run = slice(at[1], at[1] + 1)
            return (self._x.columns(run) * self._scale[run] + self._centre[run])[at[0], 0]
        rows, size = self._x.shape
        remedy = "Fit fewer columns: this has no sparse form."
        require_memory(32.0 * rows * size, f"A dense copy of {size:,} columns", remedy)
        return (self._x.columns() * self._scale + self._centre)[at]


class SparseAnalysis(Analysis):
    evaluation: HostEvaluation

    @property
    def _objective(self) -> SparseCox:
        return cast(SparseCox, self.evaluation.objective)

    @cached_property
    def problem(self) -> Problem:
        return replace(self._objective.outcome, standardiser=self._objective.standardiser)

    @cached_property
    @jax.enable_x64(True)
    def state(self) -> State:
        sample, (centre, scale) = self.problem.sample, self.problem.standardiser
        x = (self.design()[:] - centre) / scale
        problem = Problem.of(sample, x, self.problem.ties, self.problem.standardiser)
        return State(problem, CoxObjective.of(problem)(self.evaluation.theta))

    @cached_property
    @jax.enable_x64(True)
    def by_scores(self) -> State:
        outcome = self._objective.outcome
        offset = self.evaluation.eta + (0 if outcome.offset is None else outcome.offset)
        problem = replace(outcome, offset=offset)
        return State(problem, CoxObjective.of(problem)(np.zeros(0)))

    @cached_property
    @jax.enable_x64(True)
    def _sums(self) -> RiskSums:
        point, x = self.evaluation.by_rows, self._objective.x
        of, size = point.objective, x.shape[1]
        what = f"The errors of curves, with {size:,} coefficients,"
        require_memory(48.0 * of.table_shape[0] * size, what, "Round the times.")
        moments = chain_rule.pool(of.likelihood, x.mapped(point.to_table).columns(), of.shared)
        shape = (len(self.problem.bins.time), size)
        return RiskSums.of(point.totals.sums, moments, of.shared.scale.time, shape, of.shared.tied)

    @cached_property
    def mean(self) -> np.ndarray:
        mass = self.problem.sample.share_of_person
        return (
            self._objective.x.rmatvec(mass[None] / mass.sum())[0] * self.problem.standardiser.scale
        )

    def design(self) -> Any:
        return _Design(self._objective)

    @cached_property
    def contributions(self) -> tuple[Contributions, np.ndarray] | str:
        try:
            _ = self.state
        except DataError as error:
            return str(error)
        return super().contributions
