"""Kalbfleisch and Prentice's marginal likelihood for tied events.

The sum over all orderings of the tied events equals ∫ ∏ᵢ(1 - exp(-aᵢt)) exp(-t) dt, where aᵢ is a
failing row's score over the survivors' total (DeLong, Guirguis and So 1994). In u = log t the
integrand is smooth and log-concave, so the trapezoid rule converges geometrically.

Where each aᵢ is small, as in a large risk set, the integrand is nearly a gamma density. A Gauss
rule for that density then needs a tenth of the nodes.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array, lax

from jaxsurv.engine.protocols import PyTree
from jaxsurv.errors import DataError
from jaxsurv.losses.cox.likelihood import stable_sums
from jaxsurv.losses.cox.risk_sets import RiskSets
from jaxsurv.losses.stable import forward_mode, log_event_probability

MOST_EVENTS = 500_000
_NODES = 80
_LOG_DEPTH = 27.0  # the rule covers the integrand down to exp(-27) of its peak
_GAUSS_NODES = 8
# The most that the log integrand may bend away from a gamma density, per standard deviation².
_MOST_BEND = 0.05
_log_probability = forward_mode(0)(log_event_probability)


class Failures(NamedTuple):
    """The failing rows, padded to a fixed number."""

    log_share: PyTree  # log aᵢ
    when: PyTree
    real: PyTree  # false for padding, and where no one survives


class Rules(NamedTuple):
    """A Gauss rule for each time, and a list of the rough times, which it does not suit."""

    nodes: PyTree  # [times, nodes], in u
    log_weights: PyTree
    rough_time: PyTree  # [few], padded with a time beyond the last
    rough_failure: PyTree  # [few]: the failures at those times
    rough_place: PyTree  # [few]: where each one's time is in the list; -1 for padding


def check_work(events: int) -> None:
    if events > MOST_EVENTS:
        raise DataError(
            f'"exact-marginal" ties take at most {MOST_EVENTS:,} events; there may be {events:,}. '
            'Use `ties="efron"`, which is very close in large risk sets, or `discrete_hazard`.'
        )


def marginal_losses(
    log_risk: Array, present: Array, sets: RiskSets, most_events: int, rules: Rules | None = None
) -> Array:
    """Give each time's negative log-likelihood. Without `rules`, all times count as rough."""
    failing, times = failures(log_risk, present, sets, most_events), len(sets.continues)
    if rules is None:
        return _by_trapezoids(failing, times)
    losses = _integrated(failing, rules.nodes, rules.log_weights)
    place, log_share = rules.rough_place, failing.log_share[rules.rough_failure]
    rough = Failures(log_share, jnp.maximum(place, 0), place >= 0)
    return losses.at[rules.rough_time].set(
        _by_trapezoids(rough, len(rules.rough_time)), mode="drop"
    )


def failures(log_risk: Array, present: Array, sets: RiskSets, most_events: int) -> Failures:
    weights = present.astype(log_risk.dtype)
    ((survivors,),), shift = stable_sums(log_risk, weights, _outlasting(sets), efron=False)
    anyone_left = survivors != 0
    log_survivors = jnp.log(jnp.where(anyone_left, survivors, 1)) + shift

    fails = sets.event & present & (sets.last >= 0)
    (row,) = jnp.nonzero(fails, size=most_events)
    when = jnp.maximum(sets.last[row], 0)
    real = (jnp.arange(most_events) < fails.sum()) & anyone_left[when]
    return Failures(jnp.where(real, log_risk[row] - log_survivors[when], 0), when, real)


def _log_integrand(failing: Failures, u: Array) -> Array:
    log_share, when, real = failing
    terms = jnp.where(real[:, None], _log_probability(log_share[:, None] + u[when]), 0)
    return jax.ops.segment_sum(terms, when, len(u)) + u - jnp.exp(u)


def _count(failing: Failures, times: int) -> Array:
    return jax.ops.segment_sum(failing.real.astype(failing.log_share.dtype), failing.when, times)


def _integrated(failing: Failures, nodes: Array, log_weights: Array) -> Array:
    integral = jax.nn.logsumexp(_log_integrand(failing, nodes) + log_weights, axis=1)
    return jnp.where(_count(failing, len(nodes)) > 0, -integral, 0)


def _by_trapezoids(failing: Failures, times: int) -> Array:
    fixed = partial(_log_integrand, lax.stop_gradient(failing))
    low, high = _support(fixed, _count(failing, times)[:, None])
    step = (high - low) / (_NODES - 1)
    nodes = low + step * jnp.arange(_NODES, dtype=step.dtype)[None]
    return _integrated(failing, nodes, jnp.log(step))


def choose_rules(failing: Failures, times: int) -> Rules:
    """Fit a gamma density to each time's integrand, on the host."""
    real = np.flatnonzero(failing.real)
    when, share = failing.when[real], np.exp(np.minimum(failing.log_share[real], 10))
    total = partial(np.bincount, when, minlength=times)
    count = total()
    rate: np.ndarray = 1 + total(share) / 2
    for _ in range(3):  # match the slope at the density's mean
        y = share * ((count + 1) / rate)[when]
        rate = 1 + total(share * _decay(y))
    rough = ~((count + 1) * total(share**2) / 12 <= _MOST_BEND * rate**2)
    distinct, position = np.unique(count, return_inverse=True)
    nodes, log_weights = (part[position] for part in _gauss_laguerre(distinct))

    listed, room = rough[when], max(len(failing.when) // 32, 1)
    while room < listed.sum():  # in long strides, since each length compiles anew
        room = min(4 * room, len(failing.when))
    time, place = np.flatnonzero(rough), np.cumsum(rough) - 1
    return Rules(
        nodes - np.log(rate)[:, None],
        log_weights,
        np.r_[time, np.full(min(room, times) - len(time), times)],
        np.r_[real[listed], np.zeros(room - listed.sum(), int)],
        np.r_[place[when[listed]], np.full(room - listed.sum(), -1)],
    )


def _decay(y: np.ndarray) -> np.ndarray:
    """Minus the slope of log((1 - exp(-y)) / y)."""
    safe = np.clip(y, 1e-4, 700)
    return 1 / safe - 1 / np.expm1(safe)


def _gauss_laguerre(power: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give nodes and log weights in u, exact for t^power exp(-t) times a polynomial in t.

    They come from the eigenvectors of the recurrence (Golub and Welsch 1969).
    """
    k, d = np.arange(_GAUSS_NODES), power[:, None]
    recurrence = np.zeros((len(power), len(k), len(k)))
    recurrence[:, k, k] = 2 * k + d + 1
    recurrence[:, k[1:], k[:-1]] = np.sqrt(k[1:] * (k[1:] + d))
    t, vectors = np.linalg.eigh(recurrence)
    log_density = (d + 1) * np.log(t) - t - scipy.special.gammaln(d + 1)
    return np.log(t), np.log(vectors[:, 0] ** 2) - log_density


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
