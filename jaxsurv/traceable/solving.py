"""A traceable fit of any loss."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxsurv.engine import implicit
from jaxsurv.engine.implicit import Status
from jaxsurv.engine.linalg import full_precision
from jaxsurv.engine.runtime.traces import Trace, lifted
from jaxsurv.errors import require_count
from jaxsurv.losses.recurrences import as_float


class Result(NamedTuple):
    """A traceable fit, as a pytree.

    A fit that failed has NaN derivatives, unless `jnp.where` masks it.

    Attributes:
        params: the estimate, NaN unless `status` is `Status.CONVERGED`.
        loss: the minimised loss, with any penalty.
        status: a `Status`, as an integer array.
        n_iter: the number of steps taken.
    """

    params: Any
    loss: Array
    status: Array
    n_iter: Array

    @property
    def converged(self) -> Array:
        """Whether a finite, unique minimum was reached."""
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
    return result._replace(params=restore(result.params))
