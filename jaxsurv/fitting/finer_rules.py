"""Check a fit against the same likelihood with finer quadrature rules."""

from collections.abc import Callable

import numpy as np

from jaxsurv.engine.groups import ByGroup
from jaxsurv.engine.parameters import UserFunction
from jaxsurv.engine.penalties import unpenalised
from jaxsurv.engine.protocols import Objective
from jaxsurv.engine.random_effects import IntegratedEvaluation
from jaxsurv.errors import ConvergenceError
from jaxsurv.fitting.fit import Fit

MOST_SHIFT, _MOST_CHANGE = 0.05, 0.5  # in standard errors, and in the log-likelihood
REMEDY = (
    "Raise `nodes` in `integrate_out`, or list the times at which the hazard jumps or bends as "
    "`knots` in `losses.hazard`."
)


def quadrature_error(fit: Fit, finer: Objective) -> tuple[float, float]:
    """Give how far the estimates would move, in standard errors, and the log-likelihood."""
    task, solution = fit._task(), fit._with_rows("A check").solution
    before, unit = unpenalised(solution.point), task.sample.mean_weight
    if isinstance(before, IntegratedEvaluation):  # compare them at the same frailties
        log_frailties = ByGroup(before.objective.terms.groups, before.effects)
        before, finer = before.point.given.inner, finer.shifted(log_frailties)
    point = finer(solution.theta)
    score = point.gradient - before.gradient
    shift = np.sqrt(abs(score @ solution.covariance @ score) / unit)
    return shift, abs(point.loss - before.loss) / unit


def require_accurate_integrals(
    fit: Fit, function: UserFunction, objective_of: Callable[[UserFunction], Objective]
) -> None:
    """Raise if the user's function has integrals of its own whose rules are too coarse."""
    if not fit.converged or (finer := function.with_finer_rules()) is None:
        return
    shift, change = quadrature_error(fit, objective_of(finer))
    if not (shift <= MOST_SHIFT and change <= _MOST_CHANGE):
        raise ConvergenceError(
            f"The integrals in `{function.trace.name}` are not accurate: finer rules move the "
            f"estimates by {shift:.2g} standard errors, and the log-likelihood by {change:.2g}. "
            f"{REMEDY}"
        )
