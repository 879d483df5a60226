"""Distributions of survival time, and the censored likelihood that they share.

Each function takes a positive time, a linear predictor and the family's one extra parameter.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.nn import log_sigmoid
from jax.scipy.special import erfc, gammaln

from jaxsurv.losses.stable import log_gamma_tail, relative_expm1

Curve = Callable[[Array, Array, Array], Array]


class Family(NamedTuple):
    extra: str | None  # the name of the extra parameter
    log_hazard: Curve
    cumulative_hazard: Curve
    mean: Callable[[Array, Array], Array]

    @property
    def extras(self) -> tuple[str, ...]:
        return () if self.extra is None else (self.extra,)


def censored_loglik(
    log_hazard: Callable[[Array], Array],
    hazard_between: Callable[[Array | None, Array], Array],
    start: Array | None,
    stop: Array,
    event: Array,
) -> Array:
    """Give the log-likelihood of surviving (start, stop], and then failing if `event`."""
    at_exit = log_hazard(jnp.where(stop > 0, stop, jnp.where(event, 1e-300, 1)))
    return jnp.where(event, at_exit, 0) - hazard_between(start, stop)


def difference(cumulative: Callable[[Array], Array], start: Array | None, stop: Array) -> Array:
    """Accumulate hazard over (start, stop], never evaluating at zero, where logs would fail."""
    safe = jnp.where(stop > 0, stop, 1)
    total = jnp.where(stop > 0, cumulative(safe), 0)
    if start is None:
        return total
    return total - jnp.where(start > 0, cumulative(jnp.where(start > 0, start, safe)), 0)


def _log_location_scale(
    log_hazard: Callable[[Array], Array],
    cumulative_hazard: Callable[[Array], Array],
    mean: Callable[[Array], Array],
) -> Family:
    """Make log T = η + σZ from the hazard of Z and the mean of exp(σZ)."""

    def z(t: Array, eta: Array, log_scale: Array) -> Array:
        return (jnp.log(t) - eta) * jnp.exp(-log_scale)

    return Family(
        "log(scale)",
        lambda t, eta, log_scale: log_hazard(z(t, eta, log_scale)) - log_scale - jnp.log(t),
        lambda t, eta, log_scale: cumulative_hazard(z(t, eta, log_scale)),
        lambda eta, log_scale: jnp.exp(eta) * mean(jnp.exp(log_scale)),
    )


def _normal_tail(z: Array) -> Array:
    """Give -log(1 - Φ(z)); far out, from Laplace's continued fraction."""
    near, far = jnp.where(z < 25, z, 0), jnp.where(z < 25, 25, z)
    fraction = far
    for n in range(8, 0, -1):
        fraction = far + n / fraction
    smaller = erfc(jnp.where(near < 0, -near, near) / np.sqrt(2)) / 2
    direct = jnp.where(near < 0, -jnp.log1p(-smaller), -jnp.log(jnp.where(near < 0, 1, smaller)))
    return jnp.where(z < 25, direct, (far**2 + np.log(2 * np.pi)) / 2 + jnp.log(fraction))


def _gamma_cumulative(t: Array, eta: Array, log_shape: Array) -> Array:
    return -log_gamma_tail(*jnp.broadcast_arrays(jnp.exp(log_shape), jnp.log(t) - eta))


def _gamma_log_hazard(t: Array, eta: Array, log_shape: Array) -> Array:
    shape, z = jnp.exp(log_shape), jnp.log(t) - eta
    log_density = shape * z - jnp.exp(z) - gammaln(shape) - jnp.log(t)
    return log_density + _gamma_cumulative(t, eta, log_shape)


def _gompertz_mean(eta: Array, slope: Array) -> Array:
    """Average the quantile function over log H, by the trapezoid rule."""
    u = np.arange(-36, 4, 0.2)
    safe = jnp.where(slope == 0, 1e-100, jnp.abs(slope))
    times = jnp.log1p(safe * jnp.exp(u - eta)) / safe
    return jnp.where(slope < 0, jnp.inf, 0.2 * np.exp(u - np.exp(u)) @ times)


FAMILIES = {
    "exponential": Family(
        None,
        lambda t, eta, *_: -eta,
        lambda t, eta, *_: t * jnp.exp(-eta),
        lambda eta, _: jnp.exp(eta),
    ),
    "weibull": _log_location_scale(lambda z: z, jnp.exp, lambda scale: jnp.exp(gammaln(1 + scale))),
    "lognormal": _log_location_scale(
        lambda z: _normal_tail(z) - (z**2 + np.log(2 * np.pi)) / 2,
        _normal_tail,
        lambda scale: jnp.exp(scale**2 / 2),
    ),
    "loglogistic": _log_location_scale(
        log_sigmoid,
        lambda z: -log_sigmoid(-z),
        lambda scale: jnp.where(scale < 1, 1 / jnp.sinc(scale), jnp.inf),
    ),
    "gamma": Family(
        "log(shape)",
        _gamma_log_hazard,
        _gamma_cumulative,
        lambda eta, log_shape: jnp.exp(eta + log_shape),
    ),
    "gompertz": Family(
        "slope",
        lambda t, eta, slope: eta + slope * t,
        lambda t, eta, slope: t * jnp.exp(eta) * relative_expm1(slope * t),
        _gompertz_mean,
    ),
}
