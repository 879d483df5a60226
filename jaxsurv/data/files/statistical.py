"""Read Stata, SAS and SPSS files, with their dates and value labels."""

import codecs
import re
from collections import Counter
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import pandas as pd

from jaxsurv.data.files.options import attempt, library
from jaxsurv.errors import DataError, warn

_DAY = 86_400
# A display format is all that marks a date. Each pattern has its meaning and the seconds in a unit.
_STATA = (
    (r"%-?t?d.*", "date", _DAY),
    (r"%-?t[cC][Hh]+[:.]?MM[:.Ss_aApPmM]*", "time", 1e-3),
    (r"%-?t[cC].*", "moment", 1e-3),
)
_SAS = (
    (
        r"(DATETIME|DATEAMPM|MDYAMPM|DT(DATE|MONYY|WKDATX|YEAR|YYQC)|(E|B|IS)8601(D[NTXZ]|LX)"
        r"|NLDATM[A-Z]*|EURDFDT)[\d.]*",
        "moment",
        1,
    ),
    (r"(TIME|TIMEAMPM|HHMM|TOD|(E|B|IS)8601TM)[\d.]*", "time", 1),
    (
        r"(DATE|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|(E|B|IS)8601DA|MONYY|YYMON|JULIAN"
        r"|WEEKDAT[EX]|WORDDAT[EX]|NLDATE[A-Z]*|EURDF(DD|DE|MY|WDX|WKX)|YEAR|MONTH|MONNAME|QTRR?"
        r"|DAY|DOWNAME|WEEKDAY|JULDAY|WEEK[UVW]|YYWEEK[UVW]|PDJUL[GI]|MINGUO|NENGO)[\d.]*",
        "date",
        _DAY,
    ),
)
_SPSS = (
    (r"(DATETIME|YMDHMS)[\d.]*", "moment", 1),
    (r"[DM]?TIME[\d.]*", "time", 1),
    (r"([AEJS]?DATE|MOYR|QYR|WKYR)[\d.]*", "date", 1),
)
# By suffix: pyreadstat's name for the format, its dates, and the day that they count from.
FORMATS = {
    ".dta": ("dta", _STATA, "1960-01-01"),
    ".sas7bdat": ("sas7bdat", _SAS, "1960-01-01"),
    ".xpt": ("xport", _SAS, "1960-01-01"),
    ".xport": ("xport", _SAS, "1960-01-01"),
    ".sav": ("sav", _SPSS, "1582-10-14"),
    ".zsav": ("sav", _SPSS, "1582-10-14"),
    ".por": ("por", _SPSS, "1582-10-14"),
}


def read_statistical(file: Path, encoding: str | None, labels: bool) -> pd.DataFrame:
    kind, patterns, origin = FORMATS[file.suffix.lower()]
    reader = getattr(library("pyreadstat"), f"read_{kind}")
    if kind == "xport":
        _require_one_whole_member(file.read_bytes())
    # ReadStat takes iconv's names, which Python's own are but for the underscores.
    chosen = {"encoding": codecs.lookup(encoding).name.replace("_", "-")} if encoding else {}
    # pyreadstat knows only some of the formats, and by their exact spelling.
    frame, about = attempt(reader, str(file), disable_datetime_conversion=True, **chosen)
    for name, values in frame.items():
        shown = about.original_variable_types.get(name) or ""
        if about.readstat_variable_types[name] == "string":
            frame[name] = values.mask(values.map(lambda c: isinstance(c, str) and not c.strip()))
            continue
        for pattern, meaning, unit in patterns:
            if re.fullmatch(pattern, shown, 0 if kind == "dta" else re.I):
                frame[name] = _dated(values, meaning, unit, origin)
                break
    return with_labels(frame, about.variable_value_labels, labels)


def _require_one_whole_member(content: bytes) -> None:
    """ReadStat would take a second table's header and rows for more rows of the first."""
    if len(content) % 80:
        raise DataError("It is truncated: an XPORT file is made of 80-byte records. Copy it again.")
    if (members := content.count(b"HEADER RECORD*******MEMB")) > 1:
        raise DataError(f"It holds {members} tables. Export each to an XPORT file of its own.")


def _dated(values: pd.Series, meaning: str, unit: float, origin: str) -> pd.Series:
    seconds = values.to_numpy(float, na_value=np.nan) * unit
    spans = durations(seconds)
    if meaning == "time":  # a duration may run past midnight, which a time of day would hide
        if ((seconds < 0) | (seconds >= _DAY)).any():
            return pd.Series(spans if unit == 1 else np.datetime64(origin) + spans, values.index)
        return pd.Series(np.datetime64(origin) + spans, values.index).dt.time.mask(
            np.isnan(seconds)
        )
    moments = np.datetime64(origin) + spans
    if not within_calendar(moments, seconds):
        warn(f"`{values.name}` has a date's format, but values that no date has. It stays numbers.")
        return values
    dates = pd.Series(moments, values.index)
    return dates.dt.date.astype(object).mask(dates.isna()) if meaning == "date" else dates


def durations(seconds: np.ndarray) -> np.ndarray:
    """Count in microseconds, which reach the year 9999 as nanoseconds do not."""
    known = np.abs(seconds) < 1e12
    whole, fraction = np.divmod(np.where(known, seconds, 0), 1)
    micro = whole.astype(np.int64) * 1_000_000 + np.round(fraction * 1e6).astype(np.int64)
    return np.where(known, micro.astype("m8[us]"), np.timedelta64("NaT", "us"))


def within_calendar(moments: np.ndarray, seconds: np.ndarray) -> bool:
    inside = (moments >= np.datetime64("0001-01-01")) & (moments < np.datetime64("10000-01-01"))
    return bool((inside | ~np.isfinite(seconds)).all())


def with_labels(
    frame: pd.DataFrame, value_labels: Mapping[str, Mapping[object, object]], apply: bool
) -> pd.DataFrame:
    """Record the labels. If they `apply`, make categories of the columns that they cover."""
    for name, named in value_labels.items() if apply else ():
        codes = sorted(frame[name].dropna().unique())
        if all(code in named for code in codes):
            words = [str(named[code]) for code in codes]
            shared = {word for word, count in Counter(words).items() if count > 1}
            distinct = [
                f"{word} ({code if isinstance(code, str) else format(code, '.15g')})"
                if word in shared
                else word
                for word, code in zip(words, codes, strict=True)
            ]
            places = pd.Index(codes, dtype=object).get_indexer(frame[name].astype(object))
            frame[name] = pd.Categorical.from_codes(places, pd.Index(distinct))
    frame.attrs["value_labels"] = value_labels
    return frame
