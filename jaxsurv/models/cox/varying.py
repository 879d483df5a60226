"""Effects that vary in time, over risk sets: a design with a linear predictor for each node."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial, reduce
from typing import Any, NamedTuple, Self, cast

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsurv.engine import blocks, chain_rule
from jaxsurv.engine.assembly import add_to_cells
from jaxsurv.engine.chain_rule import At
from jaxsurv.engine.delta import elementwise
from jaxsurv.engine.design import Dense
from jaxsurv.engine.pooled import Part, Pooled, PooledEvaluation, SecondOrder, curvature_pass
from jaxsurv.engine.protocols import Block, Evaluation, Objective, PyTree, Rows, Shift, Sums
from jaxsurv.engine.rows import MemoryRows
from jaxsurv.engine.transfers import upload, where_the_rows_are
from jaxsurv.losses.varying import Course, Varying
from jaxsurv.models.cox.increments import log_denominator
from jaxsurv.models.cox.nodes import Interpolator, Nodes
from jaxsurv.models.cox.objective import CoxObjective, evaluate_safely
from jaxsurv.models.cox.problem import Problem
from jaxsurv.models.cox.state import State

# The table's derivative may always have this many numbers, however few the rows.
_SMALL_TABLE = 1 << 22
_MOST_ROWS = 1 << 22  # that count towards a larger one


class Frozen(NamedTuple):
    """A `Design` for θ = (β, γ), whose η at each node is x β + z · nodes · γ."""

    dense: PyTree  # [padded p, size]
    picks: PyTree  # [varying columns, p, 1]: the rows of the identity that give z
    nodes: PyTree  # [nodes, varying columns, γ, 1]

    @property
    def x(self) -> Array:
        return self.dense[: self.picks.shape[1]]

    @property
    def z(self) -> Array:
        return self.dense[jnp.argmax(self.picks[..., 0], axis=1)]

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
    constant: Any  # the same model without its varying effects: a `Pooled` with a `problem`
    columns: np.ndarray  # [parameters]: the design column of each
    multipliers: np.ndarray  # [times, parameters], standardised
    interpolator: Interpolator

    @classmethod
    def of(cls, constant: Any, columns: np.ndarray, multipliers: np.ndarray) -> Self:
        problem = constant.problem
        p = len(problem.standardiser.scale)
        varies, which = np.unique(columns[p:], return_inverse=True)
        if problem.sample.scanned:
            examples = [_columns(x, varies) for x in problem.x_blocks]
            z = np.vstack([*examples, _extremes(constant.rows, varies)])
        else:
            z = problem.by_row(_columns(x, varies) for x in problem.x_blocks)
        interpolator = Interpolator(z, which, multipliers[:, p:], problem.sample.n_rows)
        return cls(constant, columns, multipliers, interpolator)

    @property
    def problem(self) -> Problem:
        return self.constant.problem

    def __reduce__(self) -> tuple:
        return VaryingObjective.of, (self.constant, self.columns, self.multipliers)

    def recounted(self, counts: np.ndarray) -> Self:
        return replace(self, constant=self.constant.recounted(counts))

    def shifted(self, eta: Shift) -> Self:
        return replace(self, constant=self.constant.shifted(eta))

    def __call__(self, theta: np.ndarray) -> PooledEvaluation:
        constant, p = self.constant, len(self.constant.problem.standardiser.scale)
        nodes, varies = self.interpolator(theta[p:]), np.unique(self.columns[p:])[:, None]
        by_column = (nodes.multipliers[:, None] * (varies == self.columns[p:]))[..., None]
        picks = (varies == np.arange(p))[..., None]
        mixing = np.pad(nodes.mixing, [(0, len(constant.events) - len(nodes.mixing)), (0, 0)])
        at_nodes = _AtNodes(
            Varying(constant.likelihood),
            rows=constant.rows.with_designs(lambda dense: Frozen(dense.x, picks, by_column)),
            width=len(theta),
            shared=Course(constant.shared, upload(mixing)),
            events=constant.events,
            estimated=constant.estimated,
            varying=self,
            nodes=nodes,
        )
        return evaluate_safely(VaryingEvaluation, at_nodes, theta)


@where_the_rows_are
def _columns(x: Array, columns: Array) -> Array:
    return x[columns].T


def _extremes(rows: Rows, columns: np.ndarray) -> np.ndarray:
    """Find the rows of a scan that have the least and the most of some columns."""

    def outermost(*parts: np.ndarray) -> np.ndarray:
        z = np.vstack(parts)
        return z[np.r_[z.argmin(axis=0), z.argmax(axis=0)]]

    def step(found: np.ndarray, block: Block) -> np.ndarray:
        return outermost(found, _columns(cast(Dense, block.design).x, columns))

    return rows.fold(step, lambda: np.zeros((2 * len(columns), len(columns))), outermost)


@dataclass(frozen=True, eq=False, kw_only=True)
class _AtNodes(Pooled):
    """The likelihood with the nodes that suit one θ."""

    varying: VaryingObjective
    nodes: Nodes

    @property
    def problem(self) -> Problem:
        return self.varying.constant.problem

    @property
    def only_block(self) -> Block | None:
        small = np.prod(self.table_shape) * self.width <= _SMALL_TABLE
        return super().only_block if small else None


def _with_nodes(nodes: slice, design: Any) -> Frozen:
    return design._replace(nodes=design.nodes[nodes])


class VaryingEvaluation(PooledEvaluation):
    """The table's derivative has cells × nodes × parameters numbers, so nodes go in groups."""

    objective: _AtNodes

    def __reduce__(self) -> tuple:
        return VaryingObjective.__call__, (self.objective.varying, self.theta)

    def _groups(self) -> Iterator[tuple[_AtNodes, At]]:
        of, (cells, count) = self.objective, self.objective.table_shape
        most = (
            max(_SMALL_TABLE // of.width, 2 * min(of.problem.sample.n_rows, _MOST_ROWS), cells)
            // cells
        )
        size = max(size for size in range(1, min(most, count) + 1) if count % size == 0)
        for nodes in (slice(at, at + size) for at in range(0, count, size)):
            rows = of.rows.with_designs(partial(_with_nodes, nodes))
            part = replace(of, rows=rows, shared=of.shared.of_nodes(nodes))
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

    def parts(self) -> Iterator[Part]:
        for of, at in self._groups():
            changes = chain_rule.changes_in_slopes(
                of.likelihood, self.moments(), self.totals, of.shared
            )
            yield Part(of, at, changes, partial(_table_slopes, of, at))

    def prepare_scores(self) -> None:
        _ = self._complete, self._scores_by_block if self.rows.resident else self._all_parts

    @cached_property
    def _all_parts(self) -> list[Part]:
        return list(self.parts())

    @cached_property
    def _scores_by_block(self) -> dict[int, np.ndarray]:
        """Rows in memory need only one group's part at a time."""
        whole, totals = cast(MemoryRows, self.rows).blocks, None
        for number, part in enumerate(self.parts()):
            own = [
                _scores_of(part, b, not number)
                for b in cast(MemoryRows, part.objective.rows).blocks
            ]
            totals = own if totals is None else blocks.add(totals, own)
        return dict(zip(map(id, whole), totals or [], strict=True))

    def _scores(self, block: Block) -> np.ndarray:
        if self.rows.resident:
            return self._scores_by_block[id(block)]
        total, begin = np.zeros(()), 0
        for part in self._all_parts:
            nodes = slice(begin, begin := begin + part.objective.table_shape[1])
            own = block._replace(design=_with_nodes(nodes, block.design))
            total = total + _scores_of(part, own, not nodes.start)
        return total


def _table_slopes(of: Pooled, at: At) -> Array:
    return curvature_pass(of, of.likelihood, at)[0]


def _scores_of(part: Part, block: Block, with_head: bool) -> np.ndarray:
    """An event's term in the `head` belongs to no node, and must be counted once."""
    changes = (part.changes[0], np.asarray(part.changes[1]) * with_head)
    return np.asarray(chain_rule.scores(part.objective.likelihood, block, part.at, changes))


class VaryingState(State):
    @property
    def _objective(self) -> _AtNodes:
        return cast(_AtNodes, self.evaluation.objective)

    def with_efron(self) -> State:
        problem, columns = replace(self.problem, ties="efron"), self._objective.varying.columns
        evaluation = VaryingObjective.of(CoxObjective.of(problem), columns, self.multipliers)(
            self.theta
        )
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

    def design_at_exit(self) -> np.ndarray:
        columns = self._objective.varying.columns
        return self.problem.x()[:, columns] * self.multipliers[self.problem.bins.last]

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
