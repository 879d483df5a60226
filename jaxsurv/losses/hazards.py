"""Likelihoods for events counted in intervals of time."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxsurv.errors import DataError, require_choice
from jaxsurv.losses.recurrences import as_float
from jaxsurv.losses.stable import log_event_probability

FAMILIES = ("logit", "cloglog", "poisson")


def _softplus(score: Array) -> Array:
    """Compute log(1 + exp(score)) so that its derivatives reuse the one exponential."""
    positive = score > 0
    return jnp.where(positive, score, 0) + jnp.log1p(jnp.exp(jnp.where(positive, -score, score)))


def cell_losses(family: str, score: Array, events: Array, size: Array) -> Array:
    """Give minus the log-likelihood of `events` out of `size` trials, or units of exposure."""
    if family == "logit":
        return size * _softplus(score) - events * score
    surviving = size if family == "poisson" else size - events
    # Where nobody survives, a huge score must not turn 0 * inf into NaN.
    hazard = jnp.exp(jnp.where((surviving == 0) & (score > 30), 30, score))
    return surviving * hazard - events * (
        score if family == "poisson" else log_event_probability(score)
    )


def event_rate(family: str, score: Array) -> Array:
    """Give the expected events per trial, or per unit of exposure."""
    if family == "logit":
        return jax.nn.sigmoid(score)
    return jnp.exp(score if family == "poisson" else log_event_probability(score))


def _total(family: str, score: ArrayLike, **named: object) -> Array:
    scores = as_float(score)
    working = jnp.promote_types(scores.dtype, jnp.float32)
    parts = []
    for name, value in named.items():
        array = jnp.asarray(1 if value is None else value).astype(working)
        fits = all(a in (1, b) for a, b in zip(array.shape, scores.shape, strict=False))
        if array.ndim not in (0, scores.ndim) or not fits:
            raise DataError(
                f"`{name}` has shape {array.shape}, but the scores have {scores.shape}. Pass a "
                "number or an array with the same axes; an axis of length 1 is repeated."
            )
        parts.append(jnp.broadcast_to(array, scores.shape))
    events, size, weights = parts
    padding = (weights == 0) | ((size == 0) & (events == 0))
    safe = jnp.where(padding & ~(jnp.abs(scores) < 30), 0, scores).astype(working)
    return jnp.sum(weights * cell_losses(family, safe, events, size)).astype(scores.dtype)


def binomial_hazard(
    score: ArrayLike,
    events: ArrayLike,
    at_risk: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    link: str = "logit",
) -> Array:
    """Compute the summed negative log-likelihood of discrete hazards.

    Args:
        score: the link of each cell's chance of an event, in any shape: say ``[n, intervals]``.
        events: the events in each cell.
        at_risk: the number at risk in each cell, 1 by default. Zero masks a cell.
        weights: sampling weights, as ``[n, 1]`` for whole subjects. Zero masks a cell.
        link: ``"logit"`` or ``"cloglog"``.

    Returns:
        A scalar in the dtype of `score`, without the binomial coefficients.

    References:
        Efron (1988), JASA 83, 414-425. Prentice and Gloeckler (1978), Biometrics 34, 57-67.
    """
    require_choice("link", link, FAMILIES[:2])
    return _total(link, score, events=events, at_risk=at_risk, weights=weights)


def poisson_hazard(
    log_hazard: ArrayLike, events: ArrayLike, exposure: ArrayLike, weights: ArrayLike | None = None
) -> Array:
    """Compute the summed negative log-likelihood of piecewise-constant hazards.

    Args:
        log_hazard: the log rate in each cell, in any shape: say ``[n, intervals]``.
        events: the events in each cell.
        exposure: the time at risk in each cell. Zero masks a cell that has no event.
        weights: as in `binomial_hazard`.

    Returns:
        Σ exposure * exp(log_hazard) - events * log_hazard, in the dtype of `log_hazard`.

    Reference:
        Holford (1980), Biometrics 36, 299-305.
    """
    return _total("poisson", log_hazard, events=events, exposure=exposure, weights=weights)
