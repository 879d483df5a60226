"""Point out cells that are read in a way their writer may not have meant."""

import re
from collections.abc import Sequence
from typing import Any
from unicodedata import normalize

import pyarrow as pa
import pyarrow.compute as pc

from jaxsurv.data.files.cells import normalised
from jaxsurv.data.files.layout import is_number
from jaxsurv.data.files.options import TextOptions
from jaxsurv.data.files.records import SHEET_ERROR
from jaxsurv.errors import DataError, warn

_MOST_LEVELS = 200  # with more, a column holds identifiers or notes
# A measurement may be 4 here and 4.0 there, but has no leading zeros and is no ICD-9 code.
_CODE_SHAPES = (r"^\d+$", r"^\d{3}[.,]\d+$", r"^\d+[.,]\d*[1-9]$")


def merged_pair(codes: Any, mark: str) -> tuple[str, str] | None:
    """Find two of the distinct `codes` that differ only in leading or trailing zeros."""
    codes = codes.filter(pc.match_substring_regex(codes, rf"^\d+(?:{re.escape(mark)}\d+)?$"))
    bare = pc.ascii_ltrim(codes, "0")
    shortened = pc.ascii_rtrim(pc.ascii_rtrim(bare, "0"), mark)
    numbers = pc.if_else(pc.match_substring(bare, mark), shortened, bare)
    first = codes.take(pc.index_in(numbers, numbers))
    at = pc.index(pc.equal(first, codes), False).as_py()
    return None if at < 0 else (first[at].as_py(), codes[at].as_py())


def check_codes(name: str, by_file: Sequence[Any], mark: str, options: TextOptions) -> None:
    """Refuse codes that would read as one number, given each file's distinct spellings."""
    codes = pc.unique(pa.chunked_array(by_file, pa.string()))
    alike = (codes.filter(pc.match_substring_regex(codes, shape)) for shape in _CODE_SHAPES)
    coded = next(filter(None, (merged_pair(some, mark) for some in alike)), None)
    # pandas writes 60 as 60.0 in just those files that have a gap, so that passes between files.
    compared = [*by_file, codes.filter(pc.invert(pc.ends_with(codes, f"{mark}0")))]
    pair = coded or next(filter(None, (merged_pair(some, mark) for some in compared)), None)
    if pair is None:
        return
    message = (
        f"`{name}` has both {pair[0]!r} and {pair[1]!r}, which read as one number. If they are "
        f'different codes, set `text=["{name}"]`'
    )
    if coded and options.decimal is None:
        raise DataError(f'{message}; if they are numbers, set `decimal="{mark}"`.')
    warn(f"{message}.")


def check_labels(name: str, cells: Sequence[str], options: TextOptions) -> None:
    """Look over the distinct cells of a text column."""
    labels = [normalised(cell) for cell in cells if cell not in options.blanks()]
    if "NA" in cells and "NA" in options.blanks():
        two_capitals = labels and all(re.fullmatch("[A-Z]{2}", label) for label in labels)
        if two_capitals and options.missing is None:
            raise DataError(
                f'"NA" in `{name}` may be missing, or a code like the others. Set '
                '`missing=["NA"]` or `missing=[""]`.'
            )
        warn(
            f'"NA" in the text column `{name}` is read as missing. '
            'If it is a label, set `missing=[""]`.'
        )
    if len(labels) > _MOST_LEVELS:
        return
    # Among numbers, an error cell is refused once the column is used.
    errors = [label for label in labels if re.fullmatch(SHEET_ERROR, label)]
    if errors and not any(map(is_number, labels)):
        raise DataError(
            f"`{name}` holds the spreadsheet error {errors[0]}, which would count as a level. "
            "Correct it, or list it in `missing=`."
        )
    spelt: dict[str, str] = {}
    for label in labels:
        first = spelt.setdefault(normalize("NFKC", label).casefold().rstrip("."), label)
        if first != label:
            warn(f"`{name}` has both {first!r} and {label!r}, which count as different levels.")
            return
