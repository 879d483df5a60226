"""Breslow's and Efron's partial likelihoods, as a small function of per-time sums."""

from collections.abc import Callable
from dataclasses import astuple, dataclass, replace
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsurv.engine import assembly
from jaxsurv.engine.assembly import add_to_cells, read_cells
from jaxsurv.engine.protocols import Likelihood, PyTree, Sums
from jaxsurv.losses.cox.efron import efron_adjustment
from jaxsurv.losses.cox.pooling import Pooling, Scale, scaled_exp
from jaxsurv.losses.cox.risk_sets import RiskSets
from jaxsurv.losses.recurrences import lowest, reverse_sum

POOLED_TIES = ("efron", "breslow")
# Between these, plain sums of exp(score) and their inverse squares need no rescaling.
_SAFE_SUMS = (1e-100, 1e100)
# Subtraction may cost this factor in round-off.
_MOST_CANCELLATION = 1e5
_SPAN = 2048  # as many times as stay in a CPU's cache


class Tied(NamedTuple):
    """A list of the times with tied events, for when they are few."""

    time: PyTree  # [few], padded with any time
    place: PyTree  # [times]: the position in that list, or -1


class Times(NamedTuple):
    """What all rows share."""

    continues: PyTree  # [times]: whether the next belongs to the same stratum
    count: PyTree  # [times]: the number of events
    scale: Scale
    tied: Tied | None = None  # None takes Efron's term at every time


class OverRiskSets(Likelihood):
    """A likelihood of each time's sum of exp(η) at risk. Varying effects can wrap any such.

    If plain sums overflow or cancel, they are taken again in a form `without_subtraction`, and
    `scaled` by the peaks of their cells.
    """

    def times_of(self, shared: PyTree) -> Times:
        """Describe the whole sums."""
        raise NotImplementedError

    def in_unit(self, shared: PyTree, unit: Array) -> PyTree:
        """Let `head` take sums from which the ``[times]`` logarithms `unit` are factored out."""
        raise NotImplementedError

    def without_subtraction(self) -> "OverRiskSets":
        raise NotImplementedError

    def peak_shape(self, shared: PyTree) -> tuple[int, ...]:
        raise NotImplementedError

    def raise_peaks(
        self, peaks: Array, eta: Array, counted: Array, outcome: PyTree, shared: PyTree
    ) -> Array:
        raise NotImplementedError

    def scaled(self, peaks: Array, shared: PyTree) -> PyTree:
        raise NotImplementedError


