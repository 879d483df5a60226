"""Tell which (start, stop] rows are one subject's, for the summaries that are about subjects."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from jaxsurv.data.outcome.subjects import count_subjects, refuse_split_rows
from jaxsurv.data.sample import Sample
from jaxsurv.data.tables.round_off import merge_times


class Subjects:
    """`subject` names the subjects. So does `cluster`, unless one has two rows at risk at once.

    Clusters of that kind are families or facilities, and then every row stands for itself.
    """

    def __init__(self, sample: Sample, groups: np.ndarray) -> None:
        self.sample, self.groups, self._ids = sample, groups, sample.subject or sample.cluster

    @cached_property
    def _order(self) -> np.ndarray | None:
        """The rows by subject and then by time; None if there is no telling."""
        sample = self.sample
        if sample.start is None or self._ids is None:
            return None
        order = np.lexsort((sample.start, self._ids.codes))
        same = np.diff(self._ids.codes[order]) == 0
        overlaps = sample.start[order[1:]] < sample.stop[order[:-1]]
        clash = overlaps | (np.diff(sample.row_counts[order]) != 0)
        return None if (same & clash).any() else order

    @property
    def known(self) -> bool:
        return self._order is not None

    @property
    def in_doubt(self) -> bool:
        """Whether the rows look like pieces of longer follow-up, and nothing says whose."""
        return self.sample.subject is None and not self.known and self.sample.late_starts.look_split

    def count(self, given: float | None) -> np.ndarray:
        """Count the subjects who are in each group, at some time after `given`."""
        assert self._ids is not None
        kept = self.sample.stop > (-np.inf if given is None else given)
        counts = self.sample.row_counts[kept]
        found = count_subjects(self._ids.codes[kept], counts, self.groups[kept])
        return np.pad(found, (0, self.groups.max() + 1 - len(found)))

    def require_known(self, consequence: str) -> None:
        if self.in_doubt:
            refuse_split_rows(consequence)

    def continued(self) -> np.ndarray | None:
        """Mark the rows whose subject carries on in the same group, without a break."""
        sample, order = self.sample, self._order
        if order is None:
            return None
        assert sample.start is not None and self._ids is not None
        this, following = order[:-1], order[1:]
        marks = np.zeros(len(order), bool)
        marks[this] = (
            (self._ids.codes[this] == self._ids.codes[following])
            & (self.groups[this] == self.groups[following])
            & (sample.stop[this] == sample.start[following])
        )
        return marks

    def follow_up(self, given: float | None) -> tuple[Sample, np.ndarray]:
        """Give a row for each subject in each of its groups, and that group.

        Time runs from the subject's entry into the group to the end of its last row in any
        group, and the event is to be censored then. A subject keeps its weight at entry, and
        is left out of a group that it was not in after `given`.
        """
        sample, order = self.sample, self._order
        entering = leaving = np.arange(len(sample.stop))
        stays = sample.stop
        if order is not None:
            assert self._ids is not None
            owner = self._ids.codes[order]
            spell = owner * (self.groups.max() + 1) + self.groups[order]
            first = np.unique(spell, return_index=True)[1]
            latest = np.unique(spell[::-1], return_index=True)[1]
            entering, stays = order[first], sample.stop[order[::-1][latest]]
            leaving = order[np.searchsorted(owner, owner[first], "right") - 1]
        if given is not None:
            entering, leaving = entering[stays > given], leaving[stays > given]
        start, stop = None, sample.stop[leaving]
        if sample.start is not None:
            entry = sample.start[entering]
            # Only those who outlast `given` are here, which is late entry on the new scale.
            start = np.maximum((-np.inf if given is None else given) - entry, 0)
            start, stop = np.split(merge_times(np.r_[start, stop - entry])[0], 2)
            start = np.minimum(start, np.nextafter(stop, -np.inf))  # merging must empty no row
        weights, counts, cluster = sample.weights, sample.counts, sample.cluster
        spells = replace(
            sample,
            start=start,
            stop=stop,
            event=~sample.event[leaving],
            weights=None if weights is None else weights[entering],
            counts=None if counts is None else counts[entering],
            cluster=None if cluster is None else replace(cluster, codes=cluster.codes[entering]),
            subject=None,
        )
        return spells, self.groups[entering]

    def origin(self, given: float | None) -> float | None:
        """Give the time at which everyone's clock starts, if there is one."""
        earliest = 0.0 if self.sample.start is None else float(self.sample.start.min())
        if given is not None and given >= earliest:
            return given
        late = self.sample.late_starts
        return earliest if earliest == 0 or late.rows == late.resuming else None
