"""Compiled steps of one pass over the rows. Each takes one block, or the per-time tables.

Accumulators are donated, so a block costs nothing in the number of times.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsurv.engine import chain_rule
from jaxsurv.losses.indexing import RiskSets
from jaxsurv.losses.partial_likelihood import Deaths, log_denominators, log_numerator
from jaxsurv.losses.pooling import Pooling, Scale, add_to_cells
from jaxsurv.losses.scan import reverse_sum

_kernel = partial(jax.jit, static_argnums=0)
_accumulator = partial(jax.jit, static_argnums=0, donate_argnums=1)


class Block(NamedTuple):
    x: Array  # [size, p], standardised
    offset: Array
    weight: Array  # sampling weight times count; 0 in padding
    first: Array | None
    last: Array
    event: Array

    def sets(self, continues: Array) -> RiskSets:
        return RiskSets(self.first, self.last, self.event, continues)


class Totals(NamedTuple):
    """The loss and what follows from the per-time sums alone."""

    loss: Array
    sums: list[Array]  # [times] each
    slopes: list[Array]  # derivatives of the loss in the sums
    curvature: Array  # [sums, sums, times]
    table_slopes: Array  # [slots * columns]
    cancellation: Array  # the factor by which subtraction magnifies round-off


@_accumulator
def score_rows(
    pooling: Pooling, peaks: Array, block: Block, beta: Array, continues: Array
) -> tuple[Array, Array]:
    scores = block.x @ beta + block.offset
    return pooling.raise_peaks(peaks, scores, block.weight > 0, block.sets(continues)), scores


@_kernel
def find_scale(pooling: Pooling, peaks: Array, continues: Array) -> Scale:
    return pooling.scale(peaks, RiskSets(None, None, None, continues))


@_accumulator
def add_rows(
    pooling: Pooling,
    running: tuple[Array, Array],
    block: Block,
    scores: Array,
    scale: Scale,
    continues: Array,
) -> tuple[Array, Array]:
    table, numerator = running
    sets = block.sets(continues)
    risks = pooling.risks(scores, block.weight, sets, scale)
    return (
        add_to_cells(table, pooling.cells(sets, len(table) // pooling.slots), risks),
        numerator + log_numerator(scores, block.weight, sets),
    )


@_kernel
def total_up(
    pooling: Pooling, table: Array, numerator: Array, scale: Scale, deaths: Deaths
) -> Totals:
    def denominator(sums: list[Array]) -> Array:
        return log_denominators(sums, deaths, scale.time).sum()

    sums, pull_back = jax.vjp(lambda table: pooling.pool(table, scale), table)
    slopes, curvature = chain_rule.elementwise_curvature(denominator, sums)
    cancellation = jnp.ones(())
    if pooling.scheme == "difference":
        # Each step of the running sum leaves an error in proportion to its size there.
        size = jnp.abs(sums[0]) + jnp.abs(table).reshape(pooling.slots, -1).sum(axis=1)
        error = jnp.sqrt(reverse_sum(size**2, scale.decay**2, pooling.parallel))
        ratio = jnp.where(sums[0] > 0, error / sums[0], jnp.inf)
        cancellation = jnp.where(deaths.count > 0, ratio, 1).max()
    loss = denominator(sums) - numerator
    return Totals(loss, sums, slopes, curvature, pull_back(slopes)[0], cancellation)


def _read(table: Array, cell: Array) -> Array:
    return table.at[cell].get(mode="promise_in_bounds")


def _linearised_loss(
    pooling: Pooling, sets: RiskSets, scale: Scale, scores: Array, weight: Array, slopes: Array
) -> Array:
    """Give a block's share of the loss with the slopes held fixed: a sum of one-row terms."""
    cells = pooling.cells(sets, len(slopes) // pooling.slots)
    risks = pooling.risks(scores, weight, sets, scale)
    pooled = sum(jnp.sum(_read(slopes, c) * r) for c, r in zip(cells, risks, strict=True))
    return pooled - log_numerator(scores, weight, sets)


@_accumulator
def add_gradient(
    pooling: Pooling,
    gradient: Array,
    block: Block,
    scores: Array,
    scale: Scale,
    slopes: Array,
    continues: Array,
) -> tuple[Array, Array]:
    """Also returns the second derivative in each row's score."""
    loss = partial(_linearised_loss, pooling, block.sets(continues), scale)
    first, second = chain_rule.row_derivatives(lambda s: loss(s, block.weight, slopes), scores)
    return gradient + first @ block.x, second


@_accumulator
def add_curvature(
    pooling: Pooling,
    running: tuple[Array, Array],
    block: Block,
    scores: Array,
    second: Array,
    scale: Scale,
    continues: Array,
) -> tuple[Array, Array]:
    """Accumulate the table's derivative in β, and Xᵀ diag(c) X."""
    moments, hessian = running
    sets = block.sets(continues)
    rates = chain_rule.elementwise(lambda s: pooling.risks(s, block.weight, sets, scale), scores)
    cells = pooling.cells(sets, len(moments) // pooling.slots)
    return (
        add_to_cells(moments, cells, [rate[:, None] * block.x for rate in rates]),
        hessian + chain_rule.gram(block.x * second[:, None], block.x),
    )


@_kernel
def pool_moments(
    pooling: Pooling, table: Array, scale: Scale, curvature: Array
) -> tuple[list[Array], Array]:
    moments = pooling.pool(table, scale)
    return moments, chain_rule.pooled_hessian(curvature, moments)


@_kernel
def slope_derivatives(
    pooling: Pooling, totals: Totals, moments: list[Array], scale: Scale, deaths: Deaths
) -> tuple[Array, Array]:
    """Differentiate, in β, the loss's slopes in the table and in each time's event weight."""
    table = jnp.zeros(totals.table_slopes.shape + moments[0].shape[1:])
    pull_back = jax.vjp(lambda table: pooling.pool(table, scale), table)[1]
    (by_table,) = pull_back(chain_rule.slope_changes(totals.curvature, moments))
    # The loss is linear in the event weight, so its slope there is the loss per unit weight.
    unit = deaths.weight + (deaths.weight == 0)
    means = [(s / unit)[:, None] * m for s, m in zip(totals.slopes, moments, strict=True)]
    return by_table, sum(means[1:], means[0])


@_kernel
def score_residuals(
    pooling: Pooling,
    block: Block,
    scores: Array,
    scale: Scale,
    slopes: Array,
    changes: tuple[Array, Array],
    continues: Array,
) -> Array:
    """Differentiate the score in each row's weight: ``[size, p]``."""
    sets = block.sets(continues)
    by_table, by_event_weight = changes

    def by_weight(scores: Array) -> Array:
        loss = partial(_linearised_loss, pooling, sets, scale, scores)
        return jax.grad(loss)(block.weight, slopes)

    # β moves a row's own score, the slope of each cell it adds to, and that of its event time.
    change = chain_rule.elementwise(by_weight, scores)[:, None] * block.x
    rates = chain_rule.elementwise(lambda w: pooling.risks(scores, w, sets, scale), block.weight)
    for cell, rate in zip(pooling.cells(sets, len(slopes) // pooling.slots), rates, strict=True):
        change += rate[:, None] * _read(by_table, cell)
    fails = sets.event & (sets.last >= 0)
    return -change - fails[:, None] * _read(by_event_weight, jnp.maximum(sets.last, 0))
