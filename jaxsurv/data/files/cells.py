"""Decide what a column of text cells holds, and convert it."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from jaxsurv.data.wire import exchanged
from jaxsurv.errors import DataError

# These can only mean a missing value when the rest of the column is numbers.
_NOT_A_NUMBER = ("N/A", "n/a", "#N/A", "<NA>", "NaN", "nan", "NULL", "null", "na")
_FLAG = "^(?i:true|false|0|1)$"
_SPACES = " \u00a0\u202f'’"


def _pattern(decimal: str) -> str:
    point, other = (r"\.", ",") if decimal == "." else (",", r"\.")
    grouped = rf"[1-9]\d{{0,2}}(?:(?:{other}\d{{3}})+|(?:[{_SPACES}]\d{{3}})+)"
    return (
        rf"^[-+−]?(?:(?:\d+|{grouped})(?:{point}\d*)?|{point}\d+)(?:[eE][-+]?\d+)?$|^[-+]?(?i:inf)$"
    )


@exchanged
@dataclass(frozen=True)
class Evidence:
    """What is true of every cell seen so far."""

    point: bool = True  # it is a number with a decimal point
    comma: bool = True  # it is a number with a decimal comma
    whole: bool = True  # it has neither mark
    boolean: bool = True  # it is true, false, 0 or 1
    example: str | None = None  # a cell with a mark, and one that tells which if there is any
    row: int = 0  # the example's

    def __and__(self, other: "Evidence") -> "Evidence":
        telling = self.point == self.comma and other.point != other.comma
        source = other if self.example is None or telling else self
        return Evidence(
            self.point and other.point,
            self.comma and other.comma,
            self.whole and other.whole,
            self.boolean and other.boolean,
            source.example,
            source.row,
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

    def shown(self) -> set[str]:
        """A column that reads only one way shows how the file's other numbers are written."""
        return {"." if e.point else "," for e in self.columns.values() if e.point != e.comma}


def _blank(cells: object, tokens: Collection[str]) -> Any:
    return pc.if_else(pc.is_in(cells, pa.array(list(tokens), pa.string())), None, cells)


def _glance(cells: Any) -> tuple[Any, Any]:
    """Give a few cells, which usually settle a question, and then all."""
    return cells[:64], cells


def _every(cells: object, pattern: str) -> bool:
    matches = (pc.match_substring_regex(part, pattern) for part in _glance(cells))
    return all(pc.all(part, min_count=0).as_py() for part in matches)


def examine(cells: object, missing: Collection[str], first_row: int = 0) -> Evidence:
    cells = _blank(pc.utf8_trim_whitespace(cells), [*missing, *_NOT_A_NUMBER])
    present = cells.drop_null()
    if _every(present, r"^[-+]?\d{1,18}$"):
        return Evidence(boolean=_every(present, _FLAG))
    if _every(present, "^[-+0-9]*$"):  # integers too long for 64 bits are labels
        return Evidence(False, False, False, False)
    point, comma = (_every(present, _pattern(mark)) for mark in ".,")
    if not point and not comma:
        return Evidence(False, False, False, _every(present, _FLAG))
    pattern, wanted = ("[.,]", True) if point == comma else (_pattern("," if point else "."), False)
    places = (pc.index(pc.match_substring_regex(part, pattern), wanted) for part in _glance(cells))
    at = next((place.as_py() for place in places if place.as_py() >= 0), None)
    if at is None:
        return Evidence(point, comma, False, False)
    return Evidence(point, comma, False, False, cells[at].as_py(), first_row + at)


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
    if len(marks := evidence.marks(decimal)) == 1 or len(marks := file.shown()) == 1:
        return marks.pop()
    if len(marks := usual(file.delimiter)) == 1:
        return next(iter(marks))
    pointed = file.delimiter != ";" and "." in str(evidence.example)
    if not marks and (file.delimiter == "," or pointed):
        return "."
    place = f" in {file.file}, row {evidence.row}" if file.file else ""
    raise DataError(
        f"`{name}` holds {evidence.example!r}{place}, whose mark could be a decimal or a thousands "
        'separator. Say which with `decimal="."` or `decimal=","`.'
    )


def _where(name: str, file: Examined) -> str:
    return f"{file.file} ({file.columns[name].example!r} in row {file.columns[name].row})"


def convert(cells: Any, kind: str, missing: Collection[str]) -> pd.Series:
    cells = pc.utf8_trim_whitespace(cells)
    if kind == "text":
        cells = _blank(cells, missing)
        if not pc.all(pc.string_is_ascii(cells), min_count=0).as_py():
            cells = cells.to_pandas().str.normalize("NFC")
            cells = pa.array(cells, pa.string(), from_pandas=True)
        return cells.to_pandas()
    cells = _blank(cells, [*missing, *_NOT_A_NUMBER])
    if kind == "boolean":
        return from_arrow(pc.match_substring_regex(cells, "^[Tt1]"))
    target = pa.int64() if kind == "whole" else pa.float64()
    if kind != ",":
        try:
            return from_arrow(cells.cast(target))
        except pa.ArrowInvalid:
            pass
    cells = pc.replace_substring_regex(cells, rf"^\+|[{_SPACES}{'.' if kind == ',' else ','}]", "")
    return from_arrow(
        pc.replace_substring(pc.replace_substring(cells, ",", "."), "−", "-").cast(target)
    )


def from_arrow(values: Any) -> pd.Series:
    """Keep whole numbers with gaps whole; through float64, long identifiers would merge."""
    kind = values.type
    if pa.types.is_dictionary(kind):
        return _categories(values)
    if pa.types.is_string_view(kind):
        return pa.array(values.to_pylist(), pa.large_string()).to_pandas()
    if values.null_count and pa.types.is_integer(kind):
        wide, dtype = (kind, "UInt64") if kind == pa.uint64() else (pa.int64(), "Int64")
        return values.cast(wide).to_pandas(types_mapper={wide: pd.array([], dtype).dtype}.get)
    if values.null_count and pa.types.is_boolean(kind):
        return values.to_pandas(types_mapper={pa.bool_(): pd.BooleanDtype()}.get)
    return values.to_pandas()


def _categories(values: Any) -> pd.Series:
    """Arrow's own conversion refuses some indices, and dictionaries with gaps or repeats."""
    chunks = values.chunks if isinstance(values, pa.ChunkedArray) else [values]
    chunks = chunks or [pa.array([], values.type)]
    places, levels = pd.factorize(from_arrow(pa.chunked_array([c.dictionary for c in chunks])))
    places, codes, start = np.append(places, -1), [], 0
    for chunk in chunks:
        codes.append(places[pc.add(chunk.indices.cast(pa.int64()), start).fill_null(-1).to_numpy()])
        start += len(chunk.dictionary)
    return pd.Series(pd.Categorical.from_codes(np.concatenate(codes), levels, values.type.ordered))
