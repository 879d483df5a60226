"""The discrete-hazard likelihood, a block of subjects at a time.

A cell's score is xβ + Σᵥ zᵥ aᵥ(k), where z holds 1 and the columns whose effects vary with the
interval k. Autodiff gives each cell's derivatives, and matrix products add them up.
"""

from collections.abc import Callable, Iterator
from copy import copy
from functools import cached_property, partial
from operator import attrgetter
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsurv.data.sample import Sample
from jaxsurv.engine import blocks
from jaxsurv.engine.chain_rule import elementwise
from jaxsurv.engine.newton import Curvature
from jaxsurv.engine.row_kernel import row_kernel
from jaxsurv.losses.hazards import cell_losses, event_rate
from jaxsurv.memory import require_memory
from jaxsurv.models.discrete.cells import Spans, expand, stratum_rows
from jaxsurv.models.discrete.structure import Structure

_kernel = partial(jax.jit, static_argnums=0)


class Block(NamedTuple):
    x: Any  # [p, size], standardised
    z: Any  # [v, size]
    offset: Any
    weight: Any
    spans: Spans


class Coefficients(NamedTuple):
    beta: Any  # [p]
    by_time: Any  # [v, intervals]
    full: Any  # [intervals]
    used: Any  # [intervals]: false in padding, and where the hazard is fixed at 0 or 1


def _cells(block: Block, at: Coefficients) -> tuple[Array, Array, Array]:
    """Give the scores, events and sizes as ``[intervals, size]``."""
    events, size = (jnp.where(at.used[:, None], part, 0) for part in expand(block.spans, at.full))
    score = (at.beta @ block.x + block.offset)[None]
    for by_time, z in zip(at.by_time, block.z, strict=True):
        score += by_time[:, None] * z[None]
    return jnp.where((size > 0) | (events > 0), score, 0), events, size


def _slopes(family: str, score: Array, events: Array, size: Array) -> Array:
    return elementwise(lambda s: cell_losses(family, s, events, size), score)


@row_kernel(1)
def _first_order(family: str, block: Block, at: Coefficients) -> tuple[Array, Array, Array]:
    cells = _cells(block, at)
    slopes = _slopes(family, *cells)
    loss = jnp.ones(len(at.full)) @ (cell_losses(family, *cells) @ block.weight)
    by_row = jnp.ones(len(at.full)) @ slopes * block.weight
    return loss, block.x @ by_row, (block.z * block.weight[None]) @ slopes.T


@row_kernel(2, static=2)
def _second_order(family: str, expected: bool, block: Block, at: Coefficients) -> tuple[Array, ...]:
    score, events, size = _cells(block, at)
    # The loss is linear in the events, so their mean gives the expected information.
    events = size * event_rate(family, score) if expected else events
    bend = elementwise(lambda s: _slopes(family, s, events, size), score) * block.weight[None]
    x, z = block.x, block.z
    return (
        (x * (jnp.ones(len(at.full)) @ bend)[None]) @ x.T,
        jnp.einsum("ki,vpi->vkp", bend, z[:, None] * x[None]),
        jnp.einsum("ki,uvi->uvk", bend, z[:, None] * z[None]),
    )


@_kernel
def _row_scores(family: str, block: Block, at: Coefficients, time_slopes: Array) -> Array:
    slopes = -_slopes(family, *_cells(block, at))
    by_time = jnp.einsum("ki,vi,vkq->iq", slopes, block.z, time_slopes)
    return jnp.concatenate([by_time, block.x.T * slopes.sum(axis=0)[:, None]], axis=1)


@row_kernel(1)
def _expected_events(family: str, block: Block, at: Coefficients) -> tuple[Array]:
    score, _, size = _cells(block, at)
    return ((size * event_rate(family, score)) @ block.weight,)


def require_room_for_scores(rows: int, parameters: int) -> None:
    remedy = "Use wider intervals or a smooth `baseline`, or fit to a `scan`."
    require_memory(16 * rows * parameters, "The robust variance", remedy)


