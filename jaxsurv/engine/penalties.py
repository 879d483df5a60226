"""Penalties, and a likelihood with one added."""

from dataclasses import dataclass
from functools import cached_property
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsurv.engine import linalg
from jaxsurv.engine.parameters import UserFunction
from jaxsurv.engine.protocols import Curvature, Evaluation, Penalty, Point, PyTree
from jaxsurv.engine.runtime.kernels import kernel

SmoothPart = tuple[float, np.ndarray, np.ndarray]


class Penalised(Point):
    """An evaluation plus the smooth part of a penalty."""

    def __init__(self, inner: Evaluation, penalty: Penalty) -> None:
        self.inner, self._penalty = inner, penalty
        value, slope, self.bend = penalty.smooth_part(inner.theta, inner)
        self.loss, self.gradient = inner.loss + value, inner.gradient + slope

    def __reduce__(self) -> tuple:
        return Penalised, (self.inner, self._penalty)

    def added_to(self, curvature: Curvature) -> Curvature:
        return Curvature(
            curvature.hessian + self.bend, curvature.magnitude + abs(self.bend.diagonal())
        )

    @cached_property
    def curvature(self) -> Curvature:
        return self.added_to(self.inner.curvature)

    @cached_property
    def information(self) -> Curvature:
        return self.added_to(self.inner.information)


def unpenalised(point: Point) -> Evaluation:
    return point.inner if isinstance(point, Penalised) else cast(Evaluation, point)


@dataclass(frozen=True, eq=False)
class Quadratic(Penalty):
    """θᵀ matrix θ / 2."""

    matrix: np.ndarray

    def smooth_part(self, theta: np.ndarray, evaluation: Evaluation) -> SmoothPart:
        return float(theta @ self.matrix @ theta) / 2, self.matrix @ theta, self.matrix


@dataclass(frozen=True, eq=False)
class Sum(Penalty):
    first: Penalty
    second: Penalty

    def smooth_part(self, theta: np.ndarray, evaluation: Evaluation) -> SmoothPart:
        one, other = (own.smooth_part(theta, evaluation) for own in (self.first, self.second))
        return one[0] + other[0], one[1] + other[1], one[2] + other[2]


@dataclass(frozen=True, eq=False)
class Scaled(Penalty):
    penalty: Penalty
    factor: float

    def smooth_part(self, theta: np.ndarray, evaluation: Evaluation) -> SmoothPart:
        value, slope, hessian = self.penalty.smooth_part(theta, evaluation)
        return self.factor * value, self.factor * slope, self.factor * hessian


@kernel()
def _derivatives(function: UserFunction, back: Array, theta: Array) -> tuple[Array, Array, Array]:
    def value(theta: Array) -> Array:
        return function(jnp.dot(back, theta))

    return *jax.value_and_grad(value)(theta), jax.hessian(value)(theta)


@dataclass(frozen=True, eq=False)
class FromFunction(Penalty):
    """The user's function of ``back @ theta``."""

    function: UserFunction
    back: np.ndarray

    def smooth_part(self, theta: np.ndarray, evaluation: Evaluation) -> SmoothPart:
        value, slope, bend = _derivatives(self.function, self.back, theta)
        return float(value), np.asarray(slope), np.asarray(bend)


@dataclass(frozen=True, eq=False)
class Firth(Penalty):
    """Minus half the log determinant of the `free` parameters' information (Firth 1993).

    Its own curvature is left out. That is small enough not to slow Newton's method much, and the
    reported variance is then the inverse information, as in SAS and R's coxphf.
    """

    free: np.ndarray

    def smooth_part(self, theta: np.ndarray, evaluation: Evaluation) -> SmoothPart:
        hessian, magnitude = evaluation.curvature
        flat = np.zeros(theta.shape * 2)
        free = self.free
        if not free.any():
            return 0.0, 0 * theta, flat
        if not np.isfinite(block := hessian[np.ix_(free, free)]).all():
            return np.inf, 0 * theta, flat
        values, directions = linalg.spectrum(np, block, magnitude[free])
        if values[0] <= 0:
            return np.inf, 0 * theta, flat
        # By Jacobi's formula log det H has the slope of Σ vᵀHv, where Σ vvᵀ is held at H⁻¹.
        root = np.zeros((len(theta), len(block)))
        root[free] = directions / np.sqrt(values)
        return -np.linalg.slogdet(block)[1] / 2, -evaluation.hessian_slope(root) / 2, flat


@dataclass(frozen=True, eq=False)
class ElasticNet:
    """l1 · |θ| + l2 · θ² / 2, for several problems at once: all arrays are ``[m, p]``."""

    l1: np.ndarray
    l2: np.ndarray

    def __getitem__(self, which: PyTree) -> "ElasticNet":
        return ElasticNet(self.l1[which], self.l2[which])

    def value(self, theta: np.ndarray) -> np.ndarray:
        return np.sum(self.l1 * abs(theta) + self.l2 * theta**2 / 2, axis=-1)

    def prox(self, theta: np.ndarray, length: np.ndarray) -> np.ndarray:
        reach = length * self.l1
        return (theta - np.clip(theta, -reach, reach)) / (1 + length * self.l2)

    def violation(self, theta: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        """Give each parameter's distance from its condition of optimality."""
        slope = gradient + self.l2 * theta + self.l1 * np.sign(theta)
        return np.maximum(abs(slope) - self.l1 * (theta == 0), 0)
