"""How each cluster moves a robust fit's baseline: the infinitesimal jackknife.

A cluster's influence is the derivative of an estimate in a factor on its weights. It moves the
increments directly, and through the coefficients.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxsurv.estimators.totals import totals_within
from jaxsurv.memory import require_memory
from jaxsurv.models.cox.baseline import Increments, RiskTable
from jaxsurv.models.cox.robust.covariance import ByCluster, Covariance, RowInfluence

# Squares of risks stay finite.
_LARGEST_EXPONENT = 300
_MOST_PERIODS = 32
# Late entry subtracts, and so magnifies round-off by as much as a risk set's score has grown.
_LARGEST_LOG_GROWTH = 25


class FromOrigin(NamedTuple):
    """The variances of cumulative hazards, with the coefficients held fixed, for any row.

    Within a period of constant effects, all rows' increments are in proportion. `relative` is the
    covariance of a period's total so far with that period's and each earlier one's, over their
    product.
    """

    period: np.ndarray  # [times]
    relative: np.ndarray  # [times, periods]

    @classmethod
    def of(
        cls, covariance: Covariance, table: RiskTable, hazard: np.ndarray, period: np.ndarray
    ) -> "FromOrigin":
        """`covariance` must have none between strata."""
        unit, stratum, periods = typical_units(table), table.stratum, np.arange(period.max() + 1)
        group = stratum * len(periods) + period
        weights = unit[:, None] * (period[:, None] == periods)
        shared = totals_within(unit[:, None] * covariance.apply(weights), group)
        for own in periods:
            shared[period == own, own] = covariance.running(weights[:, own])[period == own]
        so_far = totals_within(unit * hazard, group)[:, None]
        whole = np.bincount(group, unit * hazard, len(table.end) * len(periods))
        other = np.where(
            period[:, None] == periods, so_far, whole.reshape(-1, len(periods))[stratum]
        )
        used = (so_far * other > 0) & (periods <= period[:, None])
        return cls(period, np.divide(shared, so_far * other, out=0 * shared, where=used))

    def variance(self, part: slice, hazard: np.ndarray) -> np.ndarray:
        """Give the variance of a row's `hazard` increments' total, from none of them to all."""
        period, relative = self.period[part], self.relative[part]
        variance, whole = np.zeros(len(period) + 1), np.zeros(relative.shape[1])
        for own in np.unique(period):
            begin, end = np.searchsorted(period, [own, own + 1])
            so_far, run = np.cumsum(hazard[begin:end]), relative[begin:end]
            added = so_far * (so_far * run[:, own] + 2 * run @ whole)
            variance[begin + 1 : end + 1], whole[own] = variance[begin] + added, so_far[-1]
        return variance


@dataclass(frozen=True)
class Influence:
    """What robust errors need of one baseline. Increments are in units of 1/n′."""

    increments: Increments
    cross: np.ndarray  # [times, p]: each increment's covariance with the coefficients
    from_origin: FromOrigin | None  # None if effects change smoothly with time
    covariance: Covariance | None
    links_strata: bool  # whether any cluster has rows in several strata
    lack: str = ""  # why `covariance` is absent or incomplete, and the remedy

    @classmethod
    def unknown(cls, increments: Increments, lack: str) -> "Influence":
        return cls(increments, np.zeros_like(increments.moment), None, None, True, lack)


class Contributions(NamedTuple):
    """The rows that are at risk at some event time. Without `cluster`, each is its own."""

    cluster: np.ndarray
    first: np.ndarray
    last: np.ndarray
    event: np.ndarray
    weight: np.ndarray
    risk: np.ndarray  # [rows, nodes]: weight × exp(score), relative to the stratum's typical score
    dfbeta: np.ndarray  # [clusters, p]


def require_room(rows: int, times: int, nodes: int, parameters: int) -> None:
    numbers = rows * (50 + 20 * nodes + 3 * parameters) + 4 * times * nodes * (parameters + 3)
    require_memory(
        8 * numbers,
        "The robust errors of this fit's curves",
        "`baseline` and `median_survival` need none. Or round the times, or fit fewer rows.",
    )


def typical_scores(table: RiskTable) -> np.ndarray:
    """Give each time the mean of its stratum's log n′."""
    stratum = table.stratum
    return np.bincount(stratum, table.log_effective)[stratum] / np.diff(table.edges)[stratum]


def typical_units(table: RiskTable) -> np.ndarray:
    """Give the share of each risk set that a row with the typical score would have."""
    return bounded_exp(typical_scores(table) - table.log_effective)


