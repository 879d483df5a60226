"""Evaluate an expression on columns: one way, for every part of a formula and every set of rows.

Logic has three values, as in R. `unknown` marks the rows where an expression is missing, and
`value` is only ever asked about the others. So no function, ours or the user's, sees a gap.
"""

import ast
from collections.abc import Iterable, Mapping
from copy import deepcopy
from dataclasses import dataclass, replace
from functools import reduce
from itertools import zip_longest
from typing import Any

import numpy as np
import pandas as pd

from jaxsurv.data.formula import factors, functions, operators, row_by_row
from jaxsurv.data.formula.context import Context, in_order
from jaxsurv.data.formula.expressions import Expression, from_tree, is_module, names_in, operands_of
from jaxsurv.data.formula.meanings import Meaning, learning_calls, meaning, module
from jaxsurv.data.tables.columns import Cells, as_series, numbers, refuse_stray_text
from jaxsurv.data.tables.comparisons import compare, positions
from jaxsurv.data.tables.dates import elapsed
from jaxsurv.errors import DataError, quietly, refuse_rows, warn
from jaxsurv.memory import require_memory

Mask = np.ndarray | None  # None marks no row
# These form groups, which must be those of the column's own precision.
_ROUNDING = (ast.FloorDiv, ast.Mod)
_STEPWISE = ("floor", "ceil", "rint", "trunc", "sign", "floor_divide", "remainder", "fmod")
_KEEP_PRECISION = (functions.identity, factors.C, factors.factor, factors.strata)
_FILLING = ("fillna", "nan_to_num", "ffill", "bfill", "combine_first")


def either(masks: Iterable[Mask]) -> Mask:
    given = [mask for mask in masks if mask is not None]
    return reduce(np.logical_or, given) if given else None


def take(values: Any, rows: np.ndarray) -> Any:
    """Index what an expression gave: a column, several, or a constant."""
    if isinstance(values, Mapping):
        return {key: take(column, rows) for key, column in values.items()}
    if isinstance(values, factors.Factor):
        return factors.coded(values.array[rows], values)
    if isinstance(values, pd.Series | pd.DataFrame):
        return values.iloc[rows].reset_index(drop=True)
    return np.asarray(values)[rows] if np.ndim(values) else values


