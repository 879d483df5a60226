"""Survival, cumulative hazard, incidence and mean count, from one or two rates of events."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from jaxsurv.estimators.product_integral import accumulate, survival_before
from jaxsurv.estimators.readout import Totals
from jaxsurv.estimators.running_variance import Spells
from jaxsurv.models.counting.group_curve import StepCurve
from jaxsurv.models.counting.histories import Histories

# Sums of the same weights, taken in another order, differ by less than this.
_ROUND_OFF = 1e-12


class Effect(NamedTuple):
    """Part of a curve's derivative: its value at t changes with the rates up to t.

    The derivative in a rate at time s is ``factor[t] * slope[s]``.
    """

    factor: np.ndarray  # [times + 1]
    slopes: dict[str, np.ndarray]  # [times], in the rate of "counted" or of "ending" events


class Accumulation(StepCurve):
    """Σ S(s−) dN(s)/n(s) over the `counted` events, with S the product-limit of the `ending` ones.

    If the counted events also end follow-up, that is Aalen and Johansen's cumulative incidence. If
    none ends it, it is Nelson and Aalen's cumulative hazard. With nothing to count, the curve is
    Kaplan and Meier's S itself.

    Args:
        counted, ending: marks on the rows.
        robust: whether the variance is the infinitesimal jackknife's. Otherwise it is Greenwood's
            for survival, and Σ d/n² for a cumulative hazard.
    """

    def __init__(
        self,
        rows: Histories,
        counted: np.ndarray | None,
        ending: np.ndarray | None,
        robust: bool = True,
    ) -> None:
        super().__init__(rows)
        marks = {"counted": counted, "ending": ending}
        self._marks = {kind: marked for kind, marked in marks.items() if marked is not None}
        self._rates = {kind: rows.table.rate(marked) for kind, marked in self._marks.items()}
        self._robust, times = robust, len(self.time)
        leaving = self._rates.get("ending", np.zeros(times))
        leaving[leaving > 1 - _ROUND_OFF] = 1
        self.settled = bool((leaving == 1).any())
        if counted is None:
            self.value = survival_before(leaving)
            slope = np.divide(1, 1 - leaving, out=np.zeros(times), where=leaving < 1)
            self._effects = [Effect(-self.value, {"ending": slope})]
        elif ending is None:
            self.value = np.r_[0, np.cumsum(self._rates["counted"])]
            self._effects = [Effect(np.ones(times + 1), {"counted": np.ones(times)})]
        else:
            every_time = Totals(np.arange(times + 1), np.zeros(times + 1), times)
            self.value, terms = accumulate(self._rates["counted"], leaving, every_time)
            (direct,), (so_far, to_come) = terms
            self._effects = [
                Effect(direct.factor, {"counted": direct.slope, "ending": so_far.slope}),
                Effect(to_come.factor, {"ending": to_come.slope}),
            ]

    def _rate_slopes(self, slopes: np.ndarray) -> dict[str, np.ndarray]:
        """Turn slopes in the values into ``[times, m]`` slopes in each kind of rate."""
        found = {kind: np.zeros_like(slopes[1:]) for kind in self._rates}
        for factor, by_kind in self._effects:
            later = np.cumsum((slopes * factor[:, None])[:0:-1], axis=0)[::-1]
            for kind, slope in by_kind.items():
                found[kind] += later * slope[:, None]
        return found

    def row_derivatives(self, slopes: np.ndarray) -> np.ndarray:
        """A row's weight raises the rate of its event, and lowers all rates while it is at risk."""
        first, last = self.rows.bins.first, self.rows.bins.last
        derivatives, drift = np.zeros((len(last), slopes.shape[1])), np.zeros_like(slopes)
        for kind, slope in self._rate_slopes(slopes).items():
            jump = slope / self.rows.table.at_risk[:, None]
            events = np.flatnonzero(self._marks[kind])
            derivatives[events] += jump.take(last[events], axis=0)
            drift[1:] += np.cumsum(jump * self._rates[kind][:, None], axis=0)
        derivatives -= drift.take(last + 1, axis=0)
        if self.rows.start is not None:
            derivatives += drift.take(first, axis=0)
        return derivatives

    @cached_property
    def _rate_variance(self) -> np.ndarray:
        """The model-based variance of the one rate: binomial if the events end follow-up."""
        ((kind, rate),) = self._rates.items()
        return (rate * (1 - rate) if kind == "ending" else rate) / self.rows.table.at_risk

    @cached_property
    def variance(self) -> np.ndarray:
        if self._robust:
            return self.running_covariance(self)[1]
        ((factor, by_kind),) = self._effects
        (slope,) = by_kind.values()
        return factor**2 * np.r_[0, np.cumsum(slope**2 * self._rate_variance)]

    def variance_root(self, slopes: np.ndarray) -> np.ndarray:
        if self._robust:
            return self.influence(slopes)
        (slope,) = self._rate_slopes(slopes).values()
        return slope * np.sqrt(self._rate_variance)[:, None]

    def shared_units(self, other: StepCurve) -> tuple[np.ndarray, np.ndarray]:
        """Model-based, rates at different times or in different groups are independent."""
        return super().shared_units(other) if self._robust else (np.zeros(0, int), np.zeros(0, int))

    @cached_property
    def _rows_at_risk(self) -> "_RowsAtRisk":
        rows, (first, last, time, _) = self.rows, self.rows.bins
        if rows.unit is None and rows.start is None:
            # Independent rows that end alike can go as one, whose square is the sum of theirs.
            cell = last.astype(np.int64) + 1
            for marked in self._marks.values():
                cell = 2 * cell + marked
            example = np.zeros((len(time) + 1) << len(self._marks), int)
            example[cell] = np.arange(len(cell))
            squares = np.bincount(cell, rows.influence_scale**2)
            cells = np.flatnonzero(squares)
            cells = cells[cells >> len(self._marks) > 0]
            chosen, scale = example[cells], np.sqrt(squares[cells])
        else:
            chosen = np.flatnonzero(first <= last)
            scale = rows.influence_scale[chosen]
        first, last = first[chosen], last[chosen]
        jumps = np.zeros((len(self._effects), len(chosen)))
        drifts = np.zeros((len(self._effects), len(time)))
        for at, effect in enumerate(self._effects):
            for kind, slope in effect.slopes.items():
                jump = slope / rows.table.at_risk
                jumps[at] += np.where(self._marks[kind][chosen], scale * jump[last], 0)
                drifts[at] += jump * self._rates[kind]
        unit = None if rows.unit is None else rows.unit[chosen]
        return _RowsAtRisk(unit, first, last, scale, jumps.T, drifts.T)

    def running_covariance(self, other: "Accumulation") -> tuple[np.ndarray, np.ndarray]:
        if not len(self.time) or not len(other.time):
            return np.zeros(0), np.zeros(1)
        if other is self:
            time, rows = self.time, self._rows_at_risk
            risk, drifts = rows.risk[:, None], rows.drifts[:, None]
        else:
            time = np.union1d(self.time, other.time)
            rows, risk, drifts = _side_by_side(self, other, time)
        spells = Spells(rows.unit, rows.first, rows.last, risk, np.zeros(len(time), int))
        size = len(self._effects)
        terms = spells.running_covariance(rows.jumps, drifts)[:, :size, -size:]
        terms *= self._factors(time)[:, :, None] * other._factors(time)[:, None]
        covariance = terms.sum(axis=(1, 2))
        if other is self:  # where the estimate is certain, the terms cancel but for round-off
            change = self.value[1:] - self.value[0]
            covariance[covariance < 1e-13 * np.abs(terms).sum(axis=(1, 2)) + 1e-14 * change**2] = 0
        return time, np.r_[0, covariance]

    def _factors(self, time: np.ndarray) -> np.ndarray:
        factors = np.column_stack([effect.factor for effect in self._effects])
        return factors[1:] if time is self.time else factors[self.time.searchsorted(time, "right")]


