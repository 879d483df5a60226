"""The engine itself, for any per-row log-likelihood."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsurv.binning import bucket
from jaxsurv.data.given import Column
from jaxsurv.data.inputs import gather
from jaxsurv.data.outcome.surv import Surv
from jaxsurv.data.sample import Sample, make_sample
from jaxsurv.data.tables.columns import Table, floats, is_table, kind_of
from jaxsurv.data.tables.groups import level_labels
from jaxsurv.engine import blocks
from jaxsurv.engine.autodiff import RowLoss, Whole
from jaxsurv.engine.devices import Choice, on_accelerator, running_on
from jaxsurv.engine.parameters import Layout, UserFunction
from jaxsurv.engine.protocols import PyTree
from jaxsurv.engine.rows import MemoryRows
from jaxsurv.engine.runtime.kernels import kernel
from jaxsurv.errors import DataError, require_count
from jaxsurv.fitting import inference
from jaxsurv.fitting.bounds_option import BoundsOption, read_bounds
from jaxsurv.fitting.engine_rows import units_of
from jaxsurv.fitting.finer_rules import require_accurate_integrals
from jaxsurv.fitting.fit import Fit
from jaxsurv.fitting.penalty_option import PenaltyOption
from jaxsurv.fitting.task import DEFAULT_STEPS, nudged
from jaxsurv.fitting.user_task import user_task
from jaxsurv.memory import require_memory


@dataclass(frozen=True)
class _OneRow:
    function: UserFunction

    def __call__(self, theta: Array, row: PyTree, shared: None) -> Array:
        return self.function(theta, row)


def _require_arguments(loglik: Any, grouped: bool) -> None:
    try:
        inspect.signature(loglik).bind(*range(2 + grouped))
    except ValueError:  # it has no signature to read
        return
    except TypeError:
        raise DataError(
            "`loglik` must be a function of `(params, row)` or, with `groups`, of `(params, rows, "
            "present)`."
        ) from None


def _of_group(loglik: Callable[..., Any], params: PyTree, group: tuple[PyTree, Array]) -> Array:
    if jnp.ndim(total := loglik(params, *group)):
        raise DataError("It must give one number for a group: `jnp.sum(terms, where=present)`.")
    return total


def _in_groups(sample: Sample, data: PyTree) -> tuple[Sample, tuple[PyTree, np.ndarray]]:
    """Give a sample of the groups, and their ``[groups, longest, ...]`` rows with a mask."""
    assert sample.strata is not None
    codes, labels = sample.strata.codes, level_labels(sample.strata.levels)
    sizes, order = np.bincount(codes), np.argsort(codes, kind="stable")
    row_bytes = 9 + 3 * sum(leaf[:1].nbytes for leaf in jax.tree.leaves(data))
    require_memory(
        float(row_bytes * len(sizes) * sizes.max()),
        f"Padding {len(sizes):,} groups to the {sizes.max():,} rows of the longest",
        "Pass fewer columns, or split or leave out the largest groups.",
    )
    place = np.arange(sizes.max())
    present = place < sizes[:, None]
    rows = order[(np.cumsum(sizes) - sizes)[:, None] + place * present]
    shared = {"weights": sample.weights, "counts": sample.counts, "cluster": sample.clustering[0]}
    for name, values in shared.items():
        if values is not None and (values != values[rows[codes, 0]]).any():
            raise DataError(f"`{name}` changes within a group. Give each of `groups` one value.")
    first = np.zeros(len(codes), bool)
    first[rows[:, 0]] = True
    # A sample keeps its rows in input order.
    by_input = np.argsort(rows[:, 0])
    whole = replace(
        sample.take(first), strata=None, index=labels[by_input], kept=np.ones(len(sizes), bool)
    )
    return whole, (jax.tree.map(lambda leaf: leaf[rows[by_input]], data), present[by_input])


@kernel()
def _one_group(function: UserFunction, theta: Array, group: PyTree) -> Array:
    return function(theta, group)


def _require_masking(function: UserFunction, theta: np.ndarray, data: PyTree) -> None:
    """Pad a short group with another's rows, which must make no difference."""
    rows, present = data
    short, long = (pick(present.sum(axis=1)) for pick in (np.argmin, np.argmax))
    own = jax.tree.map(lambda leaf: leaf[short], rows)
    mixed = jax.tree.map(lambda leaf: np.where(present[short], leaf[short].T, leaf[long].T).T, rows)
    one, other = (_one_group(function, theta, (part, present[short])) for part in (own, mixed))
    if abs(one - other) > 1e-9 * abs(one):
        raise DataError(
            "`loglik` counts the rows that pad a group. Mask them, as in "
            "`jnp.sum(terms, where=present)`."
        )


