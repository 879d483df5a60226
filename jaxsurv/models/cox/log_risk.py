"""Cox models with the user's own log relative risk.

Near any θ the model is a linear one whose design is ∂η/∂θ. That gives the loss, the gradient and
every diagnostic; the Hessian gains one term for the curvature of η.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxsurv.data.formula.design_spec import DesignSpec
from jaxsurv.data.sample import Sample
from jaxsurv.engine import blocks
from jaxsurv.engine.autodiff import jacobian
from jaxsurv.engine.limits import require_room
from jaxsurv.engine.newton import Curvature
from jaxsurv.engine.parameters import Layout, UserFunction
from jaxsurv.engine.runtime.traces import PerFunction
from jaxsurv.fitting import inference
from jaxsurv.fitting.penalties import unpenalised
from jaxsurv.fitting.task import Task, probe, require_finite
from jaxsurv.models.cox.analysis import Analysis
from jaxsurv.models.cox.exact import ExactObjective
from jaxsurv.models.cox.pooled import PooledObjective
from jaxsurv.models.cox.problem import Problem
from jaxsurv.models.cox.task import exact_loss
from jaxsurv.results.testing import Test


@PerFunction
def _scores_and_slopes(function: UserFunction, theta: Array, x: Array) -> tuple[Array, Array]:
    return jax.vmap(jax.value_and_grad(function), (None, 0))(theta, x)


@PerFunction
def _bend(function: UserFunction, theta: Array, x: Array, slopes: Array) -> Array:
    return jacobian(jax.grad(lambda theta: slopes @ jax.vmap(function, (None, 0))(theta, x)), theta)


def _split(x: np.ndarray) -> np.ndarray:
    return blocks.split(x, blocks.block_size(*x.shape), fill=x[0])


def linearise(
    function: UserFunction, theta: np.ndarray, x: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Give the ``[rows, parameters]`` design and the offset of the tangent model."""
    with jax.enable_x64(True), np.errstate(invalid="ignore"):
        parts = [_scores_and_slopes(function, theta, block) for block in _split(x)]
        scores, slopes = (blocks.join(part, len(x)) for part in zip(*parts, strict=True))
        return slopes, scores - slopes @ theta


def _linear_point(problem: Problem, theta: np.ndarray) -> Any:
    pooled, exact = PooledObjective(problem), exact_loss(problem)
    if exact is None:
        return pooled(theta)
    return ExactObjective(exact, pooled, pooled(theta).curvature.gross)(theta)


class TangentPoint:
    derived = ("problem", "linear")

    def __init__(
        self, function: UserFunction, sample: Sample, x: np.ndarray, ties: str, theta: np.ndarray
    ) -> None:
        self.function, self.x, self.theta = function, x, theta
        self._made_from = (function, sample, x, ties, theta)
        slopes, offset = linearise(function, theta, x)
        self.loss: float = np.nan
        self.gradient: np.ndarray = np.full(len(theta), np.nan)
        if np.isfinite(offset).all():
            offset += 0 if sample.offset is None else sample.offset
            self.problem = Problem.of(replace(sample, offset=offset), slopes, ties)
            self.scale = self.problem.standardiser.scale
            self.linear = _linear_point(self.problem, theta * self.scale)
            self.loss, self.gradient = self.linear.loss, self.linear.gradient * self.scale

    def recipe(self) -> tuple:
        return TangentPoint, self._made_from

    @property
    def linear_curvature(self) -> Curvature:
        if np.isnan(self.loss):
            return Curvature(np.diag(self.gradient), self.gradient)
        hessian, gross = self.linear.curvature
        return Curvature(hessian * np.outer(self.scale, self.scale), gross * self.scale**2)

    @cached_property
    def curvature(self) -> Curvature:
        x = _split(self.x)
        slopes = blocks.split(self.linear.row_slopes(), x.shape[1])
        bend = blocks.total(
            _bend(self.function, self.theta, *pair) for pair in zip(x, slopes, strict=True)
        )
        hessian, gross = self.linear_curvature
        return Curvature(hessian + (bend + bend.T) / 2, gross + np.abs(np.diag(bend)))

    def score_residuals(self) -> Iterator[np.ndarray]:
        for block in self.linear.score_residuals():
            yield np.asarray(block)[:, : len(self.scale)] * self.scale


@dataclass(frozen=True)
class TangentObjective:
    function: UserFunction
    sample: Sample
    x: np.ndarray
    ties: str

    def __call__(self, theta: np.ndarray) -> TangentPoint:
        return TangentPoint(self.function, self.sample, self.x, self.ties, theta)

    def recounted(self, sample: Sample) -> "TangentObjective":
        return replace(self, sample=sample)


def fit_log_risk(
    log_risk: Any,
    init: Any,
    sample: Sample,
    design: DesignSpec,
    x: np.ndarray,
    ties: str,
    max_iter: int,
    robust: bool,
    penalty: Any,
) -> tuple[dict[str, Any], Analysis, dict[str, Any]]:
    layout, start = Layout.of(init, design.names)
    # A step holds the design of two tangent models, and the slopes twice while it joins them.
    require_room(
        len(start), "Put fewer numbers in `init`, or use `train`.", 4 * len(x) * len(start)
    )
    function = UserFunction.of("log_risk", log_risk, layout, x[0])
    x = np.array(x, order="C")
    require_finite(linearise(function, start, x)[1], "`log_risk` or its derivative", sample)
    objective = TangentObjective(function, sample, x, ties)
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
    fields = inference.estimate(task, None, max_iter, robust, penalty, layout)
    # No parameter value is known to mean "no effect", so only the likelihoods can be compared.
    fields["loglik_null"] = -_linear_point(Problem.of(sample, x[:, :0], ties), np.zeros(0)).loss
    if not (robust and sample.weights is not None):
        ratio = 2 * (fields["loglik"] - fields["loglik_null"])
        fields["_tests"]["likelihood_ratio"] = Test(ratio, fields["df"])
    point = unpenalised(fields["_fitting"][1].point)
    analysis = Analysis(
        point.problem, point.linear, point.theta * point.scale, np.diag(1 / point.scale)
    )
    return fields, analysis, {"_layout": layout, "_log_risk": function}
