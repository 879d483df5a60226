"""Exact Hessians in linear time, for losses that depend on rows only through sums.

Let each row have a score η = xβ, and let the loss be Σₖ φ(sumsₖ) + own(η), where the sums and
`own` add up terms of one row each. Then the Hessian in β is

    Xᵀ diag(c) X + Σₖ Aₖᵀ ∇²φₖ Aₖ,    Aₖ = ∂sumsₖ/∂β,

with c the second derivative in η while ∇φ is held fixed. Autodiff supplies every factor; this
module only arranges them so that no rows × p × p array is formed.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax


def elementwise(function: Callable[[Array], Any], values: Array) -> Any:
    """Differentiate a function whose every output depends on the matching input alone."""
    return jax.jvp(function, (values,), (jnp.ones_like(values),))[1]


def second_order(function: Callable[..., Array]) -> Callable[..., Array]:
    """Replace an elementwise function by its parabola in the first argument, where it is called.

    The value and two derivatives are unchanged, and each is traced and compiled just once, however
    they are asked for later. Higher derivatives are lost.
    """

    def parabola(values: Array, *constants: Array) -> Array:
        here, one = lax.stop_gradient(values), jnp.ones_like(values)

        def with_slope(at: Array) -> tuple[Array, Array]:
            return jax.jvp(lambda at: function(at, *constants), (at,), (one,))

        (value, slope), (_, bend) = jax.jvp(with_slope, (here,), (one,))
        value, slope, bend = lax.optimization_barrier(jnp.stack([value, slope, bend]))
        return value + (values - here) * (slope + (values - here) * bend / 2)

    return parabola


def gram(left: Array, right: Array) -> Array:
    """Compute leftᵀ right."""
    return left.T @ right


def elementwise_curvature(
    total: Callable[[list[Array]], Array], sums: list[Array]
) -> tuple[Array, list[Array], Array]:
    """Give φ, ∇φ, and ∇²φ as ``[sums, sums, times]``, of a total over times."""

    def along(direction: Array) -> tuple[tuple, list[Array]]:
        tangent = [jnp.full_like(part, direction[index]) for index, part in enumerate(sums)]
        first, (_, row) = jax.jvp(jax.value_and_grad(total), (sums,), (tangent,))
        return first, row

    (value, slopes), rows = jax.vmap(along, out_axes=(None, 0))(
        jnp.eye(len(sums), dtype=sums[0].dtype)
    )
    return value, slopes, jnp.stack(rows)


def slope_changes(curvature: Array, moments: list[Array]) -> list[Array]:
    """Compute ∇²φₖ Aₖ, the derivative of ∇φ in β, as a ``[times, p]`` array per sum."""
    products = [[entry[:, None] * part for entry, part in zip(row, moments, strict=True)]
                for row in curvature]  # fmt: skip
    return [sum(row[1:], row[0]) for row in products]


def pooled_hessian(curvature: Array, moments: list[Array]) -> Array:
    """Compute Σₖ Aₖᵀ ∇²φₖ Aₖ."""
    terms = list(map(gram, moments, slope_changes(curvature, moments)))
    return sum(terms[1:], terms[0])
