"""Traceable measures of a prediction's quality."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxsurv.engine.linalg import full_precision
from jaxsurv.errors import DataError
from jaxsurv.losses.cox.loss import masked, read_weights
from jaxsurv.losses.cox.risk_sets import RiskSets, as_arrays, check_arrays, risk_sets
from jaxsurv.losses.pairing import common_index
from jaxsurv.losses.precision import TwoParts, two_parts
from jaxsurv.losses.recurrences import as_float, forward_sum
from jaxsurv.losses.reduction import is_flag, nan_unless, nan_where
from jaxsurv.losses.subdistribution_loss import censoring_rates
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
    steps = censoring_rates(exits, ~failed, weights, failed)
    inverse = jnp.exp(-jnp.append(0, forward_sum(steps, exits.continues)))
    _, passed, in_doubt = times_passed(exits.calendar, 0, times)
    last = jnp.maximum(exits.last, 0)
    alive = last[:, None] >= passed[None]
    errors = jnp.where(
        alive,
        (1 - survival) ** 2 * inverse[passed][None],
        survival**2 * (failed * inverse[last])[:, None],
    )
    # Once the last rows are censored, nobody stands for those who survive.
    latest = jnp.max(jnp.where(absent, 0, last))
    unknown = (passed > latest) & jnp.any(~absent & ~failed & (last == latest)) | in_doubt
    return nan_unless(sound, nan_where(unknown, weights @ errors / weights.sum()))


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
        survival: ``[n, times]`` predictions. A time by which all are censored gives NaN.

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
