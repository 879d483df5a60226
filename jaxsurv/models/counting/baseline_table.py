"""Describe the groups of a cohort at entry, and how far apart they are."""

import os
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxsurv.data.follow_up.pieces import OUTCOME
from jaxsurv.data.given import Column, Data
from jaxsurv.data.outcome.subjects import late_starts
from jaxsurv.data.tables.columns import Table, as_series, categories, kind_of, numbers, shared_index
from jaxsurv.errors import DataError, quoted, refuse_rows, suggestion
from jaxsurv.results.documents.sheet import Row, Sheet
from jaxsurv.results.documents.writers import write_sheet
from jaxsurv.results.labels import Labels
from jaxsurv.results.report import Report, Reported

_MOST_GROUPS, _MOST_LEVELS = 20, 100
_NAMED_AS_ID = re.compile(r"(^|[\W_]|subj|pat|patient)id$|^mrn$", re.I)
_FIGURES = ("n", "percent", "mean", "sd", "median", "q1", "q3")
Names = str | Sequence[str]


class _Line(NamedTuple):
    variable: str
    level: object  # None on a variable's own line
    kind: str  # "count", "mean", "median", "share" or "missing"; empty for a heading
    figures: dict[str, np.ndarray]  # each has a value for all rows, and then for each group
    smd: float = np.nan


def baseline_table(
    data: Data,
    variables: Names | None = None,
    *,
    by: str | None = None,
    weights: Column = None,
    median: Names = (),
    categorical: Names = (),
    labels: Mapping[Any, str] | None = None,
) -> "BaselineTable":
    """Summarise patients' characteristics by group, with standardised differences.

    Numbers get a mean and standard deviation. Text, categories, flags and 0/1 columns get counts
    and percentages of the values that are known. Missing values are counted on a line of their own.

    Args:
        data: a table with a row for each of n patients.
        variables: the columns to describe; by default all the others, but for dates and for
            those named as ids, such as ``id`` and ``patient_id``.
        by: the column of groups. Rows without one are left out, and counted.
        weights: a column name or ``[n]`` sampling or balancing weights. Counts are then their sums.
        median: the columns to give as a median with quartiles instead.
        categorical: the columns of numbers to take as codes.
        labels: what to print for a column's name, or for a pair of name and level.

    Example:
        >>> table = js.baseline_table(cohort, ["age", "sex", "albumin"], by="access")

    References:
        Austin and Stuart (2015), Statistics in Medicine 34, 3661-3679. Yang and Dalton (2012), SAS
        Global Forum, paper 335.
    """
    table = Table(data)
    _refuse_pieces(table)
    reserved = [name for name in (by, weights) if isinstance(name, str)]
    if variables is None:
        others = (n for n in table.names if n not in reserved and not _NAMED_AS_ID.search(n))
        variables = [n for n in others if kind_of(table[n]) != "time"]
    names, shown = _list(variables), Labels.of(labels, table.names)
    for option, given in (("median", _list(median)), ("categorical", _list(categorical))):
        for name in (name for name in given if name not in names):
            raise DataError(f"`{option}` names no variable `{name}`. {suggestion(name, names)}")
    if both := set(_list(median)) & set(_list(categorical)):
        raise DataError(f"{quoted(both)} is in both `median` and `categorical`. Choose one.")
    rows = _Rows.of(table, by, weights)
    lines = [_Line("n", None, "count", {"n": rows.total(np.ones(len(rows.group)))})]
    for name in names:
        values = table[name].set_axis(rows.labels)[rows.kept]
        lines += _describe(values, name, rows, name in _list(median), name in _list(categorical))
    left_out = len(rows.kept) - len(rows.group)
    notes = [f"Rows left out, without a group or a positive weight: {left_out:,}."] * bool(left_out)
    result = BaselineTable(lines, ["all", *rows.levels], by, weights is not None, shown, notes)
    result._sheet()  # looks up every level's label
    shown.warn_of_unused_levels()
    return result


def _refuse_pieces(table: Table) -> None:
    """Recognise what `split` and `time_updated` return, in which a patient has several rows."""
    if not all(name in table.names for name in OUTCOME):
        return
    if any(kind_of(table[name]) != "number" for name in ("start", "stop")):
        return
    start, stop = (numbers(table[name], name) for name in ("start", "stop"))
    known = start < stop
    if not known.any():
        return
    continued = np.zeros(known.sum(), bool)  # a row may follow an event too
    if late_starts(start[known], stop[known], continued, np.ones(known.sum())).look_split:
        raise DataError(
            "These (start, stop] rows look like pieces of longer follow-up, so a patient would "
            "count once for each. Pass each patient's first row, as in "
            '`rows.sort_values("start").drop_duplicates("id")`. If every row is a different '
            "patient, drop the column `start`."
        )


