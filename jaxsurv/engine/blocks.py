"""Rows in blocks of a few sizes, so that one compiled kernel serves any number of them."""

import math
from collections.abc import Callable, Iterable, Iterator

import jax
import numpy as np
from jax import lax

from jaxsurv.binning import ALIGNMENT, aligned, bucket, slices
from jaxsurv.engine import devices
from jaxsurv.engine.protocols import Block, PyTree, Total

# Were a long size a power of two, a block's columns would all contend for the same cache lines.
# The last is a third of 100,000, so that round numbers of rows need little padding.
_SMALL, _MEDIUM, _LARGE = 512, 65 * 64, 521 * 64
_MANY_ROWS, _VERY_MANY_ROWS = 49_152, 500_000
_MOST_ROWS = 1 << 20  # in an accelerator's block


def block_size(rows: int, columns: int, costly: bool = False) -> int:
    """Large enough to hide the cost of a call, small enough to stay in cache.

    Rows are `costly` if each takes several logarithms and exponentials. An accelerator has no
    cache to stay in, and takes a few equal blocks.
    """
    if rows <= _SMALL:
        return _SMALL
    if devices.on_accelerator() and rows > _MEDIUM:
        count = -(-rows // min(rows_at_once(columns + 1), _MOST_ROWS))
        return bucket(-(-rows // count), 128)
    return _MEDIUM if rows <= _MANY_ROWS or costly or columns > 32 else _LARGE


def rows_at_once(cells: int) -> int:
    """Count the rows that an accelerator has room to work on, with so many `cells` for each."""
    return 1 << max(devices.cells_at_once() // max(cells, 1), 128).bit_length() - 1


def runs_of_rows(rows: int, width: int) -> Iterator[slice]:
    """Cut rows of `width` numbers each into runs for a CPU's cache, or an accelerator's memory."""
    if not devices.on_accelerator():
        return slices(rows, width)
    size = min(rows_at_once(4 * width), _MOST_ROWS)
    return (slice(at, at + size) for at in range(0, rows, size))


def problems_at_once() -> int:
    """Count those that share a pass over the rows, as resamples or penalties do."""
    return 64 if devices.on_accelerator() else 20


def is_small(rows: int) -> bool:
    """Say whether a call costs more than the arithmetic on so many rows."""
    return rows <= _SMALL


def single_size(rows: int) -> int:
    """The size of a block that must hold all the rows."""
    size = bucket(rows, smallest=256)
    return size if rows <= 4096 else -(-rows // (size // 16)) * (size // 16)


def padded_width(rows: int, columns: int) -> int:
    """Add columns of zeros, so that most models share a few kernels.

    Compiling for another width takes as long as a fit to a million rows, so fewer take more zeros.
    """
    if rows > _VERY_MANY_ROWS:
        return _multiple(columns, 2 if columns > 8 else 4)
    if rows > _MANY_ROWS:
        return _multiple(columns, 4 if columns > 8 else 8)
    return _multiple(max(columns, 1), 8 if columns > 16 or rows <= _SMALL else 16)


def padded_times(rows: int, times: int) -> int:
    """Lengthen a table of event times, so that most cohorts share a few kernels."""
    if rows <= _SMALL:
        return bucket(times, 256)
    return 4096 if times <= 4096 else bucket(times, 16384)  # eleven years of days


def _multiple(count: int, step: int) -> int:
    return -(-count // step) * step


def pieces(size: int, length: int) -> int:
    """Count the equal pieces, each of at least `length` rows, to cut a block into."""
    return math.gcd(size, 1 << max((size // length).bit_length() - 1, 0))


def piece(tree: PyTree, index: jax.Array, count: int) -> PyTree:
    """Take one of `count` pieces of the last axes."""

    def cut(leaf: jax.Array) -> jax.Array:
        if leaf.shape[-1] == 1:
            return leaf
        length = leaf.shape[-1] // count
        return lax.dynamic_slice_in_dim(
            leaf, index * length, length, leaf.ndim - 1, allow_negative_indices=False
        )

    return jax.tree.map(cut, tree)


def in_pieces(
    step: Callable[[Total, PyTree], Total], running: Total, tree: PyTree, count: int
) -> Total:
    """Fold `step` over `count` pieces of the last axes, so that its temporaries stay in cache."""
    if count == 1:
        return step(running, tree)
    return lax.fori_loop(0, count, lambda at, total: step(total, piece(tree, at, count)), running)


def in_cache(
    step: Callable[[Total, Block], Total], running: Total, block: Block, length: int = 1024
) -> Total:
    """On a CPU, fold `step` over a long block in pieces of at least this `length`."""
    size = len(block.weight)
    whole = size <= 4 * length or devices.on_accelerator()
    return in_pieces(step, running, block, 1 if whole else pieces(size, length))


def split(values: np.ndarray, size: int, fill: np.ndarray | float = 0) -> np.ndarray:
    """Copy ``[rows, ...]`` into ``[blocks, size, ...]``, padding the last block with `fill`."""
    blocks = -(-len(values) // size)
    padded = aligned((blocks * size, *values.shape[1:]), values.dtype)
    padded[: len(values)] = values
    padded[len(values) :] = fill
    return padded.reshape(blocks, size, *values.shape[1:])


def cut(values: np.ndarray, size: int, fill: np.ndarray | float = 0) -> list[np.ndarray]:
    """Split ``[rows, ...]`` into ``[..., size]`` blocks, sharing what is already `aligned`."""
    if values.ndim > 1:
        return [np.ascontiguousarray(np.moveaxis(b, 0, -1)) for b in split(values, size, fill)]
    usable = len(values) > size and values.flags.c_contiguous and not values.ctypes.data % ALIGNMENT
    whole = len(values) // size * size if usable else 0
    return [*values[:whole].reshape(-1, size), *split(values[whole:], size, fill)]


def widen(values: np.ndarray, length: int) -> np.ndarray:
    wide = np.zeros(length, values.dtype)
    wide[: len(values)] = values
    return wide


def lengthened(tree: PyTree, rows: int) -> PyTree:
    """Repeat the last row of each ``[n, ...]`` array, on the host, until there are `rows`."""
    picks = np.arange(rows)
    return jax.tree.map(lambda leaf: np.asarray(leaf).take(picks, axis=0, mode="clip"), tree)


def join(
    parts: Iterable[PyTree],
    rows: int,
    times: np.ndarray | None = None,
    order: np.ndarray | None = None,
) -> np.ndarray:
    """Bring per-block results to the host, unpadded, and multiplied on the right by `times`.

    `order` gives the row at each position in the blocks, or -1 for none.
    """
    joined, begin = np.empty(0), 0
    for part in map(np.asarray, parts):
        if not begin:
            joined = np.zeros((rows, *(part if times is None else times).shape[1:]), part.dtype)
        run, begin = slice(begin, begin + len(part)), begin + len(part)
        if order is not None:
            real = np.flatnonzero(order[run] >= 0)
            part = part[real]
            joined[order[run][real]] = part if times is None else part[:, : len(times)] @ times
        elif times is None:
            joined[run] = part[: len(joined[run])]
        else:
            np.matmul(part[: len(joined[run]), : len(times)], times, out=joined[run])
    return joined


def add(left: Total, right: Total) -> Total:
    """Add two pytrees on the host."""
    with np.errstate(invalid="ignore", over="ignore"):
        return jax.tree.map(lambda a, b: np.asarray(a) + np.asarray(b), left, right)
