"""Likelihoods for events counted in intervals of time."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxsurv.engine.assembly import align
from jaxsurv.engine.linalg import full_precision
from jaxsurv.errors import DataError, require_choice
from jaxsurv.losses.pairing import common_index
from jaxsurv.losses.recurrences import as_float, lowest, working_dtype
from jaxsurv.losses.reduction import reduced, require_reduction, usable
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
    if family == "poisson":
        return jnp.exp(score)
    return -jnp.expm1(-jnp.exp(jnp.where(score > 7, 7, score)))  # exp(-exp(7)) is already zero


def _broadcast(name: str, value: object, shape: tuple[int, ...], dtype: jnp.dtype) -> Array:
    array = jnp.asarray(1 if value is None else value).astype(dtype)
    fits = all(a in (1, b) for a, b in zip(array.shape, shape, strict=False))
    if array.ndim not in (0, len(shape)) or not fits:
        raise DataError(
            f"`{name}` has shape {array.shape}, but the scores have {shape}. Pass a "
            "number or an array with the same axes; an axis of length 1 is repeated."
        )
    return jnp.broadcast_to(array, shape)


def _one_cause(family: str, score: Array, events: Array, size: Array) -> Array:
    """Give each cell's loss, or its limit where the score is infinite or nobody is at risk."""
    surviving = size if family == "poisson" else size - events
    idle = ((size == 0) & (events == 0)) & ~(jnp.abs(score) < 30)
    loss = cell_losses(family, jnp.where(idle | jnp.isinf(score), 0, score), events, size)
    certain = jnp.where((events > 0) & (family == "poisson"), -jnp.inf, 0)
    limit = jnp.where(
        score < 0, jnp.where(events > 0, jnp.inf, 0), jnp.where(surviving > 0, jnp.inf, certain)
    )
    return jnp.where(jnp.isinf(score) & ~idle, limit, loss)


def _several_causes(family: str, score: Array, events: Array, size: Array) -> Array:
    """Any event has the one-cause loss at the scores' log-sum-exp. Its cause is their softmax."""
    idle = ((size == 0) & (events.sum(axis=-1) == 0))[..., None] & ~(jnp.abs(score) < 30)
    score = jnp.where(idle, 0, score)
    score = jnp.where(jnp.isinf(score), -jnp.sign(score) * lowest(score.dtype), score)
    total = jax.nn.logsumexp(score, axis=-1)
    shares = jnp.sum(events * (total[..., None] - score), axis=-1)
    total = jnp.where(jnp.abs(total) < -lowest(score.dtype), total, jnp.inf * jnp.sign(total))
    return _one_cause(family, total, events.sum(axis=-1), size) + shares


@partial(jax.jit, static_argnums=(0, 1))
@full_precision()
def _loss(
    family: str, reduction: str, score: Array, events: Array, size: Array, weights: Array
) -> Array:
    several = score.ndim > size.ndim
    if family != "poisson":
        events = jnp.where(align(size, events) == 0, 0, events)
    failing = events.sum(axis=-1) if several else events
    sound = usable(size) & (usable(events).all(axis=-1) if several else usable(events))
    if family != "poisson":
        sound &= failing <= size * (1 + 1e-6)
    # A cell without weight may hold anything. If it holds data, it keeps its true derivative.
    padding = weights == 0
    blank = padding & ~sound
    events, size = jnp.where(align(blank, events), 0, events), jnp.where(blank, 0, size)
    score = jnp.where(align(padding, score) & ~(jnp.abs(score) < 30), 0, score)
    terms = weights * (_several_causes if several else _one_cause)(family, score, events, size)
    loss = terms.sum(axis=tuple(range(reduction == "none", terms.ndim)))
    count = jnp.sum(align(weights, events) * events)
    return reduced(loss, count, usable(weights) & (sound | padding), reduction)


