"""The text of an expression in a formula, and its syntax tree. Nothing is evaluated here."""

import ast
import keyword
import re
from collections.abc import Iterator
from copy import deepcopy
from dataclasses import dataclass
from functools import cached_property, lru_cache
from unicodedata import is_normalized

from jaxsurv.data.wire import exchanged
from jaxsurv.errors import DataError

_TEXT = r"\"(?:\\.|[^\"\\])*\"|'(?:\\.|[^'\\])*'"
QUOTED = rf"`[^`]*`|{_TEXT}"
WORD = r"(?:[\w.]|[^\x00-\x7f\s])+"
# Strings, which stay, and then what Python cannot read: quoted columns, and R's dotted words.
_FOREIGN = re.compile(
    rf"(?<![\w.])Q\(\s*(?P<patsy>{_TEXT})\s*\)|{_TEXT}|`(?P<column>[^`]*)`|(?P<operator>%in%|%%|%/%)"
    r"|(?<![\w.])(?P<dotted>(?:as|is)\.[\w.]+(?=\s*\()|[A-Za-z]+\.[\w.]+(?=\s*=(?!=)))"
)
_R_OPERATORS: dict[str, ast.cmpop | ast.operator] = {
    "%in%": ast.In(),
    "%%": ast.Mod(),
    "%/%": ast.FloorDiv(),
}
_MODULES = ("np", "contr")
_SYNTAX_ADVICE = (
    (r"\w\$\w", "Name a column alone, without its table and `$`."),
    (r"\w::\w", "Leave out the package's name and `::`."),
    (r"\d\s*:\s*\d", "Write a range out, as in `c(1, 2, 3)`."),
    (r"&&|\|\|", "Write `&` and `|` singly, with each comparison in parentheses."),
    (r"\(\s*1\s*\|", "For a random effect, write `frailty(g, distribution='gaussian')`."),
    (r"\b[ic]\.\w|#", "Write `C(x)` for a factor, and `a:b` or `a * b` for an interaction."),
    (r"\(\s*[\w.]+\s*=(?!=)[^,]*\)\s*[&|]|^\s*[\w.]+\s*=(?!=)", "To compare, write `==`."),
)


def syntax_advice(text: str) -> str:
    bare = re.sub(QUOTED, "x", text)
    return next(
        (advice for pattern, advice in _SYNTAX_ADVICE if re.search(pattern, bare)),
        "Put backticks round a column name that has spaces or punctuation.",
    )


def nesting(text: str) -> Iterator[tuple[int, str, int]]:
    """Yield the position and depth in brackets of each character outside quotes."""
    depth = 0
    for match in re.finditer(rf"{QUOTED}|.", text, re.S):
        if len(character := match[0]) == 1:
            depth -= character in ")]}"
            yield match.start(), character, depth
            depth += character in "([{"


def _without_exclamation(text: str) -> str:
    """R's `!` reaches as far as the next `&` or `|`; Python's `not` would reach further."""
    places = list(nesting(text))
    for at, character, depth in places:
        if character == "!" and not text.startswith("!=", at):
            ends = (
                p for p, c, d in places if p > at and (d < depth or (d == depth and c in "&|,"))
            )
            end = next(ends, len(text))
            return _without_exclamation(f"{text[:at]}(not {text[at + 1 : end]}){text[end:]}")
    return text


class _Restore(ast.NodeTransformer):
    """Put names back in place of their stand-ins. Each keeps its `spelling`, for `from_tree`."""

    def __init__(self, stand_ins: dict[str, tuple[str, str]]) -> None:
        self.stand_ins = stand_ins

    def visit_Name(self, node: ast.Name) -> ast.AST:
        if node.id in self.stand_ins:
            node.id, node.spelling = self.stand_ins[node.id]  # type: ignore[attr-defined]
        return node

    def visit_keyword(self, node: ast.keyword) -> ast.AST:
        node.arg = self.stand_ins[node.arg][0] if node.arg in self.stand_ins else node.arg
        return self.generic_visit(node)

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        self.generic_visit(node)
        half = node.left
        spelling = getattr(half.right, "spelling", "") if isinstance(half, ast.BinOp) else ""
        if not (isinstance(half, ast.BinOp) and spelling in _R_OPERATORS):
            return node

        def applied(left: ast.expr) -> ast.expr:
            op = _R_OPERATORS[spelling]
            if isinstance(op, ast.cmpop):
                return ast.Compare(left, [op], [node.right])
            return ast.BinOp(left, op, node.right)

        left = half.left
        # Without parentheses, R takes these operators before a product.
        bare = getattr(left, "col_offset", None) == half.col_offset
        if bare and isinstance(left, ast.BinOp) and not isinstance(left.op, ast.Pow):
            left.right = applied(left.right)
            return left
        return applied(left)


