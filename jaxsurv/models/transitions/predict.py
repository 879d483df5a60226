"""Predictions that combine the transitions' Cox fits, for single patients and on average."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd

from jaxsurv.binning import slices
from jaxsurv.data.new_rows import Encoder, NewRows, Sampling
from jaxsurv.data.tables.columns import Table
from jaxsurv.engine.delta import standard_errors
from jaxsurv.engine.penalties import unpenalised
from jaxsurv.errors import DataError, warn
from jaxsurv.fitting.meaning.averaging import Average, Averager, thinned
from jaxsurv.memory import require_memory
from jaxsurv.models.cox.baseline import Increments, baseline_name
from jaxsurv.models.cox.hazard_sums import Predictor
from jaxsurv.models.cox.predict import Predictions
from jaxsurv.models.transitions.chains import Chain, CompetingChain, Request
from jaxsurv.models.transitions.graph import Graph
from jaxsurv.models.transitions.joint import JointEvaluation
from jaxsurv.models.transitions.ties import Noise, analyses_of, chance_in_turns
from jaxsurv.results.curves import Target


class JointDesign(NamedTuple):
    """What stands for `x` in the new rows of a model with several transitions."""

    transitions: Sequence[NewRows]
    initial: np.ndarray  # [rows]: the state that each starts in


class JointEncoder(NamedTuple):
    """Acts as an `Encoder`, for one `request`. The `x` of its rows is a `JointDesign`."""

    encoders: Sequence[Encoder]
    graph: Graph
    request: Request
    state_column: str | None = None  # where rows name their initial state, if the request does not
    averages: bool = False  # whether the rows are a population

    def table(self, newdata: Any) -> Table:
        return self.encoders[0].table(newdata)

    def columns(self, beside: bool = False) -> list[str]:
        names = [name for own in self.encoders for name in own.columns(beside)]
        if self.state_column is not None:
            names.append(self.state_column)
        return list(dict.fromkeys(names))

    def text_columns(self) -> set[str]:
        return set().union(*(own.text_columns() for own in self.encoders))

    @property
    def sampling(self) -> Sampling:
        return self.encoders[0].sampling

    @property
    def width(self) -> int:
        return sum(own.width for own in self.encoders)

    def encode_lazily(self, newdata: Any, strata: Any = None, offset: Any = None) -> NewRows:
        """A row is incomplete only if it lacks what a transition on its way to the target reads."""
        own = [encoder.encode_lazily(newdata, strata, offset) for encoder in self.encoders]
        if newdata is None and len({tuple(rows.labels) for rows in own}) > 1:
            raise DataError("The fits differ in their strata. Pass `newdata` with those columns.")
        initial = np.full(len(own[0].offset), self.request.initial)
        if self.state_column is not None:
            initial = self.graph.states_of(self.table(newdata)[self.state_column])
        lacking = np.isnan([rows.offset for rows in own]).T
        matters = self.graph.bearing_on(self.request.target)[initial]
        incomplete = (initial < 0) | (lacking & matters).any(axis=1)
        lost = np.setdiff1d(initial[initial >= 0], initial[~incomplete])
        if self.averages and self.state_column is not None and len(lost):
            raise DataError(
                f"Every row in the state {self.graph.states[lost[0]]!r} lacks a value that one of "
                "its later transitions reads, so the average would leave that state out. Fill "
                "those columns, or give them values in `settings`."
            )
        own = [rows._replace(offset=np.nan_to_num(rows.offset)) for rows in own]
        design = JointDesign(own, initial)
        return NewRows(design, np.where(incomplete, np.nan, 0), own[0].stratum, own[0].labels)


class _Hazard(NamedTuple):
    """One transition's part for some patients, who are in one stratum of it."""

    x: np.ndarray  # [patients, p]
    risk: np.ndarray  # [patients]
    increments: Increments  # at every event time of the chain, for a risk of 1
    unit: np.ndarray  # [own event times]: what the baseline's increments are multiplied by
    place: np.ndarray  # those among the chain's
    stacked: np.ndarray  # and among all the transitions' tables
    factor: np.ndarray | None  # [patients, event times]: a chance's slope in its hazard, unless 1


