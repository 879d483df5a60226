"""A fit's baselines, worked out from its rows when they are first asked for."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, cast

import jax
import numpy as np

from jaxsurv.data.clusters import few_clusters_in_strata
from jaxsurv.data.cohort import Cohort
from jaxsurv.engine.design import Standardiser
from jaxsurv.engine.protocols import Evaluation
from jaxsurv.engine.random_effects import IntegratedEvaluation
from jaxsurv.engine.sparse_block import SparseEvaluation
from jaxsurv.errors import DataError
from jaxsurv.estimators.baseline import Baseline, RiskTable
from jaxsurv.estimators.covariance import Jackknife, Unknown
from jaxsurv.fitting.prediction.estimate import Influence
from jaxsurv.models.cox import increments, influence
from jaxsurv.models.cox.baseline import default_method
from jaxsurv.models.cox.blocks import FittedColumns, moments_beside, noise_given_effects
from jaxsurv.models.cox.exact import ExactObjective, ExactState
from jaxsurv.models.cox.increments import Increments
from jaxsurv.models.cox.influence import Contributions
from jaxsurv.models.cox.log_risk import Tangent
from jaxsurv.models.cox.objective import CoxObjective
from jaxsurv.models.cox.problem import Problem
from jaxsurv.models.cox.state import RiskSums, State
from jaxsurv.models.cox.varying import VaryingEvaluation, VaryingState

_PRODUCT = "kalbfleisch-prentice"
NOT_FROM_SCANS = (
    "With varying effects or competing risks, the robust errors of curves need all rows at once. "
    "Load them with `read`."
)


def _state_of(evaluation: Evaluation) -> State:
    if isinstance(evaluation, Tangent):
        return _state_of(evaluation.linear)
    if isinstance(evaluation, IntegratedEvaluation | SparseEvaluation):
        return _state_of(evaluation.inner)
    objective = cast(CoxObjective, evaluation.objective)
    if isinstance(evaluation, VaryingEvaluation):
        return VaryingState(objective.problem, evaluation)
    kind = ExactState if isinstance(objective, ExactObjective) else State
    return kind(objective.problem, evaluation)


@dataclass(eq=False)
class Analysis:
    evaluation: Evaluation
    # Converts derivatives in the state's parameters to the reported ones, on the right.
    from_solver: np.ndarray
    bread: np.ndarray  # the reported inverse information
    robust: bool = False
    in_turns: bool = False  # whether Efron's increments are to be those for several transitions
    scan: Cohort | None = None

    def __post_init__(self) -> None:
        self._baselines: dict[tuple[str, bool], Baseline] = {}
        if self.scan is not None:  # the files may change, or go
            _ = self.mean, self._sums
        if self.robust and self.scan and self.scan.stream and self.scan.stream.scan._distributed:
            # Every process must join in this pass, and later only one may predict or save.
            _ = self.contributions

    def __reduce__(self) -> tuple:
        if not self.problem.sample.scanned:
            return type(self), (
                self.evaluation,
                self.from_solver,
                self.bread,
                self.robust,
                self.in_turns,
            )
        # A pickle cannot read the files again.
        kept = ["problem", "from_solver", "bread", "robust", "in_turns", "_sums", "mean"]
        if self.robust:
            kept.append("contributions")
        return (
            object.__new__,
            (Analysis,),
            {name: getattr(self, name) for name in kept} | {"_baselines": {}, "evaluation": None},
        )

    @cached_property
    def by_scores(self) -> State:
        """The dense block's state, in which the other blocks are part of the offset."""
        return _state_of(self.evaluation)

    @cached_property
    @jax.enable_x64(True)
    def state(self) -> State:
        """What has no sparse form is done on a dense copy of any sparse columns."""
        if (sparse := self._sparse) is None:
            return self.by_scores
        dense, of = self.by_scores.problem, sparse.objective
        whole = Problem.of(
            dense.sample, self._columns.standardised(), dense.ties, self.standardiser
        )
        whole = whole.with_offset(dense.offset - of.z @ sparse.theta[~of.is_dense])
        return State(whole, CoxObjective.of(whole)(sparse.theta))

    @property
    def _sparse(self) -> SparseEvaluation | None:
        conditional = None if self.problem.sample.scanned else self.evaluation.conditional
        return conditional if isinstance(conditional, SparseEvaluation) else None

    @property
    def scoring(self) -> Evaluation:
        """What gives the rows' scores, in the parameters that `from_solver` converts."""
        return (
            self.by_scores.evaluation if isinstance(self.evaluation, Tangent) else self.evaluation
        )

    @cached_property
    def problem(self) -> Problem:
        return self.by_scores.problem

    @property
    def standardiser(self) -> Standardiser:
        """That of all the columns. Sparse ones are not centred."""
        if self._sparse is None:
            return self.problem.standardiser
        of, centre = self._sparse.objective, self.problem.standardiser.centre
        return Standardiser(
            of.side_by_side(centre, np.zeros(of.z.shape[1])), self.from_solver.diagonal()
        )

    @property
    def _columns(self) -> FittedColumns:
        assert self._sparse is not None
        return FittedColumns(self.problem, self._sparse.objective, self.standardiser)

    def _sums_of(self, state: State) -> RiskSums:
        return state.risk_sums(moments_beside(self.evaluation, state))

    @cached_property
    @jax.enable_x64(True)
    def _sums(self) -> RiskSums:
        return self._sums_of(self.by_scores)

    @cached_property
    def table(self) -> RiskTable:
        return increments.risk_table(self.problem, self._sums)

    @cached_property
    def mean(self) -> np.ndarray:
        """The weighted mean of the design, less its centre."""
        if (problem := self.problem).sample.scanned:
            total = self.state.design_total(lambda block: block.weight)
            return total / problem.sample.mass.sum() * problem.standardiser.scale
        share = problem.sample.share_of_person / problem.sample.share_of_person.sum()
        mean = problem.total(share)
        if self._sparse is not None:
            mean = self._sparse.objective.side_by_side(mean, share @ self._sparse.objective.z)
        return mean * self.standardiser.scale

    def design(self) -> Any:
        """Give the fitted rows' design, in their own units."""
        if self._sparse is not None:
            return self._columns
        if isinstance(self.evaluation, Tangent):  # whose problem holds the slopes of `log_risk`
            return self.evaluation.objective.x
        centre, scale = self.problem.standardiser
        x = self.problem.x() * scale
        x += centre
        return x

    @cached_property
    def _efron_sums(self) -> RiskSums:
        if self.problem.ties == "efron" or self.problem.event_count.max() <= 1:
            return self._sums
        self.problem.sample.require_in_memory("Efron's baseline after a fit with other ties")
        with jax.enable_x64(True):
            return self._sums_of(self.by_scores.with_efron())

    def _increments(self, method: str) -> Increments:
        if method == "efron":
            rule = increments.in_turns if self.in_turns else increments.efron
            return self._reported(Increments.of(rule, self.table, self._efron_sums))
        return self._reported(Increments.of(increments.breslow, self.table, self._sums))

    def _reported(self, found: Increments) -> Increments:
        """Any directions among the groups' effects follow the coefficients."""
        own, others = np.split(found.by_coefficient, [len(self.bread)], axis=1)
        own = own @ self.from_solver
        return found._replace(by_coefficient=np.c_[own, others] if others.size else own)

    @cached_property
    def _product_increments(self) -> np.ndarray:
        self.problem.sample.require_in_memory("The Kalbfleisch-Prentice baseline")
        scores = np.concatenate([x @ self.by_scores.theta for x, _ in self.by_scores.events()])
        offset = self.problem.offset
        scores += 0 if offset is None else offset[self.problem.sample.event]
        return increments.kalbfleisch_prentice(self.table, self.problem, scores)

    def baseline(self, method: str, errors: bool = True) -> Baseline:
        """Without `errors`, a robust fit is spared the work for its own, and has the model's."""
        key = method, errors and self.robust
        if key not in self._baselines:
            self._baselines[key] = self._robust(method) if key[1] else self._model_based(method)
        return self._baselines[key]

    def _model_based(self, method: str) -> Baseline:
        if method != _PRODUCT:
            baseline = self._increments(method).baseline(self.table)
            if not isinstance(self.evaluation, IntegratedEvaluation):
                return baseline
            with jax.enable_x64(True):
                noise = noise_given_effects(self.evaluation, self.problem, baseline.noise)
            return replace(baseline, noise=noise)
        usual = self.baseline(default_method(self.problem.ties), errors=False)
        return replace(usual, estimate=self._product_increments)

    def _robust(self, method: str) -> Baseline:
        plain = self.baseline(method, errors=False)
        if isinstance(self.contributions, str):
            return replace(plain, noise=Unknown(self.table.stratum, self.contributions))
        noise, found = self.jackknife(method)
        cross = noise.covariance_with(self.contributions[0].dfbeta[noise.units])
        return Baseline(self.table, found.value, found.by_coefficient, noise, cross, plain.estimate)

    def jackknife(self, method: str) -> tuple[Jackknife, Increments]:
        """Give the units' influence on the increments, with the coefficients held fixed."""
        assert not isinstance(self.contributions, str)
        (rows, shares), sample = self.contributions, self.problem.sample
        if method != _PRODUCT:
            found = self._increments(method)
            return rows.on(found, self.table, shares), found
        x = np.concatenate([x for x, _ in self.state.events()])
        events = (self._product_increments, self._sums.mean, x, sample.mass[sample.event])
        jump, found = influence.product_form(rows, shares, *events)
        return rows.with_jumps(jump, found, self.table, shares), self._reported(found)

    def influence(self, method: str) -> Influence | None:
        if isinstance(self.contributions, str):
            return None
        dfbeta = self.contributions[0].dfbeta
        noise = self.baseline(method).noise if self.robust else self.jackknife(method)[0]
        return Influence(self.problem.sample, dfbeta.__matmul__, cast(Jackknife, noise))

    @cached_property
    @jax.enable_x64(True)
    def contributions(self) -> tuple[Contributions, np.ndarray] | str:
        """The rows, and what turns their risks into shares; or why they cannot be had."""
        try:
            state, table, bread = self.state, self.table, self.from_solver @ self.bread
        except DataError as error:  # a dense copy would not fit
            return str(error)
        if obstacle := influence.obstacle(table) or few_clusters_in_strata(self.problem.sample):
            return obstacle
        shares = table.unit[:, None] * state.nodes()[1]
        if self.scan is None:
            return influence.in_memory(state, table, bread), shares
        if not isinstance(state._pooled.objective, CoxObjective):
            return NOT_FROM_SCANS
        try:
            return influence.scanned(state, self.scan, table, bread), shares
        except (DataError, OSError) as error:
            return (
                "A robust fit reads its scan once more for the errors of its curves, and "
                f"that failed: {error} Refit, and predict or save before the files change."
            )
