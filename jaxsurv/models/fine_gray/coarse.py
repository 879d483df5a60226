"""The incidence of a Fine-Gray fit whose times are coarse.

With Breslow's ties, an increment is the chance of the event at that time. The usual 1 − exp(−Λ)
then falls short of the incidence, which is one minus the product of the chances of escape.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from jaxsurv.data.new_rows import NewRows
from jaxsurv.fitting.meaning.averaging import Average
from jaxsurv.models.cox.averager import CoxAverager
from jaxsurv.models.cox.robust.covariance import ByCluster
from jaxsurv.models.cox.robust.errors import RobustPredictor
from jaxsurv.models.cox.saving import MOST_CELLS
from jaxsurv.models.transitions.chains import Request
from jaxsurv.models.transitions.graph import Graph
from jaxsurv.models.transitions.predict import Combined, JointDesign
from jaxsurv.results.curves import Target


@dataclass(eq=False)
class IncidenceAverager(CoxAverager):
    about: Target

    @property
    def target(self) -> Target:
        return self.about


class ProductAverager(IncidenceAverager):
    """Predicts as for one transition, with the errors of the Fine-Gray fit."""

    def _product(self, times: np.ndarray) -> Combined:
        graph = Graph([None, self.about.name], np.array([[0, 1]]), 0, False)
        one = ([self.fit], [np.arange(len(self.cov))], graph, Request(times, 1, False, 0, None))
        return Combined(self.cov, None, *one, self.fit.estimates.model_cov, None)

    def average(self, rows: NewRows, share: np.ndarray, times: np.ndarray, area: bool) -> Average:
        return self._product(times).average(_as_joint(rows), share, times, area)

    def each(self, rows: NewRows, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Give every row's own ``[rows, times]`` incidence, and its standard error."""
        return self._product(times).each(_as_joint(rows), self._errors.variance_of)

    @cached_property
    def _errors(self) -> RobustPredictor:
        """With few event times, their covariance is far smaller than the rows behind it."""
        predictor = self.fit.predictor(None, errors=True)
        assert isinstance(predictor, RobustPredictor)
        if not isinstance(covariance := predictor.influence.covariance, ByCluster):
            return predictor
        covariance = covariance.factored(MOST_CELLS) or covariance
        return replace(predictor, influence=replace(predictor.influence, covariance=covariance))


def _as_joint(rows: NewRows) -> NewRows:
    return rows._replace(x=JointDesign([rows], np.zeros(len(rows.offset), int)))
