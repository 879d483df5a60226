"""Checks that one model is a special case of another, fitted to the same rows."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxsurv.data.frailties import FrailtyTerm
from jaxsurv.data.sample import Sample
from jaxsurv.errors import DataError

NOT_NESTED = "Compare their `aic` or `bic` instead."


def different_rows(detail: str) -> str:
    return (
        f"The fits use different rows ({detail}), so their likelihoods cannot be compared. Fit "
        "both to one table, without the rows that have a missing value in either model, and with "
        "the same outcome, `weights`, `counts` and any `background`."
    )


def require_same_rows(one: Sample, other: Sample) -> None:
    pairs = {
        "times": (one.stop, other.stop),
        "entry times": (one.start, other.start),
        "events": (one.event, other.event),
        "intervals": (one.left, other.left),
        "background rates": (one.background, other.background),
        "weights": (one.row_weights, other.row_weights),
        "counts": (one.row_counts, other.row_counts),
    }
    if len(one.kept) == len(other.kept):
        pairs["dropped rows"] = (one.kept, other.kept)
    for name, (left, right) in pairs.items():
        if not np.array_equal(np.asarray(left), np.asarray(right)):
            raise DataError(different_rows(f"their {name} differ"))


def same_partition(one: Sample, other: Sample) -> bool:
    """Say whether the two samples have the same strata, whatever their labels."""
    return np.array_equal(pd.factorize(one.row_strata)[0], pd.factorize(other.row_strata)[0])


def require_spanned(inner: np.ndarray, outer: np.ndarray, strata: np.ndarray | None) -> None:
    """Raise unless `outer`, with a constant per stratum, explains the columns of `inner`."""
    frame = pd.DataFrame(np.hstack([inner, outer]))
    size = np.linalg.norm(frame.to_numpy()[:, : inner.shape[1]], axis=0)
    centred = frame - (frame.mean() if strata is None else frame.groupby(strata).transform("mean"))
    inner, outer = np.hsplit(centred.to_numpy(), [inner.shape[1]])
    residual = inner - outer @ np.linalg.lstsq(outer, inner, rcond=1e-12)[0]
    if np.any(np.linalg.norm(residual, axis=0) > 1e-6 * size):
        raise DataError(f"The first model is not a special case of the second. {NOT_NESTED}")


def offset_gap(one: Sample, other: Sample) -> np.ndarray:
    offsets = [0 if sample.offset is None else sample.offset for sample in (one, other)]
    return np.zeros(len(one.stop)) + offsets[0] - offsets[1]


def require_same_frailties(reduced: Sequence[FrailtyTerm], full: Sequence[FrailtyTerm]) -> None:
    same = len(reduced) == len(full)
    for inner in reduced:
        alike = [own for own in full if np.array_equal(own.groups.codes, inner.groups.codes)]
        same = same and bool(alike) and alike[0].distribution == inner.distribution
        if same and inner.variance is not None and alike[0].variance != inner.variance:
            raise DataError(
                "The fits differ in their variance. Use `frailty.test` or `.interval()`."
            )
    if not same:
        raise DataError(
            "The fits differ in their frailties. Use the same in both. To test a frailty, use the "
            "fit's `frailty.test`, or that of one of its `frailties`."
        )
