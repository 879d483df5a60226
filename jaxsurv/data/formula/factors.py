"""The formula functions that make factors, with R's meanings."""

from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from jaxsurv.data.tables.columns import as_series, categories, kind_of, numbers
from jaxsurv.data.tables.comparisons import as_list, positions, spelt_numbers
from jaxsurv.data.tables.kinds import as_text, plain
from jaxsurv.errors import DataError, listing

_MOST_INTERVALS = 10_000


class Factor(pd.Series):
    """Categories that know how they are to be coded. Any operation gives a plain Series."""

    contrasts: Any = None
    spans_intercept = True
    listed = False  # whether levels that no row has are kept


def coded(values: object, like: object = None, **coding: object) -> Factor:
    factor = Factor(values, name=getattr(like, "name", None))
    for name in ("contrasts", "spans_intercept", "listed"):
        inherited = getattr(like if isinstance(like, Factor) else Factor, name)
        setattr(factor, name, inherited if coding.get(name) is None else coding[name])
    return factor


def _levels(x: Any) -> pd.Categorical:
    x = as_series(x, "the factor")
    return x.array if isinstance(x.dtype, pd.CategoricalDtype) else categories(x, str(x.name))


def C(
    data: object, contrasts: object = None, *, levels: object = None, spans_intercept: bool = True
) -> Factor:
    """Code as a factor. With `levels`, every value must be among them."""
    if levels is None:
        return coded(_levels(data), data, contrasts=contrasts, spans_intercept=spans_intercept)
    listed = factor(data, levels=levels)
    if listed.hasnans:
        others = listing(map(repr, pd.unique(np.asarray(data, object)[listed.isna()])))
        raise DataError(
            f"A factor has levels that were neither seen in the fit nor listed: {others}. "
            "Use the known levels, or refit with these."
        )
    return coded(listed.array, listed, contrasts=contrasts, spans_intercept=spans_intercept)


def lists_levels(second: object) -> bool:
    """The second argument of `factor` is its levels as in R, or contrasts as in `C`."""
    return isinstance(second, list | tuple | range | np.ndarray) and np.ndim(second) == 1


def factor(
    x: object,
    contrasts: object = None,
    labels: object = None,
    *,
    levels: object = None,
    ordered: bool = False,
    spans_intercept: bool = True,
) -> Factor:
    """Code as a factor. A value that is not among the `levels` is missing."""
    if ordered:
        raise DataError("For R's coding of an ordered factor, write `C(factor(...), contr.poly)`.")
    if lists_levels(contrasts):
        contrasts, levels = None, contrasts
    if levels is None and labels is None:
        return C(x, contrasts, spans_intercept=spans_intercept)
    if levels is None:
        raise DataError("In `factor`, say which `levels` the `labels` belong to.")
    levels = as_list(levels)
    labels = levels if labels is None else as_list(labels)
    if len(labels) != len(levels) or len(set(levels)) < len(levels):
        raise DataError("In `factor`, list each of the `levels` once, with one label for each.")
    merged, names = pd.factorize(pd.Series(labels))  # levels that share a label become one
    values = pd.Categorical.from_codes(np.r_[merged, -1][positions(x, levels)], names, ordered=True)
    return coded(values, x, contrasts=contrasts, spans_intercept=spans_intercept, listed=True)


def relevel(x: object, ref: object, _state: dict[str, Any]) -> Factor:
    """Put the level `ref` first. For a factor, a whole number is a position, counted from 1."""
    given = _levels(x)
    levels = given.categories
    if "reference" not in _state:
        found = np.flatnonzero(positions(levels, [ref]) == 0)
        if isinstance(ref, int | float) and isinstance(getattr(x, "dtype", 0), pd.CategoricalDtype):
            if len(found) and found[0] != ref - 1:
                raise DataError(
                    f"`ref={ref}` may mean the level in position {ref}, as in R, or the level that "
                    f"is named {ref}. Write the level's name in quotes, as in `ref='{ref}'`."
                )
            found = np.flatnonzero(np.arange(1, len(levels) + 1) == ref)
        if not len(found) or found[0] not in given.codes:
            used = listing(map(repr, levels[np.unique(given.codes)]), 10)
            raise DataError(f"`relevel` finds no level {ref!r}. Choose from {used}.")
        _state["reference"] = levels.tolist()[found[0]]
    first = _state["reference"]
    return coded(given.set_categories([first, *(v for v in levels if v != first)]), x)


