"""The covariance of a hazard's increments, in forms that never hold the whole matrix.

Each increment has a cell. Cells are in order of stratum, and then of time.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy

from jaxsurv.binning import rank, slices
from jaxsurv.errors import warn
from jaxsurv.estimators.readout import Totals
from jaxsurv.estimators.running_variance import Spells
from jaxsurv.estimators.totals import enters_late, totals_within

# Up to this many times, a product for each is quicker than a running variance.
_FEW_TIMES = 16


class Covariance:
    """A form needs only `apply`. The other methods may be overridden with quicker ones."""

    stratum: np.ndarray  # [cells]
    lacking = ""  # why part of the covariance is not known, and the remedy

    def apply(self, weights: np.ndarray) -> np.ndarray:
        """Multiply ``[cells, m]`` weights by the covariance."""
        raise NotImplementedError

    @property
    def size(self) -> int:
        """About how many numbers `apply` works out for each column."""
        return len(self.stratum)

    def batches(self, columns: int) -> list[slice]:
        """Cut so many columns of weights into runs that each take some megabytes."""
        return list(slices(columns, self.size // 8))

    def variance_of(self, weights: np.ndarray) -> np.ndarray:
        """Give the variance of each weighted sum of the increments: ``[m]``."""
        variance = np.empty(weights.shape[1])
        for run in self.batches(len(variance)):
            variance[run] = np.einsum("km,km->m", weights[:, run], self.apply(weights[:, run]))
        return variance

    def running(self, weights: np.ndarray) -> np.ndarray:
        """Give the variance of each running total of the weighted increments, within strata."""
        position = np.arange(len(weights)) - np.searchsorted(self.stratum, self.stratum)
        apart, variance = self.apart(), np.zeros(len(weights))
        steps = np.arange(position.max(initial=-1) + 1)
        for run in self.batches(len(steps)):
            so_far = weights[:, None] * (position[:, None] <= steps[run])
            totals = totals_within(so_far * apart.apply(so_far), self.stratum)
            cell, column = np.nonzero(position[:, None] == steps[run])
            variance[cell] = totals[cell, column]
        return variance

    def of_totals(self, weights: np.ndarray, readout: Totals) -> np.ndarray:
        """For one stratum, and ``[cells, curves]`` weights: the ``[times, curves]`` variances."""
        if len(readout.passed) > _FEW_TIMES and not readout.share.any():
            running = np.column_stack([np.r_[0, self.running(own)] for own in weights.T])
            return readout.of_running(running)
        variance = np.empty((len(readout.passed), weights.shape[1]))
        for run in slices(len(variance), weights.size // 8):
            columns = readout.take(run).weights()[:, :, None] * weights[:, None]
            found = self.variance_of(columns.reshape(len(weights), variance[run].size))
            variance[run] = found.reshape(-1, weights.shape[1])
        return variance

    def diagonal(self) -> np.ndarray:
        """Give each increment's variance. Only the forms of a pooled baseline need it."""
        return np.full(len(self.stratum), np.nan)

    def among(self, cells: np.ndarray) -> "Covariance":
        """Take some different cells, in this order, as those of a single stratum."""
        return _Subset(self, cells)

    def apart(self) -> "Covariance":
        """Leave out the covariances between strata."""
        return self


def _one_stratum(cells: np.ndarray) -> np.ndarray:
    return np.zeros(len(cells), np.int64)


class _Subset(Covariance):
    def __init__(self, whole: Covariance, cells: np.ndarray) -> None:
        self._whole, self._cells, self.stratum = whole, cells, _one_stratum(cells)

    @property
    def size(self) -> int:
        return self._whole.size

    def apply(self, weights: np.ndarray) -> np.ndarray:
        spread = np.zeros((len(self._whole.stratum), weights.shape[1]))
        spread[self._cells] = weights
        return self._whole.apply(spread)[self._cells]


@dataclass(frozen=True, eq=False)
class Unknown(Covariance):
    """Gives NaN for any sum that involves an increment, and warns with the `reason`."""

    stratum: np.ndarray
    reason: str

    def apply(self, weights: np.ndarray) -> np.ndarray:
        warn(f"These limits are NaN. {self.reason}")
        return np.where(weights.any(axis=0), np.nan, np.zeros_like(weights))

    def running(self, weights: np.ndarray) -> np.ndarray:
        return self.apply(weights[:, None])[:, 0]

    def among(self, cells: np.ndarray) -> "Unknown":
        return Unknown(_one_stratum(cells), self.reason)


