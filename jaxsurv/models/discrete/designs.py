"""How a block of rows meets the intervals of time: all from the first, or just each row's own.

A cell's η is xβ + Σᵥ zᵥ aᵥ(k), where z holds 1 and the columns whose effects vary with the
interval k.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsurv.binning import bucket
from jaxsurv.data.sample import Sample
from jaxsurv.engine import blocks, devices
from jaxsurv.engine.assembly import add_to_cells, read_cells
from jaxsurv.engine.design import Blocks, Standardiser, split_design
from jaxsurv.engine.protocols import Design, PyTree
from jaxsurv.engine.rows import MemoryRows
from jaxsurv.fitting.engine_rows import units_of
from jaxsurv.models.discrete.cells import Spans, stratum_rows
from jaxsurv.models.discrete.structure import Structure

_SHORT = 4  # the most intervals in a row, for each row to have only its own
_NOBODY = Spans(0, -1, 0, 0, 0)


class Coefficients(NamedTuple):
    beta: PyTree  # [p]
    by_time: PyTree  # [strata, v, intervals]


def add_at(total: Array, stratum: Array, part: Array) -> Array:
    """Add to one stratum's total, as far along each axis as the `part` goes."""
    corner = (stratum, *[jnp.zeros_like(stratum)] * part.ndim)
    before = lax.dynamic_slice(total, corner, (1, *part.shape))
    return lax.dynamic_update_slice(total, before + part[None], corner)


def _with_ones(x: Array, columns: tuple[int, ...]) -> Array:
    return jnp.stack([jnp.ones(x.shape[1]), *(x[at] for at in columns)])


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class IntervalDesign(Design):
    """Rows of one stratum. η is ``[reach, size]``: no row is at risk in any later interval."""

    x: PyTree  # [p, size], standardised
    stratum: PyTree  # [size]
    varying: tuple[int, ...] = field(metadata={"static": True})
    reach: int = field(metadata={"static": True})

    @property
    def z(self) -> Array:
        return _with_ones(self.x, self.varying)

    def matvec(self, beta: Coefficients) -> Array:
        eta = (beta.beta @ self.x)[None]
        for by_time, z in zip(beta.by_time[self.stratum[0], :, : self.reach], self.z, strict=True):
            eta += by_time[:, None] * z[None]
        return eta

    def rmatvec(self, total: Coefficients, values: Array) -> Coefficients:
        by_time = add_at(total.by_time, self.stratum[0], self.z @ values.T)
        return Coefficients(total.beta + self.x @ (jnp.ones(self.reach) @ values), by_time)

    def gram(self, total: tuple[Array, ...], values: Array) -> tuple[Array, ...]:
        x, z, stratum = self.x, self.z, self.stratum[0]
        return (
            total[0] + (x * (jnp.ones(self.reach) @ values)[None]) @ x.T,
            add_at(total[1], stratum, jnp.einsum("ki,vpi->vkp", values, z[:, None] * x[None])),
            add_at(total[2], stratum, jnp.einsum("ki,uvi->uvk", values, z[:, None] * z[None])),
        )

    def scaled(self, values: Array) -> tuple[Array, Array]:
        return self.x.T * values.sum(axis=0)[:, None], self.z[:, None] * values[None]

    def totals(self, count: int, values: Array, weight: Array) -> Array:
        """Add up the cells' weighted values in each of the first intervals, of `count` in all."""
        return values @ weight


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class ShortDesign(Design):
    """Rows of one stratum, such as person-months. η is ``[reach, size]``, from each row's first."""

    x: PyTree  # [p, size], standardised
    first: PyTree  # [size]
    stratum: PyTree  # [size]
    varying: tuple[int, ...] = field(metadata={"static": True})
    reach: int = field(metadata={"static": True})

    @property
    def z(self) -> Array:
        return _with_ones(self.x, self.varying)

    def _intervals(self, count: int) -> list[Array]:
        """Those past the last stand on it. No row is at risk there."""
        return [jnp.minimum(self.first + k, count - 1) for k in range(self.reach)]

    def _by_interval(self, count: int, values: Array, columns: Array) -> Array:
        """Total ``[reach, size]`` values times ``[..., size]`` columns, as ``[count, ...]``."""
        rows = jnp.moveaxis(columns, -1, 0)
        terms = [jnp.expand_dims(own, range(1, rows.ndim)) * rows for own in values]
        return add_to_cells(jnp.zeros((count, *rows.shape[1:])), self._intervals(count), terms)

    def matvec(self, beta: Coefficients) -> Array:
        by_time = beta.by_time[self.stratum[0]]
        eta, intervals = (beta.beta @ self.x)[None], jnp.stack(self._intervals(by_time.shape[1]))
        for own, z in zip(by_time, self.z, strict=True):
            eta += read_cells(own, intervals) * z[None]
        return eta

    def rmatvec(self, total: Coefficients, values: Array) -> Coefficients:
        by_time = self._by_interval(total.by_time.shape[2], values, self.z).T
        by_beta = self.x @ sum(values)
        return Coefficients(total.beta + by_beta, add_at(total.by_time, self.stratum[0], by_time))

    def gram(self, total: tuple[Array, ...], values: Array) -> tuple[Array, ...]:
        x, z, stratum, count = self.x, self.z, self.stratum[0], total[1].shape[2]
        with_x = self._by_interval(count, values, z[:, None] * x[None])
        with_z = self._by_interval(count, values, z[:, None] * z[None])
        return (
            total[0] + (x * values.sum(axis=0)[None]) @ x.T,
            add_at(total[1], stratum, jnp.swapaxes(with_x, 0, 1)),
            add_at(total[2], stratum, jnp.moveaxis(with_z, 0, -1)),
        )

    def scaled(self, values: Array) -> tuple[Array, Array]:
        return self.x.T * values.sum(axis=0)[:, None], self.z[:, None] * values[None]

    def totals(self, count: int, values: Array, weight: Array) -> Array:
        return self._by_interval(count, values, weight)


