"""Predictions when hazards are proportional, for any number of strata and `given` times at once.

A row's cumulative hazard is its risk times a difference between two running totals of the baseline.
So the work is in proportion to the results, however many event times there are. The general
`Stepped` is the tests' oracle, and answers every other question.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, cast

import numpy as np

from jaxsurv.binning import rank
from jaxsurv.engine.blocks import runs_of_rows
from jaxsurv.engine.protocols import PyTree
from jaxsurv.engine.transfers import row_by_row
from jaxsurv.estimators.baseline import Baseline
from jaxsurv.estimators.readout import share_elapsed
from jaxsurv.estimators.totals import totals_within
from jaxsurv.fitting.prediction.baseline_hazard import BaselineHazard
from jaxsurv.fitting.prediction.estimate import Errors, Estimate, Influence
from jaxsurv.fitting.prediction.predictor import Patients, Question
from jaxsurv.fitting.prediction.stepped import Stepped, no_influence, score_covariance

# A stratum with fewer results than this is not worth a matrix product of its own.
_FEW_RESULTS = 1024


def predictor_for(
    hazard: BaselineHazard,
    cov: np.ndarray | None,
    influence: Callable[[], Influence | None] = no_influence,
) -> Stepped:
    """Give the predictor for one baseline. Without the parameters' `cov`, it has no errors."""
    baseline, estimate = hazard.baseline, None
    kind = Proportional if hazard.proportional and hazard.effects is None else Stepped
    if baseline.estimate is not None:
        exact = replace(baseline, increment=baseline.estimate, estimate=None)
        estimate = kind([replace(hazard, baseline=exact)], None)
    if cov is None:
        return estimate or kind([hazard], None)
    errors = Errors(cov, baseline.noise, baseline.cross)
    return kind([hazard], errors, influence, None, estimate)


class _Place(NamedTuple):
    """Some times among the running totals: ``[1 or rows, m]`` positions, and shares of the next."""

    position: np.ndarray
    share: np.ndarray | None

    def read(self, totals: np.ndarray, *column: np.ndarray) -> np.ndarray:
        found = totals[self.position, *column]
        if self.share is None:
            return found
        following = totals[np.minimum(self.position + 1, len(totals) - 1), *column]
        share = self.share.reshape(self.share.shape + (1,) * (found.ndim - 2))
        return found + share * (following - found)

    def add(self, slopes: np.ndarray, values: np.ndarray) -> None:
        """Add ``[rows, m]`` slopes in what is read to the ``[totals, m]`` slopes."""
        values = values.sum(axis=0, keepdims=True) if len(self.position) == 1 else values
        column = np.arange(values.shape[1])
        if self.share is not None:
            following = np.minimum(self.position + 1, len(slopes) - 1)
            np.add.at(slopes, (following, column), values * self.share)
            values = values * (1 - self.share)
        np.add.at(slopes, (self.position, column), values)


