"""Take a formula apart into outcome, covariate terms, strata and offsets."""

import ast
import keyword
import re
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import chain
from typing import Any

from jaxsurv.data.formula.expressions import (
    QUOTED,
    WORD,
    Expression,
    from_tree,
    needs_quotes,
    nesting,
    syntax_advice,
)
from jaxsurv.data.formula.frailty_term import frailty_key
from jaxsurv.data.formula.roles import between_roles, by_role, interval_roles
from jaxsurv.errors import DataError

# A term is the product of its factors.
Term = tuple[Expression, ...]

_NUMBER = re.compile(r"(?:\d+\.?\d*|\.\d+)(?:[eE]\d*)?")
_COMPARISON = r"[<>]|[=!]=|%in%\s*(?:c\(|\[)"
_PLAIN_SUM = re.compile(r"\s*(?:[^\W\d]\w*|1)(?:\s*\+\s*[^\W\d]\w*)*\s*")
_SPECIALS = ("strata", "offset", "cluster")


@dataclass(frozen=True)
class Formula:
    text: str
    outcome: dict[str, Expression]  # by role: start, time, event
    terms: list[Term]
    specials: dict[str, list[Expression]]  # the arguments of strata(), offset() and cluster()
    intercept: bool
    censored: Expression | None = None  # the code for no event, if there are several kinds
    frailties: tuple[Expression, ...] = ()  # whole terms; their groups are among the `specials`
    smoothed_by: tuple[Expression, ...] = ()  # each g of ``s(x, by=g)``

    @property
    def grouped(self) -> bool:
        return "at_risk" in self.outcome or "exposure" in self.outcome

    @property
    def between(self) -> bool:
        return "left" in self.outcome

    def expressions(self) -> list[Expression]:
        factors = [factor for term in self.terms for factor in term]
        specials = [argument for arguments in self.specials.values() for argument in arguments]
        return [*self.outcome.values(), *factors, *specials]


def separate_time(formula: Formula) -> tuple[Formula, dict[Term, list[Term]]]:
    """Take out the terms in `t`, and list their time parts under their covariate parts."""
    terms: dict[Term, None] = {}
    timed: dict[Term, list[Term]] = {}
    for term in formula.terms:
        in_time = tuple(factor for factor in term if "t" in factor.names()[0])
        rest = tuple(factor for factor in term if factor not in in_time)
        rest = next((known for known in terms if set(known) == set(rest)), rest)
        if in_time:
            timed.setdefault(rest, []).append(in_time)
        if rest:
            terms[rest] = None
    return replace(formula, terms=list(terms)), timed


def separate_frailty(formula: Formula) -> Formula:
    """Take out the `frailty(...)` terms. A nested one is a frailty for each of its levels."""
    for factor in (factor for term in formula.terms for factor in term):
        if factor.column_name is None and (dotted := re.match(r"frailty\.(\w+)\(", factor.text)):
            distribution = "gamma" if dotted[1] == "gamma" else "gaussian"
            raise DataError(
                f"For `{factor.text}`, write `frailty(g, distribution={distribution!r})`."
            )
    terms, specials = [], dict(formula.specials)
    frailties: list[Any] = []
    for term in formula.terms:
        if not any(map(is_frailty, term)):
            terms.append(term)
            continue
        _, arguments, _ = term[0].call() or ("", [], {})
        columns = _nested_columns(arguments[0].tree) if 1 <= len(arguments) <= 3 else []
        if len(term) > 1 or not columns:
            raise DataError(
                "Write `frailty(column)` or, for nested groups, `frailty(outer/inner)`. A frailty "
                "interacts with nothing."
            )
        for depth in range(len(columns)):
            specials[frailty_key(len(frailties))] = columns[: depth + 1]
            frailties.append(term[0])
    return replace(formula, terms=terms, specials=specials, frailties=tuple(frailties))


def _nested_columns(node: ast.AST) -> list[Expression]:
    """Read ``a/b/c``; anything else gives none."""
    match node:
        case ast.Name(name):
            return [Expression.column(name)]
        case ast.BinOp(outer, ast.Div(), ast.Name(name)) if columns := _nested_columns(outer):
            return [*columns, Expression.column(name)]
    return []


def _by_groups(term: Term) -> tuple[Term, list[Expression]]:
    """Write mgcv's ``s(x, by=g)`` as ``s(x):g``. Also give each such g."""
    factors, groups = [], []
    for factor in term:
        name, _, named = factor.call() or ("", [], {})
        if name == "s" and "by" in named and isinstance(call := factor.tree, ast.Call):
            rest = [word for word in call.keywords if word.arg != "by"]
            factor = from_tree(ast.Call(call.func, call.args, rest))
            groups.append(named["by"])
        factors.append(factor)
    return (*factors, *groups), groups


