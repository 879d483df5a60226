"""Many Parquet or text files, read as one table."""

from collections.abc import Callable, Collection, Iterator, Sequence
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from jaxsurv.data.files import untyped
from jaxsurv.data.files.cells import Cells
from jaxsurv.data.files.evidence import Examined
from jaxsurv.data.files.folders import Found, find_files, is_read_whole
from jaxsurv.data.files.options import TextOptions, distinct_names, reading
from jaxsurv.data.files.parquet import ParquetFile, evened, frame_of, is_parquet
from jaxsurv.data.files.partitions import Keys, key_names, key_values, keys_of
from jaxsurv.data.files.text import TextFile
from jaxsurv.data.hosts import from_everyone
from jaxsurv.data.tables.columns import kind_of
from jaxsurv.data.tables.kinds import exact_kind
from jaxsurv.data.tables.tally import _order as implied_order
from jaxsurv.data.wire import exchanged
from jaxsurv.errors import DataError, quoted


def _stamp(path: Path) -> tuple[int, int]:
    status = path.stat()
    return status.st_size, status.st_mtime_ns


@exchanged
class _Outline(NamedTuple):
    """What every process knows of every file."""

    name: str
    identity: tuple[Path, tuple[int, int]] | None
    columns: list[str]
    keys: Keys


class _File:
    def __init__(self, found: Found, options: TextOptions) -> None:
        self.path, self.name = found.path, str(found.path)
        self.source: TextFile | ParquetFile
        with reading(self.path):
            self.stamp = _stamp(self.path)
            if is_parquet(self.path):
                self.source = open_parquet(self.path, options)
            elif is_read_whole(self.path):
                raise DataError("Only Parquet and text files come in blocks. Use `read` on it.")
            else:
                self.source = TextFile(self.path, options)
        self.names, self.delimiter = self.source.names, getattr(self.source, "delimiter", "")
        keys = keys_of(found, getattr(self.source, "moved_types", {}))
        identity = (self.path.resolve(), self.stamp)
        self.outline = _Outline(self.name, identity, self.source.names, keys)

    def blocks(self, columns: Sequence[str], work: Callable[[list[Any]], Any]) -> Iterator[Any]:
        assert isinstance(self.source, TextFile)
        return self.unchanged(self.source.blocks(columns, work))

    def unchanged(self, blocks: Iterator[Any]) -> Iterator[Any]:
        """Pass its blocks on, and its name with any error."""
        with reading(self.path):
            self._require_unchanged()
            yield from blocks
            self._require_unchanged()

    def _require_unchanged(self) -> None:
        if _stamp(self.path) != self.stamp:
            raise DataError("It changed after the scan began. Scan again once it is complete.")


def open_parquet(path: Path, options: TextOptions) -> ParquetFile:
    if extra := [option for option in options.given() if option != "text"]:
        raise DataError(f"{quoted(extra)} does not apply to a Parquet file. Leave it out.")
    file = ParquetFile(path)
    if typed := [n for n in options.text or () if n in file.names and n not in file.text_columns]:
        raise DataError(
            f"{quoted(typed)} is not stored as text, so `text=` has no spelling to keep. To fit "
            f"its values as levels, write `C({typed[0]})` in the formula."
        )
    return file


