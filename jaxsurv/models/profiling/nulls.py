"""What a facility's count of events would be, if it were no different from the rest.

It is Poisson or, allowing for differences that all facilities have, negative binomial: the true
ratio is gamma, with mean 1 and a `variance`.
"""

from functools import cache

import numpy as np
from scipy import optimize, special

_WINSOR, _TRIM = 1.5, 3.0  # standard deviations
_LARGEST = 100.0


def at_most(count: np.ndarray, expected: np.ndarray, variance: float) -> np.ndarray:
    whole = np.maximum(count, 0) + 1
    if variance:
        chance = special.betainc(1 / variance, whole, 1 / (1 + variance * expected))
    else:
        chance = special.gammaincc(whole, expected)
    return np.where(count < 0, 0, chance)


def more_than(count: np.ndarray, expected: np.ndarray, variance: float) -> np.ndarray:
    whole, spread = np.maximum(count, 0) + 1, variance * expected
    if variance:
        chance = special.betainc(whole, 1 / variance, spread / (1 + spread))
    else:
        chance = special.gammainc(whole, expected)
    return np.where(count < 0, 1, chance)


def mid_tails(observed: np.ndarray, expected: np.ndarray, variance: float) -> list[np.ndarray]:
    """Give the lower and the upper tail, each with half the chance of the count itself."""
    tails = (at_most, more_than)
    return [
        (f(observed - 1, expected, variance) + f(observed, expected, variance)) / 2 for f in tails
    ]


def mid_p(observed: np.ndarray, expected: np.ndarray, variance: float) -> np.ndarray:
    return np.minimum(2 * np.minimum(*mid_tails(observed, expected, variance)), 1)


def control_limits(expected: np.ndarray, variance: float, level: float) -> np.ndarray:
    """Give the ``[2, n]`` ratios at which the mid-p reaches 1 - level, between whole counts."""
    limits = []
    for target in ((1 - level) / 2, (1 + level) / 2):
        low, high = np.full(len(expected), -1.0), np.ceil(1e3 * (1 + variance) * (1 + expected))
        while np.any(high - low > 1):
            middle = np.floor((low + high) / 2)
            below = mid_tails(middle, expected, variance)[0] < target
            low, high = np.where(below, middle, low), np.where(below, high, middle)
        left, right = (mid_tails(count, expected, variance)[0] for count in (low, high))
        count = low + (target - left) / (right - left)
        limits.append(np.where(count < 0, np.nan, count) / expected)
    return np.array(limits)


def _winsorised_square(share: np.ndarray) -> np.ndarray:
    """Integrate min(z², k²) over the normal distribution, up to this share of it."""
    z = np.clip(special.ndtri(share), -_WINSOR, _WINSOR)
    inner = special.ndtr(z)
    return inner - z * np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi) + _WINSOR**2 * (share - inner)


def _mean_square(observed: np.ndarray, expected: np.ndarray, variance: float) -> np.ndarray:
    """A count spans a range of normal scores. Averaging over it keeps small facilities unbiased."""
    low, high = (at_most(observed - step, expected, variance) for step in (1, 0))
    wide = high - low > 1e-9
    mean = (_winsorised_square(high) - _winsorised_square(low)) / np.where(wide, high - low, 1)
    return np.where(wide, mean, np.minimum(special.ndtri((low + high) / 2) ** 2, _WINSOR**2))


def _matching_variance(observed: np.ndarray, expected: np.ndarray, tail: float) -> float:
    """Find where the scores spread as the normal distribution does, less a `tail` on each side."""
    weight = expected / (expected + expected.mean())
    target = np.ptp(_winsorised_square(np.array([tail, 1 - tail]))) / (1 - 2 * tail)

    @cache
    def excess(variance: float) -> float:
        return float(weight @ (_mean_square(observed, expected, variance) - target))

    if excess(0.0) <= 0:
        return 0.0
    lower, upper = 0.0, float(1 / expected.mean())
    while excess(upper) > 0:
        if upper > _LARGEST:
            return upper
        lower, upper = upper, 2 * upper
    return optimize.brentq(excess, lower, upper, xtol=1e-5 * upper)


def empirical_variance(observed: np.ndarray, expected: np.ndarray) -> float:
    """Fit the null to the middle of the facilities, so that outliers do not widen it.

    At the right variance their normal scores have a standard winsorised spread (Huber 1964). Those
    beyond three standard deviations are then set aside, and the rest fitted again.
    """
    first, tail = _matching_variance(observed, expected, 0.0), special.ndtr(-_TRIM)
    kept = np.minimum(*mid_tails(observed, expected, first)) >= tail
    return _matching_variance(observed[kept], expected[kept], tail) if kept.any() else first


def whole_variance(observed: np.ndarray, expected: np.ndarray) -> float:
    """Estimate it from all facilities, by maximum likelihood (Clayton and Kaldor 1987)."""
    if np.sum((observed - expected) ** 2) <= observed.sum():
        return 0.0

    def loss(log_variance: float) -> float:
        shape = np.exp(-log_variance)
        rising = (
            special.gammaln(shape + observed) - special.gammaln(shape) - observed * np.log(shape)
        )
        return float(np.sum((shape + observed) * np.log1p(expected / shape) - rising))

    return float(np.exp(optimize.fminbound(loss, np.log(1e-7), np.log(_LARGEST), xtol=1e-6)))
