"""Pointwise confidence limits for survival and hazard curves."""

import numpy as np

from jaxsurv.errors import require_choice
from jaxsurv.results.testing import critical_value

CONF = ("log-log", "log", "plain", "logit", "arcsine")


def cumulative_hazard_limits(
    hazard: np.ndarray, se: np.ndarray, conf: str, level: float
) -> tuple[np.ndarray, np.ndarray]:
    """Give limits for H = -log S that are symmetric on the scale `conf` of the survival S.

    They equal the estimate where its error is zero, and are NaN once survival is zero.
    """
    require_choice("conf", conf, CONF)
    margin = critical_value(level) * se

    def limit(sign: int) -> np.ndarray:
        if conf == "log":
            return np.maximum(hazard + sign * margin, 0)
        if conf == "log-log":
            return hazard * np.exp(sign * margin / hazard)
        survival, failure = np.exp(-hazard), -np.expm1(-hazard)
        if conf == "plain":
            return np.maximum(hazard - np.log1p(np.maximum(-sign * margin, -1)), 0)
        if conf == "logit":
            return np.logaddexp(0, hazard + np.log(failure) + sign * margin / failure)
        angle = np.arcsin(np.sqrt(survival)) - sign * margin * np.sqrt(survival / failure) / 2
        return -2 * np.log(np.sin(np.clip(angle, 0, np.pi / 2)))

    with np.errstate(all="ignore"):
        lower, upper = (np.where(se == 0, hazard, limit(sign)) for sign in (-1, 1))
    lower[np.isinf(hazard)] = upper[np.isinf(hazard)] = np.nan
    return lower, upper


def log_limits(estimate: np.ndarray, se: np.ndarray, level: float) -> tuple[np.ndarray, np.ndarray]:
    """Give limits for a positive quantity that are symmetric in its logarithm."""
    with np.errstate(all="ignore"):
        factor = np.asarray(critical_value(level) * se / estimate)
        np.exp(factor, out=factor)
        np.copyto(factor, 1, where=se == 0)
        return estimate / factor, np.multiply(estimate, factor, out=factor)
