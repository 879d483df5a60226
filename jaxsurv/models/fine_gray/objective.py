"""Fine and Gray's likelihood on the engine, with scores that count the estimation of G."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self, cast

import jax
import numpy as np
from jax import Array

from jaxsurv.binning import bucket
from jaxsurv.engine import devices
from jaxsurv.engine.assembly import read_cells
from jaxsurv.engine.design import Dense
from jaxsurv.engine.pooled import Pooled, PooledEvaluation
from jaxsurv.engine.protocols import Block, PyTree
from jaxsurv.engine.rows import MemoryRows
from jaxsurv.engine.runtime.kernels import kernel
from jaxsurv.estimators.censoring import CensoringCurve
from jaxsurv.estimators.totals import totals_within
from jaxsurv.fitting.engine_rows import units_of
from jaxsurv.losses.subdistribution import Carrying, FineGray, arrange
from jaxsurv.models.cox.objective import evaluate_safely
from jaxsurv.models.cox.problem import Problem


class Outcome(NamedTuple):
    """`Stays`, and how each row moves the estimate of G."""

    last: PyTree
    event: PyTree
    carried: PyTree
    lift: PyTree
    exit: PyTree  # twice its cell of `CensoringCurve`, plus 1 if it is censored


@dataclass(frozen=True, eq=False, kw_only=True)
class FineGrayObjective(Pooled):
    likelihood: FineGray
    rows: MemoryRows
    problem: Problem
    competing: np.ndarray  # [rows] bool
    groups: np.ndarray | None  # [rows]: within which censoring is estimated
    coarse: bool
    censoring: CensoringCurve
    outcome: Outcome  # on the host
    slot_groups: np.ndarray  # [slots, times]

    @classmethod
    def of(
        cls,
        problem: Problem,
        competing: np.ndarray,
        groups: np.ndarray | None,
        coarse: bool = False,
    ) -> Self:
        sample, width = problem.sample, problem.x_blocks.shape[1]
        censored = ~(sample.event | competing)
        censoring = CensoringCurve.of(
            sample.stop, censored, groups, sample.mass, events_first=coarse
        )
        stays, shared, slot_groups = arrange(
            problem.bins,
            sample.event,
            competing,
            sample.strata_codes,
            censoring,
            problem.event_count,
            width,
        )
        outcome = Outcome(*stays, 2 * censoring.cell + censoring.censored)
        designs, size = list(map(Dense, problem.x_blocks)), problem.x_blocks.shape[2]
        rows = MemoryRows.of(
            designs, outcome, units_of(sample), size, problem.offset, problem.order
        )
        shared, events = jax.device_put((shared, problem.event_weight))
        return cls(
            likelihood=FineGray(len(events), len(slot_groups), devices.on_accelerator()),
            rows=rows,
            width=width,
            shared=shared,
            events=events,
            problem=problem,
            competing=competing,
            groups=groups,
            coarse=coarse,
            censoring=censoring,
            outcome=outcome,
            slot_groups=slot_groups,
        )

    def __reduce__(self) -> tuple:
        return FineGrayObjective.of, (self.problem, self.competing, self.groups, self.coarse)

    def recounted(self, counts: np.ndarray) -> Self:
        return self.of(self.problem.recounted(counts), self.competing, self.groups, self.coarse)

    def emphasised(self, emphasis: np.ndarray) -> Self:
        return replace(self, shared=self.shared._replace(emphasis=emphasis))

    def __call__(self, theta: np.ndarray) -> "FineGrayEvaluation":
        return cast(FineGrayEvaluation, evaluate_safely(FineGrayEvaluation, self, theta))

    @cached_property
    def staying(self) -> tuple[np.ndarray, np.ndarray]:
        """Give the rows that stay on after a competing event, and their ``[p, rows]`` design."""
        rows = np.flatnonzero(self.outcome.carried >= 0)
        return rows, self.problem.columns_at(rows)


@kernel()
def _carried(likelihood: FineGray, cells: Array, shared: Carrying) -> Array:
    return likelihood.carried(cells, shared)


@kernel(static=0)
def _with_censoring(scores: Array, table: Array, exits: Array) -> Array:
    return scores + read_cells(table, exits)


class FineGrayEvaluation(PooledEvaluation):
    objective: FineGrayObjective

    def score_block(self, block: Block) -> PyTree:
        return _with_censoring(
            super().score_block(block), self._through_censoring, block.outcome.exit
        )

    @cached_property
    def _through_censoring(self) -> Array:
        """Give the score's part through G, for each value of `Outcome.exit` (Fine and Gray's ψ).

        It is the exact derivative in a row's weight. R's crr takes it to first order in the rate
        of censoring at each time, which is too little where many are censored together.
        """
        jump, drift = self.objective.censoring.influence(self._censoring_slopes())
        cells, p = jump.shape
        table = np.zeros((bucket(cells, 256), 2, self.objective.width))
        table[:cells, :, :p] = np.stack([-drift, jump - drift], axis=1)
        return jax.device_put(table.reshape(2 * len(table), table.shape[2]))

    def _censoring_slopes(self) -> np.ndarray:
        """Differentiate the score in each cell's fall in log G: ``[cells, p]``.

        A fall at u lowers the weight of each row that had its competing event by u, at each event
        time after u. So a row's whole later part in the score is added once u reaches its own
        time, and each event time's part is taken off once u reaches that.
        """
        of, censoring, p = self.objective, self.objective.censoring, len(self.theta)
        (rows, x), shared, problem, times = of.staying, of.shared, of.problem, of.likelihood.times
        assert self.totals is not None and self.changes_in_slopes is not None
        cell, slopes = of.outcome.carried[rows], np.asarray(self.totals.slopes)[times:]
        score = self.theta @ x + of.outcome.lift[rows]
        score += 0 if problem.offset is None else problem.offset[rows]
        score -= 0 if shared.forward.cell is None else np.asarray(shared.forward.cell)[cell]
        risk = problem.sample.mass[rows] * np.exp(np.minimum(score, 700))
        by_cell, by_head = (np.asarray(part)[..., :p] for part in self.changes_in_slopes)
        at_exit = censoring.cell[rows]
        at_time = censoring.first_cell(of.slot_groups, problem.bins.time).ravel()

        cells = np.zeros((len(slopes), 1 + of.width))
        for at, column in enumerate([1, *x]):
            cells[:, at] = np.bincount(cell, risk * column, len(cells))
        used = slice(len(problem.bins.time))
        carried = np.asarray(_carried(of.likelihood, cells, shared))[:, used]
        at_risk = np.maximum(np.asarray(self.totals.sums[0][0])[used], 1e-300)
        emphasis = 1 if shared.emphasis is None else np.asarray(shared.emphasis)[used]
        hazard, size = problem.event_weight[used] / at_risk, len(censoring.time) + 1
        changes = np.empty((size - 1, p))
        for at, column in enumerate(x):
            joining = risk * (slopes[cell] * column + by_cell[times:, at][cell])
            leaving = emphasis * carried[..., 1 + at] - carried[..., 0] * by_head[used, at]
            changes[:, at] = np.bincount(at_exit, joining, size - 1)
            changes[:, at] -= np.bincount(at_time + 1, (hazard * leaving).ravel(), size)[1:]
        return totals_within(changes, censoring.group)
