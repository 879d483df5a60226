"""Compiled steps of a pass over the rows. Each takes one block, or the per-time tables.

Accumulators are donated, so a block costs nothing in the number of times.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsurv.engine import blocks, chain_rule
from jaxsurv.engine.compiling import Effort, Kernel
from jaxsurv.engine.row_kernel import row_kernel
from jaxsurv.losses.efron import efron_adjustment, few_ties_adjustment
from jaxsurv.losses.indexing import RiskSets
from jaxsurv.losses.pooling import Pooling, Scale, add_to_cells
from jaxsurv.losses.risk_sums import Deaths, failing_share, log_denominators, log_numerator
from jaxsurv.losses.scan import reverse_sum
from jaxsurv.losses.stable import Elementwise

_kernel = partial(jax.jit, static_argnums=0)
# `jax.numpy` wraps each operation in a `jit` of its own, which is slow to differentiate through.
# This would also unroll a `scan`, so it suits only code without loops.
_inlined = jax.disable_jit()
# Times per step when long tables are worked through in cache-sized pieces.
_CHUNK = 4096


class Block(NamedTuple):
    x: Array  # [p, size], standardised
    offset: Array
    weight: Array  # sampling weight times count
    first: Array | None
    last: Array  # -1 in padding
    event: Array

    def sets(self, continues: Array) -> RiskSets:
        return RiskSets(self.first, self.last, self.event, continues)

    def scores(self, beta: Array) -> Array:
        return beta @ self.x + self.offset


class Times(NamedTuple):
    """What all blocks share."""

    continues: Array
    deaths: Deaths
    scale: Scale


class Totals(NamedTuple):
    """The loss and what follows from the per-time sums alone."""

    loss: Array
    sums: list[Array]  # [times] each
    slopes: list[Array]  # derivatives of the loss in the sums
    curvature: Array  # [sums, sums, times]
    table_slopes: Array  # [slots * sums]
    cancellation: Array  # the factor by which subtraction magnifies round-off


def _effort_on_rows(pooling: Pooling, _: object, block: Block, *__: object) -> Effort:
    scatters_stay_close = pooling.slots <= _CHUNK and len(block.x) <= 32
    return Effort.ONE_CORE if scatters_stay_close else Effort.FULL


def _effort_on_times(pooling: Pooling, *_: object) -> Effort:
    return Effort.LEAST if pooling.many_rows and pooling.slots <= _CHUNK else Effort.QUICK


@jax.jit
def scores(block: Block, beta: Array) -> Array:
    return block.scores(beta)


@row_kernel(2, running=True, peak=True)
def raise_peaks(
    pooling: Pooling, peaks: Array, block: Block, beta: Array, continues: Array
) -> Array:
    return pooling.raise_peaks(peaks, block.scores(beta), block.weight > 0, block.sets(continues))


@_kernel
def find_scale(pooling: Pooling, peaks: Array, continues: Array) -> Scale:
    return pooling.scale(peaks, RiskSets(None, None, None, continues))


@row_kernel(2, running=True, per_row=True, effort=_effort_on_rows)
def add_rows(
    pooling: Pooling, running: tuple[Array, Array], block: Block, beta: Array, times: Times
) -> tuple[tuple[Array, Array], Array]:
    """Accumulate the table and the log numerator; also return the rows' scores."""
    table, numerator = running
    sets, scores = block.sets(times.continues), block.scores(beta)
    cells = pooling.cells(sets, len(table) // pooling.slots)
    table = add_to_cells(table, cells, pooling.risks(scores, block.weight, sets, times.scale))
    return (table, numerator + log_numerator(scores, block.weight, sets)), scores


@_inlined
def denominator_derivatives(
    sums: list[Array], deaths: Deaths, shift: Array | None, few_ties: bool = False
) -> tuple[Array, list[Array], Array]:
    """Total the log denominators, and differentiate them twice in the sums."""
    adjustment: Elementwise = few_ties_adjustment if few_ties else efron_adjustment
    if len(sums) == 2:
        adjustment = chain_rule.parabola(adjustment, failing_share(sums), deaths.number)
    return chain_rule.elementwise_curvature(
        lambda sums: log_denominators(sums, deaths, shift, adjustment).sum(), sums
    )


@partial(Kernel, effort=_effort_on_times)
def total_up(pooling: Pooling, table: Array, numerator: Array, times: Times) -> Totals:
    scale, deaths = times.scale, times.deaths
    sums, pull_back = jax.vjp(lambda table: pooling.pool(table, scale), table)
    derivatives = partial(denominator_derivatives, few_ties=pooling.few_ties)
    if not (pooling.parallel or pooling.many_rows) and pooling.times <= _CHUNK:
        derivatives = partial(chain_rule.time_by_time, derivatives)
    total, slopes, curvature = derivatives(sums, deaths, scale.time)
    cancellation = jnp.ones(())
    if pooling.scheme == "difference":
        # Each step of the running sum leaves an error in proportion to its size there.
        size = jnp.abs(sums[0]) + jnp.abs(table).reshape(pooling.slots, -1).sum(axis=1)
        error = jnp.sqrt(reverse_sum(size**2, scale.decay**2, pooling.parallel))
        ratio = jnp.where(sums[0] > 0, error / sums[0], jnp.inf)
        cancellation = jnp.where(deaths.number > 0, ratio, 1).max()
    return Totals(total - numerator, sums, slopes, curvature, pull_back(slopes)[0], cancellation)


def _read(table: Array, cell: Array) -> Array:
    return table.at[cell].get(mode="promise_in_bounds", wrap_negative_indices=False)


@_inlined
def _linearised_loss(
    pooling: Pooling, block: Block, times: Times, slopes: Array, weight: Array, scores: Array
) -> Array:
    """Give a block's share of the loss with the slopes held fixed: a sum of one-row terms."""
    sets = block.sets(times.continues)
    cells = pooling.cells(sets, len(slopes) // pooling.slots)
    risks = pooling.risks(scores, weight, sets, times.scale)
    pooled = sum(jnp.sum(_read(slopes, c) * r) for c, r in zip(cells, risks, strict=True))
    return pooled - log_numerator(scores, weight, sets)


@row_kernel(2, 3, running=True, effort=_effort_on_rows)
def add_gradient(
    pooling: Pooling, gradient: Array, block: Block, scores: Array, slopes: Array, times: Times
) -> Array:
    loss = partial(_linearised_loss, pooling, block, times, slopes, block.weight)
    return gradient + block.x @ jax.grad(loss)(scores)


@row_kernel(2, 3, running=True, effort=_effort_on_rows)
def add_curvature(
    pooling: Pooling,
    running: tuple[Array | None, Array],
    block: Block,
    scores: Array,
    slopes: Array,
    times: Times,
) -> tuple[Array | None, Array]:
    """Accumulate the table's derivative in β, unless that is None, and Xᵀ diag(c) X."""
    sets = block.sets(times.continues)
    loss = partial(_linearised_loss, pooling, block, times, slopes, block.weight)
    second = chain_rule.elementwise(jax.grad(loss), scores)
    rates = chain_rule.elementwise(
        lambda scores: pooling.risks(scores, block.weight, sets, times.scale), scores
    )
    cells = pooling.cells(sets, len(slopes) // pooling.slots)

    # Products of a whole block would leave a CPU's cache, and be allocated afresh on each call.
    whole = pooling.parallel or len(scores) <= _CHUNK

    def add(running: tuple, rows: tuple) -> tuple[Array | None, Array]:
        (moments, hessian), (x, second, rates, cells) = running, rows
        by_row = x.T
        if moments is not None:
            if not whole:  # make the one transposed copy that both products read
                by_row = lax.optimization_barrier(by_row.ravel()).reshape(by_row.shape)
            moments = add_to_cells(moments, cells, [rate[:, None] * by_row for rate in rates])
        return moments, hessian + (x * second[None]) @ by_row

    count = 1 if whole else blocks.pieces(len(scores), 1024)
    return blocks.in_pieces(add, running, (block.x, second, rates, cells), count)


@partial(Kernel, effort=_effort_on_times)
def pooled_hessian(pooling: Pooling, moments: Array, curvature: Array, scale: Scale) -> Array:
    """Give the part of the Hessian that comes through the per-time sums."""
    if pooling.parallel or pooling.scheme == "dyadic" or pooling.times <= _CHUNK:
        return chain_rule.pooled_hessian(curvature, pooling.pool(moments, scale))
    tables = moments.reshape(pooling.times // _CHUNK, -1, moments.shape[1])
    return hessian_by_spans(lambda at: tables[at], _CHUNK, moments.shape[1], curvature, scale.decay)


def hessian_by_spans(
    table_of: Callable[[Array], Array],
    length: int,
    width: int,
    curvature: Array,
    decay: Array,
    tied: Array | None = None,
) -> Array:
    """Work backwards through the tables of spans of `length` times, carrying their sum along.

    `tied`, as ``[spans, few]`` positions, covers every time at which the second sum matters.
    """
    local = Pooling("nested", length, parallel=False)

    def step(carry: tuple[Array, Array], span: Array) -> tuple[tuple, None]:
        cut = partial(lax.dynamic_slice_in_dim, start_index=span * length, slice_size=length)
        (later, hessian), links, bend = carry, cut(decay), cut(curvature, axis=2)
        table = table_of(span).at[-len(bend)].add(links[-1] * later)
        sums = local.pool(table, Scale(None, links, None))
        if tied is not None:
            rest = bend[:, :, tied[span]].at[0, 0].set(0)
            hessian += chain_rule.pooled_hessian(rest, [_read(part, tied[span]) for part in sums])
            bend, sums = bend[:1, :1], sums[:1]
        return (sums[0][0], hessian + chain_rule.pooled_hessian(bend, sums)), None

    start = (jnp.zeros(width), jnp.zeros((width, width)))
    return lax.scan(step, start, jnp.arange(len(decay) // length), reverse=True)[0][1]


@_kernel
def pool(pooling: Pooling, table: Array, scale: Scale) -> list[Array]:
    return pooling.pool(table, scale)


@_kernel
def martingale_residuals(
    pooling: Pooling, block: Block, scores: Array, slopes: Array, times: Times
) -> Array:
    """Differentiate the log-likelihood in each row's score, per unit of its weight."""
    loss = partial(_linearised_loss, pooling, block, times, slopes, jnp.ones_like(scores))
    return -jax.grad(loss)(scores)


@_kernel
def slope_derivatives(
    pooling: Pooling, table: Array, totals: Totals, times: Times
) -> tuple[Array, Array]:
    """Differentiate, in β, the loss's slopes in the table and in each time's event weight."""
    moments, pull_back = jax.vjp(lambda table: pooling.pool(table, times.scale), table)
    (by_table,) = pull_back(chain_rule.slope_changes(totals.curvature, moments))
    # The loss is linear in the event weight, so its slope there is the loss per unit weight.
    unit = times.deaths.weight + (times.deaths.weight == 0)
    means = [(s / unit)[:, None] * m for s, m in zip(totals.slopes, moments, strict=True)]
    return by_table, sum(means[1:], means[0])


@_kernel
def score_residuals(
    pooling: Pooling,
    block: Block,
    scores: Array,
    slopes: Array,
    changes: tuple[Array, Array],
    times: Times,
) -> Array:
    """Differentiate the score in each row's weight: ``[size, p]``."""
    sets = block.sets(times.continues)
    by_table, by_event_weight = changes
    by_weight = jax.grad(partial(_linearised_loss, pooling, block, times, slopes))

    # β moves a row's own score, the slope of each cell it adds to, and that of its event time.
    change = chain_rule.elementwise(partial(by_weight, block.weight), scores)[:, None] * block.x.T
    rates = chain_rule.elementwise(
        lambda weight: pooling.risks(scores, weight, sets, times.scale), block.weight
    )
    for cell, rate in zip(pooling.cells(sets, len(slopes) // pooling.slots), rates, strict=True):
        change += rate[:, None] * _read(by_table, cell)
    fails = sets.event & (sets.last >= 0)
    return -change - fails[:, None] * _read(by_event_weight, jnp.maximum(sets.last, 0))
