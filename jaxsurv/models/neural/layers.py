"""Find a model's first and last layers by calling it, whichever library it is written in.

They only choose where training starts and how long its steps are. The model stays the user's, and
its parameters stay in the units of the columns.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsurv.engine.protocols import PyTree
from jaxsurv.models.neural.inputs import Inputs
from jaxsurv.models.neural.networks import Weights
from jaxsurv.models.neural.scorer import Scorer

_ROWS = 32
_BYTES_FOR_UNITS = 1 << 24  # of the rows whose means and spreads are taken
Changes = dict[int, np.ndarray]  # new values for some leaves of a pytree


class FirstLayer(NamedTuple):
    """A layer that reads a table: its places among the trained leaves, and the columns' units."""

    kernel: int
    axis: int  # of the kernel, along which the columns lie
    bias: int | None
    centre: np.ndarray
    scale: np.ndarray

    def in_users_units(self, leaves: list[Any]) -> list[Any]:
        """Turn weights for standardised columns into those for the columns as they are."""
        leaves = list(leaves)
        kernel = jnp.moveaxis(leaves[self.kernel], self.axis, 0)
        kernel = jax.vmap(jnp.divide)(kernel, self.scale.astype(kernel.dtype))
        leaves[self.kernel] = jnp.moveaxis(kernel, 0, self.axis)
        if self.bias is not None:
            bias, shift = leaves[self.bias], self.centre.astype(kernel.dtype) @ kernel
            leaves[self.bias] = bias - shift.reshape(bias.shape).astype(bias.dtype)
        return leaves


def in_users_units(layers: list[FirstLayer], trained: PyTree) -> PyTree:
    leaves, structure = jax.tree.flatten(trained)
    for layer in layers:
        leaves = layer.in_users_units(leaves)
    return jax.tree.unflatten(structure, leaves)


def _changed(tree: PyTree, changes: Changes, convert: Callable[..., Any]) -> PyTree:
    leaves, structure = jax.tree.flatten(tree)
    for place, values in changes.items():
        leaves[place] = convert(values, leaves[place].dtype)
    return jax.tree.unflatten(structure, leaves)


def _with(weights: Weights, changes: Changes) -> Weights:
    return weights._replace(trained=_changed(weights.trained, changes, jnp.asarray))


def _leaves(weights: Weights) -> list[np.ndarray]:
    return [np.asarray(leaf).astype(float) for leaf in jax.tree.leaves(weights.trained)]


def in_general_position(weights: Weights) -> Weights:
    """Jitter the constant leaves, since a layer of zeros hides all that comes before it."""
    rng = np.random.default_rng(0)
    changes = {
        place: leaf + rng.normal(0, 0.3, leaf.shape)
        for place, leaf in enumerate(_leaves(weights))
        if leaf.size and (np.ptp(leaf) == 0 or not leaf.all())
    }
    return _with(weights, changes)


def _agree(one: np.ndarray, other: np.ndarray, change: np.ndarray, share: float = 2e-3) -> bool:
    """Compare scores, beside the `change` that the trial would otherwise have made."""
    with np.errstate(invalid="ignore"):
        return bool(np.abs(one - other).max() < share * np.abs(change).max())


def is_linear(scorer: Scorer, inputs: Inputs) -> bool:
    """Say whether the scores are linear in the parameters."""
    rows, rng = inputs.only(inputs.spread(_ROWS)), np.random.default_rng(0)
    leaves = _leaves(scorer.weights)
    ends = [[rng.normal(size=leaf.shape) for leaf in leaves] for _ in range(2)]
    between = [0.3 * one + 0.7 * other for one, other in zip(*ends, strict=True)]
    first, second, middle = (
        scorer(rows, _with(scorer.weights, dict(enumerate(point)))) for point in (*ends, between)
    )
    with np.errstate(invalid="ignore"):
        return _agree(middle, 0.3 * first + 0.7 * second, first - second, 1e-4)


class _Trials:
    """Score a few rows, whose tables are made up in standard units, with some leaves changed."""

    def __init__(self, scorer: Scorer, inputs: Inputs) -> None:
        self.rng, self._scorer = np.random.default_rng(0), scorer
        self._weights = in_general_position(scorer.weights)
        self.leaves, rows = _leaves(self._weights), inputs.take(np.arange(_ROWS) % len(inputs))
        self.tables = {
            place: self.rng.normal(size=leaf.shape)
            for place, leaf in enumerate(jax.tree.leaves(rows))
            if leaf.ndim == 2 and leaf.size and leaf.dtype.kind == "f"
        }
        self._rows = _changed(rows, self.tables, np.asarray)
        self.usual = self()

    def __call__(self, weights: Changes | None = None, tables: Changes | None = None) -> np.ndarray:
        rows = Inputs(_changed(self._rows, tables or {}, np.asarray), np.arange(_ROWS))
        return self._scorer(rows, _with(self._weights, weights or {}))


