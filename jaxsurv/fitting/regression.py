"""A fit whose coefficients multiply one design: its ratios, residuals and predictions."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxsurv.data.covariates import Covariates
from jaxsurv.data.formula.variables import Variables
from jaxsurv.data.given import Column, Data, Numbers
from jaxsurv.data.new_rows import Encoder
from jaxsurv.engine.devices import back_on
from jaxsurv.errors import DataError, require_choice
from jaxsurv.fitting import residuals
from jaxsurv.fitting.fit import Fit
from jaxsurv.fitting.frailty.new_rows import GroupEncoder
from jaxsurv.fitting.prediction import asking
from jaxsurv.fitting.prediction.asking import PerRow
from jaxsurv.fitting.prediction.estimate import Influence
from jaxsurv.fitting.prediction.front import Prediction
from jaxsurv.fitting.prediction.predictor import Predictor
from jaxsurv.fitting.prediction.standardised import Standardised
from jaxsurv.fitting.ratios import manuscript
from jaxsurv.fitting.ratios.contrasts import Contrasts
from jaxsurv.fitting.ratios.hazard_ratio import HazardRatios, hazard_ratio
from jaxsurv.fitting.restricted import refits_without
from jaxsurv.results.curves import About, Curves
from jaxsurv.results.estimates import Estimates
from jaxsurv.results.evidence import Evidence
from jaxsurv.results.ratio_table import RatioTable


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Regression(Fit):
    """A fit with covariates, of one kind of event."""

    _encoder: Encoder

    def design_matrix(self, newdata: Data = None) -> pd.DataFrame:
        """Give the ``[rows, columns]`` that the coefficients multiply, without an intercept.

        They are the fitted rows' (up to round-off), under their own labels, or else those of
        `newdata`, with NaN in a row that has a missing value. The steps and curves in time of
        `varying` multiply these same columns, and have none of their own.

        Example:
            >>> scores = fit.design_matrix(cohort[:5]) @ fit.coef
        """
        encoder = self._encoder
        if newdata is None:
            sample = self._with_rows("Without `newdata`, a design matrix").task.sample
            return pd.DataFrame(self._fitted_design()[:], sample.labels, list(encoder.design.names))
        x, gaps, _, labels = encoder.encode(newdata, needs=[])
        return pd.DataFrame(x + gaps[:, None], labels, list(encoder.design.names))

    def hazard_ratio(
        self,
        variable: str,
        values: Any = None,
        *,
        reference: Any = None,
        per: float | None = None,
        by: Any = None,
        times: Numbers = None,
        level: float = 0.95,
    ) -> HazardRatios:
        """Compare values of one variable, through every term that reads it.

        By default a factor's levels are compared with its reference, a linear effect is given per
        unit, and a curved one along its central 98% against its median. A Weibull or exponential
        fit's time ratios are converted. The logit family gives odds ratios. Other parametric
        models' hazard ratios change with time, and are for a usual patient, whom the table names.

        Args:
            variable: a column, or a term such as ``"log(creatinine)"``.
            values, reference: what to compare, and with what.
            per: the size of a step, such as 10 years. On a curve it starts from each of `values`.
            by: a variable that interacts with it, a list of them, or a dict of their values. Any
                others are shown at each level or, if numbers, at their median.
            times: when to take an effect that varies; by default in each period, or on a grid.

        Example:
            >>> table = fit.hazard_ratio("age", [40, 80], reference=60).to_frame()

        Reference:
            Harrell (2015), Regression Modeling Strategies, sections 2.3 and 20.9.
        """
        model = self._contrasts(of_hazards=True)
        return hazard_ratio(model, variable, values, reference, per, by, times, level)

    def report(
        self,
        *,
        crude: bool = False,
        labels: Mapping[Any, str] | None = None,
        per: Mapping[str, float] | None = None,
        level: float = 0.95,
    ) -> RatioTable:
        """Make a manuscript's table, with a row for each level, and its patients and events.

        A curved effect is shown at its quartiles, an interaction within each level of the other
        variable, and a varying effect in each period. The ratios are those of `summary`.

        Args:
            crude: whether to add each variable's ratios alone: on the same rows, with the same
                strata, offset, weights, clusters and penalty.
            labels: what to print for a variable's name, or for a pair of name and level.
            per: the steps of numbers. On a curve, they go either way from the median.

        Example:
            >>> fit.report(crude=True, labels={"age": "Age"}, per={"age": 10}).save("2.html")

        Reference:
            von Elm et al. (2007), PLoS Medicine 4, e296 (STROBE), item 16.
        """
        table = manuscript.report(self._contrasts(), crude, labels, per, level)
        notes = [
            f"{own._report_title()}, with variance {own.variance:.3g}. Ratios are within groups."
            for own in self.frailties.values()
        ]
        return replace(table, _notes=[*table._notes, *notes])

    def subgroups(
        self,
        variable: str,
        *,
        labels: Mapping[Any, str] | None = None,
        per: float | None = None,
        level: float = 0.95,
    ) -> RatioTable:
        """Tabulate a variable's effect in all patients, and by each factor it interacts with.

        The model is refitted with no interaction of the variable, and then with each alone.
        `labels` is as in `report`, and `per` as in `hazard_ratio`.

        Example:
            >>> model = js.cox("Surv(days, died) ~ diabetes * (sex + access)", cohort)
            >>> axes = model.subgroups("diabetes").plot()

        Reference:
            Wang et al. (2007), New England Journal of Medicine 357, 2189-2194.
        """
        return manuscript.subgroups(self._contrasts(), variable, labels, per, level)

    def residuals(self, kind: str = "martingale") -> pd.Series | pd.DataFrame:
        """Give residuals in input order, with the input's index and NaN for dropped rows.

        Args:
            kind: ``"martingale"`` (events less those expected) or ``"deviance"``, as ``[rows]``;
                ``"score"``, ``"dfbeta"`` or ``"dfbetas"``, as ``[rows, p]``. Only the last two
                count a row's weight.

        Example:
            >>> influence = fit.residuals("dfbetas")

        Reference:
            Therneau, Grambsch and Fleming (1990), Biometrika 77, 147-160.
        """
        require_choice("kind", kind, (*residuals.OF_ROWS, *residuals.OF_SCORES))
        self._warn_if_unusual()
        task = self._with_rows("A residual").task
        with jax.enable_x64(True):
            if kind in residuals.OF_ROWS:
                return residuals.row_residuals(self._martingale_residuals(kind), task.sample, kind)

            def scores(times: np.ndarray) -> np.ndarray:
                return self._evaluation.row_scores(task.to_solver() @ times)

            return residuals.score_residuals(scores, task.sample, self._estimates, kind)

    def _contrasts(self, of_hazards: bool = False) -> Contrasts:
        if self._ratio is None or not self._encoder.design.names:
            cause = (
                "is not linear in its columns"
                if self._encoder.design.names
                else "has no covariates"
            )
            raise DataError(f"This model {cause}, so it has no ratios. Use `summary` or `delta`.")
        return Contrasts(*self._contrast_parts(self._estimates, self._ratio))

    def _contrast_parts(self, estimates: Estimates, ratio: str) -> tuple:
        self._warn_if_unconverged()
        evidence = Evidence([estimates], self.converged or bool(estimates.infinite.any()))
        timing, rows = (self._time_effects, self._event_times()), self._covariates()
        copies = [] if rows is None else [rows]
        return (
            self._encoder.variables,
            evidence,
            ratio,
            *timing,
            copies,
            self._alerts,
            self._without,
        )

    def _without(self, held: Sequence[np.ndarray]) -> list[Evidence]:
        fitted = self._with_rows("A crude or subgroup ratio")
        with back_on(self._devices):
            smaller = [own for own in held if own.any()]
            refits = iter(refits_without(fitted, self._estimates, smaller, self.robust))
        found = []
        for own in held:
            if own.any():
                estimates, converged = next(refits)
                found.append(Evidence([estimates], converged))
            else:
                found.append(self._contrasts().evidence)
        return found

    def _covariates(self) -> Covariates | None:
        if self._fitted is None or self._fitted.scanned:
            return None
        return Covariates(self._fitted.task.sample, self._encoder.design, self._fitted_design)

    def _require_constant_effects(self, what: str) -> None:
        if self._time_effects is not None:
            raise DataError(
                f"{what} needs effects that are constant in time. Refit without `varying`."
            )
        self._warn_if_unusual()

    def _knows(self, variable: object) -> bool:
        try:
            return bool(Variables(self._encoder.design).find(variable))
        except DataError:
            return False

    @property
    def _reader(self) -> Encoder:
        """What encodes the rows to predict for."""
        if self._frailties is None:
            return self._encoder
        return GroupEncoder.around(self._encoder, self._frailties, None)

    @property
    def _about(self) -> About:
        return About(weighted=self._weighted)

    def _event_times(self) -> np.ndarray:
        """Only effects that vary need them."""
        return np.ones(1)

    def _influence_if_known(self) -> Influence | None:
        return None if self._in_memory is None or self._frailties else self._influence()

    def _predictor(self) -> Predictor:
        """Give the model's hazard, ready for the front."""
        raise NotImplementedError

    def _fitted_design(self) -> np.ndarray:
        raise NotImplementedError

    def _martingale_residuals(self, kind: str) -> np.ndarray:
        """By default, they are the log-likelihood's slopes in the rows' log hazards."""
        return self._evaluation.row_slopes() / -self._task().sample.mass


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class SurvivalFit(Regression):
    """A fit that predicts survival. Its predictions share these arguments:

    - `newdata`: a table of m rows, or an ``[m, p]`` array for a fit to an array. A row with a
      missing value gives NaN. Without covariates it may be left out, for a curve per stratum.
    - `times`: where to evaluate; by default at every step of the curves, or on a grid.
    - `given`: one time, ``[m]`` of them, or the name of a column. The result is then conditional
      on surviving beyond that time, and `times` still count from the origin.
    - `strata`, `offset`: values for the new rows, if the fit was given these as arrays.
    - `conf`, `level`: the scale of survival on which limits are symmetric, and their level.
    - `extend`: whether to carry a curve past the end of follow-up, or give NaN there. A
      continuous-time model always extrapolates.
    - `frailty`: after a model with frailties, ``"known"`` for each row's own groups, which must be
      among those fitted; ``"typical"`` for groups whose effects are zero; or ``"averaged"`` over
      all possible groups.
    - `groups`: the rows' groups, if the fit was given these as an array, or as a list of arrays.
    """

    def survival(
        self,
        newdata: Data = None,
        times: Numbers = None,
        *,
        given: Column = None,
        conf: str = "log-log",
        level: float = 0.95,
        extend: bool = False,
        strata: Column = None,
        offset: Column = None,
        frailty: str = "known",
        groups: Column = None,
    ) -> Curves:
        """Predict ``[m, times]`` survival, with limits by the delta method.

        Example:
            >>> curves = fit.survival(cohort[:2], [365, 730], given=90)
        """
        per_row = PerRow(given, strata, offset, groups=groups, frailty=frailty)
        prediction = self._prediction(newdata, per_row)
        return prediction.curves("survival", times, conf, level, extend)

    def cumulative_hazard(
        self,
        newdata: Data = None,
        times: Numbers = None,
        *,
        given: Column = None,
        conf: str = "log-log",
        level: float = 0.95,
        extend: bool = False,
        strata: Column = None,
        offset: Column = None,
        frailty: str = "known",
        groups: Column = None,
    ) -> Curves:
        """Predict the ``[m, times]`` cumulative hazard: minus the log of `survival`."""
        per_row = PerRow(given, strata, offset, groups=groups, frailty=frailty)
        prediction = self._prediction(newdata, per_row)
        return prediction.curves("cumulative hazard", times, conf, level, extend)

    def survival_along(
        self,
        path: Data,
        times: Numbers = None,
        *,
        start: Column = None,
        stop: Column = None,
        conf: str = "log-log",
        level: float = 0.95,
        strata: Column = None,
        offset: Column = None,
        frailty: str = "known",
        groups: Column = None,
    ) -> Curves:
        """Predict one subject's survival from entry, as covariates change over (start, stop] rows.

        `start` and `stop` are columns of `path` or arrays; by default, those of the formula. The
        rows must join up in time. This is a probability only if the path is fixed in advance.
        The subject's groups may change too. ``"averaged"`` is over all groups as they are at entry.

        Reference:
            Therneau and Grambsch (2000), Modeling Survival Data, section 10.2.4.
        """
        per_row = PerRow(None, strata, offset, groups=groups, frailty=frailty)
        pieces = self._prediction(path, per_row)
        return pieces.along(self._encoder, path, start, stop).curves("survival", times, conf, level)

    def restricted_mean(
        self,
        newdata: Data = None,
        tau: float | None = None,
        *,
        given: Column = None,
        level: float = 0.95,
        extend: bool = False,
        strata: Column = None,
        offset: Column = None,
        frailty: str = "known",
        groups: Column = None,
        **options: Any,
    ) -> pd.DataFrame:
        """Predict each row's mean of min(T, tau): the area under its curve.

        By default `tau` is the last time to which every row's curve is known. After `given`, the
        mean still counts from time 0. `options` are any others that the fit's `survival` takes.

        Returns:
            A row for each: ``estimate``, ``se``, ``lower``, ``upper`` and ``tau``.

        Example:
            >>> days = fit.restricted_mean(cohort[:2], 1095)

        Reference:
            Chen and Tsiatis (2001), Biometrics 57, 1030-1038.
        """
        per_row = PerRow(given, strata, offset, groups=groups, frailty=frailty)
        return self._prediction(newdata, per_row, **options).means(tau, level, extend)

    def standardise(
        self,
        data: Data,
        settings: Mapping[str, Any] | None = None,
        *,
        given: Column = None,
        weights: Column = None,
        level: float = 0.95,
        extend: bool = False,
        strata: Column = None,
        offset: Column = None,
        cluster: Column = None,
        frailty: str = "known",
        groups: Column = None,
    ) -> Standardised:
        """Average the predictions for a population, as if everyone had each setting in turn.

        Args:
            data: the fitted patients, some of them, or others. Any weights, counts, clusters and
                subjects are read from it, under the names that the fit used.
            settings: the values to give one or more columns; all combinations are taken.
            weights, cluster: a column name or ``[n]``, in place of the fit's columns.

        Without tied times, a Cox fit's results are those of riskRegression's ``ate``. With them,
        its errors stray from the jackknife's by some percent.

        Example:
            >>> gap = fit.standardise(cohort, {"albumin": [3, 4]}).difference([365, 1095])

        Reference:
            Ozenne et al. (2020), Biometrical Journal 62, 751-763.
        """
        per_row = PerRow(given, strata, offset, weights, cluster, groups, frailty)
        population = asking.population(
            self, self._encoder, self._covariates(), data, settings, per_row
        )
        model = partial(self._predictor_for, frailty)
        return asking.standardised(
            Standardised, self, model, population, level, extend, self._about
        )

    def _predictor_for(self, frailty: str) -> Predictor:
        return asking.with_frailties(self, self._predictor(), frailty)

    def _prediction(self, newdata: Data, per_row: PerRow) -> Prediction:
        return asking.prediction(
            self, self._predictor(), self._encoder, newdata, per_row, self._about
        )
