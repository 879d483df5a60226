"""Validated arrays, ready for a model: the one form in which data leaves this layer."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxsurv.binning import Bins, Ranks, bin_rows, count_at_risk, place_rows, whole
from jaxsurv.data.formula.coding import check_size
from jaxsurv.data.formula.context import Context
from jaxsurv.data.formula.design_spec import DesignSpec, build_design, factors_of, plain_design
from jaxsurv.data.formula.evaluation import first_dependent
from jaxsurv.data.formula.expressions import Expression, from_tree
from jaxsurv.data.formula.meanings import learning_calls
from jaxsurv.data.inputs import Inputs, labelled_code_notes
from jaxsurv.data.outcome.between import BetweenOutcome
from jaxsurv.data.outcome.intervals import GroupedOutcome
from jaxsurv.data.outcome.subjects import (
    LateStarts,
    count_subjects,
    irregular_rows,
    late_starts,
    refuse_split_rows,
    subject_notes,
)
from jaxsurv.data.outcome.surv import refuse_empty_intervals
from jaxsurv.data.tables import round_off
from jaxsurv.data.tables.columns import Columns, kind_of, numbers
from jaxsurv.data.tables.groups import Groups
from jaxsurv.errors import DataError, listing, refuse_rows, require_choice

LEAST_UNITS = 4  # independent ones, for the robust variance of a single estimate


def names_patients(column: object) -> bool:
    """Whether a column's name says that it holds patients' ids."""
    people = r"(patient|subject|person|participant)"
    pattern = rf"(({people}|u?subj|pat|pt|p)[\W_]?)?id|{people}|mrn"
    return re.fullmatch(pattern, str(column), re.I) is not None


class Entries(NamedTuple):
    """How many of a scan's subjects enter at each time. Its summary has all enter at `start`."""

    start: np.ndarray  # the stratum's first entry
    time: np.ndarray
    strata: np.ndarray
    counts: np.ndarray
    mass: np.ndarray
    censoring: np.ndarray | None  # the groups of that name


