"""The discrete-hazard likelihood, a block of subjects at a time.

A cell's η is xβ + Σᵥ zᵥ aᵥ(k), where z holds 1 and the columns whose effects vary with the
interval k. The engine differentiates in β and a; the parameters are then reached on the host.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple, Self, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsurv.binning import bucket
from jaxsurv.data.sample import Sample
from jaxsurv.engine import blocks
from jaxsurv.engine.chain_rule import At, linear_predictor
from jaxsurv.engine.design import Standardiser, split_design
from jaxsurv.engine.pooled import Pooled, PooledEvaluation
from jaxsurv.engine.protocols import Block, Curvature, Design, Likelihood, PyTree, Rows
from jaxsurv.engine.rows import MemoryRows
from jaxsurv.engine.runtime.kernels import kernel
from jaxsurv.fitting.engine_rows import units_of
from jaxsurv.losses.hazards import cell_losses, event_rate
from jaxsurv.models.discrete.cells import Spans, expand, stratum_rows
from jaxsurv.models.discrete.structure import Structure


class Coefficients(NamedTuple):
    beta: PyTree  # [p]
    by_time: PyTree  # [strata, v, intervals]


def _add_at(total: Array, stratum: Array, part: Array) -> Array:
    """Add to one stratum's total, as far along each axis as the `part` goes."""
    corner = (stratum, *[jnp.zeros_like(stratum)] * part.ndim)
    before = lax.dynamic_slice(total, corner, (1, *part.shape))
    return lax.dynamic_update_slice(total, before + part[None], corner)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class IntervalDesign(Design):
    """Rows of one stratum. η is ``[reach, size]``: no row is at risk in any later interval."""

    x: PyTree  # [p, size], standardised
    z: PyTree  # [v, size]
    stratum: PyTree  # [size]
    reach: int = field(metadata={"static": True})

    def matvec(self, beta: Coefficients) -> Array:
        eta = (beta.beta @ self.x)[None]
        for by_time, z in zip(beta.by_time[self.stratum[0], :, : self.reach], self.z, strict=True):
            eta += by_time[:, None] * z[None]
        return eta

    def rmatvec(self, total: Coefficients, values: Array) -> Coefficients:
        by_time = _add_at(total.by_time, self.stratum[0], self.z @ values.T)
        return Coefficients(total.beta + self.x @ (jnp.ones(self.reach) @ values), by_time)

    def gram(self, total: tuple[Array, ...], values: Array) -> tuple[Array, ...]:
        x, z, stratum = self.x, self.z, self.stratum[0]
        return (
            total[0] + (x * (jnp.ones(self.reach) @ values)[None]) @ x.T,
            _add_at(total[1], stratum, jnp.einsum("ki,vpi->vkp", values, z[:, None] * x[None])),
            _add_at(total[2], stratum, jnp.einsum("ki,uvi->uvk", values, z[:, None] * z[None])),
        )

    def scaled(self, values: Array) -> tuple[Array, Array]:
        return self.x.T * values.sum(axis=0)[:, None], self.z[:, None] * values[None]


def _cells(outcome: tuple[Array, Spans], shared: tuple[Array, Array], reach: int) -> list[Array]:
    """Give the events, and the trials or exposure, as ``[reach, size]``."""
    full, used = (part[outcome[0][0], :reach] for part in shared)
    return [jnp.where(used[:, None], part, 0) for part in expand(outcome[1], full)]


@dataclass(frozen=True)
class GroupedHazard(Likelihood):
    """Shared are each interval's full trial or exposure, and whether its hazard is estimated."""

    family: str
    # The loss is linear in the events, so their mean gives the expected information.
    expected: bool = False

    def own(self, eta: Array, outcome: tuple[Array, Spans], shared: tuple[Array, Array]) -> Array:
        events, size = _cells(outcome, shared, len(eta))
        eta = jnp.where((size > 0) | (events > 0), eta, 0)
        if self.expected:
            events = size * event_rate(self.family, lax.stop_gradient(eta))
        return jnp.ones(len(eta)) @ cell_losses(self.family, eta, events, size)


@kernel(rows=(2,), running=True)
def _add_expected_events(family: str, total: Array, block: Block, at: At) -> Array:
    eta = linear_predictor(block, at.beta)
    size = _cells(block.outcome, at.shared, len(eta))[1]
    expected = size * event_rate(family, jnp.where(size > 0, eta, 0))
    return _add_at(total, block.outcome[0][0], expected @ block.weight)