class _Respell(ast.NodeTransformer):
    def visit_Name(self, node: ast.Name) -> ast.AST:
        return ast.Name(getattr(node, "spelling", node.id))

    def visit_Compare(self, node: ast.Compare) -> ast.AST:
        self.generic_visit(node)
        if [type(op) for op in node.ops] != [ast.In]:
            return node
        sides = [
            f"({ast.unparse(side)})"
            if isinstance(side, ast.BinOp | ast.UnaryOp | ast.BoolOp | ast.Compare)
            else ast.unparse(side)
            for side in (node.left, node.comparators[0])
        ]
        # A product, so that `unparse` adds the parentheses that an operator needs.
        return ast.BinOp(ast.Name(f"{sides[0]} %in%\0"), ast.Mod(), ast.Name(sides[1]))


@lru_cache(maxsize=4096)
def _parse(text: str) -> ast.expr:
    stand_ins: dict[str, tuple[str, str]] = {}
    prefix = "_" * (text.count("_") + 1)

    def stand_in(match: re.Match[str]) -> str:
        if match.lastgroup is None:
            return match[0]
        name = match[match.lastgroup]
        alias = f"{prefix}{len(stand_ins)}"
        stand_ins[alias] = ast.literal_eval(name) if match["patsy"] else name, match[0]
        return f" % {alias} % " if match["operator"] else f" {alias} "

    try:
        source = _without_exclamation(_FOREIGN.sub(stand_in, text))
        tree = ast.parse(source.strip(), mode="eval").body
    except (SyntaxError, ValueError) as error:
        raise DataError(f"Cannot read `{text}`: {error.args[0]}. {syntax_advice(text)}") from None
    return ast.fix_missing_locations(_Restore(stand_ins).visit(tree))


def needs_quotes(name: str) -> bool:
    """Python has its own use for a keyword, and reads µ as μ."""
    return not name.isidentifier() or keyword.iskeyword(name) or not is_normalized("NFKC", name)


def is_module(node: ast.AST) -> bool:
    """Say whether it is a member of `np` or `contr`, which no column's name can hide."""
    owner = node.value if isinstance(node, ast.Attribute) else None
    return isinstance(owner, ast.Name) and owner.id in _MODULES and not hasattr(owner, "spelling")


def operands_of(node: ast.AST) -> list[ast.AST]:
    """List a node's parts, but for the name of a function that it calls."""
    called = getattr(node, "func", None)
    parts = ast.iter_child_nodes(node)
    return [part for part in parts if not (part is called and isinstance(part, ast.Name))]


def names_in(tree: ast.AST) -> tuple[list[str], list[str]]:
    """List the names used as values, and those called as functions."""
    nodes = list(ast.walk(tree))
    called = [n.func for n in nodes if isinstance(n, ast.Call) and isinstance(n.func, ast.Name)]
    modules = [n.value for n in nodes if isinstance(n, ast.Attribute) and is_module(n)]
    named = [node for node in nodes if isinstance(node, ast.Name)]
    bound = {node.id for node in named if isinstance(node.ctx, ast.Store)}
    bound |= {node.arg for node in nodes if isinstance(node, ast.arg)}
    read = [node.id for node in named if node not in (*called, *modules) and node.id not in bound]
    return read, [node.id for node in called]


@exchanged
@dataclass(frozen=True)
class Expression:
    """Python, with backticks round awkward column names, and R's `%in%`, `!` and dotted words."""

    text: str

    @classmethod
    def column(cls, name: str) -> "Expression":
        if "`" in name:
            return cls(f"Q({name!r})")
        return cls(f"`{name}`" if needs_quotes(name) else name)

    @property
    def tree(self) -> ast.expr:
        return _parse(self.text)

    def call(self) -> tuple[str, list["Expression"], dict[str, "Expression"]] | None:
        """Take apart ``name(arguments)``; None for any other expression."""
        tree = self.tree
        if not (isinstance(tree, ast.Call) and isinstance(tree.func, ast.Name)):
            return None
        named = {str(word.arg): from_tree(word.value) for word in tree.keywords}
        return tree.func.id, [from_tree(argument) for argument in tree.args], named

    def names(self) -> tuple[list[str], list[str]]:
        """List the names used as values, and those called as functions."""
        return names_in(self.tree) if (name := self.column_name) is None else ([name], [])

    @cached_property
    def column_name(self) -> str | None:
        """The column's name, if the expression is nothing more."""
        return tree.id if isinstance(tree := self.tree, ast.Name) else None

    @property
    def label(self) -> str:
        return self.column_name or self.text


def from_tree(node: ast.AST) -> Expression:
    """Write a tree out, with standard spacing."""
    if isinstance(node, ast.Name):
        return Expression.column(node.id)
    return Expression(ast.unparse(_Respell().visit(deepcopy(node))).replace("\0 %", ""))
