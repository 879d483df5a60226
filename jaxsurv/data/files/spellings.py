"""Point out cells that are read in a way their writer may not have meant."""

import re
from collections.abc import Iterable
from typing import Any
from unicodedata import normalize

import pyarrow as pa
import pyarrow.compute as pc

from jaxsurv.data.files.layout import is_number
from jaxsurv.data.files.options import TextOptions
from jaxsurv.data.files.records import SHEET_ERROR
from jaxsurv.data.wire import exchanged
from jaxsurv.errors import DataError, warn

# With more than these, a column holds identifiers or measurements.
_MOST_LABELS = 200
_MOST_PADDED = 50_000
_NONE = pa.array([], pa.string())


def _padded(cells: Any) -> Any:
    """Give the distinct numbers that are written with a zero to spare, such as 01 or 250.10."""
    if pc.any(pc.or_(pc.match_substring(cells, "."), pc.match_substring(cells, ","))).as_py():
        cells = cells.filter(pc.or_(pc.starts_with(cells, "0"), pc.ends_with(cells, "0")))
    else:
        cells = cells.filter(pc.starts_with(cells, "0"))
    cells = pc.unique(cells)
    return cells.filter(pc.match_substring_regex(cells, r"^0\d+(?:[.,]\d*)?$|^\d+[.,]\d*0$"))


def _union(parts: Iterable[object]) -> Any:
    return pc.unique(pa.chunked_array(list(parts), pa.string()))


def merged_pair(codes: Any, mark: str) -> tuple[str, str] | None:
    """Find two of the distinct `codes` that differ only in leading or trailing zeros."""
    point = re.escape(mark)
    codes = codes.filter(pc.match_substring_regex(codes, rf"^\d+(?:{point}\d+)?$"))
    numbers = pc.replace_substring_regex(
        codes, rf"^0*(\d+?)(?:({point}\d*[1-9])0*|{point}0+)?$", r"\1\2"
    )
    first = codes.take(pc.index_in(numbers, numbers))
    at = pc.index(pc.equal(first, codes), False).as_py()
    return None if at < 0 else (first[at].as_py(), codes[at].as_py())


@exchanged
class Padding:
    """The padded numbers in one column of one file, for other blocks to be compared with."""

    def __init__(self) -> None:
        self._codes, self._point_zero = _NONE, True

    def add(self, cells: Any) -> None:
        cells = pc.utf8_trim_whitespace(cells)
        if len(self._codes) < _MOST_PADDED:
            self._codes = _union([self._codes, _padded(cells)])[:_MOST_PADDED]
        if self._point_zero:
            other = pc.match_substring_regex(
                pc.unique(cells), r"^0\d|^\d+(?:[.,]\d\d+|[.,][1-9])?$"
            )
            self._point_zero = not pc.any(other).as_py()

    def codes(self) -> Any:
        """pandas writes whole numbers as 60.0 in just those files where the column has a gap."""
        return _NONE if self._point_zero else self._codes


class Spellings:
    """Watches the successive blocks of one column, and raises or warns once of each doubt."""

    def __init__(
        self, name: str, kind: str, options: TextOptions, padding: Iterable[Padding] = ()
    ) -> None:
        self._name, self._kind, self._options = name, kind, options
        self._missing = options.blanks()
        self._padded = _union(part.codes() for part in padding)[:_MOST_PADDED]
        self._labels: dict[str, str] = {}
        self._said: set[str] = set()

    def check(self, cells: object) -> None:
        cells = pc.utf8_trim_whitespace(cells)
        if self._kind == "text":
            self._check_labels(pc.unique(cells))
        elif self._kind != "boolean":
            self._check_codes(cells)

    def _say(self, doubt: str, message: str) -> None:
        if doubt not in self._said:
            self._said.add(doubt)
            warn(message)

    def _check_codes(self, cells: object) -> None:
        if not len(self._padded) and not len(_padded(cells)):
            return
        codes = _union([pc.unique(cells), self._padded])
        codes = codes.filter(pc.invert(pc.is_in(codes, pa.array(self._missing, pa.string()))))
        mark = "," if self._kind == "," else "."
        if not (pair := merged_pair(codes, mark)):
            return
        # A measurement may be 4 here and 4.0 there, but has no leading zeros and is no ICD-9 code.
        shapes = (r"^\d+$", r"^\d{3}[.,]\d+$", r"^\d+[.,]\d*[1-9]$")
        alike = (codes.filter(pc.match_substring_regex(codes, shape)) for shape in shapes)
        coded = next(filter(None, (merged_pair(some, mark) for some in alike)), None)
        one, other = coded or pair
        message = (
            f"`{self._name}` has both {one!r} and {other!r}, which read as one number. If they are "
            f'different codes, set `text=["{self._name}"]`'
        )
        if coded and self._options.decimal is None:
            raise DataError(f'{message}; if they are numbers, set `decimal="{mark}"`.')
        self._say("codes", f"{message}.")

    def _check_labels(self, distinct: Any) -> None:
        if "NA" in self._missing and pc.any(pc.equal(distinct, "NA")).as_py():
            two_capitals = pc.match_substring_regex(distinct, r"^([A-Z]{2}|\.|)$")
            others = set(distinct[:4].to_pylist()) - set(self._missing)
            if self._options.missing is None and others and pc.all(two_capitals).as_py():
                raise DataError(
                    f'"NA" in `{self._name}` may be missing, or a code like the others. Set '
                    '`missing=["NA"]` or `missing=[""]`.'
                )
            self._say(
                "NA",
                f'"NA" in the text column `{self._name}` is read as missing. '
                'If it is a label, set `missing=[""]`.',
            )
        if max(len(distinct), len(self._labels)) > _MOST_LABELS:
            return
        labels = [normalize("NFC", x) for x in distinct.to_pylist() if x not in self._missing]
        for label in labels:
            first = self._labels.setdefault(normalize("NFKC", label).casefold().rstrip("."), label)
            if first != label:
                self._say(
                    "case",
                    f"`{self._name}` has both {first!r} and {label!r}, which count as different "
                    "levels.",
                )
            # Among numbers, such a cell is an error once the column is used.
            if re.fullmatch(SHEET_ERROR, label) and not any(map(is_number, labels)):
                raise DataError(
                    f"`{self._name}` holds the spreadsheet error {label}, which would count as a "
                    "level. Correct it, or list it in `missing=`."
                )
