"""The infinitesimal jackknife's variance of running totals, at every time at once.

While a row is at risk it lowers each total by its risk times that time's drift, and when it leaves
it raises the total by its jump. Between two entries or exits of its rows, a unit's influence so far
is therefore a constant, less its risk times the running drift. Sums of squares over units then need
only totals over those at risk, and the work is linear in rows and times.
"""

import numpy as np

from jaxsurv.binning import rank
from jaxsurv.estimators.totals import RiskSets, earlier_totals, totals_within


class Spells:
    """The runs of times over which an independent unit has the same rows at risk in a stratum.

    Args:
        unit: ``[rows]`` codes, or None if each row is a unit.
        first, last: ``[rows]``; every row is at risk at some time.
        risk: ``[rows, nodes]``. There is one node unless a row's risk changes with time.
        stratum: ``[times]``.
    """

    def __init__(
        self,
        unit: np.ndarray | None,
        first: np.ndarray,
        last: np.ndarray,
        risk: np.ndarray,
        stratum: np.ndarray,
    ) -> None:
        self._stratum = stratum
        self._owner: np.ndarray | None = None  # numbers the pairs of a unit and a stratum
        self._spell_of_exit: np.ndarray | None = None
        if unit is not None and len(unit):
            first, last, risk = self._join_rows(unit, first, last, risk)
        self._first, self._last, self._risk = first, last, risk
        self._at_risk = RiskSets(first, last, stratum)

    def _join_rows(
        self, unit: np.ndarray, first: np.ndarray, last: np.ndarray, risk: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        stratum, span = self._stratum, len(self._stratum) + 1
        start = rank(unit.astype(np.int64) * (stratum[-1] + 1) + stratum[last])[1] * span
        edges, place = rank(np.r_[start + first, start + last + 1])
        owner, time = np.divmod(edges, span)
        enters, leaves = np.split(place, 2)
        # Going back in time, only a row that enters after another of its unit subtracts.
        late = np.flatnonzero((enters > 0) & (owner[enters - 1] == owner[enters]))
        changed = np.r_[leaves, enters[late]] - 1
        changes = [np.bincount(changed, np.r_[own, -own[late]], len(edges)) for own in risk.T]
        is_spell = np.r_[owner[1:] == owner[:-1], False]
        spell = np.flatnonzero(is_spell)
        self._owner, self._spell_of_exit = owner[spell], np.cumsum(is_spell)[leaves - 1] - 1
        joined = totals_within(np.column_stack(changes)[spell], self._owner, backward=True)
        return time[spell], time[spell + 1] - 1, joined

    def _risk_times(self, values: np.ndarray) -> np.ndarray:
        """Total risk times each of ``[spells, m]`` values: ``[times, nodes, m]``."""
        totals = np.empty((len(self._stratum), self._risk.shape[1], values.shape[1]))
        for node, column in np.ndindex(totals.shape[1:]):
            totals[:, node, column] = self._at_risk.total(self._risk[:, node] * values[:, column])
        return totals

    def squares(self, drifts: np.ndarray) -> np.ndarray:
        """Total each unit's risk times what it takes off each total: ``[times, nodes, totals]``."""
        by_node = (self._risk_times(risk[:, None]) * drifts for risk in self._risk.T)
        return np.stack([products.sum(axis=1) for products in by_node], axis=1)

    def running_covariance(
        self, jumps: np.ndarray, drifts: np.ndarray, squares: np.ndarray | None = None
    ) -> np.ndarray:
        """Give the ``[times, totals, totals]`` covariance of the totals so far in each stratum.

        `jumps` is ``[rows, totals]``, and `drifts` is ``[times, nodes, totals]``.
        """
        first, last, risk, stratum = self._first, self._last, self._risk, self._stratum
        squares = self.squares(drifts) if squares is None else squares
        if self._spell_of_exit is not None:
            jumps = np.column_stack(
                [np.bincount(self._spell_of_exit, j, len(last)) for j in jumps.T]
            )
        after = totals_within(drifts, stratum)
        before = earlier_totals(after, stratum)
        midway = (before + after) / 2

        def lost(drifted: np.ndarray, time: np.ndarray) -> np.ndarray:
            return np.einsum("sn,snr->sr", risk, drifted[time])

        constant = lost(before, first)
        if self._owner is not None:
            change = jumps + constant - lost(after, last)
            constant += earlier_totals(totals_within(change, self._owner), self._owner)
        # A square grows by twice the step times the influence midway through that step.
        growth = np.einsum("knr,kns->krs", midway, squares)
        if constant.any():
            growth -= np.einsum("knr,kns->krs", self._risk_times(constant), drifts)
        at_exit, step = constant - lost(midway, last), jumps - lost(drifts, last)
        for one, other in np.ndindex(growth.shape[1:]):
            products = at_exit[:, one] * jumps[:, other] + jumps[:, one] * step[:, other] / 2
            growth[:, one, other] += np.bincount(last, products, len(stratum))
        return totals_within(growth + growth.transpose(0, 2, 1), stratum)
