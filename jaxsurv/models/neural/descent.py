"""Epochs of training, which go on until the loss settles, and can resume from a checkpoint."""

import os
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jaxsurv.engine.protocols import PyTree
from jaxsurv.engine.runtime.kernels import kernel
from jaxsurv.engine.runtime.traces import Trace, lifted
from jaxsurv.errors import ConvergenceError
from jaxsurv.models.neural import newton
from jaxsurv.models.neural.batches import Batches
from jaxsurv.models.neural.checkpoints import Carry, Checkpoint, Run
from jaxsurv.models.neural.defaults import Method
from jaxsurv.models.neural.inputs import Inputs
from jaxsurv.models.neural.networks import Network, Weights, is_float, strongly_typed
from jaxsurv.models.neural.objective import Objective
from jaxsurv.models.neural.scorer import Scorer
from jaxsurv.progress import progress_bar

# In steps.
_WINDOW = 100  # over which the training loss is averaged
_PATIENCE = 200
_MOST_STEPS = 50_000
_CATCHING_UP = 600  # after which running statistics have forgotten where they began

_PLATEAUS = 4  # at which the loss has settled; the default rate falls at each
_RATE_CUT = 0.3
_NO_WORSE = 2  # in the log-likelihood of the held-out rows

Validate = Callable[[Weights], float]


def _step(
    network: Network, objective: Objective, optimiser: Any, carry: Carry, batch: tuple, rates: Array
) -> tuple[Carry, Array]:
    """`rates` are that of the events, and a multiple of the optimiser's learning rate."""
    (trained, state), (key, own), (x, targets) = carry.weights, jax.random.split(carry.key), batch

    def loss(trained: PyTree) -> tuple[Array, PyTree]:
        scores, after = network(Weights(trained, state), x, own, True)
        scores = objective.shaped(scores, len(targets.cause))
        return objective.loss(scores, targets, rates[0]), after

    (value, after), gradient = jax.value_and_grad(loss, has_aux=True)(trained)
    # Line searches, as in L-BFGS, need the loss itself.
    extra = {"value": value, "grad": gradient, "value_fn": lambda trained: loss(trained)[0]}
    updates, held = optimiser.update(gradient, carry.optimiser, trained, **extra)
    updates = jax.tree.map(lambda update: rates[1].astype(update.dtype) * update, updates)
    return Carry(Weights(optax.apply_updates(trained, updates), after), held, key), value


@kernel(padded=False)
def _steps(
    step: Trace, captured: list[Array], carry: Carry, batches: tuple, count: Array, rates: Array
) -> tuple[Carry, Array]:
    def advance(at: Array, running: tuple[Carry, Array]) -> tuple[Carry, Array]:
        batch = jax.tree.map(lambda part: part[at], batches)
        carry, value = step(captured, running[0], batch, rates)
        return carry, running[1] + value

    return jax.lax.fori_loop(0, count, advance, (carry, jnp.zeros((), step.result[1].dtype)))


