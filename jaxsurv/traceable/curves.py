"""Traceable predictions from any log relative risk, with the baseline of a Cox fit."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxsurv.engine import assembly
from jaxsurv.engine.linalg import full_precision
from jaxsurv.engine.protocols import PyTree
from jaxsurv.errors import DataError, require_choice
from jaxsurv.losses.cox.likelihood import POOLED_TIES, stable_form, sum_over_events
from jaxsurv.losses.cox.loss import masked, read_weights
from jaxsurv.losses.cox.risk_sets import Calendar, RiskSets
from jaxsurv.losses.recurrences import as_float, forward_sum
from jaxsurv.losses.reduction import nan_unless

_CELLS_AT_ONCE = 1 << 21


class _Baseline(NamedTuple):
    increments: Array  # [times], for a row whose log relative risk is `centre`
    cumulative: Array
    centre: Array
    calendar: Calendar


class _NewRows(NamedTuple):
    log_risk: Array  # [m]
    labels: Array | None


@partial(jax.jit, static_argnames="ties")
@full_precision()
def _baseline(log_risk: Array, sets: RiskSets, weights: Array, ties: str) -> _Baseline:
    """An increment is the slope of its time's term of the loss in the sum at risk."""
    (eta, sound), present = masked(log_risk, sets, weights), weights > 0
    likelihood, times = stable_form(eta, weights, present.astype(eta.dtype), sets, ties)
    sums, events = (
        assembly.sums_of(likelihood, eta, weights, sets, times),
        sum_over_events(weights, sets),
    )
    slopes = jax.grad(lambda sums: events @ likelihood.head(sums, times))(sums)[0][0]
    counted = present & jnp.isfinite(eta)
    centre = lax.stop_gradient(jnp.sum(jnp.where(counted, eta, 0)) / jnp.maximum(counted.sum(), 1))
    cap = 0.5 * float(jnp.finfo(eta.dtype).maxexp)
    increments = nan_unless(sound, slopes * jnp.exp(jnp.minimum(centre - times.scale.time, cap)))
    assert sets.calendar is not None
    return _Baseline(increments, forward_sum(increments, sets.continues), centre, sets.calendar)


def _read(
    log_risk: ArrayLike,
    sets: RiskSets,
    new_log_risk: ArrayLike,
    weights: ArrayLike | None,
    ties: str,
    strata: ArrayLike | None,
) -> tuple[_Baseline, _NewRows]:
    require_choice("ties", ties, POOLED_TIES)
    scores = as_float(log_risk)
    mass = read_weights(weights, scores, sets, ties)
    assert sets.calendar is not None
    known = sets.calendar.labels
    if (strata is None) != (known is None):
        raise DataError(
            "Pass `strata` for the new rows if the risk sets have strata, and only then."
        )
    new, labels = jnp.asarray(new_log_risk).astype(mass.dtype), None
    if strata is not None:
        text = not isinstance(strata, jax.Array) and np.asarray(strata).dtype.kind not in "biuf"
        if text or (not isinstance(known, jax.core.Tracer) and np.isnan(known).all()):
            raise DataError(
                "Curves need strata labelled by small numbers, here and in `risk_sets`."
            )
        labels = jnp.asarray(strata).astype(known.dtype)
        if labels.shape and new.shape and labels.shape != new.shape:
            raise DataError(f"`strata` has shape {labels.shape}; the new rows have {new.shape}.")
        shape = labels.shape or new.shape
        new, labels = jnp.broadcast_to(new, shape), jnp.broadcast_to(labels, shape)
    return _baseline(scores.astype(mass.dtype), sets, mass, ties), _NewRows(new, labels)


def _placed(baseline: _Baseline, rows: _NewRows) -> tuple[Array, Array]:
    """Give the new rows' relative risks, NaN in an unknown stratum, and their strata's codes."""
    risk, known = jnp.exp(rows.log_risk - baseline.centre), baseline.calendar.labels
    if rows.labels is None:
        return risk, jnp.zeros((1,) * risk.ndim, jnp.int32)
    code = jnp.searchsorted(known, rows.labels)
    return risk * jnp.where(known[code] == rows.labels, 1, jnp.nan), code


@jax.jit
@full_precision()
def _cumulative_hazard(baseline: _Baseline, rows: _NewRows, times: Array) -> Array:
    (risk, code), (time, _, stratum) = _placed(baseline, rows), baseline.calendar
    risk, code = (part.reshape(part.shape + (1,) * times.ndim) for part in (risk, code))
    times = times.reshape((1,) * rows.log_risk.ndim + times.shape)
    begin, end = (jnp.searchsorted(stratum, code, side) for side in ("left", "right"))

    def halve(step: Array, passed: Array) -> Array:
        """Search each stratum's own run of times."""
        further = passed + (1 << (len(time).bit_length() - 1 - step)).astype(passed.dtype)
        return jnp.where((further <= end) & (time[further - 1] <= times), further, passed)

    passed = jnp.broadcast_to(begin, jnp.broadcast_shapes(begin.shape, times.shape))
    passed = lax.fori_loop(0, len(time).bit_length(), halve, passed)
    hazard = jnp.where(passed > begin, baseline.cumulative[passed - 1], 0 * baseline.cumulative[0])
    return jnp.where(jnp.isnan(times), jnp.nan, risk * hazard)


