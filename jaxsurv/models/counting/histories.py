"""Follow-up by group: all that an estimate without covariates holds."""

from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from jaxsurv.binning import Bins, Ranks, rank
from jaxsurv.data.clusters import require_clusters_in_each
from jaxsurv.data.outcome.subjects import refuse_split_rows
from jaxsurv.data.sample import Sample
from jaxsurv.data.tables.groups import Groups, level_labels
from jaxsurv.errors import DataError, naming_subjects, warn
from jaxsurv.memory import require_memory
from jaxsurv.models.counting.grouping import members
from jaxsurv.models.counting.risk_table import RiskTable

_OUTCOME = ("start", "stop", "ending", "origin", "opening")
_PER_ROW = (*_OUTCOME, "weights", "counts", "unit", "subject", "group")


@dataclass(frozen=True, eq=False)
class Histories:
    """The name of every field but the last two is part of the file format."""

    start: np.ndarray | None
    stop: np.ndarray
    ending: np.ndarray  # among the `kinds`, or -1 for censoring
    weights: np.ndarray | None
    counts: np.ndarray | None
    unit: np.ndarray | None  # codes of the clusters or subjects, unless rows are independent
    clustered: bool  # whether the copies of a row are in one unit too
    subject: np.ndarray | None
    group: np.ndarray
    levels: pd.Index  # of the groups, with a level for each column that names them
    kinds: pd.Index  # of event, or the states
    header: list[str]
    notes: list[str]
    origin: np.ndarray | None = None  # the state that each row is spent in
    opening: np.ndarray | None = None  # whether a row is its subject's first
    in_pieces: bool = False  # whether rows look like pieces of follow-up, and have no `subject`
    given: float | None = None  # the estimate uses only follow-up beyond this time
    unit_labels: pd.Index | None = field(default=None, kw_only=True)
    position: np.ndarray | slice | None = field(default=None, kw_only=True)  # among all the rows

    @classmethod
    def of(cls, sample: Sample, groups: Groups) -> "Histories":
        require_clusters_in_each(sample, groups)
        units, causes = sample.cluster or sample.subject, sample.kinds_of_event
        if units is None:
            unit, labels = None, sample.index if sample.kept.all() else sample.labels
        elif sample.cluster is None and len(units.levels) == len(sample.stop):
            unit, labels = None, level_labels(units.levels)[units.codes]
        else:
            unit, labels = units.codes, level_labels(units.levels)
        return cls(
            sample.start,
            sample.stop,
            causes.codes,
            sample.weights,
            sample.counts,
            unit,
            sample.cluster is not None,
            None if sample.subject is None else sample.subject.codes,
            groups.codes.astype(np.int16),
            groups.levels,
            causes.levels.rename("cause"),
            [*filter(None, [sample.formula]), ", ".join(sample.facts())],
            list(sample.notes),
            in_pieces=units is None and sample.late_starts.look_split,
            unit_labels=labels,
        )

    @classmethod
    def of_subjects(cls, sample: Sample, groups: Groups) -> "Histories":
        """Also check the subjects' rows, as an estimate must whose errors are always robust."""
        rows = cls.of(sample, groups)
        if rows.in_pieces:
            refuse_split_rows("they would get other errors")
        counted = rows.unit is not None and not rows.clustered and rows.counts is not None
        if counted and pd.Series(rows.counts).groupby(rows.unit).nunique().max() > 1:
            raise DataError("A subject's rows differ in their `counts`. Give them all the same.")
        if sample.subject is None:
            return rows
        return replace(rows, notes=rows.notes + _changes_of_group(sample.subject, groups))

    def take(self, rows: np.ndarray | slice) -> "Histories":
        parts: Any = {name: v[rows] for name in _PER_ROW if (v := getattr(self, name)) is not None}
        return replace(self, position=rows, **parts)

    @cached_property
    def by_group(self) -> list["Histories"]:
        """Each group's rows, without those that end by `given`."""
        chosen = members(Groups(self.group, self.levels))
        if self.given is not None:
            every = np.arange(len(self.stop))
            chosen = [every[rows][self.stop[rows] > self.given] for rows in chosen]
        return [self.take(rows) for rows in chosen]

    def saved(self) -> dict[str, Any]:
        """Put the rows in order of time, and number the units afresh, so as to tell no more."""
        saved = self.take(np.lexsort((self.ending, self.stop))).__getstate__()
        for name in ("unit", "subject"):
            if saved[name] is not None:
                saved[name] = pd.factorize(saved[name])[0]
        del saved["unit_labels"], saved["position"]
        return saved

    def __getstate__(self) -> dict[str, Any]:
        return {part.name: getattr(self, part.name) for part in fields(self)}

    @cached_property
    def groups(self) -> pd.Index:
        """The groups' labels."""
        labels = level_labels(self.levels)
        return labels.rename(labels.name or "group")

    @property
    def weighted(self) -> bool:
        return self.weights is not None

    @cached_property
    def copies(self) -> np.ndarray:
        return np.ones(len(self.stop)) if self.counts is None else self.counts

    def count(self, marked: np.ndarray | None = None) -> int:
        """Count the rows, or the `marked` ones, with their copies."""
        return int(self.copies.sum() if marked is None else self.copies @ marked)

    @cached_property
    def weight(self) -> np.ndarray:
        """What each row counts for, with its copies."""
        return self.copies if self.weights is None else self.weights * self.copies

    @cached_property
    def influence_scale(self) -> np.ndarray:
        """What multiplies the derivative in a row's weight. Independent copies add in squares."""
        if self.clustered or self.counts is None:
            return self.weight
        return self.weight / np.sqrt(self.counts)

    @cached_property
    def begin(self) -> float:
        """The first entry, or `given` if that is later."""
        entry = 0.0 if self.start is None else float(self.start.min(initial=np.inf))
        return entry if self.given is None else max(entry, self.given)

    @cached_property
    def end(self) -> float:
        return float(self.stop.max(initial=-np.inf))

    @cached_property
    def table(self) -> RiskTable:
        return RiskTable(self.start, self.stop, self.ending >= 0, self.weight)

    @property
    def bins(self) -> Bins:
        return self.table.event_bins

    @cached_property
    def units(self) -> np.ndarray:
        """The places of these rows' independent units among all those of the estimate."""
        if self.unit is not None:
            return self._unit_ranks[0]
        return self.position if isinstance(self.position, np.ndarray) else np.arange(len(self.stop))

    def blank_influence(self, times: int) -> tuple[np.ndarray, pd.Index]:
        """Give ``[units, groups, times]`` zeros, and the labels of the units."""
        if self.in_pieces:
            refuse_split_rows("each piece would get an influence of its own")
        units = len(self.stop) if self.unit is None else self.unit.max() + 1
        groups = len(self.groups)
        require_memory(
            32.0 * units * groups * times,
            f"The influence of {units:,} units on {groups:,} curves at {times:,} times",
            "Pass fewer `times`.",
        )
        labels = self.unit_labels
        if labels is None:  # a file or a scan has none
            labels = pd.Index([f"unit {number}" for number in range(units)])
        return np.zeros((len(labels), groups, times)), labels

    @cached_property
    def _unit_ranks(self) -> Ranks:
        assert self.unit is not None
        return rank(self.unit)

    def by_unit(self, derivatives: np.ndarray) -> np.ndarray:
        """Turn ``[rows, m]`` derivatives in the rows' weights into ``[units, m]`` influence."""
        influence = derivatives * self.influence_scale[:, None]
        if self.unit is None:
            return influence
        return np.column_stack([np.bincount(self._unit_ranks[1], by_row) for by_row in influence.T])

    def shared_units(self, other: "Histories") -> tuple[np.ndarray, np.ndarray]:
        """Find the units that two groups have in common, among the `units` of each."""
        if self.unit is None:
            return np.zeros(0, int), np.zeros(0, int)
        return np.intersect1d(self.units, other.units, True, return_indices=True)[1:]

    def first_gap(self) -> float | None:
        """Find the first time that nobody outlasts, although others enter later."""
        if self.start is None or not len(self.stop):
            return None
        first, last, time, _ = self.table.exits
        entered = np.cumsum(np.bincount(first, minlength=len(time)))
        left = np.cumsum(np.bincount(last))
        # A censored row may be continued by one that starts at that very time.
        starting = np.searchsorted(np.sort(self.start), time, "right") - entered
        resumed = (starting > 0) & (np.bincount(last, self.ending < 0) > 0)
        emptied = np.flatnonzero(((entered == left) & ~resumed)[:-1])
        return float(time[emptied[0]]) if len(emptied) else None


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
