"""Learn from a whole scan what a formula would learn from the same rows in memory."""

import ast
from typing import Any

import pandas as pd

from jaxsurv.data.formula.context import Context
from jaxsurv.data.formula.design_spec import factors_of
from jaxsurv.data.formula.evaluation import Evaluation
from jaxsurv.data.formula.expressions import Expression, from_tree
from jaxsurv.data.formula.functions import is_basis
from jaxsurv.data.formula.meanings import callee, learning_calls, read_as_labels
from jaxsurv.data.inputs import Selection
from jaxsurv.data.scan.stream import Stream
from jaxsurv.data.tables.columns import Cells, categories, cells_of, kind_of
from jaxsurv.data.tables.dates import elapsed, find_order
from jaxsurv.errors import DataError, quietly

_MOST_DISTINCT = 5_000_000


def learn(stream: Stream) -> None:
    """Settle the stream's context in a pass of its own, unless the formula has only columns."""
    context = stream.context
    written = [part for part in stream.expressions if part.column_name is None]
    calls = [call for part in written for call in learning_calls(part.tree, context)]
    dates = [call for call in calls if callee(call, context) is elapsed]
    others = list(dict.fromkeys(from_tree(call) for call in calls if call not in dates))

    def tables(chosen: Selection) -> dict[Any, pd.DataFrame]:
        found: dict[Any, pd.DataFrame] = {}
        for name in context.columns_of(written):
            if len(values := chosen.cells[name].dropna()):  # one number shows how all are stored
                shown = values if kind_of(values) == "label" else values[:1]
                found[name] = pd.DataFrame({0: shown, "#count": 1})
        counts = {"#count": 1.0 if chosen.counts is None else chosen.counts}
        for call in others:
            read = map(chosen.cells.array, context.columns_of([call]))
            found[call] = pd.DataFrame(dict(enumerate(read)) | counts)
            _check_cells(call, chosen)
        return found

    found = stream.tally(tables) if written else {}
    columns = {name: found[name][0].rename(name) for name in found if isinstance(name, str)}
    for name, values in columns.items():
        context.note_storage(name, values)
    for name in read_as_labels(factors_of([*stream.formula.terms, *stream.also]), context):
        if name in columns and kind_of(columns[name]) == "label":
            context.levels[name] = categories(columns[name], name).categories
    for call in dates:
        _learn_order(call, columns, context)
    for expression in others:
        _learn_call(expression, found[expression], context)
    stream.context = context.fitted()


def _check_cells(call: Expression, chosen: Selection) -> None:
    """Refuse what a basis cannot learn from while its file and row are still known."""
    tree, context = call.tree, chosen.context
    assert isinstance(tree, ast.Call)
    for first in tree.args[:1] if is_basis(callee(tree, context)) else ():
        if any(learning_calls(first, context)):
            return
        with quietly():
            known = Evaluation(call.text, chosen.cells, context).known(first)
            if len(known.cells):
                known.number(known.whole(first), from_tree(first).label)


def _learn_order(call: ast.Call, columns: dict[str, pd.Series], context: Context) -> None:
    """Pairs of dates are too many to tally, but their order shows in each column alone."""
    if len(call.args) < 4 and all(word.arg != "order" for word in call.keywords):
        source = from_tree(call)
        read = [columns[name] for name in context.columns_of([source]) if name in columns]
        stated = [node.value for node in ast.walk(call) if isinstance(node, ast.Constant)]
        texts = [*(values for values in read if kind_of(values) == "label"), pd.Series(stated)]
        context.state[source.text] = {"order": find_order(texts)}


def _learn_call(call: Expression, tally: pd.DataFrame, context: Context) -> None:
    if len(tally) > _MOST_DISTINCT:
        raise DataError(
            f"`{call.text}` would need all {len(tally):,} distinct values of a scan. "
            "Round the variable, or write the constants out, as in `I((age - 60) / 10)`."
        )
    read = {name: cells_of(tally[at]) for at, name in enumerate(context.columns_of([call]))}
    cells, counts = Cells(read, tally.index), tally["#count"].to_numpy(float)
    evaluation = Evaluation(call.text, cells, context, counts)
    with quietly():  # the blocks will warn
        if len((known := evaluation.known(call.tree)).cells):
            known.whole(call.tree)
