"""Efron's adjustment for tied events, at a cost that does not grow with their number."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxsurv.losses.stable import STIRLING, forward_mode, horner

# Stirling's series reaches double precision once this many terms are taken out of it.
_DIRECT_TERMS = 8


def _mean_log(v: Array) -> Array:
    """Average log(1 - u) over 0 < u < v. The closed form is 0/0 at zero."""
    small = v < 1e-3
    safe = jnp.where(small, 0.5, v)
    series = -v * horner((1 / 2, 1 / 6, 1 / 12, 1 / 20, 1 / 30), v)
    return jnp.where(small, series, -1 - (1 - safe) / safe * jnp.log1p(-safe))


def _last_terms(step: Array, count: Array) -> Array:
    product = jnp.ones_like(step)
    for back in range(1, _DIRECT_TERMS + 1):
        product *= 1 - jnp.maximum(count - back, 0) * step
    return jnp.log(product)


@forward_mode(0)
@jax.jit
def efron_adjustment(share: Array, count: Array) -> Array:
    """Average log(1 - share * j / count) over j = 0, ..., count - 1, elementwise.

    `share` is the part of the risk set's score that fails. The last few terms are multiplied
    out and the rest summed by the Euler-Maclaurin formula. The equivalent difference of two
    log-gammas would cancel badly in a large risk set.
    """
    count = jnp.maximum(count, 1)
    step = share / count
    rest = jnp.maximum(count - _DIRECT_TERMS, 0)
    reach = rest * step
    far = step / (1 - reach)
    ends = step * horner(STIRLING, step * step) - far * horner(STIRLING, far * far)
    smooth = rest * _mean_log(reach) - jnp.log1p(-reach) / 2 + ends
    return (_last_terms(step, count) + smooth) / count
