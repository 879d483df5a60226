"""Aalen and Johansen's state probabilities for one group, with the jackknife's errors.

A unit's influence u on the probabilities, beside its weight b at risk in each state, is a row
vector that each event time multiplies by one matrix. So the sum of its squares over units follows
a recursion in time, corrected only where a unit enters, moves or leaves.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from jaxsurv.binning import rank, slices
from jaxsurv.memory import require_memory
from jaxsurv.models.incidence.histories import Histories


class _Products:
    """Multiply vectors by any run of a list of matrices, through a tree of their products."""

    def __init__(self, matrices: np.ndarray) -> None:
        self.levels = [matrices]
        while len(last := self.levels[-1]) > 1:
            self.levels.append(last[: len(last) - 1 : 2] @ last[1::2])

    def carry(self, vectors: np.ndarray, begin: np.ndarray, end: np.ndarray) -> np.ndarray:
        vectors, at, powers = vectors.copy(), begin.copy(), range(len(self.levels))
        for power, rising in [*((p, True) for p in powers), *((p, False) for p in powers[::-1])]:
            fits = at + (1 << power) <= end
            rows = np.flatnonzero(fits & (at >> power & 1 > 0) if rising else fits)
            for own in (rows[run] for run in slices(len(rows), vectors.shape[1] ** 2)):
                factors = self.levels[power][at[own] >> power]
                vectors[own] = np.einsum("ni,nij->nj", vectors[own], factors)
            at[rows] += 1 << power
        return vectors


class Occupation:
    """Arrays run over the group's event times, after a first row for the time before them."""

    def __init__(self, rows: Histories) -> None:
        assert rows.origin is not None and rows.opening is not None
        self.rows, self.origin, self.time = rows, rows.origin, rows.bins.time
        times, size, moved = len(self.time), len(rows.kinds), rows.ending >= 0
        require_memory(
            8.0 * size * (18 * size * times + 20 * len(moved)),
            f"The probabilities of {size} states at {times:,} times",
            "Round the times, or pool states.",
        )
        mass, number = np.transpose(
            [rows.at_risk(self.origin == s) for s in range(size)], (1, 2, 0)
        )
        self._per_row = (number > 0) / np.where(number > 0, mass, 1)
        cells = (rows.bins.last[moved].astype(np.int64) * size + self.origin[moved]) * size
        moves = np.bincount(cells + rows.ending[moved], rows.mass[moved], times * size**2)
        self.rates = moves.reshape(times, size, size) * self._per_row[..., None]
        self.rates[:, range(size), range(size)] = -np.minimum(self.rates.sum(axis=2), 1)
        self.present = self._at_the_start(rows.opening)
        share = np.bincount(self.origin, rows.mass * self.present, size)
        self._total = share.sum()
        self.value = np.empty((times + 1, size))
        self.value[0] = share / self._total
        for at, step in enumerate(np.eye(size) + self.rates):
            self.value[at + 1] = self.value[at] @ step

    def _at_the_start(self, opening: np.ndarray) -> np.ndarray:
        """Mark the rows that give the first distribution: with late entry, those first at risk."""
        start, bins = self.rows.start, self.rows.bins
        if start is None:
            return np.ones(len(opening), bool)
        if not len(self.time) or np.all(start[opening] == start.min()):
            return start == start.min()
        return (bins.first == 0) & (bins.last >= 0)

    @cached_property
    def _flow(self) -> np.ndarray:
        """Give what a unit of weight at risk in each state carries at each time."""
        return self.value[:-1] * self._per_row

    def _changes(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """List the steps in each unit's (u, b): its code, the event times before, and the step."""
        rows, size, (first, last) = self.rows, len(self.rows.kinds), self.rows.bins[:2]
        unit = np.arange(len(first)) if rows.unit is None else rows.unit
        met, there = np.flatnonzero(first <= last), np.flatnonzero(self.present)
        when = np.r_[first[met], last[met] + 1, np.zeros(len(there), int)]
        keys, place = rank(unit[np.r_[met, met, there]] * len(self.value) + when)
        enters, leaves, begins = np.split(place, [len(met), 2 * len(met)])
        steps, pull, origin = np.zeros((len(keys), 2 * size)), rows.pull, self.origin
        moving = rows.ending[met] >= 0
        movers = met[moving]
        carried = pull[movers] * self._flow[last[movers], origin[movers]]
        for where, column, values in (
            (enters, size + origin[met], pull[met]),
            (leaves, size + origin[met], -pull[met]),
            (leaves[moving], rows.ending[movers], carried),
            (leaves[moving], origin[movers], -carried),
        ):
            np.add.at(steps.reshape(-1), where * 2 * size + column, values)
        for state, share in enumerate(self.value[0]):
            moved = pull[there] * ((origin[there] == state) - share) / self._total
            steps[:, state] += np.bincount(begins, moved, len(keys))
        return *np.divmod(keys, len(self.value)), steps

    @cached_property
    def se(self) -> np.ndarray:
        size, (owner, when, steps) = len(self.rows.kinds), self._changes()
        matrices = np.tile(np.eye(2 * size), (len(self.time), 1, 1))
        matrices[:, :size, :size] += self.rates
        matrices[:, size:, :size] = -self._flow[..., None] * self.rates
        products, before = _Products(matrices), np.zeros_like(steps)
        follows = np.r_[False, owner[1:] == owner[:-1], False]
        turn = np.flatnonzero(~follows[:-1])
        while len(turn := turn[follows[turn + 1]] + 1):
            latest = before[turn - 1] + steps[turn - 1]
            before[turn] = products.carry(latest, when[turn - 1], when[turn])
        before, steps = np.ascontiguousarray(before.T), np.ascontiguousarray(steps.T)
        squares = np.empty((len(self.value), 2 * size, 2 * size))
        for i, j in zip(*np.triu_indices(2 * size), strict=True):
            change = steps[i] * (before[j] + steps[j]) + before[i] * steps[j]
            squares[:, i, j] = squares[:, j, i] = np.bincount(when, change, len(squares))
        for at, matrix in enumerate(matrices):
            squares[at + 1] += matrix.T @ squares[at] @ matrix
        variance = squares[:, range(size), range(size)]
        certain = (self.value < 1e-14) | (self.value > 1 - 1e-14)
        return np.sqrt(np.where(certain, 0, np.maximum(variance, 0)))

    def area(self, state: int, tau: float) -> tuple[float, np.ndarray]:
        """Give the time spent in a state up to `tau`, and each row's influence on it."""
        rows, (first, last), origin = self.rows, self.rows.bins[:2], self.origin
        lengths = np.diff(np.minimum(np.r_[rows.span[0], self.time, tau], tau))
        # What being in each state just after each time is worth.
        worth = np.outer(lengths, np.arange(len(rows.kinds)) == state)
        for at in range(np.searchsorted(self.time, tau))[::-1]:
            worth[at] += worth[at + 1] + self.rates[at] @ worth[at + 1]
        expected = self._flow * np.einsum("tij,tj->ti", self.rates, worth[1:])
        drift, total = np.cumsum(np.r_[0 * worth[:1], expected], axis=0), self.value[0] @ worth[0]
        influence = drift[first, origin] - drift[np.maximum(last + 1, first), origin]
        moved = np.flatnonzero(rows.ending >= 0)
        when, left = last[moved], origin[moved]
        gain = worth[when + 1, rows.ending[moved]] - worth[when + 1, left]
        influence[moved] += self._flow[when, left] * gain
        return total, influence + self.present * (worth[0, origin] - total) / self._total


class StateCourse(NamedTuple):
    """One state's share of an `Occupation`, in the form of an `Accumulation`."""

    whole: Occupation
    state: int

    @property
    def rows(self) -> Histories:
        return self.whole.rows

    @property
    def time(self) -> np.ndarray:
        return self.whole.time

    @property
    def value(self) -> np.ndarray:
        return self.whole.value[1:, self.state]

    @property
    def se(self) -> np.ndarray:
        return self.whole.se[1:, self.state]

    @property
    def initial(self) -> tuple[float, float]:
        return self.whole.value[0, self.state], self.whole.se[0, self.state]

    @property
    def settled(self) -> bool:
        """Whether all have reached states that no row is spent in."""
        return bool(self.whole.value[-1, np.unique(self.whole.origin)].sum() < 1e-14)

    def up_to(self, time: float, area: bool) -> tuple[float, np.ndarray]:
        assert area
        return self.whole.area(self.state, time)