@dataclass(frozen=True)
class Cox(OverRiskSets):
    """The outcome is `RiskSets`, and `Times` are shared.

    The table has the cells of its `pooling` and then, for Efron's method, a cell for the rows
    that fail at each tied time.
    """

    pooling: Pooling
    efron: bool

    def times_of(self, shared: Times) -> Times:
        return shared

    def in_unit(self, shared: Times, unit: Array) -> Times:
        return shared._replace(scale=Scale(None, None, unit))

    def own(self, eta: Array, outcome: RiskSets, shared: Times) -> Array:
        return -jnp.where(_fails(outcome), eta, 0)

    def event_time(self, outcome: RiskSets) -> Array:
        return jnp.where(outcome.event, outcome.last, -1)

    def table_size(self, shared: Times) -> int:
        tied = self.pooling.times if shared.tied is None else len(shared.tied.time)
        return self.pooling.cells + tied * self.efron

    def cells(self, outcome: RiskSets, shared: Times) -> list[Array]:
        cells = self.pooling.cells_of(outcome)
        if not self.efron:
            return cells
        tied, place = _among_ties(outcome, shared)
        if self.pooling.scheme == "dyadic":
            return [*cells, self.pooling.cells + jnp.maximum(place, 0)]
        # One cell will do: `pool` adds those who fail to those at risk.
        return [jnp.where(tied, self.pooling.cells + place, cells[0]), *cells[1:]]

    def risks(self, eta: Array, outcome: RiskSets, shared: Times) -> list[Array]:
        risks = self.pooling.risks(eta, outcome._replace(continues=shared.continues), shared.scale)
        if self.efron and self.pooling.scheme == "dyadic":
            failing = scaled_exp(eta, shared.scale.time, jnp.maximum(outcome.last, 0))
            risks.append(_among_ties(outcome, shared)[0] * failing)
        return risks

    def pool(self, table: Array, shared: Times) -> Sums:
        """Give the sums at risk and, for Efron's method, those that fail."""
        if not self.efron:
            return [[self.pooling.pool(table, shared.scale)]]
        (by_cell, failing), tied = jnp.split(table, [self.pooling.cells]), shared.tied
        if self.pooling.scheme != "dyadic" and tied is not None:
            by_cell = add_to_cells(by_cell, [tied.time], [failing])
        elif self.pooling.scheme != "dyadic":
            by_cell += failing
        at_risk = self.pooling.pool(by_cell, shared.scale)
        if tied is None:
            return [[at_risk, failing]]
        return [[at_risk], [read_cells(at_risk, tied.time), failing]]

    def fold_sums(
        self,
        step: Callable[[Array, Array, list[Array]], Array],
        total: Array,
        table: Array,
        beside: list[Array],
        shared: Times,
    ) -> Array:
        """Work backwards through a long table, carrying the sum of each span to the next."""
        (scheme, times, parallel), tied = astuple(self.pooling), shared.tied
        if scheme == "dyadic" or parallel or times <= 2 * _SPAN:
            return super().fold_sums(step, total, table, beside, shared)

        def span(carried: tuple, begin: Array) -> tuple[tuple, None]:
            cut = partial(lax.dynamic_slice_in_dim, start_index=begin, slice_size=_SPAN)
            (total, later, listed), decay, failing = carried, cut(shared.scale.decay), []
            by_cell = cut(table)
            if tied is not None:
                place = cut(tied.place)
                by_cell += (place >= 0)[:, None] * read_cells(table, times + jnp.maximum(place, 0))
            elif self.efron:
                failing = [lax.dynamic_slice_in_dim(table, times + begin, _SPAN)]
                by_cell += failing[0]
            at_risk = reverse_sum(by_cell.at[-1].add(decay[-1] * later), decay, parallel=False)
            if tied is not None:
                listed = listed.at[place].set(at_risk, mode="drop", wrap_negative_indices=False)
            total = step(total, cut(beside[0], axis=2), [at_risk, *failing])
            return (total, at_risk[0], listed), None

        start = (total, *map(jnp.zeros_like, (table[0], table[times:] if tied else table[:0])))
        total, _, listed = lax.scan(span, start, jnp.arange(0, times, _SPAN), reverse=True)[0]
        return total if tied is None else step(total, beside[1], [listed, table[times:]])

    def head(self, sums: Sums, shared: Times) -> Array:
        """Give the mean log denominator of each time's events."""
        empty = sums[0][0] <= 0
        value = jnp.log(jnp.where(empty, 1, sums[0][0]))
        if shared.scale.time is not None:
            value += jnp.where(empty, 0, shared.scale.time)
        if not self.efron:
            return value
        (at_risk, failing), tied = sums[-1], shared.tied
        share = failing / jnp.where(at_risk <= 0, 1, at_risk)
        if tied is None:
            return value + efron_adjustment(share, shared.count)
        return add_to_cells(
            value, [tied.time], [efron_adjustment(share, read_cells(shared.count, tied.time))]
        )

    def is_accurate(self, table: Array, sums: Sums, shared: Times) -> Array:
        at_risk, idle, pooling = sums[0][0], shared.count == 0, self.pooling
        if shared.scale.time is not None:
            return jnp.bool(True)
        fine = ((at_risk > _SAFE_SUMS[0]) | (idle & (at_risk <= 0))) & (at_risk < _SAFE_SUMS[1])
        if pooling.scheme == "difference":
            # Each step of the running sum leaves an error in proportion to its size there.
            size = jnp.abs(at_risk) + jnp.abs(table[: pooling.cells])
            error = reverse_sum(size**2, shared.scale.decay, pooling.parallel)
            fine &= idle | (error < (_MOST_CANCELLATION * at_risk) ** 2)
        return fine

    def without_subtraction(self) -> "Cox":
        scheme = "nested" if self.pooling.scheme == "nested" else "dyadic"
        return replace(self, pooling=replace(self.pooling, scheme=scheme))

    def peak_shape(self, shared: Times) -> tuple[int, ...]:
        return (self.pooling.cells,)

    def raise_peaks(
        self, peaks: Array, eta: Array, counted: Array, outcome: RiskSets, shared: Times
    ) -> Array:
        sets = outcome._replace(continues=shared.continues)
        return self.pooling.raise_peaks(peaks, eta, counted, sets)

    def scaled(self, peaks: Array, shared: Times) -> Times:
        """Factor the highest scores out of the sums."""
        sets = RiskSets(None, None, None, shared.continues)
        return shared._replace(scale=self.pooling.scale(peaks, sets))


