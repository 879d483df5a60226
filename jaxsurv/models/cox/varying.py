"""Cox fits with effects that vary in time: a design with a linear predictor for each node."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import NamedTuple, Self, cast

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsurv.engine import blocks, chain_rule
from jaxsurv.engine.assembly import add_to_cells
from jaxsurv.engine.chain_rule import At
from jaxsurv.engine.delta import elementwise
from jaxsurv.engine.design import Dense
from jaxsurv.engine.pooled import Pooled, PooledEvaluation, SecondOrder, curvature_pass
from jaxsurv.engine.protocols import Block, Evaluation, Objective, PyTree, Sums
from jaxsurv.engine.rows import MemoryRows
from jaxsurv.losses.cox.likelihood import Cox, Times
from jaxsurv.losses.cox.varying import Course, VaryingCox
from jaxsurv.models.cox.increments import log_denominator
from jaxsurv.models.cox.nodes import Interpolator, Nodes
from jaxsurv.models.cox.objective import CoxObjective, evaluate_safely
from jaxsurv.models.cox.problem import Problem
from jaxsurv.models.cox.state import State

# The table's derivative may always have this many numbers, however few the rows.
_SMALL_TABLE = 1 << 22


class Frozen(NamedTuple):
    """A `Design` for θ = (β, γ), whose η at each node is x β + z · nodes · γ."""

    x: PyTree  # [p, size]
    z: PyTree  # [varying columns, size]
    nodes: PyTree  # [nodes, varying columns, γ, 1]

    def _extra(self) -> Array:
        """What γ multiplies: ``[size, nodes, γ]``."""
        return jnp.einsum("vn,kve->nke", self.z, self.nodes[..., 0])

    def matvec(self, theta: Array) -> Array:
        beta, gamma = jnp.split(theta, [len(self.x)])
        return (beta @ self.x)[None] + (self.nodes[..., 0] @ gamma) @ self.z

    def rmatvec(self, total: Array, values: Array) -> Array:
        extra = jnp.einsum("vk,kve->e", self.z @ values.T, self.nodes[..., 0])
        return total + jnp.concatenate([self.x @ values.sum(axis=0), extra])

    def gram(self, total: Array, values: Array) -> Array:
        nodes, p = self.nodes[..., 0], len(self.x)
        mixed = self.x @ self.scaled(values)
        squares = jnp.einsum("uvn,kn->kuv", self.z[:, None] * self.z[None], values)
        corner = jnp.einsum("kue,kuf->ef", nodes, squares @ nodes)
        return total + jnp.block([[mixed], [mixed[:, p:].T, corner]])

    def scatter(self, table: Array, cells: list[Array], values: list[Array]) -> Array:
        constant = jnp.broadcast_to(self.x.T[:, None], (*values[0].shape, len(self.x)))
        columns = jnp.concatenate([constant, self._extra()], axis=2)
        return add_to_cells(table, cells, [part[..., None] * columns for part in values])

    def scaled(self, values: Array) -> Array:
        by_column = jnp.einsum("kn,kve->nve", values, self.nodes[..., 0])
        extra = (self.z.T[..., None] * by_column).sum(axis=1)
        return jnp.concatenate([values.sum(axis=0)[:, None] * self.x.T, extra], axis=1)


@dataclass(frozen=True, eq=False)
class VaryingObjective(Objective):
    constant: CoxObjective  # the same model without its varying effects
    columns: np.ndarray  # [parameters]: the design column of each
    multipliers: np.ndarray  # [times, parameters], standardised
    z_blocks: np.ndarray  # [blocks, varying columns, size]
    interpolator: Interpolator

    @classmethod
    def of(cls, problem: Problem, columns: np.ndarray, multipliers: np.ndarray) -> Self:
        p = len(problem.standardiser.scale)
        varies, which = np.unique(columns[p:], return_inverse=True)
        z_blocks = np.ascontiguousarray(problem.x_blocks[:, varies])
        z = problem.by_row(block.T for block in z_blocks)
        interpolator = Interpolator(z, which, multipliers[:, p:])
        return cls(CoxObjective.of(problem), columns, multipliers, z_blocks, interpolator)

    def __reduce__(self) -> tuple:
        return VaryingObjective.of, (self.constant.problem, self.columns, self.multipliers)

    def recounted(self, counts: np.ndarray) -> Self:
        return replace(self, constant=self.constant.recounted(counts))

    def shifted(self, eta: np.ndarray) -> Self:
        return replace(self, constant=self.constant.shifted(eta))

    def __call__(self, theta: np.ndarray) -> PooledEvaluation:
        constant, p = self.constant, len(self.constant.problem.standardiser.scale)
        nodes, rows = self.interpolator(theta[p:]), cast(MemoryRows, constant.rows)
        uses = np.unique(self.columns[p:])[:, None] == self.columns[p:]
        by_column = (nodes.multipliers[:, None] * uses)[..., None]
        frozen = [
            block._replace(design=Frozen(cast(Dense, block.design).x[:p], z, by_column))
            for block, z in zip(rows.blocks, self.z_blocks, strict=True)
        ]
        mixing = np.pad(nodes.mixing, [(0, len(constant.events) - len(nodes.mixing)), (0, 0)])
        at_nodes = _AtNodes(
            VaryingCox(cast(Cox, constant.likelihood)),
            rows=replace(rows, blocks=frozen),
            width=len(theta),
            shared=Course(constant.shared, mixing),
            events=constant.events,
            varying=self,
            nodes=nodes,
        )
        return evaluate_safely(VaryingEvaluation, at_nodes, theta)


@dataclass(frozen=True, eq=False, kw_only=True)
class _AtNodes(Pooled):
    """The likelihood with the nodes that suit one θ."""

    rows: MemoryRows
    varying: VaryingObjective
    nodes: Nodes

    @property
    def problem(self) -> Problem:
        return self.varying.constant.problem

    @property
    def only_block(self) -> Block | None:
        small = np.prod(self.table_shape) * self.width <= _SMALL_TABLE
        return super().only_block if small else None


class VaryingEvaluation(PooledEvaluation):
    """The table's derivative has cells × nodes × parameters numbers, so nodes go in groups."""

    objective: _AtNodes

    def __reduce__(self) -> tuple:
        return VaryingObjective.__call__, (self.objective.varying, self.theta)

    def _groups(self) -> Iterator[tuple[_AtNodes, At]]:
        of, (cells, count) = self.objective, self.objective.table_shape
        most = max(_SMALL_TABLE // of.width, 2 * of.rows.units.length, cells) // cells
        size = max(size for size in range(1, min(most, count) + 1) if count % size == 0)
        for nodes in (slice(at, at + size) for at in range(0, count, size)):
            designs = [cast(Frozen, block.design) for block in of.rows.blocks]
            own = [
                block._replace(design=design._replace(nodes=design.nodes[nodes]))
                for block, design in zip(of.rows.blocks, designs, strict=True)
            ]
            part = replace(of, rows=replace(of.rows, blocks=own), shared=of.shared.of_nodes(nodes))
            yield part, At(self.at.beta, part.shared, np.asarray(self.at.slopes)[:, nodes])

    @cached_property
    def _moments_and_gram(self) -> tuple[Sums, np.ndarray]:
        def of_group(of: _AtNodes, at: At) -> tuple[Sums, PyTree]:
            table, gram = curvature_pass(of, of.likelihood, at)
            return chain_rule.pool(of.likelihood, table, of.shared), gram

        return reduce(blocks.add, (of_group(*group) for group in self._groups()))

    def moments(self) -> Sums:
        return super().moments() if self.objective.only_block else self._moments_and_gram[0]

    @cached_property
    def second_order(self) -> SecondOrder:
        assert self.totals is not None
        moments, gram = self._moments_and_gram
        return SecondOrder(gram, None, chain_rule.through_moments(moments, self.totals.curvature))

    @cached_property
    def _scores(self) -> dict[int, np.ndarray]:
        groups, totals = list(self._groups()), [np.zeros(())] * len(self.objective.rows.blocks)
        for of, at in groups:
            by_cell, by_head = chain_rule.changes_in_slopes(
                of.likelihood, self.moments(), self.totals, of.shared
            )
            changes = (by_cell, np.asarray(by_head) / len(groups))
            parts = [chain_rule.scores(of.likelihood, b, at, changes) for b in of.rows.blocks]
            totals = blocks.add(totals, parts)
        return dict(zip(map(id, self.objective.rows.blocks), totals, strict=True))

    def score_block(self, block: Block) -> np.ndarray:
        return self._scores[id(block)]


class VaryingState(State):
    @property
    def _objective(self) -> _AtNodes:
        return cast(_AtNodes, self.evaluation.objective)

    @property
    def _times(self) -> Times:
        return self._objective.shared.times

    def with_efron(self) -> State:
        problem, columns = replace(self.problem, ties="efron"), self._objective.varying.columns
        evaluation = VaryingObjective.of(problem, columns, self.multipliers)(self.theta)
        return VaryingState(problem, evaluation)

    def event_means(self) -> np.ndarray:
        if (sums := self.risk_sums()).failing is None:
            return sums.mean
        (share, moment), events = sums.failing, self.problem.event_count[: len(sums.mean)]
        _, slopes = elementwise(log_denominator, [[np.ones(1), share]], [events])
        return slopes[0][:, None] * sums.mean + slopes[1][:, None] * moment

    def events(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        columns = self._objective.varying.columns
        return ((x[:, columns] * self.multipliers[at], at) for x, at in self.problem.events())

    def emphasised(self, emphasis: np.ndarray) -> Evaluation:
        objective = replace(self._objective, events=self.problem.event_weight * emphasis)
        return VaryingEvaluation(objective, self.theta)

    def nodes(self) -> tuple[np.ndarray, np.ndarray]:
        (multipliers, mixing), p = self._objective.nodes, len(self.problem.standardiser.scale)
        used, column_of = mixing.any(axis=0), np.eye(p)[self._objective.varying.columns[p:]]
        return self.theta[:p] + (multipliers[used] * self.theta[p:]) @ column_of, mixing[:, used]

    @property
    def multipliers(self) -> np.ndarray:
        return self._objective.varying.multipliers
