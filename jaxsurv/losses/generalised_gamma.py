"""Prentice's generalised gamma: the law of w, where exp(Qw)/Q² is gamma with shape 1/Q².

At Q = 0 it is the normal, and every function here is smooth through that point. Near it the tail
comes from Temme's uniform expansion (Mathematics of Computation 29, 1975, 1109-1114).
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsurv.losses.stable import (
    STIRLING,
    forward_mode,
    horner,
    log1mexp,
    log_event_hazard,
    log_gamma_part,
    normal_tail,
    relative_expm1,
    summed_once,
)

# Within these sizes of Q and Qw the expansion is good to 1e-12. Outside, so are 48 terms.
_NEAR_Q, _NEAR_PRODUCT, _TERMS = 0.4, 1.0, 48


def _temme_series(count: int) -> np.ndarray:
    """Expand η/μ in powers of η, where η²/2 = μ - log(1 + μ)."""
    mu, inverse = np.r_[0, 1, np.zeros(count)], np.r_[1, np.zeros(count)]
    for m in range(2, count + 2):
        inner = np.arange(2, m)
        mu[m] = (mu[m - 1] - inner * mu[inner] @ mu[m + 1 - inner]) / (m + 1)
        inverse[m - 1] = -mu[2 : m + 1] @ inverse[: m - 1][::-1]
    return inverse


_TEMME = _temme_series(28).tolist()
_REMAINDER = tuple(1 / math.factorial(n) for n in range(2, 11))


def _exp_remainder(x: Array) -> Array:
    """Compute (exp(x) - 1 - x) / x²."""
    small = jnp.abs(x) < 0.1
    far = jnp.where(small, 1, x)
    return jnp.where(
        small, horner(_REMAINDER, jnp.where(small, x, 0)), (jnp.expm1(far) - far) / far**2
    )


def _stirling_error(inverse: Array) -> Array:
    """Compute log Γ(k) less Stirling's formula, from 1/k. A small k is first raised by 8."""
    small = inverse < 0.1
    k = 1 / jnp.where(small, 1, inverse)
    near, pair = jnp.where(small, inverse, 1 / (k + 8)), k * (k + 7)
    product = pair * (pair + 6) * (pair + 10) * (pair + 12)  # k (k + 1) ... (k + 7)
    raised = (k + 7.5) * jnp.log(k + 8) - (k - 0.5) * jnp.log(k) - 8 - jnp.log(product)
    return near * horner(STIRLING, near**2) + jnp.where(small, 0, raised)


def _log_density(w: Array, q: Array) -> Array:
    return -(w**2) * _exp_remainder(q * w) - _stirling_error(q**2) - math.log(2 * math.pi) / 2


log_density = forward_mode(0, 1)(_log_density)


def _regions(w: Array, q: Array) -> tuple[Array, Array]:
    """Say whether the expansion serves, and whether the tail computed is that above w."""
    near = (jnp.abs(q) < _NEAR_Q) & (jnp.abs(q * w) < _NEAR_PRODUCT)
    below = jnp.exp(q * w) < 1 + 3 * q**2
    return near, jnp.where(near, w >= 0, below == (q < 0))


def _expanded(w: Array, q: Array, side: Array) -> Array:
    v, series = w * jnp.sqrt(2 * _exp_remainder(q * w)), jnp.asarray(_TEMME, w.dtype)

    def lower(step: Array, held: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        m = len(_TEMME) - 1 - step
        term = series[m] + (m + 1).astype(w.dtype) * q**2 * held[1]
        return term, held[0], held[2] * q * v + term

    _, second, total = jax.lax.fori_loop(0, len(_TEMME) - 1, lower, (0 * q, 0 * q, 0 * v))
    tail = normal_tail(side * v)
    hazard = jnp.exp(tail - (v**2 + math.log(2 * math.pi)) / 2)
    return jnp.log1p(side * q * total / (1 + q**2 * second) * hazard) - tail


def _plain_tail(w: Array, q: Array) -> Array:
    near, above = _regions(w, q)
    side = jnp.where(above, 1, -1).astype(w.dtype)
    expanded = _expanded(jnp.where(near, w, 0), jnp.clip(q, -1, 1), side)
    far, product = jnp.where(near, 1, q), jnp.where(near, 0, q * w)
    shape, below = 1 / far**2, jnp.exp(product) < 1 + 3 * far**2
    leading = _log_density(jnp.where(near, 0, w), q) - jnp.log(jnp.abs(far))
    direct = leading + log_gamma_part(shape, shape * jnp.exp(product), below, _TERMS)
    return jnp.where(near, expanded, direct)


def _slope_of_tail(w: Array, q: Array, log_tail: Array) -> Array:
    side = jnp.where(_regions(w, q)[1], -1, 1).astype(w.dtype)
    return side * jnp.exp(log_density(w, q) - log_tail)


_log_tail = summed_once(_plain_tail, _slope_of_tail)


def cumulative_hazard(w: Array, q: Array) -> Array:
    tail, above = _log_tail(w, q), _regions(w, q)[1]
    return -jnp.where(above, tail, log1mexp(jnp.where(above, -1, tail)))


def log_cumulative_hazard(w: Array, q: Array) -> Array:
    tail, above = _log_tail(w, q), _regions(w, q)[1]
    return jnp.where(
        above, jnp.log(-jnp.where(above, tail, -1)), log_event_hazard(jnp.where(above, -1, tail))
    )


def log_hazard(w: Array, q: Array) -> Array:
    return log_density(w, q) + cumulative_hazard(w, q)


def mean_of_exp(scale: Array, q: Array) -> Array:
    """Give the mean of exp(scale · w)."""
    finite = scale * q > -1
    x = jnp.log1p(jnp.where(finite, scale * q, 0))
    bulk = scale**2 * jnp.exp(x) * _exp_remainder(-x) / relative_expm1(x) ** 2
    errors = _stirling_error(q**2 * jnp.exp(-x)) - _stirling_error(q**2)
    return jnp.where(finite, jnp.exp(bulk - x / 2 + errors), jnp.inf)
