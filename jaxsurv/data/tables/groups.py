"""Rows grouped by the values of one or more columns: strata, clusters, arms."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from jaxsurv.binning import rank
from jaxsurv.data.tables.columns import categories


@dataclass(frozen=True)
class Groups:
    codes: np.ndarray  # [rows], from 0
    levels: pd.Index  # named after the column; a MultiIndex for several columns
    ordered: bool = False  # whether the levels are one column's ordered categories

    def as_codes(self) -> "Groups":
        """A gap in a column of codes makes pandas store them as floats, which print as 12.0."""
        levels = self.levels
        whole = levels.dtype.kind == "f" and bool(np.all((levels % 1 == 0) & (abs(levels) < 2**53)))
        return Groups(self.codes, levels.astype(np.int64)) if whole else self

    @classmethod
    def of(cls, columns: Mapping[str, pd.Series]) -> "Groups":
        """Number the combinations that occur, in sorted (or category) order."""
        parts = [categories(values, name) for name, values in columns.items()]
        codes = parts[0].codes.astype(np.int64)
        if len(parts) == 1:
            return cls(codes, parts[0].categories.rename(next(iter(columns))), parts[0].ordered)
        for part in parts[1:]:
            codes = rank(codes * len(part.categories) + part.codes)[1]
        example = np.empty(codes.max() + 1, np.int64)
        example[codes] = np.arange(len(codes))
        values = [part.categories[part.codes[example]] for part in parts]
        return cls(codes, pd.MultiIndex.from_arrays(values, names=list(columns)))


def level_labels(levels: pd.Index) -> pd.Index:
    """Give one label per level: the value itself, or ``a=1, b=2`` for several columns."""
    if not isinstance(levels, pd.MultiIndex):
        return levels
    pairs = [zip(levels.names, level, strict=True) for level in levels]
    return pd.Index([", ".join(f"{name}={value}" for name, value in pair) for pair in pairs])


def stratum_names(strata: Groups | None) -> list[str]:
    """Give the prefix of each stratum's own parameters."""
    if strata is None:
        return [""]
    name = "stratum" if strata.levels.nlevels > 1 else strata.levels.name
    return [f"{name}[{label}]:" for label in level_labels(strata.levels)]
