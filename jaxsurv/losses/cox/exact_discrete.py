"""Cox's discrete (conditional logistic) likelihood for tied events.

With d events, the denominator is the sum over all d-subsets of the risk set of the product of
their scores. Gail, Lubin and Rubinstein (1981) build it up one degree at a time.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsurv.errors import DataError
from jaxsurv.losses.cox.likelihood import sum_over_events
from jaxsurv.losses.cox.pooling import Pooling
from jaxsurv.losses.cox.risk_sets import RiskSets
from jaxsurv.losses.recurrences import lowest, segment_cumlogsumexp

MOST_WORK = 25_000_000


def check_work(rows: int, times: int, most_ties: int, late_entry: bool) -> None:
    work = rows * most_ties
    if late_entry:
        work = 2 * work + times * times.bit_length() * most_ties**2 // 4
    if work > MOST_WORK:
        raise DataError(
            f'"exact-discrete" ties would take {work:,} steps for {rows:,} rows with up to '
            f'{most_ties:,} tied events; the limit is {MOST_WORK:,}. Use `ties="efron"`, or '
            "`discrete_hazard` if time really is discrete."
        )


def discrete_losses(log_risk: Array, present: Array, sets: RiskSets, most_ties: int) -> Array:
    """Give each time's negative log-likelihood; NaN where more than `most_ties` events tie."""
    pooling = Pooling("nested" if sets.first is None else "dyadic", len(sets.continues))
    floor = lowest(log_risk.dtype)
    # Rows in cell order make every risk set (or, with late entry, each of its parts) a suffix.
    places = pooling.place(sets)
    cell = jnp.concatenate([jnp.where(used & present, at, pooling.cells) for at, used in places])
    order = jnp.argsort(cell)
    cell, score = cell[order], jnp.tile(log_risk, len(places))[order]
    score = jnp.where(score > floor, score, jnp.where(jnp.isnan(score), score, floor))

    ends = jnp.cumsum(~pooling.continues(sets), dtype=jnp.int32)
    cell_segment = jnp.concatenate([jnp.zeros(1, jnp.int32), ends])
    segment = jnp.append(cell_segment[cell], -1)
    continues = segment[:-1] == segment[1:]
    suffix = jnp.searchsorted(cell, jnp.arange(pooling.cells, dtype=cell.dtype))
    occupied = pooling.read(segment[suffix] == cell_segment[:-1])
    suffix = pooling.read(jnp.minimum(suffix, len(cell) - 1))

    def next_degree(later: Array, _: None) -> tuple[Array, Array]:
        sums = segment_cumlogsumexp(jnp.maximum(score + later, floor), continues)
        return jnp.where(continues, jnp.roll(sums, -1), floor), jnp.where(
            occupied, sums[suffix], floor
        )

    by_degree = lax.scan(next_degree, jnp.zeros_like(score), length=most_ties)[1]
    by_degree = jnp.concatenate([jnp.zeros_like(by_degree[:1]), by_degree])
    parts = jnp.moveaxis(by_degree, 1, 0)  # [levels, degrees, times]
    whole = parts[0] if len(parts) == 1 else lax.scan(_join, parts[0], parts[1:])[0]

    count = sum_over_events(present.astype(jnp.int32), sets)
    denominator = jnp.take_along_axis(whole, jnp.minimum(count, most_ties)[None], axis=0)[0]
    numerator = sum_over_events(jnp.where(present, log_risk, 0), sets)
    return (denominator - numerator) * jnp.where(count > most_ties, jnp.nan, 1).astype(score.dtype)


@jax.checkpoint
def _join(left: Array, right: Array) -> tuple[Array, None]:
    """Give the subset sums of a union: a convolution over degrees, in log space."""
    degree = jnp.arange(len(left))
    rest = degree[:, None] - degree[None, :]
    floor = lowest(left.dtype)
    terms = jnp.where((rest >= 0)[..., None], left[None] + right[jnp.maximum(rest, 0)], floor)
    return jnp.maximum(jax.nn.logsumexp(terms, axis=1), floor), None
