"""Turn tables and columns of any library into checked pandas and NumPy values."""

import math
from collections.abc import Collection, Iterable, Mapping, Sequence, Sized
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from jaxsurv.data.tables.storage import from_library, standardised
from jaxsurv.errors import DataError, listing, refuse_rows, suggestion

_NUMBER_KINDS = {"integer", "floating", "mixed-integer-float", "decimal", "boolean", "empty"}
_TIME_KINDS = {"datetime64", "datetime", "date", "timedelta64", "timedelta", "period", "time"}


class StoredAsText(DataError):
    """A column of numbers came as text. In a scan, the cell to blame may be in another block."""

    def __init__(self, message: str, column: str = "") -> None:
        super().__init__(message)
        self.column = column


def _library(value: Any) -> str:
    return type(value).__module__.partition(".")[0]


def is_table(data: Any) -> bool:
    if _library(data) in ("polars", "pyarrow"):
        return hasattr(data, "select")
    structured = isinstance(data, np.ndarray) and data.dtype.names is not None
    return structured or isinstance(data, pd.DataFrame | Mapping)


def kind_of_query(data: Any) -> str | None:
    """Recognise a table that is yet to be produced, without importing its library."""
    kinds = {"LazyFrame": "lazy frame", "DuckDBPyRelation": "relation", "Dataset": "dataset"}
    if _library(data) not in ("polars", "pyarrow", "duckdb", "_duckdb"):
        return None
    return next((kinds[k.__name__] for k in type(data).__mro__ if k.__name__ in kinds), None)


class Table:
    """A pandas, Polars or Arrow table, or a mapping. Columns are converted only when used."""

    def __init__(self, data: Any) -> None:
        if kind := kind_of_query(data):
            load = {"lazy frame": "collect", "relation": "df", "dataset": "to_table"}[kind]
            raise DataError(f"The data is a {kind}. Call `.{load}()` on it first, or `scan` it.")
        if not is_table(data):
            raise DataError(
                "The data must be a pandas, Polars or Arrow table, or a dict of columns; "
                f"got {type(data).__name__}."
            )
        if isinstance(data, Mapping):
            data = _frame_from_mapping(data)
        elif isinstance(data, np.ndarray):
            data = pd.DataFrame(data)
        self._data = data
        self.index = data.index if isinstance(data, pd.DataFrame) else None
        self._keys = list(data.column_names if _library(data) == "pyarrow" else data.columns)
        self.names = [str(key) for key in self._keys]
        self._places: dict[str, int] = {}  # -1 for a name that is repeated
        for at, name in enumerate(self.names):
            self._places[name] = -1 if name in self._places else at

    @property
    def value_labels(self) -> Mapping[str, Mapping[Any, str]]:
        """What the codes of a Stata or SPSS file stand for, by column."""
        return getattr(self._data, "attrs", {}).get("value_labels", {})

    def __len__(self) -> int:
        return len(self._data)

    def __getitem__(self, name: Any) -> pd.Series:
        return as_series(self._stored(name), name)

    def read(self, names: Iterable[str], alone: Collection[str | None]) -> dict[str, pd.Series]:
        """Give these columns. A sparse one stays so if it is a term `alone`, and has no gaps."""
        stored = {name: self._stored(name) for name in names}
        return {
            name: own if name in alone and _is_sparse(own) else as_series(own, name)
            for name, own in stored.items()
        }

    def _stored(self, name: Any) -> Any:
        if not isinstance(name, str) or name not in self._places:
            raise DataError(f"The data has no column `{name}`. {suggestion(name, self.names)}")
        if self._places[name] < 0:
            raise DataError(f"The data has several columns named `{name}`. Rename or drop some.")
        return self._data[self._keys[self._places[name]]]


def _is_sparse(values: Any) -> bool:
    dtype = values.dtype if isinstance(values, pd.Series) else None
    if not isinstance(dtype, pd.SparseDtype) or dtype.kind not in "biuf":
        return False
    zero = not pd.isna(dtype.fill_value) and dtype.fill_value == 0
    return bool(zero and np.isfinite(values.array.sp_values).all())


class Columns:
    """A ``[rows, columns]`` matrix whose columns stay where they are until rows are asked for."""

    def __init__(self, columns: Any, rows: int, centre: Any = None) -> None:
        self.T, self.shape, self._centre = columns, (rows, len(columns)), centre

    def __len__(self) -> int:
        return self.shape[0]

    def __sub__(self, centre: np.ndarray) -> "Columns":
        """Take `centre` off the rows as they are handed out; `T` stays as it is."""
        return Columns(self.T, len(self), centre + (0 if self._centre is None else self._centre))

    def __getitem__(self, rows: Any) -> np.ndarray:
        if isinstance(self.T, np.ndarray):
            part = self.T.T[rows]
            return part.copy() if self._centre is None else part - self._centre
        like = self.T[0] if len(self.T) else np.broadcast_to(False, len(self))
        part = np.empty((len(self.T), *like[rows].shape))
        for at, column in enumerate(self.T):
            part[at] = column[rows]
        return part.T if self._centre is None else np.subtract(part.T, self._centre, out=part.T)

    def suspect_columns(self) -> np.ndarray:
        return suspect_columns(self[:])


