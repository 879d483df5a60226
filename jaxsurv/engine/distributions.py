"""The distributions of frailties. Each is a penalty on the log frailties, over their variance."""

from typing import NamedTuple

import numpy as np
import scipy


class Shape(NamedTuple):
    """Minus the log density of each effect, times the variance; and its two derivatives."""

    value: np.ndarray
    slope: np.ndarray
    curvature: np.ndarray


def shape_at(effects: np.ndarray, gamma: np.ndarray) -> Shape:
    """The log frailties are Gaussian with mean 0, but where the frailty is `gamma`, with mean 1."""
    shape = Shape(effects**2 / 2, effects.copy(), np.ones(len(effects)))
    if gamma.any():
        logs = effects[gamma]
        with np.errstate(over="ignore"):
            excess = np.expm1(logs)
        series = logs**2 * (1 / 2 + logs * (1 / 6 + logs / 24))
        shape.value[gamma] = np.where(abs(logs) < 1e-3, series, excess - logs)
        shape.slope[gamma], shape.curvature[gamma] = excess, np.exp(np.minimum(logs, 700))
    return shape


def gamma_integral(variance: np.ndarray, events: np.ndarray) -> np.ndarray:
    """Give what integrating out each gamma frailty adds to the penalised loss at its minimum.

    It is exact, and depends on the group's events alone (Therneau, Grambsch and Pankratz 2003).
    The gamma functions are in Stirling's form, so that a small variance cancels nothing.
    """
    remainders = _beyond_stirling(1 / variance) - _beyond_stirling(1 / variance + events)
    return np.log1p(variance * events) / 2 + remainders


def _beyond_stirling(x: np.ndarray) -> np.ndarray:
    small = np.minimum(x, 20)
    plain = scipy.special.gammaln(small) - (small - 0.5) * np.log(small) + small
    square = np.maximum(x, 20) ** -2
    series = (1 / 12 - square * (1 / 360 - square * (1 / 1260 - square / 1680))) / x
    return np.where(x < 20, plain - np.log(2 * np.pi) / 2, series)
