"""The pooled evaluator, stopped at η, for a design that stays on the host.

The Hessian in η is diag(c) + Tᵀ B T, where T is the table's derivative in η, with an entry or two
for each row, and B is the loss's curvature in the table.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array

from jaxsurv.binning import aligned
from jaxsurv.engine import chain_rule
from jaxsurv.engine.chain_rule import At, Totals
from jaxsurv.engine.design import Dense
from jaxsurv.engine.mixed import Mixed
from jaxsurv.engine.pooled import Pooled
from jaxsurv.engine.protocols import Block, Curvature, Likelihood, PyTree
from jaxsurv.engine.rows import MemoryRows
from jaxsurv.engine.runtime.kernels import inlined, kernel
from jaxsurv.inverses import mirror_lower


@dataclass(frozen=True, eq=False)
class InEta:
    """A likelihood without covariates, as a function of what is added to its offset."""

    objective: Pooled  # whose rows are in memory, and in input order

    def __reduce__(self) -> tuple:
        return InEta, (self.objective,)

    @cached_property
    def rows(self) -> MemoryRows:
        """All in one block."""
        whole = cast(MemoryRows, self.objective.whole().rows)
        block = whole.blocks[0]._replace(design=Dense(np.zeros((0, whole.size))))
        return replace(whole, blocks=[jax.device_put(block)])

    def __call__(self, eta: np.ndarray) -> "RowDerivatives":
        of, block, offset = self.objective, self.rows.blocks[0], aligned((self.rows.size,), float)
        offset[: len(eta)], offset[len(eta) :] = eta, 0
        offset += np.asarray(block.offset)
        block = block._replace(offset=offset)
        loss, slopes, accurate = _first(of.likelihood, block, of.shared, of.events)
        if not np.asarray(accurate):  # the objective knows a safer form of itself
            safe = replace(of, rows=replace(self.rows, blocks=[block]), width=0)(np.zeros(0))
            of = safe.objective
            loss, slopes, _ = _first(of.likelihood, block, of.shared, of.events)
        return RowDerivatives(of, block, float(loss), np.asarray(slopes)[: len(eta)])


def _totals(likelihood: Likelihood, block: Block, shared: PyTree, events: Array) -> tuple:
    at = At(jnp.zeros(0), shared)
    empty = (jnp.zeros(likelihood.table_size(shared)), jnp.zeros(()))
    filled, rates = chain_rule.add_rows(likelihood, empty, block, at)
    totals = chain_rule.totals_of(likelihood, *filled, events, shared)
    return totals, rates, at._replace(slopes=totals.slopes)


@kernel()
def _first(likelihood: Likelihood, block: Block, shared: PyTree, events: Array) -> tuple:
    totals, rates, at = _totals(likelihood, block, shared, events)
    with inlined():
        slopes = chain_rule.own_and_slopes(likelihood, block, at, block.offset, rates)[1]
    return totals.loss, slopes, jnp.all(totals.accurate) & jnp.isfinite(slopes.sum())


@kernel()
def _second(likelihood: Likelihood, block: Block, shared: PyTree, events: Array) -> tuple:
    totals, rates, at = _totals(likelihood, block, shared, events)
    with inlined():
        slopes = lambda eta: chain_rule.own_and_slopes(likelihood, block, at, eta)[1]  # noqa: E731
        diagonal = chain_rule.elementwise(slopes, block.offset)
        risks = chain_rule.risks_and_rates(likelihood, block, at, block.offset)[0]
    entries = [jnp.stack(own, 1) for own in (likelihood.cells(block.outcome, shared), rates, risks)]
    return totals, diagonal, entries, likelihood.event_time(block.outcome)


@kernel()
def bend(likelihood: Likelihood, table: Array, totals: Totals, shared: PyTree) -> tuple:
    """Differentiate each cell's slope, and each time's `head`, along ``[cells, m]`` changes."""
    moments = likelihood.pool(table, shared)
    return chain_rule.changes_in_slopes(likelihood, moments, totals, shared)


@dataclass(eq=False)
class RowDerivatives:
    objective: Pooled
    block: Block
    loss: float
    slopes: np.ndarray  # [rows]

    @cached_property
    def _parts(self) -> tuple:
        of = self.objective
        return _second(of.likelihood, self.block, of.shared, of.events)

    @property
    def totals(self) -> Totals:
        return self._parts[0]

    @property
    def diagonal(self) -> np.ndarray:
        return np.asarray(self._parts[1])[: len(self.slopes)]

    def _by_cell(self, which: int) -> Any:
        cells, values = (np.asarray(self._parts[2][at])[: len(self.slopes)] for at in (0, which))
        parts = (values.ravel(), cells.ravel(), np.arange(0, cells.size + 1, cells.shape[1]))
        return scipy.sparse.csr_array(parts, (len(cells), self.objective.table_shape[0]))

    @cached_property
    def to_table(self) -> Any:
        """T, as ``[cells, rows]``."""
        return self._by_cell(1).T

    @property
    def _width(self) -> int:
        """As many columns of a table as stay in cache."""
        return int(np.clip((1 << 17) // self.objective.table_shape[0], 4, 64))

    def bent(self, table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Do as `bend`, for any number of columns."""
        of, step, size = self.objective, self._width, table.shape[1]
        found = np.empty(table.shape), np.empty((len(of.events), size))
        for begin in range(0, size, step):
            part = np.zeros((len(table), step))
            part[:, : size - begin] = table[:, begin : begin + step]
            for whole, own in zip(
                found, bend(of.likelihood, part, self.totals, of.shared), strict=True
            ):
                whole[:, begin : begin + step] = np.asarray(own)[:, : size - begin]
        return found

    def forms(self, table: np.ndarray) -> np.ndarray:
        """Give tᵀBt for each column t."""
        of, step, size = self.objective, 2 * self._width, table.shape[1]
        parts = (table[:, begin : begin + step] for begin in range(0, size, step))
        padded = (
            p if p.shape[1] == step else np.pad(p, [(0, 0), (0, step - p.shape[1])]) for p in parts
        )
        found = [chain_rule.table_forms(of.likelihood, p, self.totals, of.shared) for p in padded]
        return np.concatenate(found)[:size]

    def product(self, directions: np.ndarray) -> np.ndarray:
        """Multiply ``[rows, m]`` by the Hessian in η."""
        through = self.to_table.T @ self.bent(self.to_table @ directions)[0]
        return self.diagonal[:, None] * directions + through

    def curvature(self, x: Mixed) -> Curvature:
        hessian, table, step = x.gram(self.diagonal), x.mapped(self.to_table), 4 * self._width
        magnitude = abs(hessian.diagonal())
        for begin in range(0, len(hessian), step):
            run = slice(begin, begin + step)
            hessian[run] += table.rmatvec(self.bent(table.columns(run))[0].T)
        return Curvature(mirror_lower(hessian), magnitude)

    def score_parts(self, x: Mixed) -> tuple[Any, np.ndarray]:
        """Give K and C, where the rows' weighted scores are -(diag(slopes) X + K C)."""
        time, weight = (
            np.asarray(a)[: len(self.slopes)] for a in (self._parts[3], self.block.weight)
        )
        failing, shape = np.flatnonzero(time >= 0), (len(time), len(self.objective.events))
        events = scipy.sparse.csr_array((weight[failing], (failing, time[failing])), shape)
        changes = np.vstack(self.bent(x.mapped(self.to_table).columns()))
        return scipy.sparse.hstack([self._by_cell(2), events], "csr"), changes