@dataclass(frozen=True, eq=False)
class ModelBased(Covariance):
    """Increments at different times are independent.

    Those who leave a state one way cannot leave it another. So within an `occasion`, which is one
    risk set at one time, the outer product of `shared` is taken off the diagonal `variance`.
    """

    stratum: np.ndarray
    variance: np.ndarray
    shared: np.ndarray | None = None
    occasion: np.ndarray | None = None

    @cached_property
    def _by_occasion(self) -> "scipy.sparse.csr_array":
        assert self.shared is not None and self.occasion is not None
        cells = (rank(self.occasion)[1], np.arange(len(self.shared)))
        return scipy.sparse.csr_array((self.shared, cells), (len(self.shared),) * 2)

    def apply(self, weights: np.ndarray) -> np.ndarray:
        product = self.variance[:, None] * weights
        if self.shared is not None:
            product -= self._by_occasion.T @ (self._by_occasion @ weights)
        return product

    def variance_of(self, weights: np.ndarray) -> np.ndarray:
        variance = np.einsum("k,km,km->m", self.variance, weights, weights)
        if self.shared is not None:
            together = self._by_occasion @ weights
            variance -= np.einsum("km,km->m", together, together)
        return variance

    def diagonal(self) -> np.ndarray:
        return self.variance if self.shared is None else self.variance - self.shared**2

    def running(self, weights: np.ndarray) -> np.ndarray:
        return totals_within(weights**2 * self.diagonal(), self.stratum)

    def of_totals(self, weights: np.ndarray, readout: Totals) -> np.ndarray:
        if self.shared is not None:
            return super().of_totals(weights, readout)
        return readout._replace(share=readout.share**2).read(weights**2 * self.variance[:, None])

    def among(self, cells: np.ndarray) -> "ModelBased":
        if self.shared is None or self.occasion is None or not self.shared[cells].any():
            return ModelBased(_one_stratum(cells), self.variance[cells])
        parts = (self.variance, self.shared, self.occasion)
        return ModelBased(_one_stratum(cells), *(part[cells] for part in parts))


class RowInfluence(NamedTuple):
    """Rows in the order of `last`.

    A row raises the increment at `last` by `jump`, and lowers each from `first` to `last` by
    ``risk @ drift[cell]``.
    """

    unit: np.ndarray  # the cluster, or the row itself
    first: np.ndarray
    last: np.ndarray
    jump: np.ndarray
    risk: np.ndarray  # [rows, nodes]

    def take(self, rows: np.ndarray | slice) -> "RowInfluence":
        return RowInfluence(*(values[rows] for values in self))

    @classmethod
    def joined(cls, parts: "list[RowInfluence]") -> "RowInfluence":
        """Put any rows in order, and drop those that are never at risk."""
        rows = parts[0] if len(parts) == 1 else cls(*map(np.concatenate, zip(*parts, strict=True)))
        at_risk = np.flatnonzero(rows.first <= rows.last)
        last = rows.last[at_risk].astype(np.min_scalar_type(rows.last.max(initial=0)))
        return rows.take(at_risk[np.argsort(last, kind="stable")])


