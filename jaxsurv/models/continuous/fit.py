"""Fitted continuous-time models: curves, quantiles and means by the delta method."""

from dataclasses import dataclass, replace
from functools import partial
from numbers import Real
from typing import Self, cast

import numpy as np
import pandas as pd

from jaxsurv.data.formula.time_basis import TimeBasis
from jaxsurv.data.given import Column, Data, Numbers
from jaxsurv.data.new_rows import Encoder, NewRows, per_row
from jaxsurv.data.tables.columns import numbers
from jaxsurv.engine.autodiff import Whole
from jaxsurv.engine.delta import on_grid
from jaxsurv.engine.design import Dense
from jaxsurv.errors import ConvergenceWarning, DataError, warn
from jaxsurv.fitting import nesting
from jaxsurv.fitting.fit import Fit
from jaxsurv.fitting.formula_format import Saved, Supplied
from jaxsurv.fitting.saving import load_function, probe
from jaxsurv.fitting.sharing import curves_at, require_events
from jaxsurv.losses.quadrature import Rule
from jaxsurv.models.continuous import validity
from jaxsurv.models.continuous.hazards import (
    Differentiated,
    Hazard,
    Integrated,
    Parametric,
    Subject,
)
from jaxsurv.models.continuous.quantities import ContinuousAverager, Quantity, shared_grid
from jaxsurv.models.continuous.saving import dump_hazard, load_hazard, require_shareable
from jaxsurv.results import curves
from jaxsurv.results.confidence import log_limits
from jaxsurv.results.curves import Curves, probabilities, read_times
from jaxsurv.results.estimates import Estimates

