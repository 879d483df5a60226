"""Tell which (start, stop] rows are one subject's, for the summaries that are about subjects."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from jaxsurv.data.outcome.subjects import (
    LateStarts,
    count_subjects,
    late_starts,
    refuse_split_rows,
)
from jaxsurv.data.tables.round_off import merge_times
from jaxsurv.models.counting.histories import Histories


class Subjects:
    """`subject` names the subjects. So does `cluster`, unless one has two rows at risk at once.

    Clusters of that kind are families or facilities, and then every row stands for itself.
    """

    def __init__(self, rows: Histories) -> None:
        self.rows, self._ids = rows, rows.unit if rows.subject is None else rows.subject

    @cached_property
    def _order(self) -> np.ndarray | None:
        """The rows by subject and then by time; None if there is no telling."""
        rows = self.rows
        if rows.start is None or self._ids is None:
            return None
        order = np.lexsort((rows.start, self._ids))
        same = np.diff(self._ids[order]) == 0
        overlaps = rows.start[order[1:]] < rows.stop[order[:-1]]
        clash = overlaps | (np.diff(rows.copies[order]) != 0)
        return None if (same & clash).any() else order

    @property
    def known(self) -> bool:
        return self._order is not None

    @property
    def codes(self) -> np.ndarray | None:
        """Whose each row is; None if every row stands for itself."""
        return self._ids if self.known else self.rows.subject

    @cached_property
    def _late_starts(self) -> LateStarts:
        rows = self.rows
        if rows.start is None:
            return LateStarts(0, 0, 0, 0, 0)
        return late_starts(rows.start, rows.stop, rows.ending >= 0, rows.copies)

    @property
    def in_doubt(self) -> bool:
        """Whether the rows look like pieces of longer follow-up, and nothing says whose."""
        if self._ids is None:
            return self.rows.in_pieces
        return self.rows.subject is None and not self.known and self._late_starts.look_split

    def require_known(self, consequence: str) -> None:
        if self.in_doubt:
            refuse_split_rows(consequence)

    def count(self, group: Histories) -> int:
        """Count the subjects who have rows in one of the groups."""
        if self.codes is None or not len(group.stop):
            return group.count()
        return int(count_subjects(self.codes[group.position], group.counts)[0])

    @cached_property
    def censored(self) -> np.ndarray:
        """Mark the rows without an event, unless the subject carries on in the same group."""
        rows, order = self.rows, self._order
        censored = rows.ending < 0
        if order is not None:
            assert rows.start is not None and self._ids is not None
            this, following = order[:-1], order[1:]
            censored[this] &= (
                (self._ids[this] != self._ids[following])
                | (rows.group[this] != rows.group[following])
                | (rows.stop[this] != rows.start[following])
            )
        return censored

    def follow_up(self) -> Histories:
        """Give a row for each subject in each of its groups.

        Time runs from the subject's entry into the group to the end of its last row in any
        group, and the event is to be censored then. A subject keeps its weight at entry, and
        is left out of a group that it was not in after `given`.
        """
        rows, order, given = self.rows, self._order, self.rows.given
        if rows.start is None:
            return replace(rows, ending=np.where(rows.ending < 0, 0, -1))
        entering = leaving = np.arange(len(rows.stop))
        stays = rows.stop
        if order is not None:
            assert self._ids is not None
            owner = self._ids[order]
            spell = owner * len(rows.levels) + rows.group[order]
            first = np.unique(spell, return_index=True)[1]
            latest = np.unique(spell[::-1], return_index=True)[1]
            entering, stays = order[first], rows.stop[order[::-1][latest]]
            leaving = order[np.searchsorted(owner, owner[first], "right") - 1]
        if given is not None:
            entering, leaving = entering[stays > given], leaving[stays > given]
        entry = rows.start[entering]
        # Only those who outlast `given` are here, which is late entry on the new scale.
        start = np.maximum((-np.inf if given is None else given) - entry, 0)
        start, stop = np.split(merge_times(np.r_[start, rows.stop[leaving] - entry])[0], 2)
        start = np.minimum(start, np.nextafter(stop, -np.inf))  # merging must empty no row
        ending = np.where(rows.ending[leaving] < 0, 0, -1)
        return replace(rows.take(entering), start=start, stop=stop, ending=ending, given=None)

    @cached_property
    def _clock(self) -> float | None:
        """The time at which everyone's clock starts, if there is one."""
        begin = self.rows.begin
        if begin in (0, self.rows.given) or self._late_starts.rows == self._late_starts.resuming:
            return begin
        return None

    def number_at_risk(self, group: int, times: np.ndarray) -> np.ndarray:
        """Count a group's rows at risk; when the clock starts, those that start then too."""
        rows = self.rows.by_group[group]
        numbers = np.zeros(len(times))
        for at, time in enumerate(times):
            present = rows.stop >= time
            if rows.start is not None:
                present &= rows.start <= time if time == self._clock else rows.start < time
            numbers[at] = rows.count(present)
        return np.where(times < rows.begin, 0, numbers)
