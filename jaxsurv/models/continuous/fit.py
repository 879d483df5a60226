"""Fitted continuous-time models: curves, quantiles and means by the delta method."""

from dataclasses import dataclass, replace
from functools import partial
from numbers import Real
from typing import ClassVar, Self, cast

import numpy as np
import pandas as pd
import scipy

from jaxsurv.data.given import Column, Data, Numbers
from jaxsurv.data.new_rows import Encoder, NewRows
from jaxsurv.data.usual_patient import UsualPatient
from jaxsurv.engine.autodiff import Whole
from jaxsurv.engine.design import Dense, Standardiser
from jaxsurv.engine.named_vector import Names
from jaxsurv.errors import ConvergenceWarning, DataError, warn
from jaxsurv.fitting.fit import Fit
from jaxsurv.fitting.formula_format import Saved, Supplied
from jaxsurv.fitting.meaning.comparison import Comparison
from jaxsurv.fitting.meaning.contrasts import Contrasts
from jaxsurv.fitting.meaning.standardised import StandardisedNet
from jaxsurv.fitting.saving import dump_function, load_function
from jaxsurv.fitting.sharing import curves_at, require_events
from jaxsurv.models.continuous import validity
from jaxsurv.models.continuous.hazards import (
    Hazard,
    Parametric,
)
from jaxsurv.models.continuous.predict import Predictor
from jaxsurv.models.continuous.quantities import (
    ContinuousAverager,
    InTime,
)
from jaxsurv.models.continuous.ratios import CurvedContrasts
from jaxsurv.models.continuous.royston_parmar import Knots
from jaxsurv.models.continuous.saving import dump_hazard, load_hazard, require_shareable
from jaxsurv.models.continuous.special_cases import require_predictors_within, require_special_case
from jaxsurv.models.continuous.wrappers import Cured
from jaxsurv.results import curves
from jaxsurv.results.confidence import log_limits
from jaxsurv.results.curves import Curves, probabilities, read_times
from jaxsurv.results.estimates import Estimates
from jaxsurv.results.testing import critical_value