def cut(
    x: object,
    breaks: object,
    labels: object = None,
    include_lowest: bool = False,
    right: bool = True,
    dig_lab: int = 3,
    *,
    _state: dict[str, Any],
) -> pd.Series:
    """Group numbers into intervals (a, b], or into so many equal ones. Any others are missing."""
    x = plain(as_series(x, "cut"))
    values = numbers(x, str(x.name))
    if "breaks" not in _state:
        _state["breaks"] = _breaks(values, breaks).tolist()
    edges = np.array(_state["breaks"])
    # In the column's own precision, so that a value written as a break is on that break.
    limits = edges.astype(x.dtype).astype(float) if x.dtype == np.float32 else edges
    codes = np.searchsorted(limits, values, "left" if right else "right") - 1
    if include_lowest:
        codes[values == limits[0 if right else -1]] = 0 if right else len(edges) - 2
    codes[codes == len(edges) - 1] = -1
    if labels is False:
        return pd.Series(codes + 1).where(codes >= 0)
    names = _interval_names(edges, right, include_lowest, dig_lab) if labels is None else labels
    if len(names := as_list(names)) != len(edges) - 1:
        raise DataError(f"`cut` makes {len(edges) - 1} intervals, but has {len(names)} `labels`.")
    merged, names = pd.factorize(pd.Series(names))
    return coded(pd.Categorical.from_codes(np.r_[merged, -1][codes], names, ordered=True), x)


def _breaks(values: np.ndarray, breaks: object) -> np.ndarray:
    edges = np.sort(np.array(breaks, float, ndmin=1))
    if len(edges) == 1 and 2 <= edges[0] <= _MOST_INTERVALS and np.ptp(values):
        edges = np.linspace(values.min(), values.max(), int(edges[0]) + 1)
        edges[[0, -1]] += np.ptp(values) * np.array([-1e-3, 1e-3])
    if len(edges) < 2 or not (np.diff(edges) > 0).all():
        raise DataError(
            f"`cut` needs distinct breaks with both ends, as in `c(-Inf, 60, Inf)`; got {breaks!r}."
        )
    return edges


def _interval_names(edges: np.ndarray, right: bool, closed: bool, digits: int) -> list[str]:
    spellings = ([f"{e:.{n}g}".replace("inf", "Inf") for e in edges] for n in range(digits, 18))
    ends = next(ends for ends in spellings if len(set(ends)) == len(ends))
    names = [f"({a},{b}]" if right else f"[{a},{b})" for a, b in pairwise(ends)]
    if closed:
        names[0 if right else -1] = f"[{names[0 if right else -1][1:-1]}]"
    return names


def as_numeric(x: Any, _state: dict[str, Any]) -> Any:
    """Read text as numbers. A factor gives the positions of its levels, counted from 1."""
    if not np.ndim(x):
        return float(x)
    x = as_series(x, "as.numeric")
    if isinstance(x.dtype, pd.CategoricalDtype):
        fitted = "levels" in _state
        levels = _state.setdefault("levels", x.cat.categories.tolist())
        spelt = spelt_numbers(pd.Series(levels))
        if not fitted and spelt.notna().all() and spelt.tolist() != list(range(1, len(levels) + 1)):
            raise DataError(
                f"As in R, `as.numeric` would turn the levels {listing(levels)} into 1, 2, ... For "
                f"their own values, write `as.numeric(as.character({x.name}))`; for their "
                f"positions, `I({x.name}.cat.codes + 1)`."
            )
        return pd.Series(positions(x, levels) + 1.0).where(lambda codes: codes > 0)
    if x.dtype.kind == "m":
        return x / np.timedelta64(1, "D")
    if kind_of(x) != "label":
        return pd.Series(numbers(x, str(x.name)), name=x.name)
    return spelt_numbers(x).astype(float)


def as_character(x: object) -> pd.Series:
    return as_text(as_series(x, "as.character"))


def strata(*columns: object) -> pd.Series:
    """Serve as a factor where strata interact with a covariate."""
    joined, *others = (pd.Series(column) for column in columns)
    for more in others:
        joined = joined.astype(str) + ", " + more.astype(str)
    return joined.astype("category")
