"""Evaluate a continuous-time model for new rows, and check that it is a hazard for them."""

from dataclasses import dataclass

import numpy as np

from jaxsurv.data.given import Column, Numbers
from jaxsurv.data.new_rows import NewRows, per_row
from jaxsurv.data.tables.columns import numbers
from jaxsurv.engine.delta import on_grid
from jaxsurv.errors import ConvergenceWarning, warn
from jaxsurv.models.continuous import validity
from jaxsurv.models.continuous.hazards import (
    Differentiated,
    Hazard,
    Integrated,
    Subject,
)
from jaxsurv.models.continuous.log_linear import LogLinear
from jaxsurv.models.continuous.quantities import (
    InTime,
    Quantity,
    area_rule,
    shared_grid,
)
from jaxsurv.models.continuous.royston_parmar import RoystonParmar
from jaxsurv.results import curves
from jaxsurv.results.curves import Curves, read_times
from jaxsurv.results.estimates import Estimates

# How many times the length of follow-up to search, before believing that a row never fails.
_LONG_AFTER = 1e6


@dataclass(frozen=True)
class Predictor:
    hazard: Hazard
    estimates: Estimates
    basis: InTime
    horizon: float

    def grid(self) -> np.ndarray:
        return np.linspace(0, self.horizon, 201)

    def evaluate(
        self,
        name: str,
        rows: NewRows,
        times: np.ndarray,
        given: np.ndarray | None = None,
    ) -> tuple[np.ndarray, np.ndarray]:
        given = np.zeros(len(rows.x)) if given is None else np.maximum(given, 0)
        rule = area_rule(times[0], self.horizon) if name == "restricted mean" else None
        shared = shared_grid(self.basis, times, given, self.estimates.values, rule is not None)
        estimates, subjects = self.estimates, (Subject(*rows[:3]), given)
        function = Quantity(self.hazard, name, rule)
        value, se = on_grid(function, estimates.values, estimates.cov, subjects, times, shared)
        missing = np.isnan(rows.offset + given)
        value[missing] = se[missing] = np.nan
        se[np.isinf(value)] = np.nan
        return value, se

    def vet(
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
        hazard = self.hazard.core
        if not validity.can_fail(hazard):
            return np.zeros(len(rows.x), bool)
        subjects = Subject(*rows[:3])
        faults = validity.find_faults(
            hazard, self.estimates.values, subjects, start, stop, self.basis
        )
        faults[validity.UNDEFINED] |= undefined & ~np.isnan(rows.offset + start)
        faults[validity.NEGATIVE] |= negative
        if found := validity.describe(faults, rows.labels):
            warn(
                f"These predictions rest on an impossible hazard: {found}. Keep to covariates and "
                f"times like those fitted, or change the model. {validity.remedy(hazard)}",
                ConvergenceWarning,
            )
        return np.any([own for name, own in faults.items() if name != validity.NOT_ZERO], axis=0)

    def curves(
        self, quantity: str, rows: NewRows, times: Numbers, given: Numbers, conf: str, level: float
    ) -> Curves:
        times = read_times(self.grid() if times is None else times, len(rows.x))
        if given is not None:
            given = numbers(per_row(given, "given", rows.labels), "given", rows.labels)
        hazard, se = self.evaluate("cumulative", rows, times, given)
        start = 0 if given is None else np.maximum(given, 0)
        undefined, negative = np.isnan(hazard).any(axis=1), hazard < -validity.ROUND_OFF
        self.vet(rows, start, times.max(initial=0), undefined, negative.any(axis=1))
        if isinstance(
            self.hazard.core, Differentiated | RoystonParmar
        ):  # survival is never above 1
            hazard[negative] = se[negative] = np.nan
            np.maximum(hazard, 0, out=hazard)
        return curves.from_cumulative_hazard(
            quantity, times, hazard, se, rows.labels, conf, level, overwrite=True
        )

    def _bracket(
        self, rows: NewRows, target: np.ndarray, low: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Go no further past follow-up than needed, since a long integral may be a costly one."""
        high = np.full(target.shape, np.log(self.horizon))
        for step in (1, 1, 2, 4, 8, 44):
            early = self.evaluate("cumulative", rows, np.exp(high))[0] < target
            if not early.any():
                break
            low, high = np.where(early, high, low), np.where(early, high + step, high)
        return low, high

    def quantiles(self, rows: NewRows, probs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Bisect in log time."""
        target = np.broadcast_to(-np.log1p(-probs), (len(rows.x), len(probs)))
        # A formula's splines may end with follow-up, and mean little beyond it.
        reach = 0 if isinstance(self.hazard.core, LogLinear) else 60
        low, high = (np.full(target.shape, np.log(self.horizon) + edge) for edge in (-60, reach))
        if isinstance(self.hazard.core, Integrated):
            low, high = self._bracket(rows, target, low)
        for _ in range(52):
            middle = (low + high) / 2
            early = self.evaluate("cumulative", rows, np.exp(middle))[0] < target
            low, high = np.where(early, middle, low), np.where(early, high, middle)
        latest = np.minimum(np.exp(high), np.inf if reach else self.horizon)
        reached = self.evaluate("cumulative", rows, latest)[0]
        never, undefined = reached < target, np.isnan(reached)
        time = np.where(undefined, np.nan, np.exp(low))
        # By the implicit function theorem, the time's error is that of H over the hazard.
        with np.errstate(all="ignore"):
            se = (
                self.evaluate("cumulative", rows, np.exp(low))[1]
                / self.evaluate("hazard", rows, np.exp(low))[0]
            )
        searched = np.where(never, _LONG_AFTER * self.horizon, latest).max(axis=1, initial=0)
        negative = (reached < -validity.ROUND_OFF).any(axis=1)
        impossible = self.vet(rows, 0, searched, undefined.any(axis=1), negative)
        time[never], se[never | undefined] = np.inf if reach else np.nan, np.nan
        time[never & impossible[:, None]] = np.nan
        return time, se
