"""Covariates that stay in their own type, and on their own device, until a model lays them out."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jaxsurv.data.tables.columns import Columns
from jaxsurv.engine.design import AsGiven


def left_as_given(data: Any) -> Any:
    """Wrap a matrix of JAX's, or a narrow one of NumPy's. Anything else is for the data layer."""
    narrow = type(data) is np.ndarray and data.dtype != np.float64
    concrete = isinstance(data, jax.Array) and not isinstance(data, jax.core.Tracer)
    wanted = (narrow or concrete) and data.ndim == 2 and data.dtype.kind in "biuf"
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
