"""Gather every per-row input, and drop incomplete rows by one positional mask."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxsurv.data import formula as formulas
from jaxsurv.data.columns import (
    Cells,
    Table,
    as_series,
    cells_of,
    is_table,
    known_finite,
    missing_cells,
    numbers,
    refuse_stray_text,
    shared_index,
    suspect_columns,
)
from jaxsurv.data.expressions import Expression, resolve
from jaxsurv.data.intervals import GroupedOutcome, Intervals
from jaxsurv.data.surv import Outcome, Surv
from jaxsurv.errors import DataError, listing, quoted, refuse_rows, warn


class NoRows(DataError):
    """No row is complete. In one block of a scan, that is no error."""


@dataclass
class Rows:
    """The complete rows of everything given, in input order."""

    outcome: Outcome
    cells: Cells  # the columns that expressions read
    matrix: np.ndarray | None  # covariates that came as an array
    terms: list[formulas.Term]
    context: Mapping[str, Any]
    # By keyword: the columns that make it up, and the expressions behind them (None for arrays).
    extras: dict[str, dict[str, pd.Series]]
    sources: dict[str, list[Expression | None]]
    index: pd.Index  # labels of all input rows
    kept: np.ndarray  # [input rows] bool
    formula: formulas.Formula | None
    missing: dict[str, int]
    n_incomplete: int
    timed: dict[formulas.Term, list[formulas.Term]]
    finite: dict[str, np.ndarray]  # the columns of `cells` that are known to be finite floats

    def require_intercept(self) -> None:
        if self.formula is not None and not self.formula.intercept:
            raise DataError("This model always has an intercept. Remove the `0` or `- 1`.")

    @property
    def frame(self) -> pd.DataFrame:
        return self.cells.frame

    @property
    def labels(self) -> pd.Index:
        return self.index if len(self.cells) == len(self.index) else self.index[self.kept]


def gather(
    outcome: Any,
    data: Any,
    keywords: Mapping[str, Any],
    grouped: bool = False,
    in_time: bool = False,
    scope: Mapping[str, Any] | None = None,
) -> Rows:
    """Read ``(formula, table)`` or ``(Surv, covariates)``, with per-row keywords.

    With `grouped`, the outcome may be `Intervals`. With `in_time`, `t` on the right means time.
    `scope` holds other names that expressions use, in place of the caller's variables.
    """
    given = {key: value for key, value in keywords.items() if value is not None}
    if type(data).__name__ == "Scan":
        raise DataError(
            "This function needs all rows at once, so not a scan. Load them with `read`."
        )
    if isinstance(data, pd.Series):
        data = data.to_frame("x0" if data.name is None else data.name)
    table = Table(data) if isinstance(outcome, str) or is_table(data) else None
    columns = [] if table is None else table.names
    named = {key: names for key, value in given.items() if (names := _column_names(value, table))}
    arrays = {key: value for key, value in given.items() if key not in named}
    reserved = [name for names in named.values() for name in names]
    sources = {key: [Expression.column(name) for name in names] for key, names in named.items()}

    formula, matrix = None, None
    whole: dict[str, Any] = {}
    timed: dict[formulas.Term, list[formulas.Term]] = {}
    if isinstance(outcome, str):
        formula = formulas.parse(outcome, tuple(columns), tuple(reserved))
        if in_time:
            formula, timed = formulas.separate_time(formula)
        terms, expressions = formula.terms, formula.expressions()
        for key, arguments in formula.specials.items():
            if arguments:
                sources[key] = arguments + [s for s in sources.get(key, []) if s not in arguments]
    elif isinstance(outcome, Surv | Intervals):
        whole = {"Surv": outcome._outcome}
        terms = [(Expression.column(str(name)),) for name in columns if name not in reserved]
        expressions = [term[0] for term in terms]
        if table is None and data is not None:
            matrix = as_matrix(data)
    else:
        raise DataError(
            'Pass a formula such as "Surv(time, event) ~ age" and then a table, or `Surv(time, '
            f"event)` and then covariates; got {type(outcome).__name__} first."
        )
    is_grouped = isinstance(outcome, Intervals) if formula is None else formula.grouped
    if is_grouped and not grouped:
        raise DataError("`Intervals` go with `life_table` or `discrete_hazard`. Use `Surv` here.")
    covariates = table if table is not None else matrix
    whole |= {} if covariates is None else {"data": covariates}
    index = shared_index(whole | arrays)
    size = len(next(iter(whole.values())))
    index = pd.RangeIndex(size) if index is None else index

    used, context = resolve([*expressions, *map(Expression.column, reserved)], columns, size, scope)
    raw = {} if table is None else {name: table[name] for name in used}
    extra = {key: as_series(values, key) for key, values in arrays.items()}
    inputs = raw | {f"{key}=" if key in raw else key: values for key, values in extra.items()}
    finite = known_finite(inputs)
    gaps = {name: missing_cells(v) for name, v in inputs.items() if name not in finite}
    if formula is None:
        gaps |= outcome._outcome.missing()
        of_outcome = list(outcome._outcome.names.values())
    else:
        of_outcome = [name for part in formula.outcome.values() for name in part.names()[0]]
    if matrix is not None:
        for at in suspect_columns(matrix):
            gaps[f"x{at}"] = np.isnan(numbers(pd.Series(matrix[:, at]), f"x{at}", index))
    gaps = {name: gap for name, gap in gaps.items() if gap.any()}
    kept = np.ones(size, bool)
    for gap in gaps.values():
        kept &= ~gap
    n_incomplete = size - int(np.count_nonzero(kept))
    for key in ("weights", "counts"):
        if key in given:
            name = named[key][0] if key in named else key
            kept &= _multipliers(key, extra[key] if key in extra else raw[name], name, index) > 0
    _report_gaps(gaps, of_outcome, kept, index)

    pick = slice(None) if kept.all() else kept
    complete = {name: cells_of(values)[pick] for name, values in raw.items()}
    labels = index if isinstance(pick, slice) else index[pick]
    cells = Cells(complete, len(labels))
    for expression in (part for part in expressions if part.column_name is None):
        expression.refuse_traps(cells.frame, context, gaps)
    extras = {
        key: {source.label: evaluate(source, cells, context, labels) for source in listed}
        for key, listed in sources.items()
    }
    origins: dict[str, list[Expression | None]] = {key: [*s] for key, s in sources.items()}
    for key, values in extra.items():
        extras.setdefault(key, {})[key] = pd.Series(values.array[pick], copy=False)
        origins.setdefault(key, []).append(None)
    if formula is None:
        result = outcome._outcome.take(pick)
    else:
        parts = {role: evaluate(e, cells, context, labels) for role, e in formula.outcome.items()}
        kind = GroupedOutcome if is_grouped else Outcome
        result = kind(parts, {role: e.label for role, e in formula.outcome.items()}, labels)
    missing = {name: int(gap.sum()) for name, gap in gaps.items()}
    matrix = None if matrix is None else matrix[pick]
    cleared = {name: complete[name] for name in finite & raw.keys()}
    return Rows(result, cells, matrix, terms, context, extras, origins, index, kept, formula,
                missing, n_incomplete, timed, cleared)  # fmt: skip


def evaluate(
    source: Expression, frame: pd.DataFrame | Cells, context: Mapping[str, Any], labels: pd.Index
) -> pd.Series:
    """Evaluate on complete rows, where a missing result can only be an undefined one."""
    try:
        values = source.evaluate(frame, context)
    except DataError:
        for name in (name for name in source.names()[0] if name in frame):
            refuse_stray_text(frame[name], name, labels)
        raise
    if source.column_name is None:
        if np.ndim(values) == 0:
            values = np.full(len(frame), values)
        values = as_series(values, source.text)
        if len(values) != len(frame):
            raise DataError(f"`{source.text}` must give one value for each row.")
        problem = f"`{source.text}` is undefined"
        refuse_rows(values.isna().to_numpy(), problem, "Correct or drop these rows.", labels)
    return values


def as_matrix(data: Any) -> np.ndarray:
    if hasattr(data, "toarray"):
        raise DataError("The covariates are a sparse matrix. Convert them with `.toarray()`.")
    array = np.asanyarray(data)
    try:
        if array.dtype.kind not in "biufO":
            raise TypeError
        matrix = np.asarray(np.ma.filled(array.astype(np.float64, copy=False), np.nan))
    except (TypeError, ValueError):
        raise DataError(
            "An array of covariates must be numeric. Pass a table to have labels encoded."
        ) from None
    if matrix.ndim not in (1, 2):
        raise DataError(f"The covariates have shape {matrix.shape}. Pass rows by columns.")
    return matrix[:, None] if matrix.ndim == 1 else matrix


def _column_names(value: Any, table: Table | None) -> list[str]:
    """Tell a column name, or a list of them, from an array of labels."""
    if isinstance(value, str):
        if table is None:
            raise DataError(f"There is no table in which to find `{value}`. Pass an array instead.")
        return [value]
    if table is None or not isinstance(value, list | tuple) or len(value) == len(table):
        return []
    return list(value) if all(isinstance(name, str) for name in value) and len(value) < 20 else []


def _multipliers(key: str, values: pd.Series, name: str, labels: pd.Index) -> np.ndarray:
    result = numbers(values, name, labels)
    refuse_rows(result < 0, f"`{name}` is negative", f"`{key}` must be zero or more.", labels)
    if key == "counts":
        remedy = "`counts` repeat rows; pass sampling weights as `weights`."
        refuse_rows(result % 1 > 0, f"`{name}` is not a whole number", remedy, labels)
    return result


def _report_gaps(
    gaps: Mapping[str, np.ndarray], of_outcome: list[str], kept: np.ndarray, index: pd.Index
) -> None:
    if not kept.any():
        cause = f"values are missing in {quoted(gaps)}" if gaps else "none has a positive weight"
        raise NoRows(
            f"There are no rows to analyse: {cause if len(kept) else 'the data is empty'}."
        )
    for name in dict.fromkeys(of_outcome):
        if name in gaps:
            rows = listing(np.asarray(index[gaps[name]]))
            warn(f"`{name}` is missing in rows {rows}; they have no outcome and are dropped.")
