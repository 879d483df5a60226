"""From an ordinary Cox solution to the one with a frailty."""

from dataclasses import replace
from typing import cast

import numpy as np

from jaxsurv.engine.newton import Solution
from jaxsurv.engine.sandwich import sandwich
from jaxsurv.fitting.task import Task
from jaxsurv.models.cox.objective import CoxObjective
from jaxsurv.models.frailty.search import LARGEST_VARIANCE, Marginal, Peak
from jaxsurv.models.frailty.state import Fitted
from jaxsurv.results.estimates import Estimates


def solve(
    task: Task,
    plain: Solution,
    codes: np.ndarray,
    distribution: str,
    variance: float | None,
    max_iter: int,
) -> Fitted:
    theta = np.r_[plain.theta, np.zeros(codes.max() + 1)]
    at_zero = Peak(0.0, -plain.point.loss, theta, plain.converged, plain.infinite, plain.iterations)
    problem = cast(CoxObjective, task.objective).problem
    marginal = Marginal(problem, codes, distribution, task.free, task.reference, max_iter, at_zero)
    peak = marginal.maximum() if variance is None else marginal.settled(variance)
    if variance is None and peak.variance == LARGEST_VARIANCE:
        peak = peak._replace(converged=False)
    # A coefficient that the ordinary fit took to infinity starts there, and has nowhere to go.
    return Fitted(marginal, peak._replace(infinite=peak.infinite | plain.infinite))


def with_frailty(plain: Estimates, state: Fitted) -> Estimates:
    back = np.diag(1 / state.marginal.problem.standardiser.scale)
    cov, values = sandwich(back, state.conditional[0]), back @ state.peak.theta[: len(back)]
    return replace(plain, values=values, cov=cov, model_cov=cov, infinite=state.peak.infinite)
