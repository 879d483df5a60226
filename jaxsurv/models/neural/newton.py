"""Newton's method, for a `model` that is a regression: linear in its parameters, or with few.

Steps are measured by what they do to the scores, so the units of the columns do not matter.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxsurv.engine import blocks, transfers
from jaxsurv.engine.protocols import PyTree
from jaxsurv.engine.runtime.kernels import kernel
from jaxsurv.engine.runtime.traces import Trace, lifted
from jaxsurv.errors import ConvergenceError
from jaxsurv.models.neural.inputs import Inputs
from jaxsurv.models.neural.networks import Network, Weights, is_float
from jaxsurv.models.neural.objective import Objective, Targets

MOST_STEPS = 200
_DAMPINGS = 10.0 ** np.arange(-4, 7)  # added to a curvature that is near 1 for an event
_NEGLIGIBLE = 1e-4  # gain in the log-likelihood


class _Derivatives(NamedTuple):
    loss: Any
    gradient: Any
    hessian_product: Any  # with a direction
    score_slopes: Any  # along it, for a few rows


def _derivatives(
    network: Network,
    objective: Objective,
    theta: Array,
    direction: Array,
    weights: Weights,
    batch: tuple,
    picks: Array,
    event_rate: Array,
) -> _Derivatives:
    (x, targets), restore = batch, ravel_pytree(weights.trained)[1]

    def loss(theta: Array) -> tuple[Array, Array]:
        output = network(weights._replace(trained=restore(theta)), x, jax.random.key(0), False)[0]
        scores = objective.shaped(output, len(targets.cause))
        return objective.loss(scores, targets, event_rate), scores[picks].ravel()

    ((value, _), gradient), ((_, slopes), product) = jax.jvp(
        jax.value_and_grad(loss, has_aux=True), (theta,), (direction,)
    )
    return _Derivatives(value, gradient, product, slopes)


@kernel()
def _run(trace: Trace, *arguments: PyTree) -> _Derivatives:
    return trace(*arguments)


class Step(NamedTuple):
    weights: Weights
    loss: float  # before the step
    settled: bool
    basis: np.ndarray  # [parameters, directions], along each of which the curvature is about 1


class Newton:
    """The loss is that of one `batch`. The rows that `picks` names give the scale of a step."""

    def __init__(
        self,
        network: Network,
        objective: Objective,
        weights: Weights,
        batch: tuple[Inputs, Targets],
        picks: np.ndarray,
        event_rate: float,
        linear: bool,
        padded: bool,
    ) -> None:
        theta, self._restore = ravel_pytree(weights.trained)
        self._weights, self._dtype, self._linear = weights, theta.dtype, linear
        function = partial(_derivatives, network, objective)
        targets = batch[1].padded() if padded else batch[1]
        self._picked = len(picks) * int(np.prod(objective.shape))
        rows = batch[0].for_kernels(np.arange(len(targets.cause)).clip(max=len(batch[0]) - 1))
        picks = blocks.lengthened(picks, blocks.single_size(len(picks)))
        given = (weights, (rows, targets), picks, np.float64(event_rate))
        try:
            self._prepare(function, given, wide=True)
        except TypeError:  # as from `jax.lax`, if the model mixes in constants of its own type
            self._prepare(function, given, wide=jax.enable_x64.value)
        self._events = max(int(np.sum(np.asarray(batch[1].cause) >= 0)), 1)
        self._objective, self._jacobian = objective, np.zeros(0)

    def _prepare(self, function: Callable[..., _Derivatives], given: tuple, wide: bool) -> None:
        """Work in float64 if it is `wide`: a year and its square cancel in float32."""

        def widened(leaf: Any) -> Array:
            return jnp.asarray(leaf, float) if is_float(leaf) else jnp.asarray(leaf)

        weights, (x, targets), *rest = given
        with jax.enable_x64(wide):
            trained, x = jax.tree.map(widened, (weights.trained, x))
            self._data = transfers.upload((weights._replace(trained=trained), (x, targets), *rest))
            theta = ravel_pytree(trained)[0]
            self.trace, self.captured = lifted("model", function, theta, theta, *self._data)

    def _at(self, theta: np.ndarray, direction: np.ndarray) -> _Derivatives:
        with jax.enable_x64(self.trace.x64):
            found = _run(self.trace, self.captured, theta, direction, *self._data)
        return _Derivatives(*(np.asarray(part, float) for part in found))

    def _loss(self, theta: np.ndarray) -> float:
        loss = float(self._at(theta, np.zeros_like(theta)).loss)
        return loss if np.isfinite(loss) else np.inf

    def _as_weights(self, theta: np.ndarray) -> Weights:
        return self._weights._replace(trained=self._restore(jnp.asarray(theta, self._dtype)))

    def _scaled_directions(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Give uncorrelated directions that move the scores by 1, and the scores' slopes."""
        if not (self._linear and self._jacobian.size):
            columns = [
                self._at(theta, unit).score_slopes[: self._picked] for unit in np.eye(len(theta))
            ]
            self._jacobian = np.column_stack(columns)
        if not np.isfinite(self._jacobian).all():
            raise _not_finite()
        size = np.sqrt(np.mean(self._jacobian**2, axis=0))
        used, axes, slopes = size > 0, np.eye(len(theta)), self._jacobian
        if self._objective.family == "cox":  # its loss ignores what all rows share
            by_row = slopes.reshape(-1, self._objective.causes, len(theta))
            slopes = (by_row - by_row.mean(axis=0)).reshape(slopes.shape)
        scaled = slopes[:, used] / size[used] / np.sqrt(len(slopes))
        _, singular, turned = np.linalg.svd(scaled, full_matrices=False)
        distinct = singular > 10 * jnp.finfo(self._dtype).eps * singular.max(initial=1)
        directions = (axes[:, used] / size[used]) @ (turned[distinct].T / singular[distinct])
        directions = np.c_[directions, axes[:, ~used]]
        return directions, slopes @ directions

    def nearest(self, scores: np.ndarray, at_zero: np.ndarray) -> Weights:
        """Bring a linear model as near as it gets to `scores`. At zero it gives `at_zero`."""
        zero = np.zeros(len(ravel_pytree(self._weights.trained)[0]))
        directions, slopes = self._scaled_directions(zero)
        return self._as_weights(directions @ np.linalg.lstsq(slopes, (scores - at_zero).ravel())[0])

    def step(self, weights: Weights) -> Step:
        theta = np.asarray(ravel_pytree(weights.trained)[0], float)
        directions = self._scaled_directions(theta)[0]
        if not directions.size:  # no parameter changes the loss
            return Step(weights, self._loss(theta), True, directions)
        products = [self._at(theta, direction) for direction in directions.T]
        loss, gradient = float(products[0].loss), products[0].gradient
        hessian = directions.T @ np.column_stack([part.hessian_product for part in products])
        if not (np.isfinite(loss) and np.isfinite(hessian).all() and np.isfinite(gradient).all()):
            raise _not_finite()
        curvature, axes = np.linalg.eigh((hessian + hessian.T) / 2)
        curvature, directions = np.abs(curvature), directions @ axes
        slopes = gradient @ directions
        round_off = 8 * jnp.finfo(self._dtype).eps * max(abs(loss), 1)
        move, reached = np.zeros_like(theta), loss
        for damping in _DAMPINGS:
            trial = -directions @ (slopes / (curvature + damping))
            if (value := self._loss(theta + trial)) <= loss + round_off:
                move, reached = trial, value
                break
        # Far out on an exponential, Newton's steps are much too short.
        while (value := self._loss(theta + 2 * move)) < reached - round_off:
            move, reached = 2 * move, value
        settled = loss - reached <= max(_NEGLIGIBLE / self._events, round_off)
        left_to_gain = self._events * np.sum(slopes**2 / np.clip(curvature, 1e-2, 1e2)) / 2
        if settled and left_to_gain > max(1, 10 * round_off * self._events):
            raise ConvergenceError(
                "Training stalled where the loss still has a slope. Try another `init`, check that "
                "`model` is smooth in its parameters, or call it inside `jax.enable_x64(True)`."
            )
        basis = directions / np.sqrt(np.maximum(curvature, 1e-2))
        return Step(self._as_weights(theta + move), loss, bool(settled), basis)

    def solve(self, weights: Weights) -> Step:
        for _ in range(MOST_STEPS):
            step = self.step(weights)
            weights = step.weights
            if step.settled:
                break
        return step


def _not_finite() -> ConvergenceError:
    return ConvergenceError(
        "The loss or its derivatives are not finite. Pass an `init` at which `model` gives scores "
        "of a moderate size, or scale the covariates."
    )
