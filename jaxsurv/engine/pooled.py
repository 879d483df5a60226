"""The pooled evaluator: a `Likelihood`'s derivatives by the chain rule, a block at a time."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Protocol, Self

import jax
import numpy as np
from jax import Array

from jaxsurv.engine import assembly, blocks, chain_rule, tables, transfers
from jaxsurv.engine.autodiff import Loss, Whole
from jaxsurv.engine.by_rows import Beside, RowCurvature
from jaxsurv.engine.chain_rule import At, Totals
from jaxsurv.engine.protocols import (
    Block,
    Curvature,
    Evaluation,
    Likelihood,
    Objective,
    PyTree,
    Rows,
    Shift,
    Sums,
    Units,
)
from jaxsurv.engine.rows import MemoryRows
from jaxsurv.engine.runtime.kernels import kernel


class Estimated(Protocol):
    """A part of the likelihood that was estimated from the same rows, as censoring weights are."""

    def completing(self, point: "PooledEvaluation") -> Callable[[Array, Block], Array]:
        """Give what adds, to a block's scores, its rows' influence through that estimate."""


@dataclass(frozen=True, eq=False)
class Pooled(Objective):
    """A likelihood on its rows."""

    likelihood: Likelihood
    rows: Rows
    width: int  # of the design, with any padding
    shared: PyTree = None
    events: PyTree = None  # [times]: the weight of the events at each
    keeps_table: bool = True  # whether to keep cells × p numbers that spare residuals a pass
    estimated: "Estimated | None" = None

    def __post_init__(self) -> None:
        if self.events is None and self.likelihood.table_size(self.shared):
            raise TypeError("A likelihood with a table needs `events`, their weight at each time.")

    def __call__(self, theta: np.ndarray) -> "PooledEvaluation":
        return PooledEvaluation(self, theta)

    def recounted(self, counts: np.ndarray) -> Self:
        if self.events is not None:
            raise NotImplementedError("Override `recounted`, to count the `events` again too.")
        return replace(self, rows=self.rows.reweighted(counts))

    def shifted(self, eta: Shift) -> Self:
        return replace(self, rows=self.rows.shifted(eta))

    @property
    def only_block(self) -> Block | None:
        """The rows, if they are so few that calls cost more than the arithmetic."""
        rows = self.rows
        return rows.blocks[0] if isinstance(rows, MemoryRows) and rows.in_one_piece else None

    @property
    def table_shape(self) -> tuple[int, ...]:
        return assembly.table_shape(self.likelihood, self.shared)

    def gram_zeros(self) -> PyTree:
        return transfers.filled((self.width, self.width))

    def whole(self) -> Whole:
        """The same loss for plain autodiff, with all rows in one block."""
        assert isinstance(self.rows, MemoryRows)
        block = transfers.upload(transfers.end_to_end(self.rows.blocks))
        rows = replace(self.rows, blocks=[block], size=len(block.weight))
        return Whole(_Assembled(self.likelihood, self.width), rows, (self.events, self.shared))


@dataclass(frozen=True)
class _Assembled(Loss):
    likelihood: Likelihood
    width: int
    directions_at_once = 1

    def __call__(self, theta: Array, block: Block, shared: PyTree) -> Array:
        eta = chain_rule.linear_predictor(block, jax.numpy.pad(theta, (0, self.width - len(theta))))
        return assembly.loss_of(self.likelihood, eta, block.weight, block.outcome, *shared)


class _FirstOrder(NamedTuple):
    loss: PyTree
    gradient: PyTree  # None if the sums are not accurate
    totals: Totals | None


class SecondOrder(NamedTuple):
    gram: PyTree  # Xᵀ diag(c) X
    table: Array | None = None  # the table's derivative in β
    pooled: PyTree = 0.0  # the Hessian's part that comes through it


class Part(NamedTuple):
    """Some of a table's columns, if it has one for each of several predictors; or else all."""

    objective: Pooled
    at: At
    changes: tuple[Array, Array]  # as `changes_in_slopes` gives them
    table: Callable[[], Array]  # gives its derivative in β


def _passes(of: Pooled, beta: PyTree, check: bool = True) -> _FirstOrder:
    """Fill the table; then take the gradient."""
    likelihood, rows, at = of.likelihood, of.rows, At(beta, of.shared)
    totals, rates = None, {}

    def fill(running: tuple, block: Block) -> tuple:
        running, found = chain_rule.add_rows(likelihood, running, block, at)
        if rows.resident:
            rates[id(block)] = found
        return running

    def empty() -> tuple:
        return transfers.filled(of.table_shape), np.zeros(())

    if cells := of.table_shape[0]:
        filled = rows.fold(fill, empty, cells=cells)
        totals = chain_rule.totals_of(likelihood, *filled, of.events, of.shared)
        if check and not np.asarray(totals.accurate).all():
            return _FirstOrder(np.nan, None, totals)
        at = at._replace(slopes=totals.slopes)

    def step(running: tuple, block: Block) -> tuple:
        return chain_rule.add_gradient(likelihood, running, block, rates.get(id(block)), at)

    def start() -> tuple:
        gradient = jax.tree.map(lambda part: transfers.filled(part.shape), beta)
        return None if cells else np.zeros(()), gradient

    own, gradient = rows.fold(step, start)
    return _FirstOrder(own if totals is None else totals.loss, gradient, totals)


def _curvature_zeros(of: Pooled) -> tuple:
    table = transfers.filled((*of.table_shape, of.width)) if of.table_shape[0] else None
    return table, of.gram_zeros()


