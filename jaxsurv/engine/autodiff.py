"""The whole evaluator: plain autodiff of any loss that adds up over blocks of rows.

A loss that does not, such as one with exact ties, takes all its rows in one block.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsurv.engine import blocks, transfers
from jaxsurv.engine.by_rows import Beside, RowCurvature
from jaxsurv.engine.protocols import Block, Curvature, Evaluation, Objective, PyTree, Rows, Shift
from jaxsurv.engine.runtime.kernels import kernel


def jacobian(function: Callable[[Array], PyTree], theta: Array, at_once: int = 64) -> PyTree:
    """Do as `jax.jacfwd`, but along few parameters `at_once`, which bounds memory."""
    if 1 < at_once >= len(theta):
        return jax.jacfwd(function)(theta)
    along, directions = jax.linearize(function, theta)[1], jnp.eye(len(theta), dtype=theta.dtype)
    columns = lax.map(along, directions, batch_size=at_once if at_once > 1 else None)
    return jax.tree.map(lambda part: jnp.moveaxis(part, 0, -1), columns)


class Loss:
    """One block's loss. Subclasses are frozen dataclasses, as they are static in kernels.

    A model that knows a cheaper arrangement of a derivative overrides it.
    """

    directions_at_once = 64

    def __call__(self, theta: Array, block: Block, shared: PyTree) -> Array:
        raise NotImplementedError

    def hessian(self, theta: Array, block: Block, shared: PyTree) -> Array:
        gradient = jax.grad(lambda theta: self(theta, block, shared))
        return jacobian(gradient, theta, self.directions_at_once)

    def scores(self, theta: Array, block: Block, shared: PyTree) -> Array:
        """The score's derivative in each row's weight: ``[size, p]``."""
        by_weight = jax.grad(lambda w, theta: -self(theta, block._replace(weight=w), shared))
        return jacobian(partial(by_weight, block.weight), theta, self.directions_at_once)

    def row_slopes(self, theta: Array, block: Block, shared: PyTree) -> Array:
        return jax.grad(lambda eta: self(theta, block._replace(offset=eta), shared))(block.offset)


@dataclass(frozen=True)
class RowLoss(Loss):
    """Independent rows, from ``loglik(theta, outcome, shared)`` for one of them."""

    loglik: Callable[[Array, PyTree, PyTree], Array]
    rows_at_once: int | None = None  # for rows so costly that a block's would not fit in memory

    def by_row(self, theta: Array, block: Block, shared: PyTree) -> Array:
        def of_rows(rows: PyTree) -> Array:
            return jax.vmap(self.loglik, (None, -1, None))(theta, rows, shared)

        size = len(block.weight)
        if (count := blocks.pieces(size, self.rows_at_once or size)) == 1:
            return of_rows(block.outcome)
        # Derivatives work each piece out again, and so keep nothing of it.
        of_piece = jax.checkpoint(lambda at: of_rows(blocks.piece(block.outcome, at, count)))
        return lax.map(of_piece, jnp.arange(count)).ravel()

    def __call__(self, theta: Array, block: Block, shared: PyTree) -> Array:
        return -jnp.sum(block.weight * self.by_row(theta, block, shared))


@kernel(rows=(2,), running=True)
def _add_first_order(
    loss: Loss, running: tuple, block: Block, theta: Array, shared: PyTree
) -> tuple:
    return jax.tree.map(jnp.add, running, jax.value_and_grad(loss)(theta, block, shared))


@kernel(rows=(2,), running=True)
def _add_hessian(loss: Loss, running: Array, block: Block, theta: Array, shared: PyTree) -> Array:
    return running + loss.hessian(theta, block, shared)


@kernel()
def _scores(loss: Loss, block: Block, theta: Array, shared: PyTree) -> Array:
    return loss.scores(theta, block, shared)


@kernel()
def _row_slopes(loss: Loss, block: Block, theta: Array, shared: PyTree) -> Array:
    return loss.row_slopes(theta, block, shared)


@kernel()
def _in_offsets(loss: Loss, block: Block, theta: Array, shared: PyTree) -> tuple[Array, Array]:
    def slopes(offset: Array) -> Array:
        return loss.row_slopes(theta, block._replace(offset=offset), shared)

    return jax.jvp(slopes, (block.offset,), (jnp.ones_like(block.offset),))


@kernel()
def _slope_changes(loss: Loss, block: Block, theta: Array, shared: PyTree) -> Array:
    slopes = partial(loss.row_slopes, block=block, shared=shared)
    return jacobian(slopes, theta, loss.directions_at_once)


@kernel(rows=(2,), running=True)
def _add_hessian_slope(
    loss: Loss, running: Array, block: Block, theta: Array, shared: PyTree, directions: Array
) -> Array:
    def bend(theta: Array, direction: Array) -> Array:
        def slope(theta: Array) -> Array:
            return jax.jvp(lambda theta: loss(theta, block, shared), (theta,), (direction,))[1]

        return jax.jvp(slope, (theta,), (direction,))[1]

    return running + lax.map(partial(jax.grad(bend), theta), directions.T).sum(axis=0)


@dataclass(frozen=True, eq=False)
class Whole(Objective):
    """A loss on its rows."""

    loss: Loss
    rows: Rows
    shared: PyTree = None
    # The curvature's size at an ordinary point, if it may cancel.
    magnitude: np.ndarray | float = 0.0

    def __call__(self, theta: np.ndarray) -> "WholeEvaluation":
        return WholeEvaluation(self, theta)

    def recounted(self, counts: np.ndarray) -> Self:
        return replace(self, rows=self.rows.reweighted(counts))

    def shifted(self, eta: Shift) -> Self:
        return replace(self, rows=self.rows.shifted(eta))


class WholeEvaluation(Evaluation):
    objective: Whole

    def __init__(self, objective: Whole, theta: np.ndarray) -> None:
        self.objective, self.rows, self.theta = objective, objective.rows, theta
        loss, at, size = objective.loss, (theta, objective.shared), len(theta)
        value, gradient = objective.rows.fold(
            lambda running, block: _add_first_order(loss, running, block, *at),
            lambda: (np.zeros(()), np.zeros(size)),
        )
        self.loss, self.gradient = float(value), np.asarray(gradient)

    def _total(
        self, add: Callable[..., Array], shape: tuple[int, ...], *more: np.ndarray
    ) -> np.ndarray:
        loss, at = self.objective.loss, (self.theta, self.objective.shared, *more)
        if not len(self.theta):
            return np.zeros(shape)
        return np.asarray(
            self.rows.fold(lambda t, b: add(loss, t, b, *at), lambda: transfers.filled(shape))
        )

    @cached_property
    def curvature(self) -> Curvature:
        hessian = self._total(_add_hessian, self.theta.shape * 2)
        return Curvature.of(hessian, np.maximum(abs(hessian.diagonal()), self.objective.magnitude))

    def row_slopes(self) -> np.ndarray:
        return self.rows.map(
            lambda b: _row_slopes(self.objective.loss, b, self.theta, self.objective.shared)
        )

    @cached_property
    def row_curvature(self) -> RowCurvature:
        """Only for a `RowLoss`, whose rows are independent."""
        loss, at = self.objective.loss, (self.theta, self.objective.shared)
        assert isinstance(loss, RowLoss)
        return RowCurvature(self.rows, self.rows.each(lambda block: _in_offsets(loss, block, *at)))

    def between(self, other: Beside) -> np.ndarray:
        loss, at = self.objective.loss, (self.theta, self.objective.shared)
        return other.totals(lambda block: _slope_changes(loss, block, *at))

    def score_block(self, block: Block) -> Array:
        return _scores(self.objective.loss, block, self.theta, self.objective.shared)

    def hessian_slope(self, directions: np.ndarray) -> np.ndarray:
        return self._total(_add_hessian_slope, self.theta.shape, directions)
