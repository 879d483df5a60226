"""One row's loss under any hazard in continuous time."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxsurv.engine.linalg import full_precision
from jaxsurv.engine.runtime.refinement import is_finer
from jaxsurv.errors import DataError
from jaxsurv.losses.quadrature import USUAL_NODES, Rule
from jaxsurv.losses.reduction import is_flag, nan_unless

LogHazard = Callable[[Array], Array]


def on_times(log_hazard: LogHazard, times: Array) -> Array:
    values = jax.vmap(lambda time: jnp.asarray(log_hazard(time)))(times)
    if values.shape != times.shape:
        raise DataError(
            f"`log_hazard` must give one number for one time; it gave shape {values.shape[1:]}. "
            "Write it for one row, and use `jax.vmap` for many."
        )
    return values


def cumulative_hazard(log_hazard: LogHazard, start: Array, stop: Array, knots: ArrayLike) -> Array:
    """NaN unless 0 <= start <= stop, and that is finite."""
    if jnp.ndim(start) or jnp.ndim(stop):
        raise DataError("These times must be one row's. Use `jax.vmap` for many.")
    rule = Rule(USUAL_NODES).finer() if is_finer() else Rule(USUAL_NODES)
    times, weights = rule(start, stop, jnp.asarray(knots, stop.dtype).ravel())
    total = weights @ jnp.exp(on_times(log_hazard, times))
    return nan_unless((start >= 0) & (start <= stop) & jnp.isfinite(stop), total)


@full_precision()
def hazard(
    log_hazard: LogHazard,
    time: ArrayLike,
    event: ArrayLike,
    start: ArrayLike = 0.0,
    knots: ArrayLike = (),  # type: ignore[assignment]
) -> Array:
    """Give minus one row's log-likelihood: its cumulative hazard, less its event's log hazard.

    The integral is `hazard_model`'s, which is accurate for a power of t near zero too. A fit, and
    `js.estimate`, raise if a finer rule would move their answer. Bad values give NaN.

    Args:
        log_hazard: maps one time to the row's log hazard. It may close over anything traced.
        time, event, start: the row's, as single numbers. Use `jax.vmap` for many rows.
        knots: the ``[k]`` times at which this row's hazard jumps or bends, in any order. Those
            outside (start, time] change nothing, so rows with fewer can be padded with infinity.

    Example:
        >>> def loglik(p, row):
        ...     def log_hazard(t):
        ...         return p["level"] + p["shape"] * jnp.log(t / 365)
        ...     return -js.losses.hazard(log_hazard, row["days"], row["event"])
        >>> weibull = js.maximum_likelihood(loglik, {"level": -6.0, "shape": 0.0}, trial)

    Reference:
        Crowther and Lambert (2014), Statistics in Medicine 33, 5280-5297.
    """
    start, time, event = jnp.asarray(start, float), jnp.asarray(time, float), jnp.asarray(event)
    total = cumulative_hazard(log_hazard, start, time, knots)
    # A censored row's hazard need not be finite at time zero.
    at_event = on_times(log_hazard, jnp.where((time > 0) | (event != 0), time, 1)[None])[0]
    return nan_unless(is_flag(event), total - jnp.where(event != 0, at_event, 0))
