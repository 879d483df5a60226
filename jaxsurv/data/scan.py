"""Data that is read in blocks, and never held whole."""

import glob
import os
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import pandas as pd

from jaxsurv.data.columns import Table, is_table, kind_of
from jaxsurv.data.files import cells
from jaxsurv.data.files.text import TextFile, TextOptions, reading
from jaxsurv.data.hosts import from_everyone
from jaxsurv.data.kinds import exact_kind
from jaxsurv.errors import DataError, quoted, require_choice, require_count

_SUFFIXES = (".parquet", ".pq", ".csv", ".tsv", ".txt", ".csv.gz", ".tsv.gz")


def scan(
    source: Any,
    *,
    block_rows: int = 131_072,
    distributed: bool = False,
    progress: bool | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    skip: int | None = None,
    missing: Sequence[str] | None = None,
) -> "Scan":
    """Name Parquet or CSV files to pass to a model in place of a table. Rows may be in any order.

    Args:
        source: a file, a folder, a wildcard pattern, or a list of them; or a table.
        block_rows: the most rows in memory at once.
        distributed: whether this is one share of a `jax.distributed` job, in which every process
            scans its own files (or none) and then makes the same calls.
        progress: whether to show each pass's progress; by default, on a terminal.
        encoding, delimiter, decimal, skip, missing: as in `read`.
    """
    require_count("block_rows", block_rows, 1)
    require_choice("distributed", distributed, (True, False))
    require_choice("progress", progress, (None, True, False))
    return Scan(
        source,
        block_rows,
        distributed,
        progress,
        TextOptions(encoding, delimiter, decimal, skip, missing),
    )


def _paths(source: Any, may_be_empty: bool) -> list[Path]:
    paths: list[Path] = []
    for item in [source] if isinstance(source, str | os.PathLike) else source:
        path = Path(item).expanduser()
        if path.is_dir():
            inside = (p for p in path.rglob("*") if p.name.lower().endswith(_SUFFIXES))
            found = sorted(p for p in inside if p.is_file() and p.name[0] not in "._")
        else:
            found = (
                [path] if path.exists() else sorted(map(Path, glob.glob(str(path), recursive=True)))
            )
        if not found and not (may_be_empty and path.is_dir()):
            raise DataError(f"No Parquet or CSV file matches {item}. Check the path.")
        paths += found
    return paths


def _stamp(path: Path) -> tuple[int, int]:
    status = path.stat()
    return status.st_size, status.st_mtime_ns


class _File:
    def __init__(self, path: Path, options: TextOptions) -> None:
        self.path, self.name, self.text = path, str(path), None
        with reading(path):
            self.stamp = _stamp(path)
            with path.open("rb") as file:
                parquet = file.read(4) == b"PAR1" or path.suffix.lower() in _SUFFIXES[:2]
            if not parquet:
                self.text = TextFile(path, options)
                self.names = self.text.names
            elif options.given():
                raise DataError(f"{quoted(options.given())} applies only to text files.")
            else:
                with self._parquet() as table:
                    self.names = [
                        n for n in table.schema_arrow.names if not n.startswith("__index_")
                    ]

    def _parquet(self) -> Any:
        from pyarrow import parquet

        return parquet.ParquetFile(self.path, pre_buffer=False, buffer_size=1 << 20)

    def batches(self, columns: list[str], rows: int) -> Iterator[list[Any]]:
        with reading(self.path):
            self._require_unchanged()
            if self.text is not None:
                for batch in self.text.batches():
                    chosen = [batch[self.names.index(name)] for name in columns]
                    yield from (
                        [c[at : at + rows] for c in chosen] for at in range(0, len(batch[0]), rows)
                    )
            else:
                with self._parquet() as table:
                    for batch in table.iter_batches(rows, columns=columns, use_threads=False):
                        yield [batch.column(name) for name in columns]
            self._require_unchanged()

    def _require_unchanged(self) -> None:
        if _stamp(self.path) != self.stamp:
            raise DataError("It changed after the scan began. Scan again once it is complete.")


