"""Fine and Gray's loss as a function of arrays."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxsurv.binning import bin_rows, rank
from jaxsurv.engine import assembly
from jaxsurv.engine.linalg import full_precision
from jaxsurv.errors import DataError, refuse_rows
from jaxsurv.estimators.censoring import CensoringCurve, censoring_hazard
from jaxsurv.losses.cox.likelihood import Times, sum_over_events
from jaxsurv.losses.cox.loss import check_weights
from jaxsurv.losses.cox.pooling import Scale
from jaxsurv.losses.cox.risk_sets import UNKNOWN, RiskSets, as_arrays, check_arrays, risk_sets
from jaxsurv.losses.pairing import common_index
from jaxsurv.losses.recurrences import as_float, forward_sum, lowest, reverse_sum, working_dtype
from jaxsurv.losses.reduction import is_flag, reduced, require_reduction, usable
from jaxsurv.losses.subdistribution import Carrying, FineGray, Slots, Stays


class SubdistributionSets(NamedTuple):
    """The pytree that `subdistribution_sets` returns. Its fields are private."""

    stays: Stays
    shared: Carrying
    weights: Any


class UsersSubdistributionSets(SubdistributionSets):
    """With the index of any pandas input. That is no part of the pytree, so compiles nothing."""

    index: Any = None


def subdistribution_sets(
    time: ArrayLike,
    event: ArrayLike,
    competing: ArrayLike,
    *,
    strata: ArrayLike | None = None,
    censoring: ArrayLike | None = None,
    weights: ArrayLike | None = None,
) -> SubdistributionSets:
    """Index the risk sets, and estimate the censoring, once for any number of `fine_gray` calls.

    Each argument is ``[n]``, and may be traced unless there is `censoring`. Derivatives in traced
    weights count their effect on the censoring curve.

    Args:
        event, competing: whether a row ends in the cause of interest, or in another.
        strata: labels of groups with their own baselines.
        censoring: labels of groups with their own censoring; by default the strata.
        weights: sampling weights, for the loss and the censoring alike.

    Returns:
        A pytree of arrays, to pass through ``jit`` as it is.

    Example:
        >>> sets = js.losses.subdistribution_sets([2, 3, 5, 8], [1, 0, 0, 1], [0, 1, 0, 0])

    Reference:
        Kawaguchi et al. (2021), Journal of Computational and Graphical Statistics 30, 685-693.
    """
    given = dict(time=time, event=event, competing=competing, strata=strata, weights=weights)
    given["censoring"] = strata if censoring is None else censoring
    sets = UsersSubdistributionSets(*_arranged(as_arrays(given), censoring is not None))
    sets.index = common_index(given)
    return sets


def _arranged(arrays: dict[str, Any], censoring_groups: bool) -> SubdistributionSets:
    if len(check_arrays(arrays, flags=("event", "competing"))) < len(arrays):
        if censoring_groups:
            raise DataError(
                "With `censoring`, nothing may be traced. Make the sets outside `jit`, and pass "
                "them in."
            )
        exits = risk_sets(arrays["time"], np.ones(len(arrays["time"])), strata=arrays.get("strata"))
        mass = as_float(arrays.get("weights", np.ones(len(exits.last))))
        return _on_device(exits, arrays["event"], arrays["competing"], mass)
    failing, rival = arrays["event"] != 0, arrays["competing"] != 0
    refuse_rows(failing & rival, "`event` and `competing` are both true", "A row has one cause.")
    mass = arrays.get("weights", np.ones(len(failing))).astype(float)
    check_weights(mass, "breslow")
    own, groups = (rank(arrays[n])[1] if n in arrays else None for n in ("strata", "censoring"))
    bins = bin_rows(arrays["time"], failing, None, own)
    censored = ~(failing | rival)
    estimate = CensoringCurve.of(arrays["time"], censored, groups, mass, events_first=False)
    slots = Slots.of(bins, rival, own, estimate)
    stays, shared = slots.stays(bins, failing, rival, own, estimate.cell), slots.shared(None)
    return jax.device_put(SubdistributionSets(stays, shared, mass))


def traced_censoring_hazard(
    exits: RiskSets, censored: Array, weights: Array, events_first: bool
) -> Array:
    """Give the fall in log G at each time of `exits`, in which every row counts as an event.

    `events_first` is as in `CensoringCurve.of`.
    """
    lost = sum_over_events(weights * censored, exits)
    failed = sum_over_events(weights * ~censored, exits)
    at_risk = reverse_sum(lost + failed, exits.continues.astype(lost.dtype))
    later = jnp.where(exits.continues, jnp.roll(at_risk, -1), 0)
    return censoring_hazard(lost, later if events_first else later + failed)


@jax.jit
@full_precision()
def _on_device(exits: RiskSets, event: Array, competing: Array, mass: Array) -> SubdistributionSets:
    """Do as `arrange`, with every time of exit for an event time."""
    failing, rival, continues = event != 0, competing != 0, exits.continues
    hazard = traced_censoring_hazard(exits, ~(failing | rival), mass, events_first=False)
    log_g = hazard - forward_sum(hazard, continues)
    unknown = ~(is_flag(event) & is_flag(competing)) | (failing & rival)
    last = jnp.where(unknown, UNKNOWN, exits.last)
    carried = jnp.where(rival & (last >= 0) & continues[last], len(continues) - 2 - last, -1)
    mirrored = jnp.append(continues[-2::-1], False) if len(continues) > 1 else continues
    plain, forward = (
        Scale(None, links.astype(mass.dtype), None) for links in (continues, mirrored)
    )
    shared = Carrying(Times(continues, None, plain), jnp.exp(log_g)[None], mirrored, forward)
    return SubdistributionSets(Stays(None, last, failing, carried, -log_g[last]), shared, mass)


@partial(jax.jit, static_argnames="reduction")
@full_precision()
def _loss(log_risk: Array, sets: SubdistributionSets, reduction: str) -> Array:
    def alike(part: Array) -> Array:
        return part.astype(log_risk.dtype) if jnp.issubdtype(part.dtype, jnp.floating) else part

    stays, shared, weights = jax.tree.map(alike, sets)
    likelihood, counted = FineGray(*shared.uncensored.shape[::-1]), weights > 0
    eta = jnp.where(counted | jnp.isfinite(log_risk), log_risk, 0)
    # Empty cells borrow a real score, so that a zero weight keeps its true derivative.
    floor = jnp.min(jnp.where(counted & jnp.isfinite(eta), jax.lax.stop_gradient(eta), jnp.inf))
    floor = jnp.maximum(jnp.where(jnp.isfinite(floor), floor, 0), lowest(eta.dtype))
    peaks = jnp.full(likelihood.peak_shape(shared), floor)
    shared = likelihood.scaled(likelihood.raise_peaks(peaks, eta, counted, stays, shared), shared)
    events = sum_over_events(
        weights, RiskSets(None, stays.last, stays.event, shared.times.continues)
    )
    loss = assembly.loss_of(likelihood, eta, weights, stays, events, shared, reduction == "none")
    sound = usable(weights) & ((stays.last != UNKNOWN) | ~counted)
    return reduced(loss, events.sum(), sound, reduction)


def fine_gray(log_risk: ArrayLike, sets: SubdistributionSets, *, reduction: str = "sum") -> Array:
    """Compute the negative log pseudo-likelihood of proportional subdistribution hazards.

    It works under ``jit``, ``grad`` and ``vmap``, in time and memory that are linear in n.

    Args:
        log_risk: ``[n]`` log relative risks, in the row order given to `subdistribution_sets`.
        reduction: as in `losses.cox`.

    Returns:
        A scalar in the dtype of `log_risk`, summed over events, with Breslow's method for ties.

    Example:
        >>> sets = js.losses.subdistribution_sets([2, 3, 5, 8], [1, 0, 0, 1], [0, 1, 0, 0])
        >>> slopes = jax.grad(js.losses.fine_gray)(jnp.zeros(4), sets)

    Reference:
        Fine and Gray (1999), JASA 94, 496-509.
    """
    if not isinstance(sets, SubdistributionSets):
        raise TypeError("`sets` must be the result of `losses.subdistribution_sets(...)`.")
    require_reduction(reduction)
    common_index({"sets": sets, "log_risk": log_risk})
    scores = as_float(log_risk)
    if scores.shape != sets.weights.shape:
        raise DataError(
            f"`log_risk` has shape {scores.shape}, but the risk sets have {sets.weights.shape}. "
            "Pass one value per row; use `squeeze` on a column and `jax.vmap` for a batch."
        )
    return _loss(scores.astype(working_dtype(scores)), sets, reduction).astype(scores.dtype)
