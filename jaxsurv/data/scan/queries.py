"""Tables that another library produces on request: Arrow datasets, Polars and DuckDB queries."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd

from jaxsurv.data.files.parquet import evened, frame_of, in_order_met
from jaxsurv.data.tables.columns import Table, floats, kind_of_query
from jaxsurv.errors import DataError, quoted


class Query:
    """It runs once for each pass, on just the columns that the pass needs."""

    def __init__(self, source: Any) -> None:
        self._source, self.kind = source, kind_of_query(source)
        self._digests: dict[tuple[str, str], np.ndarray] = {}
        with self._running():
            if self.kind == "lazy frame":
                self.names = list(source.collect_schema().names())
            else:
                self.names = list(source.schema.names if self.kind == "dataset" else source.columns)

    @contextmanager
    def _running(self) -> Iterator[None]:
        try:
            yield
        except (DataError, MemoryError):
            raise
        except Exception as error:
            raise DataError(
                f"The {self.kind} cannot be read. Make sure that it runs on its own: {error}"
            ) from error

    def blocks(self, columns: list[str], rows: int) -> Iterator[tuple[str, pd.DataFrame]]:
        for name in (name for name in columns if self.names.count(name) > 1):
            raise DataError(f"The data has several columns named `{name}`. Rename or drop some.")
        read = {"dataset": self._of_dataset, "lazy frame": self._of_polars}.get(
            str(self.kind), self._of_duckdb
        )
        pairs = list(zip(columns, columns[1:] + columns[:1], strict=True))
        done, digests = 0, np.zeros((len(pairs), 5))
        with self._running():
            # Some column must be read, for the rows to be counted.
            for frame in read(columns or self.names[:1], rows):
                frame.index = pd.RangeIndex(done, done := done + len(frame))
                cells = {name: _as_numbers(frame[name]) for name in columns}
                for digest, (name, other) in zip(digests, pairs, strict=True):
                    digest += _digest(cells[name], cells[other])
                yield f"the {self.kind}", frame
        self._require_same(dict(zip(pairs, digests, strict=True)))

    def _require_same(self, digests: dict[tuple[str, str], np.ndarray]) -> None:
        differ = {p: _differ(self._digests.setdefault(p, now), now) for p, now in digests.items()}
        alone: list[tuple[str, ...]] = [pair[:1] for pair in differ if differ[pair][:3].any()]
        for names in alone or [pair for pair in differ if differ[pair].any()]:
            raise DataError(
                f"The {self.kind} gave other values of {quoted(names)} when it was read again. "
                "Scan it again if its data has changed. If it draws at random or takes a limit, "
                "write its result to a file, and scan that."
            )

    def _of_dataset(self, columns: list[str], rows: int) -> Iterator[pd.DataFrame]:
        from pyarrow import dataset

        # By default Arrow reads far ahead, and keeps what it has read of a Parquet file.
        options: dict[str, object] = {"batch_readahead": 1, "fragment_readahead": 1}
        if isinstance(getattr(self._source, "format", None), dataset.ParquetFileFormat):
            options["fragment_scan_options"] = dataset.ParquetFragmentScanOptions(
                use_buffered_stream=True, buffer_size=1 << 20, pre_buffer=False
            )
        fields = {name: dataset.field(name) for name in columns}
        batches = self._source.to_batches(
            columns=fields, batch_size=rows, use_threads=False, **options
        )
        unsorted = {field.name for field in self._source.schema if in_order_met(field)}
        return (frame_of(table, columns, unsorted) for table in evened(batches, rows))

    def _of_polars(self, columns: list[str], rows: int) -> Iterator[pd.DataFrame]:
        import polars

        if not hasattr(self._source, "collect_batches"):
            raise DataError("Scanning a lazy frame needs Polars 1.34 or later. Upgrade it.")
        # By position, since Polars takes some names for patterns.
        chosen = self._source.select(polars.nth([self.names.index(name) for name in columns]))
        for table in map(Table, chosen.collect_batches(chunk_size=rows)):
            yield pd.DataFrame({name: table[name] for name in columns}, copy=False)

    def _of_duckdb(self, columns: list[str], rows: int) -> Iterator[pd.DataFrame]:
        chosen = self._source.project(", ".join(f"#{self.names.index(n) + 1}" for n in columns))
        newer = hasattr(type(chosen), "to_arrow_reader")
        with (chosen.to_arrow_reader if newer else chosen.fetch_arrow_reader)(rows) as batches:
            for table in evened(batches, rows):
                yield frame_of(table.rename_columns(columns), columns)


def _as_numbers(values: pd.Series) -> np.ndarray:
    if values.dtype.kind not in "biuf":
        hashes = pd.util.hash_pandas_object(values, index=False).to_numpy() >> 40
        return np.where(values.isna(), -1.0, hashes)
    cells = floats(values)
    return cells if np.isfinite(cells).all() else np.nan_to_num(cells, True, -np.pi, np.e, -np.e)


def _digest(own: np.ndarray, other: np.ndarray) -> list[float]:
    """Totals that do not depend on the order of the rows, which a query need not repeat."""
    with np.errstate(all="ignore"):
        products = [np.einsum("i,i", *pair) for pair in ((own, own), (other, other), (own, other))]
        return [len(own), own.sum(), *products]


def _differ(then: np.ndarray, now: np.ndarray) -> np.ndarray:
    rows, _, own, other, _ = then
    with np.errstate(all="ignore"):
        round_off = 1e-11 * np.array([0, np.sqrt(rows * own), own, other, np.sqrt(own * other)])
        return np.abs(now - then) > round_off