@dataclass(frozen=True, eq=False)
class Jackknife(Covariance):
    """The sum over units of their influence's outer product. Its work is linear in the rows."""

    stratum: np.ndarray
    rows: RowInfluence
    drift: np.ndarray  # [cells, nodes]

    @cached_property
    def _coded(self) -> tuple[np.ndarray, np.ndarray]:
        return rank(self.rows.unit)

    @property
    def units(self) -> np.ndarray:
        """The units that have rows here, for which `influence` gives results."""
        return self._coded[0]

    @property
    def size(self) -> int:
        return len(self.units) + 3 * self.drift.size

    @cached_property
    def _matrices(self) -> "tuple[scipy.sparse.csr_array, scipy.sparse.csr_array]":
        """Give what multiplies the weights, and the running totals of weight times drift."""
        (_, first, last, jump, risk), (cells, nodes) = self.rows, self.drift.shape
        code, units = self._coded[1], len(self.units)
        late = np.flatnonzero(enters_late(first, self.stratum))
        columns = np.add.outer(np.r_[last, first[late] - 1] * nodes, np.arange(nodes)).ravel()
        places = np.repeat(np.r_[code, code[late]], nodes), columns
        ends = np.r_[-risk, risk[late]].ravel()
        return (
            scipy.sparse.csr_array((jump, (code, last)), (units, cells)),
            scipy.sparse.csr_array((ends, places), (units, cells * nodes)),
        )

    def influence(self, weights: np.ndarray) -> np.ndarray:
        """Give each unit's influence on weighted sums of the increments: ``[units, m]``."""
        jumps, ends = self._matrices
        drifted = totals_within(self.drift[:, :, None] * weights[:, None], self.stratum)
        influence = jumps @ weights
        influence += ends @ drifted.reshape(self.drift.size, weights.shape[1])
        return influence

    def covariance_with(self, influence: np.ndarray) -> np.ndarray:
        """Give each increment's covariance with estimates of this ``[units, m]`` influence."""
        jumps, ends = self._matrices
        changes = (ends.T @ influence).reshape(*self.drift.shape, influence.shape[1])
        at_risk = totals_within(changes, self.stratum, backward=True)
        return jumps.T @ influence + np.einsum("kn,knm->km", self.drift, at_risk)

    def apply(self, weights: np.ndarray) -> np.ndarray:
        return self.covariance_with(self.influence(weights))

    def variance_of(self, weights: np.ndarray) -> np.ndarray:
        variance = np.empty(weights.shape[1])
        for run in self.batches(len(variance)):
            influence = self.influence(weights[:, run])
            variance[run] = np.einsum("um,um->m", influence, influence)
        return variance

    @cached_property
    def _spells(self) -> tuple[Spells, np.ndarray]:
        unit, first, last, _, risk = self.rows
        joined = len(self.units) < len(unit)
        spells = Spells(unit if joined else None, first, last, risk, self.stratum)
        return spells, spells.squares(self.drift[..., None])

    def running(self, weights: np.ndarray) -> np.ndarray:
        (spells, squares), scale = self._spells, weights[:, None, None]
        jumps = (self.rows.jump * weights[self.rows.last])[:, None]
        drifts = self.drift[..., None] * scale
        return spells.running_covariance(jumps, drifts, squares * scale)[:, 0, 0]

    def among(self, cells: np.ndarray) -> "Jackknife":
        """A row is cut into a piece for each unbroken run of the cells."""
        breaks = (np.diff(cells) != 1) | (np.diff(self.stratum[cells]) != 0)
        pieces, done = [self.rows.take(slice(0))], 0
        for run in np.split(cells, np.flatnonzero(breaks) + 1) if len(cells) else ():
            low, high = run[0], run[-1]
            end = np.searchsorted(self.stratum, self.stratum[low], "right")
            rows = self.rows.take(slice(*np.searchsorted(self.rows.last, [low, end])))
            piece = rows._replace(
                first=np.maximum(rows.first, low) + (done - low),
                last=np.minimum(rows.last, high) + (done - low),
                jump=np.where(rows.last <= high, rows.jump, 0),
            )
            pieces.append(piece)
            done += len(run)
        return Jackknife(_one_stratum(cells), RowInfluence.joined(pieces), self.drift[cells])

    @cached_property
    def _apart(self) -> "Jackknife":
        pairs = self._coded[1] * (self.stratum.max(initial=0) + 1) + self.stratum[self.rows.last]
        apart = replace(self, rows=self.rows._replace(unit=pairs))
        return apart if len(apart.units) > len(self.units) else self

    def apart(self) -> "Jackknife":
        return self._apart


@dataclass(frozen=True, eq=False)
class Factored(Covariance):
    """The covariance is ``root.T @ root``: in all, or only `by_stratum`.

    Between strata it is then zero, unless there is a reason why it is `lacking`.
    """

    stratum: np.ndarray
    root: np.ndarray  # [rank, cells]
    by_stratum: bool = False
    lacking: str = ""

    @property
    def size(self) -> int:
        return sum(self.root.shape)

    def apply(self, weights: np.ndarray) -> np.ndarray:
        if not self.by_stratum:
            return self.root.T @ (self.root @ weights)
        product, strata = np.zeros_like(weights), np.zeros(weights.shape[1])
        for stratum in np.unique(self.stratum[weights.any(axis=1)]):
            own = slice(*np.searchsorted(self.stratum, [stratum, stratum + 1]))
            product[own] = self.root[:, own].T @ (self.root[:, own] @ weights[own])
            strata += weights[own].any(axis=0)
        if self.lacking and (strata > 1).any():
            warn(f"These limits are NaN. {self.lacking}")
            product[:, strata > 1] = np.nan
        return product

    def diagonal(self) -> np.ndarray:
        return np.sum(self.root**2, axis=0)

    def running(self, weights: np.ndarray) -> np.ndarray:
        return np.sum(totals_within((self.root * weights).T, self.stratum) ** 2, axis=1)

    def among(self, cells: np.ndarray) -> Covariance:
        if self.by_stratum and len(np.unique(self.stratum[cells])) > 1:
            return super().among(cells)
        return Factored(_one_stratum(cells), self.root[:, cells])

    def apart(self) -> "Factored":
        return Factored(self.stratum, self.root, by_stratum=True)


def square_root(covariance: np.ndarray) -> np.ndarray:
    """Give a square R with RᵀR = `covariance`, of any rank, by Cholesky's method with pivoting."""
    spread = np.sqrt(np.maximum(np.diag(covariance), 0))
    scale = np.where(spread > 0, spread, 1)
    upper, order, found, _ = scipy.linalg.lapack.dpstrf(covariance / scale / scale[:, None])
    root = np.zeros_like(covariance)
    root[:found, order - 1] = np.triu(upper[:found])
    return root * spread
