"""One point of a path, which predicts and saves."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import pandas as pd

from jaxsurv.binning import slices
from jaxsurv.data.given import Column, Data, Numbers
from jaxsurv.data.new_rows import Encoder, NewRows
from jaxsurv.data.tables.sparse import SparseColumns
from jaxsurv.errors import ConvergenceWarning, DataError, warn
from jaxsurv.estimators.baseline import Baseline, RiskTable
from jaxsurv.estimators.covariance import ModelBased
from jaxsurv.fitting.prediction.asking import PerRow, patients_given, standardised_without_errors
from jaxsurv.fitting.prediction.baseline_hazard import BaselineHazard, Reference
from jaxsurv.fitting.prediction.front import Prediction
from jaxsurv.fitting.prediction.predictor import Predictor
from jaxsurv.fitting.prediction.proportional import predictor_for
from jaxsurv.fitting.prediction.standardised import Standardised, StandardisedIncidence
from jaxsurv.fitting.saving.baselines import dump_table
from jaxsurv.fitting.saving.formulas import Saved, Supplied, dump_encoder, load_encoder
from jaxsurv.fitting.saving.options import POOLED, Saving
from jaxsurv.fitting.saving.pooled import shareable
from jaxsurv.models.fine_gray.fit import as_product, refuse_given
from jaxsurv.models.transitions.ties import is_coarse
from jaxsurv.results import archive
from jaxsurv.results.curves import About, Curves, Target
from jaxsurv.results.report import Report, Reported

UNSOLVED = "This solution misses the conditions of optimality. Raise `max_iter`, or the penalty."
_MOST_PRINTED = 50
_NO_ERRORS = "The coefficients are selected and shrunken, so they have no errors or p-values."


@dataclass(frozen=True, repr=False, eq=False)
class PathFit(Reported):
    """What `CoxPath.at` and `CoxPath.best` return.

    Predictions take a Cox fit's arguments. Their errors and limits are NaN, since none would allow
    for the selection.

    Attributes:
        penalty: λ.
        loglik: the log-likelihood, without the penalty.
        converged: whether the conditions of optimality hold.
        cause: the kind of event, for a Fine-Gray path; otherwise None.
    """

    penalty: float
    loglik: float
    converged: bool
    cause: Any
    _values: np.ndarray
    _level: float  # the score at which the baseline is held
    _hazard: np.ndarray
    _title: str
    _header: list[str]
    _table: RiskTable
    _reader: Encoder
    _coarse: bool  # whether an incidence is a product, as in `fine_gray`
    _reader_to_save: Encoder | DataError
    _weighted: bool = False
    _times: np.ndarray | None = None  # those that a loaded fit was saved with

    @property
    def coef(self) -> pd.Series:
        """The coefficients, in the columns' own units. Zeros are exact."""
        return pd.Series(self._values.copy(), list(self._reader.design.names), name="coef")

    def linear_predictor(self, newdata: Data, *, offset: Column = None) -> pd.Series:
        """Give xβ + offset for each row, uncentred."""
        rows = self._scored(self._reader.encode_lazily(newdata, offset=offset, needs=["offset"]))
        return pd.Series(rows.offset, rows.labels, name="linear_predictor")

    def survival(
        self,
        newdata: Data,
        times: Numbers = None,
        *,
        given: Column = None,
        extend: bool = False,
        strata: Column = None,
        offset: Column = None,
    ) -> Curves:
        """Predict ``[m, times]`` survival."""
        self._require_survival()
        prediction = self._prediction(newdata, PerRow(given, strata, offset))
        return prediction.curves("survival", times, "log", 0.95, extend)

    def survival_along(
        self,
        path: Data,
        times: Numbers = None,
        *,
        start: Column = None,
        stop: Column = None,
        strata: Column = None,
        offset: Column = None,
    ) -> Curves:
        """Do as `SurvivalFit.survival_along`."""
        self._require_survival()
        pieces = self._prediction(path, PerRow(None, strata, offset))
        return pieces.along(self._reader, path, start, stop).curves("survival", times, "log", 0.95)

    def restricted_mean(
        self,
        newdata: Data,
        tau: float | None = None,
        *,
        given: Column = None,
        extend: bool = False,
        strata: Column = None,
        offset: Column = None,
    ) -> pd.DataFrame:
        """Do as `SurvivalFit.restricted_mean`."""
        self._require_survival()
        return self._prediction(newdata, PerRow(given, strata, offset)).means(tau, 0.95, extend)

    def standardise(
        self,
        data: Data,
        settings: Mapping[str, Any] | None = None,
        *,
        given: Column = None,
        weights: Column = None,
        extend: bool = False,
        strata: Column = None,
        offset: Column = None,
    ) -> Standardised | StandardisedIncidence:
        """Do as `SurvivalFit.standardise`, or for a Fine-Gray path average the incidence."""
        per_row = PerRow(given, strata, offset, weights)
        asked = (self._predictor, self._reader, data, settings, per_row, extend, self._about)
        if self.cause is None:
            return standardised_without_errors(Standardised, *asked)
        refuse_given(given)
        return standardised_without_errors(
            StandardisedIncidence, *asked, _target=self._target, _check_given=refuse_given
        )

    def incidence(
        self,
        newdata: Data,
        times: Numbers = None,
        *,
        given: Column = None,
        extend: bool = False,
        strata: Column = None,
        offset: Column = None,
    ) -> Curves:
        """Predict the ``[m, times]`` chance of having had the event."""
        prediction = self._prediction(newdata, PerRow(given, strata, offset))
        found = prediction.curves("distribution", times, "log", 0.95, extend)
        return replace(found, quantity="cumulative incidence", _target=self._target)

    def save(
        self, path: str | os.PathLike[str], *, times: Numbers = None, exact: bool = False
    ) -> None:
        """Write a file for `load`, as `Fit.save` does."""
        how = Saving.of(times, exact)
        if isinstance(self._reader_to_save, DataError):
            raise self._reader_to_save
        hazard = shareable(
            self._baseline_hazard, how, self._reader.strata, False, np.zeros(0, bool)
        )
        parts = {part.name: getattr(self, part.name) for part in fields(self)} | {
            "_level": hazard.reference.offset,
            "_hazard": hazard.baseline.increment,
            "_table": dump_table(hazard.baseline.table),
            "_reader": dump_encoder(self._reader_to_save),
            "_times": self._times if how.times is None else how.times,
        }
        del parts["_reader_to_save"]
        archive.write(path, {"kind": "path", "fit": parts}, private=exact)

    @classmethod
    def _restored(cls, saved: Saved, supplied: Supplied) -> "PathFit":
        parts = dict(saved["fit"])
        parts["_table"] = table = RiskTable(**parts["_table"])
        parts["_reader"] = parts["_reader_to_save"] = load_encoder(parts["_reader"], supplied)
        if "_coarse" not in parts:
            parts["_coarse"] = parts["cause"] is not None and is_coarse(table.events, table.at_risk)
        return cls(**parts)

    @property
    def _baseline_hazard(self) -> BaselineHazard:
        """A row's whole score is its offset."""
        size, table = len(self._hazard), self._table
        baseline = Baseline(
            table, self._hazard, np.zeros((size, 0)), ModelBased(table.stratum, np.zeros(size))
        )
        return BaselineHazard(baseline, np.zeros(0), Reference(np.zeros(0), self._level, 1.0))

    def _scored(self, rows: NewRows) -> NewRows:
        if not self.converged:
            warn(UNSOLVED, ConvergenceWarning)
        score = rows.offset.copy()
        if isinstance(rows.x, SparseColumns):
            score += rows.x.matrix @ self._values
        else:
            for part in slices(len(score), len(self._values) // 16):
                score[part] += rows.x[part] @ self._values
        return rows._replace(x=np.zeros((len(score), 0)), offset=score)

    @property
    def _about(self) -> About:
        return About(weighted=self._weighted)

    @property
    def _target(self) -> Target | None:
        return None if self.cause is None else Target(self.cause, competing=True)

    def _require_survival(self) -> None:
        if self.cause is not None:
            raise DataError("A Fine-Gray model predicts no survival. Use `incidence`.")

    def _predictor(self) -> Predictor:
        hazard = replace(self._baseline_hazard, tangent=self._scored)
        return predictor_for(as_product(hazard) if self._coarse else hazard, None)

    def _prediction(self, newdata: Data, per_row: PerRow) -> Prediction:
        if self.cause is not None:
            refuse_given(per_row.given)
        rows = self._reader.encode_lazily(newdata, per_row.strata, per_row.offset)
        model = self._predictor()
        patients = patients_given(model, rows, per_row.given, self._reader, newdata)
        return Prediction(model, patients, self._about, saved_times=self._times)

    def _report(self) -> Report:
        kept = self.coef[self._values != 0]
        table = kept.to_frame().head(_MOST_PRINTED)
        with np.errstate(over="ignore"):
            table["subdistribution " * (self.cause is not None) + "hazard ratio"] = np.exp(kept)
        footer = [
            f"lambda = {self.penalty:.4g}: {len(kept):,} of {len(self._values):,} are not zero"
        ]
        footer += ["... `coef` has them all."] * (len(kept) > _MOST_PRINTED)
        alerts = (UNSOLVED,) * (not self.converged)
        notes = [_NO_ERRORS, POOLED] if self._table.pooled else [_NO_ERRORS]
        return Report(self._title, self._header, table, footer, notes, alerts)
