"""Dates as registries write them, and the follow-up between two."""

from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from jaxsurv.data.tables.columns import kind_of
from jaxsurv.data.tables.kinds import plain
from jaxsurv.errors import DataError, listing, require_choice, warn

DAYS_IN = {"hours": 1 / 24, "days": 1, "weeks": 7, "months": 365.25 / 12, "years": 365.25}
# Day and month in figures, then a year of four, then perhaps a time of day.
_FIGURES = r"^(\d{1,2})[-/.] ?(\d{1,2})[-/.] ?(\d{4})(?:[ T]+(.*))?$"
_SHORT_YEAR = r"^\d{1,2}[-/. ]?(?:\d{1,2}[-/. ]|[A-Za-z]{3,9}[-/. ]?)\d{2}(?: |$)"
_DAY_OR_MONTH_FIRST = r"^\s*(?:\d{1,2}[-/. ]{0,2}[A-Za-z]{3,9}[-/. ]?|(?:\d{1,2}[-/.] ?){2})\d{4}"
_SAS_TIME = r"^(\d{1,2}[A-Za-z]{3}\d{2,4}):"
# What databases and spreadsheets write for "never" or "unknown", beside impossible years.
_PLACEHOLDERS = (
    *("1753-01-01", "1800-01-01", "1899-12-30", "1899-12-31", "1900-01-01"),
    *("2079-06-06", "2099-01-01", "2099-12-31"),
)
_USUAL_YEARS, _POSSIBLE_YEARS, _NEARBY_DAYS = (1701, 2098), (1000, 2299), 5 * 365
# Every fit, and every block of a scan, meets the same few thousand days again.
_MOST_REMEMBERED = 50_000
_remembered: dict[str | None, dict[str, np.datetime64]] = {}
_PLACEHOLDER_REMEDY = (
    'If it stands for "still followed", replace it with the day on which follow-up closed; if for '
    '"unknown", make it missing.'
)


def elapsed(
    begin: Any,
    end: Any,
    unit: str = "days",
    order: str | None = None,
    _state: dict[str, Any] | None = None,
) -> pd.Series:
    """Give the time from `begin` to `end`. `order`, "dmy" or "mdy", settles 01/02/2020."""
    require_choice("unit", unit, DAYS_IN)
    require_choice("order", order, (None, "dmy", "mdy"))
    size = max(len(side) if np.ndim(side) else 1 for side in (begin, end))
    columns = [
        pd.Series(side).reset_index(drop=True) if np.ndim(side) else pd.Series([side] * size)
        for side in (begin, end)
    ]
    codes, cells = zip(*map(_distinct, columns), strict=True)
    if order is None:
        state = {} if _state is None else _state
        order = find_order([c for c in cells if kind_of(c) == "label"], state.get("order"))
        state.setdefault("order", order)
    first, last = (_recalled(distinct, order) for distinct in cells)
    refuse_placeholders(first, cells[0].name, beside=last)
    refuse_placeholders(last, cells[1].name, beside=first)
    span = (last[codes[1]] - first[codes[0]]) / np.timedelta64(1, "D") / DAYS_IN[unit]
    return pd.Series(span, name=cells[0].name if cells[0].name == cells[1].name else None)


def _distinct(column: pd.Series) -> tuple[np.ndarray | slice, pd.Series]:
    """Give the distinct cells, and each row's place among them."""
    if column.dtype.kind == "M":
        return slice(None), column
    codes, distinct = pd.factorize(column, use_na_sentinel=False)
    return codes, plain(pd.Series(distinct, name=column.name))


def _recalled(cells: pd.Series, order: str | None) -> np.ndarray:
    """Do as `as_dates`, but parse no text twice. The `order` must be settled, if it matters."""

    def parse(cells: pd.Series) -> np.ndarray:
        return as_dates(cells, order).dt.tz_localize(None).dt.as_unit("us").to_numpy()

    if len(cells) > _MOST_REMEMBERED or types.infer_dtype(cells, skipna=False) != "string":
        return parse(cells)
    known, texts = _remembered.setdefault(order, {}), cells.tolist()
    dates = np.array([known.get(text) for text in texts], "datetime64[us]")
    if (new := np.isnat(dates)).any():
        dates[new] = parse(cells[new])
        if len(known) > _MOST_REMEMBERED:
            known.clear()
        known.update(zip(texts, dates, strict=True))
    return dates