# How many times the length of follow-up to search, before believing that a row never fails.
_LONG_AFTER = 1e6
_EXTEND_EXPONENTIAL = ("weibull", "gamma", "gompertz")


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class ContinuousFit(Fit):
    """What `parametric` and `hazard_model` return.

    `newdata`, `given`, `conf`, `level`, `strata` and `offset` are as for a Cox fit. By default
    `times` is a grid up to the end of follow-up; later times are extrapolated from the model.

    Attributes:
        family: the distribution's name, or ``"custom"``.
    """

    family: str
    _encoder: Encoder
    _hazard: Hazard
    _horizon: float
    _time_basis: tuple[TimeBasis, Rule] | None = None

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
        times = read_times(self._grid()[1:] if times is None else times, len(rows.x))
        rate, se = self._evaluate("hazard", rows, times)
        self._vet(rows, 0, times.max(initial=0), (np.isnan(rate) & (times > 0)).any(axis=1))
        rate[:, times < 0] = se[:, times < 0] = np.nan
        return curves.hazard_curves(times, rate, se, rows.labels, level)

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
        target = np.broadcast_to(-np.log1p(-probs), (len(rows.x), len(probs)))
        # A formula's splines may end with follow-up, and mean little beyond it.
        reach = 0 if self._time_basis is not None else 60
        low, high = (np.full(target.shape, np.log(self._horizon) + edge) for edge in (-60, reach))
        for _ in range(52):
            middle = (low + high) / 2
            early = self._evaluate("cumulative", rows, np.exp(middle))[0] < target
            low, high = np.where(early, middle, low), np.where(early, high, middle)
        latest = np.minimum(np.exp(high), np.inf if reach else self._horizon)
        reached = self._evaluate("cumulative", rows, latest)[0]
        never, undefined = reached < target, np.isnan(reached)
        time = np.where(undefined, np.nan, np.exp(low))
        # By the implicit function theorem, the time's error is that of H over the hazard.
        with np.errstate(all="ignore"):
            se = (
                self._evaluate("cumulative", rows, np.exp(low))[1]
                / self._evaluate("hazard", rows, np.exp(low))[0]
            )
        searched = np.where(never, _LONG_AFTER * self._horizon, latest).max(axis=1, initial=0)
        negative = (reached < -validity.ROUND_OFF).any(axis=1)
        impossible = self._vet(rows, 0, searched, undefined.any(axis=1), negative)
        time[never], se[never | undefined] = np.inf if reach else np.nan, np.nan
        time[never & impossible[:, None]] = np.nan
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
            ``estimate``, ``se``, ``lower``, ``upper``. A custom model needs `tau`.
        """
        self._refuse_if_shared("`mean`")
        rows = self._rows(newdata, strata, offset)
        if tau is None and isinstance(self._hazard, Parametric):
            return _positive_table(*self._evaluate("mean", rows, np.ones(1)), level, rows.labels)
        if not (isinstance(tau, Real) and 0 < tau < np.inf):
            raise DataError(
                f"Pass `tau`, a positive time up to which to take the mean; got {tau!r}."
            )
        mean, se = self._evaluate("restricted mean", rows, np.array([float(tau)]))
        impossible = self._vet(rows, 0, float(tau), np.isnan(mean[:, 0]))
        mean[impossible] = se[impossible] = np.nan
        return _positive_table(mean, se, level, rows.labels)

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
        if self.family != "gompertz":
            raise DataError(
                "A custom model has no known surviving fraction. Use `delta` on its parameters, or "
                "`survival` at a late time."
                if self.family == "custom"
                else 'Only `family="gompertz"` leaves a surviving fraction.'
            )
        rows = self._rows(newdata, strata, offset)
        return curves.fraction_table(*self._evaluate("total", rows, np.ones(1)), rows.labels, level)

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

    def _vet(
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
        hazard = self._hazard
        if not isinstance(hazard, Differentiated | Integrated):
            return np.zeros(len(rows.x), bool)
        subjects = Subject(*rows[:3])
        faults = validity.find_faults(hazard, self._estimates.values, subjects, start, stop)
        faults[validity.UNDEFINED] |= undefined & ~np.isnan(rows.offset + start)
        faults[validity.NEGATIVE] |= negative
        if found := validity.describe(faults, rows.labels):
            warn(
                f"These predictions rest on an impossible hazard: {found}. Keep to covariates and "
                f"times like those fitted, or change the model. {validity.remedy(hazard)}",
                ConvergenceWarning,
            )
        return faults[validity.NEGATIVE] | faults[validity.FALLS] | faults[validity.UNDEFINED]

    def _rows(self, newdata: Data, strata: Column, offset: Column) -> NewRows:
        self._warn_if_unusual()
        return self._encoder.encode(newdata, strata, offset)

    def _grid(self) -> np.ndarray:
        return np.linspace(0, self._horizon, 201)

    def _evaluate(
        self,
        name: str,
        rows: NewRows,
        times: np.ndarray,
        given: np.ndarray | None = None,
    ) -> tuple[np.ndarray, np.ndarray]:
        given = np.zeros(len(rows.x)) if given is None else np.maximum(given, 0)
        shared = shared_grid(self._time_basis, name, times, given)
        estimates, subjects = self._estimates, (Subject(*rows[:3]), given)
        function = Quantity(self._hazard, name)
        value, se = on_grid(function, estimates.values, estimates.cov, subjects, times, shared)
        missing = np.isnan(rows.offset + given)
        value[missing] = se[missing] = np.nan
        se[np.isinf(value)] = np.nan
        return value, se

    def _cumulative(
        self, quantity: str, rows: NewRows, times: Numbers, given: Numbers, conf: str, level: float
    ) -> Curves:
        at = partial(self._curves, quantity, rows, given=given, conf=conf, level=level)
        return curves_at(self._times, rows, times, given, at)

    def _curves(
        self, quantity: str, rows: NewRows, times: Numbers, given: Numbers, conf: str, level: float
    ) -> Curves:
        times = read_times(self._grid() if times is None else times, len(rows.x))
        if given is not None:
            given = numbers(per_row(given, "given", rows.labels), "given", rows.labels)
        hazard, se = self._evaluate("cumulative", rows, times, given)
        start = 0 if given is None else np.maximum(given, 0)
        undefined, negative = np.isnan(hazard).any(axis=1), hazard < -validity.ROUND_OFF
        self._vet(rows, start, times.max(initial=0), undefined, negative.any(axis=1))
        if isinstance(self._hazard, Differentiated):  # survival is never above 1
            hazard[negative] = se[negative] = np.nan
            np.maximum(hazard, 0, out=hazard)
        return curves.from_cumulative_hazard(
            quantity, times, hazard, se, rows.labels, conf, level, overwrite=True
        )

    def _saved(self, times: np.ndarray | None) -> Saved:
        if times is not None:
            require_shareable(self._time_basis)
        if times is not None and self._times is None:
            sample = self._task("Counting the events between `times`").sample
            events, stratum = sample.row_counts * sample.event, sample.row_strata.astype(int)
            require_events(times, sample.stop, events, stratum, self._encoder.strata)
        horizon = self._horizon if times is None else float(times[-1])
        about = (self._estimates, len(self._encoder.design.names), horizon)
        hazard = dump_hazard(self._hazard, self._time_basis, lambda f: probe(f, *about))
        return {"kind": "continuous", "family": self.family, "horizon": horizon, **hazard}

    @classmethod
    def _restored(cls, plain: Fit, saved: Saved, supplied: Supplied) -> Self:
        assert plain._encoder is not None
        about = (plain._estimates, plain._layout, columns := len(plain._encoder.design.names))
        hazard, basis = load_hazard(
            saved, supplied, columns, lambda name: load_function(name, saved, supplied, *about)
        )
        own = {"family": saved["family"], "_horizon": saved["horizon"]}
        return cls._from(plain, **own, _hazard=hazard, _time_basis=basis)

    def _check_nests(self, reduced: Fit) -> None:
        assert isinstance(reduced, ContinuousFit)
        super()._check_nests(reduced)
        if "custom" in (self.family, reduced.family):
            return
        special = reduced.family == "exponential" and self.family in _EXTEND_EXPONENTIAL
        if reduced.family != self.family and not special:
            raise DataError(
                f"The {reduced.family} family is no special case of the {self.family}. "
                f"{nesting.NOT_NESTED}"
            )
        if self._task().sample.scanned:
            return
        inner, outer = (fit._standardised_design() for fit in (reduced, self))
        gap = nesting.offset_gap(reduced._task().sample, self._task().sample)
        nesting.require_spanned(np.c_[inner, gap], outer, None)

    def _standardised_design(self) -> np.ndarray:
        rows = cast(Whole, self._task().objective).rows
        return rows.map(lambda block: cast(Dense, block.design).x.T)

    def _fitted_design(self) -> np.ndarray:
        x = self._standardised_design()[:, : len(self._encoder.design.names)]
        if self._layout is not None:  # a user's function sees the columns as they are
            return x
        back, effects = self._task().to_reported, self._estimates.effects
        return (x - back[0, effects]) / back.diagonal()[effects]

    def _averager(self) -> ContinuousAverager:
        model = (self._estimates.values, self._hazard, self._time_basis, self._horizon)
        return ContinuousAverager(self._estimates.cov, self._in_memory, *model)

    def _on_hazard_scale(self) -> Estimates:
        """A Weibull's log hazard ratios are -β/σ."""
        if self.family not in ("weibull", "exponential") or self._encoder.strata is not None:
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
