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


def parabola(
    function: Callable[..., Array], here: Array, *constants: Array
) -> Callable[..., Array]:
    """Give the parabola that touches an elementwise function at `here`, in its first argument.

    The value and two derivatives are the function's, and each is traced and compiled just once,
    however they are asked for later. Higher derivatives are lost.
    """
    one = jnp.ones_like(here)

    def with_slope(at: Array) -> tuple[Array, Array]:
        return jax.jvp(lambda at: function(at, *constants), (at,), (one,))

    (value, slope), (_, bend) = jax.jvp(with_slope, (here,), (one,))
    value, slope, bend = lax.optimization_barrier(jnp.stack([value, slope, bend]))
    return lambda at, *_: value + (at - here) * (slope + (at - here) * bend / 2)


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


def time_by_time(
    curvature_of: Callable[..., tuple[Array, list[Array], Array]], sums: list[Array], *rest: Any
) -> tuple[Array, list[Array], Array]:
    """Run a function like `elementwise_curvature` on each time's scalars, and join the results.

    For a CPU, XLA makes one kernel of a loop this light, where array code would become a dozen.
    It compiles in half the time, and runs nearly as fast while the times are few.
    """

    def step(total: Array, here: tuple) -> tuple[Array, Any]:
        value, *derivatives = curvature_of(*here)
        return total + value, derivatives

    total, (slopes, curvature) = lax.scan(step, jnp.zeros((), sums[0].dtype), (sums, *rest))
    return total, slopes, jnp.moveaxis(curvature, 0, -1)


def slope_changes(curvature: Array, moments: list[Array]) -> list[Array]:
    """Compute ∇²φₖ Aₖ, the derivative of ∇φ in β, as a ``[times, p]`` array per sum."""
    products = [[entry[:, None] * part for entry, part in zip(row, moments, strict=True)]
                for row in curvature]  # fmt: skip
    return [sum(row[1:], row[0]) for row in products]


def pooled_hessian(curvature: Array, moments: list[Array]) -> Array:
    """Compute Σₖ Aₖᵀ ∇²φₖ Aₖ."""
    terms = list(map(gram, moments, slope_changes(curvature, moments)))
    return sum(terms[1:], terms[0])