def curvature_pass(of: Pooled, likelihood: Likelihood, at: At) -> tuple[Array, PyTree]:
    """Total the table's derivative in β, and Xᵀ diag(c) X."""
    return of.rows.fold(
        lambda running, block: chain_rule.add_curvature(likelihood, running, block, at),
        lambda: _curvature_zeros(of),
        cells=of.table_shape[0],
    )


def _through_sums(of: Pooled, totals: Totals | None, table: Array, gram: PyTree) -> SecondOrder:
    if totals is None:
        return SecondOrder(gram)
    pooled = chain_rule.pooled_hessian(of.likelihood, table, totals.curvature, of.shared)
    return SecondOrder(gram, table if of.keeps_table else None, pooled)


@kernel()
def _in_one_call(
    likelihood: Likelihood, block: Block, beta: Array, shared: PyTree, events: Array
) -> tuple[_FirstOrder, SecondOrder]:
    rows = MemoryRows([block], Units(len(block.weight)), len(block.weight))
    of = Pooled(likelihood, rows, len(beta), shared, events)
    first = _passes(of, beta, check=False)
    at = At(beta, shared, first.totals and first.totals.slopes)
    return first, _through_sums(of, first.totals, *curvature_pass(of, likelihood, at))


class PooledEvaluation(Evaluation):
    """If the sums are not accurate, the loss and the gradient are NaN."""

    objective: Pooled

    def __init__(self, objective: Pooled, theta: np.ndarray) -> None:
        self.objective, self.rows, self.theta = objective, objective.rows, theta
        of, beta = objective, self._coefficients(theta)
        if (block := of.only_block) is not None:
            first, self.second_order = _in_one_call(
                of.likelihood, block, beta, of.shared, of.events
            )
        else:
            first = _passes(of, beta)
        self.totals = totals = first.totals
        self.at = At(beta, of.shared, totals and totals.slopes)
        self.loss, self.gradient = np.nan, np.full(len(theta), np.nan)
        if totals is None or np.asarray(totals.accurate).all():
            self.loss = np.asarray(first.loss).item()
            self.gradient = self._pull_back(first.gradient)

    def _coefficients(self, theta: np.ndarray) -> PyTree:
        """Turn the solver's parameters into what the design multiplies."""
        return blocks.widen(theta, self.objective.width)

    def _pull_back(self, gradient: PyTree) -> np.ndarray:
        return np.asarray(gradient)[: len(self.theta)]

    @cached_property
    def second_order(self) -> SecondOrder:
        return _through_sums(
            self.objective, self.totals, *self._curvature_pass(self.objective.likelihood)
        )

    @property
    def _table(self) -> Array:
        kept = self.second_order.table if self.objective.keeps_table else None
        return self._curvature_pass(self.objective.likelihood)[0] if kept is None else kept

    def _curvature_pass(self, likelihood: Likelihood) -> tuple[Array, PyTree]:
        return curvature_pass(self.objective, likelihood, self.at)

    @cached_property
    def curvature(self) -> Curvature:
        (gram, _, pooled), used = self.second_order, (slice(len(self.theta)),) * 2
        gram = np.asarray(gram)
        return Curvature.of((gram + np.asarray(pooled))[used], gram[used].diagonal())

    def slope_block(self, block: Block) -> Array:
        return chain_rule.row_slopes(self.objective.likelihood, block, self.at)

    def row_slopes(self) -> np.ndarray:
        return self.rows.map(self.slope_block)

    @cached_property
    def row_curvature(self) -> RowCurvature:
        return tables.row_curvature(self.objective.likelihood, self.rows, self.at, self.totals)

    def between(self, other: Beside) -> np.ndarray:
        likelihood = self.objective.likelihood

        def by_row(block: Block) -> PyTree:
            return self._by_parameter(chain_rule.slope_changes(likelihood, block, self.at), block)

        between = other.totals(by_row)
        if self.changes_in_slopes is not None:
            between = between + other.from_table(self.changes_in_slopes[0])
        return between[:, : len(self.theta)]

    def _by_parameter(self, by_row: PyTree, block: Block) -> PyTree:
        """Turn what the design's `scaled` gives into ``[size, p]``."""
        return by_row

    def moments(self) -> Sums:
        """The sums' derivatives in β."""
        return chain_rule.pool(self.objective.likelihood, self._table, self.objective.shared)

    @cached_property
    def changes_in_slopes(self) -> tuple[Array, Array] | None:
        """The derivatives in β of each cell's slope, and of each time's `head`."""
        if self.totals is None:
            return None
        of = self.objective
        return chain_rule.changes_in_slopes(of.likelihood, self.moments(), self.totals, of.shared)

    def parts(self) -> Iterator[Part]:
        assert self.changes_in_slopes is not None
        yield Part(self.objective, self.at, self.changes_in_slopes, lambda: self._table)

    def prepare_scores(self) -> None:
        """Make the passes that scores need, which cannot run within a pass of their own."""
        _ = self.changes_in_slopes, self._complete

    @cached_property
    def score_totals(self) -> np.ndarray:
        self.prepare_scores()
        return self.rows.score_totals(self.score_block)

    @cached_property
    def _complete(self) -> Callable[[Array, Block], Array]:
        estimated = self.objective.estimated
        return (lambda scores, _: scores) if estimated is None else estimated.completing(self)

    def score_block(self, block: Block) -> PyTree:
        return self._complete(self._scores(block), block)

    def _scores(self, block: Block) -> PyTree:
        return chain_rule.scores(self.objective.likelihood, block, self.at, self.changes_in_slopes)

    def hessian_slope(self, directions: np.ndarray) -> np.ndarray:
        return self.objective.whole()(self.theta).hessian_slope(directions)
