"""Take a formula apart into outcome, covariate terms, strata and offsets."""

import re
from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import chain
from typing import Any

from jaxsurv.data.expressions import QUOTED, Expression
from jaxsurv.data.intervals import interval_roles
from jaxsurv.data.surv import by_role
from jaxsurv.errors import DataError

# A term is the product of its factors.
Term = tuple[Expression, ...]

_NAME = r"[^\W\d][\w.]*"
_PLAIN_SUM = re.compile(r"\s*(?:[^\W\d]\w*|1)(?:\s*\+\s*[^\W\d]\w*)*\s*")
_SPECIALS = ("strata", "offset", "cluster")


@dataclass(frozen=True)
class Formula:
    text: str
    outcome: dict[str, Expression]  # by role: start, time, event
    terms: list[Term]
    specials: dict[str, list[Expression]]  # the arguments of strata(), offset() and cluster()
    intercept: bool

    @property
    def grouped(self) -> bool:
        return "at_risk" in self.outcome or "exposure" in self.outcome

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


def term_label(term: Term) -> str:
    return ":".join(factor.label for factor in term)


def special_kind(factor: Expression) -> str | None:
    call = factor.call()
    return call[0] if call is not None and call[0] in _SPECIALS else None


@lru_cache(maxsize=64)
def parse(text: str, columns: tuple[str, ...], reserved: tuple[str, ...]) -> Formula:
    """Parse ``Surv(...) ~ terms``. A dot stands for the columns not in use or `reserved`."""
    source = _in_python_spelling(text, columns)
    tildes = [m.start() for m in re.finditer(f"{QUOTED}|~", source) if m[0] == "~"]
    # The outcome may itself hold a Python `~`, as in Surv(time, ~censored).
    ends = [at for at in tildes if source[:at].count("(") == source[:at].count(")")]
    call = Expression(source[: ends[0]]).call() if ends and source[: ends[0]].strip() else None
    if call is None or call[0] not in ("Surv", "Intervals"):
        raise DataError(f"Write the formula as `Surv(time, event) ~ terms`; got `{text}`.")
    outcome = (by_role if call[0] == "Surv" else interval_roles)(call[1], call[2])
    right = source[ends[0] + 1 :]

    dot = re.compile(rf"{QUOTED}|(?<![\w.)\]`])\.(?![\w.])")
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
    return _build(text, outcome, right)


def _in_python_spelling(text: str, columns: Collection[Any]) -> str:
    """Read `^` as a power (Python would take it for exclusive or), and quote dotted columns."""

    def respell(match: re.Match[str]) -> str:
        token = match[0]
        if token == "^":
            return "**"
        name = token
        while "." in name and name not in columns:  # what follows the name is a method
            name = name.rpartition(".")[0]
        return f"`{name}`{token[len(name) :]}" if "." in name else token

    return re.sub(rf"{QUOTED}|{_NAME}|\^", respell, text)


def parse_terms(right: str) -> tuple[list[Term], bool]:
    """Expand the right side of a formula into terms; also say whether it keeps the intercept."""
    if _PLAIN_SUM.fullmatch(right):
        names = dict.fromkeys(name.strip() for name in right.split("+"))
        return [(Expression.column(name),) for name in names if name != "1"], True

    import formulaic

    try:
        parsed: Any = formulaic.Formula(_in_python_spelling(right, ()))
    except (formulaic.errors.FormulaicError, SyntaxError) as error:
        reason = str(error).splitlines()[0]
        raise DataError(f"Cannot read the formula `{right.strip()}`: {reason}") from None
    if not isinstance(parsed, formulaic.SimpleFormula):
        raise DataError(
            f"`{right.strip()}` has several parts. Join terms with `+`, not `|` or `~`."
        )
    terms = [term for term in parsed if str(term) != "1"]
    if any(factor.eval_method.value == "literal" for term in terms for factor in term.factors):
        raise DataError(f"`{right.strip()}` uses a constant as a term. Put arithmetic in `I(...)`.")
    return [
        tuple(
            Expression.column(f.expr) if f.eval_method.value == "lookup" else Expression(f.expr)
            for f in term.factors
        )
        for term in terms
    ], len(terms) < len(parsed)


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
    return Formula(text, outcome, terms, specials, intercept)