class Scan:
    """What `scan` returns. It has no public methods."""

    def __init__(
        self,
        source: Any,
        block_rows: int,
        distributed: bool,
        progress: bool | None,
        options: TextOptions,
    ) -> None:
        self._block_rows, self._distributed, self._progress = block_rows, distributed, progress
        self._options, self._passes = options, 0
        self._missing = cells.MISSING if options.missing is None else ("", *options.missing)
        self._table = Table(source) if is_table(source) else None
        self._files: list[_File] = []
        self._kinds: dict[str, str] | None = None

        def describe() -> list[tuple[str, Any, list[str]]]:
            if self._table is not None:
                return [("the table", None, self._table.names)]
            self._files = [_File(path, options) for path in _paths(source, distributed)]
            return [(f.name, (f.path.resolve(), f.stamp), f.names) for f in self._files]

        parts = [part for share in from_everyone(describe, distributed) for part in share]
        if not parts:
            raise DataError("There are no files to scan.")
        seen: set[Any] = set()
        first, _, self._names = parts[0]
        for name, identity, names in parts:
            if identity is not None and identity in seen:
                raise DataError(f"{name} would be read twice. List each file once, in one process.")
            if sorted(names) != sorted(self._names):
                odd = quoted(sorted(set(names) ^ set(self._names)))
                raise DataError(f"{name} and {first} differ in the columns {odd}. Make them match.")
            seen.add(identity)

    def __repr__(self) -> str:
        return f"<Scan of {len(self._files):,} files with the columns {', '.join(self._names)}>"

    def _prepare(self) -> None:
        """Settle what the columns of text files hold, over all of them."""
        if self._kinds is not None:
            return

        def examine() -> list[tuple[str, dict[str, cells.Evidence]]]:
            results = []
            for file in (file for file in self._files if file.text is not None):
                found = dict.fromkeys(self._names, cells.Evidence())
                for batch in file.batches(self._names, 1 << 30):
                    found = {
                        n: found[n] & cells.examine(c, self._missing)
                        for n, c in zip(self._names, batch, strict=True)
                    }
                results.append((file.text.delimiter, found))  # type: ignore[union-attr]
            return results

        results = [item for share in from_everyone(examine, self._distributed) for item in share]
        total = dict.fromkeys(self._names, cells.Evidence())
        for _, found in results:
            total = {name: total[name] & found[name] for name in total}
        delimiter = results[0][0] if results else ","
        self._kinds = cells.decide(total, delimiter, self._options.decimal)

    def _frames(self, columns: list[str]) -> Iterator[tuple[str, pd.DataFrame]]:
        """Yield this process's blocks, each with its file's name and indexed by row within it."""
        from jaxsurv.progress import progress_bar

        self._passes += 1
        blocks = self._read(columns, announce=self._passes == 1)
        bar = progress_bar(
            None, f"Pass {self._passes}", self._progress, unit=" rows", unit_scale=True
        )
        # The next block is decoded while this one is in use.
        with bar, ThreadPoolExecutor(1) as reader:
            pending = reader.submit(next, blocks, None)
            while (block := pending.result()) is not None:
                pending = reader.submit(next, blocks, None)
                yield block
                bar.update(len(block[1]))

    def _read(self, columns: list[str], announce: bool) -> Iterator[tuple[str, pd.DataFrame]]:
        if self._table is not None:
            whole = pd.DataFrame({name: self._table[name].array for name in columns}, copy=False)
            for at in range(0, len(whole), self._block_rows):
                yield "the table", whole[at : at + self._block_rows]
        for file in self._files:
            done = 0
            for batch in file.batches(columns, self._block_rows):
                assert self._kinds is not None
                series = (
                    cells.from_arrow(values)
                    if file.text is None
                    else cells.convert(values, name, self._kinds[name], self._missing, announce)
                    for name, values in zip(columns, batch, strict=True)
                )
                frame = pd.DataFrame(dict(zip(columns, series, strict=True)), copy=False)
                frame.index = pd.RangeIndex(done, done := done + len(frame))
                yield file.name, frame


def column_kinds(frame: pd.DataFrame) -> dict[str, str]:
    """Classify the columns that hold anything, to notice a change of type between files."""
    return {
        name: "true-or-false value" if exact_kind(values) == "flag" else kind_of(values)
        for name, values in frame.items()
        if values.notna().any()
    }
