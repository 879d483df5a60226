"""Times and labels that need more digits than JAX's default type has."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

# Rounding matters once neighbouring numbers are further apart than this share of the times' range.
_NEGLIGIBLE = 1e-3


class TwoParts(NamedTuple):
    """Numbers as a sum. They sort by the first part, and then by the second."""

    rounded: Any
    remainder: Any  # NaN where the number was already rounded when it came

    def take(self, at: Any) -> "TwoParts":
        return TwoParts(self.rounded[at], self.remainder[at])

    def at_most(self, other: "TwoParts") -> Array:
        tied = (self.rounded == other.rounded) & ~(self.remainder > other.remainder)
        return (self.rounded < other.rounded) | tied

    def may_differ(self, other: "TwoParts") -> Array:
        """Mark the pairs that are equal as far as their digits are known, but no further."""
        return (self.rounded == other.rounded) & jnp.isnan(self.remainder + other.remainder)


def two_parts(values: Any) -> TwoParts:
    """Concrete values are split on the host, before anything can round them."""
    xp: Any
    try:
        values, xp = np.asarray(values), np
    except jax.errors.TracerArrayConversionError:
        values, xp = jnp.asarray(values), jnp
    default = jax.dtypes.canonicalize_dtype(float)
    floating = jnp.issubdtype(values.dtype, jnp.floating)
    if floating and values.dtype.itemsize < 8:
        rounded = values.astype(np.float32)
        return TwoParts(rounded, xp.full_like(rounded, np.nan))
    rounded = values.astype(default)
    if floating:
        exact, nearest = (xp.where(xp.isfinite(rounded), part, 0) for part in (values, rounded))
        return TwoParts(rounded, (exact - nearest).astype(default))
    whole = np.dtype(np.longdouble) if xp is np else jax.dtypes.canonicalize_dtype(int)
    return TwoParts(rounded, (values.astype(whole) - rounded.astype(whole)).astype(default))


def count_at_most(table: TwoParts, values: TwoParts, begin: Any, end: Any) -> Array:
    """Search the sorted `table` from `begin` to `end`. Give the place after those at most equal."""
    steps, table = len(table.rounded).bit_length(), jax.tree.map(jnp.asarray, table)

    def halve(step: Array, passed: Array) -> Array:
        further = passed + (1 << (steps - 1 - step)).astype(passed.dtype)
        return jnp.where(
            (further <= end) & table.take(further - 1).at_most(values), further, passed
        )

    shape = jnp.broadcast_shapes(jnp.shape(begin), values.rounded.shape)
    return lax.fori_loop(0, steps, halve, jnp.broadcast_to(jnp.int32(begin), shape))


def skips_integers(values: Array) -> Array:
    """Mark the floats so large that different whole numbers may have been rounded to them."""
    if not jnp.issubdtype(values.dtype, jnp.floating):
        return jnp.zeros(values.shape, bool)
    return jnp.isfinite(values) & (jnp.abs(values) >= 2.0 ** (jnp.finfo(values.dtype).nmant + 1))


def wrapped_round(times: Array) -> Array:
    """Mark the 32-bit integers so far below zero that they must be what is left of larger ones."""
    if times.dtype != jnp.int32:
        return jnp.zeros(times.shape, bool)
    return times < -(2**24)


def too_coarse(times: Any, length: Any, dtype: Any) -> Any:
    """Say whether rounding such `times` to `dtype` matters beside this positive `length`."""
    return (length > 0) & (abs(times) * float(jnp.finfo(dtype).eps) > _NEGLIGIBLE * length)


def ties_in_doubt(times: Array, among: Array) -> Array:
    """Mark the `times` at which a tie may be the work of rounding, given the range of `among`."""
    if not jnp.issubdtype(times.dtype, jnp.floating):
        return jnp.zeros(times.shape, bool)
    finite = jnp.isfinite(among)
    length = jnp.max(among, where=finite, initial=-jnp.inf) - jnp.min(
        among, where=finite, initial=jnp.inf
    )
    return skips_integers(times) | (jnp.isfinite(times) & too_coarse(times, length, times.dtype))
