"""Standardisation after a Cox fit."""

from dataclasses import dataclass
from functools import cached_property
from typing import cast

import numpy as np

from jaxsurv.data.new_rows import NewRows
from jaxsurv.fitting.meaning.averaging import Average, Averager, thinned
from jaxsurv.models.cox.analysis import Analysis
from jaxsurv.models.cox.averages import Averages
from jaxsurv.models.cox.baseline import baseline_name
from jaxsurv.models.cox.predict import Predictions
from jaxsurv.models.cox.robust.covariance import ByCluster


@dataclass(eq=False)
class CoxAverager(Averager):
    fit: Predictions

    def default_times(self, rows: NewRows) -> tuple[np.ndarray, float | None]:
        return thinned(
            self.fit.event_times(rows), self.fit.baselines.table.begin[rows.stratum].min()
        )

    def end(self, rows: NewRows) -> float:
        return self.fit.baselines.table.end[rows.stratum].min()

    def width(self) -> int:
        return len(self.fit.baselines.table.time)

    def average(self, rows: NewRows, share: np.ndarray, times: np.ndarray, area: bool) -> Average:
        averages = Averages(self.fit.predictor(None), self.fit.centred(rows), share)
        by_row = np.empty((len(share), len(times)))
        sums = averages.sums(times, area, by_row)
        return Average(by_row, *averages.derivatives(sums, len(times), area)[1:])

    @cached_property
    def _by_cluster(self) -> tuple[ByCluster, np.ndarray] | None:
        if self.fitting is None:
            return None
        own = cast(Analysis, self.fit.baselines)
        if own.bread is None:
            own = type(own)(own.evaluation, own.from_solver, self.fit.estimates.model_cov)
        return own.by_cluster(baseline_name(None, self.fit.ties))

    def influence(self, average: Average) -> np.ndarray | None:
        if self._by_cluster is None:
            return None
        on_baseline, dfbeta = self._by_cluster
        influence = dfbeta @ average.gradient.T
        influence[on_baseline.clusters] += on_baseline.project(average.baseline)
        return influence

    def variance(self, average: Average) -> np.ndarray:
        return self.fit.predictor(None, errors=True).variance_of(average.gradient, average.baseline)
