"""Traceable predictions from any log relative risk, with the baseline of a Cox fit."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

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
from jaxsurv.losses.cox.risk_sets import Calendar, RiskSets, require_risk_sets
from jaxsurv.losses.pairing import common_index
from jaxsurv.losses.precision import (
    TwoParts,
    count_at_most,
    skips_integers,
    ties_in_doubt,
    two_parts,
)
from jaxsurv.losses.recurrences import as_float, forward_sum
from jaxsurv.losses.reduction import nan_unless, nan_where

_CELLS_AT_ONCE = 1 << 21
_NO_SURVIVORS = 1e4  # a cumulative hazard


class _Baseline(NamedTuple):
    increments: Array  # [times], for a row whose log relative risk is `centre`
    cumulative: Array
    centre: Array
    calendar: Calendar
    end: TwoParts  # [strata]: the last exit of a row with weight


class _NewRows(NamedTuple):
    log_risk: Array  # [m]
    labels: TwoParts | None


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
    cumulative, end = forward_sum(increments, sets.continues), _last_exits(sets.calendar, present)
    return _Baseline(increments, cumulative, centre, sets.calendar, end)


def _last_exits(calendar: Calendar, present: Array) -> TwoParts:
    exits, stratum = lax.stop_gradient(calendar.row_exit), calendar.row_stratum
    strata = 1 if calendar.labels is None else len(calendar.labels.rounded)

    def greatest(values: Array, among: Array) -> Array:
        return jax.ops.segment_max(jnp.where(among, values, -jnp.inf), stratum, strata)

    rounded = greatest(exits.rounded, present)
    latest = present & (exits.rounded == rounded[stratum])
    return TwoParts(rounded, greatest(exits.remainder, latest))


def _read(
    log_risk: ArrayLike,
    sets: RiskSets,
    new_log_risk: ArrayLike,
    weights: ArrayLike | None,
    ties: str,
    strata: ArrayLike | None,
) -> tuple[_Baseline, _NewRows]:
    require_choice("ties", ties, POOLED_TIES)
    common_index({"sets": sets, "log_risk": log_risk, "weights": weights})
    common_index({"new_log_risk": new_log_risk, "strata": strata})
    scores = as_float(log_risk)
    mass = read_weights(weights, scores, sets, ties)
    assert sets.calendar is not None
    known = sets.calendar.labels
    if (strata is None) != (known is None):
        raise DataError(
            "Pass `strata` for the new rows if the risk sets have strata, and only then."
        )
    new, labels = jnp.asarray(new_log_risk).astype(mass.dtype), None
    if known is not None and strata is not None:
        text = not isinstance(strata, jax.Array) and np.asarray(strata).dtype.kind not in "biuf"
        traced = isinstance(known.rounded, jax.core.Tracer)
        if text or (not traced and np.isnan(known.rounded).all()):
            raise DataError(
                "Curves need strata labelled by numbers of at most 14 digits, here and in "
                "`risk_sets`."
            )
        shape = np.shape(strata) or new.shape
        if new.shape and shape != new.shape:
            raise DataError(f"`strata` has shape {shape}; the new rows have {new.shape}.")
        new = jnp.broadcast_to(new, shape)
        labels = TwoParts(*(jnp.broadcast_to(part, shape) for part in two_parts(strata)))
    return _baseline(scores.astype(mass.dtype), sets, mass, ties), _NewRows(new, labels)


def _placed(baseline: _Baseline, rows: _NewRows) -> tuple[Array, Array]:
    """Give the new rows' relative risks, NaN in an unknown stratum, and their strata's codes."""
    risk, known = jnp.exp(rows.log_risk - baseline.centre), baseline.calendar.labels
    if known is None or rows.labels is None:
        return risk, jnp.zeros((1,) * risk.ndim, jnp.int32)
    # A stratum's code is the first place of its label: the count of those that are smaller.
    descending = TwoParts(-known.rounded[::-1], -known.remainder[::-1])
    negated, size = jax.tree.map(jnp.negative, rows.labels), len(known.rounded)
    missing = jnp.isnan(descending.rounded)  # of padding; they sort last
    code = size - count_at_most(descending, negated, missing.sum(), size)
    nearest = known.take(code)
    found = nearest.at_most(rows.labels) & rows.labels.at_most(nearest)
    found &= ~(nearest.may_differ(rows.labels) & skips_integers(nearest.rounded))
    return risk * jnp.where(found, 1, jnp.nan), code


def times_passed(calendar: Calendar, code: Any, times: TwoParts) -> tuple[Array, Array, Array]:
    """Give where a stratum's times begin, where those up to `times` end, and if that is unsure."""
    begin, end = (jnp.searchsorted(calendar.stratum, code, side) for side in ("left", "right"))
    passed = count_at_most(calendar.time, times, begin, end)
    tied = (passed > begin) & calendar.time.take(passed - 1).may_differ(times)
    in_doubt = tied & ties_in_doubt(times.rounded, calendar.row_exit.rounded)
    return begin, passed, in_doubt | jnp.isnan(times.rounded)


