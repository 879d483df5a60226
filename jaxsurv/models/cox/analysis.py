"""A fit's baselines, worked out from its rows when they are first asked for."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import cast

import jax
import numpy as np

from jaxsurv.data.clusters import few_clusters_in_strata
from jaxsurv.data.cohort import Cohort
from jaxsurv.engine.protocols import Evaluation
from jaxsurv.errors import DataError
from jaxsurv.estimators.baseline import Baseline, RiskTable
from jaxsurv.estimators.covariance import Jackknife, Unknown
from jaxsurv.fitting.prediction.estimate import Influence
from jaxsurv.models.cox import increments, influence
from jaxsurv.models.cox.baseline import default_method
from jaxsurv.models.cox.exact import ExactObjective, ExactState
from jaxsurv.models.cox.increments import Increments
from jaxsurv.models.cox.influence import Contributions
from jaxsurv.models.cox.log_risk import Tangent
from jaxsurv.models.cox.objective import CoxObjective
from jaxsurv.models.cox.problem import Problem
from jaxsurv.models.cox.state import RiskSums, State
from jaxsurv.models.cox.varying import VaryingEvaluation, VaryingState

_PRODUCT = "kalbfleisch-prentice"


def _state_of(evaluation: Evaluation) -> State:
    if isinstance(evaluation, Tangent):
        return _state_of(evaluation.linear)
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
            {name: getattr(self, name) for name in kept} | {"_baselines": {}},
        )

    @cached_property
    def state(self) -> State:
        return _state_of(self.evaluation)

    @property
    def by_scores(self) -> State:
        """As much of the state as needs only the rows' scores."""
        return self.state

    @cached_property
    def problem(self) -> Problem:
        return self.state.problem

    @cached_property
    @jax.enable_x64(True)
    def _sums(self) -> RiskSums:
        return self.state.risk_sums()

    @cached_property
    def table(self) -> RiskTable:
        return increments.risk_table(self.problem, self._sums)

    @cached_property
    def mean(self) -> np.ndarray:
        """The weighted mean of the design, less its centre."""
        if (problem := self.problem).sample.scanned:
            total = self.state.design_total(lambda block: block.weight)
            return total / problem.sample.mass.sum() * problem.standardiser.scale
        return (
            np.average(problem.x(), 0, problem.sample.share_of_person) * problem.standardiser.scale
        )

    def design(self) -> np.ndarray:
        """Give the fitted rows' design, in their own units."""
        if isinstance(self.evaluation, Tangent):  # whose problem holds the slopes of `log_risk`
            return self.evaluation.objective.x.copy()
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
            return self.state.efron_sums()

    def _increments(self, method: str) -> Increments:
        if method == "efron":
            rule = increments.in_turns if self.in_turns else increments.efron
            return self._reported(Increments.of(rule, self.table, self._efron_sums))
        return self._reported(Increments.of(increments.breslow, self.table, self._sums))

    def _reported(self, found: Increments) -> Increments:
        return found._replace(by_coefficient=found.by_coefficient @ self.from_solver)

    @cached_property
    def _product_increments(self) -> np.ndarray:
        self.problem.sample.require_in_memory("The Kalbfleisch-Prentice baseline")
        scores = np.concatenate([x @ self.state.theta for x, _ in self.state.events()])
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
            return self._increments(method).baseline(self.table)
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
        state, table, bread = self.state, self.table, self.from_solver @ self.bread
        if obstacle := influence.obstacle(table) or few_clusters_in_strata(self.problem.sample):
            return obstacle
        shares = table.unit[:, None] * state.nodes()[1]
        if self.scan is None:
            return influence.in_memory(state, table, bread), shares
        try:
            return influence.scanned(state, self.scan, table, bread), shares
        except (DataError, OSError) as error:
            return (
                "A robust fit reads its scan once more for the errors of its curves, and "
                f"that failed: {error} Refit, and predict or save before the files change."
            )
