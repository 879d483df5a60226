"""A likelihood as a function of η alone, for a wide design that stays on the host."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsurv.binning import aligned
from jaxsurv.engine import chain_rule, tables
from jaxsurv.engine.by_rows import RowCurvature
from jaxsurv.engine.chain_rule import At, Totals
from jaxsurv.engine.design import Dense
from jaxsurv.engine.pooled import Pooled
from jaxsurv.engine.protocols import Block, Likelihood, PyTree
from jaxsurv.engine.rows import MemoryRows
from jaxsurv.engine.runtime.kernels import inlined, kernel


@dataclass(frozen=True, eq=False)
class InEta:
    objective: Pooled  # without covariates, and with its rows in memory, in input order

    def __reduce__(self) -> tuple:
        return InEta, (self.objective,)

    @cached_property
    def rows(self) -> MemoryRows:
        """All in one block."""
        whole = cast(MemoryRows, self.objective.whole().rows)
        block = whole.blocks[0]._replace(design=Dense(np.zeros((0, whole.size))))
        return replace(whole, blocks=[jax.device_put(block)])

    def __call__(self, eta: np.ndarray) -> "AtEta":
        block, offset = self.rows.blocks[0], aligned((self.rows.size,), float)
        offset[: len(eta)], offset[len(eta) :] = eta, 0
        offset += np.asarray(block.offset)
        block = block._replace(offset=offset)
        of, rows = self.objective, replace(self.rows, blocks=[block])
        totals, slopes, accurate = _first_order(of.likelihood, block, of.shared, of.events)
        if not np.asarray(accurate):  # the objective knows a safer form of itself
            of = replace(of, rows=rows, width=0)(np.zeros(0)).objective
            totals, slopes, _ = _first_order(of.likelihood, block, of.shared, of.events)
        return AtEta(of, rows, totals, float(totals.loss), np.asarray(slopes)[: len(eta)])


@kernel()
def _first_order(likelihood: Likelihood, block: Block, shared: PyTree, events: Array) -> tuple:
    at = At(jnp.zeros(0), shared)
    empty = (jnp.zeros(likelihood.table_size(shared)), jnp.zeros(()))
    filled, rates = chain_rule.add_rows(likelihood, empty, block, at)
    totals = chain_rule.totals_of(likelihood, *filled, events, shared)
    at = at._replace(slopes=totals.slopes)
    with inlined():
        slopes = chain_rule.own_and_slopes(likelihood, block, at, block.offset, rates)[1]
    return totals, slopes, jnp.all(totals.accurate) & jnp.isfinite(slopes.sum())


@dataclass(eq=False)
class AtEta:
    objective: Pooled
    rows: MemoryRows
    totals: Totals
    loss: float
    slopes: np.ndarray  # [rows]

    @cached_property
    def row_curvature(self) -> RowCurvature:
        at = At(np.zeros(0), self.objective.shared, self.totals.slopes)
        return tables.row_curvature(self.objective.likelihood, self.rows, at, self.totals)
