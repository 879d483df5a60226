"""Elementwise functions whose plain forms lose all precision in a tail."""

import jax.numpy as jnp
from jax import Array


def log_event_probability(log_hazard: Array) -> Array:
    """Compute log(1 - exp(-exp(z))): the log chance of an event, given a log cumulative hazard."""
    rare = log_hazard < -7
    hazard = jnp.exp(jnp.where(log_hazard > 7, 7, log_hazard))  # exp(-exp(7)) is already zero
    series = log_hazard - hazard / 2 + hazard**2 / 24
    return jnp.where(rare, series, jnp.log(-jnp.expm1(-jnp.where(rare, 1, hazard))))
