"""Place rows among intervals of time. A row keeps only its first and last; none is expanded."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jaxsurv.data.formula.time_basis import read_breaks
from jaxsurv.data.given import Numbers
from jaxsurv.data.sample import Sample
from jaxsurv.data.tables.round_off import merge_times
from jaxsurv.errors import DataError, refuse_rows, warn
from jaxsurv.models.counting.life_table import WITHDRAWALS


class Spans(NamedTuple):
    """A row is at risk from interval `first` to `last`, wholly but for these two."""

    first: Any
    last: Any  # -1 if never at risk
    lost_first: Any  # the trials or exposure that it lacks in the first
    size_last: Any  # those that it has in the last, before `lost_first`
    events: Any  # in the last


def expand(spans: Spans, full: Array) -> tuple[Array, Array]:
    """Give a block's events, and its trials or exposure, as ``[intervals, rows]``."""
    first, last, lost, size_last, events = (part[None] for part in spans)
    interval = jnp.arange(len(full), dtype=jnp.int32)[:, None]
    size = jnp.where(interval == last, size_last, full[:, None]) - jnp.where(
        interval == first, lost, 0
    )
    return jnp.where(interval == last, events, 0), jnp.where(
        (first <= interval) & (interval <= last), size, 0
    )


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
    subject: pd.Series | None,
    merge: bool,
    grids: list[np.ndarray] | None = None,
    quiet: bool = False,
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
            ids = None if subject is None else subject.iloc[rows]
            edges, part = _from_subjects(
                sample, rows, edges, poisson, WITHDRAWALS[withdrawals], ids, merge
            )
        found.append(edges)
        for whole, values in zip(spans, part, strict=True):
            whole[rows] = values
    if not (quiet or poisson or subject is not None or sample.grouped is not None):
        _warn_of_double_counting(sample, found, members)
    return found, spans


def _warn_of_double_counting(
    sample: Sample, grids: list[np.ndarray], members: list[np.ndarray]
) -> None:
    for edges, rows in zip(grids, members, strict=True) if sample.start is not None else ():
        start, stop = sample.start[rows], sample.stop[rows][~sample.event[rows]]  # type: ignore[index]
        midway = start[(start > edges[0]) & (start < edges[-1]) & ~np.isin(start, edges)]
        if np.isin(midway, stop).any():
            return warn(
                "Some rows start within an interval, just where others stop. If these are one "
                "subject's, it would count twice in that interval: "
                "pass `subject=` to say who is who."
            )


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
    if credit < 1:
        if table.withdrawn is None:
            raise DataError("This choice of `withdrawals` needs `withdrawn` in the `Intervals`.")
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
    credit: float,
    subject: pd.Series | None,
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
    event = event & (stop <= edges[-1])
    # Only follow-up that starts and ends at the origin belongs to the first interval's left edge.
    present = ((stop > edges[0]) | ((stop == edges[0]) & (start == stop))) & (start < edges[-1])
    start, stop = np.clip(start, edges[0], edges[-1]), np.clip(stop, edges[0], edges[-1])
    first = np.minimum(np.searchsorted(edges, start, "right") - 1, len(edges) - 2)
    last = np.maximum(np.searchsorted(edges, stop) - 1, 0)
    if poisson:
        lost, size = start - edges[first], stop - edges[last]
    else:
        partial = ~event & (stop < edges[last + 1])
        lost, size = np.zeros(len(rows)), np.where(partial, credit, 1.0)
        midway = present & (start > edges[first])
        if subject is not None:
            # The last of a subject's rows in an interval stands for all of them.
            codes = pd.factorize(subject)[0].astype(np.int64) * len(edges)
            later = pd.Series(start[midway]).groupby((codes + first)[midway]).max()
            size[partial & (later.reindex(codes + last).to_numpy() >= stop)] = 0
    return edges, Spans(first, np.where(present, last, -1), lost, size, event & present)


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
