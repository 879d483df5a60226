"""Weighted log-rank tests."""

from collections.abc import Mapping
from dataclasses import replace
from numbers import Real
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from jaxsurv.binning import Bins
from jaxsurv.data.given import Column
from jaxsurv.data.outcome.subjects import count_subjects
from jaxsurv.data.sample import Sample
from jaxsurv.data.tables.columns import kind_of
from jaxsurv.data.tables.groups import Groups, level_labels
from jaxsurv.errors import DataError, listing, require_choice
from jaxsurv.models.counting.group_variance import AtRisk, GroupVariance
from jaxsurv.models.counting.grouping import read_groups
from jaxsurv.results.testing import Test

_NAMES = {
    None: "Log-rank",
    "logrank": "Log-rank",
    "gehan-wilcoxon": "Gehan-Wilcoxon",
    "tarone-ware": "Tarone-Ware",
    "peto": "Peto-Peto",
}


def logrank(
    formula: object,
    data: object = None,
    *,
    weighting: object = None,
    trend: object = None,
    strata: Column = None,
    counts: Column = None,
    subject: Column = None,
    horizon: float | None = None,
    merge_times: bool = True,
) -> Test:
    """Test that two or more groups have the same hazard.

    Args:
        formula: ``"Surv(time, event) ~ group"``, with any ``strata(...)``, or a `Surv` of n rows.
        data: a table for a formula; for a `Surv`, ``[n]`` group labels.
        weighting: what each time counts for: 1 by default, or ``"gehan-wilcoxon"`` (n at risk),
            ``"tarone-ware"`` (√n), ``"peto"`` (∏(1 - d/(n + 1))), or
            ``("fleming-harrington", p, q)``: S^p (1 - S)^q with S just before the time.
        trend: scores for Tarone's one-degree test of trend, as a dict or in group order. True
            takes the groups' own values if they are numbers, and 1, 2, ... for dates or ordered
            categories. Other groups have no order, and need the dict.
        strata, counts, subject, merge_times: as in `cox`. With `subject`, ``n`` counts people.
        horizon: a time at which to censor everyone.

    Returns:
        A `Test`, whose `table` gives each group's ``n``, ``observed`` and ``expected`` events.

    Example:
        >>> p = js.logrank("Surv(days, died) ~ access + strata(sex)", cohort).p

    References:
        Mantel (1966), Cancer Chemotherapy Reports 50, 163-170. Tarone (1975), Biometrika 62,
        679-682. Harrington and Fleming (1982), Biometrika 69, 553-566.
    """
    per_row = {"strata": strata, "counts": counts, "subject": subject}
    sample, groups = read_groups(formula, data, per_row, merge_times, stratified=True)
    if horizon is not None:
        if not isinstance(horizon, Real) or np.isnan(horizon):
            raise DataError(f"`horizon` must be a time; got {horizon!r}.")
        sample = replace(sample, event=sample.event & (sample.stop <= horizon))
    return compare_groups(sample, groups, weighting, trend)


def compare_groups(sample: Sample, groups: Groups, weighting: object, trend: object) -> Test:
    if len(groups.levels) < 2:
        raise DataError("The log-rank test needs two or more groups. Name them after `~`.")
    sample.require_events()
    if sample.recurrent:
        raise DataError(
            "Some subjects have rows after an event, and the log-rank test takes events as "
            "independent. Drop those rows, or use the robust score test of `cox`."
        )
    bins, counts, size = sample.bins(), sample.row_counts, len(groups.levels)
    at_risk = AtRisk.of(bins, counts, groups.codes, size)
    failing = np.flatnonzero(sample.event)
    deaths, total = np.bincount(bins.last[failing], counts[failing]), at_risk.by_time(np.ones(size))
    name, weight = _time_weights(weighting, bins, deaths, total)

    def observed(weight: np.ndarray) -> np.ndarray:
        return np.bincount(groups.codes[failing], counts[failing] * weight, size)

    spread = weight**2 * deaths * (total - deaths) / np.maximum(total - 1, 1)
    table = pd.DataFrame({"n": np.bincount(groups.codes, counts)}, level_labels(groups.levels))
    if sample.subject is not None:
        table["n"] = count_subjects(sample.subject.codes, sample.counts, groups.codes).astype(float)
    table["observed"], table["expected"] = observed(np.ones(1)), at_risk.by_group(deaths / total)
    seen, expected = observed(weight[bins.last[failing]]), at_risk.by_group(weight * deaths / total)
    if name != "Log-rank":
        table["weighted_observed"], table["weighted_expected"] = seen, expected
    variance = GroupVariance(at_risk, total, spread)
    if trend is not None and trend is not False and trend is not np.False_:
        table["score"] = scores = _trend_scores(trend, groups)
        (statistic, df), name = variance.trend(seen - expected, scores), f"{name} for trend"
    else:
        (statistic, df), name = variance.quadratic_form(seen - expected), f"{name} test"
    if not df:
        raise DataError(
            "No event time has different groups at risk together, so they cannot be compared. "
            "Check that the groups vary within strata."
        )
    if sample.strata is not None:
        name += f", in {len(sample.strata.levels):,} strata"
    by_row = sample.subject is None and sample.late_starts.look_split
    notes = sample.notes + ("`n` counts (start, stop] rows, not subjects.",) * by_row
    return Test(statistic, df, name, _table=table, _notes=notes)


