"""The fast path over the grouped rows of a `Sweep`."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsurv.data.sample import Sample
from jaxsurv.engine import blocks, chain_rule, devices
from jaxsurv.engine.runtime.kernels import Kernel, compile_once, like
from jaxsurv.engine.runtime.lanes import side_by_side
from jaxsurv.losses.cox.likelihood import Deaths
from jaxsurv.losses.cox.pooling import Pooling, add_to_cells, read_cells
from jaxsurv.losses.cox.risk_sets import RiskSets
from jaxsurv.models.cox import kernels, passes, per_time
from jaxsurv.models.cox.per_time import Times, Totals
from jaxsurv.models.cox.pooled import (
    PooledObjective,
    PooledPoint,
    in_safe_range,
    make_blocks,
    sums_needed,
)
from jaxsurv.models.cox.problem import Problem
from jaxsurv.models.cox.sweep import SPAN, Slots, Sweep, Ties, group_rows

_PIECE = 512  # about how many rows are added to a span's table at once
# Below this many numbers, the whole table stays in cache.
_LONG_TABLE = 1 << 20


class SlotTotals(NamedTuple):
    loss: Array
    at_risk: list[Array]  # by slot, then at the ties; 1 where there are no such events
    curvature: list[Array]  # [columns, columns, slots], then [2, 2, spans, few]
    table_slopes: Array  # [slots * columns]


@Kernel
def totals_of(
    pooling: Pooling, table: Array, numerator: Array, times: Times, ties: Ties | None
) -> SlotTotals:
    """Do as `per_time.totals_of`, but take the events of any `ties` apart from the rest."""

    def pool(table: Array) -> list[list[Array]]:
        sums = pooling.pool(table, times.scale)
        if ties is None:
            return [sums]
        at = ties.at + SPAN * lax.broadcasted_iota(ties.at.dtype, ties.at.shape, 0)
        return [sums, [read_cells(sums[0], at), read_cells(table, at)]]

    pooled, pull_back = jax.vjp(pool, table)
    loss, at_risk, slopes, curvature = -numerator, [], [], []
    for sums, deaths in zip(pooled, [times.deaths] + ([ties.deaths] if ties else []), strict=True):
        sums = [jnp.where(deaths.number > 0, part, 1) for part in sums]
        total, slope, bend = per_time.denominator_derivatives(
            sums, deaths, None, per_time.adjustment_for(pooling)
        )
        loss += total
        at_risk.append(sums[0])
        slopes.append(slope)
        curvature.append(bend)
    return SlotTotals(loss, at_risk, curvature, pull_back(slopes)[0])


@jax.jit
def pooled_hessian(
    sweep: Sweep, beta: Array, curvature: list[Array], times: Times, ties: Ties | None
) -> Array:
    """Do as `per_time.pooled_hessian`, building and using each span's table in cache."""
    local, scale, columns = Pooling("nested", SPAN, parallel=False), times.scale, len(curvature[0])
    per_block = blocks.pieces(sweep.x.shape[2], _PIECE)
    length = sweep.x.shape[2] // per_block

    def table_of(span: Array) -> Array:
        def add(piece: Array, table: Array) -> Array:
            block, begin = lax.div(piece, per_block), lax.rem(piece, per_block) * length

            def cut(leaf: Array) -> Array:
                corner: Any = (block, *[0] * (leaf.ndim - 2), begin)
                return lax.dynamic_slice(leaf, corner, (1, *leaf.shape[1:-1], length))[0]

            x, offset, weight, last, event = jax.tree.map(cut, sweep[:5])
            last -= span * SPAN  # a piece may begin before the span, and end after it
            sets = RiskSets(None, jnp.where(last < SPAN, last, -1), event, None)
            scores = beta @ x + (0 if offset is None else offset)
            weight = jnp.ones_like(scores) if weight is None else weight
            rates = chain_rule.elementwise(lambda s: local.risks(s, weight, sets, scale), scores)
            moments = [(rate[None] * x).T for rate in rates]
            return add_to_cells(table, local.cells(sets, columns), moments)

        begin, end = sweep.edges[span] // length, -(-sweep.edges[span + 1] // length)
        return lax.fori_loop(begin, end, add, jnp.zeros((SPAN * columns, len(beta))))

    tied = None if ties is None else (ties.at, curvature[1])
    return per_time.hessian_by_spans(table_of, SPAN, len(beta), curvature[0], scale.decay, tied)


