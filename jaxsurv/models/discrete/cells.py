"""Place rows among intervals of time. A row keeps only its first and last; none is expanded."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jaxsurv.data.formula.time_basis import read_breaks
from jaxsurv.data.given import Numbers
from jaxsurv.data.outcome.subjects import late_starts, refuse_split_rows
from jaxsurv.data.sample import Sample
from jaxsurv.data.tables.round_off import merge_times
from jaxsurv.errors import DataError, refuse_rows
from jaxsurv.models.counting.life_table import WITHDRAWALS


class Spans(NamedTuple):
    """A row is at risk from interval `first` to `last`, wholly but for these two."""

    first: Any
    last: Any  # -1 if never at risk
    lost_first: Any  # the trials or exposure that it lacks in the first
    size_last: Any  # those that it has in the last, before `lost_first`
    events: Any  # in the last


def expand(spans: Spans, full: Array, interval: Array | None = None) -> tuple[Array, Array]:
    """Give a block's events, and its trials or exposure, as ``[intervals, rows]``.

    `full` is the whole size of each interval. By default every row has all of them, in order.
    """
    first, last, lost, size_last, events = (part[None] for part in spans)
    if interval is None:
        interval, full = jnp.arange(len(full), dtype=jnp.int32)[:, None], full[:, None]
    size = jnp.where(interval == last, size_last, full) - jnp.where(interval == first, lost, 0)
    at_risk = (first <= interval) & (interval <= last)
    return jnp.where(interval == last, events, 0), jnp.where(at_risk, size, 0)


def stratum_rows(sample: Sample) -> list[np.ndarray]:
    if sample.strata is None:
        return [np.arange(len(sample.stop))]
    order = np.argsort(sample.strata.codes, kind="stable")
    return np.split(
        order, np.cumsum(np.bincount(sample.strata.codes, minlength=len(sample.strata.levels)))[:-1]
    )


def place(
    sample: Sample,
    breaks: Numbers,
    poisson: bool,
    withdrawals: str,
    merge: bool,
    grids: list[np.ndarray] | None = None,
) -> tuple[list[np.ndarray], Spans]:
    """Give each stratum's interval edges, unless `grids` already does, and the rows' spans."""
    size, members = len(sample.stop), stratum_rows(sample)
    spans = Spans(np.zeros(size, np.int32), np.zeros(size, np.int32), *np.zeros((3, size)))
    found = []
    for stratum, rows in enumerate(members):
        if sample.grouped is not None:
            edges, part = _from_table(sample, rows, poisson, WITHDRAWALS[withdrawals])
        else:
            edges = (
                grids[stratum]
                if grids
                else read_breaks(_breaks_of(breaks, sample, stratum), len(members))
            )
            edges, part = _from_subjects(sample, rows, edges, poisson, withdrawals, merge)
        found.append(edges)
        for whole, values in zip(spans, part, strict=True):
            whole[rows] = values
    return found, spans


def start_inside(sample: Sample, grids: list[np.ndarray]) -> np.ndarray:
    """Mark the rows, or a scan's entries, that start between two breaks."""
    if sample.start is None or sample.grouped is not None:
        return np.zeros(0, bool)
    start, strata = sample.start, sample.row_strata
    if (entries := sample.entries) is not None:
        start, strata = entries.time, entries.strata
    inside = np.zeros(len(start), bool)
    for stratum, rows in pd.Series(strata).groupby(strata).indices.items():
        inside[rows] = inside_an_interval(start[rows], grids[stratum])
    return inside


def require_whole_trials(sample: Sample, grids: list[np.ndarray]) -> None:
    """Without `subject`, refuse follow-up that looks split anywhere but at the breaks."""
    if sample.start is None or sample.subject is not None or sample.grouped is not None:
        return
    inside, start, start_counts = start_inside(sample, grids), sample.start, None
    if (entries := sample.entries) is not None:  # a scan counts them apart from its exits
        start, start_counts = entries.time, entries.counts
    if look_split(inside, start, sample.stop, sample.event, sample.row_counts, start_counts):
        consequence = "someone whose row ends inside an interval would seem censored there"
        if sample.scanned:
            raise DataError(
                f"These (start, stop] rows look like pieces of longer follow-up, so {consequence}. "
                'Use `family="poisson"`, or load the rows with `read` and pass `subject`.'
            )
        refuse_split_rows(consequence)


