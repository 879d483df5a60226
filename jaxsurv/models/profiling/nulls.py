"""What a facility's count of events would be, if it were no different from the rest.

It is Poisson or, allowing for differences that all facilities have, negative binomial: the true
ratio is gamma, with mean 1 and a `variance`. Where events recur, which patients a facility happens
to have adds a variance of the same kind, `from_patients`, which is larger in a small facility.
"""

from functools import cache

import numpy as np
from scipy import optimize, special

from jaxsurv.errors import DataError

_WINSOR, _TRIM = 1.5, 3.0  # standard deviations
_LARGEST, _LARGEST_FRAILTY = 100.0, 1e6
Variance = float | np.ndarray  # one for all facilities or one for each; zero for all or for none


def combined(variance: float, from_patients: Variance) -> Variance:
    """Give the variance of a product of two independent factors with mean 1."""
    return variance + from_patients + variance * from_patients


def variance_from_patients(
    facility: np.ndarray, observed: np.ndarray, expected: np.ndarray, size: int
) -> np.ndarray:
    """Give, for each of `size` facilities, the variance of its patients' average frailty.

    The arguments have a value for each patient in each facility. The variance of one patient's
    frailty is that at which the squared residuals, about each facility's own ratio, have their
    expected sum. So real differences between facilities do not enter it.
    """
    events, total = (np.bincount(facility, values, size) for values in (observed, expected))
    share = expected / np.where(total > 0, total, 1)[facility]
    squares, cubes = (np.bincount(facility, share**power, size) for power in (2, 3))
    residuals = observed - events[facility] * share
    beyond_poisson = residuals @ residuals - events @ (1 - squares)
    pairs_of_events = events * (events - 1) * (squares - 2 * cubes + squares**2)

    def shortfall(frailty: float) -> float:
        return float(beyond_poisson - frailty * np.sum(pairs_of_events / (1 + frailty * squares)))

    if pairs_of_events.sum() < 1e-9 or shortfall(_LARGEST_FRAILTY) > 0:
        raise DataError(
            "Events recur, but too few patients in each facility have any to tell how much "
            "patients differ. Pool the facilities, or count each patient's first event alone."
        )
    if shortfall(0.0) <= 1e-9:
        return np.zeros(size)
    return squares * optimize.brentq(shortfall, 0, _LARGEST_FRAILTY)


def exact_limits(observed: np.ndarray, variance: Variance, tail: float) -> list[np.ndarray]:
    """Give the means at which so many events, and so few, have the chance `tail`."""
    some = np.where(observed == 0, 1, observed)
    if not np.any(variance):
        lower, upper = special.gammaincinv(some, tail), special.gammainccinv(observed + 1, tail)
    else:
        shape = 1 / variance
        lower = shape * special.betaincinv(some, shape, tail)
        lower /= special.betainccinv(shape, some, tail)
        upper = shape * special.betainccinv(observed + 1, shape, tail)
        with np.errstate(divide="ignore", over="ignore"):
            upper /= special.betaincinv(shape, observed + 1, tail)
    return [np.where(observed == 0, 0, lower), upper]


def at_most(count: np.ndarray, expected: np.ndarray, variance: Variance) -> np.ndarray:
    whole = np.maximum(count, 0) + 1
    if np.any(variance):
        chance = special.betainc(1 / variance, whole, 1 / (1 + variance * expected))
    else:
        chance = special.gammaincc(whole, expected)
    return np.where(count < 0, 0, chance)


def more_than(count: np.ndarray, expected: np.ndarray, variance: Variance) -> np.ndarray:
    whole, spread = np.maximum(count, 0) + 1, variance * expected
    if np.any(variance):
        chance = special.betainc(whole, 1 / variance, spread / (1 + spread))
    else:
        chance = special.gammainc(whole, expected)
    return np.where(count < 0, 1, chance)


def mid_tails(observed: np.ndarray, expected: np.ndarray, variance: Variance) -> list[np.ndarray]:
    """Give the lower and the upper tail, each with half the chance of the count itself."""
    tails = (at_most, more_than)
    return [
        (f(observed - 1, expected, variance) + f(observed, expected, variance)) / 2 for f in tails
    ]


def mid_p(observed: np.ndarray, expected: np.ndarray, variance: Variance) -> np.ndarray:
    return np.minimum(2 * np.minimum(*mid_tails(observed, expected, variance)), 1)


def control_limits(expected: np.ndarray, variance: Variance, level: float) -> np.ndarray:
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


def _mean_square(observed: np.ndarray, expected: np.ndarray, variance: Variance) -> np.ndarray:
    """A count spans a range of normal scores. Averaging over it keeps small facilities unbiased."""
    low, high = (at_most(observed - step, expected, variance) for step in (1, 0))
    wide = high - low > 1e-9
    mean = (_winsorised_square(high) - _winsorised_square(low)) / np.where(wide, high - low, 1)
    return np.where(wide, mean, np.minimum(special.ndtri((low + high) / 2) ** 2, _WINSOR**2))


def _matching_variance(
    observed: np.ndarray, expected: np.ndarray, from_patients: np.ndarray, tail: float
) -> float:
    """Find where the scores spread as the normal distribution does, less a `tail` on each side."""
    weight = expected / (expected + expected.mean())
    target = np.ptp(_winsorised_square(np.array([tail, 1 - tail]))) / (1 - 2 * tail)

    @cache
    def excess(variance: float) -> float:
        squares = _mean_square(observed, expected, combined(variance, from_patients))
        return float(weight @ (squares - target))

    if excess(0.0) <= 0:
        return 0.0
    lower, upper = 0.0, float(1 / expected.mean())
    while excess(upper) > 0:
        if upper > _LARGEST:
            return upper
        lower, upper = upper, 2 * upper
    return optimize.brentq(excess, lower, upper, xtol=1e-5 * upper)


def empirical_variance(
    observed: np.ndarray, expected: np.ndarray, from_patients: Variance = 0.0
) -> float:
    """Fit the null to the middle of the facilities, so that outliers do not widen it.

    At the right variance their normal scores have a standard winsorised spread (Huber 1964). Those
    beyond three standard deviations are then set aside, and the rest fitted again.
    """
    from_patients, tail = np.broadcast_to(from_patients, len(observed)), special.ndtr(-_TRIM)
    first = _matching_variance(observed, expected, from_patients, 0.0)
    kept = np.minimum(*mid_tails(observed, expected, combined(first, from_patients))) >= tail
    if not kept.any():
        return first
    return _matching_variance(observed[kept], expected[kept], from_patients[kept], tail)


def whole_variance(
    observed: np.ndarray, expected: np.ndarray, from_patients: Variance = 0.0
) -> float:
    """Estimate it from all facilities, by maximum likelihood (Clayton and Kaldor 1987)."""
    if not np.any(from_patients) and np.sum((observed - expected) ** 2) <= observed.sum():
        return 0.0

    def loss(log_variance: float) -> float:
        shape = 1 / combined(np.exp(log_variance), from_patients)
        rising = (
            special.gammaln(shape + observed) - special.gammaln(shape) - observed * np.log(shape)
        )
        return float(np.sum((shape + observed) * np.log1p(expected / shape) - rising))

    least = np.log(1e-7)
    best = optimize.fminbound(loss, least, np.log(_LARGEST), xtol=1e-6)
    return 0.0 if np.any(from_patients) and loss(least) <= loss(best) else float(np.exp(best))