class FileSet:
    """This process's files, with what all processes have agreed about their columns."""

    def __init__(
        self,
        source: object,
        options: TextOptions,
        distributed: bool = False,
        as_text: Collection[str] = (),
        open_table: Callable[[], list[str]] | None = None,
    ) -> None:
        """A process with a table in place of files passes `open_table`, which gives its names."""
        self._options, self._distributed = options, distributed
        self.files: list[_File] = []
        self._kinds: dict[str, str] = {}

        def describe() -> list[_Outline]:
            if open_table is not None:  # it still takes part in every agreement
                return [_Outline("the table", None, open_table(), Keys({}, (), {}))]
            self.files = [_File(found, options) for found in find_files(source, distributed)]
            return [file.outline for file in self.files]

        outlines = [part for share in from_everyone(describe, distributed) for part in share]
        if not outlines:
            raise DataError("There are no files to scan.")
        paths = [outline.keys for outline in outlines]
        keys = key_names(paths)
        self.names = _common_names(outlines, keys)
        self._text = options.text_among(self.names).union(as_text)
        self._place = {outline.identity: at for at, outline in enumerate(outlines)}
        self._keys = {
            key: key_values(key, paths, key in self._text).array
            for key in keys
            if any(key not in outline.columns for outline in outlines)
        }

    def prepare(self, columns: Sequence[str]) -> None:
        """Settle what these columns of the text files hold, over all of them."""
        new = [name for name in columns if name not in self._kinds]
        for name in new:
            if self.names.count(name) > 1:
                where = self.files[0].name if self.files else "The data"
                raise DataError(f"{where} has several columns named `{name}`. Rename or drop some.")
        if not new:
            return
        texts = [file for file in self.files if isinstance(file.source, TextFile)]

        def examine(names: list[str]) -> list[Examined]:
            def here() -> list[Examined]:
                return [untyped.examine(text, names, self._options, self._text) for text in texts]

            return [file for share in from_everyone(here, self._distributed) for file in share]

        found = examine(new)
        if len(new) < len(self.names) and any(file.has_ambiguous_marks() for file in found):
            # The other columns may show what 1,250 means.
            found = examine([name for name in self.names if self.names.count(name) == 1])
        self._kinds |= untyped.settle(
            texts, found, new, self._options, self._text, self._distributed
        )

    def blocks(self, columns: list[str], rows: int) -> Iterator[tuple[str, pd.DataFrame]]:
        """Yield blocks, each with its file's name and indexed by row within that file."""
        for file in self.files:
            stored = [name for name in columns if name in file.source.names]
            if isinstance(file.source, TextFile):
                frames = self._text_blocks(file.source, stored, rows)
            else:
                frames = file.source.blocks(stored, rows)
            done, place = 0, self._place[file.outline.identity]
            for frame in file.unchanged(frames):
                if len(stored) < len(columns):
                    for key in (name for name in columns if name not in stored):
                        frame[key] = self._keys[key].take(np.full(len(frame), place))
                    frame = frame[columns]
                frame.index = pd.RangeIndex(done, done := done + len(frame))
                yield file.name, frame

    def _text_blocks(self, text: TextFile, columns: list[str], rows: int) -> Iterator[pd.DataFrame]:
        # Some column must be read, for the rows to be counted.
        kinds = {name: self._kinds[name] for name in columns}
        kinds = kinds or {distinct_names(text.names)[0]: "text"}

        def convert(block: list[Any]) -> Any:
            cells = (Cells(column, self._options.blanks()) for column in block)
            values = list(map(Cells.convert, cells, kinds.values()))
            return pa.record_batch(values, names=list(kinds))

        for table in evened(text.blocks(list(kinds), convert), rows):
            yield frame_of(table, columns)

    def whole(self) -> pd.DataFrame:
        self.prepare(self.names)
        blocks = list(self.blocks(self.names, 1 << 20))
        return pd.DataFrame({name: _joined(name, blocks) for name in self.names}, copy=False)


def _common_names(outlines: list[_Outline], keys: list[str]) -> list[str]:
    def names_of(outline: _Outline) -> list[str]:
        return [*outline.columns, *(key for key in keys if key not in outline.columns)]

    seen, expected = set(), names_of(outlines[0])
    for outline in outlines:
        if outline.identity is not None and outline.identity in seen:
            raise DataError(
                f"{outline.name} would be read twice. List each file once, in one process."
            )
        if sorted(names := names_of(outline)) != sorted(expected):
            odd = quoted(sorted(set(names) ^ set(expected) or {*names}))
            raise DataError(
                f"{outline.name} and {outlines[0].name} differ in the columns {odd}. Make their "
                "headers match, and leave `delimiter=` out if their delimiters differ."
            )
        seen.add(outline.identity)
    return expected


def stored_kind(values: pd.Series) -> str:
    return "true-or-false value" if exact_kind(values) == "flag" else kind_of(values)


def _joined(name: str, blocks: list[tuple[str, pd.DataFrame]]) -> pd.Series:
    """Put a column's blocks end to end, with the levels in the order that a scan finds."""
    sources: dict[str, str] = {}
    parts, done = [], 0
    for file, frame in blocks:
        part = frame[name].set_axis(pd.RangeIndex(done, done := done + len(frame)))
        if part.notna().any():  # a block of nothing but gaps may have any type
            parts.append(part)
            sources.setdefault(stored_kind(part), file)
    if len(sources) > 1:
        kinds = " but ".join(f"{kind}s in {file}" for kind, file in sources.items())
        raise DataError(f"`{name}` holds {kinds}. Make them match.")
    if not parts:
        return pd.Series(np.nan, pd.RangeIndex(done))
    listed = [tuple(p.cat.categories) for p in parts if isinstance(p.dtype, pd.CategoricalDtype)]
    if listed and (len(listed) < len(parts) or len(set(listed)) > 1):
        joined = pd.concat([part.astype(object) for part in parts])
        neighbours = {pair for levels in listed for pair in pairwise(levels)}
        joined = joined.astype(pd.CategoricalDtype(implied_order(joined.dropna(), neighbours)))
    else:
        joined = pd.concat(parts)
    if len(joined) < done and joined.dtype.kind in "biu":
        joined = joined.convert_dtypes()
    return joined.reindex(pd.RangeIndex(done))
