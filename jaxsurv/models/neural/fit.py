"""A model trained by gradient descent."""

import os
from collections.abc import Mapping
from copy import deepcopy
from dataclasses import astuple, dataclass, replace
from functools import partial
from typing import Any, Self

import jax
import numpy as np
import pandas as pd

from jaxsurv.data.given import Column, Data, Numbers
from jaxsurv.data.new_rows import Encoder, NewRows
from jaxsurv.data.outcome.causes import find
from jaxsurv.engine.named_vector import Names
from jaxsurv.errors import DataError, quietly
from jaxsurv.fitting.prediction.asking import (
    PerRow,
    patients_given,
    read_given,
    standardised_without_errors,
)
from jaxsurv.fitting.prediction.front import Prediction, with_given
from jaxsurv.fitting.prediction.predictor import Predictor
from jaxsurv.fitting.prediction.proportional import predictor_for
from jaxsurv.fitting.prediction.standardised import Standardised
from jaxsurv.fitting.prediction.stepped import JointDesign
from jaxsurv.fitting.saving.formulas import Saved, Supplied, dump_encoder, load_encoder
from jaxsurv.fitting.saving.options import POOLED, Saving
from jaxsurv.memory import require_memory
from jaxsurv.models.cox.fit import CoxFit
from jaxsurv.models.neural import recognition
from jaxsurv.models.neural.curves import competing, in_intervals
from jaxsurv.models.neural.inputs import Form, Inputs, not_finite
from jaxsurv.models.neural.networks import is_module, read_network
from jaxsurv.models.neural.objective import Objective
from jaxsurv.models.neural.scorer import Scorer
from jaxsurv.models.neural.storage import dump_tree, load_tree
from jaxsurv.results import archive, curves
from jaxsurv.results.curves import About, Curves, read_times
from jaxsurv.results.report import Report, Reported


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class TrainedModel(Reported):
    """What `train` returns. Its curves have no standard errors or limits; those are NaN.

    Attributes:
        params: the parameters, from the best epoch if there was a validation set. A module comes
            back as a module, in evaluation mode.
        state: the `state` that goes with them, if training was given one.
        best_epoch: the epoch that they come from; 0 means the start.
        converged: whether the loss had settled, or `patience` had run out, when training stopped.
            None for a model from a file that does not say.
        causes: the kinds of event, in the order of the scores' last axis.
    """

    params: Any
    state: Any
    best_epoch: int
    converged: bool | None
    causes: pd.Index
    _history: pd.DataFrame
    _scores: Scorer
    _encoder: Encoder
    _encoder_to_save: Encoder | DataError
    _form: Form | None  # of inputs that are no table
    _ranges: np.ndarray | None  # around the inputs; an older file has none
    _objective: Objective
    _cox: tuple[CoxFit, ...]  # for each cause, the null model with the trained scores as its offset
    _facts: str
    _notes: tuple[str, ...]

    @classmethod
    def _of(cls, scores: Scorer, **own: Any) -> Self:
        params, state = scores.network.as_given(scores.weights)
        return cls(params=params, state=state, _scores=scores, **own)

    @property
    def history(self) -> pd.DataFrame:
        """The loss per event: ``train``, during each epoch, and any ``validation``, after it."""
        return self._history.copy()

    def predict(self, newdata: Data) -> np.ndarray:
        """Give the network's output: ``[m]`` log relative risks, or ``[m, intervals]`` scores.

        With competing risks, there is a last axis for the `causes`.
        """
        return self._scored(newdata, None, needs=[])[1]

    def baseline(self, method: str | None = None, *, cause: Any = None) -> pd.DataFrame:
        """Tabulate a Cox model's baseline for a log relative risk of zero."""
        if not self._cox:
            raise DataError("A discrete-hazard network has no separate baseline. Use `survival`.")
        return self._cox[find(self.causes, cause)].baseline(method)

    def survival(
        self,
        newdata: Data,
        times: Numbers = None,
        *,
        given: Column = None,
        extend: bool = False,
        strata: Column = None,
    ) -> Curves:
        """Predict ``[m, times]`` survival, free of any event. Arguments are as for a Cox fit."""
        return self._curves("survival", newdata, times, given, extend, strata)

    def cumulative_hazard(
        self,
        newdata: Data,
        times: Numbers = None,
        *,
        given: Column = None,
        extend: bool = False,
        strata: Column = None,
    ) -> Curves:
        """Predict minus the logarithm of `survival`."""
        return self._curves("cumulative hazard", newdata, times, given, extend, strata)

    def incidence(
        self,
        newdata: Data,
        cause: Any = None,
        times: Numbers = None,
        *,
        given: Column = None,
        extend: bool = False,
        strata: Column = None,
    ) -> Curves:
        """Predict one cause's ``[m, times]`` cumulative incidence. All, with `survival`, make 1."""
        code = find(self.causes, cause)
        if len(self.causes) > 1:
            return self._curves("cumulative incidence", newdata, times, given, extend, strata, code)
        failed = self._curves("distribution", newdata, times, given, extend, strata)
        return replace(failed, quantity="cumulative incidence")

    def restricted_mean(
        self,
        newdata: Data,
        tau: float | None = None,
        *,
        given: Column = None,
        extend: bool = False,
        strata: Column = None,
    ) -> pd.DataFrame:
        """Do as `SurvivalFit.restricted_mean`, for a Cox network of columns and of one event."""
        return self._prediction(newdata, given, strata).means(tau, 0.95, extend)

    def survival_along(
        self,
        path: Data,
        times: Numbers = None,
        *,
        start: Column = None,
        stop: Column = None,
        strata: Column = None,
    ) -> Curves:
        """Do as `SurvivalFit.survival_along`, for a Cox network of columns and of one event."""
        pieces = self._prediction(path, None, strata)
        return pieces.along(self._encoder, path, start, stop).curves("survival", times, "log", 0.95)

    def standardise(
        self,
        data: Data,
        settings: Mapping[str, Any] | None = None,
        *,
        given: Column = None,
        weights: Column = None,
        extend: bool = False,
        strata: Column = None,
    ) -> Standardised:
        """Do as `SurvivalFit.standardise`, for a Cox network of columns and of one event."""
        self._predictor()
        asked = (data, settings, PerRow(given, strata, None, weights), extend, self._cox[0]._about)
        return standardised_without_errors(Standardised, self._predictor, self._encoder, *asked)

    def save(
        self, path: str | os.PathLike[str], *, times: Numbers = None, exact: bool = False
    ) -> None:
        """Write the weights, and any baseline as `Fit.save` does, for ``load(path, model=...)``."""
        how = Saving.of(times, exact)
        if isinstance(self._encoder_to_save, DataError):
            raise self._encoder_to_save
        if how.times is not None and not self._cox:
            raise DataError("A discrete-hazard network has no baseline to pool. Leave out `times`.")
        how = how._replace(finer=len(self._cox) > 1 and not self._cox[0]._pooled)
        example = _example(self._form, self._encoder)
        with jax.enable_x64(self._scores.trace.x64):
            trees = list(map(dump_tree, self._scores.network.as_given(self._scores.weights)))
        saved = {
            "kind": "trained",
            "trees": trees,
            "x64": self._scores.trace.x64,
            "probe": recognition.near_zero(self._scores, example),
            "converged": self.converged,
            "form": self._form and [dump_tree(example), self._form.columns],
            "encoder": dump_encoder(self._encoder_to_save),
            "objective": astuple(self._objective),
            "cox": [fit._contents(how) for fit in self._cox],
            "history": {name: own.to_numpy() for name, own in self._history.items()},
            "about": {n: getattr(self, n) for n in ("best_epoch", "causes", "_facts", "_notes")},
        }
        if self._ranges is not None:
            saved["probed_ranges"] = self._ranges
            saved["probed_values"] = recognition.within_ranges(self._scores, example, self._ranges)
        archive.write(path, saved, private=exact)

    @classmethod
    def _restored(cls, saved: Saved, supplied: Supplied) -> Self:
        model = supplied("model")
        encoder = load_encoder(saved["encoder"], supplied)
        form = None
        if saved["form"]:
            form = Form(load_tree(saved["form"][0], partial(supplied, "inputs")), saved["form"][1])
        objective, example = Objective(*saved["objective"]), _example(form, encoder)
        whole = is_module(model, "flax.nnx", "equinox") and "init" not in supplied.functions
        with jax.enable_x64(saved["x64"]), quietly():
            init = load_tree(saved["trees"][0], lambda: model if whole else supplied("init"))
            state = load_tree(saved["trees"][1], partial(supplied, "state"))
            model, init = (init, None) if whole else (model, init)
            names, ranges = column_names(form, encoder), saved.get("probed_ranges")
            network, weights = read_network(model, init, state, example, jax.random.key(0), names)
            try:
                scores = Scorer(network, objective, weights, example)
                same = recognition.same_scores(
                    recognition.near_zero(scores, example), saved["probe"]
                )
                if ranges is not None:
                    found = recognition.within_ranges(scores, example, ranges)
                    same &= recognition.same_scores(found, saved["probed_values"])
            except Exception as error:
                raise DataError(f"This `model` fails on the saved weights: {error!r}.") from error
        if not same:
            raise DataError("This `model` gives other values than the one trained. Pass that one.")
        fits = (CoxFit._load(own, supplied) for own in saved["cox"])
        own = {"_encoder": encoder, "_form": form, "_objective": objective, "_cox": tuple(fits)}
        own |= {"_encoder_to_save": encoder}
        own |= {"_ranges": ranges, "converged": saved.get("converged")}
        history = pd.DataFrame(saved["history"]).rename_axis("epoch")
        return cls._of(scores, _history=history, **own, **saved["about"])

    def __deepcopy__(self, memo: Any) -> "TrainedModel":
        return replace(self, params=deepcopy(self.params, memo), state=deepcopy(self.state, memo))

    def __getstate__(self) -> dict[str, Any]:
        return {name: part for name, part in vars(self).items() if name not in ("params", "state")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        params, own = state["_scores"].network.as_given(state["_scores"].weights)
        vars(self).update(state, params=params, state=own)

    def _scored(self, newdata: Data, strata: Column, **options: Any) -> tuple[NewRows, np.ndarray]:
        if self._form is None:
            rows = self._encoder.encode(newdata, strata, **options)
            arrays, missing = rows.x, np.isnan(rows.offset)
        else:
            arrays, labels = self._form.read(newdata)
            rows = self._encoder.encode(pd.DataFrame(index=labels), strata, **options)
            missing = np.isnan(rows.offset) | not_finite(arrays)
        cells = len(missing) * np.prod(self._objective.shape)
        require_memory(48.0 * cells, f"Scores for {len(missing):,} rows", "Pass fewer at once.")
        scores = self._scores(Inputs(arrays, np.arange(len(missing))))
        scores[missing] = np.nan
        return rows, scores

    def _predictor(self) -> Predictor:
        if len(self._cox) != 1 or self._form is not None:
            raise DataError(
                "This needs a Cox network of a table's columns, for one kind of event. For others, "
                "work from each row's `survival` or `incidence`."
            )
        hazard = replace(self._cox[0]._hazard(errors=False), tangent=self._as_offsets)
        return predictor_for(hazard, None)

    def _as_offsets(self, rows: NewRows) -> NewRows:
        scores = self._scores(Inputs.of_design(rows.x[:])).reshape(len(rows.offset))
        return rows._replace(x=np.zeros((len(scores), 0)), offset=rows.offset + scores)

    def _prediction(self, newdata: Data, given: Column, strata: Column) -> Prediction:
        model, rows = self._predictor(), self._encoder.encode(newdata, strata)
        patients = patients_given(model, rows, given, self._encoder, newdata)
        return Prediction(model, patients, self._cox[0]._about)

    def _curves(
        self,
        quantity: str,
        newdata: Data,
        times: Numbers,
        given: Column,
        extend: bool,
        strata: Column,
        cause: int | None = None,
    ) -> Curves:
        rows, scores = self._scored(newdata, strata)
        if self._form is not None and isinstance(given, str):
            raise DataError("These inputs are no table, so pass the times themselves as `given`.")
        starts = read_given(given, self._encoder, newdata, rows.labels)
        if not self._cox:
            return self._in_intervals(quantity, rows.labels, scores, times, starts, extend, cause)
        none = np.zeros((len(scores), 0))
        by_cause = [
            rows._replace(x=none, offset=column)
            for column in scores.reshape(len(none), len(self._cox)).T
        ]
        if len(self._cox) == 1:
            model = self._cox[0]._predictor(errors=False)
            rows = by_cause[0]
            state = None
        else:
            model, state = competing(self._cox), 0 if cause is None else cause + 1
            rows = by_cause[0]._replace(x=JointDesign(by_cause, np.zeros(len(none), int)))
        patients = with_given(model.patients(rows), starts)
        prediction = Prediction(
            model, patients, self._cox[0]._about, saved_times=self._cox[0]._times
        )
        if times is None and state is not None:  # without errors, all of the jumps cost little
            prediction = replace(prediction, most_times=np.inf)
        if quantity != "cumulative hazard" or state is None:
            return prediction.curves(quantity, times, "log", 0.95, extend, state)
        found = prediction.curves("survival", times, "log", 0.95, extend, state)
        with np.errstate(divide="ignore"):
            return replace(found, estimate=-np.log(found.estimate), quantity=quantity)

    def _in_intervals(
        self,
        quantity: str,
        labels: pd.Index,
        scores: np.ndarray,
        times: Numbers,
        given: np.ndarray | None,
        extend: bool,
        cause: int | None,
    ) -> Curves:
        edges, rows = self._objective.edges, len(scores)
        grid = read_times(edges[1:] if times is None else times, rows)
        values = in_intervals(self._objective, scores, grid, given, cause)
        if not extend:
            values[:, grid > edges[-1]] = np.nan
        origin = np.full(rows, edges[0]) if given is None else given
        steps = times is None and self._objective.family != "poisson"
        span = (origin, np.full(rows, edges[-1])) if steps else None
        build = curves.from_cumulative_hazard if cause is None else curves.probability_curves
        unknown = np.full(values.shape, np.nan)
        found = build(quantity, grid, values, unknown, labels, "log", 0.95, span)
        return replace(
            found, se=unknown, lower=unknown, upper=unknown, _about=About(origin, given is not None)
        )

    def _report(self) -> Report:
        last = self._history.index[-1]
        lines = [self._facts, f"{last} epochs; the parameters are from epoch {self.best_epoch}"]
        if len(self.causes) > 1:
            lines.append(f"Causes: {', '.join(map(str, self.causes))}")
        if (names := self._scores.network.names) is not None:
            lines.append(f"Columns: {names.describe()}")
        alerts: tuple[str, ...] = ()
        if self.converged is False:
            alerts = ("Training was cut short before the loss had settled.",)
        title = f"Trained {self._objective.family} model"
        best = self._history.loc[[self.best_epoch]]
        notes = [*self._notes, POOLED] if self._cox and self._cox[0]._pooled else list(self._notes)
        return Report(title, lines, best, [], notes, alerts)


def _example(form: Form | None, encoder: Encoder) -> Any:
    return np.zeros((1, encoder.width)) if form is None else form.example


def column_names(form: Form | None, encoder: Encoder) -> Names | None:
    return Names.of(encoder.design.names, encoder.design.terms) if form is None else None
