"""A Gaussian frailty from the protocols alone: a `Design` and a `Penalty`."""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.sparse.linalg import LinearOperator, cg

import jaxsurv as js
from jaxsurv.data.cohort import load
from jaxsurv.engine import newton
from jaxsurv.engine.design import Dense
from jaxsurv.engine.penalties import Penalised, Quadratic
from jaxsurv.models.cox.objective import CoxObjective, rows_in_memory
from jaxsurv.models.cox.problem import Problem
from tests.support import IN_MEMORY, close, cohort


class WithGroups(NamedTuple):
    """Covariates, then an effect for each group. No rows × groups array is formed."""

    dense: Dense
    group: np.ndarray  # each row's column

    def matvec(self, beta):
        return self.dense.matvec(beta[: len(self.dense.x)]) + beta[self.group]

    def rmatvec(self, total, values):
        return total.at[: len(self.dense.x)].add(self.dense.x @ values).at[self.group].add(values)

    def gram(self, total, values):
        p, weighted = len(self.dense.x), self.dense.scaled(values)
        total = total.at[:p, :p].add(self.dense.x @ weighted).at[self.group, self.group].add(values)
        return total.at[self.group, :p].add(weighted).at[:p, self.group].add(weighted.T)

    def scatter(self, table, cells, values):
        for cell, value in zip(cells, values, strict=True):
            table = table.at[cell, : len(self.dense.x)].add(self.dense.scaled(value))
            table = table.at[cell, self.group].add(value)
        return table


def frailty(d, variance):
    cohort = load("Surv(entry, time, event) ~ age + treated", d, {"strata": "site"}, True)
    problem = Problem.of(cohort.sample, cohort.x, "efron")
    rows, p = rows_in_memory(problem), problem.x_blocks.shape[1]
    codes = p + np.unique(d.family, return_inverse=True)[1]
    pairs = zip(rows.blocks, rows.cut(codes), strict=True)
    rows = replace(rows, blocks=[b._replace(design=WithGroups(b.design, g)) for b, g in pairs])
    position = np.arange(codes.max() + 1)
    objective = CoxObjective.on(problem, rows, len(position))
    penalty = Quadratic(np.diag((position >= p) / variance))

    def evaluate(theta):
        return Penalised(objective(theta), penalty)

    start, free = evaluate(0.0 * position), (position < 2) | (position >= p)
    found = newton.minimise(
        evaluate, 0.0 * position, start, free=free, reference=start.curvature, max_iter=20
    )
    return found, free, problem.standardiser.scale


@pytest.mark.parametrize("source", IN_MEMORY, indirect=True)
def test_it_equals_a_penalised_fit_with_a_column_for_each_group(source, x64):
    d, variance = cohort(), 0.5
    found, free, scale = frailty(d, variance)
    x = np.c_[d.age, d.treated, d.family.to_numpy()[:, None] == np.unique(d.family)]
    expected = js.cox(
        js.Surv(d.entry, d.time, d.event),
        x,
        strata=d.site,
        penalty=lambda b: jnp.sum(b[2:] ** 2) / (2 * variance),
    )
    unit = np.r_[scale, np.ones(x.shape[1] - 2)]
    assert found.converged
    close(found.theta[free] / unit, expected.coef, 1e-7, 1e-10)
    close(np.sqrt(found.covariance.diagonal())[free] / unit, expected.se, 1e-7)

    # Conjugate gradients reach the same variance without any Hessian.
    point, first = found.point, np.eye(len(free))[0]
    hessian = LinearOperator(
        point.bend.shape, lambda v: point.inner.hvp(v) + point.bend @ v, dtype=float
    )
    close(cg(hessian, first, rtol=1e-11)[0], found.covariance[0], 1e-6, 1e-10)
