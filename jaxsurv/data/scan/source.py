"""Data that is read in blocks, and never held whole."""

from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor

import pandas as pd

from jaxsurv.data.files.file_set import FileSet, stored_kind
from jaxsurv.data.files.options import TextOptions
from jaxsurv.data.scan.queries import Query
from jaxsurv.data.tables.columns import Table, is_table, kind_of_query
from jaxsurv.errors import DataError, printable, quoted, require_choice, require_count


def scan(
    source: object,
    *,
    block_rows: int = 131_072,
    distributed: bool = False,
    progress: bool | None = None,
    spill: bool = True,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    skip: int | None = None,
    missing: Sequence[str] | None = None,
    names: Sequence[str] | None = None,
    text: Sequence[str] | None = None,
) -> "Scan":
    """Name files or a query to pass to a model in place of a table. Rows may be in any order.

    Args:
        source: a Parquet or CSV file, a folder, a wildcard pattern, or a list of them. Names that
            start with ``.`` or ``_`` are passed over, and a folder ``key=value`` gives a column.
            Or a pyarrow ``Dataset``, a Polars ``LazyFrame``, a DuckDB relation, or a table.
            Only the columns that a model needs are read.
        block_rows: how many rows are read at once.
        distributed: whether this is one share of a `jax.distributed` job, in which every process
            scans its own files (or none) and then makes the same calls.
        progress: whether to show each pass's progress; by default, on a terminal.
        spill: whether a fit may keep the encoded rows in a private temporary file while it runs.
            Without one it reads the source for every pass.
        encoding, delimiter, decimal, skip, missing, names, text: as in `read`.

    Example:
        >>> cohort.to_parquet("cohort.parquet")
        >>> km = js.kaplan_meier("Surv(days, died) ~ sex", js.scan("cohort.parquet"))
    """
    require_count("block_rows", block_rows, 1)
    require_choice("distributed", distributed, (True, False))
    require_choice("progress", progress, (None, True, False))
    require_choice("spill", spill, (True, False))
    options = TextOptions(encoding, delimiter, decimal, skip, missing, names, text)
    if (is_table(source) or kind_of_query(source)) and options.given():
        raise DataError(
            f"{quoted(options.given())} applies only to files, not to a table. Leave it out."
        )
    return Scan(source, block_rows, distributed, progress, spill, options)


class Scan:
    """What `scan` returns. It has no public methods."""

    def __init__(
        self,
        source: object,
        block_rows: int,
        distributed: bool,
        progress: bool | None,
        spill: bool,
        options: TextOptions,
    ) -> None:
        self._block_rows, self._distributed, self._progress = block_rows, distributed, progress
        self._passes, self._spill = 0, spill
        self._table: Table | Query | None = None

        def open_table() -> list[str]:  # where every process will hear of an error
            self._table = Query(source) if kind_of_query(source) else Table(source)
            return self._table.names

        tabular = is_table(source) or kind_of_query(source)
        self._files = FileSet(source, options, distributed, (), open_table if tabular else None)
        self._names = self._files.names

    def __repr__(self) -> str:
        table = f"a {self._table.kind}" if isinstance(self._table, Query) else "a table"
        what = f"{len(self._files.files):,} files" if self._table is None else table
        return printable(f"<Scan of {what} with the columns {', '.join(self._names)}>")

    def _prepare(self, columns: list[str] | None = None) -> None:
        """Settle what these columns of text files hold, or all columns."""
        self._files.prepare(self._names if columns is None else columns)

    def _frames(self, columns: list[str]) -> Iterator[tuple[str, pd.DataFrame]]:
        """Yield this process's blocks, each with its file's name and indexed by row within it."""
        from jaxsurv.progress import progress_bar

        self._passes += 1
        blocks = self._read(columns)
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

    def _read(self, columns: list[str]) -> Iterator[tuple[str, pd.DataFrame]]:
        if not isinstance(self._table, Table):
            yield from (self._table or self._files).blocks(columns, self._block_rows)
            return
        whole = pd.DataFrame({name: self._table[name].array for name in columns}, copy=False)
        for at in range(0, len(whole), self._block_rows):
            yield "the table", whole[at : at + self._block_rows]


def column_kinds(frame: pd.DataFrame) -> dict[str, str]:
    """Classify the columns that hold anything, to notice a change of type between files."""
    return {name: stored_kind(values) for name, values in frame.items() if values.notna().any()}
