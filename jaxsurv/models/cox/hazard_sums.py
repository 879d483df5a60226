"""Predicted hazards and their variances (Tsiatis 1981), from the baseline alone.

Every prediction is a weighted sum of a stratum's increments, times the row's relative risk r.
With H, V and Q the sums of the increments, variances and moments, its variance is
r² [V + (Hx - Q)ᵀ Σ (Hx - Q)]. Expanding the square needs only rows × requested times.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from jaxsurv.binning import slices
from jaxsurv.data.given import Numbers
from jaxsurv.data.new_rows import NewRows
from jaxsurv.engine.delta import standard_errors
from jaxsurv.models.cox.baseline import Increments, RiskTable
from jaxsurv.models.cox.like_strata import LikeStrata, like_strata, pick, search
from jaxsurv.results.curves import read_times
from jaxsurv.results.smoothing import Smoother

Pair = tuple[np.ndarray, np.ndarray]  # estimates and standard errors, [rows, times]


def running_total(values: np.ndarray, axis: int = 0) -> np.ndarray:
    """Prefix sums that start from zero, so that no index before the first event wraps round."""
    total = np.zeros([size + (at == axis) for at, size in enumerate(values.shape)])
    np.cumsum(values, axis=axis, out=total[(slice(None),) * axis + (slice(1, None),)])
    return total


def row_chunks(rows: np.ndarray, width: int) -> Iterator[np.ndarray]:
    return (rows[part] for part in slices(len(rows), width))


def _as_run(members: np.ndarray) -> slice | np.ndarray:
    """One stratum's rising row numbers, if without a gap, are read faster as a slice."""
    flat = members.ravel()
    unbroken = len(flat) == members.shape[-1] == flat[-1] - flat[0] + 1
    return slice(flat[0], flat[-1] + 1) if unbroken else flat


