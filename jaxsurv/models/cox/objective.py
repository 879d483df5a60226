"""Breslow's or Efron's likelihood with linear scores, on rows from anywhere."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Self, cast

import jax
import numpy as np
from jax import Array

from jaxsurv.binning import Bins, bucket, place_rows
from jaxsurv.data.cohort import Cohort
from jaxsurv.data.sample import Sample
from jaxsurv.engine import blocks, chain_rule, devices, transfers
from jaxsurv.engine.design import Dense, split_design
from jaxsurv.engine.pooled import Pooled, PooledEvaluation
from jaxsurv.engine.pooled_together import PooledTogether, Recount, can_share_passes
from jaxsurv.engine.protocols import Block, PyTree, Rows, Shift, Together
from jaxsurv.engine.rows import MemoryRows
from jaxsurv.engine.runtime.kernels import kernel
from jaxsurv.fitting.engine_rows import scanned_rows, units_of
from jaxsurv.losses.cox.likelihood import Cox, OverRiskSets, Tied, Times
from jaxsurv.losses.cox.pooling import Pooling, Scale
from jaxsurv.losses.recurrences import lowest
from jaxsurv.models.cox.problem import Problem

# With fewer times, sparing the untied ones Efron's term gains too little to pay for more kernels.
_MANY_TIMES = 16384
_FEW_TIED = 0.25


def _risk_sets(problem: Problem) -> PyTree:
    return problem.sets._replace(continues=None)


def rows_in_memory(
    problem: Problem, outcome: Callable[[Problem], PyTree] = _risk_sets
) -> MemoryRows:
    designs, size = list(map(Dense, problem.x_blocks)), problem.block_size
    units = units_of(problem.sample)
    return MemoryRows.of(designs, outcome(problem), units, size, problem.offset, problem.order)


def rows_for(
    problem: Problem, cohort: Cohort | None, outcome: Callable[[Problem], PyTree] = _risk_sets
) -> tuple[Rows, int]:
    """Give the rows, from memory or from the `cohort`'s scan, and their design's width."""
    if cohort is None or cohort.stream is None:
        return rows_in_memory(problem, outcome), problem.width
    rows = scanned_rows(
        cohort, lambda: (part[2] for part in scanned_parts(problem, cohort, outcome))
    )
    return rows, _scanned_shape(problem, cohort)[1]


def _scanned_shape(problem: Problem, cohort: Cohort) -> tuple[int, int]:
    size = blocks.block_size(cohort.rows_at_once, columns := len(problem.standardiser.scale))
    return size, blocks.padded_width(size, columns)


def scanned_parts(
    whole: Problem, cohort: Cohort, outcome: Callable[[Problem], PyTree] = _risk_sets
) -> Iterator[tuple[Sample, Bins, MemoryRows]]:
    """Read this process's parts of a scan, whose event times are those of the `whole`."""
    (size, width), centre = _scanned_shape(whole, cohort), whole.offset_centre
    for sample, x in cohort.parts():
        bins = place_rows(whole.bins, sample.stop, sample.start, sample.strata_codes)
        # Small files would otherwise be mostly padding.
        own_size = size if len(x) > size // 8 else blocks.block_size(*x.shape)
        x_blocks = split_design(x, own_size, whole.standardiser, width)
        offset = None if whole.offset is None else cast(np.ndarray, sample.offset) - centre
        part = replace(whole, sample=sample, bins=bins, x_blocks=x_blocks).with_offset(offset)
        yield sample, bins, rows_in_memory(part, outcome)


def _needs_efron(problem: Problem) -> bool:
    count = problem.event_count
    return problem.ties == "efron" and (len(count) <= _MANY_TIMES or bool(count.max() > 1))


def _times(problem: Problem) -> Times:
    count, continues, tied = problem.event_count, problem.sets.continues, None
    if _needs_efron(problem) and len(count) > _MANY_TIMES:
        time = np.flatnonzero(count > 1).astype(np.int32)
        if len(time) < _FEW_TIED * len(problem.bins.time):
            place = np.full(len(count), -1, np.int32)
            place[time] = np.arange(len(time))
            tied = Tied(blocks.widen(time, bucket(len(time), 256)), place)
    return Times(continues, count, Scale(None, continues.astype(float), None), tied)


