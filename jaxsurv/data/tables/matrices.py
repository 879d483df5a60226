"""Covariates that come as one array, dense or sparse."""

import numpy as np

from jaxsurv.data.tables.columns import Columns, refuse_traced, suspect_columns
from jaxsurv.data.tables.sparse import SparseColumns
from jaxsurv.errors import DataError

Covariates = np.ndarray | Columns


def as_matrix(data: object) -> np.ndarray:
    refuse_traced(data, "data")
    if hasattr(data, "toarray"):
        return SparseColumns.of(data)[:]
    array = np.asanyarray(data)
    try:
        if array.dtype.kind not in "biufO":
            raise TypeError
        matrix = np.asarray(np.ma.filled(array.astype(np.float64, copy=False), np.nan))
    except (TypeError, ValueError):
        raise DataError(
            "An array of covariates must be numeric. Pass a table to have labels encoded."
        ) from None
    if matrix.ndim not in (1, 2):
        raise DataError(f"The covariates have shape {matrix.shape}. Pass rows by columns.")
    return matrix[:, None] if matrix.ndim == 1 else matrix


def as_covariates(data: object) -> Covariates:
    if isinstance(data, Columns):
        return data
    return SparseColumns.of(data) if hasattr(data, "toarray") else as_matrix(data)


def columns_in_doubt(x: Covariates) -> np.ndarray:
    """Find those that may hold NaN or infinity."""
    return x.suspect_columns() if isinstance(x, Columns) else suspect_columns(x)


def some_rows(x: Covariates, kept: np.ndarray) -> Covariates:
    return x.take(kept) if isinstance(x, SparseColumns) else x[kept]
