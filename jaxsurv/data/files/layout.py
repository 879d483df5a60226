"""Find a text table's delimiter and header from its first lines."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

from jaxsurv.data.files.options import TextOptions, column_names
from jaxsurv.data.files.records import Dialect, starts_with_hash
from jaxsurv.errors import DataError, listing

_NUMBER = re.compile(r"[-+]?[\d.,]*\d[\d.,]*(?:[eE][-+]?\d+)?")
_TOTAL = re.compile(r"(grand )?(totals?|sum|summe|gesamt|mean|average)\W*", re.I)
_NO_HEADER = "Name the columns with `names=`, or set `skip=` if the header is another line."


@dataclass(frozen=True)
class Layout:
    dialect: Dialect
    names: list[str]
    above: int  # lines above the data
    width: int  # fields in a row
    first: int = 0  # fields before the first named one: 1 where rows have names
    gaps: bool = False  # whether two spaces may enclose an empty field
    hashed: bool = False  # whether it is usual for a row to start with "#"


class _Row(NamedTuple):
    line: int  # lines above it
    text: str
    cells: list[str]


def is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell.strip()) is not None


def _filled(cells: Sequence[str]) -> list[str]:
    return [cell.strip() for cell in cells if cell.strip()]


def _all_words(cells: Sequence[str]) -> bool:
    return not any(is_number(cell) or cell.strip() in (".", "NA") for cell in cells)


def _words_over_numbers(top: Sequence[str], below: Sequence[Sequence[str]]) -> int:
    """Count the columns of numbers that `top` has a word for, if it has no number itself."""
    if not _all_words(top):
        return 0
    rows = (row for row in below if len(row) == len(top))
    columns = (_filled(column) for column in zip(*rows, strict=True))
    return sum(
        bool(word.strip()) and 2 * sum(map(is_number, column)) > len(column)
        for word, column in zip(top, columns, strict=False)
    )


def _commonest(widths: Iterable[int]) -> int:
    """Of equally common widths, take the last: titles and headers come first."""
    return next(iter(Counter([*widths][::-1]).most_common(1)), (0,))[0]


def refuse_total(last_row: Sequence[object]) -> None:
    label = next((cell.strip() for cell in last_row if isinstance(cell, str) and cell.strip()), "")
    if _TOTAL.fullmatch(label):
        raise DataError(
            f"The last row looks like a summary ({label!r}). Delete it or, if it is a subject, "
            "move it further up."
        )


def find_header(rows: Sequence[Sequence[str]]) -> int:
    """Pass over titles and empty rows: the header is the first row about as full as the data."""
    filled = [len(_filled(row)) for row in rows]
    if not any(filled):
        raise DataError("There is no data in it.")
    width = max(filled)
    return next(at for at, count in enumerate(filled) if count >= max(min(width, 2), 0.75 * width))


def check_header(
    header: Sequence[str], below: Sequence[Sequence[str]], line: int, file: str
) -> None:
    """Do not take the first subject for the column names, or a second heading for a subject."""
    if below and _words_over_numbers(below[0], below[1:]) > 1:
        raise DataError(
            f"The row below the header of {file} has words where the others have numbers: "
            f"{listing(map(repr, _filled(below[0])))}. If it holds units or headings, delete it; "
            f"if it is a subject, set `skip={line - 1}`."
        )
    numeric = [at for at, cell in enumerate(header) if is_number(cell)]
    if not numeric:
        return
    if len(numeric) < len(_filled(header)):
        columns = {at for row in below for at, cell in enumerate(row) if is_number(cell)}
        words = {at for at, cell in enumerate(header) if not _all_words([cell]) or not cell.strip()}
        if not below or not columns <= words:
            return
        # Years or doses may head columns, but they come in order.
        values = [
            float(re.sub(r"[.,](?=.*[.,])", "", header[at]).replace(",", ".")) for at in numeric
        ]
        if len({(a < b) - (b < a) for a, b in pairwise(values)} - {0}) < 2 and len(values) == len(
            set(values)
        ):
            raise DataError(
                f"Line {line} of {file} would be the header, but looks like data. Name the columns "
                f"with `names=` or, if it is the header, set `skip={line - 1}`."
            )
    raise DataError(f"Line {line} holds numbers, not column names. {_NO_HEADER}")


def check_names(names: Sequence[str], rows: Sequence[Sequence[str]], width: int, line: int) -> None:
    """Check `names=` against the first rows of data, of which the first is on `line`."""
    if width != len(names):
        raise DataError(
            f"`names=` has {len(names)} names, but its rows have {width} fields. Name every column."
        )
    first, rest = rows[0], [row for row in rows[1:] if len(row) == width]
    if column_names(first) == list(names) or (
        _all_words(first) and rest and all(any(map(is_number, row)) for row in rest)
    ):
        raise DataError(
            f"Line {line} looks like a header or a title, and `names=` is for data without one. "
            f"Pass over it with `skip={line}`."
        )


def find_layout(lines: list[str], options: TextOptions, file: str) -> Layout:
    if options.skip is None and any(line.lower().startswith("@attribute ") for line in lines):
        raise DataError(
            "This is an ARFF file. Save it as CSV, or pass `names=`, `skip=` the lines down to "
            '@data, and set `missing=["?"]`.'
        )
    declared = re.fullmatch(r'"?sep=(.)"?\s*', lines[0]) if lines else None
    above = options.skip or int(declared is not None)
    text = "".join(lines[above:]).removesuffix("\n") + "\n"
    dialect = Dialect(
        options.delimiter or (declared[1] if declared else _find_delimiter(text, options.names))
    )
    rows = [row._replace(line=row.line + above) for row in _rows(text, dialect)]
    hashed = _usually_hashed(rows)
    rows = _without_comments(rows, dialect, hashed, options)
    if not rows:
        raise DataError("There is no data in it.")
    if options.names is not None:
        width = _commonest(len(row.cells) for row in rows)
        gaps = dialect.spaced and all(r.text.count(" ") == len(options.names) - 1 for r in rows)
        spare = any(_filled(row.cells[len(options.names) :]) for row in rows)
        named = len(options.names) if gaps or (width > len(options.names) and not spare) else width
        check_names(options.names, [row.cells for row in rows], named, rows[0].line + 1)
        width = named if gaps else width
        return Layout(dialect, list(options.names), rows[0].line, width, 0, gaps, hashed)
    at = 0 if options.skip is not None else _header_among(rows, dialect)
    header, body = rows[at], rows[at + 1 :]
    where = f"Line {header.line + 1} of {file}"
    if gaps := dialect.spaced and _single_spaced(header, body):
        header, *body = (r._replace(cells=Dialect.single_spaced(r.text)) for r in (header, *body))
    names, first, width = _columns(header, body, dialect, where)
    if options.skip is None:
        check_header(header.cells, [row.cells[first:] for row in body], header.line + 1, file)
    if len(names) == 1 and len(names[0].split()) > 1 and options.delimiter is None:
        raise DataError(
            "It is aligned with no-break spaces. Replace them with ordinary ones."
            if "\xa0" in header.text
            else "No comma, semicolon, tab or run of spaces splits its lines alike. "
            "Set `delimiter=`."
        )
    above = header.line + header.text.count("\n") + 1
    return Layout(dialect, names, above, width, first, gaps, hashed)


def _rows(text: str, dialect: Dialect) -> list[_Row]:
    rows = (_Row(line, record, dialect.fields(record)) for line, record in dialect.records(text))
    return [row for row in rows if _filled(row.cells)]


def _numbered(row: _Row) -> bool:
    return re.fullmatch(r"#\w*\d\w*", row.cells[0].strip()) is not None


def _usually_hashed(rows: list[_Row]) -> bool:
    """Identifiers may be written #1, #2 and so on."""
    rows = [row for row in rows if _numbered(row) or not starts_with_hash(row.text)]
    marked = [row for row in rows if _numbered(row)]
    if not marked:
        return False
    above, width = rows.index(marked[0]), len(marked[0].cells)
    others = sum(len(row.cells) == width and not _all_words(row.cells) for row in rows[:above])
    return len(marked) > len(rows) - above - len(marked) + max(others - 1, 0)


