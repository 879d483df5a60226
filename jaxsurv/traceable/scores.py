"""Traceable measures of a prediction's quality."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxsurv.engine.linalg import full_precision
from jaxsurv.errors import DataError
from jaxsurv.estimators.censoring import inverse_weights
from jaxsurv.losses.cox.loss import masked, read_weights
from jaxsurv.losses.cox.risk_sets import RiskSets, as_arrays, check_arrays, risk_sets
from jaxsurv.losses.pairing import common_index
from jaxsurv.losses.precision import TwoParts, two_parts
from jaxsurv.losses.recurrences import as_float, forward_sum
from jaxsurv.losses.reduction import is_flag, nan_unless, nan_where
from jaxsurv.losses.subdistribution_loss import traced_censoring_hazard
from jaxsurv.traceable.curves import in_batches, times_passed


@jax.jit
@full_precision()
def _brier(
    exits: RiskSets, event: Array, survival: Array, times: TwoParts, weights: Array
) -> Array:
    assert exits.calendar is not None
    absent, failed = weights == 0, event != 0
    sound = masked(weights, exits, weights)[1] & (absent | is_flag(event))
    survival = jnp.where(absent[:, None] & ~jnp.isfinite(survival), 0, survival)
    hazard = traced_censoring_hazard(exits, ~failed, weights, events_first=True)
    # G stays level at the last exit, so there it is the chance of being followed until just before.
    uncensored = jnp.exp(-jnp.append(0, forward_sum(hazard, exits.continues)))
    _, passed, in_doubt = times_passed(exits.calendar, 0, times)
    last = jnp.maximum(exits.last, 0)
    latest = jnp.max(jnp.where(absent, 0, last))
    closed = ~failed & (last == latest)
    # Rows censored as follow-up closes are event-free at that time. Later, nobody is known to be.
    at_close = (passed > latest) & times.at_most(exits.calendar.time.take(latest))
    unknown = (passed > latest) & ~at_close & jnp.any(closed & ~absent)
    event_free = (last[:, None] >= passed[None]) | (closed[:, None] & at_close[None])
    inverse = inverse_weights(
        failed[:, None], event_free, uncensored[last, None], uncensored[None, passed]
    )
    errors = weights[:, None] * inverse * (event_free - survival) ** 2
    score = errors.sum(axis=0) / weights.sum()  # in float32, a matrix product would lose digits
    return nan_unless(sound, nan_where(unknown | in_doubt, score))


def brier_score(
    time: ArrayLike,
    event: ArrayLike,
    survival: ArrayLike,
    times: ArrayLike,
    weights: ArrayLike | None = None,
) -> Array:
    """Give `js.metrics.brier_score` at each of `times`, differentiably in `survival` and `weights`.

    Args:
        time, event: ``[n]`` right-censored follow-up, from which censoring is estimated.
        survival: ``[n, times]`` predictions. A time after all are censored gives NaN.

    Example:
        >>> guess = jnp.full((len(trial), 2), 0.5)
        >>> scores = js.traceable.brier_score(trial.days, trial.event, guess, [180, 365])

    Reference:
        Graf et al. (1999), Statistics in Medicine 18, 2529-2545.
    """
    common_index({"time": time, "event": event, "survival": survival, "weights": weights})
    arrays = as_arrays({"time": time, "event": event})
    check_arrays(arrays)
    predicted, grid, rows = as_float(survival), two_parts(times), len(arrays["time"])
    shape = grid.rounded.shape
    if predicted.shape != (rows, *shape) or len(shape) > 1:
        raise DataError(f"`survival` has shape {predicted.shape}, not {(rows, *shape)}.")
    exits, table = risk_sets(time, np.ones(rows)), predicted.reshape(rows, -1)
    mass = read_weights(weights, table[:, 0], exits, "breslow")
    grid = TwoParts(*(part.ravel() for part in grid))
    return _brier(exits, arrays["event"], table.astype(mass.dtype), grid, mass).reshape(shape)


@jax.jit
@full_precision()
def _concordance(log_risk: Array, sets: RiskSets, weights: Array, bandwidth: Array) -> Array:
    assert sets.calendar is not None
    (score, sound), last = masked(log_risk, sets, weights), sets.last
    stratum = sets.calendar.stratum
    first = jnp.searchsorted(stratum, stratum)[last] if sets.first is None else sets.first

    def pairs(row: tuple[Array, Array]) -> Array:
        partners = weights * ((first <= row[1]) & (row[1] <= last - sets.event))
        return jnp.stack([partners @ jax.nn.sigmoid((row[0] - score) / bandwidth), partners.sum()])

    good, total = (weights * (sets.event & (last >= 0))) @ in_batches(
        pairs, (score, last), len(last)
    )
    return nan_unless(sound & (bandwidth > 0), good / total)


def concordance(
    log_risk: ArrayLike,
    sets: RiskSets,
    weights: ArrayLike | None = None,
    *,
    bandwidth: ArrayLike = 0.1,
) -> Array:
    """Give Harrell's concordance with a sigmoid for each pair's step, so that it has slopes.

    It meets every pair, in time n² and linear memory: use it on a batch or a validation set.

    Args:
        log_risk, sets, weights: as in `losses.cox`.
        bandwidth: the sigmoid's scale, in units of `log_risk`. Harrell's index is its limit at 0.

    Example:
        >>> sets = js.losses.risk_sets(trial.days, trial.event)
        >>> slope = jax.grad(lambda beta: js.traceable.concordance(beta * x[:, 0], sets))(-0.5)

    Reference:
        Mayr and Schmid (2014), PLoS ONE 9, e84483.
    """
    common_index({"sets": sets, "log_risk": log_risk, "weights": weights})
    scores = as_float(log_risk)
    mass = read_weights(weights, scores, sets, "breslow")
    return _concordance(scores.astype(mass.dtype), sets, mass, jnp.asarray(bandwidth, mass.dtype))
