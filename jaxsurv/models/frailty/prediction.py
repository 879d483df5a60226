"""A frailty fit's hazard, and the rows that it predicts for."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxsurv.data.given import Column, Data
from jaxsurv.data.new_rows import Encoder, NewRows, per_row
from jaxsurv.data.tables.comparisons import positions
from jaxsurv.errors import DataError, listing, refuse_rows
from jaxsurv.fitting.prediction.baseline_hazard import BaselineHazard
from jaxsurv.fitting.prediction.predictor import Linear
from jaxsurv.models.frailty.effects import Groups

_OTHERS = 'For a patient of no known group, pass `frailty="averaged"` or `frailty="typical"`.'


class InGroups(NamedTuple):
    """What stands for `x` in new rows whose groups are known."""

    x: Any
    codes: np.ndarray


@dataclass(frozen=True)
class GroupEncoder(Encoder):
    """Also looks up each row's group."""

    groups: Groups
    as_array: Column = None  # the rows' groups, if the fit was given these as an array

    def columns(self, beside: bool = False) -> list[str]:
        column = [] if self.groups.column is None else [self.groups.column]
        return list(dict.fromkeys([*super().columns(beside), *column]))

    def encode_lazily(
        self, newdata: Any, *arrays: Any, groups: Column = None, **options: Any
    ) -> NewRows:
        rows = super().encode_lazily(newdata, *arrays, **options)
        codes = self._codes(newdata, self.as_array if groups is None else groups, rows.labels)
        offset = np.where(codes < 0, np.nan, rows.offset)
        return rows._replace(x=InGroups(rows.x, np.maximum(codes, 0)), offset=offset)

    def _codes(self, newdata: Data, groups: Column, labels: pd.Index) -> np.ndarray:
        """Look up each row's group; -1 where it is missing."""
        column, levels = self.groups.column, self.groups.levels
        if (groups is None) == (column is None):
            problem = (
                "Pass the rows' `groups`." if groups is None else f"Put `{column}` in `newdata`."
            )
            raise DataError(f"{problem} {_OTHERS}")
        if column is not None and (newdata is None or column not in self.table(newdata).names):
            raise DataError(f"`newdata` has no column `{column}`. {_OTHERS}")
        given = per_row(groups, "groups", labels) if column is None else self.table(newdata)[column]
        codes, present = np.full(len(labels), -1), given.notna().to_numpy()
        codes[present] = positions(given[present], levels.tolist()) if present.any() else -1
        unseen = listing(map(repr, given[present & (codes < 0)].unique().tolist()))
        problem = f"`{levels.name}` has a group unseen in the fit ({unseen})"
        refuse_rows(present & (codes < 0), problem, _OTHERS, labels)
        problem = "A file to share keeps no effect for a group with few events, as"
        remedy = f"Use the fit, or save it with `exact=True`. {_OTHERS}"
        refuse_rows(present & np.isnan(self.groups.effects[codes]), problem, remedy, labels)
        return codes


@dataclass(frozen=True)
class _Slopes:
    """The ``[rows, k]`` derivatives of scores that include a group's effect, made on demand."""

    rows: InGroups
    loadings: np.ndarray

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.rows.codes), self.loadings.shape[1]

    def __getitem__(self, chosen: slice | np.ndarray) -> np.ndarray:
        slopes, x = self.loadings[self.rows.codes[chosen]], self.rows.x[chosen]
        slopes[:, : x.shape[1]] += x
        return slopes


@dataclass(frozen=True, eq=False, kw_only=True)
class FrailtyHazard(BaselineHazard):
    """The parameters are the coefficients, and then some directions among the groups' effects."""

    effects_of_groups: np.ndarray
    loadings: np.ndarray

    def scores(self, rows: NewRows) -> list[Linear]:
        if not isinstance(rows.x, InGroups):
            (score,) = super().scores(rows)
            in_none = InGroups(score.slopes, np.zeros(len(score.value), int))
            return [Linear(score.value, _Slopes(in_none, np.zeros((1, len(self.theta)))))]
        (score,), codes = super().scores(rows._replace(x=rows.x.x)), rows.x.codes
        slopes = _Slopes(InGroups(score.slopes, codes), self.loadings)
        return [Linear(score.value + self.effects_of_groups[codes], slopes, group=codes)]
