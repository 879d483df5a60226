"""Errors and warnings, and the wording they share."""

import difflib
import os
import re
import sys
import warnings
from collections.abc import Collection, Hashable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from numbers import Integral
from types import FrameType
from typing import Any

import numpy as np

_PACKAGE = os.path.dirname(__file__) + os.sep
_quiet = ContextVar("quiet", default=False)
# Controls, line separators, marks that reorder text, and what is no character at all.
_UNPRINTABLE = re.compile(
    "[\x00-\x1f\x7f-\x9f\u061c\u200e\u200f\u2028-\u202e\u2066-\u2069\ud800-\udfff\ufffe\uffff]"
)


def naming_subjects(problem: str, ids: Collection[object]) -> str:
    """Write the one kind of note that may hold ids. `without_ids` keeps them out of files."""
    return f"Subjects with {problem}: {len(ids):,} ({listing(ids)})."


def without_ids(text: str) -> str:
    return re.sub(r"(?s)^(Subjects with [^:]+: [\d,]+) \(.*", r"\1.", text)


def printable(text: object) -> str:
    """Spell out the characters that a terminal or an SVG file would act on, as Python does."""
    return _UNPRINTABLE.sub(lambda match: ascii(match[0])[1:-1], str(text))


class _Printable(Exception):
    """A message may quote the user's labels."""

    def __str__(self) -> str:
        return printable(super().__str__())


class DataError(_Printable, ValueError):
    """The input cannot be analysed as it stands. The message gives the cause and a remedy."""


class ConvergenceError(_Printable, RuntimeError):
    """No usable estimate exists, or an operation needs one that the fit did not reach."""


class ConvergenceWarning(UserWarning):
    """A fit is unconverged, or has infinite or aliased coefficients."""


def listing(items: Iterable[object], most: int = 5) -> str:
    """Join the first few items, and count the rest."""
    shown = items if isinstance(items, np.ndarray) else list(items)
    more = f" and {len(shown) - most:,} more" if len(shown) > most else ""
    return ", ".join(str(item) for item in shown[:most]) + more


def quoted(names: Iterable[object], most: int = 5) -> str:
    return listing((f"`{name}`" for name in names), most)


def suggestion(name: object, known: Collection[object]) -> str:
    """Offer the nearest known name, or else the first few."""
    folded = {str(item).lower(): item for item in known}
    close = difflib.get_close_matches(str(name).lower(), folded, n=1)
    if close:
        return f"Did you mean `{folded[close[0]]}`?"
    return f"Choose from {quoted(known, 12)}." if len(known) else "There are none."


def refuse_rows(bad: np.ndarray, problem: str, remedy: str, labels: Any = None) -> None:
    """Raise if any row is `bad`, naming rows by their `labels` or else by position."""
    if bad.any():
        where = np.flatnonzero(bad)
        names = where if labels is None else np.asarray(labels[where])
        raise DataError(f"{problem} in row{'s' * (len(where) > 1)} {listing(names)}. {remedy}")


def require_choice(option: str, value: object, choices: Collection[object]) -> None:
    if not isinstance(value, Hashable) or value not in choices:
        known = ", ".join(map(repr, choices))
        raise DataError(f"`{option}` must be one of {known}; got {value!r}.")


def require_count(option: str, value: object, least: int = 0) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or value < least:
        raise DataError(f"`{option}` must be a whole number, {least} or more; got {value!r}.")


def user_frame() -> tuple[FrameType, int]:
    """Find the nearest caller outside the package, and how many frames up it is."""
    frame, depth = sys._getframe(1), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, depth = frame.f_back, depth + 1
    return frame, depth


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the user's own line."""
    if not _quiet.get():
        warnings.warn(printable(message), category, stacklevel=user_frame()[1])


@contextmanager
def quietly(quiet: bool = True) -> Iterator[None]:
    """Hold back `warn` in this thread alone; Python's own filters belong to the whole process."""
    token = _quiet.set(quiet or _quiet.get())
    try:
        yield
    finally:
        _quiet.reset(token)
