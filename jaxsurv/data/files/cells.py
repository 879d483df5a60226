"""Examine and convert one column of a block of text cells."""

import re
from collections.abc import Collection
from dataclasses import replace
from functools import cached_property
from typing import Any
from unicodedata import normalize

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from jaxsurv.data.files.evidence import MOST_LABELS, Evidence, Zeros

# These can only mean a missing value when the rest of the column is numbers.
_NOT_A_NUMBER = ("N/A", "n/a", "#N/A", "<NA>", "NaN", "nan", "NULL", "null", "na")
_FLAG = "(?i:true|false|0|1)"
_WHOLE = r"[-+]?\d{1,18}"
_SPACES = " \u00a0\u202f'’"
_EXACT_DIGITS = 15
_GLANCE = 32  # this many cells usually settle what a column is not
_SWAP_MARKS = bytes.maketrans(b",.", b".,")


def _number(mark: str) -> str:
    point, other = (r"\.", ",") if mark == "." else (",", r"\.")
    grouped = rf"[1-9]\d{{0,2}}(?:(?:{other}\d{{3}})+|(?:[{_SPACES}]\d{{3}})+)"
    digits = rf"(?:\d+|{grouped})(?:{point}\d*)?|{point}\d+"
    return rf"[-+−]?(?:{digits})(?:[eE][-+]?\d+)?|[-+]?(?i:inf|infinity|nan)"


def _bytes(cells: Any) -> np.ndarray:
    """Give all the text end to end. As signed bytes, those beyond ASCII are negative."""
    return np.frombuffer(cells.buffers()[2] or b"", np.int8)


def _offsets(cells: Any) -> np.ndarray:
    """Give where each cell starts among those bytes, and where the last one ends."""
    return np.frombuffer(cells.buffers()[1], np.int32, len(cells) + 1, 4 * cells.offset)


def normalised(label: str) -> str:
    """Spell alike what looks alike: an accent and its letter, and a space that does not break."""
    return normalize("NFC", label).replace("\xa0", " ")


def trimmed(cells: Any) -> Any:
    may_have_spaces = _bytes(cells).min(initial=127) <= ord(" ")
    return pc.utf8_trim_whitespace(cells) if may_have_spaces else cells


