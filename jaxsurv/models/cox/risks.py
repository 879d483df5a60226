"""The relative risks of a Cox fit, which do not depend on its baseline hazard."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from jaxsurv.binning import slices
from jaxsurv.data.formula.time_effects import TimeEffects
from jaxsurv.data.given import Column, Data
from jaxsurv.data.new_rows import Encoder, NewRows
from jaxsurv.data.tables.columns import Columns
from jaxsurv.engine.parameters import UserFunction
from jaxsurv.errors import DataError
from jaxsurv.models.cox.analysis import Baselines
from jaxsurv.models.cox.log_risk import linearise
from jaxsurv.results.estimates import Estimates


@dataclass(frozen=True)
class Reference:
    """The covariates and offset at which the baseline is held."""

    centre: np.ndarray
    offset: float
    mean_weight: float


@dataclass(frozen=True)
class Risks:
    """A fit without its printout, and with its rows only behind the `baselines`."""

    estimates: Estimates
    encoder: Encoder
    reference: Reference
    effects: TimeEffects | None
    log_risk: UserFunction | None
    baselines: Baselines

    def linear_predictor(self, newdata: Data, offset: Column) -> pd.Series:
        self.require_constant_effects("A linear predictor")
        rows = self.encoder.encode_lazily(newdata, offset=offset, needs=["offset"])
        x, score, _, labels = self.linearised(rows)
        for part in slices(len(x), x.shape[1]):
            score[part] += x[part] @ self.estimates.values
        return pd.Series(score, labels, name="linear_predictor", copy=False)

    def relative_risk(self, newdata: Data, reference: Data, offset: Column) -> pd.Series:
        score = self.linear_predictor(newdata, offset)
        row = self.reference_row(reference)
        base = (row.x[0] + self.reference.centre) @ self.estimates.values
        return np.exp(score - base - row.offset[0] - self.reference.offset).rename("relative_risk")

    def linearised(self, rows: NewRows) -> NewRows:
        if self.log_risk is None:
            return rows
        slopes, rest = linearise(self.log_risk, self.estimates.values, rows.x[:])
        return rows._replace(x=slopes, offset=rows.offset + rest)

    def centred(self, rows: NewRows) -> NewRows:
        rows = self.linearised(rows)
        x, reference = rows.x, self.reference
        x = Columns(x.T, len(x)) if isinstance(x, np.ndarray) else x
        return rows._replace(x=x - reference.centre, offset=rows.offset - reference.offset)

    def reference_row(self, at: Data) -> NewRows:
        zeros = np.zeros((1, len(self.encoder.design.names)))
        origin = NewRows(zeros, np.zeros(1), np.zeros(1, int), pd.RangeIndex(1))
        if at is None:
            return self.centred(origin)
        if isinstance(at, str) and at == "mean":
            if self.encoder.strata_in_terms():
                raise DataError(
                    "The terms involve the strata, so the mean row lies in none of them. In place "
                    'of "mean", pass values for the covariates, as in `{"age": 60}`.'
                )
            return origin._replace(x=np.asarray(self.baselines.mean)[None])
        row = self.centred(self.encoder.encode(at, offset=self.no_offset, needs=["offset"]))
        if len(row.x) != 1 or np.isnan(row.offset[0]):
            raise DataError('The reference must be one complete row of covariates, or "mean".')
        return row

    def reference_rows(self, at: Data) -> NewRows:
        """Give one row for all strata or, where the design differs between them, one for each."""
        if at is None or isinstance(at, str) or not self.encoder.strata_in_terms():
            return self.reference_row(at)
        return self.centred(self.encoder.in_each_stratum(at, self.no_offset))

    @property
    def no_offset(self) -> float | None:
        return 0.0 if None in self.encoder.sources.get("offset", []) else None

    def multipliers(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if self.effects is not None:
            return self.effects.columns, self.effects.multipliers(times)
        size = len(self.reference.centre)
        return np.arange(size), np.broadcast_to(1.0, (len(times), size))

    def coefficients(self, times: np.ndarray) -> np.ndarray:
        if self.effects is None:
            return self.estimates.values
        columns, multipliers = self.multipliers(times)
        return (multipliers * self.estimates.values) @ np.eye(len(self.reference.centre))[columns]

    def require_constant_effects(self, what: str) -> None:
        if self.effects is not None:
            raise DataError(
                f"{what} needs effects that are constant in time. Refit without `varying`."
            )
