"""The relative risks of a Cox fit, which do not depend on its baseline hazard."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxsurv.binning import slices
from jaxsurv.data.formula.time_effects import TimeEffects
from jaxsurv.data.new_rows import Encoder, NewRows
from jaxsurv.data.tables.columns import Columns
from jaxsurv.engine.delta import standard_errors
from jaxsurv.engine.parameters import UserFunction
from jaxsurv.errors import DataError, suggestion
from jaxsurv.fitting.fit import Fit
from jaxsurv.models.cox.log_risk import linearise
from jaxsurv.results import curves
from jaxsurv.results.curves import Curves, read_times


@dataclass(frozen=True)
class Reference:
    """The covariates and offset at which the baseline is held."""

    centre: np.ndarray
    offset: float
    mean_weight: float


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class CoxRisks(Fit):
    """Linear predictors and relative risks come from the coefficients alone."""

    _encoder: Encoder
    _reference: Reference
    _effects: TimeEffects | None
    _log_risk: UserFunction | None = None
    _baselines: Any  # offers `table`, `breslow`, `efron`, `kalbfleisch_prentice` and `influence`

    def linear_predictor(self, newdata: Any, *, offset: Any = None) -> pd.Series:
        """Give xβ + offset for each row, uncentred: zero covariates score zero."""
        self._require_constant_effects("A linear predictor")
        self._warn_if_unusual()
        rows = self._encoder.encode_lazily(newdata, offset=offset, needs=["offset"])
        x, score, _, labels = self._linearised(rows)
        for part in slices(len(x), x.shape[1]):
            score[part] += x[part] @ self._estimates.values
        return pd.Series(score, labels, name="linear_predictor", copy=False)

    def relative_risk(
        self, newdata: Any, *, reference: Any = None, offset: Any = None
    ) -> pd.Series:
        """Give each row's hazard ratio to zero covariates, or to a `reference` as in `baseline`.

        The ratio holds within a stratum. `offset` is that of `newdata`: if the fit was given an
        array, a reference row has none.
        """
        score = self.linear_predictor(newdata, offset=offset)
        row = self._reference_row(reference)
        base = (row.x[0] + self._reference.centre) @ self._estimates.values
        return np.exp(score - base - row.offset[0] - self._reference.offset).rename("relative_risk")

    def effect(self, term: str, times: Any = None, *, level: float = 0.95) -> Curves:
        """Give the log hazard ratio β(t) of each column of a term, as ``[columns, times]``."""
        design, estimates, time = self._encoder.design, self._estimates, self._baselines.table.time
        if self._log_risk is not None:
            raise DataError("A fit with `log_risk` has no terms. Use `delta` or `relative_risk`.")
        if term not in design.terms:
            raise DataError(f"The fit has no term `{term}`. {suggestion(term, design.terms)}")
        self._warn_if_unusual()
        times = read_times(np.linspace(time.min(), time.max(), 401) if times is None else times, 1)
        columns, multipliers = self._multipliers(times)
        gradient = np.stack([multipliers * (columns == column) for column in design.terms[term]])
        value = gradient @ estimates.values
        value[np.any(gradient[..., ~estimates.ordinary] != 0, axis=-1)] = np.nan
        se = standard_errors(gradient, estimates.cov) + 0 * value
        labels = pd.Index([design.names[column] for column in design.terms[term]])
        return curves.normal_curves("log hazard ratio", times, value, se, labels, level)

    def _linearised(self, rows: NewRows) -> NewRows:
        if self._log_risk is None:
            return rows
        slopes, rest = linearise(self._log_risk, self._estimates.values, rows.x[:])
        return rows._replace(x=slopes, offset=rows.offset + rest)

    def _centred(self, rows: NewRows) -> NewRows:
        rows = self._linearised(rows)
        x, reference = rows.x, self._reference
        x = Columns(list(x.T), len(x)) if isinstance(x, np.ndarray) else x
        return rows._replace(x=x - reference.centre, offset=rows.offset - reference.offset)

    def _reference_row(self, at: Any) -> NewRows:
        origin = NewRows(
            np.zeros((1, len(self._encoder.design.names))),
            np.zeros(1),
            np.zeros(1, int),
            pd.RangeIndex(1),
        )
        if at is None:
            return self._centred(origin)
        if isinstance(at, str) and at == "mean":
            if self._encoder.strata_in_terms():
                raise DataError(
                    "The terms involve the strata, so the mean row lies in none of them. In place "
                    'of "mean", pass values for the covariates, as in `{"age": 60}`.'
                )
            return origin._replace(x=self._baselines.mean[None])
        row = self._centred(self._encoder.encode(at, offset=self._no_offset, needs=["offset"]))
        if len(row.x) != 1 or np.isnan(row.offset[0]):
            raise DataError('The reference must be one complete row of covariates, or "mean".')
        return row

    def _reference_rows(self, at: Any) -> NewRows:
        """Give one row for all strata or, where the design differs between them, one for each."""
        if at is None or isinstance(at, str) or not self._encoder.strata_in_terms():
            return self._reference_row(at)
        return self._centred(self._encoder.in_each_stratum(at, self._no_offset))

    @property
    def _no_offset(self) -> float | None:
        return 0.0 if None in self._encoder.sources.get("offset", []) else None

    def _multipliers(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if self._effects is not None:
            return self._effects.columns, self._effects.multipliers(times)
        size = len(self._reference.centre)
        return np.arange(size), np.broadcast_to(1.0, (len(times), size))

    def _coefficients(self, times: np.ndarray) -> np.ndarray:
        if self._effects is None:
            return self._estimates.values
        columns, multipliers = self._multipliers(times)
        return (multipliers * self._estimates.values) @ np.eye(len(self._reference.centre))[columns]

    def _require_constant_effects(self, what: str) -> None:
        if self._effects is not None:
            raise DataError(
                f"{what} needs effects that are constant in time. Refit without `varying`."
            )
