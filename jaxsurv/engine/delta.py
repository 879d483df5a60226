"""The delta method, with the Jacobian from autodiff."""

from collections.abc import Callable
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
