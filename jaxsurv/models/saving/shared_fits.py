"""Fits from files fit to share. They give curves at the saved times, and refuse all others."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import wraps
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from jaxsurv.data.new_rows import NewRows, per_row
from jaxsurv.data.tables.columns import numbers
from jaxsurv.errors import DataError, listing
from jaxsurv.models.continuous.fit import ContinuousFit
from jaxsurv.models.cox.fit import CoxFit
from jaxsurv.results.curves import Curves, read_times


def written(times: Any) -> list[str]:
    """Write times so that they read back exactly."""
    return [repr(float(time)).removesuffix(".0") for time in times]


def _refuse(what: str, held: np.ndarray) -> NoReturn:
    raise DataError(
        f"This model was saved to share, so it has no {what}. It gives survival and cumulative "
        f"hazard at times {listing(written(held), 12)} only. For more, use the original fit."
    )


def _lacking(method: Callable[..., Any]) -> Any:
    @wraps(method)
    def refuse(self: Any, *_: Any, **__: Any) -> NoReturn:
        _refuse(f"`{method.__name__}`", self._times)

    return refuse


def require_held(times: np.ndarray, held: np.ndarray, name: str = "times") -> None:
    if len(other := np.setdiff1d(times[~np.isnan(times)], held)):
        _refuse(f"curves for `{name}` of {listing(written(other))}", held)


def _asked(held: np.ndarray, rows: NewRows, times: Any, given: Any) -> np.ndarray:
    times = held.copy() if times is None else read_times(times, len(rows.x))
    require_held(times, held)
    if given is not None:
        given = numbers(per_row(given, "given", rows.labels), "given", rows.labels)
        require_held(given, held, "given")
    return times


class _SharedCurves(Curves):
    def quantiles(self, probs: Any = None) -> pd.DataFrame:
        _refuse("`quantiles`", self.time)


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class SharedCoxFit(CoxFit):
    """Its one baseline has a single increment for each interval between the saved times."""

    _times: np.ndarray

    baseline = _lacking(CoxFit.baseline)
    hazard = _lacking(CoxFit.hazard)
    median_survival = _lacking(CoxFit.median_survival)
    survival_along = _lacking(CoxFit.survival_along)
    standardised_survival = _lacking(CoxFit.standardised_survival)
    plot_log_minus_log = _lacking(CoxFit.plot_log_minus_log)

    def _reference_row(self, at: Any) -> NewRows:
        if isinstance(at, str) and at == "mean":
            _refuse('"mean" row', self._times)
        return super()._reference_row(at)

    def _cumulative(  # type: ignore[override]
        self, quantity: str, rows: NewRows, times: Any, given: Any, method: Any, *rest: Any
    ) -> Curves:
        if method not in (None, own := self._baseline_name(None)):
            _refuse(f"{method!r} baseline, but only {own!r}", self._times)
        times = _asked(self._times, rows, times, given)
        return _SharedCurves(**vars(super()._cumulative(quantity, rows, times, given, None, *rest)))


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class SharedContinuousFit(ContinuousFit):
    """Its horizon is the last saved time, and not the last exit."""

    _times: np.ndarray

    hazard = _lacking(ContinuousFit.hazard)
    quantiles = _lacking(ContinuousFit.quantiles)
    mean = _lacking(ContinuousFit.mean)
    surviving_fraction = _lacking(ContinuousFit.surviving_fraction)

    def _cumulative(  # type: ignore[override]
        self, quantity: str, rows: NewRows, times: Any, given: Any, *rest: Any
    ) -> Curves:
        times = _asked(self._times, rows, times, given)
        return _SharedCurves(**vars(super()._cumulative(quantity, rows, times, given, *rest)))
