"""The partial likelihood with time-varying coefficients, without a rows × times array.

A risk-set sum at time t needs the coefficients β(t). Ordinary sums are taken with β frozen at a
few nodes, and mixed. With steps, each period is a node.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsurv.engine.assembly import align, read_cells
from jaxsurv.engine.protocols import Likelihood, PyTree, Sums
from jaxsurv.losses.cox.likelihood import Cox, Times
from jaxsurv.losses.cox.pooling import Scale
from jaxsurv.losses.cox.risk_sets import RiskSets


class Course(NamedTuple):
    """What all rows share."""

    times: Times  # with the scale of the mixed sums
    mixing: PyTree  # [times, nodes]
    scale: Scale | None = None  # each node's own, along a last axis; None for plain sums

    def of_nodes(self, nodes: slice) -> "Course":
        return Course(self.times, *jax.tree.map(lambda a: a[:, nodes], (self.mixing, self.scale)))


def _by_node(
    method: Callable[[Array, Times], PyTree], values: Array, course: Course, axis: int = 1
) -> PyTree:
    def one(values: Array, scale: Scale | None) -> PyTree:
        return method(values, course.times._replace(scale=scale or course.times.scale))

    return jax.vmap(one, (axis, 1), axis)(values, course.scale)


@dataclass(frozen=True)
class VaryingCox(Likelihood):
    """η is ``[nodes, rows]``, and a `Course` is shared."""

    frozen: Cox

    def own(self, eta: Array, outcome: RiskSets, shared: Course) -> Array:
        terms = _by_node(lambda eta, times: self.frozen.own(eta, outcome, times), eta, shared, 0)
        return (terms.T * read_cells(shared.mixing, jnp.maximum(outcome.last, 0))).sum(axis=1)

    def event_time(self, outcome: RiskSets) -> Array:
        return self.frozen.event_time(outcome)

    def table_size(self, shared: Course) -> tuple[int, int]:
        return self.frozen.table_size(shared.times), shared.mixing.shape[1]

    def cells(self, outcome: RiskSets, shared: Course) -> list[Array]:
        return self.frozen.cells(outcome, shared.times)

    def risks(self, eta: Array, outcome: RiskSets, shared: Course) -> list[Array]:
        return _by_node(lambda eta, times: self.frozen.risks(eta, outcome, times), eta, shared, 0)

    def pool(self, table: Array, shared: Course) -> Sums:
        mixing, tied = shared.mixing, shared.times.tied
        if shared.scale is not None:
            excess = shared.scale.time - shared.times.scale.time[:, None]
            mixing *= jnp.exp(jnp.minimum(excess, 0))  # only an unused node has any
        weights = [mixing] if tied is None else [mixing, read_cells(mixing, tied.time)]
        groups = zip(weights, _by_node(self.frozen.pool, table, shared), strict=True)
        return [[(align(own, part) * part).sum(axis=1) for part in group] for own, group in groups]

    def head(self, sums: Sums, shared: Course) -> Array:
        return self.frozen.head(sums, shared.times)

    def is_accurate(self, table: Array, sums: Sums, shared: Course) -> Array:
        def fine(table: Array, times: Times) -> Array:
            accurate = self.frozen.is_accurate(table, self.frozen.pool(table, times), times)
            return jnp.broadcast_to(accurate, times.count.shape)

        return _by_node(fine, table, shared) | (shared.mixing == 0)

    def raise_peaks(
        self, peaks: Array, eta: Array, counted: Array, outcome: RiskSets, shared: Course
    ) -> Array:
        by_node = jax.vmap(self.frozen.raise_peaks, (1, 0, None, None, None), 1)
        return by_node(peaks, eta, counted, outcome, shared.times)

    def scaled(self, peaks: Array, shared: Course) -> Course:
        scale = _by_node(lambda *given: self.frozen.scaled(*given).scale, peaks, shared)
        shift = jnp.where(shared.mixing != 0, scale.time, scale.time.min()).max(axis=1)
        return Course(shared.times._replace(scale=Scale(None, None, shift)), shared.mixing, scale)

    def without_subtraction(self) -> "VaryingCox":
        return VaryingCox(self.frozen.without_subtraction())

    def peak_shape(self, shared: Course) -> tuple[int, ...]:
        return self.frozen.pooling.cells, shared.mixing.shape[1]
