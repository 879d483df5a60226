"""Pseudo-values: a stand-in for each subject's outcome, to which any regression can be fitted."""

from typing import Any

import numpy as np
import pandas as pd

from jaxsurv.binning import rank
from jaxsurv.data.given import Column, Numbers
from jaxsurv.data.outcome.causes import find
from jaxsurv.data.outcome.states import first_events
from jaxsurv.data.tables.groups import level_labels
from jaxsurv.errors import DataError, require_choice
from jaxsurv.models.counting.accumulation import Accumulation
from jaxsurv.models.counting.grouping import read_groups
from jaxsurv.models.counting.histories import Histories
from jaxsurv.results.curves import read_times


def pseudo_values(
    formula: object,
    data: object = None,
    *,
    times: Numbers,
    cause: Any = None,
    restricted_mean: bool = False,
    weights: Column = None,
    counts: Column = None,
    subject: Column = None,
    merge_times: bool = True,
) -> pd.DataFrame:
    """Give each subject's pseudo-values: the estimate, plus n times its influence on it.

    They are the infinitesimal jackknife's, and take time in proportion to rows × times.

    Args:
        formula: ``"Surv(time, event) ~ 1"``, or with several causes; or a `Surv` of n rows. Groups
            after `~` each get their own estimate, for when censoring differs between them.
        times: m times.
        cause: take this cause's incidence, in place of survival free of any event.
        restricted_mean: take the area up to each time: the restricted mean or, with `cause`, the
            time lost to it.
        weights: sampling weights. Give the regression the same; the values' weighted mean is the
            estimate.
        data, counts, subject, merge_times: as in `kaplan_meier`.

    Returns:
        ``[n, m]``, with the input's index and NaN for dropped rows; with `subject`, a row for each.

    Example:
        >>> alive = js.pseudo_values("Surv(days, died) ~ 1", cohort, times=[365, 730])

    Reference:
        Andersen and Perme (2010), Statistical Methods in Medical Research 19, 71-99.
    """
    require_choice("restricted_mean", restricted_mean, (True, False))
    per_row = {"weights": weights, "counts": counts, "subject": subject}
    sample, groups = read_groups(formula, data, per_row, merge_times, events="moves")
    sample.require_subjects("each piece would get a value of its own")
    sample = first_events(sample)
    rows, people = Histories.of_subjects(sample, groups), sample.subject
    grid = read_times(times, len(sample.stop))
    code = None if cause is None else find(rows.kinds, cause)
    owner = np.arange(len(sample.stop)) if people is None else people.codes
    entry = np.full(owner.max() + 1, np.inf)
    np.minimum.at(entry, owner, 0 if sample.start is None else sample.start)
    _check(rows, owner, entry, grid)
    values = np.zeros((len(entry), len(grid)))
    for group in rows.by_group:
        ended = group.ending >= 0
        curve = Accumulation(group, ended if code is None else group.ending == code, ended)
        if grid.max(initial=0) > curve.known_until:
            raise DataError(
                f"Follow-up ends at {curve.end:g} for some group. Pass earlier `times`."
            )
        who, place = rank(owner[group.position])
        weight = np.empty(len(who))
        weight[place] = group.weight
        for at, time in enumerate(grid):
            slopes = curve.area(time)[1] if restricted_mean else curve.slopes_at(grid[at : at + 1])
            influence = np.bincount(place, curve.row_derivatives(slopes)[:, 0])
            values[who, at] = curve.value @ slopes[:, 0] + weight.sum() * influence
    if code is None:
        values = (grid if restricted_mean else 1) - values
    columns = pd.Index(grid, name="time")
    if people is None:
        return pd.DataFrame(sample.spread(values), sample.index, columns, copy=False)
    return pd.DataFrame(values, level_labels(people.levels), columns, copy=False)


def _check(rows: Histories, owner: np.ndarray, entry: np.ndarray, times: np.ndarray) -> None:
    if np.isinf(times).any():
        raise DataError("`times` must be finite.")
    if len(entry) < len(owner):
        fixed = pd.DataFrame({"group": rows.group, "weight": rows.weight}).groupby(owner).nunique()
        if fixed.max(axis=None) > 1:
            raise DataError("A subject's group or weight changes between rows. Use those at entry.")
    if entry.max() >= rows.bins.time[0]:
        raise DataError(
            "Some subjects enter after the first event, and a regression on their pseudo-values "
            "would be biased. Keep to those who are followed from the start, or use `cox` or "
            "`cause_specific`, and then `standardise`."
        )
