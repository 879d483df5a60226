"""A real pattern of covariates, for a ratio that depends on all of them."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxsurv.data.covariates import Covariates
from jaxsurv.data.formula.variables import Variables
from jaxsurv.data.new_rows import Encoder
from jaxsurv.data.tables.columns import floats, kind_of

_MOST_CODES = 6  # a column of numbers with no more values than these may have none at its mean


class UsualPatient(NamedTuple):
    """The fields' order is part of the file format."""

    values: Mapping[str, Any]  # by column: a measurement's mean, or else the commonest value
    flags: list[str]  # the columns that hold only 0 and 1
    offset: float  # the mean of the part that reads no covariate
    means: Sequence[str] = ()  # the columns whose values are means

    @classmethod
    def of(cls, rows: Covariates, variables: Variables) -> "UsualPatient":
        """Each person counts once, with their weight, however their follow-up is split."""
        share, design = rows.sample.share_of_person, variables.design
        values, flags, means, columns = {}, [], [], {}
        for name, levels in design.variables.items():
            column = pd.Series(rows.column(name))
            numeric = levels is None and kind_of(column) == "number"
            if numeric:  # the design gives a column back up to round-off
                column = pd.Series(floats(column))
                column = column.mask((column - column.round()).abs() < 1e-9, column.round() + 0.0)
            coded = all(factor.label in design.levels for factor in variables.column(name).factors)
            if numeric and not coded and column.nunique() > _MOST_CODES:
                present = column.notna().to_numpy()
                values[name] = float(np.average(column[present], weights=share[present]))
                means.append(name)
            else:
                totals = pd.Series(share / share.sum()).groupby(column.to_numpy()).sum()
                values[name] = totals.index.tolist()[int(np.argmax(totals.round(9)))]
            if numeric and column.isin([0, 1]).all():
                flags.append(name)
            columns[variables.column(name)] = column
        offset = 0.0
        if rows.sample.offset is not None and columns:
            tied = variables.offset(variables.offsets, columns)
            offset = float(np.average(rows.sample.offset - tied, weights=share))
        return cls(values, flags, offset, means)

    def rounded(self) -> "UsualPatient":
        """An exact mean may be one patient's value, divided by their number."""

        def short(value: float) -> float:
            return float(round(value) if abs(value) >= 100 else f"{value:.3g}")

        values = {
            name: short(value) if name in self.means else value
            for name, value in self.values.items()
        }
        return self._replace(values=values, offset=short(self.offset))

    @classmethod
    def from_means(cls, means: np.ndarray, encoder: Encoder) -> "UsualPatient | None":
        """Recover one from the design's means, if each variable stands in it as it is."""
        design, values = encoder.design, {}
        by_column = dict(zip(design.names, means.tolist(), strict=True))
        for name, levels in design.variables.items():
            indicators = (
                [name] if levels is None else [f"{name}[T.{level}]" for level in levels[1:]]
            )
            if "offset" in encoder.sources or not by_column.keys() >= set(indicators):
                return None
            shares = [by_column[column] for column in indicators]
            commonest = int(np.argmax([1 - sum(shares), *shares]))
            values[name] = shares[0] if levels is None else levels.tolist()[commonest]
        return cls(values, [], 0.0)