_NET = {
    "survival": "net survival",
    "hazard": "excess hazard",
    "cumulative hazard": "cumulative excess hazard",
}


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class ContinuousFit(Fit):
    """What `parametric`, `flexible` and `hazard_model` return.

    `newdata`, `given`, `conf`, `level`, `strata` and `offset` are as for a Cox fit. By default
    `times` is a grid up to the end of follow-up; later times are extrapolated from the model.
    With `background`, every prediction is net of the population's mortality.

    Attributes:
        family: the distribution's name, or ``"flexible"`` or ``"custom"``.
    """

    family: str
    _encoder: Encoder
    _hazard: Hazard
    _horizon: float
    _time_basis: InTime = None
    _excess: bool = False
    _saved_patient: UsualPatient | None = None
    _scaling: Standardiser | None = None  # of those that the solver was given
    _INSTEAD: ClassVar = {"median_survival": "Use `quantiles(newdata, probs=[0.5])`."}

    @property
    def knots(self) -> np.ndarray:
        """The times of a flexible baseline's knots, with the boundaries; otherwise empty."""
        return np.exp(self._time_basis.baseline if isinstance(self._time_basis, Knots) else [])

    def survival(
        self,
        newdata: Data = None,
        times: Numbers = None,
        *,
        given: Numbers = None,
        conf: str = "log-log",
        level: float = 0.95,
        strata: Column = None,
        offset: Column = None,
    ) -> Curves:
        """Predict ``[m, times]`` survival, with delta-method limits."""
        return self._cumulative(
            "survival", self._rows(newdata, strata, offset), times, given, conf, level
        )

    def cumulative_hazard(
        self,
        newdata: Data = None,
        times: Numbers = None,
        *,
        given: Numbers = None,
        conf: str = "log-log",
        level: float = 0.95,
        strata: Column = None,
        offset: Column = None,
    ) -> Curves:
        """Predict the ``[m, times]`` cumulative hazard."""
        rows = self._rows(newdata, strata, offset)
        return self._cumulative("cumulative hazard", rows, times, given, conf, level)

    def hazard(
        self,
        newdata: Data = None,
        times: Numbers = None,
        *,
        level: float = 0.95,
        strata: Column = None,
        offset: Column = None,
    ) -> Curves:
        """Predict the ``[m, times]`` hazard, with limits from its logarithm."""
        self._refuse_if_shared("`hazard`")
        rows = self._rows(newdata, strata, offset)
        times = read_times(self._predictor.grid()[1:] if times is None else times, len(rows.x))
        rate, se = self._predictor.evaluate("hazard", rows, times)
        self._predictor.vet(
            rows, 0, times.max(initial=0), (np.isnan(rate) & (times > 0)).any(axis=1)
        )
        rate[:, times < 0] = se[:, times < 0] = np.nan
        return self._named(curves.hazard_curves(times, rate, se, rows.labels, level))

    def quantiles(
        self,
        newdata: Data = None,
        probs: Numbers = (0.25, 0.5, 0.75),
        *,
        level: float = 0.95,
        strata: Column = None,
        offset: Column = None,
    ) -> pd.DataFrame:
        """Give the times by which the fractions `probs` have failed; infinite if never.

        Returns:
            A row per new row and probability: ``estimate``, ``se``, ``lower``, ``upper``.
        """
        self._refuse_if_shared("`quantiles`")
        rows, probs = self._rows(newdata, strata, offset), probabilities(probs)
        curves.require_quantile_memory(len(rows.x), len(probs), numbers=15)
        time, se = self._predictor.quantiles(rows, probs)
        return _positive_table(time, se, level, curves.quantile_index(rows.labels, probs, "row"))

    def mean(
        self,
        newdata: Data = None,
        tau: float | None = None,
        *,
        level: float = 0.95,
        strata: Column = None,
        offset: Column = None,
    ) -> pd.DataFrame:
        """Give each row's mean survival time, which may be infinite, or its mean up to `tau`.

        Returns:
            ``estimate``, ``se``, ``lower``, ``upper``. A flexible or custom model needs `tau`.
        """
        self._refuse_if_shared("`mean`")
        rows = self._rows(newdata, strata, offset)
        if tau is None and isinstance(self._hazard, Parametric):
            return _positive_table(
                *self._predictor.evaluate("mean", rows, np.ones(1)), level, rows.labels
            )
        if tau is None and isinstance(self._hazard, Cured):
            return _positive_table(np.inf + rows.offset, np.nan * rows.offset, level, rows.labels)
        if not (isinstance(tau, Real) and 0 < tau < np.inf):
            raise DataError(
                f"Pass `tau`, a positive time up to which to take the mean; got {tau!r}."
            )
        mean, se = self._predictor.evaluate("restricted mean", rows, np.array([float(tau)]))
        impossible = self._predictor.vet(rows, 0, float(tau), np.isnan(mean[:, 0]))
        mean[impossible] = se[impossible] = np.nan
        return _positive_table(mean, se, level, rows.labels)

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
        odds, se = (part[:, 0] for part in self._predictor.evaluate("log odds", rows, np.ones(1)))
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
        self._refuse_if_shared("`surviving_fraction`")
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
            *self._predictor.evaluate("total", rows, np.ones(1)), rows.labels, level
        )

    def _marked(self, table: pd.DataFrame) -> pd.DataFrame:
        if self._impossible:
            status = table.get("status", pd.Series("ok", table.index))
            table["status"] = status.replace("ok", "impossible hazard")
        return table

    @property
    def _impossible(self) -> bool:
        return any(alert.startswith(validity.IMPOSSIBLE) for alert in self._alerts)

    def _warn_if_unconverged(self) -> None:
        super()._warn_if_unconverged()
        if self._impossible:
            message = "This result comes from a fit whose hazard is impossible in some of its rows."
            warn(message, ConvergenceWarning)

    def _require_converged(self, what: str) -> None:
        super()._require_converged(what)
        self._warn_if_unconverged()

    @property
    def _predictor(self) -> Predictor:
        return Predictor(self._hazard, self._estimates, self._time_basis, self._horizon)

    def _rows(self, newdata: Data, strata: Column, offset: Column) -> NewRows:
        self._warn_if_unusual()
        return self._encoder.encode(newdata, strata, offset)

    def _cumulative(
        self, quantity: str, rows: NewRows, times: Numbers, given: Numbers, conf: str, level: float
    ) -> Curves:
        at = partial(self._predictor.curves, quantity, rows, given=given, conf=conf, level=level)
        return self._named(curves_at(self._times, rows, times, given, at))

    def _named(self, found: Curves) -> Curves:
        return replace(found, quantity=_NET[found.quantity]) if self._excess else found

    def _comparison(self) -> type[Comparison]:
        return StandardisedNet if self._excess else self._STANDARDISED

    def _saved(self, times: np.ndarray | None) -> Saved:
        if times is not None:
            require_shareable(self._time_basis)
        if times is not None and self._times is None:
            sample = self._task("Counting the events between `times`").sample
            events, stratum = sample.row_counts * sample.event, sample.row_strata.astype(int)
            require_events(times, sample.stop, events, stratum, self._encoder.strata)
        horizon = self._horizon if times is None else float(times[-1])
        hazard = dump_hazard(
            self._hazard, self._time_basis, lambda f: dump_function(f, self._estimates, horizon)
        )
        patient = self._patient if times is None else None
        own = {"excess": self._excess, "patient": patient and list(patient)}
        return {"kind": "continuous", "family": self.family, "horizon": horizon, **hazard, **own}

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
        rows = cast(Whole, self._task().objective).rows
        return rows.map(lambda block: cast(Dense, block.design).x.T)

    def _fitted_design(self) -> np.ndarray:
        x = self._standardised_design()[:, : len(self._encoder.design.names)]
        return x if self._scaling is None else x * self._scaling.scale + self._scaling.centre

    def _event_times(self) -> np.ndarray:
        if self._in_memory is None:
            return self._predictor.grid()[1:]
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
            found = super()._contrasts(of_hazards)
        elif (patient := self._patient) is None or self._encoder.strata is not None:
            raise DataError(
                "These hazard ratios change with time and need a usual patient, which a fit lacks "
                "if it has strata, came from a scan, or is from a file that was saved to share or "
                "by an early release. Divide two rows' `hazard`, or use `standardise`."
            )
        else:
            own: tuple = (self._hazard, self._time_basis, patient)
            found = CurvedContrasts(*self._contrast_parts(self._estimates, "hazard_ratio"), *own)
        excess = self._excess and found.ratio == "hazard_ratio"
        return replace(found, ratio="excess_hazard_ratio") if excess else found

    def _averager(self) -> ContinuousAverager:
        model = (self._estimates.values, self._hazard, self._time_basis, self._horizon)
        return ContinuousAverager(self._estimates.cov, self._in_memory, *model)

    def _on_hazard_scale(self) -> Estimates:
        """A Weibull's log hazard ratios are -β/σ."""
        if self._encoder.strata is not None:
            raise DataError(
                f"This {self.family} model has no constant hazard ratios. `report` gives its time "
                "ratios, `standardise` its risks, and `hazard` each row's hazard."
            )
        estimates, effects = self._estimates, self._estimates.effects
        factor = -np.exp(-estimates.values[-1] * (self.family == "weibull"))
        values, slopes = estimates.values * factor * effects, np.diag(factor * effects)
        slopes[:, -1] -= values * (self.family == "weibull")
        return replace(estimates, values=values, cov=slopes @ estimates.cov @ slopes.T)


def _positive_table(
    estimate: np.ndarray, se: np.ndarray, level: float, index: pd.Index
) -> pd.DataFrame:
    estimate, se = estimate.ravel(), se.ravel()
    lower, upper = log_limits(estimate, se, level)
    return pd.DataFrame({"estimate": estimate, "se": se, "lower": lower, "upper": upper}, index)