@dataclass(frozen=True)
class Evaluation:
    text: str  # the whole expression, for messages
    cells: Cells
    context: Context
    counts: np.ndarray | None = None  # how many subjects each row stands for, in learning
    text_as_categories: bool = True

    def on(self, rows: np.ndarray | slice, node: ast.AST) -> "Evaluation":
        counts = None if self.counts is None else self.counts[rows]
        return replace(self, cells=self.cells.take(rows, names_in(node)[0]), counts=counts)

    def known(self, node: ast.AST) -> "Evaluation":
        gaps = self.unknown(node)
        return self if gaps is None else self.on(~gaps, node)

    def repeated(self, node: ast.AST) -> "Evaluation":
        """Write out the rows that `counts` stand for, for code that cannot weigh them."""
        assert self.counts is not None
        what = f"`{self.text}` reads all rows at once, which"
        require_memory(48 * self.counts.sum(), what, "Write its constants out.")
        copies = np.repeat(np.arange(len(self.cells)), self.counts.astype(np.int64))
        return replace(self.on(copies, node), counts=None)

    def reads_columns(self, node: ast.AST) -> bool:
        return any(name in self.cells for name in names_in(node)[0])

    def unknown(self, node: ast.AST) -> Mask:
        """Mark the rows whose value is missing."""
        if isinstance(node, ast.Name):
            if node.id in self.cells:
                return self.cells.missing(node.id)
            absent = node.id == "NA" and pd.isna(self.context.constants.get("NA", 0)) is True
            return np.ones(len(self.cells), bool) if absent else None
        kind, operands, _ = found = meaning(node, self.context)
        if kind in ("missing", "present", "in"):
            return None
        if kind in ("and", "or", "choice", "extreme"):
            return self._unsettled(node, found, [self.unknown(operand) for operand in operands])
        gaps = None if is_module(node) else either(map(self.unknown, operands_of(node)))
        if gaps is not None and getattr(node, "attr", None) in _FILLING:
            raise DataError(
                f"Rows with a missing value are dropped before `{self.text}` could see them. "
                "Write `ifelse(is.na(x), 0, x)`, or fill them in the table."
            )
        if kind == "banding" and self._has_stated_bands(*operands[:2]):
            bands = replace(self, context=self.context.draft())._padded(node, gaps)
            outside = np.broadcast_to(pd.isna(bands), len(self.cells))
            return either([gaps, outside if outside.any() else None])
        return gaps

    def _has_stated_bands(self, x: ast.AST | None = None, bands: ast.AST | None = None) -> bool:
        if x is None or bands is None or self.reads_columns(bands):
            return False
        return np.ndim(self.value(bands)) == 1 and self._is_fixed(x)

    def _unsettled(self, node: ast.AST, found: Meaning, gaps: list[Mask]) -> Mask:
        """Of the rows with a missing operand, mark those whose answer depends on it."""
        if (unknown := either(gaps)) is None:
            return None
        masks = [np.zeros(len(unknown), bool) if gap is None else gap for gap in gaps]
        if found.kind == "extreme":
            unknown = np.logical_and.reduce(masks) if self._skips_gaps(node) else unknown
        elif found.kind == "choice":
            if self._is_fixed(found.operands[0]):
                test = functions.truth(self._padded(found.operands[0], gaps[0]))
                unknown = masks[0] | np.where(test, masks[1], masks[2])
        else:
            for operand, gap, mask in zip(found.operands, gaps, masks, strict=True):
                if self._is_fixed(operand):
                    test = np.asarray(functions.truth(self._padded(operand, gap)))
                    unknown = unknown & (mask | (test != (found.kind == "or")))
        return unknown if unknown.any() else None

    def _is_fixed(self, node: ast.AST) -> bool:
        """What depends on the rows used cannot help to choose them."""
        learners = (meaning(call, self.context) for call in learning_calls(node, self.context))
        if any(found.function is not elapsed for found in learners):
            return False
        return not self.known(node).reads_other_rows(node)

    def reads_other_rows(self, node: ast.AST) -> bool:
        """Say whether one row's value depends on other rows, as that of `x - x.mean()` does."""
        if len(self.cells) < 2 or row_by_row.is_evident(node, self.context):
            return False
        trial = replace(self, context=self.context.draft())
        read = [name for name in names_in(node)[0] if name in self.cells]
        with quietly():
            return row_by_row.differs_alone(
                lambda rows: trial.on(rows, node).whole(node), [self.cells[name] for name in read]
            )

    def _skips_gaps(self, call: Any) -> bool:
        return any(w.arg in ("na.rm", "na_rm") and self.value(w.value) for w in call.keywords)

    def _padded(self, node: ast.AST, gaps: Mask, wide: bool = False) -> Any:
        """Evaluate where it is known. The other rows repeat some known value, or hold False."""
        if gaps is None:
            return self.value(node, wide)
        if gaps.all():
            return False
        known = self.on(~gaps, node).value(node, wide)
        return take(known, np.maximum(np.cumsum(~gaps) - 1, 0))

    def value(self, node: ast.AST, wide: bool = False) -> Any:
        """Evaluate on rows that are not `unknown`. With `wide`, float32 is first made float64."""
        labels = self.cells.labels
        if (found := meaning(node, self.context)).kind not in ("", "banding"):
            return self._special(node, found, wide)
        match node:
            case ast.Constant(constant):
                return constant
            case ast.Name(name) if name in self.cells:
                column = self.context.as_stored(self.cells[name], labels)
                return column.astype(float) if wide and column.dtype == np.float32 else column
            case ast.Name(name):
                return self.context.constants[name]
            case ast.BinOp(left, op, right):
                sides = [
                    self.value(s, wide and not isinstance(op, _ROUNDING)) for s in (left, right)
                ]
                return operators.binary(op, sides[0], sides[1], self.text, labels)
            case ast.UnaryOp(sign, operand):
                return operators.unary(sign, self.value(operand, wide), self.text, labels)
            case ast.Attribute(owner, name):
                return getattr(module(node) if is_module(node) else self._foreign(owner), name)
            case ast.Subscript(owner, index):
                return self._foreign(owner, wide)[self.value(index)]
            case ast.Slice(first, last, step):
                return slice(*(part and self.value(part) for part in (first, last, step)))
            case ast.List(items) | ast.Tuple(items) if not _starred(items):
                return (list if isinstance(node, ast.List) else tuple)(map(self.value, items))
            case ast.Call(_, items, words) if not _starred(items) and all(w.arg for w in words):
                return self._call(node, found.function, wide)
        read, called = names_in(node)
        scope = {"np": np} | {name: self.context.function(name) for name in called}
        scope |= {name: self._foreign(ast.Name(name), wide) for name in read}
        return eval(compile(ast.Expression(node), "<formula>", "eval"), scope)  # type: ignore[arg-type]

    def _foreign(self, node: ast.AST, wide: bool = False) -> Any:
        """Evaluate for code that is not ours, which sees a column of text as categories."""
        values = self.value(node, wide)
        if not (isinstance(node, ast.Name) and operators.is_text(values)):
            return values
        if self.text_as_categories and not isinstance(values.dtype, pd.CategoricalDtype):
            values = in_order(values, self.context.levels.get(node.id))
        return values.cat.as_ordered() if isinstance(values.dtype, pd.CategoricalDtype) else values

    def _special(self, node: ast.AST, found: Meaning, wide: bool) -> Any:
        kind, operands, function = found
        if kind == "compare":
            return self._comparison(found)
        gaps, size = [self.unknown(operand) for operand in operands], len(self.cells)
        if kind in ("missing", "present"):
            undefined = np.broadcast_to(pd.isna(self._padded(operands[0], gaps[0])), size)
            missing = undefined if gaps[0] is None else undefined | gaps[0]
            return pd.Series(missing if kind == "missing" else ~missing)
        if kind in ("among", "in"):
            values, wanted = self._padded(operands[0], gaps[0]), self.value(operands[1])
            among = positions(values if np.ndim(values) else [values] * size, wanted) >= 0
            if gaps[0] is not None:
                among = np.where(gaps[0], gaps[1] is not None, among)
            return pd.Series(among)
        widths = [wide and not (kind == "choice" and at == 0) for at in range(len(operands))]
        sides = list(map(self._padded, operands, gaps, widths))
        if kind in ("and", "or"):
            if not isinstance(node, ast.BinOp):
                sides = [functions.truth(side) for side in sides]
            return reduce(lambda a, b: operators.logical(kind == "or", a, b), sides)
        usable = [at for at, gap in enumerate(gaps) if gap is None or not gap.all()]
        if kind == "choice":
            branches = [sides[at if at in usable else 3 - at] for at in (1, 2)]
            return function(sides[0], *branches)
        if options := {word.arg for word in getattr(node, "keywords", ())} - {"na.rm", "na_rm"}:
            raise TypeError(f"it has no option `{options.pop()}`")
        best, lacking = sides[usable[0]], gaps[usable[0]]
        for side, gap in ((sides[at], gaps[at]) for at in usable[1:]):
            best = best if lacking is None else functions.ifelse(lacking, side, best)
            best = function(best, side if gap is None else functions.ifelse(gap, best, side))
            lacking = None if lacking is None or gap is None else lacking & gap
        return best

    def _comparison(self, found: Meaning) -> Any:
        sides = [self.value(operand) for operand in found.operands]
        for operand, side in zip(found.operands, sides, strict=True):
            if np.ndim(side) and np.size(side) != 1 and not self.reads_columns(operand):
                raise DataError(
                    f"`{self.text}` compares a column with several values. Write `x %in% c(...)`."
                )
        sides = [
            np.ravel(side).tolist()[0]
            if np.ndim(side) and not self.reads_columns(operand)
            else side
            for operand, side in zip(found.operands, sides, strict=True)
        ]
        return compare(found.function, sides[0], sides[1], self.cells.labels)

    def _arguments(self, call: ast.Call, function: object, wide: bool) -> tuple[list, dict]:
        home = str(getattr(function, "__module__", ""))
        smooth = function in (functions.log, functions.exp10) or functions.is_basis(function)
        if isinstance(function, np.ufunc):
            smooth = function.__name__ not in _STEPWISE and function.types[-2][-1] != "?"
        wide = wide and (smooth or any(function is known for known in _KEEP_PRECISION))
        ours = smooth or home.startswith("jaxsurv")
        evaluate = self.value if ours else self._foreign
        given = [evaluate(argument, wide) for argument in call.args]
        if smooth:
            checked = (
                [from_tree(call.args[0]).label] if given and functions.is_basis(function) else []
            )
            given = [self.number(*pair) for pair in zip_longest(given, checked)]
        return given, {str(w.arg).replace(".", "_"): evaluate(w.value) for w in call.keywords}

    def number(self, values: object, name: str | None) -> Any:
        """Require numbers and, given a `name`, finite ones: one bad row would spoil a basis."""
        if not isinstance(values := operators.numeric(values, self.cells.labels), pd.Series):
            return values
        if name is not None:
            undefined = np.isnan(numbers(values, name, self.cells.labels))
            refuse_rows(undefined, f"`{name}` is undefined", "Correct it.", self.cells.labels)
        return values.astype(np.int64) if values.dtype == bool else values  # or NumPy takes float16

    def _call(self, call: ast.Call, function: Any, wide: bool) -> Any:
        function = self.value(call.func) if function is None else function
        given, named = self._arguments(call, function, wide)
        if (function is max or function is min) and len(given) > 1 and any(map(np.ndim, given)):
            raise TypeError(f"for each row's own, write `p{function.__name__}`")
        if not functions.remembers(function):
            return _by_position(function(*given, **named), len(self.cells))
        key = from_tree(call).text
        if key in self.context.state:
            return function(*given, **named, _state=deepcopy(self.context.state[key]))
        if not self.context.learning and function is not elapsed:
            warn(
                f"This fit has no record of what `{key}` learnt, so it learns again from these "
                "rows, and the results are wrong unless they are the fitted ones. Refit it."
            )
        state: dict[Any, Any] = {}
        if self.counts is not None and function is not elapsed:
            options = [*call.args[1:], *(word.value for word in call.keywords)]
            foreign = hasattr(function, "__is_stateful_transform__") and not functions.is_basis(
                function
            )
            if foreign or (call.args and any(map(self.reads_columns, options))):
                every, every_named = self.repeated(call)._arguments(call, function, wide)
                with quietly():
                    function(*every, **every_named, _state=state)
            elif functions.is_basis(function):
                named["_counts"] = self.counts
        result = function(*given, **named, _state=state)
        if self.context.learning:
            self.context.state[key] = state
        return result

    def whole(self, node: ast.AST, wide: bool = True) -> Any:
        """Give the `value` of a whole expression, with an error that names the cause."""
        try:
            with np.errstate(all="ignore"):
                return self.value(node, wide)
        except (DataError, Warning):
            raise
        except Exception as error:
            if self.text_as_categories:  # some methods of text are not those of categories
                return replace(self, text_as_categories=False).whole(node, wide)
            raise self.failure(node, error) from error

    def failure(self, node: ast.AST, error: Exception) -> DataError:
        for name in (name for name in names_in(node)[0] if name in self.cells):
            refuse_stray_text(self.cells[name], name, self.cells.labels)
        return DataError(f"Cannot evaluate `{self.text}`: {error}")


