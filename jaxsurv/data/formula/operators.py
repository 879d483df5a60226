"""Arithmetic and logic on complete columns, without the surprises of NumPy's types."""

import ast
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from jaxsurv.data.formula.functions import truth
from jaxsurv.data.tables.columns import kind_of, numbers
from jaxsurv.data.tables.dates import refuse_subtracted_codes
from jaxsurv.data.tables.kinds import plain
from jaxsurv.errors import DataError

COMPARISONS: dict[type, Callable[[Any, Any], Any]] = {
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}
_BINARY: dict[type, Callable[[Any, Any], Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.FloorDiv: operator.floordiv,
    ast.Mod: operator.mod,
    ast.Pow: operator.pow,
    ast.MatMult: operator.matmul,
    ast.LShift: operator.lshift,
    ast.RShift: operator.rshift,
    ast.BitXor: operator.xor,
}


def _kind(values: object) -> str:
    return "O" if isinstance(values, dict | list | tuple) else np.asarray(values).dtype.kind


def is_text(values: object) -> bool:
    return isinstance(values, pd.Series) and kind_of(values) == "label"


def numeric(values: object, labels: pd.Index) -> Any:
    """Take numbers out of categories, and refuse text, which Python would repeat or join."""
    if is_text(values := plain(values)):
        numbers(values, str(values.name), labels)
    return values


def binary(op: ast.operator, left: object, right: object, text: str, labels: pd.Index) -> Any:
    sides = [plain(left), plain(right)]
    if isinstance(op, ast.Add) and all(is_text(side) or isinstance(side, str) for side in sides):
        return sides[0] + sides[1]
    left, right = (numeric(side, labels) for side in sides)
    apply, kinds = _BINARY[type(op)], {_kind(left), _kind(right)}
    if kinds == {"b"} and isinstance(op, ast.Add):
        raise DataError(
            f"In `{text}`, NumPy would take `+` between true-or-false values for `or`. "
            "To count them, write `1 * a + 1 * b`."
        )
    if isinstance(op, ast.Sub) and np.ndim(left) + np.ndim(right):
        refuse_subtracted_codes(left, right)
        left = 1 * left if kinds == {"b"} else left
    if kinds <= set("biu") and isinstance(op, ast.Add | ast.Sub | ast.Mult | ast.Pow):
        # Integers would wrap round, and take no negative power.
        rough = apply(1.0 * left, 1.0 * right)
        if (
            np.any(abs(rough) >= 2**63)
            or np.any(rough % 1)
            or (kinds & {"u"} and np.any(rough < 0))
        ):
            return apply(left, right) if "u" in kinds and np.all(rough < 2**64) else rough
        if isinstance(op, ast.Pow) and np.any(right < 0):
            return rough
    return apply(left, right)


def unary(op: ast.unaryop, values: object, text: str, labels: pd.Index) -> Any:
    if isinstance(op, ast.Not):
        return np.logical_not(truth(values))
    values = numeric(values, labels)
    if not isinstance(op, ast.Invert):
        return -values if isinstance(op, ast.USub) else +values
    if _kind(values) != "b":
        raise DataError(
            f"In `{text}`, `~` cannot invert numbers: it would turn 0 and 1 into -1 and -2. "
            "Write `x == 0` for `not x`."
        )
    return np.logical_not(values)


def logical(either: bool, left: object, right: object) -> Any:
    """Give `or` or else `and`. With a whole number they act on the bits, as Python's do."""
    sides = [plain(left), plain(right)]
    if all(_kind(side) in "iuf" and not np.any(side % 1) for side in sides):
        sides = [np.asarray(side).astype(np.int64) for side in sides]
        if all(side.ndim for side in sides) and any(np.any(side & ~1) for side in sides):
            sign = "|" if either else "&"
            raise DataError(
                f"Between columns of whole numbers `{sign}` acts on their bits, where R would take "
                f"all but zero as true. For R's meaning write `(a != 0) {sign} (b != 0)`; for the "
                f"bits, `np.bitwise_{'or' if either else 'and'}(a, b)`."
            )
    else:
        sides = [truth(side) for side in sides]
    return sides[0] | sides[1] if either else sides[0] & sides[1]
