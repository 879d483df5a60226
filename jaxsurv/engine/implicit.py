"""Newton's method inside JAX, differentiated by the implicit function theorem."""

from collections.abc import Callable
from enum import IntEnum
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsurv.engine import linalg
from jaxsurv.engine.steps import MOST_HALVINGS, Step


class Status(IntEnum):
    """How a traceable fit ended. Anything but `CONVERGED` leaves no ordinary estimate."""

    CONVERGED = 0
    MAX_ITER = 1  # raise `max_iter`
    INFINITE = 2  # a parameter diverges; add a penalty
    SINGULAR = 3  # a parameter is not identified, or this is no minimum; drop it or add a penalty
    NOT_FINITE = 4  # the loss or a derivative is NaN or infinite; check the data and `init`


_RUNNING = -1


class _State(NamedTuple):
    theta: Array
    previous: Array
    first_variance: Array
    steps: Array
    status: Array


def _solve(
    loss: Callable[[Array], Array], start: Array, max_iter: int, unit: Array
) -> tuple[Array, tuple[Array, Array]]:
    value_and_gradient = jax.value_and_grad(loss)
    tolerance = float(jnp.finfo(start.dtype).eps) ** 0.64

    def advance(state: _State) -> _State:
        theta = state.theta
        (value, gradient), along = jax.linearize(value_and_gradient, theta)
        hessian = jax.vmap(along)(jnp.eye(len(theta), dtype=theta.dtype))[1]
        magnitude = jnp.abs(jnp.diag(hessian))
        step = Step.at(jnp, theta, gradient, linalg.positive_inverse(jnp, hessian, magnitude), unit)
        least = jnp.minimum(state.first_variance, step.variance)
        first_variance = jnp.where(state.steps == 0, step.variance, least)
        level, infinite, done = step.verdict(
            step.settled(tolerance), magnitude, state.previous, lambda: first_variance
        )
        lowest = linalg.spectrum(jnp, hessian, magnitude)[0][0]
        singular = lowest < linalg.aliasing_threshold(jnp, magnitude)
        outcomes = {
            Status.NOT_FINITE: ~jnp.isfinite(value + step.decrement),
            Status.INFINITE: done & infinite.any(),
            Status.SINGULAR: level & singular & ~infinite.any(),
            Status.CONVERGED: done,
            Status.MAX_ITER: state.steps >= max_iter,
        }
        status = jnp.select(
            list(outcomes.values()), [jnp.int32(key) for key in outcomes], jnp.int32(_RUNNING)
        )

        def too_long(trial: tuple[Array, Array]) -> Array:
            fine = step.accepts(value, *value_and_gradient(theta + trial[0] * step.move))
            return (status == _RUNNING) & ~fine & (trial[1] < MOST_HALVINGS)

        first = (step.first_length(), jnp.int32(0))
        length = lax.while_loop(too_long, lambda trial: (trial[0] / 2, trial[1] + 1), first)[0]
        moves = status == _RUNNING
        theta = jnp.where(moves | (status == Status.CONVERGED), theta + length * step.move, theta)
        return _State(theta, step.decrement, first_variance, state.steps + moves, status)

    initial = _State(
        start, jnp.full((), jnp.inf, start.dtype), start, jnp.int32(0), jnp.int32(_RUNNING)
    )
    final = lax.while_loop(lambda state: state.status == _RUNNING, advance, initial)
    return final.theta, (final.status, final.steps)


def minimise(
    loss: Callable[[Array], Array], start: Array, max_iter: int, unit: Array | float = 1.0
) -> tuple[Array, Array, Array]:
    """Give the minimiser, the status and the number of steps.

    The minimiser is differentiable, to any order, in whatever `loss` closes over.
    """
    unit = lax.stop_gradient(jnp.asarray(unit, start.dtype))
    held, captured = jax.closure_convert(loss, start)
    captured = lax.stop_gradient(captured)
    theta, (status, count) = _solve(
        lambda t: held(t, *captured), lax.stop_gradient(start), max_iter, unit
    )

    def tangent_solve(linear: Callable[[Array], Array], target: Array) -> Array:
        with linalg.full_precision():  # this is traced only once a derivative is asked for
            hessian = jax.vmap(linear)(jnp.eye(len(target), dtype=target.dtype))
            return jnp.linalg.solve(hessian, target)

    theta = lax.custom_root(
        jax.grad(loss), lax.stop_gradient(theta), lambda _, root: root, tangent_solve
    )
    return theta, status, count
