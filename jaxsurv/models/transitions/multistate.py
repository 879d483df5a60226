"""The fitted multi-state model."""

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from jaxsurv.data.given import Column, Data, Numbers
from jaxsurv.data.outcome.states import INITIAL
from jaxsurv.errors import DataError, listing
from jaxsurv.fitting.formula_format import Saved, Supplied
from jaxsurv.fitting.meaning.hazard_ratio import HazardRatios
from jaxsurv.fitting.meaning.standardised import StandardisedState
from jaxsurv.models.transitions.chains import Request
from jaxsurv.models.transitions.fit import TransitionsFit
from jaxsurv.models.transitions.predict import JointEncoder
from jaxsurv.results.curves import Curves
from jaxsurv.results.ratio_table import RatioTable


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class MultistateFit(TransitionsFit):
    """What `multistate` returns.

    A prediction starts at the origin, or at the time `given`. Each row is then in the state
    `initial` or, by default, in the one that it names in the fit's `state` column. With neither,
    all fitted subjects must have started in one state, and that is taken.
    """

    _starts: list[int] | None  # the states that subjects started in, unless a file lacks them
    _state_column: str | None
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
        cluster: Column = None,
    ) -> StandardisedState:
        """Average the chance of being in a state, as `Fit.standardise` does survival.

        Pass one row for each subject, such as the first. Each starts in its own state.
        """
        request = self._request(state, initial, None)
        arrays = {"strata": strata, "offset": offset, "cluster": cluster}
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
        first = -1 if initial is None else graph.state(initial, "initial")
        return Request(
            np.zeros(0), graph.state(state), False, first, None if given is None else float(given)
        )

    def _reader_for(self, request: Request, newdata: Data, settings: Any = None) -> JointEncoder:
        reader = super()._reader_for(request, newdata)
        column = self._state_column
        is_set = isinstance(settings, Mapping) and column in settings
        if request.initial >= 0:
            if is_set:
                raise DataError(f"`initial` and the settings of `{column}` conflict. Pass one.")
            return reader
        if is_set or (newdata is not None and column in reader.table(newdata).names):
            return reader._replace(state_column=column)
        if self._starts is not None and len(self._starts) > 1:
            states = listing(repr(self._graph.states[at]) for at in self._starts)
            named = "" if column is None else f", or give each row its own in the column `{column}`"
            raise DataError(
                f"Subjects start in several states ({states}). Pass `initial`: the state that the "
                f"prediction starts in{named}."
            )
        if column is None and newdata is not None and INITIAL not in self._graph.states:
            self._refuse_other_states(reader, newdata)
        return reader._replace(request=request._replace(initial=self._graph.initial))

    def _refuse_other_states(self, reader: JointEncoder, newdata: Data) -> None:
        """A fit to an array of states, or from an early file, knows no name for their column."""
        table, graph = reader.table(newdata), self._graph
        others = [graph.states[at] for at in set(graph.edges[:, 0]) - {graph.initial}]
        for name in (name for name in table.names if name not in reader.columns()):
            values = table[name].dropna()
            if values.isin(graph.states).all() and values.isin(others).any():
                raise DataError(
                    f"`{name}` seems to name each row's state, but the fit has no such column. "
                    "Pass `initial`, or refit with the column's name as `state`."
                )

    def _saved(self, times: np.ndarray | None) -> Saved:
        own = {"starts": self._starts, "state_column": self._state_column}
        return {**super()._saved(times), **own}

    @classmethod
    def _restored_fields(cls, saved: Saved, supplied: Supplied) -> dict[str, Any]:
        own = {"_starts": saved.get("starts"), "_state_column": saved.get("state_column")}
        return super()._restored_fields(saved, supplied) | own
