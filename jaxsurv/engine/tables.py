"""How the rows of a pooled likelihood meet in its table: what `RowCurvature` needs of autodiff."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import cast

import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array

from jaxsurv.engine import assembly, chain_rule, devices
from jaxsurv.engine.by_rows import RowCurvature, Sparse, by_row
from jaxsurv.engine.chain_rule import At, Totals
from jaxsurv.engine.protocols import Block, Likelihood, PyTree, Rows
from jaxsurv.engine.rows import MemoryRows
from jaxsurv.engine.runtime.kernels import inlined, kernel


def _flat(likelihood: Likelihood, block: Block, at: At, values: list[Array]) -> tuple[Array, Array]:
    """Give each row's cells and values as ``[few, size]``. Each predictor has cells of its own."""
    cells = jnp.stack(likelihood.cells(block.outcome, at.shared), 1)
    stacked = jnp.stack(values, 1)
    if stacked.ndim == 3:
        predictors = stacked.shape[2]
        cells = (
            predictors * cells[..., None] + jnp.arange(predictors, dtype=cells.dtype)[None, None]
        )
    return cells.reshape(len(cells), -1).T, stacked.reshape(len(cells), -1).T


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
        _flat(likelihood, block, at, risks)[1].T,
        likelihood.event_time(block.outcome),
        block.weight,
    )


@kernel()
def _bend(likelihood: Likelihood, table: Array, totals: Totals, shared: PyTree) -> tuple:
    """Differentiate each cell's slope, and each time's `head`, along ``[cells, m]`` changes."""
    moments = likelihood.pool(table.reshape(*totals.slopes.shape, -1), shared)
    changes = chain_rule.changes_in_slopes(likelihood, moments, totals, shared)
    return tuple(part.reshape(-1, table.shape[1]) for part in changes)


def row_curvature(
    likelihood: Likelihood, rows: Rows, at: At, totals: Totals | None
) -> RowCurvature:
    parts = rows.each(lambda block: _in_offsets(likelihood, block, at))
    table = totals and PooledTable(likelihood, cast(MemoryRows, rows), at, totals, parts)
    return RowCurvature(rows, parts, table)


@dataclass(eq=False)
class PooledTable:
    """A `Table`."""

    likelihood: Likelihood
    rows: MemoryRows
    at: At
    totals: Totals
    in_blocks: list[tuple]  # those of the `RowCurvature`

    def __post_init__(self) -> None:
        self._shape = assembly.table_shape(self.likelihood, self.at.shared)
        self.size = int(np.prod(self._shape))

    @cached_property
    def entries(self) -> tuple[np.ndarray, np.ndarray]:
        cells, rates = (
            self.rows.joined(np.asarray(block[at]).T for block in self.in_blocks) for at in (2, 3)
        )
        return cells, rates

    def in_runs(self, work: Callable[[np.ndarray], PyTree], columns: np.ndarray) -> np.ndarray:
        """Turn ``[n, m]`` into ``[..., m]``, by as many columns at once as stay in cache.

        The runs have widths that few kernels serve.
        """
        count, results = columns.shape[1], []
        narrow = count <= 24 or (self.size > 1 << 13 and not devices.on_accelerator())
        width = 1 if count == 1 else 8 if narrow else 32
        for begin in range(0, count, width):
            part = np.zeros((len(columns), width))
            part[:, : count - begin] = columns[:, begin : begin + width]
            results.append(np.asarray(work(part))[..., : count - begin])
        return np.concatenate(results, axis=-1) if count else np.zeros((self.size, 0))

    def bend(self, changes: PyTree) -> Array:
        """Do as `bent` for one run, where the kernels run."""
        return _bend(self.likelihood, changes, self.totals, self.at.shared)[0]

    def bent(self, changes: np.ndarray) -> np.ndarray:
        return self.in_runs(self.bend, changes)

    def forms(self, changes: np.ndarray) -> np.ndarray:
        def of_run(run: np.ndarray) -> Array:
            table = run.reshape(*self._shape, -1)
            return chain_rule.table_forms(self.likelihood, table, self.totals, self.at.shared)

        return self.in_runs(of_run, changes)

    def moments(self, changes: np.ndarray) -> list[list[Array]]:
        """Give the sums' derivatives along ``[cells, m]`` changes in the table."""
        return chain_rule.pool(self.likelihood, changes.reshape(*self._shape, -1), self.at.shared)

    @cached_property
    def _row_shares(self) -> Sparse:
        """Each row's risks in its cells, and then its weight at the time of its event."""
        parts = self.rows.each(lambda block: _shares(self.likelihood, block, self.at))
        risks, time, weight = map(self.rows.joined, zip(*parts, strict=True))
        failing, times = np.flatnonzero(time >= 0), len(self.totals.sums[0][0])
        at_events = (weight[failing], (failing, time[failing]))
        events = scipy.sparse.csr_array(at_events, (len(time), times))
        return scipy.sparse.hstack([by_row(self.entries[0], risks, self.size), events], "csr")

    def score_parts(self, changes: np.ndarray) -> tuple[Sparse, np.ndarray]:
        def of_run(run: np.ndarray) -> np.ndarray:
            return np.vstack(_bend(self.likelihood, run, self.totals, self.at.shared))

        shares = self._row_shares
        if not changes.shape[1]:
            return shares, np.zeros((shares.shape[1], 0))
        return shares, self.in_runs(of_run, changes)
