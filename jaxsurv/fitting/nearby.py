"""Hand many nearby versions of a fitted task to the engine, to be solved together."""

import numpy as np

from jaxsurv.engine.newton import Solution
from jaxsurv.engine.protocols import Together
from jaxsurv.engine.together import OneByOne
from jaxsurv.fitting.task import Task


def is_regular(task: Task, solution: Solution) -> bool:
    """Say whether the estimate is an ordinary peak, whose Hessian serves for problems near it."""
    simple = task.box is None and task.searched is None and not task.frailties
    return simple and solution.converged and not solution.infinite.any()


def copies(task: Task, count: int) -> Together:
    """Evaluate `count` problems that all have this task's loss."""
    shared = task.objective.together() if task.penalty is None else None
    return shared or OneByOne([task.evaluate] * count)


def errors(task: Task, inverse: np.ndarray) -> np.ndarray:
    """Give the solver's parameters' standard errors, or 1 where those are larger."""
    return np.minimum(np.sqrt(abs(inverse.diagonal()) * task.sample.mean_weight), 1)