class Outcome(NamedTuple):
    stratum: PyTree
    spans: Spans
    first: PyTree = None  # the interval of each row's first cell, in a `ShortDesign`


def interval_rows(
    structure: Structure, sample: Sample, spans: Spans, x: np.ndarray, scaling: Standardiser | None
) -> MemoryRows:
    # Few rows are not worth kernels of their own.
    if len(x) > 2048 and spans.first.any():
        reach = max(int((spans.last - spans.first).max()) + 1, 1)
        if reach <= _SHORT:
            return _short_rows(structure, sample, spans, x, scaling, bucket(reach))
    members, intervals = stratum_rows(sample), structure.padded_intervals
    typical, reaches = len(x) // len(members), np.array([intervals])
    size = 128 if typical <= 128 else 512 if typical <= 4096 or intervals > 256 else 2048
    if devices.on_accelerator():
        layers = 1 + len(structure.varying_columns)
        cells = max(intervals * layers, layers * x.shape[1], structure.size)
        size = size if typical <= size else blocks.block_size(typical, cells)
    elif len(x) > 4 * size:
        # In order of exit, a block can ignore the intervals that none of its rows reaches.
        members = [rows[np.argsort(spans.last[rows], kind="stable")] for rows in members]
        reaches = np.array([1, 2, 4]) * intervals // 4
    as_they_came = len(members) == len(reaches) == 1
    layout = _Layout.of(sample, size, None if as_they_came else members)
    varying, designs = tuple(structure.varying_columns.tolist()), []
    parts = (layout.design(x, scaling), layout.strata(), layout.rows.cut(spans.last, -1))
    for own, stratum, last in zip(*parts, strict=True):
        reach = reaches[np.searchsorted(reaches, min(last.max(), intervals - 1), "right")]
        designs.append(IntervalDesign(own, stratum, varying, int(reach)))
    return layout.with_designs(designs, Outcome(layout.codes, spans), Outcome(0, _NOBODY))


def _short_rows(
    structure: Structure,
    sample: Sample,
    spans: Spans,
    x: np.ndarray,
    scaling: Standardiser | None,
    reach: int,
) -> MemoryRows:
    members = None if sample.strata is None else stratum_rows(sample)
    # A block's scores have a column for every parameter.
    columns = max(x.shape[1], structure.size // 4)
    size = blocks.block_size(len(x) // (len(members) if members else 1), columns)
    layout, varying = _Layout.of(sample, size, members), tuple(structure.varying_columns.tolist())
    parts = (layout.design(x, scaling), layout.rows.cut(spans.first), layout.strata())
    designs = [ShortDesign(*own, varying, reach) for own in zip(*parts, strict=True)]
    outcome = Outcome(layout.codes, spans, spans.first)
    return layout.with_designs(designs, outcome, Outcome(0, _NOBODY, 0))


class _Layout(NamedTuple):
    """Blocks that each hold rows of one stratum."""

    sample: Sample
    codes: np.ndarray  # [rows]: the strata
    rows: MemoryRows  # as yet without any blocks

    @classmethod
    def of(cls, sample: Sample, size: int, members: list[np.ndarray] | None) -> "_Layout":
        """Without each stratum's `members`, there is one, and its rows stay in input order."""
        order = None
        if members is not None:
            order = np.concatenate([blocks.split(rows, size, -1) for rows in members]).ravel()
        rows = MemoryRows([], units_of(sample), size, order)
        return cls(sample, sample.row_strata.astype(np.int32), rows)

    def design(self, x: np.ndarray, scaling: Standardiser | None) -> Blocks:
        return split_design(x, self.rows.size, scaling, x.shape[1], self.rows.order)

    def strata(self) -> list[np.ndarray]:
        size, order = self.rows.size, self.rows.order
        strata = self.codes[::size] if order is None else self.codes[order[::size]]
        filled = {code: blocks.cut(np.full(size, code), size)[0] for code in np.unique(strata)}
        return [filled[code] for code in strata]

    def with_designs(
        self, designs: Sequence[Design], outcome: Outcome, spare: Outcome
    ) -> MemoryRows:
        rows = self.rows
        about = (rows.units, rows.size, self.sample.offset, rows.order, spare)
        return MemoryRows.of(designs, outcome, *about)
