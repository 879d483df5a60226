"""A whole analysis inside ``jit``, ``vmap``, ``grad`` and ``jvp``.

These follow the caller's dtype. Bad values give a status or NaN, as traced code cannot raise.
"""

from jaxsurv.engine.implicit import Status
from jaxsurv.traceable.curves import baseline_hazard, kaplan_meier, restricted_mean, survival
from jaxsurv.traceable.hazards import discrete_hazard, parametric
from jaxsurv.traceable.integrals import event_time, integrate_out
from jaxsurv.traceable.partial_likelihood import covariance, cox, fine_gray
from jaxsurv.traceable.scores import brier_score, concordance
from jaxsurv.traceable.solving import Result, minimise, solve
from jaxsurv.traceable.sums import at_events, at_risk, event_times, while_at_risk

__all__ = [
    "Result",
    "Status",
    "at_events",
    "at_risk",
    "baseline_hazard",
    "brier_score",
    "concordance",
    "covariance",
    "cox",
    "discrete_hazard",
    "event_time",
    "event_times",
    "fine_gray",
    "integrate_out",
    "kaplan_meier",
    "minimise",
    "parametric",
    "restricted_mean",
    "solve",
    "survival",
    "while_at_risk",
]
