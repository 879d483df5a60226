"""The transitions' hazards, and the errors that they have together."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from jaxsurv.data.new_rows import NewRows
from jaxsurv.estimators.baseline import Baseline, RiskTable
from jaxsurv.estimators.covariance import Covariance, Jackknife, RowInfluence, Unknown
from jaxsurv.fitting.prediction.baseline_hazard import BaselineHazard
from jaxsurv.fitting.prediction.estimate import Influence
from jaxsurv.fitting.prediction.hazard import Hazard, Steps
from jaxsurv.fitting.prediction.predictor import Linear
from jaxsurv.models.cox.analysis import NOT_FROM_SCANS, Analysis
from jaxsurv.models.transitions.joint import JointEvaluation
from jaxsurv.models.transitions.ties import chance_in_turns, model_based_noise


@dataclass(frozen=True, eq=False)
class TransitionHazard(Hazard):
    """One Cox model among several, whose increments become the chances of its transition."""

    cox: BaselineHazard
    turns: bool  # whether tied events are taken in turns
    columns: np.ndarray  # its parameters among all
    first_cell: int  # and where its increments begin
    rule = staticmethod(chance_in_turns)  # type: ignore[assignment]

    @classmethod
    def of_all(
        cls, hazards: Sequence[BaselineHazard], turns: bool, columns: Sequence[np.ndarray]
    ) -> list["TransitionHazard"]:
        starts = np.cumsum([0, *(len(hazard.baseline.increment) for hazard in hazards)])
        return [cls(hazard, turns, columns[at], starts[at]) for at, hazard in enumerate(hazards)]

    @property
    def pooled(self) -> bool:  # type: ignore[override]
        return self.cox.pooled

    def scores(self, rows: NewRows) -> list[Linear]:
        first, *varying = self.cox.scores(rows)
        return [first._replace(columns=self.columns[first.columns]), *varying]

    def steps(self, stratum: int) -> Steps:
        """A pooled step is cut into its equal jumps, so that the transitions compete within it."""
        steps, table = self.cox.steps(stratum), self.cox.baseline.table
        part, (level, *changes) = table.part(stratum), steps.levels
        assert level.cell is not None
        level = level._replace(columns=self.columns, cell=level.cell + self.first_cell)
        levels = [level, *(own._replace(columns=self.columns[own.columns]) for own in changes)]
        turns = table.events[part] if self.turns else np.ones(len(steps.time))
        if table.pieces is None or steps.opening is None:
            return Steps(steps.time, None, levels, [steps.known[0], turns])
        pieces = table.pieces[part].astype(int)
        step = np.repeat(np.arange(len(pieces)), pieces)
        to_come = np.cumsum(pieces)[step] - 1 - np.arange(len(step))
        time = steps.time[step] - to_come * ((steps.time - steps.opening) / pieces)[step]
        known = [steps.known[0] + np.log(pieces), np.maximum(np.round(turns / pieces), 1)]
        return Steps(
            time, None, [own.take(step) for own in levels], [values[step] for values in known]
        )

    def follow_up(self) -> tuple[np.ndarray, np.ndarray]:
        return self.cox.follow_up()

    def times_in(self, strata: np.ndarray) -> np.ndarray:
        return super().times_in(strata) if self.pooled else self.cox.times_in(strata)


def stacked_strata(tables: Sequence[RiskTable]) -> np.ndarray:
    """Number the strata of all transitions, for each increment."""
    starts = np.cumsum([0, *(len(table.end) for table in tables)])
    return np.concatenate(
        [table.stratum + start for table, start in zip(tables, starts, strict=False)]
    )


class JointBaselines(NamedTuple):
    """Only the increments and slopes of the `baselines` count: their errors are the joint ones."""

    baselines: Sequence[Baseline]
    noise: Covariance
    cross: np.ndarray | None


@dataclass(eq=False)
class JointAnalysis:
    """Works out each transition's baseline at the joint estimate, when it is first asked for."""

    point: JointEvaluation
    to_solver: np.ndarray  # converts the reported parameters
    bread: np.ndarray  # the reported inverse information
    method: str
    robust: bool
    risk_sets: Sequence[int]

    def __reduce__(self) -> tuple:
        return JointAnalysis, (
            self.point,
            self.to_solver,
            self.bread,
            self.method,
            self.robust,
            self.risk_sets,
        )

    @cached_property
    def analyses(self) -> list[Analysis]:
        """Their dfbetas are scores, since each transition's moves all of the coefficients."""
        return [
            Analysis(
                point,
                part.to_own @ self.to_solver[np.ix_(part.columns, part.columns)],
                np.eye(len(point.theta)),
                in_turns=True,
            )
            for part, point in zip(self.point.objective.parts, self.point.own, strict=True)
        ]

    @cached_property
    def joint(self) -> JointBaselines:
        baselines = [analysis.baseline(self.method) for analysis in self.analyses]
        stratum = stacked_strata([baseline.table for baseline in baselines])
        if not self.robust:
            risk_sets = self.risk_sets if self.method == "efron" else None
            return JointBaselines(baselines, model_based_noise(baselines, stratum, risk_sets), None)
        if isinstance(self._influence, str):
            return JointBaselines(baselines, Unknown(stratum, self._influence), None)
        noise, dfbeta = self._influence
        return JointBaselines(baselines, noise, noise.covariance_with(dfbeta[noise.units]))

    def influence(self) -> Influence | None:
        if isinstance(self._influence, str):
            return None
        noise, dfbeta = self._influence
        return Influence(self.point.objective.sample, dfbeta.__matmul__, noise)

    @cached_property
    def _influence(self) -> tuple[Jackknife, np.ndarray] | str:
        """Give the units' influence on all increments, and their dfbetas; or why there is none."""
        sample, rows, drifts, cells = self.point.objective.sample, [], [], 0
        if sample.scanned:
            return NOT_FROM_SCANS
        dfbeta = np.zeros((sample.clustering[1] or len(sample.stop), len(self.bread)))
        for part, analysis in zip(self.point.objective.parts, self.analyses, strict=True):
            if isinstance(analysis.contributions, str):
                return analysis.contributions
            units = np.arange(len(dfbeta)) if sample.cluster else np.flatnonzero(part.rows)
            moved = analysis.contributions[0].dfbeta @ self.bread[part.columns]
            dfbeta[units if len(units) < len(dfbeta) else slice(None)] += moved
            found = analysis.jackknife(self.method)[0]
            unit, first, last, jump, risk = found.rows
            rows.append(RowInfluence(units[unit], first + cells, last + cells, jump, risk))
            drifts.append(found.drift)
            cells += len(found.drift)
        stratum = stacked_strata([analysis.table for analysis in self.analyses])
        # Where effects vary, transitions differ in their numbers of nodes.
        nodes = max(drift.shape[1] for drift in drifts)
        rows = [own._replace(risk=_widened(own.risk, nodes)) for own in rows]
        drifts = [_widened(drift, nodes) for drift in drifts]
        return Jackknife(stratum, RowInfluence.joined(rows), np.concatenate(drifts)), dfbeta


def _widened(values: np.ndarray, columns: int) -> np.ndarray:
    return np.pad(values, [(0, 0), (0, columns - values.shape[1])])