def _time_weights(
    weighting: Any, bins: Bins, deaths: np.ndarray, at_risk: np.ndarray
) -> tuple[str, np.ndarray]:
    def product(factors: np.ndarray) -> pd.Series:
        return pd.Series(factors).groupby(bins.stratum).cumprod()

    if isinstance(weighting, tuple | list) or weighting == "fleming-harrington":
        powers = list(weighting[1:]) if weighting[0] == "fleming-harrington" else []
        if len(powers) != 2 or not all(
            isinstance(v, Real) and 0 <= float(v) < np.inf for v in powers
        ):
            raise DataError('Write `weighting=("fleming-harrington", p, q)`, with p and q ≥ 0.')
        before = product(1 - deaths / at_risk).groupby(bins.stratum).shift(fill_value=1).to_numpy()
        name = f"Fleming-Harrington ({powers[0]:g}, {powers[1]:g})"
        return name, before ** powers[0] * (1 - before) ** powers[1]
    require_choice("weighting", weighting, (*_NAMES, "fleming-harrington"))
    if weighting == "peto":
        return _NAMES[weighting], product(1 - deaths / (at_risk + 1)).to_numpy()
    return _NAMES[weighting], at_risk ** {"gehan-wilcoxon": 1, "tarone-ware": 0.5}.get(weighting, 0)


def _trend_scores(trend: object, groups: Groups) -> np.ndarray:
    levels = groups.levels
    kind = "label" if levels.nlevels > 1 else kind_of(pd.Series(levels))
    by_position = False
    if isinstance(trend, Mapping | pd.Series):
        trend = [trend.get(level, np.nan) for level in levels]
    elif isinstance(trend, bool | np.bool_) and kind == "number":
        trend = levels
    else:
        by_position = True
        trend = np.arange(1, len(levels) + 1) if isinstance(trend, bool | np.bool_) else trend
    try:
        scores = np.asarray(trend, float)
    except (TypeError, ValueError):
        scores = np.zeros(0)
    if scores.shape != (len(levels),) or not np.isfinite(scores).all() or not np.ptp(scores):
        raise DataError(f"`trend` needs a score for each of {listing(levels)}, not all equal.")
    measured = kind != "label" or isinstance(levels, pd.IntervalIndex)
    in_order = groups.ordered or (measured and levels.is_monotonic_increasing)
    # Two groups give the same test in either order.
    if by_position and not in_order and len(levels) > 2:
        _refuse_to_assume_order(levels, scores)
    return scores


def _refuse_to_assume_order(levels: pd.Index, scores: np.ndarray) -> NoReturn:
    pairs = zip(levels.tolist(), scores, strict=True)
    assumed = listing((f"{level!r}: {score:g}" for level, score in pairs), 20)
    column = levels.name if str(levels.name).isidentifier() else "group"
    other_ways = (
        f", make the groups ordered categories, or write `{column}.map({{...}})` in the formula"
    )
    raise DataError(
        "The groups have no stated order, which a test for trend needs. Pass `trend` a dict such "
        f"as {{{assumed}}}{other_ways * (levels.nlevels == 1)}."
    )
