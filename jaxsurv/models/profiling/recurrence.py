"""Notice events that recur in one patient, whose counts vary more than Poisson's."""

import re
from dataclasses import replace

import numpy as np

from jaxsurv.data.given import Column
from jaxsurv.data.sample import Sample
from jaxsurv.data.tables.round_off import merge_ranks
from jaxsurv.errors import DataError

_FEW_ROWS = 20


def by_patient(function: str, formula: object, subject: Column) -> dict[str, Column]:
    """Give the keywords that make each patient a cluster, whose rows may go on after an event."""
    if isinstance(formula, str) and re.search(r"(?<![\w.`])cluster\s*\(", formula):
        raise DataError(
            f"`{function}` takes no `cluster(...)`. For events that recur, pass each patient's id "
            "as `subject`."
        )
    return {"subject": subject, "cluster": subject}


def checked_recurrence(sample: Sample, groups: np.ndarray) -> tuple[Sample, bool]:
    """Say whether events recur. The sample keeps its patients as clusters only if they do.

    `groups` codes the rows, as the sample's strata do in a scan's summary.
    """
    if sample.subject is None:
        if _rows_follow_events(sample, groups):
            first = "Load the rows with `read`, and pass" if sample.scanned else "Pass"
            raise DataError(
                "These events seem to recur, since rows start just as others end in an event. "
                "Taken as Poisson, they would give limits that are too narrow. "
                f"{first} each patient's id as `subject`; if every row is a different patient, "
                "the row's number will do."
            )
        return sample, False
    if not sample.recurrent:
        return replace(sample, cluster=None), False
    if (sample.row_counts != 1).any():
        raise DataError(
            "Events that recur need a variance by patient, which `counts` would hide. Repeat the "
            "rows, with an id for each patient."
        )
    return sample, True


def _rows_follow_events(sample: Sample, groups: np.ndarray) -> bool:
    """Do more rows start just as an event occurs than coarse times and late entry explain?"""
    if sample.start is None:
        return False
    start, start_groups, entering = sample.start, groups, sample.row_counts
    if (entries := sample.entries) is not None:
        start, start_groups, entering = entries.time, entries.strata, entries.counts
    (times, place), _ = merge_ranks(np.r_[start, sample.stop])
    starts, stops = np.split(place, [len(start)])
    late = starts > 0
    if not late.any():
        return False
    gaps = np.diff(times)
    one_tick_apart = gaps < 1.5 * gaps.min()
    tick = np.r_[0, np.cumsum(np.where(one_tick_apart, 1, 2))]  # no other times are neighbours
    events, censored = sample.row_counts * sample.event, sample.row_counts * ~sample.event
    if sample.entries is None:  # a table usually has each patient's rows in order
        followed_at_once = events[:-1] @ (starts[1:] == stops[:-1])
        if followed_at_once > max(events.sum() / 2, 2):
            return True

    # Coincidences are rarer within a group, but a patient may change group at an event.
    for spacing in (tick[-1] + 2, 0):
        begins = (start_groups.astype(np.int64) * spacing + tick[starts])[late]
        ends = groups.astype(np.int64) * spacing + tick[stops]
        moments, which = np.unique(begins, return_inverse=True)
        starting = np.bincount(which, entering[late])
        ending, *nearby = (_total_at(moments, ends + shift, events) for shift in (0, -1, 1))
        unexplained = np.maximum(starting - _total_at(moments, ends, censored), 0)
        for rows in (unexplained, starting):
            matched = np.minimum(rows, ending).sum()
            by_chance = max(np.minimum(rows, shifted).sum() for shifted in nearby)
            if matched - by_chance > 4 * np.sqrt(by_chance + 1):
                return True
        # With few rows or few distinct times, go by how closely starts and events pair off.
        paired, before_the_end = np.minimum(starting, ending).sum(), stops < len(times) - 1
        every_start = paired > 0.9 * starting.sum() and (paired > _FEW_ROWS or unexplained.any())
        if every_start and paired > min(0.6 * events[before_the_end].sum(), 2 * by_chance):
            return True
    return False


def _total_at(moments: np.ndarray, times: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Add up the counts whose time is each of the sorted `moments`."""
    position = np.searchsorted(moments, times).clip(max=len(moments) - 1)
    return np.bincount(position, counts * (moments[position] == times), len(moments))


def totals_by_patient(
    sample: Sample, groups: np.ndarray, *values: np.ndarray
) -> tuple[np.ndarray, ...]:
    """Give the group, the patient and each sum of `values`, for each patient in each group."""
    assert sample.subject is not None
    size = len(sample.subject.levels)
    pairs, pair = np.unique(
        groups.astype(np.int64) * size + sample.subject.codes, return_inverse=True
    )
    return *np.divmod(pairs, size), *(np.bincount(pair, column) for column in values)