def quickest_objective(problem: Problem) -> PooledObjective:
    """Sweep where that is possible, and the table long enough to be worth avoiding."""
    times, (count, width, _) = len(problem.sets.continues), problem.x_blocks.shape
    pays = (
        count > 1
        and problem.sets.first is None
        and times % SPAN == 0
        and times * sums_needed(problem) * width > max(_LONG_TABLE, problem.x_blocks.size // 4)
        and not (devices.on_accelerator() or devices.several())
    )
    return SweptObjective(problem) if pays else PooledObjective(problem)


class SweptObjective(PooledObjective):
    """Suits fits without a sandwich, whose Hessians need not leave a per-time table."""

    def __init__(self, problem: Problem) -> None:
        self.blocks, self.width = make_blocks(problem), problem.x_blocks.shape[1]
        self._set_times(problem)
        self.slots = Slots(problem, self.columns)
        sweep = group_rows(problem, self.slots)
        self.sweep, self.events = jax.device_put((sweep, self.slots.events(problem.deaths)))
        grouped = sweep.in_blocks(self.blocks)
        self.grouped = grouped if devices.on_host() else devices.put_rows(grouped)
        self.by_slot = replace(self.pooling, times=self.slots.length)
        ties = self.events[1]
        shapes = (self.by_slot, self.slots.columns, sweep.x.shape, ties and ties.at.shape)
        compile_once(shapes, self._first_calls)

    def _first_calls(self) -> list[tuple]:
        pooling, block, (times, ties) = self.by_slot, self.grouped[0], self.events
        beta, columns = like(self.width), self.slots.columns
        table, curvature = like(pooling.slots * columns), [like(columns, columns, pooling.slots)]
        curvature += [] if ties is None else [like(2, 2, *ties.at.shape)]
        shared = (block, [like(len(block.last))], table)
        return [
            (kernels.add_rows, pooling, (table, like()), block, beta, times),
            (kernels.add_curvature, pooling, (None, like(self.width, self.width)), *shared),
            (kernels.add_gradient, pooling, beta, *shared),
            (totals_of, pooling, table, like(), times, ties),
            (pooled_hessian, self.sweep, beta, curvature, times, ties),
        ]

    def recounted(self, sample: Sample) -> PooledObjective:
        return quickest_objective(self.problem.recounted(sample.row_counts))

    def __call__(self, beta: np.ndarray) -> PooledPoint:
        point = SweptPoint(self, beta, *self.events)
        trusted = all(map(in_safe_range, point.by_slot.at_risk))
        return point if trusted and np.isfinite(point.gradient).all() else self._rescaled(beta)


class SweptPoint(PooledPoint):
    """Baselines and residuals need the ordinary table, which is made when they first ask."""

    objective: SweptObjective

    def __init__(
        self, objective: SweptObjective, beta: np.ndarray, times: Times, ties: Ties | None
    ) -> None:
        self.objective, self.beta, self._events = objective, beta, (times, ties)
        self.pooling, self.times = objective.pooling, objective.times
        self._padded = blocks.widen(beta, objective.width)
        pooling, columns, rows = objective.by_slot, objective.slots.columns, objective.grouped
        risks, running = passes.fill_table(pooling, columns, rows, self._padded, times)
        self.by_slot = totals = totals_of(pooling, *running, times, ties)
        gradient = passes.gradient(pooling, rows, risks, totals.table_slopes)
        self._grouped_risks = risks
        self.gradient, self.loss = np.asarray(gradient)[: len(beta)], float(totals.loss)

    @cached_property
    def totals(self) -> Totals:  # type: ignore[override]
        of = self.objective
        running = passes.fill_table(of.pooling, of.columns, of.blocks, self._padded, of.times)[1]
        return per_time.total_up(of.pooling, running, of.times)

    def _hessian_parts(self) -> Sequence[Array]:
        of, totals = self.objective, self.by_slot
        rows = (of.by_slot, of.grouped, self._grouped_risks)
        return side_by_side(
            partial(passes.gross_hessian, *rows, totals.table_slopes),
            partial(pooled_hessian, of.sweep, self._padded, totals.curvature, *self._events),
        )

    def _reweighted(self, deaths: Deaths) -> PooledPoint:
        events = jax.device_put(self.objective.slots.events(deaths))
        return SweptPoint(self.objective, self.beta, *events)
