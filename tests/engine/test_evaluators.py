"""The pooled evaluator against plain autodiff of the same likelihood."""

import numpy as np
import pytest

import jaxsurv as js
from jaxsurv.engine.pooled import Pooled
from jaxsurv.engine.protocols import Likelihood
from tests.support import IN_MEMORY, close, cohort


@pytest.mark.parametrize("source", IN_MEMORY, indirect=True)
@pytest.mark.parametrize(
    ("outcome", "ties", "jump"),
    [("time", "efron", 0), ("entry, time", "breslow", 0), ("entry, time", "efron", 800)],
)
def test_every_derivative_agrees(outcome, ties, jump, source, x64):
    d = cohort()
    options = {"ties": ties, "strata": "site", "counts": "copies", "offset": jump * (d.entry > 20)}
    fit = js.cox(f"Surv({outcome}, event) ~ age + stage", source(d), **options)
    theta = np.array([0.3, -0.2, 0.5])
    pooled = fit._task().objective(theta)
    whole = pooled.objective.whole()(theta)
    close(pooled.loss, whole.loss, 1e-13)
    close(pooled.gradient, whole.gradient, 1e-10)
    close(pooled.curvature.hessian, whole.curvature.hessian, 1e-10)
    close(pooled.row_slopes(), whole.row_slopes(), 1e-9)


def test_an_unfinished_model_is_told_what_it_lacks(x64):
    objective = js.cox("Surv(time, event) ~ age", cohort())._task().objective
    parts = (objective.likelihood, objective.rows, objective.width, objective.shared)
    with pytest.raises(TypeError, match="needs `events`"):
        Pooled(*parts)
    with pytest.raises(NotImplementedError, match="Override `recounted`"):
        Pooled(*parts, objective.events).recounted(np.ones(len(cohort())))

    class Empty(Likelihood):
        pass

    with pytest.raises(NotImplementedError, match=r"Empty\.own"):
        Pooled(Empty(), *parts[1:])(np.zeros(1))
