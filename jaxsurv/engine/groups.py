"""An effect for each of many groups, beside the covariates. No rows × groups array is formed.

The groups' block of the Hessian is a diagonal, plus Tᵀ B T: T is the table's derivative in their
effects, with an entry or two for each row, and B is the loss's curvature in the table.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array

from jaxsurv.binning import bucket
from jaxsurv.engine import blocks, chain_rule, conjugate
from jaxsurv.engine.assembly import add_to_cells, read_cells
from jaxsurv.engine.by_rows import bend
from jaxsurv.engine.chain_rule import At
from jaxsurv.engine.design import Dense
from jaxsurv.engine.linalg import invert
from jaxsurv.engine.newton import Algebra
from jaxsurv.engine.pooled import Pooled, PooledEvaluation
from jaxsurv.engine.protocols import Block, Curvature, Likelihood, Point, PyTree
from jaxsurv.engine.runtime.kernels import inlined, kernel

_STEP_ACCURACY, _FULL_ACCURACY = 1e-5, 1e-9


class WithGroups(NamedTuple):
    """A `Design` for (β, u). Its table is the covariates' alone: the groups' is kept sparse."""

    dense: Dense
    group: PyTree  # [size]

    def matvec(self, theta: tuple[Array, Array]) -> Array:
        return self.dense.matvec(theta[0]) + read_cells(theta[1], self.group)

    def rmatvec(self, total: tuple[Array, Array], values: Array) -> tuple[Array, Array]:
        return self.dense.rmatvec(total[0], values), add_to_cells(total[1], [self.group], [values])

    def gram(self, total: tuple[Array, ...], values: Array) -> tuple[Array, ...]:
        """Give the covariates' block, the ``[groups, p]`` one between, and the groups' diagonal."""
        between = self.dense.scatter(total[1], [self.group], [values])
        own = add_to_cells(total[2], [self.group], [values])
        return self.dense.gram(total[0], values), between, own

    def scatter(self, table: Array, cells: list[Array], values: list[Array]) -> Array:
        return self.dense.scatter(table, cells, values)

    def scaled(self, values: Array) -> Array:
        return self.dense.scaled(values)


class Grouping(NamedTuple):
    order: np.ndarray  # the rows, by group
    edges: np.ndarray  # [groups + 1]: where each group's begin

    @classmethod
    def of(cls, codes: np.ndarray) -> "Grouping":
        narrow = codes.astype(np.min_scalar_type(codes.max()))
        return cls(np.argsort(narrow, kind="stable"), np.r_[0, np.cumsum(np.bincount(codes))])


@dataclass(frozen=True, eq=False, kw_only=True)
class Grouped(Pooled):
    """A likelihood whose rows have the design `WithGroups`. θ is β, and then u."""

    grouping: Grouping

    @property
    def groups(self) -> int:
        return len(self.grouping.edges) - 1

    @property
    def only_block(self) -> None:
        return None

    def gram_zeros(self) -> tuple[np.ndarray, ...]:
        size = bucket(self.groups, 256)
        return np.zeros((self.width, self.width)), np.zeros((size, self.width)), np.zeros(size)


@kernel()
@inlined()
def _entries(likelihood: Likelihood, block: Block, at: At) -> tuple[Array, Array]:
    """Give each row's cells, and the rates at which it fills them: ``[size, cells of a row]``."""
    rates = chain_rule.risks_and_rates(
        likelihood, block, at, chain_rule.linear_predictor(block, at.beta)
    )[1]
    return jnp.stack(likelihood.cells(block.outcome, at.shared), 1), jnp.stack(rates, 1)