@dataclass(eq=False)
class Combined(Averager):
    """As an `Averager`, it gives the complement of the `request`, which stands for survival."""

    fits: Sequence[Predictions]
    columns: Sequence[np.ndarray]
    graph: Graph
    request: Request
    bread: np.ndarray  # the joint inverse information
    in_turns: Sequence[Increments] | None  # each transition's increments, if ties take turns

    @property
    def target(self) -> Target | None:
        return self.graph.target(self.request.target)

    @cached_property
    def _predictors(self) -> list[Predictor]:
        if self.in_turns is None:
            return [fit.predictor(None) for fit in self.fits]
        return [
            Predictor(fit.baselines.table, own, own.hazard, fit.estimates.values, fit.estimates.cov)
            for fit, own in zip(self.fits, self.in_turns, strict=True)
        ]

    @cached_property
    def _noise(self) -> Noise:
        variance = np.concatenate([own.increments.variance for own in self._predictors])
        if self.in_turns is None:
            return Noise.poisson(variance)
        tables = [fit.baselines.table for fit in self.fits]
        return Noise.multinomial(variance, tables, self._risk_sets)

    @cached_property
    def _risk_sets(self) -> list[int]:
        """Give one number to the transitions that leave one state, and have the same strata."""
        strata = [fit.encoder.strata for fit in self.fits]
        keys = [
            (origin, None if levels is None else (*levels.names, *levels))
            for origin, levels in zip(self.graph.edges[:, 0], strata, strict=True)
        ]
        return [keys.index(key) for key in keys]

    def default_times(self, rows: NewRows) -> tuple[np.ndarray, float | None]:
        times = np.unique(np.concatenate([fit.baselines.table.time for fit in self.fits]))
        given = -np.inf if self.request.given is None else self.request.given
        return thinned(times[times > given], self.begin)

    @property
    def begin(self) -> float:
        first = min(fit.baselines.table.begin.min() for fit in self.fits)
        return min(first, 0) if self.request.given is None else self.request.given

    def ends(self, rows: NewRows) -> np.ndarray:
        pairs = zip(self.fits, rows.x.transitions, strict=True)
        return np.max([fit.baselines.table.end[own.stratum] for fit, own in pairs], axis=0)

    def end(self, rows: NewRows) -> float:
        return self.ends(rows).min()

    def width(self) -> int:
        return sum(len(fit.baselines.table.time) for fit in self.fits)

    def _chains(
        self, rows: NewRows, request: Request, dense: bool
    ) -> Iterator[tuple[np.ndarray, list[_Hazard], Chain]]:
        """Go through the complete rows, a few at a time that have the same strata and state."""
        own = [fit.centred(part) for fit, part in zip(self.fits, rows.x.transitions, strict=True)]
        complete, predictors = np.flatnonzero(~np.isnan(rows.offset)), self._predictors
        keys = pd.DataFrame(np.c_[rows.x.initial, *(part.stratum for part in own)][complete])
        offsets = np.cumsum([0, *(len(of.table.time) for of in predictors)])
        since, until = (
            -np.inf if request.given is None else request.given,
            request.times.max(initial=-np.inf),
        )
        for members in (complete[at] for at in keys.groupby(list(keys)).indices.values()):
            request = request._replace(initial=rows.x.initial[members[0]])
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
                turns = np.ones(len(grid))
                if self.in_turns is not None:
                    turns[place] = of.table.events[where]
                shared.append((typical, turns, (Increments(*spread), unit, place, offset + where)))
            for chosen in (
                members[run] for run in self._runs(len(members), len(grid), request, dense)
            ):
                hazards, steps = [], np.empty((len(own), len(chosen), len(grid)))
                for step, of, part, common in zip(steps, predictors, own, shared, strict=True):
                    (typical, turns, rest), x = common, part.x[chosen]
                    risk = np.exp(np.minimum(x @ of.theta + part.offset[chosen] - typical, 300))
                    step[:], factor = chance_in_turns(np.outer(risk, rest[0].hazard), turns)
                    hazards.append(_Hazard(x, risk, *rest, factor))
                kind = Chain if self.graph.named else CompetingChain
                yield chosen, hazards, kind(steps, grid, self.graph.edges, request, self.begin)

    def _runs(self, patients: int, times: int, request: Request, dense: bool) -> Iterator[slice]:
        size, m = len(self.graph.states), len(request.times)
        cells = times * (size * (size + m) if self.graph.named else 4 + m * dense)
        require_memory(40.0 * cells, f"A prediction at {m:,} times", "Pass fewer `times`.")
        # A general chain loops over time, so long runs of patients matter more than the cache.
        return slices(patients, cells // (32 if self.graph.named else 1))

    def each(
        self, rows: NewRows, variance_of: Callable[[np.ndarray, np.ndarray], np.ndarray] | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Give every row's own ``[rows, m]`` prediction, and its standard error.

        That is model-based unless `variance_of` gives the variances of k estimates, from their
        ``[k, p]`` slopes in the coefficients and their ``[width, k]`` slopes in the increments.
        """
        m, p = len(self.request.times), len(self.cov)
        value, se = np.full((2, len(rows.offset), m), np.nan)
        for chosen, hazards, chain in self._chains(rows, self.request, dense=True):
            gradient, slopes = np.zeros((len(chosen), m, p)), []
            for at, (x, risk, increments, *_, factor) in enumerate(hazards):
                own = chain.slopes(at)
                own *= (risk[:, None] if factor is None else risk[:, None] * factor)[:, None]
                by_risk = (own @ increments.hazard)[..., None] * x[:, None]
                gradient[..., self.columns[at]] += by_risk - own @ increments.moment
                slopes.append(own.reshape(len(chosen) * m, own.shape[2]))
            by_coefficient = gradient.reshape(len(chosen) * m, p)
            if variance_of is None:
                variance = self._baseline_variance(hazards, slopes)
                variance += standard_errors(by_coefficient, self.cov) ** 2
            else:
                by_increment = np.zeros((self.width(), len(by_coefficient)))
                for hazard, own in zip(hazards, slopes, strict=True):
                    by_increment[hazard.stacked] = (own[:, hazard.place] * hazard.unit).T
                variance = variance_of(by_coefficient, by_increment)
            value[chosen] = chain.value
            se[chosen] = np.sqrt(np.maximum(variance, 0)).reshape(len(chosen), m)
        return value, se

    def _baseline_variance(self, hazards: list[_Hazard], slopes: list[np.ndarray]) -> np.ndarray:
        """Do as `Noise.variance_of`, for each transition's ``[k, chain's event times]`` slopes."""
        noise, variance = self._noise, np.zeros(len(slopes[0]))
        together: dict[int, np.ndarray] = {}
        for risk_set, hazard, own in zip(self._risk_sets, hazards, slopes, strict=True):
            alone, shared = np.zeros((2, own.shape[1]))
            alone[hazard.place] = noise.variance[hazard.stacked] * hazard.unit**2
            shared[hazard.place] = noise.shared[hazard.stacked] * hazard.unit
            variance += own**2 @ alone
            if shared.any() and risk_set in together:
                together[risk_set] += own * shared
            elif shared.any():
                together[risk_set] = own * shared
        for total in together.values():
            variance -= np.einsum("kt,kt->k", total, total)
        return np.maximum(variance, 0)

    def jackknife(self, gradient: np.ndarray, baseline: np.ndarray) -> np.ndarray:
        variance = np.full(len(gradient), np.nan)
        rows = 0 if self.fitting is None else len(self.fitting.task.sample.stop)
        for run in slices(len(gradient), (rows + len(baseline)) // 8):
            own = self.influence(Average(np.zeros(0), gradient[run], baseline[:, run]))
            variance[run] = np.nan if own is None else np.sum(own**2, axis=0)
        return variance

    def warn_if_without_rows(self) -> None:
        if self._influences is None:
            warn("These limits are NaN: robust errors need the fitted rows. Predict before saving.")

    def average(self, rows: NewRows, share: np.ndarray, times: np.ndarray, area: bool) -> Average:
        by_row, gradient = np.empty((len(share), len(times))), np.zeros((len(times), len(self.cov)))
        baseline, request = (
            np.zeros((self.width(), len(times))),
            self.request._replace(times=times, area=area),
        )
        for chosen, hazards, chain in self._chains(rows, request, dense=False):
            by_row[chosen] = (times if area else 1) - chain.value
            for at, (x, risk, increments, unit, place, stacked, factor) in enumerate(hazards):
                pull = share[chosen] * risk
                along, across = chain.totals(at, increments.hazard, pull, factor)
                gradient[:, self.columns[at]] -= (along.T * pull) @ x - across @ increments.moment
                baseline[stacked] -= (across[:, place] * unit).T
        return Average(by_row, gradient, baseline)

    @cached_property
    def _influences(self) -> list[tuple[Any, np.ndarray, np.ndarray]] | None:
        """Give each transition's influence on its increments, its scores, and their units."""
        if self.fitting is None:
            return None
        point, found = cast(JointEvaluation, unpenalised(self.fitting.solution.point)), []
        sample, analyses = self.fitting.task.sample, analyses_of(self.fitting)
        for part, analysis, fit in zip(point.objective.parts, analyses, self.fits, strict=True):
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
        return self._noise.variance_of(average.baseline) + super().variance(average)
