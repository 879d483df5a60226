"""The discrete-hazard likelihood, a block of subjects at a time.

The engine differentiates in β and in each interval's own coefficients. The model's parameters are
then reached on the host.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self, cast

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsurv.binning import bucket
from jaxsurv.engine import transfers
from jaxsurv.engine.assembly import read_cells
from jaxsurv.engine.chain_rule import At, linear_predictor
from jaxsurv.engine.design import Standardiser
from jaxsurv.engine.pooled import Pooled, PooledEvaluation
from jaxsurv.engine.protocols import Block, Curvature, Likelihood, PyTree, Rows
from jaxsurv.engine.runtime.kernels import kernel
from jaxsurv.losses.hazards import cell_losses, event_rate
from jaxsurv.models.discrete.cells import expand
from jaxsurv.models.discrete.designs import Coefficients, IntervalDesign, Outcome, add_at
from jaxsurv.models.discrete.structure import Structure


def _cells(outcome: Outcome, shared: tuple[Array, Array], reach: int) -> list[Array]:
    """Give the events, and the trials or exposure, as ``[reach, size]``."""
    full, used = (part[outcome.stratum[0]] for part in shared)
    if outcome.first is None:
        cells, counted = expand(outcome.spans, full[:reach]), used[:reach, None]
    else:
        interval = outcome.first[None] + jnp.arange(reach, dtype=jnp.int32)[:, None]
        known = jnp.minimum(interval, len(full) - 1)
        cells = expand(outcome.spans, read_cells(full, known), interval)
        counted = read_cells(used, known)
    return [jnp.where(counted, part, 0) for part in cells]


@dataclass(frozen=True)
class GroupedHazard(Likelihood):
    """Shared are each interval's full trial or exposure, and whether its hazard is estimated."""

    family: str
    # The loss is linear in the events, so their mean gives the expected information.
    expected: bool = False

    def own(self, eta: Array, outcome: Outcome, shared: tuple[Array, Array]) -> Array:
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
    by_interval = cast(IntervalDesign, block.design).totals(total.shape[1], expected, block.weight)
    return add_at(total, block.outcome.stratum[0], by_interval)


@kernel()
def _events_less_expected(family: str, block: Block, at: At) -> Array:
    eta = linear_predictor(block, at.beta)
    events, size = _cells(block.outcome, at.shared, len(eta))
    return jnp.sum(events - size * event_rate(family, jnp.where(size > 0, eta, 0)), axis=0)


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
            shared=transfers.upload(shared),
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
        shapes = [(p, p), (strata, v, intervals, p), (strata, v, v, intervals)]
        return tuple(map(transfers.filled, shapes))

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


@transfers.where_the_rows_are
def _stratum_of(outcome: Outcome) -> Array:
    return outcome.stratum[0]


@kernel(static=0)
def _in_parameters(by_row: tuple, first: Array | None, of_beta: Array, of_time: Array) -> Array:
    """Multiply what a design's `scaled` gives by its derivatives in m parameters.

    Those are ``[p, m]``, and ``[v, intervals, m]``.
    """
    by_beta, by_time = by_row
    total, (_, reach, _), count = by_beta @ of_beta, by_time.shape, of_time.shape[1]
    if first is None:
        return total + jnp.einsum("vki,vkm->im", by_time, of_time[:, :reach])
    for values, slopes in zip(by_time, of_time, strict=True):
        for k, own in enumerate(values):
            total += own[:, None] * read_cells(slopes, jnp.minimum(first + k, count - 1))
    return total


class DiscreteEvaluation(PooledEvaluation):
    objective: DiscreteObjective

    def _coefficients(self, theta: np.ndarray) -> Coefficients:
        of, structure = self.objective, self.objective.structure
        values, first = of.to_reported @ theta, structure.first_effect
        self._strata = [of.local(values, stratum) for stratum in range(len(structure.grids))]
        self._beta_slopes = of.standardiser.scale[:, None] * of.to_reported[first:][: of.width]
        by_time = np.zeros((len(of.shared[0]), *self._strata[0].by_time.shape))
        by_time[: len(self._strata)] = [local.by_time for local in self._strata]
        return transfers.upload(Coefficients(self._beta_slopes @ theta, by_time))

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

    def _by_parameter(self, by_row: PyTree, block: Block, times: np.ndarray | None = None) -> Array:
        """With `times`, the result is multiplied by it on the right, without being formed."""
        _, index, slopes = self._strata[int(_stratum_of(block.outcome))]
        if times is None:
            of_beta, of_time = self._beta_slopes, np.zeros((*slopes.shape[:2], len(self.theta)))
            of_time[..., index] = slopes
        else:
            of_beta, of_time = self._beta_slopes @ times, slopes @ times[index]
        spare = (0, -of_beta.shape[1] % 8)  # so that few kernels serve
        padded = np.pad(of_beta, [(0, 0), spare]), np.pad(of_time, [(0, 0), (0, 0), spare])
        return _in_parameters(by_row, block.outcome.first, *padded)

    def score_block(self, block: Block, times: np.ndarray | None = None) -> Array:
        return self._by_parameter(super().score_block(block), block, times)

    def row_scores(self, times: np.ndarray) -> np.ndarray:
        return self.rows.map(lambda block: self.score_block(block, times))[:, : times.shape[1]]

    def expected_events(self) -> np.ndarray:
        """By stratum and interval, both padded."""
        family, shape = self.objective.likelihood.family, self.objective.shared[0].shape
        totals = self.rows.fold(
            lambda total, block: _add_expected_events(family, total, block, self.at),
            lambda: transfers.filled(shape),
        )
        return np.asarray(totals)

    def martingale_residuals(self) -> np.ndarray:
        family = self.objective.likelihood.family
        return self.rows.map(lambda block: _events_less_expected(family, block, self.at))
