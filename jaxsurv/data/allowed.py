"""The expressions that a saved model may contain. Formulas are Python, so all else is refused."""

import ast
from collections.abc import Collection

from jaxsurv.errors import DataError

LEARNING = ("bs", "ns", "cr", "cs", "cc", "poly", "center", "scale", "standardize")
FUNCTIONS = (
    *LEARNING,
    *[
        "C",
        "I",
        "Treatment",
        "abs",
        "elapsed",
        "exp",
        "exp2",
        "factor",
        "log",
        "log10",
        "log1p",
        "log2",
        "sqrt",
        "strata",
    ],
)
_MEMBERS = {
    "np": [
        "abs",
        "arctan",
        "ceil",
        "clip",
        "cos",
        "digitize",
        "exp",
        "expm1",
        "floor",
        "isin",
        "log",
        "log10",
        "log1p",
        "log2",
        "maximum",
        "minimum",
        "power",
        "round",
        "sign",
        "sin",
        "sqrt",
        "square",
        "tanh",
        "where",
    ],
    "contr": ["SAS", "diff", "helmert", "poly", "sum", "treatment"],
}
_METHODS = ("abs", "astype", "between", "clip", "isin", "round")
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


def require_allowed(
    text: str,
    tree: ast.AST,
    columns: Collection[str],
    constants: Collection[str],
    supplied: Collection[str],
) -> None:
    """Check a parsed expression. The `supplied` functions come from the caller, not the file."""

    def uses_column(node: ast.AST) -> bool:
        return any(isinstance(part, ast.Name) and part.id in columns for part in ast.walk(node))

    def member(node: ast.AST) -> bool:
        return isinstance(node, ast.Attribute) and node.attr in _MEMBERS.get(
            getattr(node.value, "id", ""), ()
        )

    learns = any(
        isinstance(node, ast.Name) and node.id in (*LEARNING, *supplied) for node in ast.walk(tree)
    )

    def fine(node: ast.AST) -> bool:
        if isinstance(node, ast.Name):
            return node.id in (
                *columns,
                *constants,
                "int",
                "float",
                "str",
            ) and not node.id.startswith("__")
        if isinstance(node, ast.Constant):
            # formulaic pastes the text of a learning call into a quoted string of new code.
            return not (
                learns
                and isinstance(node.value, str | bytes)
                and set(repr(node.value)[1:-1]) & set("\"'\\")
            )
        if isinstance(node, ast.Call):
            callee = node.func
            known = member(callee) or (
                isinstance(callee, ast.Name) and callee.id in (*FUNCTIONS, *supplied)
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

    if not fine(tree):
        raise DataError(
            f"`{text}` is more than a saved model may contain: arithmetic, comparisons and the "
            "standard transforms. Compute it as a column, or wrap it in a function, and refit."
        )
