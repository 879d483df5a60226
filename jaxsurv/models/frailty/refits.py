"""What a frailty fit gives by refitting, with its groups as the independent units."""

from dataclasses import replace

import numpy as np
import pandas as pd
import scipy

from jaxsurv.data.formula.design_spec import DesignSpec
from jaxsurv.data.tables import groups as tables
from jaxsurv.errors import ConvergenceError
from jaxsurv.fitting.prediction.estimate import Influence, totals_by_unit
from jaxsurv.fitting.task import DEFAULT_STEPS, Task
from jaxsurv.models.cox.objective import CoxObjective
from jaxsurv.models.cox.problem import Problem
from jaxsurv.models.cox.task import linear_task
from jaxsurv.models.frailty.effects import Groups
from jaxsurv.models.frailty.solving import solve
from jaxsurv.models.frailty.state import Fitted


def refit(task: Task, start: np.ndarray, codes: np.ndarray, groups: Groups) -> Fitted:
    """The variance is estimated afresh, unless it was given."""
    plain = task.maximise(start, task.free, DEFAULT_STEPS)
    variance = None if groups.estimated else groups.variance
    return solve(task, plain, codes, groups.distribution, variance, DEFAULT_STEPS)


def resampled(
    state: Fitted, groups: Groups, design: DesignSpec, rng: np.random.Generator
) -> np.ndarray:
    """Draw groups. Each draw of one is a group of its own, with its own effect."""
    problem = state.marginal.problem
    codes = state.marginal.codes
    count = len(groups.levels)
    members = np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])
    drawn = [members[group] for group in rng.integers(count, size=count)]
    rows, failure = np.concatenate(drawn), np.full(len(design.names), np.nan)
    sample = problem.sample.repeated(rows)
    if not sample.event.any():
        return failure
    try:
        task = linear_task(
            Problem.of(sample, problem.x()[rows], problem.ties, problem.standardiser), design, None
        )
        peak = refit(task, task.start, np.repeat(np.arange(count), [*map(len, drawn)]), groups).peak
    except ConvergenceError:
        return failure
    usable = peak.converged and not (peak.infinite | (task.aliased & state.marginal.free)).any()
    return task.to_reported @ peak.theta[: len(failure)] if usable else failure


def profile_limits(
    task: Task, state: Fitted, groups: Groups, at: int, reach: float
) -> tuple[float, float]:
    """Find where the marginal likelihood, with one coefficient held, has fallen by `reach`²/2."""
    theta = state.peak.theta[: len(task.names)]
    held = np.arange(len(task.names)) == at
    if not task.free[at]:
        return np.nan, np.nan
    if state.peak.infinite.any():
        raise ConvergenceError(
            "With a frailty, a profile needs finite coefficients. Fit fewer terms."
        )
    se = np.sqrt(state.conditional[0][at, at])
    fixed = replace(task, aliased=task.aliased | held)

    def excess(errors: float) -> float:
        loglik = refit(fixed, theta + held * errors * se, state.marginal.codes, groups).peak.loglik
        return np.sqrt(2 * max(state.peak.loglik - loglik, 0)) - reach

    def limit(sign: int) -> float:
        far = next(
            (sign * reach * k for k in (1.25, 2.5, 5, 10, 20) if excess(sign * reach * k) > 0), None
        )
        errors = sign * np.inf if far is None else scipy.optimize.brentq(excess, 0, far, xtol=1e-5)
        return (theta[at] + errors * se) * task.to_reported[at, at]

    return limit(-1), limit(1)


def influence(state: Fitted, groups: Groups) -> Influence:
    """Give each group's influence on the coefficients, with the variance taken as known.

    The effects take up part of each column. The group's scores are those of what is left, and of
    that part again in so far as the penalty on its effect holds the group back.
    """
    problem = state.marginal.problem
    codes = state.marginal.codes
    cov, explained = state.conditional
    x, sample = problem.x(), problem.sample
    score = x @ state.peak.theta[: len(cov)] + groups.effects[codes]
    score += 0 if problem.offset is None else problem.offset
    rest = Problem.of(
        replace(sample, offset=score), x - explained[codes], problem.ties, problem.standardiser
    )
    point = CoxObjective.of(rest)(np.zeros(len(cov)))
    scores = point.row_scores(np.eye(len(cov))) * sample.mass[:, None]
    scores -= point.row_slopes()[:, None] * explained[codes]
    dfbeta = totals_by_unit(codes, scores) @ cov / problem.standardiser.scale
    by_group = replace(sample, cluster=tables.Groups(codes, pd.Index(groups.levels)))
    return Influence(by_group, dfbeta.__matmul__)
