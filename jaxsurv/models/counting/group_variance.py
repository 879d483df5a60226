"""The log-rank statistic's covariance, without a groups × times or groups × groups array."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy

from jaxsurv.binning import Bins, rank
from jaxsurv.engine import conjugate
from jaxsurv.errors import ConvergenceError


def _running_total(values: np.ndarray) -> np.ndarray:
    """Its differences are used, so it keeps extra digits where the processor has them."""
    return np.r_[0, np.cumsum(values, dtype=np.longdouble)]


@dataclass(frozen=True)
class AtRisk:
    """Runs of event times, from `begin` to before `end`, over which a group's number is steady."""

    group: np.ndarray
    begin: np.ndarray
    end: np.ndarray
    number: np.ndarray
    shape: tuple[int, int]  # groups, times

    @classmethod
    def of(cls, bins: Bins, counts: np.ndarray, codes: np.ndarray, groups: int) -> "AtRisk":
        span, keys, changes = len(bins.time) + 1, [], []
        present, base = counts * (bins.first <= bins.last), codes.astype(np.int64) * span
        for edge, sign in ((bins.first, 1), (bins.last + 1, -1)):
            distinct, position = rank(base + edge)
            keys.append(distinct)
            changes.append(sign * np.bincount(position, present))
        distinct, position = rank(np.concatenate(keys))
        # Each group's changes are whole numbers that add up to zero.
        number = np.cumsum(np.bincount(position, np.concatenate(changes)))
        (group, time), run = np.divmod(distinct, span), np.flatnonzero(number)
        return cls(group[run], time[run], time[run + 1], number[run], (groups, span - 1))

    def _covering(self, values: np.ndarray) -> np.ndarray:
        """Total the runs' values at each time."""
        size = self.shape[1] + 1
        leaving = np.bincount(self.end, values, size) - np.bincount(self.begin, values, size)
        return _running_total(leaving[:0:-1])[:0:-1].astype(float)

    def by_time(self, of_group: np.ndarray) -> np.ndarray:
        """Σ over groups of the number at risk times a value."""
        return self._covering(self.number * of_group[self.group])

    def by_group(self, of_time: np.ndarray) -> np.ndarray:
        """Σ over times of the number at risk times a value."""
        total = _running_total(of_time)
        within = (total[self.end] - total[self.begin]).astype(float)
        return np.bincount(self.group, self.number * within, self.shape[0])

    def groups_present(self) -> np.ndarray:
        return self._covering(np.ones(len(self.group)))

    def linked(self, used: np.ndarray) -> np.ndarray:
        """Label the sets of groups that meet, directly or through others, at the `used` times."""
        so_far, groups = np.r_[0, np.cumsum(used)], self.shape[0]
        begin, end = so_far[self.begin], so_far[self.end]
        kept, size = begin < end, so_far[-1] + 1
        # Times are in one chain for as long as some run reaches from each to the next.
        reach = np.bincount(begin[kept] + 1, minlength=size) - np.bincount(end[kept], None, size)
        chain = np.cumsum(np.cumsum(reach) == 0)[begin[kept]]
        present = np.isin(np.arange(groups), self.group[kept])
        if len(np.unique(self.group[kept][chain == chain[:1]])) == present.sum():
            # All meet at one time, as is usual. That spares importing SciPy's graphs.
            return rank(np.where(present, -1, np.arange(groups)))[1]
        links = (np.ones(len(chain)), (self.group[kept], groups + chain))
        graph = scipy.sparse.coo_array(links, (groups + size + 1,) * 2)
        labels = scipy.sparse.csgraph.connected_components(graph, directed=False)[1]
        return rank(labels[:groups])[1]


class GroupVariance:
    """V = Σ spread (diag(s) - ssᵀ) over times, where s holds the groups' shares of those at risk.

    Each set of linked groups adds one null direction, a constant.
    """

    def __init__(self, at_risk: AtRisk, total: np.ndarray, spread: np.ndarray) -> None:
        # With one group at risk the two terms would cancel, but for their round-off.
        spread = spread * (at_risk.groups_present() > 1)
        self._at_risk, self._per_pair = at_risk, spread / total**2
        self._size, self._set = at_risk.by_group(spread / total), at_risk.linked(spread > 0)

    def _times(self, vector: np.ndarray) -> np.ndarray:
        shared = self._at_risk.by_group(self._per_pair * self._at_risk.by_time(vector))
        return self._size * vector - shared

    @cached_property
    def _largest(self) -> np.ndarray:
        """The largest group of each set."""
        order = np.lexsort((-self._size, self._set))
        return order[np.unique(self._set[order], return_index=True)[1]]

    def trend(self, excess: np.ndarray, scores: np.ndarray) -> tuple[float, int]:
        """Give the statistic and its degrees of freedom for one contrast."""
        contrast = scores - scores[self._largest][self._set]
        if not contrast.any():
            return 0.0, 0
        return float((contrast @ excess) ** 2 / (contrast @ self._times(contrast))), 1

    def quadratic_form(self, excess: np.ndarray) -> tuple[float, int]:
        """Give uᵀV⁻u and the rank of V, by conjugate gradients."""
        free = self._size > 0
        free[self._largest] = False
        scale, size = np.where(free, 1 / np.sqrt(np.where(free, self._size, 1)), 0), len(free)
        target = scale * excess

        def scaled(columns: np.ndarray) -> np.ndarray:
            return (scale * self._times(scale * columns[:, 0]))[:, None]

        found = conjugate.solve(scaled, target[:, None], 1e-10, 100 + 20 * size)
        found, reached = found[:, 0], scaled(found)[:, 0]
        if np.linalg.norm(target - reached) > 1e-6 * np.linalg.norm(target):
            raise ConvergenceError(
                "The groups overlap too little in time to be compared. Pool neighbouring groups."
            )
        # In this form the error is of second order in that of the solution.
        return float(found @ (2 * target - reached)), int(free.sum())
