"""Newton's method inside JAX, differentiated by the implicit function theorem."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from enum import IntEnum
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsurv.engine import linalg
from jaxsurv.engine.protocols import PyTree
from jaxsurv.engine.steps import MOST_HALVINGS, Step


class Status(IntEnum):
    """How a traceable fit ended. Anything but `CONVERGED` leaves no ordinary estimate."""

    CONVERGED = 0
    MAX_ITER = 1  # raise `max_iter`
    INFINITE = 2  # a parameter diverges; add a penalty
    SINGULAR = 3  # a parameter is not identified, or this is no minimum; drop it or add a penalty
    NOT_FINITE = 4  # the loss or a derivative is NaN or infinite; check the data and `init`


RUNNING = -1
# If the loss is not finite even this share of the way along a step, and the last step was cut short
# too, the search is pinned to the edge of the loss's domain. Under `vmap` all others would wait.
_PINNED = 2.0**-16


class _State(NamedTuple):
    """The last point accepted, and the move from it that is on trial."""

    theta: Array
    value: Array
    move: Array
    share: Array  # of Newton's step that the move is, as far as the domain's edge has cut it
    was_cut: Array  # whether the edge cut the last step too
    halvings: Array
    previous: Array
    first_variance: Array
    steps: Array
    status: Array


def solve(
    loss: Callable[[Array], Array],
    start: Array,
    max_iter: int,
    unit: Array,
    size: Array | float = 0,
) -> tuple[Array, tuple[Array, Array]]:
    """Give the last iterate, its status and the number of steps, with no derivatives.

    `size` is that of the terms whose difference is the curvature, where it is known.
    """
    value_and_gradient = jax.value_and_grad(loss)
    tolerance = float(jnp.finfo(start.dtype).eps) ** 0.64

    def advance(state: _State) -> _State:
        theta = state.theta + state.move
        (value, gradient), along = jax.linearize(value_and_gradient, theta)
        hessian = jax.vmap(along)(jnp.eye(len(theta), dtype=theta.dtype))[1]
        magnitude = jnp.abs(jnp.diag(hessian))
        step = Step.at(jnp, theta, gradient, linalg.positive_inverse(jnp, hessian, magnitude), unit)
        least = jnp.minimum(state.first_variance, step.variance)
        first_variance = jnp.where(state.steps == 0, step.variance, least)
        level, infinite, done = step.verdict(
            step.settled(tolerance), magnitude, state.previous, lambda: first_variance
        )
        # Under perfect separation, round-off swamps the curvature before the loss has levelled.
        vanished = step.variance * size * linalg.aliasing_threshold(jnp, theta) > 1
        vanished &= step.variance > 1000 * first_variance
        lowest = linalg.spectrum(jnp, hessian, magnitude)[0][0]
        singular = lowest < linalg.aliasing_threshold(jnp, magnitude)
        outcomes = {
            Status.NOT_FINITE: ~jnp.isfinite(value + step.decrement),
            Status.INFINITE: (done & infinite.any()) | (vanished.any() & (step.move @ theta >= 0)),
            Status.SINGULAR: level & singular & ~infinite.any(),
            Status.CONVERGED: done,
            Status.MAX_ITER: state.steps >= max_iter,
        }
        status = jnp.select(
            list(outcomes.values()), [jnp.int32(key) for key in outcomes], jnp.int32(RUNNING)
        )

        # One evaluation both judges the last move and gives the next.
        fine = step.accepts(state.value, value, gradient) | (state.steps == 0)
        outside = ~jnp.isfinite(value)
        pinned = outside & state.was_cut & (state.share < _PINNED)
        shorter = state._replace(
            move=state.move / 2,
            share=jnp.where(outside, state.share / 2, state.share),
            halvings=state.halvings + 1,
            status=jnp.where(pinned, jnp.int32(Status.NOT_FINITE), state.status),
        )
        theta = jnp.where(status == Status.CONVERGED, theta + step.move, theta)
        share = jnp.where(state.was_cut, jnp.minimum(2 * state.share, 1), 1)
        steps = state.steps + (status == RUNNING)
        onward = _State(
            theta,
            value.astype(theta.dtype),
            share * step.first_length() * step.move,
            share,
            state.share < 1,
            zero,
            step.decrement,
            first_variance,
            steps,
            status,
        )
        return jax.tree.map(
            partial(jnp.where, fine | (state.halvings >= MOST_HALVINGS)), onward, shorter
        )

    zero, never = jnp.int32(0), jnp.full((), jnp.inf, start.dtype)
    whole, running = jnp.ones((), start.dtype), jnp.int32(RUNNING)
    initial = _State(start, never, 0 * start, whole, whole < 1, zero, never, start, zero, running)
    final = lax.while_loop(lambda state: state.status == RUNNING, advance, initial)
    return final.theta, (final.status, final.steps)


def _failure_flag(failed: Array, data: PyTree, dtype: jnp.dtype) -> Array:
    """Give a zero whose derivative in `data` is NaN for a `failed` fit, unless that is masked.

    A mask sends back a zero, which later arithmetic on the NaN estimate may have turned to NaN.
    """
    floats = (part for part in jax.tree.leaves(data) if jnp.issubdtype(part.dtype, jnp.floating))
    moves = (jnp.where(jnp.isfinite(p), p - lax.stop_gradient(p), 0).sum() for p in floats)

    def flagged(_: object, change: Array) -> Array:
        return jnp.where(failed & (jnp.abs(change) > 0), jnp.nan, jnp.zeros_like(change))

    zero = sum((move.astype(dtype) for move in moves), jnp.zeros((), dtype))
    return lax.custom_linear_solve(lambda change: change, zero, flagged, flagged)


def tangent_solve(linear: Callable[[Array], Array], target: Array) -> Array:
    with linalg.full_precision():  # this is traced only once a derivative is asked for
        jacobian = jax.vmap(linear, out_axes=1)(jnp.eye(len(target), dtype=target.dtype))
        return jnp.linalg.solve(jacobian, target)


def at_root(
    equations: Callable[[Array, PyTree], Array],
    root: Array,
    status: Array,
    data: PyTree,
    report: Callable[[Array, PyTree], PyTree],
) -> PyTree:
    """Give the `report` of a root that has been found, differentiably to any order in `data`.

    It is NaN unless the search converged.
    """
    failed = status != Status.CONVERGED
    flag = _failure_flag(failed, data, root.dtype)

    def gated(live: Array) -> Array:
        """A failed fit's slopes may be NaN, and must not reach what it shares with others."""
        inexact = jnp.issubdtype(live.dtype, jnp.inexact)
        return jnp.where(failed, lax.stop_gradient(live), live) if inexact else live

    def shown(value: Array) -> Array:
        return jnp.where(failed, jnp.nan, value) + flag.astype(value.dtype)

    data = jax.tree.map(gated, data)
    theta = lax.custom_root(lambda t: equations(t, data), root, lambda _, t: t, tangent_solve)
    return jax.tree.map(shown, report(theta, data))


