"""Check that each subject's rows make one course of follow-up."""

from typing import NamedTuple, NoReturn

import numpy as np
import pandas as pd

from jaxsurv.binning import rank
from jaxsurv.data.tables.groups import Groups, level_labels
from jaxsurv.data.tables.round_off import merge_ranks
from jaxsurv.errors import DataError, naming_subjects, warn

_NAME_SUBJECTS = (
    "Pass each person's id as `subject` (from a scan, as `cluster`). If every row is a different "
    "person, the row's number will do."
)


class Irregular(NamedTuple):
    """The codes of the subjects with each kind of row."""

    overlap: np.ndarray
    gap: np.ndarray
    after_event: np.ndarray


class LateStarts(NamedTuple):
    """Counts of the rows that start after the earliest one."""

    rows: float
    resuming: float  # those that start just as a censored row stops, and so may continue it
    by_chance: float  # the same count, had the censored rows stopped one tick earlier or later
    adjacent: float  # those that start as the row just above them is censored, or a day later
    first: float  # the other rows, which start at the earliest time

    @property
    def beyond_chance(self) -> bool:
        """Whether more rows could continue another than coarse times explain."""
        excess = self.resuming - self.by_chance
        noise = 4 * np.sqrt(self.by_chance + 1)
        in_order = self.adjacent > max(self.rows / 2, 2)
        return bool(excess > max(noise, self.resuming / 4) or in_order)

    @property
    def look_split(self) -> bool:
        # Rows dropped for missing values leave a few others with nothing to continue.
        nearly_all = self.rows - self.resuming <= max(0.1 * self.rows - 5, 0)
        # On a coarse clock, a minority of late entrants all meet some censored row by chance.
        by_accident = self.rows < self.first and self.by_chance > self.resuming / 2
        return bool(self.rows and nearly_all and not by_accident) or self.beyond_chance


def irregular_rows(
    codes: np.ndarray, start: np.ndarray | None, stop: np.ndarray, event: np.ndarray
) -> Irregular:
    if len(codes) == codes.max() + 1:
        return Irregular(*[codes[:0]] * 3)
    start = np.full(len(stop), stop.min() - 1) if start is None else start
    (times, place), _ = merge_ranks(np.r_[start, stop])
    begin, end = np.split(np.tile(codes.astype(np.int64), 2) * len(times) + place, 2)
    order = np.argsort(begin, kind="stable")
    begin, end, codes = begin[order], end[order], codes[order]
    same, reached = codes[1:] == codes[:-1], np.maximum.accumulate(end)[:-1]
    first_event = np.full(codes.max() + 1, end.max())
    np.minimum.at(first_event, codes[event[order]], end[event[order]])
    found = (
        codes[1:][same & (begin[1:] < reached)],
        codes[1:][same & (begin[1:] > reached)],
        codes[begin >= first_event[codes]],
    )
    return Irregular(*(rank(own)[0] for own in found))


def subject_notes(subject: Groups, irregular: Irregular, clustered: bool) -> tuple[str, ...]:
    """Refuse time that would count twice, and name other irregular subjects for a printout."""

    def naming(problem: str, codes: np.ndarray) -> str:
        return naming_subjects(problem, level_labels(subject.levels[codes]))

    if len(irregular.overlap):
        raise DataError(
            f"{naming('rows that overlap in time', irregular.overlap)} That time would count "
            "twice. Correct the rows. If they are separate risks of one person, such as two eyes, "
            "pass the ids as `cluster` and not as `subject`."
        )
    notes = []
    if len(irregular.gap):
        notes.append(naming("a gap in follow-up", irregular.gap))
    if len(irregular.after_event):
        notes.append(naming("rows after an event", irregular.after_event))
        if not clustered:
            warn(f"{notes[-1]} Events are taken to recur. If one ends follow-up, drop those rows.")
    return tuple(notes)


def late_starts(
    start: np.ndarray,
    stop: np.ndarray,
    event: np.ndarray,
    counts: np.ndarray,
    start_counts: np.ndarray | None = None,
) -> LateStarts:
    """A scan tallies its starts apart from its stops, and so has `start_counts` too."""
    (times, place), _ = merge_ranks(np.r_[start, stop])
    starts, stops = np.split(place, [len(start)])
    starting = np.bincount(starts, counts if start_counts is None else start_counts, len(times))
    first, starting[0] = starting[0], 0
    censored = np.bincount(stops, counts * ~event, len(times))
    gaps = np.diff(times)
    one_tick_apart = gaps < 1.5 * gaps.min(initial=np.inf)
    earlier = np.r_[0, censored[:-1] * one_tick_apart]
    later = np.r_[censored[1:] * one_tick_apart, 0]
    adjacent = 0.0
    if start_counts is None:
        pause = times[starts[1:]] - times[stops[:-1]]
        adjacent = counts[1:] @ (((pause == 0) | (pause == 1)) & ~event[:-1])
    return LateStarts(
        rows=starting.sum(),
        resuming=np.minimum(starting, censored).sum(),
        by_chance=np.minimum(starting, np.maximum(earlier, later)).sum(),
        adjacent=adjacent,
        first=first,
    )


def refuse_split_rows(consequence: str, remedy: str = _NAME_SUBJECTS) -> NoReturn:
    raise DataError(
        "These (start, stop] rows look like pieces of longer follow-up, since many start just as "
        f"another stops. Taken as separate people, {consequence}. {remedy}"
    )


def count_subjects(
    codes: np.ndarray, counts: np.ndarray | None, groups: np.ndarray | None = None
) -> np.ndarray:
    """Count the subjects in each group, each as often as the count of its first row there."""
    groups = np.zeros(len(codes), np.int64) if groups is None else groups
    first = ~pd.Index(groups * (codes.max() + 1) + codes).duplicated()
    return np.bincount(groups[first], None if counts is None else counts[first]).astype(np.int64)
