"""Turn an R data frame into a pandas one, column by column."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any
from zoneinfo import available_timezones

import numpy as np
import pandas as pd

from jaxsurv.data.files.options import choose_table, column_names
from jaxsurv.data.files.r_objects import RValue, Unreadable, load
from jaxsurv.data.files.statistical import durations, with_labels, within_calendar
from jaxsurv.errors import DataError, listing, warn

SUFFIXES = (".rds", ".rda", ".rdata")
# Classes that change how a vector prints, and not what its stored values mean.
_PLAIN = {
    *("AsIs", "numeric", "double", "integer", "logical", "character", "array", "table", "ts"),
    *("labelled", "haven_labelled", "haven_labelled_spss", "labelled_spss", "vctrs_vctr"),
    *("avector", "glue", "noquote", "units", "pillar_num", "pillar_char", "pillar_vctr", "impute"),
}
_KINDS = {"VEC": "a list", "CPLX": "complex numbers", "RAW": "raw bytes"}
_EPOCH = np.datetime64("1970-01-01")


def read_r(file: Path, name: str | None, encoding: str | None, labels: bool) -> pd.DataFrame:
    try:
        objects = load(file, encoding)
        tables = {key: value for key, value in objects.items() if _is_table(value)}
        items = tables[choose_table(tables, name)].items()
    except Unreadable as error:
        raise DataError(f"Its names are {error}.") from None
    columns: list[tuple[str, Any]] = []
    value_labels, left_out = {}, []
    for key, (_, value) in zip(column_names([key for key, _ in items]), items, strict=True):
        try:
            columns += list(_columns(key, value))
            if named := _value_labels(value):
                value_labels[key] = named
        except Unreadable as error:
            left_out.append(f"`{key}` ({error})")
    if left_out:
        warn(
            f"Left out of {file}: {listing(left_out, 20)}. To use such a column, convert it in R "
            "to numbers, text, a factor or dates."
        )
    if len({len(values) for _, values in columns}) > 1:
        raise DataError("It is damaged: its columns differ in length. Export it again.")
    frame = pd.DataFrame(dict(enumerate(values for _, values in columns)))
    frame = frame.set_axis(column_names([key for key, _ in columns]), axis=1)
    return with_labels(frame, value_labels, labels) if value_labels else frame


def _is_table(value: RValue) -> bool:
    return value.kind == "VEC" and "data.frame" in value.words("class")


def _columns(name: str, value: RValue) -> Iterator[tuple[str, Any]]:
    """A matrix or a table within the table gives a column for each of its own, named as in R."""
    if _is_table(value):
        for inner, part in value.items():
            yield from _columns(f"{name}.{inner}", part)
        return
    classes = value.words("class")
    shape = value.attributes["dim"].numbers().tolist() if "dim" in value.attributes else []
    if len(shape) > 2:
        raise Unreadable("an array")
    if "Surv" in classes and value.words("type") not in (["right"], ["counting"]):
        raise Unreadable(f"a Surv of type {listing(value.words('type'))}")
    matrix = len(shape) == 2 and {"Surv", "matrix"}.intersection(classes)
    values = _stored(value) if matrix else _vector(value, classes)
    if len(shape) < 2 or shape[1] == 1:
        yield name, values
        return
    rows, count = shape
    named = value.attributes["dimnames"].elements()[1] if "dimnames" in value.attributes else None
    suffixes = named.strings() if named and named.kind == "STR" else [None] * count
    for at, suffix in enumerate(suffixes):
        yield f"{name}.{suffix or at + 1}", values[at * rows : (at + 1) * rows]


def _vector(value: RValue, classes: list[str]) -> Any:
    if "factor" in classes and value.kind == "INT":
        return _factor(value, "ordered" in classes)
    if "POSIXlt" in classes and value.kind == "VEC":
        return _broken_down(value)
    if "integer64" in classes and value.kind == "REAL":
        whole = np.array(value.numbers()).view(np.int64)
        return pd.arrays.IntegerArray(whole, whole == np.iinfo(np.int64).min)
    if {"Date", "POSIXct"}.intersection(classes) and value.kind in ("INT", "REAL", "LGL"):
        return _moments(_floats(value) * (86_400 if "Date" in classes else 1))
    if "difftime" in classes or _PLAIN.issuperset(classes):
        return _without_declared_gaps(_stored(value), value)
    raise Unreadable(f"class {next(name for name in classes if name not in _PLAIN)}")


def _stored(value: RValue) -> Any:
    if value.kind == "STR":
        return pd.array(value.strings(), pd.StringDtype())
    if value.kind == "REAL":
        return _floats(value)
    if value.kind not in ("INT", "LGL"):
        raise Unreadable(_KINDS.get(value.kind, "not a plain vector"))
    numbers = value.numbers()
    masked = pd.arrays.IntegerArray if value.kind == "INT" else pd.arrays.BooleanArray
    return masked(numbers.filled(0), np.ma.getmaskarray(numbers))


def _floats(value: RValue) -> np.ndarray:
    """R's NA is a signalling NaN, on which arithmetic would warn."""
    numbers = np.ma.filled(value.numbers().astype(float), np.nan)
    return np.where(np.isnan(numbers), np.nan, numbers)