def minimise(
    loss: Callable[[Array, PyTree], Array],
    start: Array,
    data: PyTree,
    max_iter: int,
    unit: Array | float = 1.0,
    size: Array | float = 0.0,
    report: Callable[[Array, PyTree], PyTree] = lambda theta, data: theta,
) -> tuple[PyTree, Array, Array, Array]:
    """Give the `report` of the minimiser, the loss there, the status and the number of steps."""
    fixed, start, unit = lax.stop_gradient((data, start, jnp.asarray(unit, start.dtype)))
    root, (status, count) = solve(
        lambda theta: loss(theta, fixed), start, max_iter, unit, lax.stop_gradient(size)
    )
    found, least = at_root(jax.grad(loss), root, status, data, lambda *at: (report(*at), loss(*at)))
    return found, least, status, count


_searches: ContextVar[list[np.ndarray] | None] = ContextVar("searches", default=None)


@contextmanager
def watching_searches() -> Iterator[list[np.ndarray]]:
    """Collect the statuses of the searches that run outside `jit`, so as to explain a failure."""
    token = _searches.set(statuses := list[np.ndarray]())
    try:
        yield statuses
    finally:
        _searches.reset(token)


def note_status(status: Array) -> None:
    if (statuses := _searches.get()) is not None and not isinstance(status, jax.core.Tracer):
        statuses.append(np.ravel(status))
