"""Read the options of frailties, from a formula's terms or from the keyword."""

from collections.abc import Mapping
from numbers import Real
from typing import Any, NamedTuple

import pandas as pd

from jaxsurv.errors import DataError, suggestion

LARGEST_VARIANCE = 1e3
# With R's spellings.
_OPTIONS = {"distribution": "distribution", "dist": "distribution"}
_OPTIONS |= {"variance": "variance", "theta": "variance"}
_DISTRIBUTIONS = {"gamma": "gamma", "gaussian": "gaussian", "gauss": "gaussian", None: None}
_MOST_NAMED = 8  # a longer list of text is one label for each row


def frailty_key(number: int) -> str:
    """Name the per-row input that holds one frailty's groups."""
    return f"frailty {number + 1}" if number else "frailty"


class FrailtyOptions(NamedTuple):
    distribution: str | None = None  # None for the one that suits the model
    variance: float | None = None  # None to estimate it

    @classmethod
    def of(cls, options: Mapping[str, Any]) -> "FrailtyOptions":
        for name in options.keys() - _OPTIONS.keys():
            advice = suggestion(name, cls._fields)
            raise DataError(f"A frailty has no option `{name}`. {advice}")
        distribution, variance = cls(**{_OPTIONS[name]: value for name, value in options.items()})
        if not isinstance(distribution, str | None) or distribution not in _DISTRIBUTIONS:
            raise DataError(
                f"A frailty's `distribution` is 'gamma' or 'gaussian'; got {distribution!r}."
            )
        number = isinstance(variance, Real) and not isinstance(variance, bool)
        if variance is not None and not (number and 0 <= variance <= LARGEST_VARIANCE):
            raise DataError(f"A frailty's `variance` must lie from 0 to 1,000; got {variance!r}.")
        return cls(_DISTRIBUTIONS[distribution], None if variance is None else float(variance))


def one_for_each(given: Any) -> list[Any]:
    """Split a table, or a short list of names, dicts or arrays. Anything else is one frailty's."""
    if isinstance(given, pd.DataFrame):
        return [column for _, column in given.items()]
    several = isinstance(given, list | tuple) and 0 < len(given) <= _MOST_NAMED
    if several and all(isinstance(own, str) or pd.api.types.is_list_like(own) for own in given):
        return list(given)
    return [] if given is None else [given]


def split_keyword(given: Any) -> tuple[dict[str, Any], list[FrailtyOptions]]:
    """Give each frailty's groups by its key, and their options."""
    groups, options = {}, []
    for number, own in enumerate(one_for_each(given)):
        own = own if isinstance(own, Mapping) else {"groups": own}
        if own.get("groups") is None:
            raise DataError(
                'Write `frailty={"groups": ..., "distribution": ..., "variance": ...}`.'
            )
        groups[frailty_key(number)] = own["groups"]
        options.append(FrailtyOptions.of({k: v for k, v in own.items() if k != "groups"}))
    return groups, options
