"""Kalbfleisch and Prentice's marginal likelihood for tied events.

The sum over all orderings of the tied events equals ∫ ∏ᵢ(1 - exp(-aᵢt)) exp(-t) dt, where aᵢ is a
failing row's score over the survivors' total (DeLong, Guirguis and So 1994). In u = log t the
integrand is smooth and log-concave, so the trapezoid rule converges geometrically.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsurv.errors import DataError
from jaxsurv.losses.cox.likelihood import stable_sums
from jaxsurv.losses.cox.risk_sets import RiskSets
from jaxsurv.losses.stable import log_event_probability

MOST_EVENTS = 500_000
_NODES = 80
_LOG_DEPTH = 27.0  # the rule covers the integrand down to exp(-27) of its peak


def check_work(events: int) -> None:
    if events > MOST_EVENTS:
        raise DataError(
            f'"exact-marginal" ties take at most {MOST_EVENTS:,} events; there may be {events:,}. '
            'Use `ties="efron"`, which is very close in large risk sets, or `discrete_hazard`.'
        )


def marginal_losses(log_risk: Array, present: Array, sets: RiskSets, most_events: int) -> Array:
    """Give each time's negative log-likelihood."""
    times = len(sets.continues)
    weights = present.astype(log_risk.dtype)
    ((survivors,),), shift = stable_sums(log_risk, weights, _outlasting(sets), efron=False)
    anyone_left = survivors != 0
    log_survivors = jnp.log(jnp.where(anyone_left, survivors, 1)) + shift

    fails = sets.event & present & (sets.last >= 0)
    (row,) = jnp.nonzero(fails, size=most_events)
    when = jnp.maximum(sets.last[row], 0)
    real = (jnp.arange(most_events) < fails.sum()) & anyone_left[when]
    log_share = jnp.where(real, log_risk[row] - log_survivors[when], 0)
    count = jax.ops.segment_sum(real.astype(log_risk.dtype), when, times)

    def log_integrand(log_share: Array, u: Array) -> Array:
        terms = jnp.where(real[:, None], log_event_probability(log_share[:, None] + u[when]), 0)
        return jax.ops.segment_sum(terms, when, times) + u - jnp.exp(u)

    fixed = lax.stop_gradient(log_share)
    low, high = _support(lambda u: log_integrand(fixed, u), count[:, None])
    step = (high - low) / (_NODES - 1)
    nodes = low + step * jnp.arange(_NODES, dtype=step.dtype)[None]
    integral = jax.nn.logsumexp(log_integrand(log_share, nodes), axis=1) + jnp.log(step[:, 0])
    return jnp.where(count > 0, -integral, 0)


def _outlasting(sets: RiskSets) -> RiskSets:
    """Take each failing row out of its own time's risk set, instead of subtracting it later."""
    last = sets.last - sets.event
    same_stratum = sets.continues[jnp.maximum(last, 0)] | ~sets.event
    remains = (last >= 0) & (same_stratum if sets.first is None else sets.first <= last)
    return sets._replace(last=jnp.where(remains, last, -1))


def _support(log_integrand: Callable[[Array], Array], count: Array) -> tuple[Array, Array]:
    """Bracket the part of each time's integrand that matters."""

    def rising(u: Array) -> Array:
        return jax.jvp(log_integrand, (u,), (jnp.ones_like(u),))[1] > 0

    mode = _bisect(rising, jnp.zeros_like(count), jnp.log1p(count))
    level = log_integrand(mode) - _LOG_DEPTH
    inside = jnp.concatenate([mode, mode], axis=1)
    outside = jnp.concatenate([mode - _LOG_DEPTH - 2, mode + 4], axis=1)
    ends = _bisect(lambda u: log_integrand(u) > level, inside, outside)
    return ends[:, :1], ends[:, 1:]


def _bisect(holds: Callable[[Array], Array], true: Array, false: Array) -> Array:
    def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (ends[0] + ends[1]) / 2
        good = holds(middle)
        return jnp.where(good, middle, ends[0]), jnp.where(good, ends[1], middle)

    return lax.fori_loop(0, 14, halve, (true, false))[1]
