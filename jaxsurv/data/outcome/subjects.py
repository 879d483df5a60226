"""Check that each subject's rows make one course of follow-up."""

from typing import NamedTuple, NoReturn

import numpy as np
import pandas as pd

from jaxsurv.binning import rank
from jaxsurv.data.tables.groups import Groups, level_labels
from jaxsurv.data.tables.round_off import merge_ranks
from jaxsurv.errors import DataError, listing, warn

_PROBLEMS = {
    "overlap": ("rows that overlap in time", "That time counts twice. Correct the rows."),
    "gap": ("a gap in follow-up", None),
    "after_event": (
        "rows after an event",
        "If the event ends follow-up, drop them. Events that recur need a model with `cluster`, "
        "or `mean_count` without them as `terminal`.",
    ),
}


class Irregular(NamedTuple):
    """The codes of the subjects with each kind of row."""

    overlap: np.ndarray
    gap: np.ndarray
    after_event: np.ndarray


class LateStarts(NamedTuple):
    """Counts of the rows that start after the earliest one."""

    rows: float
    resuming: float  # those that start just as a censored row stops, and so may continue it
    by_chance: float  # the same count, had the censored rows stopped one tick of the clock later

    @property
    def look_split(self) -> bool:
        """Whether nearly all could continue a row, or far more than coarse times explain."""
        beyond_chance = self.resuming - self.by_chance > 4 * np.sqrt(self.by_chance + 1)
        return bool(self.resuming > 0.8 * self.rows or beyond_chance)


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


def subject_notes(
    subject: Groups, start: np.ndarray | None, stop: np.ndarray, event: np.ndarray, clustered: bool
) -> tuple[str, ...]:
    """Name the irregular subjects for a printout, and warn of those that are likely mistakes."""
    notes = []
    for kind, codes in irregular_rows(subject.codes, start, stop, event)._asdict().items():
        if len(codes):
            (problem, remedy), ids = _PROBLEMS[kind], level_labels(subject.levels[codes])
            notes.append(f"Subjects with {problem}: {len(codes):,} ({listing(ids)}).")
            if remedy is not None and not (clustered and kind == "after_event"):
                warn(f"{notes[-1]} {remedy}")
    return tuple(notes)


def late_starts(
    start: np.ndarray, stop: np.ndarray, event: np.ndarray, counts: np.ndarray
) -> LateStarts:
    (times, place), _ = merge_ranks(np.r_[start, stop])
    starts, stops = np.split(place, 2)
    starting = np.bincount(starts, counts, len(times))[1:]
    censored = np.bincount(stops, counts * ~event, len(times))
    gaps = np.diff(times)
    one_tick_apart = gaps < 1.5 * gaps.min(initial=np.inf)
    return LateStarts(
        rows=starting.sum(),
        resuming=np.minimum(starting, censored[1:]).sum(),
        by_chance=np.minimum(starting, censored[:-1] * one_tick_apart).sum(),
    )


def refuse_split_rows(consequence: str) -> NoReturn:
    raise DataError(
        "These (start, stop] rows look like pieces of longer follow-up, since many start just as "
        f"a censored one stops. Taken as separate people, {consequence}. Pass each person's id as "
        "`subject`; if every row is a different person, the row's number will do."
    )


def count_subjects(
    codes: np.ndarray, counts: np.ndarray | None, groups: np.ndarray | None = None
) -> np.ndarray:
    """Count the subjects in each group, each as often as the count of its first row there."""
    groups = np.zeros(len(codes), np.int64) if groups is None else groups
    first = ~pd.Index(groups * (codes.max() + 1) + codes).duplicated()
    return np.bincount(groups[first], None if counts is None else counts[first]).astype(np.int64)
