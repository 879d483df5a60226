"""The part of each row's score that comes through its weight in the estimate of G.

That is Fine and Gray's ψ, but as the exact derivative in a row's weight. R's crr takes it to first
order in the rate of censoring at each time, which is too little where many are censored together.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, cast

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsurv.binning import bucket
from jaxsurv.engine import chain_rule, transfers
from jaxsurv.engine.assembly import add_to_cells, align, read_cells
from jaxsurv.engine.chain_rule import At
from jaxsurv.engine.pooled import PooledEvaluation
from jaxsurv.engine.protocols import Block, PyTree
from jaxsurv.engine.runtime.kernels import inlined, kernel
from jaxsurv.estimators.totals import totals_within
from jaxsurv.losses.subdistribution import FineGray, Slots
from jaxsurv.losses.varying import Varying


class Outcome(NamedTuple):
    """`Stays`, and how each row moves the estimate of G."""

    first: PyTree
    last: PyTree
    event: PyTree
    carried: PyTree
    lift: PyTree
    exit: PyTree  # twice its cell of `CensoringCurve` counted from 1, plus 1 if it is censored
    entry: PyTree  # the same for its entry, which takes away a row censored then; None without any


@kernel(rows=(2,), running=True)
@inlined()
def _add_joining(
    likelihood: FineGray | Varying, running: tuple, block: Block, at: At, by_cell: Array
) -> tuple[Array, Array]:
    """Total the forward cells and, by exit, the score's slope in each row's log weight there."""
    (forward, by_exit), eta = running, chain_rule.linear_predictor(block, at.beta)
    cell = likelihood.cells(block.outcome, at.shared)[-1]
    risk = chain_rule.risks_and_rates(likelihood, block, at, eta)[0][-1]
    through_cell = risk[..., None] * read_cells(by_cell, cell)
    slope = block.design.scaled((risk * read_cells(at.slopes, cell)).T)
    slope += through_cell if eta.ndim == 1 else through_cell.sum(axis=1)
    return add_to_cells(forward, [cell], [risk]), add_to_cells(
        by_exit, [block.outcome.exit // 2], [slope]
    )


@kernel()
def _leaving(
    likelihood: FineGray | Varying,
    forward: Array,
    slopes: Array,
    by_head: Array,
    at: At,
    sums: Array,
) -> Array:
    """Give the score's ``[times, slots, p]`` slope in log G at each time, per unit of hazard."""

    def carried(table: Array) -> Array:
        if isinstance(likelihood, FineGray):
            return likelihood.carried(table, at.shared)
        return likelihood.mixed(cast(FineGray, likelihood.frozen).carried, table, at.shared)

    shared = at.shared if isinstance(likelihood, FineGray) else at.shared.frozen
    moved = carried(slopes)
    moved *= 1 if shared.emphasis is None else align(shared.emphasis, moved)
    change = moved - carried(forward)[..., None] * by_head[:, None]
    return change / align(jnp.maximum(sums, 1e-300), change)


@kernel(static=0)
def _with_censoring(scores: Array, table: Array, outcome: Outcome) -> Array:
    scores += read_cells(table, outcome.exit)
    return scores if outcome.entry is None else scores - read_cells(table, outcome.entry)


@dataclass(frozen=True, eq=False)
class ThroughCensoring:
    """An `Estimated` part of the likelihood."""

    slots: Slots

    def completing(self, point: PooledEvaluation) -> Callable[[Array, Block], Array]:
        jump, drift = self.slots.censoring.influence(self._slopes(point))
        cells, p = jump.shape
        table = np.zeros((bucket(cells + 1, 256), 2, p))
        table[1 : 1 + cells] = np.stack([-drift, jump - drift], axis=1)
        placed = transfers.upload(table.reshape(2 * len(table), p))
        return lambda scores, block: _with_censoring(scores, placed, block.outcome)

    def _slopes(self, point: PooledEvaluation) -> np.ndarray:
        """Differentiate the score in each cell's fall in log G: ``[cells, p]``.

        A fall at u lowers the weight of each row that had its competing event by u, at each event
        time after u. So a row's whole later part in the score is added once u reaches its own
        time, and each event time's part is taken off once u reaches that.
        """
        censoring, bins, width = self.slots.censoring, self.slots.bins, point.objective.width
        size, used = bucket(len(censoring.time) + 1, 256), slice(len(bins.time))
        at_time = censoring.first_cell(self.slots.groups, bins.time).T.ravel() + 1
        events, changes = np.asarray(point.objective.events)[used], np.zeros((size, width))
        assert point.totals is not None
        for part in point.parts():
            of, (by_cell, by_head) = part.objective, part.changes
            forward, joining = of.rows.fold(
                lambda total, block: _add_joining(of.likelihood, total, block, part.at, by_cell),  # noqa: B023
                lambda: (transfers.filled(of.table_shape), transfers.filled((size, width))),  # noqa: B023
                cells=of.table_shape[0] + size,
            )
            sums = point.totals.sums[0][0]
            leaving = _leaving(of.likelihood, forward, part.table(), by_head, part.at, sums)
            changes += np.asarray(joining)
            for change, column in zip(changes.T, np.asarray(leaving)[used].T, strict=True):
                change -= np.bincount(at_time, (column * events).T.ravel(), size)
        return totals_within(changes[1 : 1 + len(censoring.time)], censoring.group)
