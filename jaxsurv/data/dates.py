"""Follow-up from two columns of dates."""

from typing import Any

import pandas as pd

from jaxsurv.data.columns import kind_of
from jaxsurv.errors import DataError, require_choice

_DAYS = {"hours": 1 / 24, "days": 1, "weeks": 7, "months": 365.25 / 12, "years": 365.25}
# Day and month in figures, then a year of four, then perhaps a time of day.
_FIGURES = r"^(\d{1,2})[-/.] ?(\d{1,2})[-/.] ?(\d{4})(?:[ T]+(.*))?$"
_SHORT_YEAR = r"^\d{1,2}[-/. ]?(?:\d{1,2}[-/. ]|[A-Za-z]{3,9}[-/. ]?)\d{2}(?: |$)"


def elapsed(begin: Any, end: Any, unit: str = "days", order: str | None = None) -> pd.Series:
    """Give the time from `begin` to `end`. `order`, "dmy" or "mdy", settles 01/02/2020."""
    require_choice("unit", unit, _DAYS)
    require_choice("order", order, (None, "dmy", "mdy"))
    size = max(
        len(column) if hasattr(column, "index") and not isinstance(column, str) else 1
        for column in (begin, end)
    )
    columns = [
        pd.Series([c] * size) if isinstance(c, str) else pd.Series(c).reset_index(drop=True)
        for c in (begin, end)
    ]
    for column in columns:
        if kind_of(column) == "number":
            raise DataError(
                f"`{column.name}` holds numbers, not dates. Subtract such columns directly."
            )
    texts = [column.astype(str).str.strip() for column in columns if kind_of(column) == "label"]
    if texts and order is None:
        order = _find_order(pd.Series(pd.concat(texts).unique()))
    first, last = (_dates(column, order) for column in columns)
    return (last - first) / pd.Timedelta(days=1) / _DAYS[unit]


def _find_order(texts: pd.Series) -> str | None:
    parts = texts.str.extract(_FIGURES)[[0, 1]].dropna().astype(int)
    day_first, month_first = (parts[0] > 12).any(), (parts[1] > 12).any()
    if len(parts) and day_first == month_first:
        example = texts[(parts[0] != parts[1]).idxmax()]
        raise DataError(
            "Some dates put the day first and some the month. Make them consistent."
            if day_first
            else f"{example!r} may have the day or the month first. Add `order='dmy'` or 'mdy'."
        )
    return "mdy" if month_first else "dmy"


def _dates(column: pd.Series, order: str | None) -> pd.Series:
    if kind_of(column) == "time":
        return pd.to_datetime(column, utc=True)
    codes, distinct = pd.factorize(column.astype(str).str.strip())
    texts = pd.Series(distinct)
    if (short := texts.str.match(_SHORT_YEAR)).any():
        raise DataError(
            f"`{column.name}` holds {texts[short].iloc[0]!r}, with no century. Write years in full."
        )
    parts = texts.str.extract(_FIGURES).astype(object)
    day, month = (parts[0], parts[1]) if order == "dmy" else (parts[1], parts[0])
    rewritten = [
        f"{y}-{m}-{d} {'' if pd.isna(t) else t}"
        for y, m, d, t in zip(parts[2], month, day, parts[3], strict=True)
    ]
    impossible = pd.to_numeric(month) > 12
    texts = texts.where(parts[2].isna(), pd.Series(rewritten))
    parsed = pd.to_datetime(texts, format="mixed", yearfirst=True, errors="coerce", utc=True)
    # A lone year or month would be taken for its first day.
    bad = (
        parsed.isna()
        | impossible
        | (texts.str.count(r"\d") < 5)
        | texts.str.fullmatch(r"\d+[-/.]\d+")
    )
    if bad.any():
        raise DataError(
            f"`{column.name}` holds {distinct[bad.to_numpy()][0]!r}, "
            "which is not a full date. Correct it."
        )
    return parsed.iloc[codes].reset_index(drop=True)
