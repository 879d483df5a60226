"""Elementwise functions whose plain forms lose all precision in a tail."""

import math
from collections.abc import Callable, Sequence
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import erfc, gammaln

Elementwise = Callable[..., Array]
STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360)


def horner(coefficients: Sequence[float | Array], x: Array) -> Array:
    total = coefficients[-1] * x
    for coefficient in coefficients[-2:0:-1]:
        total = (total + coefficient) * x
    return total + coefficients[0]


def log1mexp(x: Array) -> Array:
    """Compute log(1 - exp(x))."""
    near = x > -0.7
    return jnp.where(near, jnp.log(-jnp.expm1(x)), jnp.log1p(-jnp.exp(jnp.where(near, -1, x))))


def log_event_hazard(log_chance: Array) -> Array:
    """Invert `log_event_probability`."""
    rare = log_chance < -18
    usual = jnp.log(-log1mexp(jnp.where(rare, -1, log_chance)))
    return jnp.where(rare, log_chance + jnp.exp(log_chance) / 2, usual)


def normal_tail(z: Array) -> Array:
    """Give -log(1 - Φ(z)); far out, from Laplace's continued fraction."""
    near, far = jnp.where(z < 25, z, 0), jnp.where(z < 25, 25, z)
    fraction = far
    for n in range(8, 0, -1):
        fraction = far + n / fraction
    smaller = erfc(jnp.where(near < 0, -near, near) / np.sqrt(2)) / 2
    direct = jnp.where(near < 0, -jnp.log1p(-smaller), -jnp.log(jnp.where(near < 0, 1, smaller)))
    return jnp.where(z < 25, direct, (far**2 + np.log(2 * np.pi)) / 2 + jnp.log(fraction))


def normal_log_hazard(z: Array) -> Array:
    return normal_tail(z) - (z**2 + np.log(2 * np.pi)) / 2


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


def log_gamma_part(shape: Array, x: Array, below: Array, terms: Array | int) -> Array:
    """Compute the log of a gamma tail over x^shape exp(-x) / Γ(shape).

    Where x is `below` shape + 3, that is the lower tail, by its power series. Elsewhere it is the
    upper, by Legendre's continued fraction (DLMF 8.7.1 and 8.9.2).
    """
    low, high = jnp.where(below, x, 1), jnp.where(below, shape + 3, x)

    def earlier(step: Array, last_two: tuple[Array, Array]) -> tuple[Array, Array]:
        n, tail = jnp.asarray(terms - step, x.dtype), last_two[0]
        top = jnp.where(below, (1 + tail) * low, n * (n - shape))
        return top / jnp.where(below, shape + n, high + 2 * n + 1 - shape - tail), tail

    # The one before is kept, or XLA would write over it, in a loop that it does not vectorise.
    tail, before = jax.lax.fori_loop(0, terms, earlier, (jnp.zeros_like(low),) * 2)
    tail += 0 * before
    return jnp.log(jnp.where(below, 1 + tail, 1) / jnp.where(below, shape, high + 1 - shape - tail))


def _derivatives(function: Callable[[Array], Array], order: int, at: Array) -> tuple[Array, ...]:
    if not order:
        return (function(at),)
    lower, higher = jax.jvp(partial(_derivatives, function, order - 1), (at,), (jnp.ones_like(at),))
    return (*lower, higher[-1])


def summed_once(function: Elementwise, slope: Elementwise) -> Elementwise:
    """Differentiate a costly ``function(w, q)`` to any order, with one run of its loops.

    Its slope in w must be known, as ``slope(w, q, value)``. A tail's is its density.
    """

    @partial(jax.custom_jvp, nondiff_argnums=(0,))
    @partial(jax.jit, static_argnums=0)
    def in_q(order: int, w: Array, q: Array) -> tuple[Array, ...]:
        return _derivatives(partial(function, w), order, q)

    @in_q.defjvp
    def slopes(order: int, primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
        w, q = primals
        series = in_q(order + 1, w, q)

        def in_w(change: Array) -> Array:
            value = horner([own / math.factorial(n) for n, own in enumerate(series)], change)
            return slope(w, q + change, value)

        pairs = zip(_derivatives(in_w, order, 0 * q), series[1:], strict=True)
        return series[:-1], tuple(by_w * tangents[0] + by_q * tangents[1] for by_w, by_q in pairs)

    return lambda w, q: in_q(0, w, jnp.asarray(q, w.dtype))[0]


def _summed_part(log_x: Array, shape: Array) -> Array:
    x = jnp.exp(log_x)
    terms = (35 + 9 * jnp.sqrt(jnp.minimum(jnp.max(shape), 1e6))).astype(jnp.int32)
    return log_gamma_part(shape, x, x < shape + 3, terms)


def _slope_of_part(log_x: Array, shape: Array, part: Array) -> Array:
    x = jnp.exp(log_x)
    return jnp.where(x < shape + 3, 1, -1) * jnp.exp(-part) + x - shape


_gamma_part = summed_once(_summed_part, _slope_of_part)


def _log_gamma_tail(shape: Array, log_x: Array) -> Array:
    """JAX's own has no second derivative in the shape, and underflows."""
    return shape * log_x - jnp.exp(log_x) - gammaln(shape) + _gamma_part(log_x, shape)


def log_gamma_tail(shape: Array, log_x: Array) -> Array:
    """Compute log Q(shape, x), the upper tail of the gamma distribution."""
    tail, below = _log_gamma_tail(shape, log_x), jnp.exp(log_x) < shape + 3
    return jnp.where(below, log1mexp(jnp.where(below, tail, -1)), tail)


def log_gamma_hazard(shape: Array, log_x: Array) -> Array:
    """Compute log(-log Q(shape, x))."""
    tail, below = _log_gamma_tail(shape, log_x), jnp.exp(log_x) < shape + 3
    return jnp.where(below, log_event_hazard(tail), jnp.log(-tail))
