"""What standardisation needs of a model: its predictions' average, and how the fit moves that."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np

from jaxsurv.data.new_rows import NewRows
from jaxsurv.engine.delta import standard_errors
from jaxsurv.engine.penalties import unpenalised
from jaxsurv.fitting.holding import Fitting
from jaxsurv.results.curves import Target

MOST_DEFAULT_TIMES = 256


class Average(NamedTuple):
    """Survival at m times, or its area up to one. The derivatives are of the rows' average."""

    by_row: np.ndarray  # [rows, m]
    gradient: np.ndarray  # [m, parameters]
    baseline: np.ndarray  # [increments, m], for a baseline that is not among the parameters


@dataclass(eq=False)
class Averager:
    """The errors given here are for a model whose parameters say everything."""

    cov: np.ndarray
    fitting: Fitting | None  # None unless the fitted rows are in memory

    @property
    def target(self) -> Target | None:
        """The cause or state that the predictions are of, if there are several."""
        return None

    def default_times(self, rows: NewRows) -> tuple[np.ndarray, float | None]:
        """Give the times and, if they are all the jumps of a step curve, where that begins."""
        raise NotImplementedError

    def end(self, rows: NewRows) -> float:
        """Give the last time at which all these rows have a prediction."""
        return np.inf

    def width(self) -> int:
        """Give the numbers held for each time, besides those for each row."""
        return len(self.cov)

    def average(self, rows: NewRows, share: np.ndarray, times: np.ndarray, area: bool) -> Average:
        raise NotImplementedError

    def influence(self, average: Average) -> np.ndarray | None:
        """Give each fitted cluster's or else row's influence, whose squares add to the variance."""
        if self.fitting is None:
            return None
        (task, solution), sample = self.fitting, self.fitting.task.sample
        point = unpenalised(solution.point)
        bread = (average.gradient @ task.to_reported @ solution.covariance).T
        with jax.enable_x64(True):
            if sample.cluster is not None:
                return point.score_totals[: sample.clustering[1], : len(bread)] @ bread
            weight = sample.row_weights * np.sqrt(sample.row_counts)
            return point.rows.map(point.score_block, bread) * weight[:, None]

    def variance(self, average: Average) -> np.ndarray:
        """Give the fit's part in the variance, without its rows."""
        return standard_errors(average.gradient, self.cov) ** 2


def thinned(times: np.ndarray, begin: float | None) -> tuple[np.ndarray, float | None]:
    if len(times) <= MOST_DEFAULT_TIMES:
        return times, begin
    return times[np.linspace(0, len(times) - 1, MOST_DEFAULT_TIMES).astype(int)], None
