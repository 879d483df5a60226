"""Read an outcome with several kinds of event."""

from typing import Any

import numpy as np
import pandas as pd

from jaxsurv.data.outcome.events import LIKE_CENSORING
from jaxsurv.data.tables.columns import categories, kind_of
from jaxsurv.data.tables.comparisons import as_list, number_in, positions
from jaxsurv.errors import DataError, listing

MOST_CAUSES = 50


def means_blank(censored: object) -> bool:
    """Say whether a missing cause is among the marks of censoring."""
    return any(np.ndim(mark) == 0 and pd.isna(mark) for mark in as_list(censored))


def read_causes(values: pd.Series, censored: object, name: str) -> tuple[np.ndarray, pd.Index]:
    """Give each row's code, and the causes. Censoring is -1, and a gap is -2."""
    marks = as_list(censored)
    if not all(np.ndim(mark) == 0 for mark in marks) or len(marks) > MOST_CAUSES:
        raise DataError(
            f"`censored` is the code in `{name}` that means no event, or a few of them."
        )
    if kind_of(values) == "time":
        raise DataError(f"`{name}` holds dates. Pass the kind of event, as numbers or text.")
    coded = categories(values, name)
    levels = pd.Index(coded.categories.tolist())
    if levels.dtype.kind == "f" and not np.any(levels % 1):
        levels = levels.astype(np.int64)
    known = [mark for mark in marks if not pd.isna(mark)]
    is_cause = positions(levels, known) < 0 if len(levels) else np.zeros(0, bool)
    blank = is_cause & np.array([not str(level).strip() for level in levels], bool)
    if blank.any() and not means_blank(marks):
        raise DataError(
            f"`{name}` holds the blank text {levels[blank][0]!r}. If that means no event, add it "
            "to `censored`; otherwise make it missing."
        )
    causes = levels[is_cause := is_cause & ~blank]
    if len(causes) > MOST_CAUSES:
        raise DataError(
            f"`{name}` has {len(causes):,} kinds of event; the limit is {MOST_CAUSES}. Pool some, "
            "and check that it is the cause, and not a time."
        )
    if known and is_cause.all():
        _refuse_unnamed_censoring(causes.tolist(), known, name)
    codes = np.r_[np.where(is_cause, np.cumsum(is_cause) - 1, -1), -1 if means_blank(marks) else -2]
    return codes.astype(np.int8)[coded.codes], causes


def declared_causes(values: pd.Series, censored: object) -> tuple[Any, ...]:
    """List the categories of a categorical that are causes, whether or not any row has them."""
    if not isinstance(values.dtype, pd.CategoricalDtype) or not len(values.cat.categories):
        return ()
    levels = pd.Index(values.cat.categories.tolist())
    marks = [mark for mark in as_list(censored) if not pd.isna(mark)]
    return tuple(levels[positions(levels, marks) < 0].tolist())


def _refuse_unnamed_censoring(causes: list[Any], marks: list[Any], name: str) -> None:
    """Nobody is censored. That may be so, unless some other code looks as if it meant that."""
    spelt = {str(mark).strip().lower() for mark in marks}
    for cause in causes:
        text = str(cause).strip().lower()
        if number_in(cause) == 0 or text in spelt or LIKE_CENSORING.search(text):
            raise DataError(
                f"No row has `{name}` equal to {listing(map(repr, marks))}, so nobody is censored. "
                f"If {cause!r} means no event, write `censored={cause!r}`. If it is a kind of "
                "event, write `censored=[]`."
            )


def find(kinds: pd.Index, wanted: Any, option: str = "cause") -> int:
    """Look up a cause or a state. The only one need not be named."""
    choices = listing(map(repr, kinds.tolist()), 12)
    if wanted is None and len(kinds) != 1:
        raise DataError(f"Say which `{option}`: {choices}.")
    if wanted is None:
        return 0
    found: Any = np.flatnonzero(positions(kinds, [wanted]) == 0) if np.ndim(wanted) == 0 else []
    if not len(found):
        raise DataError(f"`{option}` must be one of {choices}; got {wanted!r}.")
    return int(found[0])


def several_for_one(causes: pd.Index, time: str, text: str) -> DataError:
    return DataError(
        f"This takes one kind of event, and `{text}` has {listing(map(repr, causes.tolist()))}. "
        "For risks, use `cumulative_incidence`, `gray_test`, `fine_gray` or `cause_specific`. For "
        f"one cause's own hazard, write `Surv({time}, {text} == {causes.tolist()[0]!r})`."
    )
