"""Turnbull's estimate of survival from interval-censored rows."""

import os
from dataclasses import dataclass, replace
from numbers import Real
from typing import TYPE_CHECKING, Any, NoReturn, Self

import numpy as np
import pandas as pd

from jaxsurv.binning import rank
from jaxsurv.data.given import Column, Numbers
from jaxsurv.data.sample import Sample
from jaxsurv.data.tables.groups import Groups, level_labels
from jaxsurv.errors import ConvergenceWarning, DataError, require_choice, require_count, warn
from jaxsurv.memory import require_memory
from jaxsurv.models.counting.grouping import members, read_groups
from jaxsurv.models.counting.pooled import needs_exact
from jaxsurv.models.counting.saved_times import SavedTimes, header_without_totals, read_save_options
from jaxsurv.models.intervals.npmle import TOLERANCE, Support, maximise
from jaxsurv.models.intervals.steps import Steps
from jaxsurv.progress import progress_bar
from jaxsurv.results import archive
from jaxsurv.results.curves import About, Curves, Source, probabilities, quantile_index, read_times
from jaxsurv.results.report import Report, Reported
from jaxsurv.results.testing import critical_value

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, repr=False, eq=False)
class Turnbull(Reported):
    """What `turnbull` returns.

    Attributes:
        level: the confidence level of any bands.
    """

    _table: pd.DataFrame
    _steps: list[Steps]
    _header: list[str]
    _notes: list[str]
    _rows: tuple[Sample, Groups, int] | None = None  # with the most steps
    level: float = 0.95
    _pooled: bool = False  # whether it comes from a file that pools events

    @property
    def loglik(self) -> pd.Series:
        """Each group's log-likelihood."""
        return self._table["loglik"].copy()

    @property
    def violation(self) -> pd.Series:
        """How far each group is from the optimum: its `loglik` lacks at most n times this."""
        return self._table["violation"].copy()

    @property
    def converged(self) -> bool:
        """Whether every `violation` is below 1e-9."""
        return not (self.violation > TOLERANCE).any()

    def to_frame(self) -> pd.DataFrame:
        """Give each interval (``left``, ``right``] that has ``mass``, and ``survival`` after it."""
        frames = []
        for label, steps in zip(self._table.index, self._beyond(None), strict=True):
            ends = {"left": steps.left, "right": steps.right, "mass": -np.diff(steps.survival[0])}
            frame = pd.DataFrame({"group": [label] * len(steps.left)} | ends)
            frame[["survival", "se", "lower", "upper"]] = steps.survival[:, 1:].T
            frames.append(frame[steps.falls])
        return pd.concat(frames, ignore_index=True).dropna(axis=1, how="all")

    def survival(
        self, times: Numbers = None, *, given: float | None = None, interpolate: bool | None = None
    ) -> Curves:
        """Give ``[groups, times]`` survival. Errors and limits are NaN until `bootstrap`.

        Args:
            times: by default, the ends of the intervals that have mass.
            given: a time that the curves are conditional on surviving beyond. It cannot lie within
                such an interval.
            interpolate: within such an interval, the data leave the curve open, and it is NaN.
                True joins the ends of a finite one by a straight line, and lets the curves have
                `quantiles`. A file that pools events interpolates the cumulative hazard, unless
                this is False.
        """
        require_choice("interpolate", interpolate, (None, True, False))
        groups, labels = self._beyond(given), self._table.index
        interpolation = "survival" if interpolate else None
        if self._pooled and interpolate is not False:
            interpolation = "cumulative hazard"

        def read(chosen: slice, times: np.ndarray) -> Curves:
            bands = np.stack([steps.at(times, interpolation) for steps in groups[chosen]], 1)
            estimate, se, lower, upper = bands
            return Curves(times, estimate, se, lower, upper, labels[chosen], "survival", self.level)

        def finer(at: int, times: np.ndarray) -> Curves:
            if interpolation is None:
                raise DataError(
                    "The data place these quantiles only within intervals, which the estimate's "
                    "`quantiles` gives. For single times, pass `interpolate=True` to `survival`."
                )
            return read(slice(at, at + 1), times)

        origin = np.full(len(labels), max(given or 0.0, 0.0))
        span = None
        source = Source(_no_influence)
        if times is None:
            ends = np.unique(np.hstack([[s.left[s.falls], s.right[s.falls]] for s in groups]))
            times, source = ends[np.isfinite(ends)], Source(_no_influence, finer)
            if not any((s.falls & (s.left < s.right) & np.isfinite(s.right)).any() for s in groups):
                span = origin, np.array([steps.left[-1] for steps in groups])  # the times are exact
        about = About(origin, given is not None, self._weighted, interpolated=self._pooled)
        curves = read(slice(None), read_times(times, len(groups)))
        return replace(curves, _span=span, _about=about, _source=source)

    def quantiles(
        self, probs: Numbers = (0.25, 0.5, 0.75), *, given: float | None = None
    ) -> pd.DataFrame:
        """Give the interval, ``left`` to ``right``, in which each of `probs` is reached."""
        probs, parts = probabilities(probs), []
        for steps in self._beyond(given):
            place = np.searchsorted(1 - steps.survival[0, 1:], probs - 1e-9)
            parts.append(np.c_[steps.left[place], steps.right[place]])
        index = quantile_index(self._table.index, probs, "group")
        return pd.DataFrame(np.vstack(parts), index, ["left", "right"])

    @property
    def _weighted(self) -> bool:
        return any(line.endswith("sampling weights") for line in self._header)

    @property
    def _is_empty(self) -> bool:
        return self._pooled and not any(steps.exists for steps in self._steps)

    def _beyond(self, given: float | None) -> list[Steps]:
        if self._is_empty:
            raise needs_exact("A curve with so few events")
        if given is None:
            return self._steps
        if isinstance(given, bool) or not isinstance(given, Real) or not np.isfinite(float(given)):
            raise DataError(f"`given` must be one time before follow-up ends; got {given!r}.")
        if self._pooled:
            raise needs_exact("`given`")
        pairs = zip(self._table.index, self._steps, strict=True)
        return [steps.beyond(float(given), self.level, f"group {label}") for label, steps in pairs]

    def bootstrap(
        self,
        replicates: int = 200,
        *,
        seed: int = 0,
        level: float = 0.95,
        progress: bool | None = None,
    ) -> "Turnbull":
        """Give the same estimate with percentile bands, from resamples of subjects or clusters.

        The estimate is not normal even in large samples, so take the bands as a guide.
        """
        from jaxsurv.fitting.bootstrap import resample

        require_count("replicates", replicates, 2)
        critical_value(level)
        if self._rows is None:
            raise DataError(
                "A bootstrap needs the rows, which a file lacks even with `exact=True`. Call "
                "`bootstrap` before saving."
            )
        (sample, groups, max_iter), rng = self._rows, np.random.default_rng(seed)
        size = sum(len(steps.left) + 1 for steps in self._steps)
        require_memory(
            24.0 * size * replicates, f"{replicates:,} replicates", "Use fewer, or round the times."
        )
        if sample.cluster is not None:
            sample.require_units()
        parts = [(rows, _support(sample, rows)) for rows in members(groups)]
        drawn = [np.full((replicates, len(steps.left) + 1), np.nan) for steps in self._steps]
        with progress_bar(replicates, "Bootstrap", progress) as bar:
            for at in range(replicates):
                mass = resample(sample, rng) * sample.row_weights
                for (rows, support), steps, curves in zip(parts, self._steps, drawn, strict=True):
                    if mass[rows].any():
                        found = maximise(support, mass[rows], max_iter, 1 - steps.survival[0])
                        curves[at] = 1 - found.failed if found.violation < 1e-6 else np.nan
                bar.update()
        if lost := int(np.any([np.isnan(curves[:, 0]) for curves in drawn], axis=0).sum()):
            warn(
                f"{lost} replicates lack a group, or did not converge, and are left out.",
                ConvergenceWarning,
            )
        pairs = zip(self._steps, drawn, strict=True)
        return replace(
            self, _steps=[s.with_bands(curves, level) for s, curves in pairs], level=level
        )

    def plot(self, ax: "Axes | None" = None, **style: Any) -> "Axes":
        """Draw the curves, with a box wherever one is undetermined, and any bands.

        It takes the keywords of `KaplanMeier.plot` from `xlabel` on, and returns the axes.
        """
        from jaxsurv.results.interval_plot import plot_intervals

        curves = [(s.left, s.right, s.survival, s.falls) for s in self._beyond(None)]
        return plot_intervals(self._table.index, curves, ax, style)

    def save(
        self, path: str | os.PathLike[str], *, times: Numbers = None, exact: bool = False
    ) -> None:
        """Write a file for `load`. By default it may be sent to anyone.

        It holds the curves and any bands at round times, between which at least 11 patients have
        events. The loaded estimate is exact at those times. A group with too few keeps no curve.

        Args:
            times: the times to keep, none of them within an interval that has mass. By default
                they are as close as the events allow.
            exact: keep every interval, whose ends are patients' own times, in a file that only its
                owner can read.
        """
        chosen = read_save_options(times, exact, self._pooled)
        fit = self if exact or self._pooled else self._with_events_pooled(chosen)
        parts = {
            "labels": fit._table.index,
            "table": {name: column.to_numpy() for name, column in fit._table.items()},
            "steps": list(map(list, fit._steps)),
            "header": fit._header,
            "notes": fit._notes,
            "level": fit.level,
            "pooled": fit._pooled,
        }
        archive.write(path, {"kind": "turnbull", **parts}, private=exact)

    def _with_events_pooled(self, times: np.ndarray | None) -> "Turnbull":
        saved = SavedTimes(times, self._table.index)
        named = [at for at, n in enumerate(self._table["n"]) if saved.may_name(n)]
        table = self._table.iloc[named][["n", "loglik", "violation"]].astype(float)
        groups = zip(named, table["n"].items(), strict=True)
        steps = [self._steps[at].pooled(n, saved, f"group {label}") for at, (label, n) in groups]
        saved.check()
        table.loc[[not group.exists for group in steps]] = np.nan
        header = header_without_totals(self._header, self._weighted)
        return Turnbull(table, steps, header, saved.notes(), None, self.level, True)

    @classmethod
    def _restored(cls, saved: Any) -> Self:
        table = pd.DataFrame(saved["table"], saved["labels"])
        steps = [Steps(*parts) for parts in saved["steps"]]
        pooled = saved.get("pooled", False)
        return cls(table, steps, saved["header"], saved["notes"], None, saved["level"], pooled)

    def _report(self) -> Report:
        if self._is_empty:
            return Report("Turnbull estimate", self._header, None, [], self._notes)
        medians = self.quantiles(0.5).to_numpy()
        spelt = [
            f"{a:g}" if a == b else f"({a:g}, {b:g}{']' if b < np.inf else ')'}" for a, b in medians
        ]
        alerts = () if self.converged else (_UNCONVERGED,)
        table = self._table.assign(median=spelt)
        if self._weighted:  # then it is no log-likelihood
            table = table.drop(columns="loglik")
        return Report("Turnbull estimate", self._header, table, [], self._notes, alerts)


