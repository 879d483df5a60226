"""The engine itself, for any per-row log-likelihood."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxsurv.data.inputs import gather
from jaxsurv.data.outcome.surv import Surv
from jaxsurv.data.sample import Sample, make_sample
from jaxsurv.data.tables.columns import Table, floats, is_table, kind_of
from jaxsurv.engine import blocks
from jaxsurv.engine.devices import running_on
from jaxsurv.engine.limits import require_room
from jaxsurv.engine.newton import Curvature
from jaxsurv.engine.parameters import Layout, UserFunction
from jaxsurv.engine.rowwise import RowwiseObjective, RowwisePoint, split_rows
from jaxsurv.errors import DataError, refuse_rows, require_count
from jaxsurv.fitting import inference
from jaxsurv.fitting.fit import Fit
from jaxsurv.fitting.task import DEFAULT_STEPS, Task, probe, require_finite, whole_totals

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

    def __call__(self, theta: Array, row: Any, shared: None) -> Array:
        return self.function(theta, row)


def _by_row(marks: np.ndarray) -> np.ndarray:
    return np.count_nonzero(marks.reshape(len(marks), -1), axis=1) > 0


def _blame_data(bad: np.ndarray, columns: Mapping[str, np.ndarray], what: str, labels: Any) -> None:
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


def _require_finite_start(
    point: RowwisePoint, sample: Sample, name: str, columns: Mapping[str, np.ndarray]
) -> None:
    objective, rows = point.objective, len(sample.stop)
    values = objective.by_row(np.asarray(point.theta), rows)
    if not np.isfinite(values).all():
        _blame_data(~np.isfinite(values), columns, name, sample.labels)
        require_finite(values, name, sample)
    if np.isfinite(point.gradient).all():
        return
    # In reverse mode, like the gradient: only there does a discarded branch do harm.
    slopes = jax.vmap(jax.grad(objective.loglik), (None, -1, None))
    scores = blocks.join((slopes(point.theta, r, objective.shared) for r in objective.rows), rows)
    if (bad := _by_row(~np.isfinite(scores))).any():
        _blame_data(bad, columns, f"The derivative of {name}", sample.labels)
        problem = f"At `init`, the derivative of {name} is NaN or infinite"
        refuse_rows(bad, problem, _REMEDIES["derivative"], sample.labels)


def user_task(
    objective: RowwiseObjective,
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
        squares = whole_totals(objective(theta), replace(sample, cluster=None))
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
        aliased=aliased if rows > len(start) else reference.gross == 0,
    )


def maximum_likelihood(
    loglik: Callable[[Any, Any], Any],
    init: Any,
    data: Any,
    *,
    weights: Any = None,
    counts: Any = None,
    cluster: Any = None,
    penalty: Any = None,
    robust: bool | None = None,
    max_iter: int = DEFAULT_STEPS,
    device: Any = None,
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
        split = split_rows(data, blocks.block_size(len(sample.stop), len(start)))
        objective = RowwiseObjective(_OneRow(function), split, sample.mass)
        columns = {
            jax.tree_util.keystr(path, simple=True, separator=".") or "data": leaf
            for path, leaf in jax.tree_util.tree_leaves_with_path(data)
        }
        task = user_task(objective, sample, layout, start, "`loglik`", columns)
        fit = Fit(
            **inference.estimate(task, None, max_iter, robust, penalty, layout),
            _title="Maximum-likelihood fit",
            _layout=layout,
        )
    facts = [fact for fact in sample.facts() if not fact.startswith("events")]
    return replace(fit, _header=(*fit._header[:-1], ", ".join(facts)))
