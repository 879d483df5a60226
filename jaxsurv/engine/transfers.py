"""Get arrays onto an accelerator with as few bytes as may be. A CPU reads the host's in place."""

import weakref
from collections.abc import Callable, Sequence
from functools import cache, wraps

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsurv.binning import aligned, bucket
from jaxsurv.engine import devices
from jaxsurv.engine.protocols import PyTree
from jaxsurv.engine.runtime.kernels import Kernel, kernel
from jaxsurv.engine.runtime.meter import metered

_FEW = 16384  # numbers, which cost less to send than a kernel costs to compile
# Columns on a device, by where JAX keeps its read-only copy of each on the host. Holding that copy
# keeps any other array from taking its place.
_originals: dict[tuple, tuple[np.ndarray, "weakref.ref[Array]"]] = {}


def upload(tree: PyTree) -> PyTree:
    return metered("upload", jax.device_put, tree)


def _place_in_memory(column: np.ndarray) -> tuple:
    return column.ctypes.data, column.shape, column.strides, column.dtype


def remember(column: Array) -> None:
    """Note a table's column that is on a device, of which a formula will see only the copy."""
    place = _place_in_memory(copy := np.asarray(column))
    _originals[place] = copy, weakref.ref(column, lambda _: _originals.pop(place, None))


def original(column: PyTree) -> PyTree:
    """Give the column on a device that this is the very copy of or, without one, itself."""
    known = _originals.get(_place_in_memory(column)) if isinstance(column, np.ndarray) else None
    found = known[1]() if known else None
    return column if found is None or found.is_deleted() else found


def put_rows(tree: PyTree) -> PyTree:
    """Move arrays whose last axis runs over rows to the chosen devices, each only once.

    A kernel on the CPU reads aligned NumPy arrays in place, and moving them only costs time.
    """
    if not (devices.several() or devices.on_accelerator()):
        return tree
    distinct = {id(leaf): leaf for leaf in jax.tree.leaves(tree)}
    places = jax.tree.map(devices.shared_by_rows, distinct) if devices.several() else None
    moved = metered("upload", jax.device_put, distinct, places)
    return jax.tree.map(lambda leaf: moved[id(leaf)], tree)


@kernel(padded=False)
def _filled(shape: tuple[int, ...], value: Array) -> Array:
    return jnp.full(shape, value)


def filled(shape: tuple[int, ...], value: float = 0.0) -> PyTree:
    """Make a constant array where the kernels run. It is new, so they may write over it."""
    if devices.on_accelerator() and np.prod(shape) > _FEW:
        return _filled(tuple(map(int, shape)), np.float64(value))
    return np.full(shape, value) if value else np.zeros(shape)


@kernel()
def _ones_then_zeros(size: int, count: Array) -> Array:
    return (jnp.arange(size) < count).astype(float)


@cache
def _all_ones_or_zeros(size: int, value: float) -> np.ndarray:
    whole = aligned((size,), float)
    whole[:] = value
    return whole


def ones_then_zeros(size: int, count: int) -> PyTree:
    """Give a block's plain weights or, with a `count` of zero, its offsets. They are shared."""
    if devices.on_accelerator():
        return _ones_then_zeros(size, np.int64(count))
    if count in (0, size):
        return _all_ones_or_zeros(size, float(count > 0))
    part = aligned((size,), float)
    part[:count], part[count:] = 1, 0
    return part


def narrowed(values: np.ndarray) -> np.ndarray:
    """Counts travel to an accelerator as bytes, if that loses nothing."""
    if not devices.on_accelerator():
        return values
    with np.errstate(invalid="ignore"):
        small = values.astype(np.uint8)
    return small if np.array_equal(small, values) else values


def where_the_rows_are(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """Compile a function of arrays for an accelerator. On a CPU, NumPy runs it and nothing waits.

    The function finds its library by an argument's `__array_namespace__`.
    """
    compiled = Kernel(function, static=0)

    @wraps(function)
    def run(*arguments: PyTree) -> PyTree:
        if not devices.on_accelerator():
            return function(*jax.tree.map(np.asarray, arguments))
        with jax.enable_x64(True):
            return compiled(*arguments)

    return run


def row_by_row(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """Do as `where_the_rows_are`, for ``function(rows, shared)`` on arrays of the host's.

    Those in `rows` have the rows on their first axis, or else a length of one there. The function
    gives arrays by row, and then totals, to which a row of zeros must add nothing.
    """
    placed = where_the_rows_are(function)

    @wraps(function)
    def run(rows: PyTree, shared: PyTree = None) -> tuple[PyTree, PyTree]:
        count = max(map(len, jax.tree.leaves(rows)))
        if not devices.on_accelerator():
            return function(rows, shared)

        def padded(part: np.ndarray) -> np.ndarray:
            spare = bucket(count, 256) - count if len(part) == count else 0
            return np.pad(part, [(0, spare), *[(0, 0)] * (part.ndim - 1)]) if spare else part

        by_row, totals = jax.device_get(placed(jax.tree.map(padded, rows), shared))
        return jax.tree.map(lambda part: part[:count], by_row), totals

    return run


@where_the_rows_are
def as_floats(values: Array) -> Array:
    return values.astype(float, copy=False)


@where_the_rows_are
def added(left: Array, right: Array) -> Array:
    return left + right


@where_the_rows_are
def end_to_end(blocks: Sequence[PyTree]) -> PyTree:
    """Join blocks into one. An array that all rows share has a length of one, and stays so."""

    def joined(*parts: Array) -> Array:
        xp = parts[0].__array_namespace__()
        return parts[0] if parts[0].shape[-1] == 1 else xp.concatenate(parts, axis=-1)

    return jax.tree.map(joined, *blocks)


@where_the_rows_are
def take_rows(block: Array, positions: Array) -> Array:
    return block[..., positions]
