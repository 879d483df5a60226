"""Refit a model to resamples: the same rows with other counts."""

from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np

from jaxsurv.data.sample import Sample
from jaxsurv.engine import together
from jaxsurv.engine.linalg import invert
from jaxsurv.engine.newton import Solution
from jaxsurv.engine.penalties import Scaled, unpenalised
from jaxsurv.engine.runtime.blas import one_blas_thread
from jaxsurv.errors import ConvergenceError, DataError
from jaxsurv.fitting import nearby
from jaxsurv.fitting.frailty.refits import refit
from jaxsurv.fitting.strengths import maximise
from jaxsurv.fitting.task import Task

_ACCURACY = 1e-4  # of an estimate that Newton's method does not finish, in standard errors
_FEWEST_UNITS, _MOST_SCORES = 2000, 1 << 26


@dataclass(eq=False)
class Resamples:
    task: Task
    solution: Solution
    units: Sample  # whose independent units are drawn

    def estimates(self, counts: np.ndarray) -> np.ndarray:
        """Turn ``[m, rows]`` counts into ``[m, p]`` estimates, with NaN where there is none."""
        task, cov = self.task, self.solution.covariance
        theta = np.tile(self.solution.theta, (len(counts), 1))
        resampled = cache(lambda at: self._recounted(counts[at]))
        if nearby.is_regular(task, self.solution):
            shared = task.objective.together(counts) if task.penalty is None else None
            if shared is None:
                shared = together.OneByOne([resampled(at).evaluate for at in range(len(counts))])
            if self._rests_on_many and len(self.units.stop) * len(cov) <= _MOST_SCORES:
                theta += self._linear_change(counts)
            accuracy = _ACCURACY * nearby.errors(task, cov)
            theta, settled = together.solve(shared, theta, [cov] * len(theta), accuracy)
            if self._rests_on_many and settled.all():
                return (task.to_reported @ theta.T).T
            theta[~settled] = self.solution.theta
        return np.array([self._by_newton(resampled(at), own) for at, own in enumerate(theta)])

    def _recounted(self, counts: np.ndarray) -> Task:
        sample, penalty = replace(self.task.sample, counts=counts.astype(float)), self.task.penalty
        if isinstance(penalty, Scaled):
            penalty = Scaled(penalty.penalty, sample.mean_weight)
        objective = self.task.objective.recounted(sample.row_counts)
        return replace(self.task, objective=objective, sample=sample, penalty=penalty)

    @cached_property
    def _rests_on_many(self) -> bool:
        """Say whether every resample will identify every parameter, so that none needs a Hessian.

        It will if three separate twentieths of the units each do.
        """
        units, solution = self.units, self.solution
        codes = np.arange(len(units.stop)) if units.resampled is None else units.resampled.codes
        if codes.max() < _FEWEST_UNITS:
            return False
        twentieth = np.random.default_rng(0).integers(20, size=codes.max() + 1)[codes]
        for at in range(3):
            try:
                point = self._recounted(units.row_counts * (twentieth == at)).evaluate(
                    solution.theta
                )
            except (ConvergenceError, DataError):
                return False
            if not (np.isfinite(point.loss) and np.isfinite(point.curvature.hessian).all()):
                return False
            # Each variance there should be about twenty times the fit's.
            variance = invert(point.curvature, self.task.free).diagonal()
            if (variance > 1e3 * solution.covariance.diagonal()).any():
                return False
        return True

    @cached_property
    def _influence(self) -> tuple[np.ndarray, np.ndarray]:
        """The parameters' derivatives in each row's count, and their total at the fit's counts."""
        sample = self.task.sample
        by_count = unpenalised(self.solution.point).row_scores(self.solution.covariance)
        if sample.weights is not None:
            by_count = by_count * sample.weights[:, None]
        return by_count.astype(np.float32), sample.row_counts @ by_count

    def _linear_change(self, counts: np.ndarray) -> np.ndarray:
        """Give a start as good as one step, for the price of a matrix product."""
        with one_blas_thread():
            by_count, at_the_fit = self._influence
            return counts @ by_count - at_the_fit

    def _by_newton(self, task: Task, start: np.ndarray) -> np.ndarray:
        failure = np.full(len(task.names), np.nan)
        essential = task.free
        if task.effects is not None and task.effects.any():
            essential = essential & task.effects
        try:
            _, found, _ = refit(task, start, maximise)
        except ConvergenceError:
            return failure
        # A variance that dwarfs the fit's marks a parameter that this resample cannot identify.
        lost = found.covariance.diagonal() > 1e8 * self.solution.covariance.diagonal()
        lost |= found.infinite
        if not found.converged or (lost & essential).any():
            return failure
        values = task.to_reported @ found.theta
        return np.where(found.infinite, np.copysign(np.inf, values), np.where(lost, np.nan, values))
