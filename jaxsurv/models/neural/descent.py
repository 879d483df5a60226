"""Epochs of gradient descent, which can stop early, and resume from a checkpoint."""

import os
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jaxsurv.engine.protocols import PyTree
from jaxsurv.engine.runtime.kernels import kernel
from jaxsurv.engine.runtime.traces import Trace, lifted
from jaxsurv.errors import ConvergenceError, ConvergenceWarning, DataError, warn
from jaxsurv.models.neural.checkpoints import Carry, Checkpoint, Run
from jaxsurv.models.neural.inputs import Inputs
from jaxsurv.models.neural.networks import Network, Weights, is_float, strongly_typed
from jaxsurv.models.neural.objective import Objective, Targets
from jaxsurv.progress import progress_bar

_BYTES_AT_ONCE = 1 << 24  # of batches that go to the device together
_SETTLED = 1000  # steps, after which running statistics have forgotten where they began
_LAGGING = (
    "In evaluation mode the loss is {:.2f} an event higher than in training mode, so the running "
    "statistics lag behind the weights and predictions suffer. Take more steps, lower the "
    "momentum of batch normalisation, or scale the covariates."
)


def _step(
    network: Network, objective: Objective, optimiser: Any, carry: Carry, batch: tuple, rate: Array
) -> tuple[Carry, Array]:
    (trained, state), (key, own), (x, targets) = carry.weights, jax.random.split(carry.key), batch

    def loss(trained: PyTree) -> tuple[Array, PyTree]:
        scores, after = network(Weights(trained, state), x, own, True)
        return objective.loss(objective.shaped(scores, len(targets.cause)), targets, rate), after

    (value, after), gradient = jax.value_and_grad(loss, has_aux=True)(trained)
    # Line searches, as in L-BFGS, need the loss itself.
    extra = {"value": value, "grad": gradient, "value_fn": lambda trained: loss(trained)[0]}
    updates, held = optimiser.update(gradient, carry.optimiser, trained, **extra)
    return Carry(Weights(optax.apply_updates(trained, updates), after), held, key), value


@kernel()
def _steps(
    step: Trace, captured: list[Array], carry: Carry, batches: tuple, count: Array, rate: Array
) -> tuple[Carry, Array]:
    def advance(at: Array, running: tuple[Carry, Array]) -> tuple[Carry, Array]:
        batch = jax.tree.map(lambda part: part[at], batches)
        carry, value = step(captured, running[0], batch, rate)
        return carry, running[1] + value

    return jax.lax.fori_loop(0, count, advance, (carry, jnp.zeros((), step.result[1].dtype)))


