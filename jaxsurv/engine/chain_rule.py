"""The compiled steps of the pooled evaluator: exact derivatives in linear time.

With the slopes of `head` held fixed, the loss is a sum of one-row terms. Let c be their second
derivatives in η, and M the derivatives of the per-time sums in β. Then the Hessian is

    Xᵀ diag(c) X + Mᵀ ∇²head M.

Autodiff supplies every factor; this module only arranges them so that no rows × p × p array is
formed. Totals are donated, so a block costs nothing in the number of times.
"""

from collections.abc import Callable
from functools import partial, reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsurv.engine import assembly, blocks
from jaxsurv.engine.assembly import add_to_cells, read_cells
from jaxsurv.engine.protocols import Block, Likelihood, PyTree, Sums
from jaxsurv.engine.runtime.kernels import inlined, kernel


class At(NamedTuple):
    """What every block needs at one point."""

    beta: PyTree
    shared: PyTree
    slopes: PyTree = None  # of the loss, in each cell of the table


class Totals(NamedTuple):
    """The loss, and what follows from the per-time sums alone."""

    loss: Array
    sums: Sums
    curvature: list[Array]  # [sums, sums, times] for each group
    slopes: Array
    accurate: Array


def elementwise(function: Callable[[Array], PyTree], values: Array) -> PyTree:
    """Differentiate a function whose every output depends on the matching input alone."""
    return jax.jvp(function, (values,), (jnp.ones_like(values),))[1]


def elementwise_curvature(
    total: Callable[[Sums], Array], sums: Sums
) -> tuple[Array, Sums, list[Array]]:
    """The value, slopes and ``[sums, sums, times]`` curvatures of a total over times."""

    (value, slopes), along = jax.linearize(jax.value_and_grad(total), sums)
    # Groups do not meet, so one direction moves a sum in each.
    rows = [
        along([[jnp.full_like(s, at == moved) for at, s in enumerate(group)] for group in sums])[1]
        for moved in range(max(map(len, sums)))
    ]
    curvature = [
        jnp.array([row[at] for row in rows[: len(group)]]) for at, group in enumerate(sums)
    ]
    return value, slopes, curvature


def _mixed(curvature: Array, moments: list[Array]) -> list[Array]:
    """∇²head M for one group: the derivative in β of the slope in each sum."""
    terms = ([c[:, None] * part for c, part in zip(row, moments, strict=True)] for row in curvature)
    return [reduce(jnp.add, row) for row in terms]


def linear_predictor(block: Block, beta: PyTree) -> Array:
    eta = block.design.matvec(beta)
    return eta + jnp.broadcast_to(block.offset, eta.shape)


def _over_predictors(values: Array, eta: Array) -> Array:
    return values if eta.ndim == 1 else values.sum(axis=1)


def risks_and_rates(
    likelihood: Likelihood, block: Block, at: At, eta: Array
) -> tuple[list[Array], ...]:
    """What the rows add to their cells, and its rates of change in η."""
    rest = (block.weight, block.outcome, at.shared)
    risks = lambda eta: assembly.weighted_risks(likelihood, eta, *rest)  # noqa: E731
    return jax.jvp(risks, (eta,), (jnp.ones_like(eta),))


def own_and_slopes(
    likelihood: Likelihood, block: Block, at: At, eta: Array, rates: list[Array] | None = None
) -> tuple[Array, Array]:
    """The total of the rows' own terms, and the whole loss's derivative in η."""
    rest = (block.weight, block.outcome, at.shared)
    own, slopes = jax.value_and_grad(assembly.own_total, 1)(likelihood, eta, *rest)
    rates = risks_and_rates(likelihood, block, at, eta)[1] if rates is None else rates
    for cell, rate in zip(likelihood.cells(block.outcome, at.shared), rates, strict=True):
        slopes += (read_cells(at.slopes, cell) * rate).T
    return own, slopes


def _has_several_predictors(likelihood: Likelihood, at: At) -> bool:
    return len(assembly.table_shape(likelihood, at.shared)) > 1


@kernel(rows=(2,), running=True, per_row=True)
def add_rows(
    likelihood: Likelihood, running: tuple[Array, Array], block: Block, at: At
) -> tuple[tuple[Array, Array], list[Array] | None]:
    """Accumulate the table and the rows' own terms. The rates spare the next pass its `exp`."""

    @inlined()
    def add(running: tuple, piece: Block) -> tuple[tuple[Array, Array], list[Array]]:
        (table, own), eta = running, linear_predictor(piece, at.beta)
        risks, rates = risks_and_rates(likelihood, piece, at, eta)
        table = add_to_cells(table, likelihood.cells(piece.outcome, at.shared), risks)
        own += assembly.own_total(likelihood, eta, piece.weight, piece.outcome, at.shared)
        return (table, own), rates

    if _has_several_predictors(likelihood, at):  # too many rates to keep
        return blocks.in_cache(lambda *to: add(*to)[0], running, block), None
    return add(running, block)


@kernel(running=True)  # the slopes take the table's place
def totals_of(
    likelihood: Likelihood, table: Array, own: Array, events: Array, shared: PyTree
) -> Totals:
    sums, pull_back = jax.vjp(lambda table: likelihood.pool(table, shared), table)
    with inlined():
        loss, slopes, curvature = elementwise_curvature(
            lambda sums: assembly.loss_from(likelihood, sums, own, events, shared), sums
        )
    accurate = likelihood.is_accurate(table, sums, shared)
    return Totals(loss, sums, curvature, pull_back(slopes)[0], accurate)


