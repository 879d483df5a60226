"""A pooled likelihood at many points in one pass: η = XB and the scores are matrix products."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsurv.binning import aligned
from jaxsurv.engine import assembly, blocks, chain_rule, devices, transfers
from jaxsurv.engine.chain_rule import At
from jaxsurv.engine.design import Dense
from jaxsurv.engine.pooled import Pooled
from jaxsurv.engine.protocols import Block, Likelihood, Points, PyTree, Together
from jaxsurv.engine.rows import MemoryRows
from jaxsurv.engine.runtime.kernels import inlined, kernel
from jaxsurv.engine.together import OneByOne

# A longer table, for so many points, would leave the cache and gain nothing.
_MOST_CELLS = 1 << 16
_PIECE = 512  # rows
_FEW = 6  # points, which cost less in passes of their own


class Recount(NamedTuple):
    """What differs among problems whose rows have other counts. The problems are the first axis."""

    counts: np.ndarray  # [m, rows]
    shared: PyTree  # which may differ only in what the likelihood's `head` reads
    events: np.ndarray


def _for_each(work: Callable[[Block, Array], PyTree], block: Block, eta: Array) -> PyTree:
    """Run `work` on each problem's rows and η. The block's outcome is paired with their counts."""
    outcome, counts = block.outcome
    weights = jnp.broadcast_to(block.weight[None] * counts.astype(eta.dtype), eta.shape)
    return jax.vmap(lambda weight, eta: work(block._replace(weight=weight, outcome=outcome), eta))(
        weights, eta
    )


@kernel(running=True)
def _add_rows(likelihood: Likelihood, running: tuple, block: Block, at: At) -> tuple:
    """Accumulate a table with a column for each problem, and the rows' own terms."""

    def terms(rows: Block, eta: Array) -> tuple[list[Array], Array]:
        parts = (likelihood, eta, rows.weight, rows.outcome, at.shared)
        return assembly.weighted_risks(*parts), assembly.own_total(*parts)

    @inlined()
    def add(running: tuple, piece: Block) -> tuple:
        table, own = running
        risks, more = _for_each(terms, piece, chain_rule.linear_predictor(piece, at.beta))
        cells = likelihood.cells(piece.outcome[0], at.shared)
        return assembly.add_to_cells(table, cells, [risk.T for risk in risks]), own + more

    return blocks.in_cache(add, running, block, _PIECE)


@kernel(running=True)
def _losses(
    likelihood: Likelihood, table: Array, own: Array, events: Array, shared: PyTree, first: PyTree
) -> tuple[Array, Array]:
    """Give each loss, or NaN if its sums are not accurate, and its slopes in the cells."""

    def finish(table: Array, sums: PyTree, own: Array, events: Array, shared: PyTree) -> tuple:
        with inlined():
            by_sums = jax.value_and_grad(assembly.loss_from, 1)
            loss, slopes = by_sums(likelihood, sums, own, events, shared)
        return jnp.where(likelihood.is_accurate(table, sums, shared).all(), loss, jnp.nan), slopes

    sums, pull_back = jax.vjp(lambda table: likelihood.pool(table, first), table)
    loss, slopes = jax.vmap(finish, (1, 1, 0, 0, 0), (0, 1))(table, sums, own, events, shared)
    return loss, pull_back(slopes)[0]


@kernel(running=True)
def _add_gradients(likelihood: Likelihood, running: Array, block: Block, at: At) -> Array:
    def parts(rows: Block, eta: Array) -> tuple[Array, list[Array]]:
        by_own = jax.grad(assembly.own_total, 1)
        own = by_own(likelihood, eta, rows.weight, rows.outcome, at.shared)
        return own, chain_rule.risks_and_rates(likelihood, rows, at, eta)[1]

    @inlined()
    def add(total: Array, piece: Block) -> Array:
        eta = chain_rule.linear_predictor(piece, at.beta)
        slopes, rates = _for_each(parts, piece, eta)
        for cell, rate in zip(likelihood.cells(piece.outcome[0], at.shared), rates, strict=True):
            slopes += assembly.read_cells(at.slopes, cell).T * rate
        # The zero keeps η in use. XLA would write over it, in a loop that it does not vectorise.
        return total + slopes @ cast(Dense, piece.design).x.T + 0 * eta[:, :1]

    return blocks.in_cache(add, running, block, _PIECE)


