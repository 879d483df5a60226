"""The errors of a robust fit's predictions, from the influence function.

A prediction is a sum of the increments with weights a, and has gradient g in the coefficients.
Its variance is aᵀMa + 2 aᵀCg + gᵀΣg, where M is the increments' covariance and C is theirs with
the coefficients. `Predictor`, given increments without variance, supplies the last term.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from jaxsurv.binning import slices
from jaxsurv.data.new_rows import NewRows
from jaxsurv.engine.delta import standard_errors
from jaxsurv.errors import warn
from jaxsurv.models.cox.hazard_sums import Pair, Predictor, row_chunks, running_total
from jaxsurv.models.cox.robust.covariance import Covariance, Factored, batches
from jaxsurv.models.cox.robust.influence import Influence
from jaxsurv.results.smoothing import Smoother

# Up to this many times, a pass over the rows for each is quicker than running totals.
_FEW_TIMES = 16


def _widened(se: np.ndarray, variance: np.ndarray) -> np.ndarray:
    return np.sqrt(np.maximum(se**2 + variance, 0))


def partial_sums(weights: np.ndarray, count: np.ndarray) -> np.ndarray:
    """Give ``[times, len(count)]`` weights, each column with only its first `count` of them."""
    return weights[:, None] * (np.arange(len(weights))[:, None] < count)


def _variances(block: Any, weights: Callable[[slice], np.ndarray], count: int) -> np.ndarray:
    """Give aᵀMa for `count` sets of weights, which are made a few at a time."""
    variance = np.full(count, np.nan)
    for run in () if block is None else batches(count, block.cells):
        own = weights(run)
        variance[run] = np.sum(own * block.apply(own), axis=0)
    return variance


@dataclass(frozen=True, kw_only=True)
class RobustPredictor(Predictor):
    influence: Influence

    @cached_property
    def _covariance(self) -> Any:
        if self.influence.covariance is None:
            warn(f"These limits are NaN. {self.influence.lack}")
        return self.influence.covariance

    def _lacks_links(self) -> bool:
        """Say, with a warning, whether the covariances between strata are unknown."""
        if isinstance(whole := self.influence.covariance, Factored) and whole.by_stratum:
            warn(f"These limits are NaN. {self.influence.lack}")
            return True
        return self._covariance is None

    def _block(self, stratum: int) -> Any:
        whole = self._covariance
        return None if whole is None else whole.within(self.table.part(stratum))

    def _with_events(self, rows: NewRows) -> list[tuple[int, np.ndarray]]:
        edges = self.table.edges
        return [pair for pair in self.strata_of(rows) if edges[pair[0]] < edges[pair[0] + 1]]

    def _typical(self, stratum: int) -> tuple[float, np.ndarray, np.ndarray, np.ndarray]:
        """Give a typical score, and its weights, its increments beside their moments, and its C."""
        part = self.table.part(stratum)
        typical, _, (hazard, _, moment) = self._scaled(stratum)
        unit = np.exp(typical - self.table.log_effective[part])
        return typical, unit, np.c_[hazard, moment], unit[:, None] * self.influence.cross[part]

    def _subject(
        self, where: slice | np.ndarray, x: np.ndarray, offset: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Give one subject's weights on the increments, and each term's gradient."""
        score = self._design(where, x) @ self.theta + offset
        return np.exp(score - self.table.log_effective[where]), self._along(where, x, offset)[1][2]

    def _from_origin(self, stratum: int, unit: np.ndarray) -> np.ndarray:
        """Give aᵀMa for each running total of one row's increments, from none of them to all."""
        part, known = self.table.part(stratum), self.influence.from_origin
        if known is None:
            return _running(self._block(stratum), unit, np.arange(len(unit) + 1))
        return known.variance(part, unit * self.increments.hazard[part])

    def cumulative(self, rows: NewRows, times: np.ndarray, given: np.ndarray | None) -> Pair:
        hazard, se = super().cumulative(rows, times, given)
        for stratum, members in self._with_events(rows):
            time = self.table.time[self.table.part(stratum)]
            count, skipped = np.searchsorted(time, times, "right"), np.zeros(len(members), int)
            if given is not None:
                skipped = np.searchsorted(time, given[members], "right")
            widen = self._widen_together if self.multipliers is None else self._widen_each
            widen(se, rows, stratum, members, skipped, count)
        return hazard, se

    def _widen_together(
        self,
        se: np.ndarray,
        rows: NewRows,
        stratum: int,
        members: np.ndarray,
        skipped: np.ndarray,
        count: np.ndarray,
    ) -> None:
        typical, unit, steps, cross = self._typical(stratum)
        totals, cross = running_total(steps), running_total(cross)
        hazard, moment = totals[:, 0], totals[:, 1:]
        starts, start = np.unique(skipped, return_inverse=True)
        variance = self._from_origin(stratum, unit)
        # The terms that do not depend on the row's covariates: [starts, times].
        own = variance - 2 * np.sum(moment * cross, axis=1)
        shared = own[count][None] + own[starts][:, None]
        shared += 2 * (moment[starts] @ cross[count].T + cross[starts] @ moment[count].T)
        if starts[-1] > 0:
            shared[starts > 0] -= 2 * self._between(stratum, unit, starts[starts > 0], count)
        for at in slices(len(members), len(count) + len(self.theta)):
            (x, risk), skip = self._risk(rows, members[at], typical), skipped[at]
            pull = x @ cross[count].T - np.sum(x * cross[skip], axis=1, keepdims=True)
            extra = shared[start[at]] + 2 * (hazard[count][None] - hazard[skip][:, None]) * pull
            widened = risk * _widened(se[members[at]] / np.where(risk, risk, 1), extra)
            se[members[at]] = np.where(count[None] > skip[:, None], widened, 0)

    def _between(
        self, stratum: int, unit: np.ndarray, left: np.ndarray, right: np.ndarray
    ) -> np.ndarray:
        """Give the covariances of two lists of running totals, by a pass for each of the fewer."""
        distinct, position = np.unique(right, return_inverse=True)
        if len(distinct) > len(np.unique(left)):
            return self._between(stratum, unit, right, left).T
        block, found = self._block(stratum), np.full((len(left), len(distinct)), np.nan)
        for run in () if block is None else batches(len(distinct), block.cells):
            product = block.apply(partial_sums(unit, distinct[run]))
            found[:, run] = running_total(unit[:, None] * product)[left]
        return found[:, position]

    def _widen_each(
        self,
        se: np.ndarray,
        rows: NewRows,
        stratum: int,
        members: np.ndarray,
        skipped: np.ndarray,
        count: np.ndarray,
    ) -> None:
        """Rows alike in the covariates whose effects vary have weights in proportion."""
        assert self.columns is not None
        part, x = self.table.part(stratum), rows.x[members]
        by_period = self.influence.from_origin is not None and not skipped.any()
        block = None if by_period else self._block(stratum)
        varies = np.unique(self.columns[x.shape[1] :])
        kind = np.unique(np.c_[skipped, x[:, varies]], axis=0, return_inverse=True)[1].ravel()
        known, relative = -1, np.zeros(0)
        for at in np.argsort(kind):
            row = members[at]
            unit, gradient = self._subject(part, x[at], rows.offset[row])
            unit[: skipped[at]] = gradient[: skipped[at]] = 0
            size = unit.max() or 1.0
            if block is None and self.influence.from_origin is not None and not skipped[at]:
                known, relative = -1, self._from_origin(stratum, unit / size)[count]
            elif kind[at] != known:
                known, relative = kind[at], _running(block, unit / size, count)
            cross = running_total(unit[:, None] * self.influence.cross[part])[count]
            extra = relative * size**2 + 2 * np.sum(running_total(gradient)[count] * cross, axis=1)
            se[row] = np.where(count > skipped[at], _widened(se[row], extra), 0)

    def smoothed(
        self,
        rows: NewRows,
        times: np.ndarray,
        smoother: Callable[[int], Smoother],
        probability: bool,
    ) -> Pair:
        rate, se = super().smoothed(rows, times, smoother, probability)
        for stratum, members in self._with_events(rows):
            part, smooth, block = self.table.part(stratum), smoother(stratum), self._block(stratum)

            def own(
                unit: np.ndarray, smooth: Smoother = smooth, block: object = block
            ) -> np.ndarray:
                return _variances(
                    block, lambda run: unit[:, None] * smooth.weights(times[run]), len(times)
                )

            if self.multipliers is None and not probability:
                typical, unit, steps, cross = self._typical(stratum)
                sums, cross = smooth.apply(times, steps), smooth.apply(times, cross)
                shared = own(unit) - 2 * np.sum(sums[:, 1:] * cross, axis=1)
                for chunk in row_chunks(members, len(times) + len(self.theta)):
                    x, risk = self._risk(rows, chunk, typical)
                    extra = shared[None] + 2 * sums[:, 0] * (x @ cross.T)
                    se[chunk] = risk * _widened(se[chunk] / np.where(risk, risk, 1), extra)
                continue
            for row in members:
                unit, gradient = self._subject(part, rows.x[row], rows.offset[row])
                if probability:
                    spared = np.exp(-self._along(part, rows.x[row], rows.offset[row])[0])
                    unit, gradient = unit * spared, gradient * spared[:, None]
                cross = smooth.apply(times, unit[:, None] * self.influence.cross[part])
                gradient = smooth.apply(times, gradient)
                extra = own(unit) + 2 * np.sum(gradient * cross, axis=1)
                se[row] = _widened(standard_errors(gradient, self.cov), extra)
        return rate, se

    def _path_total(
        self, met: np.ndarray, x: np.ndarray, offset: np.ndarray, count: np.ndarray
    ) -> Pair:
        hazard, se = super()._path_total(met, x, offset, count)
        unit, gradient = self._subject(met, x, offset)
        cross = running_total(unit[:, None] * self.influence.cross[met])
        extra = self._path_variance(met, unit) + 2 * np.sum(running_total(gradient) * cross, axis=1)
        return hazard, _widened(se, extra[count])

    def _path_variance(self, met: np.ndarray, unit: np.ndarray) -> np.ndarray:
        """Give aᵀMa after each of the times `met`, taking each stay in a stratum in turn."""
        variance, strata = np.zeros(len(met) + 1), self.table.stratum[met]
        linked = self.influence.links_strata and np.diff(strata).any()
        if not len(met) or (self._lacks_links() if linked else self._covariance is None):
            return np.r_[0, np.nan * unit]
        past = np.zeros((self._covariance.all_clusters if linked else len(self.table.time), 1))
        for stay in np.split(np.arange(len(met)), np.flatnonzero(np.diff(strata)) + 1):
            part, block = self.table.part(strata[stay[0]]), self._block(strata[stay[0]])
            weights, at = np.zeros(part.stop - part.start), met[stay] - part.start
            weights[at] = unit[stay]
            if linked:
                with_past = block.covariance_with(past[block.clusters])[:, 0]
                past[block.clusters] += block.project(weights[:, None])
            else:
                with_past = block.apply(past[part])[:, 0]
                past[part, 0] += weights
            added = block.running(weights) + 2 * np.cumsum(weights * with_past)
            variance[stay + 1] = variance[stay[0]] + added[at]
        return variance

    def _baseline_variance(
        self, times: np.ndarray, slopes: dict[int, np.ndarray], gradient: np.ndarray
    ) -> np.ndarray:
        slopes = {s: v for s, v in slopes.items() if self.table.edges[s] < self.table.edges[s + 1]}
        linked = self.influence.links_strata and len(slopes) > 1
        variance, terms = np.zeros(len(times)), []
        for stratum, slope in slopes.items():
            count = np.searchsorted(self.table.time[self.table.part(stratum)], times, "right")
            _, unit, _, cross = self._typical(stratum)
            variance += 2 * slope * np.sum(gradient * running_total(cross)[count], axis=1)
            if linked:
                terms.append((self._block(stratum), unit, count, slope))
            else:
                variance += slope**2 * self._from_origin(stratum, unit)[count]
        if not linked:
            return variance
        if self._lacks_links():
            return np.nan * variance
        clusters = self._covariance.all_clusters
        for run in batches(len(times), clusters + max(term[0].cells for term in terms)):
            moved = np.zeros((clusters, len(times[run])))
            for block, unit, count, slope in terms:
                moved[block.clusters] += block.project(partial_sums(unit, count[run])) * slope[run]
            variance[run] += np.sum(moved**2, axis=0)
        return variance


def _running(block: Covariance | None, weights: np.ndarray, count: np.ndarray) -> np.ndarray:
    """Give aᵀMa for the first `count` of the weights."""
    if block is not None and len(count) > _FEW_TIMES:
        return np.r_[0, block.running(weights)][count]
    return _variances(block, lambda run: partial_sums(weights, count[run]), len(count))
