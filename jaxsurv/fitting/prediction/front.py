"""The one front for predictions: from any model's `Predictor` to curves and tables."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from jaxsurv.data.formula.expressions import Expression
from jaxsurv.data.given import Column, Data, Numbers
from jaxsurv.data.inputs import evaluate
from jaxsurv.data.new_rows import Encoder, per_row
from jaxsurv.data.tables.columns import numbers
from jaxsurv.engine.devices import Addresses, back_on
from jaxsurv.errors import DataError, refuse_rows, require_choice, warn
from jaxsurv.estimators.readout import Readout
from jaxsurv.fitting.prediction.estimate import Influence
from jaxsurv.fitting.prediction.predictor import Patients, Predictor, Question
from jaxsurv.memory import require_memory
from jaxsurv.results import curves
from jaxsurv.results.confidence import CONF
from jaxsurv.results.curves import About, Curves, Source, Target, read_times
from jaxsurv.results.means import mean_table, read_tau
from jaxsurv.results.testing import critical_value

MOST_DEFAULT_TIMES = 256
_NET = {
    "survival": "net survival",
    "hazard": "excess hazard",
    "cumulative hazard": "cumulative excess hazard",
}


def with_given(patients: Patients, given: np.ndarray | None) -> Patients:
    if given is None:
        return patients
    return replace(
        patients, given=np.nan_to_num(given), complete=patients.complete & ~np.isnan(given)
    )


def thinned(times: np.ndarray, most: float = MOST_DEFAULT_TIMES) -> np.ndarray:
    return (
        times
        if len(times) <= most
        else times[np.linspace(0, len(times) - 1, int(most)).astype(int)]
    )


def required_influence(model: Predictor, cells: float) -> Influence:
    """Give the fit's influence, if there is room for so many numbers for each unit."""
    if (influence := model.influence()) is None:
        raise DataError(
            "The influence on these curves is not known. It needs a fit that holds its rows in "
            "memory, has errors but no frailty, and has enough clusters in each stratum."
        )
    require_memory(
        24.0 * len(influence.labels) * cells, "This influence", "Pass fewer rows or times."
    )
    return influence


