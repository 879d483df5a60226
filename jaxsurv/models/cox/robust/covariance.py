"""The robust covariance of a baseline's increments, with the coefficients held fixed.

It is AᵀA, where A holds each cluster's influence on each time's increment. Neither matrix is
formed. Each form below offers `within` (one stratum's times), `apply` (the product with
``[times, m]`` weights) and `running` (the variance of every partial sum of weighted increments).
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy

from jaxsurv.binning import slices
from jaxsurv.estimators.totals import earlier_totals, totals_within


def batches(count: int, cells: int) -> Iterator[slice]:
    """Cut sets of weights, each of which takes `cells` numbers, into runs of some megabytes."""
    return slices(count, cells // 8)


class Spans:
    """Add up values over the spans ``first..last`` that hold each time, without subtraction.

    A span is the end of one aligned block of 2ⁿ times and the start of the next.
    """

    def __init__(self, first: np.ndarray, last: np.ndarray, times: int) -> None:
        level = np.maximum(np.frexp(first ^ last)[1] - 1, 0)
        self.times, self.levels = times, []
        for power in np.unique(level).tolist():
            members, size = np.flatnonzero(level == power), 1 << power
            length, wide = -(-times // size) * size, members[first[members] < last[members]]
            cells = np.r_[first[members], length + last[wide]], np.r_[members, wide]
            ends = scipy.sparse.csr_array((np.ones(len(cells[0])), cells), (2 * length, len(first)))
            self.levels.append((size, ends))

    def total(self, values: np.ndarray) -> np.ndarray:
        """Turn ``[spans, m]`` into ``[times, m]``."""
        width = values.shape[1]
        total = np.zeros((self.times, width))
        for size, ends in self.levels:
            opening, closing = (ends @ values).reshape(2, -1, size, width)
            both = np.cumsum(opening, axis=1) + np.cumsum(closing[:, ::-1], axis=1)[:, ::-1]
            total += both.reshape(-1, width)[: self.times]
        return total


class RowInfluence(NamedTuple):
    """Rows in the order of their strata.

    A row raises the increment at `last` by `jump`, and lowers each from `first` to `last` by
    ``risk @ drift[time]``. There is one node unless effects vary with time.
    """

    cluster: np.ndarray
    first: np.ndarray
    last: np.ndarray
    jump: np.ndarray
    risk: np.ndarray  # [rows, nodes]


class _Spells(NamedTuple):
    """The runs of times over which a cluster has the same rows at risk in a stratum."""

    owner: np.ndarray  # numbers the pairs of cluster and stratum
    first: np.ndarray
    last: np.ndarray
    jump: np.ndarray
    risk: np.ndarray
    spans: Spans


@dataclass(frozen=True)
class ByCluster:
    """The general form, which holds the rows. Its work is linear in them."""

    rows: RowInfluence
    drift: np.ndarray  # [times, nodes]
    stratum: np.ndarray  # [times]
    all_clusters: int

    def within(self, part: slice) -> "ByCluster":
        # Rows are sorted by `last`.
        run = slice(*np.searchsorted(self.rows.last, [part.start, part.stop]))
        rows = RowInfluence(*(values[run] for values in self.rows))
        rows = rows._replace(first=rows.first - part.start, last=rows.last - part.start)
        return ByCluster(rows, self.drift[part], self.stratum[part], self.all_clusters)

    @cached_property
    def _coded(self) -> tuple[np.ndarray, np.ndarray]:
        return np.unique(self.rows.cluster, return_inverse=True)

    @property
    def clusters(self) -> np.ndarray:
        """Which clusters `project` gives."""
        return self._coded[0]

    @property
    def cells(self) -> int:
        return len(self.clusters) + 3 * self.drift.size

    @cached_property
    def _matrices(self) -> "tuple[scipy.sparse.csr_array, scipy.sparse.csr_array]":
        """Give what multiplies the weights, and the running totals of weight times drift."""
        (_, first, last, jump, risk), (times, nodes) = self.rows, self.drift.shape
        code, size = self._coded[1], len(self.clusters)
        late = np.flatnonzero((first > 0) & (self.stratum[first - 1] == self.stratum[first]))
        columns = np.add.outer(np.r_[last, first[late] - 1] * nodes, np.arange(nodes)).ravel()
        cells = np.repeat(np.r_[code, code[late]], nodes), columns
        return (
            scipy.sparse.csr_array((jump, (code, last)), (size, times)),
            scipy.sparse.csr_array(
                (np.r_[-risk, risk[late]].ravel(), cells), (size, times * nodes)
            ),
        )

    def project(self, weights: np.ndarray) -> np.ndarray:
        """Give each cluster's influence on weighted sums of increments: ``[clusters, m]``."""
        jumps, ends = self._matrices
        drifted = (self.drift[:, :, None] * weights[:, None]).reshape(len(weights), -1)
        totals = totals_within(drifted, self.stratum)
        return jumps @ weights + ends @ totals.reshape(self.drift.size, -1)

    def covariance_with(self, influence: np.ndarray) -> np.ndarray:
        """Give each increment's covariance with estimates of ``[clusters, m]`` influence."""
        jumps, ends = self._matrices
        (times, nodes), width = self.drift.shape, influence.shape[1]
        changes = (ends.T @ influence).reshape(times, nodes * width)
        at_risk = totals_within(changes, self.stratum, backward=True).reshape(times, nodes, width)
        return jumps.T @ influence + np.einsum("kj,kjm->km", self.drift, at_risk)

    def apply(self, weights: np.ndarray) -> np.ndarray:
        return self.covariance_with(self.project(weights))

    @cached_property
    def _spells(self) -> _Spells:
        (_, first, last, jump, risk), times = self.rows, len(self.drift)
        pairs = self._coded[1] * (self.stratum[-1] + 1) + self.stratum[last]
        base = np.unique(pairs, return_inverse=True)[1] * (times + 1)
        edges, place = np.unique(np.r_[base + first, base + last + 1], return_inverse=True)
        owner, time = np.divmod(edges, times + 1)
        enters, leaves = np.split(place, 2)
        # Going back in time, only late entry subtracts.
        late = np.flatnonzero((enters > 0) & (owner[enters - 1] == owner[enters]))
        changes = np.zeros((len(edges), risk.shape[1]))
        np.add.at(changes, np.r_[leaves, enters[late]] - 1, np.r_[risk, -risk[late]])
        real = np.flatnonzero(owner[1:] == owner[:-1])
        first, last = time[real], time[real + 1] - 1
        jumps = np.bincount(leaves - 1, jump)[real]
        risks = totals_within(changes[real], owner[real], backward=True)
        return _Spells(owner[real], first, last, jumps, risks, Spans(first, last, times))

    @cached_property
    def _squares(self) -> np.ndarray:
        """Total each cluster's risk times what it takes off the increment: ``[times, nodes]``."""
        risk, spans = self._spells.risk, self._spells.spans
        totals = (spans.total(risk * column[:, None]) for column in risk.T)
        return np.column_stack([np.sum(total * self.drift, axis=1) for total in totals])

    @cached_property
    def variance(self) -> np.ndarray:
        """The variance of each increment."""
        _, _, last, jump, risk, _ = self._spells
        own = jump * (jump - 2 * np.sum(risk * self.drift[last], axis=1))
        return np.sum(self._squares * self.drift, axis=1) + np.bincount(last, own, len(self.drift))

    def running(self, weights: np.ndarray) -> np.ndarray:
        """Within a spell, a cluster's influence so far is ``level - risk @ drifted``."""
        owner, first, last, jump, risk, spans = self._spells
        after = totals_within(weights[:, None] * self.drift, self.stratum)
        drifted = earlier_totals(after, self.stratum)
        change = jump * weights[last] - np.sum(risk * (after[last] - drifted[first]), axis=1)
        level = earlier_totals(totals_within(change, owner), owner)
        level += np.sum(risk * drifted[first], axis=1)
        failing = jump * (level - np.sum(risk * drifted[last], axis=1))
        at_risk = self._squares * drifted - self.drift * spans.total(risk * level[:, None])
        with_earlier = np.bincount(last, failing, len(weights)) + at_risk.sum(axis=1)
        return totals_within(weights * (weights * self.variance + 2 * with_earlier), self.stratum)

    def chained(self) -> "Chained | None":
        """Give the form without rows, if each cluster is one row that is there from the start."""
        rows, opening = self.rows, np.searchsorted(self.stratum, self.stratum[self.rows.first])
        if self.drift.shape[1] > 1 or len(self.clusters) < len(opening):
            return None
        if (rows.first > opening).any():
            return None
        later = -self.covariance_with(rows.risk[np.argsort(rows.cluster)])[:, 0]
        return Chained(self.variance, self.drift[:, 0], later, self.stratum)

    def apart(self) -> "ByCluster":
        """Leave out the covariances between strata."""
        pairs = self._coded[1] * (self.stratum[-1] + 1) + self.stratum[self.rows.last]
        return replace(self, rows=self.rows._replace(cluster=pairs))

    def factored(self, most_cells: int) -> "Factored | None":
        """Give a form without rows in `most_cells` numbers: whole, by stratum, or not at all."""
        times, size = len(self.drift), len(self.clusters)
        if size < times and size * (times - size / 2) <= most_cells:
            columns = self._by_columns(self.covariance_with, np.arange(size))
            return Factored(scipy.linalg.qr(columns.T, mode="r")[0])
        if times**2 / 2 <= most_cells:
            return Factored(square_root(self._by_columns(self.apply, np.arange(times))))
        position = np.arange(times) - np.searchsorted(self.stratum, self.stratum)
        if times * position.max() / 2 > most_cells:
            return None
        apart = self.apart()
        columns = apart._by_columns(apart.apply, position)
        for block in np.split(columns, np.flatnonzero(position == 0)[1:]):
            block[:, : len(block)] = square_root(block[:, : len(block)]).T
        return Factored(columns.T, by_stratum=True)

    def _by_columns(
        self, product: Callable[[np.ndarray], np.ndarray], column: np.ndarray
    ) -> np.ndarray:
        """Multiply a matrix whose rows each have a single one, in this `column`."""
        every = np.arange(column.max() + 1)
        runs = batches(len(every), self.cells)
        return np.hstack([product(1.0 * (column[:, None] == every[run])) for run in runs])


