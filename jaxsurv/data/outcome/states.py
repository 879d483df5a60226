"""Read the moves between states, and refuse histories that cannot have happened."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxsurv.data.sample import Sample
from jaxsurv.data.tables.comparisons import positions
from jaxsurv.data.tables.groups import Groups, level_labels
from jaxsurv.errors import DataError, listing

MOST_STATES = 30
INITIAL = "initial"  # the state of every row, if no column says otherwise


class Moves(NamedTuple):
    states: pd.Index
    origin: np.ndarray  # [rows]: the state in which each row is spent
    target: np.ndarray  # [rows]: the state that it ends by entering, or -1
    opening: np.ndarray  # [rows] bool: whether it is its subject's first
    notes: tuple[str, ...]

    @classmethod
    def of(cls, sample: Sample) -> "Moves":
        causes, rows = sample.kinds_of_event, len(sample.stop)
        where = sample.state or Groups(np.zeros(rows, np.int64), pd.Index([INITIAL]))
        if sample.subject is None and sample.state is not None and sample.start is not None:
            raise DataError("Pass `subject`: the id that links one subject's rows into a history.")
        known = pd.Index(where.levels.tolist())
        if known.dtype.kind == "f" and not np.any(known % 1):
            known = known.astype(np.int64)
        place = positions(causes.levels, known.tolist()) if len(causes.levels) else np.zeros(0, int)
        states = pd.Index([*known, *causes.levels[place < 0]], name="state")
        if len(states) > MOST_STATES:
            raise DataError(
                f"There are {len(states):,} states; the limit is {MOST_STATES}. Pool some."
            )
        place[place < 0] = np.arange(len(known), len(states))
        target = np.r_[place, -1][causes.codes]
        staying = target == where.codes
        notes = [f"Rows that end in their own state, and so make no move: {staying.sum():,}."]
        moves = cls(states, where.codes, np.where(staying, -1, target), np.ones(rows, bool), ())
        moves = moves._replace(notes=tuple(notes * bool(staying.any())))
        return moves if sample.subject is None else moves._checked(sample)

    def _checked(self, sample: Sample) -> "Moves":
        assert sample.subject is not None
        codes, stop = sample.subject.codes, sample.stop
        start = np.full(len(stop), -np.inf) if sample.start is None else sample.start
        order = np.lexsort((start, codes))
        same = np.diff(codes[order]) == 0
        this, later = order[:-1][same], order[1:][same]
        reached = np.where(self.target < 0, self.origin, self.target)[this]
        final = ~np.isin(reached, self.origin[self.target >= 0]) & (self.target[this] >= 0)
        gap, elsewhere = start[later] > stop[this], self.origin[later] != reached
        faults = {
            "rows that overlap in time": start[later] < stop[this],
            "a row that starts in another state than the last one ended in": elsewhere & ~gap,
            "a row in another state, after entering one that nobody leaves": elsewhere
            & gap
            & final,
        }

        def named(problem: str, rows: np.ndarray) -> str:
            ids = level_labels(sample.subject.levels[np.unique(codes[later[rows]])])  # type: ignore[union-attr]
            return f"Subjects with {problem}: {len(ids):,} ({listing(ids)})."

        if found := [named(problem, rows) for problem, rows in faults.items() if rows.any()]:
            remedy = (
                "Correct their rows" if sample.state else "Pass the column of each row's `state`"
            )
            raise DataError(f"Some histories are impossible. {' '.join(found)} {remedy}.")
        opening = np.ones(len(stop), bool)
        opening[later] = False
        notes = (named("a gap in follow-up", gap),) if gap.any() else ()
        return self._replace(opening=opening, notes=self.notes + notes)

    def counts(self, weights: np.ndarray) -> np.ndarray:
        """Total the moves, as ``[from, to]``."""
        size, moved = len(self.states), self.target >= 0
        cells = self.origin[moved] * size + self.target[moved]
        return np.bincount(cells, weights[moved], size**2).reshape(size, size)
