"""A second copy of the rows, for when there are nearly as many event times as rows.

Rows would land all over a per-time table, and one of times × p would be as large as the data.
Grouped by spans of slots, a block touches only a short stretch of any table.

Each time has a slot. If few times have ties, the sum that fails gets no column of its own: a tied
time's slot holds its failing rows alone, and a second slot after it takes the others.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxsurv.binning import aligned, bucket
from jaxsurv.engine.runtime.lanes import in_lanes
from jaxsurv.losses.cox.likelihood import Deaths
from jaxsurv.losses.cox.pooling import Scale
from jaxsurv.models.cox.kernels import Block
from jaxsurv.models.cox.per_time import Times
from jaxsurv.models.cox.problem import Problem

SPAN = 2048  # slots per table
_FEWEST_TIES = 64  # per span, so that similar data share compiled code


class Ties(NamedTuple):
    """The times at which Efron's term applies. Padding has no events."""

    at: Any  # [spans, few]: slots, counted from the start of the span
    deaths: Deaths  # [spans, few] each


class Slots:
    """The place of each event time in a table, for a likelihood of so many `sums`."""

    def __init__(self, problem: Problem, sums: int) -> None:
        self.sets, tied = problem.sets, problem.deaths.number[: len(problem.bins.time)] > 1
        listed = sums == 2 and np.count_nonzero(tied) < len(tied) / 4
        self.columns, self.tied = 1 if listed else sums, tied & listed
        self.leaving = np.cumsum(1 + self.tied, dtype=np.int32) - 1
        self.failing = self.leaving - self.tied
        self.length = bucket(int(self.leaving[-1]) + 1, SPAN)

    def of_rows(self) -> np.ndarray:
        """Give each row's slot, or -1 if it is never at risk."""
        if not self.tied.any():
            return self.sets.last
        choices = np.r_[self.leaving, np.int32(-1), self.failing, np.int32(-1)]
        return choices.take(self.sets.last + self.sets.event * (len(self.tied) + 1))

    def events(self, deaths: Deaths) -> tuple[Times, Ties | None]:
        """Share out the events: the tied ones to a short list, and the others to their slots."""
        continues, ties = self.sets.continues, None
        if len(tied := np.flatnonzero(self.tied)):
            ties = self._listed(self.failing[tied], [part[tied] for part in deaths])
            continues, deaths = self._spread(continues), Deaths(*map(self._spread, deaths))
            continues[self.failing[tied]] = True
            deaths.weight[self.leaving[tied]] = deaths.number[self.leaving[tied]] = 0
        return Times(continues, deaths, Scale(None, continues.astype(float), None)), ties

    def _spread(self, by_time: np.ndarray) -> np.ndarray:
        by_slot = np.zeros(self.length, by_time.dtype)
        by_slot[self.leaving] = by_time[: len(self.leaving)]
        return by_slot

    def _listed(self, slots: np.ndarray, deaths: list[np.ndarray]) -> Ties:
        span, at = np.divmod(slots, SPAN)
        place = np.arange(len(span)) - np.searchsorted(span, span)
        shape = (self.length // SPAN, bucket(int(place.max()) + 1, _FEWEST_TIES))

        def by_span(values: np.ndarray) -> np.ndarray:
            listed = np.zeros(shape, values.dtype)
            listed[span, place] = values
            return listed

        return Ties(by_span(at), Deaths(*map(by_span, deaths)))


class Sweep(NamedTuple):
    """Rows in order of span. Spare blocks, never read, make their number a power of two."""

    x: Any  # [blocks, p, size], standardised
    offset: Any  # [blocks, size] like the next three, or None
    weight: Any  # or None
    last: Any  # the row's slot
    event: Any
    edges: Any  # [spans + 1]: where each span's rows begin

    def in_blocks(self, given: list[Block]) -> list[Block]:
        """Put these rows in the place of the `given` ones, which supply the constant fields."""
        own: dict[str, Any] = {name: getattr(self, name, None) for name in Block._fields}
        return [
            block._replace(**{name: own[name][at] for name in own if own[name] is not None})
            for at, block in enumerate(given)
        ]


def group_rows(problem: Problem, slots: Slots) -> Sweep:
    slot, (count, width, size) = slots.of_rows(), problem.x_blocks.shape
    rows, spans = len(slot), slots.length // SPAN
    # Few shapes, so that code is reused. Memory that is never touched is free.
    room = 1 << (count - 1).bit_length()
    # Rows that are never at risk go first, where no span reads them.
    span = (slot // SPAN + 1).astype(np.min_scalar_type(spans))
    order = np.argsort(span, kind="stable")

    def grouped(values: np.ndarray | None, fill: int = 0) -> np.ndarray | None:
        if values is None:
            return None
        result = aligned((room * size,), values.dtype)
        values.take(order, out=result[:rows], mode="clip")
        result[rows : count * size] = fill
        return result.reshape(room, size)

    x = aligned((room, width, size), np.float64)
    x[count - 1] = 0
    place = np.empty_like(order)
    place[order] = (np.arange(count)[:, None] * width * size + np.arange(size)).ravel()[:rows]

    def copy(chosen: Sequence[int]) -> None:
        for at in range(count):
            target = place[at * size :][:size]
            for column in chosen:
                x.ravel()[column * size :][target] = problem.x_blocks[at, column, : len(target)]

    in_lanes(copy, range(width))
    edges = np.cumsum(np.bincount(span, minlength=spans + 1))
    fields = grouped(problem.offset), grouped(problem.mass), grouped(slot, -1)
    return Sweep(x, *fields, grouped(problem.sets.event), edges)
