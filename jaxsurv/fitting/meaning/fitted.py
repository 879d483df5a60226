"""What one fit hands to the tables and averages that say what it means."""

from collections.abc import Mapping
from contextlib import nullcontext
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from jaxsurv.data.covariates import Covariates
from jaxsurv.data.formula.time_effects import TimeEffects
from jaxsurv.data.formula.variables import Variables
from jaxsurv.data.given import Column, Data
from jaxsurv.data.new_rows import Encoder
from jaxsurv.data.population import Population
from jaxsurv.engine.devices import back_on
from jaxsurv.errors import DataError, require_choice
from jaxsurv.fitting.holding import Fitting, HoldsRows
from jaxsurv.fitting.meaning.anova import anova
from jaxsurv.fitting.meaning.averaging import Averager
from jaxsurv.fitting.meaning.comparison import Comparison
from jaxsurv.fitting.meaning.contrasts import Contrasts
from jaxsurv.fitting.meaning.methods import Interpreted
from jaxsurv.fitting.meaning.standardised import Standardised
from jaxsurv.fitting.restricted import refit_without
from jaxsurv.results.estimates import Estimates
from jaxsurv.results.evidence import Evidence
from jaxsurv.results.testing import critical_value


class Explained(HoldsRows, Interpreted):
    """A model with a design supplies `_fitted_design` and, for curves, `_averager`."""

    converged: bool
    robust: bool
    _estimates: Estimates
    _alerts: tuple[str, ...]
    _ratio: str | None
    _encoder: Encoder | None
    _STANDARDISED: ClassVar[type[Comparison]] = Standardised

    def design_matrix(self, newdata: Data = None) -> pd.DataFrame:
        """Give the ``[rows, columns]`` that the coefficients multiply, without an intercept.

        They are the fitted rows' (up to round-off), under their own labels, or else those of
        `newdata`, with NaN in a row that has a missing value. The steps and curves in time of
        `varying` multiply these same columns, and have none of their own.

        Example:
            >>> scores = fit.design_matrix(cohort[:5]) @ fit.coef
        """
        encoder = self._with_design("A design matrix")
        if newdata is None:
            sample = self._with_rows("Without `newdata`, a design matrix").task.sample
            return pd.DataFrame(self._fitted_design()[:], sample.labels, list(encoder.design.names))
        x, gaps, _, labels = encoder.encode(newdata, needs=[])
        return pd.DataFrame(x + gaps[:, None], labels, list(encoder.design.names))

    def standardise(
        self,
        data: Data,
        settings: Mapping[str, Any] | None = None,
        *,
        weights: Column = None,
        level: float = 0.95,
        extend: bool = False,
        strata: Column = None,
        offset: Column = None,
        cluster: Column = None,
    ) -> Any:
        """Average the predictions for a population, as if everyone had each setting in turn.

        Args:
            data: the fitted patients, some of them, or others. Any weights, counts, clusters and
                subjects are read from it, under the names that the fit used.
            settings: the values to give one or more columns; all combinations are taken.
            weights, cluster: a column name or ``[n]``, in place of the fit's columns.
            extend: whether to carry a Cox curve past its stratum's follow-up, or give NaN there.
            strata, offset: values for the rows, if the fit was given these as arrays.

        Returns:
            A `Standardised` or, after `fine_gray`, a `StandardisedIncidence`.

        Without tied times, a Cox fit's results are those of riskRegression's ``ate``. With them,
        its errors stray from the jackknife's by some percent.

        Example:
            >>> gap = fit.standardise(cohort, {"albumin": [3, 4]}).difference([365, 1095])

        Reference:
            Ozenne et al. (2020), Biometrical Journal 62, 751-763.
        """
        critical_value(level)
        require_choice("extend", extend, (True, False))
        encoder = self._with_design("`standardise`")
        self._refuse_if_shared("`standardise`")
        self._warn_if_unusual()
        self._averager()  # a model may refuse
        arrays = {"strata": strata, "offset": offset, "cluster": cluster}
        population = Population.of(encoder, self._covariates(), data, settings, weights, arrays)
        return self._comparison()(
            self._averager, population, level, extend, self._alerts, self._devices
        )

    def _comparison(self) -> type[Comparison]:
        return self._STANDARDISED

    def _contrasts(self, of_hazards: bool = False) -> Contrasts:
        design, ratio = self._with_design("A ratio").design, self._ratio
        if ratio is None or not design.names:
            cause = "is not linear in its columns" if design.names else "has no covariates"
            raise DataError(f"This model {cause}, so it has no ratios. Use `summary` or `delta`.")
        if of_hazards and ratio == "time_ratio":
            if self._with_design("A ratio").variables.offsets:
                raise DataError(
                    "The offset reads a covariate, and acts on time rather than on the hazard. "
                    "`report` gives time ratios; for a hazard ratio, divide two rows' `hazard`."
                )
            return Contrasts(*self._contrast_parts(self._on_hazard_scale(), "hazard_ratio"))
        return Contrasts(*self._contrast_parts(self._estimates, ratio))

    def _contrast_parts(self, estimates: Estimates, ratio: str) -> tuple:
        self._warn_if_unconverged()
        variables, rows = self._with_design("A ratio").variables, self._covariates()
        evidence = Evidence([estimates], self.converged or bool(estimates.infinite.any()))
        timing = (self._time_effects, self._event_times())
        copies, alerts = [] if rows is None else [rows], self._alerts
        return variables, evidence, ratio, *timing, copies, alerts, self._without

    def _anova(self) -> pd.DataFrame:
        self._warn_if_unconverged()
        linear = self._encoder is not None and self._ratio is not None
        variables = Variables(self._encoder.design) if self._encoder and linear else None
        if not self._estimates.terms:
            raise DataError("This model has no terms to test. Use `summary` or `wald`.")
        return anova(Evidence([self._estimates]), variables)

    def _without(self, held: np.ndarray) -> Evidence:
        fitting = self._with_rows("A crude or subgroup ratio")
        if not held.any():
            return self._contrasts().evidence
        with back_on(self._devices) if self._devices else nullcontext():
            estimates, converged = refit_without(fitting, self._estimates, held, self.robust)
        return Evidence([estimates], converged)

    @property
    def _in_memory(self) -> Fitting | None:
        return None if self._fitting is None or self._fitting.task.sample.scanned else self._fitting

    def _covariates(self) -> Covariates | None:
        if self._in_memory is None or self._encoder is None:
            return None
        return Covariates(self._in_memory.task.sample, self._encoder.design, self._fitted_design)

    def _knows(self, variable: object) -> bool:
        try:
            return bool(Variables(self._with_design("").design).find(variable))
        except DataError:
            return False

    @property
    def _reader(self) -> Encoder:
        """What encodes the rows to predict for."""
        return self._with_design("A prediction")

    def _with_design(self, what: str) -> Encoder:
        if self._encoder is None:
            raise DataError(f"{what} needs a model with covariates in a design. Use `delta`.")
        return self._encoder

    @property
    def _time_effects(self) -> TimeEffects | None:
        return None

    def _event_times(self) -> np.ndarray:
        """Only effects that vary need them."""
        return np.ones(1)

    def _fitted_design(self) -> np.ndarray:
        raise NotImplementedError

    def _averager(self) -> Averager:
        raise NotImplementedError

    def _on_hazard_scale(self) -> Estimates:
        raise NotImplementedError

    def _with_rows(self, what: str) -> Fitting:
        raise NotImplementedError

    def _refuse_if_shared(self, what: str) -> None:
        raise NotImplementedError

    def _warn_if_unconverged(self) -> None:
        raise NotImplementedError

    def _warn_if_unusual(self) -> None:
        raise NotImplementedError
