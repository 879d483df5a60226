"""Actuarial life tables."""

import numpy as np
import pandas as pd

from jaxsurv.data.formula.time_basis import locate, read_breaks
from jaxsurv.data.given import Column, Numbers
from jaxsurv.data.outcome.intervals import GroupedOutcome
from jaxsurv.data.sample import Sample
from jaxsurv.data.tables.groups import level_labels
from jaxsurv.errors import DataError, refuse_rows, require_choice, require_count, warn
from jaxsurv.models.counting.grouping import members, read_groups
from jaxsurv.models.counting.smoothed_table import with_smoothed_q
from jaxsurv.results.curves import from_cumulative_hazard

# The part of an interval for which a subject withdrawn in it counts as at risk.
WITHDRAWALS = {"half": 0.5, "full": 1.0, "none": 0.0}


def life_table(
    formula: object,
    data: object = None,
    *,
    breaks: Numbers = None,
    withdrawals: str = "half",
    counts: Column = None,
    conf: str = "log-log",
    level: float = 0.95,
    merge_times: bool = True,
    smooth: bool = False,
    seed: int | None = None,
) -> pd.DataFrame:
    """Build an actuarial life table on the intervals [a, b), for each group.

    Args:
        formula, data: as in `kaplan_meier`, without late entry; or with `Intervals` as the outcome.
        breaks: increasing limits of the intervals, for individual times. The last may be infinite.
        withdrawals: for how much of its interval a censored subject is at risk: ``"half"``,
            ``"full"`` or ``"none"``.
        counts, conf, level, merge_times: as in `kaplan_meier`.
        smooth: whether to add ``q_smooth``, Friedman's super smoother of ``q`` within each group,
            and its bootstrap error ``q_smooth_se``. To allow for unequal widths, q / width is
            smoothed against the intervals' middles and multiplied back; the result is kept within
            [0, 1]. An empty or infinite interval takes no part, and has NaN. The error leaves
            out the bias of smoothing, which can be large if there are few intervals.
        seed: for that bootstrap; 0 by default. The same seed gives the same errors.

    Returns:
        A row per interval: ``start``, ``end``, ``at_risk`` (entering), ``events``, ``withdrawn``,
        ``effective_at_risk``, ``q``, ``p``; ``survival`` to the interval's end with Greenwood's
        ``survival_se``, ``lower`` and ``upper``; and ``hazard`` and ``density`` at its middle with
        their errors. ``group`` comes first if there are groups. Empty intervals have NaN rates.

    Example:
        >>> table = js.life_table("Surv(days, died) ~ sex", cohort, breaks=[0, 90, 365, 1826])

    References:
        Gehan (1969), Journal of Chronic Diseases 21, 629-644. Efron (1988), JASA 83, 414-425,
        table 3. Friedman (1984), A variable span smoother, Stanford LCS Technical Report 5.
    """
    require_choice("withdrawals", withdrawals, WITHDRAWALS)
    require_choice("smooth", smooth, (True, False))
    if seed is not None:
        require_count("seed", seed)
        if not smooth:
            raise DataError("`seed` serves only `smooth=True`. Add that, or leave it out.")
    sample, groups = read_groups(formula, data, {"counts": counts}, merge_times, grouped=True)
    if sample.grouped is not None:
        if breaks is not None or counts is not None:
            raise DataError("`Intervals` are already counted. Leave out `breaks` and `counts`.")
        tallies = [
            _given(sample.grouped.take(rows), sample.labels[rows]) for rows in members(groups)
        ]
    else:
        if sample.start is not None:
            raise DataError(
                "A life table takes no entry times. Use `kaplan_meier` or `discrete_hazard`."
            )
        edges = read_breaks(breaks, len(groups.levels))
        interval = locate(sample.stop, edges, "right", merge_times)
        problem = f"Follow-up ends before the first break ({edges[0]:g})"
        refuse_rows(
            interval < 0, problem, "Start `breaks` earlier, or drop these rows.", sample.labels
        )
        tallies = [_tally(sample, rows, interval, edges) for rows in members(groups)]
    if sample.n_dropped:
        warn(sample.notes[0])
    tables = [_estimate(tally, WITHDRAWALS[withdrawals], conf, level) for tally in tallies]
    if smooth:
        tables = [with_smoothed_q(table, seed or 0) for table in tables]
    table = pd.concat(tables, ignore_index=True)
    if groups.levels.names != [None]:
        table.insert(0, "group", level_labels(groups.levels).repeat([*map(len, tables)]))
    return table