def is_frailty(factor: Expression) -> bool:
    return factor.column_name is None and (factor.call() or [""])[0] == "frailty"


def columns_alone(terms: Sequence[Term], others: Iterable[Expression]) -> set[str | None]:
    """Name the columns that are terms as they stand, and that nothing else reads."""
    plain = {term[0].column_name for term in terms if len(term) == 1}
    rest = [f for term in terms for f in term if len(term) > 1 or f.column_name is None]
    return plain - {name for own in (*rest, *others) for name in own.names()[0]}


def term_label(term: Term) -> str:
    return ":".join(factor.label for factor in term)


def spell(term: Term) -> str:
    """Write a term so that `parse_terms` reads it back."""
    return ":".join(f"{{{factor.text}}}" for factor in term)


def special_kind(factor: Expression) -> str | None:
    call = factor.call()
    return call[0] if call is not None and call[0] in _SPECIALS else None


@lru_cache(maxsize=64)
def parse(text: str, columns: tuple[str, ...], reserved: tuple[str, ...]) -> Formula:
    """Parse ``Surv(...) ~ terms``. A dot stands for the columns not in use or `reserved`."""
    source = in_python_spelling(text, columns)
    # The outcome may itself hold a Python `~`, as in Surv(time, ~censored).
    ends = [at for at, character, depth in nesting(source) if character == "~" and not depth]
    call = Expression(source[: ends[0]]).call() if ends and source[: ends[0]].strip() else None
    if call is None or call[0] not in ("Surv", "Intervals", "Between"):
        raise DataError(f"Write the formula as `Surv(time, event) ~ terms`; got `{text}`.")
    if call[0] == "Surv":
        censored = call[2].pop("censored", None)
        outcome = by_role(call[1], call[2], censored is not None)
    else:
        roles = between_roles if call[0] == "Between" else interval_roles
        censored, outcome = None, roles(call[1], call[2])
    right = source[ends[0] + 1 :]

    dot = re.compile(rf"{QUOTED}|(?<![\w.)\]`'\"])\.(?![\w.])")
    if any(match[0] == "." for match in dot.finditer(right)):
        explicit = _build(
            text, outcome, dot.sub(lambda m: m[0].replace(".", "1", m[0] == "."), right)
        )
        special = [*outcome.values(), *chain(*explicit.specials.values())]
        taken = {*reserved, *(name for part in special for name in part.names()[0])}
        rest = " + ".join(
            Expression.column(str(name)).text for name in columns if name not in taken
        )
        right = dot.sub(lambda m: f"({rest or 1})" if m[0] == "." else m[0], right)
    return replace(_build(text, outcome, right), censored=censored)


def outcome_text(formula: str) -> str:
    """Give what stands before the `~` of a formula that `parse` has accepted."""
    return formula[
        : next(at for at, c, depth in nesting(formula) if c == "~" and not depth)
    ].strip()


def in_python_spelling(text: str, columns: Collection[object]) -> str:
    """Read `^` as a power, not as exclusive or; quote the columns that Python would misread."""

    def respell(match: re.Match[str]) -> str:
        token = name = match[0]
        if token == "^":
            return "**"
        while "." in name and name not in columns:  # what follows the name is a method
            name = name.rpartition(".")[0]
        if name not in columns or not needs_quotes(name) or not re.fullmatch(WORD, token):
            return token
        if not name or _NUMBER.fullmatch(name) or token == "." or name in ("True", "False", "None"):
            return token
        if keyword.iskeyword(name):
            before, after = text[: match.start()].rstrip()[-1:], text[match.end() :].lstrip()[:1]
            if re.match(r"""[\w)\]`'"]""", before) or re.match(r"""[\w(\[`'"]""", after):
                return token  # it stands where an operator does
        if token in ("as.factor", "as.numeric", "is.na") and token != name:
            return token
        return f"`{name}`{token[len(name) :]}"

    return re.sub(rf"{QUOTED}|%in%|{WORD}|\^", respell, text)


def _is_condition(text: str) -> bool:
    """Tell `age > 60` from the algebra of terms."""
    outside = "".join(c for _, c, depth in nesting(text) if not depth)
    anywhere = re.search(_COMPARISON, re.sub(QUOTED, "", text))
    return bool(re.search(rf"{_COMPARISON}|[&!]", outside) or ("|" in outside and anywhere))


