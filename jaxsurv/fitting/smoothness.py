"""Step the smooths' penalties towards the maximum of Laplace's approximation to REML (Wood 2011).

Around each fit the likelihood is taken as quadratic in the penalised coefficients, which makes the
criterion cheap to maximise. A linear term stands for the Hessian's own change.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy

from jaxsurv.data.formula.smooths import Smooth
from jaxsurv.engine import devices
from jaxsurv.engine.newton import Solution
from jaxsurv.engine.penalties import Quadratic, unpenalised
from jaxsurv.engine.random_effects import IntegratedEvaluation
from jaxsurv.estimators.covariance import square_root
from jaxsurv.fitting.penalty_option import with_penalty
from jaxsurv.fitting.task import Task
from jaxsurv.results.estimates import Estimates

_RANGE = 16.0  # of a penalty's logarithm, either way from the data's own curvature
_NUDGE = 0.01  # standard errors
# For up to this many smooths, a Hessian for each costs less than a third derivative.
_FEW_SMOOTHS = 8


def _inverse_and_log_determinant(matrix: np.ndarray) -> tuple[np.ndarray, float]:
    """The diagonal is about 1. Eigenvalues that round-off has spoilt are taken to be tiny."""
    root, failed = scipy.linalg.lapack.dpotrf(matrix)
    if not failed and root.diagonal().min() > 1e-6:
        upper = scipy.linalg.lapack.dpotri(root)[0]
        return upper + np.triu(upper, 1).T, 2 * np.log(root.diagonal()).sum()
    values, vectors = np.linalg.eigh(matrix)
    values = np.maximum(values, 1e-14)
    return vectors / values @ vectors.T, np.log(values).sum()


@dataclass(frozen=True, eq=False)
class _Trial:
    """A fit at some penalties. Weights are scaled to average 1, as a likelihood's must."""

    task: Task
    solution: Solution
    picks: np.ndarray  # [q, p]: gives the penalised coefficients
    owner: np.ndarray  # [q, smooths]: indicators
    logs: np.ndarray  # [smooths]

    @cached_property
    def spread(self) -> np.ndarray:
        return self.solution.covariance @ self.picks.T * self.task.unit

    @cached_property
    def precision(self) -> np.ndarray:
        return np.linalg.inv(self.picks @ self.spread)

    def change_in_theta(self, move: np.ndarray) -> np.ndarray:
        """Let the other parameters follow a move of the penalised ones."""
        return self.spread @ (self.precision @ move)

    @cached_property
    def _drift(self) -> np.ndarray:
        """The slope of half the Hessian's log determinant, along the ways that penalties move."""
        bends = self.picks @ self.solution.theta
        ways = np.linalg.solve(self.precision, self.owner * bends[:, None])
        ways /= np.sqrt(np.einsum("qs,qs->s", ways, self.precision @ ways)) + 1e-300
        turned = self.precision @ ways
        slopes = self._log_determinant_slopes(self.spread @ turned)
        return turned @ np.linalg.pinv(ways.T @ turned, 1e-8) @ slopes / 2

    def _log_determinant_slopes(self, directions: np.ndarray) -> np.ndarray:
        """Differentiate the Hessian's log determinant along each of ``[p, smooths]`` directions."""
        task, theta, covariance = self.task, self.solution.theta, self.solution.covariance
        here = unpenalised(self.solution.point)
        if isinstance(here, IntegratedEvaluation):
            effects, moves = here.point.given.effects, _NUDGE * directions.T
            near = (here.objective.at(here.theta + m, effects - here.explained @ m) for m in moves)
            return np.array([2 * there.change_since(here, covariance) for there in near]) / _NUDGE
        # Firth's correction needs the same third derivative, with all the rows on one device.
        has_derivative = task.takes_firth and not (task.sample.scanned or devices.several())
        if has_derivative and directions.shape[1] > _FEW_SMOOTHS:
            return here.hessian_slope(square_root(covariance).T) @ directions
        nudged = (task.objective(theta + _NUDGE * direction) for direction in directions.T)
        changes = (there.curvature.hessian - here.curvature.hessian for there in nudged)
        return np.array([np.vdot(covariance, change) for change in changes]) / _NUDGE

    def model(self, logs: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """Give the criterion to minimise, its gradient, and the coefficients' move."""
        bends, strength = self.picks @ self.solution.theta, self.owner @ np.exp(logs)
        added = strength - self.owner @ np.exp(self.logs)
        scale = np.sqrt(np.maximum(self.precision.diagonal() + added, strength))
        scales = np.outer(scale, scale)
        cov, log_determinant = _inverse_and_log_determinant(
            (self.precision + np.diag(added)) / scales
        )
        cov /= scales
        move, ranks = -cov @ (added * bends), self.owner.sum(axis=0)
        determinants = log_determinant + 2 * np.log(scale).sum() - ranks @ logs
        value = (added * bends @ (bends + move) + determinants) / 2 + self._drift @ move
        slopes = ((bends + move) ** 2 + cov.diagonal()) / 2 - (cov @ self._drift) * (bends + move)
        return value, (strength * slopes) @ self.owner - ranks / 2, move


class SmoothnessSearch:
    takes_rough_fits = False

    def __init__(self, task: Task) -> None:
        smooths = task.smooths.values()
        bends = np.concatenate([smooth.bends for smooth in smooths])
        self._owner = np.array([np.isin(bends, smooth.bends) for smooth in smooths], float).T
        marked = 1.0 * (bends[:, None] == np.arange(len(task.names)))
        self._picks, self._unit = marked @ task.to_reported, task.unit
        ways = task.to_solver() @ marked.T
        curvature = abs(np.einsum("pq,pq->q", ways, task.reference.hessian @ ways)) / task.unit
        self._middle = np.log(np.maximum(curvature, 1e-8) @ self._owner / self._owner.sum(axis=0))
        self._logs, self._reach = self._middle - 2, 8.0
        self._step, self._planned = 0 * self._middle, (self._logs, 0 * task.start)

    @property
    def strengths(self) -> np.ndarray:
        return self._unit * np.exp(self._logs)

    def applied_to(self, task: Task) -> Task:
        matrix = self._picks.T * (self._owner @ self.strengths) @ self._picks
        return with_penalty(task, Quadratic(matrix))

    def propose(self, task: Task, solution: Solution) -> float:
        trial = _Trial(task, solution, self._picks, self._owner, self._logs)
        near = np.add.outer([-self._reach, self._reach], self._logs)
        found = scipy.optimize.minimize(
            lambda logs: trial.model(logs)[:2],
            self._logs,
            jac=True,
            method="L-BFGS-B",
            bounds=np.clip(near, self._middle - _RANGE, self._middle + _RANGE).T,
            options={"ftol": 1e-14, "gtol": 1e-7},
        )
        self._planned = found.x, trial.change_in_theta(trial.model(found.x)[2])
        return trial.model(self._logs)[0] - found.fun

    def advance(self, solution: Solution) -> np.ndarray:
        (logs, change), last = self._planned, self._step
        self._step, self._logs = logs - self._logs, logs
        if self._step @ last < -0.5 * last @ last:  # a swing back
            self._reach /= 2
        return change


def tested_directions(
    smooth: Smooth, strength: float, estimates: Estimates
) -> tuple[float, np.ndarray]:
    """Give the effective degrees of freedom, and the ``[rank, p]`` contrasts of Wood's (2013) test.

    Those are the directions that the penalty leaves, and their number is whole.
    """
    columns = smooth.columns[estimates.ordinary[smooth.columns]]
    cov = estimates.model_cov[np.ix_(columns, columns)]
    if not (len(columns) and np.isfinite(cov).all()):
        return np.nan, np.zeros((0, len(estimates.names)))
    root, penalty = np.linalg.cholesky(cov), strength * np.isin(columns, smooth.bends)
    lost, directions = np.linalg.eigh(root.T * penalty @ root)
    rank = int(np.clip(np.sum(1 - lost**2) + 0.95, 1, len(columns)))
    contrast = np.zeros((rank, len(estimates.names)))
    contrast[:, columns] = np.linalg.solve(root.T, directions[:, :rank]).T
    return float(np.sum(1 - lost)), contrast


def describe_smooths(
    smooths: Mapping[str, Smooth], strengths: np.ndarray, estimates: Estimates
) -> dict[str, list[float]]:
    """Give each one's effective degrees of freedom, penalty, test statistic, and its rank."""
    found = {}
    for (label, smooth), strength in zip(smooths.items(), strengths, strict=True):
        edf, contrast = tested_directions(smooth, strength, estimates)
        used = contrast.any(axis=0)
        contrast, cov = contrast[:, used], estimates.cov[np.ix_(used, used)]
        tested = contrast @ estimates.values[used]
        statistic = tested @ np.linalg.pinv(contrast @ cov @ contrast.T) @ tested
        found[label] = [
            edf,
            float(strength),
            float(statistic) if used.any() else np.nan,
            len(tested),
        ]
    return found
