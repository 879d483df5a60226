"""The one place that decides which rows are incomplete: in a fit, in a scan, and in new rows."""

from collections.abc import Collection, Iterable, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxsurv.data.formula.context import Context
from jaxsurv.data.formula.evaluation import Evaluation, Mask
from jaxsurv.data.formula.expressions import Expression
from jaxsurv.data.tables.columns import Cells
from jaxsurv.errors import DataError, listing, quietly, warn

# More rows without an outcome than both of these are no stray gaps: a blank means something.
_STRAY_ROWS, _STRAY_SHARE = 2, 0.15


class MissingRows(NamedTuple):
    where: str  # for a message
    missing: int
    total: int


def find_gaps(
    expressions: Iterable[Expression], cells: Cells, context: Context, finite: Collection[str] = ()
) -> dict[str, np.ndarray]:
    """Mark the rows in which some expression is missing, under the name of each cause.

    A cause is a column or, where a value lies outside stated breaks or levels, the expression. A
    gap that changes no answer is no cause. The columns in `finite` are known to have none.
    """
    gaps: dict[str, np.ndarray] = {}
    for expression in dict.fromkeys(expressions):
        if expression.column_name in finite:
            continue
        if (unknown := _unknown(expression, cells, context)) is None:
            continue
        causes, rest = {}, unknown
        for name in context.columns_of([expression]):
            if (missing := cells.missing(name)) is not None:
                causes[name], rest = unknown & missing, rest & ~missing
        for name, rows in (causes | {expression.text: rest} if rest.any() else causes).items():
            if rows.any():
                gaps[name] = gaps[name] | rows if name in gaps else rows
    return gaps


def _unknown(expression: Expression, cells: Cells, context: Context) -> Mask:
    if (name := expression.column_name) is not None:
        return cells.missing(name)
    evaluation = Evaluation(expression.text, cells, context.draft())
    try:
        with np.errstate(all="ignore"), quietly():
            return evaluation.unknown(expression.tree)
    except DataError:
        raise
    except Exception as error:
        raise evaluation.failure(expression.tree, error) from error


def complete_rows(gaps: Mapping[str, np.ndarray], rows: int) -> np.ndarray:
    complete = np.ones(rows, bool)
    for gap in gaps.values():
        complete &= ~gap
    return complete


def warn_of_gaps(
    rows: Mapping[str, MissingRows],
    outcome: Collection[Expression],
    others: Collection[Expression],
    causes: bool = False,
) -> None:
    """Warn where the loss of rows may be a mistake, and raise if many have no outcome."""
    written = {part.text for part in others if part.column_name is None}
    for name, (where, missing, total) in rows.items():
        if reading := [part for part in outcome if name in (part.text, *part.names()[0])]:
            advice = ""
            if causes:
                advice = " If a blank means no event, add NA to `censored`."
            elif reading[0].text.startswith(f"{Expression.column(name).text} == "):
                advice = (
                    f" If a blank means no event, write `{name} %in% c(...)`, which is false there."
                )
            if missing > max(_STRAY_ROWS, _STRAY_SHARE * total):
                advice = advice or " If a blank means that follow-up went on, fill it in."
                raise DataError(
                    f"`{name}` is missing in {where}. That is {missing / total:.0%} of all, too "
                    f"many to drop unasked.{advice} If their outcome is unknown, drop them first."
                )
            warn(f"`{name}` is missing in {where}; they have no outcome and are dropped.{advice}")
        elif name in written and ("cut(" in name or "factor(" in name):
            warn(
                f"`{name}` leaves out the values in {where}, which are dropped as missing. To keep "
                "them, widen its breaks or levels, or add `include.lowest=TRUE` to `cut`."
            )


def which_rows(gap: np.ndarray, labels: pd.Index) -> MissingRows:
    return MissingRows(f"rows {listing(np.asarray(labels[gap]))}", int(gap.sum()), len(gap))
