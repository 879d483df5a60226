"""A traceable fit of any loss, or of any estimating equations."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxsurv.engine import implicit, roots
from jaxsurv.engine.implicit import Status
from jaxsurv.engine.linalg import full_precision
from jaxsurv.engine.runtime.traces import Trace, lifted
from jaxsurv.errors import DataError, require_count
from jaxsurv.losses.recurrences import as_float


class Result(NamedTuple):
    """A traceable fit, as a pytree.

    A fit that failed has NaN derivatives, unless `jnp.where` masks it.

    Attributes:
        params: the estimate, NaN unless `status` is `Status.CONVERGED`.
        loss: the minimised loss, with any penalty; after `solve`, the equations' sum of squares.
        status: a `Status`, as an integer array.
        n_iter: the number of steps taken.
    """

    params: Any
    loss: Array
    status: Array
    n_iter: Array

    @property
    def converged(self) -> Array:
        """Whether a finite, unique minimum or root was reached."""
        return self.status == Status.CONVERGED


@partial(jax.jit, static_argnums=(0, 1))
@full_precision()
def _minimise(loss: Trace, max_iter: int, start: Array, captured: list[Array]) -> Result:
    return Result(*implicit.minimise(lambda t, held: loss(held, t), start, captured, max_iter))


def _on_vector(
    loss: Callable[[Any], Array], restore: Callable[[Array], Any], theta: Array
) -> Array:
    return loss(restore(theta))


@full_precision()
def minimise(loss: Callable[[Any], Array], init: Any, *, max_iter: int = 100) -> Result:
    """Minimise any smooth loss by Newton's method, and differentiate through the answer.

    Args:
        loss: maps the parameters to a scalar. The result is differentiable in everything that
            it closes over.
        init: starting parameters of about unit size, as any pytree.

    Example:
        >>> def log_rate(deaths):
        ...     return js.traceable.minimise(lambda b: 900 * jnp.exp(b) - deaths * b, 0.0).params
        >>> slope = jax.grad(log_rate)(40.0)

    Reference:
        Blondel et al. (2022), Efficient and modular implicit differentiation, NeurIPS 35.
    """
    require_count("max_iter", max_iter, 1)
    start, restore = ravel_pytree(jax.tree.map(as_float, init))
    trace, captured = lifted("loss", partial(_on_vector, loss, restore), start)
    result = _minimise(trace, max_iter, start, captured)
    implicit.note_status(result.status)
    return result._replace(params=restore(result.params))


@partial(jax.jit, static_argnums=(0, 1))
@full_precision()
def _solve(equations: Trace, max_iter: int, start: Array, captured: list[Array]) -> Result:
    def values(theta: Array, held: list[Array]) -> Array:
        return equations(held, theta)

    def report(theta: Array, held: list[Array]) -> tuple[Array, Array]:
        return theta, jnp.sum(values(theta, held) ** 2)

    fixed, start = lax.stop_gradient((captured, start))
    root, (status, count) = roots.search(lambda theta: values(theta, fixed), start, max_iter)
    params, squares = implicit.at_root(values, root, status, captured, report)
    return Result(params, squares, status, count)


def _as_vector(
    equations: Callable[[Any], Any], restore: Callable[[Array], Any], theta: Array
) -> Array:
    values = ravel_pytree(equations(restore(theta)))[0]
    if values.shape != theta.shape:
        raise DataError(
            f"There are {values.size:,} equations for {theta.size:,} parameters. Give one for "
            "each, summed over the rows."
        )
    return values.astype(theta.dtype)


@full_precision()
def solve(equations: Callable[[Any], Any], init: Any, *, max_iter: int = 100) -> Result:
    """Find the root of estimating equations by Newton's method, and differentiate through it.

    Their Jacobian need not be symmetric. Without a root, the status is not `CONVERGED`.

    Args:
        equations: maps the parameters to as many numbers, as any pytree, in any order and on any
            scales. The result is differentiable in everything that it closes over.
        init: starting parameters of about unit size, as any pytree.

    Example:
        >>> def log_rate(weights):
        ...     died, days = weights @ trial.event.to_numpy(), weights @ trial.days.to_numpy()
        ...     return js.traceable.solve(lambda b: died - jnp.exp(b) * days, -5.0).params
        >>> table = js.estimate(log_rate, len(trial)).summary()

    Reference:
        Stefanski and Boos (2002), The American Statistician 56, 29-38.
    """
    require_count("max_iter", max_iter, 1)
    start, restore = ravel_pytree(jax.tree.map(as_float, init))
    trace, captured = lifted("equations", partial(_as_vector, equations, restore), start)
    result = _solve(trace, max_iter, start, captured)
    implicit.note_status(result.status)
    return result._replace(params=restore(result.params))
