"""The functions that every formula knows, and what to write for those that it does not."""

import difflib
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from jaxsurv.data.formula import factors
from jaxsurv.data.tables.columns import as_series, kind_of
from jaxsurv.data.tables.dates import as_dates, elapsed
from jaxsurv.data.tables.kinds import as_text, plain
from jaxsurv.errors import DataError, quoted


def identity(values: object) -> Any:
    return values


def log(x: Any, base: float | None = None) -> Any:
    return np.log(x) if base is None else np.log(x) / np.log(base)


def exp10(x: Any) -> Any:
    return np.power(10.0, x)


def vector(*items: object) -> np.ndarray:
    """R's `c`. Text and numbers keep their own types."""
    flat = [value for item in items for value in np.array(item, object, ndmin=1)]
    return np.array(flat, object if any(isinstance(value, str) for value in flat) else None)


def is_missing(values: object) -> Any:
    """R's `is.na`. Evaluation answers for it wherever there are gaps."""
    return pd.isna(values)


def _alike(values: tuple[Any, ...], size: int) -> list[pd.Series]:
    """Give columns and constants one type: dates if any is, or else text if any is."""
    columns = [plain(as_series(v if np.ndim(v) else [v] * size, "a choice")) for v in values]
    kinds = {kind_of(column) for column in columns}
    if len(kinds) == 1:
        return columns
    if "time" in kinds:
        return [as_dates(column).dt.tz_localize(None) for column in columns]
    return [as_text(column) for column in columns]


def ifelse(test: Any, yes: Any, no: Any) -> Any:
    if not np.ndim(test):
        return yes if test else no
    chosen = np.where(truth(test), *_alike((yes, no), len(test)))
    return pd.Series(chosen, name=getattr(yes, "name", None) or getattr(no, "name", None))


def truth(values: object) -> Any:
    """Read flags, or numbers as true unless zero."""
    values = plain(values)
    if np.asarray(values).dtype.kind not in "biuf":
        name = getattr(values, "name", None) or "x"
        raise DataError(f"`{name}` is neither true nor false. Compare it, as in `{name} == 'yes'`.")
    return values != 0


def _extreme(choose: Any, values: tuple[Any, ...]) -> pd.Series:
    columns = _alike(values, max(np.size(value) for value in values))
    if kind_of(columns[0]) == "label":
        raise DataError(
            "`pmin` and `pmax` take numbers or dates, not text. For dates stored as text, write "
            "`pmin(elapsed(begin, one), elapsed(begin, other))`."
        )
    return reduce(choose, columns)


def pmin(*values: object, na_rm: bool = False) -> pd.Series:
    return _extreme(np.minimum, values)


def pmax(*values: object, na_rm: bool = False) -> pd.Series:
    return _extreme(np.maximum, values)


_OWN: dict[str, Any] = {
    "C": factors.C,
    "I": identity,
    "abs": np.abs,
    "elapsed": elapsed,
    "exp": np.exp,
    "exp10": exp10,
    "exp2": np.exp2,
    "factor": factors.factor,
    "log": log,
    "log10": np.log10,
    "log1p": np.log1p,
    "log2": np.log2,
    "sqrt": np.sqrt,
    "strata": factors.strata,
}
BASES = ("bs", "ns", "cr", "cs", "cc", "poly", "center", "scale", "standardize")
_FORMULAIC = ("contr", "Treatment", "Sum", "Helmert", "Diff", "Poly", "hashed")
# A function of the caller's with one of these names comes first.
FROM_R: dict[str, Any] = {
    "as.character": factors.as_character,
    "as.factor": factors.C,
    "as.numeric": factors.as_numeric,
    "c": vector,
    "cut": factors.cut,
    "ifelse": ifelse,
    "is.na": is_missing,
    "pmax": pmax,
    "pmin": pmin,
    "relevel": factors.relevel,
}
YIELDING = (*FROM_R, "s")
STANDARD = (*_OWN, *BASES, *_FORMULAIC)
CONSTANTS = {"TRUE": True, "FALSE": False, "Inf": np.inf, "NA": np.nan}
TYPES = {"int": int, "float": float, "str": str, "np": np}

_INSTEAD = {
    "rcs": "`ns(x, df=k - 1)` for a restricted cubic spline with k knots",
    "pspline": "`s(x)` for a penalised spline, or `ns(x, df=4)`",
    "nsk": "`ns(x, df=4)`",
    "lsp": "`bs(x, knots=c(...), degree=1)`",
    "pol": "`poly(x, 2)`",
    "tt": '`varying={"x": "log(t)"}` beside the formula',
    "frailty": "`frailty(g)` as a term of its own",
    "ridge": "`penalty=` beside the formula",
    "strat": "`strata(g)`",
    "interaction": "`a:b`, or `strata(a, b)`",
    "paste": "`a:b`, or `strata(a, b)`",
    "paste0": "`a:b`, or `strata(a, b)`",
    "ordered": "`C(x, contr.poly)`",
    "as.ordered": "`C(x, contr.poly)`",
    "droplevels": "the factor alone; unused levels are dropped",
    "fct_relevel": "`relevel(x, ref='level')`",
    "if_else": "`ifelse(test, yes, no)`",
    "case_when": "`ifelse(test, yes, ifelse(...))`",
    "coalesce": "`ifelse(is.na(x), other, x)`",
    "as.integer": "`np.floor(as.numeric(x))`",
    "as.double": "`as.numeric(x)`",
    "as.logical": "`x != 0`",
    "is.nan": "`is.na(x)`",
    "is.null": "`is.na(x)`",
    "as.Date": "`elapsed(begin, end)`, which reads dates itself",
    "difftime": "`elapsed(begin, end, 'days')`",
    "i": "`I(...)`",
    "ln": "`log(x)`",
    "seq": "`np.arange(first, beyond_last, step)`",
    "ceiling": "`np.ceil(x)`",
    "sd": "`x.std()`",
    "substr": "`x.str[first - 1:last]`",
    "grepl": "`x.str.contains(pattern)`",
    "lag": "the earlier value as a column of the table",
}


def standard(name: str) -> Any:
    """Look up one of `STANDARD`."""
    if name in _OWN:
        return _OWN[name]
    # Imported on use: formulaic takes longer to load than most analyses take to run.
    from jaxsurv.data.formula import transforms

    return getattr(transforms, name) if name in (*BASES, "s") else transforms.TRANSFORMS[name]


def is_basis(function: object) -> bool:
    return hasattr(function, "__is_stateful_transform__") and any(
        function is standard(name) for name in (*BASES, "s")
    )


def remembers(function: object) -> bool:
    """Say whether it takes knots, levels or the like from the fitted rows, into its `_state`."""
    ours = (elapsed, factors.cut, factors.relevel, factors.as_numeric)
    return any(function is f for f in ours) or hasattr(function, "__is_stateful_transform__")


def advice_for(name: str) -> str:
    """Name the spelling that works, for a function that is unknown."""
    if name in _INSTEAD:
        return f"Write {_INSTEAD[name]}."
    if callable(getattr(np, name, None)):
        return f"Write `np.{name}`."
    known = sorted((*_OWN, *BASES, *FROM_R))
    if close := difflib.get_close_matches(name.lower(), known, 1, 0.75):
        return f"Did you mean `{close[0]}`?"
    return f"Define it, make the term a column, or use one of {quoted(known, 40)}."
