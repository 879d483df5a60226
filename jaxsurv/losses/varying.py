"""Time-varying coefficients in any likelihood over risk sets, without a rows × times array.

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
from jaxsurv.engine.protocols import PyTree, Sums
from jaxsurv.losses.cox.likelihood import OverRiskSets, Times


class Course(NamedTuple):
    """What all rows share."""

    frozen: PyTree  # what the frozen likelihood's rows share, with the unit of the mixed sums
    mixing: PyTree  # [times, nodes]
    by_node: PyTree = None  # the same with each node's own scale, along a first axis, if scaled

    def of_nodes(self, nodes: slice) -> "Course":
        by_node = jax.tree.map(lambda leaf: leaf[nodes], self.by_node)
        return Course(self.frozen, self.mixing[:, nodes], by_node)


def _by_node(
    method: Callable[[Array, PyTree], PyTree], values: Array, course: Course, axis: int = 1
) -> PyTree:
    if course.by_node is None:
        return jax.vmap(method, (axis, None), axis)(values, course.frozen)
    return jax.vmap(method, (axis, 0), axis)(values, course.by_node)


@dataclass(frozen=True)
class Varying(OverRiskSets):
    """η is ``[nodes, rows]``, and a `Course` is shared."""

    frozen: OverRiskSets

    def times_of(self, shared: Course) -> Times:
        return self.frozen.times_of(shared.frozen)

    def own(self, eta: Array, outcome: PyTree, shared: Course) -> Array:
        terms = _by_node(lambda eta, at: self.frozen.own(eta, outcome, at), eta, shared, 0)
        time = jnp.maximum(self.event_time(outcome), 0)
        return (terms.T * read_cells(shared.mixing, time)).sum(axis=1)

    def event_time(self, outcome: PyTree) -> Array:
        return self.frozen.event_time(outcome)

    def table_size(self, shared: Course) -> tuple[int, int]:
        return self.frozen.table_size(shared.frozen), shared.mixing.shape[1]  # type: ignore[return-value]

    def cells(self, outcome: PyTree, shared: Course) -> list[Array]:
        return self.frozen.cells(outcome, shared.frozen)

    def risks(self, eta: Array, outcome: PyTree, shared: Course) -> list[Array]:
        return _by_node(lambda eta, at: self.frozen.risks(eta, outcome, at), eta, shared, 0)

    def _mixing(self, shared: Course) -> Array:
        """It also converts each node's sums to the common unit."""
        if shared.by_node is None:
            return shared.mixing
        excess = self._units(shared.by_node) - self.times_of(shared).scale.time[:, None]
        return shared.mixing * jnp.exp(jnp.minimum(excess, 0))  # only an unused node has any

    def _units(self, by_node: PyTree) -> Array:
        return self.frozen.times_of(by_node).scale.time.T

    def mixed(
        self, method: Callable[[Array, PyTree], Array], table: Array, shared: Course
    ) -> Array:
        """Mix another ``[times, ...]`` linear function of the frozen likelihood's table."""
        parts = _by_node(method, table, shared)
        return (align(self._mixing(shared), parts) * parts).sum(axis=1)

    def pool(self, table: Array, shared: Course) -> Sums:
        mixing, tied = self._mixing(shared), self.times_of(shared).tied
        weights = [mixing] if tied is None else [mixing, read_cells(mixing, tied.time)]
        groups = zip(weights, _by_node(self.frozen.pool, table, shared), strict=True)
        return [[(align(own, part) * part).sum(axis=1) for part in group] for own, group in groups]

    def head(self, sums: Sums, shared: Course) -> Array:
        return self.frozen.head(sums, shared.frozen)

    def is_accurate(self, table: Array, sums: Sums, shared: Course) -> Array:
        def fine(table: Array, at: PyTree) -> Array:
            accurate = self.frozen.is_accurate(table, self.frozen.pool(table, at), at)
            return jnp.broadcast_to(accurate, len(shared.mixing))

        return _by_node(fine, table, shared) | (shared.mixing == 0)

    def raise_peaks(
        self, peaks: Array, eta: Array, counted: Array, outcome: PyTree, shared: Course
    ) -> Array:
        by_node = jax.vmap(self.frozen.raise_peaks, (1, 0, None, None, None), 1)
        return by_node(peaks, eta, counted, outcome, shared.frozen)

    def scaled(self, peaks: Array, shared: Course) -> Course:
        by_node = jax.vmap(self.frozen.scaled, (1, None))(peaks, shared.frozen)
        units = self._units(by_node)
        unit = jnp.where(shared.mixing != 0, units, units.min()).max(axis=1)
        return Course(self.frozen.in_unit(shared.frozen, unit), shared.mixing, by_node)

    def without_subtraction(self) -> "Varying":
        return Varying(self.frozen.without_subtraction())

    def peak_shape(self, shared: Course) -> tuple[int, ...]:
        return *self.frozen.peak_shape(shared.frozen), shared.mixing.shape[1]
