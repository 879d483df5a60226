"""Compiled steps of a pass over the rows. Each takes one block.

Accumulators are donated, so a block costs nothing in the number of times.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsurv.engine import blocks, chain_rule
from jaxsurv.engine.row_kernel import row_kernel
from jaxsurv.engine.runtime.kernels import Effort, Kernel, inlined
from jaxsurv.losses.cox.likelihood import log_numerator
from jaxsurv.losses.cox.pooling import Pooling, add_to_cells, read_cells
from jaxsurv.losses.cox.risk_sets import RiskSets
from jaxsurv.models.cox.per_time import CHUNK, Times


class Block(NamedTuple):
    x: Array  # [p, size], standardised
    offset: Array
    weight: Array  # sampling weight times count
    first: Array | None
    last: Array  # -1 in padding
    event: Array

    def sets(self, continues: Array | None = None) -> RiskSets:
        return RiskSets(self.first, self.last, self.event, continues)

    def scores(self, beta: Array) -> Array:
        return beta @ self.x + self.offset


def _effort(tuned: Effort, pooling: Pooling, _: object, block: Block, *__: object) -> Effort:
    scatters_stay_close = pooling.slots <= CHUNK and len(block.x) <= 32
    return tuned if scatters_stay_close else Effort.FULL


@Kernel
def risks(pooling: Pooling, block: Block, beta: Array, times: Times) -> list[Array]:
    """Give what the rows put in each of their cells."""
    return pooling.risks(block.scores(beta), block.weight, block.sets(times.continues), times.scale)


@row_kernel(2, running=True, peak=True)
def raise_peaks(
    pooling: Pooling, peaks: Array, block: Block, beta: Array, continues: Array
) -> Array:
    return pooling.raise_peaks(peaks, block.scores(beta), block.weight > 0, block.sets(continues))


@row_kernel(2, running=True, per_row=True, effort=partial(_effort, Effort.VECTORS))
@inlined()
def add_rows(
    pooling: Pooling, running: tuple[Array, Array], block: Block, beta: Array, times: Times
) -> tuple[tuple[Array, Array], list[Array]]:
    """Accumulate the table and the log numerator; also return the rows' `risks`."""
    table, numerator = running
    sets, scores = block.sets(times.continues), block.scores(beta)
    risks = pooling.risks(scores, block.weight, sets, times.scale)
    table = add_to_cells(table, _cells(pooling, block, table), risks)
    return (table, numerator + log_numerator(scores, block.weight, sets)), risks


def _linearised_loss(
    block: Block, cell_slopes: list[Array], risks: list[Array], weight: Array, scores: Array
) -> Array:
    """Give a block's share of the loss with the slopes held fixed: a sum of one-row terms."""
    first, *others = (slope * risk for slope, risk in zip(cell_slopes, risks, strict=True))
    return jnp.sum(sum(others, first)) - log_numerator(scores, weight, block.sets())


def _cells(pooling: Pooling, block: Block, table: Array) -> list[Array]:
    return pooling.cells(block.sets(), len(table) // pooling.slots)


def _moved(risks: list[Array], change: Array) -> list[Array]:
    """Give the risks after a `change` in the scores.

    Derivatives are taken where that is zero, so that no exponential is left to compile or to run.
    """
    factor = jnp.exp(change)
    return [risk * factor for risk in risks]


def _loss_nearby(
    block: Block, cells: list[Array], risks: list[Array], slopes: Array
) -> Callable[[Array], Array]:
    """Give the linearised loss, but for a constant, as a function of a change in the scores."""
    loss = partial(_linearised_loss, block, [read_cells(slopes, cell) for cell in cells])
    return lambda change: loss(_moved(risks, change), block.weight, change)


@row_kernel(2, 3, running=True, effort=partial(_effort, Effort.VECTORS))
@inlined()
def add_gradient(
    pooling: Pooling, gradient: Array, block: Block, risks: list[Array], slopes: Array
) -> Array:
    loss = _loss_nearby(block, _cells(pooling, block, slopes), risks, slopes)
    return gradient + block.x @ jax.grad(loss)(jnp.zeros_like(risks[0]))


@row_kernel(2, 3, running=True, effort=partial(_effort, Effort.ONE_CORE))
def add_curvature(
    pooling: Pooling,
    running: tuple[Array | None, Array],
    block: Block,
    risks: list[Array],
    slopes: Array,
) -> tuple[Array | None, Array]:
    """Accumulate the table's derivative in β, unless that is None, and Xᵀ diag(c) X."""
    # Products of a whole block would leave a CPU's cache, and be allocated afresh on each call.
    whole = pooling.parallel or len(block.last) <= CHUNK

    @inlined()
    def add(running: tuple, rows: tuple) -> tuple[Array | None, Array]:
        (moments, hessian), (piece, risks) = running, rows
        cells, unmoved = _cells(pooling, piece, slopes), jnp.zeros_like(risks[0])
        second = chain_rule.elementwise(
            jax.grad(_loss_nearby(piece, cells, risks, slopes)), unmoved
        )
        by_row = piece.x.T
        if moments is not None:
            if not whole:  # make the one transposed copy that both products read
                by_row = lax.optimization_barrier(by_row.ravel()).reshape(by_row.shape)
            rates = chain_rule.elementwise(partial(_moved, risks), unmoved)
            moments = add_to_cells(moments, cells, [rate[:, None] * by_row for rate in rates])
        return moments, hessian + (piece.x * second[None]) @ by_row

    count = 1 if whole else blocks.pieces(len(block.last), 1024)
    return blocks.in_pieces(add, running, (block, risks), count)


@inlined()
def _loss_of_rows(
    pooling: Pooling, block: Block, times: Times, slopes: Array, weight: Array, scores: Array
) -> Array:
    cell_slopes = [read_cells(slopes, cell) for cell in _cells(pooling, block, slopes)]
    risks = pooling.risks(scores, weight, block.sets(times.continues), times.scale)
    return _linearised_loss(block, cell_slopes, risks, weight, scores)


@Kernel
def martingale_residuals(
    pooling: Pooling, block: Block, beta: Array, slopes: Array, times: Times
) -> Array:
    """Differentiate the log-likelihood in each row's score, per unit of its weight."""
    scores = block.scores(beta)
    loss = partial(_loss_of_rows, pooling, block, times, slopes, jnp.ones_like(scores))
    return -jax.grad(loss)(scores)


@Kernel
def score_residuals(
    pooling: Pooling,
    block: Block,
    beta: Array,
    slopes: Array,
    changes: tuple[Array, Array],
    times: Times,
) -> Array:
    """Differentiate the score in each row's weight: ``[size, p]``."""
    sets, scores = block.sets(times.continues), block.scores(beta)
    by_table, by_event_weight = changes
    by_weight = jax.grad(partial(_loss_of_rows, pooling, block, times, slopes))

    # β moves a row's own score, the slope of each cell it adds to, and that of its event time.
    change = chain_rule.elementwise(partial(by_weight, block.weight), scores)[:, None] * block.x.T
    rates = chain_rule.elementwise(
        lambda weight: pooling.risks(scores, weight, sets, times.scale), block.weight
    )
    for cell, rate in zip(_cells(pooling, block, slopes), rates, strict=True):
        change += rate[:, None] * read_cells(by_table, cell)
    fails = sets.event & (sets.last >= 0)
    return -change - fails[:, None] * read_cells(by_event_weight, jnp.maximum(sets.last, 0))
