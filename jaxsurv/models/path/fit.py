"""One point of a path, which predicts and saves."""

import os
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import pandas as pd

from jaxsurv.binning import slices
from jaxsurv.data.given import Column, Data, Numbers
from jaxsurv.data.new_rows import Encoder, NewRows
from jaxsurv.data.tables.sparse import SparseColumns
from jaxsurv.errors import ConvergenceWarning, DataError, warn
from jaxsurv.fitting.formula_format import Saved, Supplied, dump_encoder, load_encoder
from jaxsurv.models.cox.baseline import Increments, RiskTable
from jaxsurv.models.cox.hazard_sums import Predictor
from jaxsurv.models.transitions.ties import is_coarse
from jaxsurv.results import archive, curves
from jaxsurv.results.curves import Curves, Target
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
        extend: bool = False,
        strata: Column = None,
        offset: Column = None,
    ) -> Curves:
        """Predict ``[m, times]`` survival."""
        if self.cause is not None:
            raise DataError("A Fine-Gray model predicts no survival. Use `incidence`.")
        return self._curves("survival", newdata, times, extend, strata, offset)

    def incidence(
        self,
        newdata: Data,
        times: Numbers = None,
        *,
        extend: bool = False,
        strata: Column = None,
        offset: Column = None,
    ) -> Curves:
        """Predict the ``[m, times]`` chance of having had the event."""
        found = self._curves("distribution", newdata, times, extend, strata, offset)
        target = None if self.cause is None else Target(self.cause, competing=True)
        return replace(found, quantity="cumulative incidence", _target=target)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a file for `load`. Beside the coefficients, it has sums at each event time."""
        own = {part.name: getattr(self, part.name) for part in fields(self)}
        own |= {"_table": vars(self._table), "_reader": dump_encoder(self._reader)}
        archive.write(path, {"kind": "path", "fit": own})

    @classmethod
    def _restored(cls, saved: Saved, supplied: Supplied) -> "PathFit":
        own = saved["fit"]
        parts = {
            "_table": RiskTable(**own["_table"]),
            "_reader": load_encoder(own["_reader"], supplied),
        }
        return cls(**own | parts)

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

    def _curves(
        self, quantity: str, newdata: Data, times: Numbers, extend: bool, *arrays: Any
    ) -> Curves:
        rows, table = self._scored(self._reader.encode_lazily(newdata, *arrays)), self._table
        increments = Increments(self._hazard, 0 * self._hazard, np.zeros((len(self._hazard), 0)))
        predictor = Predictor(table, increments, self._hazard, np.zeros(0), np.zeros((0, 0)))
        grid, span = predictor.grid(rows, times)
        rows = rows._replace(offset=rows.offset - self._level)
        hazard, se = predictor.cumulative(rows, grid, None)
        if self.cause is not None and is_coarse(table.events, table.at_risk):
            # As in `fine_gray`, each increment is then the chance of the event at that time.
            steps = np.unique(table.time)
            chances = np.diff(predictor.cumulative(rows, steps, None)[0], prepend=0)
            with np.errstate(divide="ignore"):
                totals = -np.cumsum(np.log1p(-np.minimum(chances, 1)), axis=1)
            hazard = np.c_[0 * rows.offset, totals][:, np.searchsorted(steps, grid, "right")]
        if not extend:
            hazard[grid > table.end[rows.stratum, None]] = np.nan
        found = curves.from_cumulative_hazard(
            quantity, grid, hazard, se, rows.labels, "log", 0.95, span
        )
        unknown = np.broadcast_to(np.nan, se.shape)
        return replace(found, se=unknown, lower=unknown, upper=unknown)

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
        return Report(self._title, self._header, table, footer, [_NO_ERRORS], alerts)
