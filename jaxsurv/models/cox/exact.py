"""Cox fits with exact ties, whose likelihoods are not functions of per-time sums alone."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsurv.binning import bucket
from jaxsurv.engine import blocks, transfers
from jaxsurv.engine.autodiff import Loss, Whole, WholeEvaluation
from jaxsurv.engine.chain_rule import linear_predictor
from jaxsurv.engine.design import Dense
from jaxsurv.engine.limits import require_room
from jaxsurv.engine.pooled import PooledEvaluation
from jaxsurv.engine.protocols import Block, Evaluation, PyTree
from jaxsurv.engine.rows import MemoryRows
from jaxsurv.engine.runtime.kernels import kernel
from jaxsurv.errors import DataError
from jaxsurv.fitting.engine_rows import units_of
from jaxsurv.losses.cox import exact_marginal
from jaxsurv.losses.cox.likelihood import sum_over_events
from jaxsurv.losses.cox.loss import EXACT_LOSSES, exact_bound
from jaxsurv.losses.cox.risk_sets import RiskSets
from jaxsurv.models.cox.objective import CoxObjective
from jaxsurv.models.cox.problem import Problem
from jaxsurv.models.cox.state import State

_MOST_REPEATED_ROWS = 25_000_000
# With fewer events, choosing shorter quadrature rules gains less than it costs to compile.
_MANY_EVENTS = 4096


class _Times(NamedTuple):
    continues: PyTree
    emphasis: PyTree
    rules: exact_marginal.Rules | None = None


@dataclass(frozen=True)
class ExactLoss(Loss):
    """Its one block has a row for each subject. The first of equal ones has the weight of all."""

    ties: str
    bound: int
    directions_at_once = 1

    @classmethod
    def of(cls, problem: Problem) -> "ExactLoss | None":
        """Refuse work beyond the limits. Without ties the four methods are one, so give None."""
        if problem.ties not in EXACT_LOSSES or problem.event_count.max() <= 1:
            return None
        sample = problem.sample
        if sample.n > _MOST_REPEATED_ROWS:
            raise DataError(
                f"Exact ties take at most {_MOST_REPEATED_ROWS:,} subjects; "
                f'there are {sample.n:,}. Use `ties="efron"` or `discrete_hazard`.'
            )
        columns, late_entry = len(problem.standardiser.scale), sample.start is not None
        require_room(columns, 'Use `ties="efron"` or `discrete_hazard`.', 2 * sample.n * columns)
        return cls(
            problem.ties, exact_bound(problem.ties, sample.n, problem.event_count, late_entry)
        )

    def by_time(self, eta: Array, block: Block, times: _Times) -> Array:
        sets = block.outcome._replace(continues=times.continues)
        rules = () if times.rules is None else (times.rules,)
        return EXACT_LOSSES[self.ties](eta, sets.last >= 0, sets, self.bound, *rules)

    def __call__(self, theta: Array, block: Block, shared: _Times) -> Array:
        return shared.emphasis @ self.by_time(linear_predictor(block, theta), block, shared)

    def row_slopes(self, theta: Array, block: Block, shared: _Times) -> Array:
        return block.weight * super().row_slopes(theta, block, shared)

    def scores(self, theta: Array, block: Block, shared: _Times) -> Array:
        return _split_score(self, theta, block, shared)[1]


@kernel()
def _failures(bound: int, theta: Array, block: Block, continues: Array) -> exact_marginal.Failures:
    sets = block.outcome._replace(continues=continues)
    return exact_marginal.failures(linear_predictor(block, theta), sets.last >= 0, sets, bound)


@kernel()
def _split_score(loss: ExactLoss, theta: Array, block: Block, times: _Times) -> tuple[Array, Array]:
    """Split the score into Σₖ (failed - expected)(x - meanₖ) for each row; also give the means."""
    eta, sets = linear_predictor(block, theta), block.outcome._replace(continues=times.continues)
    forward = jax.linearize(lambda eta: loss.by_time(eta, block, times), eta)[1]
    backward = jax.linear_transpose(forward, eta)
    (slopes,) = backward(times.emphasis)
    count = jnp.maximum(sum_over_events(jnp.ones_like(eta), sets), 1)

    def column(x: Array) -> tuple[Array, Array]:
        mean = (sum_over_events(x, sets) + forward(x)) / count
        return mean, backward(mean * times.emphasis)[0] - x * slopes

    means, residuals = lax.map(column, cast(Dense, block.design).x)
    return means.T, residuals.T


@dataclass(frozen=True, eq=False, kw_only=True)
class ExactObjective(Whole):
    loss: ExactLoss
    rows: MemoryRows
    problem: Problem

    @classmethod
    def of(cls, loss: ExactLoss, problem: Problem, magnitude: np.ndarray | float) -> Self:
        sample, sets = problem.sample, problem.sets
        counts = sample.row_counts.astype(np.int64)
        copies = np.repeat(np.arange(len(counts)), counts)
        size = blocks.single_size(len(copies))
        row, order = blocks.widen(copies, size), np.full(size, -1)
        order[(np.cumsum(counts) - counts)[counts > 0]] = np.flatnonzero(counts)
        last = np.where(np.arange(size) < len(copies), sets.last[row], np.int32(-1))
        outcome = RiskSets(
            None if sets.first is None else sets.first[row], last, sets.event[row], None
        )
        offset = np.zeros(size) if problem.offset is None else problem.offset[row]
        x = transfers.take_rows(
            transfers.end_to_end(list(problem.x_blocks)), problem.positions(row)
        )
        design = Dense(x[: len(problem.standardiser.scale)])
        block = Block(design, offset, counts[row] * 1.0 * (order >= 0), outcome)
        rows = MemoryRows([transfers.upload(block)], units_of(sample), size, order)
        times = _Times(sets.continues, np.ones(len(sets.continues)))
        return cls(loss=loss, rows=rows, shared=times, magnitude=magnitude, problem=problem)

    def __call__(self, theta: np.ndarray) -> WholeEvaluation:
        shared, bound = self.shared, self.loss.bound
        if self.loss.ties == "exact-marginal" and bound > _MANY_EVENTS:
            failing = jax.device_get(_failures(bound, theta, self.rows.blocks[0], shared.continues))
            shared = shared._replace(
                rules=exact_marginal.choose_rules(failing, len(shared.continues))
            )
        return WholeEvaluation(replace(self, shared=shared), theta)

    def __reduce__(self) -> tuple:
        return ExactObjective.of, (self.loss, self.problem, self.magnitude)

    def recounted(self, counts: np.ndarray) -> Self:
        problem = self.problem.recounted(counts)
        loss = ExactLoss.of(problem) or self.loss
        return self.of(replace(loss, bound=bucket(loss.bound)), problem, self.magnitude)


class ExactState(State):
    """As in R, the baseline hazard and martingale residuals are Breslow's at this estimate."""

    @cached_property
    def _pooled(self) -> PooledEvaluation:
        return CoxObjective.of(self.problem)(self.theta)

    @property
    def _objective(self) -> ExactObjective:
        return cast(ExactObjective, self.evaluation.objective)

    def martingale_residuals(self) -> np.ndarray:
        return State(self.problem, self._pooled).martingale_residuals()

    def event_means(self) -> np.ndarray:
        of = self._objective
        return np.asarray(_split_score(of.loss, self.theta, of.rows.blocks[0], of.shared)[0])

    def emphasised(self, emphasis: np.ndarray) -> Evaluation:
        shared = self._objective.shared._replace(emphasis=emphasis)
        return replace(self._objective, shared=shared)(self.theta)
