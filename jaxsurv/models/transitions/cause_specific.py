"""The fitted cause-specific model."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxsurv.data.given import Column, Data, Numbers
from jaxsurv.fitting.meaning.hazard_ratio import HazardRatios
from jaxsurv.fitting.meaning.standardised import StandardisedIncidence
from jaxsurv.models.transitions.chains import Request
from jaxsurv.models.transitions.fit import TransitionsFit
from jaxsurv.results.curves import Curves
from jaxsurv.results.ratio_table import RatioTable


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class CauseSpecificFit(TransitionsFit):
    """What `cause_specific` returns."""

    _STANDARDISED = StandardisedIncidence

    def incidence(
        self,
        newdata: Data = None,
        cause: Any = None,
        times: Numbers = None,
        *,
        conf: str = "log-log",
        level: float = 0.95,
        extend: bool = False,
        strata: Column = None,
        offset: Column = None,
    ) -> Curves:
        """Predict one cause's ``[m, times]`` absolute risk, by the product integral."""
        given = (self._request(cause), newdata, times, extend, (strata, offset))
        return self._curves("cumulative incidence", conf, level, *given)

    def survival(
        self,
        newdata: Data = None,
        times: Numbers = None,
        *,
        conf: str = "log-log",
        level: float = 0.95,
        extend: bool = False,
        strata: Column = None,
        offset: Column = None,
    ) -> Curves:
        """Predict the ``[m, times]`` chance of no event. With all the incidences, it adds to 1."""
        given = (Request(np.zeros(0), 0, False, 0, None), newdata, times, extend, (strata, offset))
        return self._curves("survival", conf, level, *given)

    def time_lost(
        self,
        newdata: Data = None,
        cause: Any = None,
        tau: float | None = None,
        *,
        level: float = 0.95,
        extend: bool = False,
        strata: Column = None,
        offset: Column = None,
    ) -> pd.DataFrame:
        """Predict each row's mean time lost to a cause by `tau`, with its error and limits."""
        request = self._request(cause)._replace(area=True)
        return self._means(level, request, newdata, tau, extend, (strata, offset))

    def standardise(
        self,
        data: Data,
        settings: Mapping[str, Any] | None = None,
        *,
        cause: Any = None,
        weights: Column = None,
        level: float = 0.95,
        extend: bool = False,
        strata: Column = None,
        offset: Column = None,
        cluster: Column = None,
    ) -> StandardisedIncidence:
        """Average one cause's absolute risk, as `Fit.standardise` does survival."""
        arrays = {"strata": strata, "offset": offset, "cluster": cluster}
        request = self._request(cause)
        return self._standardised(request, data, settings, weights, level, extend, arrays)

    def hazard_ratio(
        self, variable: str, values: Any = None, *, cause: Any = None, **options: Any
    ) -> HazardRatios:
        """Do as `Fit.hazard_ratio`, for one cause or for all that have the variable."""
        return self._ratios(cause, variable, values, **options)

    def report(
        self, *, cause: Any = None, labels: Any = None, per: Any = None, **options: Any
    ) -> RatioTable:
        """Do as `Fit.report`, for one cause or with a section for each."""
        return self._report_table(cause, labels, per, **options)

    def subgroups(self, variable: str, *, cause: Any = None, **options: Any) -> RatioTable:
        """Do as `Fit.subgroups`, for one cause or for all that have the variable."""
        return self._tables(cause, lambda fit: fit.subgroups(variable, **options), variable)

    def _request(self, cause: Any) -> Request:
        return Request(np.zeros(0), self._graph.edges[self._graph.locate(cause), 1], False, 0, None)
