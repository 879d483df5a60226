"""Kaplan-Meier and Nelson-Aalen estimates by group."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxsurv.data.given import Column, Numbers
from jaxsurv.errors import DataError, require_choice
from jaxsurv.models.counting.accumulation import Accumulation
from jaxsurv.models.counting.estimate import GroupEstimate, Key
from jaxsurv.models.counting.group_curve import StepCurve
from jaxsurv.models.counting.grouping import is_scan, read_groups
from jaxsurv.models.counting.histories import Histories
from jaxsurv.models.counting.pooling import GroupToPool
from jaxsurv.models.counting.smoothed_hazard import SmoothedHazard
from jaxsurv.models.counting.subjects import Subjects
from jaxsurv.results.curves import (
    Curves,
    Source,
    from_cumulative_hazard,
    hazard_curves,
    probabilities,
    quantile_index,
    read_times,
)
from jaxsurv.results.means import mean_table
from jaxsurv.results.report import Report
from jaxsurv.results.smoothing import GRID_POINTS

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def kaplan_meier(
    formula: object,
    data: object = None,
    *,
    weights: Column = None,
    counts: Column = None,
    cluster: Column = None,
    subject: Column = None,
    robust: bool | None = None,
    conf: str = "log-log",
    level: float = 0.95,
    given: float | None = None,
    merge_times: bool = True,
) -> "KaplanMeier":
    """Estimate survival without a model, for each group.

    Args:
        formula: ``"Surv(time, event) ~ groups"`` (``~ 1`` for one curve), or a `Surv` of n rows.
        data: a table for a formula; for a `Surv`, ``[n]`` group labels, a table of them, or None.
        weights, counts, cluster, subject, robust, merge_times: as in `cox`. The robust variance is
            the infinitesimal jackknife's; the other is Greenwood's. If subjects have several
            (start, stop] rows, pass their ids as `subject`: censoring and follow-up need them.
        conf: the scale on which limits are symmetric: ``"log-log"``, ``"log"``, ``"plain"``,
            ``"logit"`` or ``"arcsine"``.
        level: the confidence level.
        given: a time that everything is conditional on surviving beyond.

    Example:
        >>> km = js.kaplan_meier("Surv(days, died) ~ access", cohort)
        >>> medians, axes = km.quantiles(0.5), km.plot(logrank=True)

    Reference:
        Kaplan and Meier (1958), JASA 53, 457-481.
    """
    per_row = {"weights": weights, "counts": counts, "cluster": cluster, "subject": subject}
    sample, groups = read_groups(formula, data, per_row, merge_times)
    if sample.recurrent and sample.cluster is None:
        raise DataError(
            "Some subjects have rows after an event, so this curve would be nobody's survival. "
            "Drop those rows, or use `mean_count` for events that recur."
        )
    sample = sample.for_variance(robust)
    robust = sample.wants_sandwich(robust)
    rows = Histories.of(sample, groups)
    if is_scan(data):  # its rows are tallies
        rows = replace(rows, unit_labels=None)
    result = KaplanMeier(conf, level, rows, robust)._beyond(given)
    result._warn_of_gaps()
    return result


@dataclass(frozen=True, repr=False, eq=False)
class KaplanMeier(GroupEstimate):
    """What `kaplan_meier` returns.

    Methods that give `Curves` have one per group, at `times` or else at every event time. Past a
    group's last follow-up they are NaN, unless survival has reached zero or `extend` is true.
    With `given` they are conditional on surviving beyond that time.
    """

    robust: bool
    _KIND = "kaplan-meier"

    def table(self) -> pd.DataFrame:
        """Tabulate each group at each time of event or censoring.

        Returns:
            ``group``, ``time``, ``at_risk``, ``events``, ``censored`` (all weighted), ``survival``,
            ``se``, ``lower``, ``upper``, and the Nelson-Aalen ``cumulative_hazard`` with its error.
            A subject is not censored where its next row carries on in the same group.
        """
        rows = self._histories("The table of numbers at risk")
        self._subjects.require_known("each would count as censored")
        parts = [self._group_table(at, group) for at, group in enumerate(rows.by_group)]
        time, at_risk, events, censored, value, variance, hazard, of_hazard = np.hstack(parts)
        curve = self._with_limits("survival", time, value[None], variance[None] ** 0.5, rows.groups)
        kind = float if rows.weighted else np.int64
        columns = {
            "group": rows.groups.repeat([part.shape[1] for part in parts]),
            "time": time,
            "at_risk": at_risk.astype(kind),
            "events": events.astype(kind),
            "censored": censored.astype(kind),
            "survival": curve.estimate[0],
            "se": curve.se[0],
            "lower": curve.lower[0],
            "upper": curve.upper[0],
            "cumulative_hazard": hazard,
            "cumulative_hazard_se": np.sqrt(of_hazard),
        }
        return pd.DataFrame(columns)

    def _group_table(self, at: int, rows: Histories) -> np.ndarray:
        if not len(rows.stop):
            return np.zeros((8, 0))
        table, time = rows.table, rows.table.exits.time
        at_risk, events = table.at_risk_by_exit, table.events_by_exit
        censored = table.by_exit(self._subjects.censored[rows.position])
        survival, hazard = (self._group_curves(key)[at].at(time) for key in self._keys())
        return np.array([time, at_risk, events, censored, *survival, *hazard])[
            :, events + censored > 0
        ]

    def survival(
        self, times: Numbers = None, *, given: float | None = None, extend: bool = False
    ) -> Curves:
        """Give the Kaplan-Meier estimate as ``[groups, times]``."""
        return self._beyond(given)._curves("survival", "survival", times, extend)

    def distribution(
        self, times: Numbers = None, *, given: float | None = None, extend: bool = False
    ) -> Curves:
        """Give one minus survival: the empirical distribution function if nothing is censored."""
        return self._beyond(given)._curves("distribution", "survival", times, extend)

    def cumulative_hazard(
        self, times: Numbers = None, *, given: float | None = None, extend: bool = False
    ) -> Curves:
        """Give the Nelson-Aalen estimate, with the variance Σ d/n² (Aalen 1978)."""
        return self._beyond(given)._curves("cumulative hazard", "cumulative hazard", times, extend)

    def difference(
        self, times: Numbers = None, *, given: float | None = None, extend: bool = False
    ) -> Curves:
        """Give each later group's risk, 1 - S, less the first's, as ``[groups - 1, times]``.

        Robust errors count the clusters or subjects that two groups share.
        """
        return self._beyond(given)._contrast("risk difference", "survival", times, extend)

    def ratio(
        self, times: Numbers = None, *, given: float | None = None, extend: bool = False
    ) -> Curves:
        """Give each later group's risk over the first's, as ``[groups - 1, times]``.

        The limits are from its logarithm, and are NaN until both groups have had an event.
        """
        return self._beyond(given)._contrast("risk ratio", "survival", times, extend)

    def hazard(
        self, times: Numbers = None, *, bandwidth: float | None = None, kernel: str = "epanechnikov"
    ) -> Curves:
        """Smooth the Nelson-Aalen increments, as a Cox fit's `hazard` does."""
        rows, key = self._histories("The smoothed hazard"), "cumulative hazard"
        curves = {at: c for at, c in enumerate(self._group_curves(key)) if isinstance(c, StepCurve)}
        if times is None:
            end = self._default_times(key)[-1] if self.n_events else rows.end
            times = np.linspace(min(curve.begin for curve in curves.values()), end, GRID_POINTS)
        grid = read_times(times, len(rows.groups))
        smoothed = {at: SmoothedHazard(c, grid, kernel, bandwidth) for at, c in curves.items()}
        rate, variance = np.full((2, len(rows.groups), len(grid)), np.nan)
        for at, hazard in smoothed.items():
            rate[at], variance[at] = hazard.rate(), hazard.variance(self.robust)

        def influence() -> tuple[np.ndarray, pd.Index]:
            found, units = rows.blank_influence(len(grid))
            for at, hazard in smoothed.items():
                for point, by_unit in hazard.influence():
                    found[hazard.curve.rows.units, at, point] = by_unit
            return found, units

        found = hazard_curves(grid, rate, np.sqrt(variance), rows.groups, self.level)
        return replace(found, _about=self._about(key), _source=Source(influence))

    def quantiles(self, probs: Numbers = (0.25, 0.5, 0.75)) -> pd.DataFrame:
        """Give ``estimate``, ``lower`` and ``upper`` by group and probability; see `Curves`."""
        self._available("survival", False)
        index = quantile_index(self._rows.groups, probs := probabilities(probs), "group")
        return pd.DataFrame(self._quantiles(probs), index, ["estimate", "lower", "upper"])

    def _quantiles(self, probs: np.ndarray) -> np.ndarray:
        """Each group is read at its own times, so that the work is linear in the groups."""
        found = np.full((len(self._rows.groups), len(probs), 3), np.nan)
        for at, curve in enumerate(self._group_curves("survival")):
            if not curve.exists:
                continue
            evaluate = partial(self._one_curve, "survival", "survival", at)
            if curve.jumps_only:
                span = np.array([curve.begin]), np.array([curve.end])
                whole = replace(evaluate(curve.time.copy()), _span=span)
            else:
                # Where a step ends in a jump, the instant before it brackets the crossing.
                times = np.unique([curve.time, np.nextafter(curve.time, -np.inf)])
                source = Source(finer=lambda _, times, evaluate=evaluate: evaluate(times))  # type: ignore[misc]
                whole = replace(evaluate(np.union1d(curve.begin, times)), _source=source)
            found[at] = whole._crossings(0, 1 - probs).T
        return found.reshape(-1, 3)

    def median_follow_up(self) -> pd.DataFrame:
        """Give the median time to censoring, with events as censored (Schemper and Smith 1996).

        With (start, stop] rows, `subject` names the subjects, and follow-up runs from a subject's
        entry to the end of its last row. One who changes group counts in each, from entering it.
        """
        self._histories("The median follow-up")
        self._subjects.require_known("they would shorten follow-up")
        reverse = replace(self, _rows=self._subjects.follow_up())
        return reverse.quantiles(0.5).droplevel("probability")

    def restricted_mean(
        self,
        tau: float | None = None,
        *,
        given: float | None = None,
        convention: str = "r",
        extend: bool = False,
    ) -> pd.DataFrame:
        """Estimate the mean of min(T, tau): the area under each curve.

        After ``given=t`` it counts from time 0, so it is t more than with R's `start.time`.

        Args:
            tau: the horizon. By default the last time to which every group's curve is known or,
                with ``"sas"``, each group's last event.
            convention: ``"r"``, or ``"sas"``, which multiplies the variance by m / (m - 1) for m
                events, as PROC LIFETEST does.
            extend: whether to assume no events after a group's follow-up ends, as R does, or give
                NaN for a later `tau`.

        Returns:
            A row per group: ``estimate``, ``se``, ``lower``, ``upper`` and ``tau``.
        """
        require_choice("convention", convention, ("r", "sas"))
        fit = self._beyond(given)
        if convention == "r":
            return fit._mean_table("survival", tau, extend)
        rows = fit._histories("SAS's convention")
        if tau is None:
            curves = fit._available("survival", extend)
            taus = np.array([curve.time[-1] if len(curve.time) else np.nan for curve in curves])
        else:
            taus = np.full(len(rows.groups), fit._horizon("survival", tau, extend))
        mean, variance, _ = fit._areas("survival", taus, extend, compared=False)
        pairs = zip(rows.by_group, taus, strict=True)
        events = np.array([g.count((g.ending >= 0) & (g.stop <= end)) for g, end in pairs])
        variance = variance * events / np.where(events > 1, events - 1, np.nan)
        return mean_table(mean, np.sqrt(variance), taus, rows.groups, self.level)

    def compare_restricted_means(
        self, tau: float | None = None, *, given: float | None = None, extend: bool = False
    ) -> pd.DataFrame:
        """Compare each group's restricted mean with the first group's.

        Returns:
            For each later group, the rows ``difference`` and ``ratio`` (with limits from its
            logarithm), and the columns ``estimate``, ``se``, ``lower``, ``upper`` and ``p``.

        Reference:
            Uno et al. (2014), Journal of Clinical Oncology 32, 2380-2385.
        """
        return self._beyond(given)._compared_means("survival", tau, extend)

    def plot(
        self,
        ax: "Axes | None" = None,
        *,
        band: bool | None = None,
        censoring: bool | None = None,
        at_risk: object = None,
        logrank: bool = False,
        overlay: object = None,
        scale: str = "survival",
        landmark: float | None = None,
        xlabel: str | None = None,
        ylabel: str | None = None,
        unit: str | None = None,
        per: float = 1.0,
        xlim: tuple[float, float] | None = None,
        ylim: tuple[float, float] | None = None,
        labels: Mapping[Any, str] | None = None,
        legend_title: str | None = None,
        percent: bool = False,
        greyscale: bool = False,
    ) -> "Axes":
        """Draw the curves, on your own axes if you like, and return the axes.

        Args:
            band: whether to shade the limits; by default, for up to three groups.
            censoring: whether to mark censored times; by default, unless there are over 500.
            at_risk: times for a table of numbers at risk, True for the ticks, or False; by
                default the ticks, for up to ten groups.
            logrank: whether to state the log-rank test's p.
            overlay: `Curves` of survival, or a fit that predicts from the grouping columns alone.
            scale: ``"survival"``, ``"distribution"`` or ``"log-minus-log"``.
            landmark: a time at which the curves, and the test, start again among the survivors.
            unit, per: the axis's unit and its length in the data's, as in ``"years"`` and 365.25.
                `at_risk`, `landmark` and `xlim` are in it. The table follows the axis's limits.
            labels: what to print for each group.
            percent: whether to mark the axis, and read `ylim`, in percent.
            greyscale: whether to tell groups apart by dashes and greys, for print.
        """
        from jaxsurv.models.counting.survival_plot import Piece, draw, landmark_time
        from jaxsurv.results.figure_style import Style

        style = Style(
            xlabel, ylabel, unit, per, xlim, ylim, labels, legend_title, percent, greyscale
        )
        curves = self._to_draw("survival", "survival")
        split = landmark_time(landmark, per, curves)
        subjects = self._subjects if isinstance(self._rows, Histories) else None
        pieces = [Piece(curves, subjects, self.robust, split)]
        if split < np.inf:
            self._histories("`landmark`")
            later = self._beyond(split)
            pieces.append(Piece(later.survival(), later._subjects, self.robust))
        return draw(pieces, ax, band, censoring, at_risk, logrank, overlay, scale, style)

    @cached_property
    def _subjects(self) -> Subjects:
        return Subjects(self._histories("This summary"))

    def _keys(self) -> list[Key]:
        return ["survival", "cumulative hazard"]

    def _estimate(self, rows: Histories, key: Key) -> StepCurve:
        if key == "survival":
            return Accumulation(rows, None, rows.ending >= 0, self.robust)
        return Accumulation(rows, rows.ending >= 0, None, self.robust)

    def _saved_times(self, group: GroupToPool, at: int) -> dict[Key, np.ndarray]:
        times = group.times(group.rows.ending >= 0, self._group_curves("survival")[at])
        return {"survival": times, "cumulative hazard": times[times <= group.rows.end]}

    def _with_limits(
        self, quantity: str, time: np.ndarray, value: np.ndarray, se: np.ndarray, labels: pd.Index
    ) -> Curves:
        if quantity != "cumulative hazard":
            with np.errstate(divide="ignore", invalid="ignore"):
                value, se = np.abs(np.log(value)), se / value
        return from_cumulative_hazard(quantity, time, value, se, labels, self.conf, self.level)

    def _report(self) -> Report:
        rows, table, notes = self._rows, self._sizes(), list(self._rows.notes)
        if isinstance(rows, Histories):
            if self._subjects.known:
                table = table.rename(columns={"n": "rows"})
                table.insert(0, "subjects", [self._subjects.count(g) for g in rows.by_group])
            elif self._subjects.in_doubt:
                notes.append("`n` counts (start, stop] rows. Pass subjects' ids as `subject`.")
            table["events"] = [group.count(group.ending >= 0) for group in rows.by_group]
        names = ["median", *(f"{100 * self.level:g}% {side}" for side in ("lower", "upper"))]
        absent = ["not reached" if c.exists else "-" for c in self._group_curves("survival")]
        for name, values in zip(names, self._quantiles(np.array([0.5])).T, strict=True):
            pairs = zip(values, absent, strict=True)
            table[name] = [text if np.isnan(value) else f"{value:.6g}" for value, text in pairs]
        header = list(rows.header)
        if rows.given is not None:
            header.append(f"Conditional on surviving beyond {rows.given:g}")
            notes.append(f"The table counts only follow-up beyond {rows.given:g}.")
        variance = "the robust variance" if self.robust else "Greenwood's variance"
        footer = [f"Limits use the {self.conf} transform and {variance}."]
        return Report("Kaplan-Meier estimate", header, table, footer, notes)
