"""Passes over all blocks in memory, shared among the cores."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from jax import Array

from jaxsurv.engine import blocks, devices
from jaxsurv.engine.runtime.kernels import Effort, Kernel
from jaxsurv.engine.runtime.lanes import in_lanes
from jaxsurv.losses.cox.pooling import Pooling
from jaxsurv.models.cox import kernels, per_time
from jaxsurv.models.cox.kernels import Block
from jaxsurv.models.cox.per_time import Times, Totals


def _in_lanes(work: Callable[[Any], Any], items: Sequence[Any], lanes: int) -> Any:
    """Add up the totals that `work` gives for each core's share of the items."""
    totals = in_lanes(work, items, lanes)
    return totals[0] if len(totals) == 1 else blocks.total(totals)


def _lanes(pooling: Pooling, columns: int, rows: list[Block]) -> int:
    """Each lane fills `columns` of its own, which pays only if they are short beside the data."""
    if pooling.parallel or len(rows) == 1 or devices.is_divided(rows[0].x):
        return 1
    return len(rows) * len(rows[0].last) // max(4 * pooling.slots * columns, 1)


def fill_table(
    pooling: Pooling, columns: int, rows: list[Block], beta: Any, times: Times
) -> tuple[list[list[Array]], tuple]:
    """Give each block's risks, and the table with the log numerator."""
    risks: list[Any] = [None] * len(rows)

    def add(share: Sequence[int]) -> Any:
        running = (np.zeros(pooling.slots * columns), np.zeros(()))
        for at in share:
            running, risks[at] = kernels.add_rows(pooling, running, rows[at], beta, times)
        return running

    return risks, _in_lanes(add, range(len(rows)), _lanes(pooling, columns, rows))


def gradient(pooling: Pooling, rows: list[Block], risks: list[list[Array]], slopes: Any) -> Array:
    def add(share: Sequence[int]) -> Any:
        running = np.zeros(len(rows[0].x))
        for at in share:
            running = kernels.add_gradient(pooling, running, rows[at], risks[at], slopes)
        return running

    return _in_lanes(add, range(len(rows)), _lanes(pooling, 0, rows))


def first_order(
    pooling: Pooling, columns: int, rows: list[Block], beta: Any, times: Times
) -> tuple[list[list[Array]], Totals, Array]:
    """Give each block's risks, the totals and the gradient."""
    risks, running = fill_table(pooling, columns, rows, beta, times)
    totals = per_time.total_up(pooling, running, times)
    return risks, totals, gradient(pooling, rows, risks, totals.table_slopes)


def second_order(
    pooling: Pooling,
    rows: list[Block],
    risks: list[list[Array]],
    slopes: Any,
    curvature: Any,
    times: Times,
) -> tuple[Array, Array, Array]:
    """Give the table's derivative in β, and the gross and pooled parts of the Hessian."""
    width = len(rows[0].x)

    def add_curvature(share: Sequence[int]) -> Any:
        running = (blocks.zeros((len(slopes), width)), np.zeros((width, width)))
        for at in share:
            running = kernels.add_curvature(pooling, running, rows[at], risks[at], slopes)
        return running

    lanes = _lanes(pooling, len(curvature), rows)
    moments, gross = _in_lanes(add_curvature, range(len(rows)), lanes)
    return moments, gross, per_time.pooled_hessian(pooling, moments, curvature, times.scale)


def gross_hessian(
    pooling: Pooling, rows: list[Block], risks: list[list[Array]], slopes: Any
) -> Array:
    """Give Xᵀ diag(c) X alone."""

    def add(share: Sequence[int]) -> Any:
        running = (None, np.zeros((len(rows[0].x),) * 2))
        for at in share:
            running = kernels.add_curvature(pooling, running, rows[at], risks[at], slopes)
        return running[1]

    return _in_lanes(add, range(len(rows)), len(rows))


@partial(Kernel, effort=lambda *_: Effort.IN_ORDER, static=2)
def both_orders(
    pooling: Pooling, columns: int, rows: list[Block], beta: Array, times: Times
) -> tuple[tuple, tuple]:
    """One call for data so small that calls cost more than the arithmetic."""
    first = risks, totals, _ = first_order(pooling, columns, rows, beta, times)
    return first, second_order(pooling, rows, risks, totals.table_slopes, totals.curvature, times)
