"""Distributions of survival time, and the censored likelihood that they share.

Each function takes a positive time, a linear predictor and the family's extra parameters.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.nn import log_sigmoid
from jax.scipy.special import gammaln

from jaxsurv.losses import generalised_gamma, stable
from jaxsurv.losses.stable import log_event_hazard, normal_tail, relative_expm1

Curve = Callable[..., Array]


class Family(NamedTuple):
    """A closed form for each, where autodiff of one of them would be slow, or cancel in a tail."""

    extras: tuple[str, ...]  # the names of the extra parameters
    log_hazard: Curve
    cumulative_hazard: Curve
    log_cumulative: Curve
    mean: Curve  # without the time
    log_density: Curve | None = None  # where that is much cheaper than the hazard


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


def log_difference(log_cumulative: Callable[[Array], Array], start: Array, stop: Array) -> Array:
    """Give the logarithm of `difference`, for a positive `stop`, without underflow."""
    late, early = log_cumulative(stop), log_cumulative(jnp.where(start > 0, start, stop))
    return late + jnp.log(-jnp.expm1(jnp.where(start > 0, early - late, -1000)))


def _log_location_scale(standard: Family) -> Family:
    """Make log T = η + σZ from the law of Z. Its `mean` is that of exp(σZ)."""

    def of(curve: Curve) -> Curve:
        return lambda t, eta, log_scale, *more: curve(
            (jnp.log(t) - eta) * jnp.exp(-log_scale), *more
        )

    def per_time(curve: Curve) -> Curve:
        return lambda t, *own: of(curve)(t, *own) - own[1] - jnp.log(t)

    return Family(
        ("log(scale)", *standard.extras),
        per_time(standard.log_hazard),
        of(standard.cumulative_hazard),
        of(standard.log_cumulative),
        lambda eta, log_scale, *more: jnp.exp(eta) * standard.mean(jnp.exp(log_scale), *more),
        None if standard.log_density is None else per_time(standard.log_density),
    )


def _from_tails(tail: Callable[[Array], Array]) -> Curve:
    """Give log H of a symmetric law, from its H. Below zero, that goes by the other tail."""

    def log_cumulative(z: Array) -> Array:
        outer = tail(jnp.where(z < 0, -z, z))
        return jnp.where(z < 0, log_event_hazard(-outer), jnp.log(outer))

    return log_cumulative


def _logistic_tail(z: Array) -> Array:
    return -log_sigmoid(-z)


EXTREME = Family((), lambda z: z, jnp.exp, lambda z: z, lambda scale: jnp.exp(gammaln(1 + scale)))
NORMAL = Family(
    (), stable.normal_log_hazard, normal_tail, _from_tails(normal_tail), lambda s: jnp.exp(s**2 / 2)
)
LOGISTIC = Family(
    (),
    log_sigmoid,
    _logistic_tail,
    _from_tails(_logistic_tail),
    lambda scale: jnp.where(scale < 1, 1 / jnp.sinc(scale), jnp.inf),
)
_PRENTICE = Family(
    ("Q",),
    generalised_gamma.log_hazard,
    generalised_gamma.cumulative_hazard,
    generalised_gamma.log_cumulative_hazard,
    generalised_gamma.mean_of_exp,
    generalised_gamma.log_density,
)


def _gamma_arguments(t: Array, eta: Array, log_shape: Array) -> list[Array]:
    return jnp.broadcast_arrays(jnp.exp(log_shape), jnp.log(t) - eta)


def _gamma_cumulative(t: Array, eta: Array, log_shape: Array) -> Array:
    return -stable.log_gamma_tail(*_gamma_arguments(t, eta, log_shape))


def _gamma_log_density(t: Array, eta: Array, log_shape: Array) -> Array:
    shape, z = jnp.exp(log_shape), jnp.log(t) - eta
    return shape * z - jnp.exp(z) - gammaln(shape) - jnp.log(t)


def _gamma_log_hazard(t: Array, eta: Array, log_shape: Array) -> Array:
    return _gamma_log_density(t, eta, log_shape) + _gamma_cumulative(t, eta, log_shape)


def _gompertz_mean(eta: Array, slope: Array) -> Array:
    """Average the quantile function over log H, by the trapezoid rule."""
    u = np.arange(-36, 4, 0.2)
    safe = jnp.where(slope == 0, 1e-100, jnp.abs(slope))
    times = jnp.log1p(safe * jnp.exp(u - eta)) / safe
    return jnp.where(slope < 0, jnp.inf, 0.2 * np.exp(u - np.exp(u)) @ times)


FAMILIES = {
    "exponential": Family(
        (),
        lambda t, eta: -eta,
        lambda t, eta: t * jnp.exp(-eta),
        lambda t, eta: jnp.log(t) - eta,
        jnp.exp,
    ),
    "weibull": _log_location_scale(EXTREME),
    "lognormal": _log_location_scale(NORMAL),
    "loglogistic": _log_location_scale(LOGISTIC),
    "gamma": Family(
        ("log(shape)",),
        _gamma_log_hazard,
        _gamma_cumulative,
        lambda *own: stable.log_gamma_hazard(*_gamma_arguments(*own)),
        lambda eta, log_shape: jnp.exp(eta + log_shape),
        _gamma_log_density,
    ),
    "gompertz": Family(
        ("slope",),
        lambda t, eta, slope: eta + slope * t,
        lambda t, eta, slope: t * jnp.exp(eta) * relative_expm1(slope * t),
        lambda t, eta, slope: eta + jnp.log(t * relative_expm1(slope * t)),
        _gompertz_mean,
    ),
    "gengamma": _log_location_scale(_PRENTICE),
}
