"""Read the rows of a text table with Arrow, in blocks that are parsed side by side."""

import io
import re
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv as arrow_csv

from jaxsurv.data.files.cells import trimmed
from jaxsurv.data.files.decoding import OTHER_ENCODING, open_utf8
from jaxsurv.data.files.layout import find_layout, refuse_total
from jaxsurv.data.files.odd_lines import BadLine, mend, open_quote
from jaxsurv.data.files.options import TextOptions, distinct_names
from jaxsurv.errors import DataError

Result = TypeVar("Result")
_SAMPLE_LINES = 200
_BLOCK = 1 << 18  # bytes for each column, so that the work on a column outweighs its overhead
_LARGEST_BLOCK = _LONGEST_RECORD = 1 << 25


class TextFile:
    def __init__(self, path: Path, options: TextOptions) -> None:
        self.path, self.name = path, str(path)
        self._encoding = options.encoding or "UTF-8"
        with open_utf8(path, self._encoding) as stream:
            head = _first_lines(io.TextIOWrapper(stream, "utf-8", newline=""), options.skip or 0)
        if any("\0" in line for line in head):
            raise DataError(f"This is not a text file in {self._encoding}. {OTHER_ENCODING}")
        lines = [line.removeprefix("\ufeff").rstrip("\r\n") + "\n" for line in head]
        self.layout = find_layout(lines, options, self.name)
        self.names, self.delimiter = self.layout.names, self.layout.dialect.delimiter
        self._body_starts = len("".join(head[: self.layout.above]).encode())

    def blocks(
        self, columns: Sequence[str], work: Callable[[list[Any]], Result]
    ) -> Iterator[Result]:
        """Apply `work` to each block's `columns`, as Arrow strings, and yield the results."""
        named = distinct_names(self.names)
        places = [self.layout.first + named.index(name) for name in columns]

        def read(start: int, block: bytes) -> tuple[Result, bytes] | None:
            cells = self._parse(block, places) if self._looks_regular(block) else None
            if cells is None:
                block = self._mended(start, block)
                if not block:
                    return None
                cells = _read_csv(block, self.layout.dialect.written, self.layout.width, places)
            return work(cells), _last_line(block)

        last = b""
        with open_utf8(self.path, self._encoding) as stream:
            for found in _side_by_side(read, self._cut(stream)):
                if found is not None:
                    result, last = found
                    yield result
        if last.count(b'"') % 2 == 0:  # otherwise it is the end of a longer record
            refuse_total(self.layout.dialect.fields(last.decode(errors="replace")))

    def _cut(self, stream: Any) -> Iterator[tuple[int, bytes]]:
        """Yield runs of whole records, each with the number of bytes before it."""
        start, rest = len(stream.read(self._body_starts)), b""
        size = min(_BLOCK * self.layout.width, _LARGEST_BLOCK)
        while len(rest) < _LONGEST_RECORD and (more := stream.read(size)):
            block = rest + more
            if end := self.layout.dialect.whole_records(block):
                yield start, block[:end]
            start, rest = start + end, block[end:]
        unclosed = rest and self.layout.dialect.whole_records(rest + b"\n") <= len(rest)
        if unclosed or len(rest) >= _LONGEST_RECORD:
            problem = open_quote(rest.decode(errors="replace").lstrip())
            raise DataError(f"Line {self._lines_before(start) + 1:,} {problem}")
        if rest:
            yield start, rest.removesuffix(b"\x1a") + b"\n"  # DOS's mark for the end of a file

    def _looks_regular(self, block: bytes) -> bool:
        """Look for what Arrow would take as data: comments, and the ways of aligned tables."""
        layout = self.layout
        if layout.dialect.written != self.delimiter:
            return False
        if layout.dialect.spaced:
            return layout.gaps and not any(mark in block for mark in b"#'\\\t")
        comment = rb"[\r\n]# " if layout.hashed else rb"[\r\n] *#(?!N/A)"
        return b"#" not in block or not re.search(comment, b"\n" + block)

    def _parse(self, block: bytes, places: list[int]) -> list[Any] | None:
        """Give the cells, or None if some line of the block needs mending first."""
        layout = self.layout
        unnamed = list(range(layout.first + len(layout.names), layout.width))
        try:
            cells = _read_csv(block, self.delimiter, layout.width, places + unnamed)
        except pa.ArrowInvalid:
            return None
        cells, spare = cells[: len(places)], cells[len(places) :]
        if any(pc.any(pc.not_equal(column, "")).as_py() for column in spare):
            return None
        if b'"' in block and self._has_odd_quotes(block, len(cells[0])):
            return None
        empty_row = rb'[\r\n][%b \t"]+[\r\n]' % re.escape(self.delimiter.encode())
        if _has_blank_row(cells) and re.search(empty_row, b"\n" + block):
            return None
        return cells if len(cells[0]) else None

    def _has_odd_quotes(self, block: bytes, rows: int) -> bool:
        """A stray quote swallows the lines below it, and Arrow ignores one that follows a space."""
        text = np.frombuffer(block, np.uint8)
        line_ends = text == ord("\n")
        if b"\r" in block:
            line_ends[:-1] |= (text[:-1] == ord("\r")) & ~line_ends[1:]
            line_ends[-1] = True
        if np.count_nonzero(line_ends) != rows:
            return True
        after_space = (text[:-1] == ord(" ")) & (text[1:] == ord('"'))
        if self.layout.dialect.spaced or not after_space.any():
            return False
        opening = rb'[\r\n%b] +"' % re.escape(self.delimiter.encode())
        return re.search(opening, b"\n" + block) is not None

    def _mended(self, start: int, block: bytes) -> bytes:
        try:
            return mend(block.decode(), self.layout).encode()
        except BadLine as error:
            above, problem = error.args
            raise DataError(f"Line {self._lines_before(start) + above + 1:,} {problem}") from None

    def _lines_before(self, start: int) -> int:
        """Lines are counted only to explain a failure."""
        with open_utf8(self.path, self._encoding) as stream:
            lines = io.TextIOWrapper(stream, "latin-1", newline="")  # a character for each byte
            count = 0
            while start > 0 and (line := lines.readline()):
                count, start = count + 1, start - len(line)
        return count


