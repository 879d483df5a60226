"""A network in evaluation mode, on any number of rows."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsurv.engine import blocks, devices
from jaxsurv.engine.protocols import PyTree
from jaxsurv.engine.runtime.kernels import kernel
from jaxsurv.engine.runtime.traces import Trace
from jaxsurv.models.neural.inputs import Inputs
from jaxsurv.models.neural.networks import Network, Weights
from jaxsurv.models.neural.objective import Objective

# A network's activations may be a thousand times its inputs.
_INPUT_BYTES = 1 << 20


def _evaluated(network: Network, objective: Objective, weights: Weights, row: PyTree) -> Array:
    return objective.shaped(network(weights, row, jax.random.key(0), False)[0], 1)[0]


@kernel()
def _score_rows(trace: Trace, weights: Weights, rows: PyTree) -> Array:
    return jax.vmap(partial(trace, weights))(rows)


def is_key(leaf: Any) -> bool:
    return jax.dtypes.issubdtype(getattr(leaf, "dtype", int), jax.dtypes.prng_key)


class Scorer:
    """It keeps the precision, and the meaning, that the function had in training."""

    def __init__(
        self, network: Network, objective: Objective, weights: Weights, row: PyTree
    ) -> None:
        self.trace = Trace("model", partial(_evaluated, network, objective), weights, row)
        self.network, self.weights, self.devices = network, weights, devices.addresses()

    def __call__(self, inputs: Inputs, weights: Weights | None = None) -> np.ndarray:
        with devices.back_on(self.devices):
            return self._scores(inputs, weights or self.weights)

    def _scores(self, inputs: Inputs, weights: Weights) -> np.ndarray:
        room = devices.cells_at_once() // 2 if devices.on_accelerator() else _INPUT_BYTES
        most = 1 << max(room // inputs.row_bytes, 1).bit_length() - 1
        size, count = min(most, blocks.block_size(len(inputs), 1)), len(inputs)
        scores, examples = np.empty((count, *self.trace.result.shape)), self.trace.examples[1]
        with jax.enable_x64(self.trace.x64):
            for begin in range(0, count, size):
                picks = np.minimum(np.arange(begin, begin + size), count - 1)
                rows = inputs.for_kernels(picks[:, None])
                rows = jax.tree.map(lambda own, like: own.astype(like.dtype), rows, examples)
                found = _score_rows(self.trace, weights, rows)
                scores[begin : begin + size] = np.asarray(found)[: count - begin]
        return scores

    def __getstate__(self) -> dict[str, Any]:
        # The trace comes first, because it can explain what does not pickle.
        held = jax.tree.map(lambda leaf: leaf if is_key(leaf) else np.asarray(leaf), self.weights)
        return vars(self) | {"weights": held}

    def __setstate__(self, state: dict[str, Any]) -> None:
        with jax.enable_x64(state["trace"].x64), devices.back_on(state["devices"]):
            vars(self).update(state, weights=jax.tree.map(jnp.asarray, state["weights"]))