def can_share_passes(of: Pooled) -> bool:
    rows = of.rows
    dense = isinstance(rows, MemoryRows) and isinstance(rows.blocks[0].design, Dense)
    most = (
        blocks.rows_at_once(blocks.problems_at_once()) if devices.on_accelerator() else _MOST_CELLS
    )
    return dense and not devices.several() and of.table_shape[0] <= most


@dataclass(frozen=True, eq=False)
class PooledTogether(Together):
    objective: Pooled
    rows: MemoryRows  # with their counts beside their outcomes
    first: PyTree  # what the first problem shares
    shared: PyTree
    events: PyTree
    recounted: bool  # otherwise the problems are all the same, and may be any number

    @classmethod
    def of(cls, of: Pooled, recount: Recount | None = None) -> "PooledTogether":
        """With a `recount`, the objective's own rows must each count once."""
        rows = cast(MemoryRows, of.rows)
        if recount is None:
            per_time = jax.tree.map(lambda part: np.asarray(part)[None], (of.shared, of.events))
            counts: Sequence[np.ndarray] = [np.ones((1, 1), np.float32)] * len(rows.blocks)
        else:
            per_time, counts = recount[1:], _cut(recount.counts, rows)
        paired = [
            block._replace(outcome=(block.outcome, own))
            for block, own in zip(rows.blocks, transfers.upload(counts), strict=True)
        ]
        first = transfers.upload(of.shared)
        shared, events = transfers.upload(_padded(per_time, np.arange(blocks.problems_at_once())))
        rows = replace(rows, blocks=paired)
        return cls(of, rows, first, shared, events, recount is not None)

    @property
    def _at_once(self) -> int:
        return len(self.events)

    def __call__(self, theta: np.ndarray, which: np.ndarray) -> Points:
        if len(theta) <= _FEW and not self.recounted:
            return OneByOne([self.objective])(theta, 0 * which)
        loss, gradient = np.empty(len(theta)), np.empty_like(theta)
        for begin in range(0, len(theta), self._at_once):
            run = slice(begin, begin + self._at_once)
            places = which[run] if self.recounted else np.arange(len(theta[run]))
            at, losses = self._first_pass(theta[run], places)
            gradients = self._second_pass(at)
            loss[run] = np.asarray(losses)[places]
            gradient[run] = np.asarray(gradients)[places, : theta.shape[1]]
        return Points(theta, loss, gradient)

    def losses(self, theta: np.ndarray) -> np.ndarray:
        runs = np.split(theta, range(self._at_once, len(theta), self._at_once))
        found = [self._first_pass(run, np.arange(len(run)))[1] for run in runs]
        return np.concatenate(found)[: len(theta)]

    def _first_pass(self, theta: np.ndarray, places: np.ndarray) -> tuple[At, Array]:
        beta, likelihood = (
            np.zeros((self._at_once, self.objective.width)),
            self.objective.likelihood,
        )
        beta[places, : theta.shape[1]] = theta
        at, cells = At(transfers.upload(beta), self.first), self.objective.table_shape[0]
        table, own = self.rows.fold(
            lambda running, block: _add_rows(likelihood, running, block, at),
            lambda: (transfers.filled((cells, len(beta))), np.zeros(len(beta))),
            cells=cells // 4,
        )
        loss, slopes = _losses(likelihood, table, own, self.events, self.shared, self.first)
        return at._replace(slopes=slopes), loss

    def _second_pass(self, at: At) -> Array:
        return self.rows.fold(
            lambda total, block: _add_gradients(self.objective.likelihood, total, block, at),
            lambda: transfers.filled(at.beta.shape),
        )


@transfers.where_the_rows_are
def _padded(per_problem: PyTree, places: Array) -> PyTree:
    """Fill the spare places with the first problem."""
    return jax.tree.map(lambda values: values[places * (places < len(values))], per_problem)


def _cut(counts: np.ndarray, rows: MemoryRows) -> list[PyTree]:
    if rows.order is not None:
        counts = counts.take(rows.order, axis=1)  # spare rows have no weight
    counts, places, parts = transfers.narrowed(counts), np.arange(blocks.problems_at_once()), []
    for begin in range(0, len(rows.blocks) * rows.size, rows.size):
        own = counts[:, begin : begin + rows.size]
        part = aligned((len(counts), rows.size), counts.dtype)
        part[:, : own.shape[1]], part[:, own.shape[1] :] = own, 0
        parts.append(part if len(part) == len(places) else _padded(part, places))
    return parts
