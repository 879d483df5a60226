"""Kaplan-Meier and Nelson-Aalen estimates by group."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxsurv.data.clusters import require_clusters_in_each
from jaxsurv.data.given import Column, Numbers
from jaxsurv.data.sample import Sample
from jaxsurv.data.tables.groups import Groups, level_labels
from jaxsurv.errors import DataError, require_choice, warn
from jaxsurv.models.counting.grouping import members, read_groups
from jaxsurv.models.counting.product_limit import ProductLimit
from jaxsurv.models.counting.subjects import Subjects
from jaxsurv.results import curves
from jaxsurv.results.confidence import CONF
from jaxsurv.results.curves import Curves, read_times
from jaxsurv.results.means import compare_means, mean_table
from jaxsurv.results.report import Report, Reported
from jaxsurv.results.smoothing import GRID_POINTS, Smoother
from jaxsurv.results.testing import critical_value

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
    require_choice("conf", conf, CONF)
    critical_value(level)
    per_row = {"weights": weights, "counts": counts, "cluster": cluster, "subject": subject}
    sample, groups = read_groups(formula, data, per_row, merge_times)
    if sample.recurrent and sample.cluster is None:
        raise DataError(
            "Some subjects have rows after an event, so this curve would be nobody's survival. "
            "Drop those rows, or use `mean_count` for events that recur."
        )
    sample = sample.for_variance(robust)
    robust = sample.wants_sandwich(robust)
    require_clusters_in_each(sample, groups)
    result = KaplanMeier(conf, level, robust, sample, groups)._from(given)
    for label, part in zip(result._labels, result._parts, strict=True):
        if (gap := part.first_gap()) is not None:
            warn(
                f"In group {label}, nobody is left at risk after time {gap:g} although others "
                "enter "
                "later, so the curve says little beyond it. Pass a later start as `given=`."
            )
    return result


@dataclass(frozen=True, repr=False, eq=False)
class KaplanMeier(Reported):
    """What `kaplan_meier` returns.

    Methods that give `Curves` have one per group, at `times` or else at every event time. Past a
    group's last follow-up they are NaN, unless survival has reached zero or `extend` is true.
    With `given` they are conditional on surviving beyond that time.
    """

    conf: str
    level: float
    robust: bool
    _sample: Sample
    _groups: Groups
    _given: float | None = None

    @property
    def n(self) -> int:
        """The number of rows used, each multiplied by its count."""
        return sum(part.n for part in self._parts)

    @property
    def n_events(self) -> int:
        """The number of events among them."""
        return sum(part.n_events for part in self._parts)

    def table(self) -> pd.DataFrame:
        """Tabulate each group at each time of event or censoring.

        Returns:
            ``group``, ``time``, ``at_risk``, ``events``, ``censored`` (all weighted), ``survival``,
            ``se``, ``lower``, ``upper``, and the Nelson-Aalen ``cumulative_hazard`` with its error.
            A subject is not censored where its next row carries on in the same group.
        """
        self._subjects.require_known("each would count as censored")

        def joined(name: str) -> np.ndarray:
            return np.concatenate([getattr(part, name) for part in self._parts])

        columns: dict[str, Any] = {"group": self._labels.repeat([len(p.time) for p in self._parts])}
        columns["time"] = joined("time")
        kind = np.int64 if self._sample.weights is None else float
        columns |= {name: joined(name).astype(kind) for name in ("at_risk", "events", "censored")}
        loss, se = joined("log_loss")[None], joined("log_loss_se")[None]
        curve = self._transform("survival", columns["time"].copy(), loss, se, None)
        columns |= {"survival": curve.estimate[0]}
        columns |= {name: getattr(curve, name)[0] for name in ("se", "lower", "upper")}
        hazards = ("cumulative_hazard", "cumulative_hazard_se")
        table = pd.DataFrame(columns | {name: joined(name) for name in hazards})
        return table[joined("events") + joined("censored") > 0].reset_index(drop=True)

    def survival(
        self, times: Numbers = None, *, given: float | None = None, extend: bool = False
    ) -> Curves:
        """Give the Kaplan-Meier estimate as ``[groups, times]``."""
        return self._from(given)._curves("survival", "log_loss", times, extend)

    def distribution(
        self, times: Numbers = None, *, given: float | None = None, extend: bool = False
    ) -> Curves:
        """Give one minus survival: the empirical distribution function if nothing is censored."""
        return self._from(given)._curves("distribution", "log_loss", times, extend)

    def cumulative_hazard(
        self, times: Numbers = None, *, given: float | None = None, extend: bool = False
    ) -> Curves:
        """Give the Nelson-Aalen estimate, with the variance Σ d/n² (Aalen 1978)."""
        return self._from(given)._curves("cumulative hazard", "cumulative_hazard", times, extend)

    def hazard(
        self, times: Numbers = None, *, bandwidth: float | None = None, kernel: str = "epanechnikov"
    ) -> Curves:
        """Smooth the Nelson-Aalen increments, as a Cox fit's `hazard` does."""
        parts = self._parts
        if times is None:
            end = self._event_times().max() if self.n_events else max(p.end for p in parts)
            times = np.linspace(min(part.begin for part in parts), end, GRID_POINTS)
        times = read_times(times, len(parts))
        rate, variance = np.empty((2, len(parts), len(times)))
        for at, part in enumerate(parts):
            jumps = part.events > 0
            events = np.bincount(part.bins.last, part.counts * part.event)[jumps]
            smooth = Smoother(part.time[jumps], events, (part.begin, part.end), kernel, bandwidth)
            rate[at] = np.maximum(smooth.apply(times, (part.events / part.at_risk)[jumps]), 0)
            variance[at] = smooth.apply(times, (part.events / part.at_risk**2)[jumps], squared=True)
            for point, window, weights in smooth.windows(times) if self.robust else ():
                slopes = np.zeros(len(part.time))
                slopes[np.flatnonzero(jumps)[window]] = weights
                variance[at, point] = np.sum(part.influence(slopes / part.at_risk) ** 2)
        return curves.hazard_curves(times, rate, np.sqrt(variance), self._labels, self.level)

    def quantiles(self, probs: Numbers = (0.25, 0.5, 0.75)) -> pd.DataFrame:
        """Give ``estimate``, ``lower`` and ``upper`` by group and probability; see `Curves`."""
        return self._quantiles(self._parts, probs)

    def median_follow_up(self) -> pd.DataFrame:
        """Give the median time to censoring, with events as censored (Schemper and Smith 1996).

        With (start, stop] rows, `subject` names the subjects, and follow-up runs from a subject's
        entry to the end of its last row. One who changes group counts in each, from entering it.
        """
        self._subjects.require_known("they would shorten follow-up")
        spells, groups = self._subjects.follow_up(self._given)
        given = self._given if spells.start is None else None
        rows = np.split(np.argsort(groups), np.cumsum(np.bincount(groups, None, len(self._labels))))
        parts = [ProductLimit(spells, part, self.robust, given) for part in rows[:-1]]
        return self._quantiles(parts, 0.5).droplevel("probability")

    def restricted_mean(
        self, tau: float | None = None, *, convention: str = "r", extend: bool = False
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
        taus = np.full(len(self._parts), self._horizon(tau))
        if convention == "sas" and tau is None:
            taus[:] = [p.time[p.events > 0].max() if p.n_events else np.nan for p in self._parts]
        mean, variance, _ = self._means(taus, extend)
        if convention == "sas":
            pairs = zip(self._parts, taus, strict=True)
            m = np.array([p.counts @ (p.event & (p.time[p.bins.last] <= end)) for p, end in pairs])
            variance = variance * m / np.where(m > 1, m - 1, np.nan)
        return mean_table(mean, np.sqrt(variance), taus, self._labels, self.level)

    def compare_restricted_means(
        self, tau: float | None = None, *, extend: bool = False
    ) -> pd.DataFrame:
        """Compare each group's restricted mean with the first group's.

        Returns:
            For each later group, the rows ``difference`` and ``ratio`` (with limits from its
            logarithm), and the columns ``estimate``, ``se``, ``lower``, ``upper`` and ``p``.

        Reference:
            Uno et al. (2014), Journal of Clinical Oncology 32, 2380-2385.
        """
        if len(self._parts) < 2:
            raise DataError("A comparison needs two or more groups. Name them after `~`.")
        mean, variance, influence = self._means(
            np.full(len(self._parts), self._horizon(tau)), extend
        )
        shared = np.zeros(len(mean))
        for at, own in enumerate(influence):
            if influence[0] is not None and own is not None:
                shared[at] = influence[0][: len(own)] @ own[: len(influence[0])]
        return compare_means(mean, variance, shared, self._labels, self.level)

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
        from jaxsurv.models.counting.survival_plot import Estimate, draw, landmark_time
        from jaxsurv.results.figure_style import Style

        style = Style(
            xlabel, ylabel, unit, per, xlim, ylim, labels, legend_title, percent, greyscale
        )
        split = landmark_time(landmark, per, self._parts)
        fits = [(self, split), *([(self._from(split), np.inf)] if split < np.inf else ())]
        rows = (self._sample, self._groups, self._subjects)
        pieces = [Estimate(f.survival(), f._parts, *rows, f._given, f.robust, t) for f, t in fits]
        return draw(pieces, ax, band, censoring, at_risk, logrank, overlay, scale, style)

    @cached_property
    def _parts(self) -> list[ProductLimit]:
        shared = (self.robust, self._given, self._subjects.continued())
        return [ProductLimit(self._sample, rows, *shared) for rows in members(self._groups)]

    @cached_property
    def _subjects(self) -> Subjects:
        return Subjects(self._sample, self._groups.codes)

    @cached_property
    def _labels(self) -> pd.Index:
        labels = level_labels(self._groups.levels)
        return labels.rename(labels.name or "group")

    def _from(self, given: float | None) -> "KaplanMeier":
        if given is None or (self._given is not None and given <= self._given):
            return self
        if not (isinstance(given, Real) and given < self._sample.stop.max()):
            raise DataError(f"`given` must be a time before follow-up ends; got {given!r}.")
        return replace(self, _given=float(given))

    def _event_times(self) -> np.ndarray:
        return np.unique(np.concatenate([part.time[part.events > 0] for part in self._parts]))

    def _curves(self, quantity: str, field: str, times: Numbers, extend: bool) -> Curves:
        parts = self._parts
        grid = read_times(self._event_times() if times is None else times, len(parts))
        value, se = np.empty((2, len(parts), len(grid)))
        for at, part in enumerate(parts):
            passed = np.searchsorted(part.time, grid, "right")
            value[at] = np.r_[0, getattr(part, field)][passed]
            se[at] = np.r_[0, getattr(part, f"{field}_se")][passed]
            unknown = (grid > part.end) & ~np.isinf(value[at]) & (not extend or not part.n)
            value[at, unknown] = se[at, unknown] = np.nan
        span = (np.array([p.begin for p in parts]), np.array([p.end for p in parts]))
        return self._transform(quantity, grid, value, se, span if times is None else None)

    def _quantiles(self, parts: list[ProductLimit], probs: Numbers) -> pd.DataFrame:
        frames = []
        for at, part in enumerate(parts):
            span = (np.array([part.begin]), np.array([part.end]))
            loss, se = part.log_loss[None], part.log_loss_se[None]
            curve = self._transform("survival", part.time.copy(), loss, se, span)
            frames.append(replace(curve, labels=self._labels[at : at + 1]).quantiles(probs))
        return pd.concat(frames)

    def _transform(
        self,
        quantity: str,
        time: np.ndarray,
        value: np.ndarray,
        se: np.ndarray,
        span: tuple[np.ndarray, np.ndarray] | None,
    ) -> Curves:
        shared = (self._labels, self.conf, self.level, span)
        return curves.from_cumulative_hazard(quantity, time, value, se, *shared)

    def _horizon(self, tau: float | None) -> float:
        if tau is None:
            open_ends = [p.end for p in self._parts if p.n and np.isfinite(p.log_loss[-1])]
            return min(open_ends, default=max(part.end for part in self._parts))
        if not (isinstance(tau, Real) and min(p.begin for p in self._parts) < tau < np.inf):
            raise DataError(f"`tau` must be a finite time after follow-up begins; got {tau!r}.")
        return float(tau)

    def _means(self, taus: np.ndarray, extend: bool) -> tuple[np.ndarray, np.ndarray, list[Any]]:
        require_choice("extend", extend, (True, False))
        results: list[tuple[float, float, np.ndarray | None]] = []
        for label, part, tau in zip(self._labels, self._parts, taus, strict=True):
            if part.n and tau > part.end and np.isfinite(part.log_loss[-1]) and not extend:
                warn(
                    f"Follow-up in group {label} ends at {part.end:g}, so its mean to {tau:g} is "
                    "NaN. Pass a smaller `tau`, or `extend=True` to assume no later events."
                )
                results.append((np.nan, np.nan, None))
            else:
                results.append(part.restricted_mean(tau))
        mean, variance, influence = zip(*results, strict=True)
        return np.array(mean), np.array(variance), list(influence)

    def _report(self) -> Report:
        medians = self.quantiles(0.5).to_numpy()
        table = pd.DataFrame({"n": [p.n for p in self._parts]}, self._labels)
        notes = list(self._sample.notes)
        if self._subjects.known:
            table = table.rename(columns={"n": "rows"})
            table.insert(0, "subjects", self._subjects.count(self._given))
        elif self._sample.late_starts.look_split:
            notes.append("`n` counts (start, stop] rows. Pass subjects' ids as `subject`.")
        table["events"] = [part.n_events for part in self._parts]
        names = ["median", *(f"{100 * self.level:g}% {side}" for side in ("lower", "upper"))]
        for name, values in zip(names, medians.T, strict=True):
            table[name] = ["not reached" if np.isnan(value) else f"{value:.6g}" for value in values]
        header = [*filter(None, [self._sample.formula]), ", ".join(self._sample.facts())]
        if self._given is not None:
            header.append(f"Conditional on surviving beyond {self._given:g}")
            notes.append(f"The table counts only follow-up beyond {self._given:g}.")
        variance = "the robust variance" if self.robust else "Greenwood's variance"
        footer = [f"Limits use the {self.conf} transform and {variance}."]
        return Report("Kaplan-Meier estimate", header, table, footer, notes)
