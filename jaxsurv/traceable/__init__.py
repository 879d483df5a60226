"""A whole analysis inside ``jit``, ``vmap``, ``grad`` and ``jvp``.

These follow the caller's dtype. Bad values give a status or NaN, as traced code cannot raise.
"""

from jaxsurv.engine.implicit import Status
from jaxsurv.traceable.curves import baseline_hazard, restricted_mean, survival
from jaxsurv.traceable.hazards import discrete_hazard, parametric
from jaxsurv.traceable.partial_likelihood import covariance, cox, fine_gray
from jaxsurv.traceable.scores import brier_score, concordance
from jaxsurv.traceable.solving import Result, minimise

__all__ = [
    "Result",
    "Status",
    "baseline_hazard",
    "brier_score",
    "concordance",
    "covariance",
    "cox",
    "discrete_hazard",
    "fine_gray",
    "minimise",
    "parametric",
    "restricted_mean",
    "survival",
]
