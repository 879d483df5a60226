"""Decide what a column of text holds, from what is true of all its cells."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache
from typing import Any, NamedTuple

import pyarrow as pa
import pyarrow.compute as pc

from jaxsurv.data.wire import exchanged
from jaxsurv.errors import DataError

MOST_LABELS = 1000


@exchanged
class Zeros(NamedTuple):
    """How numbers are padded. Of two that differ only in zeros, the padded one is the longer."""

    most_digits: int = 0  # before the mark, in a cell that starts with 0
    fewest_digits: int = 99  # in any cell
    most_decimals: int = 0  # in a cell that ends with 0
    fewest_decimals: int = 99  # in any cell

    def __and__(self, other: "Zeros") -> "Zeros":
        return Zeros(
            max(self.most_digits, other.most_digits),
            min(self.fewest_digits, other.fewest_digits),
            max(self.most_decimals, other.most_decimals),
            min(self.fewest_decimals, other.fewest_decimals),
        )

    def may_merge(self) -> bool:
        return self.most_digits > self.fewest_digits or self.most_decimals > self.fewest_decimals


@exchanged
@dataclass(frozen=True)
class Evidence:
    """What is true of every cell in some rows."""

    point: bool = True  # it is a number with a decimal point
    comma: bool = True  # it is a number with a decimal comma
    whole: bool = True  # it has neither mark
    boolean: bool = True  # it is true, false, 0 or 1
    rows: int = 0
    example: str | None = None  # a cell with a mark, and one that tells which if there is any
    row: int = 0  # the example's
    zeros: Zeros = field(default_factory=Zeros)
    labels: Any = None  # the first distinct cells, if they are not numbers

    def __and__(self, below: "Evidence") -> "Evidence":
        example, row = self.example, self.row
        if example is None or (self.point == self.comma and below.point != below.comma):
            example, row = below.example, self.rows + below.row
        labels = [part for part in (self.labels, below.labels) if part is not None]
        return Evidence(
            self.point and below.point,
            self.comma and below.comma,
            self.whole and below.whole,
            self.boolean and below.boolean,
            self.rows + below.rows,
            example,
            row,
            self.zeros & below.zeros,
            pc.unique(pa.concat_arrays(labels))[:MOST_LABELS] if labels else None,
        )

    def marks(self, decimal: str | None = None) -> set[str]:
        fitting = {mark for mark, fits in ((".", self.point), (",", self.comma)) if fits}
        return {mark for mark in fitting if decimal in (None, mark)}


@exchanged
class Examined(NamedTuple):
    """One file's evidence, by column."""

    file: str
    delimiter: str
    columns: Mapping[str, Evidence]

    def has_ambiguous_marks(self) -> bool:
        return any(e.point and e.comma and e.example is not None for e in self.columns.values())

    def shown(self) -> set[str]:
        """A column that reads only one way shows how the file's other numbers are written."""
        return {"." if e.point else "," for e in self.columns.values() if e.point != e.comma}


def decide(name: str, files: Sequence[Examined], decimal: str | None) -> str:
    """Give a column's kind: ``whole``, ``boolean``, ``text``, or its decimal mark."""
    found = [file.columns[name] for file in files]
    if all(evidence.whole for evidence in found):
        return "whole"
    if not all(evidence.marks(decimal) for evidence in found):
        return "boolean" if all(evidence.boolean for evidence in found) else "text"

    @cache
    def usual(delimiter: str) -> set[str]:
        alike = [file for file in files if file.delimiter == delimiter]
        marks = set.intersection(*(file.columns[name].marks() for file in alike))
        return marks if len(marks) == 1 else set().union(*(file.shown() for file in alike))

    users: dict[str, Examined] = {}
    for file, evidence in zip(files, found, strict=True):
        if evidence.example is not None:
            users.setdefault(_mark(name, file, usual, decimal), file)
    if len(users) > 1:
        places = " but ".join(
            f"a decimal {'point' if mark == '.' else 'comma'} in {_where(name, file)}"
            for mark, file in users.items()
        )
        raise DataError(f"`{name}` has {places}. Save the files with the same decimal mark.")
    return next(iter(users), decimal or ".")


def _mark(name: str, file: Examined, usual: Callable[[str], set[str]], decimal: str | None) -> str:
    """Go by the cells, then by the rest of the file, and then by the files that look like it."""
    evidence = file.columns[name]
    if len(marks := evidence.marks(decimal)) == 1:
        return marks.pop()
    marks = file.shown() if len(file.shown()) == 1 else usual(file.delimiter)
    pointed = file.delimiter != ";" and "." in str(evidence.example)
    # A column of lists such as "1,2" is no reason to take 6.733 for thousands.
    if len(marks) == 1 and not (pointed and marks == {","}):
        return next(iter(marks))
    if not marks and (file.delimiter == "," or pointed):
        return "."
    place = f" in {file.file}, row {evidence.row}" if file.file else ""
    raise DataError(
        f"`{name}` holds {evidence.example!r}{place}, whose mark could be a decimal or a thousands "
        'separator. Say which with `decimal="."` or `decimal=","`.'
    )


def _where(name: str, file: Examined) -> str:
    return f"{file.file} ({file.columns[name].example!r} in row {file.columns[name].row})"
