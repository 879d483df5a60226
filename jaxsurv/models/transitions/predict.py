"""Predictions that combine the transitions' Cox fits, for single patients and on average."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd

from jaxsurv.binning import slices
from jaxsurv.data.new_rows import Encoder, NewRows
from jaxsurv.data.tables.columns import Table
from jaxsurv.engine.delta import standard_errors
from jaxsurv.errors import warn
from jaxsurv.fitting.meaning.averaging import Average, Averager, thinned
from jaxsurv.memory import require_memory
from jaxsurv.models.cox.analysis import Analysis
from jaxsurv.models.cox.baseline import Increments, baseline_name
from jaxsurv.models.cox.predict import Predictions
from jaxsurv.models.transitions.chains import Chain, CompetingChain, Request
from jaxsurv.models.transitions.graph import Graph
from jaxsurv.models.transitions.joint import JointEvaluation


class JointEncoder(NamedTuple):
    """Acts as an `Encoder`. The `x` of its rows is the list of each transition's own rows."""

    encoders: Sequence[Encoder]

    def table(self, newdata: Any) -> Table:
        return self.encoders[0].table(newdata)

    def columns(self, beside: bool = False) -> list[str]:
        return list(dict.fromkeys(name for own in self.encoders for name in own.columns(beside)))

    def text_columns(self) -> set[str]:
        return set().union(*(own.text_columns() for own in self.encoders))

    @property
    def sampling(self) -> Any:
        return self.encoders[0].sampling  # type: ignore[attr-defined]

    @property
    def width(self) -> int:
        return sum(own.width for own in self.encoders)

    def encode_lazily(self, newdata: Any, strata: Any = None, offset: Any = None) -> NewRows:
        own = [encoder.encode_lazily(newdata, strata, offset) for encoder in self.encoders]
        return NewRows(
            own, 0 * np.sum([rows.offset for rows in own], axis=0), own[0].stratum, own[0].labels
        )


class _Hazard(NamedTuple):
    """One transition's part for some patients, who are in one stratum of it."""

    x: np.ndarray  # [patients, p]
    risk: np.ndarray  # [patients]
    increments: Increments  # at every event time of the chain, for a risk of 1
    unit: np.ndarray  # [own event times]: what the baseline's increments are multiplied by
    place: np.ndarray  # those among the chain's
    stacked: np.ndarray  # and among all the transitions' tables


