"""Train models that are too large for Newton's method, with any optax optimiser."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
from jax import Array

from jaxsurv import losses
from jaxsurv.binning import rank
from jaxsurv.data.given import Column, Numbers
from jaxsurv.data.inputs import gather
from jaxsurv.data.new_rows import Encoder
from jaxsurv.data.sample import Sample, make_design, make_sample
from jaxsurv.engine.linalg import full_precision
from jaxsurv.errors import ConvergenceError, DataError, require_choice, require_count
from jaxsurv.losses.cox.likelihood import POOLED_TIES
from jaxsurv.losses.hazards import FAMILIES
from jaxsurv.memory import require_memory
from jaxsurv.models.cox.model import fit_offset_only
from jaxsurv.models.discrete import cells
from jaxsurv.models.neural.fit import Scorer, TrainedModel
from jaxsurv.progress import progress_bar


class Batch(NamedTuple):
    x: Any
    weights: Any
    event: Any
    event_rate: Any  # over all rows; a batch's own would bias the gradient
    follow_up: Any  # ranks of the times, with strata; risk sets; or spans of intervals


def train(
    formula: object,
    data: object = None,
    *,
    model: Callable[[Any, Any], Any],
    init: Any,
    optimizer: Any = None,
    family: str = "cox",
    breaks: Numbers = None,
    ties: str | None = None,
    epochs: int = 100,
    batch_size: int | None = None,
    validation: object = None,
    patience: int | None = None,
    strata: Column = None,
    weights: Column = None,
    subject: Column = None,
    seed: int = 0,
    progress: bool | None = None,
) -> TrainedModel:
    """Train a log relative risk or a discrete hazard by gradient descent, in JAX's default dtype.

    Args:
        formula, data, strata, weights, subject: as in `cox`.
        model: ``fn(params, x)`` for one ``[p]`` design row. It gives one number for
            ``family="cox"``, and otherwise the ``[intervals]`` links of the hazard.
        init: starting `params`, as any pytree. Leaves that are not floating-point stay fixed.
        optimizer: an optax transformation; by default Adam at a rate of 0.01.
        family: ``"cox"``, or ``"logit"``, ``"cloglog"`` or ``"poisson"`` with `breaks`.
        ties: ``"efron"`` (the default) or ``"breslow"``, for a Cox model.
        epochs: the most passes over the rows.
        batch_size: rows per step; by default all. Cox risk sets are formed within each batch.
        validation: held-out rows, as a table for a formula or else as ``(Surv, covariates)``.
            The parameters of the epoch with the lowest loss on them are kept.
        patience: stop after this many epochs without a better validation loss; 10 by default.
        seed: sets the order of the batches.
        progress: whether to show a progress bar; by default, on a terminal.

    Reference:
        Kvamme, Borgan and Scheel (2019), JMLR 20(129), 1-30.
    """
    require_choice("family", family, ("cox", *FAMILIES))
    require_choice("ties", ties, (None, *POOLED_TIES) if family == "cox" else (None,))
    require_count("epochs", epochs, 1)
    require_count("batch_size", 2 if batch_size is None else batch_size, 2)
    require_count("patience", 10 if patience is None else patience, 1)
    if (patience is not None and validation is None) or (family == "cox" and breaks is not None):
        raise DataError("`patience` needs `validation`, and `breaks` needs a discrete `family`.")
    per_row, ties = {"strata": strata, "weights": weights}, ties or "efron"
    rows = gather(formula, data, per_row | {"subject": subject})
    sample = make_sample(rows, merge_times=True)
    design, matrix = make_design(rows, sample)
    x = matrix[:]
    encoder = Encoder.of(design, sample)
    whole = batch_size is None or batch_size >= len(x)
    training, edges = _arrange(sample, x, family, breaks, whole)
    if edges is not None:
        # A score, a loss and a gradient for each row and interval.
        at_once = len(x) if batch_size is None else min(batch_size, len(x))
        what = f"Training on {at_once:,} rows at once, over {len(edges) - 1:,} intervals,"
        require_memory(
            12 * at_once * len(edges), what, "Pass a `batch_size`, or use fewer `breaks`."
        )
    held_out = None
    if validation is not None:
        held_out = _held_out(formula, validation, per_row, encoder, family, edges)

    structure: Any
    leaves, structure = jax.tree.flatten(init)
    moving = [
        at
        for at, leaf in enumerate(leaves)
        if isinstance(leaf, float) or jnp.issubdtype(getattr(leaf, "dtype", int), jnp.floating)
    ]

    def assemble(values: object) -> Any:
        """The optimiser sees the user's tree, with None for each fixed leaf."""
        updated = dict(zip(moving, jax.tree.leaves(values), strict=True))
        return structure.unflatten([updated.get(at, leaf) for at, leaf in enumerate(leaves)])

    values = structure.unflatten(
        [jnp.asarray(leaf) if at in moving else None for at, leaf in enumerate(leaves)]
    )
    score = partial(_scores, model, () if edges is None else (len(edges) - 1,))

    def loss(values: object, batch: Batch) -> Array:
        return _loss(score(assemble(values), batch.x), batch, family, ties, edges)

    order = np.random.default_rng(seed)
    values, best, history = _descend(
        loss,
        values,
        optimizer or optax.adam(0.01),
        training,
        held_out,
        epochs,
        None if whole else batch_size,
        patience or 10,
        order,
        progress,
    )
    scores = Scorer(score, assemble(values), moving, x[:1])
    cox = fit_offset_only(replace(sample, offset=scores(x)), ties) if family == "cox" else None
    return TrainedModel(
        params=scores.params(),
        best_epoch=best,
        _history=history,
        _scores=scores,
        _encoder=encoder,
        _cox=cox,
        _breaks=edges,
        _family=family,
        _facts=", ".join(sample.facts()),
        _notes=sample.notes,
    )


