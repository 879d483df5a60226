"""The dense design: standardised columns, in blocks."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsurv.binning import aligned
from jaxsurv.engine import devices, transfers
from jaxsurv.engine.assembly import add_to_cells
from jaxsurv.engine.blocks import padded_width, pieces, single_size
from jaxsurv.engine.protocols import PyTree
from jaxsurv.engine.runtime.kernels import kernel
from jaxsurv.engine.runtime.lanes import in_lanes

_SAMPLE_ROWS = 512
_BESIDE = 6  # numbers that a row has on a device, beside its covariates
_MOST_APART = 256  # columns that go to a device one by one
Blocks = PyTree  # a ``[blocks, p, size]`` array on the host, or a list of blocks on an accelerator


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


class AsGiven:
    """A `Matrix` around the caller's own array, which may be narrow, or on a device."""

    array: PyTree


def as_given(x: Matrix) -> PyTree:
    return x.array if isinstance(x, AsGiven) else x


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

    @classmethod
    def none(cls, columns: int) -> "Standardiser":
        return cls(np.zeros(columns), np.ones(columns))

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
    spare: np.ndarray | None = None,
) -> Blocks:
    """Put ``[rows, p]`` into blocks of ``[padded p, size]``, standardised and in `order`.

    They are made where the kernels run. The last is filled up with a `spare` row, or with zeros.
    """
    rows, columns = x.shape[0] if order is None else len(order), x.shape[1]
    width = padded_width(rows, columns) if width is None else width
    standardiser = standardiser or Standardiser.none(columns)
    filler = np.zeros((width, 1))
    filler[:columns, 0] = 0 if spare is None else spare
    x = as_given(x)
    if devices.on_accelerator():
        return _on_accelerator(x, size, standardiser, filler, order)
    blocks = _on_host(
        np.asarray(x) if isinstance(x, Array) else x, size, standardiser, width, order
    )
    blocks[-1, :, (rows - 1) % size + 1 :] = filler
    return blocks


class _Run(NamedTuple):
    """Some of the caller's rows, on the device. A block has `count` of them, from the `first`."""

    raw: PyTree  # [rows, p], or a list of its columns
    first: PyTree
    count: PyTree


@kernel()
def _laid_out(size: int, scaling: Standardiser, filler: Array, run: _Run) -> Array:
    raw = run.raw
    x = jnp.stack([part.astype(float) for part in raw]) if isinstance(raw, list) else raw.T
    place = jnp.arange(size)
    x = lax.dynamic_slice_in_dim(
        jnp.pad(x, [(0, 0), (0, 2 * size - x.shape[1])]), run.first, size, 1
    )
    x = (x - scaling.centre[:, None]) / scaling.scale[:, None]
    return jnp.where(
        place[None] < run.count, jnp.pad(x, [(0, len(filler) - len(x)), (0, 0)]), filler
    )


def _uploaded(x: Matrix, begin: int, size: int) -> _Run:
    """Move a block's rows as they lie. So that few kernels serve, the last block's come with some
    of those before them or, if there are none, with a few zeros.
    """
    (rows, columns), count = x.shape, min(size, x.shape[0] - begin)
    length = size if size - count < rows // 20 else min(single_size(count), size)
    run = slice(max(begin + count - length, 0), begin + count)

    def moved(part: PyTree) -> PyTree:
        if isinstance(part, Array):
            part = lax.dynamic_slice_in_dim(part, run.start, run.stop - run.start)
            return jax.device_put(part, devices.current())
        return part[run]

    def padded(part: PyTree) -> PyTree:
        widths = [(0, length - rows), (0, 0)][: part.ndim]
        return part.__array_namespace__().pad(part, widths) if length > rows else part

    whole = isinstance(x, Array) or (isinstance(x, np.ndarray) and x.flags.c_contiguous)
    if whole or not 0 < columns <= _MOST_APART:
        raw = transfers.upload(padded(moved(x)))
    else:
        raw = transfers.upload([padded(moved(transfers.original(column))) for column in x.T])
    return _Run(raw, np.int64(begin - run.start), np.int64(count))


def _on_accelerator(
    x: Matrix, size: int, standardiser: Standardiser, filler: np.ndarray, order: np.ndarray | None
) -> Blocks:
    """The rows go up raw, and the device transposes and scales each block while the next moves."""
    rows, blocks = x.shape[0], list[Array]()
    held = rows if order is None else 2 * rows + len(order)
    needed = 8.0 * (len(filler) + _BESIDE) * (held + 4 * size)
    devices.require_device_memory(needed, f"{rows:,} rows of {x.shape[1]:,} columns")
    for begin in range(0, rows, size):
        run = _uploaded(x, begin, size)
        jax.block_until_ready(blocks[-2:-1])  # or raw rows would pile up
        blocks.append(transfers.put_rows(_laid_out(size, standardiser, filler, run)))
    if order is None:
        return blocks
    whole, positions = transfers.end_to_end(blocks), np.maximum(order, 0).astype(np.int32)
    positions = np.pad(positions, (0, -len(order) % size)).reshape(-1, size)
    return [transfers.put_rows(transfers.take_rows(whole, own)) for own in positions]


def _on_host(
    x: Matrix, size: int, standardiser: Standardiser, width: int, order: np.ndarray | None
) -> np.ndarray:
    rows, columns = x.shape[0] if order is None else len(order), x.shape[1]
    blocks = aligned((-(-rows // size), width, size), np.float64)
    centre, factor = standardiser.centre, 1 / standardiser.scale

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
    return blocks
