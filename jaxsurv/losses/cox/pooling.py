"""Sums over risk sets in three moves: rows add into cells, cells accumulate, times read cells.

The schemes differ only in their indices.

- ``"nested"``, without late entry: a row adds into its last time and accumulates backwards.
- ``"difference"``: it is also taken off again before its entry. Quick, but subtraction cancels.
- ``"dyadic"``: its run of times is cut in two at the roundest binary number within it. Each
  part is then one end of an aligned block of 2**level times, and accumulates inside that block.
  Nothing is subtracted, at the price of a cell for each time and level.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsurv.engine.assembly import align
from jaxsurv.engine.protocols import PyTree
from jaxsurv.losses.cox.risk_sets import RiskSets
from jaxsurv.losses.recurrences import reverse_sum, running_shift


class Scale(NamedTuple):
    """Logarithms that are factored out of the sums to keep them in range; None for plain sums."""

    cell: PyTree  # [cells]
    decay: PyTree  # [cells]: converts the next cell's units to this one's; 0 at a segment's end
    time: PyTree  # [times]


@dataclass(frozen=True)
class Pooling:
    """A scheme and its number of times; a static argument under jit."""

    scheme: str
    times: int
    parallel: bool | None = None  # which form of scan; None leaves it to the platform

    @property
    def levels(self) -> int:
        return max((self.times - 1).bit_length(), 1) if self.scheme == "dyadic" else 1

    @property
    def cells(self) -> int:
        return self.levels << self.levels if self.scheme == "dyadic" else self.times

    def cells_of(self, sets: RiskSets) -> list[Array]:
        """Give each row's cells, that of its last time first."""
        last = jnp.maximum(sets.last, 0)
        if self.scheme == "nested":
            return [last]
        first = jnp.minimum(sets.first, last)
        if self.scheme == "difference":
            return [last, jnp.maximum(first - 1, 0)]
        level = jnp.maximum(31 - lax.clz(first ^ last), 0)
        row = level << self.levels
        # Left-hand blocks are stored mirrored, so that every block accumulates backwards.
        mirrored = first ^ ((1 << level) - 1)
        return [row + last, row + mirrored]

    def place(self, sets: RiskSets) -> list[tuple[Array, Array]]:
        """Pair each of a row's cells with the sign of what it adds there. Sign 0 is unused."""
        cells, signs = self.cells_of(sets), [sets.last >= 0]
        if self.scheme == "difference":
            late = signs[0] & (sets.first > 0) & sets.continues[cells[1]]
            signs.append(-late.astype(jnp.int32))
        if self.scheme == "dyadic":
            signs.append(signs[0] & (sets.first < sets.last))
        return list(zip(cells, signs, strict=True))

    def continues(self, sets: RiskSets) -> Array:
        """Mark the cells that accumulate from the next one."""
        if self.scheme != "dyadic":
            return sets.continues
        cell = jnp.arange(self.cells, dtype=jnp.int32)
        return ((cell + 1) & ((1 << (cell >> self.levels)) - 1)) != 0

    def read(self, by_cell: Array) -> Array:
        """Collect ``[cells, ...]`` into the ``[levels, times, ...]`` that make up each risk set."""
        if self.scheme != "dyadic":
            return by_cell[None]
        level = jnp.arange(self.levels, dtype=jnp.int32)[:, None]
        time = jnp.arange(self.times, dtype=jnp.int32)[None, :]
        position = jnp.where((time >> level) & 1, time, time ^ ((1 << level) - 1))
        return by_cell[(level << self.levels) + position]

    def raise_peaks(self, peaks: Array, log_risk: Array, counted: Array, sets: RiskSets) -> Array:
        """Raise each cell's peak to the highest score among the `counted` rows that add to it."""
        for cell, sign in self.place(sets):
            score = jnp.where(counted & (sign > 0), lax.stop_gradient(log_risk), -jnp.inf)
            peaks = peaks.at[cell].max(score, mode="promise_in_bounds")
        return peaks

    def scale(self, peaks: Array, sets: RiskSets) -> Scale:
        shift, decay = running_shift(peaks, self.continues(sets), self.parallel)
        return Scale(shift, decay, self.read(shift).max(axis=0))

    def risks(self, log_risk: Array, sets: RiskSets, scale: Scale) -> list[Array]:
        """Give the exp(score) that rows put in each of their cells, in that cell's units."""
        return [sign * scaled_exp(log_risk, scale.cell, cell) for cell, sign in self.place(sets)]

    def pool(self, table: Array, scale: Scale) -> Array:
        """Turn ``[cells, ...]`` into the ``[times, ...]`` sums at risk."""
        sums = reverse_sum(table, scale.decay, self.parallel)
        if self.scheme != "dyadic":
            return sums
        parts, units = self.read(sums), jnp.exp(self.read(scale.cell) - scale.time[None])
        return (align(units, parts) * parts).sum(axis=0)


def scaled_exp(log_risk: Array, shifts: Array | None, at: Array) -> Array:
    if shifts is None:
        return jnp.exp(log_risk)
    # Only rows without weight can exceed their cell's peak. The cap keeps them finite.
    cap = 0.25 * float(jnp.finfo(log_risk.dtype).maxexp)
    excess = log_risk - shifts.at[at].get(mode="promise_in_bounds")
    return jnp.exp(jnp.where(excess > cap, cap, excess))