def _scores(
    model: Callable[[Any, Any], Any], shape: tuple[int, ...], params: Any, x: Array
) -> Array:
    scores = jax.vmap(lambda row: model(params, row))(x)
    if scores.shape[1:] not in (shape, shape or (1,)):
        raise DataError(f"`model` must give shape {shape} for one row; it gave {scores.shape[1:]}.")
    return scores.reshape(len(x), *shape)


def _arrange(
    sample: Sample, x: np.ndarray, family: str, breaks: Numbers, whole: bool
) -> tuple[Batch, np.ndarray | None]:
    sample.require_events()
    if (
        sample.offset is not None
        or sample.cluster is not None
        or (sample.strata and family != "cox")
    ):
        raise DataError("`train` takes no offset or cluster, and strata only for a Cox model.")
    follow_up: Any
    edges = None
    if family != "cox":
        (edges,), follow_up = cells.place(sample, breaks, family == "poisson", "full", None, True)
    elif whole:
        follow_up = losses.risk_sets(sample.stop, sample.event, sample.start, sample.strata_codes)
    else:
        # Ranks survive the cut to 32 bits; the times themselves may not.
        ranks = rank(np.r_[sample.stop, [] if sample.start is None else sample.start])[1]
        start = None if sample.start is None else ranks[len(x) :]
        follow_up = {"time": ranks[: len(x)], "start": start, "strata": sample.strata_codes}
    share = np.average(sample.event, weights=sample.mass)
    return jax.device_put(Batch(x, sample.mass, sample.event, share, follow_up)), edges


def _held_out(
    formula: object,
    validation: object,
    per_row: dict[str, Any],
    encoder: Encoder,
    family: str,
    edges: Any,
) -> Batch:
    if any(value is not None and not isinstance(value, str) for value in per_row.values()):
        raise DataError("With `validation`, give `strata` and `weights` as column names.")
    if isinstance(validation, tuple) == isinstance(formula, str):
        raise DataError(
            "`validation` is a table for a formula, and otherwise `(Surv, covariates)`."
        )
    outcome, data = validation if isinstance(validation, tuple) else (formula, validation)
    rows = gather(outcome, data, per_row)
    x = (
        rows.matrix[:]
        if rows.matrix is not None
        else encoder.design.encode(rows.frame, rows.labels)
    )
    return _arrange(make_sample(rows, merge_times=True), x, family, edges, whole=True)[0]


