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
_HEAP_DEVIANCE = 20  # on one degree of freedom, chance exceeds it once in 100,000 intervals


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
            ``"full"`` or ``"none"``. With ``"half"``, a heap of censoring exactly on a break, which
            the events do not share, is a planned end of follow-up: those subjects complete the
            interval before it, and are not at risk in the one that it opens.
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
        on_break = interval > np.maximum(locate(sample.stop, edges, "left", merge_times), 0)
        tallies = [_tally(sample, rows, interval, on_break, edges) for rows in members(groups)]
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
    sample: Sample,
    rows: slice | np.ndarray,
    interval: np.ndarray,
    on_break: np.ndarray,
    edges: np.ndarray,
) -> pd.DataFrame:
    # By interval, then censored or failed, then inside the interval or on its first break.
    cell = 4 * interval[rows] + 2 * sample.event[rows] + on_break[rows]
    exits = np.bincount(cell, sample.row_counts[rows], 4 * len(edges)).astype(np.int64)
    exits = exits.reshape(-1, 2, 2)
    withdrawn, events = exits.sum(axis=2).T
    columns = {
        "at_risk": np.cumsum((withdrawn + events)[::-1])[::-1],
        "events": events,
        "withdrawn": withdrawn,
        "never_followed": np.where(_censoring_heaps(exits), exits[:, 0, 1], 0),
    }
    return pd.DataFrame(
        {"start": edges[:-1], "end": edges[1:]} | {k: v[:-1] for k, v in columns.items()}
    )


def _censoring_heaps(exits: np.ndarray) -> np.ndarray:
    """Mark the intervals whose censoring falls on the first break far more than their events do.

    Times that were rounded down to a break put both there alike.
    """
    seen = exits.astype(float)
    with np.errstate(all="ignore"):
        margins = seen.sum(axis=2, keepdims=True) * seen.sum(axis=1, keepdims=True)
        expected = margins / seen.sum(axis=(1, 2), keepdims=True)
        deviance = 2 * np.nansum(seen * np.log(seen / expected), axis=(1, 2))
    return (seen[:, 0, 1] > expected[:, 0, 1]) & (deviance > _HEAP_DEVIANCE)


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
    if "never_followed" in table:
        never_followed = table.pop("never_followed").to_numpy()
        if credit == WITHDRAWALS["half"]:
            effective = effective - credit * never_followed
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
