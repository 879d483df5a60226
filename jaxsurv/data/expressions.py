"""Python expressions over columns, as they appear inside formulas."""

import ast
import builtins
import keyword
import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import pandas as pd

from jaxsurv.data.columns import Cells
from jaxsurv.data.kinds import for_arithmetic
from jaxsurv.errors import DataError, suggestion, user_frame

QUOTED = r"`[^`]*`|\"(?:\\.|[^\"\\])*\"|'(?:\\.|[^'\\])*'"

_ABOUT_MISSING = ("fillna", "isna", "notna", "isnull", "notnull", "isnan", "nan_to_num")


@lru_cache(maxsize=4096)
def _parse(text: str) -> tuple[ast.expr, dict[str, str]]:
    aliases: dict[str, str] = {}

    def stand_in(match: re.Match[str]) -> str:
        if not match[0].startswith("`"):
            return match[0]
        aliases[alias := f"_column_{len(aliases)}_"] = match[0][1:-1]
        return alias

    try:
        return ast.parse(re.sub(QUOTED, stand_in, text).strip(), mode="eval").body, aliases
    except SyntaxError as error:
        raise DataError(
            f"Cannot read `{text}`: {error.msg}. Put backticks round a column name that has "
            "spaces or punctuation."
        ) from None


@dataclass(frozen=True)
class Expression:
    """Source text in which backticks quote awkward column names."""

    text: str

    @classmethod
    def column(cls, name: str) -> "Expression":
        return cls(name if name.isidentifier() and not keyword.iskeyword(name) else f"`{name}`")

    def parse(self) -> tuple[ast.expr, dict[str, str]]:
        """Give the syntax tree, and the column that each stand-in name replaces."""
        return _parse(self.text)

    def call(self) -> tuple[str, list["Expression"], dict[str, "Expression"]] | None:
        """Take apart ``name(arguments)``; None for any other expression."""
        tree, aliases = self.parse()
        if not (isinstance(tree, ast.Call) and isinstance(tree.func, ast.Name)):
            return None

        named = {str(word.arg): from_tree(word.value, aliases) for word in tree.keywords}
        return tree.func.id, [from_tree(argument, aliases) for argument in tree.args], named

    def names(self) -> tuple[list[str], list[str]]:
        """List the names used as values, and those called as functions."""
        if (name := self.column_name) is not None:
            return [name], []
        tree, aliases = self.parse()
        nodes = list(ast.walk(tree))
        called = [n.func for n in nodes if isinstance(n, ast.Call) and isinstance(n.func, ast.Name)]
        read = [node for node in nodes if isinstance(node, ast.Name) and node not in called]
        return [aliases.get(node.id, node.id) for node in read], [node.id for node in called]

    @cached_property
    def column_name(self) -> str | None:
        """The column's name, if the expression is nothing more."""
        tree, aliases = self.parse()
        return aliases.get(tree.id, tree.id) if isinstance(tree, ast.Name) else None

    @property
    def label(self) -> str:
        return self.column_name or self.text

    @property
    def is_factor(self) -> bool:
        """Whether it codes its argument as levels."""
        return any(name in ("C", "factor", "strata") for name in self.names()[1])

    def learns(self, context: Mapping[str, Any]) -> bool:
        """Whether it takes levels, knots or centres from the data."""
        functions = (context[name] for name in self.names()[1])
        return self.is_factor or any(hasattr(f, "__is_stateful_transform__") for f in functions)

    def refuse_traps(
        self, frame: pd.DataFrame, context: Mapping[str, Any], gaps: Collection[str]
    ) -> None:
        """Refuse what reads one way to a statistician and another to Python."""
        tree, aliases = self.parse()

        def kind(node: ast.expr) -> str | None:
            try:
                values = from_tree(node, aliases).evaluate(frame.iloc[:64], context)
            except DataError:  # the whole expression will fail, with a better message
                return None
            values = for_arithmetic(values) if isinstance(values, pd.Series) else values
            return np.asarray(values).dtype.kind

        for node in ast.walk(tree):
            if isinstance(node, ast.Compare) and any(
                isinstance(getattr(side, "op", None), ast.BitAnd | ast.BitOr)
                for side in (node.left, *node.comparators)
            ):
                raise DataError(
                    f"In `{self.text}`, Python would apply `&` or `|` before the comparison. "
                    "Put each comparison in parentheses, as in `(status == 2) & (age > 60)`."
                )
            if (
                isinstance(node, ast.BinOp)
                and isinstance(node.op, ast.Add)
                and kind(node.left) == kind(node.right) == "b"
            ):
                raise DataError(
                    f"In `{self.text}`, NumPy would take `+` between true-or-false values for "
                    "`or`. To count them, write `1 * a + 1 * b`."
                )
            if (
                isinstance(node, ast.UnaryOp)
                and isinstance(node.op, ast.Invert)
                and kind(node.operand) == "i"
            ):
                raise DataError(
                    f"In `{self.text}`, `~` would turn 0 and 1 into -1 and -2. Write `x == 0` "
                    "for `not x`."
                )
            if getattr(node, "attr", None) in _ABOUT_MISSING and set(self.names()[0]) & set(gaps):
                raise DataError(
                    f"Rows with a missing value are dropped before `{self.text}` could see them. "
                    "Fill them in, or make the indicator, as a column of the table."
                )

    def evaluate(self, frame: pd.DataFrame | Cells, context: Mapping[str, Any]) -> Any:
        if (name := self.column_name) is not None:
            return frame[name]
        tree, aliases = self.parse()
        scope = dict(context)
        scope |= {name: for_arithmetic(frame[name]) for name in self.names()[0] if name in frame}
        scope |= {alias: scope[name] for alias, name in aliases.items()}
        try:
            with np.errstate(all="ignore"):
                return eval(compile(ast.Expression(tree), "<formula>", "eval"), scope)
        except Exception as error:
            raise DataError(f"Cannot evaluate `{self.text}`: {error}") from error


