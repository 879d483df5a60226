"""The marginal likelihood as a function of the frailties' variance: its maximum and its limits."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, cast

import jax
import numpy as np
import scipy

from jaxsurv.engine import newton
from jaxsurv.engine.design import Dense
from jaxsurv.engine.groups import (
    ByProducts,
    Grouped,
    GroupedEvaluation,
    Grouping,
    Shrunk,
    WithGroups,
)
from jaxsurv.engine.protocols import Curvature
from jaxsurv.engine.rows import MemoryRows
from jaxsurv.engine.runtime.blas import one_blas_thread
from jaxsurv.models.cox.objective import CoxObjective, evaluate_safely
from jaxsurv.models.cox.problem import Problem
from jaxsurv.models.frailty.distributions import DISTRIBUTIONS

LARGEST_VARIANCE = 1e3
# The likelihood is stationary in the effects, so a search need not settle them to the last digit.
_SEARCH_STEP, _LAST_STEP = 1e-6, 1e-9
_ACCURACY = 1e-4  # of the variance's logarithm


class Peak(NamedTuple):
    """The penalised likelihood's maximum at one variance."""

    variance: float
    loglik: float  # marginal
    theta: np.ndarray
    converged: bool
    infinite: np.ndarray
    iterations: int


@dataclass(eq=False)
class Marginal:
    problem: Problem
    codes: np.ndarray  # [rows]: the groups
    distribution: str
    free: np.ndarray  # [p]
    reference: Curvature
    max_iter: int
    at_zero: Peak  # the ordinary Cox fit, with every effect at zero

    def __post_init__(self) -> None:
        self._peaks = {0.0: self.at_zero}
        self._latest: GroupedEvaluation | None = None

    def __reduce__(self) -> tuple:
        parts = (self.problem, self.codes, self.distribution, self.free, self.reference)
        return Marginal, (*parts, self.max_iter, self.at_zero)

    @cached_property
    def objective(self) -> Grouped:
        plain = CoxObjective.of(self.problem)
        rows = cast(MemoryRows, plain.rows)
        groups = jax.device_put(rows.cut(self.codes.astype(np.int32)))
        designs = (
            WithGroups(cast(Dense, b.design), g) for b, g in zip(rows.blocks, groups, strict=True)
        )
        blocks = [b._replace(design=own) for b, own in zip(rows.blocks, designs, strict=True)]
        rows, grouping = replace(rows, blocks=blocks), Grouping.of(self.codes)
        shared, events = jax.device_put((plain.shared, plain.events))
        return Grouped(plain.likelihood, rows, plain.width, shared, events, grouping=grouping)

    @cached_property
    def events(self) -> np.ndarray:
        sample = self.problem.sample
        return np.bincount(self.codes, sample.row_counts * sample.event).astype(np.int64)

    @property
    def strata(self) -> int:
        return len(np.unique(self.problem.bins.stratum))

    def evaluate(self, theta: np.ndarray) -> GroupedEvaluation:
        """The likelihood does not depend on the variance, so the last point serves the next."""
        if self._latest is None or not np.array_equal(self._latest.theta, theta):
            found = evaluate_safely(GroupedEvaluation, self.objective, theta)
            self._latest = cast(GroupedEvaluation, found)
        return self._latest

    def point(self, peak: Peak) -> Shrunk:
        return Shrunk(self.evaluate(peak.theta), DISTRIBUTIONS[self.distribution](peak.variance))

    def at(self, variance: float, tolerance: float = _SEARCH_STEP) -> Peak:
        if variance == 0 or (variance in self._peaks and tolerance == _SEARCH_STEP):
            return self._peaks[variance]
        nearest = min(self._peaks, key=lambda v: abs(np.log(v / variance)) if v else 3.0)
        theta, penalty = self._peaks[nearest].theta, DISTRIBUTIONS[self.distribution](variance)

        def evaluate(theta: np.ndarray) -> Shrunk:
            return Shrunk(self.evaluate(theta), penalty)

        with one_blas_thread():
            found = newton.minimise(
                evaluate,
                theta,
                evaluate(theta),
                free=np.r_[self.free, np.ones(len(self.events), bool)],
                reference=self.reference,
                max_iter=self.max_iter,
                algebra=ByProducts(),
                tolerance=tolerance,
            )
        point = cast(Shrunk, found.point)
        loglik, infinite = (
            penalty.loglik(point, self.events, self.strata),
            found.infinite[: len(self.free)],
        )
        steps = self._peaks[nearest].iterations + found.iterations
        peak = Peak(variance, loglik, point.inner.theta, found.converged, infinite, steps)
        self._peaks[variance] = peak
        return peak

    def settled(self, variance: float) -> Peak:
        return self.at(variance, _LAST_STEP)

    def _moment_estimate(self) -> tuple[float, float]:
        """Give one from the groups' excess events, and a variance too small to tell from zero."""
        plain = self.evaluate(self.at_zero.theta)
        excess, expected = plain.gradient[len(self.free) :], plain.diagonal
        squares = expected @ expected or 1
        return (excess @ excess - self.events.sum()) / squares, 1e-3 / np.sqrt(squares)

    def maximum(self) -> Peak:
        guess, smallest = self._moment_estimate()

        def loss(log_variance: float) -> float:
            return -self.at(float(np.exp(log_variance))).loglik

        # Walk uphill, in longer and longer strides, until the likelihood falls again.
        ends = np.log([smallest, LARGEST_VARIANCE])
        here = float(np.clip(np.log(max(guess, 100 * smallest)), ends[0], 0))
        behind, stride = here + 0.2, -0.2
        if loss(here) > loss(behind):
            here, behind, stride = behind, here, 0.2
        while loss(ahead := float(np.clip(here + stride, *ends))) <= loss(here):
            if ahead in ends:
                return self.at_zero if stride < 0 else self.settled(LARGEST_VARIANCE)
            here, behind, stride = ahead, here, 3 * stride
        if loss(behind) > loss(here):
            # Brent's tolerance is relative, so the scale is shifted well away from zero.
            known = {100 + at: at for at in (behind, here, ahead)}
            shifted = lambda at: loss(known.get(at, at - 100))  # noqa: E731
            scipy.optimize.brent(shifted, brack=tuple(sorted(known)), tol=_ACCURACY / 100)
        best = max(self._peaks.values(), key=lambda peak: peak.loglik)
        return self.settled(best.variance)

    def limits(self, best: Peak, drop: float) -> tuple[float, float]:
        """Find the variances at which the log-likelihood has fallen by `drop`."""

        def height(root: float) -> float:
            """This is nearly linear in the standard deviation."""
            fall = max(best.loglik - self.at(root**2).loglik, 0)
            return np.sqrt(fall) - np.sqrt(drop)

        peak, unit = np.sqrt(best.variance), np.sqrt(1e3 * self._moment_estimate()[1])
        find = lambda a, b: scipy.optimize.brentq(height, a, b, xtol=1e-5 * max(peak, unit)) ** 2  # noqa: E731
        lower, near, far = 0.0 if height(0) <= 0 else find(0, peak), peak, 1.1 * peak + unit
        while height(far) < 0:
            if far**2 > LARGEST_VARIANCE:
                return lower, np.inf
            near, far = far, 1.6 * far
        return lower, find(near, far)
