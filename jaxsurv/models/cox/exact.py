"""Cox fits with exact ties, whose likelihoods are not functions of per-time sums alone."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsurv.binning import bucket
from jaxsurv.data.sample import Sample
from jaxsurv.engine import autodiff
from jaxsurv.engine.blocks import widen
from jaxsurv.engine.limits import require_room
from jaxsurv.errors import DataError
from jaxsurv.losses.cox.likelihood import sum_over_events
from jaxsurv.losses.cox.loss import EXACT_LOSSES, exact_bound
from jaxsurv.losses.cox.risk_sets import RiskSets
from jaxsurv.models.cox.pooled import PooledObjective, PooledPoint
from jaxsurv.models.cox.problem import Problem
from jaxsurv.models.cox.state import RiskSums

_MOST_REPEATED_ROWS = 25_000_000


class Rows(NamedTuple):
    x: Any
    offset: Any
    sets: RiskSets
    emphasis: Any  # [times]


@dataclass(frozen=True)
class ExactLoss:
    ties: str
    bound: int

    @classmethod
    def of(cls, problem: Problem) -> "ExactLoss":
        """Refuse work beyond the limits, before anything is compiled."""
        sample = problem.sample
        if sample.n > _MOST_REPEATED_ROWS:
            raise DataError(
                f"Exact ties take at most {_MOST_REPEATED_ROWS:,} subjects; "
                f'there are {sample.n:,}. Use `ties="efron"` or `discrete_hazard`.'
            )
        columns = len(problem.standardiser.scale)
        require_room(columns, 'Use `ties="efron"` or `discrete_hazard`.', 2 * sample.n * columns)
        late_entry = sample.start is not None
        return cls(
            problem.ties, exact_bound(problem.ties, sample.n, problem.deaths.number, late_entry)
        )

    def by_time(self, scores: Array, sets: RiskSets) -> Array:
        return EXACT_LOSSES[self.ties](scores, sets.last >= 0, sets, self.bound)

    def __call__(self, theta: Array, rows: Rows) -> Array:
        return rows.emphasis @ self.by_time(rows.x @ theta + rows.offset, rows.sets)


@partial(jax.jit, static_argnums=0)
def _means_and_residuals(loss: ExactLoss, theta: Array, rows: Rows) -> tuple[Array, Array]:
    """Split the score into Σₖ (failed - expected)(x - meanₖ) for each row, by autodiff."""
    scores, sets = rows.x @ theta + rows.offset, rows.sets
    forward = jax.linearize(partial(loss.by_time, sets=sets), scores)[1]
    backward = jax.linear_transpose(forward, scores)
    (slopes,) = backward(rows.emphasis)
    count = jnp.maximum(sum_over_events(jnp.ones_like(scores), sets), 1)

    def column(x: Array) -> tuple[Array, Array]:
        mean = (sum_over_events(x, sets) + forward(x)) / count
        return mean, backward(mean)[0] - x * slopes

    means, residuals = lax.map(column, rows.x.T)
    return means.T, residuals.T


class ExactObjective:
    def __init__(self, loss: ExactLoss, breslow: PooledObjective, gross: np.ndarray) -> None:
        self.loss, self.breslow, self.gross = loss, breslow, gross
        problem = breslow.problem
        counts = problem.sample.row_counts.astype(np.int64)
        self.first_copy = np.cumsum(counts) - counts
        copies = np.repeat(np.arange(len(counts)), counts)
        length = bucket(len(copies), 256) if len(copies) < 4096 else -(-len(copies) // 1024) * 1024
        row = widen(copies, length)
        sets = problem.sets
        sets = sets._replace(
            first=None if sets.first is None else sets.first[row],
            last=np.where(np.arange(length) < len(copies), sets.last[row], np.int32(-1)),
            event=sets.event[row],
        )
        offset = np.zeros(length) if problem.offset is None else problem.offset[row]
        self.rows = jax.device_put(
            Rows(problem.x()[row], offset, sets, np.ones(len(sets.continues)))
        )

    def recipe(self) -> tuple:
        return ExactObjective, (self.loss, self.breslow, self.gross)

    def recounted(self, sample: Sample) -> "ExactObjective":
        breslow = self.breslow.recounted(sample)
        loss = ExactLoss.of(breslow.problem)
        return ExactObjective(replace(loss, bound=bucket(loss.bound)), breslow, self.gross)

    def __call__(self, theta: np.ndarray) -> "ExactPoint":
        return ExactPoint(self, theta)


class ExactPoint(autodiff.AutodiffPoint):
    """As in R, the baseline hazard and martingale residuals are Breslow's at this estimate."""

    def __init__(self, objective: ExactObjective, theta: np.ndarray) -> None:
        super().__init__(objective.loss, objective.rows, theta, objective.gross)
        self.objective = objective

    def recipe(self) -> tuple:
        return ExactPoint, (self.objective, self.theta)

    @cached_property
    def _breslow(self) -> PooledPoint:
        return self.objective.breslow(self.theta)

    @cached_property
    def _split_score(self) -> tuple[Array, Array]:
        return _means_and_residuals(self.objective.loss, self.theta, self.data)

    def risk_sums(self) -> RiskSums:
        return self._breslow.risk_sums()

    def martingale_residuals(self) -> np.ndarray:
        return self._breslow.martingale_residuals()

    def event_means(self) -> np.ndarray:
        return np.asarray(self._split_score[0])

    def score_residuals(self) -> Iterator[np.ndarray]:
        yield np.asarray(self._split_score[1])[self.objective.first_copy]

    def weighted_information(self, emphasis: np.ndarray) -> np.ndarray:
        return autodiff.hessian(self.function, self.theta, self.data._replace(emphasis=emphasis))

    def row_slopes(self) -> np.ndarray:
        slopes = np.asarray(_offset_slopes(self.objective.loss, self.theta, self.data))
        return slopes[self.objective.first_copy] * self.objective.breslow.problem.sample.row_counts


@partial(jax.jit, static_argnums=0)
def _offset_slopes(loss: ExactLoss, theta: Array, rows: Rows) -> Array:
    return jax.grad(lambda offset: loss(theta, rows._replace(offset=offset)))(rows.offset)