def _first_lines(file: Iterable[str], skip: int) -> list[str]:
    """Give enough lines to show the layout, not counting those of comment."""
    lines: list[str] = []
    wanted = skip + _SAMPLE_LINES
    for line in file:
        lines.append(line)
        if len(lines) <= skip or not line.lstrip().startswith("# "):
            wanted -= 1
        if not wanted or len(lines) > skip + 100 * _SAMPLE_LINES:
            break
    return lines


def _read_csv(block: bytes, delimiter: str, width: int, places: list[int]) -> list[Any]:
    """Arrow is given nothing that Python owns: no file object, decoder, row handler or bytes.

    Its threads let go of such things late, and one that asks for the interpreter's lock while
    Python exits aborts the process.
    """
    copy = pa.allocate_buffer(len(block))
    pa.FixedSizeBufferWriter(copy).write(block)
    keys = [str(place) for place in range(width)]
    wanted = [keys[place] for place in places]
    table = arrow_csv.read_csv(
        pa.BufferReader(copy),
        arrow_csv.ReadOptions(column_names=keys, block_size=len(block) + 1, use_threads=False),
        arrow_csv.ParseOptions(delimiter=delimiter, newlines_in_values=b'"' in block),
        arrow_csv.ConvertOptions(
            column_types=dict.fromkeys(wanted, pa.string()),
            include_columns=wanted,
            check_utf8=not block.isascii(),
        ),
    )
    return [trimmed(column.chunk(0)) for column in table.columns]


def _has_blank_row(columns: list[Any]) -> bool:
    blank = pa.scalar(True)
    for cells in columns:
        blank = pc.and_(blank, pc.equal(cells, ""))
        if not pc.any(blank).as_py():
            return False
    return True


def _last_line(block: bytes) -> bytes:
    end = len(block)
    while end and block[end - 1] in b"\r\n":
        end -= 1
    start = block.rfind(b"\n", 0, end) + 1
    return block[start:end].rpartition(b"\r")[2]


def _side_by_side(
    work: Callable[..., Result], tasks: Iterable[tuple[Any, ...]]
) -> Iterator[Result]:
    """Map in order on all cores, reading only a few tasks ahead."""
    pending: deque[Future[Result]] = deque()
    with ThreadPoolExecutor(pa.cpu_count()) as pool:
        for task in tasks:
            pending.append(pool.submit(work, *task))
            if len(pending) > pa.cpu_count() + 1:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
