"""Likelihoods as pure JAX functions. They follow the dtype of their input."""

from jaxsurv.losses.continuous import hazard
from jaxsurv.losses.cox.loss import cox
from jaxsurv.losses.cox.risk_sets import risk_sets
from jaxsurv.losses.hazards import binomial_hazard, multinomial_hazard, poisson_hazard
from jaxsurv.losses.recurrences import reverse_cumlogsumexp
from jaxsurv.losses.subdistribution_loss import fine_gray, subdistribution_sets

__all__ = [
    "binomial_hazard",
    "cox",
    "fine_gray",
    "hazard",
    "multinomial_hazard",
    "poisson_hazard",
    "reverse_cumlogsumexp",
    "risk_sets",
    "subdistribution_sets",
]
