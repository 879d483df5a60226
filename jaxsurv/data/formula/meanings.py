"""Recognise the operations whose meaning is ours, under each of their spellings."""

import ast
from collections.abc import Iterable, Iterator
from typing import Any, Literal, NamedTuple

import numpy as np

from jaxsurv.data.formula import factors, functions
from jaxsurv.data.formula.context import Context
from jaxsurv.data.formula.expressions import Expression, is_module, operands_of
from jaxsurv.data.formula.operators import COMPARISONS

Kind = Literal[
    "and", "or", "compare", "among", "in", "missing", "present", "choice", "extreme", "banding", ""
]

_BY_FUNCTION: tuple[tuple[Any, Kind, int], ...] = (
    (np.logical_and, "and", 2),
    (np.logical_or, "or", 2),
    (np.isin, "among", 2),
    (np.isnan, "missing", 1),
    (np.where, "choice", 3),
    (functions.is_missing, "missing", 1),
)
_BY_METHOD: dict[str, tuple[Kind, int]] = {
    "isin": ("among", 1),
    "isna": ("missing", 0),
    "isnull": ("missing", 0),
    "notna": ("present", 0),
    "notnull": ("present", 0),
}
_UFUNCS = ("equal", "not_equal", "less", "less_equal", "greater", "greater_equal")
_COMPARING = {
    name: test
    for test, ufunc in zip(COMPARISONS.values(), _UFUNCS, strict=True)
    for name in (test.__name__, ufunc)
}


class Meaning(NamedTuple):
    """Unlike "among", "in" is false for a missing value, as R's `%in%` is."""

    kind: Kind  # empty for an ordinary operation, which is missing wherever an operand is
    operands: list[ast.expr]
    function: Any = None


def callee(node: ast.AST, context: Context) -> Any:
    """Give the function that a node calls; None for a method of a column, or for no call."""

    def look_up(name: ast.AST) -> Any:
        if not isinstance(name, ast.Attribute):
            return context.constants.get(name.id) if isinstance(name, ast.Name) else None
        return getattr(module(name) if is_module(name) else look_up(name.value), name.attr, None)

    if not isinstance(node, ast.Call):
        return None
    return context.function(node.func.id) if isinstance(node.func, ast.Name) else look_up(node.func)


def module(member: ast.Attribute) -> Any:
    return np if ast.unparse(member.value) == "np" else functions.standard("contr")


def arguments(call: ast.Call, *names: str) -> list[ast.expr]:
    """List the first arguments of a call, whether they are given by position or by these names."""
    named = {word.arg: word.value for word in call.keywords}
    return [*call.args, *(named[name] for name in names[len(call.args) :] if name in named)]


def meaning(node: ast.AST, context: Context) -> Meaning:
    match node:
        case ast.BinOp(left, ast.BitAnd() | ast.BitOr() as bitwise, right):
            return Meaning("and" if isinstance(bitwise, ast.BitAnd) else "or", [left, right])
        case ast.BoolOp(op, values):
            return Meaning("and" if isinstance(op, ast.And) else "or", values)
        case ast.Compare(left, [ast.In()], [right]):
            return Meaning("in", [left, right])
        case ast.Compare(left, [test], [right]) if type(test) in COMPARISONS:
            return Meaning("compare", [left, right], COMPARISONS[type(test)])
        case ast.Compare(left, [first, *tests], [middle, *rest]) if tests:  # a < x <= b
            links = [ast.Compare(left, [first], [middle]), ast.Compare(middle, tests, rest)]
            return Meaning("and", [*links])
        case ast.Call():
            return _of_call(node, callee(node, context))
    return Meaning("", [])


def _of_call(call: ast.Call, function: object) -> Meaning:
    if function is functions.ifelse:
        operands = arguments(call, "test", "yes", "no")
        return Meaning("choice" if len(operands) == 3 else "", operands, function)
    if function is functions.pmin or function is functions.pmax:
        return Meaning("extreme", call.args, function)
    if function is factors.cut:
        return Meaning("banding", arguments(call, "x", "breaks"), function)
    if function is factors.factor:
        listed = [word.value for word in call.keywords if word.arg == "levels"]
        return Meaning(
            "banding", [*arguments(call, "x")[:1], *(listed or call.args[1:2])], function
        )
    if call.keywords:
        return Meaning("", [], function)
    for known, kind, count in _BY_FUNCTION:
        if function is known and len(call.args) == count:
            return Meaning(kind, call.args, function)
    if isinstance(call.func, ast.Attribute):
        name = call.func.attr
        owner = [call.func.value] if function is None else []
        if function is None or getattr(function, "__module__", "").startswith(("pandas", "numpy")):
            operands = [*owner, *call.args]
            if name in _BY_METHOD and len(operands) == _BY_METHOD[name][1] + 1:
                return Meaning(_BY_METHOD[name][0], operands)
            if name in _COMPARING and len(operands) == 2:
                return Meaning("compare", operands, _COMPARING[name])
    return Meaning("", [], function)


def learning_calls(tree: ast.AST, context: Context) -> Iterator[ast.Call]:
    """Yield the calls that take something from the fitted rows, the outer ones first."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Call) and functions.remembers(callee(node, context)):
            yield node


def read_as_labels(expressions: Iterable[Expression], context: Context) -> list[str]:
    """Name the columns inside expressions whose text is labels, not dates or numbers to parse."""
    parsing = (functions.elapsed, factors.as_numeric)

    def names(node: ast.AST) -> Iterator[str]:
        kind, _, function = meaning(node, context)
        if kind in ("missing", "present") or any(function is known for known in parsing):
            return
        if isinstance(node, ast.Name) and node.id in context.kinds:
            yield node.id
        for part in operands_of(node):
            yield from names(part)

    written = (expression.tree for expression in expressions if expression.column_name is None)
    return list(dict.fromkeys(name for tree in written for name in names(tree)))
