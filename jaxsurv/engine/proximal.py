"""An elastic net's path, for any likelihood of η, by proximal quasi-Newton steps.

Neighbouring penalties are solved together: they share each pass over the design, a working set of
columns, and a Hessian. Each scales that to suit its own last step (Wright, Nowak and Figueiredo
2009). A Hessian is formed only once the passes without it have cost as much.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from jaxsurv.engine.in_eta import InEta
from jaxsurv.engine.mixed import Mixed
from jaxsurv.engine.penalties import ElasticNet
from jaxsurv.engine.protocols import AT_ONCE, Points, Together
from jaxsurv.engine.proximal_step import Metric
from jaxsurv.engine.runtime.lanes import in_lanes
from jaxsurv.memory import available

_MOST_CELLS = 1 << 24
_NARROW = 64  # columns, among which a working set would save nothing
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

    likelihood: InEta
    x: Mixed
    total: float  # the rows' weight
    tolerance: float
    max_iter: int

    def __post_init__(self) -> None:
        self._kept: tuple[np.ndarray, Mixed, Metric | None] | None = None

    @cached_property
    def _in_one_pass(self) -> Together | None:
        narrow = self.x.shape[1] <= _NARROW and self.x.is_dense.all()
        return self.likelihood.with_design(self.x.dense) if narrow else None

    def losses(self, theta: np.ndarray) -> np.ndarray:
        if self._in_one_pass and np.isfinite(loss := self._in_one_pass.losses(theta)).all():
            return loss / self.total
        runs = np.array_split(theta, -(-len(theta) // 8))
        return np.concatenate([self.evaluate(run).loss for run in runs])

    def evaluate(self, theta: np.ndarray, x: Mixed | None = None) -> Points:
        """`x` is the working set, if that is all that `theta` covers."""
        x = self.x if x is None else x
        if x is self.x and self._in_one_pass:
            _, loss, gradient = self._in_one_pass(theta, np.arange(len(theta)))
            if np.isfinite(loss).all():
                return Points(theta, loss / self.total, gradient / self.total)

        def lane(own: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
            etas, loss = np.ascontiguousarray(x.matvec(theta[own])), np.empty(len(own))
            for at, eta in enumerate(etas):
                point = self.likelihood(eta)
                loss[at], eta[:] = point.loss, point.slopes
            return loss, x.rmatvec(etas)

        parts = in_lanes(lane, range(len(theta)), x.shape[0] // 2048)
        return Points(
            theta, *(np.concatenate(own) / self.total for own in zip(*parts, strict=True))
        )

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
        most = AT_ONCE if shared else 2
        together, found = int(np.clip(_MOST_CELLS // self.x.shape[0], 2, most)), [start]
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
            working = working | (most or self._in_one_pass is not None)
            points = self.within(theta, penalty, working)
            excess = penalty.violation(points.theta, points.gradient).max(axis=0) - self.tolerance
            if not (wanted := _largest(excess * ~working, _FEW + working.sum())).any():
                return points
            theta, working = points.theta, working | wanted

    def within(self, theta: np.ndarray, penalty: ElasticNet, working: np.ndarray) -> Points:
        """Hold the other columns at zero. The gradient covers them too."""
        theta = theta * working
        if not working.any():
            return self.evaluate(theta)
        if self._kept is None or not np.array_equal(self._kept[0], working):
            self._kept = working, self.x.take(working), None
        points, metric = self._descend(theta[:, working], penalty[:, working], *self._kept[1:])
        self._kept, theta[:, working] = (*self._kept[:2], metric), points.theta
        return points if working.all() else self.evaluate(theta)

    def metric(self, x: Mixed, theta: np.ndarray, whole: bool) -> Metric:
        point = self.likelihood(x.matvec(theta[None])[0]).row_curvature
        if whole:
            hessian, diagonal = (own / self.total for own in x.hessian(point))
        else:
            hessian, diagonal = None, x.power_sums(point.diagonal, 2) / self.total
        return Metric(np.maximum(diagonal, 1e-12 * diagonal.max() or 1), hessian)

    def _patience(self, x: Mixed, together: int) -> float:
        """Give a Hessian's cost in passes, by rough counts of arithmetic."""
        (rows, size), cells = x.shape, self.likelihood.objective.table_shape[0]
        if size > 2000 and 32.0 * size**2 > available():
            return np.inf
        hessian = (x.dense.size + 4 * x.sparse.nnz) ** 2 / rows + 60.0 * size**2 * together
        hessian += size * min(x.entries, cells * size)
        return hessian / (together * (2 * x.entries + 200 * rows + 1e7))

    def _descend(
        self, theta: np.ndarray, penalty: ElasticNet, x: Mixed, metric: Metric | None
    ) -> tuple[Points, Metric]:
        here, scale = self.evaluate(theta.copy(), x), np.ones((len(theta), 1))
        patience = self._patience(x, len(theta))
        if metric is None or patience < 1:
            metric = self.metric(x, theta[len(theta) // 2], patience <= 2)
        recent = np.tile(here.loss + penalty.value(theta), (_MEMORY, 1))
        waited, previous = 0, np.full(len(theta), np.inf)
        for step in range(self.max_iter):
            violation = penalty.violation(here.theta, here.gradient).max(axis=1)
            if not len(own := np.flatnonzero(violation > self.tolerance)):
                break
            slow = np.median(violation[own] / previous[own]) > _SLOW
            if slow and waited >= max(self._patience(x, len(own)), 2):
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
