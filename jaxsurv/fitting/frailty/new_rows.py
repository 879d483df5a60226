"""Look up the groups of the rows to predict for."""

from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import pandas as pd

from jaxsurv.data.formula.frailty_term import one_for_each
from jaxsurv.data.given import Column, Data
from jaxsurv.data.new_rows import Encoder, NewRows, per_row
from jaxsurv.data.tables.comparisons import positions
from jaxsurv.errors import DataError, listing, refuse_rows
from jaxsurv.fitting.frailty.analysis import Frailties, Groups
from jaxsurv.fitting.prediction.groups import InGroups

_OTHERS = 'For a patient of no known group, pass `frailty="averaged"` or `frailty="typical"`.'


@dataclass(frozen=True)
class GroupEncoder(Encoder):
    """The `x` of its rows is `InGroups`."""

    frailties: Frailties
    as_arrays: Column = None  # the rows' groups, where the fit was given these as arrays

    @classmethod
    def around(cls, encoder: Encoder, frailties: Frailties, groups: Column) -> "GroupEncoder":
        parts: Any = [getattr(encoder, part.name) for part in fields(Encoder)]
        return cls(*parts, frailties, groups)  # type: ignore[call-arg]

    def columns(self, beside: bool = False) -> list[str]:
        own = [name for term in self.frailties.terms for name in term.columns]
        return list(dict.fromkeys([*super().columns(beside), *own]))

    def text_columns(self) -> set[str]:
        return super().text_columns() | {
            name
            for term in self.frailties.terms
            for at, name in enumerate(term.columns)
            if term.levels.get_level_values(at).inferred_type == "string"
        }

    def encode_lazily(
        self, newdata: Any, *arrays: Any, groups: Column = None, **options: Any
    ) -> NewRows:
        rows = super().encode_lazily(newdata, *arrays, **options)
        groups, terms = self.as_arrays if groups is None else groups, self.frailties.terms
        unnamed = sum(not term.columns for term in terms)
        given = one_for_each(groups) if unnamed > 1 else [groups] * (groups is not None)
        if len(given) != unnamed:
            problem = "Pass the rows' `groups`" + f", as a list of {unnamed} arrays" * (unnamed > 1)
            problem = problem if unnamed else f"Put `{terms[0].name}` in `newdata`"
            raise DataError(f"{problem}. {_OTHERS}")
        codes = np.empty((len(rows.labels), len(terms)), int)
        for at, term in enumerate(terms):
            values = [self._column(newdata, name) for name in term.columns]
            values = values or [per_row(given.pop(0), "groups", rows.labels)]
            codes[:, at] = _codes(term, values, rows.labels)
        members = np.maximum(codes, 0) + self.frailties.starts[:-1]
        offset = np.where((codes < 0).any(axis=1), np.nan, rows.offset)
        return rows._replace(x=InGroups(rows.x, members), offset=offset)

    def _column(self, newdata: Data, name: str) -> pd.Series:
        if newdata is None or name not in (table := self.table(newdata)).names:
            raise DataError(f"`newdata` has no column `{name}`. {_OTHERS}")
        return table[name]


def _codes(term: Groups, values: list[pd.Series], labels: pd.Index) -> np.ndarray:
    """Look up each row's group; -1 where it is missing."""
    present = np.all([column.notna() for column in values], axis=0)
    values = [column[present] for column in values]
    fitted, wanted = [], []
    for at, column in enumerate(values):
        places, distinct = pd.factorize(term.levels.get_level_values(at))
        fitted.append(places)
        wanted.append(positions(column, distinct.tolist()) if len(column) else places[:0])
    codes = np.full(len(labels), -1)
    codes[present] = pd.MultiIndex.from_arrays(fitted).get_indexer(
        pd.MultiIndex.from_arrays(wanted)
    )
    unseen = listing(map(repr, values[-1][codes[present] < 0].unique().tolist()))
    problem = f"`{'/'.join(map(str, term.levels.names))}` has a group unseen in the fit ({unseen})"
    refuse_rows(present & (codes < 0), problem, _OTHERS, labels)
    problem = "A file to share keeps no effect for a group with few events, as"
    remedy = f"Use the fit, or save it with `exact=True`. {_OTHERS}"
    refuse_rows(present & np.isnan(term.effects[codes]), problem, remedy, labels)
    return codes