def inside_an_interval(times: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """Mark the times that lie between two breaks, by more than round-off."""
    ends = edges[np.isfinite(edges)]
    ends, merged = np.split(merge_times(np.r_[ends, times])[0], [len(ends)])
    return (times > edges[0]) & (times < edges[-1]) & ~np.isin(merged, ends)


def look_split(inside: np.ndarray, start: np.ndarray, *rest: Any) -> bool:
    """Say whether the rows that start `inside` an interval seem to continue other rows.

    The other arguments are those of `late_starts`.
    """
    if not inside.any():
        return False
    these = late_starts(np.where(inside, start, start.min()), *rest)
    return these.beyond_chance or (these.look_split and late_starts(start, *rest).look_split)


def _breaks_of(breaks: Numbers, sample: Sample, stratum: int) -> Numbers:
    if not isinstance(breaks, Mapping):
        return breaks
    if sample.strata is None or sample.strata.levels[stratum] not in breaks:
        raise DataError("As a dict, `breaks` needs an entry for every stratum of the model.")
    return breaks[sample.strata.levels[stratum]]


def _from_table(
    sample: Sample, rows: np.ndarray, poisson: bool, credit: float
) -> tuple[np.ndarray, Spans]:
    assert sample.grouped is not None and sample.start is not None
    table, labels = sample.grouped.take(rows), sample.labels[rows]
    start, end = sample.start[rows], sample.stop[rows]
    size = table.exposure if poisson else table.at_risk
    if size is None:
        raise DataError(
            f"This family needs `{'exposure' if poisson else 'at_risk'}` in its `Intervals`."
        )
    if not poisson and table.withdrawn is not None:
        size = size - (1 - credit) * table.withdrawn
    refuse_rows(
        np.isinf(end), "The interval has no end", "A model needs its width; give one.", labels
    )
    edges = read_breaks(np.union1d(start, end))
    first = np.searchsorted(edges, start)
    remedy = "Within a stratum, all rows must use the same intervals."
    refuse_rows(edges[first + 1] != end, "The interval overlaps another", remedy, labels)
    return edges, Spans(first, first, 0, size, table.event)


def _from_subjects(
    sample: Sample,
    rows: np.ndarray,
    edges: np.ndarray,
    poisson: bool,
    withdrawals: str,
    merge: bool,
) -> tuple[np.ndarray, Spans]:
    stop, event = sample.stop[rows], sample.event[rows]
    start = np.full(len(rows), min(edges[0], 0)) if sample.start is None else sample.start[rows]
    if np.isinf(edges[-1]):
        open_ended = stop.max() > edges[-2] or len(edges) == 2
        edges = np.r_[edges[:-1], stop.max()] if open_ended else edges[:-1]
    if merge:
        edges, start, stop = np.split(
            merge_times(np.r_[edges, start, stop])[0], [len(edges), len(edges) + len(rows)]
        )
    courses = None
    if sample.subject is not None and sample.start is not None:
        courses = _courses(sample.subject.codes[rows], start, event)
    return edges, spans_of(np, start, stop, event, edges, poisson, withdrawals, courses)


def _courses(subject: np.ndarray, start: np.ndarray, event: np.ndarray) -> np.ndarray:
    """Give one number to a subject's rows, up to an event. Any after it start a new course."""
    order = np.lexsort((start, subject))
    opens = np.r_[True, (np.diff(subject[order]) != 0) | event[order][:-1]]
    courses = np.empty(len(order), np.int64)
    courses[order] = np.cumsum(opens)
    return courses


class _Stay(NamedTuple):
    """Follow-up within one interval."""

    share: Any  # of the interval's width
    from_start: Any
    to_end: Any
    fails: Any


def spans_of(
    xp: Any,
    start: Any,
    stop: Any,
    event: Any,
    edges: Any,
    poisson: bool,
    withdrawals: str,
    courses: np.ndarray | None = None,
) -> Spans:
    """Place (start, stop] rows between finite `edges`, with NumPy or JAX as `xp`.

    Rows of the same `courses` share one trial in each interval. That needs NumPy.
    """
    # Only follow-up that starts and ends at the origin belongs to the first interval's left edge.
    present = ((stop > edges[0]) | ((stop == edges[0]) & (start == stop))) & (start < edges[-1])
    event = event & present & (stop <= edges[-1])
    start, stop = xp.clip(start, edges[0], edges[-1]), xp.clip(stop, edges[0], edges[-1])
    first = xp.minimum(xp.searchsorted(edges, start, "right") - 1, len(edges) - 2)
    last = xp.maximum(xp.searchsorted(edges, stop) - 1, 0)
    if poisson:
        lost, size = start - edges[first], stop - edges[last]
        return Spans(first, xp.where(present, last, -1), lost, size, event)
    interval = xp.stack([first, last])
    left, right = edges[interval], edges[interval + 1]
    followed = xp.minimum(stop[None], right) - xp.maximum(start[None], left)
    stays = _Stay(
        share=followed / xp.where(right > left, right - left, 1),
        from_start=start[None] <= left,
        to_end=stop[None] >= right,
        fails=event[None] & (interval == last[None]),
    )
    if courses is None:
        trials = _trials(xp, stays, withdrawals)
    else:
        counted = np.stack([present & (first < last), present])
        trials = _shared_trials(stays, courses * len(edges) + interval, counted, withdrawals)
    lost = xp.where(first < last, 1 - trials[0], 0)
    return Spans(first, xp.where(present, last, -1), lost, trials[1], event)


def _trials(xp: Any, stay: _Stay, withdrawals: str) -> Any:
    """Give the part of a binomial trial that each stay counts for."""
    surviving = xp.where(stay.to_end, 1.0, WITHDRAWALS[withdrawals])
    if withdrawals == "half":
        # Late entry and gaps need no convention: they count for the time that was followed.
        censored = stay.from_start & ~stay.to_end
        surviving = xp.where(censored, surviving, stay.share)
    return xp.where(stay.fails, 1.0, surviving)


def _shared_trials(
    stays: _Stay, cell: np.ndarray, counted: np.ndarray, withdrawals: str
) -> np.ndarray:
    """Divide a subject's trial among its rows in that `cell`, which is an interval of a course.

    A survivor's is divided by time. Otherwise it all goes to the row that ends in the event.
    """
    rows, cell = _Stay(*(part[counted] for part in stays)), pd.factorize(cell[counted])[0]
    followed, *flags = (np.bincount(cell, part)[cell] for part in rows)
    subject = _Stay(np.minimum(followed, 1), *(flag > 0 for flag in flags))
    portion = np.divide(rows.share, followed, out=np.ones(len(cell)), where=followed > 0)
    portion = np.where(subject.fails, rows.fails, portion)
    trials = np.zeros(counted.shape)
    trials[counted] = portion * _trials(np, subject, withdrawals)
    return trials


def tally(
    spans: Spans, rows: np.ndarray, mass: np.ndarray, full: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Total the events, and the trials or exposure, in each interval. `full` is its whole size."""
    rows = rows[spans.last[rows] >= 0]
    first, last, lost, size, events = (part[rows] for part in spans)

    def by(interval: np.ndarray, values: np.ndarray | None) -> np.ndarray:
        return np.bincount(interval, values, len(full))

    anyone = np.cumsum(by(first, None) - by(last, None)) > 0
    passing = anyone * np.cumsum(by(first, mass[rows]) - by(last, mass[rows]))
    return by(last, mass[rows] * events), passing * full + by(last, mass[rows] * size) - by(
        first, mass[rows] * lost
    )
