"""The fitted rows' covariates as they were given, for default values and counts by level."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from jaxsurv.data.formula.design_spec import DesignSpec
from jaxsurv.data.formula.evaluation import evaluate
from jaxsurv.data.formula.expressions import Expression
from jaxsurv.data.outcome.subjects import count_subjects
from jaxsurv.data.sample import Sample
from jaxsurv.data.tables.columns import Cells
from jaxsurv.errors import quietly


@dataclass(frozen=True, eq=False)
class Covariates:
    sample: Sample
    design: DesignSpec = field(default_factory=lambda: DesignSpec((), {}, {}))
    # Gives the design, which has the columns that the sample has not kept.
    read_matrix: Callable[[], np.ndarray] | None = None
    _found: dict[Expression, pd.Series] = field(default_factory=dict)

    @cached_property
    def _matrix(self) -> np.ndarray:
        assert self.read_matrix is not None
        return self.read_matrix()

    def column(self, name: str) -> Any:
        if name in self.sample.covariates:
            return self.sample.covariates[name]
        return self._matrix[:, self.design.terms[name][0]]

    def values(self, source: Expression) -> pd.Series:
        if source not in self._found:
            context, labels = self.design.context, pd.RangeIndex(len(self.sample.stop))
            cells = Cells(
                {name: self.column(name) for name in context.columns_of([source])}, labels
            )
            with quietly():  # the fit has said it all
                self._found[source] = evaluate(source, cells, context, labels)
        return self._found[source]

    def equal_to(self, source: Expression, value: Any) -> np.ndarray:
        values = self.values(source)
        if values.dtype.kind == "f":  # the design gives a column back up to round-off
            return np.isclose(values.to_numpy(float), float(value), 1e-11, 0)
        return (values == value).to_numpy(bool, na_value=False)

    def count(self, chosen: np.ndarray, period: tuple[float, float] | None) -> tuple[int, int]:
        """Count the subjects among the `chosen` rows, and their events, perhaps in a period."""
        sample, counts = self.sample, self.sample.row_counts
        events = counts * (sample.event if sample.grouped is None else sample.grouped.event)
        if period is not None:
            chosen = chosen & (sample.stop > period[0])
            chosen &= True if sample.start is None else sample.start < period[1]
            events = events * (sample.stop <= period[1])
        people = counts[chosen].sum()
        if sample.subject is not None and chosen.any():
            people = count_subjects(sample.subject.codes[chosen], counts[chosen])[0]
        return int(people), int(events[chosen].sum())
