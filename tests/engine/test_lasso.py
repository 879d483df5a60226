"""A lasso from the protocols alone: a `Penalty` with a proximal step."""

from dataclasses import dataclass

import numpy as np
import pytest

from jaxsurv.data.cohort import load
from jaxsurv.engine.protocols import Penalty
from jaxsurv.models.cox.objective import CoxObjective
from jaxsurv.models.cox.problem import Problem
from tests.support import brute_loss, close, cohort, finite_gradient


@dataclass
class Lasso(Penalty):
    strength: np.ndarray

    def smooth_part(self, theta, evaluation):
        return 0.0, np.zeros_like(theta), np.zeros(theta.shape * 2)

    def value(self, theta, evaluation):
        return self.strength @ np.abs(theta)

    def prox(self, theta, length):
        return np.sign(theta) * np.maximum(np.abs(theta) - length * self.strength, 0)


def proximal_gradient(objective, penalty, theta):
    """Needs only gradients, and the Hessian's largest eigenvalue by the power method."""
    here, direction = objective(theta), np.ones(len(theta))
    for _ in range(10):
        direction = here.hvp(direction / np.linalg.norm(direction))
    length = 1 / np.linalg.norm(direction)
    for _ in range(1000):
        there = objective(penalty.prox(here.theta - length * here.gradient, length))
        before, after = (at.loss + penalty.value(at.theta, at) for at in (here, there))
        assert after <= before + 1e-9
        if np.abs(there.theta - here.theta).max() < 1e-8:
            return there.theta
        here = there
    raise AssertionError("no convergence")


@pytest.mark.parametrize("source", ["one block", "tiny blocks"], indirect=True)
def test_the_solution_meets_the_optimality_conditions(source, x64):
    d, strength = cohort(), 8.0
    d = d.assign(age=d.age / 10)
    rows = load("Surv(entry, time, event) ~ age + treated + w + shift", source(d), {}, True)
    problem = Problem.of(rows.sample, rows.x, "efron")
    scale = problem.standardiser.scale
    beta = proximal_gradient(CoxObjective.of(problem), Lasso(strength / scale), 0 * scale) / scale

    slope = finite_gradient(lambda b: brute_loss(rows.x @ b, d.time, d.event, d.entry), beta)
    assert 0 < np.count_nonzero(beta) < len(beta)
    close(slope[beta != 0], -strength * np.sign(beta[beta != 0]), 1e-4)
    assert (np.abs(slope[beta == 0]) < strength).all()