def _without_comments(
    rows: list[_Row], dialect: Dialect, hashed: bool, options: TextOptions
) -> list[_Row]:
    plain = [r for r in rows if not starts_with_hash(r.text) or (hashed and _numbered(r))]
    if options.names is not None or not rows:
        width = len(options.names or ())
        return [r for r in rows if r in plain or (not dialect.spaced and _is_row(r, width))]
    # A line such as `#id,time` is the header if the data follow it at once.
    width = _commonest(len(row.cells) for row in plain)
    data = [row for row in plain if len(row.cells) == width or len(_filled(row.cells)) > 1]
    above = [row for row in rows if not data or row.line < data[-1].line]
    for row in above:
        below = [other.cells for other in plain if other.line > row.line]
        worded = row.text.lstrip().startswith("# ") and options.skip is None
        if row in plain:
            if row in data and len(_filled(row.cells)) >= 0.75 * width:
                break
        elif not worded and _could_head(row.cells, below, dialect):
            return sorted([row, *plain])
    return plain


def _is_row(row: _Row, width: int) -> bool:
    return len(row.cells) == width and not _all_words(row.cells)


def _could_head(cells: list[str], below: list[list[str]], dialect: Dialect) -> bool:
    if not below:
        return True
    width = _commonest(map(len, below))
    fits = len(cells) == width or (
        len(cells) < width and not any(map(_filled, (r[len(cells) :] for r in below)))
    )
    fits = fits or (dialect.spaced and len(cells) > width and len(cells) in map(len, below))
    return fits and not _words_over_numbers(below[0], below[1:])


