"""Events per person-time, with exact limits."""

from numbers import Real

import numpy as np
import pandas as pd
import scipy

from jaxsurv.data.given import Column
from jaxsurv.data.outcome.subjects import count_subjects
from jaxsurv.data.tables.groups import Groups
from jaxsurv.errors import DataError, listing, warn
from jaxsurv.models.counting.grouping import read_groups
from jaxsurv.results.testing import critical_value


def rates(
    formula: object,
    data: object = None,
    *,
    per: float = 1.0,
    reference: object = None,
    subject: Column = None,
    counts: Column = None,
    level: float = 0.95,
) -> pd.DataFrame:
    """Tabulate events, person-time and rates by group, with ratios to one group.

    The limits take each group's number of events as Poisson, so they are too narrow for events
    that recur in some subjects more than in others.

    Args:
        formula, data: as in `kaplan_meier`. The rows may be pieces from `split`.
        per: the person-time that a rate refers to; with days, 365250 is 1,000 person-years.
        reference: the group that the ratios are to; by default the first. With several grouping
            columns, a tuple of their values.
        subject, counts: as in `cox`.
        level: the confidence level.

    Returns:
        A row per group, indexed by the grouping columns: ``n`` (rows or, with `subject`, people),
        ``events``, ``time`` (in the outcome's unit), and ``rate`` with the exact ``lower`` and
        ``upper``. With groups, also ``ratio`` with the exact conditional ``ratio_lower``,
        ``ratio_upper`` and ``p`` (twice the smaller tail). ``attrs["notes"]`` names dropped rows
        and irregular subjects.

    Example:
        >>> per_100_years = js.rates("Surv(days, died) ~ sex", cohort, per=365.25 * 100)

    Reference:
        Breslow and Day (1987), Statistical Methods in Cancer Research II, sections 2.3 and 3.4.
    """
    critical_value(level)
    if isinstance(per, bool) or not isinstance(per, Real) or not 0 < float(per) < np.inf:
        raise DataError(f"`per` must be a positive amount of person-time; got {per!r}.")
    keywords = {"subject": subject, "counts": counts}
    sample, groups = read_groups(formula, data, keywords, merge_times=False)
    if sample.n_dropped:
        warn(sample.notes[0])
    codes, size = groups.codes, sample.row_counts
    events = np.bincount(codes, size * sample.event)
    time = np.bincount(codes, size * (sample.stop - (0 if sample.start is None else sample.start)))
    n = np.bincount(codes, size).astype(np.int64)
    if sample.subject is not None:
        n = count_subjects(sample.subject.codes, sample.counts, codes)
    table = pd.DataFrame({"n": n, "events": events.astype(np.int64), "time": time}, groups.levels)

    table.attrs["notes"] = sample.notes

    tail, time = (1 - level) / 2, np.where(time > 0, time, np.nan)
    lower = np.where(events > 0, scipy.special.gammaincinv(np.maximum(events, 1), tail), 0)
    upper = scipy.special.gammainccinv(events + 1, tail)
    for name, count in (("rate", events), ("lower", lower), ("upper", upper)):
        table[name] = per * count / time
    if len(table) == 1 and reference is None:
        return table
    return table.assign(**_ratios(events, time, _position(groups, reference), tail))


def _position(groups: Groups, reference: object) -> int:
    levels = groups.levels.tolist()
    wanted = tuple(reference) if isinstance(reference, list) else reference
    if reference is not None and wanted not in levels:
        raise DataError(
            f"`reference` is {reference!r}, which no row has. Choose from "
            f"{listing(map(repr, levels), 12)}."
        )
    return 0 if reference is None else levels.index(wanted)


def _ratios(events: np.ndarray, time: np.ndarray, base: int, tail: float) -> dict[str, np.ndarray]:
    """Given the two groups' total, one's events are binomial."""
    special, others, odds = scipy.special, events[base], time / time[base]
    own, theirs = np.maximum(events, 1), max(others, 1)
    low = np.where(events > 0, special.betaincinv(own, others + 1, tail), 0)
    short = np.where(others > 0, special.betaincinv(theirs, events + 1, tail), 0)
    at_least = np.where(events > 0, special.betainc(own, others + 1, odds / (1 + odds)), 1)
    at_most = np.where(others > 0, special.betainc(theirs, events + 1, 1 / (1 + odds)), 1)
    with np.errstate(divide="ignore", invalid="ignore"):
        columns = {
            "ratio": events / others / odds,
            "ratio_lower": low / (1 - low) / odds,
            "ratio_upper": (1 - short) / short / odds,
            "p": np.minimum(2 * np.minimum(at_least, at_most), 1),
        }
    for name, column in columns.items():
        column[base] = 1 if name == "ratio" else np.nan
    return columns
