"""An elastic net's path, for any likelihood of η, by proximal quasi-Newton steps.

Neighbouring penalties are solved together: they share each pass over the design, a working set of
columns, and a Hessian. Each scales that to suit its own last step (Wright, Nowak and Figueiredo
2009). A Hessian is formed only once the passes without it have cost as much.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from jaxsurv.engine.path_designs import PathDesign
from jaxsurv.engine.penalties import ElasticNet
from jaxsurv.engine.protocols import Points
from jaxsurv.engine.proximal_step import Metric

_FEW = 30  # columns that may join the working set at once, however small it is
_MEMORY = 6  # a step must improve on the worst of this many
_SLOW = 0.2  # a step that leaves more of the violation than this might gain from a new Hessian


def _largest(values: np.ndarray, count: int) -> np.ndarray:
    """Mark up to `count` of the positive values."""
    least = np.partition(values, -count)[-count] if count < len(values) else 0
    return (values > 0) & (values >= least)


@dataclass(eq=False)
class PathSolver:
    """Its losses and their derivatives are divided by the rows' total weight."""

    x: PathDesign
    total: float  # the rows' weight
    tolerance: float
    max_iter: int

    def __post_init__(self) -> None:
        self._kept: tuple[np.ndarray, PathDesign, Metric | None] | None = None

    def evaluate(self, theta: np.ndarray, x: PathDesign) -> Points:
        _, loss, gradient = x.evaluate(theta)
        return Points(theta, loss / self.total, gradient / self.total)

    def path(
        self,
        lambdas: np.ndarray,
        unit: ElasticNet,
        start: Points,
        events: float,
        done: Callable[[int], object],
        guide: np.ndarray | None = None,
    ) -> Points:
        """Solve for each of the falling `lambdas` times the ``[p]`` `unit`, from one point.

        A `guide` is the ``[lambdas, p]`` path of a similar problem.
        """
        # With few events for each column, the Hessian changes too quickly to be shared.
        shared = events > 5 * self.x.shape[1]
        together, found = self.x.most_at_once if shared else 2, [start]
        slope, before = 0 * start.theta[0], lambdas[0]
        for run in np.array_split(np.arange(len(lambdas)), -(-len(lambdas) // together)):
            own, theta, gradient = lambdas[run], found[-1].theta[-1], found[-1].gradient[-1]
            guess = theta + (own[:, None] - before) * slope
            guess *= guess * theta > 0
            if guide is not None and shared:
                guess = guide[run] + (theta - guide[run[0] - 1] if run[0] else 0) * (theta != 0)
            # The strong rule (Tibshirani et al. 2012), which a long stride would make useless.
            near = abs(gradient) - max(2 * own[-1] - before, 0.8 * own[-1]) * unit.l1
            room = len(theta) if shared else _FEW + int(np.count_nonzero(theta)) // 2
            working = (theta != 0) | (unit.l1 == 0) | _largest(near * (theta == 0), room)
            penalty = ElasticNet(own[:, None] * unit.l1, own[:, None] * unit.l2)
            found.append(self.solve(guess, penalty, working))
            if len(own) > 1:
                slope = np.diff(found[-1].theta[-2:], axis=0)[0] / (own[-1] - own[-2])
            before = own[-1]
            done(len(own))
        return Points(*map(np.concatenate, zip(*found[1:], strict=True)))

    def solve(self, theta: np.ndarray, penalty: ElasticNet, working: np.ndarray) -> Points:
        """Widen the `working` set of columns until none outside it would move."""
        while True:
            most = working.mean() > 0.7 and self.x.shape[1] < self.x.shape[0]
            working = working | (most or not self.x.has_working_sets)
            points = self.within(theta, penalty, working)
            excess = penalty.violation(points.theta, points.gradient).max(axis=0) - self.tolerance
            if not (wanted := _largest(excess * ~working, _FEW + working.sum())).any():
                return points
            theta, working = points.theta, working | wanted

    def within(self, theta: np.ndarray, penalty: ElasticNet, working: np.ndarray) -> Points:
        """Hold the other columns at zero. The gradient covers them too."""
        theta = theta * working
        if not working.any():
            return self.evaluate(theta, self.x)
        if self._kept is None or not np.array_equal(self._kept[0], working):
            self._kept = working, self.x.take(working), None
        points, metric = self._descend(theta[:, working], penalty[:, working], *self._kept[1:])
        self._kept, theta[:, working] = (*self._kept[:2], metric), points.theta
        return points if working.all() else self.evaluate(theta, self.x)

    def metric(self, x: PathDesign, theta: np.ndarray, whole: bool) -> Metric:
        hessian, diagonal = x.curvature(theta, whole)
        diagonal = diagonal / self.total
        diagonal = np.maximum(diagonal, 1e-12 * diagonal.max() or 1)
        return Metric(diagonal, None if hessian is None else hessian / self.total)

    def _descend(
        self, theta: np.ndarray, penalty: ElasticNet, x: PathDesign, metric: Metric | None
    ) -> tuple[Points, Metric]:
        here, scale = self.evaluate(theta.copy(), x), np.ones((len(theta), 1))
        patience = x.hessian_cost(len(theta))
        if metric is None or patience < 1:
            metric = self.metric(x, theta[len(theta) // 2], patience <= 2)
        recent = np.tile(here.loss + penalty.value(theta), (_MEMORY, 1))
        waited, previous = 0, np.full(len(theta), np.inf)
        for step in range(self.max_iter):
            violation = penalty.violation(here.theta, here.gradient).max(axis=1)
            if not len(own := np.flatnonzero(violation > self.tolerance)):
                break
            slow = np.median(violation[own] / previous[own]) > _SLOW
            if slow and waited >= max(x.hessian_cost(len(own)), 2):
                metric = self.metric(x, here.theta[own[len(own) // 2]], True)
                scale[:], waited = 1, 0
            target = metric.minimum(here.theta[own], here.gradient[own], scale[own], penalty[own])
            there = self.evaluate(target, x)
            value, worst = there.loss + penalty[own].value(target), recent[:, own].max(axis=0)
            better = value <= worst + 1e-13 * abs(worst)
            move, change = target - here.theta[own], there.gradient - here.gradient[own]
            with np.errstate(all="ignore"):
                secant = np.sum(move * change, axis=1) / np.sum(move * metric(move), axis=1)
            secant = np.clip(np.nan_to_num(secant, nan=1), scale[own, 0] / 10, scale[own, 0] * 100)
            scale[own, 0] = np.where(better, secant, np.maximum(secant, 3 * scale[own, 0]))
            for kept, new in zip(here, there, strict=True):
                kept[own[better]] = new[better]
            recent[step % _MEMORY] = here.loss + penalty.value(here.theta)
            waited, previous = waited + 1, violation
        return here, metric
