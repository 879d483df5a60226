"""The cumulative incidence of competing events, by group."""

from dataclasses import dataclass, field, replace
from functools import reduce
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxsurv.data.given import Column, Numbers
from jaxsurv.data.outcome.causes import find
from jaxsurv.data.outcome.states import first_events
from jaxsurv.errors import DataError
from jaxsurv.models.counting.accumulation import Accumulation
from jaxsurv.models.counting.estimate import GroupEstimate, Key
from jaxsurv.models.counting.group_curve import StepCurve
from jaxsurv.models.counting.grouping import read_groups
from jaxsurv.models.counting.histories import Histories
from jaxsurv.models.counting.pooling import GroupToPool
from jaxsurv.models.incidence.gray import compare_incidence
from jaxsurv.results.curves import Curves, Target
from jaxsurv.results.ratio_table import p_statement
from jaxsurv.results.report import Report

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def cumulative_incidence(
    formula: object,
    data: object = None,
    *,
    weights: Column = None,
    counts: Column = None,
    cluster: Column = None,
    subject: Column = None,
    conf: str = "log-log",
    level: float = 0.95,
    given: float | None = None,
    merge_times: bool = True,
) -> "CumulativeIncidence":
    """Estimate the chance of each kind of event by each time, where the first prevents the others.

    Args:
        formula: ``"Surv(time, cause, censored=0) ~ groups"``, also with a start, or a `Surv`.
        data, weights, counts, cluster, subject, level, merge_times: as in `kaplan_meier`.
        conf: the scale of the incidence on which limits are symmetric, as in `kaplan_meier`.
        given: a time by which no event has happened. Everything is conditional on that. With late
            entry, the curves otherwise count from the first entry.

    Example:
        >>> risks = js.cumulative_incidence(f"{rivals} ~ sex", cohort).incidence("death", [365])

    Reference:
        Aalen and Johansen (1978), Scandinavian Journal of Statistics 5, 141-150.
    """
    per_row = {"weights": weights, "counts": counts, "cluster": cluster, "subject": subject}
    sample, groups = read_groups(formula, data, per_row, merge_times, events="moves")
    rows = Histories.of_subjects(first_events(sample), groups)
    absent = [cause for cause in sample.declared_causes if cause not in rows.kinds]
    result = CumulativeIncidence(conf, level, rows, absent)._beyond(given)
    result._warn_of_gaps()
    return result