def _factors_named(right: str) -> tuple[str, dict[str, Expression]]:
    """Give each factor a plain name, so that formulaic sees only the algebra of terms."""
    closing, opened = {}, []
    for at, character, _ in nesting(right):
        if character in "([{":
            opened.append(at)
        elif character in ")]}" and opened:
            closing[opened.pop()] = at + 1
    if opened:
        raise DataError(f"Cannot read the formula `{right.strip()}`: a bracket is never closed.")
    names: dict[Expression, str] = {}
    algebra, at, atom = "", 0, re.compile(rf"{QUOTED}|%in%|{WORD}|.", re.S)
    while match := atom.match(right, at):
        token, end, factor = match[0], match.end(), None
        inside = right[end : closing.get(at, end) - 1]
        if token == "{" or (token == "(" and _is_condition(inside)):
            factor, end = from_tree(Expression(f"({inside})").tree), closing[at]
        elif token[0] == "`" or (re.fullmatch(WORD, token) and not re.fullmatch(r"[\d.]+", token)):
            while right.startswith(("(", "[", "."), end):
                end = closing.get(end) or atom.match(right, end).end()  # type: ignore[union-attr]
            word = end == match.end() and token[0] != "`"
            factor = Expression.column(token) if word else from_tree(Expression(right[at:end]).tree)
        algebra += token if factor is None else f" {names.setdefault(factor, f'f{len(names)}')} "
        at = end
    return algebra, {name: factor for factor, name in names.items()}


def parse_terms(right: str) -> tuple[list[Term], bool]:
    """Expand the right side of a formula into terms; also say whether it keeps the intercept."""
    if _PLAIN_SUM.fullmatch(right):
        names = dict.fromkeys(name.strip() for name in right.split("+"))
        return [(Expression.column(name),) for name in names if name != "1"], True
    right = in_python_spelling(right.strip(), ())
    if _is_condition(right):
        outside = "".join(c for _, c, depth in nesting(right) if not depth)
        if re.search(r"[+*:/]|[\w)]\s*-", outside):
            raise DataError(
                f"In `{right}`, put each comparison in parentheses, as in `sex + (age > 60)`."
            )
        right = f"({right})"

    import formulaic

    algebra, factors = _factors_named(right)
    try:
        parsed: Any = formulaic.Formula(algebra)
    except (formulaic.errors.FormulaicError, SyntaxError) as error:
        reason = re.sub(r"\bf\d+\b", lambda m: factors[m[0]].label, str(error).splitlines()[0])
        raise DataError(
            f"Cannot read the formula `{right}`: {reason} {syntax_advice(right)}"
        ) from None
    if not isinstance(parsed, formulaic.SimpleFormula):
        raise DataError(f"`{right}` has several parts. Join terms with `+`, not `|` or `~`.")
    terms = [term for term in parsed if str(term) != "1"]
    if any(factor.expr not in factors for term in terms for factor in term.factors):
        raise DataError(f"`{right}` uses a constant as a term. Put arithmetic in `I(...)`.")
    written = [tuple(factors[f.expr] for f in term.factors) for term in terms]
    calls = [own.call() for own in factors.values() if special_kind(own) == "strata"]
    stratified = [own for call in calls if call for own in call[1]]
    whole: dict[Term, None] = {}
    for term, groups in map(_by_groups, written):
        # A smooth is centred, so its groups need levels of their own.
        whole |= dict.fromkeys([*((own,) for own in groups if own not in stratified), term])
    return list(whole), len(terms) < len(parsed)


def _build(text: str, outcome: dict[str, Expression], right: str) -> Formula:
    if not right.strip():
        raise DataError(f"`{text}` has nothing after `~`. Write `~ 1` for no covariates.")
    parsed, intercept = parse_terms(right)
    terms: list[Term] = []
    specials: dict[str, list[Expression]] = {kind: [] for kind in _SPECIALS}
    for term in parsed:
        kinds = [special_kind(factor) for factor in term]
        for factor, kind in zip(term, kinds, strict=True):
            if kind is None:
                continue
            _, arguments, named = factor.call() or ("", [], {})
            if named or not arguments or (kind != "strata" and len(arguments) + len(term) > 2):
                raise DataError(
                    f"Cannot use `{term_label(term)}`. `strata` takes one or more columns; "
                    "`offset` and `cluster` take one each, and do not interact with other terms."
                )
            specials[kind] += [item for item in arguments if item not in specials[kind]]
        if None in kinds:
            terms.append(term)
    written = _factors_named(right)[1].values() if "by" in right else ()
    smoothed_by = tuple(_by_groups(tuple(written))[1])
    return Formula(text, outcome, terms, specials, intercept, smoothed_by=smoothed_by)
