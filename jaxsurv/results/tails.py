"""The tail areas of a printout. Importing SciPy for them would add a fifth to a small script."""

import math

import numpy as np
import scipy  # loads `special` on use

_MOST_TERMS = 200


def two_sided_p(z: np.ndarray | float) -> np.ndarray:
    """Give the chance of a standard normal value further from zero than `z`."""
    return np.reshape([math.erfc(abs(value) / math.sqrt(2)) for value in np.ravel(z)], np.shape(z))


def chi_squared_p(statistic: float, df: float) -> float:
    """Give the upper tail, which for whole `df` is a finite sum (Abramowitz and Stegun, 26.4)."""
    if df not in range(1, _MOST_TERMS) or not 0 < (half := statistic / 2) < math.inf:
        return float(scipy.special.chdtrc(df, statistic))
    powers = np.arange(df % 2 / 2, df / 2)
    terms = [math.exp(k * math.log(half) - half - math.lgamma(k + 1)) for k in powers]
    return min(math.fsum(terms) + float(df % 2) * math.erfc(math.sqrt(half)), 1.0)
