"""Solve many nearby problems together: resamples, profiles, or models with some effects held.

They share each pass over the rows, and step with a known inverse Hessian, which each corrects from
its own gradients. There is no line search. A problem that does not settle quickly is marked, and
left for Newton's method.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from jaxsurv.engine.linalg import SecantUpdate
from jaxsurv.engine.protocols import Point, Points, Together

_MOST_STEPS = 25
# From the third on, each step must be at most this share of the longer of the last two.
_LEAST_PROGRESS = 0.7
# A problem's step, from its number, its loss, its gradient and its inverse Hessian.
Rule = Callable[[int, float, np.ndarray, Any], np.ndarray]


@dataclass(frozen=True)
class OneByOne(Together):
    """For any model: each problem has a function that evaluates it."""

    problems: Sequence[Callable[[np.ndarray], Point]]

    def __call__(self, theta: np.ndarray, which: np.ndarray) -> Points:
        loss, gradient = np.empty(len(theta)), np.empty_like(theta)
        for at, problem in enumerate(which):
            point = self.problems[problem](theta[at])
            loss[at], gradient[at] = point.loss, point.gradient
        return Points(theta, loss, gradient)


class Found(NamedTuple):
    theta: np.ndarray  # [m, p]
    settled: np.ndarray  # [m] bool; the others are where they started


def downhill(problem: int, loss: float, gradient: np.ndarray, inverse: Any) -> np.ndarray:
    return -(inverse @ gradient)


@np.errstate(all="ignore")
def solve(
    evaluate: Together,
    start: np.ndarray,
    inverses: Sequence[np.ndarray],
    accuracy: np.ndarray,
    rule: Rule = downhill,
) -> Found:
    """Step from each row of `start`, until what is left to go is within the `accuracy`.

    Args:
        start: ``[m, p]``.
        inverses: a ``[p, p]`` inverse Hessian for each problem, with zeros for what it holds.
        accuracy: the error allowed in each parameter, ``[p]`` or ``[m, p]``.
    """
    theta, inverse = start.copy(), list[Any](inverses)
    accuracy = np.broadcast_to(np.where(accuracy > 0, accuracy, np.inf), start.shape)
    moves, gradients = np.zeros_like(start), np.zeros_like(start)
    lengths = np.full((2, len(start)), np.inf)  # of the last two steps, in units of the accuracy
    settled, unsolved = np.zeros(len(start), bool), np.arange(len(start))
    for step in range(_MOST_STEPS):
        if not len(unsolved):
            break
        points = evaluate(theta[unsolved], unsolved)
        for problem, loss, gradient in zip(
            unsolved.tolist(), points.loss, points.gradient, strict=True
        ):
            change = gradient - gradients[problem]
            if moves[problem] @ change > 0:
                inverse[problem] = SecantUpdate(inverse[problem], moves[problem], change)
            move = rule(problem, loss, gradient, inverse[problem])
            moves[problem] = move if np.isfinite(loss) else np.nan  # which ends its search
            gradients[problem] = gradient
        theta[unsolved] += moves[unsolved]
        length = np.max(abs(moves) / accuracy, axis=1, initial=0)[unsolved]
        # If the steps go on shrinking at this rate, the next is about all that remains.
        rate = length / lengths[1, unsolved] if step else 1
        settled[unsolved] = length * np.clip(4 * rate, 0.01, 1) <= 1
        progressing = length < _LEAST_PROGRESS * lengths[:, unsolved].max(axis=0)
        lengths[:, unsolved] = lengths[1, unsolved], length
        unsolved = unsolved[progressing & ~settled[unsolved]]
    return Found(np.where(settled[:, None], theta, start), settled)
