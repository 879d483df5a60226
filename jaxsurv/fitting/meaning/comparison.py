"""Average a fit's predictions over a population, under each setting of some columns."""

from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from numbers import Real
from typing import ClassVar

import numpy as np
import pandas as pd

from jaxsurv.data.given import Numbers
from jaxsurv.data.new_rows import NewRows
from jaxsurv.data.population import Population
from jaxsurv.engine.devices import Addresses, back_on
from jaxsurv.errors import DataError, quietly, require_choice, warn
from jaxsurv.fitting.meaning.averaging import Average, Averager
from jaxsurv.memory import require_memory
from jaxsurv.results import curves
from jaxsurv.results.confidence import CONF, log_limits
from jaxsurv.results.curves import Curves, read_times
from jaxsurv.results.means import contrast_table, mean_table
from jaxsurv.results.report import Report, Reported

_CELLS_AT_ONCE = 1 << 21
# From the settings' [settings, m] averages: [results, m] values, and slopes [results, settings, m].
Summary = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


def _each(value: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return value, np.eye(len(value))[..., None] + 0 * value


def _differences(value: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    own = _each(value)[1]
    return value[1:] - value[0], own[1:] - own[0]


def _ratios(value: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    own, first = _each(value)[1], np.where(value[0] > 0, value[0], np.nan)
    ratio = value[1:] / first
    return ratio, (own[1:] - ratio[:, None] * own[0]) / first


@dataclass(frozen=True, repr=False, eq=False)
class Comparison(Reported):
    """Each later setting is compared with the first.

    By default `times` are up to 256 of the event times or, for a parametric fit, a grid. Errors
    count the coefficients, the baseline and the sampling of the population's rows.
    """

    _make_averager: Callable[[], Averager]
    _population: Population
    _level: float
    _extend: bool
    _alerts: tuple[str, ...]
    _devices: Addresses = ()  # those of the fit
    _OWN: ClassVar[str]

    def difference(self, times: Numbers = None) -> Curves:
        """Give the risk difference, as ``[settings - 1, times]``."""
        labels, (times, _) = self._compared(), self._times(times)
        value, se = self._estimate(times, lambda survival: _differences(1 - survival))
        return curves.normal_curves("risk difference", times, value, se, labels, self._level)

    def ratio(self, times: Numbers = None) -> Curves:
        """Give the risk ratio, as ``[settings - 1, times]``, with limits from its logarithm."""
        labels, (times, _) = self._compared(), self._times(times)
        value, se = self._estimate(times, lambda survival: _ratios(_risk(survival)))
        limits = log_limits(value, se, self._level)
        return Curves(times, value, se, *limits, labels, "risk ratio", self._level)

    def _curves(self, quantity: str, times: Numbers, conf: str) -> Curves:
        require_choice("conf", conf, CONF)
        times, span = self._times(times)
        value, se = self._estimate(times, _each)
        labels = self._population.labels
        spans = span and (np.full(len(labels), span[0]), np.full(len(labels), span[1]))
        value = value if quantity.endswith("survival") else _risk(value)
        found = curves.probability_curves(
            quantity, times, value, se, labels, conf, self._level, spans
        )
        return replace(found, _target=self._averager.target)

    def _means(self, tau: float, of_risk: bool) -> pd.DataFrame:
        value, se = (part[:, 0] for part in self._estimate(_horizon(tau), _each, area=True))
        value = tau - value if of_risk else value
        return mean_table(value, se, float(tau), self._population.labels, self._level)

    def _compare_means(self, tau: float, of_risk: bool) -> pd.DataFrame:
        def both(means: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            means = tau - means if of_risk else means
            pairs = zip(_differences(means), _ratios(means), strict=True)
            value, slopes = (np.stack(pair, 1).reshape(-1, *pair[0].shape[1:]) for pair in pairs)
            return value, slopes

        later = self._population.labels[1 : 1 + len(self._compared())]
        value, se = (part[:, 0] for part in self._estimate(_horizon(tau), both, area=True))
        return contrast_table(value, se, later, self._level)

    def __getstate__(self) -> dict[str, object]:
        return {name: part for name, part in vars(self).items() if name != "_averager"}

    @cached_property
    def _averager(self) -> Averager:
        return self._make_averager()

    def _arms(self) -> list[NewRows]:
        population = self._population
        columns = len(population.settings) * population.encoder.width
        require_memory(8.0 * len(population.share) * columns, "These settings", "Pass fewer.")
        with quietly():  # `standardise` has warned already
            return [population.rows(at) for at in range(len(population.settings))]

    def _compared(self) -> pd.Index:
        first, *later = labels = self._population.labels
        if not later:
            raise DataError('A comparison needs two or more settings, as in {"treated": [0, 1]}.')
        return pd.Index([f"{label} vs {first}" for label in later], name=labels.name)

    def _times(self, times: Numbers) -> tuple[np.ndarray, tuple[float, float] | None]:
        if times is not None:
            return read_times(times, len(self._population.settings)), None
        arms = self._arms()
        every = arms[0]._replace(stratum=np.unique(np.concatenate([a.stratum for a in arms])))
        (times, begin), end = self._averager.default_times(every), self._averager.end(every)
        end = times.max(initial=0) if self._extend or np.isinf(end) else end
        return times[times <= end], None if begin is None else (begin, end)

    def _estimate(
        self, times: np.ndarray, summary: Summary, area: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        with back_on(self._devices) if self._devices else nullcontext():
            return self._averaged(times, summary, area)

    def _averaged(
        self, times: np.ndarray, summary: Summary, area: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        averager, share, arms = self._averager, self._population.share, self._arms()
        end = np.inf if self._extend else min(map(averager.end, arms))
        if (times > end).any():
            warn(
                f"Follow-up ends at {end:g} for some of the rows, so later results are NaN. Pass "
                "`extend=True` to `standardise` to carry each curve on at its last value."
            )
        fitted = 0 if averager.fitting is None else len(averager.fitting.task.sample.stop)
        step = max(_CELLS_AT_ONCE // (len(arms) * max(len(share), fitted, averager.width())), 1)
        value, se = np.full((2, len(summary(np.ones((len(arms), 1)))[0]), len(times)), np.nan)
        known = np.flatnonzero(times <= end)
        for run in (known[at : at + step] for at in range(0, len(known), step)):
            averages = [averager.average(rows, share, times[run], area) for rows in arms]
            value[:, run], slopes = summary(np.array([share @ own.by_row for own in averages]))
            for at, own in enumerate(slopes):
                se[at, run] = np.sqrt(self._variance(_combined(averages, np.nan_to_num(own))))
        return value, se + 0 * value

    def _variance(self, average: Average) -> np.ndarray:
        averager, share = self._averager, self._population.share
        counts, unit = self._population.counts, self._population.unit
        sampling = share[:, None] * (average.by_row - share @ average.by_row)
        sampling /= np.sqrt(counts[:, None])
        if (influence := averager.influence(average)) is None:
            of_population = np.sum(_totals(unit, sampling, 0) ** 2, axis=0)
            return np.maximum(averager.variance(average), 0) + of_population
        assert averager.fitting is not None
        sample = averager.fitting.task.sample
        if sample.cluster is None and sample.resampled is not None:
            influence = _totals(sample.resampled.codes, influence, 0)
        # A fitted unit moves both the fit and the population. Any other moves only the population.
        totals = _totals(unit, sampling, len(influence))
        totals[: len(influence)] += influence
        return np.sum(totals**2, axis=0)

    def _report(self) -> Report:
        population, labels = self._population, self._population.labels
        named = f"{labels.name} = " * (labels.name is not None) + "; ".join(map(str, labels))
        weighted = ", weighted" * bool(np.ptp(population.share))
        header = [named, f"Averaged over {len(population.share):,} rows{weighted}"]
        footer = [f"For the estimates, call `difference`, `ratio`, {self._OWN}."]
        notes = list(population.notes)
        return Report("Standardised predictions", header, None, footer, notes, self._alerts)


def _risk(survival: np.ndarray) -> np.ndarray:
    """The shares add to 1 only up to round-off, which must not pass for a risk."""
    return np.where(survival > 1 - 1e-12, 0, 1 - survival)


def _horizon(tau: object) -> np.ndarray:
    if not (isinstance(tau, Real) and 0 < float(tau) < np.inf):
        raise DataError(f"`tau` must be a positive, finite time; got {tau!r}.")
    return np.array([float(tau)])


def _combined(averages: list[Average], slopes: np.ndarray) -> Average:
    used = [(own, slope) for own, slope in zip(averages, slopes, strict=True) if slope.any()]
    used = used or [(averages[0], slopes[0])]
    parts = [(a.by_row * s, a.gradient * s[:, None], a.baseline * s) for a, s in used]
    return Average(*(reduce(np.add, own) for own in zip(*parts, strict=True)))


def _totals(unit: np.ndarray, values: np.ndarray, least_units: int) -> np.ndarray:
    """Add up ``[rows, m]`` values within units: ``[units, m]``."""
    return np.column_stack([np.bincount(unit, column, least_units) for column in values.T])
