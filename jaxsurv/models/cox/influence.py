"""How each independent unit moves a Cox fit's baseline: the infinitesimal jackknife.

A row adds to a few sums at each time, and the increments are functions of those sums.
"""

from collections.abc import Iterator
from typing import NamedTuple, cast

import numpy as np
import pandas as pd

from jaxsurv.binning import count_at_risk
from jaxsurv.data.cohort import Cohort, add
from jaxsurv.engine.design import Dense
from jaxsurv.errors import DataError
from jaxsurv.estimators.baseline import RiskTable
from jaxsurv.estimators.covariance import Jackknife, RowInfluence
from jaxsurv.memory import require_memory
from jaxsurv.models.cox.increments import Increments
from jaxsurv.models.cox.objective import scanned_parts
from jaxsurv.models.cox.state import State

_KEYS = ["cluster", "first", "last", "event"]
# Squares of risks stay finite.
_LARGEST_EXPONENT = 300
# Late entry subtracts, and so magnifies round-off by as much as a risk set's score has grown.
_LARGEST_LOG_GROWTH = 25


class Contributions(NamedTuple):
    """What the rows add to the sums. Without `cluster`, each is a unit."""

    unit: np.ndarray
    first: np.ndarray
    last: np.ndarray
    event: np.ndarray
    weight: np.ndarray
    risk: np.ndarray  # [rows, nodes]: weight × exp(score), relative to the stratum's typical score
    dfbeta: np.ndarray  # [units, p]

    def on(self, increments: Increments, table: RiskTable, shares: np.ndarray) -> Jackknife:
        """`shares` is ``[times, nodes]``, and turns a risk into its share of the risk set."""
        jump = self.weight * increments.by_event_weight[self.last]
        jump += increments.by_failing[self.last] * np.sum(self.risk * shares[self.last], axis=1)
        return self.with_jumps(np.where(self.event, jump, 0), increments, table, shares)

    def with_jumps(
        self, jump: np.ndarray, increments: Increments, table: RiskTable, shares: np.ndarray
    ) -> Jackknife:
        rows = RowInfluence.joined(
            [RowInfluence(self.unit, self.first, self.last, jump, self.risk)]
        )
        return Jackknife(table.stratum, rows, -increments.by_at_risk[:, None] * shares)


def require_room(rows: int, times: int, nodes: int, parameters: int) -> None:
    numbers = rows * (50 + 20 * nodes + 3 * parameters) + 4 * times * nodes * (parameters + 3)
    require_memory(
        8 * numbers,
        "The robust errors of this fit's curves",
        "`baseline` and `median_survival` need none. Or round the times, or fit fewer rows.",
    )


def obstacle(table: RiskTable) -> str:
    """Say why round-off or overflow would spoil the errors; empty if they would not."""
    score = table.log_effective
    growth = score - pd.Series(score).groupby(table.stratum).cummin().to_numpy()
    spread = np.abs(score - table.typical[table.stratum]).max()
    if growth.max() <= _LARGEST_LOG_GROWTH and spread <= _LARGEST_EXPONENT / 2:
        return ""
    return (
        "The risks differ too much from one time to another for robust errors of curves. Take out "
        "of the covariates and the offset any trend that all subjects share, and refit."
    )


def relative_risks(scores: np.ndarray, table: RiskTable, time: np.ndarray) -> np.ndarray:
    """Give exp(score), relative to the typical score of the stratum that has each `time`."""
    typical = table.typical[table.stratum[time]]
    return np.exp(np.minimum(scores.T - typical, _LARGEST_EXPONENT).T)


def product_form(
    rows: Contributions,
    shares: np.ndarray,
    hazard: np.ndarray,
    mean: np.ndarray,
    x: np.ndarray,
    mass: np.ndarray,
) -> tuple[np.ndarray, Increments]:
    """Differentiate Kalbfleisch and Prentice's equation, given the events' design `x` and `mass`.

    It has a term for each event, so each has a jump of its own. An infinite increment stays put.
    """
    when, weight = rows.last[rows.event], rows.weight[rows.event]
    share = np.maximum(np.sum(rows.risk[rows.event] * shares[when], axis=1) / weight, 1e-200)
    odds = share / np.expm1(np.minimum(share * hazard[when], 700))
    term, finite = mass * (odds + share), np.isfinite(hazard)
    steepness = np.bincount(when, term * odds)
    slope = np.where(finite, 1 / np.where(finite, steepness, 1), 0)
    hazard, moment = np.where(finite, hazard, 0), mean.copy()
    np.subtract.at(moment, when, (term * (1 - hazard[when] * odds))[:, None] * x)
    jump, unused = np.zeros(len(rows.last)), np.zeros(len(hazard))
    jump[rows.event] = weight * (odds + share) * slope[when]
    return jump, Increments(hazard, -slope[:, None] * moment, -slope, unused, unused)


