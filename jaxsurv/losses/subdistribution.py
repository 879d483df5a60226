"""Fine and Gray's pseudo-likelihood, without a row for each competing event and later time.

After a competing event at T, a row stays in the risk set at t with the weight G(t−)/G(T−). That
factors, so a risk-set sum is Cox's reverse sum, plus G(t−) times a forward sum of exp(η)/G(T−).
The forward sum is taken as one more reverse sum, over cells in mirrored order.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsurv.binning import Bins, bucket, rank
from jaxsurv.engine.assembly import align, read_cells
from jaxsurv.engine.protocols import Likelihood, PyTree, Sums
from jaxsurv.estimators.censoring import CensoringCurve
from jaxsurv.losses.cox.likelihood import Cox, Times
from jaxsurv.losses.cox.pooling import Pooling, Scale
from jaxsurv.losses.cox.risk_sets import RiskSets, from_bins
from jaxsurv.memory import require_memory

# For each column, at the peak of a fit, which is its sandwich. Measured, with a tenth to spare.
_BYTES_PER_CELL = 72.0


class Stays(NamedTuple):
    """Each row's part in the risk sets."""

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
class FineGray(Likelihood):
    """Ties are Breslow's. The table has a cell for each time, and then the forward cells."""

    times: int
    slots: int
    parallel: bool | None = None

    @property
    def _cox(self) -> Cox:
        return Cox(Pooling("nested", self.times, self.parallel), False)

    @property
    def _forward(self) -> Pooling:
        return Pooling("nested", self.slots * self.times, self.parallel)

    def _sets(self, outcome: Stays, shared: Carrying) -> tuple[RiskSets, RiskSets]:
        plain = RiskSets(None, outcome.last, outcome.event, shared.times.continues)
        return plain, RiskSets(None, outcome.carried, None, shared.continues)

    def own(self, eta: Array, outcome: Stays, shared: Carrying) -> Array:
        own = self._cox.own(eta, self._sets(outcome, shared)[0], shared.times)
        if shared.emphasis is None:
            return own
        return own * read_cells(shared.emphasis, jnp.maximum(outcome.last, 0))

    def event_time(self, outcome: Stays) -> Array:
        return jnp.where(outcome.event, outcome.last, -1)

    def table_size(self, shared: Carrying) -> int:
        return (1 + self.slots) * self.times

    def cells(self, outcome: Stays, shared: Carrying) -> list[Array]:
        return [jnp.maximum(outcome.last, 0), self.times + jnp.maximum(outcome.carried, 0)]

    def risks(self, eta: Array, outcome: Stays, shared: Carrying) -> list[Array]:
        plain, carried = self._sets(outcome, shared)
        staying = self._forward.risks(eta + outcome.lift, carried, shared.forward)
        return [*self._cox.risks(eta, plain, shared.times), *staying]

    def _by_slot(self, cells: Array) -> Array:
        return cells.reshape(self.slots, self.times, *cells.shape[1:])[:, ::-1]

    def carried(self, cells: Array, shared: Carrying) -> Array:
        """Turn the forward cells into each slot's ``[slots, times, ...]`` part of the sums."""
        sums, weight = self._by_slot(self._forward.pool(cells, shared.forward)), shared.uncensored
        if shared.unit is not None:  # only a slot without weight can exceed the unit
            weight *= jnp.exp(
                jnp.minimum(self._by_slot(shared.forward.time) - shared.unit[None], 0)
            )
        return align(weight, sums) * sums

    def pool(self, table: Array, shared: Carrying) -> Sums:
        [[at_risk]] = self._cox.pool(table[: self.times], shared.times)
        if shared.unit is not None:
            at_risk *= align(jnp.exp(shared.times.scale.time - shared.unit), at_risk)
        return [[at_risk + self.carried(table[self.times :], shared).sum(axis=0)]]

    def head(self, sums: Sums, shared: Carrying) -> Array:
        value = self._cox.head(sums, whole_times(shared))
        return value if shared.emphasis is None else value * shared.emphasis

    def is_accurate(self, table: Array, sums: Sums, shared: Carrying) -> Array:
        return self._cox.is_accurate(table, sums, whole_times(shared))

    def without_subtraction(self) -> "FineGray":
        return self

    def peak_shape(self, shared: Carrying) -> tuple[int, ...]:
        return (self.table_size(shared),)

    def raise_peaks(
        self, peaks: Array, eta: Array, counted: Array, outcome: Stays, shared: Carrying
    ) -> Array:
        (plain, carried), (own, rest) = self._sets(outcome, shared), jnp.split(peaks, [self.times])
        own = self._cox.raise_peaks(own, eta, counted, plain, shared.times)
        return jnp.append(
            own, self._forward.raise_peaks(rest, eta + outcome.lift, counted, carried)
        )

    def scaled(self, peaks: Array, shared: Carrying) -> Carrying:
        times = self._cox.scaled(peaks[: self.times], shared.times)
        cells = RiskSets(None, None, None, shared.continues)
        forward = self._forward.scale(peaks[self.times :], cells)
        reach = jnp.where(shared.uncensored > 0, self._by_slot(forward.time), -jnp.inf)
        unit = jnp.maximum(times.scale.time, reach.max(axis=0))
        return shared._replace(times=times, forward=forward, unit=unit)