@kernel()
def _events_less_expected(family: str, block: Block, at: At) -> Array:
    eta = linear_predictor(block, at.beta)
    events, size = _cells(block.outcome, at.shared, len(eta))
    return jnp.sum(events - size * event_rate(family, jnp.where(size > 0, eta, 0)), axis=0)


def interval_rows(
    structure: Structure, sample: Sample, spans: Spans, x: np.ndarray, scaling: Standardiser | None
) -> MemoryRows:
    members, intervals = stratum_rows(sample), structure.padded_intervals
    typical = len(x) // len(members)
    size = 128 if typical <= 128 else 512 if typical <= 4096 or intervals > 256 else 2048
    reaches = np.array([intervals])
    if len(x) > 4 * size:
        # In order of exit, a block can ignore the intervals that none of its rows reaches.
        members = [rows[np.argsort(spans.last[rows], kind="stable")] for rows in members]
        reaches = np.array([1, 2, 4]) * intervals // 4
    order = np.concatenate([blocks.split(rows, size, -1) for rows in members])
    codes, designs = sample.row_strata.astype(np.int32), []
    x_blocks = split_design(x, size, scaling, x.shape[1], order.ravel())
    for rows, own in zip(order, x_blocks, strict=True):
        farthest = min(spans.last[rows[rows >= 0]].max(), intervals - 1)
        z = np.concatenate([np.ones((1, size)), own[structure.varying_columns]])
        reach = int(reaches[np.searchsorted(reaches, farthest, "right")])
        designs.append(IntervalDesign(own, z, np.full(size, codes[rows[0]]), reach))
    layout = (size, sample.offset, order.ravel(), (0, Spans(0, -1, 0, 0, 0)))
    return MemoryRows.of(designs, (codes, spans), units_of(sample), *layout)


class _Local(NamedTuple):
    """One stratum's coefficients by time, and their derivatives in these `parameters`."""

    by_time: np.ndarray  # [v, intervals]
    parameters: np.ndarray
    slopes: np.ndarray  # [v, intervals, len(parameters)]


@dataclass(frozen=True, eq=False, kw_only=True)
class DiscreteObjective(Pooled):
    likelihood: GroupedHazard
    structure: Structure
    standardiser: Standardiser
    to_reported: np.ndarray

    @classmethod
    def of(
        cls,
        structure: Structure,
        rows: Rows,
        standardiser: Standardiser,
        to_reported: np.ndarray,
        used: list[np.ndarray],
    ) -> Self:
        """`used` is false where a hazard is fixed at 0 or 1."""
        shape = (bucket(len(used)), structure.padded_intervals)
        shared = np.zeros(shape), np.zeros(shape, bool)
        for stratum, own in enumerate(used):
            shared[0][stratum, : len(own)] = structure.full(stratum)
            shared[1][stratum, : len(own)] = own
        return cls(
            likelihood=GroupedHazard(structure.family),
            rows=rows,
            width=structure.columns,
            shared=jax.device_put(shared),
            structure=structure,
            standardiser=standardiser,
            to_reported=to_reported,
        )

    def __call__(self, theta: np.ndarray) -> "DiscreteEvaluation":
        return DiscreteEvaluation(self, theta)

    @property
    def only_block(self) -> None:
        return None

    def gram_zeros(self) -> tuple[np.ndarray, ...]:
        (strata, intervals), p = self.shared[0].shape, self.width
        v = 1 + len(self.structure.varying_columns)
        return tuple(map(np.zeros, [(p, p), (strata, v, intervals, p), (strata, v, v, intervals)]))

    def x(self) -> np.ndarray:
        centre, scale = self.standardiser
        return self.rows.map(lambda block: cast(IntervalDesign, block.design).x.T) * scale + centre

    def local(self, values: np.ndarray, stratum: int) -> _Local:
        structure, (centre, scale) = self.structure, self.standardiser
        base, own, base_slopes = structure.baseline_at(values, stratum)
        columns, multipliers = structure.effect_columns, structure.multipliers[stratum]
        varying, count = structure.varying_columns, len(base)
        slopes = np.zeros((1 + len(varying), self.shared[0].shape[1], len(own) + len(columns)))
        slopes[0, :count] = np.c_[base_slopes, centre[columns] * multipliers]
        extra = np.arange(structure.columns, len(columns))
        layer = 1 + np.searchsorted(varying, columns[extra])
        slopes[layer, :count, len(own) + extra] = (scale[columns] * multipliers).T[extra]
        by_time = slopes[..., len(own) :] @ values[structure.first_effect :]
        by_time[0, :count] += base + structure.log_width(stratum)
        # Convert to the solver's parameters here, before centring has any large sums to cancel.
        index = np.r_[own, np.arange(structure.first_effect, structure.size)]
        return _Local(by_time, index, slopes @ self.to_reported[np.ix_(index, index)])


