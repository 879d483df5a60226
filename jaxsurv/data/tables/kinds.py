"""Make an expression mean the same, however its columns happen to be stored."""

from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from jaxsurv.data.tables.columns import as_series, kind_of, numbers
from jaxsurv.errors import DataError

# Files of format 1 say only "number".
_NUMERIC = ("flag", "integer", "float", "number")


def exact_kind(values: pd.Series) -> str:
    """Do as `kind_of`, but look inside categories, and tell flags, integers and floats apart."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        values = pd.Series(values.cat.categories)
    kind = kind_of(values)
    if kind != "number":
        return kind
    inferred = types.infer_dtype(values)
    return {"boolean": "flag", "integer": "integer"}.get(inferred, "float")


def without_mask(values: pd.Series) -> pd.Series:
    """Make a complete column NumPy's, and widen integers, which would wrap round."""
    if values.dtype.kind in "iu" and values.dtype != np.int64:
        return values.astype(np.uint64 if len(values) and values.max() >= 2**63 else np.int64)
    return values.astype(bool) if values.dtype.kind == "b" and values.dtype != bool else values


def plain(values: Any) -> Any:
    """Give complete categories as their values, and Python's dates as NumPy's."""
    if not isinstance(values, pd.Series):
        return values
    if isinstance(values.dtype, pd.CategoricalDtype):
        levels = as_series(values.cat.categories, values.name)
        cells = levels.array.take(values.cat.codes.to_numpy(), allow_fill=True)
        values = without_mask(pd.Series(cells, values.index, name=values.name))
    if values.dtype == object and types.infer_dtype(values) in ("date", "datetime"):
        return pd.Series(np.array(values, "datetime64[us]"), values.index, name=values.name)
    return values


def as_text(values: pd.Series) -> pd.Series:
    """Spell values as R does, so that 2 and 2.0 are one label."""
    codes, distinct = pd.factorize(values)
    words = [
        str(value).upper() if isinstance(value, bool | np.bool_) else str(value).removesuffix(".0")
        for value in np.asarray(distinct, None if values.dtype.kind == "f" else object)
    ]
    if exact_kind(values) == "label":
        words = [str(value) for value in distinct]
    return pd.Series(np.array(words, object)[codes], values.index, name=values.name)


def as_fitted(values: pd.Series, kind: str, labels: pd.Index) -> pd.Series:
    """Give complete new values the `exact_kind` that the fit saw: `C` and `~` tell 1 from True."""
    found, name = exact_kind(values), str(values.name)
    if (kind in _NUMERIC) != (found in _NUMERIC):
        if kind in _NUMERIC:
            numbers(values, name, labels)  # names the cells that are not numbers
        raise DataError(f"`{name}` held {kind}s in the fit, but holds numbers here. Convert it.")
    if isinstance(values.dtype, pd.CategoricalDtype):
        values = plain(values)
    if kind == found or kind not in _NUMERIC:
        return values
    if kind == "flag":
        return values == 1 if values.isin([0, 1]).all() else values.astype(float)
    if kind == "float":
        return values.astype(float)
    whole = found == "flag" or (
        kind == "integer" and ((values % 1 == 0) & (abs(values) < 2**53)).all()
    )
    return values.astype(np.int64) if whole else values