@kernel(rows=(2, 3), running=True)
def add_gradient(
    likelihood: Likelihood,
    running: tuple[Array | None, PyTree],
    block: Block,
    rates: list[Array] | None,
    at: At,
) -> tuple[Array | None, PyTree]:
    """Accumulate the rows' own terms, unless that total is None, and the gradient."""

    @inlined()
    def add(running: tuple, piece: Block) -> tuple[Array | None, PyTree]:
        own, slopes = own_and_slopes(likelihood, piece, at, linear_predictor(piece, at.beta), rates)
        total, gradient = running
        return None if total is None else total + own, piece.design.rmatvec(gradient, slopes)

    several = _has_several_predictors(likelihood, at)
    return blocks.in_cache(add, running, block) if several else add(running, block)


@kernel(rows=(2,), running=True)
def add_curvature(
    likelihood: Likelihood, running: tuple[Array | None, PyTree], block: Block, at: At
) -> tuple[Array | None, PyTree]:
    """Accumulate the table's derivative in β, unless that is None, and Xᵀ diag(c) X."""

    @inlined()
    def add(running: tuple, piece: Block) -> tuple[Array | None, PyTree]:
        (table, gram), eta = running, linear_predictor(piece, at.beta)
        if table is not None:
            cells = likelihood.cells(piece.outcome, at.shared)
            table = piece.design.scatter(
                table, cells, risks_and_rates(likelihood, piece, at, eta)[1]
            )
        second = elementwise(lambda eta: own_and_slopes(likelihood, piece, at, eta)[1], eta)
        return table, piece.design.gram(gram, second)

    return blocks.in_cache(add, running, block)


def _add_group(hessian: Array, curvature: Array, moments: list[Array]) -> Array:
    pairs = zip(moments, _mixed(curvature, moments), strict=True)
    return reduce(jnp.add, (moment.T @ mixed for moment, mixed in pairs), hessian)


@kernel()
def pooled_hessian(
    likelihood: Likelihood, table: Array, curvature: list[Array], shared: PyTree
) -> Array:
    """Mᵀ ∇²head M, from the table's derivative in β."""
    zeros = jnp.zeros((table.shape[-1],) * 2)
    return likelihood.fold_sums(_add_group, zeros, table, curvature, shared)


@kernel(static=0)
def through_moments(moments: Sums, curvature: list[Array]) -> Array:
    """The same, from M itself."""
    zeros = jnp.zeros((moments[0][0].shape[-1],) * 2)
    return reduce(jnp.add, map(partial(_add_group, zeros), curvature, moments))


@kernel()
def pool(likelihood: Likelihood, table: Array, shared: PyTree) -> Sums:
    return likelihood.pool(table, shared)


@kernel()
def table_forms(likelihood: Likelihood, table: Array, totals: Totals, shared: PyTree) -> Array:
    """Give the loss's second derivative along each of ``[cells, m]`` changes in the table."""
    groups = zip(totals.curvature, likelihood.pool(table, shared), strict=True)
    pairs = (pair for c, own in groups for pair in zip(_mixed(c, own), own, strict=True))
    return reduce(jnp.add, (jnp.ones(len(moment)) @ (bent * moment) for bent, moment in pairs))


@kernel()
def changes_in_slopes(
    likelihood: Likelihood, moments: Sums, totals: Totals, shared: PyTree
) -> tuple[Array, Array]:
    """Differentiate in β the loss's slope in each cell, and each time's `head`."""
    shape = (*assembly.table_shape(likelihood, shared), moments[0][0].shape[1])
    table = jnp.zeros(shape, moments[0][0].dtype)
    pull_back = jax.vjp(lambda table: likelihood.pool(table, shared), table)[1]
    with inlined():
        forward = jax.linearize(lambda sums: likelihood.head(sums, shared), totals.sums)[1]
        by_head = jax.vmap(forward, 1, 1)(moments)
    return pull_back(list(map(_mixed, totals.curvature, moments)))[0], by_head


@kernel()
@inlined()
def row_slopes(likelihood: Likelihood, block: Block, at: At) -> Array:
    eta = linear_predictor(block, at.beta)
    return _over_predictors(own_and_slopes(likelihood, block, at, eta)[1].T, eta)


@kernel()
@inlined()
def slope_changes(likelihood: Likelihood, block: Block, at: At) -> PyTree:
    """Differentiate each row's slope in β, with the table's slopes held fixed."""
    eta = linear_predictor(block, at.beta)
    return block.design.scaled(
        elementwise(lambda eta: own_and_slopes(likelihood, block, at, eta)[1], eta)
    )


@kernel()
@inlined()
def scores(
    likelihood: Likelihood, block: Block, at: At, changes: tuple[Array, Array] | None
) -> PyTree:
    """β moves a row's own η, the slope of each cell that it adds to, and its event's `head`."""
    block = block._replace(weight=jnp.ones_like(block.weight))
    eta = linear_predictor(block, at.beta)
    change = block.design.scaled(-own_and_slopes(likelihood, block, at, eta)[1])
    if changes is None:
        return change
    cells, time = likelihood.cells(block.outcome, at.shared), likelihood.event_time(block.outcome)
    for cell, risk in zip(cells, risks_and_rates(likelihood, block, at, eta)[0], strict=True):
        change -= _over_predictors(risk[..., None] * read_cells(changes[0], cell), eta)
    return change - (time >= 0)[:, None] * read_cells(changes[1], jnp.maximum(time, 0))
