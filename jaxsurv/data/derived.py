"""Choose rows and make columns, by expressions that are evaluated as a formula's are."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from jaxsurv.data.formula import functions
from jaxsurv.data.formula.absent_labels import describe_absent, values_seen
from jaxsurv.data.formula.allowed import require_allowed
from jaxsurv.data.formula.context import resolve
from jaxsurv.data.formula.evaluation import evaluate, refuse_misread
from jaxsurv.data.formula.expressions import Expression
from jaxsurv.data.formula.missing import complete_rows, find_gaps
from jaxsurv.data.formula.terms import in_python_spelling
from jaxsurv.data.tables.columns import Cells, Table, cells_of
from jaxsurv.errors import DataError, suggestion, warn

_TOO_MUCH = "is more than arithmetic, comparisons and the functions of formulas. Simplify it."


def column_from(text: str, frame: pd.DataFrame) -> pd.Series:
    """Evaluate for each row; the result is missing where it depends on a gap."""
    table = Table(frame)
    expression = Expression(in_python_spelling(text, table.names))
    constants = {*functions.CONSTANTS, *functions.TYPES} - set(table.names)
    for name in (name for name in expression.names()[0] if name not in {*constants, *table.names}):
        advice = suggestion(name, table.names)
        raise DataError(f"The data has no column `{name}`. {advice} Text goes in quotes.")
    require_allowed(expression, constants, (), _TOO_MUCH)
    refuse_misread(expression)
    context = resolve([expression], table.names, len(table))
    cells = Cells({n: cells_of(table[n]) for n in context.columns_of([expression])}, frame.index)
    known = complete_rows(find_gaps([expression], cells, context), len(cells))
    if not known.any():
        raise DataError(f"`{text}` is missing in every row. Check the columns that it reads.")
    kept = cells.take(known)
    values = evaluate(expression, kept, context, kept.labels)
    for doubt in describe_absent(values_seen([expression], cells, context), context):
        warn(doubt)
    values = pd.Series(values.array, np.flatnonzero(known))
    if values.dtype.kind == "b" and not known.all():
        values = values.astype("boolean")
    return values.reindex(range(len(frame))).set_axis(frame.index)


def with_columns(frame: pd.DataFrame, definitions: Iterable[tuple[str, str]]) -> pd.DataFrame:
    """Each definition may use the earlier ones."""
    for name, text in definitions:
        values, frame = column_from(text, frame), frame.copy(deep=False)
        frame[name] = values
    return frame


def rows_where(frame: pd.DataFrame, condition: str) -> tuple[pd.DataFrame, str]:
    """Give the rows where it is true, and a note that counts the others."""
    values = column_from(condition, frame)
    if values.dtype.kind != "b":
        raise DataError(f"`{condition}` is not true or false. Compare it, as in `age >= 18`.")
    chosen, unknown = values.to_numpy(bool, na_value=False), int(values.isna().sum())
    if not chosen.any():
        raise DataError(f"No row has `{condition}`. Check the condition against the file.")
    note = f"Kept {chosen.sum():,} of {len(frame):,} rows, where {condition.strip()}."
    return frame[chosen], note + f" It is unknown in {unknown:,} of the rest." * bool(unknown)