class Chained(NamedTuple):
    """For independent rows without late entry: times k < l have ``earlier[k] * later[l]``."""

    variance: np.ndarray
    earlier: np.ndarray
    later: np.ndarray
    stratum: np.ndarray

    @property
    def cells(self) -> int:
        return 4 * len(self.variance)

    def within(self, part: slice) -> "Chained":
        return Chained(*(values[part] for values in self))

    def _from_earlier(self, weights: np.ndarray) -> np.ndarray:
        totals = totals_within(self.earlier[:, None] * weights, self.stratum)
        return self.later[:, None] * earlier_totals(totals, self.stratum)

    def apply(self, weights: np.ndarray) -> np.ndarray:
        mirror = Chained(*(self[at][::-1] for at in (0, 2, 1, 3)))
        from_later = mirror._from_earlier(weights[::-1])[::-1]
        return self.variance[:, None] * weights + self._from_earlier(weights) + from_later

    def running(self, weights: np.ndarray) -> np.ndarray:
        with_earlier = self._from_earlier(weights[:, None])[:, 0]
        return totals_within(weights * (weights * self.variance + 2 * with_earlier), self.stratum)


class Factored(NamedTuple):
    """The covariance is ``root.T @ root``. Each row of `root` acts as a cluster, but is none."""

    root: np.ndarray  # [rank, times]
    by_stratum: bool = False  # whether that holds only within each stratum

    @property
    def all_clusters(self) -> int:
        return len(self.root)

    @property
    def clusters(self) -> slice:
        return slice(None)

    @property
    def cells(self) -> int:
        return sum(self.root.shape)

    def within(self, part: slice) -> "Factored":
        return Factored(self.root[:, part])

    def project(self, weights: np.ndarray) -> np.ndarray:
        return self.root @ weights

    def covariance_with(self, influence: np.ndarray) -> np.ndarray:
        return self.root.T @ influence

    def apply(self, weights: np.ndarray) -> np.ndarray:
        return self.root.T @ (self.root @ weights)

    def running(self, weights: np.ndarray) -> np.ndarray:
        return np.sum(np.cumsum(self.root * weights, axis=1) ** 2, axis=0)


def square_root(covariance: np.ndarray) -> np.ndarray:
    """Give a square R with RᵀR = `covariance`, of any rank, by Cholesky's method with pivoting."""
    spread = np.sqrt(np.maximum(np.diag(covariance), 0))
    scale = np.where(spread > 0, spread, 1)
    upper, order, rank, _ = scipy.linalg.lapack.dpstrf(covariance / scale / scale[:, None])
    root = np.zeros_like(covariance)
    root[:rank, order - 1] = np.triu(upper[:rank])
    return root * spread


Covariance = ByCluster | Chained | Factored
