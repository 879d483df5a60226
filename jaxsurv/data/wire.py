"""What hosts send each other: tables and records, with their exact types. Nothing in it runs."""

import io
import json
from collections.abc import Mapping
from dataclasses import fields, is_dataclass
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import pandas as pd
import pyarrow as pa

from jaxsurv.codec import Makers, Tagged, decode, encode

Record = TypeVar("Record", bound=type)
_RECORDS: dict[str, Any] = {}
_PLAIN = {type(None), bool, int, float, str, list, tuple, np.ndarray, Tagged}


def exchanged(record: Record) -> Record:
    """Let a class travel, as the values of its fields. No other is ever made from a message."""
    _RECORDS[record.__name__] = record
    return record


def dumps(value: object) -> bytes:
    """Give an ``.npz`` file, whose last array holds the JSON."""
    arrays: list[np.ndarray] = []
    text, message = json.dumps(encode(value, _simplified, arrays)).encode(), io.BytesIO()
    np.savez(message, *arrays, json=np.frombuffer(text, np.uint8))
    return message.getvalue()


def loads(message: bytes) -> Any:
    with np.load(io.BytesIO(message), allow_pickle=False) as arrays:
        makers = {**_MAKERS, "array": lambda number: arrays[f"arr_{number}"]}
        return decode(arrays["json"].tobytes(), makers)


def _simplified(value: Any) -> object:
    kind = type(value)
    if kind in _PLAIN or isinstance(value, Mapping):
        return value
    if _RECORDS.get(kind.__name__) is kind:
        return Tagged("record", [kind.__name__, _fields_of(value)])
    if isinstance(value, set):
        return Tagged("set", list(value))
    if isinstance(value, Path):
        return Tagged("path", str(value))
    if isinstance(value, np.generic):
        return Tagged("number", np.asarray(value))
    if isinstance(value, pd.DataFrame):
        return Tagged("frame", [[name, _column(values)] for name, values in value.items()])
    if isinstance(value, pa.Array):
        return Tagged("arrow", _table(pa.table({"cells": value})))
    if value is pd.NA or value is pd.NaT:
        return None
    return Tagged("cell", _typed(pd.Series([value])))


def _column(values: pd.Series | pd.Index) -> object:
    dtype = values.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        parts = [values.array.codes, _column(dtype.categories), bool(dtype.ordered)]
        return Tagged("categories", parts)
    if isinstance(dtype, np.dtype) and not dtype.hasobject:
        return values.to_numpy()
    if isinstance(dtype, np.dtype):  # as distinct cells, since each may cost an Arrow table
        codes, distinct = pd.factorize(values)
        return Tagged("objects", [codes, distinct.tolist()])
    return _typed(pd.Series(values.array))


def _typed(values: pd.Series) -> Tagged:
    table = pa.Table.from_pandas(values.to_frame("cells"), preserve_index=False)
    return Tagged("column", _table(table))


def _table(table: Any) -> Tagged:
    sink = pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, table.schema) as stream:
        stream.write_table(table)
    return Tagged("table", np.frombuffer(sink.getvalue(), np.uint8))


def _fields_of(record: Any) -> dict[str, object]:
    if is_dataclass(record):
        return {field.name: getattr(record, field.name) for field in fields(record)}
    return record._asdict() if hasattr(record, "_asdict") else vars(record)


def _record(name: str, values: dict[str, object]) -> object:
    kind = _RECORDS[name]
    if is_dataclass(kind) or issubclass(kind, tuple):
        return kind(**values)  # type: ignore[operator]
    vars(record := kind()).update(values)
    return record


def _objects(codes: np.ndarray, distinct: list[object]) -> pd.Index:
    cells = np.fromiter([*distinct, None], object)
    return pd.Index(cells[codes], dtype=object, tupleize_cols=False)


def _frame(columns: list[Any]) -> pd.DataFrame:
    return pd.DataFrame({name: pd.Series(cells, dtype=cells.dtype) for name, cells in columns})


_MAKERS: Makers = {
    "record": lambda parts: _record(*parts),
    "set": set,
    "path": Path,
    "number": lambda array: array[()],
    "table": lambda content: pa.ipc.open_stream(content.tobytes()).read_all(),
    "arrow": lambda table: table.column(0).combine_chunks(),
    "column": lambda table: table.to_pandas()["cells"].rename(None),
    "cell": lambda column: column.iloc[0],
    "categories": lambda parts: pd.Categorical.from_codes(*parts),
    "objects": lambda parts: _objects(*parts),
    "frame": _frame,
}
