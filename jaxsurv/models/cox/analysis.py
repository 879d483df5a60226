"""A fit's baselines, worked out from its rows when they are first asked for."""

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol, cast

import jax
import numpy as np

from jaxsurv.data.clusters import few_clusters_in_strata
from jaxsurv.data.cohort import Cohort
from jaxsurv.engine.protocols import Evaluation
from jaxsurv.errors import DataError
from jaxsurv.models.cox import baseline
from jaxsurv.models.cox.baseline import Increments, RiskTable
from jaxsurv.models.cox.exact import ExactObjective, ExactState
from jaxsurv.models.cox.log_risk import Tangent
from jaxsurv.models.cox.objective import CoxObjective
from jaxsurv.models.cox.problem import Problem
from jaxsurv.models.cox.robust import contributions, influence
from jaxsurv.models.cox.robust.covariance import ByCluster
from jaxsurv.models.cox.robust.influence import Contributions, Influence
from jaxsurv.models.cox.state import RiskSums, State
from jaxsurv.models.cox.varying import VaryingEvaluation, VaryingState


class Baselines(Protocol):
    """What predictions need: from the rows, or from a saved file."""

    @property
    def table(self) -> RiskTable: ...

    @property
    def mean(self) -> np.ndarray | None:
        """The weighted mean of the design, less its centre."""

    def increments(self, name: str) -> Increments:
        """Those of "breslow" or "efron"."""

    @property
    def kalbfleisch_prentice(self) -> np.ndarray: ...

    def influence(self, name: str) -> Influence | None:
        """What a robust fit's errors need of one of these three baselines."""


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
    bread: np.ndarray | None = None  # for a robust fit, the reported inverse information
    scan: Cohort | None = None

    def __post_init__(self) -> None:
        self._baselines: dict[str, Increments] = {}
        self._influences: dict[str, Influence] = {}
        if self.scan is not None:  # the files may change, or go
            _ = self.mean, self._sums

    def __reduce__(self) -> tuple:
        if not self.problem.sample.scanned:
            return Analysis, (self.evaluation, self.from_solver, self.bread)
        # A pickle cannot read the files again.
        kept = ["problem", "from_solver", "bread", "_sums", "mean"]
        kept += ["contributions"] * (self.bread is not None)
        state = {name: getattr(self, name) for name in kept}
        return object.__new__, (Analysis,), state | {"_baselines": {}, "_influences": {}}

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
        return RiskTable.of(self.problem, self._sums)

    @cached_property
    def mean(self) -> np.ndarray:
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
        return self.problem.x() * scale + centre

    @cached_property
    def _efron_sums(self) -> RiskSums:
        if self.problem.ties == "efron" or self.problem.event_count.max() <= 1:
            return self._sums
        self.problem.sample.require_in_memory("Efron's baseline after a fit with other ties")
        with jax.enable_x64(True):
            return self.state.efron_sums()

    @jax.enable_x64(True)
    def increments(self, name: str) -> Increments:
        if name not in self._baselines:
            self._baselines[name] = self._reported(
                baseline.efron_increments(self.table, self._efron_sums, self.problem)
                if name == "efron"
                else baseline.breslow_increments(self.table, self._sums)
            )
        return self._baselines[name]

    @cached_property
    def kalbfleisch_prentice(self) -> np.ndarray:
        self.problem.sample.require_in_memory("The Kalbfleisch-Prentice baseline")
        scores = np.concatenate([x @ self.state.theta for x, _ in self.state.events()])
        offset = self.problem.offset
        scores += 0 if offset is None else offset[self.problem.sample.event]
        return baseline.kalbfleisch_prentice(self.table, self.problem, scores)

    def influence(self, name: str) -> Influence:
        if name not in self._influences:
            self._influences[name] = self._influence(name)
        return self._influences[name]

    def by_cluster(self, name: str) -> tuple[ByCluster, np.ndarray] | None:
        """Give the clusters' influence on the increments, and on the coefficients."""
        if isinstance(self.contributions, str):
            return None
        return self._on_increments(name)[0], self.contributions[0].dfbeta

    def _influence(self, name: str) -> Influence:
        if isinstance(self.contributions, str):
            increments = self.increments("breslow" if name == "kalbfleisch_prentice" else name)
            return Influence.unknown(increments, self.contributions)
        (whole, increments), dfbeta = self._on_increments(name), self.contributions[0].dfbeta
        multipliers = None if self.problem.sample.scanned else self.state.multipliers
        return influence.assemble(whole, dfbeta, self.table, increments, multipliers)

    def _on_increments(self, name: str) -> tuple[ByCluster, Increments]:
        assert not isinstance(self.contributions, str)
        table, sample, product = self.table, self.problem.sample, name == "kalbfleisch_prentice"
        increments = self.increments("breslow" if product else name)
        rows, shares = self.contributions
        if product:
            hazard = self.kalbfleisch_prentice
            x = np.concatenate([x for x, _ in self.state.events()])
            jump, own = influence.product_form(
                rows, shares, hazard, self._sums.mean, x, sample.mass[sample.event]
            )
            increments = self._reported(own)
        else:
            failing = self._efron_sums.failing if name == "efron" else None
            jump = influence.pooled_jumps(rows, shares, table, increments, failing and failing[0])
        return influence.by_cluster(rows, jump, shares, table, increments), increments

    @cached_property
    @jax.enable_x64(True)
    def contributions(self) -> tuple[Contributions, np.ndarray] | str:
        """The rows, and what turns their risks into shares; or why they cannot be had."""
        assert self.bread is not None
        state, table, bread = self.state, self.table, self.from_solver @ self.bread
        if obstacle := influence.obstacle(table) or few_clusters_in_strata(self.problem.sample):
            return obstacle
        shares = influence.typical_units(table)[:, None] * state.nodes()[1]
        if self.scan is None:
            return contributions.in_memory(state, table, bread), shares
        try:
            return contributions.scanned(state, self.scan, table, bread), shares
        except (DataError, OSError) as error:
            return (
                "A robust fit reads its scan once more for the errors of its curves, and "
                f"that failed: {error} Refit, and predict or save before the files change."
            )

    def _reported(self, increments: Increments) -> Increments:
        return increments._replace(moment=increments.moment @ self.from_solver)
