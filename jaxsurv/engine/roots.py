"""Newton's method inside JAX for estimating equations, whose Jacobian need not be symmetric."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsurv.engine.implicit import RUNNING, Status
from jaxsurv.engine.steps import MOST_HALVINGS


class _State(NamedTuple):
    """The last point accepted, and the move from it that is on trial."""

    theta: Array
    move: Array
    inverse: Array  # of the Jacobian there
    length: Array  # of Newton's whole step from there
    first_reach: Array
    halvings: Array
    steps: Array
    status: Array


def _inverse(jacobian: Array) -> tuple[Array, Array]:
    """Also say whether it is singular, whatever the units of the equations and the parameters."""
    by_row = jnp.max(abs(jacobian), axis=1, keepdims=True)
    scaled = jacobian / jnp.where(by_row > 0, by_row, 1)
    by_column = jnp.max(abs(scaled), axis=0, keepdims=True)
    scaled /= jnp.where(by_column > 0, by_column, 1)
    inverse = jnp.linalg.inv(scaled)
    singular = ~(abs(inverse).max() < jnp.finfo(jacobian.dtype).eps ** -0.75)
    return inverse / by_column.T / by_row.T, singular


def search(
    equations: Callable[[Array], Array], start: Array, max_iter: int
) -> tuple[Array, tuple[Array, Array]]:
    """Give the last iterate, its status and the number of steps, with no derivatives.

    A step is halved until the old Jacobian would take a shorter one from its end. That test does
    not depend on the equations' scales (Deuflhard 2004, section 3.3).
    """
    epsilon = float(jnp.finfo(start.dtype).eps)

    def advance(state: _State) -> _State:
        theta = state.theta + state.move
        values, along = jax.linearize(equations, theta)
        jacobian = jax.vmap(along, out_axes=1)(jnp.eye(len(theta), dtype=theta.dtype))
        inverse, singular = _inverse(jacobian)
        move, reach = -(inverse @ values), abs(inverse).max(axis=1)
        length, movement = jnp.linalg.norm(move), jnp.max(abs(move) / jnp.maximum(abs(theta), 1))
        first_reach = jnp.where(state.steps == 0, reach, jnp.minimum(state.first_reach, reach))
        finite = jnp.isfinite(values).all() & jnp.isfinite(jacobian).all()
        # Round-off can keep a short step from shrinking any further.
        stalled = (movement < epsilon**0.4) & (length > state.length / 2)
        settled = (movement <= epsilon**0.64) | stalled
        # Equations can also vanish by underflow, together with their slopes.
        faded = jnp.any(reach > first_reach * epsilon**-0.6) & (state.steps > 0)
        outcomes = {
            Status.NOT_FINITE: ~finite,
            Status.INFINITE: faded & (settled | singular | (move @ theta > 0)),
            Status.SINGULAR: singular,
            Status.CONVERGED: settled,
            Status.MAX_ITER: state.steps >= max_iter,
        }
        status = jnp.select(
            list(outcomes.values()), [jnp.int32(key) for key in outcomes], jnp.int32(RUNNING)
        )
        nearer = jnp.linalg.norm(state.inverse @ values) < state.length
        fine = (finite & (nearer | stalled)) | (state.steps == 0)
        theta = jnp.where(status == Status.CONVERGED, theta + move, theta)
        steps = state.steps + (status == RUNNING)
        onward = _State(theta, move, inverse, length, first_reach, zero, steps, status)
        # No step gains anything where the equations are as near to zero as they get.
        stuck = jnp.where(finite, jnp.int32(Status.SINGULAR), jnp.int32(Status.NOT_FINITE))
        shorter = state._replace(
            move=state.move / 2,
            halvings=state.halvings + 1,
            status=jnp.where(state.halvings >= MOST_HALVINGS, stuck, state.status),
        )
        return jax.tree.map(partial(jnp.where, fine), onward, shorter)

    zero, never = jnp.int32(0), jnp.full((), jnp.inf, start.dtype)
    nothing = jnp.zeros(start.shape * 2, start.dtype)
    initial = _State(start, 0 * start, nothing, never, start, zero, zero, jnp.int32(RUNNING))
    final = lax.while_loop(lambda state: state.status == RUNNING, advance, initial)
    return final.theta, (final.status, final.steps)
