"""Profile-likelihood limits."""

from dataclasses import replace
from functools import cached_property, partial
from typing import cast

import jax
import numpy as np

from jaxsurv.engine.newton import Solution
from jaxsurv.engine.protocols import Curvature, Point
from jaxsurv.errors import ConvergenceError, DataError
from jaxsurv.fitting.frailty.refits import loss_to_profile, refit
from jaxsurv.fitting.task import Task


class _Sheared(Point):
    """An objective's point, in coordinates where one reported parameter is an axis."""

    def __init__(self, task: Task, matrix: np.ndarray, position: np.ndarray) -> None:
        self.inner, self.matrix = task.evaluate(matrix @ position), matrix
        self.loss, self.gradient = self.inner.loss, self.inner.gradient @ matrix

    @cached_property
    def curvature(self) -> Curvature:
        hessian, magnitude = self.inner.curvature
        return Curvature(self.matrix.T @ hessian @ self.matrix, magnitude @ self.matrix**2)


def profile_limits(task: Task, solution: Solution, index: int, z: float) -> tuple[float, float]:
    """Find where the signed root of the deviance reaches ±z for one reported parameter."""
    from scipy.optimize import brentq

    if task.searched is not None:
        raise DataError("Profiles need a fixed join. Use `join_profile` or `bootstrap`.")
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
    with jax.enable_x64(True):
        least = loss_to_profile(task, solution)
        return unit * limit(-1), unit * limit(1)
