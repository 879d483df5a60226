"""Make an expression mean the same, however its columns happen to be stored."""

from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from jaxsurv.data.columns import kind_of, numbers
from jaxsurv.errors import DataError

_NUMERIC = ("flag", "number")


def exact_kind(values: pd.Series) -> str:
    """Do as `kind_of`, but look inside categories, and call true-or-false values ``"flag"``."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        values = pd.Series(values.cat.categories)
    kind = kind_of(values)
    return "flag" if kind == "number" and types.infer_dtype(values) == "boolean" else kind


def for_arithmetic(values: pd.Series) -> pd.Series:
    """Widen a complete column of integers, which would wrap round, and unbox true-or-false ones."""
    if values.dtype.kind in "iu" and values.dtype != np.int64:
        return values if len(values) and values.max() >= 2**63 else values.astype(np.int64)
    boxed = values.dtype == object or isinstance(values.dtype, pd.CategoricalDtype)
    return values.astype(bool) if boxed and exact_kind(values) == "flag" else values


def as_fitted(values: pd.Series, kind: str, name: str, labels: pd.Index) -> Any:
    """Give complete new values the `exact_kind` that the fit saw: `C` and `~` tell 1 from True."""
    found = exact_kind(values)
    if (kind in _NUMERIC) != (found in _NUMERIC):
        if kind in _NUMERIC:
            numbers(values, name, labels)  # names the cells that are not numbers
        raise DataError(f"`{name}` held {kind}s in the fit, but holds numbers here. Convert it.")
    if kind not in _NUMERIC:
        return values.array
    cells = np.asarray(values)
    if kind == "flag":
        cells = cells.astype(float)
        return cells == 1 if ((cells == 0) | (cells == 1)).all() else cells
    return cells.astype(np.int64) if found == "flag" else cells
