"""The partial likelihood with time-varying coefficients, without a rows × times array.

A risk-set sum at time t needs the coefficients β(t). Ordinary sums are taken with β frozen at a
few node times, and mixed. With steps, each period is a node and this is exact. With a smooth β(t),
nodes and mixing weights come from an interpolative decomposition (Cheng et al. 2005) of
exp(x β(t)) and its derivatives, which is checked on other rows at every evaluation.
"""

from collections.abc import Iterator
from copy import copy
from dataclasses import dataclass
from functools import partial
from operator import call
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy import linalg

from jaxsurv.binning import bucket
from jaxsurv.data.sample import Sample
from jaxsurv.engine import autodiff
from jaxsurv.errors import DataError
from jaxsurv.losses.cox.likelihood import (
    SUMS_NEEDED,
    Deaths,
    log_denominators,
    log_numerator,
    risk_sums,
    sum_over_events,
)
from jaxsurv.losses.cox.risk_sets import RiskSets
from jaxsurv.models.cox.problem import Problem
from jaxsurv.models.cox.state import RiskSums

_ALWAYS_EXACT = 64  # distinct values of β(t) up to which each is its own node
_MOST_EXACT_CELLS = 20_000_000
_TOLERANCE = 1e-7


class Rows(NamedTuple):
    x: Any  # [rows, p]
    offset: Any
    weight: Any
    sets: RiskSets
    count: Any  # [times]
    column_of: Any  # [parameters, p] indicators
    multipliers: Any  # [times, parameters]
    nodes: Any  # [nodes, parameters]
    mixing: Any  # [nodes, times]


@dataclass(frozen=True)
class VaryingLoss:
    columns: int

    def sums(self, theta: Array, rows: Rows) -> tuple[list[Array], Array]:
        def frozen(node: Array) -> tuple[list[Array], Array]:
            scores = rows.x @ ((node * theta) @ rows.column_of) + rows.offset
            return risk_sums(scores, rows.weight, rows.sets, self.columns)

        sums, shifts = lax.map(frozen, rows.nodes)
        shifts = jnp.where(rows.mixing != 0, shifts, shifts.min())
        shift = shifts.max(axis=0)
        mixing = rows.mixing * jnp.exp(shifts - shift[None])
        return [(mixing * part).sum(axis=0) for part in sums], shift

    def __call__(self, theta: Array, rows: Rows) -> Array:
        beta = (rows.multipliers * theta[None]) @ rows.column_of
        own = jnp.sum(rows.x * beta[jnp.maximum(rows.sets.last, 0)], axis=1) + rows.offset
        deaths = Deaths(sum_over_events(rows.weight, rows.sets), rows.count)
        sums, shift = self.sums(theta, rows)
        denominator = log_denominators(sums, deaths, shift).sum()
        return denominator - log_numerator(own, rows.weight, rows.sets)


@partial(jax.jit, static_argnums=(0, 1))
def _row_slopes(loss: VaryingLoss, field: str, theta: Array, rows: Rows) -> Array:
    """Differentiate the log-likelihood in one per-row field."""
    return -jax.grad(lambda value: loss(theta, rows._replace(**{field: value})))(
        getattr(rows, field)
    )


@partial(jax.jit, static_argnums=0)
def _score_residuals(loss: VaryingLoss, theta: Array, rows: Rows) -> Array:
    return autodiff.columns_of_derivative(lambda t: _row_slopes(loss, "weight", t, rows), theta).T


@partial(jax.jit, static_argnums=0)
def _sums_and_moments(loss: VaryingLoss, theta: Array, rows: Rows) -> tuple[Any, list[Array]]:
    moments = autodiff.columns_of_derivative(lambda t: loss.sums(t, rows)[0], theta)
    return loss.sums(theta, rows), [part.T for part in moments]


