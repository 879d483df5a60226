"""Events per person-time, with exact limits."""

from numbers import Real

import numpy as np
import pandas as pd
import scipy

from jaxsurv.data.given import Column
from jaxsurv.data.outcome.subjects import count_subjects
from jaxsurv.data.sample import Sample
from jaxsurv.data.tables.groups import Groups
from jaxsurv.errors import DataError, listing, warn, without_ids
from jaxsurv.models.counting.grouping import read_groups
from jaxsurv.models.profiling.nulls import exact_limits
from jaxsurv.models.profiling.recurrence import by_patient, checked_recurrence, totals_by_patient
from jaxsurv.results.testing import critical_value

_BORROWED_EVENTS = 5
_RECURRENT = "Events recur, so the limits and tests come from a variance by patient."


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

    The limits take each group's number of events as Poisson. Events that recur need `subject`:
    the counts are then divided by their design effect, which comes from a variance by patient.

    Args:
        formula, data: as in `kaplan_meier`. The rows may be pieces from `split`.
        per: the person-time that a rate refers to; with days, 365250 is 1,000 person-years.
        reference: the group that the ratios are to; by default the first. With several grouping
            columns, a tuple of their values.
        subject, counts: as in `cox`. Events that recur take no `counts`.
        level: the confidence level.

    Returns:
        A row per group, indexed by the grouping columns: ``n`` (rows or, with `subject`, people),
        ``events``, ``time`` (in the outcome's unit), and ``rate`` with the exact ``lower`` and
        ``upper``. With groups, also ``ratio`` with the exact conditional ``ratio_lower``,
        ``ratio_upper`` and ``p`` (twice the smaller tail). ``attrs["notes"]`` counts dropped rows
        and irregular subjects.

    Example:
        >>> per_100_years = js.rates("Surv(days, died) ~ sex", cohort, per=365.25 * 100)

    Reference:
        Breslow and Day (1987), Statistical Methods in Cancer Research II, sections 2.3 and 3.4.
    """
    critical_value(level)
    if isinstance(per, bool) or not isinstance(per, Real) or not 0 < float(per) < np.inf:
        raise DataError(f"`per` must be a positive amount of person-time; got {per!r}.")
    keywords = by_patient("rates", formula, subject) | {"counts": counts}
    sample, groups = read_groups(formula, data, keywords, merge_times=False)
    if sample.n_dropped:
        warn(sample.notes[0])
    sample, recurrent = checked_recurrence(sample, groups.codes)
    codes, size = groups.codes, sample.row_counts
    length = sample.stop - (0 if sample.start is None else sample.start)
    events, time = np.bincount(codes, size * sample.event), np.bincount(codes, size * length)
    n = np.bincount(codes, size).astype(np.int64)
    if sample.subject is not None:
        n = count_subjects(sample.subject.codes, sample.counts, codes)
    table = pd.DataFrame({"n": n, "events": events.astype(np.int64), "time": time}, groups.levels)

    notes = (*sample.notes, _RECURRENT) if recurrent else sample.notes
    table.attrs["notes"] = tuple(map(without_ids, notes))  # pandas writes them to Parquet

    tail, time = (1 - level) / 2, np.where(time > 0, time, np.nan)
    base = _position(groups, reference)
    of_rate = of_ratio = np.ones(len(table))
    if recurrent:
        of_rate, of_ratio = _design_effects(sample, codes, length, base, tail)
    lower, upper = exact_limits(events / of_rate, 0.0, tail)
    for name, count in (("rate", events), ("lower", lower * of_rate), ("upper", upper * of_rate)):
        table[name] = per * count / time
    if len(table) == 1 and reference is None:
        return table
    columns = _ratios(events / of_ratio, events[base] / of_ratio, time / time[base], tail)
    with np.errstate(divide="ignore", invalid="ignore"):
        columns = {"ratio": events / events[base] / (time / time[base])} | columns
    for name, column in columns.items():
        column[base] = 1 if name == "ratio" else np.nan
    return table.assign(**columns)


def _design_effects(
    sample: Sample, codes: np.ndarray, length: np.ndarray, base: int, tail: float
) -> tuple[np.ndarray, np.ndarray]:
    """Give how many times Poisson's variance each rate has, and each ratio to the group `base`.

    They are at least 1, and are raised as a t interval is when patients are few.
    """
    group, patient, counts, spans = totals_by_patient(sample, codes, sample.event, length)
    patients, events, time = (np.bincount(group, values) for values in (None, counts, spans))
    degrees = np.where(patients > 1, patients - 1, np.nan)
    residuals = counts - spans * (events / np.where(time > 0, time, 1))[group]
    variance = np.bincount(group, residuals**2) * patients / degrees
    # A group with few events says little about their spread, so it leans on all the groups.
    usable = (patients > 1) & (events > 0)
    pooled = variance[usable].sum() / events[usable].sum() if usable.any() else np.nan
    of_rate = np.maximum((variance + _BORROWED_EVENTS * pooled) / (events + _BORROWED_EVENTS), 1)

    # A patient with time in both groups moves their rates together.
    in_base = np.zeros(patient.max() + 1)
    in_base[patient[group == base]] = residuals[group == base]
    covariance = np.bincount(group, residuals * in_base[patient])
    some = np.maximum(events, 0.5)
    of_log = of_rate / some + of_rate[base] / some[base] - 2 * covariance / (some * some[base])
    of_ratio = np.maximum(of_log / (1 / some + 1 / some[base]), 1)

    widening = (scipy.special.stdtrit(degrees, tail) / scipy.special.ndtri(tail)) ** 2
    return of_rate * widening, of_ratio * np.maximum(widening, widening[base])


def _position(groups: Groups, reference: object) -> int:
    levels = groups.levels.tolist()
    wanted = tuple(reference) if isinstance(reference, list) else reference
    if reference is not None and wanted not in levels:
        raise DataError(
            f"`reference` is {reference!r}, which no row has. Choose from "
            f"{listing(map(repr, levels), 12)}."
        )
    return 0 if reference is None else levels.index(wanted)


def _ratios(
    events: np.ndarray, others: np.ndarray, odds: np.ndarray, tail: float
) -> dict[str, np.ndarray]:
    """Given the total of a group's `events` and the reference's `others`, the first is binomial."""
    special = scipy.special
    low = np.where(events == 0, 0, special.betaincinv(events, others + 1, tail))
    short = np.where(others == 0, 0, special.betaincinv(others, events + 1, tail))
    at_least = np.where(events == 0, 1, special.betainc(events, others + 1, odds / (1 + odds)))
    at_most = np.where(others == 0, 1, special.betainc(others, events + 1, 1 / (1 + odds)))
    with np.errstate(divide="ignore", invalid="ignore"):
        return {
            "ratio_lower": low / (1 - low) / odds,
            "ratio_upper": (1 - short) / short / odds,
            "p": np.minimum(2 * np.minimum(at_least, at_most), 1),
        }