def _tally(
    sample: Sample, rows: slice | np.ndarray, interval: np.ndarray, edges: np.ndarray
) -> pd.DataFrame:
    counts, where = sample.row_counts[rows], interval[rows]
    leaving = np.bincount(where, counts, len(edges)).astype(np.int64)
    events = np.bincount(where, counts * sample.event[rows], len(edges)).astype(np.int64)
    at_risk = np.cumsum(leaving[::-1])[::-1]
    columns = {"at_risk": at_risk, "events": events, "withdrawn": leaving - events}
    return pd.DataFrame(
        {"start": edges[:-1], "end": edges[1:]} | {k: v[:-1] for k, v in columns.items()}
    )


def _given(outcome: GroupedOutcome, labels: pd.Index) -> pd.DataFrame:
    if outcome.at_risk is None:
        raise DataError("A life table needs `at_risk` in its `Intervals`.")
    order = np.argsort(outcome.time)
    part, labels = outcome.take(order), labels[order]
    assert part.start is not None and part.at_risk is not None
    remedy = "Give each group one row per interval, each starting where the last one ends."
    apart = np.r_[False, part.start[1:] != part.time[:-1]]
    refuse_rows(apart, "The intervals overlap or leave a gap", remedy, labels)
    lost = np.r_[-np.diff(part.at_risk) - part.event[:-1], 0]
    withdrawn = lost if part.withdrawn is None else part.withdrawn
    refuse_rows(
        ((withdrawn != lost) | (lost < 0)) & (np.arange(len(lost)) < len(lost) - 1),
        "`at_risk` less the events and withdrawals is not the next `at_risk`",
        "Correct the counts; for late entries use `discrete_hazard`.",
        labels,
    )
    columns = {"at_risk": part.at_risk, "events": part.event, "withdrawn": withdrawn}
    return pd.DataFrame({"start": part.start, "end": part.time} | columns)


def _estimate(table: pd.DataFrame, credit: float, conf: str, level: float) -> pd.DataFrame:
    width, events = (table["end"] - table["start"]).to_numpy(), table["events"].to_numpy(float)
    effective = (table["at_risk"] - (1 - credit) * table["withdrawn"]).to_numpy(float)
    with np.errstate(all="ignore"):
        q = events / effective
        extinct = np.cumsum(q == 1) > 0
        loss = np.where(extinct, np.inf, np.cumsum(-np.log1p(-q)))
        greenwood = np.cumsum(q / (effective - events))
        ends = table["end"].to_numpy(copy=True)
        parts = (ends, loss[None], np.sqrt(greenwood)[None], pd.RangeIndex(1), conf, level)
        curve = from_cumulative_hazard("survival", *parts)
        before, earlier = np.r_[1, curve.estimate[0, :-1]], np.r_[0, greenwood[:-1]]
        width = np.where(np.isinf(width), np.nan, width)
        hazard, q_variance = q / (width * (1 - q / 2)), q * (1 - q) / effective
        return table.assign(
            effective_at_risk=effective,
            q=q,
            p=1 - q,
            survival=curve.estimate[0],
            survival_se=curve.se[0],
            lower=curve.lower[0],
            upper=curve.upper[0],
            hazard=hazard,
            hazard_se=np.sqrt(q_variance) / (width * (1 - q / 2) ** 2),
            density=before * q / width,
            density_se=before * np.sqrt(q**2 * earlier + q_variance) / width,
        )
