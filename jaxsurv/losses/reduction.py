"""What the public losses share: how terms are totalled, and what bad data gives."""

import jax.numpy as jnp
from jax import Array, lax

from jaxsurv.errors import require_choice


def require_reduction(reduction: str) -> None:
    require_choice("reduction", reduction, ("sum", "mean", "none"))


def usable(amounts: Array) -> Array:
    """Mark the weights, counts or exposures that are finite and not negative."""
    return (amounts >= 0) & (amounts < jnp.inf)


def nan_unless(sound: Array, values: Array) -> Array:
    """Traced data cannot raise. A product spoils the derivatives too."""
    return values * jnp.where(jnp.all(sound), 1, jnp.nan).astype(values.dtype)


def is_flag(values: Array) -> Array:
    return (values == 0) | (values == 1)


def nan_where(unknown: Array, values: Array) -> Array:
    """Spoil these entries and their derivatives, but not the derivatives of the other entries."""

    def spoiled(_: object, change: Array) -> Array:
        return jnp.where(unknown & (jnp.abs(change) > 0), jnp.nan, jnp.zeros_like(change))

    # A linear solve is the one way to give JAX a rule for both modes of differentiation.
    zero = jnp.where(jnp.isfinite(values), values - lax.stop_gradient(values), 0)
    flag = lax.custom_linear_solve(lambda change: change, zero, spoiled, spoiled)
    return jnp.where(unknown, jnp.nan, values) + flag


def reduced(loss: Array, events: Array, sound: Array, reduction: str) -> Array:
    """`loss` is the sum or, for "none", the rows' terms. `events` is their total weight."""
    return nan_unless(
        sound, loss / jnp.where(events > 0, events, 1) if reduction == "mean" else loss
    )
