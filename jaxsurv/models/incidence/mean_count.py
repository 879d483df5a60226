"""The mean number of events that recur, by group."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxsurv.data.given import Column, Numbers
from jaxsurv.data.outcome.causes import find
from jaxsurv.data.outcome.states import one_course_each
from jaxsurv.data.tables.comparisons import as_list
from jaxsurv.errors import DataError
from jaxsurv.models.counting.accumulation import Accumulation
from jaxsurv.models.counting.estimate import GroupEstimate, Key
from jaxsurv.models.counting.group_curve import StepCurve
from jaxsurv.models.counting.grouping import read_groups
from jaxsurv.models.counting.histories import Histories
from jaxsurv.models.counting.pooling import GroupToPool
from jaxsurv.results.confidence import log_limits
from jaxsurv.results.curves import Curves
from jaxsurv.results.means import compare_means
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
    given: float | None = None,
    merge_times: bool = True,
) -> "MeanCount":
    """Estimate the mean number of events per subject by each time, with robust errors.

    Args:
        formula: ``"Surv(start, stop, event) ~ groups"``, with a row up to each event; or
            ``"Surv(start, stop, kind, censored=0) ~ groups"``; or a `Surv` of n rows.
        subject: whose each row is: a column name or an ``[n]`` array.
        cause: the kind of event to count, or a list; by default all that are not `terminal`.
        terminal: the kind of event, such as death, after which there can be none; or a list.
        given: count the events after this time, among those with no `terminal` event by then.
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
    rows = Histories.of_subjects(
        one_course_each(sample, np.isin(kinds.codes, ending), remedy), groups
    )
    return MeanCount("log", level, rows, counted, ending)._beyond(given)


def _listed(kinds: Any) -> list[Any]:
    return [] if kinds is None else as_list(kinds)


@dataclass(frozen=True, repr=False, eq=False)
class MeanCount(GroupEstimate):
    """What `mean_count` returns.

    Past a group's last follow-up its results are NaN, unless nobody is left or `extend` is true.
    With `given`, they count the events after that time, among those with no terminal event by then.
    """

    _counted: list[int]
    _ending: list[int]
    _KIND = "mean count"
    _CONDITION = "no terminal event by"

    def count(
        self, times: Numbers = None, *, given: float | None = None, extend: bool = False
    ) -> Curves:
        """Give the mean number of events as ``[groups, times]``, with limits from its logarithm."""
        return self._beyond(given)._curves("mean count", "count", times, extend)

    def compare(
        self, time: float | None = None, *, given: float | None = None, extend: bool = False
    ) -> pd.DataFrame:
        """Compare each group's mean count at a time with the first's.

        The table is that of `compare_restricted_means`. By default the time is the last to which
        every group's curve is known.
        """
        fit = self._beyond(given)
        fit._require_comparable()
        times = np.array([fit._horizon("count", time, extend, "time")])
        value, variance = fit._read("count", times, extend)
        shared = fit._with_first("count", times)
        return compare_means(
            value[:, 0], variance[:, 0], shared[:, 0], fit._rows.groups, self.level
        )

    def to_frame(self) -> pd.DataFrame:
        """Give ``group``, ``time``, ``estimate``, ``se`` and limits at each event time."""
        return self._frame("mean count", "count")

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

        layers = Layers([None], [self._to_draw("mean count", "count")], [None], self._rows)
        return draw(layers, "Mean number of events", ax, False, None, band, at_risk, style)

    def _keys(self) -> list[Key]:
        return ["count"]

    def _estimate(self, rows: Histories, key: Key) -> StepCurve:
        terminal = np.isin(rows.ending, self._ending) if self._ending else None
        return Accumulation(rows, np.isin(rows.ending, self._counted), terminal)

    def _saved_times(self, group: GroupToPool, at: int) -> dict[Key, np.ndarray]:
        counted = np.isin(group.rows.ending, self._counted)
        return {"count": group.times(counted, self._group_curves("count")[at])}

    def _with_limits(
        self, quantity: str, time: np.ndarray, value: np.ndarray, se: np.ndarray, labels: pd.Index
    ) -> Curves:
        lower, upper = log_limits(value, se, self.level)
        return Curves(time, value, se, lower, upper, labels, quantity, self.level)

    def _report(self) -> Report:
        rows = self._rows
        end, when = self._printed_time(["count"])
        table = pd.DataFrame(index=rows.groups)
        if isinstance(rows, Histories):
            for name, kinds in (("events", self._counted), ("terminal", self._ending)):
                if kinds:
                    table[name] = [g.count(np.isin(g.ending, kinds)) for g in rows.by_group]
        table = table.assign(**self._columns_at("mean count", "count", end))
        footer = [f"The count is by {when}."]
        if self._ending:
            footer.append(f"Nothing follows {' or '.join(map(str, rows.kinds[self._ending]))}.")
        table = table.rename(columns={"se": "robust se"})
        return Report("Mean cumulative count", self._header(), table, footer, rows.notes)
