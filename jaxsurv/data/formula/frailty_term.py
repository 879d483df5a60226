"""Read the options of a frailty, from a formula's term or from the keyword."""

from collections.abc import Mapping
from numbers import Real
from typing import Any, NamedTuple

from jaxsurv.errors import DataError, suggestion

# With R's spellings.
_OPTIONS = {"distribution": "distribution", "dist": "distribution"}
_OPTIONS |= {"variance": "variance", "theta": "variance"}
_DISTRIBUTIONS = {"gamma": "gamma", "gaussian": "gaussian", "gauss": "gaussian"}


class FrailtyTerm(NamedTuple):
    distribution: str = "gamma"
    variance: float | None = None  # None to estimate it

    @classmethod
    def of(cls, options: Mapping[str, Any]) -> "FrailtyTerm":
        for name in options.keys() - _OPTIONS.keys():
            advice = suggestion(name, cls._fields)
            raise DataError(f"A frailty has no option `{name}`. {advice}")
        distribution, variance = cls(**{_OPTIONS[name]: value for name, value in options.items()})
        if not isinstance(distribution, str) or distribution not in _DISTRIBUTIONS:
            raise DataError(
                f"A frailty's `distribution` is 'gamma' or 'gaussian'; got {distribution!r}."
            )
        number = isinstance(variance, Real) and not isinstance(variance, bool)
        if variance is not None and not (number and 0 <= variance <= 1e3):
            raise DataError(f"A frailty's `variance` must lie from 0 to 1,000; got {variance!r}.")
        return cls(_DISTRIBUTIONS[distribution], None if variance is None else float(variance))


def split_keyword(given: Any) -> tuple[Any, FrailtyTerm | None]:
    """Give the groups, and their options."""
    if not isinstance(given, Mapping):
        return given, None if given is None else FrailtyTerm()
    if given.get("groups") is None:
        raise DataError('Write `frailty={"groups": ..., "distribution": ..., "variance": ...}`.')
    return given["groups"], FrailtyTerm.of({k: v for k, v in given.items() if k != "groups"})
