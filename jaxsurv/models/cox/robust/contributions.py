"""Reduce a robust fit's rows, in memory or scanned, to what they contribute to its baseline."""

from collections.abc import Iterator
from typing import cast

import numpy as np
import pandas as pd

from jaxsurv.binning import count_at_risk
from jaxsurv.data.cohort import Cohort, add
from jaxsurv.engine.design import Dense
from jaxsurv.errors import DataError
from jaxsurv.models.cox.baseline import RiskTable
from jaxsurv.models.cox.objective import scanned_parts
from jaxsurv.models.cox.robust.influence import (
    Contributions,
    bounded_exp,
    require_room,
    typical_scores,
)
from jaxsurv.models.cox.state import State

_KEYS = ["cluster", "first", "last", "event"]


def in_memory(state: State, table: RiskTable, bread: np.ndarray) -> Contributions:
    """`bread` turns score residuals into dfbetas."""
    problem, slopes = state.problem, state.nodes()[0]
    sample, (first, last, *_) = problem.sample, problem.bins
    require_room(len(last), len(table.time), len(slopes), len(bread))
    scores = problem.by_row((x.T for x in problem.x_blocks), slopes.T)
    scores += 0 if problem.offset is None else problem.offset[:, None]
    cluster, clusters = sample.clustering
    if cluster is None:
        # The copies of a row are independent, so their squares add.
        cluster, weight = np.arange(len(last)), sample.row_weights * np.sqrt(sample.row_counts)
        dfbeta = state.score_residuals(bread) * weight[:, None]
    else:
        weight = sample.mass
        dfbeta = state.evaluation.score_totals[:clusters, : len(bread)] @ bread
    risk = weight[:, None] * bounded_exp(scores - typical_scores(table)[last, None])
    parts = (cluster, first.astype(np.int64), last.astype(np.int64), sample.event, weight, risk)
    return Contributions._make([*(values[first <= last] for values in parts), dfbeta])


def scanned(state: State, scan: Cohort, table: RiskTable, bread: np.ndarray) -> Contributions:
    """Read the scan once more, pooling the rows that enter and leave together."""
    whole, point = state.problem, state.evaluation
    size, typical = len(bread), typical_scores(table)

    def tables() -> Iterator[tuple[pd.DataFrame, list[np.ndarray]]]:
        for sample, bins, rows in scanned_parts(whole, scan):
            scores = rows.map(lambda b: state.theta @ cast(Dense, b.design).x[:size] + b.offset)
            risk, cluster = bounded_exp(scores - typical[bins.last]), sample.clustering[0]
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
                require_room(2 * len(frames[0]), len(typical), 1, size)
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