@dataclass(frozen=True, repr=False, eq=False)
class CumulativeIncidence(GroupEstimate):
    """What `cumulative_incidence` returns. `cause` may be left out if there is only one.

    Methods that give `Curves` have one per group, at `times` or else at every event time. Past a
    group's last follow-up they are NaN, unless nobody is left or `extend` is true. With `given`,
    they are conditional on no event by that time. Errors are the infinitesimal jackknife's.
    """

    _absent: list[Any] = field(default_factory=list)  # a categorical's causes that no row has
    _KIND = "cumulative incidence"

    @property
    def causes(self) -> list[Any]:
        """The kinds of event that occur. A categorical's other levels have an incidence of 0."""
        return self._rows.kinds.tolist()

    def incidence(
        self,
        cause: Any = None,
        times: Numbers = None,
        *,
        given: float | None = None,
        extend: bool = False,
    ) -> Curves:
        """Give one cause's cumulative incidence, as ``[groups, times]``."""
        code = self._code(cause)
        curves = self._beyond(given)._curves("cumulative incidence", code, times, extend)
        return replace(curves, _target=self._target(code))

    def survival(
        self, times: Numbers = None, *, given: float | None = None, extend: bool = False
    ) -> Curves:
        """Give the chance of no event of any kind. With all the incidences, it adds to 1."""
        return self._beyond(given)._curves("survival", "survival", times, extend)

    def difference(
        self,
        times: Numbers = None,
        *,
        cause: Any = None,
        given: float | None = None,
        extend: bool = False,
    ) -> Curves:
        """Give each later group's incidence less the first's, as ``[groups - 1, times]``.

        The errors count the clusters or subjects that two groups share.
        """
        code = self._code(cause)
        curves = self._beyond(given)._contrast("risk difference", code, times, extend)
        return replace(curves, _target=self._target(code))

    def ratio(
        self,
        times: Numbers = None,
        *,
        cause: Any = None,
        given: float | None = None,
        extend: bool = False,
    ) -> Curves:
        """Give each later group's incidence over the first's, as ``[groups - 1, times]``.

        The limits are from its logarithm, and are NaN until both groups have had the event.
        """
        code = self._code(cause)
        curves = self._beyond(given)._contrast("risk ratio", code, times, extend)
        return replace(curves, _target=self._target(code))

    def time_lost(
        self,
        cause: Any = None,
        tau: float | None = None,
        *,
        given: float | None = None,
        extend: bool = False,
    ) -> pd.DataFrame:
        """Estimate the mean time lost to a cause by `tau`: the area under its incidence.

        By default `tau` is the last time to which every group's curve is known.

        Returns:
            A row per group: ``estimate``, ``se``, ``lower``, ``upper`` and ``tau``.

        Reference:
            Andersen (2013), Statistics in Medicine 32, 5278-5285.
        """
        return self._beyond(given)._mean_table(self._code(cause), tau, extend)

    def compare_time_lost(
        self,
        cause: Any = None,
        tau: float | None = None,
        *,
        given: float | None = None,
        extend: bool = False,
    ) -> pd.DataFrame:
        """Compare each group's time lost with the first's, as `compare_restricted_means` does."""
        return self._beyond(given)._compared_means(self._code(cause), tau, extend)

    def to_frame(self) -> pd.DataFrame:
        """Give ``group``, ``cause``, ``time``, ``estimate``, ``se`` and limits, by event time."""
        return self._frame_of_kinds("cumulative incidence", "cause")

    def plot(
        self,
        ax: "Axes | None" = None,
        *,
        cause: Any = None,
        stacked: bool = False,
        group: Any = None,
        band: bool | None = None,
        at_risk: object = None,
        test: bool = False,
        **style: Any,
    ) -> "Axes":
        """Draw the incidence, and return the axes; with several panels, the first.

        Args:
            cause: draw only this one, by group. Otherwise each cause has a panel or, for one
                group, a curve.
            stacked: whether to pile up the causes instead, in a panel for each group.
            group: draw only this one.
            test: whether to state the p of Gray's test.
            band, at_risk, style: as in `KaplanMeier.plot`, but for `landmark` and the options of
                survival curves.
        """
        from jaxsurv.models.incidence.figure import Layers, draw

        codes = self._kinds_kept() if cause is None else [self._code(cause)]
        if test and (stacked or group is not None):
            raise DataError("`test` compares groups' curves. Leave out `stacked` and `group`.")
        layers = Layers(
            [self._target(code).name for code in codes],
            [self._to_draw("cumulative incidence", code) for code in codes],
            [self._gray(code) if test else None for code in codes],
            self._rows,
        )
        return draw(layers, "Cumulative incidence", ax, stacked, group, band, at_risk, style)

    def _gray(self, code: int) -> str:
        rows = self._histories("Gray's test")
        if rows.given is not None:
            rows = rows.take(rows.stop > rows.given)
        return f"Gray's test {p_statement(compare_incidence(rows, None, code, 0.0).p)}"

    def _code(self, cause: Any) -> int:
        if cause is None or not self._absent:
            return find(self._rows.kinds, cause)
        return find(pd.Index([*self.causes, *self._absent]), cause)

    def _target(self, code: int) -> Target:
        competing = len(self.causes) > 1 or code >= len(self.causes)
        return Target([*self.causes, *self._absent][code], competing)

    def _keys(self) -> list[Key]:
        return [*range(len(self.causes) + len(self._absent)), "survival"]

    def _estimate(self, rows: Histories, key: Key) -> StepCurve:
        return Accumulation(
            rows, None if key == "survival" else rows.ending == key, rows.ending >= 0
        )

    def _saved_times(self, group: GroupToPool, at: int) -> dict[Key, np.ndarray]:
        """Each cause has its own times.

        Survival less the other causes gives any one of them, so it has only the times of all.
        """
        times: dict[Key, np.ndarray] = {}
        for code, cause in enumerate(self.causes):
            if (events := group.rows.ending == code).any():
                times[code] = group.times(events, self._group_curves(code)[at], f"cause {cause}")
        met = list(times.values()) or [group.saved.leave_out(group.name)]
        times["survival"] = reduce(np.intersect1d, met)
        if not len(times["survival"]) and any(map(len, met)):
            group.saved.leave_out(f"survival in {group.name}")
        last = np.unique(np.concatenate(met))[-1:]  # a cause without events is 0 throughout
        return dict.fromkeys(self._keys(), last) | times

    def _report(self) -> Report:
        rows, parts = self._rows, []
        end, when = self._printed_time(range(len(self.causes)))
        for code, cause in enumerate(self.causes):
            table = self._sizes()
            table.insert(0, "cause", str(cause))
            if isinstance(rows, Histories):
                table["events"] = [group.count(group.ending == code) for group in rows.by_group]
            parts.append(table.assign(**self._columns_at("incidence", code, end)))
        footer = [
            f"The incidence is by {when}.",
            f"Limits use the {self.conf} transform and the infinitesimal jackknife's variance.",
        ]
        return Report("Cumulative incidence", self._header(), pd.concat(parts), footer, rows.notes)
