"""Newton's method with step halving. Parameters should be scaled to about unit size."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from jaxsurv.engine.box import Box
from jaxsurv.engine.linalg import SecantUpdate, invert, way_off_saddle
from jaxsurv.engine.protocols import Curvature, Point
from jaxsurv.engine.steps import MOST_HALVINGS, Step
from jaxsurv.errors import ConvergenceError

STEP_TOLERANCE = 1e-10
# A large fit takes a last Newton step of up to this size without another pass over the data.
_LAST_STEP = 1e-8
_VERY_MANY = 1000  # parameters


@dataclass(frozen=True)
class Solution:
    theta: np.ndarray  # [p]; the last iterate, finite even where the estimate is not
    point: Point
    covariance: np.ndarray  # [p, p] inverse Hessian; zero for parameters held fixed
    iterations: int
    converged: bool  # every parameter but the infinite ones has settled
    infinite: np.ndarray  # [p] bool


class Algebra:
    """How a step is found from a point's curvature. By default, the whole Hessian is inverted."""

    def curvature(self, point: Point) -> Curvature:
        return point.curvature

    def inverse(self, point: Point, free: np.ndarray) -> Any:
        """Give a matrix, or whatever has its `@` and its `diagonal`."""
        return invert(self.curvature(point), free)

    def magnitude(self, point: Point) -> np.ndarray:
        return self.curvature(point).magnitude

    def first_variance(self, reference: Curvature, free: np.ndarray) -> np.ndarray:
        return invert(reference, free).diagonal()

    def way_off_saddle(self, point: Point, free: np.ndarray, unit: float) -> np.ndarray | None:
        return way_off_saddle(self.curvature(point), free, unit)


class Scoring(Algebra):
    """Fisher's method, for a concave likelihood whose variance needs the expected information."""

    def curvature(self, point: Point) -> Curvature:
        return point.information


DIRECT = Algebra()


def _finite(point: Point, algebra: Algebra) -> bool:
    finite = np.isfinite(point.loss) and np.isfinite(point.gradient).all()
    return bool(finite and np.isfinite(algebra.curvature(point).hessian).all())


def _moved(step: Step, length: float, box: Box | None) -> np.ndarray:
    theta = step.theta + length * step.move
    return theta if box is None else box.inside(theta)


def _halve_until_better(
    evaluate: Callable[[np.ndarray], Point],
    point: Point,
    step: Step,
    with_curvature: bool,
    box: Box | None,
) -> tuple[float, Point] | None:
    """Return the share of the step that was taken, and its point."""
    length = min(step.first_length(), np.inf if box is None else box.room(step.theta, step.move))
    for _ in range(MOST_HALVINGS):
        trial = evaluate(_moved(step, length, box))
        better = step.accepts(point.loss, trial.loss, trial.gradient)
        if better and (not with_curvature or np.isfinite(trial.curvature.hessian).all()):
            return length, trial
        length /= 2
    return None


def minimise(
    evaluate: Callable[[np.ndarray], Point],
    theta: np.ndarray,
    point: Point,
    *,
    free: np.ndarray,
    reference: Curvature,
    max_iter: int,
    unit: float = 1.0,
    spare_hessians: bool = False,
    algebra: Algebra = DIRECT,
    tolerance: float = STEP_TOLERANCE,
    box: Box | None = None,
) -> Solution:
    """Minimise from `theta`, where the loss is `point`, moving only the `free` parameters.

    Args:
        reference: curvature at an ordinary point, against which a collapse is recognised.
        unit: the weight of one observation in the loss.
        spare_hessians: take secant steps for as long as they converge quickly. Convergence is
            still judged, and the covariance computed, with the exact Hessian.
        tolerance: the relative size of a step that is not worth taking.
        box: bounds. A parameter that ends on one is held, and has no variance.
    """
    if not _finite(point, algebra):
        raise ConvergenceError(
            "The log-likelihood or its derivatives are not finite at the starting values. "
            "Pass a more moderate `init`, and check the data for wild values."
        )
    allowed, spare_hessians = free, spare_hessians and box is None

    # Inverting a very large Hessian costs as much as dozens of gradients.
    slow, poor = (0.5, 0.9) if len(theta) > _VERY_MANY else (0.05, 0.25)

    def inverse_at(theta: np.ndarray, point: Point) -> Any:
        nonlocal free
        if box is None:
            return algebra.inverse(point, free)
        free, inverse = box.release(theta, point.gradient, allowed, partial(algebra.inverse, point))
        return inverse

    inverse, exact = inverse_at(theta, point), True
    iterations, previous, converged = 0, np.inf, False
    infinite = np.zeros(len(theta), bool)
    while True:
        step = Step.at(np, theta, point.gradient, inverse, unit)
        settled = step.settled(max(tolerance, _LAST_STEP * spare_hessians))
        if not exact and (settled or step.decrement > slow * previous or iterations == max_iter):
            inverse, exact = algebra.inverse(point, free), True
            continue
        if exact:
            _, infinite, converged = step.verdict(
                settled,
                algebra.magnitude(point),
                previous,
                lambda: algebra.first_variance(reference, free),
            )
            if converged and (escape := algebra.way_off_saddle(point, free, unit)) is not None:
                step, converged = step._replace(move=escape, decrement=np.inf), False
                settled = False
            if settled and max_iter:
                theta = _moved(step, 1, box)
            if converged or iterations == max_iter:
                break
        taken = _halve_until_better(evaluate, point, step, not spare_hessians, box)
        if taken is None:
            if exact:
                break
            inverse, exact = algebra.inverse(point, free), True
            continue
        length, trial = taken
        theta = _moved(step, length, box)
        # A gradient that the step hardly reduced shows that the quadratic model is poor.
        sound = length == 1 and abs(step.move @ trial.gradient) < poor * step.decrement < np.inf
        if spare_hessians and sound:
            change = np.where(free, trial.gradient - point.gradient, 0)
            inverse, exact = SecantUpdate(inverse, step.move, change), False
        else:
            inverse, exact = inverse_at(theta, trial), True
        point, previous = trial, step.decrement
        iterations += 1
    return Solution(theta, point, inverse, iterations, bool(converged), infinite & converged)
