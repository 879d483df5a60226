"""Follow-up by group without covariates: all that the model-free estimates hold, and save."""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from jaxsurv.binning import Bins, bin_rows, count_at_risk
from jaxsurv.data.clusters import require_clusters_in_each
from jaxsurv.data.sample import Sample
from jaxsurv.data.tables.groups import Groups, level_labels
from jaxsurv.errors import DataError, naming_subjects, warn
from jaxsurv.models.counting.grouping import members
from jaxsurv.models.counting.subjects import Subjects

_PER_ROW = ("start", "stop", "ending", "origin", "opening", "weights", "counts", "unit", "group")


def _changes_of_group(subject: Groups, groups: Groups) -> list[str]:
    last = np.zeros(len(subject.levels), groups.codes.dtype)
    last[subject.codes] = groups.codes
    if not len(moved := np.unique(subject.codes[last[subject.codes] != groups.codes])):
        return []
    note = naming_subjects("rows in several groups", level_labels(subject.levels[moved]))
    warn(
        f"{note} Each curve is for someone who has that group's rates throughout, and describes no "
        "group of subjects. For that, group by a value known at entry."
    )
    return [note]


@dataclass(frozen=True, eq=False)
class Histories:
    """Every field's name is part of the file format."""

    start: np.ndarray | None
    stop: np.ndarray
    ending: np.ndarray  # among the `kinds`, or -1 for censoring
    weights: np.ndarray | None
    counts: np.ndarray | None
    unit: np.ndarray | None  # codes of the clusters or subjects, unless rows are independent
    clustered: bool  # whether the copies of a row are in one unit too
    group: np.ndarray
    groups: pd.Index
    kinds: pd.Index  # of event, or the states
    clock: float | None  # the time at which everyone's clock starts, if there is one
    header: list[str]
    notes: list[str]
    origin: np.ndarray | None = None  # the state that each row is spent in
    opening: np.ndarray | None = None  # whether a row is its subject's first

    @classmethod
    def of(cls, sample: Sample, groups: Groups) -> "Histories":
        require_clusters_in_each(sample, groups)
        if sample.cluster is None:
            sample.require_subjects("they would get other errors")
        units, notes = sample.cluster or sample.subject, list(sample.notes)
        if sample.cluster is None and units is not None and len(units.levels) == len(sample.stop):
            units = None
        counted = sample.cluster is None and sample.counts is not None
        if units and counted and pd.Series(sample.counts).groupby(units.codes).nunique().max() > 1:
            raise DataError("A subject's rows differ in their `counts`. Give them all the same.")
        if sample.subject is not None:
            notes += _changes_of_group(sample.subject, groups)
        labels, causes = level_labels(groups.levels), sample.kinds_of_event
        return cls(
            sample.start,
            sample.stop,
            causes.codes,
            sample.weights,
            sample.counts,
            None if units is None else units.codes,
            sample.cluster is not None,
            groups.codes,
            labels.rename(labels.name or "group"),
            causes.levels.rename("cause"),
            Subjects(sample, groups.codes).origin(None),
            [*filter(None, [sample.formula]), ", ".join(sample.facts())],
            notes,
        )

    def take(self, rows: np.ndarray | slice) -> "Histories":
        parts: Any = {name: v[rows] for name in _PER_ROW if (v := getattr(self, name)) is not None}
        return replace(self, **parts)

    def by_group(self) -> list["Histories"]:
        return [self.take(rows) for rows in members(Groups(self.group, self.groups))]

    def saved(self) -> dict[str, Any]:
        """Put the rows in order of time, and number the units afresh, so as to tell no more."""
        rows = self.take(np.lexsort((self.ending, self.stop)))
        rows = rows if rows.unit is None else replace(rows, unit=pd.factorize(rows.unit)[0])
        return {part.name: getattr(rows, part.name) for part in fields(self)}

    def __getstate__(self) -> dict[str, Any]:
        return {part.name: getattr(self, part.name) for part in fields(self)}

    @cached_property
    def copies(self) -> np.ndarray:
        return np.ones(len(self.stop)) if self.counts is None else self.counts

    @cached_property
    def mass(self) -> np.ndarray:
        return self.copies if self.weights is None else self.weights * self.copies

    @property
    def pull(self) -> np.ndarray:
        """What a row's influence is multiplied by. Independent copies add their squares."""
        return self.mass if self.clustered or self.counts is None else self.mass / self.counts**0.5

    @property
    def span(self) -> tuple[float, float]:
        return 0.0 if self.start is None else self.start.min(), self.stop.max()

    @cached_property
    def bins(self) -> Bins:
        return bin_rows(self.stop, self.ending >= 0, self.start)

    def at_events(self, chosen: np.ndarray, values: np.ndarray | None = None) -> np.ndarray:
        """Total the `chosen` rows' mass at each event time; they must end in events."""
        values, rows = self.mass if values is None else values, np.flatnonzero(chosen)
        return np.bincount(self.bins.last[rows], values[rows], len(self.bins.time)).astype(float)

    def at_risk(self, chosen: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Give the mass of the `chosen` rows at risk at each event time, and their exact number."""
        (first, last, time, _), keep = self.bins, 1 if chosen is None else chosen
        number = count_at_risk(self.bins, self.copies * keep)
        if self.weights is None:
            return number, number
        mass, size = self.mass * keep * (first <= last), len(time) + 1
        change = np.bincount(last + 1, mass, size).astype(np.longdouble)
        change -= np.bincount(first, mass, size)
        return np.cumsum(change[::-1])[::-1][1:].astype(float) * (number > 0), number

    def number_at_risk(self, times: np.ndarray) -> np.ndarray:
        """Count the rows at risk; when the clock starts, those that start then too."""
        start = np.zeros(1) - np.inf if self.start is None else self.start
        entered = (start <= t if t == self.clock else start < t for t in times)
        found = [
            self.copies @ (own & (self.stop >= t)) for own, t in zip(entered, times, strict=True)
        ]
        return np.where(times < self.span[0], 0, found)

    def by_unit(self, influence: np.ndarray) -> np.ndarray:
        """Give each unit's influence, from that of each row's weight."""
        influence = self.pull * influence
        return influence if self.unit is None else np.bincount(self.unit, influence)
