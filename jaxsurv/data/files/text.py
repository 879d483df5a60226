"""Delimited text as people save it: find its encoding, delimiter and header, and read it."""

import codecs
import csv
import gzip
import io
import itertools
import re
import zlib
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any
from unicodedata import normalize

import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv as arrow_csv

from jaxsurv.errors import DataError, require_choice, require_count, warn

_SAMPLE_LINES = 200
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_NUMBER = re.compile(r"[-+]?[\d.,]*\d[\d.,]*")
_TOTAL = re.compile(r"(grand )?(totals?|sum|summe|gesamt|mean|average)\W*", re.I)


@dataclass(frozen=True)
class TextOptions:
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    skip: int | None = None
    missing: Sequence[str] | None = None

    def __post_init__(self) -> None:
        require_choice("decimal", self.decimal, (None, ".", ","))
        require_count("skip", self.skip or 0)
        if self.delimiter is not None and len(self.delimiter) != 1:
            raise DataError(f"`delimiter` must be one character; got {self.delimiter!r}.")
        if isinstance(self.missing, str):
            raise DataError(f"`missing` is a list of spellings, such as [{self.missing!r}].")
        try:
            codecs.lookup(self.encoding or "utf-8")
        except LookupError:
            raise DataError(f"`{self.encoding}` is not an encoding. Try utf-8 or cp1252.") from None

    def given(self) -> list[str]:
        return [name for name, value in vars(self).items() if value is not None]


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Put the file's name on whatever goes wrong with it."""
    try:
        yield
    except DataError as error:
        raise DataError(str(error) if str(path) in str(error) else f"{path}: {error}") from None
    except UnicodeError as error:
        raise DataError(
            f"{path} is not in the encoding used ({error}). State it with `encoding=`."
        ) from None
    except (FileNotFoundError, PermissionError, IsADirectoryError) as error:
        raise DataError(f"Cannot open {path}: {error.strerror or error}. Check the path.") from None
    except (OSError, EOFError, zlib.error, csv.Error, pa.ArrowException) as error:
        raise DataError(
            f"{path} is truncated or damaged ({error}). Export or copy it again."
        ) from None


def open_bytes(path: Path) -> IO[bytes]:
    with path.open("rb") as file:
        zipped = file.read(2) == b"\x1f\x8b"
    return gzip.open(path) if zipped else path.open("rb")  # type: ignore[return-value]


def _find_encoding(path: Path) -> str:
    with open_bytes(path) as file:
        head = file.read(1 << 20)
        if marked := next((name for mark, name in _MARKS if head.startswith(mark)), None):
            return marked
        for order, zeros in (("le", head[1::2]), ("be", head[::2])):
            if zeros.count(0) > len(zeros) / 2:
                return f"utf-16-{order}"
        if b"\0" in head:
            raise DataError("This is not a text file, nor a known binary format. Export it as CSV.")
        decoder = codecs.getincrementaldecoder("utf-8")()
        try:
            for part in itertools.chain([head], iter(lambda: file.read(1 << 22), b"")):
                decoder.decode(part)
        except UnicodeDecodeError as error:
            # Western text has lone accented letters; runs of them mean another script, or UTF-8.
            if re.search(rb"[\x80-\xff]{3}|[\xc2\xc3][\x80-\xbf]", error.object):
                raise DataError(
                    "It is neither clean UTF-8 nor Western European text. State its code page with "
                    "`encoding=`, such as cp1251 or cp932."
                ) from None
            warn(
                f"{path} is not UTF-8, so it is read as cp1252. If labels look wrong, "
                "set `encoding=`."
            )
            return "cp1252"
    return "utf-8"


def find_header(rows: Sequence[Sequence[str]]) -> int:
    """Pass over titles and empty rows: the header is the first row about as full as the data."""
    filled = [sum(bool(cell.strip()) for cell in row) for row in rows]
    if not any(filled):
        raise DataError("There is no data in it.")
    width = max(filled)
    at = next(at for at, count in enumerate(filled) if count >= max(min(width, 2), 0.75 * width))
    if all(_NUMBER.fullmatch(cell.strip()) for cell in rows[at] if cell.strip()):
        raise DataError(
            f"Line {at + 1} holds numbers, not column names. Add a header, or set `skip=`."
        )
    return at


def column_names(cells: Sequence[str]) -> list[str]:
    names = [" ".join(normalize("NFC", cell).replace("\ufeff", "").split()) for cell in cells]
    return [name or f"unnamed_{at + 1}" for at, name in enumerate(names)]


