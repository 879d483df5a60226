"""The fast path: Breslow's or Efron's likelihood with linear scores, a block of rows at a time."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cache, cached_property, reduce
from operator import call
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxsurv.data.sample import Sample
from jaxsurv.engine import blocks, devices
from jaxsurv.engine.newton import Curvature
from jaxsurv.engine.runtime.kernels import compile_once, like
from jaxsurv.losses.cox.efron import DIRECT_TERMS
from jaxsurv.losses.cox.efron_rule import GaussRule
from jaxsurv.losses.cox.likelihood import SUMS_NEEDED, Deaths
from jaxsurv.losses.cox.pooling import Pooling, Scale
from jaxsurv.losses.recurrences import lowest
from jaxsurv.models.cox import kernels, passes, per_time
from jaxsurv.models.cox.kernels import Block
from jaxsurv.models.cox.per_time import CHUNK, Times, Totals
from jaxsurv.models.cox.problem import Problem
from jaxsurv.models.cox.state import RiskSums
from jaxsurv.models.cox.whole import WholeLoss, WholeRows, batch_gradients

# Subtraction may cost this factor in round-off before the dyadic scheme takes over.
_MOST_CANCELLATION = 1e5
# Between these, sums of exp(score) and their inverse squares need no rescaling.
_SAFE_SUMS = (1e-100, 1e100)
_LONG_BLOCK = 32768


def in_safe_range(sums: Any) -> bool:
    sums = np.asarray(sums)
    return _SAFE_SUMS[0] < sums.min() and sums.max() < _SAFE_SUMS[1]


def sums_needed(problem: Problem) -> int:
    """Without ties one sum will do, but few times gain too little to pay for another compile."""
    count = problem.deaths.number
    return 1 if len(count) > CHUNK and count.max() <= 1 else SUMS_NEEDED.get(problem.ties, 1)


@cache
def _zeros_and_ones(size: int) -> np.ndarray:
    return blocks.split(np.repeat([0.0, 1.0], size), size)


def make_blocks(problem: Problem) -> list[Block]:
    sets, mass, (count, _, size) = problem.sets, problem.mass, problem.x_blocks.shape
    fields = (problem.offset, mass, sets.first, sets.last, sets.event)
    split = [
        [None] * count if values is None else blocks.cut(values, size, fill)
        for values, fill in zip(fields, (0, 0, 0, -1, 0), strict=True)
    ]
    rows = [Block(*parts) for parts in zip(problem.x_blocks, *split, strict=True)]
    zeros, ones = _zeros_and_ones(size)
    constant: Any = {"offset": zeros} if problem.offset is None else {}
    constant |= {"weight": ones} if mass is None else {}
    if not devices.on_host():
        rows, constant = devices.put_rows((rows, constant))
    return [block._replace(**constant) for block in rows]


class PooledObjective:
    """The negative log partial likelihood in standardised coefficients."""

    in_one_call = False  # whether one kernel gives the gradient and the Hessian
    # A padded β and the rows' risks. Only the latest point's are kept, to save memory.
    latest: tuple[np.ndarray, list[list[Array]]] | None = None

    def __init__(self, problem: Problem) -> None:
        self.blocks, self.width = make_blocks(problem), problem.x_blocks.shape[1]
        self._set_times(problem)
        if devices.is_divided(self.blocks[0].x):
            return
        self.in_one_call = len(self.blocks) == 1
        shapes = (self.pooling, self.columns, problem.x_blocks.shape[1:], self.in_one_call)
        compile_once(shapes, self._first_calls)

    def recipe(self) -> tuple | None:
        return None if self.problem.sample.scanned else (type(self), (self.problem,))

    def _first_calls(self) -> list[tuple]:
        """List the kernels of a fit with arguments like their own, those quick to trace first."""
        pooling, block, times, width = self.pooling, self.blocks[0], self.times, self.width
        cells = pooling.slots * self.columns
        beta, table = like(width), like(cells)
        if self.in_one_call:
            return [(passes.both_orders, pooling, self.columns, self.blocks, beta, times)]
        curvature, moments = like(self.columns, self.columns, pooling.times), like(cells, width)
        shared = (block, [like(len(block.last))] * (1 if block.first is None else 2), table)
        last = (per_time.compiled_hessian, pooling, moments, curvature, times.scale)
        return [
            (kernels.add_rows, pooling, (table, like()), block, beta, times),
            (kernels.add_curvature, pooling, (moments, like(width, width)), *shared),
            (kernels.add_gradient, pooling, beta, *shared),
            (per_time.totals_of, pooling, table, like(), times),
            *([] if per_time.is_slight(pooling) else [last]),
        ]

    def _set_times(self, problem: Problem) -> None:
        self.problem, sets, count = problem, problem.sets, problem.deaths.number
        length, most_tied, parallel = len(sets.continues), count.max(), devices.on_accelerator()
        few_calls = len(problem.x_blocks) == 1 and not problem.sample.scanned
        self.columns = sums_needed(problem)
        # The rule costs six logarithms a time, and a check on the host.
        by_rule = self.columns == 2 and length <= CHUNK and not (few_calls or parallel)
        rule = GaussRule.of(count) if by_rule else None
        unscaled = Scale(None, sets.continues.astype(float), None)
        times = Times(sets.continues, problem.deaths, unscaled, rule)
        self.times: Times = times if few_calls and devices.on_host() else jax.device_put(times)
        self.pooling = Pooling(
            "nested" if sets.first is None else "difference",
            length,
            parallel=parallel,
            few_ties=bool(most_tied <= DIRECT_TERMS) and not by_rule,
            many_rows=problem.x_blocks.shape[2] >= _LONG_BLOCK,
        )

    def fold(
        self, step: Callable[[Any, Block], Any], start: Callable[[], Any], join: Any = None
    ) -> Any:
        """Run `step` over the blocks. `join` is for combining the results of several processes."""
        return reduce(step, self.blocks, start())

    def trusts(self, totals: Totals) -> bool:
        """Say whether plain sums stayed in range, and lost little to subtraction."""
        at_risk = np.asarray(totals.sums[0])[: len(self.problem.bins.time)]
        return in_safe_range(at_risk) and (
            self.pooling.scheme == "nested" or float(totals.cancellation) < _MOST_CANCELLATION
        )

    def _point(self, pooling: Pooling, times: Times, beta: np.ndarray) -> "PooledPoint":
        return PooledPoint(self, pooling, times, beta)

    def recounted(self, sample: Sample) -> "PooledObjective":
        return PooledObjective(self.problem.recounted(sample.row_counts))

    @cached_property
    def whole(self) -> tuple[WholeLoss, WholeRows]:
        return WholeLoss.of(self.problem)

    def gradients(self, thetas: np.ndarray, counts: np.ndarray) -> np.ndarray:
        return np.asarray(batch_gradients(*self.whole, thetas, counts))

    def without_offset(self) -> "PooledObjective":
        return PooledObjective(replace(self.problem, offset=None))

    def __call__(self, beta: np.ndarray) -> "PooledPoint":
        """Try plain sums first; if they overflow or cancel, use scaled ones without subtraction."""
        point = self._point(self.pooling, self.times, beta)
        if self.trusts(point.totals) and np.isfinite(point.gradient).all():
            return point
        return self._rescaled(beta)

    def _rescaled(self, beta: np.ndarray) -> "PooledPoint":
        pooling = self.pooling
        if pooling.scheme == "difference":
            pooling = replace(pooling, scheme="dyadic")
        padded, continues = blocks.widen(beta, self.width), self.times.continues
        peaks = self.fold(
            lambda peaks, block: kernels.raise_peaks(pooling, peaks, block, padded, continues),
            lambda: np.full(pooling.slots, lowest(np.dtype(float))),
            np.maximum,
        )
        times = self.times._replace(scale=per_time.find_scale(pooling, peaks, continues))
        return self._point(pooling, times, beta)


class PooledPoint:
    """The objective at one β. The Hessian is computed when it is first asked for."""

    def __init__(
        self, objective: PooledObjective, pooling: Pooling, times: Times, beta: np.ndarray
    ) -> None:
        self.objective, self.beta = objective, beta
        self.pooling, self.times = pooling, times
        self._padded, objective.latest = blocks.widen(beta, objective.width), None
        arguments = (pooling, objective.columns, objective.blocks, self._padded, times)
        if objective.in_one_call:
            first, self._second = passes.both_orders(*arguments)
        else:
            first = passes.first_order(*arguments)
        risks, self.totals, gradient = first
        objective.latest = (self._padded, risks)
        self.gradient = np.asarray(gradient)[: len(beta)]
        self.loss = np.asarray(self.totals.loss).item()

    def recipe(self) -> tuple | None:
        return (
            None if self.objective.problem.sample.scanned else (call, (self.objective, self.beta))
        )

    @property
    def _risks(self) -> list[list[Array]]:
        latest = self.objective.latest
        if latest is not None and latest[0] is self._padded:
            return latest[1]
        rows = self.objective.blocks
        return [kernels.risks(self.pooling, block, self._padded, self.times) for block in rows]

    @cached_property
    def _second(self) -> tuple[Array, Array, Array]:
        rows, derivatives = self.objective.blocks, (self.totals.table_slopes, self.totals.curvature)
        return passes.second_order(self.pooling, rows, self._risks, *derivatives, self.times)

    def _hessian_parts(self) -> Sequence[Array]:
        return self._second[1:]

    @cached_property
    def curvature(self) -> Curvature:
        used = slice(len(self.gradient))
        gross, pooled = (np.asarray(part)[used, used] for part in self._hessian_parts())
        hessian = gross + pooled
        return Curvature((hessian + hessian.T) / 2, np.abs(gross.diagonal()))

    def score_residuals(self) -> Iterator[Array]:
        """Yield ``[size, padded p]`` blocks of the score's derivative in each row's weight."""
        changes = per_time.slope_derivatives(self.pooling, self._second[0], self.totals, self.times)
        shared = (self._padded, self.totals.table_slopes, changes, self.times)
        for block in self.objective.blocks:
            yield kernels.score_residuals(self.pooling, block, *shared)

    @property
    def whole(self) -> tuple[WholeLoss, WholeRows]:
        return self.objective.whole

    def martingale_residuals(self) -> np.ndarray:
        rows, shared = self.objective.blocks, (self._padded, self.totals.table_slopes, self.times)
        residuals = (kernels.martingale_residuals(self.pooling, block, *shared) for block in rows)
        return blocks.join(residuals, len(self.objective.problem.sample.stop))

    def risk_sums(self) -> RiskSums:
        moments = per_time.pool(self.pooling, self._second[0], self.times.scale)
        used = [np.asarray(part)[:, : len(self.beta)] for part in moments]
        return RiskSums.of(self.objective.problem, self.totals.sums, used, self.times.scale.time)

    def event_means(self) -> np.ndarray:
        return self.risk_sums().event_means(self.objective.problem)

    def weighted_information(self, emphasis: np.ndarray) -> np.ndarray:
        """Sum each time's information, multiplied by its ``[padded times]`` emphasis."""
        weight, number = self.objective.problem.deaths
        return self._reweighted(Deaths(weight * emphasis, number)).curvature.hessian

    def _reweighted(self, deaths: Deaths) -> "PooledPoint":
        times = jax.device_put(self.times._replace(deaths=deaths))
        return PooledPoint(self.objective, self.pooling, times, self.beta)

    def row_slopes(self) -> np.ndarray:
        """Differentiate the loss in each row's score."""
        return -self.objective.problem.sample.mass * self.martingale_residuals()
