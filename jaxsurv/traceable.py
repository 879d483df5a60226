"""Fits that run inside ``jit`` and ``vmap``, and can be differentiated.

They follow the caller's dtype, and return a status instead of raising or warning.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from jax.typing import ArrayLike

from jaxsurv import losses
from jaxsurv.engine import implicit
from jaxsurv.engine.implicit import Status
from jaxsurv.engine.linalg import full_precision
from jaxsurv.errors import DataError, require_count
from jaxsurv.losses.cox.risk_sets import RiskSets
from jaxsurv.losses.recurrences import as_float

__all__ = ["Result", "Status", "cox", "minimise"]


class Result(NamedTuple):
    """A traceable fit, as a pytree.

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
        return self.status == Status.CONVERGED


def _result(
    loss: Callable[[Array], Array], start: Array, restore: Any, max_iter: int, unit: Any = 1.0
) -> Result:
    require_count("max_iter", max_iter, 1)
    with full_precision():
        theta, status, count = implicit.minimise(loss, start, max_iter, unit)
        theta *= jnp.where(status == Status.CONVERGED, 1, jnp.nan).astype(theta.dtype)
        return Result(restore(theta), loss(theta), status, count)


def minimise(loss: Callable[[Any], Array], init: Any, *, max_iter: int = 100) -> Result:
    """Minimise any smooth loss by Newton's method.

    Args:
        loss: maps the parameters to a scalar. The result is differentiable in everything that
            it closes over.
        init: starting parameters of about unit size, as any pytree.

    Reference:
        Blondel et al. (2022), Efficient and modular implicit differentiation, NeurIPS 35.
    """
    start, restore = ravel_pytree(jax.tree.map(as_float, init))
    return _result(lambda theta: loss(restore(theta)), start, restore, max_iter)


def cox(
    x: ArrayLike,
    sets: RiskSets,
    weights: ArrayLike | None = None,
    *,
    offset: ArrayLike = 0.0,
    penalty: ArrayLike | Callable[[Array], Array] = 0.0,
    ties: str = "efron",
    init: ArrayLike | None = None,
    max_iter: int = 100,
) -> Result:
    """Fit Cox coefficients, differentiably in `x`, `weights`, `offset` and `penalty`.

    Args:
        x: ``[n, p]`` covariates.
        sets, weights, ties: as in `losses.cox`.
        offset: ``[n]`` known parts of the log relative risk.
        penalty: λ for the ridge Σ λβ²/2, as a number or ``[p]``; or a smooth function of β.
        init: ``[p]`` starting coefficients.

    Returns:
        A `Result` whose `params` are the ``[p]`` coefficients.

    Reference:
        Verweij and van Houwelingen (1994), Statistics in Medicine 13, 2427-2436.
    """
    design = as_float(x)
    if design.ndim != 2 or not design.size:
        raise DataError(f"`x` has shape {design.shape}. Pass rows by columns.")
    present = jnp.ones(len(design), bool) if weights is None else jnp.asarray(weights) > 0
    present = lax.optimization_barrier(present)  # XLA takes seconds to fold a long constant
    design = jnp.where(present[:, None] | jnp.isfinite(design), design, 0)
    fixed = lax.stop_gradient(design)
    # A value that occurs, so that a constant column becomes exactly zero.
    centre = fixed[jnp.argmax(present)][None]
    reach = jnp.max(jnp.abs(fixed - centre) * present[:, None], axis=0)
    scale = jnp.where(reach > 0, reach, 1)
    standardised = (design - centre) / scale[None]

    def loss(theta: Array) -> Array:
        beta = theta / scale
        extra = penalty(beta) if callable(penalty) else jnp.sum(penalty * beta**2) / 2
        value = losses.cox(standardised @ theta + offset, sets, weights, ties) + extra
        return value.astype(theta.dtype)

    start = jnp.zeros_like(scale) if init is None else jnp.asarray(init, scale.dtype) * scale
    unit = 1.0 if weights is None else jnp.sum(jnp.asarray(weights)) / jnp.maximum(present.sum(), 1)
    return _result(loss, start, lambda theta: theta / scale, max_iter, unit)