@dataclass(frozen=True)
class Predictor:
    """Rows come centred, and `theta`, `cov` and the moments are in their units."""

    table: RiskTable
    increments: Increments
    estimate: np.ndarray  # [times]: the increments of the estimate itself, in units of 1/n′
    theta: np.ndarray
    cov: np.ndarray
    # With time-varying effects: each parameter's design column, and its multiplier at each time.
    columns: np.ndarray | None = None
    multipliers: np.ndarray | None = None

    def strata_of(self, rows: NewRows) -> Iterator[tuple[int, np.ndarray]]:
        complete = np.flatnonzero(~np.isnan(rows.offset))
        groups = [complete]
        if rows.stratum.any():
            complete = complete[np.argsort(rows.stratum[complete], kind="stable")]
            groups = np.split(complete, np.flatnonzero(np.diff(rows.stratum[complete])) + 1)
        return ((rows.stratum[members[0]], members) for members in groups if len(members))

    def grid(self, rows: NewRows, times: Numbers) -> tuple[np.ndarray, Pair | None]:
        """Give the times, by default the strata's events; and then also each curve's span."""
        table = self.table
        used = np.unique(table.time[np.isin(table.stratum, rows.stratum)])
        span = (table.begin[rows.stratum], table.end[rows.stratum]) if times is None else None
        return read_times(used if times is None else times, len(rows.offset)), span

    def scaled(self, stratum: int) -> tuple[float, np.ndarray, Increments]:
        """Give a typical score in the stratum, and the increments for a row with that score."""
        part = self.table.part(stratum)
        log_effective = self.table.log_effective[part]
        typical = float(np.median(log_effective)) if len(log_effective) else 0.0
        return typical, *self._for_scores(part, typical)

    def _for_scores(
        self, part: slice | np.ndarray, score: float | np.ndarray
    ) -> tuple[np.ndarray, Increments]:
        unit = np.exp(score - self.table.log_effective[part])
        hazard, variance, moment = (values[part] for values in self.increments)
        scaled = Increments(hazard * unit, variance * unit**2, moment * unit[..., None])
        return self.estimate[part] * unit, scaled

    def _typical_of(self, like: LikeStrata) -> np.ndarray:
        """Give a typical score in each stratum: ``[strata, 1]``."""
        if not like.part.size:
            return np.zeros((len(like.strata), 1))
        return np.median(self.table.log_effective[like.part], axis=1, keepdims=True)

    def _risk(self, rows: NewRows, members: np.ndarray, typical: float | np.ndarray) -> Pair:
        run = _as_run(members)
        x = rows.x[run]
        score = (x @ self.theta + rows.offset[run]).reshape(members.shape)
        return x.reshape(*members.shape, x.shape[1]), np.exp(score - typical)[..., None]

    def _variance(
        self, x: np.ndarray, sums: Increments, since: Increments | None = None
    ) -> np.ndarray:
        """Give the variance over r², of the sums less each row's own sums `since` its start.

        All may have a leading axis of strata.
        """
        spread, hazard = (self.cov @ x.mT).mT, sums.hazard[..., None, :]  # laid out as x is
        own = np.einsum("...j,...j->...", spread, x)[..., None]
        shared = sums.variance + np.sum((sums.moment @ self.cov) * sums.moment, axis=-1)
        variance = shared[..., None, :] + hazard * (hazard * own - spread @ (2 * sums.moment.mT))
        if since is not None:
            earlier = since.hazard[..., None] * x - since.moment
            turned = earlier @ self.cov
            cross = hazard * np.sum(turned * x, axis=-1, keepdims=True) - turned @ sums.moment.mT
            variance += (np.sum(turned * earlier, axis=-1) - since.variance)[..., None] - 2 * cross
        return np.maximum(variance, 0)

    def _design(self, part: slice | np.ndarray, x: np.ndarray) -> np.ndarray:
        return x if self.multipliers is None else x[..., self.columns] * self.multipliers[part]

    def _along(
        self, part: slice | np.ndarray, x: np.ndarray, offset: np.ndarray
    ) -> tuple[np.ndarray, Increments]:
        """Give the increments of one subject whose covariates are `x` at each of the times."""
        x = self._design(part, x)
        estimate, (hazard, variance, moment) = self._for_scores(part, x @ self.theta + offset)
        return estimate, Increments(hazard, variance, hazard[:, None] * x - moment)

    def _total(self, estimate: np.ndarray, own: Increments, count: np.ndarray) -> Pair:
        variance, gradient = (running_total(values)[count] for values in own[1:])
        se = np.sqrt(variance + standard_errors(gradient, self.cov) ** 2)
        return running_total(estimate)[count], se

    def cumulative(self, rows: NewRows, times: np.ndarray, given: np.ndarray | None) -> Pair:
        """Sum the hazard over (given, t]."""
        hazard, se = (np.full((len(rows.x), len(times)), np.nan) for _ in range(2))
        for like in like_strata(self.table, rows, len(times) + len(self.theta)):
            count = search(self.table.time[like.part], times[None])
            skipped = (
                None if given is None else search(self.table.time[like.part], given[like.members])
            )
            fill = self._fill_together if self.multipliers is None else self._fill_each
            fill((hazard, se), rows, like, count, skipped)
        return hazard, se

    def _fill_each(
        self,
        out: Pair,
        rows: NewRows,
        like: LikeStrata,
        count: np.ndarray,
        skipped: np.ndarray | None,
    ) -> None:
        """`count` and `skipped` are the event times up to each time, and up to each row's start."""
        for at, row in np.ndenumerate(like.members):
            part, skip = self.table.part(like.strata[at[0]]), 0 if skipped is None else skipped[at]
            own = self._along(slice(part.start + skip, part.stop), rows.x[row], rows.offset[row])
            out[0][row], out[1][row] = self._total(*own, np.maximum(count[at[0]] - skip, 0))

    def _fill_together(
        self,
        out: Pair,
        rows: NewRows,
        like: LikeStrata,
        count: np.ndarray,
        skipped: np.ndarray | None,
    ) -> None:
        (hazard, se), typical, times = out, self._typical_of(like), count.shape[1]
        estimate, increments = self._for_scores(like.part, typical)
        certain = running_total(np.isinf(estimate), 1)
        total = running_total(np.where(np.isinf(estimate), 0, estimate), 1)
        totals = [running_total(values, 1) for values in increments]
        sums = Increments(*(pick(values, count) for values in totals))

        def between(values: np.ndarray, skip: np.ndarray) -> np.ndarray:
            return pick(values, count)[:, None] - pick(values, skip)[..., None]

        for at in slices(like.members.shape[1], times + len(self.theta)):
            members = like.members[:, at]
            (x, risk), run = self._risk(rows, members, typical), _as_run(members)
            skip = np.zeros((len(count), 1), int) if skipped is None else skipped[:, at]
            since = None if skipped is None else Increments(*(pick(v, skip) for v in totals))
            begun = count[:, None] > skip[..., None]
            value = np.where(begun, risk * between(total, skip), 0)
            error = np.where(begun, risk * np.sqrt(self._variance(x, sums, since)), 0)
            value = np.where(between(certain, skip) > 0, np.inf, value)
            hazard[run], se[run] = (part.reshape(members.size, times) for part in (value, error))

    def smoothed(
        self,
        rows: NewRows,
        times: np.ndarray,
        smoother: Callable[[int], Smoother],
        probability: bool,
    ) -> Pair:
        """Smooth the increments or, with `probability`, the chances 1 - exp(-increment)."""
        rate, se = (np.full((len(rows.x), len(times)), np.nan) for _ in range(2))
        for stratum, members in self.strata_of(rows):
            smooth = smoother(stratum).apply
            if self.multipliers is not None:
                for row in members:
                    estimate, own = self._along(
                        self.table.part(stratum), rows.x[row], rows.offset[row]
                    )
                    rate[row] = smooth(times, -np.expm1(-estimate) if probability else estimate)
                    spread = standard_errors(smooth(times, own.moment), self.cov)
                    se[row] = np.sqrt(smooth(times, own.variance, True) + spread**2)
                continue
            typical, estimate, (hazard, variance, moment) = self.scaled(stratum)
            sums = Increments(
                smooth(times, hazard), smooth(times, variance, True), smooth(times, moment)
            )
            for chunk in row_chunks(members, len(times) + len(estimate) * probability):
                x, risk = self._risk(rows, chunk, typical)
                se[chunk], rate[chunk] = risk * np.sqrt(self._variance(x, sums)), risk * sums.hazard
                if probability:
                    rate[chunk] = smooth(times, -np.expm1(-estimate[:, None] * risk.T)).T
        return np.maximum(rate, 0), se

    def path(
        self, rows: NewRows, start: np.ndarray, stop: np.ndarray, times: np.ndarray | None
    ) -> tuple[np.ndarray, Pair]:
        """Follow one subject through consecutive (start, stop] rows."""
        pieces = []
        for stratum, begin, end in zip(rows.stratum, start, stop, strict=True):
            part = self.table.part(stratum)
            pieces.append(
                part.start
                + np.arange(*np.searchsorted(self.table.time[part], [begin, end], "right"))
            )
        met, row = np.concatenate(pieces), np.repeat(np.arange(len(pieces)), [*map(len, pieces)])
        times = self.table.time[met] if times is None else times
        count = np.searchsorted(self.table.time[met], times, "right")
        hazard, se = self._path_total(met, rows.x[row], rows.offset[row], count)
        return times, (hazard[None], se[None])

    def _path_total(
        self, met: np.ndarray, x: np.ndarray, offset: np.ndarray, count: np.ndarray
    ) -> Pair:
        return self._total(*self._along(met, x, offset), count)

    def variance_of(self, gradient: np.ndarray, baseline: np.ndarray) -> np.ndarray:
        """Give the variance of m estimates, from ``[m, p]`` and ``[times, m]`` derivatives."""
        return self.increments.variance @ baseline**2 + standard_errors(gradient, self.cov) ** 2

    def median(self, rows: NewRows) -> np.ndarray:
        """Find where survival reaches one half; the middle of a plateau at exactly one half."""
        median = np.full(len(rows.x), np.nan)
        for like in like_strata(self.table, rows, len(self.theta) + 1):
            time = np.c_[self.table.time[like.part], self.table.end[like.strata]]
            if self.multipliers is not None:
                for (own, _), row in np.ndenumerate(like.members):
                    estimate = self._along(like.part[own], rows.x[row], rows.offset[row])[0]
                    total = np.cumsum(estimate)[None]
                    median[row] = _halfway(time[own, None], total, np.ones((1, 1))).item()
                continue
            typical = self._typical_of(like)
            total = np.cumsum(self._for_scores(like.part, typical)[0], axis=1)
            for at in slices(like.members.shape[1], len(self.theta) + 1):
                members = like.members[:, at]
                median[members] = _halfway(
                    time, total, self._risk(rows, members, typical)[1][..., 0]
                )
        return median


def _halfway(time: np.ndarray, hazard: np.ndarray, risk: np.ndarray) -> np.ndarray:
    """By stratum: `time` has the end of follow-up after the times of the cumulative `hazard`."""
    reached, below = (search(hazard, (np.log(2) + s) / risk, "left") for s in (-2e-9, 2e-9))
    return np.where(
        reached < hazard.shape[1], (pick(time, reached) + pick(time, below)) / 2, np.nan
    )
