"""Find out why Newton's method did not converge, so that the remedy can be the right one."""

from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from jaxsurv.engine.linalg import invert
from jaxsurv.engine.newton import Solution
from jaxsurv.engine.penalties import unpenalised
from jaxsurv.engine.protocols import Point
from jaxsurv.engine.steps import Step
from jaxsurv.fitting.task import DEFAULT_STEPS, Task

# Curvature this many times any at the start means that a scale has collapsed to round-off.
_SPIKE = 1e18
# A parameter that has grown by this factor since the start is running away.
_GROWN = 1e12
# A bound or a kink this many standard errors away is what holds the solver.
_NEAR = 1e-3
# Multiplications to spend on further steps: a second or two.
_SPARE_WORK = 2e8
_ROUND, _MOST_STEPS, _MOST_SUSPECTS = 50, 1000, 30


class Cause(Enum):
    STEPS = auto()  # more of them would help
    INFINITE = auto()
    SPIKE = auto()
    RUNAWAY = auto()
    BOUND = auto()
    KINK = auto()
    PENALTY_KINK = auto()
    UNKNOWN = auto()


class Stall(NamedTuple):
    cause: Cause
    which: np.ndarray  # [p] bool: the reported parameters at fault
    values: np.ndarray  # [p]: where the reported parameters had got to


def spikes(task: Task, solution: Solution) -> np.ndarray:
    """Mark the parameters in which the likelihood has become infinitely sharp."""
    ordinary, point = task.reference.magnitude.max(initial=0), solution.point
    sharp = unpenalised(point).curvature.magnitude > _SPIKE * ordinary
    # On a bound, the steepness of a root is no fault. That of a loss which has no floor is.
    sharp &= ~task.on_bound(solution.theta) | (abs(point.gradient) > 1e10 * task.sample.mean_weight)
    # A wild `init` is sharp too, but fits worse than the ordinary start.
    return sharp & (sharp.any() and point.loss < task.evaluate(task.start).loss)


def diagnose(task: Task, solution: Solution, max_iter: int) -> Stall:
    """Look around the last iterate and, as far as that is cheap, go on from it."""
    free = task.free if task.searched is None else task.free & ~task.searched
    rows = task.sample.n_rows
    spare = min(int(_SPARE_WORK / ((rows + len(free)) * (len(free) + 4) ** 2)), _MOST_STEPS)
    spare = max(spare, max_iter // 4)
    taken, moving = solution.iterations, solution.iterations == max_iter
    with np.errstate(all="ignore"):
        while not solution.converged:
            cause, which = _obstacle(task, solution, free)
            if cause is not Cause.UNKNOWN or not (moving and spare):
                break
            limit = min(spare, _ROUND)
            solution = task.climb(solution.theta, free, limit, solution.point)
            moving, spare = solution.iterations == limit, spare - limit
            taken += solution.iterations
        else:
            which = ((task.to_reported != 0) @ solution.infinite) & free
            cause = Cause.INFINITE if which.any() else Cause.STEPS
        if cause is Cause.UNKNOWN and moving and taken < DEFAULT_STEPS:
            cause = Cause.STEPS
        return Stall(cause, which, task.to_reported @ solution.theta)


def _obstacle(task: Task, solution: Solution, free: np.ndarray) -> tuple[Cause, np.ndarray]:
    theta, point, unit = solution.theta, solution.point, task.sample.mean_weight
    free = free & ~task.on_bound(theta)
    if (sharp := spikes(task, solution)).any():
        return Cause.SPIKE, sharp
    if (far := np.abs(theta) > _GROWN * (1 + np.abs(task.start))).any():
        return Cause.RUNAWAY, far
    newton = Step.at(np, theta, point.gradient, invert(point.curvature, free), unit)
    step, movement = newton.move, newton.movement()
    restless = free & (movement >= movement.max() / 2)
    # The floor lets the nudge cross a bound at which the curvature is infinite.
    share = max(_NEAR * np.sqrt(unit / abs(step @ point.gradient)), 1e-9 / movement.max())
    nudge = min(share, 1) * step
    ahead = task.evaluate(theta + nudge)
    if not _usable(ahead):
        bounded = np.zeros(len(theta), bool)
        for at in np.argsort(-movement)[:_MOST_SUSPECTS]:
            alone = np.where(np.arange(len(theta)) == at, nudge, 0)
            bounded[at] = not _usable(task.evaluate(theta + alone))
        return Cause.BOUND, bounded if bounded.any() else restless
    # If the loss falls as the quadratic model says, nothing near holds the solver.
    if ahead.loss < point.loss + (nudge @ point.gradient) * 0.9 * (1 - min(share, 1) / 2):
        return Cause.UNKNOWN, restless
    behind = task.evaluate(theta - nudge)
    hessian, magnitude = point.curvature
    jump = ahead.gradient - behind.gradient - 2 * hessian @ nudge
    # Gradients convert by the transposed inverse.
    convert = task.to_solver().T
    smooth = np.abs(convert) @ (
        np.abs(hessian) @ np.abs(nudge) / 50 + 1e-6 * np.sqrt(magnitude * unit)
    )
    excess = np.where(free, np.abs(convert @ jump) / smooth, 0)
    if not (kinked := excess > max(1, excess.max() / 30)).any():
        return Cause.UNKNOWN, restless
    plain = unpenalised(ahead).gradient - unpenalised(behind).gradient
    in_penalty = np.abs(ahead.gradient - behind.gradient - plain).max() > np.abs(jump).max() / 2
    return Cause.PENALTY_KINK if in_penalty else Cause.KINK, kinked


def _usable(point: Point) -> bool:
    return bool(np.isfinite(point.loss) and np.isfinite(point.gradient).all())
