"""Newton's method with step halving. Parameters should be scaled to about unit size."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from jaxsurv.engine import steps
from jaxsurv.errors import ConvergenceError
from jaxsurv.inverses import plain_inverse

_STEP_TOLERANCE = 1e-10
# A large fit takes a last Newton step of up to this size without another pass over the data.
_LAST_STEP = 1e-8
# Negative curvature beyond this share of its gross size marks a saddle.
_SADDLE = 1e-6


class Curvature(NamedTuple):
    hessian: np.ndarray  # [p, p]
    gross: np.ndarray  # [p]: the diagonal before cancellation, which sets its round-off


class Point(Protocol):
    """A loss evaluated at one parameter vector. Curvature costs more, so it comes on request."""

    loss: float
    gradient: np.ndarray

    @property
    def curvature(self) -> Curvature: ...


Objective = Callable[[np.ndarray], Point]


@dataclass(frozen=True)
class Solution:
    theta: np.ndarray  # [p]; the last iterate, finite even where the estimate is not
    point: Point
    covariance: np.ndarray  # [p, p] inverse Hessian; zero for parameters held fixed
    iterations: int
    converged: bool  # every parameter but the infinite ones has settled
    infinite: np.ndarray  # [p] bool


def find_aliased(curvature: Curvature) -> np.ndarray:
    """Mark each column that the columns before it explain, by a Cholesky sweep in their order."""
    size = len(curvature.gross)
    aliased = np.zeros(size, bool)
    if plain_inverse(*curvature) is not None:
        return aliased
    factor, threshold = np.zeros((size, size)), steps.aliasing_threshold(np, curvature.gross)
    for j in range(size):
        column = curvature.hessian[j:, j] - factor[j:, :j] @ factor[j, :j]
        if column[0] > threshold * curvature.gross[j]:
            factor[j:, j] = column / np.sqrt(column[0])
        else:
            aliased[j] = True
    return aliased


def _positive_inverse(hessian: np.ndarray, gross: np.ndarray) -> np.ndarray:
    inverse = plain_inverse(hessian, gross)
    return steps.positive_inverse(np, hessian, gross) if inverse is None else inverse


def invert(curvature: Curvature, free: np.ndarray) -> np.ndarray:
    """Invert the block of the free parameters; the rest is zero."""
    count = np.count_nonzero(free)
    if count == len(free):
        return _positive_inverse(*curvature)
    inverse = np.zeros(curvature.hessian.shape)
    if count:
        block = np.ix_(free, free)
        inverse[block] = _positive_inverse(curvature.hessian[block], curvature.gross[free])
    return inverse


def curves_down(curvature: Curvature, free: np.ndarray, unit: float) -> bool:
    """Say whether the free block has a negative eigenvalue, which `invert` would flip."""
    if plain_inverse(*curvature) is not None:
        return False
    block = curvature.hessian[free][:, free]
    try:
        np.linalg.cholesky(block + np.diag(_SADDLE * curvature.gross[free] + 1e-8 * unit))
    except np.linalg.LinAlgError:
        return True
    return False


def _way_off_saddle(point: Point, free: np.ndarray, unit: float) -> np.ndarray | None:
    if not curves_down(point.curvature, free, unit):
        return None
    hessian, gross = point.curvature
    values, directions = steps.spectrum(np, hessian[free][:, free], gross[free])
    step = np.zeros(len(free))
    step[free] = directions[:, 0] * np.sqrt(unit / abs(values[0]))
    return step


def without_aliased(theta: np.ndarray, curvature: Curvature, aliased: np.ndarray) -> np.ndarray:
    """Move the effect of aliased parameters onto the ones that explain them."""
    effect = curvature.hessian @ np.where(aliased, theta, 0)
    return np.where(aliased, 0, theta) + invert(curvature, ~aliased) @ effect


def _finite(point: Point) -> bool:
    return bool(
        np.isfinite(point.loss)
        and np.isfinite(point.gradient).all()
        and np.isfinite(point.curvature.hessian).all()
    )


def _halve_until_better(
    objective: Objective,
    theta: np.ndarray,
    point: Point,
    step: np.ndarray,
    unit: float,
    with_curvature: bool,
) -> tuple[np.ndarray, Point, bool] | None:
    """Return the step taken, its point, and whether it was the whole step."""
    length = steps.first_length(np, theta, step)
    for _ in range(steps.MOST_HALVINGS):
        trial = objective(theta + length * step)
        better = steps.acceptable(np, point.loss, trial.loss, trial.gradient, unit)
        if better and (not with_curvature or np.isfinite(trial.curvature.hessian).all()):
            return length * step, trial, length == 1
        length /= 2
    return None


def secant_update(inverse: np.ndarray, step: np.ndarray, change: np.ndarray) -> np.ndarray:
    """Apply the BFGS update, which corrects the inverse Hessian from two gradients."""
    along, predicted = step / (step @ change), inverse @ change
    cross = np.outer(along, predicted)
    return inverse - cross - cross.T + np.outer(along, step + along * (change @ predicted))


def minimise(
    objective: Objective,
    theta: np.ndarray,
    point: Point,
    *,
    free: np.ndarray,
    reference: Curvature,
    max_iter: int,
    unit: float = 1.0,
    spare_hessians: bool = False,
) -> Solution:
    """Minimise from `theta`, where the objective is `point`, moving only the `free` parameters.

    Args:
        reference: curvature at an ordinary point, against which a collapse is recognised.
        unit: the weight of one observation in the loss.
        spare_hessians: take secant steps for as long as they converge quickly. Convergence is
            still judged, and the covariance computed, with the exact Hessian.
    """
    if not _finite(point):
        raise ConvergenceError(
            "The log-likelihood or its derivatives are not finite at the starting values. "
            "Pass a more moderate `init`, and check the data for wild values."
        )
    inverse, exact = invert(point.curvature, free), True
    iterations, previous, converged = 0, np.inf, False
    infinite = np.zeros(len(theta), bool)
    while True:
        step = -inverse @ point.gradient
        decrement = -step @ point.gradient
        tolerance = _LAST_STEP if spare_hessians else _STEP_TOLERANCE
        settled = steps.settled(np, theta, step, decrement, unit, tolerance)
        if not exact and (settled or decrement > 0.05 * previous or iterations == max_iter):
            inverse, exact = invert(point.curvature, free), True
            continue
        if exact:
            gross = point.curvature.gross
            if settled or steps.levelled_off(np, theta, step, decrement, gross, unit):
                evidence = (np, theta, step, np.diag(inverse), gross)
                if (infinite := steps.diverging(*evidence, 0)).any():
                    infinite = steps.diverging(*evidence, np.diag(invert(reference, free)))
                converged = bool(
                    settled or steps.stalled(np, theta, step, decrement, previous, infinite)
                )
            if converged and (escape := _way_off_saddle(point, free, unit)) is not None:
                step, converged, settled, decrement = escape, False, False, np.inf
            if settled and max_iter:
                theta = theta + step
            if converged or iterations == max_iter:
                break
        taken = _halve_until_better(objective, theta, point, step, unit, not spare_hessians)
        if taken is None:
            if exact:
                break
            inverse, exact = invert(point.curvature, free), True
            continue
        step, trial, whole = taken
        # A gradient that the step hardly reduced shows that the quadratic model is poor.
        if spare_hessians and whole and abs(step @ trial.gradient) < 0.25 * decrement < np.inf:
            change = np.where(free, trial.gradient - point.gradient, 0)
            inverse, exact = secant_update(inverse, step, change), False
        else:
            inverse, exact = invert(trial.curvature, free), True
        theta, point, previous, iterations = theta + step, trial, decrement, iterations + 1
    return Solution(theta, point, inverse, iterations, converged, infinite & converged)