def _starred(items: list[ast.expr]) -> bool:
    return any(isinstance(item, ast.Starred) for item in items)


def _by_position(values: Any, rows: int) -> Any:
    """A function may give any library's column."""
    foreign = type(values).__module__.partition(".")[0] in ("polars", "pyarrow")
    if foreign or isinstance(values, pd.api.extensions.ExtensionArray):
        return as_series(values, "the result") if len(values) == rows else values
    return values


def refuse_misread(expression: Expression) -> None:
    """Refuse what reads one way to a statistician and another to Python."""
    for node in ast.walk(expression.tree):
        if isinstance(node, ast.Compare) and any(
            isinstance(getattr(side, "op", None), ast.BitAnd | ast.BitOr)
            for side in (node.left, *node.comparators)
        ):
            raise DataError(
                f"In `{expression.text}`, Python would apply `&` or `|` before the comparison. "
                "Put each comparison in parentheses, as in `(status == 2) & (age > 60)`."
            )


def values_of(
    expression: Expression, cells: Cells, context: Context, counts: np.ndarray | None = None
) -> Any:
    """Evaluate on rows where it is not missing. It may give a constant, a column, or several."""
    if (name := expression.column_name) is not None:
        return cells[name]
    tree = expression.tree
    evaluation = Evaluation(expression.text, cells, context, counts if context.learning else None)
    if counts is not None and context.learning and evaluation.reads_other_rows(tree):
        first_copies = (np.cumsum(counts) - counts).astype(np.int64)
        return take(evaluation.repeated(tree).whole(tree), first_copies)
    return evaluation.whole(tree)


