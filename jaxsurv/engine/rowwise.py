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
from jaxsurv.engine.autodiff import jacobian
from jaxsurv.engine.devices import put_rows
from jaxsurv.engine.newton import Curvature
from jaxsurv.engine.row_kernel import row_kernel
from jaxsurv.engine.runtime.traces import PerFunction

# loglik(theta, row, shared) for one row. It is a static argument under jit.
RowLoglik = Callable[[Array, Any, Any], Array]
_total_over_rows = partial(PerFunction, jit=row_kernel(2, 3))


@PerFunction
def _by_row(loglik: RowLoglik, theta: Array, rows: Any, shared: Any) -> Array:
    return jax.vmap(loglik, (None, -1, None))(theta, rows, shared)


def _loss(loglik: RowLoglik, theta: Array, rows: Any, weight: Array, shared: Any) -> Array:
    return -jnp.sum(weight * _by_row(loglik, theta, rows, shared))


_value_and_gradient = _total_over_rows(jax.value_and_grad(_loss, argnums=1))


@PerFunction
def _scores(loglik: RowLoglik, theta: Array, rows: Any, shared: Any) -> Array:
    return jacobian(lambda theta: _by_row(loglik, theta, rows, shared), theta)


@_total_over_rows
def _hessian(loglik: RowLoglik, theta: Array, rows: Any, weight: Array, shared: Any) -> Array:
    if hasattr(loglik, "block_hessian"):  # a model that knows a cheaper arrangement
        return loglik.block_hessian(theta, rows, weight)
    return jacobian(jax.grad(lambda theta: _loss(loglik, theta, rows, weight, shared)), theta)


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
        """`split` is a pytree of ``[blocks, ..., size]``; `weight` is ``[rows]``.

        `shared` is a pytree that all rows use, or a `partial` that makes it, which pickles smaller.
        """
        self._length, self._given = len(weight), shared
        shared = shared() if isinstance(shared, partial) else shared
        structure: Any
        leaves, structure = jax.tree.flatten(split)
        self.rows = blocks.to_device(lambda *parts: structure.unflatten(parts), *leaves)
        self.loglik, self.shared, self.size = loglik, jax.device_put(shared), leaves[0].shape[-1]
        self.weights = put_rows(list(blocks.split(weight, self.size)))

    def __call__(self, theta: np.ndarray) -> "RowwisePoint":
        return RowwisePoint(self, theta)

    def recipe(self) -> tuple:
        def joined(*parts: Array) -> np.ndarray:
            return np.moveaxis(np.concatenate(parts, axis=-1)[..., : self._length], -1, 0)

        rows, weight = jax.tree.map(joined, *self.rows), joined(*self.weights)
        return _from_rows, (self.loglik, rows, weight, self._given, self.size)

    def recounted(self, sample: Any) -> "RowwiseObjective":
        other = copy(self)
        other.weights = list(blocks.split(sample.mass, self.size))
        return other

    def by_row(self, theta: np.ndarray, rows: int) -> np.ndarray:
        return blocks.join((_by_row(self.loglik, theta, r, self.shared) for r in self.rows), rows)


def _from_rows(
    loglik: RowLoglik, rows: Any, weight: np.ndarray, shared: Any, size: int
) -> RowwiseObjective:
    return RowwiseObjective(loglik, split_rows(rows, size), weight, shared)


class RowwisePoint:
    def __init__(self, objective: RowwiseObjective, theta: np.ndarray) -> None:
        self.objective, self.theta = objective, jax.device_put(theta)
        loss, self.gradient = self._total(_value_and_gradient)
        self.loss = float(loss)

    def recipe(self) -> tuple:
        return RowwisePoint, (self.objective, self.theta)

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
