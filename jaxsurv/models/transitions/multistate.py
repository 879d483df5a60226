"""The fitted multi-state model."""

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from jaxsurv.data.given import Column, Data, Numbers
from jaxsurv.errors import DataError
from jaxsurv.fitting.meaning.hazard_ratio import HazardRatios
from jaxsurv.fitting.meaning.standardised import StandardisedState
from jaxsurv.models.transitions.chains import Request
from jaxsurv.models.transitions.fit import TransitionsFit
from jaxsurv.results.curves import Curves
from jaxsurv.results.ratio_table import RatioTable


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class MultistateFit(TransitionsFit):
    """What `multistate` returns.

    A prediction is for a patient who is in the state `initial` at the start, or at the time
    `given`. By default that is the state in which most subjects began.
    """

    _STANDARDISED = StandardisedState

    @property
    def states(self) -> list[Any]:
        """The states: those that rows are spent in, and then the final ones."""
        return list(self._graph.states)

    def probability(
        self,
        newdata: Data = None,
        state: Any = None,
        times: Numbers = None,
        *,
        initial: Any = None,
        given: float | None = None,
        conf: str = "log-log",
        level: float = 0.95,
        extend: bool = False,
        strata: Column = None,
        offset: Column = None,
    ) -> Curves:
        """Predict the ``[m, times]`` chance of being in a state, by the product integral."""
        asked = (self._request(state, initial, given), newdata, times, extend, (strata, offset))
        return self._curves("probability", conf, level, *asked)

    def time_in_state(
        self,
        newdata: Data = None,
        state: Any = None,
        tau: float | None = None,
        *,
        initial: Any = None,
        given: float | None = None,
        level: float = 0.95,
        extend: bool = False,
        strata: Column = None,
        offset: Column = None,
    ) -> pd.DataFrame:
        """Predict each row's mean time in a state up to `tau`, with its error and limits."""
        request = self._request(state, initial, given)._replace(area=True)
        return self._means(level, request, newdata, tau, extend, (strata, offset))

    def standardise(
        self,
        data: Data,
        settings: Mapping[str, Any] | None = None,
        *,
        state: Any = None,
        initial: Any = None,
        weights: Column = None,
        level: float = 0.95,
        extend: bool = False,
        strata: Column = None,
        offset: Column = None,
    ) -> StandardisedState:
        """Average the chance of being in a state, as `Fit.standardise` does survival.

        Pass one row for each subject, such as the first.
        """
        request, arrays = self._request(state, initial, None), {"strata": strata, "offset": offset}
        return self._standardised(request, data, settings, weights, level, extend, arrays)

    def hazard_ratio(
        self, variable: str, values: Any = None, *, transition: Any = None, **options: Any
    ) -> HazardRatios:
        """Do as `Fit.hazard_ratio`, for one pair of states or for all that have the variable."""
        return self._ratios(transition, variable, values, **options)

    def report(
        self, *, transition: Any = None, labels: Any = None, per: Any = None, **options: Any
    ) -> RatioTable:
        """Do as `Fit.report`, for one pair of states or with a section for each."""
        return self._report_table(transition, labels, per, **options)

    def subgroups(self, variable: str, *, transition: Any = None, **options: Any) -> RatioTable:
        """Do as `Fit.subgroups`, for one pair of states or for all that have the variable."""
        return self._tables(transition, lambda fit: fit.subgroups(variable, **options), variable)

    def _request(self, state: Any, initial: Any, given: Any) -> Request:
        if not (given is None or (isinstance(given, Real) and np.isfinite(float(given)))):
            raise DataError(f"`given` must be one finite time; got {given!r}.")
        graph = self._graph
        first = graph.initial if initial is None else graph.state(initial, "initial")
        return Request(
            np.zeros(0), graph.state(state), False, first, None if given is None else float(given)
        )
