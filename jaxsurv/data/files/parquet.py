"""Read a Parquet file, whole or in blocks, to the same values."""

from collections.abc import Collection, Iterable, Iterator
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa

from jaxsurv.data.files.cells import from_arrow
from jaxsurv.data.tables.storage import within_calendar

SUFFIXES = (".parquet", ".pq", ".parq")


def is_parquet(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(4) == b"PAR1" or path.suffix.lower() in SUFFIXES


class ParquetFile:
    def __init__(self, path: Path) -> None:
        self.path = path
        with self._open() as file:
            schema, writer = file.schema_arrow, file.metadata.created_by or ""
        self.names = [name for name in schema.names if not name.startswith("__index_")]
        self.text_columns = {field.name for field in schema if _holds_text(field.type)}
        self._unsorted = {field.name for field in schema if in_order_met(field, writer)}
        # pandas also describes the columns that it moved into the names of folders.
        described = (schema.pandas_metadata or {}).get("columns", ())
        self.moved_types = {
            str(column["name"]): str(column["pandas_type"]).replace("object", column["numpy_type"])
            for column in described
            if column["name"] not in schema.names
        }

    def _open(self) -> Any:
        from pyarrow import parquet

        # Spark's timestamps would overflow in nanoseconds, and 9999 come back as 1816.
        return parquet.ParquetFile(
            self.path, pre_buffer=False, buffer_size=1 << 20, coerce_int96_timestamp_unit="us"
        )

    def whole(self) -> pd.DataFrame:
        with self._open() as file:
            return frame_of(file.read(), self.names, self._unsorted)

    def blocks(self, columns: list[str], rows: int) -> Iterator[pd.DataFrame]:
        with self._open() as file:
            # Some column must be read, for the rows to be counted.
            wanted = columns or self.names[:1]
            for batch in file.iter_batches(rows, columns=wanted, use_threads=False):
                yield frame_of(batch, columns, self._unsorted)


def frame_of(table: Any, columns: list[str], unsorted: Collection[str] = ()) -> pd.DataFrame:
    """Convert an Arrow table, and sort the levels of the `unsorted` columns."""
    series = {name: from_arrow(within_calendar(table.column(name), name)) for name in columns}
    for name in (name for name in columns if name in unsorted):
        series[name] = series[name].cat.reorder_categories(sorted(series[name].cat.categories))
    return pd.DataFrame(series, index=pd.RangeIndex(table.num_rows), copy=False)


def evened(batches: Iterable[Any], rows: int) -> Iterator[Any]:
    """Join short batches: each block costs about as much as a full one."""
    held: list[Any] = []
    count = 0
    for batch in batches:
        held, count = [*held, batch], count + len(batch)
        while count >= rows:
            table = pa.Table.from_batches(held)
            yield table[:rows]
            held, count = table[rows:].to_batches(), count - rows
    if count:
        yield pa.Table.from_batches(held)


def _holds_text(kind: Any) -> bool:
    kind = kind.value_type if pa.types.is_dictionary(kind) else kind
    return kind in (pa.string(), pa.large_string(), pa.string_view(), pa.null())


def in_order_met(field: Any, writer: str = "") -> bool:
    """Tell a Polars Categorical, whose levels are stored in an order that means nothing."""
    if not pa.types.is_dictionary(field.type):
        return False
    notes = repr(field.metadata)
    if "ENUM" in notes or (field.type.ordered and "_PL_CATEGORICAL" not in notes):
        return False
    # Written through pyarrow, it keeps nothing of Polars but the type of its indices.
    return "_PL_" in notes or writer.startswith("Polars") or field.type.index_type == pa.uint32()
