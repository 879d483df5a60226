"""Elementwise functions whose plain forms lose all precision in a tail."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln

Elementwise = Callable[..., Array]


def log_event_probability(log_hazard: Array) -> Array:
    """Compute log(1 - exp(-exp(z))): the log chance of an event, given a log cumulative hazard."""
    rare = log_hazard < -7
    hazard = jnp.exp(jnp.where(log_hazard > 7, 7, log_hazard))  # exp(-exp(7)) is already zero
    series = log_hazard - hazard / 2 + hazard**2 / 24
    return jnp.where(rare, series, jnp.log(-jnp.expm1(-jnp.where(rare, 1, hazard))))


def relative_expm1(x: Array) -> Array:
    """Compute (exp(x) - 1) / x, which is 1 at zero."""
    small = jnp.abs(x) < 1e-2
    safe = jnp.where(small, 1, x)
    series = 1 + x / 2 * (1 + x / 3 * (1 + x / 4 * (1 + x / 5 * (1 + x / 6 * (1 + x / 7)))))
    return jnp.where(small, series, jnp.expm1(safe) / safe)


def forward_mode(*differentiable: int) -> Callable[[Elementwise], Elementwise]:
    """Differentiate an elementwise function in these arguments by forward mode, to any order.

    Reverse mode then keeps one slope per argument instead of every intermediate, compiles far
    sooner, and can pass through a loop of unknown length.
    """

    def decorate(function: Elementwise) -> Elementwise:
        wrapped = jax.custom_jvp(function)

        def slope(position: int, *values: Array) -> Array:
            def along(x: Array) -> Array:
                return function(*values[:position], x, *values[position + 1 :])

            return jax.jvp(along, (values[position],), (jnp.ones_like(values[position]),))[1]

        @wrapped.defjvp
        def rule(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
            parts = [decorate(partial(slope, at))(*primals) * tangents[at] for at in differentiable]
            return wrapped(*primals), sum(parts[1:], parts[0])

        return wrapped

    return decorate


@forward_mode(0, 1)
def log_gamma_tail(shape: Array, log_x: Array) -> Array:
    """Compute log Q(shape, x), the upper tail of the gamma distribution.

    JAX's own has no second derivative in the shape, and underflows. This is the power series
    below x = shape + 3 and Legendre's continued fraction above (DLMF 8.7.1 and 8.9.2).
    """
    x = jnp.exp(log_x)
    below = x < shape + 3
    low, high = jnp.where(below, x, 1), jnp.where(below, shape + 3, x)
    terms = (35 + 9 * jnp.sqrt(jnp.minimum(jnp.max(shape), 1e6))).astype(jnp.int32)

    def earlier(step: Array, tails: tuple[Array, Array]) -> tuple[Array, Array]:
        n = (terms - step).astype(x.dtype)
        return 1 + tails[0] * low / (shape + n), n * (n - shape) / (
            high + 2 * n + 1 - shape - tails[1]
        )

    series, fraction = jax.lax.fori_loop(
        0, terms, earlier, (jnp.ones_like(low), jnp.zeros_like(low))
    )
    leading = shape * log_x - x - gammaln(shape)
    lower = jnp.exp(jnp.where(below, leading + jnp.log(series / shape), -1))
    return jnp.where(below, jnp.log1p(-lower), leading - jnp.log(high + 1 - shape - fraction))
