"""Check that one Cox model's scores are among those that another can give."""

import numpy as np

from jaxsurv.data.formula.time_effects import TimeEffects
from jaxsurv.fitting import nesting
from jaxsurv.models.cox.problem import Problem

Terms = tuple[Problem, TimeEffects | None]


def require_spanned(reduced: Terms, full: Terms) -> None:
    """If effects vary, the columns are compared at an arbitrary event time for each row."""
    inner, outer = reduced[0], full[0]
    gap = nesting.offset_gap(inner.sample, outer.sample)
    times = np.random.default_rng(0).choice(outer.bins.time, len(gap))
    designs = []
    for problem, effects in (reduced, full):
        x = problem.x()
        if effects is not None and reduced[1] is not None:
            x = np.asarray(x)[:, effects.columns] * effects.multipliers(times)
        designs.append(x)
    nesting.require_spanned(np.c_[designs[0], gap], designs[1], outer.sample.strata_codes)
