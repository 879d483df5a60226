"""Estimate the join of a cubic-linear baseline. Its profile likelihood can have several peaks."""

import numpy as np
from scipy import optimize

from jaxsurv.engine.newton import Solution
from jaxsurv.errors import DataError
from jaxsurv.fitting.task import Task
from jaxsurv.models.discrete.structure import Structure

_GRID_POINTS = 40


def candidates(structure: Structure, which: int) -> np.ndarray:
    """List the joins to try: the user's, or points where all five parameters are identified."""
    if structure.baseline.join is not None:
        return np.array(structure.baseline.join)
    strata = range(len(structure.grids)) if len(structure.joins) == 1 else [which]
    times = [structure.midpoints(stratum) for stratum in strata]
    if min(map(len, times)) < 6:
        raise DataError("Estimating a join needs six or more intervals. Use narrower ones.")
    inside = np.unique(np.concatenate(times))
    inside = inside[(inside >= max(t[3] for t in times)) & (inside <= max(t[-2] for t in times))]
    return np.interp(np.linspace(0, len(inside) - 1, _GRID_POINTS), np.arange(len(inside)), inside)


def fit_at(
    task: Task, theta: np.ndarray, moving: np.ndarray, position: int, join: float
) -> Solution:
    """Maximise over everything else, from a straight baseline, which suits any join."""
    trial = theta.copy()
    trial[position] = join / task.to_reported[position, position]
    return task.climb(trial, moving)


def search(structure: Structure, task: Task, theta: np.ndarray, moving: np.ndarray) -> np.ndarray:
    """Scan a grid, then refine every local optimum to the root of the profile's slope."""
    joins, start = list(structure.joins), task.start.copy()
    start[structure.first_effect :] = theta[structure.first_effect :]
    # Separate joins interact only through shared effects, so they are taken in turn.
    for _ in range(20 if len(joins) > 1 and moving[structure.first_effect :].any() else 1):
        before = start[joins]
        for which, position in enumerate(joins):
            best = _best(structure, task, start, moving, which)
            start[position] = best.theta[position]
        if np.allclose(before, start[joins], rtol=0, atol=1e-9):
            break
    return start if best.infinite.any() else best.theta


def _best(
    structure: Structure, task: Task, start: np.ndarray, moving: np.ndarray, which: int
) -> Solution:
    position, grid = structure.joins[which], candidates(structure, which)

    def at(join: float) -> Solution:
        return fit_at(task, start, moving, position, join)

    def slope(join: float) -> float:
        return at(join).point.gradient[position]

    found = [at(join) for join in grid]
    if structure.baseline.join is None:
        slopes = np.array([solution.point.gradient[position] for solution in found])
        for left in np.flatnonzero((slopes[:-1] < 0) & (slopes[1:] > 0)):
            ends = grid[left], grid[left + 1]
            root = optimize.brentq(slope, *ends, xtol=1e-11 * grid[-1])
            found.append(at(root))
    return min(found, key=lambda solution: solution.point.loss)
