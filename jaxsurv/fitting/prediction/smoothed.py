"""The hazard rate of a model that has only increments, by smoothing them."""

from functools import cache

import numpy as np

from jaxsurv.data.given import Numbers
from jaxsurv.errors import DataError
from jaxsurv.estimators.baseline import RiskTable
from jaxsurv.estimators.readout import Weighted
from jaxsurv.fitting.prediction.front import Prediction
from jaxsurv.results.curves import Curves
from jaxsurv.results.smoothing import GRID_POINTS, Smoother


def smoothed_hazard(
    prediction: Prediction,
    table: RiskTable,
    times: Numbers,
    bandwidth: float | None,
    kernel: str,
    level: float,
) -> Curves:
    """A pooled step counts as a jump at its middle."""
    if times is None:
        last = table.time.max(initial=0)
        begin = table.begin[prediction.patients.strata[:, 0]].min(initial=last)
        times = np.linspace(begin, last, GRID_POINTS)
    middles = table.time if table.opening is None else (table.opening + table.time) / 2
    return prediction.rates(times, level, _Kernel(table, middles, bandwidth, kernel).weights)


class _Kernel:
    def __init__(
        self, table: RiskTable, middles: np.ndarray, bandwidth: float | None, kernel: str
    ) -> None:
        self._table = table
        self._middles = middles
        self._options = (kernel, bandwidth)
        self._smoother = cache(self._of_stratum)

    def _of_stratum(self, stratum: int) -> Smoother:
        table, part = self._table, self._table.part(stratum)
        span = table.begin[stratum], table.end[stratum]
        if np.isinf(span[0]):
            raise DataError("This older file has a few times only, and no `hazard`. Use the fit.")
        return Smoother(self._middles[part], table.events[part], span, *self._options)

    def weights(self, stratum: int, times: np.ndarray) -> Weighted:
        smoother = self._smoother(stratum)
        begin, end = smoother.span
        return Weighted(smoother.weights(times), (begin <= times) & (times <= end) & (begin < end))
