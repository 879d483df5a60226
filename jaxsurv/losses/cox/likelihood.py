"""Breslow's and Efron's partial likelihoods, as a small function of per-time sums."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsurv.losses.cox.efron import efron_adjustment
from jaxsurv.losses.cox.pooling import Pooling, add_to_cells
from jaxsurv.losses.cox.risk_sets import RiskSets
from jaxsurv.losses.recurrences import lowest
from jaxsurv.losses.stable import Elementwise, forward_mode

# The per-time sums that each method needs: at risk and, for Efron's, failing.
SUMS_NEEDED = {"efron": 2, "breslow": 1}
_ADJUSTMENT = forward_mode(0)(efron_adjustment)


class Deaths(NamedTuple):
    """The events at each time."""

    weight: Any  # [times]
    number: Any  # [times]


def sum_over_events(values: Array, sets: RiskSets) -> Array:
    """Add ``[rows]`` values over the events at each time."""
    kept = jnp.where(sets.event & (sets.last >= 0), values, 0)
    table = jnp.zeros(len(sets.continues), kept.dtype)
    return add_to_cells(table, [jnp.maximum(sets.last, 0)], [kept])


def log_numerator(log_risk: Array, weights: Array, sets: RiskSets) -> Array:
    """Total the weighted scores of the rows that fail."""
    return jnp.sum(weights * jnp.where(sets.event & (sets.last >= 0), log_risk, 0))


def failing_share(sums: list[Array]) -> Array:
    return sums[1] / jnp.where(sums[0] == 0, 1, sums[0])


def log_denominators(
    sums: list[Array], deaths: Deaths, shift: Array | None, adjustment: Elementwise = _ADJUSTMENT
) -> Array:
    """Give each time's weighted log denominator from its sums, which are in units of exp(shift).

    One sum gives Breslow's likelihood and two give Efron's.
    """
    empty = sums[0] == 0
    value = jnp.log(jnp.where(empty, 1, sums[0]))
    if shift is not None:
        value += jnp.where(empty, 0, shift)
    if len(sums) == 2:
        value += adjustment(failing_share(sums), deaths.number)
    return deaths.weight * value


def risk_sums(
    log_risk: Array, weights: Array, sets: RiskSets, columns: int
) -> tuple[list[Array], Array]:
    """Pool all rows at once, without subtraction: the per-time sums and their log unit."""
    pooling = Pooling("nested" if sets.first is None else "dyadic", len(sets.continues))
    counted = (weights > 0) & (sets.last >= 0) & ~jnp.isneginf(log_risk)
    # Empty slots borrow a real score, so that a zero weight keeps its true derivative.
    floor = jnp.min(jnp.where(counted, lax.stop_gradient(log_risk), jnp.inf))
    floor = jnp.maximum(jnp.where(jnp.isfinite(floor), floor, 0), lowest(log_risk.dtype))
    peaks = pooling.raise_peaks(jnp.full(pooling.slots, floor), log_risk, counted, sets)
    scale = pooling.scale(peaks, sets)
    table = add_to_cells(
        jnp.zeros(pooling.slots * columns, log_risk.dtype),
        pooling.cells(sets, columns),
        pooling.risks(log_risk, weights, sets, scale),
    )
    return pooling.pool(table, scale), scale.time


def pooled_loss(log_risk: Array, weights: Array, counts: Array, sets: RiskSets, ties: str) -> Array:
    """Give the loss of rows that each stand for `counts` subjects, of total weight `weights`."""
    sums, shift = risk_sums(log_risk, weights, sets, SUMS_NEEDED[ties])
    deaths = Deaths(sum_over_events(weights, sets), sum_over_events(counts, sets))
    return log_denominators(sums, deaths, shift).sum() - log_numerator(log_risk, weights, sets)
