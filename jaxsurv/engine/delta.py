"""The delta method, with the Jacobian from autodiff."""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsurv.binning import bucket
from jaxsurv.engine import blocks, devices, transfers
from jaxsurv.engine.protocols import PyTree
from jaxsurv.engine.runtime.indices import require_indices_in_range
from jaxsurv.engine.runtime.kernels import kernel
from jaxsurv.errors import DataError
from jaxsurv.memory import require_memory

_FEW_CELLS, _MANY_CELLS = 256, 8192
_MOST_CELLS = 1 << 22
_NODES = 64  # that a cell's integral may have, as a guess at its memory
_MOST_WORKING_BYTES = 1 << 28
Arrays = Sequence[np.ndarray]


def _at_once(cells: int, on_cpu: int, width: int) -> int:
    """Count the cells of one call. On an accelerator, it has room for `width` numbers for each."""
    if not devices.on_accelerator() or cells <= on_cpu:
        return on_cpu
    return min(bucket(cells), blocks.rows_at_once(width), _MOST_CELLS)


def linearise(function: Callable[[Array], PyTree], at: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give the function's values as ``[m]`` and its Jacobian as ``[m, p]``, in float64."""

    def flat(theta: Array) -> Array:
        return jnp.ravel(jnp.asarray(function(theta), float))

    with jax.enable_x64(True):
        theta = jnp.asarray(at)
        try:
            program = jax.make_jaxpr(flat)(theta)
        except jax.errors.JAXTypeError:  # it needs values, as for an `if`
            run, count = flat, flat(theta).size
        else:
            count = program.out_avals[0].size

            def run(theta: Array) -> Array:
                return jax.core.eval_jaxpr(program.jaxpr, program.consts, theta)[0]

        require_memory(
            8.0 * count * (2.5 * len(at) + 8),
            f"The delta method for {count:,} values and {len(at):,} parameters",
            "Return fewer values from each call.",
        )
        if run is not flat:
            require_indices_in_range("fn", run, theta)
        try:
            jacobian, values = jax.jacfwd(lambda theta: (run(theta),) * 2, has_aux=True)(theta)
        except (TypeError, ValueError, LookupError) as error:
            raise DataError(
                "JAX cannot differentiate this function. Write it with `jax.numpy`, as in "
                "`jnp.exp` for `np.exp` or `math.exp`, and without `float(...)` or pandas."
            ) from error
        return np.asarray(values), np.asarray(jacobian)


def standard_errors(jacobian: np.ndarray, cov: np.ndarray) -> np.ndarray:
    """Give √(g V gᵀ) for each gradient g on the last axis."""
    return np.sqrt(np.maximum(np.sum((jacobian @ cov) * jacobian, axis=-1), 0))


@kernel(static=2)
def _elementwise(rule: Callable[..., Array], counts: tuple[int, ...], inputs: Array) -> list[Array]:
    ends = np.cumsum(counts)
    *estimated, known = (list(inputs[end - n : end]) for end, n in zip(ends, counts, strict=True))
    value, pull_back = jax.vjp(lambda groups: rule(*groups, known), estimated)
    slopes = jax.tree.leaves(pull_back(jnp.ones_like(value)))
    return [value, *(jnp.where(jnp.isfinite(value), slope, 0) for slope in slopes)]


def elementwise(
    rule: Callable[..., Array], estimated: Sequence[Arrays], known: Arrays
) -> tuple[np.ndarray, np.ndarray]:
    """Evaluate ``rule(*estimated, known)``, which acts on each cell of its arrays alone.

    The arrays are broadcast together. The result is the value, and its derivatives in each of the
    estimated arrays in turn, which are zero where it is not finite. One kernel serves all shapes.
    """
    groups = [*estimated, known]
    arrays, counts = [array for group in groups for array in group], tuple(map(len, groups))
    shape = np.broadcast_shapes(*map(np.shape, arrays))
    cells = int(np.prod(shape))
    size = _at_once(cells, _MANY_CELLS, len(arrays))
    inputs = np.empty((len(arrays), -(-cells // size) * size))
    inputs[:, cells:] = 1
    for row, array in zip(inputs, arrays, strict=True):
        row[:cells].reshape(shape)[...] = array
    results = np.empty((1 + len(arrays) - len(known), inputs.shape[1]))
    with jax.enable_x64(True):
        for run in (slice(at, at + size) for at in range(0, cells, size)):
            for row, found in zip(results, _elementwise(rule, counts, inputs[:, run]), strict=True):
                row[run] = found
    results = results[:, :cells].reshape(len(results), *shape)
    return results[0], results[1:]


@kernel()
def _with_slopes(
    function: Callable[..., Array], theta: Array, rows: PyTree, shared: PyTree
) -> tuple:
    if shared is None:
        return jax.vmap(jax.value_and_grad(function), (None, 0, None))(theta, rows, None)
    # In reverse, each cell would need a derivative for every entry of `shared`.
    cells = jax.vmap(function, (None, 0, None))
    return jax.jacfwd(lambda t: (cells(t, rows, shared),) * 2, has_aux=True)(theta)[::-1]


def with_gradients(
    function: Callable[..., Array],
    theta: np.ndarray,
    rows: PyTree,
    points: np.ndarray,
    shared: PyTree,
) -> tuple[np.ndarray, np.ndarray]:
    """For a few rows, give the values of `on_grid` and their ``[rows, points, p]`` gradients."""
    count = len(jax.tree.leaves(rows)[0])
    with jax.enable_x64(True):
        found = [_with_slopes(function, theta, (rows, np.full(count, at)), shared) for at in points]
    values, slopes = (np.stack(parts, axis=1) for parts in zip(*found, strict=True))
    return values, slopes


@kernel()
def _cells(
    function: Callable[..., Array], theta: Array, cov: Array, rows: PyTree, shared: PyTree
) -> PyTree:
    values, slopes = _with_slopes(function, theta, rows, shared)
    return values, jnp.sqrt(jnp.maximum(jnp.sum((slopes @ cov) * slopes, axis=1), 0))


def _working_bytes(*arguments: PyTree) -> float:
    """Ask the compiler. A call that follows finds the code compiled."""
    sizes = _cells.compiled(*arguments).memory_analysis()
    return 0.0 if sizes is None else float(sizes.temp_size_in_bytes)


def on_grid(
    function: Callable[..., Array],
    theta: np.ndarray,
    cov: np.ndarray,
    rows: PyTree,
    points: np.ndarray,
    shared: PyTree = None,
) -> tuple[np.ndarray, np.ndarray]:
    """Evaluate ``function(theta, (row, point), shared)`` and its error as ``[rows, points]``.

    `points` may differ by row. The work goes in pieces of a fixed size, so memory is bounded and
    compiled code is reused.
    """
    count = len(jax.tree.leaves(rows)[0])
    grid = np.broadcast_to(points, (count, points.shape[-1]))

    def piece(begin: int, size: int) -> tuple[np.ndarray, PyTree]:
        cell = np.minimum(np.arange(begin, begin + size), grid.size - 1)
        row, column = np.divmod(cell, grid.shape[1])
        return cell, (jax.tree.map(lambda leaf: leaf[row], rows), grid[row, column])

    values, errors = np.empty(grid.size), np.empty(grid.size)
    with jax.enable_x64(True):
        shared = transfers.upload(shared)
        size, working = _FEW_CELLS, 0.0
        # A fine quadrature rule or many parameters make each cell costly.
        for size in (_MANY_CELLS, _FEW_CELLS) if grid.size > 4096 else ():
            working = _working_bytes(function, theta, cov, piece(0, size)[1], shared)
            if working <= _MOST_WORKING_BYTES:
                break
        if size == _MANY_CELLS:
            size = _at_once(grid.size, size, int(working / size / 8) + len(theta))
        require_memory(
            working + 16.0 * grid.size,
            f"Predicting {grid.size:,} values from {len(theta):,} parameters",
            "Pass fewer rows or times.",
        )
        for begin in range(0, grid.size, size):
            cell, part = piece(begin, size)
            values[cell], errors[cell] = _cells(function, theta, cov, part, shared)
    return values.reshape(grid.shape), errors.reshape(grid.shape)


@kernel()
def _weighted(
    function: Callable[..., Array], theta: Array, cells: PyTree, weight: Array, shared: PyTree
) -> tuple[Array, Array]:
    def total(theta: Array) -> tuple[Array, Array]:
        values = jax.vmap(function, (None, (0, None), None))(theta, cells, shared)
        return weight @ values, values

    return jax.grad(total, has_aux=True)(theta)


def mean_on_grid(
    function: Callable[..., Array],
    theta: np.ndarray,
    rows: PyTree,
    share: np.ndarray,
    points: np.ndarray,
    shared: PyTree = None,
) -> tuple[np.ndarray, np.ndarray]:
    """Give the values of `on_grid`, and the ``[points, p]`` gradient of their weighted sum."""
    size = _FEW_CELLS if len(share) <= 1024 else _MANY_CELLS // 4
    size = _at_once(len(share), size, _NODES * len(theta))
    values, gradient = np.empty((len(share), len(points))), np.zeros((len(points), len(theta)))
    with jax.enable_x64(True):
        shared = transfers.upload(shared)
        for begin in range(0, len(share), size):
            wanted = np.arange(begin, begin + size)
            row = np.minimum(wanted, len(share) - 1)
            part = transfers.upload(jax.tree.map(lambda leaf, row=row: leaf[row], rows))  # type: ignore[misc]
            weight = transfers.upload(share[row] * (row == wanted))
            for at, point in enumerate(points):
                slope, values[row, at] = _weighted(function, theta, (part, point), weight, shared)
                gradient[at] += np.asarray(slope)
    return values, gradient
