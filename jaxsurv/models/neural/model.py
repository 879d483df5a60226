"""Train models that are too large for Newton's method, with any optax optimiser."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import numpy as np
import optax
import pandas as pd

from jaxsurv.data.given import Column, Numbers
from jaxsurv.data.inputs import gather
from jaxsurv.data.new_rows import Encoder
from jaxsurv.data.outcome.surv import Surv
from jaxsurv.data.sample import Sample, make_design, make_sample
from jaxsurv.data.tables.columns import Table, is_table
from jaxsurv.engine.devices import Choice, chosen_for, require_device_memory
from jaxsurv.engine.linalg import full_precision
from jaxsurv.engine.runtime.indices import require_indices_in_range
from jaxsurv.errors import (
    ConvergenceError,
    ConvergenceWarning,
    DataError,
    quoted,
    require_choice,
    require_count,
    warn,
)
from jaxsurv.fitting.saving.ids import encoder_or_refusal
from jaxsurv.fitting.saving.probing import require_columns_read
from jaxsurv.losses.cox.likelihood import POOLED_TIES
from jaxsurv.losses.hazards import FAMILIES
from jaxsurv.memory import require_memory
from jaxsurv.models.cox.fit import CoxFit
from jaxsurv.models.cox.model import fit_offset_only
from jaxsurv.models.neural.batches import Batches
from jaxsurv.models.neural.defaults import Method, default_method
from jaxsurv.models.neural.descent import Descent
from jaxsurv.models.neural.fit import TrainedModel, column_names
from jaxsurv.models.neural.inputs import Form, Inputs, complete, is_pytree, rejoined
from jaxsurv.models.neural.layers import in_general_position
from jaxsurv.models.neural.networks import Weights, is_float, read_network
from jaxsurv.models.neural.objective import Objective, Targets
from jaxsurv.models.neural.recognition import input_ranges
from jaxsurv.models.neural.scorer import Scorer


def train(
    formula: object,
    data: object = None,
    *,
    model: Callable[..., Any],
    init: Any = None,
    optimizer: Any = None,
    family: str = "cox",
    breaks: Numbers = None,
    ties: str | None = None,
    epochs: int | None = None,
    batch_size: int | None = None,
    validation: object = None,
    patience: int | None = None,
    strata: Column = None,
    weights: Column = None,
    subject: Column = None,
    seed: int = 0,
    progress: bool | None = None,
    state: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
    device: Choice = None,
) -> TrainedModel:
    """Train a neural Cox or discrete-hazard model until its loss settles, in JAX's default dtype.

    Without an `optimizer`, training starts at the null model, unless `init` is already better, and
    its steps are those that standardised columns would get. `model` and its parameters stay in the
    user's units. A model that is linear in its parameters, or has at most 50 and no hidden layer,
    is fitted by Newton's method. A network is trained by Adam; without `validation`, a trial run
    that holds out a fifth of the subjects first chooses how long.

    Args:
        formula, data, strata, weights, subject: as in `cox`; the outcome may have several causes.
            With a `Surv`, `data` may be any pytree of ``[n, ...]`` arrays, such as images beside
            a table. They stay on the host, or on disk if they are memory-mapped.
        model: a module of Flax NNX, Flax Linen or Equinox, which is called as its library calls
            it; or ``fn(params, x)`` for one row, which may also take `key` and `training`. A row's
            output is one number for ``family="cox"``, and otherwise the ``[intervals]`` links of
            the hazard. Competing risks add a last axis for the causes, in their sorted order.
            A function may read a table's columns by name, as in ``x["age"]``, and must read them
            all.
        init: a function's starting `params`, as any pytree, of which the floating-point leaves
            are trained; or a Linen module's variables, which by default are made from `seed`.
        state: what an Equinox module or a function updates by itself. It is passed as `state`,
            and returned after the output.
        optimizer: an optax transformation, which is used as it is, from `init`.
        family: ``"cox"``, or ``"logit"``, ``"cloglog"`` or ``"poisson"`` with `breaks`. With
            competing risks, ``"logit"`` is multinomial, and the others are cause-specific.
            Parts of an interval count as they do by default in `discrete_hazard`.
        ties: ``"efron"`` (the default) or ``"breslow"``, for a Cox model.
        epochs: the most passes over the rows; with an `optimizer`, exactly that many, unless
            `patience` runs out. A run that this cuts short has `converged` false. By default,
            one that does not settle raises `ConvergenceError`.
        batch_size: rows per step; by default all. Cox risk sets are formed within each batch.
        validation: held-out rows, as a table for a formula or else as ``(Surv, covariates)``.
            The parameters of the epoch with the lowest loss on them are kept.
        patience: stop after this many epochs without a better validation loss. The default is 10;
            or 200 steps if that is longer, unless `optimizer` and `epochs` are both given.
        seed: sets the order of the batches, the random keys, and who is held out.
        progress: whether to show a progress bar; by default, on a terminal.
        checkpoint: a file that is rewritten after each epoch. If it exists, the same call goes on
            from it, to the same result.
        device: as in `cox`, but only one. The rows stay on an accelerator if they take under a
            quarter of its free memory.

    Example:
        >>> network = js.train(
        ...     "Surv(days, died) ~ age + albumin",
        ...     cohort,
        ...     model=lambda p, x: jnp.tanh(x @ p["inner"] + p["bias"]) @ p["outer"],
        ...     init={"inner": np.eye(2), "bias": np.zeros(2), "outer": np.zeros(2)},
        ... )

    Reference:
        Kvamme, Borgan and Scheel (2019), JMLR 20(129), 1-30.
    """
    require_choice("family", family, ("cox", *FAMILIES))
    require_choice("ties", ties, (None, *POOLED_TIES) if family == "cox" else (None,))
    require_count("epochs", 1 if epochs is None else epochs, 1)
    require_count("batch_size", 2 if batch_size is None else batch_size, 2)
    require_count("patience", 10 if patience is None else patience, 1)
    if (patience is not None and validation is None) or (family == "cox" and breaks is not None):
        raise DataError("`patience` needs `validation`, and `breaks` needs a discrete `family`.")
    if not isinstance(optimizer, optax.GradientTransformation | None):
        raise DataError("`optimizer` must be made by optax, as in `optax.adam(0.01)`.")
    per_row = {"strata": strata, "weights": weights, "subject": subject}
    form = Form.of(data) if isinstance(formula, Surv) and is_pytree(data) else None
    as_given, inputs, encoder = _read(formula, data, per_row, form, None)
    sample, inputs = rejoined(as_given, inputs)
    objective = Objective.of(sample, family, ties or "efron", breaks)
    causes = sample.kinds_of_event.levels
    size = None if batch_size is None or batch_size >= len(inputs) else batch_size
    if isinstance(device, list | tuple) and len(device) > 1:
        raise DataError("`train` works on one device. Pass one, or write a loop with `js.losses`.")
    with chosen_for(device, len(inputs) * inputs.row_bytes / 4), full_precision():
        targets, event_rate = objective.targets(sample, causes, whole=size is None)
        _require_room(objective, size or len(inputs), inputs.row_bytes)
        inputs, mark = inputs.uploaded(), None
        key, row = jax.random.key(seed), jax.device_put(inputs.take(np.zeros(1, int)))
        with _explained(row, encoder):
            network, start = read_network(model, init, state, row, key, column_names(form, encoder))
            scorer, validate = Scorer(network, objective, start, row), None
        if network.is_function:
            _check_function(scorer, inputs, named=isinstance(formula, str) or is_table(data))
        if validation is not None:
            held_out, own, _ = _read(*_held_out(formula, validation, per_row), form, encoder)
            _require_room(objective, len(own), 0)
            whole, mark = objective.targets(held_out, causes, whole=True), own.fingerprint()
            score, mark = partial(scorer, own.uploaded()), (mark, whole[0])
            validate = partial(_validation_loss, objective, score, *whole)
        batches = Batches(inputs, targets, event_rate, size, not _rows_meet(scorer, inputs))
        if optimizer is None:
            method = default_method(scorer, objective, sample, batches, seed)
        else:
            method = Method(start, optimizer)
        descent = Descent(
            scorer,
            objective,
            batches,
            method,
            validate,
            mark,
            users_optimiser=optimizer is not None,
            epochs=epochs,
            patience=patience,
            seed=seed,
        )
        run = descent.run(checkpoint, progress)
        scorer.weights = run.kept
        cox = _baselines(sample, scorer(inputs), objective.ties) if family == "cox" else ()
    if not run.settled:
        problem = f"The loss had not settled by epoch {descent.most_epochs:,}."
        if epochs is None:
            raise ConvergenceError(
                f"{problem} Pass `validation`, a smaller model, or more `epochs`."
            )
        if optimizer is None:
            warn(f"{problem} Raise `epochs`, or leave it out.", ConvergenceWarning)
    return TrainedModel._of(
        scorer,
        best_epoch=run.best,
        converged=run.settled,
        causes=causes,
        _history=pd.DataFrame(run.history).rename_axis("epoch"),
        _encoder=encoder,
        _encoder_to_save=encoder_or_refusal(encoder, as_given),
        _form=form,
        _ranges=input_ranges(inputs),
        _objective=objective,
        _cox=cox,
        _facts=", ".join(as_given.facts()),
        _notes=sample.notes,
    )


def _rows_meet(scorer: Scorer, inputs: Inputs) -> bool:
    """Say whether one row may affect another: if the model sees the batch, or uses its axis."""
    if not scorer.network.by_row:
        return True
    row = inputs.take(np.array(0))
    try:
        for training in (True, False):
            call = partial(scorer.network.call, key=jax.random.key(0), training=training)
            jax.eval_shape(lambda weights, x, call=call: call(weights, x)[0], scorer.weights, row)
    except NameError:  # the axis is unbound
        return True
    return any(map(is_float, jax.tree.leaves(scorer.weights.state)))


def _check_function(scorer: Scorer, inputs: Inputs, named: bool) -> None:
    """A bare array has the columns that its user put there, so some may be left unread."""
    network, row = scorer.network, inputs.take(np.array(0))

    def one_row(weights: Weights, x: Any) -> Any:
        def call(_: Any) -> Any:
            return network.call(weights, x, jax.random.key(0), False)[0]

        # The function may use the name of the rows' axis, but a batch would hide its indices.
        return jax.vmap(call, axis_name=network.axis)(np.zeros(1))

    require_indices_in_range("model", one_row, scorer.weights, row)
    if named and (names := network.names) is not None:
        weights = in_general_position(scorer.weights)

        def evaluate(rows: np.ndarray, _: np.ndarray) -> np.ndarray:
            return scorer(Inputs.of_design(rows), weights)

        require_columns_read("model", evaluate, inputs.take(np.arange(len(inputs))), names)


@contextmanager
def _explained(row: Any, encoder: Encoder) -> Iterator[None]:
    try:
        yield
    except TypeError as error:
        shapes = jax.tree.map(lambda leaf: list(leaf.shape[1:]), row)
        names = f" ({quoted(encoder.design.names)})" * bool(encoder.width)
        raise DataError(
            f"`model` fails on rows of shape {shapes}{names}: {error}. Check its first layer's "
            "width, and pass any `state` that it needs."
        ) from error


def _read(
    outcome: Any, data: Any, per_row: dict[str, Any], form: Form | None, encoder: Encoder | None
) -> tuple[Sample, Inputs, Encoder]:
    """With an `encoder`, the rows are coded as the training rows were."""
    rows = gather(outcome, None if form else data, per_row, several=True)
    sample = make_sample(rows, merge_times=True)
    if encoder is None:
        design, x = make_design(rows, sample)
        encoder = Encoder.of(design, sample)
    elif form is None:
        x = encoder.design.encode(rows.frame, rows.labels) if rows.matrix is None else rows.matrix  # type: ignore[assignment]
    if form is None:
        return sample, Inputs.of_design(x[:]), encoder
    arrays, labels = form.read(data, Surv=outcome._outcome)
    return sample, complete(arrays, sample.kept, labels), encoder


def _held_out(formula: object, validation: Any, per_row: dict[str, Any]) -> tuple[Any, Any, dict]:
    per_row = dict(per_row)
    subject = per_row.pop("subject")
    if any(value is not None and not isinstance(value, str) for value in per_row.values()):
        raise DataError("With `validation`, give `strata` and `weights` as column names.")
    if isinstance(validation, tuple) == isinstance(formula, str):
        raise DataError(
            "`validation` is a table for a formula, and otherwise `(Surv, covariates)`."
        )
    outcome, data = validation if isinstance(validation, tuple) else (formula, validation)
    if isinstance(subject, str) and is_table(data) and subject in Table(data).names:
        per_row["subject"] = subject
    return outcome, data, per_row


def _require_room(objective: Objective, rows: int, row_bytes: int) -> None:
    """Count the inputs twice, and a score, a loss and a gradient for each output."""
    intervals = f", over {len(objective.edges) - 1:,} intervals," * bool(objective.edges)
    needed = rows * (12.0 * np.prod(objective.shape) + 2.0 * row_bytes)
    remedy = "Pass a `batch_size`, or use fewer `breaks` or rows for `validation`."
    require_memory(needed, f"Training on {rows:,} rows at once{intervals}", remedy)
    require_device_memory(needed, f"training on {rows:,} rows at once{intervals}", remedy)


def _validation_loss(
    objective: Objective,
    score: Callable[[Weights], np.ndarray],
    targets: Targets,
    event_rate: float,
    weights: Weights,
) -> float:
    return objective.evaluate(score(weights), targets, event_rate)


def _baselines(sample: Sample, scores: np.ndarray, ties: str) -> tuple[CoxFit, ...]:
    if not np.isfinite(scores).all():
        raise ConvergenceError(
            "In evaluation mode the network's scores are not finite. Check its running statistics."
        )
    codes, columns = sample.kinds_of_event.codes, scores.reshape(len(scores), -1).T
    fits = tuple(
        fit_offset_only(replace(sample, event=codes == at, causes=None, offset=own.copy()), ties)
        for at, own in enumerate(columns)
    )
    if len(fits) == 1:
        return fits
    # Several causes meet in a product, which takes tied events as `cause_specific` does.
    return tuple(
        replace(
            fit, _fitted=fit._with_rows("A fit").analysed_by(replace(fit._analysis, in_turns=True))
        )
        for fit in fits
    )
