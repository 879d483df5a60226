"""Fine and Gray's pseudo-likelihood, without a row for each competing event and later time.

After a competing event at T, a row stays in the risk set at t with the weight G(t−)/G(T−). That
factors, so a risk-set sum is Cox's reverse sum, plus G(t−) times a forward sum of exp(η)/G(T−).
The forward sum is taken as one more reverse sum, over cells in mirrored order.

With late entry, G is the chance of having entered and not yet being censored (Geskus 2011).
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsurv.binning import Bins
from jaxsurv.engine.assembly import align, read_cells
from jaxsurv.engine.blocks import padded_times
from jaxsurv.engine.protocols import PyTree, Sums
from jaxsurv.estimators.censoring import CensoringCurve
from jaxsurv.losses.cox.likelihood import Cox, OverRiskSets, Times
from jaxsurv.losses.cox.pooling import Pooling, Scale
from jaxsurv.losses.cox.risk_sets import RiskSets, from_bins
from jaxsurv.memory import require_memory

# For each column, at the peak of a fit, which is its sandwich. Measured, with a tenth to spare.
_BYTES_PER_CELL = 72.0


class Stays(NamedTuple):
    """Each row's part in the risk sets."""

    first: Any  # int32: the first event time after its entry; None without late entry
    last: Any  # int32: the last event time up to its own, or -1
    event: Any  # bool: whether it ends in the cause of interest
    carried: Any  # int32: the forward cell that a competing event puts it in, or -1
    lift: Any  # -log G(T−)


class Carrying(NamedTuple):
    """What all rows share. Each censoring group within a stratum has a slot of forward cells."""

    times: Times  # with the scale of the reverse sums
    uncensored: PyTree  # [slots, times]: G(t−)
    continues: PyTree  # [slots × times], for the forward cells
    forward: Scale
    unit: PyTree = None  # [times]: the logarithm that is factored out of the whole sums
    emphasis: PyTree = None  # [times]: multiplies each time's term, for a test of proportionality


@dataclass(frozen=True)
class FineGray(OverRiskSets):
    """Ties are Breslow's. The table has Cox's cells, and then the forward cells."""

    times: int
    slots: int
    parallel: bool | None = None
    scheme: str = "nested"  # of Cox's sums

    @property
    def _cox(self) -> Cox:
        return Cox(Pooling(self.scheme, self.times, self.parallel), False)

    @property
    def _own_cells(self) -> int:
        return self._cox.pooling.cells

    def times_of(self, shared: Carrying) -> Times:
        return shared.times._replace(scale=shared.times.scale._replace(time=shared.unit))

    def in_unit(self, shared: Carrying, unit: Array) -> Carrying:
        return shared._replace(unit=unit)

    @property
    def _forward(self) -> Pooling:
        return Pooling("nested", self.slots * self.times, self.parallel)

    def _sets(self, outcome: Stays, shared: Carrying) -> tuple[RiskSets, RiskSets]:
        plain = RiskSets(outcome.first, outcome.last, outcome.event, shared.times.continues)
        return plain, RiskSets(None, outcome.carried, None, shared.continues)

    def own(self, eta: Array, outcome: Stays, shared: Carrying) -> Array:
        own = self._cox.own(eta, self._sets(outcome, shared)[0], shared.times)
        if shared.emphasis is None:
            return own
        return own * read_cells(shared.emphasis, jnp.maximum(outcome.last, 0))

    def event_time(self, outcome: Stays) -> Array:
        return jnp.where(outcome.event, outcome.last, -1)

    def table_size(self, shared: Carrying) -> int:
        return self._own_cells + self.slots * self.times

    def cells(self, outcome: Stays, shared: Carrying) -> list[Array]:
        own = self._cox.cells(self._sets(outcome, shared)[0], shared.times)
        return [*own, self._own_cells + jnp.maximum(outcome.carried, 0)]

    def risks(self, eta: Array, outcome: Stays, shared: Carrying) -> list[Array]:
        plain, carried = self._sets(outcome, shared)
        staying = self._forward.risks(eta + outcome.lift, carried, shared.forward)
        return [*self._cox.risks(eta, plain, shared.times), *staying]

    def _by_slot(self, cells: Array) -> Array:
        return cells.reshape(self.slots, self.times, *cells.shape[1:])[:, ::-1]

    def carried(self, table: Array, shared: Carrying) -> Array:
        """Give each slot's part of the sums, as ``[times, slots, ...]``."""
        return self._carried(table[self._own_cells :], shared).swapaxes(0, 1)

    def _carried(self, cells: Array, shared: Carrying) -> Array:
        sums, weight = self._by_slot(self._forward.pool(cells, shared.forward)), shared.uncensored
        if shared.unit is not None:  # only a slot without weight can exceed the unit
            weight *= jnp.exp(
                jnp.minimum(self._by_slot(shared.forward.time) - shared.unit[None], 0)
            )
        return align(weight, sums) * sums

    def pool(self, table: Array, shared: Carrying) -> Sums:
        [[at_risk]] = self._cox.pool(table[: self._own_cells], shared.times)
        if shared.unit is not None:
            at_risk *= align(jnp.exp(shared.times.scale.time - shared.unit), at_risk)
        return [[at_risk + self._carried(table[self._own_cells :], shared).sum(axis=0)]]

    def head(self, sums: Sums, shared: Carrying) -> Array:
        value = self._cox.head(sums, self.times_of(shared))
        return value if shared.emphasis is None else value * shared.emphasis

    def is_accurate(self, table: Array, sums: Sums, shared: Carrying) -> Array:
        return self._cox.is_accurate(table, sums, self.times_of(shared))

    def without_subtraction(self) -> "FineGray":
        return replace(self, scheme=self._cox.without_subtraction().pooling.scheme)

    def peak_shape(self, shared: Carrying) -> tuple[int, ...]:
        return (self.table_size(shared),)

    def raise_peaks(
        self, peaks: Array, eta: Array, counted: Array, outcome: Stays, shared: Carrying
    ) -> Array:
        (plain, carried), (own, rest) = (
            self._sets(outcome, shared),
            jnp.split(peaks, [self._own_cells]),
        )
        own = self._cox.raise_peaks(own, eta, counted, plain, shared.times)
        return jnp.append(
            own, self._forward.raise_peaks(rest, eta + outcome.lift, counted, carried)
        )

    def scaled(self, peaks: Array, shared: Carrying) -> Carrying:
        times = self._cox.scaled(peaks[: self._own_cells], shared.times)
        cells = RiskSets(None, None, None, shared.continues)
        forward = self._forward.scale(peaks[self._own_cells :], cells)
        reach = jnp.where(shared.uncensored > 0, self._by_slot(forward.time), -jnp.inf)
        unit = jnp.maximum(times.scale.time, reach.max(axis=0))
        return shared._replace(times=times, forward=forward, unit=unit)


