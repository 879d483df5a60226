"""The Cox likelihood over a scan. Per-time sums add, across blocks and across processes."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any

import jax
import numpy as np

from jaxsurv.binning import count_at_risk, place_rows
from jaxsurv.data.cohort import Cohort, add
from jaxsurv.data.sample import Sample
from jaxsurv.engine import blocks
from jaxsurv.engine.sandwich import score_totals
from jaxsurv.losses.cox.pooling import Pooling
from jaxsurv.losses.cox.risk_sets import from_bins
from jaxsurv.models.cox import kernels, per_time
from jaxsurv.models.cox.kernels import Block
from jaxsurv.models.cox.per_time import Times
from jaxsurv.models.cox.pooled import PooledObjective, PooledPoint, make_blocks
from jaxsurv.models.cox.problem import Problem


class StreamedObjective(PooledObjective):
    """`problem` describes the event times of the whole scan, but holds none of its rows."""

    def __init__(self, problem: Problem, cohort: Cohort) -> None:
        self.cohort, self.use_offset = cohort, True
        self.size = blocks.block_size(cohort.rows_at_once, len(problem.standardiser.scale))
        self.width = blocks.padded_width(self.size, len(problem.standardiser.scale))
        self._set_times(problem)

    def without_offset(self) -> "StreamedObjective":
        plain = StreamedObjective(self.problem, self.cohort)
        plain.use_offset = False
        return plain

    def parts(self) -> Iterator[tuple[Sample, list[Block]]]:
        whole = self.problem
        for sample, x in self.cohort.parts():
            bins = place_rows(whole.bins, sample.stop, sample.start, sample.strata_codes)
            part = replace(
                whole,
                sample=sample,
                sets=from_bins(
                    bins, sample.event, len(whole.sets.continues), sample.start is not None
                ),
                offset=sample.offset - whole.offset_centre
                if sample.offset is not None and self.use_offset
                else None,
                x_blocks=blocks.split_design(x, self.size, whole.standardiser, self.width),
            )
            yield sample, make_blocks(part)

    def fold(
        self, step: Callable[[Any, Block], Any], start: Callable[[], Any], join: Any = add
    ) -> Any:
        def here() -> Iterator[Any]:
            running = start()
            for _, rows in self.parts():
                for block in rows:
                    running = step(running, block)
                jax.block_until_ready(running)  # or unread blocks would pile up in memory
            yield jax.device_get(running)

        return self.cohort.combine(here, join)

    def _point(self, pooling: Pooling, times: Times, beta: np.ndarray) -> "StreamedPoint":
        return StreamedPoint(self, pooling, times, beta)

    def row_summaries(self) -> tuple[np.ndarray, np.ndarray]:
        """Give the number at risk at each time, and the weighted mean of the centred design."""
        whole = self.problem

        def work(sample: Sample, x: np.ndarray) -> list[np.ndarray]:
            bins = place_rows(whole.bins, sample.stop, sample.start, sample.strata_codes)
            return [count_at_risk(bins, sample.row_counts), sample.mass @ x]

        at_risk, total = self.cohort.total(work)
        return at_risk, total / whole.sample.mass.sum() - whole.standardiser.centre


class StreamedPoint(PooledPoint):
    """Two passes: one for the sums, and one for the gradient together with the Hessian."""

    objective: StreamedObjective

    def __init__(
        self, objective: StreamedObjective, pooling: Pooling, times: Times, beta: np.ndarray
    ) -> None:
        self.objective, self.beta, self.pooling, self.times = objective, beta, pooling, times
        width, cells = objective.width, pooling.slots * objective.columns
        self._padded = padded = jax.device_put(blocks.widen(beta, width))
        table = objective.fold(
            lambda running, block: kernels.add_rows(pooling, running, block, padded, times)[0],
            lambda: (np.zeros(cells), np.zeros(())),
        )
        self.totals = totals = per_time.total_up(pooling, table, times)
        self.loss, self.gradient = float(totals.loss), np.full(len(beta), np.nan)
        if times.scale.slot is None and not objective.trusts(totals):
            return

        def step(running: Any, block: Block) -> Any:
            shared = (block, kernels.risks(pooling, block, padded, times), totals.table_slopes)
            return kernels.add_gradient(pooling, running[0], *shared), kernels.add_curvature(
                pooling, running[1], *shared
            )

        gradient, (moments, gross) = objective.fold(
            step,
            lambda: (np.zeros(width), (blocks.zeros((cells, width)), np.zeros((width, width)))),
        )
        self.gradient = gradient[: len(beta)]
        self._second = (
            moments,
            gross,
            per_time.pooled_hessian(pooling, moments, totals.curvature, times.scale),
        )

    def _residual_blocks(self) -> Iterator[tuple[Sample, list[Block], Iterator[Any]]]:
        changes = per_time.slope_derivatives(self.pooling, self._second[0], self.totals, self.times)
        shared = (self._padded, self.totals.table_slopes, changes, self.times)
        for sample, rows in self.objective.parts():
            yield sample, rows, (kernels.score_residuals(self.pooling, b, *shared) for b in rows)

    def scored_rows(self) -> Iterator[tuple[Sample, np.ndarray, list[Any]]]:
        """Yield this process's parts of the scan, with their scores and blocks of residuals."""
        for sample, rows, residuals in self._residual_blocks():
            beta: Any = self._padded
            scores = blocks.join((block.scores(beta) for block in rows), len(sample.stop))
            yield sample, scores, list(residuals)

    @cached_property
    def score_totals(self) -> np.ndarray:
        def here() -> Iterator[np.ndarray]:
            for sample, _, parts in self._residual_blocks():
                yield score_totals(parts, sample.row_weights, sample.row_counts, *sample.clustering)

        return self.objective.cohort.combine(here)