@dataclass(eq=False)
class Combined(Averager):
    """As an `Averager`, it gives the complement of the `request`, which stands for survival."""

    fits: Sequence[Predictions]
    columns: Sequence[np.ndarray]
    graph: Graph
    request: Request
    bread: np.ndarray  # the joint inverse information

    def default_times(self, rows: NewRows) -> tuple[np.ndarray, float | None]:
        times = np.unique(np.concatenate([fit.baselines.table.time for fit in self.fits]))
        given = -np.inf if self.request.given is None else self.request.given
        return thinned(times[times > given], self.begin)

    @property
    def begin(self) -> float:
        first = min(fit.baselines.table.begin.min() for fit in self.fits)
        return min(first, 0) if self.request.given is None else self.request.given

    def ends(self, rows: NewRows) -> np.ndarray:
        pairs = zip(self.fits, rows.x, strict=True)
        return np.max([fit.baselines.table.end[own.stratum] for fit, own in pairs], axis=0)

    def end(self, rows: NewRows) -> float:
        return self.ends(rows).min()

    def width(self) -> int:
        return sum(len(fit.baselines.table.time) for fit in self.fits)

    def _chains(
        self, rows: NewRows, request: Request, dense: bool
    ) -> Iterator[tuple[np.ndarray, list[_Hazard], Chain]]:
        """Go through the complete rows, a few at a time that are alike in all their strata."""
        own = [fit.centred(part) for fit, part in zip(self.fits, rows.x, strict=True)]
        complete, predictors = (
            np.flatnonzero(~np.isnan(rows.offset)),
            [f.predictor(None) for f in self.fits],
        )
        keys = pd.DataFrame(np.transpose([part.stratum[complete] for part in own]))
        offsets = np.cumsum([0, *(len(of.table.time) for of in predictors)])
        since, until = (
            -np.inf if request.given is None else request.given,
            request.times.max(initial=-np.inf),
        )
        for members in (complete[at] for at in keys.groupby(list(keys)).indices.values()):
            strata = [part.stratum[members[0]] for part in own]
            times = [
                of.table.time[of.table.part(s)] for of, s in zip(predictors, strata, strict=True)
            ]
            used = [np.flatnonzero((time > since) & (time <= until)) for time in times]
            grid = np.unique(np.concatenate([t[at] for t, at in zip(times, used, strict=True)]))
            shared = []
            for of, stratum, time, at, offset in zip(
                predictors, strata, times, used, offsets, strict=False
            ):
                typical, _, increments = of.scaled(stratum)
                place, where = np.searchsorted(grid, time[at]), of.table.edges[stratum] + at
                spread = [np.zeros((len(grid), *values.shape[1:])) for values in increments]
                for whole, values in zip(spread, increments, strict=True):
                    whole[place] = values[at]
                unit = np.exp(typical - of.table.log_effective[where])
                shared.append((typical, (Increments(*spread), unit, place, offset + where)))
            for chosen in (
                members[run] for run in self._runs(len(members), len(grid), request, dense)
            ):
                hazards = []
                for of, part, (typical, rest) in zip(predictors, own, shared, strict=True):
                    x = part.x[chosen]
                    score = np.minimum(x @ of.theta + part.offset[chosen] - typical, 300)
                    hazards.append(_Hazard(x, np.exp(score), *rest))
                steps = np.array([np.outer(h.risk, h.increments.hazard) for h in hazards])
                kind = Chain if self.graph.named else CompetingChain
                yield chosen, hazards, kind(steps, grid, self.graph.edges, request, self.begin)

    def _runs(self, patients: int, times: int, request: Request, dense: bool) -> Iterator[slice]:
        size, m = len(self.graph.states), len(request.times)
        cells = times * (size * (size + m) if self.graph.named else 4 + m * dense)
        require_memory(40.0 * cells, f"A prediction at {m:,} times", "Pass fewer `times`.")
        # A general chain loops over time, so long runs of patients matter more than the cache.
        return slices(patients, cells // (32 if self.graph.named else 1))

    def each(self, rows: NewRows, robust: bool) -> tuple[np.ndarray, np.ndarray]:
        """Give every row's own ``[rows, m]`` prediction, and its standard error."""
        request, m = self.request, len(self.request.times)
        value, se = np.full((2, len(rows.offset), m), np.nan)
        if robust and self._influences is None:
            warn("These limits are NaN: robust errors need the fitted rows. Predict before saving.")
        for chosen, hazards, chain in self._chains(rows, request, dense=True):
            gradient, variance = (
                np.zeros((len(chosen), m, len(self.cov))),
                np.zeros((len(chosen), m)),
            )
            baseline = np.zeros((self.width() * robust, len(chosen), m))
            for at, (x, risk, increments, unit, place, stacked) in enumerate(hazards):
                slopes, (hazard, spread, moment) = chain.slopes(at), increments
                own = (slopes @ hazard)[..., None] * x[:, None] - slopes @ moment
                gradient[..., self.columns[at]] += risk[:, None, None] * own
                variance += risk[:, None] ** 2 * (slopes**2 @ spread)
                if robust:
                    baseline[stacked] = np.moveaxis(slopes[..., place] * unit, 2, 0) * risk[:, None]
            variance += standard_errors(gradient, self.cov) ** 2
            if robust:
                cells = len(chosen) * m
                flat = gradient.reshape(cells, -1), baseline.reshape(len(baseline), cells)
                variance = self._jackknife(*flat).reshape(variance.shape)
            value[chosen], se[chosen] = chain.value, np.sqrt(variance)
        return value, se

    def _jackknife(self, gradient: np.ndarray, baseline: np.ndarray) -> np.ndarray:
        variance = np.full(len(gradient), np.nan)
        rows = 0 if self.fitting is None else len(self.fitting.task.sample.stop)
        for run in slices(len(gradient), (rows + len(baseline)) // 8):
            own = self.influence(Average(np.zeros(0), gradient[run], baseline[:, run]))
            variance[run] = np.nan if own is None else np.sum(own**2, axis=0)
        return variance

    def average(self, rows: NewRows, share: np.ndarray, times: np.ndarray, area: bool) -> Average:
        by_row, gradient = np.empty((len(share), len(times))), np.zeros((len(times), len(self.cov)))
        baseline, request = (
            np.zeros((self.width(), len(times))),
            self.request._replace(times=times, area=area),
        )
        for chosen, hazards, chain in self._chains(rows, request, dense=False):
            by_row[chosen] = (times if area else 1) - chain.value
            for at, (x, risk, increments, unit, place, stacked) in enumerate(hazards):
                pull = share[chosen] * risk
                along, across = chain.totals(at, increments.hazard, pull)
                gradient[:, self.columns[at]] -= (along.T * pull) @ x - across @ increments.moment
                baseline[stacked] -= (across[:, place] * unit).T
        return Average(by_row, gradient, baseline)

    @cached_property
    def _influences(self) -> list[tuple[Any, np.ndarray, np.ndarray]] | None:
        """Give each transition's influence on its increments, its scores, and their units."""
        if self.fitting is None:
            return None
        point, found = cast(JointEvaluation, self.fitting.solution.point), []
        sample, back = self.fitting.task.sample, self.fitting.task.to_reported.diagonal()
        for part, own, fit in zip(point.objective.parts, point.own, self.fits, strict=True):
            analysis = Analysis(
                own, np.diag(part.factor / back[part.columns]), np.eye(len(own.theta))
            )
            if (moved := analysis.by_cluster(baseline_name(None, fit.ties))) is None:
                return None
            units = np.arange(sample.clustering[1]) if sample.cluster else np.flatnonzero(part.rows)
            found.append((*moved, units))
        return found

    def influence(self, average: Average) -> np.ndarray | None:
        if self._influences is None or self.fitting is None:
            return None
        sample, turned, begin = self.fitting.task.sample, self.bread @ average.gradient.T, 0
        total = np.zeros((sample.clustering[1] or len(sample.stop), len(average.gradient)))
        for (on_baseline, scores, units), columns in zip(
            self._influences, self.columns, strict=True
        ):
            own, end = scores @ turned[columns], begin + len(on_baseline.stratum)
            own[on_baseline.clusters] += on_baseline.project(average.baseline[begin:end])
            total[units], begin = total[units] + own, end
        return total

    def variance(self, average: Average) -> np.ndarray:
        if self.fits[0].robust:
            warn("These limits are NaN: robust errors need the fitted rows. Refit the model.")
            return np.full(len(average.gradient), np.nan)
        spread = np.concatenate([fit.predictor(None).increments.variance for fit in self.fits])
        return spread @ average.baseline**2 + super().variance(average)
