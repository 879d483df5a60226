"""Sums over risk sets, as the Cox likelihood takes them, from which to build other estimators."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxsurv.engine.assembly import add_to_cells, align
from jaxsurv.errors import DataError
from jaxsurv.losses.cox.likelihood import stable, sum_over_events
from jaxsurv.losses.cox.risk_sets import UNKNOWN, Calendar, RiskSets, require_risk_sets
from jaxsurv.losses.pairing import common_index
from jaxsurv.losses.recurrences import as_float, working_dtype
from jaxsurv.losses.reduction import nan_unless


def _calendar(sets: RiskSets) -> Calendar:
    require_risk_sets(sets)
    assert sets.calendar is not None  # only the engine's own sets lack one
    return sets.calendar


def _read(values: ArrayLike, sets: RiskSets, by_time: bool = False) -> Array:
    _calendar(sets)
    common_index({"sets": sets, "values": None if by_time else values})
    array = as_float(values if isinstance(values, jax.Array) else np.asarray(values, float))
    count, kind = (len(sets.continues), "times") if by_time else (len(sets.last), "rows")
    if array.shape[:1] != (count,):
        raise DataError(
            f"`values` has shape {array.shape}, but the risk sets have {count:,} {kind}. Put those "
            "on the first axis."
        )
    return array.astype(working_dtype(array))


def _is_real(sets: RiskSets) -> Array:
    return jnp.isfinite(_calendar(sets).time.rounded)


def _pooled(values: Array, sets: RiskSets) -> Array:
    pooling = stable(sets, efron=False).pooling
    cells, signs = zip(*pooling.place(sets), strict=True)
    table = jnp.zeros((pooling.cells, *values.shape[1:]), values.dtype)
    table = add_to_cells(
        table, list(cells), [jnp.where(align(s, values), values, 0) for s in signs]
    )
    return pooling.pool(table, pooling.scale(jnp.zeros(pooling.cells, values.dtype), sets))


@jax.jit
def _at_risk(values: Array, sets: RiskSets) -> Array:
    last = jnp.maximum(_is_real(sets).sum() - 1, 0)
    sums = _pooled(values, sets)[jnp.minimum(jnp.arange(len(sets.continues)), last)]
    return nan_unless(sets.last != UNKNOWN, sums)


@jax.jit
def _at_events(values: Array, sets: RiskSets) -> Array:
    return nan_unless(sets.last != UNKNOWN, sum_over_events(values, sets))


@jax.jit
def _while_at_risk(values: Array, sets: RiskSets) -> Array:
    by_row = jax.ShapeDtypeStruct((len(sets.last), *values.shape[1:]), values.dtype)
    spread = jax.vjp(lambda rows: _pooled(rows, sets), jnp.zeros_like(by_row))[1]
    (totals,) = spread(jnp.where(align(_is_real(sets), values), values, 0))
    return nan_unless(sets.last != UNKNOWN, totals)


def event_times(sets: RiskSets) -> Array:
    """Give the ``[times]`` at which the sums are taken: each stratum's event times, in turn.

    Shapes cannot depend on values, so spare places follow, whose time is infinite. If the sets were
    made from traced times, every time of exit has a place.

    Example:
        >>> times = js.traceable.event_times(js.losses.risk_sets(trial.days, trial.event))

    Reference:
        Andersen and Gill (1982), Annals of Statistics 10, 1100-1120.
    """
    time = _calendar(sets).time
    return jnp.where(_is_real(sets), jnp.asarray(time.rounded, float) + time.remainder, jnp.inf)


def at_risk(values: ArrayLike, sets: RiskSets) -> Array:
    """Add up ``[n, ...]`` values over those at risk at each of the `event_times`: ``[times, ...]``.

    Spare places repeat the last sum, so that a ratio or a logarithm stays finite there. Nothing is
    subtracted, even with late entry.

    Example:
        >>> sets, ones = js.losses.risk_sets(trial.days, trial.event), jnp.ones(len(x))
        >>> hazard = js.traceable.at_events(ones, sets) / js.traceable.at_risk(ones, sets)

    Reference:
        Andersen and Gill (1982), Annals of Statistics 10, 1100-1120.
    """
    return _at_risk(_read(values, sets), sets)


def at_events(values: ArrayLike, sets: RiskSets) -> Array:
    """Add up ``[n, ...]`` values over those who fail at each of the `event_times`.

    The result is ``[times, ...]``, with zeros in the spare places.

    Example:
        >>> sets = js.losses.risk_sets(trial.days, trial.event)
        >>> in_arm = js.traceable.at_events(x, sets)

    Reference:
        Andersen and Gill (1982), Annals of Statistics 10, 1100-1120.
    """
    return _at_events(_read(values, sets), sets)


def while_at_risk(values: ArrayLike, sets: RiskSets) -> Array:
    """Add up ``[times, ...]`` values over the times at which each row is at risk: ``[n, ...]``.

    Example:
        >>> sets, ones = js.losses.risk_sets(trial.days, trial.event), jnp.ones(len(x))
        >>> hazard = js.traceable.at_events(ones, sets) / js.traceable.at_risk(ones, sets)
        >>> expected = js.traceable.while_at_risk(hazard, sets)

    Reference:
        Therneau, Grambsch and Fleming (1990), Biometrika 77, 147-160.
    """
    return _while_at_risk(_read(values, sets, by_time=True), sets)
