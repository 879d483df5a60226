"""Integrals over random effects, and draws from a hazard."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxsurv.engine import implicit
from jaxsurv.engine.linalg import full_precision
from jaxsurv.engine.runtime.refinement import is_finer
from jaxsurv.errors import DataError, require_count
from jaxsurv.losses.continuous import LogHazard, cumulative_hazard, on_times
from jaxsurv.losses.reduction import nan_unless

_MOST_POINTS, _MOST_STEPS = 100_000, 100
_EARLIEST = 60.0  # how far below its end, in log time, a draw is sought


def _hermite_grid(dim: int, nodes: int) -> tuple[np.ndarray, np.ndarray]:
    """Give ``[points, dim]`` points, and their log weights once the density is divided out."""
    points, weights = np.polynomial.hermite_e.hermegauss(nodes)
    log_weights = np.log(weights / weights.sum()) + points**2 / 2
    at = np.indices((nodes,) * dim).reshape(dim, -1).T
    return points[at], log_weights[at].sum(axis=1)


@full_precision()
def integrate_out(loglik: Callable[[Array], Array], dim: int = 1, nodes: int = 7) -> Array:
    """Give log E exp(loglik(u)) over standard normal effects, by adaptive Gauss-Hermite quadrature.

    The nodes are centred on the integrand's peak, and scaled by its curvature. The result is
    differentiable, to any order, in all that `loglik` closes over. It is NaN if no peak is found.
    A fit, and `js.estimate`, raise if a rule with more nodes would move their answer.

    Args:
        loglik: maps ``[dim]`` effects to one group's log-likelihood. Multiply them by a standard
            deviation, or a Cholesky factor, inside it. The integrand should have one peak.
        nodes: in each dimension. One node is Laplace's method.

    Example:
        >>> def of_group(u):  # 3 deaths where 2.5 were expected, with a log-normal frailty
        ...     return 3 * 0.5 * u[0] - 2.5 * jnp.exp(0.5 * u[0])
        >>> loglik = js.traceable.integrate_out(of_group)

    Reference:
        Liu and Pierce (1994), Biometrika 81, 624-629.
    """
    require_count("dim", dim, 1)
    require_count("nodes", nodes, 1)
    if nodes**dim > _MOST_POINTS or nodes > 100:
        raise DataError(
            f"{nodes} nodes in each of {dim} dimensions are too many. Use fewer `nodes`."
        )
    if is_finer():
        nodes = 2 * nodes + 1 if dim == 1 else nodes + 2

    def loss(effects: Array) -> Array:
        if jnp.ndim(value := loglik(effects)):
            raise DataError(f"`loglik` must give one number; it gave shape {jnp.shape(value)}.")
        return effects @ effects / 2 - value

    def find_peak(_: object, start: Array) -> Array:
        peak, (status, _) = implicit.solve(loss, start, _MOST_STEPS, jnp.ones((), start.dtype))
        return nan_unless(status == implicit.Status.CONVERGED, peak)

    peak = lax.custom_root(jax.grad(loss), jnp.zeros(dim), find_peak, implicit.tangent_solve)
    root = jnp.linalg.cholesky(jax.hessian(loss)(peak))
    points, log_weights = _hermite_grid(dim, nodes)
    spread = jax.scipy.linalg.solve_triangular(root, jnp.eye(dim), lower=True)
    losses = jax.vmap(loss)(peak[None] + points @ spread)
    return jax.nn.logsumexp(log_weights - losses) - jnp.log(root.diagonal()).sum()


@full_precision()
def event_time(
    key: Array,
    log_hazard: LogHazard,
    end: ArrayLike,
    start: ArrayLike = 0.0,
    knots: ArrayLike = (),  # type: ignore[assignment]
) -> tuple[Array, Array]:
    """Draw one subject's time and event, from the very hazard that `losses.hazard` takes.

    Args:
        key: a JAX random key. Use `jax.vmap` over keys for a cohort.
        end: the finite time at which a survivor is censored.
        log_hazard, start, knots: as in `losses.hazard`. The draw is given survival to `start`.

    Returns:
        The time, and whether it is an event's. The time is NaN if the hazard is.

    Example:
        >>> def draw(key):
        ...     return js.traceable.event_time(key, lambda t: 0.5 * jnp.log(t) - 9, 1825.0)
        >>> days, died = jax.vmap(draw)(jax.random.split(jax.random.key(0), 100))

    Reference:
        Crowther and Lambert (2013), Statistics in Medicine 32, 4118-4134.
    """
    start, end = jnp.asarray(start, float), jnp.asarray(end, float)
    target = jax.random.exponential(key, dtype=end.dtype)
    whole = cumulative_hazard(log_hazard, start, end, knots)
    event = whole >= target
    target = jnp.where(event, target, whole)  # so that a survivor's search ends at once
    tolerance = 8 * jnp.finfo(end.dtype).eps

    def advance(state: tuple) -> tuple:
        """Newton's method in log H against log t is exact for a Weibull. Halving backs it up."""
        low, here, high, _, steps = state
        time = jnp.exp(here)
        reached = cumulative_hazard(log_hazard, start, time, knots)
        low, high = jnp.where(reached < target, here, low), jnp.where(reached < target, high, here)
        slope = time * jnp.exp(on_times(log_hazard, time[None])[0]) / reached
        there = here - jnp.log(reached / target) / slope
        inside = (low <= there) & (there <= high) & (steps % 8 < 7)
        there = nan_unless(~jnp.isnan(reached), jnp.where(inside, there, (low + high) / 2))
        return low, there, high, abs(there - here), steps + 1

    def unsettled(state: tuple) -> Array:
        _, here, _, moved, steps = state
        return event & (moved > tolerance * jnp.maximum(abs(here), 1)) & (steps < 4 * _MOST_STEPS)

    top = jnp.log(end)
    first = (jnp.maximum(jnp.log(start), top - _EARLIEST), top, top, jnp.full_like(top, jnp.inf), 0)
    found = jnp.exp(lax.while_loop(unsettled, advance, first)[1])
    time = jnp.where(event, jnp.clip(found, jnp.nextafter(start, end), end), end)
    return nan_unless(~jnp.isnan(whole), time), event