def in_batches(function: Callable[[PyTree], PyTree], rows: PyTree, width: int) -> PyTree:
    """Map over rows that each need `width` numbers. Derivatives recompute them, to save memory."""
    size = min(max(_CELLS_AT_ONCE // width, 1), len(jax.tree.leaves(rows)[0]))
    return lax.map(jax.checkpoint(function), rows, batch_size=max(size, 1))


@jax.jit
@full_precision()
def _restricted_mean(baseline: _Baseline, rows: _NewRows, tau: Array) -> Array:
    (risk, code), (time, _, stratum) = _placed(baseline, rows), baseline.calendar
    # Each fall in survival loses the time that is left from then on.
    left = jnp.maximum(tau.reshape(1, -1) - jnp.clip(time, 0, tau.max())[:, None], 0)
    before = baseline.cumulative - baseline.increments

    def lost(row: tuple[Array, Array]) -> Array:
        falls = jnp.exp(-row[0] * before) * -jnp.expm1(-row[0] * baseline.increments)
        return (falls * (stratum == row[1])) @ left.astype(falls.dtype)

    losses = in_batches(lost, (risk.ravel(), jnp.broadcast_to(code, risk.shape).ravel()), len(time))
    return (tau.reshape(1, -1).astype(risk.dtype) - losses).reshape(risk.shape + tau.shape)


def baseline_hazard(
    log_risk: ArrayLike,
    sets: RiskSets,
    times: ArrayLike,
    weights: ArrayLike | None = None,
    *,
    ties: str = "efron",
    strata: ArrayLike | None = None,
) -> Array:
    """Give the cumulative baseline hazard at `times`, for a log relative risk of zero.

    The arguments are as in `traceable.survival`. With ``[s]`` `strata` it is ``[s, times]``.

    Example:
        >>> sets = js.losses.risk_sets(trial.days, trial.event)
        >>> hazard = js.traceable.baseline_hazard(-0.5 * x[:, 0], sets, [180, 365])

    Reference:
        Breslow (1972), JRSS B 34, 216-217.
    """
    return _cumulative_hazard(*_read(log_risk, sets, 0.0, weights, ties, strata), as_float(times))


def survival(
    log_risk: ArrayLike,
    sets: RiskSets,
    new_log_risk: ArrayLike,
    times: ArrayLike,
    weights: ArrayLike | None = None,
    *,
    ties: str = "efron",
    strata: ArrayLike | None = None,
) -> Array:
    """Predict ``[m, times]`` survival, differentiably in both sets of scores and in the weights.

    It equals a Cox fit's with ``extend=True``: a curve stays level after its last event.

    Args:
        log_risk: ``[n]`` scores of the rows in `sets`, which give the baseline.
        new_log_risk: ``[m]`` scores of the rows to predict for.
        weights: ``[n]``, as in `losses.cox`.
        ties: ``"efron"`` or ``"breslow"``, for the baseline.
        strata: the new rows' ``[m]`` numeric labels, if `sets` have strata. Unknown ones give NaN.

    Example:
        >>> sets = js.losses.risk_sets(trial.days, trial.event)
        >>> coef = js.traceable.cox(x, sets).params
        >>> by_arm = js.traceable.survival(x @ coef, sets, jnp.array([0, coef[0]]), [180, 365])

    Reference:
        Therneau and Grambsch (2000), Modeling Survival Data, chapter 10.
    """
    parts = _read(log_risk, sets, new_log_risk, weights, ties, strata)
    return jnp.exp(-_cumulative_hazard(*parts, as_float(times)))


def restricted_mean(
    log_risk: ArrayLike,
    sets: RiskSets,
    new_log_risk: ArrayLike,
    tau: ArrayLike,
    weights: ArrayLike | None = None,
    *,
    ties: str = "efron",
    strata: ArrayLike | None = None,
) -> Array:
    """Give the ``[m]`` areas under `traceable.survival` from zero to `tau`, differentiably.

    With several values of `tau` it is ``[m, tau]``. The work is m times the times in `sets`.

    Example:
        >>> sets = js.losses.risk_sets(trial.days, trial.event)
        >>> coef = js.traceable.cox(x, sets).params
        >>> by_arm = js.traceable.restricted_mean(x @ coef, sets, jnp.array([0, coef[0]]), 730)

    Reference:
        Chen and Tsiatis (2001), Biometrics 57, 1030-1038.
    """
    parts = _read(log_risk, sets, new_log_risk, weights, ties, strata)
    return _restricted_mean(*parts, as_float(tau))
