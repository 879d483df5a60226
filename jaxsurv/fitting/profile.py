"""Profile-likelihood limits."""

from dataclasses import replace
from functools import cached_property, partial
from typing import Any, cast

import jax
import numpy as np

from jaxsurv.engine import together
from jaxsurv.engine.blocks import problems_at_once
from jaxsurv.engine.newton import Solution
from jaxsurv.engine.protocols import Curvature, Point
from jaxsurv.errors import ConvergenceError, DataError
from jaxsurv.fitting import nearby
from jaxsurv.fitting.frailty.refits import loss_to_profile, refit
from jaxsurv.fitting.task import Task

_ACCURACY = 1e-7  # in standard errors


class _Sheared(Point):
    """An objective's point, in coordinates where one reported parameter is an axis."""

    def __init__(self, task: Task, matrix: np.ndarray, position: np.ndarray) -> None:
        self.inner, self.matrix = task.evaluate(matrix @ position), matrix
        self.loss, self.gradient = self.inner.loss, self.inner.gradient @ matrix

    @cached_property
    def curvature(self) -> Curvature:
        hessian, magnitude = self.inner.curvature
        return Curvature(self.matrix.T @ hessian @ self.matrix, magnitude @ self.matrix**2)


@jax.enable_x64(True)
def profile_limits(task: Task, solution: Solution, chosen: list[int], z: float) -> np.ndarray:
    """Find where the signed root of the deviance reaches ±z: ``[chosen, 2]``."""
    if task.searched is not None:
        raise DataError("Profiles need a fixed join. Use `join_profile` or `bootstrap`.")
    limits = np.full((len(chosen), 2), np.nan)
    # With several peaks, the limit is the first crossing, and only a search is sure to find that.
    if nearby.is_regular(task, solution) and not task.has_several_peaks:
        free = np.flatnonzero(task.free[chosen])
        at_once = problems_at_once() // 2  # each has two limits
        for begin in range(0, len(free), at_once):
            run = free[begin : begin + at_once]
            limits[run] = _together(task, solution, np.take(chosen, run), z)
    for at in np.flatnonzero(np.isnan(limits).any(axis=1)):
        limits[at] = _by_search(task, solution, chosen[at], z)
    return limits


def _together(task: Task, solution: Solution, chosen: np.ndarray, z: float) -> np.ndarray:
    """Solve for limits and the other parameters at once (Venzon and Moolgavkar 1988); or NaN.

    At a limit the loss has risen by z²/2, and its gradient points along that parameter alone.
    """
    picks = np.array([np.eye(1, len(task.names), at)[0] @ task.to_reported for at in chosen])
    outwards, level = np.kron(picks, [[-1], [1]]), solution.point.loss + z**2 / 2

    def to_the_level(problem: int, loss: float, gradient: np.ndarray, inverse: Any) -> np.ndarray:
        """Step to the quadratic model's minimum, and from there outwards."""
        down, out = -(inverse @ gradient), inverse @ outwards[problem]
        rise = level - (loss + gradient @ down / 2)
        return down + out * np.sqrt(2 * rise / (outwards[problem] @ out))

    cov, least = solution.covariance, solution.point
    start = [to_the_level(at, least.loss, 0 * least.gradient, cov) for at in range(len(outwards))]
    found = together.solve(
        nearby.copies(task, len(start)),
        solution.theta + np.array(start),
        [cov] * len(start),
        _ACCURACY * nearby.errors(task, cov),
        to_the_level,
    )
    limits = np.sum(found.theta * np.repeat(picks, 2, axis=0), axis=1)
    return np.where(found.settled, limits, np.nan).reshape(-1, 2)


def _by_search(task: Task, solution: Solution, index: int, z: float) -> tuple[float, float]:
    """Bracket each limit of one parameter, with a whole fit at each value."""
    from scipy.optimize import brentq

    if not task.free[index]:
        return np.nan, np.nan
    unit, shear = task.to_reported[index, index], np.eye(len(task.names))
    shear[index] = shear[index] @ task.to_reported / unit
    matrix, centre = np.linalg.inv(shear), shear @ solution.theta
    others = task.free & (np.arange(len(centre)) != index)
    infinite = (shear[index] != 0) @ solution.infinite
    spread = 1.0 if infinite else np.sqrt(shear[index] @ solution.covariance @ shear[index])
    if task.on_bound(centre)[index]:
        spread = np.sqrt(task.sample.mean_weight / (task.reference.magnitude[index] or 1))

    def with_it_held(task: Task, theta: np.ndarray, value: float) -> Solution:
        start = shear @ theta
        start[index] = value
        found = task.climb(start, others, evaluate=partial(_Sheared, task, matrix))
        point, cov = cast(_Sheared, found.point).inner, matrix @ found.covariance @ matrix.T
        return replace(found, theta=matrix @ found.theta, point=point, covariance=cov)

    def excess(value: float) -> float:
        start = np.where(solution.infinite, 0, centre)
        start[index] = value
        if not np.isfinite(task.evaluate(matrix @ start).loss):
            return z
        _, found, loss = refit(task, matrix @ start, partial(with_it_held, value=value))
        if not found.converged:
            raise ConvergenceError(
                f"The profile of `{task.names[index]}` did not converge. Use `bootstrap`."
            )
        return np.sqrt(2 * max(loss - least, 0)) - z

    def limit(sign: int) -> float:
        if infinite and sign * centre[index] > 0:
            return sign * np.inf
        inner = centre[index]
        for doubling in range(12):
            outer = centre[index] + sign * z * spread * 1.2 * 2**doubling
            if task.box is not None:
                outer = task.box.inside(np.full(len(centre), outer))[index]
            if excess(outer) >= 0:
                return brentq(excess, inner, outer, xtol=accuracy * spread)
            if task.box is not None and task.on_bound(np.full(len(centre), outer))[index]:
                return task.box[sign > 0][index]
            inner = outer
        return sign * np.inf

    accuracy = 1e-5 if task.frailties else 1e-9
    least = loss_to_profile(task, solution)
    return unit * limit(-1), unit * limit(1)