@dataclass(frozen=True)
class Sample:
    """Every per-row input but the covariates. The arrays are ours, not views of the caller's."""

    start: np.ndarray | None
    stop: np.ndarray
    event: np.ndarray  # bool
    weights: np.ndarray | None
    counts: np.ndarray | None
    offset: np.ndarray | None
    strata: Groups | None
    cluster: Groups | None
    index: pd.Index  # labels of all input rows
    kept: np.ndarray  # [input rows] bool
    n_dropped: int  # for missing values
    notes: tuple[str, ...]
    formula: str | None
    sources: Mapping[str, list[Expression | None]]
    context: Context
    grouped: GroupedOutcome | None  # the counts, if each row is an interval of a table
    scanned: bool = False  # whether the rows merely summarise a scan
    subject: Groups | None = None
    causes: Groups | None = None  # with -1 for censoring
    declared_causes: tuple[object, ...] = ()  # a categorical's, also those that no row has
    state: Groups | None = None  # that each row is spent in
    censoring: Groups | None = None  # that have their own distribution of censoring
    left: np.ndarray | None = None  # an event lies in (left, stop]
    background: np.ndarray | None = None  # the population's hazard
    entries: Entries | None = None  # for a scan with late entry
    recurrent: bool = False  # whether any subject's follow-up goes on after an event
    # The design's columns that rest on one independent unit, with the mean weight of its rows.
    lone_columns: Mapping[str, float] = field(default_factory=dict)
    doubts: tuple[str, ...] = ()  # what may explain an outcome without events
    # Copies of the columns that terms read, but for those that the design holds as they are.
    covariates: Mapping[str, Any] = field(default_factory=dict)
    # Kept from merging times, to spare a second sort. `replace` drops it, so it cannot go stale.
    ranks: Ranks | None = field(default=None, init=False)

    def __getstate__(self) -> dict[str, object]:
        compact = {
            name: pd.Categorical(values) if kind_of(pd.Series(values)) == "label" else values
            for name, values in self.covariates.items()
        }
        return vars(self) | {"ranks": None, "covariates": compact}

    def with_covariates(self, rows: Inputs) -> "Sample":
        factors = [factor for term in rows.terms for factor in term]
        plain = {term[0].column_name for term in rows.terms if len(term) == 1}
        plain -= set(rows.context.columns_of(f for f in factors if f.column_name is None))
        read = {name: rows.cells.array(name) for name in rows.context.columns_of(factors)}
        kept = {
            n: v.copy() for n, v in read.items() if n not in plain or v.dtype.kind not in "biuf"
        }
        other = replace(self, covariates=kept)
        object.__setattr__(other, "ranks", self.ranks)
        return other

    @property
    def n(self) -> int:
        return len(self.stop) if self.counts is None else int(self.counts.sum())

    @property
    def n_rows(self) -> int:
        """How many rows a pass meets; for a scan, at most."""
        return self.n if self.scanned else len(self.stop)

    @property
    def n_events(self) -> int:
        if self.grouped is not None:
            return int(self.row_counts @ self.grouped.event)
        return int(self.event.sum() if self.counts is None else self.counts[self.event].sum())

    @property
    def kinds_of_event(self) -> Groups:
        """An outcome with one kind of event has the cause 1."""
        return self.causes or Groups(self.event.astype(np.int8) - 1, pd.Index([1]))

    def of_cause(self, code: int) -> "Sample":
        """Count only one kind of event as the event."""
        kinds = self.kinds_of_event
        return replace(self, event=kinds.codes == code, causes=kinds)

    @property
    def labels(self) -> pd.Index:
        return self.index[self.kept]

    @property
    def mean_weight(self) -> float:
        """The weights' scale. It is the events' mean, which splitting follow-up leaves alone."""
        if self.weights is None:
            return 1.0
        events = self.row_counts * self.event
        return float(np.average(self.weights, weights=events if events.any() else None))

    @property
    def row_weights(self) -> np.ndarray:
        return np.ones(len(self.stop)) if self.weights is None else self.weights

    @property
    def row_counts(self) -> np.ndarray:
        return np.ones(len(self.stop)) if self.counts is None else self.counts

    @property
    def row_strata(self) -> np.ndarray:
        return np.zeros(len(self.stop), int) if self.strata is None else self.strata.codes

    @property
    def mass(self) -> np.ndarray:
        """What each row counts for in a likelihood."""
        return self.row_weights if self.counts is None else self.row_weights * self.counts

    @property
    def strata_codes(self) -> np.ndarray | None:
        return None if self.strata is None else self.strata.codes

    @property
    def clustering(self) -> tuple[np.ndarray | None, int]:
        return (None, 0) if self.cluster is None else (self.cluster.codes, len(self.cluster.levels))

    @property
    def resampled(self) -> Groups | None:
        """The groups of rows that are independent of each other, unless single rows are."""
        if self.cluster is not None or self.subject is None or self.counts is not None:
            return self.cluster
        return self.subject if 1 < len(self.subject.levels) < len(self.stop) else None

    @property
    def expected_events(self) -> np.ndarray:
        """Each row's by its `background`: roughly, since a rate is known only at the row's end."""
        exposure = self.stop - (0 if self.start is None else self.start)
        return self.row_counts * exposure * self.background

    @property
    def late_starts(self) -> LateStarts:
        if self.start is None:
            return LateStarts(0, 0, 0, 0, 0)
        if (late := self.entries) is not None:
            return late_starts(late.time, self.stop, self.event, self.row_counts, late.counts)
        return late_starts(self.start, self.stop, self.event, self.row_counts)

    def require_subjects(self, consequence: str) -> None:
        """For an answer about people: raise if rows look split, and nothing says whose they are."""
        if self.subject is None and self.late_starts.look_split:
            refuse_split_rows(consequence)

    @property
    def parts_people(self) -> bool:
        """Whether taking rows as independent would part the rows of one person."""
        if self.resampled is not None or self.start is None:
            return False
        if self.subject is not None:
            return len(self.subject.levels) < len(self.stop)
        if self.late_starts.look_split:
            return True
        # Where events recur, a row continues one that is not censored.
        no_events = np.zeros(len(self.stop), bool)
        return replace(self, event=no_events).late_starts.beyond_chance

    def require_independent_rows(self, consequence: str) -> None:
        """For a jackknife or a resample: raise if it would part the rows of one person."""
        if not self.parts_people:
            return
        if self.subject is None:
            refuse_split_rows(consequence)
        if self.counts is None:
            raise DataError("All the rows are one subject's. These errors need many subjects.")
        raise DataError(
            "These errors must keep a subject's rows together, which `counts` prevent. Repeat each "
            "subject's rows under new ids, and leave out `counts`."
        )

    @property
    def share_of_person(self) -> np.ndarray:
        """Give `mass`, with a subject's divided among its rows by their lengths: ``[rows]``."""
        if self.subject is None or self.start is None:
            return self.mass
        length, codes = self.stop - self.start, self.subject.codes
        return self.mass * length / np.bincount(codes, length)[codes]

    def counts_without_repeats(self, columns: Sequence[Any]) -> np.ndarray:
        """Give the rows' counts, with zero where a subject has had these values already."""
        if self.subject is None:
            return self.row_counts
        table = pd.DataFrame(dict(enumerate([self.subject.codes, *columns])))
        return self.row_counts * ~table.duplicated().to_numpy()

    def are_people(self, groups: Groups) -> bool:
        """Whether most groups are single people, so that their labels are patients' ids."""
        if any(map(names_patients, groups.levels.names)):
            return True
        if self.scanned or self.counts is not None or self.grouped is not None:
            return False
        if self.subject is None:  # two rows at risk at once are two people
            several = len(irregular_rows(groups.codes, self.start, self.stop, self.event).overlap)
        else:
            several = int(np.sum(count_subjects(self.subject.codes, None, groups.codes) > 1))
            if (
                groups.levels.dtype.kind not in "iuf"
                and groups.levels.isin(self.subject.levels).any()
            ):
                return True  # as when a matched set is named after its case
        return bool(several < len(groups.levels) / 2)

    def for_variance(self, robust: bool | None) -> "Sample":
        """A sandwich must take a subject's rows together, if nothing else groups them."""
        if self.resampled is self.cluster or not self.wants_sandwich(robust):
            return self
        return replace(self, cluster=self.resampled)

    def take(self, rows: np.ndarray) -> "Sample":
        """Keep the rows marked. Strata, clusters and subjects keep their codes."""
        kept = self.kept.copy()
        kept[self.kept] = rows
        return self._chosen(rows, kept=kept)

    def repeated(self, rows: np.ndarray) -> "Sample":
        """Take rows by their positions, any number of times, as if they were all of the input."""
        return self._chosen(rows, kept=np.ones(len(rows), bool), index=pd.RangeIndex(len(rows)))

    def _chosen(self, rows: np.ndarray, **changes: Any) -> "Sample":
        arrays = ("start", "stop", "event", "weights", "counts", "offset", "left", "background")
        parts: Any = {n: v[rows] for n in arrays if (v := getattr(self, n)) is not None}
        for name in ("strata", "cluster", "subject", "causes", "state", "censoring"):
            if (groups := getattr(self, name)) is not None:
                parts[name] = replace(groups, codes=groups.codes[rows])
        covariates = {name: values[rows] for name, values in self.covariates.items()}
        return replace(self, covariates=covariates, **parts, **changes)

    def bins(self) -> Bins:
        return bin_rows(self.stop, self.event, self.start, self.strata_codes, self.ranks)

    def at_risk(self, bins: Bins, stratified: bool = True) -> np.ndarray:
        """Count the subjects at risk at each time of these rows' `bins`."""
        total = count_at_risk(bins, self.row_counts)
        if (late := self.entries) is not None:
            waiting = place_rows(bins, late.time, late.start, late.strata if stratified else None)
            total -= count_at_risk(waiting, late.counts)
        return total

    def require_in_memory(self, what: str) -> None:
        if self.scanned:
            raise DataError(
                f"{what} needs all rows at once, which a scan never holds. Load them with `read`."
            )

    def wants_sandwich(self, robust: bool | None) -> bool:
        require_choice("robust", robust, (None, True, False))
        clusters = self.clustering[1]
        if clusters == 1 or 0 < clusters < self.n_events:  # others may be a few single patients
            self.require_units()
        if robust is None:
            robust = self.cluster is not None or self.weights is not None or self.recurrent
        if robust:
            self.require_independent_rows("they would give the wrong robust errors")
        if not robust and self.cluster is not None:
            raise DataError(
                "`cluster` only affects the robust variance, but `robust=False`. Drop one of them; "
                "`model_cov` always holds the model-based variance."
            )
        return bool(robust)

    def require_units(self, coefficients: float = 1) -> None:
        """Raise unless there are enough independent units for a sandwich.

        With no more units than coefficients it is singular. With under four, even one estimate's
        Wald statistic has no finite mean. Either way, errors can come out tiny.
        """
        units = self.n if self.cluster is None else len(self.cluster.levels)
        least = max(LEAST_UNITS, round(coefficients) + 1)
        if units >= least:
            self._refuse_dominant_cluster()
            return
        needs = "A robust variance"
        if coefficients > 1:
            needs += f" of {round(coefficients):,} coefficients"
        if self.cluster is None:
            raise DataError(
                f"{needs} needs at least {least:,} independent units, and these data have "
                f"{units:,}. Fit fewer coefficients, or pass `robust=False`."
            )
        raise DataError(
            f"{needs} needs at least {least:,} clusters, and `cluster` has only {units:,}. If they "
            "are numbered within strata, as a survey's sampling units often are, give each its own "
            "number. Otherwise fit fewer coefficients, or use `strata()` or `frailty()` instead."
        )

    def _refuse_dominant_cluster(self) -> None:
        if self.cluster is None or self.scanned:
            return
        events = np.bincount(self.cluster.codes, self.row_counts * self.event)
        if events.max() > max(0.7 * events.sum(), 5):
            raise DataError(
                f"Cluster `{self.cluster.levels[np.argmax(events)]}` has most of the events, so "
                "robust errors would be far too small. Use smaller clusters, or `strata()`."
            )

    def require_events(self) -> None:
        if not self.event.any():
            raise DataError(self.without_events(", so there is nothing to fit"))

    def without_events(self, consequence: str = "") -> str:
        advice = " ".join(self.doubts) or "The event is 0 throughout; it must be coded 1 or True."
        advice = advice if self.left is None else "Every `right` is missing or infinite."
        advice = advice if self.causes is None else "All have the code that `censored` names."
        return f"None of the {self.n:,} rows used ends in an event{consequence}. {advice}"

    def spans(self, groups: Groups | None) -> tuple[np.ndarray, np.ndarray]:
        """Give each group's first entry and last exit."""
        codes = np.zeros(len(self.stop), np.int64) if groups is None else groups.codes
        size = 1 if groups is None else len(groups.levels)
        begin, end = np.full(size, 0.0 if self.start is None else np.inf), np.full(size, -np.inf)
        if self.start is not None:
            np.minimum.at(begin, codes, self.start)
        np.maximum.at(end, codes, self.stop)
        return begin, end

    def spread(self, values: np.ndarray) -> np.ndarray:
        """Put per-row results back among all input rows, with NaN for those dropped."""
        if len(values) == len(self.kept):
            return values
        whole = np.full((len(self.kept), *values.shape[1:]), np.nan)
        whole[self.kept] = values
        return whole

    def facts(self) -> list[str]:
        """Describe the rows for a printout."""
        facts = [f"n = {self.n:,}", f"events = {self.n_events:,}"]
        if self.left is not None:
            facts[1] += f" ({self.row_counts @ (self.left < self.stop):,.0f} in intervals)"
        if self.subject is not None:
            people = count_subjects(self.subject.codes, self.counts)[0]
            facts[:1] = [f"subjects = {people:,}", f"rows = {self.n:,}"]
        for name, groups in (("strata", self.strata), ("clusters", self.cluster)):
            if groups is not None:
                facts.append(f"{name} = {len(groups.levels):,}")
        return facts + ["sampling weights"] * (self.weights is not None)


