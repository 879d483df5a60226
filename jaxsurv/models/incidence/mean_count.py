"""The mean number of events that recur, by group."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxsurv.data.given import Column, Numbers
from jaxsurv.data.outcome.causes import find
from jaxsurv.data.outcome.states import one_course_each
from jaxsurv.data.tables.comparisons import as_list
from jaxsurv.errors import DataError
from jaxsurv.models.counting.grouping import read_groups
from jaxsurv.models.incidence.accumulation import Accumulation
from jaxsurv.models.incidence.estimate import GroupEstimate
from jaxsurv.models.incidence.histories import Histories
from jaxsurv.results.curves import Curves
from jaxsurv.results.report import Report

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def mean_count(
    formula: object,
    data: object = None,
    *,
    subject: Column = None,
    cause: Any = None,
    terminal: Any = None,
    weights: Column = None,
    counts: Column = None,
    cluster: Column = None,
    level: float = 0.95,
    merge_times: bool = True,
) -> "MeanCount":
    """Estimate the mean number of events per subject by each time, with robust errors.

    Args:
        formula: ``"Surv(start, stop, event) ~ groups"``, with a row up to each event; or
            ``"Surv(start, stop, kind, censored=0) ~ groups"``; or a `Surv` of n rows.
        subject: whose each row is: a column name or an ``[n]`` array.
        cause: the kind of event to count, or a list; by default all that are not `terminal`.
        terminal: the kind of event, such as death, after which there can be none; or a list.
        data, weights, counts, cluster, level, merge_times: as in `kaplan_meier`.

    Example:
        >>> counts = js.mean_count(f"{moves} ~ sex", stays, subject="id", terminal="death")

    References:
        Lawless and Nadeau (1995), Technometrics 37, 158-168. Ghosh and Lin (2000), Biometrics 56,
        554-562.
    """
    per_row = {"weights": weights, "counts": counts, "cluster": cluster, "subject": subject}
    sample, groups = read_groups(formula, data, per_row, merge_times, events="moves")
    if sample.start is None or sample.subject is sample.cluster is None:
        raise DataError(
            "Events that recur need `Surv(start, stop, event)` rows, and their `subject`. For a "
            "first event alone, use `cumulative_incidence`."
        )
    kinds = sample.kinds_of_event
    if len(kinds.levels) > 1 and cause is terminal is None:
        raise DataError(
            f"There are several kinds of event: {kinds.levels.tolist()}. Name any that ends the "
            "process as `terminal`, or those to count as `cause`."
        )
    ending = [find(kinds.levels, kind, "terminal") for kind in _listed(terminal)]
    counted = [find(kinds.levels, kind) for kind in _listed(cause)]
    if not (counted := counted or [at for at in range(len(kinds.levels)) if at not in ending]):
        raise DataError("Every kind of event is `terminal`. Name those to count as `cause`.")
    remedy = "Nothing follows a `terminal` event, so drop those rows."
    rows = Histories.of(one_course_each(sample, np.isin(kinds.codes, ending), remedy), groups)
    return MeanCount("log", level, rows, counted, ending)


def _listed(kinds: Any) -> list[Any]:
    return [] if kinds is None else as_list(kinds)


@dataclass(frozen=True, repr=False, eq=False)
class MeanCount(GroupEstimate):
    """What `mean_count` returns."""

    _counted: list[int]
    _ending: list[int]
    _KIND = "mean count"

    def count(self, times: Numbers = None, *, extend: bool = False) -> Curves:
        """Give the mean number of events as ``[groups, times]``, with limits from its logarithm."""
        return self._curves("mean count", self._courses, times, extend)

    def compare(self, time: float | None = None) -> pd.DataFrame:
        """Compare each group's mean count at a time with the first's.

        The table is that of `compare_restricted_means`. By default the time is the last at which
        every group is followed.
        """
        return self._compared(self._courses, time, area=False)

    def to_frame(self) -> pd.DataFrame:
        """Give ``group``, ``time``, ``estimate``, ``se`` and limits at each event time."""
        return self._own_times(self.count())

    def plot(
        self,
        ax: "Axes | None" = None,
        *,
        band: bool | None = None,
        at_risk: object = None,
        **style: Any,
    ) -> "Axes":
        """Draw the mean counts, with the options of `CumulativeIncidence.plot`."""
        from jaxsurv.models.incidence.figure import Layers, draw

        layers = Layers([None], [self.count()], [None], self._groups)
        return draw(layers, "Mean number of events", ax, False, None, band, at_risk, style)

    @cached_property
    def _courses(self) -> list[Accumulation]:
        kinds = (self._counted, self._ending)
        return [Accumulation(r, *(np.isin(r.ending, own) for own in kinds)) for r in self._groups]

    def _report(self) -> Report:
        rows, end = self._rows, min(own.span[1] for own in self._groups)
        curves, table = self.count([end]), pd.DataFrame(index=rows.groups)
        table["events"] = [own.rows.copies @ own.counted for own in self._courses]
        if self._ending:
            table["terminal"] = [own.rows.copies @ own.ending for own in self._courses]
        table["mean count"], table["robust se"] = curves.estimate[:, 0], curves.se[:, 0]
        for side in ("lower", "upper"):
            table[f"{100 * self.level:g}% {side}"] = getattr(curves, side)[:, 0]
        footer = [f"The count is by time {end:g}, the last at which every group is followed."]
        if self._ending:
            footer.append(f"Nothing follows {' or '.join(map(str, rows.kinds[self._ending]))}.")
        return Report("Mean cumulative count", rows.header, table, footer, rows.notes)