def whole_times(shared: Carrying) -> Times:
    """Describe the whole sums as Cox's likelihood describes its own."""
    return shared.times._replace(scale=Scale(None, None, shared.unit))


def arrange(
    bins: Bins,
    event: np.ndarray,
    competing: np.ndarray,
    strata: np.ndarray | None,
    censoring: CensoringCurve,
    count: np.ndarray | None,
    width: int = 0,
) -> tuple[Stays, Carrying, np.ndarray]:
    """Index the rows on the host. Also give the ``[slots, times]`` censoring group, or -1.

    It first checks that a fit with a design of this `width` would have the memory that it needs.
    """
    times, length = len(bins.time), bucket(len(bins.time), smallest=256)
    sets, rows = from_bins(bins, event, length, False), np.flatnonzero(competing)
    # A row stays on from the first event time after its own, if its stratum has one.
    own, joins = np.zeros(len(rows), int) if strata is None else strata[rows], bins.last[rows] + 1
    later = np.r_[bins.stratum, -1][joins] == own
    rows, own, joins = rows[later], own[later], joins[later]
    pairs, place = rank(own * censoring.groups + censoring.group_of(rows))
    stratum, group = np.divmod(pairs, censoring.groups)
    slot = np.arange(len(pairs)) - np.searchsorted(stratum, stratum)
    slots = int(slot.max(initial=0)) + 1
    require_memory(
        _BYTES_PER_CELL * (width + 2) * slots * length,
        f"Weights for {slots:,} censoring groups at {times:,} event times",
        "Pass fewer, wider groups as `censoring`, or round the times so that fewer are distinct.",
    )
    by_stratum = np.full((slots, bins.stratum.max(initial=0) + 1), -1)
    by_stratum[slot, stratum] = group
    groups, uncensored = by_stratum[:, bins.stratum], np.zeros((slots, length))
    uncensored[:, :times] = censoring.before(groups, bins.time) * (groups >= 0)
    carried, lift = np.full(len(event), -1, np.int32), np.zeros(len(event))
    carried[rows] = slot[place] * length + length - 1 - joins
    lift[rows] = -np.log(np.maximum(censoring.before_exit(rows), 1e-300))
    continues = np.tile(np.r_[sets.continues[-2::-1], False], slots)
    plain = Times(sets.continues, count, Scale(None, sets.continues.astype(float), None))
    shared = Carrying(plain, uncensored, continues, Scale(None, continues.astype(float), None))
    return Stays(sets.last, event, carried, lift), shared, groups