def from_tree(node: ast.expr, aliases: Mapping[str, str]) -> Expression:
    if isinstance(node, ast.Name) and node.id not in aliases:
        return Expression(node.id)
    return Expression(re.sub(r"_column_\d+_", lambda m: f"`{aliases[m[0]]}`", ast.unparse(node)))


def resolve(
    expressions: Collection[Expression],
    columns: Collection[Any],
    rows: int,
    scope: Mapping[str, Any] | None = None,
) -> tuple[list[str], dict[str, Any]]:
    """Find the columns that the expressions use, and every other name in the caller's scope."""
    used: dict[str, None] = {}
    context: dict[str, Any] = {}
    for expression in expressions:
        values, functions = expression.names()
        used |= dict.fromkeys(name for name in values if name in columns)
        for name in (name for name in values if name not in columns):
            found = _MISSING if expression.column_name else _look_up(name, False, scope)
            # A per-row array from outside the table could not follow rows that are dropped.
            if found is _MISSING or (
                isinstance(found, np.ndarray | pd.Series | pd.DataFrame)
                and found.shape[:1] == (rows,)
            ):
                raise DataError(f"The data has no column `{name}`. {suggestion(name, columns)}")
            context[name] = found
        for name in functions:
            context[name] = _look_up(name, True, scope)
            if not callable(context[name]):
                known = suggestion(name, _functions())
                raise DataError(f"`{expression.text}` calls an unknown function `{name}`. {known}")
    return list(used), context


_MISSING = object()


def _functions() -> Mapping[str, Any]:
    # Imported on use: formulaic takes longer to load than most analyses take to run.
    from jaxsurv.data.transforms import FUNCTIONS

    return FUNCTIONS


def _look_up(name: str, builtin: bool, scope: Mapping[str, Any] | None) -> Any:
    if scope is not None:
        return scope.get(name, _MISSING)
    frame = user_frame()[0]
    # A function's name must not stand in for a misspelt column, nor a variable for a function.
    ours = _functions() if builtin or name in ("np", "contr") else {}
    standard = vars(builtins) if builtin else {"int": int, "float": float, "str": str}
    scopes = (ours, frame.f_locals, frame.f_globals, standard)
    return next((scope[name] for scope in scopes if name in scope), _MISSING)
