"""The one assembly of a loss from a `Likelihood`, for blocks and for all rows at once."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsurv.engine.protocols import Likelihood, PyTree, Sums


def add_to_cells(table: Array, cells: list[Array], values: list[Array]) -> Array:
    for cell, value in zip(cells, values, strict=True):
        if value.dtype == jnp.float32 and value.shape[0] > 16384 and value.ndim == 1:
            table += _accurate_totals(len(table), cell, value)
        else:
            table = _scatter(table, cell, value)
    return table


def _scatter(table: Array, cell: Array, value: Array | int) -> Array:
    return table.at[cell].add(value, mode="promise_in_bounds", wrap_negative_indices=False)


def read_cells(table: Array, cell: Array) -> Array:
    return table.at[cell].get(mode="promise_in_bounds", wrap_negative_indices=False)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _accurate_totals(size: int, cell: Array, value: Array) -> Array:
    """Total many float32 values as their rough mean, plus their deviations from that.

    No two sums need round alike, which on a card they would not.
    """
    zeros = jnp.zeros(size, value.dtype)
    count = _scatter(zeros, cell, 1)
    mean = _scatter(zeros, cell, value) / jnp.maximum(count, 1)
    # Without the barrier, XLA would add each deviation to the large total.
    return mean * count + lax.optimization_barrier(_scatter(zeros, cell, value - mean[cell]))


@_accurate_totals.defjvp
def _change_in_totals(size: int, at: tuple, changes: tuple) -> tuple[Array, Array]:
    cell, value = at
    return _accurate_totals(size, cell, value), _scatter(
        jnp.zeros(size, value.dtype), cell, changes[1]
    )


def align(leading: Array, like: Array) -> Array:
    """Append unit axes, so that `leading` broadcasts along the first axes of `like`."""
    return leading.reshape(leading.shape + (1,) * (like.ndim - leading.ndim))


def table_shape(likelihood: Likelihood, shared: PyTree) -> tuple[int, ...]:
    size = likelihood.table_size(shared)
    return size if isinstance(size, tuple) else (size,)


def weighted_risks(
    likelihood: Likelihood, eta: Array, weight: Array, outcome: PyTree, shared: PyTree
) -> list[Array]:
    """With the rows first, as a table has its cells."""
    return [align(weight, risk.T) * risk.T for risk in likelihood.risks(eta, outcome, shared)]


def own_total(
    likelihood: Likelihood, eta: Array, weight: Array, outcome: PyTree, shared: PyTree
) -> Array:
    return jnp.sum(weight * likelihood.own(eta, outcome, shared))


def loss_from(
    likelihood: Likelihood, sums: Sums, own: Array, events: Array, shared: PyTree
) -> Array:
    return own + jnp.sum(events * likelihood.head(sums, shared))


def sums_of(
    likelihood: Likelihood, eta: Array, weight: Array, outcome: PyTree, shared: PyTree
) -> Sums:
    table = jnp.zeros(likelihood.table_size(shared), eta.dtype)
    risks = weighted_risks(likelihood, eta, weight, outcome, shared)
    return likelihood.pool(add_to_cells(table, likelihood.cells(outcome, shared), risks), shared)


def loss_of(
    likelihood: Likelihood,
    eta: Array,
    weight: Array,
    outcome: PyTree,
    events: Array,
    shared: PyTree,
    by_row: bool = False,
) -> Array:
    """The loss of all rows at once, differentiable in everything. `by_row` leaves it unsummed."""
    rows = (likelihood, eta, weight, outcome, shared)
    if by_row:
        heads, time = likelihood.head(sums_of(*rows), shared), likelihood.event_time(outcome)
        own = likelihood.own(eta, outcome, shared)
        return weight * (own + jnp.where(time >= 0, heads[jnp.maximum(time, 0)], 0))
    if not likelihood.table_size(shared):
        return own_total(*rows)
    return loss_from(likelihood, sums_of(*rows), own_total(*rows), events, shared)