def _refuse_identifier(values: pd.Categorical, name: str) -> None:
    """A table is made to be shared, and would list every id."""
    if len(values.categories) > max(0.9 * np.sum(values.codes >= 0), 5):
        raise DataError(
            f"`{name}` has a different value in nearly every row, as an id does. Leave it out, by "
            "naming the `variables` to describe."
        )


def _list(names: Names) -> list[str]:
    return [names] if isinstance(names, str) else list(dict.fromkeys(names))


class _Rows(NamedTuple):
    labels: pd.Index
    kept: np.ndarray
    group: np.ndarray  # of the kept rows
    weight: np.ndarray
    levels: list[object]

    @classmethod
    def of(cls, table: Table, by: str | None, weights: Column) -> "_Rows":
        labels = pd.RangeIndex(len(table)) if table.index is None else table.index
        weight = np.ones(len(table))
        if weights is not None:
            given = table[weights] if isinstance(weights, str) else weights
            shared_index({"data": table, "weights": given})
            weight = numbers(as_series(given, "weights"), "weights", labels)
            refuse_rows(weight < 0, "`weights` is negative", "It must be zero or more.", labels)
        if not isinstance(by, str | None):
            raise DataError("`by` must be the name of one column.")
        kept = (weight > 0) & (True if by is None else table[by].notna().to_numpy())
        if not kept.any():
            raise DataError("There are no rows to describe. Check `by` and `weights` for gaps.")
        if by is None:
            return cls(labels, kept, np.zeros(kept.sum(), int), weight[kept], [])
        groups = categories(table[by][kept], by)
        _refuse_identifier(groups, by)
        if len(groups.categories) > _MOST_GROUPS:
            raise DataError(
                f"`{by}` makes {len(groups.categories):,} groups; the limit is {_MOST_GROUPS}. "
                "Band it, or pool some."
            )
        return cls(labels, kept, groups.codes, weight[kept], groups.categories.tolist())

    def members(self) -> Iterator[np.ndarray]:
        """Mark all the rows, and then each group's."""
        yield np.ones(len(self.group), bool)
        yield from (self.group == at for at in range(len(self.levels)))

    def total(self, values: np.ndarray) -> np.ndarray:
        by_group = np.bincount(self.group, self.weight * values)
        return np.r_[by_group.sum(), by_group[: len(self.levels)]]


def _describe(
    values: pd.Series, name: str, rows: _Rows, median: bool, categorical: bool
) -> list[_Line]:
    known, numeric = values.notna().to_numpy(), kind_of(values) == "number"
    if kind_of(values) == "time" and not categorical:
        raise DataError(f"`{name}` holds dates or durations. Describe its year, or its days.")
    if categorical or not (median or kind_of(values) != "label"):
        lines = _shares(categories(values, name), name, rows)
    elif numeric and not median and known.any() and values[known].isin([0, 1]).all():
        flags = pd.Categorical.from_codes(
            np.nan_to_num(numbers(values, name), nan=-1).astype(int), [0, 1]
        )
        heading, _, present = _shares(flags, name, rows)
        lines = [heading._replace(kind="share", figures=present.figures)]
    else:
        lines = [_measured(numbers(values, name, values.index), name, rows, median)]
    missing = _Line(name, "missing", "missing", {"n": rows.total(~known)})
    return lines + [missing] * (not known.all())


def _measured(x: np.ndarray, name: str, rows: _Rows, median: bool) -> _Line:
    parts, order = [], np.argsort(x)
    x, weight = x[order], rows.weight[order]
    for member in rows.members():
        own = member[order] & ~np.isnan(x)
        parts.append(_moments_and_quartiles(x[own], weight[own]))
    figures = dict(zip(("n", "mean", "sd", "q1", "median", "q3"), np.transpose(parts), strict=True))
    smd = _largest(figures["mean"][1:, None], figures["sd"][1:, None, None] ** 2)
    return _Line(name, None, "median" if median else "mean", figures, smd)


def _moments_and_quartiles(ordered: np.ndarray, weight: np.ndarray) -> list[float]:
    if not len(ordered):
        return [0, *[np.nan] * 5]
    total, shifted = weight.sum(), ordered - ordered[0]  # so that a constant has no spread at all
    mean, spare = weight @ shifted / total, total - weight @ weight / total
    sd = np.sqrt(weight @ (shifted - mean) ** 2 / spare) if len(ordered) > 1 else np.nan
    # Where the weight below a value is exactly the quartile's, take the middle of the gap above.
    share, quartiles = np.cumsum(weight) / total, np.array([0.25, 0.5, 0.75])
    low, high = (ordered[np.searchsorted(share, quartiles + off)] for off in (-1e-12, 1e-12))
    return [total, ordered[0] + mean, sd, *(low + high) / 2]


