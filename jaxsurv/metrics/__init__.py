"""Judge any model's predictions on held-out rows."""

from jaxsurv.metrics.at_horizons import auc, brier_score, difference, integrated_brier_score
from jaxsurv.metrics.calibration_table import calibration
from jaxsurv.metrics.pairs import concordance

__all__ = [
    "auc",
    "brier_score",
    "calibration",
    "concordance",
    "difference",
    "integrated_brier_score",
]
