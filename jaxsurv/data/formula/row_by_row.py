"""Notice expressions such as `x - x.mean()`, which would mean something else for other rows."""

import ast
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxsurv.data.formula import factors, functions
from jaxsurv.data.formula.context import Context
from jaxsurv.data.formula.expressions import names_in
from jaxsurv.data.formula.meanings import meaning
from jaxsurv.errors import DataError

_ARITHMETIC = (ast.Name, ast.Constant, ast.BinOp, ast.UnaryOp)
_ELEMENTWISE = (
    functions.identity,
    functions.log,
    functions.exp10,
    functions.elapsed,
    factors.as_character,
    factors.strata,
)


def refuse_dependent(text: str | None) -> None:
    if text is not None:
        raise DataError(
            f"`{text}` depends on which other rows are present, so it cannot be applied to new "
            "rows or blocks. Use `center`, `scale` or stated constants, or make it a column first."
        )


def is_evident(node: ast.AST, context: Context) -> bool:
    """Say whether it is known to work row by row, and so needs no trial."""
    if all(name in context for name in names_in(node)[0]):
        return True
    kind, parts, function = meaning(node, context)
    if kind in ("among", "in"):
        return is_evident(parts[0], context) and all(n in context for n in names_in(parts[1])[0])
    if isinstance(node, ast.Call) and kind in ("", "banding"):
        elementwise = any(function is known for known in _ELEMENTWISE) or (
            isinstance(function, np.ufunc) and not function.signature
        )
        if elementwise:
            parts = [*node.args, *(word.value for word in node.keywords)]
        elif node.args and (kind or function is factors.C or functions.remembers(function)):
            parts = node.args[:1]  # the others only set what it remembers
        else:
            return False
    elif not kind:
        if not isinstance(node, _ARITHMETIC) or isinstance(getattr(node, "op", 0), ast.MatMult):
            return False
        parts = [part for part in ast.iter_child_nodes(node) if isinstance(part, ast.expr)]
    return all(is_evident(part, context) for part in parts)


def _extremes(values: Any) -> list[int]:
    """Find the rows that are least like the rest: a cut or a cap affects one of them."""
    values = np.asarray(values).reshape(len(values), -1)[:, 0]
    if values.dtype.kind not in "biufmM":
        values = pd.factorize(values)[0]
    return [values.argmin(), values.argmax()]


def differs_alone(evaluate: Callable[[slice], Any], columns: list[pd.Series]) -> bool:
    """Try some rows by themselves. `evaluate` takes a slice of the `columns` that it reads."""

    def on(rows: slice) -> np.ndarray:
        values = evaluate(rows)
        return np.asarray(pd.DataFrame(values) if isinstance(values, Mapping) else values)

    try:
        together = on(slice(None))
    except DataError:  # the real evaluation reports it
        return False
    size = len(columns[0])
    per_row = together.shape[:1] == (size,)
    for row in {0, size - 1}.union(*map(_extremes, columns + [together] * per_row)):
        try:
            alone = on(slice(row, row + 1))
        except DataError:
            return True
        if not _same(alone, together[row : row + 1] if per_row else together):
            return True
    return False


def _same(alone: np.ndarray, together: np.ndarray) -> bool:
    if alone.size != together.size:
        return False
    one, other = alone.ravel(), together.ravel()
    if one.dtype.kind == other.dtype.kind == "f":
        return np.allclose(one, other, rtol=1e-6, atol=1e-12, equal_nan=True)
    missing = pd.isna(one)
    return np.array_equal(missing, pd.isna(other)) and list(one[~missing]) == list(other[~missing])
