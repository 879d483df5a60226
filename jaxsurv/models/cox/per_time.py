"""Compiled steps on the per-time tables, between and after the passes over the rows."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsurv.engine import blocks, chain_rule
from jaxsurv.engine.runtime.blas import one_blas_thread
from jaxsurv.engine.runtime.kernels import Effort, Kernel, inlined
from jaxsurv.losses.cox.efron import efron_adjustment, few_ties_adjustment
from jaxsurv.losses.cox.efron_rule import GaussRule, too_coarse
from jaxsurv.losses.cox.likelihood import Deaths, failing_share, log_denominators
from jaxsurv.losses.cox.pooling import Pooling, Scale, read_cells
from jaxsurv.losses.cox.risk_sets import RiskSets
from jaxsurv.losses.recurrences import reverse_sum
from jaxsurv.losses.stable import Elementwise

# As many times, or rows, as stay in cache. Longer tables are worked through in pieces.
CHUNK = 4096


class Times(NamedTuple):
    """What all blocks share."""

    continues: Array
    deaths: Deaths
    scale: Scale
    rule: GaussRule | None = None  # for Efron's term, where it may serve


class Totals(NamedTuple):
    """The loss and what follows from the per-time sums alone."""

    loss: Array
    sums: list[Array]  # [times] each
    slopes: list[Array]  # derivatives of the loss in the sums
    curvature: Array  # [sums, sums, times]
    table_slopes: Array  # [slots * sums]
    cancellation: Array  # the factor by which subtraction magnifies round-off


def is_slight(pooling: Pooling) -> bool:
    """Say whether a CPU would spend far longer compiling the per-time steps than taking them."""
    short = pooling.scheme != "dyadic" and pooling.times <= CHUNK
    return short and pooling.many_rows and not pooling.parallel


def _effort(pooling: Pooling, *_: object) -> Effort:
    return Effort.LEAST if is_slight(pooling) else Effort.QUICK


@Kernel
def find_scale(pooling: Pooling, peaks: Array, continues: Array) -> Scale:
    return pooling.scale(peaks, RiskSets(None, None, None, continues))


def adjustment_for(pooling: Pooling) -> Elementwise:
    return few_ties_adjustment if pooling.few_ties else efron_adjustment


@inlined()
def denominator_derivatives(
    sums: list[Array],
    deaths: Deaths,
    shift: Array | None,
    adjustment: Elementwise = efron_adjustment,
) -> tuple[Array, list[Array], Array]:
    """Total the log denominators, and differentiate them twice in the sums."""
    if len(sums) == 2:
        adjustment = chain_rule.parabola(adjustment, failing_share(sums), deaths.number)
    return chain_rule.elementwise_curvature(
        lambda sums: log_denominators(sums, deaths, shift, adjustment).sum(), sums
    )


@partial(Kernel, effort=_effort)
def totals_of(pooling: Pooling, table: Array, numerator: Array, times: Times) -> Totals:
    scale, deaths = times.scale, times.deaths
    sums, pull_back = jax.vjp(lambda table: pooling.pool(table, scale), table)
    derivatives = partial(denominator_derivatives, adjustment=adjustment_for(pooling))
    if times.rule is not None:
        derivatives = partial(derivatives, adjustment=times.rule.adjustment)
    elif not (pooling.parallel or pooling.many_rows) and pooling.times <= CHUNK:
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


def total_up(pooling: Pooling, running: tuple, times: Times) -> Totals:
    """Do as `totals_of`, but take the events in portions where one rule is too coarse for them."""
    table, numerator = running
    totals = totals_of(pooling, table, numerator, times)
    if times.rule is None:
        return totals
    at_risk, failing, weight, count = map(np.asarray, (*totals.sums, *times.deaths))
    coarse = too_coarse(at_risk, failing, count)
    if not coarse.any():
        return totals
    # The loss is linear in the events' weight, so that portions add, and need no other kernel.
    parts: list[Totals] = []
    for portion, rule in times.rule.refined(count, coarse):
        some = times._replace(deaths=Deaths(portion * weight, count), rule=rule)
        parts.append(totals_of(pooling, table, np.zeros(()) if parts else numerator, some))
    return blocks.total(parts)._replace(sums=totals.sums, cancellation=totals.cancellation)


def pooled_hessian(pooling: Pooling, moments: Array, curvature: Array, scale: Scale) -> Array:
    """Give the part of the Hessian that comes through the per-time sums."""
    if not is_slight(pooling):
        return compiled_hessian(pooling, moments, curvature, scale)
    # Nothing here is differentiated, and NumPy is as quick as unoptimised code.
    with one_blas_thread(), np.errstate(all="ignore"):
        return _whole_hessian(pooling, *jax.device_get((moments, curvature, scale)))


def _whole_hessian(pooling: Pooling, moments: Array, curvature: Array, scale: Scale) -> Array:
    return chain_rule.pooled_hessian(curvature, pooling.pool(moments, scale))


@Kernel
def compiled_hessian(pooling: Pooling, moments: Array, curvature: Array, scale: Scale) -> Array:
    if pooling.parallel or pooling.scheme == "dyadic" or pooling.times <= CHUNK:
        return _whole_hessian(pooling, moments, curvature, scale)
    tables = moments.reshape(pooling.times // CHUNK, -1, moments.shape[1])
    return hessian_by_spans(lambda at: tables[at], CHUNK, moments.shape[1], curvature, scale.decay)


def hessian_by_spans(
    table_of: Callable[[Array], Array],
    length: int,
    width: int,
    curvature: Array,
    decay: Array,
    tied: tuple[Array, Array] | None = None,
) -> Array:
    """Work backwards through the tables of spans of `length` times, carrying their sum along.

    `tied` gives ``[spans, few]`` slots that hold failing rows alone, and the curvature there.
    """
    local = Pooling("nested", length, parallel=False)

    def step(carry: tuple[Array, Array], span: Array) -> tuple[tuple, None]:
        cut = partial(lax.dynamic_slice_in_dim, start_index=span * length, slice_size=length)
        (later, hessian), links, bend = carry, cut(decay), cut(curvature, axis=2)
        table = table_of(span)
        if tied is not None:
            at, tied_bend = tied[0][span], tied[1][:, :, span]
            failing = read_cells(table, at)
        sums = local.pool(table.at[-len(bend)].add(links[-1] * later), Scale(None, links, None))
        if tied is not None:
            hessian += chain_rule.pooled_hessian(tied_bend, [read_cells(sums[0], at), failing])
        return (sums[0][0], hessian + chain_rule.pooled_hessian(bend, sums)), None

    start = (jnp.zeros(width), jnp.zeros((width, width)))
    return lax.scan(step, start, jnp.arange(len(decay) // length), reverse=True)[0][1]


@Kernel
def pool(pooling: Pooling, table: Array, scale: Scale) -> list[Array]:
    return pooling.pool(table, scale)


@Kernel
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
