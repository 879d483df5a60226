"""What hosts send each other: JSON, with NumPy and Arrow arrays beside it. Nothing in it runs."""

import io
import json
from collections.abc import Mapping
from dataclasses import fields, is_dataclass
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import pandas as pd
import pyarrow as pa

Record = TypeVar("Record", bound=type)
_RECORDS: dict[str, Any] = {}
_PLAIN = {type(None), bool, int, float, str}
_CONTAINERS = {"list": list, "tuple": tuple, "set": set}


def exchanged(record: Record) -> Record:
    """Let a class travel, as the values of its fields. No other is ever made from a message."""
    _RECORDS[record.__name__] = record
    return record


def dumps(value: object) -> bytes:
    """Give a sequence of ``.npy`` arrays, of which the first holds the JSON."""
    writer, message = _Writer(), io.BytesIO()
    text = json.dumps([writer.node(value), len(writer.arrays)]).encode()
    for array in (np.frombuffer(text, np.uint8), *writer.arrays):
        np.save(message, array, allow_pickle=False)
    return message.getvalue()


def loads(message: bytes) -> Any:
    stream = io.BytesIO(message)
    root, count = json.loads(np.lib.format.read_array(stream, allow_pickle=False).tobytes())
    arrays = [np.lib.format.read_array(stream, allow_pickle=False) for _ in range(count)]
    return _read(root, arrays)


class _Writer:
    """A node is a plain value, or a list that starts with its kind."""

    def __init__(self) -> None:
        self.arrays: list[np.ndarray] = []

    def node(self, value: Any) -> object:
        kind = type(value)
        if kind in _PLAIN:
            return value
        if _RECORDS.get(kind.__name__) is kind:
            return ["record", kind.__name__, self.node(_fields_of(value))]
        if kind in _CONTAINERS.values():
            return [kind.__name__, *map(self.node, value)]
        if isinstance(value, Mapping):
            return ["dict", *map(self.node, value.items())]
        if isinstance(value, Path):
            return ["path", str(value)]
        if isinstance(value, np.ndarray | np.generic):
            self.arrays.append(np.asarray(value))
            return ["array" if kind is np.ndarray else "number", len(self.arrays) - 1]
        if isinstance(value, pd.DataFrame):
            return ["frame", self.node(list(value)), *(self._column(value[name]) for name in value)]
        if isinstance(value, pa.Array):
            return ["arrow", self._table(pa.table({"cells": value}))]
        if value is pd.NA or value is pd.NaT:
            return None
        return ["cell", self._typed(pd.Series([value]))]

    def _column(self, values: pd.Series | pd.Index) -> object:
        dtype = values.dtype
        if isinstance(dtype, pd.CategoricalDtype):
            codes = self.node(values.array.codes)
            return ["categories", codes, self._column(dtype.categories), bool(dtype.ordered)]
        if isinstance(dtype, np.dtype) and not dtype.hasobject:
            return self.node(values.to_numpy())
        if isinstance(dtype, np.dtype):  # as distinct cells, since each may cost an Arrow table
            codes, distinct = pd.factorize(values)
            return ["objects", self.node(codes), self.node(distinct.tolist())]
        return self._typed(pd.Series(values.array))

    def _typed(self, values: pd.Series) -> object:
        table = pa.Table.from_pandas(values.to_frame("cells"), preserve_index=False)
        return ["column", self._table(table)]

    def _table(self, table: Any) -> object:
        sink = pa.BufferOutputStream()
        with pa.ipc.new_stream(sink, table.schema) as stream:
            stream.write_table(table)
        return ["table", self.node(np.frombuffer(sink.getvalue(), np.uint8))]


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


def _frame(names: list[object], *columns: Any) -> pd.DataFrame:
    pairs = zip(names, columns, strict=True)
    return pd.DataFrame({name: pd.Series(cells, dtype=cells.dtype) for name, cells in pairs})


_MAKERS: dict[str, Any] = {
    "record": _record,
    "dict": lambda *pairs: dict(pairs),
    "path": Path,
    "table": lambda content: pa.ipc.open_stream(content.tobytes()).read_all(),
    "arrow": lambda table: table.column(0).combine_chunks(),
    "column": lambda table: table.to_pandas()["cells"].rename(None),
    "cell": lambda column: column.iloc[0],
    "categories": pd.Categorical.from_codes,
    "objects": _objects,
    "frame": _frame,
}


def _read(node: Any, arrays: list[np.ndarray]) -> Any:
    if not isinstance(node, list):
        return node
    kind, *parts = node
    if kind in ("array", "number"):
        return arrays[parts[0]] if kind == "array" else arrays[parts[0]][()]
    parts = [_read(part, arrays) for part in parts]
    return _CONTAINERS[kind](parts) if kind in _CONTAINERS else _MAKERS[kind](*parts)
