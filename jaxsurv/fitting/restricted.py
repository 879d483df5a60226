"""Refit a model to its own rows, with some parameters held at zero."""

from collections.abc import Sequence
from dataclasses import replace

import jax
import numpy as np

from jaxsurv.engine import together
from jaxsurv.engine.linalg import find_aliased, invert
from jaxsurv.engine.penalties import Firth, unpenalised
from jaxsurv.engine.protocols import Curvature
from jaxsurv.engine.sandwich import from_totals, sandwich
from jaxsurv.fitting import nearby
from jaxsurv.fitting.fitted_rows import FittedRows
from jaxsurv.fitting.frailty.refits import VarianceErrors, refit
from jaxsurv.fitting.strengths import maximise
from jaxsurv.fitting.task import DEFAULT_STEPS, Task
from jaxsurv.results.estimates import Estimates

_CLOSE = 1e-9  # so that Newton's method has no step left to take


@jax.enable_x64(True)
def refits_without(
    fitted: FittedRows, whole: Estimates, held: Sequence[np.ndarray], robust: bool
) -> list[tuple[Estimates, bool]]:
    """For each set of parameters `held`, give the estimates and whether the solver reached them."""
    tasks = [_without(fitted.task, own) for own in held]
    starts = _close_starts(fitted, tasks)
    return [
        _refitted(task, start, whole, own, robust)
        for task, start, own in zip(tasks, starts, held, strict=True)
    ]


def _without(task: Task, held: np.ndarray) -> Task:
    kept = ~held
    aliased = task.aliased & kept
    if aliased.any():  # what explained these columns may be gone
        hessian, magnitude = task.reference
        aliased[kept] &= find_aliased(Curvature(hessian[np.ix_(kept, kept)], magnitude[kept]))
    task = replace(task, aliased=aliased | held)
    if isinstance(task.penalty, Firth):
        task = replace(task, penalty=Firth(task.free), start_point=None)
    return task


def _close_starts(fitted: FittedRows, tasks: Sequence[Task]) -> list[np.ndarray | None]:
    """Solve them together, where that shares passes. Each still needs a Hessian of its own."""
    task, shared = fitted.task, None
    if len(tasks) > 2 and task.large and task.penalty is None and not task.has_several_peaks:
        shared = task.objective.together() if nearby.is_regular(task, fitted.solution) else None
    if shared is None:
        return [None] * len(tasks)
    inverses = [invert(task.reference, own.free) for own in tasks]
    start, accuracy = np.tile(task.start, (len(tasks), 1)), np.array(_CLOSE)
    found = together.solve(shared, start, inverses, accuracy)
    return [theta if settled else None for theta, settled in zip(*found, strict=True)]


def _refitted(
    task: Task, start: np.ndarray | None, whole: Estimates, held: np.ndarray, robust: bool
) -> tuple[Estimates, bool]:
    if task.frailties:
        task, solution, _ = refit(task, task.start, maximise)
    elif start is not None:
        solution = maximise(task, start)
    else:
        solution = task.highest(task.start, task.free, DEFAULT_STEPS, task.start_point)
    back, cov = task.to_reported, solution.covariance
    if robust:
        totals = unpenalised(solution.point).score_totals
        cov = from_totals(cov, totals, task.sample.cluster is not None)
    if task.frailties:
        cov = cov + VarianceErrors.of(task, solution).in_parameters
    estimates = replace(
        whole,
        values=back @ solution.theta,
        cov=sandwich(back, cov),
        aliased=task.aliased & ~held,
        infinite=((back != 0) @ solution.infinite) & task.free,
    )
    return estimates, bool(solution.converged or solution.infinite.any())
