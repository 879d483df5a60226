"""Fit a model with frailties again: with a variance held, a coefficient held, or other rows."""

from dataclasses import replace
from typing import NamedTuple, cast

import numpy as np

from jaxsurv.data.formula.frailty_term import LARGEST_VARIANCE
from jaxsurv.engine.linalg import invert
from jaxsurv.engine.newton import Solution
from jaxsurv.engine.protocols import Curvature
from jaxsurv.engine.random_effects import Integrated
from jaxsurv.errors import ConvergenceError
from jaxsurv.fitting import strengths
from jaxsurv.fitting.task import Task
from jaxsurv.fitting.variances import ZERO, Scale, VarianceSearch, at_mode

_NUDGE = 1e-3
_MOST_TRIALS = 30


def search_of(task: Task) -> VarianceSearch:
    """Go on from a fitted `task`, which is left as it is."""
    estimated = np.array([term.variance is None for term in task.frailties])
    objective = replace(cast(Integrated, task.objective))
    return VarianceSearch(
        objective, cast(Scale, task.variance_scale), estimated, bool(task.smooths)
    )


def _has_variances_to_refit(task: Task) -> bool:
    """Refits hold the penalties of smooths, and so the variances that were chosen with them."""
    return bool(task.frailties) and not task.smooths


def loss_to_profile(task: Task, solution: Solution) -> float:
    if _has_variances_to_refit(task) and solution.converged:
        return search_of(task).criterion(task, solution)
    return solution.point.loss


def refit(task: Task, theta: np.ndarray, solve: strengths.Solver) -> tuple[Task, Solution, float]:
    """Solve any task, with its variances estimated afresh. Also give the loss to profile."""
    if _has_variances_to_refit(task):
        task, solution, settled = strengths.choose(task, theta, [search_of(task)], solve)
        solution = replace(solution, converged=solution.converged and settled)
    else:
        solution = solve(task, theta)
    return task, solution, loss_to_profile(task, solution)


def _held_at(
    task: Task, solution: Solution, term: int, position: float, others_free: bool = True
) -> tuple[VarianceSearch, strengths.Chosen]:
    search = search_of(task)
    search.estimated = search.estimated & (np.arange(len(task.frailties)) != term) & others_free
    variances = search.objective.variances.copy()
    variances[term] = search.scale.variances(np.full(len(variances), position))[term]
    theta = np.where(
        solution.infinite, task.start, solution.theta + search.move_to(variances, solution)
    )
    chosen = strengths.choose(task, theta, [search])
    if not chosen.solution.converged:
        raise ConvergenceError(
            f"The fit with another variance for `{task.frailties[term].name}` did not converge, so "
            "that has no limits or test. Fix the `variance`, or fit fewer terms."
        )
    return search, chosen


def fall_at(task: Task, solution: Solution, term: int, position: float) -> float:
    """Give the fall in the log-likelihood when one variance is held, and the others follow."""
    search, chosen = _held_at(task, solution, term, position)
    there = search.criterion(chosen.task, chosen.solution)
    return max(there - search.criterion(task, solution), 0.0)


def variance_limits(
    task: Task, solution: Solution, term: int, z: float, fall_at_zero: float
) -> tuple[float, float]:
    """Find where the root of the deviance reaches z, by secants: it is nearly a straight line."""
    search = search_of(task)
    events, best = search.scale.events[term], search.position[term]
    groups, top = len(task.frailties[term].groups.levels), np.log1p(events * LARGEST_VARIANCE)

    def limit(sign: int, end: float) -> float:
        """The unknown is the distance from the estimate, which is at most `end`."""
        inside, outside, last, last_root = 0.0, np.inf, 0.0, 0.0
        trial = min(z * np.sqrt(2 / groups), end)
        for _ in range(_MOST_TRIALS):
            root = np.sqrt(2 * fall_at(task, solution, term, max(best + sign * trial, ZERO)))
            if root < z and trial >= end:
                return np.inf if sign > 0 else end
            inside, outside = (trial, outside) if root < z else (inside, trial)
            slope = max((root - last_root) / (trial - last), 1e-9)
            last, last_root, trial = trial, root, min(trial + (z - root) / slope, 4 * trial, end)
            if abs(root - z) < 2e-3:
                break
            trial = trial if inside < trial < outside else (inside + outside) / 2
        return trial

    lower = 0.0 if 2 * fall_at_zero <= z**2 else best - limit(-1, best)
    return np.expm1(lower) / events, np.expm1(best + limit(1, top - best)) / events


class VarianceErrors(NamedTuple):
    """The errors of the estimated variances, and how the other estimates follow them."""

    cov: np.ndarray  # [m, m], on the scale of the search
    theta: np.ndarray  # [p, m]
    effects: np.ndarray  # [effects, m]

    @classmethod
    def of(cls, task: Task, solution: Solution) -> "VarianceErrors":
        """They count only in a full likelihood. A partial one takes them as known, as R does."""
        search, here = search_of(task), at_mode(solution)
        moving = search.estimated & ~search.scale.at_zero(search.objective.variances)
        usable = here.objective.marginal and solution.converged and not solution.infinite.any()
        moving = np.flatnonzero(moving & usable)
        hessian = np.zeros((len(moving),) * 2)
        theta, effects = (np.zeros((len(own), len(moving))) for own in (here.theta, here.effects))
        gradient = search.slopes(solution)[0] if len(moving) else np.zeros(0)
        for at, term in enumerate(moving.tolist()):
            nudged, chosen = _held_at(task, solution, term, search.position[term] + _NUDGE, False)
            nudged.estimated = search.estimated
            hessian[at] = (nudged.slopes(chosen.solution)[0] - gradient)[moving] / _NUDGE
            theta[:, at] = (chosen.solution.theta - solution.theta) / _NUDGE
            effects[:, at] = (at_mode(chosen.solution).effects - here.effects) / _NUDGE
        return cls(invert(Curvature.of(hessian), np.ones(len(moving), bool)), theta, effects)

    @property
    def in_parameters(self) -> np.ndarray:
        return self.theta @ self.cov @ self.theta.T
