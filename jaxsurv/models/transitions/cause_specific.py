"""The fitted cause-specific model."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd

from jaxsurv.data.given import Column, Data, Numbers
from jaxsurv.fitting.prediction.asking import PerRow
from jaxsurv.fitting.prediction.standardised import StandardisedIncidence
from jaxsurv.fitting.ratios.hazard_ratio import HazardRatios
from jaxsurv.models.transitions.fit import TransitionsFit
from jaxsurv.results.curves import Curves
from jaxsurv.results.ratio_table import RatioTable


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class CauseSpecificFit(TransitionsFit):
    """What `cause_specific` returns."""

    _KIND = "cause-specific"

    def incidence(
        self,
        newdata: Data = None,
        cause: Any = None,
        times: Numbers = None,
        *,
        given: Column = None,
        conf: str = "log-log",
        level: float = 0.95,
        extend: bool = False,
        strata: Column = None,
        offset: Column = None,
    ) -> Curves:
        """Predict one cause's ``[m, times]`` absolute risk, by the product integral.

        With `given`, it is the risk among those who have had no event by then. On the scale of
        age, pass each patient's age at entry.

        Example:
            >>> model = js.cause_specific(f"{rivals} ~ age", cohort)
            >>> risks = model.incidence(cohort[:2], "death", [730], given=365)
        """
        state = self._state_of(cause)
        prediction = self._prediction(state, 0, newdata, PerRow(given, strata, offset))
        return prediction.curves("cumulative incidence", times, conf, level, extend, state)

    def incidence_along(
        self,
        path: Data,
        cause: Any = None,
        times: Numbers = None,
        *,
        start: Column = None,
        stop: Column = None,
        conf: str = "log-log",
        level: float = 0.95,
        strata: Column = None,
        offset: Column = None,
    ) -> Curves:
        """Predict one subject's risk from entry, on a path as in `SurvivalFit.survival_along`."""
        asked = (path, times, (start, stop), PerRow(None, strata, offset), conf, level)
        return self._along("cumulative incidence", (self._state_of(cause), 0), *asked)

    def survival_along(
        self,
        path: Data,
        times: Numbers = None,
        *,
        start: Column = None,
        stop: Column = None,
        conf: str = "log-log",
        level: float = 0.95,
        strata: Column = None,
        offset: Column = None,
    ) -> Curves:
        """Do as `incidence_along`, for the chance of no event."""
        asked = (path, times, (start, stop), PerRow(None, strata, offset), conf, level)
        return self._along("survival", (0, 0), *asked)

    def survival(
        self,
        newdata: Data = None,
        times: Numbers = None,
        *,
        given: Column = None,
        conf: str = "log-log",
        level: float = 0.95,
        extend: bool = False,
        strata: Column = None,
        offset: Column = None,
    ) -> Curves:
        """Predict the ``[m, times]`` chance of no event. With all the incidences, it adds to 1."""
        prediction = self._prediction(0, 0, newdata, PerRow(given, strata, offset))
        return prediction.curves("survival", times, conf, level, extend, state=0)

    def time_lost(
        self,
        newdata: Data = None,
        cause: Any = None,
        tau: float | None = None,
        *,
        given: Column = None,
        level: float = 0.95,
        extend: bool = False,
        strata: Column = None,
        offset: Column = None,
    ) -> pd.DataFrame:
        """Predict each row's mean time lost to a cause by `tau`, with its error and limits."""
        state = self._state_of(cause)
        prediction = self._prediction(state, 0, newdata, PerRow(given, strata, offset))
        return prediction.means(tau, level, extend, state)

    def standardise(
        self,
        data: Data,
        settings: Mapping[str, Any] | None = None,
        *,
        cause: Any = None,
        given: Column = None,
        weights: Column = None,
        level: float = 0.95,
        extend: bool = False,
        strata: Column = None,
        offset: Column = None,
        cluster: Column = None,
    ) -> StandardisedIncidence:
        """Average one cause's absolute risk, as `SurvivalFit.standardise` does survival."""
        asked = (data, settings, PerRow(given, strata, offset, weights, cluster), level, extend)
        return self._standardised(StandardisedIncidence, (self._state_of(cause), 0), *asked)

    def hazard_ratio(
        self, variable: str, values: Any = None, *, cause: Any = None, **options: Any
    ) -> HazardRatios:
        """Do as `Regression.hazard_ratio`, for one cause or for all that have the variable."""
        return self._sections().hazard_ratio(cause, variable, values, **options)

    def report(
        self, *, cause: Any = None, labels: Any = None, per: Any = None, **options: Any
    ) -> RatioTable:
        """Do as `Regression.report`, for one cause or with a section for each."""
        return self._sections().report(cause, labels, per, **options)

    def subgroups(self, variable: str, *, cause: Any = None, **options: Any) -> RatioTable:
        """Do as `Regression.subgroups`, for one cause or for all that have the variable."""
        return self._sections().subgroups(cause, variable, **options)

    def _state_of(self, cause: Any) -> int:
        return int(self._graph.edges[self._graph.locate(cause), 1])
