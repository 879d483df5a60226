"""The delta method, with the Jacobian from autodiff."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array


def linearise(function: Callable[[Array], Any], at: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give the function's values as ``[m]`` and its Jacobian as ``[m, p]``, in float64."""

    def flat(theta: Array) -> tuple[Array, Array]:
        values = jnp.ravel(jnp.asarray(function(theta), float))
        return values, values

    with jax.enable_x64(True):
        jacobian, values = jax.jacfwd(flat, has_aux=True)(jnp.asarray(at))
        return np.asarray(values), np.asarray(jacobian)


def standard_errors(jacobian: np.ndarray, cov: np.ndarray) -> np.ndarray:
    """Give √(g V gᵀ) for each gradient g on the last axis."""
    return np.sqrt(np.maximum(np.sum((jacobian @ cov) * jacobian, axis=-1), 0))


@partial(jax.jit, static_argnums=0)
def _cells(function: Callable[..., Array], theta: Array, cov: Array, rows: Any, shared: Any) -> Any:
    values, slopes = jax.vmap(jax.value_and_grad(function), (None, 0, None))(theta, rows, shared)
    return values, jnp.sqrt(jnp.maximum(jnp.sum((slopes @ cov) * slopes, axis=1), 0))


def on_grid(
    function: Callable[..., Array],
    theta: np.ndarray,
    cov: np.ndarray,
    rows: Any,
    points: np.ndarray,
    shared: Any = None,
) -> tuple[np.ndarray, np.ndarray]:
    """Evaluate ``function(theta, (row, point), shared)`` and its error as ``[rows, points]``.

    `points` may differ by row. The work goes in pieces of a fixed size, so memory is bounded and
    one compiled kernel serves every call.
    """
    count = len(jax.tree.leaves(rows)[0])
    grid = np.broadcast_to(points, (count, points.shape[-1]))
    values, errors = np.empty(grid.size), np.empty(grid.size)
    size = 256 if grid.size <= 4096 else 8192
    with jax.enable_x64(True):
        shared = jax.device_put(shared)
        for begin in range(0, grid.size, size):
            cell = np.minimum(np.arange(begin, begin + size), grid.size - 1)
            row, column = np.divmod(cell, grid.shape[1])
            part = (jax.tree.map(lambda leaf, row=row: leaf[row], rows), grid[row, column])
            values[cell], errors[cell] = _cells(function, theta, cov, part, shared)
    return values.reshape(grid.shape), errors.reshape(grid.shape)
