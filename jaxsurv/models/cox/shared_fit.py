"""A Cox fit from a file to share. It gives curves at the saved times, and refuses all others."""

from dataclasses import dataclass
from functools import wraps
from typing import Any

import numpy as np
import pandas as pd

from jaxsurv.data.new_rows import NewRows
from jaxsurv.fitting.sharing import SharedCurves, asked, lacking, refuse
from jaxsurv.models.cox.baseline import baseline_name
from jaxsurv.models.cox.fit import CoxFit
from jaxsurv.results.curves import Curves


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class SharedCoxFit(CoxFit):
    """Its one baseline has a single increment for each interval between the saved times."""

    _times: np.ndarray

    baseline = lacking(CoxFit.baseline)
    hazard = lacking(CoxFit.hazard)
    median_survival = lacking(CoxFit.median_survival)
    survival_along = lacking(CoxFit.survival_along)
    standardised_survival = lacking(CoxFit.standardised_survival)
    plot_log_minus_log = lacking(CoxFit.plot_log_minus_log)

    @wraps(CoxFit.relative_risk)
    def relative_risk(
        self, newdata: Any, *, reference: Any = None, offset: Any = None
    ) -> pd.Series:
        if isinstance(reference, str) and reference == "mean":
            refuse('"mean" row', self._times)
        return super().relative_risk(newdata, reference=reference, offset=offset)

    def _cumulative(  # type: ignore[override]
        self, quantity: str, rows: NewRows, times: Any, given: Any, method: Any, *rest: Any
    ) -> Curves:
        if method not in (None, own := baseline_name(None, self.ties)):
            refuse(f"{method!r} baseline, but only {own!r}", self._times)
        times = asked(self._times, rows, times, given)
        return SharedCurves(**vars(super()._cumulative(quantity, rows, times, given, None, *rest)))
