"""Read how follow-up ended, and say what to write when the codes leave a doubt."""

import re
from typing import Any

import numpy as np
import pandas as pd

from jaxsurv.data.tables.columns import cells_of, floats, kind_of
from jaxsurv.data.tables.comparisons import number_in
from jaxsurv.errors import DataError, listing, refuse_rows

_WORDS = dict.fromkeys(("yes", "y", "true", "t", "1"), 1)
_WORDS |= dict.fromkeys(("no", "n", "false", "f", "0"), 0)
LIKE_CENSORING = re.compile(
    r"alive|living|surviv|cens|lost|ongoing|active|well|free|^no\b|^none$", re.I
)
_DEATH = re.compile(r"dea[dt]|died|deceas|expired|fail|event", re.I)


def read_events(values: pd.Series, name: str, text: str, labels: pd.Index | None) -> np.ndarray:
    """Give 1 or True for an event, with NaN for a gap. `text` is how a formula writes `name`."""
    if isinstance(cells := cells_of(values), np.ndarray) and cells.dtype.kind in "biu":
        flags = cells == 1
        unknown = (cells != 0) & ~flags
    elif kind_of(values) == "number":
        flags = floats(values).copy()
        unknown = (flags != 0) & (flags != 1) & ~np.isnan(flags)
    else:
        codes, levels = pd.factorize(values)
        words = [str(level).strip().lower().removesuffix(".0") for level in levels]
        flags = np.array([*(_WORDS.get(word, -1) for word in words), np.nan])[codes]
        unknown = flags == -1
    if unknown.any():
        found = sorted(values.dropna().unique().tolist(), key=str)
        found = [int(code) if isinstance(code, float) and code % 1 == 0 else code for code in found]
        stray = (flags == 0).any() and (flags == 1).any() and unknown.mean() < 0.2
        problem = f"`{name}` has the codes {listing(map(repr, found))}. It is neither 0 nor 1"
        refuse_rows(unknown, problem, _remedy(found, text, stray), labels)
    if text.upper() == "CNSR" and values.dtype.kind != "b":  # a comparison keeps a Series' name
        raise DataError(
            f"`{name}` would be taken as 1 for an event, but in an ADaM data set it is 1 for "
            f"censoring. Say which code is the event, as in `Surv(time, {text} == 0)`."
        )
    return flags


def _remedy(codes: list[Any], text: str, stray: bool) -> str:
    complement = re.fullmatch(r"1 - ([\w.]+|`[^`]*`)", text)
    if complement or text.upper() == "CNSR":
        column = complement[1] if complement else text
        return f"If 0 is the event and the rest are censoring, write `Surv(time, {column} == 0)`."
    if not re.fullmatch(r"[\w.]+|`[^`]*`", text):
        text = f"({text})"
    choices = " or ".join(f"`Surv(time, {text} == {code!r})`" for code in _likely_events(codes))
    remedy = f"{'Correct these cells, or say' if stray else 'Say'} which code is the event, as in "
    if len(codes) < 3:
        return f"{remedy}{choices}."
    none = next((code for code in codes if code not in _likely_events(codes, len(codes) - 1)), 0)
    return (
        f"{remedy}{choices}. That censors the other codes. If one of them is an event that "
        "competes, as death does with relapse, hazard ratios are then cause-specific, and one "
        f"minus survival overstates the incidence: pass `Surv(time, {text}, censored={none!r})` to "
        "`cumulative_incidence`, `fine_gray` or `cause_specific`. For the first of several events, "
        f"write `{text} %in% c(...)`."
    )


def _likely_events(codes: list[Any], most: int = 3) -> list[Any]:
    """Never offer first a code that is likely to mean censoring."""
    read = [number_in(code) for code in codes]
    if not np.isnan(read).any():
        if len(codes) == 2:  # 1 and 2, as in R; or 0 and -1, which some programs write for true
            return [codes[np.argmax(np.abs(read))]]
        return [code for code, number in zip(codes, read, strict=True) if number][:most] or codes

    def doubt(code: object) -> int:
        censored = LIKE_CENSORING.search(str(code)) or _WORDS.get(str(code).strip().lower()) == 0
        return 2 if censored else 0 if _DEATH.search(str(code)) else 1

    return sorted(codes, key=doubt)[:most]
