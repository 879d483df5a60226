"""What a saved model or a command's condition may say. It is Python, so all else is refused."""

import ast
from collections.abc import Collection

from jaxsurv.data.formula.expressions import Expression, is_module, names_in
from jaxsurv.data.formula.functions import STANDARD, YIELDING
from jaxsurv.errors import DataError

_FUNCTIONS = (*(name for name in STANDARD if name not in ("contr", "hashed")), *YIELDING)
_SMOOTH = ("exp", "expm1", "log", "log10", "log1p", "log2", "power", "sqrt", "square")
_STEPWISE = ("abs", "ceil", "clip", "digitize", "floor", "maximum", "minimum", "round", "sign")
_MEMBERS = {
    "np": (*_SMOOTH, *_STEPWISE, "arctan", "cos", "sin", "tanh", "isin", "isnan", "where"),
    "contr": ("SAS", "diff", "helmert", "poly", "sum", "treatment"),
}
_METHODS = ("abs", "astype", "between", "clip", "isin", "isna", "notna", "round")
_PLAIN = (
    ast.operator,
    ast.unaryop,
    ast.cmpop,
    ast.boolop,
    ast.Load,
    ast.UnaryOp,
    ast.Compare,
    ast.BoolOp,
    ast.List,
    ast.Tuple,
)
_NOT_FOR_A_FILE = (
    "is more than a saved model may contain: arithmetic, comparisons and the standard transforms. "
    "Compute it as a column, or wrap it in a function, and refit."
)


def require_allowed(
    expression: Expression,
    constants: Collection[str],
    supplied: Collection[str],
    refusal: str = _NOT_FOR_A_FILE,
) -> None:
    """Check an expression. The `supplied` functions come from the caller, not the file."""

    def uses_column(node: ast.AST) -> bool:
        return any(name not in constants for name in names_in(node)[0])

    def member(node: ast.AST) -> bool:
        return is_module(node) and node.attr in _MEMBERS[node.value.id]  # type: ignore[attr-defined]

    def fine(node: ast.AST) -> bool:
        if isinstance(node, ast.Name | ast.Constant):
            return getattr(node, "id", "") != "np" or "np" not in constants
        if isinstance(node, ast.Call):
            callee = node.func
            known = member(callee) or (
                isinstance(callee, ast.Name) and callee.id in (*_FUNCTIONS, *supplied)
            )
            method = (
                isinstance(callee, ast.Attribute) and callee.attr in _METHODS and fine(callee.value)
            )
            named = all(
                word.arg and word.arg[0] != "_" and word.arg != "out" for word in node.keywords
            )
            return (
                (known or method)
                and named
                and all(map(fine, [*node.args, *(w.value for w in node.keywords)]))
            )
        if isinstance(node, ast.BinOp):
            # Python's own integers and lists can grow without limit; a column cannot.
            growing = isinstance(node.op, ast.Pow | ast.LShift) and not uses_column(node)
            listed = any(
                isinstance(side, ast.List | ast.Tuple) or isinstance(getattr(side, "value", 0), str)
                for side in (node.left, node.right)
            )
            return not (growing or listed) and fine(node.left) and fine(node.right)
        return member(node) or (
            isinstance(node, _PLAIN) and all(map(fine, ast.iter_child_nodes(node)))
        )

    if not fine(expression.tree):
        raise DataError(f"`{expression.text}` {refusal}")
