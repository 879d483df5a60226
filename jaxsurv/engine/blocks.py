"""Rows in blocks of a fixed size, so that one compiled kernel serves any number of them."""

import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxsurv.binning import ALIGNMENT, aligned, bucket
from jaxsurv.engine.devices import on_accelerator, put_rows
from jaxsurv.engine.runtime.lanes import in_lanes

_SAMPLE_ROWS = 512
_THIRD_OF_100_000 = 521 * 64  # so that round numbers of rows need little padding


class Matrix(Protocol):
    """An array, or anything else that hands out its rows as one."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    @property
    def T(self) -> Any: ...

    def __getitem__(self, rows: slice, /) -> np.ndarray: ...


class Standardiser(NamedTuple):
    """The solver works on (x - centre) / scale."""

    centre: np.ndarray  # [columns]
    scale: np.ndarray  # [columns]

    @classmethod
    def of(cls, x: Matrix) -> "Standardiser":
        """Bring columns to about [-1, 1]. A sample suffices: estimates do not depend on this."""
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


def block_size(rows: int, columns: int, light: bool = False) -> int:
    """Large enough to hide the cost of a call, small enough to stay in cache.

    Kernels that are `light` make no large temporaries, and so can take longer blocks. Were a long
    or wide block's size a power of two, its columns would all contend for the same cache lines.
    """
    if rows <= 512:
        return 512
    if on_accelerator() and rows > 49152:
        size = min(bucket(rows // 4), bucket((1 << 24) // (columns + 1)), 1 << 20)
        return size // 4096 * 4096 or 4096
    if columns > 32:
        return 64 + 4096
    if rows <= 49152:
        return 4096
    if light and rows >= 100_000:
        return _THIRD_OF_100_000 * (1 if rows < 1_000_000 else 2)
    return 64 + (32768 if rows > 500_000 and columns <= 12 else 16384)


def pieces(size: int, length: int) -> int:
    """Count the equal pieces, each of at least `length` rows, to cut a block into."""
    return math.gcd(size, 1 << max((size // length).bit_length() - 1, 0))


def in_pieces(step: Callable[[Any, Any], Any], running: Any, rows: Any, count: int) -> Any:
    """Fold `step` over `count` pieces of a pytree whose last axes run over rows."""
    if count == 1:
        return step(running, rows)

    def one(index: Any, running: Any) -> Any:
        def cut(leaf: Any) -> Any:
            length = leaf.shape[-1] // count
            return lax.dynamic_slice_in_dim(
                leaf, index * length, length, leaf.ndim - 1, allow_negative_indices=False
            )

        return step(running, jax.tree.map(cut, rows))

    return lax.fori_loop(0, count, one, running)


def split(values: np.ndarray, size: int, fill: Any = 0) -> np.ndarray:
    """Copy ``[rows, ...]`` into ``[blocks, size, ...]``, padding the last block with `fill`."""
    blocks = -(-len(values) // size)
    padded = aligned((blocks * size, *values.shape[1:]), values.dtype)
    padded[: len(values)] = values
    padded[len(values) :] = fill
    return padded.reshape(blocks, size, *values.shape[1:])


def cut(values: np.ndarray, size: int, fill: Any = 0) -> list[np.ndarray]:
    """Do as `split`, but copy only the last block of an array that is already `aligned`."""
    usable = len(values) > size and values.flags.c_contiguous and not values.ctypes.data % ALIGNMENT
    whole = len(values) // size * size if usable else 0
    return [*values[:whole].reshape(-1, size), *split(values[whole:], size, fill)]


def widen(values: np.ndarray, length: int) -> np.ndarray:
    wide = np.zeros(length, values.dtype)
    wide[: len(values)] = values
    return wide


def padded_width(rows: int, columns: int) -> int:
    """Add columns of zeros, so that a model with one more term seldom recompiles."""
    return bucket(columns, smallest=8) if rows <= 4096 and columns < 64 else columns + columns % 2


def split_design(
    x: Matrix, size: int, standardiser: Standardiser | None, width: int | None = None
) -> np.ndarray:
    """Put ``[rows, p]`` into ``[blocks, padded p, size]``, and standardise it, in one copy.

    Blocks are transposed because XLA multiplies them twice as fast that way.
    """
    rows, columns = x.shape
    width = padded_width(rows, columns) if width is None else width
    blocks = aligned((-(-rows // size), width, size), np.float64)
    centre, scale = standardiser or (np.zeros(columns), np.ones(columns))
    factor = 1 / scale

    def by_rows(begins: Sequence[int]) -> None:
        for begin in begins:
            part = x[begin : begin + step].T
            target = blocks[begin // size, :columns, begin % size :][:, : part.shape[1]]
            target[...] = part
            target -= centre[:, None]
            target *= factor[:, None]

    def by_columns(begins: Sequence[int]) -> None:
        for begin, (at, column) in itertools.product(begins, enumerate(x.T)):
            part = column[begin : begin + size]
            target = np.subtract(part, centre[at], out=blocks[begin // size, at, : len(part)])
            target *= factor[at]

    if isinstance(x, np.ndarray) and (x.flags.c_contiguous or rows <= size):
        # Transposing is quick only within the cache.
        step = size // pieces(size, 512 if columns > 32 else 2048)
        in_lanes(by_rows, range(0, rows, step), len(blocks))
    else:
        in_lanes(by_columns, range(0, rows, size))
    blocks[:, columns:] = 0
    blocks[-1, :, (rows - 1) % size + 1 :] = 0
    return blocks


def to_device(block_type: Callable[..., Any], *split_fields: Any) -> list[Any]:
    """Make one `block_type` on the device from each position of the split fields."""
    return put_rows([block_type(*parts) for parts in zip(*split_fields, strict=True)])


def zeros(shape: tuple[int, ...]) -> Any:
    """Start an accumulator. Only a large one is worth compiling a kernel to avoid a copy."""
    return jnp.zeros(shape) if math.prod(shape) > 1 << 20 else np.zeros(shape)


def join(parts: Iterable[Any], rows: int, times: np.ndarray | None = None) -> np.ndarray:
    """Bring per-block results to the host, unpadded, and multiplied on the right by `times`."""
    joined, begin = np.empty(0), 0
    for part in map(np.asarray, parts):
        if not begin:
            joined = np.empty((rows, *(part if times is None else times).shape[1:]), part.dtype)
        target = joined[begin : begin + len(part)]
        if times is None:
            target[...] = part[: len(target)]
        else:
            np.matmul(part[: len(target), : len(times)], times, out=target)
        begin += len(part)
    return joined


def total(parts: Iterable[Any]) -> Any:
    """Add up per-block pytrees on the host, keeping the device one block ahead."""
    running = pending = None
    with np.errstate(invalid="ignore", over="ignore"):
        for part in itertools.chain(parts, [None]):
            if pending is not None:
                done = jax.tree.map(np.asarray, pending)
                running = done if running is None else jax.tree.map(np.add, running, done)
            pending = part
    return running
