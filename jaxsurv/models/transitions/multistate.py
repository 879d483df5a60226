"""The fitted multi-state model."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd

from jaxsurv.data.given import Column, Data, Numbers
from jaxsurv.data.outcome.states import INITIAL
from jaxsurv.errors import DataError, listing
from jaxsurv.fitting.prediction.asking import PerRow
from jaxsurv.fitting.prediction.standardised import StandardisedState
from jaxsurv.fitting.ratios.hazard_ratio import HazardRatios
from jaxsurv.fitting.saving.formulas import Saved, Supplied
from jaxsurv.fitting.saving.options import Saving
from jaxsurv.models.transitions.fit import TransitionsFit
from jaxsurv.models.transitions.new_rows import JointEncoder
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
    _KIND = "multistate"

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
        given: Column = None,
        conf: str = "log-log",
        level: float = 0.95,
        extend: bool = False,
        strata: Column = None,
        offset: Column = None,
    ) -> Curves:
        """Predict the ``[m, times]`` chance of being in a state, by the product integral."""
        states = self._states(state, initial)
        prediction = self._prediction(*states, newdata, PerRow(given, strata, offset))
        return prediction.curves("probability", times, conf, level, extend, states[0])

    def probability_along(
        self,
        path: Data,
        state: Any = None,
        times: Numbers = None,
        *,
        initial: Any = None,
        start: Column = None,
        stop: Column = None,
        conf: str = "log-log",
        level: float = 0.95,
        strata: Column = None,
        offset: Column = None,
    ) -> Curves:
        """Predict one subject's chance of a state, on a path as in `SurvivalFit.survival_along`.

        Only the first row's state counts: it is the one that the subject starts in.
        """
        asked = (path, times, (start, stop), PerRow(None, strata, offset), conf, level)
        return self._along("probability", self._states(state, initial), *asked)

    def time_in_state(
        self,
        newdata: Data = None,
        state: Any = None,
        tau: float | None = None,
        *,
        initial: Any = None,
        given: Column = None,
        level: float = 0.95,
        extend: bool = False,
        strata: Column = None,
        offset: Column = None,
    ) -> pd.DataFrame:
        """Predict each row's mean time in a state up to `tau`, with its error and limits."""
        states = self._states(state, initial)
        prediction = self._prediction(*states, newdata, PerRow(given, strata, offset))
        return prediction.means(tau, level, extend, states[0])

    def standardise(
        self,
        data: Data,
        settings: Mapping[str, Any] | None = None,
        *,
        state: Any = None,
        initial: Any = None,
        given: Column = None,
        weights: Column = None,
        level: float = 0.95,
        extend: bool = False,
        strata: Column = None,
        offset: Column = None,
        cluster: Column = None,
    ) -> StandardisedState:
        """Average the chance of being in a state, as `SurvivalFit.standardise` does survival.

        Pass one row for each subject, such as the first. Each starts in its own state.
        """
        asked = (data, settings, PerRow(given, strata, offset, weights, cluster), level, extend)
        return self._standardised(StandardisedState, self._states(state, initial), *asked)

    def hazard_ratio(
        self, variable: str, values: Any = None, *, transition: Any = None, **options: Any
    ) -> HazardRatios:
        """Do as `Regression.hazard_ratio`, for one pair of states or all with the variable."""
        return self._sections().hazard_ratio(transition, variable, values, **options)

    def report(
        self, *, transition: Any = None, labels: Any = None, per: Any = None, **options: Any
    ) -> RatioTable:
        """Do as `Regression.report`, for one pair of states or with a section for each."""
        return self._sections().report(transition, labels, per, **options)

    def subgroups(self, variable: str, *, transition: Any = None, **options: Any) -> RatioTable:
        """Do as `Regression.subgroups`, for one pair of states or all with the variable."""
        return self._sections().subgroups(transition, variable, **options)

    def _states(self, state: Any, initial: Any) -> tuple[int, int]:
        """Find the target, and the initial state; that is -1 if the rows are to say."""
        return self._graph.state(state), -1 if initial is None else self._graph.state(
            initial, "initial"
        )

    def _reader_for(
        self, target: int, initial: int, newdata: Data, settings: Any = None
    ) -> JointEncoder:
        reader = super()._reader_for(target, initial, newdata)
        column = self._state_column
        is_set = isinstance(settings, Mapping) and column in settings
        if initial >= 0:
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
        return reader._replace(initial=self._graph.initial)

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

    def _saved(self, how: Saving) -> Saved:
        own = {"starts": self._starts, "state_column": self._state_column}
        return {**super()._saved(how), **own}

    @classmethod
    def _restored_fields(cls, saved: Saved, supplied: Supplied) -> dict[str, Any]:
        own = {"_starts": saved.get("starts"), "_state_column": saved.get("state_column")}
        return super()._restored_fields(saved, supplied) | own