def _fails(sets: RiskSets) -> Array:
    return sets.event & (sets.last >= 0)


def _among_ties(sets: RiskSets, times: Times) -> tuple[Array, Array]:
    """Mark the rows that fail at a tied time, and give its place in the list."""
    place = sets.last
    if times.tied is not None:
        place = read_cells(times.tied.place, jnp.maximum(place, 0))
    return _fails(sets) & (place >= 0), place


def sum_over_events(values: Array, sets: RiskSets) -> Array:
    """Add ``[rows, ...]`` values over the events at each time."""
    kept = jnp.where(assembly.align(_fails(sets), values), values, 0)
    table = jnp.zeros((len(sets.continues), *kept.shape[1:]), kept.dtype)
    return add_to_cells(table, [jnp.maximum(sets.last, 0)], [kept])


def stable(sets: RiskSets, efron: bool) -> Cox:
    """Choose the form that never subtracts."""
    return Cox(Pooling("nested" if sets.first is None else "dyadic", len(sets.continues)), efron)


def _scale(pooling: Pooling, log_risk: Array, weights: Array, sets: RiskSets) -> Scale:
    counted = (weights > 0) & (sets.last >= 0) & ~jnp.isneginf(log_risk)
    # Empty cells borrow a real score, so that a zero weight keeps its true derivative.
    floor = jnp.min(jnp.where(counted, lax.stop_gradient(log_risk), jnp.inf))
    floor = jnp.maximum(jnp.where(jnp.isfinite(floor), floor, 0), lowest(log_risk.dtype))
    peaks = pooling.raise_peaks(jnp.full(pooling.cells, floor), log_risk, counted, sets)
    return pooling.scale(peaks, sets)


def stable_sums(log_risk: Array, weights: Array, sets: RiskSets, efron: bool) -> tuple[Sums, Array]:
    """Pool all rows at once, for any spread of scores: the per-time sums and their log unit."""
    likelihood = stable(sets, efron)
    times = Times(sets.continues, None, _scale(likelihood.pooling, log_risk, weights, sets))
    return assembly.sums_of(likelihood, log_risk, weights, sets, times), times.scale.time


def stable_form(
    log_risk: Array, weights: Array, counts: Array, sets: RiskSets, ties: str
) -> tuple[Cox, Times]:
    """Set up for rows that each stand for `counts` subjects, of total weight `weights`."""
    likelihood = stable(sets, ties == "efron")
    scale = _scale(likelihood.pooling, log_risk, weights, sets)
    return likelihood, Times(sets.continues, sum_over_events(counts, sets), scale)


def stable_loss(
    log_risk: Array, weights: Array, counts: Array, sets: RiskSets, ties: str, by_row: bool = False
) -> Array:
    likelihood, times = stable_form(log_risk, weights, counts, sets, ties)
    events = sum_over_events(weights, sets)
    return assembly.loss_of(likelihood, log_risk, weights, sets, events, times, by_row)