class Batches:
    """The training rows. Only a few batches are on the device at any time."""

    def __init__(self, inputs: Inputs, targets: Targets, size: int | None) -> None:
        self.inputs, self.targets, self.size, self._whole = inputs, targets, size, None
        if size is None:
            rows = inputs.take(np.arange(len(inputs))[None])
            self._whole = jax.device_put((rows, jax.tree.map(lambda part: part[None], targets)))

    def __len__(self) -> int:
        return 1 if self.size is None else len(self.inputs) // self.size

    def _take(self, picks: np.ndarray) -> tuple:
        return self.inputs.take(picks), jax.tree.map(lambda part: part[picks], self.targets)

    def example(self) -> tuple:
        return jax.tree.map(lambda p: p[0], self._whole or self._take(np.arange(self.size)[None]))  # type: ignore[arg-type]

    def epoch(self, order: np.random.Generator) -> Iterator[tuple[tuple, int]]:
        """Yield stacks of batches, padded to one shape, and how many of each are real."""
        if self.size is None:
            yield self._whole, 1  # type: ignore[misc]
            return
        # The rows left over differ from epoch to epoch.
        count = len(self.inputs) // self.size
        picks = order.permutation(len(self.inputs))[: count * self.size].reshape(count, -1)
        most = min(max(_BYTES_AT_ONCE // (self.size * (self.inputs.row_bytes + 64)), 1), count)
        most = -(-count // -(-count // most))
        for begin in range(0, count, most):
            places = np.minimum(np.arange(begin, begin + most), count - 1)
            yield self._take(picks[places]), min(most, count - begin)

    def fingerprint(self) -> PyTree:
        spacing = -(-len(self.inputs) * self.inputs.row_bytes // _BYTES_AT_ONCE)
        return self.targets, self.inputs.take(np.arange(0, len(self.inputs), spacing))


def descend(
    network: Network,
    objective: Objective,
    weights: Weights,
    optimiser: Any,
    batches: Batches,
    event_rate: float,
    validate: Callable[[Weights], float] | None,
    evaluate: Callable[[Weights, tuple], float],
    *,
    epochs: int,
    patience: int,
    seed: int,
    checkpoint: str | os.PathLike[str] | None,
    progress: bool | None,
) -> Run:
    """`validate` and `evaluate` give the loss in evaluation mode: held out, and on a batch."""
    if not isinstance(optimiser, optax.GradientTransformation):
        raise DataError("`optimizer` must be made by optax, as in `optax.adam(0.01)`.")
    optimiser, rate = optax.with_extra_args_support(optimiser), strongly_typed(event_rate)
    held = jax.tree.map(strongly_typed, optimiser.init(weights.trained))
    key = jax.random.fold_in(jax.random.key(seed), 1)
    run = Run(Carry(weights, held, key), weights, np.random.default_rng(seed))
    one = partial(_step, network, objective, optimiser)
    step, captured = lifted("model", one, run.carry, batches.example(), rate)
    run.history = [{"train": np.nan} | ({"validation": validate(weights)} if validate else {})]
    if checkpoint is not None:
        first = np.float32(run.history[0].get("validation", 0))
        start = (np.frombuffer(step.digest, np.uint8), captured, run.carry, first)
        file = Checkpoint(checkpoint, batches.fingerprint(), start)
        file.resume(run, epochs) if file.path.exists() else file.write(run)
    with progress_bar(epochs + 1 - len(run.history), "Training", progress) as bar:
        while (number := len(run.history)) <= epochs and number - 1 - run.best < patience:
            total, steps = 0.0, 0
            for stack, count in batches.epoch(run.order):
                jax.block_until_ready(total)  # so that stacks do not queue up on the device
                run.carry, value = _steps(step, captured, run.carry, stack, np.int32(count), rate)
                total, steps = total + value, steps + count
            record = {"train": float(total) / steps}
            reached = [record["train"], *jax.tree.leaves(run.carry.weights.trained)]
            if not all(np.isfinite(leaf).all() for leaf in reached):
                raise ConvergenceError(
                    f"Training diverged in epoch {number}. Lower the learning rate, "
                    "and scale the covariates."
                )
            record |= {"validation": validate(run.carry.weights)} if validate else {}
            lowest = np.nan_to_num(run.history[run.best].get("validation", np.inf), nan=np.inf)
            if record.get("validation", -np.inf) < lowest:
                run.best, run.kept = number, run.carry.weights
            run.history.append(record)
            if checkpoint is not None:
                file.write(run)
            bar.set_postfix(record, refresh=False)
            bar.update()
    if run.best * len(batches) < _SETTLED and any(map(is_float, jax.tree.leaves(run.kept.state))):
        (stack, count), gaps = next(batches.epoch(np.random.default_rng(0))), []
        for at in range(min(count, 16)):
            first = jax.tree.map(partial(np.roll, shift=-at, axis=0), stack)
            carry = run.carry._replace(weights=run.kept)
            training = _steps(step, captured, carry, first, np.int32(1), rate)[1]
            gaps.append(
                evaluate(run.kept, jax.tree.map(lambda part: part[0], first)) - float(training)
            )
        if (gap := np.mean(gaps)) > 0.02 + 3 * np.std(gaps) / len(gaps) ** 0.5:
            warn(_LAGGING.format(gap), ConvergenceWarning)
    return run
