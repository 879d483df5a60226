"""One group's Kaplan-Meier and Nelson-Aalen estimates, with their variances."""

from functools import cached_property

import numpy as np

from jaxsurv.binning import bin_rows, count_at_risk
from jaxsurv.data.sample import Sample
from jaxsurv.models.counting.running import running_variance


class ProductLimit:
    """Arrays run over every distinct time at which a row ends.

    A row that is `continued` by its subject's next one is not censored.
    """

    def __init__(
        self,
        sample: Sample,
        rows: np.ndarray | slice,
        robust: bool,
        given: float | None,
        continued: np.ndarray | None = None,
    ):
        if given is not None:
            rows = np.arange(len(sample.stop))[rows]
            rows = rows[sample.stop[rows] > given]
        stop, self.event = sample.stop[rows], sample.event[rows]
        self.start = start = None if sample.start is None else sample.start[rows]
        self.counts, self.weights = sample.row_counts[rows], sample.row_weights[rows]
        self.cluster = None if sample.cluster is None else sample.cluster.codes[rows]
        self.robust = robust
        self.bins = bins = bin_rows(stop, np.ones(len(stop), bool), start)
        self.time, size = bins.time, len(bins.time)
        self.begin = max(
            0.0 if start is None else start.min(initial=np.inf), -np.inf if given is None else given
        )
        self.end = self.time[-1] if size else -np.inf
        self.n, self.n_events = int(self.counts.sum()), int(self.counts @ self.event)

        mass = self.counts * self.weights
        self.events = np.bincount(bins.last, mass * self.event, size)
        self.censored = np.bincount(bins.last, mass * ~self.event, size)
        change = (self.events + self.censored).astype(np.longdouble)
        if continued is not None:
            self.censored = np.bincount(bins.last, mass * ~(self.event | continued[rows]), size)
        if start is not None:
            change -= np.bincount(bins.first, mass, size + 1)[1:]
        self.at_risk = np.cumsum(change[::-1])[::-1].astype(float)
        self.survivors = self.at_risk - self.events
        if sample.weights is not None:  # only whole numbers subtract to an exact zero
            left = count_at_risk(bins, self.counts) - np.bincount(
                bins.last, self.counts * self.event, size
            )
            self.survivors[left == 0] = 0

    @cached_property
    def log_loss(self) -> np.ndarray:
        """Minus the log of the Kaplan-Meier estimate."""
        with np.errstate(divide="ignore"):
            return np.cumsum(np.log1p(self.events / self.survivors))

    @cached_property
    def _per_survivor(self) -> np.ndarray:
        return np.divide(1, self.survivors, out=np.zeros(len(self.time)), where=self.survivors > 0)

    @cached_property
    def log_loss_se(self) -> np.ndarray:
        return np.sqrt(self._variance(self._per_survivor))

    @cached_property
    def cumulative_hazard(self) -> np.ndarray:
        return np.cumsum(self.events / self.at_risk)

    @cached_property
    def cumulative_hazard_se(self) -> np.ndarray:
        return np.sqrt(self._variance(1 / self.at_risk))

    def _variance(self, jump: np.ndarray) -> np.ndarray:
        """Give the variance of a running total that one more event raises by `jump`."""
        drift = np.cumsum(jump * self.events / self.at_risk)
        if not self.robust:
            return drift
        # The copies of a row are independent, unless they share a cluster.
        weight = self.weights * self.counts ** (0.5 if self.cluster is None else 1)
        jumps = [self.event * jump[self.bins.last]]
        return running_variance(self.bins, weight, self.cluster, jumps, [drift], [1.0])

    def restricted_mean(self, tau: float) -> tuple[float, float, np.ndarray | None]:
        """Give the mean of min(T, tau), its variance and, with clusters, each one's influence."""
        if not len(self.time):
            return np.nan, np.nan, None
        edges = np.minimum(np.r_[self.time, tau], tau)
        remaining = np.cumsum((np.exp(-self.log_loss) * np.diff(edges))[::-1])[::-1]
        mean, jump = edges[0] + remaining[0], remaining * self._per_survivor
        if not self.robust:
            return mean, np.sum(remaining * jump * self.events / self.at_risk), None
        influence = self.influence(-jump)
        return mean, float(influence @ influence), None if self.cluster is None else influence

    def influence(self, jump: np.ndarray) -> np.ndarray:
        """Give each cluster's or row's influence on a total that an event raises by `jump`."""
        drift = np.r_[0, np.cumsum(jump * self.events / self.at_risk)]
        first, last = self.bins.first, self.bins.last
        by_row = self.weights * (self.event * jump[last] - drift[last + 1] + drift[first])
        if self.cluster is None:
            return np.sqrt(self.counts) * by_row
        return np.bincount(self.cluster, self.counts * by_row)

    def number_at_risk(self, times: np.ndarray, origin: float | None) -> np.ndarray:
        """Count, without weights, the rows at risk; at the `origin`, those that start there too."""
        ended = np.r_[0, np.cumsum(np.bincount(self.bins.last, self.counts))]
        present = self.n - ended[np.searchsorted(self.time, times)]
        if self.start is not None:
            waiting = (self.start > t if t == origin else self.start >= t for t in times)
            present -= [self.counts @ rows for rows in waiting]
        return np.where(times < self.begin, 0, present)

    def first_gap(self) -> float | None:
        """Find the first time that nobody outlasts, although others enter later."""
        if self.start is None:
            return None
        entered = np.searchsorted(np.sort(self.start), self.time, "right")
        left = np.cumsum(np.bincount(self.bins.last))
        emptied = np.flatnonzero(((entered == left) | (self.survivors == 0))[:-1])
        return float(self.time[emptied[0]]) if len(emptied) else None
