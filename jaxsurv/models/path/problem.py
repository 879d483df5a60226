"""A penalised Cox or Fine-Gray model on its rows, in standardised coefficients."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from jaxsurv.engine.design import Standardiser
from jaxsurv.engine.path_designs import PathDesign
from jaxsurv.engine.penalties import ElasticNet
from jaxsurv.engine.protocols import Points
from jaxsurv.engine.proximal import PathSolver
from jaxsurv.engine.runtime.blas import one_blas_thread
from jaxsurv.errors import DataError, quoted
from jaxsurv.models.cox.problem import Problem

_LONGEST_STRIDE = 0.7  # one penalty over the one before
_LEAST_L1_RATIO = 1e-3  # for a ridge, which no penalty takes to zero


@dataclass(frozen=True, eq=False)
class Penalised:
    x: PathDesign
    standardiser: Standardiser
    names: tuple[str, ...]
    factors: np.ndarray  # [p], averaging 1
    l1_ratio: float
    standardise: bool
    tolerance: float
    max_iter: int

    @property
    def outcome(self) -> Problem:
        objective: Any = self.x.objective
        return objective.problem

    @property
    def solver(self) -> PathSolver:
        total = float(self.outcome.sample.share_of_person.sum())
        return PathSolver(self.x, total, self.tolerance, self.max_iter)

    def recounted(self, counts: np.ndarray) -> "Penalised":
        return replace(self, x=self.x.recounted(counts))

    @cached_property
    def _spread(self) -> np.ndarray:
        """What turns the solver's coefficients into the penalised ones. A fold has its own."""
        if not self.standardise:
            return 1 / self.standardiser.scale
        sample = self.outcome.sample
        if sample.mass.all() and sample.subject is None:
            return np.ones(len(self.names))
        share = sample.share_of_person / sample.share_of_person.sum()
        variance = self.x.variances(share)
        return np.sqrt(np.where(variance > 1e-12, variance, 1))

    @cached_property
    def unit(self) -> ElasticNet:
        """The penalty at λ = 1."""
        l1, l2 = self.l1_ratio * self._spread, (1 - self.l1_ratio) * self._spread**2
        return ElasticNet(self.factors * l1, self.factors * l2)

    def at(self, lambdas: np.ndarray) -> ElasticNet:
        return ElasticNet(lambdas[:, None] * self.unit.l1, lambdas[:, None] * self.unit.l2)

    @cached_property
    def null(self) -> Points:
        """The fit of the unpenalised columns alone."""
        zeros, free, solver = np.zeros((1, len(self.names))), self.factors == 0, self.solver
        found = solver.within(zeros, ElasticNet(zeros, zeros), free)
        if free.any():
            x = self.x.take(free)
            first, last = (solver.metric(x, t[0, free], True).hessian for t in (zeros, found.theta))
            assert first is not None and last is not None
            flat = last.diagonal() < 1e-4 * first.diagonal() * (abs(found.theta[0, free]) > 0)
            if flat.any():
                raise DataError(
                    f"Without a penalty, {quoted(np.array(self.names)[free][flat].tolist())} has "
                    "no finite coefficient. Give it a small positive factor."
                )
        return found

    def largest_lambda(self) -> float:
        """Give the least λ at which every penalised coefficient is zero."""
        pull = self.factors * self._spread * max(self.l1_ratio, _LEAST_L1_RATIO)
        return float(np.max(abs(self.null.gradient[0])[pull > 0] / pull[pull > 0]))

    def path(
        self,
        lambdas: np.ndarray,
        done: Callable[[int], object],
        start: tuple[float, Points] | None = None,
        guide: np.ndarray | None = None,
    ) -> Points:
        """Solve for the falling `lambdas`, from the null model or from a λ and its solution."""
        events, strides = self.outcome.sample.n_events, lambdas
        above, point = start or (self.largest_lambda(), self.null)
        # With few events for each column, a long stride lets in far too many of them at once.
        if events <= 5 * len(self.names) and self.l1_ratio > 0:
            strides = _in_short_strides(above, lambdas)
        with one_blas_thread():
            if len(strides) == len(lambdas):
                return self.solver.path(lambdas, self.unit, point, events, done, guide)
            points = self.solver.path(strides, self.unit, point, events, lambda _: None)
        done(len(lambdas))
        return Points(*(part[np.isin(strides, lambdas)] for part in points))

    def violations(self, lambdas: np.ndarray, points: Points) -> np.ndarray:
        return self.at(lambdas).violation(points.theta, points.gradient).max(axis=1)


def _in_short_strides(above: float, lambdas: np.ndarray) -> np.ndarray:
    """Add penalties between falling ones, wherever one is far below the one before."""
    strides = []
    for high, low in pairwise([above, *lambdas]):
        steps = int(np.ceil(np.log(max(high / low, 1)) / -np.log(_LONGEST_STRIDE)))
        strides += [*np.geomspace(max(high, low), low, steps + 1)[1:-1], low]
    return np.array(strides)