class _RowsAtRisk(NamedTuple):
    """What `Spells` needs of a curve. Each effect is a running total."""

    unit: np.ndarray | None
    first: np.ndarray
    last: np.ndarray
    risk: np.ndarray  # [rows]
    jumps: np.ndarray  # [rows, effects]
    drifts: np.ndarray  # [times, effects]


def _side_by_side(
    one: Accumulation, other: Accumulation, time: np.ndarray
) -> tuple[_RowsAtRisk, np.ndarray, np.ndarray]:
    """Put two groups' rows on one clock. Each row moves only the totals of its own group.

    Returns:
        The rows, their ``[rows, 2]`` risk in each group, and ``[times, 2, totals]`` drifts.
    """
    size = len(one._effects)
    parts, risks, drifts = [], [], np.zeros((len(time), 2, 2 * size))
    for at, curve in enumerate((one, other)):
        rows, place = curve._rows_at_risk, np.searchsorted(time, curve.time)
        jumps = np.zeros((len(rows.last), 2 * size))
        jumps[:, at * size : (at + 1) * size] = rows.jumps
        drifts[place, at, at * size : (at + 1) * size] = rows.drifts
        risks.append(np.outer(rows.risk, np.eye(2)[at]))
        parts.append(rows._replace(first=place[rows.first], last=place[rows.last], jumps=jumps))
    joined = _RowsAtRisk(*map(np.concatenate, zip(*parts, strict=True)))
    return joined, np.vstack(risks), drifts
