"""Put a task's frailties beside its likelihood, with their variances at the start of the search."""

from collections.abc import Sequence

import numpy as np

from jaxsurv.data.frailties import FrailtyTerm
from jaxsurv.engine.groups import GroupDerivatives
from jaxsurv.engine.index_terms import IndexTerm, IndexTerms
from jaxsurv.engine.newton import Solution
from jaxsurv.engine.penalties import unpenalised
from jaxsurv.engine.random_effects import Integrated, Start
from jaxsurv.errors import DataError
from jaxsurv.fitting.task import Task
from jaxsurv.fitting.variances import Scale, VarianceSearch
from jaxsurv.memory import require_memory

_MOST_OTHER_GROUPS = 10_000
# The bias in a gamma frailty's variance, in standard errors, beyond which strata are allowed for.
_BIAS_FROM_STRATA = 0.5


def with_distributions(
    terms: Sequence[FrailtyTerm], no_gamma: str | None
) -> tuple[FrailtyTerm, ...]:
    """A lone frailty is gamma by default, unless the model gives a reason for `no_gamma`."""
    default = "gamma" if len(terms) == 1 and no_gamma is None else "gaussian"
    terms = tuple(term._replace(distribution=term.distribution or default) for term in terms)
    gammas = sum(term.distribution == "gamma" for term in terms)
    if gammas and no_gamma is not None:
        raise DataError(f"{no_gamma} has no closed form with a gamma frailty. Use the Gaussian.")
    if gammas > 1:
        raise DataError(
            "Only one frailty can be gamma: the likelihood of two has no closed form. Leave out "
            "`distribution` for the others, which are then Gaussian."
        )
    return terms


def _index_terms(task: Task) -> IndexTerms:
    sample = task.sample
    terms = [
        IndexTerm(term.groups.codes, len(term.groups.levels), term.distribution == "gamma")
        for term in task.frailties
    ]
    others = sum(sorted(term.size for term in terms)[:-1])
    remedy = "Leave out a frailty, or pool its groups."
    if others > _MOST_OTHER_GROUPS:
        raise DataError(
            f"Beside the frailty with the most groups, the others have {others:,}, which would "
            f"take hours; the limit is {_MOST_OTHER_GROUPS:,}. {remedy}"
        )
    groups = sum(term.size for term in terms)
    needed = 32.0 * others**2 + 24.0 * (3 * groups + len(sample.stop)) * len(task.names)
    require_memory(needed, f"A model with {groups:,} groups", remedy)
    events = sample.event if sample.grouped is None else sample.grouped.event
    return IndexTerms(terms, sample.row_strata, events * sample.row_weights, sample.row_counts)


def start_search(task: Task, plain: Solution) -> VarianceSearch:
    """Begin where the `plain` fit is, with the variances that are to be estimated at zero."""
    terms, rows, unit = _index_terms(task), unpenalised(plain.point).row_curvature, task.unit
    expected = np.maximum(GroupDerivatives.of(rows, terms.groups).diagonal / unit, 1e-8)
    scale = Scale(np.bincount(terms.owner, expected**2) / np.bincount(terms.owner, expected))
    estimated = np.array([term.variance is None for term in task.frailties])
    given = np.array([term.variance or 0.0 for term in task.frailties])
    variances = np.maximum(given, scale.variances(scale.position(0 * given)))
    # With the baseline among the parameters, the mode of the effects would leave it too high.
    marginal = rows.table is None and not task.smooths
    strata = terms.component.max() + 1
    adjusted = rows.table is not None and estimated.any() and strata > 2
    adjusted = adjusted and strata / np.sqrt(2 * terms.size) > _BIAS_FROM_STRATA
    start = Start(plain.theta, np.zeros(terms.size))
    objective = Integrated(task.objective, terms, variances, unit, marginal, bool(adjusted), start)
    return VarianceSearch(objective, scale, estimated, restricted=bool(task.smooths))