def _shares(values: pd.Categorical, name: str, rows: _Rows) -> list[_Line]:
    levels = values.categories.tolist()
    if len(levels) > _MOST_LEVELS:
        raise DataError(
            f"`{name}` has {len(levels):,} levels; the limit is {_MOST_LEVELS}. If it is an id, "
            "leave it out of `variables`."
        )
    _refuse_identifier(values, name)
    known = rows.total(values.codes >= 0)
    counts = np.reshape(
        [rows.total(values.codes == at) for at in range(len(levels))], (-1, len(known))
    )
    shares = counts / np.where(known > 0, known, np.nan)
    others = shares[1:, 1:].T  # the first level follows from the rest
    variances = others[..., None] * (np.eye(others.shape[1]) - others[:, None])
    heading = _Line(name, None, "", {"n": known}, _largest(others, variances))
    figures = ({"n": n, "percent": 100 * share} for n, share in zip(counts, shares, strict=True))
    return [
        heading,
        *(_Line(name, v, "share", own) for v, own in zip(levels, figures, strict=True)),
    ]


def _largest(means: np.ndarray, variances: np.ndarray) -> float:
    """Give the largest Mahalanobis distance between two groups, by their average variance."""
    distances = []
    for one, other in combinations(range(len(means)), 2):
        apart, pooled = means[one] - means[other], (variances[one] + variances[other]) / 2
        if np.isnan(pooled).any():
            continue  # one of the two has too few values
        solved = np.linalg.pinv(pooled, 1e-12, hermitian=True) @ apart
        # What differs between two groups, and varies within neither, parts them entirely.
        parted = np.linalg.norm(pooled @ solved - apart) > 1e-6 * np.linalg.norm(apart)
        distances.append(np.inf if parted else np.sqrt(abs(apart @ solved)))
    return max(distances, default=np.nan)


@dataclass(frozen=True, repr=False, eq=False)
class BaselineTable(Reported):
    """What `baseline_table` returns. It prints as a paper's first table."""

    _lines: list[_Line]
    _groups: list[object]
    _by: str | None
    _weighted: bool
    _labels: Labels
    _notes: list[str]

    def to_frame(self) -> pd.DataFrame:
        """Give the figures, in a row for each variable, level and group.

        Returns:
            ``variable``, ``level``, ``group`` (None for all rows), ``n``, ``percent``, ``mean``,
            ``sd``, ``median``, ``q1`` and ``q3``. A variable's own rows, without a level, have its
            ``smd``: the largest absolute standardised difference between two groups.
        """
        records = [
            {"variable": line.variable, "level": line.level, "group": group if at else None}
            | {
                name: line.figures[name][at] if name in line.figures else np.nan
                for name in _FIGURES
            }
            | {"smd": line.smd}
            for line in self._lines
            for at, group in enumerate(self._groups)
        ]
        frame = pd.DataFrame(records, dtype=object)
        return frame.astype(dict.fromkeys((*_FIGURES, "smd"), float))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the table, in a format that `RatioTable.save` knows by its suffix."""
        write_sheet(self._sheet(), self.to_frame(), path)

    def _cells(self, line: _Line) -> list[str]:
        decimals, figures = int(self._weighted), line.figures
        if line.kind in ("mean", "median"):
            # Three digits of the spread, and as many places for the rest.
            spread = figures["sd"][0] if figures["sd"][0] > 0 else 1
            if line.kind == "median":  # two digits will do, of a spread that no outlier sets
                spread = 10 * (figures["q3"][0] - figures["q1"][0]) or spread
            decimals = max(2 - int(np.floor(np.log10(spread))), 0) if spread > 0 else 0
        pattern = {
            "": "",
            "share": "{n} ({percent}%)",
            "mean": "{mean} ({sd})",
            "median": "{median} ({q1} to {q3})",
        }.get(line.kind, "{n}")

        def spelt(name: str, value: float) -> str:
            return "-" if np.isnan(value) else f"{value:,.{1 if name == 'percent' else decimals}f}"

        return [
            pattern.format(**{name: spelt(name, own[at]) for name, own in figures.items()})
            for at in range(len(self._groups))
        ]

    def _sheet(self) -> Sheet:
        suffixes, labels = {"mean": ", mean (SD)", "median": ", median (quartiles)"}, self._labels
        compared, rows = len(self._groups) > 2, []
        for line in self._lines:
            own = line.level is None
            name = labels[line.variable] + suffixes.get(line.kind, "")
            name = name if own else labels.level(line.variable, line.level, line.level)
            smd = ["" if np.isnan(line.smd) else f"{line.smd:.3f}"] * compared
            rows.append(Row([name, *self._cells(line), *smd], heading=own, indent=not own))
        groups = [labels.level(str(self._by), group, group) for group in self._groups[1:]]
        which = "largest " * (len(self._groups) > 3)
        notes = [f"SMD is the {which}absolute standardised difference between two groups."]
        title = "Weighted baseline" if self._weighted else "Baseline"
        title += " characteristics" + ("" if self._by is None else f" by {labels[self._by]}")
        header = ["Variable", "all", *groups, *["SMD"] * compared]
        return Sheet(title, header, rows, notes * compared + self._notes)

    def _report(self) -> Report:
        return self._sheet().report()
