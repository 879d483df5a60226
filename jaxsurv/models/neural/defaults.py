"""How a model is trained if no `optimizer` is given: where it starts, and what moves it."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.flatten_util import ravel_pytree

from jaxsurv.data.sample import Sample
from jaxsurv.engine.protocols import PyTree
from jaxsurv.models.neural import layers
from jaxsurv.models.neural.batches import Batches
from jaxsurv.models.neural.inputs import Inputs
from jaxsurv.models.neural.networks import Weights, is_float
from jaxsurv.models.neural.newton import Newton
from jaxsurv.models.neural.objective import Objective
from jaxsurv.models.neural.scorer import Scorer

# The most parameters for Newton's method.
_MOST_IF_LINEAR, _MOST_OTHERWISE = 1000, 50
_JACOBIAN_CELLS = 1 << 22
_HELD_OUT_SHARE = 0.2
ADAM = optax.adam(0.01)


class Method(NamedTuple):
    start: Weights
    optimiser: optax.GradientTransformation
    newton: Newton | None = None  # which then takes the steps
    held_out: np.ndarray | None = None  # [rows] bool: they choose the length of a network's run


def default_method(
    scorer: Scorer, objective: Objective, sample: Sample, batches: Batches, seed: int
) -> Method:
    inputs, given = batches.inputs, scorer.weights
    count = sum(leaf.size for leaf in jax.tree.leaves(given.trained))
    stateless = not any(map(is_float, jax.tree.leaves(given.state)))
    linear = stateless and count <= _MOST_IF_LINEAR and layers.is_linear(scorer, inputs)
    first = [] if linear else layers.first_layers(scorer, inputs, sample.mass)
    leaves = jax.tree.leaves(given.trained)
    hidden_layer = any(leaves[layer.kernel].ndim == 2 for layer in first)
    null = objective.null_scores(sample)
    if not linear and (hidden_layer or count > _MOST_OTHERWISE or not stateless):
        start = _better(
            scorer, objective, batches, layers.at_null_model(scorer, inputs, first, null)
        )
        optimiser = _adam_along(partial(layers.in_users_units, first), given.trained)
        return Method(start, optimiser, held_out=_held_out(sample, seed))

    rows, _ = batch = batches.largest()
    picks = rows.spread(max(_JACOBIAN_CELLS // (count * null.size), 2 * count))
    newton = Newton(
        scorer.network, objective, given, batch, picks, batches.event_rate, linear, batches.padded
    )
    start = given
    if linear:
        zero = given._replace(trained=jax.tree.map(jnp.zeros_like, given.trained))
        at_null = newton.nearest(null, scorer(rows.only(picks), zero))
        start = _better(scorer, objective, batches, at_null)
    if batches.size is None and not _is_random(scorer, inputs):
        return Method(start, ADAM, newton)
    solution = newton.solve(start)
    return Method(solution.weights, _adam_along(partial(_along, solution.basis), given.trained))


def _better(scorer: Scorer, objective: Objective, batches: Batches, null: Weights) -> Weights:
    """Keep the user's `init` if it has clearly learnt something already."""
    rows, targets = batches.largest()
    given, at_null = (
        objective.evaluate(scorer(rows, weights), targets, batches.event_rate)
        for weights in (scorer.weights, null)
    )
    margin = max(0.02, 5 / max(np.sum(targets.cause >= 0), 1))
    return scorer.weights if given < at_null - margin or not np.isfinite(at_null) else null


def _is_random(scorer: Scorer, inputs: Inputs) -> bool:
    """Say whether the scores differ in training, as they do with dropout."""
    weights = layers.in_general_position(scorer.weights)
    rows = inputs.take(np.resize(inputs.spread(32), 32))
    training, evaluation = (
        scorer.network(weights, jax.device_put(rows), jax.random.key(0), mode)[0]
        for mode in (True, False)
    )
    return not np.array_equal(training, evaluation, equal_nan=True)


def _held_out(sample: Sample, seed: int) -> np.ndarray | None:
    """Choose whole subjects. There may be too few events to spare any."""
    units = np.arange(len(sample.stop)) if sample.subject is None else sample.subject.codes
    order = np.random.default_rng(seed).permutation(units.max() + 1)
    chosen = order[units] < _HELD_OUT_SHARE * len(order)
    return chosen if sample.event[chosen].any() and sample.event[~chosen].any() else None


def _along(basis: np.ndarray, steps: PyTree) -> PyTree:
    flat, restore = ravel_pytree(steps)
    return restore(basis.astype(flat.dtype) @ flat[: basis.shape[1]])


def _adam_along(
    to_parameters: Callable[[PyTree], PyTree], example: PyTree
) -> optax.GradientTransformation:
    """Run Adam in other coordinates, which the linear map `to_parameters` turns into the user's."""

    def update(gradient: PyTree, state: PyTree, _: PyTree = None) -> tuple[PyTree, PyTree]:
        (slopes,) = jax.linear_transpose(to_parameters, example)(gradient)
        steps, state = ADAM.update(slopes, state)
        return to_parameters(steps), state

    return optax.GradientTransformation(ADAM.init, update)  # type: ignore[arg-type]