def _by_row(code: Array, times: TwoParts) -> tuple[Array, TwoParts]:
    """Give the rows' codes and the times one set of axes."""
    shape = times.rounded.shape
    return code.reshape(code.shape + (1,) * len(shape)), TwoParts(
        *(part.reshape((1,) * code.ndim + shape) for part in times)
    )


@partial(jax.jit, static_argnums=(3, 4))
@full_precision()
def _curve(
    baseline: _Baseline, rows: _NewRows, times: TwoParts, extend: bool, as_survival: bool
) -> Array:
    risk, code = _placed(baseline, rows)
    risk = risk.reshape(risk.shape + (1,) * times.rounded.ndim)
    code, times = _by_row(code, times)
    begin, passed, unknown = times_passed(baseline.calendar, code, times)
    hazard = jnp.where(passed > begin, baseline.cumulative[passed - 1], 0 * baseline.cumulative[0])
    if not extend:
        unknown |= ~times.at_most(baseline.end.take(code))
    return nan_where(unknown, jnp.exp(-risk * hazard) if as_survival else risk * hazard)


def in_batches(function: Callable[[PyTree], PyTree], rows: PyTree, width: int) -> PyTree:
    """Map over rows that each need `width` numbers. Derivatives recompute them, to save memory."""
    size = min(max(_CELLS_AT_ONCE // width, 1), len(jax.tree.leaves(rows)[0]))
    return lax.map(jax.checkpoint(function), rows, batch_size=max(size, 1))


@partial(jax.jit, static_argnums=3)
@full_precision()
def _restricted_mean(baseline: _Baseline, rows: _NewRows, limits: TwoParts, extend: bool) -> Array:
    risk, code = _placed(baseline, rows)
    time, stratum, tau = baseline.calendar.time.rounded, baseline.calendar.stratum, limits.rounded
    # Each fall in survival loses the time that is left from then on.
    left = jnp.maximum(tau.reshape(1, -1) - jnp.clip(time, 0, tau.max())[:, None], 0)
    before = baseline.cumulative - baseline.increments

    def lost(row: tuple[Array, Array]) -> Array:
        falls = jnp.exp(-row[0] * before) * -jnp.expm1(-row[0] * baseline.increments)
        return (falls * (stratum == row[1])) @ left.astype(falls.dtype)

    losses = in_batches(lost, (risk.ravel(), jnp.broadcast_to(code, risk.shape).ravel()), len(time))
    areas = (tau.reshape(1, -1).astype(risk.dtype) - losses).reshape(risk.shape + tau.shape)
    if extend:
        return areas
    code, limits = _by_row(code, limits)
    return nan_where(~limits.at_most(baseline.end.take(code)), areas)


@jax.jit
def _product_limit(baseline: _Baseline) -> _Baseline:
    """Accumulate -log(1 - increment). Where all fail, up to round-off, a great number will do."""
    certain = baseline.increments >= 1 - 16 * jnp.finfo(baseline.increments.dtype).eps
    steps = -jnp.log1p(-jnp.where(certain, 0, baseline.increments))
    continues = baseline.calendar.stratum == jnp.roll(baseline.calendar.stratum, -1)
    cumulative = forward_sum(steps + certain * _NO_SURVIVORS, continues.at[-1].set(False))
    return baseline._replace(cumulative=cumulative)


def kaplan_meier(
    sets: RiskSets,
    times: ArrayLike,
    weights: ArrayLike | None = None,
    *,
    strata: ArrayLike | None = None,
    extend: bool = False,
) -> Array:
    """Give the product-limit estimate of survival at `times`, differentiably in the weights.

    The arguments are as in `traceable.survival`. With ``[s]`` `strata` it is ``[s, times]``.

    Example:
        >>> sets = js.losses.risk_sets(trial.days, trial.event)
        >>> in_arm_b = js.traceable.kaplan_meier(sets, [180, 365], x[:, 0])

    Reference:
        Kaplan and Meier (1958), JASA 53, 457-481.
    """
    require_choice("extend", extend, (True, False))
    require_risk_sets(sets)
    traced = isinstance(weights, jax.Array) and jnp.issubdtype(weights.dtype, jnp.floating)
    zeros = jnp.zeros(len(sets.last), weights.dtype if traced else float)  # type: ignore[union-attr]
    baseline, rows = _read(zeros, sets, 0.0, weights, "breslow", strata)
    parts = (_product_limit(baseline), rows, two_parts(times))
    extended = _curve(*parts, True, True)
    # A curve that has reached zero is known for good.
    return extended if extend else jnp.where(extended == 0, extended, _curve(*parts, False, True))


def baseline_hazard(
    log_risk: ArrayLike,
    sets: RiskSets,
    times: ArrayLike,
    weights: ArrayLike | None = None,
    *,
    ties: str = "efron",
    strata: ArrayLike | None = None,
    extend: bool = False,
) -> Array:
    """Give the cumulative baseline hazard at `times`, for a log relative risk of zero.

    The arguments are as in `traceable.survival`. With ``[s]`` `strata` it is ``[s, times]``.

    Example:
        >>> sets = js.losses.risk_sets(trial.days, trial.event)
        >>> hazard = js.traceable.baseline_hazard(-0.5 * x[:, 0], sets, [180, 365])

    Reference:
        Breslow (1972), JRSS B 34, 216-217.
    """
    require_choice("extend", extend, (True, False))
    parts = _read(log_risk, sets, 0.0, weights, ties, strata)
    return _curve(*parts, two_parts(times), extend, False)


def survival(
    log_risk: ArrayLike,
    sets: RiskSets,
    new_log_risk: ArrayLike,
    times: ArrayLike,
    weights: ArrayLike | None = None,
    *,
    ties: str = "efron",
    strata: ArrayLike | None = None,
    extend: bool = False,
) -> Array:
    """Predict ``[m, times]`` survival, differentiably in both sets of scores and in the weights.

    It equals a Cox fit's. A curve is NaN after the last exit of a row with weight in its stratum.

    Args:
        log_risk: ``[n]`` scores of the rows in `sets`, which give the baseline.
        new_log_risk: ``[m]`` scores of the rows to predict for.
        weights: ``[n]``, as in `losses.cox`.
        ties: ``"efron"`` or ``"breslow"``, for the baseline.
        strata: the new rows' ``[m]`` numeric labels, if `sets` have strata. Unknown ones give NaN.
        extend: whether a curve stays level after that last exit instead.

    Example:
        >>> sets = js.losses.risk_sets(trial.days, trial.event)
        >>> coef = js.traceable.cox(x, sets).params
        >>> by_arm = js.traceable.survival(x @ coef, sets, jnp.array([0, coef[0]]), [180, 365])

    Reference:
        Therneau and Grambsch (2000), Modeling Survival Data, chapter 10.
    """
    parts = _read(log_risk, sets, new_log_risk, weights, ties, strata)
    require_choice("extend", extend, (True, False))
    return _curve(*parts, two_parts(times), extend, True)


def restricted_mean(
    log_risk: ArrayLike,
    sets: RiskSets,
    new_log_risk: ArrayLike,
    tau: ArrayLike,
    weights: ArrayLike | None = None,
    *,
    ties: str = "efron",
    strata: ArrayLike | None = None,
    extend: bool = False,
) -> Array:
    """Give the ``[m]`` areas under `traceable.survival` from zero to `tau`, differentiably.

    With several values of `tau` it is ``[m, tau]``. The work is m times the times in `sets`.
    It is NaN for a `tau` beyond follow-up, unless the curve is to `extend`.

    Example:
        >>> sets = js.losses.risk_sets(trial.days, trial.event)
        >>> coef = js.traceable.cox(x, sets).params
        >>> by_arm = js.traceable.restricted_mean(x @ coef, sets, jnp.array([0, coef[0]]), 730)

    Reference:
        Chen and Tsiatis (2001), Biometrics 57, 1030-1038.
    """
    parts = _read(log_risk, sets, new_log_risk, weights, ties, strata)
    require_choice("extend", extend, (True, False))
    return _restricted_mean(*parts, two_parts(tau), extend)
