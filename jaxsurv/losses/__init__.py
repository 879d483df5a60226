"""Likelihoods as pure JAX functions. They follow the dtype of their input."""

from jaxsurv.losses.hazards import binomial_hazard, poisson_hazard
from jaxsurv.losses.indexing import risk_sets
from jaxsurv.losses.partial_likelihood import cox
from jaxsurv.losses.scan import reverse_cumlogsumexp

__all__ = ["binomial_hazard", "cox", "poisson_hazard", "reverse_cumlogsumexp", "risk_sets"]
