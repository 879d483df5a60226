"""The one outer loop, which chooses the strengths of terms' penalties.

Those are the smoothing parameters, and the inverses of the frailties' variances. In each round the
model is fitted at the present strengths, and each kind of term proposes a step for its own.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple, Protocol

import numpy as np

from jaxsurv.engine.newton import Solution
from jaxsurv.engine.runtime.blas import one_blas_thread
from jaxsurv.fitting.task import DEFAULT_STEPS, Task

_MOST_ROUNDS, _ROUGH = 40, 1e-2
# The gain that is not worth a round; and that which is taken on trust, in a last step.
_GAIN, _LAST_GAIN = 1e-8, 1e-5
Solver = Callable[[Task, np.ndarray], Solution]


class Search(Protocol):
    """Holds the strengths of one kind of term."""

    @property
    def takes_rough_fits(self) -> bool:
        """Say whether it can allow for a fit that is still a short step from its maximum.

        Rounds are then rough, and only the fit at the last strengths is finished.
        """

    def applied_to(self, task: Task) -> Task: ...

    def propose(self, task: Task, solution: Solution) -> float:
        """Plan a step, and give the gain in the log marginal likelihood that it promises."""

    def advance(self, solution: Solution) -> np.ndarray:
        """Take that step, and give the change in θ that should follow."""


class Chosen(NamedTuple):
    task: Task  # with the penalties
    solution: Solution
    settled: bool


def maximise(task: Task, theta: np.ndarray, max_iter: int = DEFAULT_STEPS) -> Solution:
    return task.maximise(theta, task.free, max_iter)


def choose(
    task: Task, theta: np.ndarray, searches: Sequence[Search], solve: Solver = maximise
) -> Chosen:
    rough = all(search.takes_rough_fits for search in searches)
    steps, settled = 0, False
    for _ in range(_MOST_ROUNDS):
        penalised = task
        for search in searches:
            penalised = search.applied_to(penalised)
        finish = settled or not rough
        solution = solve(penalised if finish else replace(penalised, tolerance=_ROUGH), theta)
        steps += solution.iterations
        if settled or not solution.converged:
            break
        with one_blas_thread():
            gain = sum(search.propose(penalised, solution) for search in searches)
            settled = gain < (_LAST_GAIN if rough else _GAIN)
            if settled and finish:
                break
            theta = solution.theta + sum(search.advance(solution) for search in searches)
        theta = np.where(solution.infinite, task.start, theta)
    return Chosen(penalised, replace(solution, iterations=steps), settled or not solution.converged)
