"""Notice a comparison with a value that no row has, such as `access == 'Graft'`."""

import ast
import difflib
import operator
import re
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxsurv.data.formula import factors
from jaxsurv.data.formula.context import Context
from jaxsurv.data.formula.evaluation import Evaluation
from jaxsurv.data.formula.expressions import Expression, from_tree, names_in
from jaxsurv.data.formula.meanings import meaning
from jaxsurv.data.tables.columns import Cells, as_series
from jaxsurv.data.tables.comparisons import as_list, number_in, positions
from jaxsurv.data.tables.kinds import exact_kind, plain
from jaxsurv.data.wire import exchanged
from jaxsurv.errors import DataError, listing, quietly

# A column of more numbers than this is a measurement, which need not hit any one value.
_MOST_CODES = 12
_MOST_LABELS = 200  # that are searched for another spelling


@exchanged
class Match(NamedTuple):
    """Values that are looked for, and where."""

    within: Expression
    wanted: Expression


def _matches(expressions: Iterable[Expression], context: Context) -> Iterator[Match]:
    written = (expression.tree for expression in expressions if expression.column_name is None)
    for node in (node for tree in written for node in ast.walk(tree)):
        kind, operands, function = meaning(node, context)
        equality = kind == "compare" and function in (operator.eq, operator.ne)
        if equality or kind in ("among", "in") or function is factors.factor:
            reads = [any(name not in context for name in names_in(o)[0]) for o in operands]
            if reads == [True, False] or (equality and reads == [False, True]):
                yield Match(*map(from_tree, operands if reads[0] else operands[::-1]))


def _wanted(match: Match, context: Context) -> list[Any]:
    nothing = Cells({}, pd.RangeIndex(0))
    values = as_list(Evaluation(match.wanted.text, nothing, context).whole(match.wanted.tree))
    return [value for value in values if pd.api.types.is_scalar(value) and not pd.isna(value)]


def values_seen(
    expressions: Iterable[Expression], cells: Cells, context: Context
) -> dict[Match, pd.DataFrame]:
    """For each comparison, list the values that match and a few others. Blocks' lists add up."""
    seen = {}
    for match in dict.fromkeys(_matches(expressions, context)):
        node, evaluation = match.within.tree, Evaluation(match.within.text, cells, context.draft())
        try:
            with quietly():
                values = evaluation.known(node).whole(node, wide=False)
                distinct = plain(pd.Series(as_series(values, "values").unique()))
                shown = positions(distinct, _wanted(match, context)) >= 0
        except DataError:  # the expression itself says so, or never looks there
            continue
        shown[: _MOST_LABELS if exact_kind(distinct) == "label" else _MOST_CODES + 1] = True
        if len(distinct):
            seen[match] = pd.DataFrame({"value": distinct[shown], "#count": 1})
    return seen


def describe_absent(seen: Mapping[Any, pd.DataFrame], context: Context) -> list[str]:
    """Word a warning for each such comparison, or raise if the value is spelt otherwise."""
    messages = []
    for match, table in ((key, table) for key, table in seen.items() if isinstance(key, Match)):
        values, wanted = table["value"], _wanted(match, context)
        absent = [value for value in wanted[:200] if (positions(values, [value]) < 0).all()]
        kind = exact_kind(values)
        # A list of numbers may well be longer than one data set needs.
        holdable = kind == "time" or (kind != "label" and all(map(_is_number, absent)))
        excused = len(absent) < len(wanted) or len(values) > _MOST_CODES
        if absent and not (holdable and excused):
            occurring = [repr(value) for value in sorted(values.tolist(), key=str)]
            more = ", ..." * (len(occurring) > _MOST_CODES)
            messages.append(
                f"No row has {listing(map(repr, absent))} in `{match.within.label}`, whose values "
                f"are {', '.join(occurring[:_MOST_CODES])}{more}. Check the spelling and the codes."
            )
            others = [value for value in values.tolist() if value not in wanted]
            if any(_spelt_alike(one, other) for one in absent for other in others):
                raise DataError(messages[-1])
    return messages


def _spelt_alike(one: object, other: object) -> bool:
    """Short labels and codes, such as II and III, may rightly differ by one character."""
    if not (isinstance(one, str) and isinstance(other, str)):
        return False
    one, other = (re.sub(r"[\s_.]", "", text).casefold() for text in (one, other))
    if one == other:
        return True
    words = all(re.fullmatch(r"[^\W\d]{5,}", text) for text in (one, other))
    same_stem = (
        one.rstrip("ivx") == other.rstrip("ivx") or one.endswith(other) or other.endswith(one)
    )
    return words and not same_stem and difflib.SequenceMatcher(None, one, other).ratio() > 0.88


def _is_number(value: object) -> bool:
    return not np.isnan(number_in(value))
