"""Tables of restricted means, and of their contrasts with the first group's."""

from numbers import Real

import numpy as np
import pandas as pd

from jaxsurv.errors import DataError
from jaxsurv.results.confidence import log_limits
from jaxsurv.results.tails import two_sided_p
from jaxsurv.results.testing import critical_value


def mean_table(
    mean: np.ndarray, se: np.ndarray, tau: float | np.ndarray, labels: pd.Index, level: float
) -> pd.DataFrame:
    margin = critical_value(level) * se
    columns = {"estimate": mean, "se": se, "lower": mean - margin, "upper": mean + margin}
    return pd.DataFrame(columns | {"tau": tau}, labels)


def contrast_table(
    value: np.ndarray, se: np.ndarray, later: pd.Index, level: float
) -> pd.DataFrame:
    """Each of the `later` groups has a difference and then a ratio, which is normal as a log."""
    margin, logged = critical_value(level) * se, np.arange(len(se)) % 2 == 1
    lower, upper = np.where(logged, log_limits(value, se, level), [value - margin, value + margin])
    with np.errstate(all="ignore"):
        p = two_sided_p(np.where(logged, np.log(value) * value, value) / se)
    pairs = [(label, kind) for label in later for kind in ("difference", "ratio")]
    index = pd.MultiIndex.from_tuples(pairs, names=[later.name, "contrast"])
    return pd.DataFrame(
        {"estimate": value, "se": se, "lower": lower, "upper": upper, "p": p}, index
    )


def compare_means(
    mean: np.ndarray, variance: np.ndarray, shared: np.ndarray, labels: pd.Index, level: float
) -> pd.DataFrame:
    """`shared` is each group's covariance with the first."""
    with np.errstate(all="ignore"):
        ratio = mean / mean[0]
        of_difference = variance - 2 * shared + variance[0]
        of_ratio = (variance - 2 * ratio * shared + ratio**2 * variance[0]) / mean[0] ** 2
        se = np.sqrt(np.c_[of_difference, of_ratio][1:].ravel())
    return contrast_table(np.c_[mean - mean[0], ratio][1:].ravel(), se, labels[1:], level)


def read_tau(tau: object, begin: float, followed: np.ndarray, option: str = "tau") -> float:
    """Check the horizon of a mean. By default it is the last time to which every curve is known.

    `followed` gives that time for each curve; it is infinite for one that can change no more.
    """
    if tau is None:
        tau = float(np.min(followed, initial=np.inf))
    if isinstance(tau, bool) or not (isinstance(tau, Real) and begin < float(tau) < np.inf):
        raise DataError(
            f"`{option}` must be one finite time after the start, at {begin:g}; got {tau!r}."
        )
    return float(tau)
