"""Standardisation after a discrete-hazard fit."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from jaxsurv.binning import slices
from jaxsurv.data.new_rows import NewRows
from jaxsurv.fitting.meaning.averaging import Average, Averager, thinned
from jaxsurv.models.discrete.predict import Predictor

_NODES = 8  # integrate exp(-hazard × time) over an interval to 10⁻⁹, for a product of up to 8


@dataclass(eq=False)
class DiscreteAverager(Averager):
    predictor: Predictor

    def default_times(self, rows: NewRows) -> tuple[np.ndarray, float | None]:
        structure = self.predictor.structure
        grids = [structure.grids[stratum] for stratum in np.unique(rows.stratum)]
        times = np.unique(np.concatenate([edges[1:] for edges in grids]))
        begin = None if structure.family == "poisson" else min(edges[0] for edges in grids)
        return thinned(times[times <= min(edges[-1] for edges in grids)], begin)

    def _quadrature(self, stratum: int, tau: float) -> tuple[np.ndarray, np.ndarray]:
        """A binomial curve is flat within each interval, and a Poisson one is exponential."""
        structure = self.predictor.structure
        edges = np.unique(np.clip(np.r_[0, structure.grids[stratum], tau], 0, tau))
        points, weights = np.polynomial.legendre.leggauss(
            _NODES if structure.family == "poisson" else 1
        )
        half = np.diff(edges)[:, None] / 2
        return (edges[:-1, None] + half * (1 + points)).ravel(), (half * weights).ravel()

    def average(self, rows: NewRows, share: np.ndarray, times: np.ndarray, area: bool) -> Average:
        by_row, size = np.empty((len(share), len(times))), len(self.cov)
        gradient = np.zeros((len(times), size))
        for stratum, members in pd.Series(rows.stratum).groupby(rows.stratum).indices.items():
            points, weights = self._quadrature(stratum, times[0]) if area else (times, None)
            width = max(len(points), len(self.predictor.structure.grids[stratum]))
            for own in (members[run] for run in slices(len(members), width * size // 4)):
                given = (stratum, rows.x[own], rows.offset[own])
                hazard, slopes = self.predictor.linear("cumulative", points, *given)
                survival = np.exp(-hazard)
                change = -np.einsum("nt,ntp->tp", share[own, None] * survival, slopes)
                by_row[own] = survival if weights is None else survival @ weights[:, None]
                gradient += change if weights is None else weights @ change
        return Average(by_row, gradient, np.zeros((0, len(times))))
