"""Rows' linear predictors, and the reference rows of a baseline."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from jaxsurv.binning import slices
from jaxsurv.data.given import Data
from jaxsurv.data.new_rows import Encoder, NewRows
from jaxsurv.errors import DataError
from jaxsurv.fitting.saving.options import needs_exact_file


def linear_predictor(rows: NewRows, coefficients: np.ndarray) -> pd.Series:
    x, score, _, labels = rows
    for part in slices(len(x), x.shape[1]):
        score[part] += x[part] @ coefficients
    return pd.Series(score, labels, name="linear_predictor", copy=False)


def reference_rows(
    at: Data,
    encoder: Encoder,
    centred: Callable[[NewRows], NewRows],
    mean: Callable[[], np.ndarray | None],
    by_stratum: bool = True,
) -> NewRows:
    """Give one centred row for all strata or, where their designs differ, one for each."""
    zeros = np.zeros((1, len(encoder.design.names)))
    origin = NewRows(zeros, np.zeros(1), np.zeros(1, int), pd.RangeIndex(1))
    if at is None:
        return centred(origin)
    if isinstance(at, str) and at == "mean":
        if encoder.strata_in_terms():
            raise DataError(
                "The terms involve the strata, so the mean row lies in none of them. In place "
                'of "mean", pass values for the covariates, as in `{"age": 60}`.'
            )
        if (x := mean()) is None:
            raise needs_exact_file('"mean" row, but takes values for the covariates')
        return origin._replace(x=x[None])
    no_offset = 0.0 if None in encoder.sources.get("offset", []) else None
    if by_stratum and not isinstance(at, str) and encoder.strata_in_terms():
        return centred(encoder.in_each_stratum(at, no_offset))
    row = centred(encoder.encode(at, offset=no_offset, needs=["offset"]))
    if len(row.x) != 1 or np.isnan(row.offset[0]):
        raise DataError('The reference must be one complete row of covariates, or "mean".')
    return row
