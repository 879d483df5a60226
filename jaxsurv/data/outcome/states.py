"""Read the moves between states, and refuse histories that cannot have happened."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxsurv.data.formula.terms import outcome_text
from jaxsurv.data.inputs import gather
from jaxsurv.data.outcome.subjects import LateStarts, irregular_rows, subject_notes
from jaxsurv.data.sample import Sample, make_sample
from jaxsurv.data.tables.columns import Table
from jaxsurv.data.tables.comparisons import positions
from jaxsurv.data.tables.groups import Groups, level_labels
from jaxsurv.errors import DataError, naming_subjects, quietly

MOST_STATES = 30
INITIAL = "initial"  # the state that subjects start in, if no column says otherwise
_ROW_NUMBER = "if every row is a different person, the row's number will do"


def read_history(
    formula: Any, data: Any, keywords: dict[str, Any], sample: Sample, merge_times: bool
) -> Sample:
    """Put back the rows that `sample` lacks only for their covariates, groups or weights."""
    if sample.kept.all():
        return sample
    keywords = {key: keywords.get(key) for key in ("subject", "state")}
    if isinstance(formula, str):
        formula = f"{outcome_text(formula)} ~ 1"
    else:
        sources = [source for key in keywords for source in sample.sources.get(key, ())]
        names = [source.column_name for source in sources if source is not None]
        data = {name: Table(data)[name] for name in names} or None
    with quietly():
        return make_sample(gather(formula, data, keywords, several=True), merge_times, moves=True)


def _starts_after_any_row(sample: Sample) -> LateStarts:
    """Count the rows that start just as another stops, with an event or without."""
    return replace(sample, event=np.zeros_like(sample.event)).late_starts


def _looks_chained(sample: Sample) -> bool:
    """Say whether rows start as others end in events, more often than coarse late entry would."""
    starts = _starts_after_any_row(sample)
    evident = starts.beyond_chance or (
        starts.look_split and starts.resuming >= 2 * starts.by_chance
    )
    return bool(evident and starts.resuming > sample.late_starts.resuming)


def _named(subject: Groups, codes: np.ndarray, problem: str) -> str:
    return naming_subjects(problem, level_labels(subject.levels[np.unique(codes)]))


def one_course_each(sample: Sample, ending: np.ndarray, remedy: str) -> Sample:
    """Raise if a subject's rows overlap or go on after one marked as `ending`. Note any gaps."""
    if sample.subject is None:
        return sample
    found = irregular_rows(sample.subject.codes, sample.start, sample.stop, ending)
    if len(found.after_event) and not len(found.overlap):
        problem = _named(sample.subject, found.after_event, "rows after an event")
        raise DataError(f"{problem} {remedy}")
    return replace(sample, notes=sample.notes + subject_notes(sample.subject, found, False))


def first_events(sample: Sample) -> Sample:
    """Raise if follow-up goes on after an event or, without `subject`, looks as if it did."""
    remedy = (
        "The first event ends follow-up here, so drop the later rows. Or use `state_occupation`, "
        "`multistate` or `mean_count`."
    )
    if sample.subject is None and _looks_chained(sample):
        raise DataError(
            "Many (start, stop] rows start just as another ends in an event, as if follow-up went "
            f"on after it. {remedy} Pass each person's id as `subject`; {_ROW_NUMBER}."
        )
    return one_course_each(sample, sample.event, remedy)


def _states_reached(sample: Sample) -> Groups:
    """Give each row the state that its subject last entered, or else the initial one."""
    if sample.subject is None or sample.start is None:
        return Groups(np.zeros(len(sample.stop), np.int64), pd.Index([INITIAL]))
    causes, order = sample.kinds_of_event, np.lexsort((sample.start, sample.subject.codes))
    entered = pd.Series(causes.codes[order], dtype=float).where(sample.event[order])
    subject = sample.subject.codes[order]
    last = entered.groupby(subject).shift().groupby(subject).ffill().fillna(-1).to_numpy(int)
    labels = np.array([*causes.levels, INITIAL], object)
    codes, levels = np.empty(len(order), np.int64), pd.unique(labels[np.unique(last)])
    codes[order] = pd.Index(levels).get_indexer(labels)[last]
    return Groups(codes, pd.Index(levels))


class Moves(NamedTuple):
    states: pd.Index
    origin: np.ndarray  # [rows]: the state in which each row is spent
    target: np.ndarray  # [rows]: the state that it ends by entering, or -1
    opening: np.ndarray  # [rows] bool: whether it is its subject's first
    notes: tuple[str, ...]

    @classmethod
    def competing(cls, sample: Sample) -> "Moves":
        """Every row is spent in one state without a name, and each cause is another."""
        causes, rows = sample.kinds_of_event, len(sample.stop)
        target = np.where(causes.codes < 0, -1, causes.codes + 1)
        states = pd.Index([None, *causes.levels], object)
        return cls(states, np.zeros(rows, int), target, np.ones(rows, bool), ())

    @classmethod
    def of(cls, sample: Sample) -> "Moves":
        causes, rows = sample.kinds_of_event, len(sample.stop)
        if sample.subject is None and sample.start is not None:
            remedy = "Pass `subject`: the id that links one subject's rows into a history"
            if sample.state is not None:
                raise DataError(f"{remedy}.")
            # Histories are the rule here, so coarse times earn no benefit of the doubt.
            starts = _starts_after_any_row(sample)
            nearly_all = starts.resuming > 0.8 * starts.rows
            if nearly_all or starts.look_split or sample.late_starts.look_split:
                raise DataError(
                    "Many (start, stop] rows start just as another stops, and would be taken for "
                    f"new people in the initial state. {remedy}; {_ROW_NUMBER}."
                )
        where = sample.state or _states_reached(sample)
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
        staying, notes = target == where.codes, []
        if sample.state is None and len(known) > 1:
            notes.append(f"Every subject starts in `{INITIAL}`. Pass `state` to name first states.")
        if staying.any():
            notes.append(
                f"Rows that end in their own state, and so make no move: {staying.sum():,}."
            )
        target = np.where(staying, -1, target)
        moves = cls(states, where.codes, target, np.ones(rows, bool), tuple(notes))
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
        found = [
            _named(sample.subject, codes[later[rows]], problem)
            for problem, rows in faults.items()
            if rows.any()
        ]
        if found:
            raise DataError(f"Some histories are impossible. {' '.join(found)} Correct their rows.")
        opening = np.ones(len(stop), bool)
        opening[later] = False
        unseen = gap.any() or (start[opening] > start.min()).any()
        if sample.state is None and sample.n_dropped and unseen:
            raise DataError(
                "Some rows lack their times, outcome or subject, so the state of the rows after "
                "them is unknown. Complete them, or pass the column of each row's `state`."
            )
        notes = self.notes
        if gap.any():
            notes += (_named(sample.subject, codes[later[gap]], "a gap in follow-up"),)
        return self._replace(opening=opening, notes=notes)

    def take(self, rows: np.ndarray) -> "Moves":
        return self._replace(
            origin=self.origin[rows], target=self.target[rows], opening=self.opening[rows]
        )

    def counts(self, weights: np.ndarray) -> np.ndarray:
        """Total the moves, as ``[from, to]``."""
        size, moved = len(self.states), self.target >= 0
        cells = self.origin[moved] * size + self.target[moved]
        return np.bincount(cells, weights[moved], size**2).reshape(size, size)
