"""The fitted Cox model."""

from dataclasses import dataclass

import numpy as np

from jaxsurv.errors import DataError
from jaxsurv.models import comparison
from jaxsurv.models.cox.problem import Problem
from jaxsurv.models.fit import Fit


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class CoxFit(Fit):
    """What `cox` returns.

    Attributes:
        ties: the method used for tied event times.
    """

    ties: str
    _problem: Problem

    _ratio = "hazard_ratio"

    def _check_nests(self, reduced: Fit) -> None:
        assert isinstance(reduced, CoxFit)
        inner, outer = reduced._problem, self._problem
        comparison.require_same_rows(inner.sample, outer.sample)
        if inner.ties != outer.ties or not comparison.same_partition(inner.sample, outer.sample):
            raise DataError(
                "The fits differ in their `ties` or strata, so their partial likelihoods are on "
                "different scales. Use the same for both."
            )
        offsets = [0 if p.sample.offset is None else p.sample.offset for p in (inner, outer)]
        gap = np.zeros(len(inner.sample.stop)) + offsets[0] - offsets[1]
        comparison.require_spanned(np.c_[inner.x(), gap], outer.x(), outer.sample.strata_codes)