_UNCONVERGED = "The estimate does not meet the conditions of optimality. Raise `max_iter`."


def _no_influence() -> NoReturn:
    raise DataError(
        "Turnbull's estimate is not a smooth function of the weights, so it has no influence. For "
        "its errors, use `bootstrap`."
    )


def _support(sample: Sample, rows: Any) -> Support:
    left = sample.stop if sample.left is None else sample.left
    return Support.of(left[rows], np.where(sample.event, sample.stop, np.inf)[rows])


def turnbull(
    formula: object,
    data: object = None,
    *,
    weights: Column = None,
    counts: Column = None,
    cluster: Column = None,
    max_iter: int = 10_000,
) -> Turnbull:
    """Estimate survival from interval-censored rows, by group: their Kaplan-Meier curve.

    Args:
        formula: ``"Between(left, right) ~ groups"``; or a `Between`, with groups as `data`.
        data, weights, counts: as in `kaplan_meier`.
        cluster: groups of rows that `bootstrap` resamples together.
        max_iter: the most steps, each of which is linear in the rows.

    Example:
        >>> curves = js.turnbull("Between(left, right) ~ arm", visits).bootstrap(50)
        >>> axes = curves.plot()

    Reference:
        Turnbull (1976), JRSS B 38, 290-295. Gentleman and Geyer (1994), Biometrika 81, 618-623.
    """
    require_count("max_iter", max_iter)
    per_row = {"weights": weights, "counts": counts, "cluster": cluster}
    sample, groups = read_groups(formula, data, per_row, False, between=True)
    if sample.start is not None:
        raise DataError("`turnbull` takes no late entry. Use `flexible`, which does.")
    return from_sample(sample, groups, max_iter)


def from_sample(sample: Sample, groups: Groups, max_iter: int = 10_000) -> Turnbull:
    steps, lines, counts = [], [], sample.row_counts
    for rows in members(groups):
        found = maximise(support := _support(sample, rows), sample.mass[rows], max_iter)
        blank = np.full((3, len(found.failed)), np.nan)
        ends, place = rank(sample.stop[rows][event := sample.event[rows]])
        events = np.array([ends, np.bincount(place, counts[rows][event])])
        survival = np.vstack([1 - found.failed, blank])
        steps.append(Steps(support.left, support.right, survival, events))
        sizes = (counts[rows].sum(), counts[rows] @ event, steps[-1].falls.sum())
        lines.append((*map(int, sizes), found.loglik, found.violation))
    columns = ["n", "events", "intervals", "loglik", "violation"]
    header = [*filter(None, [sample.formula]), ", ".join(sample.facts())]
    table = pd.DataFrame(lines, level_labels(groups.levels), columns)
    estimate = Turnbull(table, steps, header, list(sample.notes), (sample, groups, max_iter))
    if not estimate.converged:
        warn(_UNCONVERGED, ConvergenceWarning)
    return estimate
