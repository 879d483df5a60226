"""Rows in blocks of a fixed size, so that one compiled kernel serves any number of them."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxsurv.binning import bucket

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

    def apply(self, x: np.ndarray) -> np.ndarray:
        return (x - self.centre) / self.scale


def block_size(rows: int, columns: int) -> int:
    """Large enough to hide the cost of a call, small enough to stay in cache."""
    if rows <= 2048:
        return 512
    return 4096 if rows <= 49152 or columns > 64 else 16384


def _aligned(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    size = int(np.prod(shape)) * np.dtype(dtype).itemsize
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


def split_design(x: np.ndarray, size: int, standardiser: Standardiser) -> np.ndarray:
    """Standardise while splitting, so that the design is copied just once.

    Columns of zeros round the width up, so that a model with one more term seldom recompiles.
    """
    rows, columns = x.shape
    width = bucket(columns, smallest=8) if size <= 512 and columns < 64 else -(-columns // 4) * 4
    blocks = _aligned((-(-rows // size), size, width), np.float64)
    # NumPy is slow along a short last axis, so the constants are tiled to make it long.
    tile = 256
    centre = np.tile(widen(standardiser.centre, width), tile)
    factor = np.tile(widen(1 / standardiser.scale, width), tile)
    for index, block in enumerate(blocks):
        part = x[index * size : (index + 1) * size]
        block[: len(part), :columns] = part
        block[len(part) :, :columns] = standardiser.centre
        block[:, columns:] = 0
        long = block.reshape(size // tile, tile * width)
        long -= centre
        long *= factor
    return blocks


def to_device(split_tree: Any) -> list[Any]:
    """Turn a pytree of ``[blocks, size, ...]`` arrays into a list of pytrees on the device."""
    leaves, structure = jax.tree.flatten(split_tree)
    return jax.device_put([structure.unflatten(parts) for parts in zip(*leaves, strict=True)])


def on_accelerator(array: jax.Array) -> bool:
    return any(device.platform != "cpu" for device in array.devices())


def join(parts: Iterable[Any], rows: int) -> np.ndarray:
    """Bring per-block results back to the host, without the padding."""
    return np.concatenate([np.asarray(part) for part in parts])[:rows]
