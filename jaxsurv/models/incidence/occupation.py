"""Aalen and Johansen's state probabilities for one group, with the jackknife's errors.

A unit's influence u on the probabilities, beside its weight b at risk in each state, is a row
vector that each event time multiplies by one matrix. So the sum of its squares over units follows
a recursion in time, corrected only where a unit enters, moves or leaves.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd

from jaxsurv.binning import rank, slices
from jaxsurv.memory import require_memory
from jaxsurv.models.counting.group_curve import StepCurve
from jaxsurv.models.counting.histories import Histories

_ROUND_OFF = 1e-14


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
            for batch in (rows[run] for run in slices(len(rows), vectors.shape[1] ** 2)):
                factors = self.levels[power][at[batch] >> power]
                vectors[batch] = np.einsum("ni,nij->nj", vectors[batch], factors)
            at[rows] += 1 << power
        return vectors


def at_the_start(rows: Histories) -> np.ndarray:
    """Mark the rows that give the first distribution: with late entry, those first at risk."""
    if rows.start is None:
        return np.ones(len(rows.stop), bool)
    from_the_start = rows.start <= rows.begin
    if not len(rows.bins.time) or from_the_start[rows.opening].all():
        return from_the_start
    return (rows.bins.first == 0) & (rows.bins.last >= 0)


class Occupation:
    """Arrays run over the event times, after a first row for the time before them.

    Args:
        present: marks on the rows that give the first distribution.
        groups: how many groups the rows hold. Each has an equal run of the states to itself.
    """

    def __init__(self, rows: Histories, present: np.ndarray, groups: int = 1) -> None:
        assert rows.origin is not None
        self.rows, self.origin, self.present = rows, rows.origin, present
        times, size, moved = len(rows.bins.time), len(rows.kinds), rows.ending >= 0
        require_memory(
            8.0 * size * (18 * size * times + 20 * len(moved)),
            f"The probabilities of {size} states at {times:,} times",
            "Round the times, or pool states.",
        )
        self._per_row = np.zeros((times, size))
        for state in np.flatnonzero(np.bincount(self.origin)):
            at_risk = rows.table.at_risk_among(self.origin == state)
            np.divide(1, at_risk, out=self._per_row[:, state], where=at_risk > 0)
        cells = (rows.bins.last[moved].astype(np.int64) * size + self.origin[moved]) * size
        moves = np.bincount(cells + rows.ending[moved], rows.weight[moved], times * size**2)
        self.rates = moves.reshape(times, size, size) * self._per_row[..., None]
        self.rates[:, range(size), range(size)] = -np.minimum(self.rates.sum(axis=2), 1)
        starting = np.bincount(self.origin, rows.weight * present, size)
        together = np.kron(np.eye(groups), np.ones((size // groups, size // groups)))
        total = together @ starting
        self.value = np.empty((times + 1, size))
        self.value[0] = starting / total
        # The derivative of the first distribution in the weight that starts in each state.
        self._by_starter = (np.eye(size) - together * self.value[0]) / total
        for at, step in enumerate(np.eye(size) + self.rates):
            self.value[at + 1] = self.value[at] @ step
        # What a unit of weight at risk in each state carries at each time.
        self._flow = self.value[:-1] * self._per_row

    def beside(self, other: "Occupation") -> "Occupation":
        """Give one process of two groups, in which the other's states follow this one's."""
        size, joined = len(self.rows.kinds), {}
        moved = np.where(other.rows.ending < 0, -1, other.rows.ending.astype(int) + size)
        second = replace(other.rows, ending=moved, origin=other.origin + size)
        for name in ("start", "stop", "ending", "origin", "weights", "counts", "unit"):
            if getattr(second, name) is not None:
                joined[name] = np.r_[getattr(self.rows, name), getattr(second, name)]
        rows = replace(self.rows, kinds=pd.RangeIndex(2 * size), **joined)
        return Occupation(rows, np.r_[self.present, other.present], groups=2)

    def _changes(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """List the steps in each unit's (u, b): its code, the event times before, and the step."""
        rows, size, (first, last) = self.rows, len(self.rows.kinds), self.rows.bins[:2]
        unit = np.arange(len(first)) if rows.unit is None else rows.unit
        met, there = np.flatnonzero(first <= last), np.flatnonzero(self.present)
        when = np.r_[first[met], last[met] + 1, np.zeros(len(there), int)]
        keys, place = rank(unit[np.r_[met, met, there]] * len(self.value) + when)
        enters, leaves, begins = np.split(place, [len(met), 2 * len(met)])
        steps, scale, origin = np.zeros((len(keys), 2 * size)), rows.influence_scale, self.origin
        moving = rows.ending[met] >= 0
        movers = met[moving]
        carried = scale[movers] * self._flow[last[movers], origin[movers]]
        for where, column, values in (
            (enters, size + origin[met], scale[met]),
            (leaves, size + origin[met], -scale[met]),
            (leaves[moving], rows.ending[movers], carried),
            (leaves[moving], origin[movers], -carried),
        ):
            np.add.at(steps.reshape(-1), where * 2 * size + column, values)
        for state in np.flatnonzero(self._by_starter[self.value[0] > 0].any(axis=0)):
            moved = scale[there] * self._by_starter[origin[there], state]
            steps[:, state] += np.bincount(begins, moved, len(keys))
        return *np.divmod(keys, len(self.value)), steps

    @cached_property
    def covariance(self) -> np.ndarray:
        """``[times + 1, states, states]``."""
        size, (owner, when, steps) = len(self.rows.kinds), self._changes()
        matrices = np.tile(np.eye(2 * size), (len(self.rates), 1, 1))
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
        uncertain = (self.value > _ROUND_OFF) & (self.value < 1 - _ROUND_OFF)
        return squares[:, :size, :size] * uncertain[:, :, None] * uncertain[:, None]

    def row_derivatives(self, state: int, slopes: np.ndarray) -> np.ndarray:
        """Give the ``[rows, m]`` derivatives of results with `slopes` in one state's chances."""
        rows, (first, last), origin = self.rows, self.rows.bins[:2], self.origin
        # What being in each state just after each time adds to each result.
        worth = np.zeros((*self.value.shape, slopes.shape[1]))
        worth[:, state] = slopes
        for at in range(np.flatnonzero(slopes.any(axis=1)).max(initial=0))[::-1]:
            worth[at] += worth[at + 1] + self.rates[at] @ worth[at + 1]
        drift = np.zeros_like(worth)
        np.cumsum(self._flow[..., None] * (self.rates @ worth[1:]), axis=0, out=drift[1:])
        derivatives = drift[first, origin] - drift[last + 1, origin]
        moved = np.flatnonzero(rows.ending >= 0)
        when, left = last[moved], origin[moved]
        gain = worth[when + 1, rows.ending[moved]] - worth[when + 1, left]
        derivatives[moved] += self._flow[when, left, None] * gain
        derivatives[self.present] += (self._by_starter @ worth[0])[origin[self.present]]
        return derivatives


class StateCurve(StepCurve):
    """The chance of one state of an `Occupation`."""

    def __init__(self, whole: Occupation, state: int) -> None:
        super().__init__(whole.rows)
        self._whole, self._state, self.value = whole, state, whole.value[:, state]
        occupied = np.flatnonzero(np.bincount(whole.origin))  # the states that rows are spent in
        self.settled = bool(whole.value[-1, occupied].sum() < _ROUND_OFF)

    def row_derivatives(self, slopes: np.ndarray) -> np.ndarray:
        return self._whole.row_derivatives(self._state, slopes)

    def running_covariance(self, other: "StateCurve") -> tuple[np.ndarray, np.ndarray]:
        state = self._state
        if other is self:
            return self.time, np.maximum(self._whole.covariance[:, state, state], 0)
        both = self._whole.beside(other._whole)
        return both.rows.bins.time, both.covariance[:, state, len(self.rows.kinds) + state]