def make_sample(rows: Inputs, merge_times: bool, moves: bool = False) -> Sample:
    """With `moves`, follow-up goes on after an event, and the caller checks subjects' rows."""
    require_choice("merge_times", merge_times, (True, False))
    labels, outcome = rows.labels, rows.outcome
    start, stop = outcome.start, outcome.time
    weightless = len(rows.index) - len(stop) - rows.n_incomplete
    notes = dropped_notes(rows.n_incomplete, rows.missing, weightless) + labelled_code_notes(rows)
    ranks = None
    if merge_times and not (whole(stop) and (start is None or whole(start))):
        ranks, merged = round_off.merge_ranks(stop if start is None else np.append(stop, start))
        if merged:
            notes += merged_note(merged)
            times = ranks[0][ranks[1]]
            start, stop = None if start is None else times[len(stop) :], times[: len(stop)]
            if start is not None:
                refuse_empty_intervals(start, stop, outcome.names, labels)

    for key in ("weights", "counts", "cluster", "state", "background"):
        if len(rows.extras.get(key, ())) > 1:
            raise DataError(f"`{key}` is given more than once. Give one column, in one place.")
    totals = {
        key: np.sum([numbers(values, name, labels) for name, values in parts.items()], axis=0)
        for key, parts in rows.extras.items()
        if key in ("weights", "counts", "offset", "background")
    }
    if "background" in totals:
        remedy = "It is the population's death rate, in the unit of the times."
        refuse_rows(totals["background"] < 0, "`background` is negative", remedy, labels)
    groups = {
        key: Groups.of(rows.extras[key])
        for key in ("strata", "cluster", "subject", "state", "censoring")
        if key in rows.extras
    }
    recurrent = False
    if "subject" in groups and not moves:
        event, clustered = outcome.event > 0, "cluster" in groups or "frailty" in rows.extras
        irregular = irregular_rows(groups["subject"].codes, start, stop, event)
        notes += subject_notes(groups["subject"], irregular, clustered)
        recurrent = len(irregular.after_event) > 0 and "frailty" not in rows.extras
    written = {} if rows.formula is None else rows.formula.outcome
    sample = Sample(
        start=start,
        stop=stop,
        event=outcome.event > 0,
        weights=totals.get("weights"),
        counts=totals.get("counts"),
        offset=totals.get("offset"),
        left=outcome.left if isinstance(outcome, BetweenOutcome) else None,
        background=totals.get("background"),
        strata=groups.get("strata"),
        cluster=groups.get("cluster"),
        subject=groups.get("subject"),
        causes=outcome.causes_met(),
        declared_causes=outcome.declared,
        state=groups.get("state"),
        censoring=groups.get("censoring"),
        index=rows.index,
        kept=rows.kept,
        n_dropped=rows.n_incomplete,
        notes=notes,
        formula=None if rows.formula is None else rows.formula.text,
        sources=rows.sources | {role: [source] for role, source in written.items()},
        context=rows.context.fitted(),
        recurrent=recurrent,
        doubts=tuple(rows.doubts),
        grouped=outcome if isinstance(outcome, GroupedOutcome) else None,
    )
    object.__setattr__(sample, "ranks", ranks)
    return sample