class Slots(NamedTuple):
    """Each censoring group that has rows to carry on in a stratum takes one of its slots."""

    bins: Bins
    censoring: CensoringCurve
    by_stratum: np.ndarray  # [slots, strata]: the censoring group, or -1

    @classmethod
    def of(
        cls,
        bins: Bins,
        competing: np.ndarray,
        strata: np.ndarray | None,
        censoring: CensoringCurve,
        width: int = 0,
    ) -> "Slots":
        """It checks that there is memory for a fit with a design of this `width`."""
        rows, own, _ = _carried_on(bins, competing, strata)
        pairs = np.unique(own * censoring.groups + censoring.group[censoring.cell[rows]])
        stratum, group = np.divmod(pairs, censoring.groups)
        slot = np.arange(len(pairs)) - np.searchsorted(stratum, stratum)
        slots, times = int(slot.max(initial=0)) + 1, len(bins.time)
        require_memory(
            _BYTES_PER_CELL * (width + 2) * slots * padded_times(len(bins.last), times),
            f"Weights for {slots:,} censoring groups at {times:,} event times",
            "Pass fewer, wider groups as `censoring`, or round the times to fewer values.",
        )
        by_stratum = np.full((slots, bins.stratum.max(initial=0) + 1), -1)
        by_stratum[slot, stratum] = group
        return cls(bins, censoring, by_stratum)

    @property
    def groups(self) -> np.ndarray:
        """``[slots, times]``: the censoring group, or -1."""
        return self.by_stratum[:, self.bins.stratum]

    @property
    def _length(self) -> int:
        return padded_times(len(self.bins.last), len(self.bins.time))

    def slot_of(self, strata: np.ndarray, groups: np.ndarray) -> np.ndarray:
        """Find rows' slots; -1 if nobody of their censoring group stays on in their stratum."""
        stratum, slot = np.nonzero(self.by_stratum.T >= 0)
        keys = np.r_[stratum * self.censoring.groups + self.by_stratum[slot, stratum], -1]
        wanted = strata * self.censoring.groups + groups
        found = np.searchsorted(keys[:-1], wanted)
        return np.where(keys[found] == wanted, np.r_[slot, -1][found], -1)

    def shared(self, count: np.ndarray | None) -> Carrying:
        groups, length, stratum = self.groups, self._length, self.bins.stratum
        uncensored, continues = np.zeros((len(groups), length)), np.zeros(length, bool)
        uncensored[:, : len(stratum)] = self.censoring.before(groups, self.bins.time) * (
            groups >= 0
        )
        continues[: max(len(stratum) - 1, 0)] = stratum[1:] == stratum[:-1]
        forward = np.tile(np.r_[continues[-2::-1], False], len(groups))
        plain = Times(continues, count, Scale(None, continues.astype(float), None))
        return Carrying(plain, uncensored, forward, Scale(None, forward.astype(float), None))

    def stays(
        self,
        bins: Bins,
        event: np.ndarray,
        competing: np.ndarray,
        strata: np.ndarray | None,
        cell: np.ndarray,
        late_entry: bool = False,
    ) -> Stays:
        """Index rows on the host, given their `bins` and their cells of the censoring curve."""
        length, censoring = self._length, self.censoring
        sets = from_bins(bins, event, length, late_entry)
        rows, own, joins = _carried_on(bins, competing, strata)
        carried, lift = np.full(len(event), -1, np.int32), np.zeros(len(event))
        carried[rows] = self.slot_of(own, censoring.group[cell[rows]]) * length + length - 1 - joins
        lift[rows] = -np.log(np.maximum(censoring.survival[cell[rows]], 1e-300))
        return Stays(sets.first, sets.last, event, carried, lift)


def _carried_on(
    bins: Bins, competing: np.ndarray, strata: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Give the rows that stay on, their strata, and the first event time after their own."""
    rows = np.flatnonzero(competing)
    own, joins = np.zeros(len(rows), int) if strata is None else strata[rows], bins.last[rows] + 1
    later = np.r_[bins.stratum, -1][joins] == own
    return rows[later], own[later], joins[later]
