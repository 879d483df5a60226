"""The engine itself, for any per-row log-likelihood."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, cast

import jax
import numpy as np
import pandas as pd
from jax import Array

from jaxsurv.data.given import Column
from jaxsurv.data.inputs import gather
from jaxsurv.data.outcome.surv import Surv
from jaxsurv.data.sample import Sample, make_sample
from jaxsurv.data.tables.columns import Table, floats, is_table, kind_of
from jaxsurv.engine import blocks
from jaxsurv.engine.autodiff import RowLoss, Whole, WholeEvaluation
from jaxsurv.engine.devices import Choice, running_on
from jaxsurv.engine.limits import require_room
from jaxsurv.engine.parameters import Layout, UserFunction
from jaxsurv.engine.protocols import Block, Curvature, PyTree
from jaxsurv.engine.rows import MemoryRows
from jaxsurv.engine.runtime.kernels import kernel
from jaxsurv.errors import DataError, refuse_rows, require_count
from jaxsurv.fitting import inference
from jaxsurv.fitting.fit import Fit
from jaxsurv.fitting.handover import units_of
from jaxsurv.fitting.penalty_option import PenaltyOption
from jaxsurv.fitting.task import DEFAULT_STEPS, Task, probe, require_finite

_REMEDIES = {
    "infinite": "If that is meant, as for an open upper limit, keep it out of the arithmetic: "
    "compute with `jnp.where(jnp.isinf(u), 1.0, u)`, and let a second `jnp.where` give these rows "
    "their own term.",
    "missing": "Fill in the values, or drop these rows.",
    "derivative": "Start away from the edge of a root or a logarithm. A branch that `jnp.where` "
    "discards must be finite too, so give it harmless inputs with a second `jnp.where`.",
}


@dataclass(frozen=True)
class _OneRow:
    function: UserFunction

    def __call__(self, theta: Array, row: PyTree, shared: None) -> Array:
        return self.function(theta, row)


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


def user_task(
    objective: Whole,
    sample: Sample,
    layout: Layout,
    start: np.ndarray,
    name: str,
    columns: Mapping[str, np.ndarray] | None = None,
) -> Task:
    """Check a user's likelihood at its starting values, and see which parameters it identifies.

    `columns` are any data that have not been checked for missing and infinite values.
    """
    totals = 2 * sample.clustering[1] * len(start)
    require_room(len(start), "Use fewer parameters, or fewer clusters.", totals)
    rows, point = len(sample.stop), objective(start)
    _require_finite_start(point, sample, name, columns or {})

    def spread(theta: np.ndarray) -> Curvature:
        # Unlike a Hessian away from the optimum, the scores' variance is never indefinite.
        apart = cast(MemoryRows, objective.rows)
        apart = replace(apart, units=replace(apart.units, cluster=None))
        squares = apart.score_totals(objective(theta).score_block)
        variance = (squares + squares.T)[: len(theta), : len(theta)] / (2 * sample.mean_weight)
        return Curvature(variance, np.diag(variance))

    reference, aliased = probe(spread, start)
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
    )


def maximum_likelihood(
    loglik: Callable[[Any, Any], Any],
    init: Any,
    data: Any,
    *,
    weights: Column = None,
    counts: Column = None,
    cluster: Column = None,
    penalty: PenaltyOption = None,
    robust: bool | None = None,
    max_iter: int = DEFAULT_STEPS,
    device: Choice = None,
) -> Fit:
    """Maximise any log-likelihood that is a sum over independent rows.

    Args:
        loglik: ``fn(params, row)``, written with ``jax.numpy``, giving one row's log-likelihood.
        init: starting `params`, as any pytree of numbers and arrays.
        data: a pytree of ``[n, ...]`` arrays, of which `row` is a slice; or a table, and then
            `row` is a dict of its numeric columns. Infinite and missing values reach `loglik`.
        weights, counts, cluster, penalty, robust, max_iter, device: as in `cox`.

    Returns:
        A fit with `params` in the form of `init`. It has no null model, so its `tests` are NaN;
        use `wald` or `compare`. Every row counts as an event.

    Reference:
        White (1982), Econometrica 50, 1-25.
    """
    require_count("max_iter", max_iter)
    per_row = {"weights": weights, "counts": counts, "cluster": cluster}
    if is_table(data) and not isinstance(data, dict):
        table = Table(data)
        per_row = {k: table[v] if isinstance(v, str) else v for k, v in per_row.items()}
        whole = {name: table[name] for name in table.names}
        data = {
            name: column.to_numpy() if column.dtype in (np.int64, bool) else floats(column)
            for name, column in whole.items()
            if kind_of(column) == "number"
        }
    elif isinstance(data, dict):
        per_row = {k: Table(data)[v] if isinstance(v, str) else v for k, v in per_row.items()}
    data = jax.tree.map(
        np.asarray, data, is_leaf=lambda n: isinstance(n, list) and np.isscalar(n[0])
    )
    leaves = jax.tree.leaves(data)
    if len({leaf.shape[:1] for leaf in leaves}) != 1 or any(
        a.dtype.kind not in "biuf" or not a.ndim for a in leaves
    ):
        shapes = jax.tree.map(lambda leaf: f"{leaf.dtype}{list(leaf.shape)}", data)
        raise DataError(
            f"`data` must hold numeric arrays with the same number of rows; got {shapes}."
        )
    sample = make_sample(gather(Surv(np.zeros(len(leaves[0]))), None, per_row), merge_times=False)
    data = jax.tree.map(
        lambda a: a[sample.kept].astype(float if a.dtype.kind == "f" else a.dtype), data
    )
    robust = sample.wants_sandwich(robust)
    layout, start = Layout.of(init)
    with running_on(device):
        function = UserFunction.of("loglik", loglik, layout, jax.tree.map(lambda a: a[0], data))
        size = blocks.block_size(len(sample.stop), len(start))
        objective = Whole(
            RowLoss(_OneRow(function)), MemoryRows.of(None, data, units_of(sample), size)
        )
        columns = {
            jax.tree_util.keystr(path, simple=True, separator=".") or "data": leaf
            for path, leaf in jax.tree_util.tree_leaves_with_path(data)
        }
        task = user_task(objective, sample, layout, start, "`loglik`", columns)
        fit = inference.estimate(task, None, max_iter, robust, penalty, layout)
    facts = [fact for fact in sample.facts() if not fact.startswith("events")]
    return replace(fit, _header=(*fit._header[:-1], ", ".join(facts)))