def make_design(
    rows: Inputs, sample: Sample, wide: bool = False
) -> tuple[DesignSpec, Columns | np.ndarray]:
    """Give the design and its ``[rows, columns]`` matrix, which may be the caller's own memory."""
    if rows.matrix is not None:
        check_size(rows.matrix.shape[1] * (not wide), 0, "The design")
        return plain_design([f"x{column}" for column in range(rows.matrix.shape[1])]), rows.matrix
    counts = _counts_for_learning(rows, sample)
    design, matrix = build_design(
        rows.terms, rows.cells, rows.context, counts, rows.finite, wide=wide
    )
    beside = [source for key in ("strata", "offset") for source in rows.sources.get(key, ())]
    if dependent := first_dependent(beside, rows.cells, sample.context):
        design = replace(design, unportable=design.unportable or dependent)
    return design, matrix


def _counts_for_learning(rows: Inputs, sample: Sample) -> np.ndarray | None:
    """Knots, centres and scales count a subject's equal rows once, however they were split."""
    factors = factors_of(rows.terms)
    calls = [from_tree(call) for f in factors for call in learning_calls(f.tree, rows.context)]
    if sample.subject is None or not calls:
        return rows.counts
    columns = [rows.cells.array(name) for name in rows.context.columns_of(calls)]
    return sample.counts_without_repeats(columns)


def dropped_notes(incomplete: int, missing: Mapping[str, int], weightless: int) -> tuple[str, ...]:
    where = listing(f"{name}: {count:,}" for name, count in missing.items())
    notes = [f"{_rows(incomplete)} dropped for missing values ({where})."] * bool(incomplete)
    return (
        *notes,
        *[f"{_rows(weightless)} dropped for a weight or count of zero."] * bool(weightless),
    )


def merged_note(merged: int) -> tuple[str, ...]:
    return (f"Times merged with a neighbour as equal up to round-off: {merged:,}.",) * bool(merged)


def _rows(count: int) -> str:
    return f"{count:,} row{'s' * (count != 1)}"