def refuse_total(last_row: Sequence[Any]) -> None:
    label = next((cell.strip() for cell in last_row if isinstance(cell, str) and cell.strip()), "")
    if _TOTAL.fullmatch(label):
        raise DataError(f"The last row is a summary ({label!r}), not a subject. Delete it.")


class TextFile:
    def __init__(self, path: Path, options: TextOptions) -> None:
        self.path = path
        self.encoding = options.encoding or _find_encoding(path)
        with io.TextIOWrapper(open_bytes(path), self.encoding) as file:
            lines = list(itertools.islice(file, _SAMPLE_LINES + (options.skip or 0)))
        declared = re.fullmatch(r'\ufeff?"?sep=(.)"?\s*', lines[0]) if lines else None
        self.delimiter = options.delimiter or (declared[1] if declared else _find_delimiter(lines))
        above = options.skip or int(declared is not None)
        reader, rows, ends = (
            csv.reader(lines[above:], delimiter=self.delimiter, skipinitialspace=True),
            [],
            [],
        )
        for row in reader:
            rows.append([] if row and row[0].startswith("# ") else row)
            ends.append(above + reader.line_num)
        at = find_header(rows) if options.skip is None or not rows else 0
        self.names, self.header_lines = column_names(rows[at]), ends[at]
        if len(self.names) == 1 and len(self.names[0].split()) > 1 and options.delimiter is None:
            raise DataError(
                'No comma, semicolon or tab separates its columns. Set `delimiter=`, such as " ".'
            )
        # Rows may all end with a delimiter that the header lacks.
        widths = Counter(len(row) for row in rows[at + 1 :] if any(row))
        self.width = len(self.names)
        if len(widths) == 1 and not any(any(row[self.width :]) for row in rows[at + 1 :]):
            self.width = max(self.width, *widths)
        if len(widths) == 1 and all(
            name.startswith("unnamed_") for name in self.names[min(widths) :]
        ):
            self.names = self.names[: min(widths)]
            self.width = min(widths) if min(widths) < self.width else self.width

    def batches(self) -> Iterator[list[Any]]:
        """Yield the columns of successive rows as Arrow strings, without rows that are empty."""
        ragged = []

        def on_ragged(row: Any) -> str:
            if not row.text.strip(f"{self.delimiter} \t\x1a\ufeff"):
                return "skip"
            ragged.append(row)
            return "error"

        keys, last = [str(at) for at in range(self.width)], []
        with open_bytes(self.path) as file:
            try:
                reader = arrow_csv.open_csv(
                    file,
                    arrow_csv.ReadOptions(
                        column_names=keys,
                        skip_rows=self.header_lines,
                        block_size=1 << 23,
                        encoding=self.encoding,
                        use_threads=False,
                    ),
                    arrow_csv.ParseOptions(
                        delimiter=self.delimiter,
                        newlines_in_values=True,
                        invalid_row_handler=on_ragged,
                    ),
                    arrow_csv.ConvertOptions(column_types=dict.fromkeys(keys, pa.string())),
                )
                for batch in reader:
                    batch = _without_empty_rows(batch)
                    if len(batch):
                        last = [column[-1].as_py() for column in batch.columns]
                        yield [_unquote(column) for column in batch.columns[: len(self.names)]]
            except pa.ArrowInvalid as error:
                if ragged:
                    raise DataError(
                        f"A row has {ragged[0].actual_columns} fields where the header has "
                        f"{self.width}: "
                        f"{ragged[0].text[:80]!r}. The file may be truncated, end in a note, "
                        "or have an "
                        "unquoted delimiter in a value. Correct or delete that row."
                    ) from None
                if "Empty CSV" not in str(error):
                    raise
        refuse_total(last)


def _find_delimiter(lines: list[str]) -> str:
    """Choose the one that splits the most lines alike. Decimal commas can mimic a comma."""

    def agreement(delimiter: str) -> int:
        widths = Counter(len(row) for row in csv.reader(lines, delimiter=delimiter) if len(row) > 1)
        return max(widths.values(), default=0)

    best = max("\t;|,", key=agreement)
    return best if agreement(best) else ","


def _without_empty_rows(batch: Any) -> Any:
    empty = None
    for column in batch.columns:
        blank = pc.equal(pc.utf8_trim_whitespace(column), "")
        empty = blank if empty is None else pc.and_(empty, blank)
        if not pc.any(empty).as_py():
            return batch
    return batch.filter(pc.invert(empty))


def _unquote(column: Any) -> Any:
    """Arrow leaves the quotes on a value that follows a space."""
    if not pc.any(pc.starts_with(column, ' "')).as_py():
        return column
    return pc.replace_substring_regex(column, r'^ +"(.*)" *$', r"\1")
