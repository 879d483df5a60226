"""Evaluate a continuous-time model for new rows, and check that it is a hazard for them."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self, cast

import jax
import numpy as np

from jaxsurv.data.given import Column
from jaxsurv.data.new_rows import NewRows
from jaxsurv.engine.delta import mean_on_grid, on_grid
from jaxsurv.errors import ConvergenceWarning, DataError, warn
from jaxsurv.fitting.prediction.estimate import Errors, Estimate, Influence
from jaxsurv.fitting.prediction.groups import GroupEffects, split_groups
from jaxsurv.fitting.prediction.predictor import Patients, Predictor, Question, one_patient
from jaxsurv.models.continuous import by_score, in_groups, validity
from jaxsurv.models.continuous.hazards import (
    Differentiated,
    Hazard,
    Integrated,
    Subject,
)
from jaxsurv.models.continuous.log_linear import LogLinear
from jaxsurv.models.continuous.quantities import (
    InTime,
    Quantity,
    area_rule,
    shared_grid,
)
from jaxsurv.models.continuous.royston_parmar import RoystonParmar
from jaxsurv.results.estimates import Estimates

# How many times the length of follow-up to search, before believing that a row never fails.
_LONG_AFTER = 1e6


_MANY_ROWS = 10_000
# The other steps halve the bracket, and are enough by themselves.
_MOST_STEPS, _INTERPOLATED_STEPS = 75, range(7, 30)
_NAMES = {
    "cumulative": "cumulative",
    "rate": "hazard",
    "chance": "survival",
    "area": "restricted mean",
}


@dataclass(frozen=True, kw_only=True)
class Subjects(Patients):
    """Such a hazard takes a row whole, and not by a few scores."""

    rows: NewRows
    group: np.ndarray | None = None  # the frailty group whose effect has an error of its own

    def take(self, rows: np.ndarray) -> Self:
        group = None if self.group is None else self.group[rows]
        taken = NewRows(*(part[rows] for part in self.rows))
        return replace(super().take(rows), rows=taken, group=group)


@dataclass(frozen=True)
class ContinuousPredictor(Predictor):
    """Each row's value at each time is differentiated in the parameters."""

    hazard: Hazard
    estimates: Estimates
    basis: InTime
    horizon: float
    influence: Callable[[], Influence | None]
    groups: GroupEffects | None = None
    smooth = True

    @property
    def errors(self) -> Errors:  # type: ignore[override]
        if self.groups is None:
            return Errors(self.estimates.cov)
        return Errors(self.estimates.cov, groups=self.groups.own)

    def with_frailties(self, groups: GroupEffects) -> "ContinuousPredictor":
        hazard, estimates = in_groups.extended(self.hazard, self.estimates, groups)
        return replace(self, hazard=hazard, estimates=estimates, groups=groups)

    def grid(self) -> np.ndarray:
        return np.linspace(0, self.horizon, 201)

    def patients(self, rows: NewRows) -> Subjects:
        complete, strata = ~np.isnan(rows.offset), rows.stratum[:, None]
        x, members = split_groups(rows.x, len(complete))
        x, group = x[:], None
        if self.groups is not None:
            x = in_groups.extended_design(x, members, self.estimates.values, self.groups)
            group = members[:, self.groups.longest] if members.shape[1] else None
        return Subjects(rows.labels, complete, strata, [], rows=rows._replace(x=x), group=group)

    def follow_up(self, patients: Patients) -> tuple[np.ndarray, np.ndarray]:
        return np.zeros(len(patients)), np.full(len(patients), np.inf)

    def default_times(self, patients: Patients) -> np.ndarray:
        return self.grid()

    def _function(
        self, name: str, rows: NewRows, times: np.ndarray, given: np.ndarray | None
    ) -> tuple:
        """Give what `on_grid` takes: the function, the rows, and what they share."""
        rule = area_rule(times[0], self.horizon) if name == "restricted mean" else None
        name = "later area" if rule is not None and given is not None else name
        given = np.zeros(len(rows.x)) if given is None else np.maximum(given, 0)
        shared = shared_grid(self.basis, times, given, self.estimates.values, rule is not None)
        return Quantity(self.hazard, name, rule), (Subject(*rows[:3]), given), shared

    def evaluate(
        self, name: str, rows: NewRows, times: np.ndarray, given: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        function, subjects, shared = self._function(name, rows, times, given)
        theta, cov = self.estimates.values, self.estimates.cov
        if name == "restricted mean" and given is None and len(rows.x) > _MANY_ROWS:
            value, se, done = by_score.interpolated(
                function, self.estimates, subjects[0], times, shared
            )
            if not done.all():
                others = jax.tree.map(lambda part: part[~done], subjects)
                value[~done], se[~done] = on_grid(function, theta, cov, others, times, shared)
        else:
            value, se = on_grid(function, theta, cov, subjects, times, shared)
        missing = np.isnan(rows.offset)
        value[missing] = se[missing] = np.nan
        se[np.isinf(value)] = np.nan
        return value, se

    def each(self, patients: Patients, question: Question) -> tuple[np.ndarray, np.ndarray]:
        rows, times = cast(Subjects, patients).rows, question.times
        rows = rows._replace(offset=np.where(patients.complete, rows.offset, np.nan))
        value, se = self.evaluate(_NAMES[question.kind], rows, times, patients.given)
        start = 0 if patients.given is None else np.maximum(patients.given, 0)
        undefined = np.isnan(value) & ((times > 0) | (question.kind != "rate"))
        negative = (value < -validity.ROUND_OFF) & (question.kind == "cumulative")
        impossible = self.vet(
            rows, start, times.max(initial=0), undefined.any(axis=1), negative.any(axis=1)
        )
        if question.kind == "rate":
            value[:, times < 0] = se[:, times < 0] = np.nan
        elif question.kind == "area":
            value[impossible] = se[impossible] = np.nan
        elif isinstance(
            self.hazard.core, Differentiated | RoystonParmar
        ):  # survival is never above 1
            value[negative] = se[negative] = np.nan
            np.maximum(value, 0, out=value)
        return value, se

    def average(self, patients: Patients, share: np.ndarray, question: Question) -> Estimate:
        rows, times = cast(Subjects, patients).rows, question.times
        function, subjects, shared = self._function(
            _NAMES[question.kind], rows, times, patients.given
        )
        total = self.total(function, subjects, share, times, shared, cast(Subjects, patients).group)
        most = {"chance": 1.0, "area": times.max(initial=0)}.get(question.kind, np.inf)
        _require_possible(total.by_row <= most * (1 + 1e-6))
        return total

    def total(
        self,
        function: Quantity,
        subjects: tuple,
        share: np.ndarray,
        times: np.ndarray,
        shared: object,
        group: np.ndarray | None,
    ) -> Estimate:
        """Add up a quantity over rows, each with its `share`."""
        rows = (self.estimates.values, subjects, share, times, shared)
        by_row, gradient = mean_on_grid(function, *rows)
        by_group = np.zeros((len(self.errors.groups), len(times)))
        if group is not None:  # groups' own errors are independent, so no one parameter will do
            gradient[:, -1], slopes = 0, mean_on_grid(in_groups.SlopeInEffect(function), *rows)[0]
            np.add.at(by_group, group, share[:, None] * slopes)
        return Estimate(share @ by_row, gradient.T, by_group[:0], by_group, by_row)

    def along(
        self, pieces: Patients, start: np.ndarray, stop: np.ndarray
    ) -> tuple[Predictor, Patients]:
        rows = cast(Subjects, pieces).rows
        _require_possible(~self.vet(rows, start, stop, np.zeros(len(pieces), bool)))
        span, group = np.maximum([start, stop], 0), cast(Subjects, pieces).group
        return _Path(self, Subject(*rows[:3]), span, group), one_patient(None)

    def vet(
        self,
        rows: NewRows,
        start: Column,
        stop: Column,
        undefined: np.ndarray,
        negative: object = False,
    ) -> np.ndarray:
        """Warn of rows whose hazard is impossible in (start, stop], or in the results at hand.

        Returns:
            The rows in which it does worse than start above zero.
        """
        hazard = self.hazard.core
        if not validity.can_fail(hazard):
            return np.zeros(len(rows.x), bool)
        subjects = Subject(*rows[:3])
        faults = validity.find_faults(
            hazard, self.estimates.values, subjects, start, stop, self.basis
        )
        faults[validity.UNDEFINED] |= undefined & ~np.isnan(rows.offset)
        faults[validity.NEGATIVE] |= negative
        if found := validity.describe(faults, rows.labels):
            warn(
                f"These predictions rest on an impossible hazard: {found}. Keep to covariates and "
                f"times like those fitted, or change the model. {validity.remedy(hazard)}",
                ConvergenceWarning,
            )
        return np.any([own for name, own in faults.items() if name != validity.NOT_ZERO], axis=0)

    def _bracket(
        self, rows: NewRows, target: np.ndarray, low: np.ndarray, given: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Go no further past follow-up than needed, since a long integral may be a costly one."""
        high = np.full(target.shape, np.log(self.horizon))
        for step in (1, 1, 2, 4, 8, 44):
            early = self.evaluate("cumulative", rows, np.exp(high), given)[0] < target
            if not early.any():
                break
            low, high = np.where(early, high, low), np.where(early, high + step, high)
        return low, high

    def quantiles(
        self, rows: NewRows, probs: np.ndarray, given: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Search in log time."""
        target = np.broadcast_to(-np.log1p(-probs), (len(rows.x), len(probs)))
        # A formula's splines may end with follow-up, and mean little beyond it.
        reach = 0 if isinstance(self.hazard.core, LogLinear) else 60
        low, high = (np.full(target.shape, np.log(self.horizon) + edge) for edge in (-60, reach))
        if isinstance(self.hazard.core, Integrated):
            low, high = self._bracket(rows, target, low, given)

        def excess(log_time: np.ndarray) -> np.ndarray:
            reached = self.evaluate("cumulative", rows, np.exp(log_time), given)[0]
            with np.errstate(divide="ignore", invalid="ignore"):
                return np.log(np.maximum(reached, 0) / target)

        low, high = _narrowed(excess, low, high)
        latest = np.minimum(np.exp(high), np.inf if reach else self.horizon)
        reached = self.evaluate("cumulative", rows, latest, given)[0]
        never, undefined = reached < target, np.isnan(reached)
        time = np.where(undefined, np.nan, np.exp(low))
        # By the implicit function theorem, the time's error is that of H over the hazard.
        with np.errstate(all="ignore"):
            se = (
                self.evaluate("cumulative", rows, np.exp(low), given)[1]
                / self.evaluate("hazard", rows, np.exp(low))[0]
            )
        searched = np.where(never, _LONG_AFTER * self.horizon, latest).max(axis=1, initial=0)
        negative = (reached < -validity.ROUND_OFF).any(axis=1)
        impossible = self.vet(
            rows,
            0 if given is None else np.maximum(given, 0),
            searched,
            undefined.any(axis=1),
            negative,
        )
        time[never], se[never | undefined] = np.inf if reach else np.nan, np.nan
        time[never & impossible[:, None]] = np.nan
        return time, se


def _narrowed(
    excess: Callable[[np.ndarray], np.ndarray], low: np.ndarray, high: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Close in on where `excess` stops being negative: by halves, and then by the Illinois rule."""
    below, above = np.full((2, *low.shape), np.nan)
    was_early, done = np.zeros((2, *low.shape), bool)
    for step in range(_MOST_STEPS):
        with np.errstate(all="ignore"):
            share = below / (below - above)
        interpolating = (share > 0) & (share < 1) & (step in _INTERPOLATED_STEPS)
        middle = low + (high - low) * np.where(interpolating, share, 0.5)
        found = excess(middle)
        early, hit = found < 0, abs(found) < 1e-14
        # An end that stays twice counts for half, so that the next point passes the root.
        stays = np.where(interpolating & (early == was_early), 0.5, 1)
        below, above = np.where(early, found, below * stays), np.where(early, above * stays, found)
        low = np.where(done | ~(early | hit), low, middle)
        high = np.where(done | early, high, middle)
        high = np.where(hit & ~done, middle + 1e-9, high)  # which is sure to have reached the level
        was_early, done = early, done | hit | (high - low < 3e-14)
        if done.all():
            break
    return low, high


def _require_possible(possible: np.ndarray) -> None:
    if not np.all(possible):
        raise DataError(
            "The model's hazard is negative or undefined for some of these rows. Keep to "
            "covariates and times like those fitted; `survival` names the rows."
        )


@dataclass(frozen=True)
class _Path(Predictor):
    """The cumulative hazard of one patient, as the sum of that of each piece of its path."""

    model: ContinuousPredictor
    pieces: Subject
    span: np.ndarray  # [2, pieces]
    group: np.ndarray | None
    smooth = True

    @property
    def errors(self) -> Errors:  # type: ignore[override]
        return self.model.errors

    def influence(self) -> Influence | None:  # type: ignore[override]
        return self.model.influence()

    def follow_up(self, patients: Patients) -> tuple[np.ndarray, np.ndarray]:
        return self.span[0, :1], self.span[1, -1:]

    def default_times(self, patients: Patients) -> np.ndarray:
        return np.union1d(np.linspace(self.span.min(), self.span.max(), 201), self.span)

    def average(self, patients: Patients, share: np.ndarray, question: Question) -> Estimate:
        model, times, theta = self.model, question.times, self.model.estimates.values
        shared = shared_grid(model.basis, times, self.span.ravel(), theta)
        pieces, ones = (self.pieces, tuple(self.span)), np.ones(self.span.shape[1])
        spread, hazard = None if model.groups is None else model.groups.spread, model.hazard
        hazard = hazard if spread is None else cast(in_groups.Averaged, hazard).inner
        total = model.total(Quantity(hazard, "piece"), pieces, ones, times, shared, self.group)
        total = total if spread is None else total.mapped(*spread(total.value))
        return replace(total, by_row=total.value[None])

    def each(self, patients: Patients, question: Question) -> tuple[np.ndarray, np.ndarray]:
        total = self.average(patients, np.ones(1), question)
        return total.value[None], np.sqrt(self.errors.variance(total))[None]
