"""How the rows of a pooled likelihood meet in its table: what `RowCurvature` needs of autodiff."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array

from jaxsurv.engine import assembly, chain_rule
from jaxsurv.engine.by_rows import RowCurvature, Sparse, by_row
from jaxsurv.engine.chain_rule import At, Totals
from jaxsurv.engine.protocols import Block, Likelihood, PyTree, Rows
from jaxsurv.engine.runtime.kernels import inlined, kernel


def _flat(likelihood: Likelihood, block: Block, at: At, values: list[Array]) -> tuple[Array, Array]:
    """Give each row's cells and values as ``[size, few]``. Each predictor has cells of its own."""
    cells = jnp.stack(likelihood.cells(block.outcome, at.shared), 1)
    stacked = jnp.stack(values, 1)
    if stacked.ndim == 3:
        predictors = stacked.shape[2]
        cells = (
            predictors * cells[..., None] + jnp.arange(predictors, dtype=cells.dtype)[None, None]
        )
    return cells.reshape(len(cells), -1), stacked.reshape(len(cells), -1)


@kernel()
@inlined()
def _in_offsets(likelihood: Likelihood, block: Block, at: At) -> tuple[Array, ...]:
    """Give the loss's first two derivatives in each row's offset, and any cells and rates."""
    eta = chain_rule.linear_predictor(block, at.beta)

    def slopes(eta: Array) -> Array:
        by_predictor = chain_rule.own_and_slopes(likelihood, block, at, eta)[1]
        return by_predictor if eta.ndim == 1 else by_predictor.sum(axis=0)

    derivatives = (slopes(eta), chain_rule.elementwise(slopes, eta))
    rates = chain_rule.risks_and_rates(likelihood, block, at, eta)[1]
    return derivatives + _flat(likelihood, block, at, rates) if rates else derivatives


@kernel()
@inlined()
def _shares(likelihood: Likelihood, block: Block, at: At) -> tuple[Array, ...]:
    eta = chain_rule.linear_predictor(block, at.beta)
    risks = chain_rule.risks_and_rates(likelihood, block, at, eta)[0]
    return (
        _flat(likelihood, block, at, risks)[1],
        likelihood.event_time(block.outcome),
        block.weight,
    )


@kernel()
def _bend(likelihood: Likelihood, table: Array, totals: Totals, shared: PyTree) -> tuple:
    """Differentiate each cell's slope, and each time's `head`, along ``[cells, m]`` changes."""
    moments = likelihood.pool(table, shared)
    return chain_rule.changes_in_slopes(likelihood, moments, totals, shared)


def row_curvature(
    likelihood: Likelihood, rows: Rows, at: At, totals: Totals | None
) -> RowCurvature:
    slopes, diagonal, *entries = rows.map_each(lambda block: _in_offsets(likelihood, block, at))
    if totals is None:
        return RowCurvature(slopes, diagonal)
    table = PooledTable(likelihood, rows, at, totals, (entries[0], entries[1]))
    return RowCurvature(slopes, diagonal, table)


@dataclass(eq=False)
class PooledTable:
    """A `Table`."""

    likelihood: Likelihood
    rows: Rows
    at: At
    totals: Totals
    entries: tuple[np.ndarray, np.ndarray]

    def __post_init__(self) -> None:
        self._shape = assembly.table_shape(self.likelihood, self.at.shared)
        self.size = int(np.prod(self._shape))

    def _in_runs(
        self, work: Callable[..., PyTree], changes: np.ndarray
    ) -> list[tuple[int, PyTree]]:
        """Take as many columns at once as stay in cache, in widths that few kernels serve."""
        count, results = changes.shape[1], []
        width = 1 if count == 1 else 8 if self.size > 1 << 13 or count <= 24 else 32
        for begin in range(0, count, width):
            part = np.zeros((self.size, width))
            part[:, : count - begin] = changes[:, begin : begin + width]
            found = work(
                self.likelihood, part.reshape(*self._shape, -1), self.totals, self.at.shared
            )
            results.append((min(width, count - begin), found))
        return results

    def _joined(self, runs: list[tuple[int, PyTree]], which: int) -> np.ndarray:
        parts = [np.asarray(found[which])[..., :used].reshape(-1, used) for used, found in runs]
        return np.hstack(parts)

    def bent(self, changes: np.ndarray) -> np.ndarray:
        return self._joined(self._in_runs(_bend, changes), 0) if changes.shape[1] else changes

    def forms(self, changes: np.ndarray) -> np.ndarray:
        runs = self._in_runs(chain_rule.table_forms, changes)
        return np.concatenate([np.asarray(found)[:used] for used, found in runs])

    def moments(self, changes: np.ndarray) -> list[list[Array]]:
        """Give the sums' derivatives along ``[cells, m]`` changes in the table."""
        return chain_rule.pool(self.likelihood, changes.reshape(*self._shape, -1), self.at.shared)

    @cached_property
    def _row_shares(self) -> Sparse:
        """Each row's risks in its cells, and then its weight at the time of its event."""
        risks, time, weight = self.rows.map_each(lambda b: _shares(self.likelihood, b, self.at))
        failing, times = np.flatnonzero(time >= 0), len(self.totals.sums[0][0])
        parts = (weight[failing], (failing, time[failing]))
        events = scipy.sparse.csr_array(parts, (len(time), times))
        return scipy.sparse.hstack([by_row(self.entries[0], risks, self.size), events], "csr")

    def score_parts(self, changes: np.ndarray) -> tuple[Sparse, np.ndarray]:
        shares, runs = self._row_shares, self._in_runs(_bend, changes)
        if not runs:
            return shares, np.zeros((shares.shape[1], 0))
        return shares, np.vstack([self._joined(runs, 0), self._joined(runs, 1)])
