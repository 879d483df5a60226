"""The ratios of several causes or transitions, in one table with a section for each."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jaxsurv.fitting.ratios.hazard_ratio import HazardRatios, stack_ratios
from jaxsurv.results.ratio_table import RatioTable


@dataclass(frozen=True)
class Sections:
    """Each method takes the key of one section, or None for all that have the variable."""

    noun: str  # "cause" or "transition"
    labels: Sequence[Any]
    fits: Sequence[Any]  # a regression for each, which knows its variables
    answering: Sequence[Any]  # the same, or its pool over imputations
    columns: Sequence[np.ndarray]  # the places of its coefficients among all
    locate: Callable[[Any], int]
    notes: Sequence[str]

    def _chosen(self, key: Any, variable: str | None = None) -> list[int]:
        if key is not None:
            return [self.locate(key)]
        every = range(len(self.fits))
        chosen = [at for at in every if self.fits[at]._encoder.design.names] or list(every)
        return [at for at in chosen if variable is None or self.fits[at]._knows(variable)] or chosen

    def _noted(self, table: Any) -> Any:
        return replace(table, _notes=[*table._notes, *self.notes])

    def hazard_ratio(self, key: Any, variable: str, values: Any, **options: Any) -> HazardRatios:
        found = {
            self.labels[at]: self.answering[at].hazard_ratio(variable, values, **options)
            for at in self._chosen(key, variable)
        }
        return self._noted(stack_ratios(found, self.noun))

    def subgroups(self, key: Any, variable: str, **options: Any) -> RatioTable:
        tables = {
            self.labels[at]: self.answering[at].subgroups(variable, **options)
            for at in self._chosen(key, variable)
        }
        return self._noted(RatioTable._stacked(tables, self.noun))

    def report(self, key: Any, labels: Any = None, per: Any = None, **options: Any) -> RatioTable:
        tables = {
            self.labels[at]: self.answering[at].report(
                labels=self._relevant(labels, at), per=self._relevant(per, at), **options
            )
            for at in self._chosen(key)
        }
        return self._noted(RatioTable._stacked(tables, self.noun))

    def _relevant(self, given: Any, at: int) -> Any:
        """Leave out what belongs to other sections' terms alone."""
        if not isinstance(given, Mapping):
            return given

        def kept(key: Any) -> bool:
            name = key[0] if isinstance(key, tuple) else key
            return self.fits[at]._knows(name) or not any(fit._knows(name) for fit in self.fits)

        return {key: value for key, value in given.items() if kept(key)}
