"""What the model-free estimates for several kinds of event have in common."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from numbers import Real
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from jaxsurv.data.given import Numbers
from jaxsurv.errors import DataError, require_choice, warn
from jaxsurv.models.incidence.accumulation import Accumulation
from jaxsurv.models.incidence.histories import Histories
from jaxsurv.models.incidence.occupation import StateCourse
from jaxsurv.results import archive
from jaxsurv.results.confidence import CONF, log_limits
from jaxsurv.results.curves import Curves, probability_curves, read_times
from jaxsurv.results.means import compare_means, mean_table
from jaxsurv.results.report import Reported
from jaxsurv.results.testing import critical_value

Course = Accumulation | StateCourse


@dataclass(frozen=True, repr=False, eq=False)
class GroupEstimate(Reported):
    """Its `Curves` have one for each group, at `times` or else at every event time. Past a group's
    last follow-up they are NaN, unless nobody is left or `extend` is true. Errors are the
    infinitesimal jackknife's.
    """

    conf: str
    level: float
    _rows: Histories
    _KIND: ClassVar[str]

    def __post_init__(self) -> None:
        require_choice("conf", self.conf, CONF)
        critical_value(self.level)

    @property
    def n(self) -> int:
        """The number of rows used, each multiplied by its count."""
        return int(self._rows.copies.sum())

    @property
    def n_events(self) -> int:
        """The number of events among them, of all kinds."""
        return int(self._rows.copies @ (self._rows.ending >= 0))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a file for `load`. It has each row's times, event, group and weight, but no id."""
        own = {part.name: getattr(self, part.name) for part in fields(self)}
        archive.write(path, {"kind": self._KIND, **own, "_rows": self._rows.saved()})

    def __getstate__(self) -> dict[str, Any]:
        return {part.name: getattr(self, part.name) for part in fields(self)}

    @cached_property
    def _groups(self) -> list[Histories]:
        return self._rows.by_group()

    def _curves(
        self, quantity: str, courses: Sequence[Course], times: Numbers, extend: bool
    ) -> Curves:
        require_choice("extend", extend, (True, False))
        begin, end = np.transpose([rows.span for rows in self._groups])
        jumps = [
            begin[[c.initial[0] > 0 and quantity != "survival" for c in courses]],
            *(c.time for c in courses),
        ]
        grid = read_times(np.unique(np.concatenate(jumps)) if times is None else times, len(end))
        value, se = np.empty((2, len(end), len(grid)))
        for at, course in enumerate(courses):
            passed = np.searchsorted(course.time, grid, "right")
            value[at] = np.r_[course.initial[0], course.value][passed]
            se[at] = np.r_[course.initial[1], course.se][passed]
            if not (extend or course.settled):
                value[at, grid > end[at]] = se[at, grid > end[at]] = np.nan
        labels, span = self._rows.groups, (begin, end) if times is None else None
        if quantity == "mean count":
            limits = log_limits(value, se, self.level)
            return Curves(grid, value, se, *limits, labels, quantity, self.level, _span=span)
        return probability_curves(quantity, grid, value, se, labels, self.conf, self.level, span)

    def _frame(self, name: str, curves: Sequence[Curves]) -> pd.DataFrame:
        frames = [self._own_times(own) for own in curves]
        for frame, kind in zip(frames, self._rows.kinds, strict=True):
            frame.insert(1, name, kind)
        return pd.concat(frames, ignore_index=True)

    def _own_times(self, curves: Curves) -> pd.DataFrame:
        met = np.concatenate([np.isin(curves.time, rows.bins.time) for rows in self._groups])
        return curves.to_frame()[met].rename(columns={"curve": "group"}).reset_index(drop=True)

    def _areas(
        self, courses: Sequence[Course], tau: float | None, area: bool = True
    ) -> tuple[float, np.ndarray, np.ndarray]:
        """Give the horizon, the results, and their variances and covariances with the first."""
        begin, end = np.transpose([rows.span for rows in self._groups])
        tau = end.min() if tau is None else tau
        if not (isinstance(tau, Real) and begin.max() < tau < np.inf):
            raise DataError(
                f"The horizon must be a finite time after follow-up begins; got {tau!r}."
            )
        means, moved = np.zeros(len(courses)), np.zeros((len(courses), 2))
        first = np.zeros(0)
        for at, course in enumerate(courses):
            means[at], by_row = course.up_to(float(tau), area)
            own = course.rows.by_unit(by_row)
            first = own if at == 0 else first
            shared = min(len(own), len(first)) * (self._rows.unit is not None)
            moved[at] = own @ own, own[:shared] @ first[:shared]
            if tau > end[at] and not course.settled:
                means[at] = moved[at] = np.nan
                warn(
                    f"Follow-up in group {self._rows.groups[at]} ends at {end[at]:g}, so its "
                    f"result at {tau:g} is NaN. Pass an earlier time."
                )
        return float(tau), means, moved

    def _mean_table(self, courses: Sequence[Course], tau: float | None) -> pd.DataFrame:
        tau, means, moved = self._areas(courses, tau)
        return mean_table(means, np.sqrt(moved[:, 0]), tau, self._rows.groups, self.level)

    def _compared(
        self, courses: Sequence[Course], tau: float | None, area: bool = True
    ) -> pd.DataFrame:
        if len(courses) < 2:
            raise DataError("A comparison needs two or more groups. Name them after `~`.")
        _, means, moved = self._areas(courses, tau, area)
        return compare_means(means, moved[:, 0], moved[:, 1], self._rows.groups, self.level)

    def _warn_of_gaps(self) -> None:
        for label, rows in zip(self._rows.groups, self._groups, strict=True):
            if rows.start is None or not len(rows.bins.time):
                continue
            left = rows.at_risk()[1] - rows.at_events(rows.ending >= 0, rows.copies)
            if len(empty := rows.bins.time[(left == 0) & (rows.bins.time <= rows.start.max())]):
                warn(
                    f"In group {label}, nobody is left at risk after time {empty[0]:g} although "
                    "others enter later, so the curves say little beyond it. Start follow-up later."
                )
