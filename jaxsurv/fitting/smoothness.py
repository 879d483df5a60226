"""Choose the penalties of smooth terms by Laplace's approximation to REML (Wood 2011).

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
from jaxsurv.estimators.covariance import square_root
from jaxsurv.fitting.penalty_option import with_penalty
from jaxsurv.fitting.task import DEFAULT_STEPS, Task
from jaxsurv.results.estimates import Estimates

_MOST_ROUNDS, _GAIN = 40, 1e-8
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
        return self.solution.covariance @ self.picks.T * self.task.sample.mean_weight

    @cached_property
    def precision(self) -> np.ndarray:
        return np.linalg.inv(self.picks @ self.spread)

    def theta_at(self, move: np.ndarray) -> np.ndarray:
        """Let the other parameters follow a move of the penalised ones."""
        return self.solution.theta + self.spread @ (self.precision @ move)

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


def choose_smoothness(
    task: Task, smooths: Mapping[str, Smooth]
) -> tuple[Task, np.ndarray, np.ndarray, bool]:
    """Give the penalised task, its estimate, the penalties, and whether these settled."""
    bends = np.concatenate([smooth.bends for smooth in smooths.values()])
    owner = np.array([np.isin(bends, smooth.bends) for smooth in smooths.values()], float).T
    marked = 1.0 * (bends[:, None] == np.arange(len(task.names)))
    picks, unit = marked @ task.to_reported, task.sample.mean_weight
    ways = task.to_solver() @ marked.T
    curvature = np.einsum("pq,pq->q", ways, task.reference.hessian @ ways) / unit
    middle = np.log(np.maximum(curvature, 1e-8) @ owner / owner.sum(axis=0))

    def fitted(logs: np.ndarray, theta: np.ndarray) -> _Trial:
        penalised = with_penalty(task, Quadratic(picks.T * (unit * owner @ np.exp(logs)) @ picks))
        solution = penalised.maximise(theta, penalised.free, DEFAULT_STEPS)
        return _Trial(penalised, solution, picks, owner, logs)

    trial, reach, last, settled = fitted(middle - 2, task.start), 8.0, 0 * middle, False
    for _ in range(_MOST_ROUNDS):
        if not trial.solution.converged:
            break
        limits = np.clip(
            np.add.outer([-reach, reach], trial.logs), middle - _RANGE, middle + _RANGE
        ).T
        found = scipy.optimize.minimize(
            lambda logs, trial=trial: trial.model(logs)[:2],
            trial.logs,
            jac=True,
            method="L-BFGS-B",
            bounds=limits,
            options={"ftol": 1e-14, "gtol": 1e-7},
        )
        if settled := trial.model(trial.logs)[0] - found.fun < _GAIN:
            break
        step = found.x - trial.logs
        reach, last = reach / 2 if step @ last < -0.5 * last @ last else reach, step  # a swing back
        start = np.where(
            trial.solution.infinite, task.start, trial.theta_at(trial.model(found.x)[2])
        )
        trial = fitted(found.x, start)
    theta = np.where(trial.solution.infinite, task.start, trial.solution.theta)
    return trial.task, theta, unit * np.exp(trial.logs), settled or not trial.solution.converged


def describe_smooths(
    smooths: Mapping[str, Smooth], strengths: np.ndarray, estimates: Estimates
) -> dict[str, list[float]]:
    """Give each one's effective degrees of freedom, penalty, test statistic, and its rank.

    The test is Wood's (2013), on the directions that the penalty leaves, with a whole rank.
    """
    found = {}
    for (label, (columns, bends)), strength in zip(smooths.items(), strengths, strict=True):
        columns = columns[estimates.ordinary[columns]]
        block, penalty = np.ix_(columns, columns), strength * np.isin(columns, bends)
        if not np.isfinite(estimates.model_cov[block]).all():
            found[label] = [np.nan, float(strength), np.nan, 0]
            continue
        root = np.linalg.cholesky(estimates.model_cov[block])
        lost, directions = np.linalg.eigh(root.T * penalty @ root)
        rank = int(np.clip(np.sum(1 - lost**2) + 0.95, 1, len(columns)))
        contrast = np.linalg.solve(root.T, directions[:, :rank]).T
        tested = contrast @ estimates.values[columns], contrast @ estimates.cov[block] @ contrast.T
        statistic = float(tested[0] @ np.linalg.pinv(tested[1]) @ tested[0])
        found[label] = [float(np.sum(1 - lost)), float(strength), statistic, rank]
    return found
