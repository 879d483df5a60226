"""Fitted continuous-time models: curves, quantiles and means by the delta method."""

from dataclasses import dataclass, replace
from typing import ClassVar, Self, cast

import numpy as np
import pandas as pd
import scipy

from jaxsurv.data.given import Column, Data, Numbers
from jaxsurv.data.new_rows import NewRows
from jaxsurv.data.usual_patient import UsualPatient
from jaxsurv.engine.autodiff import Whole
from jaxsurv.engine.design import Dense, Standardiser
from jaxsurv.engine.named_vector import Names
from jaxsurv.errors import ConvergenceWarning, DataError, warn
from jaxsurv.estimators.round_times import round_down
from jaxsurv.fitting.fit import Fit
from jaxsurv.fitting.prediction.asking import PerRow
from jaxsurv.fitting.ratios.contrasts import Contrasts
from jaxsurv.fitting.regression import SurvivalFit
from jaxsurv.fitting.saving.formulas import Saved, Supplied
from jaxsurv.fitting.saving.options import Saving
from jaxsurv.fitting.saving.parts import dump_function, load_function
from jaxsurv.models.continuous import validity
from jaxsurv.models.continuous.hazards import Hazard, Parametric
from jaxsurv.models.continuous.predict import ContinuousPredictor, Subjects
from jaxsurv.models.continuous.quantities import InTime
from jaxsurv.models.continuous.ratios import CurvedContrasts
from jaxsurv.models.continuous.royston_parmar import Knots
from jaxsurv.models.continuous.saving import dump_hazard, load_hazard
from jaxsurv.models.continuous.special_cases import require_predictors_within, require_special_case
from jaxsurv.models.continuous.wrappers import Cured
from jaxsurv.results import curves
from jaxsurv.results.confidence import log_limits
from jaxsurv.results.curves import About, Curves, probabilities
from jaxsurv.results.estimates import Estimates
from jaxsurv.results.testing import critical_value


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class ContinuousFit(SurvivalFit):
    """What `parametric`, `flexible` and `hazard_model` return.

    Its predictions take the arguments of any `SurvivalFit`. By default `times` is a grid up to the
    end of follow-up; later times are extrapolated from the model.
    With `background`, every prediction is net of the population's mortality. With frailties,
    `surviving_fraction` and ratios that change with time are for a typical group.

    Attributes:
        family: the distribution's name, or ``"flexible"`` or ``"custom"``.
    """

    family: str
    _hazard: Hazard
    _horizon: float
    _time_basis: InTime = None
    _excess: bool = False
    _impossible: bool = False  # whether its hazard is none in some of the fitted rows
    _saved_patient: UsualPatient | None = None
    _scaling: Standardiser | None = None  # of those that the solver was given
    _KIND = "continuous"
    _INSTEAD: ClassVar = {"median_survival": "Use `quantiles(newdata, probs=[0.5])`."}

    @property
    def knots(self) -> np.ndarray:
        """The times of a flexible baseline's knots, with the boundaries; otherwise empty."""
        return np.exp(self._time_basis.baseline if isinstance(self._time_basis, Knots) else [])

    def hazard(
        self,
        newdata: Data = None,
        times: Numbers = None,
        *,
        level: float = 0.95,
        strata: Column = None,
        offset: Column = None,
        frailty: str = "known",
        groups: Column = None,
    ) -> Curves:
        """Predict the ``[m, times]`` hazard, with limits from its logarithm."""
        per_row = PerRow(None, strata, offset, groups=groups, frailty=frailty)
        prediction = self._prediction(newdata, per_row)
        return prediction.rates(self._predictor().grid()[1:] if times is None else times, level)

    def quantiles(
        self,
        newdata: Data = None,
        probs: Numbers = (0.25, 0.5, 0.75),
        *,
        given: Column = None,
        level: float = 0.95,
        strata: Column = None,
        offset: Column = None,
        frailty: str = "known",
        groups: Column = None,
    ) -> pd.DataFrame:
        """Give the times by which the fractions `probs` have failed; infinite if never.

        Returns:
            A row per new row and probability: ``estimate``, ``se``, ``lower``, ``upper``.
        """
        per_row = PerRow(given, strata, offset, groups=groups, frailty=frailty)
        asked = self._prediction(newdata, per_row)
        patients, model = cast(Subjects, asked.patients), cast(ContinuousPredictor, asked.model)
        rows = patients.rows._replace(
            offset=np.where(patients.complete, patients.rows.offset, np.nan)
        )
        probs = probabilities(probs)
        curves.require_quantile_memory(len(rows.x), len(probs), numbers=15)
        time, se = model.quantiles(rows, probs, patients.given)
        return _positive_table(time, se, level, curves.quantile_index(rows.labels, probs, "row"))

    def mean(
        self,
        newdata: Data = None,
        tau: float | None = None,
        *,
        level: float = 0.95,
        strata: Column = None,
        offset: Column = None,
        frailty: str = "known",
        groups: Column = None,
    ) -> pd.DataFrame:
        """Give each row's mean survival time, which may be infinite, or its mean up to `tau`.

        Returns:
            ``estimate``, ``se``, ``lower``, ``upper``. A flexible or custom model needs `tau`.
        """
        if tau is not None:
            asked = PerRow(None, strata, offset, groups=groups, frailty=frailty)
            found = self._prediction(newdata, asked).means(tau, level, False)
            return _positive_table(
                found["estimate"].to_numpy(), found["se"].to_numpy(), level, found.index
            )
        if (frailty, groups is None) != ("typical" if self._frailties else "known", True):
            raise DataError(
                "Pass `tau`. Without it, the mean is known only for a fit without frailties, or "
                'with `frailty="typical"`.'
            )
        rows = self._rows(newdata, strata, offset)
        if isinstance(self._hazard, Cured):
            return _positive_table(np.inf + rows.offset, np.nan * rows.offset, level, rows.labels)
        if not isinstance(self._hazard, Parametric):
            raise DataError("Pass `tau`, a positive time up to which to take the mean.")
        return _positive_table(
            *self._predictor().evaluate("mean", rows, np.ones(1)), level, rows.labels
        )

    def cured_fraction(
        self,
        newdata: Data = None,
        *,
        level: float = 0.95,
        strata: Column = None,
        offset: Column = None,
    ) -> pd.DataFrame:
        """Give each row's chance of being cured: ``estimate``, ``se``, and logit limits."""
        if not isinstance(self._hazard, Cured):
            raise DataError('This model has no cured fraction. Refit it with `cure="1"`.')
        rows = self._rows(newdata, strata, offset)
        odds, se = (part[:, 0] for part in self._predictor().evaluate("log odds", rows, np.ones(1)))
        if (self._estimates.infinite[-len(self._hazard.columns) - 1 :]).any():
            se[:] = np.nan
        margin = critical_value(level) * se
        chance, lower, upper = scipy.special.expit([odds, odds - margin, odds + margin])
        table = {"estimate": chance, "se": chance * (1 - chance) * se}
        return pd.DataFrame(table | {"lower": lower, "upper": upper}, rows.labels)

    def surviving_fraction(
        self,
        newdata: Data = None,
        *,
        level: float = 0.95,
        strata: Column = None,
        offset: Column = None,
    ) -> pd.DataFrame:
        """Give the share that never fails under a Gompertz model: zero unless the slope is < 0."""
        if isinstance(self._hazard, Cured):
            raise DataError("For a model with `cure`, use `cured_fraction`.")
        if self.family != "gompertz":
            raise DataError(
                "A custom model has no known surviving fraction. Use `delta` on its parameters, or "
                "`survival` at a late time."
                if self.family == "custom"
                else 'Only `family="gompertz"` leaves a surviving fraction.'
            )
        rows = self._rows(newdata, strata, offset)
        return curves.fraction_table(
            *self._predictor().evaluate("total", rows, np.ones(1)), rows.labels, level
        )

    def _marked(self, table: pd.DataFrame) -> pd.DataFrame:
        if self._impossible:
            status = table.get("status", pd.Series("ok", table.index))
            table["status"] = status.replace("ok", "impossible hazard")
        return table

    def _warn_if_unconverged(self) -> None:
        super()._warn_if_unconverged()
        if self._impossible:
            message = "This result comes from a fit whose hazard is impossible in some of its rows."
            warn(message, ConvergenceWarning)

    def _require_converged(self, what: str) -> None:
        super()._require_converged(what)
        self._warn_if_unconverged()

    def _predictor(self) -> ContinuousPredictor:
        model = (self._hazard, self._estimates, self._time_basis, self._horizon)
        return ContinuousPredictor(*model, self._influence_if_known)

    @property
    def _about(self) -> About:
        return About(weighted=self._weighted, excess=self._excess)

    def _kind_of_model(self) -> tuple:
        return *super()._kind_of_model(), self._excess, getattr(self._hazard.core, "scale", None)

    def _martingale_residuals(self, kind: str) -> np.ndarray:
        sample = self._task().sample
        if sample.left is not None or self._excess:
            raise DataError(
                "With `Between` or `background`, a row's expected events are not known. Use "
                '"score" or "dfbeta" residuals.'
            )
        if self._frailties is not None:  # the likelihood is then differentiated in a log frailty
            return super()._martingale_residuals(kind)
        offset = np.zeros(len(sample.stop)) if sample.offset is None else sample.offset
        rows = NewRows(self._fitted_design(), offset, sample.row_strata, sample.labels)
        expected = self._predictor().evaluate(
            "cumulative", rows, sample.stop[:, None], sample.start
        )[0]
        return sample.event - expected[:, 0]

    def _rows(self, newdata: Data, strata: Column, offset: Column) -> NewRows:
        self._warn_if_unusual()
        return self._encoder.encode(newdata, strata, offset)

    def _saved(self, how: Saving) -> Saved:
        """It has no baseline to pool, but its last exit and its usual patient are rounded."""
        horizon, patient = self._horizon, self._patient
        if self._encoder_to_save().design is not self._encoder.design:
            patient = None  # whose value of a column such as an id would be a real patient's
        if not how.exact:
            horizon = round_down(horizon, horizon)
            patient = patient and patient.rounded()
        hazard = dump_hazard(
            self._hazard, self._time_basis, lambda f: dump_function(f, self._estimates, horizon)
        )
        flags = {"excess": self._excess, "impossible": self._impossible}
        return {
            "family": self.family,
            "horizon": horizon,
            "patient": patient and list(patient),
            **hazard,
            **flags,
        }

    @classmethod
    def _restored(cls, plain: Fit, saved: Saved, supplied: Supplied) -> Self:
        assert plain._encoder is not None
        design = plain._encoder.design
        columns = saved.get("columns", len(design.names))
        about = (plain._estimates, plain._layout, Names.of(design.names[:columns], design.terms))
        hazard, basis = load_hazard(
            saved, supplied, columns, lambda name: load_function(name, saved, supplied, *about)
        )
        own = {"family": saved["family"], "_horizon": saved["horizon"]}
        patient = saved.get("patient") and UsualPatient(*saved["patient"])
        if saved.get("average") is not None:  # an early file has the means of the design's columns
            patient = UsualPatient.from_means(saved["average"], plain._encoder)
        own |= {"_excess": saved.get("excess", False), "_saved_patient": patient}
        # Before format 3, only the printout said so.
        impossible = any(alert.startswith(validity.IMPOSSIBLE) for alert in plain._alerts)
        own["_impossible"] = saved.get("impossible", impossible)
        return cls._from(plain, **own, _hazard=hazard, _time_basis=basis)

    def _check_nests(self, reduced: Fit) -> None:
        assert isinstance(reduced, ContinuousFit)
        super()._check_nests(reduced)
        sample = self._task().sample
        small, large = ((fit._hazard, fit._time_basis) for fit in (reduced, self))
        require_special_case(small, large, sample.stop)
        if reduced._layout or self._layout or sample.scanned:
            return
        require_predictors_within(
            *((f._hazard, f._standardised_design(), f._task().sample) for f in (reduced, self))
        )

    def _learnt(self) -> dict[str, str]:
        learnt, in_time = super()._learnt(), self._time_basis
        if isinstance(in_time, Knots):
            learnt["knots"] = repr([k.tolist() for k in (in_time.baseline, *in_time.varying)])
        elif in_time is not None and in_time[0].design is not None:
            learnt["knots"] = repr(dict(in_time[0].design.context.state))
        return learnt

    def _standardised_design(self) -> np.ndarray:
        rows = cast(Whole, self._task().likelihood).rows
        return rows.map(lambda block: cast(Dense, block.design).x.T)

    def _fitted_design(self) -> np.ndarray:
        x = self._standardised_design()[:, : len(self._encoder.design.names)]
        return x if self._scaling is None else x * self._scaling.scale + self._scaling.centre

    def _event_times(self) -> np.ndarray:
        if self._in_memory is None:
            return self._predictor().grid()[1:]
        sample = self._in_memory.task.sample
        return sample.stop[sample.event & (sample.stop > 0)]

    @property
    def _patient(self) -> UsualPatient | None:
        """Any real pattern of covariates gives a true ratio, and the table names this one."""
        if (rows := self._covariates()) is None:
            return self._saved_patient
        return UsualPatient.of(rows, self._encoder.variables)

    def _contrasts(self, of_hazards: bool = False) -> Contrasts:
        linear = self._ratio is not None and not isinstance(self._hazard, Cured)
        constant = self._ratio == "hazard_ratio" or self.family in ("weibull", "exponential")
        if not self._encoder.design.names or (linear and (constant or not of_hazards)):
            found = super()._contrasts()
            if of_hazards and found.ratio == "time_ratio":
                found = Contrasts(*self._contrast_parts(self._on_hazard_scale(), "hazard_ratio"))
        elif (patient := self._patient) is None or self._encoder.strata is not None:
            raise DataError(
                "These hazard ratios change with time and need a usual patient, which a fit lacks "
                "if it has strata, came from a scan, or is from an early "
                "release's file. Divide two rows' `hazard`, or use `standardise`."
            )
        else:
            own: tuple = (self._hazard, self._time_basis, patient)
            found = CurvedContrasts(*self._contrast_parts(self._estimates, "hazard_ratio"), *own)
        excess = self._excess and found.ratio == "hazard_ratio"
        return replace(found, ratio="excess_hazard_ratio") if excess else found

    def _on_hazard_scale(self) -> Estimates:
        """A Weibull's log hazard ratios are -β/σ."""
        if self._encoder.variables.offsets:
            raise DataError(
                "The offset reads a covariate, and acts on time rather than on the hazard. "
                "`report` gives time ratios; for a hazard ratio, divide two rows' `hazard`."
            )
        if self._encoder.strata is not None:
            raise DataError(
                f"This {self.family} model has no constant hazard ratios. `report` gives its time "
                "ratios, `standardise` its risks, and `hazard` each row's hazard."
            )
        estimates, effects = self._estimates, self._estimates.effects
        factor = -np.exp(-estimates.values[-1] * (self.family == "weibull"))
        values = estimates.values * factor * effects
        slopes = np.diag(factor * effects)
        slopes[:, -1] -= values * (self.family == "weibull")
        return replace(estimates, values=values, cov=slopes @ estimates.cov @ slopes.T)


def _positive_table(
    estimate: np.ndarray, se: np.ndarray, level: float, index: pd.Index
) -> pd.DataFrame:
    estimate, se = estimate.ravel(), se.ravel()
    lower, upper = log_limits(estimate, se, level)
    return pd.DataFrame({"estimate": estimate, "se": se, "lower": lower, "upper": upper}, index)
