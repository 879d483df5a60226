"""What must be said of a fit's frailties, and when their groups are too small to trust."""

import numpy as np

from jaxsurv.data.formula.frailty_term import LARGEST_VARIANCE
from jaxsurv.engine.newton import Solution
from jaxsurv.errors import DataError
from jaxsurv.fitting.task import Task
from jaxsurv.fitting.variances import at_mode

_MOST_BIAS = 0.8  # of a variance, in its standard errors
_MOST_BIAS_FROM_WEIGHTS = 0.3  # of a coefficient, likewise
_ADJUSTED = (
    "Each stratum holds only a few groups, so the likelihood is adjusted for the strata's "
    "baselines. Without that, as in R, the variance would be too low."
)


def require_accurate_integral(task: Task, solution: Solution) -> None:
    """Laplace's approximation biases a variance that many groups of a few events each decide.

    In simulations, the relative bias was up to the effects' mean posterior variance over the mean
    number of events in a group.
    """
    here = at_mode(solution)
    terms, variances = here.objective.terms, here.objective.variances
    expected = np.maximum(here.point.given.diagonal, 0) / task.unit
    for term, span, variance in zip(task.frailties, terms.spans, variances, strict=True):
        if term.distribution == "gamma" or term.variance is not None:
            continue
        posterior = 1 / (expected[span] + 1 / variance)
        events = terms.events_by_group[span].mean() / task.unit
        relative_error = np.sqrt(2 / np.sum((expected[span] * posterior) ** 2))
        if posterior.mean() / max(events, 1) > _MOST_BIAS * relative_error:
            raise DataError(
                f"The groups of `{term.name}` have {events:.1f} events on average, too few for a "
                "Gaussian frailty: Laplace's approximation would bias its variance by more than "
                f"its limits allow for. Write `frailty({term.name}, distribution='gamma')`, whose "
                "likelihood is exact in Cox, Poisson and parametric models. Or use `cluster`."
            )


def require_harmless_weights(task: Task, solution: Solution) -> None:
    """A row pulls its own group's effect towards it. The estimate allows for that only if the row
    has the weight of one observation, so weights that go with a covariate bias its coefficient.

    To first order, the score is out by each row's score, times its leverage and its excess weight.
    """
    sample, here = task.sample, at_mode(solution)
    if sample.weights is None or solution.infinite.any():
        return
    combination = here.objective.terms.combinations.in_rows.codes[:, 0]
    leverage = here.point.hessian.leverages()[combination] * here.row_curvature.diagonal
    pull = (sample.weights - task.unit) * leverage
    spread = solution.covariance @ task.to_reported.T
    errors = np.sqrt(task.unit * np.sum(task.to_reported.T * spread, axis=0))
    bias = abs(pull @ here.row_scores(spread)) / np.where(errors > 0, errors, np.inf)
    if bias.max(initial=0) > _MOST_BIAS_FROM_WEIGHTS:
        raise DataError(
            "The groups are too small for a frailty with these `weights`, which would bias "
            f"`{task.names[bias.argmax()]}` by about {bias.max():.1f} standard errors. Use "
            "`cluster` or `strata` in place of the frailty. Or, if sampling depends only on the "
            "model's covariates, leave out the weights."
        )


def alerts(task: Task, solution: Solution, settled: bool) -> list[str]:
    variances = at_mode(solution).objective.variances
    for term, variance in zip(task.frailties, variances, strict=True):
        if term.variance is None and variance > 0.999 * LARGEST_VARIANCE:
            return [
                f"The frailty fit did not converge. The variance for `{term.name}` grows without "
                "limit: the groups set the events apart. Use strata."
            ]
    if settled:
        return []
    return ["The frailty fit did not converge. Fix a `variance`, or leave out a term."]


def notes(task: Task, solution: Solution) -> list[str]:
    objective = at_mode(solution).objective
    return [_ADJUSTED] if objective.adjusted and objective.terms.gamma.all() else []