@dataclass(frozen=True)
class Descent:
    scorer: Scorer
    objective: Objective
    batches: Batches
    method: Method
    validate: Validate | None  # gives the loss on the user's validation rows
    validation_mark: PyTree  # by which a checkpoint knows those rows
    users_optimiser: bool
    epochs: int | None
    patience: int | None
    seed: int

    @property
    def _as_told(self) -> bool:
        """With an optimiser and a number of epochs, the user has settled the whole course."""
        return self.users_optimiser and self.epochs is not None

    @property
    def most_epochs(self) -> int:
        if self.epochs is not None:
            return self.epochs
        return newton.MOST_STEPS if self.method.newton else self._epochs_for(_MOST_STEPS, 200)

    def _epochs_for(self, steps: int, least: int) -> int:
        return max(-(-steps // len(self.batches)), least)

    def _first_carry(self, weights: Weights) -> Carry:
        held = jax.tree.map(strongly_typed, self.method.optimiser.init(weights.trained))
        return Carry(weights, held, jax.random.fold_in(jax.random.key(self.seed), 1))

    @cached_property
    def _traced(self) -> tuple[Trace, list[Array]]:
        if self.method.newton is not None:
            return self.method.newton.trace, self.method.newton.captured
        optimiser = optax.with_extra_args_support(self.method.optimiser)
        one = partial(_step, self.scorer.network, self.objective, optimiser)
        carry = self._first_carry(self.method.start)
        return lifted("model", one, carry, self.batches.example(), jnp.ones(2))

    def run(self, checkpoint: str | os.PathLike[str] | None, progress: bool | None) -> Run:
        """A network without validation rows first has a trial run, to learn how long to train."""
        start = self.method.start
        if not self.users_optimiser:
            start = self._with_current_statistics(start)
        held_out = self.method.held_out if self.validate is None else None
        batches, validate = self.batches, self.validate
        if held_out is not None:
            batches = self.batches.only(~held_out)
            validate = self._loss_on(held_out)
        run, file = self._begun(start, validate), None
        if checkpoint is not None:
            file = Checkpoint(checkpoint, self.batches.fingerprint(), self._course())
            file.resume(run, self.most_epochs) if file.path.exists() else file.write(run)
        if run.planned is None:
            self._advance(run, batches, validate, file, progress)
            if held_out is not None and self._has_settled(run):
                planned = self._planned_epochs(run, held_out)
                run = self._begun(start, None)
                run.planned = planned
        if run.planned is not None:
            self._advance(run, self.batches, None, file, progress)
        run.settled = self._has_settled(run)
        if not self._as_told or self._statistics_lag(run):
            run.kept = self._with_current_statistics(run.kept)
        return run

    def _course(self) -> PyTree:
        """Give what the user chose. Nothing computed from the rows will do: a card adds them up in
        any order, so that its last digits differ from run to run.
        """
        trace, captured = self._traced
        code = np.frombuffer(self.scorer.trace.digest + trace.digest, np.uint8)
        optimiser = (
            (captured, self._first_carry(self.scorer.weights)) if self.users_optimiser else ()
        )
        return code, self.scorer.weights, optimiser, np.int64(self.seed), self.validation_mark

    def _begun(self, start: Weights, validate: Validate | None) -> Run:
        run = Run(self._first_carry(start), start, np.random.default_rng(self.seed))
        run.history = [{"train": np.nan} | ({"validation": validate(start)} if validate else {})]
        return run

    def _loss_on(self, rows: np.ndarray) -> Validate:
        inputs = self.batches.inputs.only(rows)
        held_out = self.batches.only(rows)
        targets = held_out.targets

        def validate(weights: Weights) -> float:
            scores = np.zeros((len(rows), *self.objective.shape))
            scores[rows] = self.scorer(inputs, weights)
            return self.objective.evaluate(scores, targets, held_out.event_rate)

        return validate

    def _planned_epochs(self, trial: Run, held_out: np.ndarray) -> int:
        """Go as far as the held-out rows allow. A rate that falls to zero takes twice as long."""
        losses = np.array([record["validation"] for record in trial.history])
        events = np.sum(self.batches.targets.cause[held_out] >= 0)
        no_worse = losses <= losses[trial.best] + _NO_WORSE / events
        return 2 * max(int(np.flatnonzero(no_worse).max(initial=0)), 1)

    def _advance(
        self,
        run: Run,
        batches: Batches,
        validate: Validate | None,
        file: Checkpoint | None,
        progress: bool | None,
    ) -> None:
        most = min(self.most_epochs, run.planned or self.most_epochs)
        with progress_bar(most + 1 - len(run.history), "Training", progress) as bar:
            while (number := len(run.history)) <= most and not self._should_stop(run):
                record = {"train": self._epoch(run, batches)}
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
                run.plateaus += self._ends_a_plateau(run)
                if file is not None:
                    file.write(run)
                bar.set_postfix(record, refresh=False)
                bar.update()

    def _epoch(self, run: Run, batches: Batches) -> float:
        if self.method.newton is not None:
            step = self.method.newton.step(run.carry.weights)
            run.carry, run.settled = run.carry._replace(weights=step.weights), step.settled
            return step.loss
        speed = 1.0 if self.users_optimiser else _RATE_CUT**run.plateaus
        if run.planned is not None:
            speed = 1 - (len(run.history) - 1) / run.planned
        total, rates = 0.0, jnp.asarray(np.array([batches.event_rate, speed]))
        for stack, count in batches.epoch(run.order):
            jax.block_until_ready(total)  # so that stacks do not queue up on the device
            run.carry, value = _steps(*self._traced, run.carry, stack, np.int32(count), rates)
            total = total + value
        return float(total) / len(batches)

    def _ends_a_plateau(self, run: Run) -> bool:
        """Say whether a window has just ended whose loss is hardly below that of the one before."""
        window, done = self._epochs_for(_WINDOW, 1), len(run.history) - 1
        if done % window or done < 2 * window:
            return False
        losses = np.array([record["train"] for record in run.history[-2 * window :]])
        events = np.sum(self.batches.targets.cause >= 0)
        return bool(losses[:window].mean() - losses[window:].mean() < max(0.5 / events, 1e-4))

    def _out_of_patience(self, run: Run) -> bool:
        usual = 10 if self._as_told else self._epochs_for(_PATIENCE, 10)
        return len(run.history) - 1 - run.best >= (self.patience or usual)

    def _has_settled(self, run: Run) -> bool:
        if run.planned is not None:
            return len(run.history) > run.planned
        if self.method.newton is not None:
            return run.settled or self._out_of_patience(run)
        last = [record["train"] for record in run.history[-5:]]  # the first of all is NaN
        round_off = 4 * jnp.finfo(jnp.result_type(float)).eps
        at_rest = len(last) == 5 and np.ptp(last) <= round_off * abs(last[-1])
        return bool(at_rest or run.plateaus >= _PLATEAUS or self._out_of_patience(run))

    def _should_stop(self, run: Run) -> bool:
        return self._out_of_patience(run) if self._as_told else self._has_settled(run)

    def _without_learning(self, carry: Carry, stack: tuple, count: int) -> tuple[Carry, Array]:
        rates = jnp.asarray(np.array([self.batches.event_rate, 0]))
        return _steps(*self._traced, carry, stack, np.int32(count), rates)

    def _with_current_statistics(self, weights: Weights) -> Weights:
        """Let running statistics, as of batch normalisation, catch up with the weights."""
        if not any(map(is_float, jax.tree.leaves(weights.state))):
            return weights
        carry, order, steps = self._first_carry(weights), np.random.default_rng(0), 0
        while steps < _CATCHING_UP:
            for stack, count in self.batches.epoch(order):
                if steps < _CATCHING_UP:
                    carry = jax.block_until_ready(self._without_learning(carry, stack, count)[0])
                    steps += count
        return weights._replace(state=carry.weights.state)

    def _statistics_lag(self, run: Run) -> bool:
        """Say whether the loss is clearly higher in evaluation mode than in training mode."""
        if not any(map(is_float, jax.tree.leaves(run.kept.state))):
            return False
        (stack, count), gaps = next(self.batches.epoch(np.random.default_rng(0))), []
        for at in range(min(count, 16)):
            first = jax.tree.map(partial(np.roll, shift=-at, axis=0), stack)
            training = self._without_learning(run.carry._replace(weights=run.kept), first, 1)[1]
            x, targets = jax.tree.map(lambda part: part[0], first)
            scores = self.scorer(Inputs(x, np.arange(len(targets.cause))), run.kept)
            evaluation = self.objective.evaluate(scores, targets, self.batches.event_rate)
            gaps.append(evaluation - float(training))
        return bool(np.mean(gaps) > 0.02 + 3 * np.std(gaps) / len(gaps) ** 0.5)