def _readers(trials: _Trials, table: int) -> Iterator[tuple[int, int, int | None]]:
    """Yield each kernel that multiplies the table, its axis of columns, and any bias beside it.

    Adding ``outer(d, v)`` to such a kernel adds ``(x @ d) * v`` to the layer's output. That is
    nothing where ``x @ d`` is 0, and the bias can take it away where ``x @ d`` is constant.
    """
    x = trials.tables[table]
    d = trials.rng.uniform(0.5, 1, x.shape[1]) / np.sqrt(x.shape[1])
    at_zero, at_two = ({table: x + np.outer(level - x @ d, d) / (d @ d)} for level in (0, 2))
    for place, leaf in enumerate(trials.leaves):
        axes = [axis for axis, size in enumerate(leaf.shape) if size == len(d) and leaf.ndim <= 2]
        for axis in axes:
            v = trials.rng.uniform(0.2, 0.5, np.delete(leaf.shape, axis))
            moved = {place: leaf + np.moveaxis(np.multiply.outer(d, v), 0, axis)}
            unmoved = trials(None, at_two)
            change = trials(moved, at_two) - unmoved
            if not _agree(trials(moved, at_zero), trials(None, at_zero), change):
                continue
            biases = (
                other
                for other, bias in enumerate(trials.leaves)
                if other != place
                and bias.size == v.size
                and _agree(
                    trials(moved | {other: bias - 2 * v.reshape(bias.shape)}, at_two),
                    unmoved,
                    change,
                )
            )
            yield place, axis, next(biases, None)
            break


def _curves_at_unit_scale(trials: _Trials, table: int) -> bool:
    """If it does not, the model may divide its columns by constants itself."""
    at_zero, tripled = (trials(None, {table: times * trials.tables[table]}) for times in (0, 3))
    change = 3 * (trials.usual - at_zero)
    return not _agree(tripled - at_zero, change, change, 0.1)


def first_layers(scorer: Scorer, inputs: Inputs, row_weights: np.ndarray) -> list[FirstLayer]:
    trials, found = _Trials(scorer, inputs), []
    picks = inputs.spread(max(_BYTES_FOR_UNITS // inputs.row_bytes, 256))
    for table in trials.tables:
        x = np.asarray(jax.tree.leaves(inputs.arrays)[table][inputs.rows[picks]], float)
        for kernel, axis, bias in _readers(trials, table):
            if bias is None and not _curves_at_unit_scale(trials, table):
                continue
            centre = np.zeros(x.shape[1]) if bias is None else np.average(x, 0, row_weights[picks])
            scale = np.sqrt(np.average((x - centre) ** 2, 0, row_weights[picks]))
            constant = scale <= 1e-7 * np.abs(centre)
            found.append(FirstLayer(kernel, axis, bias, centre, np.where(constant, 1, scale)))
    return found


def _output_kernel(trials: _Trials) -> int | None:
    """The scores are linear in it, and without it are the same for every row."""
    for place, leaf in reversed(list(enumerate(trials.leaves))):
        without = trials({place: 0 * leaf})
        change = trials.usual - without
        if _agree(without, without[:1], change - change[:1]) and _agree(
            trials({place: -2 * leaf}), without - 2 * change, change
        ):
            return place
    return None


def _output_bias(trials: _Trials) -> int | None:
    for place, leaf in enumerate(trials.leaves):
        if leaf.size == trials.usual[0].size:
            shift = trials.rng.uniform(1, 2, leaf.shape)
            moved = trials({place: leaf + shift}) - trials.usual
            if _agree(moved, shift.reshape(moved.shape[1:]), shift):
                return place
    return None


def at_null_model(
    scorer: Scorer, inputs: Inputs, layers: list[FirstLayer], null: np.ndarray
) -> Weights:
    """Take the first layers as meant for standardised columns, and give every row `null` scores."""
    trials = _Trials(scorer, inputs)
    weights = scorer.weights._replace(trained=in_users_units(layers, scorer.weights.trained))
    if (kernel := _output_kernel(trials)) is not None:
        weights = _with(weights, {kernel: 0 * trials.leaves[kernel]})
    if (bias := _output_bias(trials)) is not None:
        mean = scorer(inputs.only(inputs.spread(256)), weights).mean(axis=0)
        leaf = _leaves(weights)[bias]
        weights = _with(weights, {bias: leaf + (null - mean).reshape(leaf.shape)})
    return weights
