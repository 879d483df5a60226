"""Turnbull's estimate of survival from interval-censored rows."""

import os
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np
import pandas as pd

from jaxsurv.data.given import Column, Numbers
from jaxsurv.data.sample import Sample
from jaxsurv.data.tables.groups import Groups, level_labels
from jaxsurv.errors import ConvergenceWarning, DataError, require_choice, require_count, warn
from jaxsurv.memory import require_memory
from jaxsurv.models.counting.grouping import members, read_groups
from jaxsurv.models.intervals.npmle import TOLERANCE, Support, maximise
from jaxsurv.progress import progress_bar
from jaxsurv.results import archive
from jaxsurv.results.curves import Curves, probabilities, quantile_index, read_times
from jaxsurv.results.report import Report, Reported
from jaxsurv.results.testing import critical_value

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_NO_MASS = 1e-10


class Steps(NamedTuple):
    """One group's innermost intervals, and its survival before each and after the last."""

    left: np.ndarray
    right: np.ndarray
    survival: np.ndarray  # [4, m + 1]: the estimate, its error, and its limits

    @property
    def falls(self) -> np.ndarray:
        return -np.diff(self.survival[0]) > _NO_MASS

    def at(self, times: np.ndarray, interpolate: bool) -> np.ndarray:
        passed = np.searchsorted(self.right, times, "right")
        own = np.minimum(passed, len(self.left) - 1)
        before, after = self.survival[:, passed], self.survival[:, own + 1]
        inside = (passed == own) & (times > self.left[own])
        found = np.where(inside, [before[0], before[1], after[2], before[3]], before)
        with np.errstate(invalid="ignore", divide="ignore"):
            share = (times - self.left[own]) / (self.right - self.left)[own]
            between = before[:2] + share * (after - before)[:2]
        between[:, np.isinf(self.right[own]) | (not interpolate)] = np.nan
        found[:2] = np.where(inside & self.falls[own], between, found[:2])
        return found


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
        return bool((self.violation <= TOLERANCE).all())

    def to_frame(self) -> pd.DataFrame:
        """Give each interval (``left``, ``right``] that has ``mass``, and ``survival`` after it."""
        frames = []
        for label, own in zip(self._table.index, self._steps, strict=True):
            ends = {"left": own.left, "right": own.right, "mass": -np.diff(own.survival[0])}
            after = dict(
                zip(("survival", "se", "lower", "upper"), own.survival[:, 1:], strict=True)
            )
            frames.append(
                pd.DataFrame({"group": [label] * len(own.left)} | ends | after)[own.falls]
            )
        return pd.concat(frames, ignore_index=True).dropna(axis=1, how="all")

    def survival(self, times: Numbers = None, *, interpolate: bool = False) -> Curves:
        """Give ``[groups, times]`` survival. Errors and limits are NaN until `bootstrap`.

        Args:
            times: by default, the ends of the intervals that have mass.
            interpolate: within such an interval, the data leave the curve open, and it is NaN.
                True joins the ends of a finite one by a straight line.
        """
        require_choice("interpolate", interpolate, (True, False))
        if times is None:
            ends = np.unique(
                np.concatenate([np.r_[s.left[s.falls], s.right[s.falls]] for s in self._steps])
            )
            times = ends[np.isfinite(ends)]
        grid = read_times(times, len(self._steps))
        estimate, se, lower, upper = np.stack([own.at(grid, interpolate) for own in self._steps], 1)
        return Curves(grid, estimate, se, lower, upper, self._table.index, "survival", self.level)

    def quantiles(self, probs: Numbers = (0.25, 0.5, 0.75)) -> pd.DataFrame:
        """Give the interval, ``left`` to ``right``, in which each of `probs` is reached."""
        probs, parts = probabilities(probs), []
        for own in self._steps:
            place = np.searchsorted(1 - own.survival[0, 1:], probs - 1e-9)
            parts.append(np.c_[own.left[place], own.right[place]])
        index = quantile_index(self._table.index, probs, "group")
        return pd.DataFrame(np.vstack(parts), index, ["left", "right"])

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
            raise DataError("A bootstrap needs the rows, which a saved estimate lacks. Refit it.")
        (sample, groups, max_iter), rng = self._rows, np.random.default_rng(seed)
        size = sum(len(own.left) + 1 for own in self._steps)
        require_memory(
            24.0 * size * replicates, f"{replicates:,} replicates", "Use fewer, or round the times."
        )
        if sample.cluster is not None:
            sample.require_units()
        parts = [(rows, _support(sample, rows)) for rows in members(groups)]
        drawn = [np.full((replicates, len(own.left) + 1), np.nan) for own in self._steps]
        with progress_bar(replicates, "Bootstrap", progress) as bar:
            for at in range(replicates):
                mass = resample(sample, rng) * sample.row_weights
                for (rows, support), own, curves in zip(parts, self._steps, drawn, strict=True):
                    if mass[rows].any():
                        found = maximise(support, mass[rows], max_iter, 1 - own.survival[0])
                        curves[at] = 1 - found.failed if found.violation < 1e-6 else np.nan
                bar.update()
        if lost := int(np.any([np.isnan(own[:, 0]) for own in drawn], axis=0).sum()):
            warn(
                f"{lost} replicates lack a group, or did not converge, and are left out.",
                ConvergenceWarning,
            )
        steps = []
        for own, curves in zip(self._steps, drawn, strict=True):
            curves = curves[~np.isnan(curves[:, 0])]
            if len(curves) > 1:
                limits = np.quantile(curves, [(1 - level) / 2, (1 + level) / 2], axis=0)
                own = own._replace(
                    survival=np.vstack([own.survival[0], curves.std(axis=0, ddof=1), limits])
                )
            steps.append(own)
        return replace(self, _steps=steps, level=level)

    def plot(self, ax: "Axes | None" = None, **style: Any) -> "Axes":
        """Draw the curves, with a box wherever one is undetermined, and any bands.

        It takes the keywords of `KaplanMeier.plot` from `xlabel` on, and returns the axes.
        """
        from jaxsurv.results.interval_plot import plot_intervals

        return plot_intervals(
            self._table.index, [(*own, own.falls) for own in self._steps], ax, style
        )

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write it for `load`. The intervals' ends are patients' own times."""
        table = {name: column.to_numpy() for name, column in self._table.items()}
        parts = {"labels": self._table.index, "table": table, "steps": list(map(list, self._steps))}
        texts = {"header": self._header, "notes": self._notes, "level": self.level}
        archive.write(path, {"kind": "turnbull", **parts, **texts})

    @classmethod
    def _restored(cls, saved: Any) -> Self:
        table, steps = (
            pd.DataFrame(saved["table"], saved["labels"]),
            [Steps(*s) for s in saved["steps"]],
        )
        return cls(table, steps, saved["header"], saved["notes"], None, saved["level"])

    def _report(self) -> Report:
        medians = self.quantiles(0.5).to_numpy()
        spelt = [
            f"{a:g}" if a == b else f"({a:g}, {b:g}{']' if b < np.inf else ')'}" for a, b in medians
        ]
        alerts = () if self.converged else (_UNCONVERGED,)
        table = self._table.assign(median=spelt)
        if "sampling weights" in self._header[-1]:  # which make it no log-likelihood
            table = table.drop(columns="loglik")
        return Report("Turnbull estimate", self._header, table, [], self._notes, alerts)


_UNCONVERGED = "The estimate does not meet the conditions of optimality. Raise `max_iter`."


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
        steps.append(Steps(support.left, support.right, np.vstack([1 - found.failed, blank])))
        sizes = (counts[rows].sum(), counts[rows] @ sample.event[rows], steps[-1].falls.sum())
        lines.append((*map(int, sizes), found.loglik, found.violation))
    columns = ["n", "events", "intervals", "loglik", "violation"]
    header = [*filter(None, [sample.formula]), ", ".join(sample.facts())]
    table = pd.DataFrame(lines, level_labels(groups.levels), columns)
    estimate = Turnbull(table, steps, header, list(sample.notes), (sample, groups, max_iter))
    if not estimate.converged:
        warn(_UNCONVERGED, ConvergenceWarning)
    return estimate
