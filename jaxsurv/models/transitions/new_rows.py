"""Encode the rows to predict for, for every transition at once."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxsurv.data.new_rows import Encoder, NewRows, Sampling
from jaxsurv.data.tables.columns import Table
from jaxsurv.errors import DataError
from jaxsurv.fitting.prediction.stepped import JointDesign
from jaxsurv.models.transitions.graph import Graph


class JointEncoder(NamedTuple):
    """Acts as an `Encoder`, for the chance of one state. The `x` of its rows is a `JointDesign`."""

    encoders: Sequence[Encoder]
    graph: Graph
    target: int
    initial: int  # or -1, where each row names its own
    state_column: str | None = None  # where rows name their initial state, if the request does not
    averages: bool = False  # whether the rows are a population

    def table(self, newdata: Any) -> Table:
        return self.encoders[0].table(newdata)

    def columns(self, beside: bool = False) -> list[str]:
        names = [name for own in self.encoders for name in own.columns(beside)]
        if self.state_column is not None:
            names.append(self.state_column)
        return list(dict.fromkeys(names))

    def text_columns(self) -> set[str]:
        return set().union(*(own.text_columns() for own in self.encoders))

    @property
    def sampling(self) -> Sampling:
        return self.encoders[0].sampling

    @property
    def width(self) -> int:
        return sum(own.width for own in self.encoders)

    def encode_lazily(self, newdata: Any, strata: Any = None, offset: Any = None) -> NewRows:
        """A row is incomplete only if it lacks what a transition on its way to the target reads."""
        own = [encoder.encode_lazily(newdata, strata, offset) for encoder in self.encoders]
        if newdata is None and len({tuple(rows.labels) for rows in own}) > 1:
            raise DataError("The fits differ in their strata. Pass `newdata` with those columns.")
        initial = np.full(len(own[0].offset), self.initial)
        if self.state_column is not None:
            initial = self.graph.states_of(self.table(newdata)[self.state_column])
        lacking = np.isnan([rows.offset for rows in own]).T
        matters = self.graph.bearing_on(self.target)[initial]
        incomplete = (initial < 0) | (lacking & matters).any(axis=1)
        lost = np.setdiff1d(initial[initial >= 0], initial[~incomplete])
        if self.averages and self.state_column is not None and len(lost):
            raise DataError(
                f"Every row in the state {self.graph.states[lost[0]]!r} lacks a value that one of "
                "its later transitions reads, so the average would leave that state out. Fill "
                "those columns, or give them values in `settings`."
            )
        own = [rows._replace(offset=np.nan_to_num(rows.offset)) for rows in own]
        design = JointDesign(own, initial)
        return NewRows(design, np.where(incomplete, np.nan, 0), own[0].stratum, own[0].labels)
