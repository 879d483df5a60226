"""Compare by meaning: the text "1", the number 1 and the category 1 are the same code."""

import operator
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import pandas as pd

from jaxsurv.data.tables.columns import StoredAsText, as_series, kind_of, refuse_words
from jaxsurv.data.tables.dates import as_dates, refuse_order_of_text_dates
from jaxsurv.data.tables.kinds import exact_kind, plain
from jaxsurv.errors import DataError, listing

Comparison = Callable[[Any, Any], Any]
_MIRRORED = {
    operator.lt: operator.gt,
    operator.le: operator.ge,
    operator.gt: operator.lt,
    operator.ge: operator.le,
}


def number_in(value: object) -> Any:
    """Give the number that a value spells, or NaN."""
    if not isinstance(value, str):
        return value if isinstance(value, int | float | np.number | np.bool_) else np.nan
    if (word := value.strip().lower()) in ("true", "false"):
        return int(word == "true")
    for kind in (int, float) if "_" not in word else ():
        try:
            return kind(word)
        except ValueError:
            continue
    return np.nan


def spelt_numbers(values: pd.Series) -> pd.Series:
    """Read each label as a number, with NaN where it spells none."""
    codes, distinct = pd.factorize(values)
    read = pd.Series([number_in(value) for value in distinct], dtype=object).infer_objects()
    return pd.Series(read.to_numpy()[codes], values.index, name=values.name)


def as_list(wanted: object) -> list[Any]:
    if isinstance(wanted, str) or not isinstance(wanted, Iterable):
        return [wanted]
    return wanted.tolist() if isinstance(wanted, np.ndarray | pd.Series) else list(wanted)


def positions(values: object, wanted: object) -> np.ndarray:
    """Find each of the complete `values` among the `wanted`, or give -1."""
    codes, distinct = pd.factorize(as_series(values, "values"))
    distinct, wanted = plain(pd.Series(distinct)), as_list(wanted)
    kind = kind_of(distinct)
    if kind == "number":
        wanted = [number_in(value) for value in wanted]
        if distinct.dtype == np.float32:
            wanted = np.array(wanted, np.float32).tolist()
    elif kind == "time":
        wanted = [_like_times(value, distinct) for value in wanted]
    # A dict finds NaN by identity, and NaN is what every word spells.
    place = {value: at for at, value in reversed(list(enumerate(wanted))) if not pd.isna(value)}
    found = [place.get(value, -1) for value in distinct.tolist()]
    if kind == "label" and not all(isinstance(value, str) for value in wanted):
        pairs = zip(found, distinct, strict=True)
        found = [at if at >= 0 else place.get(number_in(value), -1) for at, value in pairs]
    return np.array(found, np.int64)[codes]


def _like_times(value: object, times: pd.Series) -> Any:
    """Read a constant as a time of the column's own sort."""
    if times.dtype.kind == "M":
        date = as_dates(pd.Series([value], name=value)).iloc[0].tz_localize(None)
        zoned = times.dt.tz is not None and getattr(value, "tzinfo", None) is not None
        return value if zoned else date.tz_localize(times.dt.tz)
    if not isinstance(value, str):
        return value
    if isinstance(times.dtype, pd.PeriodDtype):
        return pd.Period(value, times.dt.freq)
    return pd.Timedelta(value) if times.dtype.kind == "m" else value


def compare(test: Comparison, left: Any, right: Any, labels: pd.Index) -> Any:
    """Apply one of Python's six comparisons to complete columns or constants."""
    if np.ndim(left) == 0 and np.ndim(right) == 1:
        return compare(_MIRRORED.get(test, test), right, left, labels)  # type: ignore[arg-type]
    if np.ndim(left) != 1 or np.ndim(right) > 1:
        return test(left, right)
    left = as_series(left, "the comparison")
    if np.ndim(right) == 1:
        return _of_columns(test, left, as_series(right, "the comparison"), labels)
    if test not in _MIRRORED:
        if left.dtype.kind in "biuf":
            return test(left, number_in(right))
        return pd.Series(test(positions(left, [right]), 0), left.index)
    if isinstance(left.dtype, pd.CategoricalDtype):
        levels = left.cat.categories
        if right in levels:
            return test(left.cat.codes, levels.get_loc(right))
        as_spelt = exact_kind(left) != "label" or levels.is_monotonic_increasing
        if isinstance(right, str) and not as_spelt:
            known = listing(map(repr, levels), 10)
            raise DataError(f"{right!r} has no place in the order of `{left.name}`: {known}.")
    left = plain(left)
    if (kind := kind_of(left)) == "time":
        return test(left, _like_times(right, left))
    if kind == "label" and isinstance(right, str):
        refuse_order_of_text_dates(left, repr(right))
        return test(left, right)
    if kind == "label" and kind_of(pd.Series([right])) == "time":
        return _of_columns(test, left, pd.Series(right, left.index), labels)
    if isinstance(right, str) and np.isnan(number_in(right)):
        raise DataError(f"`{left.name}` holds numbers, which cannot be ordered against {right!r}.")
    return test(_numeric(left, labels), number_in(right))


def _numeric(values: pd.Series, labels: pd.Index) -> pd.Series:
    if kind_of(values) != "label":
        return values
    if (read := spelt_numbers(values)).hasnans:
        refuse_words(values, name := str(values.name), labels)
        raise StoredAsText(f"`{name}` is stored as text. Convert it to numbers.", name)
    return read


def _of_columns(test: Comparison, left: pd.Series, right: pd.Series, labels: pd.Index) -> Any:
    if isinstance(left.dtype, pd.CategoricalDtype) and test in _MIRRORED:
        codes = left.cat.categories.get_indexer(plain(right))
        if (codes >= 0).all():
            return test(left.cat.codes, codes)
    left, right = plain(left), plain(right)
    kinds = {kind_of(left), kind_of(right)}
    if "time" in kinds and len(kinds) > 1:
        return test(as_dates(left), as_dates(right))
    if kinds == {"label"} and test in _MIRRORED:
        refuse_order_of_text_dates(left, right.name)
    if kinds == {"label", "number"}:
        sides = (left, right)
        if test in _MIRRORED:
            return test(*(_numeric(side, labels) for side in sides))
        return test(*(spelt_numbers(side) if kind_of(side) == "label" else side for side in sides))
    return test(left, right)
