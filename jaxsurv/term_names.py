"""Find a term by the name that a person would type for it."""

import re
from collections.abc import Collection

_TOKEN = re.compile(r"`[^`]*`|\"[^\"]*\"|'[^']*'|[\w.]+|\*\*|==|\S")


def _factors(term: object) -> list[list[str]]:
    """Split at the colons, without regard to spacing, kinds of quotes, or the order of factors."""
    factors: list[list[str]] = [[]]
    depth = 0
    for token in _TOKEN.findall(str(term)):
        depth += (token in "([") - (token in ")]")
        if token == ":" and not depth:
            factors.append([])
        elif token[0] == "`":
            factors[-1] += _TOKEN.findall(token[1:-1])
        else:
            factors[-1].append("**" if token == "^" else token.replace('"', "'"))
    return sorted(f[1:-1] if f[:1] == ["("] and f[-1] == ")" else f for f in factors)


def _reads(term: str, name: str) -> bool:
    """Say whether a term of one factor has the column `name` inside it."""
    tokens = _TOKEN.findall(term)
    return len(_factors(term)) == 1 and any(
        token in (name, f"`{name}`") and before in "(,+-*/%<>==&|~**" and after not in ("(", "=")
        for before, token, after in zip(["(", *tokens], tokens, [*tokens[1:], ""], strict=False)
    )


def find_terms(name: object, terms: Collection[str], loosely: bool = True) -> list[str]:
    """Give the term with this name or, `loosely`, the main effects that transform this column."""
    if name in terms:
        return [str(name)]
    wanted = _factors(name)
    same = [term for term in terms if _factors(term) == wanted]
    column = str(name).strip().strip("`")
    return same or [term for term in terms if loosely and _reads(term, column)]
