"""Average a Cox fit's survival over many rows, with the derivatives that its errors need.

A row's cumulative hazard is Σⱼ RⱼGⱼ(t): its risks at a few nodes, times the baseline's running
totals as mixed from those nodes. Constant effects have one node.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from jaxsurv.data.new_rows import NewRows
from jaxsurv.errors import DataError
from jaxsurv.models.cox.hazard_sums import Pair, Predictor, row_chunks, running_total
from jaxsurv.models.cox.laplace import laplace_sums
from jaxsurv.models.cox.nodes import Interpolator


class StratumSums(NamedTuple):
    """A stratum's part in the average, at q points in time."""

    stratum: int
    passed: np.ndarray  # [q]: the event times up to each
    survival: np.ndarray  # [q]
    slope: np.ndarray  # [nodes, q]: minus the derivative in G
    gradient: np.ndarray  # [q, parameters], of minus the survival
    unit: np.ndarray  # [times, nodes]: what an increment adds to G


@dataclass(frozen=True)
class Averages:
    """The `rows` are centred and complete, and their shares add to 1."""

    predictor: Predictor
    rows: NewRows
    share: np.ndarray

    @cached_property
    def _nodes(self) -> tuple[np.ndarray, np.ndarray]:
        """Give ``[nodes, columns]`` coefficients, and the ``[times, nodes]`` mixing weights."""
        of, p = self.predictor, self.rows.x.shape[1]
        if of.multipliers is None or of.columns is None:
            return of.theta[None], np.ones((len(of.estimate), 1))
        varies, which = np.unique(of.columns[p:], return_inverse=True)
        z = np.concatenate([self.rows.x[run][:, varies] for run in self._chunks(None, p)])
        values = of.multipliers[:, p:]
        middle, reach = np.median(values, axis=0), np.ptp(values, axis=0) + 1e-300
        at_nodes, mixing = Interpolator(z, which, (values - middle) / reach)(of.theta[p:] * reach)
        if np.isnan(mixing).any():
            raise DataError(
                "These rows' risks change too sharply with time to be averaged. Keep to covariates "
                "like those fitted, or let the effect vary in steps."
            )
        used = mixing.any(axis=0)
        extra = (at_nodes[used] * reach + middle) * of.theta[p:]
        return of.theta[:p] + extra @ np.eye(p)[of.columns[p:]], mixing[:, used]

    def _chunks(self, members: np.ndarray | None, width: int) -> Iterator[np.ndarray]:
        return row_chunks(np.arange(len(self.share)) if members is None else members, width)

    def sums(
        self, times: np.ndarray, area: bool = False, by_row: np.ndarray | None = None
    ) -> Iterator[StratumSums]:
        """With `area`, the points are the event times, each weighted by the time until the next.

        Each row's own result is written to `by_row`.
        """
        of, p = self.predictor, self.rows.x.shape[1]
        for stratum, members in of.strata_of(self.rows):
            part, lengths = of.table.part(stratum), None
            time, mixing = of.table.time[part], self._nodes[1][part]
            count = np.searchsorted(time, times, "right")
            if area:
                edges = np.r_[np.maximum(time[: count[0]], 0), times]
                count, lengths = np.arange(1, len(edges)), np.diff(edges)
            typical, estimate, (hazard, _, moment) = of.scaled(stratum)

            def mixed(
                steps: np.ndarray, m: np.ndarray = mixing, at: np.ndarray = count
            ) -> np.ndarray:
                return running_total(m * steps[:, None])[at].T

            totals = (mixed(estimate), mixed(hazard))
            work = self._together if of.multipliers is None else self._by_node
            survival, slope, pull, by_column = work(members, typical, *totals, lengths, by_row)
            gradient = np.zeros((len(count), len(of.theta)))
            gradient[:, :p] = pull
            for at in range(p, len(of.theta)):
                assert of.multipliers is not None and of.columns is not None
                own = mixed(hazard * of.multipliers[part, at])
                gradient[:, at] = np.sum(own * by_column[of.columns[at]], axis=0)
            for node, own in zip(mixing.T, slope, strict=True):
                gradient -= own[:, None] * running_total(node[:, None] * moment)[count]
            if lengths is not None:
                slope, gradient = slope * lengths, gradient * lengths[:, None]
                if by_row is not None:
                    by_row[members] += edges[0]
            unit = np.exp(typical - of.table.log_effective[part])[:, None] * mixing
            yield StratumSums(stratum, count, survival, slope, gradient, unit)

    def _risks(self, chunk: np.ndarray, typical: float) -> Pair:
        x = self.rows.x[chunk]
        return x, np.exp(x @ self._nodes[0].T + (self.rows.offset[chunk] - typical)[:, None])

    def _together(
        self,
        members: np.ndarray,
        typical: float,
        total: np.ndarray,
        hazard: np.ndarray,
        lengths: np.ndarray | None,
        by_row: np.ndarray | None,
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, dict[int, np.ndarray]]:
        """With one node, a row enters only by its risk."""
        means = np.zeros((total.shape[1], 2 + self.rows.x.shape[1]))
        # Long chunks, since each pays for its own grid of risks.
        for chunk in self._chunks(members, means.shape[1] // 4 + 2):
            (x, risk), share = self._risks(chunk, typical), self.share[chunk, None]
            means += laplace_sums(
                risk[:, 0], np.c_[share, share * risk, share * risk * x], total[0]
            )
            if by_row is not None and lengths is None:
                by_row[chunk] = np.exp(-risk * total)
            elif by_row is not None and lengths is not None:
                by_row[chunk] = laplace_sums(total[0], lengths[:, None], risk[:, 0])
        return means[:, 0], means[None, :, 1], hazard.T * means[:, 2:], {}

    def _by_node(
        self,
        members: np.ndarray,
        typical: float,
        total: np.ndarray,
        hazard: np.ndarray,
        lengths: np.ndarray | None,
        by_row: np.ndarray | None,
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, dict[int, np.ndarray]]:
        assert self.predictor.columns is not None
        (nodes, points), p = total.shape, self.rows.x.shape[1]
        mean, slope, pull = np.zeros(points), np.zeros((nodes, points)), np.zeros((points, p))
        by_column = {column: np.zeros((nodes, points)) for column in self.predictor.columns[p:]}
        certain = ~np.isfinite(total).all(axis=0)  # a product-form baseline may reach zero
        total = np.where(certain, 0, total)
        for chunk in self._chunks(members, points + nodes + p):
            x, risk = self._risks(chunk, typical)
            survival = np.exp(-risk @ total) * ~certain
            if by_row is not None:
                by_row[chunk] = survival if lengths is None else survival @ lengths[:, None]
            survival *= self.share[chunk, None]
            mean += survival.sum(axis=0)
            slope += risk.T @ survival
            pull += (risk @ hazard * survival).T @ x
            for column, own in by_column.items():
                own += (risk * x[:, column, None]).T @ survival
        return mean, slope, pull, by_column

    def derivatives(
        self, sums: Iterator[StratumSums], m: int, area: bool
    ) -> tuple[np.ndarray, ...]:
        """Give the average, and its derivatives in the coefficients and in each increment."""
        of = self.predictor
        survival, gradient = np.zeros(m), np.zeros((m, len(of.theta)))
        baseline = np.zeros((len(of.estimate), m))
        for own in sums:
            part = baseline[of.table.part(own.stratum)]
            if area:
                later = np.cumsum(own.slope.T[::-1], axis=0)[::-1]
                part[: len(later), 0] = -np.sum(own.unit[: len(later)] * later, axis=1)
                gradient -= own.gradient.sum(axis=0)
            else:
                part[:] = -own.unit @ own.slope * (np.arange(len(part))[:, None] < own.passed)
                survival, gradient = survival + own.survival, gradient - own.gradient
        return survival, gradient, baseline