class Cells:
    """A kind is ``whole``, ``boolean``, ``text``, or the decimal mark of other numbers.

    Arrow's own cast reads plain numbers. The patterns are for the rest, such as 1 234,5.
    """

    def __init__(self, text: Any, missing: Collection[str]) -> None:
        """`text` is an Arrow array of trimmed strings."""
        self._text, self._missing = text, missing
        self._content = _bytes(text).tobytes()
        self._casts: dict[str, Any] = {}

    def _without(self, gaps: Collection[str]) -> Any:
        cells = self._text
        for gap in gaps:
            if gap.encode()[:1] in self._content and (found := pc.equal(cells, gap)).true_count:
                cells = pc.if_else(found, None, cells)
        return cells

    @cached_property
    def _present(self) -> Any:
        """The cells as a column of numbers would have them."""
        return self._without([*self._missing, *_NOT_A_NUMBER])

    @cached_property
    def _longest(self) -> int:
        return pc.max(pc.binary_length(self._present)).as_py() or 0

    @cached_property
    def _glance(self) -> list[str | None]:
        return list(self._text[:_GLANCE].to_pylist())

    def _cast(self, kind: str) -> Any:
        """Give the numbers if every cell is plainly of this kind, and otherwise None."""
        if kind not in self._casts:
            try:
                self._casts[kind] = self._try_cast(kind)
            except pa.ArrowInvalid:
                self._casts[kind] = None
        return self._casts[kind]

    def _try_cast(self, kind: str) -> Any:
        cells = self._present
        if kind == "whole":
            hexadecimal = b"x" in self._content or b"X" in self._content
            return None if hexadecimal or self._longest > 18 else cells.cast(pa.int64())
        mark = kind.encode()
        if mark not in self._content and mark.translate(_SWAP_MARKS) in self._content:
            return None  # a cast would fail at every cell, which is slow
        if kind == ",":
            gaps, offsets, _ = cells.buffers()
            swapped = pa.py_buffer(_bytes(cells).tobytes().translate(_SWAP_MARKS))
            parts = [gaps, offsets, swapped]
            cells = pa.Array.from_buffers(cells.type, len(cells), parts, offset=cells.offset)
        return cells.cast(pa.float64())

    def _first_unlike(self, pattern: str, kind: str | None = None) -> int | None:
        """Find a cell that does not match, unless all are plainly of the pattern's `kind`."""
        matches = re.compile(pattern, re.ASCII).fullmatch
        for row, cell in enumerate(self._glance):
            if cell and not matches(cell) and cell not in (*self._missing, *_NOT_A_NUMBER):
                return row
        if kind is not None and self._cast(kind) is not None:
            return None
        row = pc.index(pc.match_substring_regex(self._present, f"^(?:{pattern})$"), False).as_py()
        return None if row < 0 else int(row)

    def _all(self, pattern: str, kind: str | None = None) -> bool:
        return self._first_unlike(pattern, kind) is None

    def examine(self, as_text: bool = False) -> Evidence:
        rows = len(self._text)
        if not as_text and self._all(_WHOLE, "whole"):
            return self._examine_whole()
        # Integers too long for 64 bits are labels.
        if not as_text and not self._all("[-+0-9]*"):
            not_point, not_comma = (self._first_unlike(_number(mark), mark) for mark in ".,")
            if (not_point is None or not_comma is None) and not self._has_long_number():
                return self._examine_decimals(not_point, not_comma)
        labels = pc.unique(self._text[: 2 * MOST_LABELS])
        if len(labels) < MOST_LABELS:
            labels = pc.unique(self._text)
        boolean = not as_text and self._all(_FLAG)
        return Evidence(False, False, False, boolean, rows, labels=labels[:MOST_LABELS])

    def _has_long_number(self) -> bool:
        """As floats, identifiers of over 15 digits would merge."""
        if self._longest <= _EXACT_DIGITS:
            return False
        for numbers in self._casts.values():
            if numbers is not None and pc.max(pc.abs(numbers)).as_py() < 10**_EXACT_DIGITS:
                return False
        long = rf"^[-+]?(?:[{_SPACES}]?\d){{{_EXACT_DIGITS + 1}}}"
        return bool(pc.match_substring_regex(self._present, long).true_count)

    def _examine_whole(self) -> Evidence:
        boolean = self._longest <= 1 and (pc.max(self.convert("whole")).as_py() or 0) <= 1
        # A block of nothing but gaps may belong to a column of labels.
        gaps = None if self._longest else pc.unique(self._text)
        exact = not self._has_long_number()
        found = Evidence(exact, exact, True, boolean, len(self._text))
        return replace(found, zeros=self._zeros(None), labels=gaps)

    def _examine_decimals(self, not_point: int | None, not_comma: int | None) -> Evidence:
        point, comma = not_point is None, not_comma is None
        row = not_comma if point else not_point
        if row is None:
            row = self._first_unlike("[^.,]*")
        example = None if row is None else self._text[row].as_py()
        mark = "," if not point or (comma and "," in str(example)) else "."
        found = Evidence(point, comma, False, False, len(self._text), example, row or 0)
        return replace(found, zeros=self._zeros(mark))

    def _zeros(self, mark: str | None) -> Zeros:
        cells = self._present.drop_null()
        if not len(cells):
            return Zeros()
        text, offsets = _bytes(cells), _offsets(cells)
        digits = lengths = np.diff(offsets)
        most_decimals = fewest_decimals = 0
        if mark is not None:
            marks = pc.find_substring(cells, mark).to_numpy()
            digits = np.where(marks < 0, lengths, marks)
            decimals = np.maximum(lengths - digits - 1, 0)
            ends_in_zero = text.take(offsets[1:] - 1) == ord("0")
            most_decimals, fewest_decimals = (decimals * ends_in_zero).max(), decimals.min()
        starts_with_zero = text.take(offsets[:-1]) == ord("0")
        most_digits = (digits * starts_with_zero).max()
        return Zeros(int(most_digits), int(digits.min()), int(most_decimals), int(fewest_decimals))

    def distinct(self) -> Any:
        return pc.unique(self._present).drop_null()

    def convert(self, kind: str) -> Any:
        """Give an Arrow array of values."""
        if kind == "text":
            labels = self._without(self._missing)
            if self._content.isascii():
                return labels
            # Arrow's utf8_normalize does not compose accents with their letters.
            coded = labels.dictionary_encode()
            composed = [normalised(label) for label in coded.dictionary.to_pylist()]
            return pa.array(composed, pa.string()).take(coded.indices)
        if kind == "boolean":
            return pc.match_substring_regex(self._present, "^[Tt1]")
        if (plain := self._cast(kind)) is not None:
            return plain
        grouping = rf"^\+|[{_SPACES}{'.' if kind == ',' else ','}]"
        cells = pc.replace_substring_regex(self._present, grouping, "")
        cells = pc.replace_substring(pc.replace_substring(cells, ",", "."), "−", "-")
        return cells.cast(pa.int64() if kind == "whole" else pa.float64())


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