def find_order(columns: list[pd.Series], fitted: str | None = None) -> str | None:
    """Tell from all the texts whether the day or the month is first; None if that cannot matter."""
    if not columns:
        return fitted
    texts = pd.concat([pd.Series(column.unique()).astype(str).str.strip() for column in columns])
    parts = _in_figures(texts.reset_index(drop=True))[[0, 1]].astype(int)
    day_first, month_first = (parts[0] > 12).any(), (parts[1] > 12).any()
    if day_first and month_first:
        raise DataError("Some dates put the day first and some the month. Make them consistent.")
    if day_first or month_first:
        found = "dmy" if day_first else "mdy"
        if fitted not in (None, found):
            warn(f"These dates are read as {found}, although the fitted ones were {fitted}.")
        return found
    if len(parts) and fitted is None:
        example = texts.iloc[(parts[0] != parts[1]).idxmax()]
        raise DataError(
            f"{example!r} may have the day or the month first. Add `order='dmy'` or 'mdy'."
        )
    return fitted


def _in_figures(texts: pd.Series) -> pd.DataFrame:
    """Take apart those texts that have the day and the month first, in figures."""
    others = texts[~texts.str.match("[0-9]{4}|[0-9]{1,2}.?[A-Za-z]", na=True)]
    return others.str.extract(_FIGURES).astype(object).dropna(subset=2)


def as_dates(column: pd.Series, order: str | None = None) -> pd.Series:
    """Read a complete column of dates, periods, text or codes such as 20200115, in UTC."""
    column = plain(column)
    if isinstance(column.dtype, pd.PeriodDtype) or types.infer_dtype(column) == "period":
        column = pd.Series(pd.PeriodIndex(column).to_timestamp(), column.index, name=column.name)
    if column.dtype.kind == "M":
        return pd.to_datetime(column, utc=True)
    if kind_of(column) == "time":
        raise DataError(
            f"`{column.name}` holds durations, not dates. For days, write `{column.name}.dt.days`."
        )
    codes, distinct = pd.factorize(column)
    given = pd.Series(distinct, name=column.name)
    texts = _spelt_codes(given) if kind_of(given) == "number" else given.astype(str).str.strip()
    return _parsed(texts, order).iloc[codes].set_axis(column.index)


def _spelt_codes(codes: pd.Series) -> pd.Series:
    """Numbers are dates only with the digits of a year, a month and a day."""
    if (short := codes[(codes < 1_000_000) | (codes % 1 != 0)]).size:
        if len(short) < len(codes) / 2:
            remedy = "Correct it, or make it missing."
        elif short.between(100_000, 1_000_000).any():
            remedy = "Write the year in full, the month and the day, as in 20200115."
        else:
            remedy = "If it counts days from some origin, subtract such columns directly."
        raise DataError(f"`{codes.name}` holds numbers, not dates ({short.iloc[0]:g}). {remedy}")
    if codes.dtype == np.float32 and (codes > 2**24).any():
        raise DataError(
            f"`{codes.name}` holds dates as float32 numbers, which cannot tell one day from the "
            "next. Read it from its source again, as integers or text."
        )
    return codes.astype(np.int64).astype(str).str.zfill(8)


