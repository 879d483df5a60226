"""What the public losses share: how terms are totalled, and what bad data gives."""

import jax.numpy as jnp
from jax import Array

from jaxsurv.errors import require_choice


def require_reduction(reduction: str) -> None:
    require_choice("reduction", reduction, ("sum", "mean", "none"))


def usable(amounts: Array) -> Array:
    """Mark the weights, counts or exposures that are finite and not negative."""
    return (amounts >= 0) & (amounts < jnp.inf)


def nan_unless(sound: Array, values: Array) -> Array:
    """Traced data cannot raise. A product spoils the derivatives too."""
    return values * jnp.where(jnp.all(sound), 1, jnp.nan).astype(values.dtype)


def reduced(loss: Array, events: Array, sound: Array, reduction: str) -> Array:
    """`loss` is the sum or, for "none", the rows' terms. `events` is their total weight."""
    return nan_unless(
        sound, loss / jnp.where(events > 0, events, 1) if reduction == "mean" else loss
    )