def in_memory(state: State, table: RiskTable, bread: np.ndarray) -> Contributions:
    """`bread` turns score residuals into dfbetas."""
    problem, slopes = state.problem, state.nodes()[0]
    sample, (first, last, *_) = problem.sample, problem.bins
    require_room(len(last), len(table.time), len(slopes), len(bread))
    scores = problem.product(slopes.T)
    scores += 0 if problem.offset is None else problem.offset[:, None]
    cluster, clusters = sample.clustering
    if cluster is None:
        # The copies of a row are independent, so their squares add.
        cluster, weight = np.arange(len(last)), sample.row_weights * np.sqrt(sample.row_counts)
        dfbeta = state.score_residuals(bread) * weight[:, None]
    else:
        weight = sample.mass
        dfbeta = state.evaluation.score_totals[:clusters, : len(bread)] @ bread
    risk = weight[:, None] * relative_risks(scores, table, last)
    bins = (first.astype(np.int64), last.astype(np.int64))
    return Contributions(cluster, *bins, sample.event, weight, risk, dfbeta)


def scanned(state: State, scan: Cohort, table: RiskTable, bread: np.ndarray) -> Contributions:
    """Read the scan once more, pooling the rows that enter and leave together."""
    whole, point = state.problem, state.evaluation
    size = len(bread)

    def tables() -> Iterator[tuple[pd.DataFrame, list[np.ndarray]]]:
        for sample, bins, rows in scanned_parts(whole, scan):
            scores = rows.map(lambda b: state.theta @ cast(Dense, b.design).x[:size] + b.offset)
            risk, cluster = relative_risks(scores, table, bins.last), sample.clustering[0]
            if cluster is None:
                dfbeta, ones = rows.map(point.score_block, bread), np.ones(len(risk))
                terms = np.c_[ones, risk, risk**2, dfbeta, risk[:, None] * dfbeta]
                sums = (sample.mass * sample.row_weights)[:, None] * terms
            else:
                sums = np.c_[sample.mass, sample.mass * risk]
            keys = (0 if cluster is None else cluster, bins.first, bins.last, sample.event)
            frame = pd.DataFrame(sums).assign(**dict(zip(_KEYS, keys, strict=True)))
            at_risk = count_at_risk(bins, sample.row_counts)
            totals = rows.score_totals(point.score_block)
            checks = [at_risk, sample.mass @ sample.event, totals]
            yield _pooled([frame[bins.first <= bins.last]]), checks

    def here() -> Iterator[tuple]:
        frames: list[pd.DataFrame] = []
        total = None
        for frame, checks in tables():
            frames, total = [*frames, frame], checks if total is None else add(total, checks)
            # Pooling only when the backlog has doubled keeps the total work linear.
            if sum(map(len, frames)) > 2 * len(frames[0]):
                frames = [_pooled(frames)]
                require_room(2 * len(frames[0]), len(table.time), 1, size)
        if frames:
            yield frames, total

    frames, checks = scan.combine(
        here, lambda left, right: (left[0] + right[0], add(left[1], right[1]))
    )
    fitted = (table.at_risk, table.event_weight.sum(), point.score_totals)
    for now, then in zip(checks, fitted, strict=True):
        if not np.allclose(now, then, 0, 1e-9 * np.abs(then).max(initial=0)):
            raise DataError("The files have changed since the fit.")
    pooled = _pooled(frames)
    keys = [pooled[key].to_numpy(bool if key == "event" else np.int64) for key in _KEYS]
    sums = pooled.drop(columns=_KEYS).to_numpy()
    if whole.sample.cluster is None:
        return _independent(keys[1:], sums)
    dfbeta = point.score_totals[: whole.sample.clustering[1], :size] @ bread
    return Contributions._make([*keys, sums[:, 0], sums[:, 1:], dfbeta])


def _pooled(frames: list[pd.DataFrame]) -> pd.DataFrame:
    return pd.concat(frames).groupby(_KEYS, as_index=False, sort=False).sum()


def _independent(keys: list[np.ndarray], sums: np.ndarray) -> Contributions:
    """Influence is linear in weight and risk, so two rows can match any group's sums of squares."""
    squares, products, risk_squares = sums[:, :3].T[..., None]
    by_weight, by_risk = np.split(sums[:, 3:], 2, axis=1)
    weight, mean = np.sqrt(squares), products / squares
    spread = np.sqrt(np.maximum(risk_squares - mean * products, 0))
    dfbeta = np.r_[by_weight / weight, (by_risk - mean * by_weight) / np.where(spread, spread, 1)]
    rows = [np.arange(2 * len(sums)), *(np.tile(key, 2) for key in keys)]
    amounts = [np.r_[weight, 0 * weight][:, 0], np.r_[weight * mean, spread]]
    return Contributions._make([*rows, *amounts, dfbeta])
