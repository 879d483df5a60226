"""An objective for independent rows, from the log-likelihood of one of them."""

from collections.abc import Callable, Iterator
from copy import copy
from functools import cached_property, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsurv.engine import blocks
from jaxsurv.engine.devices import put_rows
from jaxsurv.engine.newton import Curvature
from jaxsurv.engine.row_kernel import row_kernel

# loglik(theta, row, shared) for one row. It is a static argument under jit.
RowLoglik = Callable[[Array, Any, Any], Array]
_kernel = partial(jax.jit, static_argnums=0)


@_kernel
def _by_row(loglik: RowLoglik, theta: Array, rows: Any, shared: Any) -> Array:
    return jax.vmap(loglik, (None, -1, None))(theta, rows, shared)


def _loss(loglik: RowLoglik, theta: Array, rows: Any, weight: Array, shared: Any) -> Array:
    return -jnp.sum(weight * _by_row(loglik, theta, rows, shared))


_value_and_gradient = row_kernel(2, 3)(jax.value_and_grad(_loss, argnums=1))
_scores = _kernel(jax.jacfwd(_by_row, argnums=1))


@row_kernel(2, 3)
def _hessian(loglik: RowLoglik, theta: Array, rows: Any, weight: Array, shared: Any) -> Array:
    if hasattr(loglik, "block_hessian"):  # a model that knows a cheaper arrangement
        return loglik.block_hessian(theta, rows, weight)
    return jax.jacfwd(jax.grad(_loss, argnums=1), argnums=1)(loglik, theta, rows, weight, shared)


def split_rows(rows: Any, size: int) -> Any:
    """Split each ``[rows, ...]`` leaf into ``[blocks, ..., size]``.

    Padding repeats the first row, so that it is valid for any likelihood.
    """
    return jax.tree.map(lambda a: np.moveaxis(blocks.split(a, size, fill=a[0]), 1, -1), rows)


class RowwiseObjective:
    """Minus the weighted sum of the rows' log-likelihoods."""

    def __init__(
        self, loglik: RowLoglik, split: Any, weight: np.ndarray, shared: Any = None
    ) -> None:
        """`split` is a pytree of ``[blocks, ..., size]``; `weight` is ``[rows]``."""
        structure: Any
        leaves, structure = jax.tree.flatten(split)
        self.rows = blocks.to_device(lambda *parts: structure.unflatten(parts), *leaves)
        self.loglik, self.shared, self.size = loglik, jax.device_put(shared), leaves[0].shape[-1]
        self.weights = put_rows(list(blocks.split(weight, self.size)))

    def __call__(self, theta: np.ndarray) -> "RowwisePoint":
        return RowwisePoint(self, theta)

    def recounted(self, sample: Any) -> "RowwiseObjective":
        other = copy(self)
        other.weights = list(blocks.split(sample.mass, self.size))
        return other

    def by_row(self, theta: np.ndarray, rows: int) -> np.ndarray:
        return blocks.join((_by_row(self.loglik, theta, r, self.shared) for r in self.rows), rows)


class RowwisePoint:
    def __init__(self, objective: RowwiseObjective, theta: np.ndarray) -> None:
        self.objective, self.theta = objective, jax.device_put(theta)
        loss, self.gradient = self._total(_value_and_gradient)
        self.loss = float(loss)

    def _total(self, kernel: Callable[..., Any]) -> Any:
        of = self.objective
        pairs = zip(of.rows, of.weights, strict=True)
        return blocks.total(kernel(of.loglik, self.theta, *pair, of.shared) for pair in pairs)

    @cached_property
    def curvature(self) -> Curvature:
        hessian = self._total(_hessian)
        return Curvature((hessian + hessian.T) / 2, np.abs(np.diag(hessian)))

    def score_residuals(self) -> Iterator[Array]:
        of = self.objective
        return (_scores(of.loglik, self.theta, rows, of.shared) for rows in of.rows)
