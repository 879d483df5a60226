"""Decide what a column of text cells holds, and convert it."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any
from unicodedata import normalize

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from jaxsurv.errors import DataError, warn

MISSING = ("", ".", "NA")
# These can only mean a missing value when the rest of the column is numbers.
_NOT_A_NUMBER = ("N/A", "n/a", "#N/A", "NaN", "nan", "NULL", "null", "na")
_FLAG = "^(?i:true|false|0|1)$"
_SPACES = " \u00a0\u202f'’"


def _pattern(decimal: str) -> str:
    point, other = (r"\.", ",") if decimal == "." else (",", r"\.")
    grouped = rf"[1-9]\d{{0,2}}(?:(?:{other}\d{{3}})+|(?:[{_SPACES}]\d{{3}})+)"
    return (
        rf"^[-+−]?(?:(?:\d+|{grouped})(?:{point}\d*)?|{point}\d+)(?:[eE][-+]?\d+)?$|^[-+]?(?i:inf)$"
    )


@dataclass(frozen=True)
class Evidence:
    """What is true of every cell seen so far."""

    point: bool = True  # it is a number with a decimal point
    comma: bool = True  # it is a number with a decimal comma
    whole: bool = True  # it has neither mark
    boolean: bool = True  # it is true, false, 0 or 1
    example: str | None = None  # a cell with a mark

    def __and__(self, other: "Evidence") -> "Evidence":
        flags = (
            getattr(self, f) and getattr(other, f) for f in ("point", "comma", "whole", "boolean")
        )
        return Evidence(*flags, self.example or other.example)  # type: ignore[call-arg, arg-type]


def _blank(cells: Any, tokens: Collection[str]) -> Any:
    return pc.if_else(pc.is_in(cells, pa.array(list(tokens), pa.string())), None, cells)


def _glance(cells: Any) -> tuple[Any, Any]:
    """Give a few cells, which usually settle a question, and then all."""
    return cells[:64], cells


def _every(cells: Any, pattern: str) -> bool:
    matches = (pc.match_substring_regex(part, pattern) for part in _glance(cells))
    return all(pc.all(part, min_count=0).as_py() for part in matches)


def examine(cells: Any, missing: Collection[str]) -> Evidence:
    present = _blank(pc.utf8_trim_whitespace(cells), [*missing, *_NOT_A_NUMBER]).drop_null()
    if _every(present, r"^[-+]?\d{1,18}$"):
        return Evidence(boolean=_every(present, _FLAG))
    if _every(present, "^[-+0-9]*$"):  # integers too long for 64 bits are labels
        return Evidence(False, False, False, False)
    flags = [_every(present, _pattern(mark)) for mark in ".,"]
    marked = (part.filter(pc.match_substring_regex(part, "[.,]")) for part in _glance(present))
    example = next((part[0].as_py() for part in marked if len(part)), None)
    return Evidence(*flags, False, _every(present, _FLAG), example)  # type: ignore[call-arg, arg-type]


def decide(found: Mapping[str, Evidence], delimiter: str, decimal: str | None) -> dict[str, str]:
    """Give each column's kind: ``whole``, ``boolean``, ``text``, or its decimal mark."""
    # A column that reads only one way shows how the file's other numbers are written.
    shown = {"." if e.point else "," for e in found.values() if e.point != e.comma}
    kinds = {}
    for name, evidence in found.items():
        marks = [mark for mark, fits in ((".", evidence.point), (",", evidence.comma)) if fits]
        marks = [mark for mark in marks if decimal in (None, mark)]
        if evidence.whole or not marks:
            kinds[name] = "whole" if evidence.whole else "boolean" if evidence.boolean else "text"
        elif len(marks) == 1 or evidence.example is None:
            kinds[name] = marks[0]
        elif len(shown) == 1:
            kinds[name] = next(iter(shown))
        elif not shown and (delimiter == "," or (delimiter != ";" and "." in evidence.example)):
            kinds[name] = "."
        else:
            raise DataError(
                f"`{name}` holds {evidence.example!r}, whose mark could be a decimal or a "
                "thousands "
                'separator. Say which with `decimal="."` or `decimal=","`.'
            )
    return kinds


def convert(
    cells: Any, name: str, kind: str, missing: Collection[str], announce: bool
) -> pd.Series:
    cells = pc.utf8_trim_whitespace(cells)
    if kind == "text":
        if announce and "NA" in missing and pc.any(pc.equal(cells, "NA")).as_py():
            warn(
                f'"NA" in the text column `{name}` is read as missing. '
                'If it is a label, set `missing=[""]`.'
            )
        cells = _blank(cells, missing)
        if not pc.all(pc.string_is_ascii(cells), min_count=0).as_py():
            cells = cells.to_pandas().str.normalize("NFC")
            cells = pa.array(cells, pa.string(), from_pandas=True)
        if announce:
            _warn_of_variants(pc.unique(cells).drop_null(), name)
        return cells.to_pandas()
    cells = _blank(cells, [*missing, *_NOT_A_NUMBER])
    if kind == "boolean":
        return from_arrow(pc.match_substring_regex(cells, "^[Tt1]"))
    if announce and kind == "whole":
        _warn_of_merged_codes(cells, name)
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


def _warn_of_variants(labels: Any, name: str) -> None:
    """Point out labels that differ only in case or a final stop, which count as two levels."""
    seen: dict[str, str] = {}
    for label in labels.to_pylist() if len(labels) <= 200 else ():
        first = seen.setdefault(normalize("NFKC", label).casefold().rstrip("."), label)
        if first != label:
            return warn(
                f"`{name}` has both {first!r} and {label!r}, which count as different levels."
            )


def _warn_of_merged_codes(cells: Any, name: str) -> None:
    """Point out codes that differ only in leading zeros, and so become one number."""
    if not pc.any(pc.and_(pc.starts_with(cells, "0"), pc.not_equal(cells, "0"))).as_py():
        return
    codes = pc.unique(cells).drop_null()
    numbers = pc.utf8_ltrim(codes, "0")
    first = codes.take(pc.index_in(numbers, numbers))
    if (at := pc.index(pc.equal(first, codes), False).as_py()) >= 0:
        warn(
            f"`{name}` has both {first[at].as_py()!r} and {codes[at].as_py()!r}, which are read as "
            "one number. If they are different codes, put a letter before each."
        )


def from_arrow(values: Any) -> pd.Series:
    """Keep whole numbers with gaps whole; through float64, long identifiers would merge."""
    if values.null_count and pa.types.is_integer(values.type):
        return values.cast(pa.int64()).to_pandas(types_mapper={pa.int64(): pd.Int64Dtype()}.get)
    if values.null_count and pa.types.is_boolean(values.type):
        return values.to_pandas(types_mapper={pa.bool_(): pd.BooleanDtype()}.get)
    return values.to_pandas()
