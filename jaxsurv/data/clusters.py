"""Check that no estimate rests on one cluster, whose own variation a sandwich cannot see."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from jaxsurv.data.outcome.subjects import count_subjects
from jaxsurv.data.sample import LEAST_UNITS, Sample
from jaxsurv.data.tables.columns import Columns
from jaxsurv.data.tables.groups import Groups, level_labels
from jaxsurv.errors import DataError, listing, quoted

_ROWS_TRIED_FIRST = 1000
_MOST_CELLS = 1 << 24
_MOST_SEARCHED = 1 << 29


def ready_for_sandwich(sample: Sample, names: Sequence[str], x: Columns | np.ndarray) -> Sample:
    """Refuse an effect of one whole cluster, and mark the levels that one unit all but owns."""
    require_replication(sample, names, x)
    if len(sample.stop) * len(names) > _MOST_SEARCHED:
        return sample
    unit = np.arange(len(sample.stop)) if sample.cluster is None else sample.cluster.codes
    lone = {}
    for at, (name, first) in enumerate(zip(names, x[:_ROWS_TRIED_FIRST].T, strict=True)):
        if len(np.unique(unit[:_ROWS_TRIED_FIRST][first != 0])) > 20:
            continue
        rows = np.flatnonzero(x.T[at])
        sizes = pd.Series(sample.row_counts[rows]).groupby(unit[rows]).sum()
        largest = (
            1 if sample.cluster is None else sizes.max()
        )  # the copies of a row are independent
        if len(rows) and largest >= 0.8 * sizes.sum():
            lone[name] = float(sample.row_weights[rows].mean())
    return replace(sample, lone_columns=lone) if lone else sample


def require_replication(sample: Sample, names: Sequence[str], x: Columns | np.ndarray) -> None:
    """Raise if columns that describe whole clusters single out one with several events."""
    if sample.cluster is None or len(sample.cluster.levels) * len(names) > _MOST_CELLS:
        return
    codes, present = pd.factorize(sample.cluster.codes)  # a transition may lack some clusters
    several_events = np.bincount(codes, sample.row_counts * sample.event) > 1
    if not several_events.any():
        return
    example = np.empty(len(several_events), int)  # a row of each cluster
    example[codes] = np.arange(len(codes))

    first = np.arange(min(_ROWS_TRIED_FIRST, len(codes)))
    traits = {}
    for at in np.flatnonzero((x[first] == x[example[codes[first]]]).all(axis=0)).tolist():
        column = x.T[at]
        if np.array_equal(column, column[example[codes]]) and np.ptp(column[example] * 1.0):
            traits[names[at]] = column[example]
    if not traits:
        return
    table = np.column_stack([*traits.values()]).astype(float)
    table = (table - table.mean(axis=0)) / table.std(axis=0)
    directions, sizes, _ = np.linalg.svd(table, full_matrices=False)
    leverage = 1 / len(table) + np.sum(directions[:, sizes > 1e-9 * sizes[0]] ** 2, axis=1)
    if (alone := several_events & (leverage > 1 - 1e-9)).any():
        cluster = sample.cluster.levels[present[np.argmax(alone)]]
        raise DataError(
            f"Cluster `{cluster}` alone decides an effect of "
            f"{quoted(traits)}, so its robust error would be far too small. Pool that level with "
            "another, or leave the column out."
        )


def _with_few_clusters(sample: Sample, groups: Groups | None) -> str:
    """Name the groups whose own clusters are too few to show how their curves vary."""
    if sample.cluster is None or groups is None or sample.scanned:
        return ""
    clusters = count_subjects(sample.cluster.codes, None, groups.codes)
    events = np.bincount(groups.codes, sample.row_counts * sample.event)
    return listing(level_labels(groups.levels)[(clusters < LEAST_UNITS) & (events > clusters)])


def require_clusters_in_each(sample: Sample, groups: Groups) -> None:
    if named := _with_few_clusters(sample, groups):
        raise DataError(
            f"Group {named} has under {LEAST_UNITS} clusters, too few for robust errors. Pool the "
            "groups, or leave out `cluster` to describe just these clusters."
        )


def few_clusters_in_strata(sample: Sample) -> str:
    """Say why a stratified fit's curves have no robust errors; empty if they have."""
    if not _with_few_clusters(sample, sample.strata):
        return ""
    return (
        f"A stratum has under {LEAST_UNITS} clusters, too few for its baseline's robust error. "
        "Pool the strata, or leave out `cluster` to describe just these clusters."
    )
