"""Notice expressions such as `x - x.mean()`, which would mean something else for other rows."""

import ast
from collections.abc import Iterable, Mapping
from copy import deepcopy
from typing import Any

import numpy as np
import pandas as pd

from jaxsurv.data.expressions import Expression, from_tree
from jaxsurv.errors import DataError

_ARITHMETIC = (ast.Name, ast.Constant, ast.BinOp, ast.UnaryOp, ast.Compare)
# `elapsed` reads other dates only to tell day from month, and raises if they leave a doubt.
_ELEMENTWISE = ("I", "elapsed")


def first_dependent(
    expressions: Iterable[Expression | None], frame: pd.DataFrame, context: Mapping[str, Any]
) -> str | None:
    """Give the text of the first expression whose value in one row depends on other rows."""
    for expression in expressions:
        if expression is None or expression.column_name is not None or len(frame) < 2:
            continue
        tree, aliases = expression.parse()
        tree = _WithoutLearning(context).visit(deepcopy(tree))
        if not _plain(tree, context) and _differs_alone(from_tree(tree, aliases), frame, context):
            return expression.text
    return None


def refuse_dependent(text: str | None) -> None:
    if text is not None:
        raise DataError(
            f"`{text}` depends on which other rows are present, so it cannot be applied to new "
            "rows or blocks. Use `center`, `scale` or stated constants, or make it a column first."
        )


class _WithoutLearning(ast.NodeTransformer):
    """Turn `scale(x)` into `x`: such transforms remember what they learn from other rows."""

    def __init__(self, context: Mapping[str, Any]) -> None:
        self.context = context

    def visit_Call(self, node: ast.Call) -> ast.AST:
        name = getattr(node.func, "id", None)
        if name and node.args and Expression(f"{name}()").learns(self.context):
            return self.visit(node.args[0])
        return self.generic_visit(node)


def _plain(node: ast.AST, context: Mapping[str, Any]) -> bool:
    """Say whether it is known to work row by row, and so needs no trial."""
    if not isinstance(node, ast.Call):
        parts = [part for part in ast.iter_child_nodes(node) if isinstance(part, ast.expr)]
        product = isinstance(node, ast.BinOp) and isinstance(node.op, ast.MatMult)
        known = isinstance(node, _ARITHMETIC) and not product
    else:
        parts, name = [*node.args, *(word.value for word in node.keywords)], ast.unparse(node.func)
        function = getattr(np, name[3:], None) if name.startswith("np.") else context.get(name)
        known = name in _ELEMENTWISE or (isinstance(function, np.ufunc) and not function.signature)
    return known and all(_plain(part, context) for part in parts)


def _extremes(values: Any) -> list[int]:
    """Find the rows that are least like the rest: a cut or a cap affects one of them."""
    values = np.asarray(values).reshape(len(values), -1)[:, 0]
    if values.dtype.kind not in "biufmM":
        values = pd.factorize(values)[0]
    return [values.argmin(), values.argmax()]


def _differs_alone(expression: Expression, frame: pd.DataFrame, context: Mapping[str, Any]) -> bool:
    def on(rows: pd.DataFrame) -> np.ndarray:
        values = expression.evaluate(rows, context)
        return np.asarray(pd.DataFrame(values) if isinstance(values, Mapping) else values)

    try:
        together = on(frame)
    except DataError:  # the real evaluation reports it
        return False
    per_row = together.shape[:1] == (len(frame),)
    columns = [frame[name] for name in expression.names()[0] if name in frame]
    tried = {0, len(frame) - 1}.union(*map(_extremes, columns + [together] * per_row))
    for row in tried:
        try:
            alone = on(frame.iloc[row : row + 1])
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
