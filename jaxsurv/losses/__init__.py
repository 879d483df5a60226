"""Likelihoods as pure JAX functions. They follow the dtype of their input."""

from jaxsurv.losses.indexing import risk_sets
from jaxsurv.losses.partial_likelihood import cox
from jaxsurv.losses.scan import reverse_cumlogsumexp

__all__ = ["cox", "reverse_cumlogsumexp", "risk_sets"]