@kernel(rows=(2,), running=True, peak=True)
def _raise_peaks(
    likelihood: OverRiskSets, peaks: Array, block: Block, beta: Array, shared: PyTree
) -> Array:
    eta = chain_rule.linear_predictor(block, beta)
    return likelihood.raise_peaks(peaks, eta, block.weight > 0, block.outcome, shared)


@kernel()
def _scaled(likelihood: OverRiskSets, peaks: Array, shared: PyTree) -> PyTree:
    return likelihood.scaled(peaks, shared)


def evaluate_safely(
    evaluate: type[PooledEvaluation], objective: Pooled, theta: np.ndarray
) -> PooledEvaluation:
    """Try plain sums first; if they overflow or cancel, use scaled ones without subtraction."""
    evaluation = evaluate(objective, theta)
    if np.isfinite(evaluation.loss) and np.isfinite(evaluation.gradient).all():
        return evaluation
    likelihood, shared = (
        cast(OverRiskSets, objective.likelihood).without_subtraction(),
        objective.shared,
    )
    shape, beta = likelihood.peak_shape(shared), evaluation.at.beta
    peaks: PyTree = objective.rows.fold(
        lambda peaks, block: _raise_peaks(likelihood, peaks, block, beta, shared),
        lambda: transfers.filled(shape, lowest(np.dtype(float))),
        lambda left, right: np.maximum(left, right),
        shape[0],
    )
    scaled = replace(objective, likelihood=likelihood, shared=_scaled(likelihood, peaks, shared))
    return evaluate(scaled, theta)


@dataclass(frozen=True, eq=False, kw_only=True)
class CoxObjective(Pooled):
    """The negative log partial likelihood in standardised coefficients."""

    problem: Problem

    @classmethod
    def of(cls, problem: Problem, cohort: Cohort | None = None) -> Self:
        """Only a scan needs its `cohort`."""
        return cls.on(problem, *rows_for(problem, cohort))

    @classmethod
    def on(cls, problem: Problem, rows: Rows, width: int) -> Self:
        """Take the problem's outcome with any design, of this `width`."""
        scheme = "nested" if problem.sample.start is None else "difference"
        pooling = Pooling(scheme, len(problem.sets.continues), devices.on_accelerator())
        shared = (_times(problem), problem.event_weight)
        if not (isinstance(rows, MemoryRows) and rows.in_one_piece) or devices.on_accelerator():
            shared = transfers.upload(shared)
        # A long table is worth keeping only if a sandwich is likely to follow.
        keep = problem.order is None or not (
            problem.sample.cluster is problem.sample.weights is None
        )
        return cls(Cox(pooling, _needs_efron(problem)), rows, width, *shared, keep, problem=problem)

    def __reduce__(self) -> tuple:
        return CoxObjective.of, (self.problem,)

    def recounted(self, counts: np.ndarray) -> Self:
        return self.on(self.problem.recounted(counts), self.rows.reweighted(counts), self.width)

    def together(self, counts: np.ndarray | None = None) -> Together | None:
        if counts is None:
            return PooledTogether.of(self) if can_share_passes(self) else None
        # A row that is drawn twice is tied with itself, so any time may need Efron's term.
        likelihood = replace(cast(Cox, self.likelihood), efron=self.problem.ties == "efron")
        shared, rows = self.shared._replace(tied=None), self.rows
        if self.problem.sample.counts is not None:
            rows = rows.reweighted(np.ones(counts.shape[1]))
        once = replace(self, likelihood=likelihood, shared=shared, rows=rows)
        if not can_share_passes(once):
            return None
        count, weight = self.problem.events_by_time(counts)
        for_each = jax.tree.map(lambda part: np.asarray(part)[None], shared)
        return PooledTogether.of(once, Recount(counts, for_each._replace(count=count), weight))

    def shifted(self, eta: Shift) -> Self:
        return replace(self, rows=self.rows.shifted(eta), problem=self.problem.shifted(eta))

    def __call__(self, theta: np.ndarray) -> PooledEvaluation:
        return evaluate_safely(PooledEvaluation, self, theta)
