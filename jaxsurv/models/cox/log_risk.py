"""Cox models with the user's own log relative risk.

Near any θ the model is a linear one whose design is ∂η/∂θ. That gives the loss, the gradient and
every diagnostic; the Hessian gains one term for the curvature of η.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, reduce

import jax
import numpy as np
from jax import Array

from jaxsurv.data.cohort import Cohort
from jaxsurv.data.sample import Sample
from jaxsurv.engine import blocks
from jaxsurv.engine.autodiff import jacobian
from jaxsurv.engine.limits import require_room
from jaxsurv.engine.linalg import find_aliased
from jaxsurv.engine.named_vector import Names
from jaxsurv.engine.parameters import Layout, UserFunction
from jaxsurv.engine.protocols import Block, Curvature, Evaluation, Objective, PyTree
from jaxsurv.engine.runtime.kernels import kernel
from jaxsurv.fitting.fit import Fit
from jaxsurv.fitting.spec import Spec
from jaxsurv.fitting.task import Task, probe, require_finite
from jaxsurv.fitting.user_task import function_of_rows, require_every_column
from jaxsurv.models.cox.exact import ExactLoss, ExactObjective
from jaxsurv.models.cox.objective import CoxObjective
from jaxsurv.models.cox.problem import Problem
from jaxsurv.results.testing import Test


@kernel()
def _scores_and_slopes(function: UserFunction, theta: Array, x: Array) -> tuple[Array, Array]:
    return jax.vmap(jax.value_and_grad(function), (None, 0))(theta, x)


@kernel()
def _bend(function: UserFunction, theta: Array, x: Array, slopes: Array) -> Array:
    return jacobian(jax.grad(lambda theta: slopes @ jax.vmap(function, (None, 0))(theta, x)), theta)


def _split(x: np.ndarray) -> np.ndarray:
    return blocks.split(x, blocks.block_size(*x.shape), fill=x[0])


def linearise(
    function: UserFunction, theta: np.ndarray, x: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Give the ``[rows, parameters]`` design and the offset of the tangent model."""
    if not len(x):
        return np.zeros((0, len(theta))), np.zeros(0)
    with jax.enable_x64(True), np.errstate(invalid="ignore"):
        parts = [_scores_and_slopes(function, theta, block) for block in _split(x)]
        scores, slopes = (blocks.join(part, len(x)) for part in zip(*parts, strict=True))
        return slopes, scores - slopes @ theta


def _linear(problem: Problem, theta: np.ndarray) -> Evaluation:
    exact, pooled = ExactLoss.of(problem), CoxObjective.of(problem)(theta)
    if exact is None:
        return pooled
    return ExactObjective.of(exact, problem, pooled.curvature.magnitude)(theta)


@dataclass(frozen=True, eq=False)
class LogRiskObjective(Objective):
    function: UserFunction
    sample: Sample
    x: np.ndarray
    ties: str

    def __call__(self, theta: np.ndarray) -> "Tangent":
        return Tangent(self, theta)

    def recounted(self, counts: np.ndarray) -> "LogRiskObjective":
        return replace(self, sample=replace(self.sample, counts=counts))


class Tangent(Evaluation):
    """The `linear` model's evaluation, converted to the user's parameters."""

    objective: LogRiskObjective

    def __init__(self, objective: LogRiskObjective, theta: np.ndarray) -> None:
        self.objective, self.theta, sample = objective, theta, objective.sample
        slopes, offset = linearise(objective.function, theta, objective.x)
        self.loss, self.gradient = np.nan, np.full(len(theta), np.nan)
        if np.isfinite(offset).all():
            offset += 0 if sample.offset is None else sample.offset
            problem = Problem.of(replace(sample, offset=offset), slopes, objective.ties)
            self.scale = problem.standardiser.scale
            self.linear = _linear(problem, theta * self.scale)
            self.rows, self.loss = self.linear.rows, self.linear.loss
            self.gradient = self.linear.gradient * self.scale

    @property
    def linear_curvature(self) -> Curvature:
        if np.isnan(self.loss):
            return Curvature(np.diag(self.gradient), self.gradient)
        hessian, magnitude = self.linear.curvature
        return Curvature(hessian * np.outer(self.scale, self.scale), magnitude * self.scale**2)

    @cached_property
    def curvature(self) -> Curvature:
        x = _split(self.objective.x)
        pairs = zip(x, blocks.split(self.linear.row_slopes(), x.shape[1]), strict=True)
        bends = (np.asarray(_bend(self.objective.function, self.theta, *pair)) for pair in pairs)
        (hessian, magnitude), bend = self.linear_curvature, reduce(blocks.add, bends)
        return Curvature.of(hessian + bend, magnitude + abs(bend.diagonal()))

    def score_block(self, block: Block) -> np.ndarray:
        return np.asarray(self.linear.score_block(block))[:, : len(self.scale)] * self.scale


def fit_log_risk(
    log_risk: Callable[..., PyTree], init: PyTree, spec: Spec, cohort: Cohort, ties: str
) -> tuple[Fit, UserFunction]:
    sample, design, x = cohort.sample, cohort.design, cohort.x
    layout, start = Layout.of(init, design.names)
    # A step holds the design of two tangent models, and the slopes twice while it joins them.
    require_room(
        len(start), "Put fewer numbers in `init`, or use `train`.", 4 * len(x) * len(start)
    )
    x, columns = np.array(x, order="C"), Names.of(design.names, design.terms)
    function = function_of_rows("log_risk", log_risk, layout, x, columns)
    require_finite(linearise(function, start, x)[1], "`log_risk` or its derivative", sample)
    require_every_column(function, start, x, columns)
    objective = LogRiskObjective(function, sample, x, ties)
    reference, aliased = probe(lambda theta: objective(theta).linear_curvature, start)
    task = Task(
        objective=objective,
        sample=sample,
        names=layout.names,
        terms=dict(layout.terms),
        to_reported=np.eye(len(start)),
        start=start,
        effects=None,
        reference=reference,
        aliased=aliased,
    )
    fit = spec.estimate(task, cohort, None, layout)
    null = _null_model(objective, start)
    if null is not None and fit.converged and spec.penalty is None and fit.loglik < -null.loss:
        fit = spec.estimate(task, cohort, null.theta, layout)
    fit = replace(fit, _header=(*fit._header, columns.describe()))
    if null is None:
        return fit, function
    tests = dict(fit._tests)
    # A parameter that acts only when others do, as a threshold does, spoils the chi-squared law.
    if not cohort.robust and not (find_aliased(null.linear_curvature) & ~aliased).any():
        tests["likelihood_ratio"] = Test(2 * (fit.loglik + null.loss), fit.df)
    return replace(fit, loglik_null=-null.loss, _tests=tests), function


def _null_model(objective: LogRiskObjective, start: np.ndarray) -> Tangent | None:
    """Look for parameters that give every row the same risk. A model need not have any."""
    for theta in (np.zeros(len(start)), start, np.ones(len(start))):
        scores = objective.function.on_rows(theta, objective.x)
        constant = np.isfinite(scores).all() and np.allclose(scores, scores[0], 1e-12, 1e-12)
        if constant and np.isfinite((null := objective(theta)).loss):
            return null
    return None