class Cells:
    """Columns by name, indexed by position. Plain formulas never need the costly `frame`."""

    def __init__(self, arrays: Mapping[str, Any], labels: pd.Index) -> None:
        self._arrays, self._index, self.labels = arrays, pd.RangeIndex(len(labels)), labels
        self._missing: dict[str, np.ndarray | None] = {}

    @classmethod
    def of(cls, table: "pd.DataFrame | Cells", labels: pd.Index) -> "Cells":
        if isinstance(table, Cells):
            return table
        return cls({name: cells_of(values) for name, values in table.items()}, labels)

    def __len__(self) -> int:
        return len(self._index)

    def __contains__(self, name: object) -> bool:
        return name in self._arrays

    def __getitem__(self, name: str) -> pd.Series:
        return pd.Series(self._arrays[name], self._index, name=name, copy=False)

    def array(self, name: str) -> Any:
        return self._arrays[name]

    def take(self, rows: Any, names: Iterable[str] | None = None) -> "Cells":
        """Keep some rows, and of the columns perhaps only those among `names`."""
        kept = self._arrays if names is None else filter(self.__contains__, names)
        return Cells({name: self._arrays[name][rows] for name in kept}, self.labels[rows])

    def missing(self, name: str) -> np.ndarray | None:
        """Mark a column's missing cells; None if it has none."""
        if name not in self._missing:
            gaps = np.asarray(pd.isna(self._arrays[name]))
            self._missing[name] = gaps if gaps.any() else None
        return self._missing[name]

    @cached_property
    def frame(self) -> pd.DataFrame:
        return pd.DataFrame(self._arrays, index=self._index, copy=False)


def _frame_from_mapping(data: Mapping[Any, Any]) -> pd.DataFrame:
    vectors = {name: values for name, values in data.items() if np.ndim(values) > 0}
    index = shared_index(vectors) if vectors else None
    columns = {name: as_series(values, name).array for name, values in vectors.items()}
    frame = pd.DataFrame({name: columns.get(name, data[name]) for name in data}, copy=False,
                         index=None if vectors else [0])  # fmt: skip
    return frame if index is None else frame.set_axis(index)


def refuse_traced(values: Any, name: Any) -> None:
    if _library(values) == "jax" and type(values).__name__.endswith("Tracer"):
        raise DataError(
            f"`{name}` is being traced by `jax.grad`, `jit` or `vmap`, which cannot see through an "
            "ordinary fit. Use `js.traceable.cox`, `js.traceable.minimise` or `js.losses`."
        )


def as_series(values: Any, name: Any) -> pd.Series:
    """Take a column from any library. Every column enters here, and leaves in a standard type."""
    if _library(values) in ("polars", "pyarrow"):
        values = from_library(values, name)
    if not isinstance(values, pd.Series):
        refuse_traced(values, name)
        if not isinstance(values, list | tuple | pd.Index | pd.api.extensions.ExtensionArray):
            values = np.asanyarray(values)
        if np.ndim(values) != 1:
            raise DataError(f"`{name}` has shape {np.shape(values)}. Pass one value for each row.")
        if isinstance(values, np.ma.MaskedArray) and values.dtype.kind in "iu":
            values = pd.arrays.IntegerArray(values.data, np.ma.getmaskarray(values))
        # In a list with gaps, long identifiers would otherwise pass through float64, and merge.
        values = pd.Series(values, dtype=object if _has_long_integers(values) else None, copy=False)
    return standardised(values)


def _has_long_integers(values: Any) -> bool:
    return isinstance(values, list | tuple) and any(
        type(value) is int and abs(value) > 2**53 for value in values
    )


def shared_index(parts: Mapping[Any, Any]) -> pd.Index | None:
    """Check that the parts describe the same rows, and return their pandas index if any has one."""
    for name, values in parts.items():
        if (
            isinstance(values, str)
            or not isinstance(values, Sized)
            or getattr(values, "ndim", 1) == 0
        ):
            raise DataError(f"`{name}` is {values!r}. Pass one value for each row.")
    lengths = {name: len(values) for name, values in parts.items()}
    if len(set(lengths.values())) > 1:
        sizes = ", ".join(f"`{name}` has {length:,}" for name, length in lengths.items())
        raise DataError(f"The inputs differ in their number of rows: {sizes}.")
    found = {name: getattr(values, "index", None) for name, values in parts.items()}
    indexes = [(name, index) for name, index in found.items() if isinstance(index, pd.Index)]
    for name, index in indexes[1:]:
        if not index.equals(indexes[0][1]):
            raise DataError(
                f"`{name}` and `{indexes[0][0]}` have different indexes, so their rows may not "
                "match. Align them with `.reindex`, or pair by position with `.to_numpy()`."
            )
    return indexes[0][1] if indexes else None


