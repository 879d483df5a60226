"""The Cox partial likelihood, as a small function of per-time sums."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxsurv.errors import DataError, refuse_rows, require_choice
from jaxsurv.losses.efron import efron_adjustment
from jaxsurv.losses.indexing import RiskSets
from jaxsurv.losses.pooling import Pooling, add_to_cells
from jaxsurv.losses.scan import as_float, lowest

# The per-time sums that each method needs: at risk and, for Efron's, failing.
SUMS_NEEDED = {"efron": 2, "breslow": 1}


class Deaths(NamedTuple):
    """The events at each time."""

    weight: Array  # [times]
    count: Array  # [times]


def sum_over_events(values: Array, sets: RiskSets) -> Array:
    """Add ``[rows]`` values over the events at each time."""
    kept = jnp.where(sets.event & (sets.last >= 0), values, 0)
    return jnp.zeros(len(sets.continues), kept.dtype).at[jnp.maximum(sets.last, 0)].add(kept)


def log_numerator(log_risk: Array, weights: Array, sets: RiskSets) -> Array:
    """Total the weighted scores of the rows that fail."""
    return jnp.sum(weights * jnp.where(sets.event & (sets.last >= 0), log_risk, 0))


def log_denominators(sums: list[Array], deaths: Deaths, shift: Array | None) -> Array:
    """Give each time's weighted log denominator from its sums, which are in units of exp(shift).

    One sum gives Breslow's likelihood and two give Efron's.
    """
    empty = sums[0] == 0
    at_risk = jnp.where(empty, 1, sums[0])
    value = jnp.log(at_risk)
    if shift is not None:
        value += jnp.where(empty, 0, shift)
    if len(sums) == 2:
        value += efron_adjustment(sums[1] / at_risk, deaths.count)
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


@partial(jax.jit, static_argnames="ties")
def _loss(log_risk: Array, sets: RiskSets, weights: Array, ties: str) -> Array:
    padding = (weights == 0) | (sets.last < 0)
    log_risk = jnp.where(padding & ~jnp.isfinite(log_risk), 0, log_risk)
    sums, shift = risk_sums(log_risk, weights, sets, SUMS_NEEDED[ties])
    counts = (weights > 0).astype(log_risk.dtype)
    deaths = Deaths(sum_over_events(weights, sets), sum_over_events(counts, sets))
    return log_denominators(sums, deaths, shift).sum() - log_numerator(log_risk, weights, sets)


def cox(
    log_risk: ArrayLike, sets: RiskSets, weights: ArrayLike | None = None, ties: str = "efron"
) -> Array:
    """Compute the negative log partial likelihood, summed over events.

    Args:
        log_risk: ``[n]`` log relative risks, in the row order given to `risk_sets`.
        sets: the result of `risk_sets`.
        weights: ``[n]`` non-negative sampling weights. A zero removes its row, so weights also
            serve as a padding mask. With Efron ties, tied events share their mean weight, as in R.
        ties: ``"efron"`` or ``"breslow"``.

    Returns:
        A scalar in the dtype of `log_risk`; zero, with zero gradient, if there are no events.

    References:
        Cox (1972), JRSS B 34, 187-220. Breslow (1974), Biometrics 30, 89-99.
        Efron (1977), JASA 72, 557-565.
    """
    require_choice("ties", ties, SUMS_NEEDED)
    if not isinstance(sets, RiskSets):
        raise TypeError("`sets` must be the result of `losses.risk_sets(time, event)`.")
    scores = as_float(log_risk)
    # Half-precision sums cannot even count the rows.
    working = jnp.promote_types(scores.dtype, jnp.float32)
    row_weights = jnp.ones(scores.shape, working) if weights is None else jnp.asarray(weights)
    for name, values in (("log_risk", scores), ("weights", row_weights)):
        if values.shape != sets.last.shape or values.ndim != 1:
            raise DataError(
                f"`{name}` has shape {values.shape}, but the risk sets have {sets.last.shape}. "
                "Pass one value per row; use `squeeze` on a column and `jax.vmap` for a batch."
            )
    if isinstance(weights, np.ndarray | list | tuple):
        bad = ~(np.isfinite(weights) & (np.asarray(weights) >= 0))
        refuse_rows(bad, "`weights` is negative or not finite", "Use 0 to leave a row out.")
    loss = _loss(scores.astype(working), sets, row_weights.astype(working), ties)
    return loss.astype(scores.dtype)
