"""Bring each library's way of storing a column to one of a few, with one mark for a missing cell.

Floats are NumPy's, with NaN. Integers and flags are NumPy's, or masked where they have gaps, since
long identifiers would merge as floats. float32 stays so: 6.1 in it is not 6.1 in float64.
"""

from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pandas.api import types

from jaxsurv.errors import DataError

_BOXED_NUMBERS = ("integer", "integer-na", "floating", "mixed-integer-float", "decimal")


def within_calendar(values: Any, name: object) -> Any:
    """Pass an Arrow column on, unless it has a date that Python lacks, such as infinity."""
    if pa.types.is_date32(values.type):
        try:
            pc.min_max(values).as_py()
        except (OverflowError, ValueError):
            raise DataError(
                f"`{name}` holds an infinite date, or one outside the years 1 to 9999. If it "
                'stands for "still followed", replace it with the day on which follow-up closed.'
            ) from None
    return values


def from_library(values: Any, name: object) -> pd.Series:
    """Convert a Polars or Arrow column."""
    if str(getattr(values, "dtype", "")) in ("Int128", "UInt128"):  # which Arrow lacks
        narrow = values.cast(int, strict=False)
        values = narrow if narrow.null_count() == values.null_count() else values.cast(str)
    elif isinstance(values, pa.Array | pa.ChunkedArray):
        within_calendar(values, name)
    series = values.to_pandas(integer_object_nulls=True)
    if str(getattr(values, "dtype", "")).startswith("Categorical"):
        # Polars lists these in order of appearance.
        return series.cat.reorder_categories(sorted(series.cat.categories))
    return series


def standardised(values: pd.Series) -> pd.Series:
    dtype = values.dtype
    if isinstance(dtype, np.dtype):
        if not dtype.isnative:  # pandas cannot group the other byte order
            return values.astype(dtype.newbyteorder())
        if dtype.kind == "O":
            return _unboxed(values)
        return values.astype(np.float32) if dtype == np.float16 else values
    if isinstance(dtype, pd.SparseDtype):
        return standardised(values.sparse.to_dense())
    if isinstance(dtype, pd.ArrowDtype):
        return _from_arrow(values)
    if dtype.kind == "f":
        return _like(values, values.to_numpy(dtype.numpy_dtype, na_value=np.nan))
    if dtype.kind in "biu" and not values.hasnans:
        return values.astype(dtype.numpy_dtype)
    return values


def _like(values: pd.Series, cells: object) -> pd.Series:
    return pd.Series(cells, values.index, name=values.name, copy=False)


def _from_arrow(values: pd.Series) -> pd.Series:
    cells = pa.array(values.array)
    if pa.types.is_dictionary(cells.type) and not cells.type.ordered:
        cells = cells.cast(cells.type.value_type)
    return standardised(_like(values, from_library(cells, values.name).array))


def _unboxed(values: pd.Series) -> pd.Series:
    """Give a column of Python's numbers, decimals or flags a type that arithmetic can use."""
    kind = types.infer_dtype(values, skipna=True)
    if kind == "boolean":
        return standardised(values.astype("boolean"))
    if kind not in _BOXED_NUMBERS:
        return values
    gaps = values.isna().to_numpy()
    present = values.to_numpy()[~gaps]
    if kind.startswith("integer") or (kind == "decimal" and all(map(_is_whole, present))):
        whole = [int(value) for value in present]
        low, high = min(whole, default=0), max(whole, default=0)
        if not (low >= -(2**63) and high < (2**64 if low >= 0 else 2**63)):
            return values
        cells = np.zeros(len(values), np.int64 if high < 2**63 else np.uint64)
        cells[~gaps] = whole
        return _like(values, pd.arrays.IntegerArray(cells, gaps) if gaps.any() else cells)
    floats = np.full(len(values), np.nan)
    floats[~gaps] = present.astype(float)
    return _like(values, floats)


def _is_whole(decimal: Any) -> bool:
    return decimal.is_finite() and decimal.as_tuple().exponent >= 0
