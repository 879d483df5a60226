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
from jaxsurv.models.cox.like_strata import LikeStrata, pick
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
        typical, _, (hazard, _, moment) = self.scaled(stratum)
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

    def _fill_each(
        self,
        out: Pair,
        rows: NewRows,
        like: LikeStrata,
        count: np.ndarray,
        skipped: np.ndarray | None,
    ) -> None:
        super()._fill_each(out, rows, like, count, skipped)
        skipped = 0 * like.members if skipped is None else skipped
        for own in zip(like.strata, like.members, skipped, count, strict=True):
            if like.part.size:
                self._widen_each(out[1], rows, *own)

    def _fill_together(
        self,
        out: Pair,
        rows: NewRows,
        like: LikeStrata,
        count: np.ndarray,
        skipped: np.ndarray | None,
    ) -> None:
        super()._fill_together(out, rows, like, count, skipped)
        if not like.part.size:
            return
        se, typical = out[1], self._typical_of(like)
        unit = np.exp(typical - self.table.log_effective[like.part])
        steps, _, moments = self._for_scores(like.part, typical)[1]
        hazard, moment = running_total(steps, 1), running_total(moments, 1)
        cross = running_total(unit[..., None] * self.influence.cross[like.part], 1)
        # The terms that do not depend on the row's covariates, for totals from the origin.
        own = -2 * np.sum(moment * cross, axis=2)
        if (known := self.influence.from_origin) is None:
            own += [self._from_origin(*pair) for pair in zip(like.strata, unit, strict=True)]
        else:
            own[:, 1:] += hazard[:, 1:] ** 2 * known.relative[like.part, 0]
        skipped = 0 * like.members if skipped is None else skipped
        between = {}
        for at in np.flatnonzero(
            ((skipped > 0) & (skipped < count.max(1, initial=0)[:, None])).any(1)
        ):
            starts, start = np.unique(skipped[at], return_inverse=True)
            between[at] = self._between(like.strata[at], unit[at], starts, count[at]), start
        for run in slices(like.members.shape[1], count.shape[1] + len(self.theta)):
            members, skip = like.members[:, run], skipped[:, run]
            (x, risk), before = self._risk(rows, members, typical), pick(cross, skip)
            pull = x @ pick(cross, count).mT - np.sum(x * before, axis=2, keepdims=True)
            extra = pick(own, count)[:, None] + pick(own, skip)[..., None]
            extra += 2 * (pick(hazard, count)[:, None] - pick(hazard, skip)[..., None]) * pull
            if skip.any():
                extra += 2 * pick(moment, skip) @ pick(cross, count).mT
                extra += 2 * before @ pick(moment, count).mT
            for at, (covariance, start) in between.items():
                extra[at] -= 2 * np.where(skip[at, :, None] > 0, covariance[start[run]], 0)
            widened = risk * _widened(se[members] / np.where(risk, risk, 1), extra)
            se[members] = np.where(count[:, None] > skip[..., None], widened, 0)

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

    def variance_of(self, gradient: np.ndarray, baseline: np.ndarray) -> np.ndarray:
        variance = super().variance_of(gradient, baseline)
        variance += 2 * np.sum(baseline.T @ self.influence.cross * gradient, axis=1)
        strata = np.unique(self.table.stratum[baseline.any(axis=1)])
        if self.influence.links_strata and len(strata) > 1:
            parts = [(None if self._lacks_links() else self._covariance, baseline)]
        else:
            parts = [(self._block(s), baseline[self.table.part(s)]) for s in strata]
        for block, own in parts:
            variance += _variances(block, lambda run, own=own: own[:, run], len(gradient))  # type: ignore[misc]
        return variance


def _running(block: Covariance | None, weights: np.ndarray, count: np.ndarray) -> np.ndarray:
    """Give aᵀMa for the first `count` of the weights."""
    if block is not None and len(count) > _FEW_TIMES:
        return np.r_[0, block.running(weights)][count]
    return _variances(block, lambda run: partial_sums(weights, count[run]), len(count))
