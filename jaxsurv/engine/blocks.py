"""Rows in blocks of a fixed size, so that one compiled kernel serves any number of them."""

import itertools
import math
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsurv.binning import bucket
from jaxsurv.engine.devices import on_accelerator, put_rows

_ALIGNMENT = 64  # bytes; XLA adopts an aligned CPU buffer without copying it
_SAMPLE_ROWS = 512


class Standardiser(NamedTuple):
    """The solver works on (x - centre) / scale."""

    centre: np.ndarray  # [columns]
    scale: np.ndarray  # [columns]

    @classmethod
    def of(cls, x: np.ndarray) -> "Standardiser":
        """Bring columns to about [-1, 1]. A sample suffices: estimates do not depend on this."""
        sample = np.sort(x[:: max(len(x) // _SAMPLE_ROWS, 1)], axis=0)
        # A value that occurs, so that a constant column becomes exactly zero.
        centre = sample[(len(sample) - 1) // 2]
        reach = np.maximum(sample[-1] - centre, centre - sample[0])
        for column in np.flatnonzero(reach == 0):
            reach[column] = np.abs(x[:, column] - centre[column]).max() or 1
        # Powers of two scale without rounding.
        return cls(centre, np.exp2(np.round(np.log2(reach))))

    def with_intercept(self) -> np.ndarray:
        """Give the matrix that converts an intercept and standardised coefficients back."""
        back = np.diag(np.r_[1, 1 / self.scale])
        back[0, 1:] = -self.centre / self.scale
        return back

    def apply(self, x: np.ndarray) -> np.ndarray:
        return (x - self.centre) / self.scale


def block_size(rows: int, columns: int) -> int:
    """Large enough to hide the cost of a call, small enough to stay in cache."""
    if rows <= 512:
        return 512
    if on_accelerator() and rows > 49152:
        return (
            min(bucket(rows // 4), bucket((1 << 24) // (columns + 1)), 1 << 20) // 4096 * 4096
            or 4096
        )
    if rows <= 49152 or columns > 32:
        return 4096
    return 32768 if rows > 500_000 and columns <= 12 else 16384


def _aligned(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.empty(size + _ALIGNMENT, np.uint8)
    skip = -raw.ctypes.data % _ALIGNMENT
    return raw[skip : skip + size].view(dtype).reshape(shape)


def split(values: np.ndarray, size: int, fill: Any = 0) -> np.ndarray:
    """Copy ``[rows, ...]`` into ``[blocks, size, ...]``, padding the last block with `fill`."""
    blocks = -(-len(values) // size)
    padded = _aligned((blocks * size, *values.shape[1:]), values.dtype)
    padded[: len(values)] = values
    padded[len(values) :] = fill
    return padded.reshape(blocks, size, *values.shape[1:])


def widen(values: np.ndarray, length: int) -> np.ndarray:
    return np.concatenate([values, np.zeros(length - len(values), values.dtype)])


def padded_width(rows: int, columns: int) -> int:
    """Add columns of zeros, so that a model with one more term seldom recompiles."""
    return bucket(columns, smallest=8) if rows <= 4096 and columns < 64 else columns + columns % 2


def split_design(
    x: np.ndarray, size: int, standardiser: Standardiser, width: int | None = None
) -> np.ndarray:
    """Standardise ``[rows, p]`` into ``[blocks, padded p, size]``, in one copy.

    Blocks are transposed because XLA multiplies them twice as fast that way.
    """
    rows, columns = x.shape
    width = padded_width(rows, columns) if width is None else width
    blocks = _aligned((-(-rows // size), width, size), np.float64)
    centre, factor = standardiser.centre[:, None], 1 / standardiser.scale[:, None]
    # Transposing is quick only within the cache.
    step = size if x.flags.f_contiguous else min(size, 512 if columns > 32 else 2048)
    for begin in range(0, rows, step):
        part = x[begin : begin + step].T
        target = blocks[begin // size, :columns, begin % size :][:, : part.shape[1]]
        target[...] = part
        target -= centre
        target *= factor
    blocks[:, columns:] = 0
    blocks[-1, :, (rows - 1) % size + 1 :] = 0
    return blocks


def to_device(block_type: Callable[..., Any], *split_fields: Any) -> list[Any]:
    """Make one `block_type` on the device from each position of the split fields."""
    return put_rows([block_type(*parts) for parts in zip(*split_fields, strict=True)])


def zeros(shape: tuple[int, ...]) -> Any:
    """Start an accumulator. Only a large one is worth compiling a kernel to avoid a copy."""
    return jnp.zeros(shape) if math.prod(shape) > 1 << 20 else np.zeros(shape)


def join(parts: Iterable[Any], rows: int) -> np.ndarray:
    """Bring per-block results back to the host, without the padding."""
    return np.concatenate([np.asarray(part) for part in parts])[:rows]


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
