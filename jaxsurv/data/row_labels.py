"""Tell rows that have labels from rows that have only their positions."""

from collections.abc import Mapping

import pandas as pd


class Positions(pd.RangeIndex):
    """Numbers the rows of an array, or of a table without an index.

    Unlike a frame's default index, it does not claim that row 0 is the row labelled 0 elsewhere.
    """


def row_labels(data: object, rows: int, index: pd.Index | None) -> pd.Index:
    """Give the `index` that was read from `data`, if that had one of its own."""
    parts = data.values() if isinstance(data, Mapping) else [data]
    if index is not None and any(isinstance(part, pd.DataFrame | pd.Series) for part in parts):
        return index
    return Positions(rows)