def evaluate(
    source: Expression,
    table: pd.DataFrame | Cells,
    context: Context,
    labels: pd.Index,
    counts: np.ndarray | None = None,
) -> pd.Series:
    """Give the one column of an outcome, a group or an offset, on rows where it is not missing."""
    values = values_of(source, Cells.of(table, labels), context, counts)
    return values if source.column_name is not None else one_column(values, source, labels)


def one_column(values: Any, source: Expression, labels: pd.Index) -> pd.Series:
    if isinstance(values, Mapping) or np.shape(values) not in ((), (len(labels),)):
        raise DataError(f"`{source.text}` must give one value for each row.")
    values = as_series(values if np.ndim(values) else np.full(len(labels), values), source.text)
    remedy = "Correct or drop these rows."
    if "cut" in source.names()[1]:
        remedy = "Widen the breaks of `cut`, or add `include.lowest=TRUE`."
    refuse_rows(values.isna().to_numpy(), f"`{source.text}` is undefined", remedy, labels)
    return values


def first_dependent(
    expressions: Iterable[Expression | None], cells: Cells, context: Context
) -> str | None:
    """Give the text of the first expression whose value in one row depends on other rows."""
    written = (part for part in expressions if part is not None and part.column_name is None)
    found = (e for e in written if Evaluation(e.text, cells, context).reads_other_rows(e.tree))
    return next((expression.text for expression in found), None)
