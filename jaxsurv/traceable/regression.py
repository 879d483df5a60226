"""What traceable regressions share: a design that does not depend on units, and a penalty."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular
from jax.typing import ArrayLike

from jaxsurv.engine import blocks, devices, implicit
from jaxsurv.engine.linalg import full_precision
from jaxsurv.engine.protocols import PyTree
from jaxsurv.engine.runtime.traces import Trace, lifted
from jaxsurv.errors import DataError, require_count
from jaxsurv.losses.recurrences import as_float, working_dtype
from jaxsurv.losses.reduction import nan_unless, usable
from jaxsurv.traceable.solving import Result

Penalty = ArrayLike | Callable[[Array], Array]


class Rows(NamedTuple):
    x: Array  # [n, p]
    offset: Array  # [n]
    weights: Array  # [n]
    outcome: PyTree
    penalty: PyTree  # the [p] ridge, or what a function captures


@dataclass(frozen=True)
class Model:
    """A loss in the linear predictor and in any parameters of the model's own."""

    def loss(self, eta: Array, own: Array, rows: Rows) -> Array:
        raise NotImplementedError

    def start(self, rows: Rows) -> Array:
        return jnp.zeros(0, rows.x.dtype)

    def lengthened(self, outcome: PyTree, rows: int) -> PyTree:
        return blocks.lengthened(outcome, rows)

    def report(self, beta: Array, own: Array, shift: Array, rows: Rows) -> Array:
        """Give the user's parameters. The predictor was centred by taking `shift` off it."""
        return beta


def _unwrapped(values: ArrayLike) -> ArrayLike:
    """JAX would cut 64-bit integers to their last 32 bits. As floats they are only rounded."""
    if isinstance(values, jax.Array | list | tuple):
        return values
    array = np.asarray(values)
    return array.astype(float) if array.dtype.kind in "iu" else array


def read_design(x: ArrayLike, least_columns: int = 1) -> Array:
    """An array on the host stays there, since JAX would compile each step for each new shape."""
    design: PyTree = _unwrapped(x)
    if isinstance(design, np.ndarray) and design.dtype.kind == "f":
        design = design.astype(jax.dtypes.canonicalize_dtype(design.dtype), copy=False)
    else:
        design = as_float(design)
    if design.ndim != 2 or not len(design) or design.shape[1] < least_columns:
        raise DataError(f"`x` has shape {design.shape}. Pass rows by columns.")
    return design if design.dtype == working_dtype(design) else design.astype(working_dtype(design))


def per_row(name: str, values: ArrayLike, like: Array) -> Array:
    xp = np if isinstance(values := _unwrapped(values), np.ndarray) else jnp
    array = xp.asarray(values).astype(like.dtype)
    if array.shape not in ((), (1,), like.shape[:1]):
        raise DataError(f"`{name}` has shape {array.shape}. Pass one number, or {len(like):,}.")
    return xp.broadcast_to(array, like.shape[:1])


@full_precision()
def read_rows(
    x: Array, offset: ArrayLike, weights: Array, outcome: PyTree, penalty: Penalty
) -> tuple[Trace | None, Rows]:
    function, held = (
        lifted("penalty", penalty, jnp.zeros(x.shape[1], x.dtype))
        if callable(penalty)
        else (None, per_row("penalty", penalty, x.T))
    )
    return function, Rows(x, per_row("offset", offset, x), weights, outcome, held)


def padded(model: Model, rows: Rows, *others: PyTree) -> Rows:
    """Outside a trace, add rows of no weight, so that similar cohorts share compiled code."""
    traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves((rows, others)))
    if traced or devices.on_accelerator():
        return rows
    size = blocks.single_size(len(rows.x))
    x, offset = blocks.lengthened((rows.x, rows.offset), size)
    weights: PyTree = blocks.widen(np.asarray(rows.weights), size)
    return Rows(x, offset, weights, model.lengthened(rows.outcome, size), rows.penalty)


