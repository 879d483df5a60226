"""An objective from any JAX loss, differentiated as a whole."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsurv.engine.newton import Curvature

# loss(theta, data). It is a static argument under jit, so it must hash by value.
Loss = Callable[[Array, Any], Array]
_DIRECTIONS_AT_ONCE = 64


def columns_of_derivative(function: Callable[[Array], Any], theta: Array) -> Any:
    """Differentiate along one parameter at a time, which bounds memory. Results lead with p."""
    return lax.map(jax.linearize(function, theta)[1], jnp.eye(len(theta), dtype=theta.dtype))


def jacobian(function: Callable[[Array], Array], theta: Array) -> Array:
    """Do as `jax.jacfwd`, but along a few parameters at a time where they are many."""
    if len(theta) <= _DIRECTIONS_AT_ONCE:
        return jax.jacfwd(function)(theta)
    along, directions = jax.linearize(function, theta)[1], jnp.eye(len(theta), dtype=theta.dtype)
    return jnp.moveaxis(lax.map(along, directions, batch_size=_DIRECTIONS_AT_ONCE), 0, -1)


@partial(jax.jit, static_argnums=0)
def _value_and_gradient(loss: Loss, theta: Array, data: Any) -> tuple[Array, Array]:
    return jax.value_and_grad(loss)(theta, data)


@partial(jax.jit, static_argnums=0)
def _hessian(loss: Loss, theta: Array, data: Any) -> Array:
    return columns_of_derivative(lambda theta: jax.grad(loss)(theta, data), theta)


def hessian(loss: Loss, theta: np.ndarray, data: Any) -> np.ndarray:
    matrix = np.asarray(_hessian(loss, theta, data)) if len(theta) else np.zeros((0, 0))
    return (matrix + matrix.T) / 2


class AutodiffPoint:
    """A loss at one parameter vector. `gross` is the size of its curvature at an ordinary point."""

    def __init__(self, loss: Loss, data: Any, theta: np.ndarray, gross: Any = 0.0) -> None:
        self.function, self.data, self.theta, self._gross = loss, data, theta, gross
        value, gradient = _value_and_gradient(loss, theta, data)
        self.loss, self.gradient = float(value), np.asarray(gradient)

    @property
    def whole(self) -> tuple[Loss, Any]:
        return self.function, self.data

    @cached_property
    def curvature(self) -> Curvature:
        matrix = hessian(self.function, self.theta, self.data)
        return Curvature(matrix, np.maximum(np.abs(np.diag(matrix)), self._gross))


@partial(jax.jit, static_argnums=0)
def log_determinant_gradient(loss: Loss, data: Any, theta: Array, root: Array) -> Array:
    """Differentiate log det H(θ), given H⁻¹ = root rootᵀ.

    By Jacobi's formula this is the gradient of Σ vᵀH(θ)v over the columns v of `root`.
    """

    def bend(theta: Array, direction: Array) -> Array:
        def slope(theta: Array) -> Array:
            return jax.jvp(lambda theta: loss(theta, data), (theta,), (direction,))[1]

        return jax.jvp(slope, (theta,), (direction,))[1]

    return lax.map(partial(jax.grad(bend), theta), root.T).sum(axis=0)