def cells_of(values: pd.Series) -> Any:
    """Give the values without their index; as a plain array where that loses nothing."""
    plain = isinstance(values.dtype, np.dtype) and values.dtype.kind in "biuf"
    return values.to_numpy() if plain else values.array


def known_finite(columns: Mapping[Any, pd.Series]) -> set[Any]:
    """Find the columns of floats that one sum clears of gaps and infinities.

    Columns cut from one row-major matrix are slow to read alone, so that matrix is summed whole.
    """
    groups: dict[int, tuple[np.ndarray, list[Any]]] = {}
    for name, values in columns.items():
        if values.dtype == np.float64:
            cells = values.to_numpy()
            shared = isinstance(cells.base, np.ndarray) and cells.base.dtype == np.float64
            matrix = cells.base if shared and not cells.flags.contiguous else cells
            groups.setdefault(id(matrix), (matrix, []))[1].append(name)
    with np.errstate(all="ignore"):
        return {name for name, values in columns.items() if _is_sparse(values)} | {
            name
            for matrix, names in groups.values()
            if matrix.size <= 4 * len(names) * len(columns[names[0]])
            and math.isfinite(np.einsum(matrix, range(matrix.ndim), ()))
            for name in names
        }


def suspect_columns(x: np.ndarray) -> np.ndarray:
    """Find the columns that may hold NaN or infinity, in one quick pass."""
    with np.errstate(all="ignore"):
        return np.flatnonzero(~np.isfinite(np.einsum("ij->j", x)))


def kind_of(values: pd.Series) -> str:
    """Classify a column as ``"number"``, ``"time"`` or ``"label"``."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        return "label"
    if values.dtype.kind in "biuf":
        return "number"
    if types.is_numeric_dtype(values.dtype) and not types.is_complex_dtype(values.dtype):
        return "number"
    inferred = types.infer_dtype(values, skipna=True)
    if inferred in _TIME_KINDS:
        return "time"
    return "number" if inferred in _NUMBER_KINDS else "label"


def floats(values: pd.Series) -> np.ndarray:
    """Convert a column of numbers, with NaN for missing ones; it may be a view."""
    if isinstance(cells := cells_of(values), np.ndarray):
        return cells.astype(np.float64, copy=False)
    return values.to_numpy(np.float64, na_value=np.nan)


def numbers(values: pd.Series, name: str, labels: pd.Index | None = None) -> np.ndarray:
    """Give float64 values with NaN for missing ones, and refuse anything else."""
    kind = kind_of(values)
    if kind == "time":
        raise DataError(
            f"`{name}` holds dates or durations, which have no unit as numbers. Convert it, for "
            "example with `elapsed(begin, end, 'days')` in the formula."
        )
    if kind == "label":
        refuse_words(values, name, labels)
        remedy = "Convert it to numbers, for example with `as.numeric(as.character(...))`."
        raise StoredAsText(f"`{name}` is stored as text or categories. {remedy}", name)
    result = floats(values)
    refuse_rows(np.isinf(result), f"`{name}` is infinite", "Correct or drop these rows.", labels)
    return result


def refuse_words(values: pd.Series, name: str, labels: pd.Index | None) -> None:
    """Name the cells of a text column that spell no number."""
    spelt = values.astype(str).str.replace(",", "")
    words = (pd.to_numeric(spelt, errors="coerce").isna() & values.notna()).to_numpy()
    problem = f"`{name}` must be numeric but holds {listing(map(repr, values[words].unique()[:3]))}"
    refuse_rows(words, problem, "Correct these cells or mark them missing.", labels)


def refuse_stray_text(values: pd.Series, name: str, labels: pd.Index | None = None) -> None:
    """Name the cells that keep a column of mostly numbers from being numeric."""
    if (
        kind_of(values) == "label"
        and pd.to_numeric(values.astype(object), errors="coerce").notna().mean() > 0.5
    ):
        numbers(values, name, labels)


def categories(values: pd.Series, name: str) -> pd.Categorical:
    """Code labels in sorted order, or in their own order if they are already categories."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        given = pd.Categorical(values)
        used = np.bincount(given.codes + 1, minlength=len(given.categories) + 1)[1:] > 0
        return given if used.all() else given.remove_unused_categories()
    codes, levels = pd.factorize(values, sort=True)
    if types.infer_dtype(levels) in ("mixed", "mixed-integer"):
        kinds: Sequence[str] = sorted({type(level).__name__ for level in levels})
        if len(kinds) > 1:
            raise DataError(
                f"`{name}` mixes values of type {listing(kinds)}. Convert it to numbers with "
                "`pd.to_numeric`, or to labels with `.astype(str)`."
            )
    return pd.Categorical.from_codes(codes, pd.Index(levels), validate=False)
