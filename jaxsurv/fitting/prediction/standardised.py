"""Average a fit's predictions over a population, under each setting of some columns."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from numbers import Real
from typing import ClassVar

import numpy as np
import pandas as pd

from jaxsurv.binning import slices
from jaxsurv.data.given import Numbers
from jaxsurv.data.population import Population
from jaxsurv.engine.devices import Addresses, back_on
from jaxsurv.errors import DataError, quietly, require_choice, warn
from jaxsurv.fitting.prediction.estimate import Estimate, Influence, totals_by_unit
from jaxsurv.fitting.prediction.front import followed_until, required_influence, thinned, with_given
from jaxsurv.fitting.prediction.predictor import Patients, Predictor, Question
from jaxsurv.memory import require_memory
from jaxsurv.results import curves
from jaxsurv.results.confidence import CONF, log_limits
from jaxsurv.results.curves import About, Curves, Source, Target, read_times
from jaxsurv.results.means import contrast_table, mean_table, read_tau
from jaxsurv.results.report import Report, Reported

_GRID_POINTS = 51
# Turns the settings' averages into the results.
Summary = Callable[[list[Estimate]], list[Estimate]]


def _differences(averages: list[Estimate]) -> list[Estimate]:
    return [later - averages[0] for later in averages[1:]]


def _ratios(averages: list[Estimate]) -> list[Estimate]:
    return [later / averages[0] for later in averages[1:]]


def _both(averages: list[Estimate]) -> list[Estimate]:
    pairs = zip(_differences(averages), _ratios(averages), strict=True)
    return [contrast for pair in pairs for contrast in pair]


@dataclass(frozen=True, eq=False)
class _Averages:
    """The model and the population's rows under each setting, which are encoded only once."""

    model: Predictor
    population: Population
    settings: list[Patients]

    @cached_property
    def influence(self) -> Influence | None:
        return self.model.influence()

    def at(
        self, question: Question, complement: np.ndarray | None
    ) -> Iterator[tuple[slice, list[Estimate]]]:
        """Yield runs of times, with each setting's average or else its `complement`, less that."""
        errors, share = self.model.errors, self.population.share
        fitted = 0 if self.influence is None else len(self.influence.labels)
        cells = 0 if errors is None else len(errors.noise.stratum)
        width = len(self.settings) * max(len(share), fitted, cells)
        for run in slices(len(question.times), width // 32):
            averages = []
            for patients in self.settings:
                found = self._average(patients, question._replace(times=question.times[run]))
                np.subtract(found.by_row, found.value, out=found.by_row)
                if complement is not None:
                    rest = complement[run] - found.value
                    # The shares add to 1 only up to round-off, which must not pass for a risk.
                    found = found.mapped(np.where(rest < 1e-12 * complement[run], 0, rest), -1.0)
                averages.append(found)
            yield run, averages

    def _average(self, patients: Patients, question: Question) -> Estimate:
        if self.model.errors is not None:
            return self.model.average(patients, self.population.share, question)
        by_row, none = self.model.each(patients, question)[0], np.zeros((0, len(question.times)))
        return Estimate(self.population.share @ by_row, none, none, none, by_row)

    @cached_property
    def _one_row_each(self) -> bool:
        return np.array_equal(self.population.unit, np.arange(len(self.population.unit)))

    def by_unit(self, estimate: Estimate) -> np.ndarray:
        """A fitted unit moves both the fit and the population. Others move only the population."""
        population = self.population
        totals = estimate.by_row * (population.share / np.sqrt(population.counts))[:, None]
        fitted = 0 if self.influence is None else len(self.influence.labels)
        if not (self._one_row_each and len(totals) >= fitted):
            totals = totals_by_unit(population.unit, totals, fitted)
        if self.influence is not None:
            totals[:fitted] += self.influence.on(estimate.by_parameter, estimate.by_increment)
        return totals

    def variance(self, estimate: Estimate) -> np.ndarray:
        if self.model.errors is None:
            return np.full(len(estimate.value), np.nan)
        totals = self.by_unit(estimate)
        variance = np.einsum("um,um->m", totals, totals)
        return variance + (self.model.errors.variance(estimate) if self.influence is None else 0)


@dataclass(frozen=True, repr=False, eq=False)
class Comparison(Reported):
    """Each later setting is compared with the first.

    By default `times` are up to 256 of the event times or, for a parametric fit, a grid; and `tau`
    is the last time to which every row is followed. With `given`, a time, each row's prediction is
    conditional on no event by then. Errors count the coefficients, the baseline and the sampling
    of the population's rows.
    """

    _make_model: Callable[[], Predictor]
    _population: Population
    _given: np.ndarray | None  # [rows]
    _level: float
    _extend: bool
    _alerts: tuple[str, ...]
    _about: About
    _devices: Addresses  # those of the fit
    _target: Target | None = None
    _state: int = 0  # of the model's, whose chance is averaged
    _check_given: Callable[[float], None] | None = None  # for a model that takes none
    _METHODS: ClassVar[str]

    def difference(self, times: Numbers = None, *, given: float | None = None) -> Curves:
        """Give the risk difference, as ``[settings - 1, times]``."""
        return self._from(given)._curves("risk difference", times, _differences)

    def ratio(self, times: Numbers = None, *, given: float | None = None) -> Curves:
        """Give the risk ratio, as ``[settings - 1, times]``, with limits from its logarithm."""
        return self._from(given)._curves("risk ratio", times, _ratios)

    def _from(self, given: float | None) -> "Comparison":
        if given is None:
            return self
        if self._check_given is not None:
            self._check_given(given)
        if self._given is not None or not (isinstance(given, Real) and np.isfinite(float(given))):
            raise DataError(
                f"Here `given` must be one finite time; got {given!r}. For a column of times, pass "
                "it to `standardise`, and not again."
            )
        return replace(self, _given=np.full(len(self._population.share), float(given)))

    def __getstate__(self) -> dict[str, object]:
        return {name: part for name, part in vars(self).items() if name != "_averages"}

    @cached_property
    def _averages(self) -> _Averages:
        population = self._population
        columns = len(population.settings) * population.encoder.width
        require_memory(8.0 * len(population.share) * columns, "These settings", "Pass fewer.")
        with back_on(self._devices):
            model = self._make_model()
            with quietly():  # `standardise` has warned already
                rows = [
                    model.patients(population.rows(at)) for at in range(len(population.settings))
                ]
        if not all(patients.complete.all() for patients in rows):
            raise DataError(
                "Some of these rows are in strata whose baseline the file left out, for too few "
                "events. Drop those rows, or save the fit with `exact=True`."
            )
        return _Averages(
            model, population, [with_given(patients, self._given) for patients in rows]
        )

    @property
    def _span(self) -> tuple[float, float]:
        """The first origin of any row, and the last time at which all have a prediction."""
        spans = [self._averages.model.follow_up(rows) for rows in self._averages.settings]
        begin = min(first.min() for first, _ in spans) if self._given is None else self._given.min()
        return begin, min(last.min() for _, last in spans)

    def _labels(self, summary: Summary) -> pd.Index:
        first, *later = labels = self._population.labels
        if summary is list:
            return labels
        if not later:
            raise DataError('A comparison needs two or more settings, as in {"treated": [0, 1]}.')
        return pd.Index([f"{label} vs {first}" for label in later], name=labels.name)

    def _curves(
        self, quantity: str, times: Numbers, summary: Summary, conf: str = "log-log"
    ) -> Curves:
        require_choice("conf", conf, CONF)
        labels = self._labels(summary)
        model = self._averages.model
        begin, end = self._span
        span, source, count = None, Source(), len(labels)
        if times is None:
            jumps = np.unique(np.concatenate([*map(model.default_times, self._averages.settings)]))
            last = jumps.max(initial=0) if self._extend or np.isinf(end) else end
            jumps = jumps[(begin <= jumps) & (jumps <= last)]
            times = thinned(jumps, _GRID_POINTS) if np.isinf(end) else thinned(jumps)
            if model.smooth or len(times) < len(jumps):
                finer = partial(self._one_curve, quantity, conf)
                source = Source(None, finer, None if model.smooth else jumps, np.full(count, last))
            elif summary is list:
                span = np.full(count, begin), np.full(count, last)
        question = Question("chance", read_times(times, count), self._state)
        # A model of one kind of event gives survival, even if the event is a cause.
        flipped = self._of_one_event and not quantity.endswith("survival")
        complement = np.ones(len(question.times)) if flipped else None
        value, se = self._estimate(question, complement, summary, count)
        about = (question.times, value, se, labels)
        if summary is list:
            found = curves.probability_curves(quantity, *about, conf, self._level, span)
        elif summary is _differences:
            found = curves.normal_curves(quantity, *about, self._level)
        else:
            limits = log_limits(value, se, self._level)
            found = Curves(question.times, value, se, *limits, labels, quantity, self._level)
        return replace(
            found,
            _target=self._target if summary is list else None,
            _about=self._about._replace(
                origin=np.full(count, begin),
                conditional=self._given is not None,
                interpolated=model.pooled,
            ),
            _source=replace(
                source, influence=partial(self._influence, question, complement, summary)
            ),
        )

    @property
    def _of_one_event(self) -> bool:
        return self._averages.settings[0].initial is None

    def _one_curve(self, quantity: str, conf: str, setting: int, times: np.ndarray) -> Curves:
        found = self._curves(quantity, times, list, conf)
        chosen = slice(setting, setting + 1)
        parts = {
            name: getattr(found, name)[chosen] for name in ("estimate", "se", "lower", "upper")
        }
        return replace(found, labels=found.labels[chosen], **parts)

    def _influence(
        self, question: Question, complement: np.ndarray | None, summary: Summary
    ) -> tuple[np.ndarray, pd.Index]:
        averages = self._averages
        with back_on(self._devices):
            labels = required_influence(
                averages.model, len(question.times) * len(averages.settings)
            ).labels
            parts = [
                np.stack([averages.by_unit(result) for result in summary(found)], axis=1)
                for _, found in averages.at(question, complement)
            ]
        values = np.concatenate(parts, axis=2)
        others = np.setdiff1d(self._population.unit, np.arange(len(labels)))
        if len(others):
            labels = labels.append(pd.Index([f"population {at + 1}" for at in range(len(others))]))
        return values[np.r_[: len(labels) - len(others), others]], labels

    def _means(self, tau: float | None, summary: Summary) -> pd.DataFrame:
        model = self._averages.model
        patients = self._averages.settings[0]
        labels = self._labels(summary)
        origin = (
            model.area_origin() if self._given is None else self._population.share @ self._given
        )
        latest = origin if self._given is None else self._given.max()
        tau = read_tau(tau, latest, followed_until(model, patients, np.array([self._span[1]])))
        is_cause = self._target is not None and self._of_one_event

        def from_zero(areas: list[Estimate]) -> list[Estimate]:
            """A restricted mean counts the time until `given` too; time lost is the rest."""
            if not self._of_one_event:
                return summary(areas)
            if self._given is not None:
                waits = (self._given - origin)[:, None]
                areas = [replace(a, value=a.value + origin, by_row=a.by_row + waits) for a in areas]
            return summary([a.mapped(tau - a.value, -1.0) if is_cause else a for a in areas])

        count = len(labels) * (1 if summary is list else 2)
        question = Question("area", np.array([tau]), self._state)
        value, se = (part[:, 0] for part in self._estimate(question, None, from_zero, count))
        if summary is list:
            return mean_table(value, se, tau, labels, self._level)
        return contrast_table(value, se, self._population.labels[1:], self._level)

    def _estimate(
        self, question: Question, complement: np.ndarray | None, summary: Summary, count: int
    ) -> tuple[np.ndarray, np.ndarray]:
        end = np.inf if self._extend else self._span[1]
        if (question.times > end).any():
            warn(
                f"Follow-up ends at {end:g} for some of the rows, so later results are NaN. Pass "
                "`extend=True` to `standardise` to carry each curve on at its last value."
            )
        value, se = np.full((2, count, len(question.times)), np.nan)
        known = np.flatnonzero(question.times <= end)
        question = question._replace(times=question.times[known])
        complement = None if complement is None else complement[known]
        with back_on(self._devices):
            for run, found in self._averages.at(question, complement):
                for at, result in enumerate(summary(found)):
                    value[at, known[run]] = result.value
                    se[at, known[run]] = np.sqrt(self._averages.variance(result))
        return value, np.where(np.isnan(value), np.nan, se)

    def _report(self) -> Report:
        population, labels = self._population, self._population.labels
        settings = "; ".join(map(str, labels))
        averaged = f"Averaged over {len(population.share):,} rows"
        header = [
            settings if labels.name is None else f"{labels.name} = {settings}",
            f"{averaged}, weighted" if np.ptp(population.share) else averaged,
        ]
        footer = [f"For the estimates, call `difference`, `ratio`, {self._METHODS}."]
        return Report(
            "Standardised predictions", header, None, footer, list(population.notes), self._alerts
        )


@dataclass(frozen=True, repr=False, eq=False)
class Standardised(Comparison):
    """What `standardise` returns for one kind of event. A risk is one minus survival."""

    _METHODS = "`survival` or `restricted_mean`"

    def survival(
        self, times: Numbers = None, *, given: float | None = None, conf: str = "log-log"
    ) -> Curves:
        """Give the adjusted survival under each setting, as ``[settings, times]``."""
        quantity = "net survival" if self._about.excess else "survival"
        return self._from(given)._curves(quantity, times, list, conf)

    def restricted_mean(
        self, tau: float | None = None, *, given: float | None = None
    ) -> pd.DataFrame:
        """Estimate the mean of min(T, tau): the area under each adjusted curve.

        Returns:
            A row per setting: ``estimate``, ``se``, ``lower``, ``upper`` and ``tau``.
        """
        return self._from(given)._means(tau, list)

    def compare_restricted_means(
        self, tau: float | None = None, *, given: float | None = None
    ) -> pd.DataFrame:
        """Compare the restricted means, in the same table as after `kaplan_meier`."""
        return self._from(given)._means(tau, _both)


@dataclass(frozen=True, repr=False, eq=False)
class StandardisedIncidence(Comparison):
    """What `standardise` returns for competing events. A risk is one cause's incidence."""

    _METHODS = "`incidence` or `time_lost`"

    def incidence(
        self, times: Numbers = None, *, given: float | None = None, conf: str = "log-log"
    ) -> Curves:
        """Give the adjusted cumulative incidence under each setting, as ``[settings, times]``."""
        return self._from(given)._curves("cumulative incidence", times, list, conf)

    def time_lost(self, tau: float | None = None, *, given: float | None = None) -> pd.DataFrame:
        """Estimate the mean time lost to the cause by `tau`, in a row for each setting."""
        return self._from(given)._means(tau, list)

    def compare_time_lost(
        self, tau: float | None = None, *, given: float | None = None
    ) -> pd.DataFrame:
        """Compare the times lost, in the table of `compare_restricted_means`."""
        return self._from(given)._means(tau, _both)


@dataclass(frozen=True, repr=False, eq=False)
class StandardisedState(Comparison):
    """What `standardise` returns after `multistate`. A risk is the chance of being in one state."""

    _METHODS = "`probability` or `time_in_state`"

    def probability(
        self, times: Numbers = None, *, given: float | None = None, conf: str = "log-log"
    ) -> Curves:
        """Give the adjusted probability under each setting, as ``[settings, times]``."""
        return self._from(given)._curves("probability", times, list, conf)

    def time_in_state(
        self, tau: float | None = None, *, given: float | None = None
    ) -> pd.DataFrame:
        """Estimate the mean time in the state up to `tau`, in a row for each setting."""
        return self._from(given)._means(tau, list)

    def compare_time_in_state(
        self, tau: float | None = None, *, given: float | None = None
    ) -> pd.DataFrame:
        """Compare the times in the state, in the table of `compare_restricted_means`."""
        return self._from(given)._means(tau, _both)
