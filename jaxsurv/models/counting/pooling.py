"""Turn an estimate's rows into curves at round times, from which no patient can be had."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from jaxsurv.estimators.round_times import FEWEST_EVENTS, Events, round_span
from jaxsurv.memory import require_memory
from jaxsurv.models.counting.group_curve import GroupCurve, StepCurve
from jaxsurv.models.counting.histories import Histories
from jaxsurv.models.counting.pooled import Pooled, PooledCurve
from jaxsurv.models.counting.saved_times import MOST_STEPS, SavedTimes, header_without_totals
from jaxsurv.models.counting.subjects import Subjects

# The covariance takes a number for each row and step. Large groups get fewer steps, down to this.
_MOST_NUMBERS, _STEPS_OF_LARGEST = 1 << 25, 64
_DECAYS = np.array([0.0, 2, 4, 8, 16])


class GroupToPool:
    """One group's rows, with the means to choose the times of its curves."""

    def __init__(
        self, rows: Histories, subject: np.ndarray | None, name: str, saved: SavedTimes
    ) -> None:
        self.rows, self.name, self.saved, self._subject = rows, name, saved, subject
        self._order = np.argsort(rows.stop)
        self._exits = rows.stop[self._order]
        last = self.people(np.flatnonzero(rows.stop == rows.end))
        self.begin, self.end = round_span(rows.begin, rows.end, last)
        entering = np.flatnonzero(rows.start == rows.begin)
        if rows.begin == rows.given or self.people(entering) >= FEWEST_EVENTS:
            self.begin = rows.begin

    def people(self, chosen: np.ndarray) -> float:
        """Count the different subjects to whom the `chosen` rows belong."""
        if self._subject is not None:
            chosen = chosen[np.unique(self._subject[chosen], return_index=True)[1]]
        return float(self.rows.copies[chosen].sum())

    def times(
        self,
        events: np.ndarray,
        curve: GroupCurve,
        about: str = "",
        enough: Callable[[np.ndarray], bool] | None = None,
    ) -> np.ndarray:
        """Give the times for a curve that moves with the marked `events`.

        `enough` judges the rows with such events in a step. By default they must be many people's.
        """
        rows = self.rows

        def hides(low: float, high: float) -> bool:
            chosen = self._order[slice(*np.searchsorted(self._exits, [low, high], "right"))]
            chosen = chosen[events[chosen]]
            return self.people(chosen) >= FEWEST_EVENTS and (enough is None or enough(chosen))

        number = np.bincount(rows.bins.last[events], rows.copies[events], len(rows.bins.time))
        return self.saved.choose(
            f"{about} in {self.name}" if about else self.name,
            Events(rows.bins.time[number > 0], number[number > 0]),
            (self.begin, self.end),
            hides,
            lambda times: times <= curve.known_until,
            int(np.clip(_MOST_NUMBERS // len(rows.stop), _STEPS_OF_LARGEST, MOST_STEPS)),
        )


def pool(
    rows: Histories,
    curves: dict[Any, list[GroupCurve]],
    choose: Callable[[GroupToPool, int], dict[Any, np.ndarray]],
    times: np.ndarray | None,
) -> Pooled:
    """Pool the `curves`, by key and group. `choose` gives the times of each of a group's curves."""
    saved, subjects = SavedTimes(times, rows.levels), Subjects(rows)
    named, chosen = [], {}
    for at, (label, group) in enumerate(zip(rows.groups, rows.by_group, strict=True)):
        if saved.may_name(subjects.count(group)):
            subject = None if subjects.codes is None else subjects.codes[group.position]
            to_pool = GroupToPool(group, subject, f"group {label}", saved)
            chosen[at] = to_pool.begin, choose(to_pool, at)
            named.append(at)
    saved.check()

    pooled: dict[Any, list[GroupCurve]] = {key: [] for key in curves}
    comparable = 0 in named
    for key, by_group in curves.items():
        first = None
        for at in named:
            curve, (begin, times_of) = by_group[at], chosen[at]
            if not isinstance(curve, StepCurve) or not len(cuts := times_of[key]):
                pooled[key].append(GroupCurve())
                continue
            root, with_first = _variance_root(curve, cuts), None
            if at == 0:
                first = curve, root
            elif first is not None:
                here, there = curve.shared_units(first[0])
                if len(here) >= FEWEST_EVENTS:
                    with_first = root[here].T @ first[1][there]
                elif len(here):  # their covariance would describe those few
                    comparable = False
            pooled[key].append(_at_times(curve, begin, cuts, root.T @ root, with_first, key))

    kept = [any(by_group[at].exists for by_group in pooled.values()) for at in range(len(named))]
    n = [rows.by_group[at].count() if has else None for at, has in zip(named, kept, strict=True)]
    return Pooled(
        curves=pooled,
        groups=rows.groups[named],
        n=n,
        complete=sum(kept) == len(rows.groups),
        comparable=comparable,
        kinds=rows.kinds,
        weighted=rows.weighted,
        given=rows.given,
        header=header_without_totals(rows.header, rows.weighted),
        notes=saved.notes(),
    )


def _shaped(pooled: PooledCurve, curve: StepCurve) -> PooledCurve:
    """Let the curve level off within any step in which a line misses it by a standard error.

    Where events thin out, a step is long, and most of its events come early in it. There are only
    a few shapes, so the choice tells next to nothing of one patient.
    """
    steps, times = len(pooled.time), curve.time[curve.time <= pooled.time[-1]]
    (value, variance), step = curve.at(times), np.searchsorted(pooled.time, times)
    misses, largest_variance = np.zeros((len(_DECAYS), steps)), np.zeros(steps)
    np.maximum.at(largest_variance, step, variance)
    for miss, decay in zip(misses, _DECAYS, strict=True):
        interpolated = replace(pooled, decay=np.full(steps, decay)).at(times)[0]
        np.maximum.at(miss, step, np.abs(interpolated - value))
    line_will_do = misses[0] <= np.sqrt(largest_variance)
    return replace(pooled, decay=np.where(line_will_do, 0, _DECAYS[misses.argmin(axis=0)]))


def _variance_root(curve: StepCurve, cuts: np.ndarray) -> np.ndarray:
    require_memory(
        8.0 * len(cuts) * (3 * len(curve.rows.stop) + 2 * len(cuts)),
        f"The covariance of a curve at {len(cuts):,} times",
        "Pass fewer `times`.",
    )
    return curve.in_batches(curve.variance_root, np.r_[-np.inf, cuts])


def _at_times(
    curve: StepCurve,
    begin: float,
    cuts: np.ndarray,
    within: np.ndarray,
    with_first: np.ndarray | None,
    key: Any,
) -> PooledCurve:
    passed = np.r_[0, np.searchsorted(curve.time, cuts, "right")]
    value = curve.value[passed]
    certain = curve.variance[passed] == 0
    within[certain] = within[:, certain] = 0
    jumps = curve.value[np.searchsorted(curve.time, cuts)] == value[:-1]
    opening = np.where(jumps, cuts, np.r_[begin, cuts[:-1]])
    settled = curve.settled and passed[-1] == len(curve.time)
    pooled = PooledCurve(
        time=cuts,
        opening=opening,
        decay=np.zeros(len(cuts)),
        value=value,
        within=within,
        with_first=with_first,
        begin=begin,
        end=float(cuts[-1]),
        settled=bool(settled),
        is_survival=key == "survival",
    )
    return pooled if key in ("survival", "cumulative hazard") else _shaped(pooled, curve)
