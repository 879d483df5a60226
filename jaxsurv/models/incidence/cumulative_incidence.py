"""The cumulative incidence of competing events, by group."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import pandas as pd

from jaxsurv.data.given import Column, Numbers
from jaxsurv.data.outcome.causes import find
from jaxsurv.data.outcome.states import first_events
from jaxsurv.errors import DataError
from jaxsurv.models.counting.grouping import read_groups
from jaxsurv.models.incidence.accumulation import Accumulation
from jaxsurv.models.incidence.estimate import GroupEstimate
from jaxsurv.models.incidence.gray import compare_incidence
from jaxsurv.models.incidence.histories import Histories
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
    merge_times: bool = True,
) -> "CumulativeIncidence":
    """Estimate the chance of each kind of event by each time, where the first prevents the others.

    Args:
        formula: ``"Surv(time, cause, censored=0) ~ groups"``, also with a start, or a `Surv`.
        data, weights, counts, cluster, subject, level, merge_times: as in `kaplan_meier`.
        conf: the scale of the incidence on which limits are symmetric, as in `kaplan_meier`.

    Example:
        >>> risks = js.cumulative_incidence(f"{rivals} ~ sex", cohort).incidence("death", [365])

    Reference:
        Aalen and Johansen (1978), Scandinavian Journal of Statistics 5, 141-150.
    """
    per_row = {"weights": weights, "counts": counts, "cluster": cluster, "subject": subject}
    sample, groups = read_groups(formula, data, per_row, merge_times, events="moves")
    result = CumulativeIncidence(conf, level, Histories.of(first_events(sample), groups))
    result._warn_of_gaps()
    return result


@dataclass(frozen=True, repr=False, eq=False)
class CumulativeIncidence(GroupEstimate):
    """What `cumulative_incidence` returns. `cause` may be left out if there is only one."""

    _KIND = "cumulative incidence"

    @property
    def causes(self) -> list[Any]:
        """The kinds of event."""
        return self._rows.kinds.tolist()

    def incidence(
        self, cause: Any = None, times: Numbers = None, *, extend: bool = False
    ) -> Curves:
        """Give one cause's cumulative incidence, as ``[groups, times]``."""
        curves = self._curves("cumulative incidence", self._of(cause), times, extend)
        target = Target(self.causes[find(self._rows.kinds, cause)], len(self.causes) > 1)
        return replace(curves, _target=target)

    def survival(self, times: Numbers = None, *, extend: bool = False) -> Curves:
        """Give the chance of no event of any kind. With all the incidences, it adds to 1."""
        return self._curves("survival", self._event_free, times, extend)

    def time_lost(self, cause: Any = None, tau: float | None = None) -> pd.DataFrame:
        """Estimate the mean time lost to a cause by `tau`: the area under its incidence.

        By default `tau` is the last time at which every group is followed.

        Returns:
            A row per group: ``estimate``, ``se``, ``lower``, ``upper`` and ``tau``.

        Reference:
            Andersen (2013), Statistics in Medicine 32, 5278-5285.
        """
        return self._mean_table(self._of(cause), tau)

    def compare_time_lost(self, cause: Any = None, tau: float | None = None) -> pd.DataFrame:
        """Compare each group's time lost with the first's, as `compare_restricted_means` does."""
        return self._compared(self._of(cause), tau)

    def to_frame(self) -> pd.DataFrame:
        """Give ``group``, ``cause``, ``time``, ``estimate``, ``se`` and limits, by event time."""
        return self._frame("cause", [self.incidence(cause) for cause in self.causes])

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

        kinds = self.causes if cause is None else [self.causes[find(self._rows.kinds, cause)]]
        if test and (stacked or group is not None):
            raise DataError("`test` compares groups' curves. Leave out `stacked` and `group`.")
        remarks = [self._gray(kind) if test else None for kind in kinds]
        layers = Layers(kinds, [self.incidence(kind) for kind in kinds], remarks, self._groups)
        return draw(layers, "Cumulative incidence", ax, stacked, group, band, at_risk, style)

    def _gray(self, cause: Any) -> str:
        test = compare_incidence(self._rows, None, find(self._rows.kinds, cause), 0.0)
        return f"Gray's test {p_statement(test.p)}"

    @cached_property
    def _courses(self) -> dict[int, list[Accumulation]]:
        return {}

    def _of(self, cause: Any) -> list[Accumulation]:
        if (code := find(self._rows.kinds, cause)) not in self._courses:
            own = [
                Accumulation(rows, rows.ending == code, rows.ending >= 0) for rows in self._groups
            ]
            self._courses[code] = own
        return self._courses[code]

    @cached_property
    def _event_free(self) -> list[Accumulation]:
        return [Accumulation.event_free(rows) for rows in self._groups]

    def _report(self) -> Report:
        rows, end = self._rows, min(own.span[1] for own in self._groups)
        parts = []
        for code, cause in enumerate(self.causes):
            curves = self.incidence(cause, [end])
            table = pd.DataFrame({"cause": str(cause)}, rows.groups)
            table["n"] = [own.copies.sum() for own in self._groups]
            table["events"] = [own.copies @ (own.ending == code) for own in self._groups]
            table["incidence"], table["se"] = curves.estimate[:, 0], curves.se[:, 0]
            for side in ("lower", "upper"):
                table[f"{100 * self.level:g}% {side}"] = getattr(curves, side)[:, 0]
            parts.append(table)
        footer = [
            f"The incidence is by time {end:g}, the last at which every group is followed.",
            f"Limits use the {self.conf} transform and the infinitesimal jackknife's variance.",
        ]
        return Report("Cumulative incidence", rows.header, pd.concat(parts), footer, rows.notes)
