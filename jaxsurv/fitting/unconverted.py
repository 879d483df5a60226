"""Covariates that stay in their own type, and on their own device, until a model lays them out."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jaxsurv.data.tables.columns import Columns
from jaxsurv.engine import devices, transfers
from jaxsurv.engine.design import AsGiven


def _is_concrete(array: object) -> bool:
    return isinstance(array, jax.Array) and not isinstance(array, jax.core.Tracer)


def left_as_given(data: Any) -> Any:
    """Wrap a matrix of JAX's, or a narrow one of NumPy's. Anything else is for the data layer."""
    for column in data.values() if type(data) is dict else ():
        if _is_concrete(column) and column.ndim == 1 and devices.holding(column) is not None:
            transfers.remember(column)
    narrow = type(data) is np.ndarray and data.dtype != np.float64
    narrow = narrow and data.dtype.isnative and data.dtype.itemsize <= 8  # or no device takes it
    wanted = (narrow or _is_concrete(data)) and data.ndim == 2 and data.dtype.kind in "biuf"
    return Unconverted(data) if wanted else data


class Unconverted(Columns, AsGiven):
    """Whatever part is asked for comes to the host as float64."""

    def __init__(self, array: Any) -> None:
        self.array = array
        super().__init__(_OneAtATime(self), len(array))

    def __sub__(self, centre: np.ndarray) -> Columns:
        return Columns(self[:].T, len(self), centre)

    @jax.enable_x64(True)
    def __getitem__(self, index: Any) -> np.ndarray:
        return np.array(self.array[index], np.float64)

    @jax.enable_x64(True)
    @np.errstate(all="ignore")
    def suspect_columns(self) -> np.ndarray:
        return np.flatnonzero(~np.isfinite(np.asarray(self.array.sum(axis=0))))


class _OneAtATime:
    def __init__(self, matrix: Unconverted) -> None:
        self._matrix = matrix

    def __len__(self) -> int:
        return self._matrix.array.shape[1]

    def __getitem__(self, column: int) -> np.ndarray:
        return self._matrix[:, column]

    def __iter__(self) -> Iterator[np.ndarray]:
        return map(self.__getitem__, range(len(self)))