def _parsed(given: pd.Series, order: str | None) -> pd.Series:
    name, texts = given.name, given.str.replace(_SAS_TIME, r"\1 ", regex=True)
    if (short := texts.str.match(_SHORT_YEAR) & ~texts.str.fullmatch(r"\d{4}[-/.]\d\d")).any():
        raise DataError(
            f"`{name}` holds {given[short].iloc[0]!r}, with no century. Write years in full."
        )
    # No month is 17 to 20, so a code cannot be read both ways.
    year_last = texts.str.fullmatch(r"\d{4}(?:1[7-9]|20)\d\d")
    if order is None and year_last.any():
        raise DataError(
            f"`{name}` holds {given[year_last].iloc[0]!r}, which may have the day or the month "
            "first. Add `order='dmy'` or 'mdy' to `elapsed`."
        )
    texts = texts.where(~year_last, texts.str.replace(r"^(..)(..)", r"\1/\2/", regex=True))
    texts = texts.str.replace(r"^(\d{4})(\d\d)(\d\d)$", r"\1-\2-\3", regex=True)
    parts = _in_figures(texts)
    order = order or find_order([texts])
    day, month = (parts[0], parts[1]) if order == "dmy" else (parts[1], parts[0])
    rewritten = [
        f"{y}-{m:0>2}-{d:0>2}" + (f" {t}" if isinstance(t, str) else "")
        for y, m, d, t in zip(parts[2], month, day, parts[3], strict=True)
    ]
    texts.loc[parts.index] = rewritten
    # The general parser takes twenty times as long over Stata's and SAS's 15jan2020.
    named = texts[texts.str.fullmatch("[0-9]{2}[A-Za-z]{3}[12][0-9]{3}")]
    days = pd.to_datetime(named, format="%d%b%Y", errors="coerce").dropna()
    texts.loc[days.index] = days.to_numpy("datetime64[D]").astype(str)
    parsed = pd.to_datetime(texts, format="mixed", yearfirst=True, errors="coerce", utc=True)
    # pandas would take a lone year or month for its first day, and a 13th month for a day.
    bad = (
        parsed.isna()
        | texts.str.match(r"\d{4}[-/.]0*(?:1[3-9]|[2-9]\d|[1-9]\d\d)")
        | (texts.str.count(r"\d") < 5)
        | texts.str.fullmatch(r"\d+[-/.]\d+|\d{1,7}|\d{9,11}|\d{13}")
    )
    if bad.any():
        example = given[bad].iloc[0]
        if given[bad][:1].str.contains("9999|8888|2999|3000|0000|0001|-00|/00|[^:]00$").any():
            raise DataError(f"`{name}` holds {example!r}, a placeholder. {_PLACEHOLDER_REMEDY}")
        raise DataError(f"`{name}` holds {example!r}, which is not a full date. Correct it.")
    return parsed.rename(name)


def refuse_placeholders(dates: np.ndarray, name: object, beside: np.ndarray) -> None:
    """A name of None marks a date that the formula itself states.

    Historical and anonymised cohorts have unusual years too, but with other dates near them.
    """
    days = dates.astype("datetime64[D]")
    odd = np.isin(days, np.array(_PLACEHOLDERS, "datetime64[D]")) | _outside(days, _POSSIBLE_YEARS)
    if (unusual := _outside(days, _USUAL_YEARS)).any():
        known = np.unique(np.r_[days, beside.astype("datetime64[D]")])
        known = known[~np.isnat(known)]
        far = np.r_[True, np.diff(known).astype(int) > _NEARBY_DAYS, True]
        odd |= unusual & np.isin(days, known[far[:-1] & far[1:]])
    if name is not None and odd.any():
        raise DataError(
            f"`{name}` holds {listing(np.unique(days[odd]), 3)}, which looks like a placeholder. "
            f"{_PLACEHOLDER_REMEDY} If it is real, work out the times yourself, as numbers."
        )


def _outside(days: np.ndarray, years: tuple[int, int]) -> np.ndarray:
    return (days < np.datetime64(f"{years[0]}-01-01")) | (days > np.datetime64(f"{years[1]}-12-31"))


def are_date_codes(values: Any) -> bool:
    """Recognise numbers such as 20200115."""
    cells = np.asarray(values)
    if cells.dtype.kind not in "iuf" or not cells.size or not cells.min() >= 1800_01_01:
        return False
    month, day = np.divmod(cells % 10_000, 100)
    valid = (month >= 1) & (month <= 12) & (day >= 1) & (day <= 31) & (day % 1 == 0)
    return bool(np.mean(valid & (cells <= 2100_12_31)) >= 0.9)


def refuse_subtracted_codes(left: Any, right: Any) -> None:
    """20200301 - 20200115 is 186, and not a number of days."""
    if are_date_codes(left) and are_date_codes(right):
        raise DataError(
            f"Numbers such as {np.ravel(left)[0]:.0f} look like dates, and their difference is not "
            "a length of time. Write `elapsed(begin, end)`."
        )


def refuse_order_of_text_dates(texts: pd.Series, other: object) -> None:
    """As text, only dates with the year first sort by time."""
    if (first := texts[:100].astype(str)).empty:
        return
    if first.str.match(_DAY_OR_MONTH_FIRST).all():
        raise DataError(
            f"`{texts.name}` holds dates as text, which would be ordered by their spelling. "
            f"Compare `elapsed({other}, {texts.name})` with zero."
        )
    if first.str.match(_SHORT_YEAR).all():
        raise DataError(
            f"`{texts.name}` seems to hold dates as text, such as {first.iloc[0]!r}, but would be "
            "ordered by its spelling. Convert it to dates, or write years in full for `elapsed`."
        )
