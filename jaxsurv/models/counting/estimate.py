"""Curves, contrasts, areas and files: what the estimates without covariates have in common."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property, partial
from numbers import Real
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from jaxsurv.data.given import Numbers
from jaxsurv.errors import DataError, require_choice, warn
from jaxsurv.models.counting.group_curve import GroupCurve, StepCurve
from jaxsurv.models.counting.histories import Histories
from jaxsurv.models.counting.pooled import Pooled, needs_exact
from jaxsurv.models.counting.pooling import GroupToPool, pool
from jaxsurv.models.counting.saved_times import read_save_options
from jaxsurv.results import archive
from jaxsurv.results.confidence import CONF, log_limits
from jaxsurv.results.curves import (
    About,
    Curves,
    Source,
    normal_curves,
    probability_curves,
    read_times,
)
from jaxsurv.results.means import compare_means, mean_table, read_tau
from jaxsurv.results.report import Reported
from jaxsurv.results.testing import critical_value

# What a curve estimates: a name, such as "survival", or the code of a cause or a state.
Key = str | int
_POINTS_DRAWN = 1000


@dataclass(frozen=True, repr=False, eq=False)
class GroupEstimate(Reported):
    """Its `Curves` have one for each group, at `times` or else at every event time.

    Past a group's last follow-up they are NaN, unless nobody is left or `extend` is true. With
    `given`, they use only follow-up beyond that time.
    """

    conf: str
    level: float
    _rows: Histories | Pooled
    _KIND: ClassVar[str]
    _CONDITION: ClassVar[str] = "no event by"  # what is `given`

    def __post_init__(self) -> None:
        require_choice("conf", self.conf, CONF)
        critical_value(self.level)

    @property
    def n(self) -> int:
        """The number of rows used, each multiplied by its count."""
        if isinstance(self._rows, Pooled) and self._rows.complete:
            return sum(filter(None, self._rows.n))
        return sum(rows.count() for rows in self._histories("The total `n`").by_group)

    @property
    def n_events(self) -> int:
        """The number of events among them, of all kinds."""
        return sum(rows.count(rows.ending >= 0) for rows in self._histories("`n_events`").by_group)

    def save(
        self, path: str | os.PathLike[str], *, times: Numbers = None, exact: bool = False
    ) -> None:
        """Write a file for `load`. By default it may be sent to anyone.

        It holds the curves and their covariance at round times, between which at least 11 patients
        have events, and no id, row or count of events. The loaded estimate is exact at those times,
        and interpolates between them. A group, cause or state with too few events keeps no curve.

        Args:
            times: the times to keep. By default they are as close as the events allow.
            exact: keep each row's times, event, group and weight, but no id, in a file that only
                its owner can read.
        """
        rows = self._rows
        chosen = read_save_options(times, exact, pooled=isinstance(rows, Pooled))
        if isinstance(rows, Histories) and not exact:
            curves = {key: self._group_curves(key) for key in self._keys()}
            rows = pool(rows, curves, self._saved_times, chosen)
        parts = self.__getstate__() | {"_rows": rows.saved()}
        archive.write(path, {"kind": self._KIND, **parts}, private=exact)

    def __getstate__(self) -> dict[str, Any]:
        return {part.name: getattr(self, part.name) for part in fields(self)}

    # What each estimate supplies.

    def _keys(self) -> list[Key]:
        raise NotImplementedError

    def _estimate(self, rows: Histories, key: Key) -> StepCurve:
        """Estimate one group's curve."""
        raise NotImplementedError

    def _saved_times(self, group: GroupToPool, at: int) -> dict[Key, np.ndarray]:
        """Choose the times at which a file keeps each curve of the group numbered `at`."""
        raise NotImplementedError

    def _with_limits(
        self, quantity: str, time: np.ndarray, value: np.ndarray, se: np.ndarray, labels: pd.Index
    ) -> Curves:
        return probability_curves(quantity, time, value, se, labels, self.conf, self.level)

    # The groups' curves.

    def _histories(self, what: str) -> Histories:
        if isinstance(self._rows, Pooled):
            raise needs_exact(what)
        return self._rows

    def _beyond(self, given: float | None) -> Self:
        """Give the estimate from follow-up beyond a time."""
        if given is None:
            return self
        if isinstance(given, bool) or not isinstance(given, Real) or np.isnan(float(given)):
            raise DataError(f"`given` must be one time before follow-up ends; got {given!r}.")
        if self._rows.given is not None and given <= self._rows.given:
            return self
        rows = self._histories("`given`")
        if float(given) >= rows.end:
            raise DataError(f"`given` must be a time before follow-up ends; got {given!r}.")
        return replace(self, _rows=replace(rows, given=float(given)))

    @cached_property
    def _estimated(self) -> dict[Key, list[GroupCurve]]:
        return self._rows.curves if isinstance(self._rows, Pooled) else {}

    def _group_curves(self, key: Key) -> list[GroupCurve]:
        if key not in self._estimated:
            self._estimated[key] = [
                self._estimate(rows, key) if len(rows.stop) else GroupCurve()
                for rows in self._histories("This curve").by_group
            ]
        return self._estimated[key]

    def _has(self, key: Key) -> bool:
        return any(curve.exists for curve in self._group_curves(key))

    def _available(self, key: Key, extend: bool) -> list[GroupCurve]:
        require_choice("extend", extend, (True, False))
        if extend:  # there may be events after a file's last time
            self._histories("`extend`")
        if not self._has(key):
            raise needs_exact("A curve with so few events")
        return self._group_curves(key)

    def _read(self, key: Key, times: np.ndarray, extend: bool) -> tuple[np.ndarray, np.ndarray]:
        """Give the values and their variances, as ``[groups, times]``."""
        curves = self._group_curves(key)
        value, variance = np.empty((2, len(curves), len(times)))
        for at, curve in enumerate(curves):
            value[at], variance[at] = curve.at(times)
            if not extend:
                unknown = times > curve.known_until
                value[at, unknown] = variance[at, unknown] = np.nan
        return value, variance

    def _default_times(self, key: Key) -> np.ndarray:
        """Give the event times, after the beginning of any curve that is interpolated from it."""
        curves = [curve for curve in self._group_curves(key) if curve.exists]
        beginnings = [curve.begin for curve in curves if not curve.jumps_only]
        return np.unique(np.concatenate([beginnings, *(curve.time for curve in curves)]))

    def _about(self, key: Key) -> About:
        rows, curves = self._rows, self._group_curves(key)
        origin = np.array([curve.begin if curve.exists else np.nan for curve in curves])
        return About(
            origin,
            conditional=rows.given is not None and rows.given >= np.nanmin(origin),
            weighted=rows.weighted,
            interpolated=isinstance(rows, Pooled),
            condition=self._CONDITION,
        )

    def _curves(self, quantity: str, key: Key, times: Numbers, extend: bool) -> Curves:
        curves = self._available(key, extend)
        grid = read_times(self._default_times(key) if times is None else times, len(curves))
        value, variance = self._read(key, grid, extend)
        found = self._with_limits(quantity, grid, value, np.sqrt(variance), self._rows.groups)
        sign = -1 if quantity == "distribution" else 1
        span, source = None, Source(partial(self._influence, key, grid, sign))
        if times is None and all(curve.jumps_only for curve in curves):
            span = _spans(curves)
        elif times is None:
            source = replace(source, finer=partial(self._one_curve, quantity, key))
        return replace(found, _span=span, _about=self._about(key), _source=source)

    def _one_curve(self, quantity: str, key: Key, at: int, times: np.ndarray) -> Curves:
        curve = self._group_curves(key)[at]
        value, variance = np.where(times > curve.known_until, np.nan, curve.at(times))
        labels = self._rows.groups[at : at + 1]
        return self._with_limits(quantity, times, value[None], np.sqrt(variance)[None], labels)

    def _to_draw(self, quantity: str, key: Key) -> Curves:
        """Give whole curves as steps, which are small ones where a file interpolates."""
        curves, times = self._available(key, False), self._default_times(key)
        if isinstance(self._rows, Pooled):
            times = np.union1d(times, np.linspace(times[0], times[-1], _POINTS_DRAWN))
        return replace(self._curves(quantity, key, times, False), _span=_spans(curves))

    def _influence(self, key: Key, times: np.ndarray, sign: int) -> tuple[np.ndarray, pd.Index]:
        """Give the influence on the curves, times `sign`, as ``[units, groups, times]``."""
        rows, curves = self._histories("Influence"), self._group_curves(key)
        influence, labels = rows.blank_influence(len(times))
        for at, curve in enumerate(curves):
            if isinstance(curve, StepCurve) and len(times):
                influence[curve.rows.units, at] = sign * curve.in_batches(curve.influence, times)
        return influence, labels

    def _frame(self, quantity: str, key: Key) -> pd.DataFrame:
        """Tabulate each group's curve at its own times."""
        curves = self._curves(quantity, key, None, False)
        met = np.concatenate([np.isin(curves.time, c.time) for c in self._group_curves(key)])
        return curves.to_frame()[met].rename(columns={"curve": "group"}).reset_index(drop=True)

    def _kinds_kept(self) -> list[int]:
        """Give the codes of the causes or states, but for those that a file has no curve of."""
        if not (codes := [code for code in range(len(self._rows.kinds)) if self._has(code)]):
            raise needs_exact("A curve with so few events")
        return codes

    def _frame_of_kinds(self, quantity: str, column: str) -> pd.DataFrame:
        frames = []
        for code in self._kinds_kept():
            frames.append(self._frame(quantity, code))
            frames[-1].insert(1, column, self._rows.kinds[code])
        return pd.concat(frames, ignore_index=True)

    # Contrasts.

    def _require_comparable(self) -> None:
        rows = self._rows
        if isinstance(rows, Pooled) and not rows.comparable:
            raise needs_exact("This comparison")
        if len(rows.groups) < 2:
            raise DataError("A comparison needs two or more groups. Name them after `~`.")

    def _with_first(self, key: Key, times: np.ndarray) -> np.ndarray:
        """Give each group's covariance with the first, as ``[groups, times]``."""
        curves = self._group_curves(key)
        shared = np.full((len(curves), len(times)), np.nan)
        for at, curve in enumerate(curves):
            if at > 0 and curve.exists and curves[0].exists:
                shared[at] = curve.covariance_at(times, curves[0])
        return shared

    def _contrast(self, quantity: str, key: Key, times: Numbers, extend: bool) -> Curves:
        """Give the ``"risk difference"`` or the ``"risk ratio"`` of each later group."""
        self._require_comparable()
        curves = self._available(key, extend)
        grid = read_times(self._default_times(key) if times is None else times, len(curves))
        value, variance = self._read(key, grid, extend)
        risk, sign = (1 - value, -1) if key == "survival" else (value, 1)
        if quantity == "risk difference":
            estimate = risk[1:] - risk[0]
            in_later, in_first = np.ones(len(grid)), -np.ones_like(estimate)
        else:
            in_later = 1 / np.where(risk[0] > 0, risk[0], np.nan)
            estimate = risk[1:] * in_later
            in_first = -estimate * in_later
        shared = 2 * in_later * in_first * self._with_first(key, grid)[1:]
        se = np.sqrt(np.maximum(in_later**2 * variance[1:] + shared + in_first**2 * variance[0], 0))

        def influence() -> tuple[np.ndarray, pd.Index]:
            on_risk, units = self._influence(key, grid, sign)
            return in_later * on_risk[:, 1:] + in_first * on_risk[:, :1], units

        first, *later = groups = self._rows.groups
        labels = pd.Index([f"{label} vs {first}" for label in later], name=groups.name)
        if quantity == "risk difference":
            found = normal_curves(quantity, grid, estimate, se, labels, self.level)
        else:
            lower, upper = np.where(estimate > 0, log_limits(estimate, se, self.level), np.nan)
            found = Curves(grid, estimate, se, lower, upper, labels, quantity, self.level)
        about = self._about(key)
        assert about.origin is not None
        about = about._replace(origin=np.maximum(about.origin[1:], about.origin[0]))
        return replace(found, _about=about, _source=Source(influence))

    # Areas.

    def _horizon(self, key: Key, tau: object, extend: bool, option: str = "tau") -> float:
        """Read a horizon, and warn of the groups that are not followed so far."""
        curves = self._available(key, extend)
        existing = [curve for curve in curves if curve.exists]
        last = max(curve.end for curve in existing)
        followed = np.minimum([curve.known_until for curve in existing], last)
        horizon = read_tau(tau, max(curve.begin for curve in existing), followed, option)
        remedy = f"Pass a smaller `{option}`"
        if isinstance(self._rows, Histories):
            remedy += ", or `extend=True` to assume no later events"
        else:
            remedy += ", or save the original estimate with `exact=True`"
        for label, curve in zip(self._rows.groups, curves, strict=True):
            if curve.exists and horizon > curve.known_until and not extend:
                warn(
                    f"The curve of group {label} ends at {curve.end:g}, so its result at "
                    f"{horizon:g} is NaN. {remedy}."
                )
        return horizon

    def _areas(self, key: Key, taus: np.ndarray, extend: bool, compared: bool) -> np.ndarray:
        """Give each group's area, its variance and, if `compared`, covariance with the first's."""
        curves = self._group_curves(key)
        found, first = np.full((3, len(curves)), np.nan), None
        for at, (curve, tau) in enumerate(zip(curves, taus, strict=True)):
            if not curve.exists or not tau <= (np.inf if extend else curve.known_until):
                continue
            area, slopes = curve.area(tau)
            if key == "survival":  # it is the mean of a time that counts from zero
                area += curve.begin
            found[:2, at] = area, curve.covariance(slopes, curve, slopes)
            if at == 0:
                first = slopes
            elif compared and first is not None:
                found[2, at] = curve.covariance(slopes, curves[0], first)
        return found

    def _mean_table(self, key: Key, tau: float | None, extend: bool) -> pd.DataFrame:
        tau, groups = self._horizon(key, tau, extend), self._rows.groups
        mean, variance, _ = self._areas(key, np.full(len(groups), tau), extend, compared=False)
        return mean_table(mean, np.sqrt(variance), tau, groups, self.level)

    def _compared_means(self, key: Key, tau: float | None, extend: bool) -> pd.DataFrame:
        self._require_comparable()
        tau, groups = self._horizon(key, tau, extend), self._rows.groups
        mean, variance, shared = self._areas(key, np.full(len(groups), tau), extend, compared=True)
        return compare_means(mean, variance, shared, groups, self.level)

    # Printouts.

    def _warn_of_gaps(self) -> None:
        rows = self._histories("This check")
        for label, group in zip(rows.groups, rows.by_group, strict=True):
            if (gap := group.first_gap()) is not None:
                warn(
                    f"In group {label}, nobody is left at risk after time {gap:g} although others "
                    "enter later, so the curve says little beyond it. Pass a later start as "
                    "`given=`."
                )

    def _sizes(self) -> pd.DataFrame:
        """Begin a printout's table with each group's ``n``."""
        rows = self._rows
        sizes = rows.n if isinstance(rows, Pooled) else [group.count() for group in rows.by_group]
        return pd.DataFrame({"n": np.array(sizes, float)}, rows.groups)

    def _printed_time(self, keys: Sequence[Key]) -> tuple[float, str]:
        """Give the time at which a printout reads the curves, and words for it."""
        ends = [curve.end for key in keys for curve in self._group_curves(key) if curve.exists]
        if not ends:
            return np.nan, "no time, since the file has no curve"
        if isinstance(self._rows, Pooled):
            return min(ends), f"time {min(ends):g}, the last to which the file has every curve"
        return min(ends), f"time {min(ends):g}, the last at which every group is followed"

    def _columns_at(self, quantity: str, key: Key, time: float) -> dict[str, np.ndarray]:
        """Give a printout's estimate, error and limits."""
        value, variance = self._read(key, times := np.array([time]), False)
        found = self._with_limits(quantity, times, value, np.sqrt(variance), self._rows.groups)
        percent = f"{100 * self.level:g}%"
        names = (quantity, "se", f"{percent} lower", f"{percent} upper")
        columns = np.array([found.estimate, found.se, found.lower, found.upper])[..., 0]
        return dict(zip(names, columns, strict=True))

    def _header(self) -> list[str]:
        """Describe the rows, and say from when the curves count unless that is time 0."""
        about = next((self._about(key) for key in self._keys() if self._has(key)), About())
        if about.origin is None or not (about.conditional or np.nanmax(np.abs(about.origin)) > 0):
            return self._rows.header
        return [*self._rows.header, about.lines()[0]]


def _spans(curves: Sequence[GroupCurve]) -> tuple[np.ndarray, np.ndarray]:
    return np.array([curve.begin for curve in curves]), np.array([curve.end for curve in curves])
