"""Read the rows of a text table, a block at a time."""

import itertools
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv as arrow_csv

from jaxsurv.data.files.decoding import find_encoding, open_text
from jaxsurv.data.files.layout import find_layout, is_number, refuse_total
from jaxsurv.data.files.options import TextOptions
from jaxsurv.data.files.records import starts_with_hash
from jaxsurv.errors import DataError

_SAMPLE_LINES = 200
_BLOCK = 1 << 23  # characters
_LONGEST_RECORD = 1 << 24


class TextFile:
    def __init__(self, path: Path, options: TextOptions) -> None:
        self.path = path
        self.encoding = options.encoding or find_encoding(path)
        with open_text(path, self.encoding) as file:
            lines, wanted = list(itertools.islice(file, options.skip or 0)), _SAMPLE_LINES
            while wanted and len(lines) < 100 * _SAMPLE_LINES + (options.skip or 0):
                if not (line := file.readline()):
                    break
                lines.append(line)
                wanted -= not line.lstrip().startswith("# ")
        lines[:1] = [line.removeprefix("\ufeff") for line in lines[:1]]
        self.layout = find_layout(lines, options, str(path))
        self.names, self.delimiter = self.layout.names, self.layout.dialect.delimiter

    def batches(self) -> Iterator[list[Any]]:
        """Yield the columns of successive rows as Arrow strings, without rows that are empty."""
        first, last = self.layout.first, []
        for above, text in self._blocks():
            columns = _without_empty_rows(self._regular(text) or self._line_by_line(text, above))
            if len(columns[0]):
                last = [column[-1].as_py() for column in columns]
                yield columns[first : first + len(self.names)]
        refuse_total(last)

    def _blocks(self) -> Iterator[tuple[int, str]]:
        """Yield runs of whole records, each with the number of lines above it."""
        above, rest = self.layout.above, ""
        with open_text(self.path, self.encoding) as file:
            for _ in range(above):
                file.readline()
            while len(rest) < _LONGEST_RECORD and (part := file.read(_BLOCK) + file.readline()):
                text = rest + (part if above else part.removeprefix("\ufeff"))
                text += "" if text.endswith("\n") else "\n"
                end = self.layout.dialect.whole_records(text)
                if end:
                    yield above, text[:end]
                above, rest = above + text.count("\n", 0, end), text[end:]
        if "\n" in rest.rstrip():
            raise DataError(
                f"Line {above + 1:,} opens a quote that is never closed: "
                f"{rest.splitlines()[0][:80]!r}. Close or delete the quote."
            )
        if rest:
            yield above, rest.rstrip() + '"\n'

    def _regular(self, text: str) -> list[Any] | None:
        """Parse quickly, unless some line needs a closer look.

        Arrow is given nothing that Python owns: no file object, decoder, row handler or bytes. Its
        threads let go of such things late, and one that asks for the interpreter's lock while
        Python exits aborts the process.
        """
        layout = self.layout
        if layout.dialect.spaced and (not layout.gaps or any(c in text for c in "#'\\\t")):
            return None
        if not self.delimiter.isascii():
            return None
        if "#" in text and not layout.hashed and (text.startswith("#") or "\n#" in text):
            return None
        copy, keys = pa.BufferOutputStream(), [str(at) for at in range(layout.width)]
        size = copy.write(text.encode())
        try:
            table = arrow_csv.read_csv(
                pa.BufferReader(copy.getvalue()),
                arrow_csv.ReadOptions(column_names=keys, block_size=size + 1, use_threads=False),
                arrow_csv.ParseOptions(delimiter=self.delimiter, newlines_in_values=True),
                arrow_csv.ConvertOptions(column_types=dict.fromkeys(keys, pa.string())),
            )
        except pa.ArrowInvalid:
            return None
        columns = [_unquote(column.combine_chunks()) for column in table.columns]
        spare = columns[layout.first + len(self.names) :]
        return None if spare and len(_without_empty_rows(spare)[0]) else columns

    def _line_by_line(self, text: str, above: int) -> list[Any]:
        layout, rows = self.layout, []
        named = layout.first + len(self.names)
        for line, record in layout.dialect.records(text):
            if not record.strip(f"{self.delimiter} \t\x1a\ufeff"):
                continue
            fields = self._fields(record)
            if "#" in record and self._is_comment(record, fields, above + line + 1):
                continue
            if len(fields) != layout.width or "".join(fields[named:]).strip():
                raise DataError(self._ragged(record, len(fields), above + line + 1))
            rows.append(fields)
        columns = zip(*rows, strict=True) if rows else [()] * layout.width
        return [pa.array(column, pa.string()) for column in columns]

    def _fields(self, record: str) -> list[str]:
        layout = self.layout
        fields = layout.dialect.fields(record)
        if layout.dialect.spaced and len(fields) > layout.width:
            return fields[: layout.width] if starts_with_hash(fields[layout.width]) else fields
        if layout.gaps and len(fields) < layout.width:
            single = layout.dialect.single_spaced(record)
            return single if len(single) == layout.width else fields
        return fields

    def _is_comment(self, record: str, fields: list[str], line: int) -> bool:
        """Raise where a line that starts with # could be either."""
        if not starts_with_hash(record):
            return False
        spaced, worded = self.layout.dialect.spaced, record.lstrip().startswith("# ")
        if self.layout.hashed and not worded:
            return False
        if len(fields) != self.layout.width or (spaced and worded):
            return True
        if (spaced or worded) and not any(map(is_number, fields)):
            return True
        raise DataError(
            f"Line {line:,} starts with # but has the fields of a row, so it may be a comment or "
            "a subject. Delete the line or the # to settle it."
        )

    def _ragged(self, record: str, count: int, line: int) -> str:
        expected = self.layout.first + len(self.names)
        cause = (
            "have a blank for a missing value, or an unquoted space in a name or value"
            if self.layout.dialect.spaced
            else "or have an unquoted delimiter in a value"
        )
        return (
            f"Line {line:,} has {count} fields where the header has {expected}: {record[:80]!r}. "
            f"The file may be truncated, end in a note, {cause}. Correct or delete that row."
        )


def _without_empty_rows(columns: list[Any]) -> list[Any]:
    empty = None
    for column in columns:
        blank = pc.equal(pc.utf8_trim_whitespace(column), "")
        empty = blank if empty is None else pc.and_(empty, blank)
        if not pc.any(empty).as_py():
            return columns
    return [column.filter(pc.invert(empty)) for column in columns]


def _unquote(column: object) -> Any:
    """Arrow leaves the quotes on a value that follows a space."""
    if not pc.any(pc.starts_with(column, ' "')).as_py():
        return column
    return pc.replace_substring_regex(column, r'^ +"(.*)" *$', r"\1")