class VaryingObjective:
    def __init__(
        self, problem: Problem, columns: np.ndarray, multipliers: np.ndarray, gross: np.ndarray
    ) -> None:
        """`multipliers` is ``[times, parameters]``, standardised."""
        self.problem, self.gross = problem, gross[columns]
        self._made_from = (problem, columns, multipliers, gross)
        self.loss = VaryingLoss(SUMS_NEEDED[problem.ties])
        x, length = problem.x(), len(problem.sets.continues)
        self.distinct, self.pattern = np.unique(multipliers, axis=0, return_inverse=True)
        self.column_of = np.eye(x.shape[1])[columns]
        varies = np.unique(columns[x.shape[1] :])
        rng = np.random.default_rng(0)
        extremes = np.r_[x[:, varies].argmin(axis=0), x[:, varies].argmax(axis=0)]
        self._x, self._nodes = x, 32
        self._examples, self._checks = (
            np.r_[extremes, rng.integers(len(x), size=48 * len(varies))] for _ in range(2)
        )
        offset = np.zeros(len(x)) if problem.offset is None else problem.offset
        padded = np.pad(multipliers, [(0, length - len(multipliers)), (0, 0)])
        fixed = (x, offset, problem.sample.mass, problem.sets, problem.deaths.number)
        self.rows = jax.device_put(Rows(*fixed, self.column_of, padded, None, None))

    def __call__(self, theta: np.ndarray) -> "VaryingPoint":
        count = len(self.distinct)
        found = self._interpolate(theta) if count > _ALWAYS_EXACT else None
        if found is None and (count <= _ALWAYS_EXACT or self._exact_is_affordable()):
            found = np.arange(count), np.eye(count)
        # A trial step too wild to interpolate gets a NaN loss, and the solver shortens it.
        nodes, mixing = found or (np.arange(1), np.full((1, count), np.nan))
        if found is None and not theta.any():
            raise DataError("The functions of t in `varying` are too rough. Use steps or a spline.")
        if len(nodes) < count:
            self._nodes = max(self._nodes, bucket(len(nodes)))
        spare = self._nodes - len(nodes) if len(nodes) < count else 0
        nodes = np.pad(nodes, (0, spare), mode="edge")
        beyond = len(self.rows.count) - len(self.pattern)
        mixing = np.pad(mixing[:, self.pattern.ravel()], [(0, spare), (0, beyond)])
        return VaryingPoint(
            self, self.rows._replace(nodes=self.distinct[nodes], mixing=mixing), theta
        )

    def recipe(self) -> tuple:
        return VaryingObjective, self._made_from

    def recounted(self, sample: Sample) -> "VaryingObjective":
        other = copy(self)
        other.problem = self.problem.recounted(sample.row_counts)
        other.rows = self.rows._replace(weight=sample.mass, count=other.problem.deaths.number)
        return other

    def _exact_is_affordable(self) -> bool:
        return len(self.distinct) * (len(self._x) + len(self.pattern)) <= _MOST_EXACT_CELLS

    def _interpolate(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
        """Choose nodes, and ``[nodes, distinct times]`` weights that mix them."""
        p, count = self._x.shape[1], len(self.distinct)
        basis = np.unique(self.distinct[:, p - 1 :], axis=1)  # a constant and each function of t
        drift = (self.distinct[:, p:] * theta[p:]) @ self.column_of[p:]
        # The rows most sensitive to time are the hardest to interpolate.
        probes = self._x @ drift[np.linspace(0, count - 1, 5).astype(int)].T
        examples = np.r_[self._examples, probes.argmin(axis=0), probes.argmax(axis=0)]
        left, right = np.triu_indices(basis.shape[1])

        def functions(rows: np.ndarray, times: Any) -> np.ndarray:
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
            q, r, order = linalg.qr(sketch, mode="economic", pivoting=True)
            size = int(np.sum(np.abs(np.diag(r)) > 1e-13 * abs(r[0, 0])))
            nodes, mixing = candidates[order[:size]], np.empty((size, count))
            known = functions(self._checks, nodes)
            for part in (slice(at, at + 4096) for at in range(0, count, 4096)):
                projected = q[:, :size].T @ functions(examples, part)
                mixing[:, part] = linalg.solve_triangular(
                    r[:size, :size], projected, check_finite=False
                )
                true = functions(self._checks, part)
                room = np.tile(true[: len(true) // 2] + 1e-4, (2, 1))
                if not np.all(np.abs(known @ mixing[:, part] - true) <= _TOLERANCE * room):
                    return None
        return nodes, mixing


class VaryingPoint(autodiff.AutodiffPoint):
    def __init__(self, objective: VaryingObjective, rows: Rows, theta: np.ndarray) -> None:
        super().__init__(objective.loss, rows, theta, objective.gross)
        self.objective, self.problem = objective, objective.problem

    def recipe(self) -> tuple:
        return call, (self.objective, self.theta)

    def risk_sums(self) -> RiskSums:
        (sums, shift), moments = _sums_and_moments(self.function, self.theta, self.data)
        return RiskSums.of(self.problem, sums, moments, shift)

    def event_means(self) -> np.ndarray:
        return self.risk_sums().event_means(self.problem)

    def martingale_residuals(self) -> np.ndarray:
        slopes = _row_slopes(self.function, "offset", self.theta, self.data)
        return np.asarray(slopes) / self.problem.sample.mass

    def score_residuals(self) -> Iterator[Array]:
        yield _score_residuals(self.function, self.theta, self.data)

    def weighted_information(self, emphasis: np.ndarray) -> np.ndarray:
        raise DataError("This fit already has time-varying effects. Test them with `wald`.")