def _factor(value: RValue, ordered: bool) -> pd.Categorical:
    """`addNA` makes NA a level like any other, whose rows R keeps."""
    listed = value.words("levels")
    named = [("<NA>" if "NA" in listed else "NA") if level is None else level for level in listed]
    places, levels = pd.factorize(pd.Index(named))
    codes = value.numbers().filled(0)
    if ((codes < 0) | (codes > len(named))).any():
        raise Unreadable("a factor with codes that have no level")
    return pd.Categorical.from_codes(np.append(-1, places)[codes], levels, ordered)


def _moments(seconds: np.ndarray) -> np.ndarray:
    if not within_calendar(moments := _EPOCH + durations(seconds), seconds):
        raise Unreadable("dates outside the years 1 to 9999")
    return moments


def _broken_down(value: RValue) -> Any:
    """`strptime` gives the clock's and the calendar's readings, each as a vector."""
    fields = dict(value.items())
    names = ("year", "mon", "mday", "hour", "min", "sec", "isdst")
    size = max(len(fields[name].numbers()) for name in names)
    year, month, day, hour, minute, second, summer = (
        np.resize(_floats(fields[name]), size) for name in names
    )
    months = 12 * (year - 70) + month
    first = np.nan_to_num(months).astype("M8[M]").astype("M8[D]").astype(float)
    days = np.where(np.isnan(months), np.nan, first) + day - 1
    clock = pd.DatetimeIndex(_moments(86_400 * days + 3600 * hour + 60 * minute + second))
    zone = next(iter(value.words("tzone")), "")
    if zone in ("", "UTC", "GMT") or zone not in available_timezones():
        return clock.array
    return clock.tz_localize(zone, ambiguous=summer > 0, nonexistent="shift_forward").array


def _without_declared_gaps(values: object, value: RValue) -> Any:
    """haven can keep SPSS's codes for a missing value, which R then treats as NA."""
    series = pd.Series(values)
    if "na_values" in value.attributes:
        series = series.mask(series.isin(list(_stored(value.attributes["na_values"]))))
    if "na_range" in value.attributes:
        series = series.mask(series.between(*_stored(value.attributes["na_range"])).fillna(False))
    return series.array


def _value_labels(value: RValue) -> dict[Any, str]:
    codes = value.attributes.get("labels")
    if codes is None or not codes.words("names") or "dim" in value.attributes:
        return {}
    pairs = zip(_stored(codes).tolist(), codes.words("names"), strict=True)
    return {code: label for code, label in pairs if not pd.isna(code)}