def summed_loss(
    family: str, reduction: str, score: ArrayLike, events: object, causes: bool, **named: object
) -> Array:
    require_reduction(reduction)
    common_index({"score": score, "events": events} | named)
    scores = as_float(score)
    working, cells = working_dtype(scores), scores.shape[: scores.ndim - causes]
    counts = _broadcast("events", events, scores.shape, working)
    rest = (_broadcast(name, value, cells, working) for name, value in named.items())
    return _loss(family, reduction, scores.astype(working), counts, *rest).astype(scores.dtype)


def binomial_hazard(
    score: ArrayLike,
    events: ArrayLike,
    at_risk: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    link: str = "logit",
    *,
    reduction: str = "sum",
) -> Array:
    """Compute the negative log-likelihood of discrete hazards.

    Args:
        score: the link of each cell's chance of an event, in any shape: say ``[n, intervals]``.
        events: the events in each cell.
        at_risk: the number at risk in each cell, 1 by default. Zero masks a cell. Count someone
            censored inside the interval as half, and someone censored at its very end as one.
        weights: sampling weights, as ``[n, 1]`` for whole subjects. Zero masks a cell.
        link: ``"logit"`` or ``"cloglog"``.
        reduction: ``"sum"``; ``"mean"``, which divides by the weighted events; or ``"none"``, for
            a term for each row, which is the first axis.

    Returns:
        A scalar in the dtype of `score`, without the binomial coefficients. It is NaN if a weight
        or a count is negative or NaN, or if the events outnumber those at risk.

    Example:
        >>> loss = js.losses.binomial_hazard(jnp.array([-2.0, -1.5]), [6, 9], at_risk=[51, 44])

    References:
        Efron (1988), JASA 83, 414-425. Prentice and Gloeckler (1978), Biometrics 34, 57-67.
    """
    require_choice("link", link, FAMILIES[:2])
    return summed_loss(link, reduction, score, events, False, at_risk=at_risk, weights=weights)


def multinomial_hazard(
    score: ArrayLike,
    events: ArrayLike,
    at_risk: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    link: str = "logit",
    *,
    reduction: str = "sum",
) -> Array:
    """Compute the negative log-likelihood of discrete hazards for competing risks.

    Args:
        score: ``[..., causes]``, say ``[n, intervals, causes]``.
        events: the events of each cause in each cell, in the same shape.
        at_risk, weights, reduction: as in `binomial_hazard`, without the axis of causes.
        link: with ``"logit"``, a score is the log odds of its cause against no event. With
            ``"cloglog"``, it is the log of the cause's own hazard, accumulated over the interval.

    Example:
        >>> loss = js.losses.multinomial_hazard(jnp.array([[-2.0, -3.0]]), [[6, 2]], at_risk=[51])

    Reference:
        Tutz and Schmid (2016), Modeling Discrete Time-to-Event Data, chapter 8.
    """
    require_choice("link", link, FAMILIES[:2])
    if not as_float(score).ndim:
        raise DataError("`score` needs a last axis, for the causes.")
    return summed_loss(link, reduction, score, events, True, at_risk=at_risk, weights=weights)


def poisson_hazard(
    log_hazard: ArrayLike,
    events: ArrayLike,
    exposure: ArrayLike,
    weights: ArrayLike | None = None,
    *,
    reduction: str = "sum",
) -> Array:
    """Compute the negative log-likelihood of piecewise-constant hazards.

    Args:
        log_hazard: the log rate in each cell, in any shape: say ``[n, intervals]``.
        events: the events in each cell.
        exposure: the time at risk in each cell. Zero masks a cell that has no event.
        weights, reduction: as in `binomial_hazard`.

    Returns:
        Σ exposure * exp(log_hazard) - events * log_hazard, in the dtype of `log_hazard`.

    Example:
        >>> loss = js.losses.poisson_hazard(jnp.array([-6.0, -5.5]), [6, 9], exposure=[2900, 2400])

    Reference:
        Holford (1980), Biometrics 36, 299-305.
    """
    return summed_loss(
        "poisson", reduction, log_hazard, events, False, exposure=exposure, weights=weights
    )
