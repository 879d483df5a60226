"""The fast path: Breslow's or Efron's likelihood with linear scores, a block of rows at a time."""

from collections.abc import Iterator
from copy import copy
from dataclasses import replace
from functools import cached_property

import jax
import numpy as np
from jax import Array

from jaxsurv.engine import blocks
from jaxsurv.engine.newton import Curvature
from jaxsurv.losses.partial_likelihood import SUMS_NEEDED
from jaxsurv.losses.pooling import Pooling
from jaxsurv.losses.scan import lowest
from jaxsurv.models.cox import kernels
from jaxsurv.models.cox.problem import Problem

# Subtraction may cost this factor in round-off before the dyadic scheme takes over.
_MOST_CANCELLATION = 1e5


def _filled(shape: tuple[int, ...], value: float = 0.0) -> Array:
    # jnp.full would compile a kernel for every shape.
    return jax.device_put(np.full(shape, value) if value else np.zeros(shape))


class PooledObjective:
    """The negative log partial likelihood in standardised coefficients."""

    def __init__(self, problem: Problem) -> None:
        x, sets, deaths = problem.x_blocks, problem.sets, problem.deaths
        offset, weight = problem.sample.offset, problem.sample.mass
        size = x.shape[1]
        self.blocks: list[kernels.Block] = blocks.to_device(
            kernels.Block(
                x,
                blocks.split(np.zeros(len(weight)) if offset is None else offset, size),
                blocks.split(weight, size),
                None if sets.first is None else blocks.split(sets.first, size),
                blocks.split(sets.last, size, fill=-1),
                blocks.split(sets.event, size),
            )
        )
        self.continues, self.deaths = jax.device_put((sets.continues, deaths))
        scheme = "nested" if sets.first is None else "difference"
        self.pooling = Pooling(scheme, len(deaths.count), blocks.on_accelerator(self.continues))
        # Without ties the methods agree. Small data gain too little to pay for a second compile.
        untied = self.pooling.times > 4096 and deaths.count.max() <= 1
        self.columns = 1 if untied else SUMS_NEEDED[problem.ties]

    def without_offset(self) -> "PooledObjective":
        plain = copy(self)
        plain.blocks = [block._replace(offset=_filled(block.offset.shape)) for block in self.blocks]
        return plain

    def __call__(self, beta: np.ndarray) -> "PooledPoint":
        point = PooledPoint(self, self.pooling, beta)
        if point.cancellation > _MOST_CANCELLATION:
            return PooledPoint(self, replace(self.pooling, scheme="dyadic"), beta)
        return point


class PooledPoint:
    """The objective at one β. Each derivative is computed when it is first asked for."""

    def __init__(self, objective: PooledObjective, pooling: Pooling, beta: np.ndarray) -> None:
        self.objective, self.pooling, self.beta = objective, pooling, beta
        self._width = objective.blocks[0].x.shape[1]
        continues, on_device = objective.continues, jax.device_put(blocks.widen(beta, self._width))
        peaks = _filled((pooling.slots,), lowest(np.dtype(float)))
        self.scores = []
        for block in objective.blocks:
            peaks, scores = kernels.score_rows(pooling, peaks, block, on_device, continues)
            self.scores.append(scores)
        self.scale = kernels.find_scale(pooling, peaks, continues)

        running = (_filled((pooling.slots * objective.columns,)), _filled(()))
        for block, scores in self._rows():
            running = kernels.add_rows(pooling, running, block, scores, self.scale, continues)
        self._table = running
        self.totals = kernels.total_up(pooling, *running, self.scale, objective.deaths)
        self.gradient, self._row_curvature = self._slopes(self.totals)
        self.loss = float(self.totals.loss)
        self.cancellation = float(self.totals.cancellation)

    def _rows(self) -> Iterator[tuple[kernels.Block, Array]]:
        return zip(self.objective.blocks, self.scores, strict=True)

    def _slopes(self, totals: kernels.Totals) -> tuple[np.ndarray, list[Array]]:
        shared = (self.scale, totals.table_slopes, self.objective.continues)
        gradient, seconds = _filled((self._width,)), []
        for block, scores in self._rows():
            gradient, second = kernels.add_gradient(self.pooling, gradient, block, scores, *shared)
            seconds.append(second)
        return np.asarray(gradient)[: len(self.beta)], seconds

    def _second_order(
        self, totals: kernels.Totals, row_curvature: list[Array]
    ) -> tuple[Curvature, list[Array]]:
        size, used = self._width, slice(len(self.beta))
        running = (_filled((*totals.table_slopes.shape, size)), _filled((size, size)))
        for (block, scores), second in zip(self._rows(), row_curvature, strict=True):
            running = kernels.add_curvature(
                self.pooling, running, block, scores, second, self.scale, self.objective.continues
            )
        moments, pooled = kernels.pool_moments(
            self.pooling, running[0], self.scale, totals.curvature
        )
        gross = np.asarray(running[1])[used, used]
        hessian = gross + np.asarray(pooled)[used, used]
        return Curvature((hessian + hessian.T) / 2, np.abs(np.diag(gross))), moments

    @cached_property
    def _curvature_and_moments(self) -> tuple[Curvature, list[Array]]:
        return self._second_order(self.totals, self._row_curvature)

    @property
    def curvature(self) -> Curvature:
        return self._curvature_and_moments[0]

    @property
    def moments(self) -> list[Array]:
        """The derivative in β of each per-time sum: ``[times, padded p]``."""
        return self._curvature_and_moments[1]

    def score_residuals(self) -> Iterator[Array]:
        """Yield ``[size, padded p]`` blocks of the score's derivative in each row's weight."""
        changes = kernels.slope_derivatives(
            self.pooling, self.totals, self.moments, self.scale, self.objective.deaths
        )
        shared = (self.scale, self.totals.table_slopes, changes, self.objective.continues)
        for block, scores in self._rows():
            yield kernels.score_residuals(self.pooling, block, scores, *shared)
