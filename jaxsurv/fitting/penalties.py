"""Penalties on any likelihood."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from numbers import Real
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsurv.data.sample import Sample
from jaxsurv.engine import autodiff, newton, steps
from jaxsurv.engine.newton import Curvature
from jaxsurv.engine.parameters import Layout, UserFunction, apply_to_parameters
from jaxsurv.engine.runtime.traces import PerFunction
from jaxsurv.errors import DataError
from jaxsurv.fitting.task import Task, information

# The value, gradient and Hessian of a penalty at theta, given the likelihood's own point there.
Penalty = Callable[[np.ndarray, Any], tuple[Any, Any, Any]]


@dataclass(frozen=True)
class PenalisedObjective:
    likelihood: Any
    penalty: Penalty

    def __call__(self, theta: np.ndarray) -> "PenalisedPoint":
        return PenalisedPoint(self.likelihood(theta), self.penalty, theta)

    def recounted(self, sample: Sample) -> "PenalisedObjective":
        return replace(self, likelihood=self.likelihood.recounted(sample))


class PenalisedPoint:
    def __init__(self, inner: Any, penalty: Penalty, theta: np.ndarray) -> None:
        value, slope, self.bend = map(np.asarray, penalty(theta, inner))
        self.inner, self.loss, self.gradient = (
            inner,
            inner.loss + float(value),
            inner.gradient + slope,
        )

    def added_to(self, curvature: Curvature) -> Curvature:
        return Curvature(
            curvature.hessian + self.bend, curvature.gross + np.abs(np.diag(self.bend))
        )

    @cached_property
    def curvature(self) -> Curvature:
        return self.added_to(self.inner.curvature)

    @cached_property
    def information(self) -> Curvature:
        return self.added_to(information(self.inner))


def unpenalised(point: Any) -> Any:
    return point.inner if isinstance(point, PenalisedPoint) else point


def penalise(task: Task, penalty: Any, layout: Layout | None) -> Task:
    back = task.to_reported
    chosen: Penalty
    if isinstance(penalty, str) and penalty == "firth":
        if not hasattr(task.start_point, "whole"):
            raise DataError("Firth's correction is for Cox models without `log_risk`. Use a ridge.")
        chosen = partial(_firth, task.free)
    elif (
        isinstance(penalty, Real) and not isinstance(penalty, bool) and 0 <= float(penalty) < np.inf
    ):
        shrunk = back if task.effects is None else back[task.effects]
        if not len(shrunk):
            raise DataError(
                "A ridge acts on covariate effects, and there are none. Pass a function."
            )
        chosen = partial(_quadratic, float(penalty) * shrunk.T @ shrunk)
    elif callable(penalty):
        flat = partial(apply_to_parameters, penalty, task.names, layout)
        function = UserFunction.of("penalty", flat, Layout.of(task.start)[0])
        chosen = partial(_from_function, function, back)
    else:
        raise DataError(f'`penalty` must be a number ≥ 0, a function or "firth"; got {penalty!r}.')
    point = PenalisedPoint(task.start_point or task.objective(task.start), chosen, task.start)
    reference = point.added_to(task.reference)
    return replace(
        task,
        objective=PenalisedObjective(task.objective, chosen),
        start_point=point,
        reference=reference,
        aliased=task.aliased & newton.find_aliased(reference),
    )


def describe(penalty: Any, df: float) -> str:
    if isinstance(penalty, str):
        return "With Firth's correction; `profile_intervals` gives better limits than Wald's"
    kind = "A custom penalty" if callable(penalty) else f"A ridge penalty of {penalty:g}"
    return f"{kind}, leaving {df:.2f} effective parameters"


def _quadratic(matrix: np.ndarray, theta: np.ndarray, point: Any) -> tuple[Any, Any, Any]:
    return theta @ matrix @ theta / 2, matrix @ theta, matrix


@PerFunction
def _derivatives(function: UserFunction, back: jax.Array, theta: jax.Array) -> tuple[Any, Any, Any]:
    def value(theta: jax.Array) -> jax.Array:
        return function(jnp.dot(back, theta))

    return *jax.value_and_grad(value)(theta), jax.hessian(value)(theta)


def _from_function(
    function: UserFunction, back: np.ndarray, theta: np.ndarray, point: Any
) -> tuple[Any, Any, Any]:
    return _derivatives(function, back, theta)


def _firth(free: np.ndarray, theta: np.ndarray, point: Any) -> tuple[Any, Any, Any]:
    """Give minus half the log determinant of the information (Firth 1993).

    Its own curvature is left out. That is small enough not to slow Newton's method much, and the
    reported variance is then the inverse information, as in SAS and R's coxphf.
    """
    (hessian, gross), flat = point.curvature, np.zeros((len(theta),) * 2)
    block = hessian[np.ix_(free, free)]
    if not free.any():
        return 0.0, 0 * theta, flat
    if (
        not np.isfinite(block).all()
        or (spectrum := steps.spectrum(np, block, gross[free]))[0][0] <= 0
    ):
        return np.inf, 0 * theta, flat
    root = np.zeros((len(theta), len(block)))
    root[free] = spectrum[1] / np.sqrt(spectrum[0])
    slope = autodiff.log_determinant_gradient(*point.whole, theta, root)
    return -np.linalg.slogdet(block)[1] / 2, -np.asarray(slope) / 2, flat