class Whitened(NamedTuple):
    """Rows with centred, uncorrelated columns of unit size. Float32 needs no less."""

    rows: Rows
    centre: Array  # [p]
    to_solver: Array  # [p, p]
    to_user: Array  # [p, p]

    @classmethod
    def of(cls, rows: Rows, ridge: bool) -> "Whitened":
        # XLA takes seconds to fold a long constant.
        present = lax.optimization_barrier(rows.weights > 0)[:, None]
        x = jnp.where(present | jnp.isfinite(rows.x), rows.x, 0)
        fixed, count = lax.stop_gradient(x), jnp.maximum(present.sum(), 1)
        # A value that occurs, so that a constant column becomes exactly zero.
        centre = fixed[jnp.argmax(present)]
        centre += jnp.sum((fixed - centre[None]) * present, axis=0) / count
        reach = jnp.max(jnp.abs(fixed - centre[None]) * present, axis=0)
        scale = jnp.where(reach > 0, reach, 1)
        held = lax.stop_gradient(rows.penalty / mean_weight(rows)) if ridge else 0 * scale
        below = jnp.diag(jnp.sqrt(jnp.abs(held)) / scale)
        stacked = jnp.vstack([(fixed - centre[None]) / scale[None] * present, below])
        factor = jnp.linalg.qr(stacked / jnp.sqrt(count), mode="r")
        # What is left of an aliased column is the round-off in the columns that explain it.
        size = jnp.linalg.norm(factor, axis=0) + jnp.abs(centre) / scale / 30
        aliased = (jnp.abs(factor.diagonal()) <= 100 * jnp.finfo(x.dtype).eps * size) & (held == 0)
        identity = jnp.eye(len(scale), dtype=x.dtype)
        factor = jnp.where(jnp.diag(aliased), 1, factor) * scale[None]
        factor = jnp.where(jnp.isfinite(factor).all(), factor, identity)
        to_user = solve_triangular(factor, identity)
        z = (x - centre[None]) @ to_user
        z -= jnp.where(aliased[None], lax.stop_gradient(z), 0)
        return cls(rows._replace(x=z), centre, factor, to_user)

    def loss(self, model: Model, penalty: Trace | None, theta: Array) -> Array:
        rows, (effects, own) = self.rows, jnp.split(theta, [len(self.centre)])
        beta, loss = self.to_user @ effects, model.loss(rows.x @ effects + rows.offset, own, rows)
        extra = rows.penalty @ beta**2 / 2 if penalty is None else penalty(rows.penalty, beta)
        return nan_unless(usable(rows.weights), loss + extra).astype(theta.dtype)


def mean_weight(rows: Rows) -> Array:
    present = jnp.sum(rows.weights > 0)
    return jnp.where(present > 0, rows.weights.sum() / jnp.maximum(present, 1), 1)


@partial(jax.jit, static_argnums=(0, 1, 2))
@full_precision()
def _fit(
    model: Model, penalty: Trace | None, max_iter: int, rows: Rows, init: Array | None
) -> Result:
    def report(theta: Array, data: Whitened) -> Array:
        effects, own = jnp.split(theta, [len(data.centre)])
        beta = data.to_user @ effects
        return model.report(beta, own, data.centre @ beta, data.rows)

    def loss(theta: Array, data: Whitened) -> Array:
        return data.loss(model, penalty, theta)

    data = Whitened.of(rows, ridge=penalty is None)
    effects = jnp.zeros_like(data.centre) if init is None else data.to_solver @ init
    start = jnp.append(effects, model.start(rows))
    sizes = (mean_weight(rows), rows.weights.sum())
    return Result(*implicit.minimise(loss, start, data, max_iter, *sizes, report))


def fit(
    model: Model, penalty: Trace | None, rows: Rows, init: ArrayLike | None, max_iter: int
) -> Result:
    require_count("max_iter", max_iter, 1)
    start = None if init is None else per_row("init", init, rows.x.T)
    result = _fit(model, penalty, max_iter, padded(model, rows, start), start)
    implicit.note_status(result.status)
    return result
