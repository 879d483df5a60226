"""The pooled part of the Hessian when there are nearly as many event times as rows.

A table of times × p would then be as large as the data, and rows would land all over it. Instead,
a copy of the rows is grouped by spans of times, and each span's table is built and used in cache.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsurv.binning import aligned
from jaxsurv.engine import blocks, chain_rule
from jaxsurv.engine.lanes import in_lanes
from jaxsurv.losses.indexing import RiskSets
from jaxsurv.losses.pooling import Pooling, Scale, add_to_cells
from jaxsurv.models.cox import kernels
from jaxsurv.models.cox.problem import Problem

_SPAN, _PIECE = 2048, 512  # times per table, and rows added to it at once
# Below this many numbers, the whole table stays in cache.
_LONG_TABLE = 1 << 20


class Grouped(NamedTuple):
    """Rows in order of span, padded to a power of two."""

    x: Array  # [rows, p], standardised
    offset: Array | None
    weight: Array | None
    last: Array
    event: Array


class Sweep(NamedTuple):
    rows: Grouped
    edges: Array  # [spans + 1]: where each span's rows begin
    tied: Array | None  # [spans, few], if ties are rare: the positions of those, then of others


def pays(problem: Problem, pooling: Pooling, columns: int) -> bool:
    """Say whether a sweep is possible, and the table long enough to be worth avoiding."""
    width = problem.x_blocks.shape[1]
    table = pooling.times * columns * width
    return (
        pooling.scheme == "nested"
        and not pooling.parallel
        and pooling.times % _SPAN == 0
        and table > max(_LONG_TABLE, problem.x_blocks.size // 4)
    )


def _rare_ties(problem: Problem) -> np.ndarray | None:
    single, few = problem.deaths.number.reshape(-1, _SPAN) <= 1, _SPAN // 16
    rare = (~single).sum(axis=1).max() <= few
    return np.argsort(single, kind="stable")[:, :few] if rare else None


def group_rows(problem: Problem, columns: int) -> Sweep:
    sets, (_, width, size) = problem.sets, problem.x_blocks.shape
    # Few lengths, so that code is reused. The design's padding is never touched, and so is free.
    spans, length = len(sets.continues) // _SPAN, 1 << (len(sets.last) + _PIECE).bit_length()
    # Rows that are never at risk go first, where no span reads them.
    span = (sets.last // _SPAN + 1).astype(np.min_scalar_type(spans))
    order = np.argsort(span, kind="stable")
    place = np.empty_like(order)
    place[order] = np.arange(len(order))

    x = aligned((length, width), np.float64)
    x[len(order) :][:_PIECE] = 0
    whole_row, step = np.dtype((np.void, x.strides[0])), size // blocks.pieces(size, 2048)

    def copy(begins: Sequence[int]) -> None:
        for begin in begins:
            target = place[begin : begin + step]
            part = problem.x_blocks[begin // size, :, begin % size :][:, : len(target)]
            x.view(whole_row)[:, 0][target] = part.T.copy().view(whole_row)[:, 0]

    in_lanes(copy, range(0, len(order), step))
    fields = (problem.offset, problem.mass, sets.last, sets.event)
    rest = [None if values is None else blocks.split(values[order], length)[0] for values in fields]
    edges = np.cumsum(np.bincount(span, minlength=spans + 1))
    tied = _rare_ties(problem) if columns == 2 else None
    return jax.device_put(Sweep(Grouped(x, *rest), edges, tied))  # type: ignore[arg-type]


@jax.jit
def pooled_hessian(sweep: Sweep, beta: Array, curvature: Array, scale: Scale) -> Array:
    """Do as `kernels.pooled_hessian`, from the rows. The sums must be plain ones."""
    columns, local = len(curvature), Pooling("nested", _SPAN, parallel=False)

    def table_of(span: Array) -> Array:
        begin, end = sweep.edges[span], sweep.edges[span + 1]

        def add(piece: Array, table: Array) -> Array:
            at = begin + piece * _PIECE
            rows = jax.tree.map(lambda leaf: lax.dynamic_slice_in_dim(leaf, at, _PIECE), sweep.rows)
            inside = at + jnp.arange(_PIECE) < end
            sets = RiskSets(None, jnp.where(inside, rows.last - span * _SPAN, -1), rows.event, None)
            scores = rows.x @ beta + (0 if rows.offset is None else rows.offset)
            weight = jnp.ones_like(scores) if rows.weight is None else rows.weight
            rates = chain_rule.elementwise(lambda s: local.risks(s, weight, sets, scale), scores)
            moments = [rate[:, None] * rows.x for rate in rates]
            return add_to_cells(table, local.cells(sets, columns), moments)

        empty = jnp.zeros((_SPAN * columns, len(beta)))
        return lax.fori_loop(0, -((begin - end) // _PIECE), add, empty)

    return kernels.hessian_by_spans(table_of, _SPAN, len(beta), curvature, scale.decay, sweep.tied)