def _header_among(rows: list[_Row], dialect: Dialect) -> int:
    width = _commonest(len(row.cells) for row in rows)
    if not dialect.spaced:
        at = find_header([row.cells for row in rows])
        short = at > 0 and len(_filled(rows[at - 1].cells)) == len(rows[at - 1].cells) == width - 1
        return at - 1 if short and width > 2 and not _all_words(rows[at].cells) else at
    # A title splits into words too, so go by where the data begin.
    for at, row in enumerate(rows):
        if at and len(row.cells) >= width and 2 * sum(map(is_number, row.cells)) >= width:
            fitting = [k for k in range(at) if len(rows[k].cells) >= max(width - 1, 2)]
            worded = [k for k in fitting if _all_words(rows[k].cells)]
            nearest = at - (len(rows[at - 1].cells) > 1 or width == 1)
            return worded[-1] if worded else fitting[0] if fitting else nearest
    return next(
        (
            at
            for at, (row, below) in enumerate(pairwise(rows))
            if _all_words(row.cells) and not _all_words(below.cells)
        ),
        0,
    )


def _columns(
    header: _Row, body: list[_Row], dialect: Dialect, where: str
) -> tuple[list[str], int, int]:
    """Give the names, the number of fields before the first, and the fields in a row."""
    names, width = column_names(header.cells), _commonest(len(row.cells) for row in body)
    usual = [row for row in body if len(row.cells) == width]
    if dialect.spaced and width > len(names):
        if all(starts_with_hash(row.cells[len(names)]) for row in usual):
            return names, 0, len(names)
    elif not dialect.spaced and body and len(usual) == len(body):
        # Rows may all end with a delimiter that the header lacks, or the other way round.
        if width > len(names) and not any(_filled(row.cells[len(names) :]) for row in body):
            return names, 0, width
        if width < len(names) and not _filled(header.cells[width:]):
            return names[:width], 0, width
    if width != len(names) + 1 or 2 * len(usual) <= len(body):
        return names, 0, len(names)
    # R's write.table puts a name of its own before each row, and none in the header.
    labels = [row.cells[0].strip() for row in usual]
    if len(set(labels)) < len(labels):
        return names, 0, len(names)
    whole = all(label.isdecimal() for label in labels)
    in_order = whole and all(int(a) < int(b) for a, b in pairwise(labels))
    plausible = dialect.delimiter != "," and (in_order or _all_words(labels))
    if not plausible and not all(row.text.lstrip().startswith('"') for row in usual):
        raise DataError(
            f"{where} has one field fewer than the rows. Correct the header or the rows; or, if "
            "the rows start with names of their own, name every column with `names=`, and `skip=` "
            "the header."
        )
    return names, 1, width


def _single_spaced(header: _Row, body: list[_Row]) -> bool:
    """Tell a table whose fields are parted by exactly one space from one that is aligned."""
    if any(re.search(r"\t|(?:^| )'|\\\\", row.text) for row in (header, *body)):
        return False
    names = len(Dialect.single_spaced(header.text))
    widths = {len(Dialect.single_spaced(row.text)) for row in body}
    full = max((len(row.cells) for row in body), default=names)
    if widths == {names + 1}:  # rows with names of their own
        return full == names + 1 and names == len(header.cells)
    return "  " not in header.text and widths <= {names}


def _find_delimiter(text: str, names: Sequence[str] | None) -> str:
    """Choose the one that splits the most lines alike. Decimal commas can mimic a comma."""
    lines = [line for line in text.splitlines(keepends=True) if line.strip()]
    bare = [line for line in lines if not starts_with_hash(line) or re.match(r"#\w*\d", line)]
    unworded = [line for line in lines if not line.lstrip().startswith("# ")]
    text = "".join(bare if len(bare) > 2 else unworded)
    rows = {mark: _rows(text, Dialect(mark)) for mark in "\t;|, "}
    widths = {mark: [len(row.cells) for row in rows[mark]] for mark in rows}

    def agreement(mark: str) -> int:
        return max(Counter(width for width in widths[mark] if width > 1).values(), default=0)

    best, spaced = max("\t;|,", key=agreement), widths[" "]
    if _commonest(spaced) < 2 or (agreement(best) and 2 * agreement(" ") <= len(spaced)):
        return best if agreement(best) else ","
    # One word on top heads a single column, unless it is a title with a header below.
    headed = any(_all_words(row.cells) for row in rows[" "][1:])
    if spaced[0] == 1 and (not headed or all(_all_words(row.cells) for row in rows[" "])):
        return best if agreement(best) else ","
    if names is not None and _commonest(widths[best]) == len(names):
        return best
    unquoted = re.sub(r'"[^"]*"', "x", text)
    if best == "\t" and "\t" in unquoted:  # tabs may only serve to line columns up
        uneven = len(set(widths[best][0 if "\t\t" in text else 1 :])) > 1
        return " " if uneven and len(set(spaced)) == 1 else best
    if best == "," and not re.search(r"(?<!\d),|,(?!\d)", unquoted):
        return " "
    credible = 2 * agreement(best) >= len(widths[best]) or agreement(best) >= agreement(" ")
    return best if credible else " "
