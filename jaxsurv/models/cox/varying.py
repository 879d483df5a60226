"""The partial likelihood with time-varying coefficients, without a rows × times array.

A risk-set sum at time t needs the coefficients β(t). Ordinary sums are taken with β frozen at a
few node times, and mixed. With steps, each period is a node and this is exact. With a smooth β(t),
nodes and mixing weights come from an interpolative decomposition (Cheng et al. 2005) of
exp(x β(t)) and its derivatives, which is checked on other rows at every evaluation.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple, Self, cast

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array, lax

from jaxsurv.binning import bucket
from jaxsurv.engine import assembly, blocks
from jaxsurv.engine.autodiff import Loss, Whole, WholeEvaluation, jacobian
from jaxsurv.engine.chain_rule import linear_predictor
from jaxsurv.engine.design import Dense
from jaxsurv.engine.protocols import Block, PyTree, Sums
from jaxsurv.engine.rows import MemoryRows
from jaxsurv.engine.runtime.kernels import kernel
from jaxsurv.errors import DataError
from jaxsurv.fitting.handover import units_of
from jaxsurv.losses.cox.likelihood import Times, stable, stable_sums, sum_over_events
from jaxsurv.losses.cox.pooling import Scale
from jaxsurv.models.cox.problem import Problem
from jaxsurv.models.cox.state import RiskSums, State

_ALWAYS_EXACT = 64  # distinct values of β(t) up to which each is its own node
_MOST_EXACT_CELLS = 20_000_000
_TOLERANCE = 1e-7


class _Course(NamedTuple):
    """How the coefficients change over the event times."""

    continues: PyTree  # [times]
    count: PyTree  # [times]
    column_of: PyTree  # [parameters, p] indicators
    multipliers: PyTree  # [times, parameters]
    nodes: PyTree = None  # [nodes, parameters]
    mixing: PyTree = None  # [nodes, times]


@dataclass(frozen=True)
class VaryingLoss(Loss):
    efron: bool
    directions_at_once = 1

    def sums(self, theta: Array, block: Block, course: _Course) -> tuple[Sums, Array]:
        sets = block.outcome._replace(continues=course.continues)

        def frozen(node: Array) -> tuple[Sums, Array]:
            eta = linear_predictor(block, (node * theta) @ course.column_of)
            return stable_sums(eta, block.weight, sets, self.efron)

        sums, shifts = lax.map(frozen, course.nodes)
        shifts = jnp.where(course.mixing != 0, shifts, shifts.min())
        shift = shifts.max(axis=0)
        mixing = course.mixing * jnp.exp(shifts - shift[None])
        return jax.tree.map(lambda part: (mixing * part).sum(axis=0), sums), shift

    def __call__(self, theta: Array, block: Block, shared: _Course) -> Array:
        sets = block.outcome._replace(continues=shared.continues)
        beta = ((shared.multipliers * theta[None]) @ shared.column_of)[jnp.maximum(sets.last, 0)]
        eta = jnp.sum(cast(Dense, block.design).x.T * beta, axis=1) + block.offset
        (sums, shift), likelihood = self.sums(theta, block, shared), stable(sets, self.efron)
        times = Times(shared.continues, shared.count, Scale(None, None, shift))
        own = assembly.own_total(likelihood, eta, block.weight, sets, times)
        return assembly.loss_from(likelihood, sums, own, sum_over_events(block.weight, sets), times)


@kernel()
def _sums_and_moments(
    loss: VaryingLoss, theta: Array, block: Block, course: _Course
) -> tuple[Sums, Sums, Array]:
    sums, shift = loss.sums(theta, block, course)
    return sums, jacobian(lambda theta: loss.sums(theta, block, course)[0], theta, 1), shift


class _Interpolator:
    """Chooses the nodes for each θ."""

    def __init__(self, x: np.ndarray, columns: np.ndarray, multipliers: np.ndarray) -> None:
        self.columns, self.multipliers = columns, multipliers
        self.distinct, self.pattern = np.unique(multipliers, axis=0, return_inverse=True)
        self.column_of = np.eye(x.shape[1])[columns]
        varies = np.unique(columns[x.shape[1] :])
        rng = np.random.default_rng(0)
        extremes = np.r_[x[:, varies].argmin(axis=0), x[:, varies].argmax(axis=0)]
        self._x, self._nodes = x, 32
        self._examples, self._checks = (
            np.r_[extremes, rng.integers(len(x), size=48 * len(varies))] for _ in range(2)
        )

    def __call__(self, theta: np.ndarray, times: int) -> tuple[np.ndarray, np.ndarray]:
        """Give the nodes' multipliers, and their ``[nodes, times]`` weights."""
        count = len(self.distinct)
        found = self._interpolate(theta) if count > _ALWAYS_EXACT else None
        affordable = count * (len(self._x) + len(self.pattern)) <= _MOST_EXACT_CELLS
        if found is None and (count <= _ALWAYS_EXACT or affordable):
            found = np.arange(count), np.eye(count)
        # A trial step too wild to interpolate gets a NaN loss, and the solver shortens it.
        nodes, mixing = found or (np.arange(1), np.full((1, count), np.nan))
        if found is None and not theta.any():
            raise DataError("The functions of t in `varying` are too rough. Use steps or a spline.")
        if len(nodes) < count:
            self._nodes = max(self._nodes, bucket(len(nodes)))
        spare = self._nodes - len(nodes) if len(nodes) < count else 0
        mixing = np.pad(
            mixing[:, self.pattern.ravel()], [(0, spare), (0, times - len(self.pattern))]
        )
        return self.distinct[np.pad(nodes, (0, spare), mode="edge")], mixing

    def _interpolate(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
        """Choose nodes, and ``[nodes, distinct times]`` weights that mix them."""
        p, count = self._x.shape[1], len(self.distinct)
        basis = np.unique(self.distinct[:, p - 1 :], axis=1)  # a constant and each function of t
        drift = (self.distinct[:, p:] * theta[p:]) @ self.column_of[p:]
        # The rows most sensitive to time are the hardest to interpolate.
        probes = self._x @ drift[np.linspace(0, count - 1, 5).astype(int)].T
        examples = np.r_[self._examples, probes.argmin(axis=0), probes.argmax(axis=0)]
        left, right = np.triu_indices(basis.shape[1])

        def functions(rows: np.ndarray, times: slice | np.ndarray) -> np.ndarray:
            # Each row is paired with one product of basis functions, and also stands alone.
            rows = np.resize(rows, max(len(rows), 24 * len(left)))
            pair = np.random.default_rng(1).permutation(len(rows)) % len(left)
            exponent = self._x[rows] @ drift[times].T
            peak = (self._x[rows] @ drift[candidates].T).max(axis=1, keepdims=True)
            values = np.exp(exponent - peak)
            return np.r_[values, values * (basis[times][:, left] * basis[times][:, right]).T[pair]]

        ends = np.geomspace(1, count, 64) - 1
        candidates = np.unique(
            np.r_[np.linspace(0, count - 1, 384), ends, count - 1 - ends].astype(int)
        )
        with np.errstate(all="ignore"):
            sketch = functions(examples, candidates)
            if not np.isfinite(sketch).all():
                return None
            q, r, order = scipy.linalg.qr(sketch, mode="economic", pivoting=True)
            size = int(np.sum(np.abs(np.diag(r)) > 1e-13 * abs(r[0, 0])))
            nodes, mixing = candidates[order[:size]], np.empty((size, count))
            known = functions(self._checks, nodes)
            for part in (slice(at, at + 4096) for at in range(0, count, 4096)):
                projected = q[:, :size].T @ functions(examples, part)
                mixing[:, part] = scipy.linalg.solve_triangular(
                    r[:size, :size], projected, check_finite=False
                )
                true = functions(self._checks, part)
                room = np.tile(true[: len(true) // 2] + 1e-4, (2, 1))
                if not np.all(np.abs(known @ mixing[:, part] - true) <= _TOLERANCE * room):
                    return None
        return nodes, mixing


@dataclass(frozen=True, eq=False, kw_only=True)
class VaryingObjective(Whole):
    loss: VaryingLoss
    rows: MemoryRows
    problem: Problem
    interpolator: _Interpolator

    @classmethod
    def of(
        cls, problem: Problem, columns: np.ndarray, multipliers: np.ndarray, magnitude: PyTree
    ) -> Self:
        """`multipliers` is ``[times, parameters]``, standardised."""
        x, sets, units = problem.x(), problem.sets, units_of(problem.sample)
        size, interpolator = blocks.single_size(len(x)), _Interpolator(x, columns, multipliers)
        designs = [Dense(jax.device_put(blocks.cut(x, size)[0]))]
        padded = np.pad(multipliers, [(0, len(sets.continues) - len(multipliers)), (0, 0)])
        return cls(
            loss=VaryingLoss(problem.ties == "efron"),
            rows=MemoryRows.of(designs, sets._replace(continues=None), units, size, problem.offset),
            shared=_Course(sets.continues, problem.event_count, interpolator.column_of, padded),
            magnitude=magnitude,
            problem=problem,
            interpolator=interpolator,
        )

    def __reduce__(self) -> tuple:
        over_time = (self.interpolator.columns, self.interpolator.multipliers)
        return VaryingObjective.of, (self.problem, *over_time, self.magnitude)

    def __call__(self, theta: np.ndarray) -> WholeEvaluation:
        nodes, mixing = self.interpolator(theta, len(self.shared.count))
        shared = self.shared._replace(nodes=nodes, mixing=mixing)
        return WholeEvaluation(replace(self, shared=shared), theta)

    def recounted(self, counts: np.ndarray) -> Self:
        problem = self.problem.recounted(counts)
        shared = self.shared._replace(count=problem.event_count)
        return replace(super().recounted(counts), shared=shared, problem=problem)


class VaryingState(State):
    @property
    def _objective(self) -> VaryingObjective:
        return cast(VaryingObjective, self.evaluation.objective)

    def _sums_of(self, loss: VaryingLoss) -> RiskSums:
        of = self._objective
        sums, moments, shift = _sums_and_moments(loss, self.theta, of.rows.blocks[0], of.shared)
        return RiskSums.of(sums, moments, shift, self.shape)

    def risk_sums(self) -> RiskSums:
        return self._sums_of(self._objective.loss)

    def efron_sums(self) -> RiskSums:
        return self._sums_of(VaryingLoss(efron=True))

    def event_means(self) -> np.ndarray:
        if (sums := self.risk_sums()).failing is None:
            return sums.mean
        slopes = sums.efron_terms(self.problem)[0][..., None]
        return slopes[0] * sums.mean + slopes[1] * sums.failing[1]

    def events(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        columns = self._objective.interpolator.columns
        return ((x[:, columns] * self.multipliers[at], at) for x, at in self.problem.events())

    def weighted_information(self, emphasis: np.ndarray) -> np.ndarray:
        raise DataError("This fit already has time-varying effects. Test them with `wald`.")

    def nodes(self) -> tuple[np.ndarray, np.ndarray]:
        course = self._objective.shared
        mixing = course.mixing[:, : self.shape[0]]
        used = mixing.any(axis=1)
        return (course.nodes[used] * self.theta) @ course.column_of, mixing[used].T

    @property
    def multipliers(self) -> np.ndarray:
        return self._objective.interpolator.multipliers
