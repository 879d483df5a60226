"""Likelihood-ratio tests between nested fits."""

import numpy as np
import pandas as pd

from jaxsurv.data.sample import Sample
from jaxsurv.errors import ConvergenceError, DataError, warn
from jaxsurv.models.fit import Fit
from jaxsurv.results.testing import Test

NOT_NESTED = "Compare their `aic` or `bic` instead."


def compare(reduced: Fit, full: Fit) -> Test:
    """Test a model against a larger one that contains it.

    Both must be fitted to the same rows, in the same order.

    Returns:
        The likelihood-ratio `Test`. Its `table` gives each model's ``loglik``, ``df``, ``aic``,
        ``bic`` (n is the number of events) and ``bic_observations``.

    Reference:
        Wilks (1938), Annals of Mathematical Statistics 9, 60-62.
    """
    fits = {"reduced": reduced, "full": full}
    if not isinstance(full, Fit) or type(reduced) is not type(full):
        raise DataError("`compare` needs two fits of the same kind of model.")
    if reduced.n != full.n:
        raise DataError(_different_rows(f"{reduced.n:,} and {full.n:,}"))
    if reduced.df >= full.df:
        raise DataError(
            f"The first fit has {reduced.df} parameters and the second {full.df}. Pass the smaller "
            f"one first. If neither contains the other: {NOT_NESTED.lower()}"
        )
    full._check_nests(reduced)
    for name, fit in fits.items():
        if not (fit.converged or fit.infinite):
            raise ConvergenceError(
                f"The {name} fit did not converge. Refit with a higher `max_iter`."
            )
    notes = ()
    if reduced.robust or full.robust:
        if any(np.isnan(fit._tests["likelihood_ratio"].statistic) for fit in fits.values()):
            raise DataError(
                "A likelihood-ratio test is not valid with sampling weights. Use `full.wald(terms)`."
            )
        notes = ("This test ignores the robust variance; `full.wald(terms)` uses it.",)
        warn(notes[0])
    columns = ["loglik", "df", "aic", "bic", "bic_observations"]
    table = pd.DataFrame(
        {c: [getattr(fit, c) for fit in fits.values()] for c in columns}, list(fits)
    )
    statistic = max(2 * (full.loglik - reduced.loglik), 0.0)
    return Test(
        statistic, full.df - reduced.df, "Likelihood-ratio test", _table=table, _notes=notes
    )


def _different_rows(detail: str) -> str:
    return (
        f"The fits use different rows ({detail}), so their likelihoods cannot be compared. "
        "Drop rows with a missing value in either model, and fit both to that one table."
    )


def require_same_rows(one: Sample, other: Sample) -> None:
    pairs = {
        "times": (one.stop, other.stop),
        "entry times": (one.start, other.start),
        "events": (one.event, other.event),
        "weights": (one.row_weights, other.row_weights),
        "counts": (one.row_counts, other.row_counts),
    }
    if len(one.kept) == len(other.kept):
        pairs["dropped rows"] = (one.kept, other.kept)
    for name, (left, right) in pairs.items():
        if not np.array_equal(np.asarray(left), np.asarray(right)):
            raise DataError(_different_rows(f"their {name} differ"))


def same_partition(one: Sample, other: Sample) -> bool:
    """Say whether the two samples have the same strata, whatever their labels."""
    codes = [
        np.zeros(len(s.stop), int) if s.strata is None else s.strata.codes for s in (one, other)
    ]
    return np.array_equal(pd.factorize(codes[0])[0], pd.factorize(codes[1])[0])


def require_spanned(inner: np.ndarray, outer: np.ndarray, strata: np.ndarray | None) -> None:
    """Raise unless the columns of `outer`, with a constant per stratum, explain those of `inner`."""
    frame = pd.DataFrame(np.hstack([inner, outer]))
    size = np.linalg.norm(frame.to_numpy()[:, : inner.shape[1]], axis=0)
    centred = frame - (frame.mean() if strata is None else frame.groupby(strata).transform("mean"))
    inner, outer = np.hsplit(centred.to_numpy(), [inner.shape[1]])
    residual = inner - outer @ np.linalg.lstsq(outer, inner, rcond=1e-12)[0]
    if np.any(np.linalg.norm(residual, axis=0) > 1e-6 * size):
        raise DataError(f"The first model is not a special case of the second. {NOT_NESTED}")
