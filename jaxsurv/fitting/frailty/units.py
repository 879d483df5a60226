"""With frailties, the independent units are the groups that hold all the others."""

from dataclasses import replace
from typing import cast

import numpy as np

from jaxsurv.data.sample import Sample
from jaxsurv.engine.newton import Solution
from jaxsurv.engine.random_effects import Integrated
from jaxsurv.errors import DataError
from jaxsurv.fitting.prediction.estimate import Influence
from jaxsurv.fitting.task import Task
from jaxsurv.fitting.variances import at_mode


def by_groups(task: Task, what: str) -> Sample:
    """Give the sample with those groups as its clusters."""
    if (outermost := cast(Integrated, task.objective).terms.outermost) is None:
        raise DataError(
            f"{what} needs independent groups, and crossed frailties link them all. Use `summary`, "
            "or nest one frailty in the other."
        )
    return replace(task.sample, cluster=task.frailties[outermost].groups)


def influence(task: Task, solution: Solution) -> Influence:
    """Give each group's influence on the coefficients, with the variances taken as known."""
    sample = by_groups(task, "Influence")
    dfbeta: np.ndarray = at_mode(solution).group_scores @ solution.covariance @ task.to_reported.T
    return Influence(sample, dfbeta.__matmul__)