class GroupedEvaluation(PooledEvaluation):
    """Its `curvature` is the covariates' block; the rest of the Hessian comes by products."""

    objective: Grouped

    @property
    def columns(self) -> int:
        return len(self.theta) - self.objective.groups

    def _coefficients(self, theta: np.ndarray) -> PyTree:
        of, p = self.objective, self.columns
        effects = blocks.widen(theta[p:], bucket(of.groups, 256))
        return jax.device_put((blocks.widen(theta[:p], of.width), effects))

    def _pull_back(self, gradient: PyTree) -> np.ndarray:
        beta, effects = map(np.asarray, gradient)
        return np.r_[beta[: self.columns], effects[: self.objective.groups]]

    @cached_property
    def curvature(self) -> Curvature:
        (gram, _, pooled), used = self.second_order, (slice(self.columns),) * 2
        gram = np.asarray(gram[0])
        return Curvature.of((gram + np.asarray(pooled))[used], gram[used].diagonal())

    @cached_property
    def diagonal(self) -> np.ndarray:
        """The groups' block, without its part through the table."""
        return np.asarray(self.second_order.gram[2])[: self.objective.groups]

    @cached_property
    def between(self) -> np.ndarray:
        """The ``[groups, p]`` block of the Hessian."""
        assert self.changes_in_slopes is not None
        direct = np.asarray(self.second_order.gram[1])[: self.objective.groups]
        return (direct + self.by_group @ np.asarray(self.changes_in_slopes[0]))[:, : self.columns]

    @cached_property
    def by_group(self) -> "scipy.sparse.csr_array":
        """The table's derivative in the groups' effects, as ``[groups, cells]``."""
        of, (order, edges) = self.objective, self.objective.grouping
        found = {id(b): _entries(of.likelihood, b, self.at) for b in of.rows.blocks}  # type: ignore[attr-defined]
        cells, rates = (
            of.rows.map(lambda b, at=at: found[id(b)][at]).take(order, axis=0)  # type: ignore[misc]
            for at in range(2)
        )
        parts = (rates.ravel(), cells.ravel(), (edges * cells.shape[1]).astype(cells.dtype))
        return scipy.sparse.csr_array(parts, (of.groups, of.table_shape[0]))

    def table_along(self, effects: np.ndarray) -> np.ndarray:
        """Give the table's derivative along ``[groups, m]`` directions."""
        return self.by_group.T @ effects

    def through_table(self, effects: np.ndarray) -> np.ndarray:
        """Multiply ``[groups, m]`` by the groups' block of the Hessian, less its `diagonal`."""
        of, parts = self.objective, [effects[:, :0]]
        width = 1 if effects.shape[1] == 1 else 8 if of.table_shape[0] > 1 << 14 else 32
        for begin in range(0, effects.shape[1], width):
            table = self.table_along(own := effects[:, begin : begin + width])
            table = np.pad(table, [(0, 0), (0, width - own.shape[1])])
            bent = np.asarray(bend(of.likelihood, table, self.totals, of.shared)[0])
            parts.append(self.by_group @ bent[:, : own.shape[1]])
        return np.hstack(parts)


class GroupPenalty(Protocol):
    """A penalty that adds up over the groups."""

    def by_group(self, effects: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """Its value, gradient, and the diagonal of its Hessian."""


class Shrunk(Point):
    """A `GroupedEvaluation` plus a penalty on the groups' effects."""

    def __init__(self, inner: GroupedEvaluation, penalty: GroupPenalty) -> None:
        self.inner, p = inner, inner.columns
        value, slope, self._bend = penalty.by_group(inner.theta[p:])
        self.loss, self.gradient = inner.loss + value, inner.gradient + np.r_[np.zeros(p), slope]

    @property
    def curvature(self) -> Curvature:
        return self.inner.curvature

    @cached_property
    def diagonal(self) -> np.ndarray:
        return self.inner.diagonal + self._bend

    def groups_product(self, effects: np.ndarray) -> np.ndarray:
        return self.diagonal[:, None] * effects + self.inner.through_table(effects)

    def eliminated(self, explained: np.ndarray) -> Curvature:
        """Give the covariates' curvature, once the groups' effects have moved by `explained`."""
        hessian, magnitude = self.curvature
        return Curvature.of(hessian - self.inner.between.T @ explained, magnitude)

    @cached_property
    def explained(self) -> np.ndarray:
        """How far each group's effect falls, as each coefficient rises: ``[groups, p]``."""
        roughly: Callable = lambda right: right / self.diagonal[:, None]  # noqa: E731
        return conjugate.solve(self.groups_product, roughly, self.inner.between, _FULL_ACCURACY)


class ByProducts(Algebra):
    """Newton's steps by conjugate gradients, for points that are `Shrunk`.

    The preconditioner is the Hessian with only the diagonal of the groups' block.
    """

    def inverse(self, point: Shrunk, free: np.ndarray) -> conjugate.Inverse:  # type: ignore[override]
        p, diagonal = point.inner.columns, point.diagonal[:, None]
        between, hessian = point.inner.between * free[:p], point.curvature.hessian * free[:p, None]
        cov = invert(point.eliminated(explained := between / diagonal), free[:p])

        def apply(move: np.ndarray) -> np.ndarray:
            beta, effects = move[:p], move[p:]
            by_group = between @ beta + point.groups_product(effects)
            return np.r_[hessian @ beta + between.T @ effects, by_group]

        def roughly(right: np.ndarray) -> np.ndarray:
            beta = cov @ (right[:p] - explained.T @ right[p:])
            return np.r_[beta, right[p:] / diagonal - explained @ beta]

        variance = np.r_[cov.diagonal(), 1 / point.diagonal]
        return conjugate.Inverse(apply, roughly, variance, _STEP_ACCURACY)

    def magnitude(self, point: Shrunk) -> np.ndarray:  # type: ignore[override]
        return np.r_[point.curvature.magnitude, point.diagonal]

    def first_variance(self, reference: Curvature, free: np.ndarray) -> np.ndarray:
        """The penalty keeps the groups' effects finite."""
        p = len(reference.magnitude)
        return np.r_[invert(reference, free[:p]).diagonal(), np.full(len(free) - p, np.inf)]

    def way_off_saddle(self, point: Point, free: np.ndarray, unit: float) -> None:
        return None