def maximum_likelihood(
    loglik: Callable[..., Any],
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
    bounds: BoundsOption = None,
    groups: Column = None,
) -> Fit:
    """Maximise any log-likelihood that is a sum over independent rows, or groups of rows.

    Args:
        loglik: ``fn(params, row)``, written with ``jax.numpy``, giving one row's log-likelihood.
        init: starting `params`, as any pytree of numbers and arrays.
        data: a pytree of ``[n, ...]`` arrays, of which `row` is a slice; or a table, and then
            `row` is a dict of its numeric columns. Infinite and missing values reach `loglik`.
        weights, counts, cluster, penalty, robust, max_iter, device: as in `cox`.
        bounds: limits by name, as in ``{"share": (0, 1), "beta": (None, 0)}``, or one pair for
            all. Intervals keep within them, and an estimate that lies on one says so.
        groups: labels of rows that share one likelihood, as for a random effect. `loglik` is then
            ``fn(params, rows, present)``: each group is padded to the longest, and the boolean
            `present` marks its real rows. Weights, counts and clusters apply to whole groups.

    Returns:
        A fit with `params` in the form of `init`. It has no null model, so its `tests` are NaN;
        use `wald` or `compare`. Every row, or group, counts as an event.

    Example:
        >>> def loglik(rate, row):
        ...     return row["event"] * jnp.log(rate) - rate * row["days"]
        >>> exponential = js.maximum_likelihood(loglik, 0.01, trial, bounds=(0, None))

    Reference:
        White (1982), Econometrica 50, 1-25.
    """
    require_count("max_iter", max_iter)
    _require_arguments(loglik, groups is not None)
    per_row = {"weights": weights, "counts": counts, "cluster": cluster, "strata": groups}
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
    facts = [fact for fact in sample.facts() if not fact.startswith("events")]
    if groups is not None:
        sample, data = _in_groups(sample, data)
        loglik = partial(_of_group, loglik)
    robust = sample.wants_sandwich(robust)
    layout, start = Layout.of(init)
    box, start = read_bounds(bounds, layout, start)
    with running_on(device, sum(leaf.size for leaf in leaves)):
        function = UserFunction.of("loglik", loglik, layout, jax.tree.map(lambda a: a[0], data))
        size = blocks.block_size(len(sample.stop), len(start))
        if groups is not None:
            _require_masking(function, nudged(start, box), data)
            rows = blocks.rows_at_once(len(start) ** 2) if on_accelerator() else 8192
            size = min(size, max(bucket(rows // data[1].shape[1]), 8), bucket(len(sample.stop), 64))
        objective = Whole(
            RowLoss(_OneRow(function)), MemoryRows.of(None, data, units_of(sample), size)
        )
        columns = {
            jax.tree_util.keystr(path, simple=True, separator=".") or "data": leaf
            for path, leaf in jax.tree_util.tree_leaves_with_path(
                data if groups is None else data[0]
            )
        }
        task = user_task(objective, sample, layout, start, "`loglik`", box, columns)
        fit = inference.estimate(task, None, max_iter, robust, penalty, layout)
        require_accurate_integrals(
            fit, function, lambda finer: replace(objective, loss=RowLoss(_OneRow(finer)))
        )
    notes = tuple(note.replace("strata:", "groups:") for note in fit._notes)
    header = (*fit._header[:-1], ", ".join(facts).replace("strata", "groups"))
    return replace(fit, _header=header, _notes=notes)
