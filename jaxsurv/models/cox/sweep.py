"""Passes for when there are nearly as many event times as rows.

Rows would land all over a per-time table, and one of times × p would be as large as the data.
Instead, a copy of the rows is grouped by spans of times. A block then touches a short stretch of
any table, and the Hessian's table is built and used a span at a time, in cache.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsurv.binning import aligned
from jaxsurv.engine import blocks, chain_rule
from jaxsurv.engine.lanes import in_lanes
from jaxsurv.losses.indexing import RiskSets
from jaxsurv.losses.pooling import Pooling, Scale, add_to_cells
from jaxsurv.models.cox import per_time
from jaxsurv.models.cox.kernels import Block
from jaxsurv.models.cox.problem import Problem

_SPAN, _PIECE = 2048, 512  # times per table, and about how many rows are added to it at once
# Below this many numbers, the whole table stays in cache.
_LONG_TABLE = 1 << 20


class Sweep(NamedTuple):
    """Rows in order of span. Spare blocks, never read, make their number a power of two."""

    x: Any  # [blocks, p, size], standardised
    offset: Any  # [blocks, size] like the next three, or None
    weight: Any  # or None
    last: Any
    event: Any
    edges: Any  # [spans + 1]: where each span's rows begin
    tied: Any  # [spans, few], if ties are rare: the positions of those, then of others

    def in_blocks(self, given: list[Block]) -> list[Block]:
        """Put these rows in the place of the `given` ones, which supply the constant fields."""
        own: dict[str, Any] = {name: getattr(self, name, None) for name in Block._fields}
        return [
            block._replace(**{name: own[name][at] for name in own if own[name] is not None})
            for at, block in enumerate(given)
        ]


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
    sets, (count, width, size) = problem.sets, problem.x_blocks.shape
    rows, spans = len(sets.last), len(sets.continues) // _SPAN
    # Few shapes, so that code is reused. Memory that is never touched is free.
    room = 1 << (count - 1).bit_length()
    # Rows that are never at risk go first, where no span reads them.
    span = (sets.last // _SPAN + 1).astype(np.min_scalar_type(spans))
    order = np.argsort(span, kind="stable")

    def grouped(values: np.ndarray | None, fill: int = 0) -> np.ndarray | None:
        if values is None:
            return None
        result = aligned((room * size,), values.dtype)
        values.take(order, out=result[:rows], mode="clip")
        result[rows : count * size] = fill
        return result.reshape(room, size)

    x = aligned((room, width, size), np.float64)
    x[count - 1] = 0
    place = np.empty_like(order)
    place[order] = (np.arange(count)[:, None] * width * size + np.arange(size)).ravel()[:rows]

    def copy(chosen: Sequence[int]) -> None:
        for at in range(count):
            target = place[at * size :][:size]
            for column in chosen:
                x.ravel()[column * size :][target] = problem.x_blocks[at, column, : len(target)]

    in_lanes(copy, range(width))
    edges = np.cumsum(np.bincount(span, minlength=spans + 1))
    tied = _rare_ties(problem) if columns == 2 else None
    fields = grouped(problem.offset), grouped(problem.mass), grouped(sets.last, -1)
    return Sweep(x, *fields, grouped(sets.event), edges, tied)


@jax.jit
def pooled_hessian(sweep: Sweep, beta: Array, curvature: Array, scale: Scale) -> Array:
    """Do as `per_time.pooled_hessian`, from the rows. The sums must be plain ones."""
    columns, local = len(curvature), Pooling("nested", _SPAN, parallel=False)
    per_block = blocks.pieces(sweep.x.shape[2], _PIECE)
    length = sweep.x.shape[2] // per_block

    def table_of(span: Array) -> Array:
        def add(piece: Array, table: Array) -> Array:
            block, begin = lax.div(piece, per_block), lax.rem(piece, per_block) * length

            def cut(leaf: Array) -> Array:
                corner: Any = (block, *[0] * (leaf.ndim - 2), begin)
                return lax.dynamic_slice(leaf, corner, (1, *leaf.shape[1:-1], length))[0]

            x, offset, weight, last, event = jax.tree.map(cut, sweep[:5])
            last -= span * _SPAN  # a piece may begin before the span, and end after it
            sets = RiskSets(None, jnp.where(last < _SPAN, last, -1), event, None)
            scores = beta @ x + (0 if offset is None else offset)
            weight = jnp.ones_like(scores) if weight is None else weight
            rates = chain_rule.elementwise(lambda s: local.risks(s, weight, sets, scale), scores)
            moments = [(rate[None] * x).T for rate in rates]
            return add_to_cells(table, local.cells(sets, columns), moments)

        begin, end = sweep.edges[span] // length, -(-sweep.edges[span + 1] // length)
        return lax.fori_loop(begin, end, add, jnp.zeros((_SPAN * columns, len(beta))))

    return per_time.hessian_by_spans(table_of, _SPAN, len(beta), curvature, scale.decay, sweep.tied)