def _loss(scores: Array, batch: Batch, family: str, ties: str, edges: np.ndarray | None) -> Array:
    """Give the loss per event, so that one learning rate suits any size of batch."""
    weights, sets = batch.weights, batch.follow_up
    if edges is None:
        sets = losses.risk_sets(event=batch.event, **sets) if isinstance(sets, dict) else sets
        total = losses.cox(scores, sets, weights, ties)
    else:
        events, size = cells.expand(sets, jnp.asarray(np.diff(edges) ** (family == "poisson")))
        arguments = (scores, events.T, size.T, weights[:, None])
        total = (
            losses.poisson_hazard(*arguments)
            if family == "poisson"
            else losses.binomial_hazard(*arguments, link=family)
        )
    return total / (jnp.sum(weights) * batch.event_rate)


@full_precision()
def _descend(
    loss: Callable[[Any, Batch], Array],
    values: object,
    optimizer: Any,
    training: Batch,
    held_out: Batch | None,
    epochs: int,
    batch_size: int | None,
    patience: int,
    order: np.random.Generator,
    progress: bool | None,
) -> tuple[Any, int, pd.DataFrame]:
    optimizer = optax.with_extra_args_support(optimizer)

    def step(carry: tuple[object, object], batch: Batch) -> tuple[tuple[Any, Any], Array]:
        values, state = carry
        value, gradient = jax.value_and_grad(loss)(values, batch)
        # Line searches, as in L-BFGS, need the loss itself.
        extra = {"value": value, "grad": gradient, "value_fn": lambda values: loss(values, batch)}
        updates, state = optimizer.update(gradient, state, values, **extra)
        return (optax.apply_updates(values, updates), state), value

    @jax.jit
    def epoch(
        carry: tuple[object, object], data: Batch, picks: Array | None
    ) -> tuple[tuple[Any, Any], Array]:
        if picks is None:
            return step(carry, data)

        def on_rows(carry: tuple[object, object], rows: Array) -> tuple[tuple[Any, Any], Array]:
            return step(carry, jax.tree.map(lambda part: part[rows] if part.ndim else part, data))

        carry, seen = jax.lax.scan(on_rows, carry, picks)
        return carry, seen.mean()

    evaluate, rows = jax.jit(loss), len(training.x)
    carry, best, kept, records = (values, optimizer.init(values)), 0, values, {}
    lowest = np.inf if held_out is None else float(evaluate(values, held_out))
    records[0] = {"train": np.nan} | ({} if held_out is None else {"validation": lowest})
    with progress_bar(epochs, "Training", progress) as bar:
        for number in range(1, epochs + 1):
            # The rows left over differ from epoch to epoch.
            picks = None
            if batch_size is not None:
                picks = order.permutation(rows)[: rows - rows % batch_size].reshape(-1, batch_size)
            carry, value = epoch(carry, training, picks)
            record = records[number] = {"train": float(value)}
            if not (
                np.isfinite(record["train"])
                and all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(carry[0]))
            ):
                raise ConvergenceError(
                    f"Training diverged in epoch {number}. Lower the learning rate, "
                    "and scale the covariates."
                )
            if held_out is not None:
                record["validation"] = float(evaluate(carry[0], held_out))
            if held_out is None or record["validation"] < lowest:
                best, kept, lowest = number, carry[0], record.get("validation", np.inf)
            bar.set_postfix(record, refresh=False)
            bar.update()
            if number - best >= patience:
                break
    return kept, best, pd.DataFrame.from_dict(records, orient="index").rename_axis("epoch")
