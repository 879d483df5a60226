"""The dense design: standardised columns, in blocks."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np
from jax import Array

from jaxsurv.binning import aligned
from jaxsurv.engine.assembly import add_to_cells
from jaxsurv.engine.blocks import padded_width, pieces
from jaxsurv.engine.protocols import PyTree
from jaxsurv.engine.runtime.lanes import in_lanes

_SAMPLE_ROWS = 512


class Dense(NamedTuple):
    """A `Design`. It is held transposed, because XLA multiplies it twice as fast that way."""

    x: PyTree  # [p, size]

    def matvec(self, beta: Array) -> Array:
        return beta @ self.x

    def rmatvec(self, total: Array, values: Array) -> Array:
        return total + self.x @ values

    def gram(self, total: Array, values: Array) -> Array:
        return total + (self.x * values[None]) @ self.x.T

    def scatter(self, table: Array, cells: list[Array], values: list[Array]) -> Array:
        return add_to_cells(table, cells, [part[:, None] * self.x.T for part in values])

    def scaled(self, values: Array) -> Array:
        return values[:, None] * self.x.T


class Matrix(Protocol):
    """An array, or anything else that hands out its rows as one."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    @property
    def T(self) -> PyTree: ...

    def __getitem__(self, rows: slice | np.ndarray, /) -> np.ndarray: ...


class Standardiser(NamedTuple):
    """The solver works on (x - centre) / scale."""

    centre: np.ndarray  # [columns]
    scale: np.ndarray  # [columns]

    @classmethod
    def of(cls, x: Matrix) -> "Standardiser":
        """Bring columns to about [-1, 1]. Reported estimates undo this, so a sample suffices."""
        sample = np.sort(x[:: max(x.shape[0] // _SAMPLE_ROWS, 1)], axis=0)
        # A value that occurs, so that a constant column becomes exactly zero.
        centre = sample[(len(sample) - 1) // 2]
        reach = np.maximum(sample[-1] - centre, centre - sample[0])
        for column in np.flatnonzero(reach == 0):
            reach[column] = np.abs(x.T[column] - centre[column]).max() or 1
        # Powers of two scale without rounding.
        return cls(centre, np.exp2(np.rint(np.log2(reach))))

    def with_intercept(self) -> np.ndarray:
        """Give the matrix that converts an intercept and standardised coefficients back."""
        back = np.diag(np.r_[1, 1 / self.scale])
        back[0, 1:] = -self.centre / self.scale
        return back

    def apply(self, x: np.ndarray) -> np.ndarray:
        return (x - self.centre) / self.scale


def split_design(
    x: Matrix,
    size: int,
    standardiser: Standardiser | None,
    width: int | None = None,
    order: np.ndarray | None = None,
) -> np.ndarray:
    """Put ``[rows, p]`` into ``[blocks, padded p, size]``, standardised and in `order`."""
    rows, columns = x.shape[0] if order is None else len(order), x.shape[1]
    width = padded_width(rows, columns) if width is None else width
    blocks = aligned((-(-rows // size), width, size), np.float64)
    centre, scale = standardiser or (np.zeros(columns), np.ones(columns))
    factor = 1 / scale

    def run(values: np.ndarray, begin: int, length: int) -> np.ndarray:
        at = slice(begin, begin + length)
        return values[at] if order is None else values.take(order[at], axis=0)

    def by_rows(begins: Sequence[int]) -> None:
        assert isinstance(x, np.ndarray)
        for begin in begins:
            part = run(x, begin, step).T
            target = blocks[begin // size, :columns, begin % size :][:, : part.shape[1]]
            target[...] = part
            target -= centre[:, None]
            target *= factor[:, None]

    def by_columns(begins: Sequence[int]) -> None:
        for at, column in enumerate(x.T):
            for begin in begins:
                part = run(column, begin, size)
                target = np.subtract(part, centre[at], out=blocks[begin // size, at, : len(part)])
                target *= factor[at]

    if isinstance(x, np.ndarray) and (x.flags.c_contiguous or len(x) <= size):
        # Transposing is quick only within the cache.
        step = size // pieces(size, 512 if columns > 32 else 2048)
        in_lanes(by_rows, range(0, rows, step), len(blocks))
    else:
        in_lanes(by_columns, range(0, rows, size))
    blocks[:, columns:] = 0
    blocks[-1, :, (rows - 1) % size + 1 :] = 0
    return blocks