@dataclass(frozen=True)
class Prediction:
    """A model, and the patients to predict for."""

    model: Predictor
    patients: Patients
    about: About  # as far as the fit can say
    target: Target | None = None
    devices: Addresses = ()
    saved_times: np.ndarray | None = None  # those that a loaded fit was saved with
    most_times: float = MOST_DEFAULT_TIMES  # by default, for several transitions

    @property
    def _origin(self) -> np.ndarray:
        given = self.patients.given
        return self.model.follow_up(self.patients)[0] if given is None else given

    def _answer(self, question: Question, extend: bool) -> tuple[np.ndarray, np.ndarray]:
        """Past follow-up an answer is NaN, unless nobody survives or the curve is to `extend`."""
        require_choice("extend", extend, (True, False))
        model, patients = self.model, self.patients
        with back_on(self.devices):
            value, se = model.each(patients, question)
            if model.estimate is not None:
                value = model.estimate.each(patients, question)[0]
        end = model.follow_up(patients)[1]
        if not extend and question.times.max(initial=-np.inf) > np.fmin.reduce(end, initial=np.inf):
            beyond = (question.times > end[:, None]) & ~np.isinf(value)
            value[beyond] = se[beyond] = np.nan
        if not extend and patients.given is not None:
            value[patients.given > end] = se[patients.given > end] = np.nan
        return value, se

    def curves(
        self,
        quantity: str,
        times: Numbers,
        conf: str,
        level: float,
        extend: bool = False,
        state: int | None = None,
    ) -> Curves:
        """Give a function of the cumulative hazard, or else the chance of a `state`."""
        require_choice("conf", conf, CONF)
        critical_value(level)
        model, patients, span, source = self.model, self.patients, None, Source()
        if times is None:
            times = jumps = model.default_times(patients)
            origin, end = self._origin, model.follow_up(patients)[1]
            if state is not None:
                jumps = jumps[jumps >= origin.min(initial=np.inf)]
                times = thinned(jumps, self.most_times)
            if self.saved_times is not None:
                times = self.saved_times
            if model.smooth or not np.array_equal(times, jumps):
                finer = partial(self._one_curve, quantity, conf, level, extend, state)
                source = Source(None, finer, None if model.smooth else jumps, end)
            else:
                span = (origin, end)
            if quantity == "probability" and len(origin):  # a state may be occupied from the start
                times = np.union1d(origin.min(), times)
        times = read_times(times, len(patients))
        question = Question("cumulative" if state is None else "chance", times, state or 0)
        value, se = self._answer(question, extend)
        about = (patients.labels, conf, level, span)
        if state is None:
            found = curves.from_cumulative_hazard(
                quantity, times, value, se, *about, overwrite=True
            )
        else:
            found = curves.probability_curves(quantity, times, value, se, *about)
        return self._finished(found, question, source)

    def _one_curve(
        self,
        quantity: str,
        conf: str,
        level: float,
        extend: bool,
        state: int | None,
        row: int,
        times: np.ndarray,
    ) -> Curves:
        alone = replace(self, patients=self.patients.take(np.array([row])))
        return alone.curves(quantity, times, conf, level, extend, state)

    def rates(
        self,
        times: Numbers,
        level: float,
        weights: Callable[[int, np.ndarray], Readout] | None = None,
    ) -> Curves:
        """Give the hazard. A model that has only increments says which `weights` make a rate."""
        question = Question("rate", read_times(times, len(self.patients)), weights=weights)
        rate, se = self._answer(question, extend=True)
        found = curves.hazard_curves(
            question.times, np.maximum(rate, 0), se, self.patients.labels, level
        )
        return self._finished(found, question, Source())

    def _finished(self, found: Curves, question: Question, source: Source) -> Curves:
        about = self.about._replace(
            origin=None if question.kind == "rate" else self._origin,
            conditional=self.about.conditional or self.patients.given is not None,
            interpolated=self.model.pooled,
        )
        if self.model.errors is None:
            unknown = np.broadcast_to(np.nan, found.se.shape)
            found = replace(found, se=unknown, lower=unknown, upper=unknown)
        else:
            shown = found.quantity, found.estimate
            source = replace(source, influence=partial(self._influence, question, *shown))
        if self.about.excess:
            found = replace(found, quantity=_NET[found.quantity])
        return replace(found, _target=self.target, _about=about, _source=source)

    def _influence(
        self, question: Question, quantity: str, estimate: np.ndarray
    ) -> tuple[np.ndarray, pd.Index]:
        with back_on(self.devices):
            influence = required_influence(self.model, estimate.size)
            values = np.full((len(influence.labels), *estimate.shape), np.nan)
            for row in np.flatnonzero(self.patients.complete):
                alone = self.model.average(
                    self.patients.take(np.array([row])), np.ones(1), question
                )
                values[:, row] = influence.on(alone.by_parameter, alone.by_increment)
        if question.kind == "cumulative":
            slopes = {"survival": -estimate, "distribution": 1 - estimate, "log survival": -1}
            values *= slopes.get(quantity, 1)
        return values, influence.labels

    def means(
        self, tau: float | None, level: float, extend: bool, state: int = 0, of_risk: bool = False
    ) -> pd.DataFrame:
        """Tabulate the area under a state's chance, or under one minus survival, up to `tau`."""
        critical_value(level)
        model, patients = self.model, self.patients
        origin = np.array([model.area_origin()]) if patients.given is None else patients.given
        end = model.follow_up(patients)[1][patients.complete]
        tau = read_tau(tau, origin.min(initial=np.inf), followed_until(model, patients, end))
        if not extend and (end < tau).any():
            warn(
                f"Follow-up ends at {end.min():g} for some of the rows, so their means to {tau:g} "
                "are NaN. Pass a smaller `tau`, or `extend=True` to assume no later events."
            )
        mean, se = (
            part[:, 0] for part in self._answer(Question("area", np.array([tau]), state), extend)
        )
        if patients.initial is None:  # a restricted mean counts the time until `given` too
            mean += np.minimum(origin, tau)
        mean = tau - mean if of_risk else mean
        return mean_table(mean, se, tau, patients.labels, level)

    def along(self, encoder: Encoder, path: Data, start: Column, stop: Column) -> "Prediction":
        """Take the patients as one patient's consecutive (start, stop] rows."""
        labels = self.patients.labels
        begin, end = (
            _path_times(encoder, path, *role, labels) for role in (("start", start), ("time", stop))
        )
        order = np.argsort(begin)
        pieces, begin, end = self.patients.take(order), begin[order], end[order]
        if not len(order):
            raise DataError("The path has no rows. Pass one for each period of the covariates.")
        opening = np.r_[begin[0], end[:-1]]
        refuse_rows(
            ~(pieces.complete & (begin < end) & np.isclose(begin, opening, 1e-9, 0)),
            "The path has a gap, an overlap or a missing value",
            "Pass the complete rows of one subject, each starting where the last one stops.",
            pieces.labels,
        )
        model, patient = self.model.along(pieces, opening, end)
        about = self.about._replace(conditional=True)
        return replace(self, model=model, patients=patient, about=about, saved_times=None)


def followed_until(model: Predictor, patients: Patients, end: np.ndarray) -> np.ndarray:
    """Give the rows' ends of follow-up, also for a model that extrapolates beyond them."""
    return model.default_times(patients)[-1:] if np.isinf(end).all() else end


def _path_times(
    encoder: Encoder, path: Data, role: str, given: Column, labels: pd.Index
) -> np.ndarray:
    table, name = encoder.table(path), "stop" if role == "time" else role
    if given is not None and not isinstance(given, str):
        return numbers(per_row(given, name, labels), name)
    written = encoder.sources.get(role) if "start" in encoder.sources else None
    source = written[0] if written and given is None else Expression.column(given or name)
    assert source is not None
    frame = pd.DataFrame({n: table[n].array for n in source.names()[0] if n not in encoder.context})
    return numbers(evaluate(source, frame, encoder.context, frame.index), name)