def _inner(x: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Multiply ``[rows, p]`` by ``[1 or rows, m, p]``, to give ``[rows, m]``."""
    if len(values) == 1:
        return x @ values[0].T
    return x.__array_namespace__().einsum("np,nmp->nm", x, values)


class _Totals(NamedTuple):
    """The errors of a typical row's cumulative hazard."""

    gradient: np.ndarray  # [..., p]
    cross: np.ndarray  # [..., p]: the covariance of the increments' noise with the parameters
    covariance: np.ndarray  # [..., p]: the whole covariance with the parameters
    variance: np.ndarray


class _Curves(NamedTuple):
    """Some rows' cumulative hazards, as their risks times a typical row's."""

    risk: PyTree  # [rows, 1 or times]
    hazard: PyTree  # [1 or rows, times]
    slopes: PyTree  # [rows, p]: the score's derivative in the parameters


@row_by_row
def _with_errors(rows: tuple, shared: None) -> tuple[PyTree, None]:
    """Beside the curves are the errors of the typical row's, and the variance of each score."""
    (risk, hazard, slopes), covariance, variance, of_score = rows
    xp = risk.__array_namespace__()
    variance = variance + hazard * (hazard * of_score[:, None] + 2 * _inner(slopes, covariance))
    return (risk * hazard, risk * xp.sqrt(xp.maximum(variance, 0))), None


class _Averaged(NamedTuple):
    value: PyTree  # [rows, times]
    by_score: PyTree  # the weighted derivatives in each row's score, if its group needs them
    by_hazard: PyTree  # those in the typical row's hazard, if each row has its own


def _averaged(survival: bool, rows: tuple, apart: dict[str, PyTree]) -> tuple[_Averaged, tuple]:
    """Give each row's prediction, and the mean's derivatives in the parameters and the hazard."""
    (risk, hazard, slopes), share = rows
    xp, cumulative = risk.__array_namespace__(), risk * hazard
    value = xp.exp(-cumulative) if survival else cumulative
    slope = (-value if survival else xp.ones_like(value)) * share[:, None]
    by_score, by_hazard = slope * cumulative, slope * risk
    if xp is not np or not np.isfinite(by_score.sum()):  # as where nobody survives
        by_score, by_hazard = xp.nan_to_num(by_score), xp.nan_to_num(by_hazard)
    by_row = _Averaged(
        value, by_score if "score" in apart else None, by_hazard if "hazard" in apart else None
    )
    return by_row, (slopes.T @ by_score, by_hazard.sum(axis=0, keepdims=True))


@row_by_row
def _mean_survival(rows: tuple, apart: dict[str, None]) -> tuple[_Averaged, tuple]:
    return _averaged(True, rows, apart)


@row_by_row
def _mean_cumulative_hazard(rows: tuple, apart: dict[str, None]) -> tuple[_Averaged, tuple]:
    return _averaged(False, rows, apart)


@dataclass(frozen=True, eq=False)
class Proportional(Stepped):
    """Running totals have a first row of zero in each stratum."""

    @property
    def _baseline(self) -> Baseline:
        return cast(BaselineHazard, self.hazards[0]).baseline

    def _running(self, values: np.ndarray) -> np.ndarray:
        return self._with_zeros(totals_within(values, self._baseline.table.stratum))

    def _with_zeros(self, totals: np.ndarray) -> np.ndarray:
        return np.insert(totals, self._baseline.table.edges[:-1], 0, axis=0)

    @cached_property
    def _hazard(self) -> tuple[np.ndarray, np.ndarray]:
        """Total the finite increments, and count those after which nobody survives."""
        increments = self._baseline.increment * self._baseline.table.unit
        certain = np.isinf(increments)
        return self._running(np.where(certain, 0, increments)), self._running(1.0 * certain)

    @cached_property
    def _keys(self) -> tuple[np.ndarray, np.ndarray]:
        distinct, position = rank(self._baseline.table.time)
        return distinct, self._baseline.table.stratum * (len(distinct) + 1) + position + 1

    def _place(self, strata: np.ndarray, times: np.ndarray) -> _Place:
        table = self._baseline.table
        distinct, keys = self._keys
        strata = strata[:, None]
        wanted = strata * (len(distinct) + 1) + np.searchsorted(distinct, times, "right")
        passed = np.searchsorted(keys, wanted, "right")
        if table.opening is None or not len(keys):
            return _Place(passed + strata, None)
        step = np.minimum(passed, len(keys) - 1)
        share = share_elapsed(times, table.opening[step], table.time[step])
        return _Place(passed + strata, np.where(passed < table.edges[strata + 1], share, 0))

    def _runs(self, patients: Patients, times: int) -> Iterator[tuple[np.ndarray, list]]:
        """Yield strata, and runs of complete rows: all in that one stratum, or one in each."""
        strata = patients.strata[:, 0]
        width = times + patients.scores[0][0].slopes.shape[1]
        if patients.complete.all() and len(strata) and not np.ptp(strata):
            yield strata[:1], list(runs_of_rows(len(strata), width))
            return
        rows = np.flatnonzero(patients.complete)
        rows = rows[np.argsort(strata[rows], kind="stable")]
        sizes = np.bincount(strata[rows])
        large = sizes * times >= _FEW_RESULTS
        for stratum, end in zip(np.flatnonzero(large), np.cumsum(sizes)[large], strict=True):
            members = rows[end - sizes[stratum] : end]
            yield np.array([stratum]), [members[run] for run in runs_of_rows(len(members), width)]
        rows = rows[~large[strata[rows]]]
        for run in runs_of_rows(len(rows), times * (width - times + 1)):
            yield strata[rows[run]], [rows[run]]

    def _since(self, patients: Patients, rows: slice | np.ndarray) -> _Place | None:
        if patients.given is None:
            return None
        return self._place(patients.strata[rows, 0], patients.given[rows, None])

    def _cumulative(
        self, patients: Patients, rows: slice | np.ndarray, until: _Place, times: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, _Place | None]:
        """Give the rows' risks, a typical row's hazard over their times, and where those start.

        The risk is ``[rows, 1]`` or, to make it zero up to a `given` time, ``[rows, times]``.
        """
        typical = self._baseline.table.typical[patients.strata[rows, 0]]
        risk = np.exp(patients.scores[0][0].value[rows] - typical)[:, None]
        hazard, certain = map(until.read, self._hazard)
        if (since := self._since(patients, rows)) is not None and patients.given is not None:
            begun = times > patients.given[rows, None]
            earlier, already = map(since.read, self._hazard)
            hazard, certain = np.where(begun, hazard - earlier, 0), certain - already
            risk = risk * begun
        return risk, np.where(certain > 0, np.inf, hazard), since

    @cached_property
    def _totals(self) -> _Totals:
        assert self.errors is not None
        baseline, unit = self._baseline, self._baseline.table.unit[:, None]
        gradient = self._running(unit * baseline.slopes)
        cross = np.broadcast_to(0.0, gradient.shape)
        if baseline.cross is not None:
            cross = self._running(unit * baseline.cross)
        covariance = gradient @ self.errors.cov + cross
        variance = np.einsum("kp,kp->k", gradient, covariance + cross)
        return _Totals(
            gradient, cross, covariance, variance + self._with_zeros(baseline.running_variance)
        )

    def _errors_at(self, place: _Place) -> _Totals:
        assert self.errors is not None
        found = _Totals(*map(place.read, self._totals))
        if place.share is None:
            return found
        # Part of a step has the square of that part of its variance.
        baseline = self._baseline
        cross = 0 if self._baseline.cross is None else self._baseline.cross
        of_step = np.sum((baseline.slopes @ self.errors.cov + 2 * cross) * baseline.slopes, axis=1)
        of_step = (of_step + baseline.noise.diagonal()) * baseline.table.unit**2
        following = np.r_[self._with_zeros(of_step), 0][place.position + 1]
        spared = np.where(place.share != 0, place.share * (1 - place.share) * following, 0)
        return found._replace(variance=found.variance - spared)

    def _noise_between(self, patients: Patients, times: np.ndarray) -> np.ndarray:
        """Give the covariance of the noise up to `given` with that up to each time."""
        assert patients.given is not None
        table = self._baseline.table
        noise = self._baseline.noise.apart()
        strata = patients.strata[:, 0]
        found = np.zeros((len(patients), len(times)))
        since = self._since(patients, slice(None))
        assert since is not None
        late = np.flatnonzero(patients.complete & (since.read(self._hazard[0])[:, 0] != 0))
        starts, start = np.unique(patients.given[late], return_inverse=True)
        opening = table.time if table.opening is None else table.opening
        # Each of the starts, or else each of the times, takes one product with the covariance.
        ends = starts if len(starts) <= len(times) else times
        for run in noise.batches(len(ends)):
            weights = table.unit[:, None] * share_elapsed(
                ends[run], opening[:, None], table.time[:, None]
            )
            totals = self._running(table.unit[:, None] * noise.apply(weights))
            if ends is times:
                found[:, run] = since.read(totals)[:, 0]
            else:
                chosen = (run.start <= start) & (start < run.stop)
                until = self._place(strata[late[chosen]], times[None])
                found[late[chosen]] = until.read(totals, start[chosen, None] - run.start)
        return found

    def each(self, patients: Patients, question: Question) -> tuple[np.ndarray, np.ndarray]:
        if question.kind != "cumulative":
            return super().each(patients, question)
        times, errors = question.times, self.errors
        value, se = (np.full((len(patients), len(times)), np.nan) for _ in range(2))
        if errors is not None and patients.given is not None:
            between = self._noise_between(patients, times)
        for strata, runs in self._runs(patients, len(times)):
            until = self._place(strata, times[None])
            at_end = None if errors is None else self._errors_at(until)
            for rows in runs:
                risk, hazard, since = self._cumulative(patients, rows, until, times)
                if errors is None or at_end is None:
                    value[rows] = risk * hazard
                    continue
                score, variance = patients.scores[0][0].take(rows), at_end.variance
                if since is not None:
                    start = self._errors_at(since)
                    shared = _inner(start.gradient[:, 0], at_end.covariance) + between[rows]
                    shared += _inner(start.cross[:, 0], at_end.gradient)
                    shared += hazard * _inner(score.slopes, start.covariance)
                    variance = np.where(hazard != 0, variance + start.variance - 2 * shared, 0)
                curves = _Curves(risk, hazard, score.slopes)
                of_score = score_covariance(score, score, errors)
                found = _with_errors((curves, at_end.covariance, variance, of_score))[0]
                value[rows], se[rows] = found
        return value, se

    def average(self, patients: Patients, share: np.ndarray, question: Question) -> Estimate:
        if question.kind not in ("cumulative", "chance"):
            return super().average(patients, share, question)
        times, table = question.times, self._baseline.table
        total = self.nothing(patients, len(times))
        by_total = np.zeros((len(self._hazard[0]), len(times)))
        mean = _mean_survival if question.kind == "chance" else _mean_cumulative_hazard
        for strata, runs in self._runs(patients, len(times)):
            until = self._place(strata, times[None])
            for rows in runs:
                risk, hazard, since = self._cumulative(patients, rows, until, times)
                score = patients.scores[0][0].take(rows)
                wanted = {"score": score.group is not None, "hazard": len(hazard) > 1}
                wanted["hazard"] |= since is not None
                found, (by_parameter, by_hazard) = mean(
                    (_Curves(risk, hazard, score.slopes), share[rows]),
                    dict.fromkeys(name for name in wanted if wanted[name]),
                )
                total.by_row[rows] = found.value
                total.by_parameter[score.columns] += by_parameter
                if score.group is not None:
                    np.add.at(total.by_group, score.group, found.by_score)
                until.add(by_total, by_hazard if found.by_hazard is None else found.by_hazard)
                if since is not None:
                    since.add(by_total, -found.by_hazard)
        by_total = np.delete(by_total, table.edges[:-1] + np.arange(len(table.end)), axis=0)
        by_increment = table.unit[:, None] * totals_within(by_total, table.stratum, backward=True)
        by_parameter = total.by_parameter + self._baseline.slopes.T @ by_increment
        return Estimate(
            share @ total.by_row, by_parameter, by_increment, total.by_group, total.by_row
        )

    def median(self, patients: Patients) -> np.ndarray:
        if patients.given is not None:
            return super().median(patients)
        table, strata = self._baseline.table, patients.strata[:, 0]
        finite, certain = self._hazard
        stratum = np.repeat(np.arange(len(table.end)), np.diff(table.edges) + 1)
        totals = np.where(certain > 0, np.finfo(float).max, finite)
        scale = np.exp(table.typical[strata] - np.nan_to_num(patients.scores[0][0].value))
        time = np.insert(table.time, table.edges[:-1], table.begin)
        last = table.edges[strata + 1] + strata

        def first_above(hazard: float) -> np.ndarray:
            """Complex numbers sort by their real part first."""
            if len(table.end) == 1:
                return np.searchsorted(totals, hazard * scale)
            return np.searchsorted(
                stratum + 1j * totals, strata + 1j * np.minimum(hazard * scale, 1e300)
            )

        reached = first_above(np.log(2) - 2e-9)
        at = np.minimum(reached, last)
        if table.opening is not None:
            opening = np.insert(table.opening, table.edges[:-1], table.begin)
            with np.errstate(invalid="ignore", divide="ignore"):
                rest = (totals[at] - np.log(2) * scale) / (totals[at] - totals[at - 1])
                medians = time[at] - rest * (time[at] - opening[at])
        else:
            below = first_above(np.log(2) + 2e-9)
            medians = (
                time[at] + np.where(below > last, table.end[strata], time[np.minimum(below, last)])
            ) / 2
        return np.where((reached <= last) & patients.complete, medians, np.nan)
