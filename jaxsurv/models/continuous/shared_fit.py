"""A parametric fit from a file to share. It gives curves only at the saved times."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxsurv.data.new_rows import NewRows
from jaxsurv.fitting.sharing import SharedCurves, asked, lacking
from jaxsurv.models.continuous.fit import ContinuousFit
from jaxsurv.results.curves import Curves


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class SharedContinuousFit(ContinuousFit):
    """Its horizon is the last saved time, and not the last exit."""

    _times: np.ndarray

    hazard = lacking(ContinuousFit.hazard)
    quantiles = lacking(ContinuousFit.quantiles)
    mean = lacking(ContinuousFit.mean)
    surviving_fraction = lacking(ContinuousFit.surviving_fraction)

    def _cumulative(  # type: ignore[override]
        self, quantity: str, rows: NewRows, times: Any, given: Any, *rest: Any
    ) -> Curves:
        times = asked(self._times, rows, times, given)
        return SharedCurves(**vars(super()._cumulative(quantity, rows, times, given, *rest)))