def obstacle(table: RiskTable) -> str:
    """Say why round-off or overflow would spoil the errors; empty if they would not."""
    score = table.log_effective
    growth = score - pd.Series(score).groupby(table.stratum).cummin().to_numpy()
    spread = np.abs(score - typical_scores(table)).max()
    if growth.max() <= _LARGEST_LOG_GROWTH and spread <= _LARGEST_EXPONENT / 2:
        return ""
    return (
        "The risks differ too much from one time to another for robust errors of curves. Take out "
        "of the covariates and the offset any trend that all subjects share, and refit."
    )


def bounded_exp(scores: np.ndarray) -> np.ndarray:
    return np.exp(np.minimum(scores, _LARGEST_EXPONENT))


def pooled_jumps(
    rows: Contributions,
    shares: np.ndarray,
    table: RiskTable,
    increments: Increments,
    failing: np.ndarray | None,
) -> np.ndarray:
    """Give what each event adds to Breslow's increment or, with the `failing` share, Efron's.

    `shares` is ``[times, nodes]``, and turns a risk into its share of the risk set.
    """
    hazard, last = increments.hazard, rows.last
    jump = rows.weight * (hazard / table.event_weight)[last]
    if failing is not None:
        # Scaling all weights leaves the increment alone, which settles its slope in this sum.
        slope = (increments.variance - hazard) / np.where(failing > 0, failing, 1)
        jump += slope[last] * np.sum(rows.risk * shares[last], axis=1)
    return np.where(rows.event, jump, 0)


def product_form(
    rows: Contributions,
    shares: np.ndarray,
    hazard: np.ndarray,
    mean: np.ndarray,
    x: np.ndarray,
    mass: np.ndarray,
) -> tuple[np.ndarray, Increments]:
    """Differentiate Kalbfleisch and Prentice's equation, given the events' design `x` and `mass`.

    Gives the rows' jumps, and increments whose `variance` is minus the slope in the sum at risk.
    An infinite increment does not move.
    """
    when, weight = rows.last[rows.event], rows.weight[rows.event]
    share = np.maximum(np.sum(rows.risk[rows.event] * shares[when], axis=1) / weight, 1e-200)
    odds = share / np.expm1(np.minimum(share * hazard[when], 700))
    pull, finite = mass * (odds + share), np.isfinite(hazard)
    steepness = np.bincount(when, pull * odds)
    slope = np.where(finite, 1 / np.where(finite, steepness, 1), 0)
    hazard, moment = np.where(finite, hazard, 0), mean.copy()
    np.subtract.at(moment, when, (pull * (1 - hazard[when] * odds))[:, None] * x)
    jump = np.zeros(len(rows.last))
    jump[rows.event] = weight * (odds + share) * slope[when]
    return jump, Increments(hazard, slope, slope[:, None] * moment)


def _periods(time: np.ndarray, multipliers: np.ndarray | None) -> np.ndarray:
    """Number the runs of time over which effects are constant."""
    period = np.zeros(len(time), int)
    if multipliers is not None:
        order = np.argsort(time)
        period[order[1:]] = np.cumsum(np.diff(multipliers[order], axis=0).any(axis=1))
    return period


def by_cluster(
    rows: Contributions,
    jump: np.ndarray,
    shares: np.ndarray,
    table: RiskTable,
    increments: Increments,
) -> ByCluster:
    """A model-based variance is also minus the increment's slope in the sum at risk."""
    order = np.argsort(rows.last, kind="stable")
    parts = (rows.cluster, rows.first, rows.last, jump, rows.risk)
    ordered, drift = RowInfluence(*(v[order] for v in parts)), increments.variance[:, None] * shares
    return ByCluster(ordered, drift, table.stratum, len(rows.dfbeta))


def assemble(
    whole: ByCluster,
    dfbeta: np.ndarray,
    table: RiskTable,
    increments: Increments,
    multipliers: np.ndarray | None,
) -> Influence:
    apart = whole.apart()
    linked = len(apart.clusters) > len(whole.clusters)
    covariance, from_origin = whole.chained() or whole, None
    if (period := _periods(table.time, multipliers)).max() < _MOST_PERIODS:
        from_origin = FromOrigin.of(
            apart if linked else covariance, table, increments.hazard, period
        )
    cross = whole.covariance_with(dfbeta[whole.clusters])
    return Influence(increments, cross, from_origin, covariance, linked)