class DiscreteObjective:
    def __init__(
        self,
        structure: Structure,
        sample: Sample,
        spans: Spans,
        x: np.ndarray,
        standardiser: blocks.Standardiser,
        to_reported: np.ndarray,
        used: list[np.ndarray],
        standardised: bool = False,
    ) -> None:
        self.sample = sample
        self.structure, self.standardiser, self.to_reported = structure, standardiser, to_reported
        self.members, self.used = stratum_rows(sample), used
        self.intervals = -(-max(map(len, used)) // 16) * 16
        self.varying = np.unique(structure.effect_columns[structure.columns :])
        typical = len(x) // len(self.members)
        size = 128 if typical <= 128 else 512 if typical <= 4096 or self.intervals > 256 else 2048
        offset, mass = np.zeros(len(x)) if sample.offset is None else sample.offset, sample.mass
        self.blocks, self.reaches = [], []
        if len(x) > 4 * size:
            # In order of exit, a block can ignore the intervals that none of its rows reaches.
            self.members = [
                rows[np.argsort(spans.last[rows], kind="stable")] for rows in self.members
            ]
        choices = (
            np.array([1, 2, 4]) * self.intervals // 4
            if len(x) > 4 * size
            else np.array([self.intervals])
        )
        for rows in self.members:
            # A block of a scan may lack a stratum. One row without weight then stands in.
            present, rows = len(rows), rows if len(rows) else np.zeros(1, int)
            farthest = blocks.split(spans.last[rows], size).max(axis=1)
            self.reaches.append(
                choices[np.searchsorted(choices, np.minimum(farthest, self.intervals - 1), "right")]
            )
            x_blocks = blocks.split_design(
                x[rows], size, None if standardised else standardiser, x.shape[1]
            )
            z = np.concatenate(
                [np.ones((len(x_blocks), 1, size)), x_blocks[:, self.varying]], axis=1
            )
            parts = [
                blocks.split(values[rows], size)
                for values in (offset, mass if present else 0 * mass)
            ]
            parts += [
                blocks.split(v[rows], size, -(name == "last"))
                for name, v in spans._asdict().items()
            ]
            self.blocks.append(
                blocks.to_device(
                    lambda *p: Block._make([*p[:4], Spans(*p[4:])]), x_blocks, z, *parts
                )
            )

    def __call__(self, theta: np.ndarray) -> "DiscretePoint":
        return DiscretePoint(self, theta)

    def recipe(self) -> tuple:
        places = np.argsort(np.concatenate(self.members))

        def joined(read: Callable[[Block], Any]) -> np.ndarray:
            strata = [
                np.concatenate([read(block) for block in parts], axis=-1)[..., : len(rows)]
                for rows, parts in zip(self.members, self.blocks, strict=True)
            ]
            return np.concatenate(strata, axis=-1)[..., places].T

        spans = Spans(*(joined(attrgetter(f"spans.{name}")) for name in Spans._fields))
        rows = (self.sample, spans, joined(attrgetter("x")), self.standardiser)
        return DiscreteObjective, (self.structure, *rows, self.to_reported, self.used, True)

    def recounted(self, sample: Sample) -> "DiscreteObjective":
        other, mass = copy(self), sample.mass
        other.blocks = [
            [
                block._replace(weight=weight)
                for block, weight in zip(
                    parts, blocks.split(mass[rows], len(parts[0].weight)), strict=True
                )
            ]
            for rows, parts in zip(self.members, self.blocks, strict=True)
        ]
        return other

    def local(
        self, values: np.ndarray, stratum: int
    ) -> tuple[Coefficients, np.ndarray, np.ndarray, np.ndarray]:
        """Give a stratum's coefficients, the parameters behind them, and both Jacobians."""
        structure, (centre, scale) = self.structure, self.standardiser
        base, own, base_slopes = structure.baseline_at(values, stratum)
        columns, multipliers = structure.effect_columns, structure.multipliers[stratum]
        effects, count = values[structure.first_effect :], len(base)
        time_slopes = np.zeros((1 + len(self.varying), self.intervals, len(own) + len(columns)))
        time_slopes[0, :count] = np.c_[base_slopes, centre[columns] * multipliers]
        extra = np.arange(structure.columns, len(columns))
        layer = 1 + np.searchsorted(self.varying, columns[extra])
        time_slopes[layer, :count, len(own) + extra] = (scale[columns] * multipliers).T[extra]
        by_time = time_slopes[..., len(own) :] @ effects
        by_time[0, :count] += base + structure.log_width(stratum)
        full, used = (
            blocks.widen(a, self.intervals) for a in (structure.full(stratum), self.used[stratum])
        )
        at = Coefficients(effects[: structure.columns] * scale, by_time, full, used)
        # Convert to the solver's parameters here, before centring has any large sums to cancel.
        index = np.r_[own, np.arange(structure.first_effect, structure.size)]
        convert = self.to_reported[np.ix_(index, index)]
        beta_slopes = scale[:, None] * convert[len(own) : len(own) + structure.columns]
        return at, index, time_slopes @ convert, beta_slopes


class DiscretePoint:
    def __init__(self, objective: DiscreteObjective, theta: np.ndarray) -> None:
        self.objective, self.theta, self.family = objective, theta, objective.structure.family
        values = objective.to_reported @ theta
        self._strata = [objective.local(values, s) for s in range(len(objective.blocks))]
        self.loss, self.gradient = 0.0, np.zeros(len(theta))
        with np.errstate(invalid="ignore"):
            for (loss, by_beta, by_time), index, time_slopes, beta_slopes in self._totals(
                _first_order, (None, None, 1)
            ):
                self.loss += float(loss)
                self.gradient[index] += by_beta @ beta_slopes + np.tensordot(
                    by_time, time_slopes, 2
                )

    def recipe(self) -> tuple:
        return DiscretePoint, (self.objective, self.theta)

    def _totals(
        self, kernel: Any, interval_axes: tuple[int | None, ...], *options: Any
    ) -> Iterator[tuple]:
        """Add up a kernel's results over each stratum's blocks, padding their axes of intervals."""
        of = self.objective
        for rows, reaches, (at, *rest) in zip(of.blocks, of.reaches, self._strata, strict=True):
            parts = []
            for reach in np.unique(reaches):
                near = Coefficients(
                    at.beta, at.by_time[:, :reach], at.full[:reach], at.used[:reach]
                )
                chosen = (block for block, own in zip(rows, reaches, strict=True) if own == reach)
                sums = blocks.total(kernel(self.family, *options, block, near) for block in chosen)
                parts.append(
                    [
                        part
                        if axis is None
                        else np.insert(part, [reach] * (of.intervals - reach), 0, axis)
                        if reach < of.intervals
                        else part
                        for part, axis in zip(sums, interval_axes, strict=True)
                    ]
                )
            yield [sum(same) for same in zip(*parts, strict=True)], *rest

    def _assemble(self, expected: bool) -> Curvature:
        hessian = np.zeros((len(self.gradient),) * 2)
        for (xx, tx, tt), index, time_slopes, beta_slopes in self._totals(
            _second_order, (None, 1, 2), expected
        ):
            flat = time_slopes.reshape(-1, len(index))
            cross = flat.T @ tx.reshape(len(flat), -1 if tx.size else 0) @ beta_slopes
            within = flat.T @ np.einsum("uvk,vkq->ukq", tt, time_slopes).reshape(flat.shape)
            hessian[np.ix_(index, index)] += (
                beta_slopes.T @ xx @ beta_slopes + cross + cross.T + within
            )
        return Curvature((hessian + hessian.T) / 2, np.abs(np.diag(hessian)))

    @cached_property
    def curvature(self) -> Curvature:
        """Exact in every parameter but a join, which Newton's method never moves."""
        return self._assemble(expected=False)

    @cached_property
    def information(self) -> Curvature:
        return self._assemble(expected=True) if self.family == "cloglog" else self.curvature

    def expected_events(self) -> list[np.ndarray]:
        return [total for (total,), *_ in self._totals(_expected_events, (0,))]

    def score_residuals(self) -> Iterator[np.ndarray]:
        of = self.objective
        require_room_for_scores(len(of.sample.stop), len(self.gradient))
        residuals = np.zeros((sum(map(len, of.members)), len(self.gradient)))
        for rows, parts, (at, index, time_slopes, beta_slopes) in zip(
            of.members, of.blocks, self._strata, strict=True
        ):
            for number, block in enumerate(parts):
                chosen = rows[number * len(block.weight) :][: len(block.weight)]
                scores = np.asarray(_row_scores(self.family, block, at, time_slopes))[: len(chosen)]
                residuals[np.ix_(chosen, index)] = (
                    scores[:, : len(index)] + scores[:, len(index) :] @ beta_slopes
                )
        yield from blocks.split(residuals, blocks.block_size(*residuals.shape))
