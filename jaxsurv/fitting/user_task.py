"""Check a likelihood that the user wrote, and make it a task for the solver."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, cast

import jax
import numpy as np
import pandas as pd
from jax import Array

from jaxsurv.data.sample import Sample
from jaxsurv.engine.autodiff import RowLoss, Whole, WholeEvaluation
from jaxsurv.engine.box import Box
from jaxsurv.engine.limits import require_room
from jaxsurv.engine.named_vector import Names
from jaxsurv.engine.parameters import Layout, UserFunction
from jaxsurv.engine.protocols import Block, Curvature
from jaxsurv.engine.rows import MemoryRows
from jaxsurv.engine.runtime.kernels import kernel
from jaxsurv.errors import refuse_rows
from jaxsurv.fitting.saving.probing import coarse_ranges, require_columns_read
from jaxsurv.fitting.task import Task, nudged, probe, require_finite

_REMEDIES = {
    "infinite": "If that is meant, as for an open upper limit, keep it out of the arithmetic: "
    "compute with `jnp.where(jnp.isinf(u), 1.0, u)`, and let a second `jnp.where` give these rows "
    "their own term.",
    "missing": "Fill in the values, or drop these rows.",
    "derivative": "Start away from the edge of a root or a logarithm. A branch that `jnp.where` "
    "discards must be finite too, so give it harmless inputs with a second `jnp.where`.",
}


def function_of_rows(
    name: str,
    function: Callable[..., Any] | None,
    layout: Layout,
    x: np.ndarray,
    columns: Names,
    horizon: float | None = None,
) -> UserFunction:
    """Trace ``function(params, x)`` or, for times up to a `horizon`, ``function(params, t, x)``."""
    examples, ranges = [np.ones(x.shape[1])], coarse_ranges(x)
    if horizon is not None:
        examples.insert(0, np.ones(()))
        ranges = np.vstack([coarse_ranges(np.array([[0], [horizon]])), ranges])
    traced = UserFunction.of(name, function, layout, *examples, columns=columns)
    return replace(traced, ranges=ranges)


def require_every_column(
    function: UserFunction,
    start: np.ndarray,
    x: np.ndarray,
    columns: Names,
    times: np.ndarray | None = None,
) -> None:
    """Raise if the function never reads some column of `x`. `times` are the rows' exit times."""
    # Starting values are often zeros, which switch columns off. So step away, to either side.
    thetas = (nudged(start), 2 * start - nudged(start))

    def evaluate(altered: np.ndarray, rows: np.ndarray) -> np.ndarray:
        if times is None:
            return np.column_stack([function.on_rows(theta, altered) for theta in thetas])
        moments = (times[rows], times[rows] * (rows % 97 + 1) / 98)  # the exit, and before it
        values = [function.on_rows(theta, t, altered) for theta in thetas for t in moments]
        return np.column_stack(values)

    require_columns_read(function.trace.name, evaluate, x, columns)


def _by_row(marks: np.ndarray) -> np.ndarray:
    return np.count_nonzero(marks.reshape(len(marks), -1), axis=1) > 0


def _blame_data(
    bad: np.ndarray, columns: Mapping[str, np.ndarray], what: str, labels: pd.Index
) -> None:
    """Raise if infinite or missing values account for all the `bad` rows."""
    odd = {
        (name, state): rows
        for name, values in columns.items()
        for state, test in (("infinite", np.isinf), ("missing", np.isnan))
        if not (rows := _by_row(test(values))).all()
    }
    if odd and np.any(list(odd.values()), axis=0)[bad].all():
        # Some columns go unread, so take the one that matches best.
        name, state = max(odd, key=lambda key: (odd[key] & bad).sum() / (odd[key] | bad).sum())
        problem = f"{what} is not finite where `{name}` is {state},"
        refuse_rows(bad & odd[name, state], problem, _REMEDIES[state], labels)


@kernel()
def _row_logliks(loss: RowLoss, theta: Array, block: Block) -> Array:
    return loss.by_row(theta, block, None)


@kernel()
def _row_gradients(loss: RowLoss, theta: Array, block: Block) -> Array:
    """In reverse mode, like the gradient: only there does a discarded branch do harm."""

    def alone(theta: Array, row: Block) -> Array:
        return loss.by_row(theta, jax.tree.map(lambda leaf: leaf[..., None], row), None)[0]

    return jax.vmap(jax.grad(alone), (None, -1))(theta, block)


def _require_finite_start(
    point: WholeEvaluation, sample: Sample, name: str, columns: Mapping[str, np.ndarray]
) -> None:
    loss = point.objective.loss
    values = point.rows.map(partial(_row_logliks, loss, point.theta))
    if not np.isfinite(values).all():
        _blame_data(~np.isfinite(values), columns, name, sample.labels)
        require_finite(values, name, sample)
    if np.isfinite(point.gradient).all():
        return
    scores = point.rows.map(partial(_row_gradients, loss, point.theta))
    if (bad := _by_row(~np.isfinite(scores))).any():
        _blame_data(bad, columns, f"The derivative of {name}", sample.labels)
        problem = f"At `init`, the derivative of {name} is NaN or infinite"
        refuse_rows(bad, problem, _REMEDIES["derivative"], sample.labels)


def _score_variance(objective: Whole, sample: Sample, theta: np.ndarray) -> Curvature:
    """Unlike a Hessian away from the optimum, this is never indefinite."""
    apart = cast(MemoryRows, objective.rows)
    apart = replace(apart, units=replace(apart.units, cluster=None))
    squares = apart.score_totals(objective(theta).score_block)
    variance = (squares + squares.T)[: len(theta), : len(theta)] / (2 * sample.mean_weight)
    return Curvature(variance, np.diag(variance))


def user_task(
    objective: Whole,
    sample: Sample,
    layout: Layout,
    start: np.ndarray,
    name: str,
    box: Box | None,
    columns: Mapping[str, np.ndarray] | None = None,
) -> Task:
    """Check a user's likelihood at its starting values, and see which parameters it identifies.

    `columns` are any data that have not been checked for missing and infinite values.
    """
    totals = 2 * sample.clustering[1] * len(start)
    require_room(len(start), "Use fewer parameters, or fewer clusters.", totals)
    if box is not None and box.sides(start).any():  # where a root's slope says nothing
        start = np.where(box.sides(start), nudged(start, box), start)
    rows, point = len(sample.stop), objective(start)
    _require_finite_start(point, sample, name, columns or {})

    reference, aliased = probe(partial(_score_variance, objective, sample), start)
    return Task(
        objective=objective,
        sample=sample,
        names=layout.names,
        terms=dict(layout.terms),
        to_reported=np.eye(len(start)),
        start=start,
        start_point=point,
        effects=None,
        reference=reference,
        aliased=aliased if rows > len(start) else reference.magnitude == 0,
        box=box,
    )