class DiscreteEvaluation(PooledEvaluation):
    objective: DiscreteObjective

    def _coefficients(self, theta: np.ndarray) -> Coefficients:
        of, structure = self.objective, self.objective.structure
        values, first = of.to_reported @ theta, structure.first_effect
        self._strata = [of.local(values, stratum) for stratum in range(len(structure.grids))]
        self._beta_slopes = of.standardiser.scale[:, None] * of.to_reported[first:][: of.width]
        by_time = np.zeros((len(of.shared[0]), *self._strata[0].by_time.shape))
        by_time[: len(self._strata)] = [local.by_time for local in self._strata]
        return jax.device_put(Coefficients(self._beta_slopes @ theta, by_time))

    @np.errstate(invalid="ignore")
    def _pull_back(self, gradient: Coefficients) -> np.ndarray:
        total = np.asarray(gradient.beta) @ self._beta_slopes
        for (_, index, slopes), own in zip(
            self._strata, np.asarray(gradient.by_time), strict=False
        ):
            total[index] += np.tensordot(own, slopes, 2)
        return total

    def _assembled(self, gram: tuple[Array, ...]) -> Curvature:
        (xx, tx, tt), beta_slopes = map(np.asarray, gram), self._beta_slopes
        hessian = beta_slopes.T @ xx @ beta_slopes
        for stratum, (_, index, slopes) in enumerate(self._strata):
            flat = slopes.reshape(-1, len(index))
            cross = flat.T @ tx[stratum].reshape(len(flat), len(xx)) @ beta_slopes[:, index]
            within = flat.T @ np.einsum("uvk,vkq->ukq", tt[stratum], slopes).reshape(flat.shape)
            hessian[np.ix_(index, index)] += cross + cross.T + within
        return Curvature.of(hessian)

    @cached_property
    def curvature(self) -> Curvature:
        """Exact in every parameter but a join, which Newton's method never moves."""
        return self._assembled(self.second_order.gram)

    @cached_property
    def information(self) -> Curvature:
        if self.objective.likelihood.family != "cloglog":
            return self.curvature
        expected = replace(self.objective.likelihood, expected=True)
        return self._assembled(self._curvature_pass(expected)[1])

    def _by_parameter(
        self, by_row: PyTree, block: Block, times: np.ndarray | None = None
    ) -> np.ndarray:
        """With `times`, the result is multiplied by it on the right, without being formed."""
        by_beta, by_time = map(np.asarray, by_row)
        _, index, slopes = self._strata[np.asarray(block.outcome[0])[0]]
        slopes, axes = slopes[:, : by_time.shape[1]], ((0, 1), (0, 1))
        if times is not None:
            of_time = np.tensordot(by_time, slopes @ times[index], axes)
            return by_beta @ (self._beta_slopes @ times) + of_time
        scores = by_beta @ self._beta_slopes
        scores[:, index] += np.tensordot(by_time, slopes, axes)
        return scores

    def score_block(self, block: Block, times: np.ndarray | None = None) -> np.ndarray:
        return self._by_parameter(super().score_block(block), block, times)

    def row_scores(self, times: np.ndarray) -> np.ndarray:
        return self.rows.map(lambda block: self.score_block(block, times))

    def expected_events(self) -> np.ndarray:
        """By stratum and interval, both padded."""
        family, shape = self.objective.likelihood.family, self.objective.shared[0].shape
        totals = self.rows.fold(
            lambda total, block: _add_expected_events(family, total, block, self.at),
            lambda: np.zeros(shape),
        )
        return np.asarray(totals)

    def martingale_residuals(self) -> np.ndarray:
        family = self.objective.likelihood.family
        return self.rows.map(lambda block: _events_less_expected(family, block, self.at))
