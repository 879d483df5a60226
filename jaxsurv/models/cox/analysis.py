"""Everything that needs the fitted rows: baselines, residuals and the test of proportionality."""

import itertools
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import jax
import numpy as np

from jaxsurv.binning import bin_rows, count_at_risk, rank
from jaxsurv.engine import blocks
from jaxsurv.engine.newton import Curvature, invert
from jaxsurv.errors import DataError, require_choice
from jaxsurv.models.cox import baseline, contributions, influence
from jaxsurv.models.cox.baseline import Increments, RiskTable
from jaxsurv.models.cox.influence import Contributions, Influence
from jaxsurv.models.cox.pooled import PooledObjective
from jaxsurv.models.cox.problem import Problem
from jaxsurv.models.cox.state import RiskSums, State
from jaxsurv.models.cox.streamed import StreamedPoint
from jaxsurv.models.cox.varying import VaryingObjective, VaryingPoint
from jaxsurv.results.testing import Test, quadratic_form

RESIDUALS = (
    "martingale",
    "deviance",
    "score",
    "schoenfeld",
    "scaled-schoenfeld",
    "dfbeta",
    "dfbetas",
)
_TRANSFORMS = ("km", "rank", "identity", "log")


def _deviance(martingale: np.ndarray, event: np.ndarray) -> np.ndarray:
    with np.errstate(divide="ignore"):
        square = -2 * (martingale + np.log(np.maximum(1 - event * martingale, 0)))
    return np.copysign(np.sqrt(np.maximum(square, 0)), martingale)


@dataclass(frozen=True)
class Analysis:
    """The solver's parameters are `theta`; the reported ones are ``to_reported @ theta``."""

    problem: Problem
    state: State
    theta: np.ndarray
    to_reported: np.ndarray
    # With time-varying effects: each parameter's column, and its standardised multipliers.
    varying: tuple[np.ndarray, np.ndarray] | None = None
    # For a scan, what needed a pass over its rows: the numbers at risk, and `mean`.
    summaries: tuple[np.ndarray, np.ndarray] | None = None
    # For a robust fit, the inverse information in the reported parameters.
    bread: np.ndarray | None = None

    def __getstate__(self) -> dict[str, Any]:
        if self.bread is not None and self.problem.sample.scanned:
            _ = self.contributions  # a pickle cannot read the files again
        return vars(self) | {"_influences": {}}

    @cached_property
    def _influences(self) -> dict[str, Influence]:
        return {}

    @cached_property
    def _from_solver(self) -> np.ndarray:
        """Convert derivatives in the solver's parameters, by multiplying on the right."""
        return np.linalg.inv(self.to_reported)

    @cached_property
    def _sums(self) -> RiskSums:
        with jax.enable_x64(True):
            return self.state.risk_sums()

    @cached_property
    def table(self) -> RiskTable:
        table = RiskTable.of(self.problem, self._sums)
        return table if self.summaries is None else replace(table, at_risk=self.summaries[0])

    @cached_property
    def mean(self) -> np.ndarray:
        """The weighted mean of the design, less its centre."""
        if self.summaries is not None:
            return self.summaries[1]
        problem = self.problem
        return (
            np.average(problem.x(), axis=0, weights=problem.sample.mass)
            * problem.standardiser.scale
        )

    @cached_property
    def breslow(self) -> Increments:
        return self._reported(baseline.breslow_increments(self.table, self._sums))

    @cached_property
    def _efron_sums(self) -> RiskSums:
        if self.problem.ties == "efron" or self.problem.deaths.number.max() <= 1:
            return self._sums
        with jax.enable_x64(True):
            return self._efron_state().risk_sums()

    @cached_property
    def efron(self) -> Increments:
        with jax.enable_x64(True):
            sums = self._efron_sums
            return self._reported(baseline.efron_increments(self.table, sums, self.problem))

    def _efron_state(self) -> State:
        self.problem.sample.require_in_memory("Efron's baseline after a fit with other ties")
        problem = replace(self.problem, ties="efron")
        if self.varying is None:
            return PooledObjective(problem)(self.theta)
        return VaryingObjective(problem, *self.varying, np.zeros(len(self.theta)))(self.theta)

    @cached_property
    def kalbfleisch_prentice(self) -> np.ndarray:
        self.problem.sample.require_in_memory("The Kalbfleisch-Prentice baseline")
        scores = np.concatenate([x @ self.theta for x, _ in self._events()])
        offset = self.problem.offset
        scores += 0 if offset is None else offset[self.problem.sample.event]
        return baseline.kalbfleisch_prentice(self.table, self.problem, scores)

    def influence(self, name: str) -> Influence:
        """Give what a robust fit's errors need of the baseline with this attribute's name."""
        if name not in self._influences:
            self._influences[name] = self._influence(name)
        return self._influences[name]

    def _influence(self, name: str) -> Influence:
        table, increments, found = self.table, getattr(self, name), self.contributions
        if isinstance(found, str):
            return Influence.unknown(increments, found)
        rows, shares = found
        if name == "kalbfleisch_prentice":
            sample, x = self.problem.sample, np.concatenate([x for x, _ in self._events()])
            jump, own = influence.product_form(
                rows, shares, increments, self._sums.mean, x, sample.mass[sample.event]
            )
            increments = self._reported(own)
        else:
            failing = self._efron_sums.failing if name == "efron" else None
            jump = influence.pooled_jumps(rows, shares, table, increments, failing and failing[0])
        multipliers = None if self.varying is None else self.varying[1]
        return influence.assemble(rows, jump, shares, table, increments, multipliers)

    @cached_property
    def contributions(self) -> tuple[Contributions, np.ndarray] | str:
        """The rows, and what turns their risks into shares; or why a scan cannot give them."""
        assert self.bread is not None
        problem, state, table = self.problem, self.state, self.table
        if obstacle := influence.obstacle(table):
            return obstacle
        shares, bread = influence.typical_units(table)[:, None], self._from_solver @ self.bread
        with jax.enable_x64(True):
            if isinstance(state, StreamedPoint):
                try:
                    return contributions.scanned(state, table, bread), shares
                except (DataError, OSError) as error:
                    return (
                        "A robust fit reads its scan once more for the errors of its curves, and "
                        f"that failed: {error} Refit, and predict or save before the files change."
                    )
            slopes = self.theta[None]
            if isinstance(state, VaryingPoint):
                mixing = np.asarray(state.data.mixing)[:, : len(shares)]
                used = mixing.any(axis=1)
                slopes = (state.data.nodes[used] * self.theta) @ np.asarray(state.data.column_of)
                shares = shares * mixing[used].T
            influence.require_room(len(problem.bins.last), len(shares), len(slopes), len(bread))
            scores = blocks.join((x.T for x in problem.x_blocks), len(problem.bins.last), slopes.T)
            scores += 0 if problem.offset is None else problem.offset[:, None]
            return contributions.in_memory(problem, state, table, scores, bread), shares

    def _reported(self, increments: Increments) -> Increments:
        return increments._replace(moment=increments.moment @ self._from_solver)

    def _events(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield the design and the time indices of each block's events."""
        problem = self.problem
        size, columns = problem.x_blocks.shape[2], len(problem.standardiser.scale)
        for begin, block in zip(itertools.count(0, size), problem.x_blocks):
            failing = np.flatnonzero(problem.sample.event[begin : begin + size])
            x, when = block[:columns].take(failing, axis=1).T, problem.bins.last[begin + failing]
            yield x if self.varying is None else x[:, self.varying[0]] * self.varying[1][when], when

    def scores(self) -> np.ndarray:
        """Add up column by column, so that equal rows get exactly equal scores."""
        problem = self.problem
        parts = (
            sum(map(np.multiply, self.theta, x), np.zeros(x.shape[1])) for x in problem.x_blocks
        )
        scores = blocks.join(parts, len(problem.bins.last))
        return scores if problem.offset is None else scores + problem.offset

    def martingale(self) -> np.ndarray:
        with jax.enable_x64(True):
            return self.state.martingale_residuals()

    def deviance(self) -> np.ndarray:
        residual, event = self.martingale(), self.problem.sample.event
        size = self.problem.x_blocks.shape[2]
        parts = (
            _deviance(residual[at : at + size], event[at : at + size])
            for at in range(0, len(event), size)
        )
        return blocks.join(parts, len(event))

    def score(self, times: np.ndarray | None = None) -> np.ndarray:
        """Give the score residuals, multiplied on the right by `times`."""
        convert = self._from_solver if times is None else self._from_solver @ times
        with jax.enable_x64(True):
            return blocks.join(self.state.score_residuals(), len(self.problem.sample.stop), convert)

    def _schoenfeld(self) -> Iterator[np.ndarray]:
        """Yield the standardised residuals of each block's events."""
        with jax.enable_x64(True):
            means = self.state.event_means()
        return (x - means[when] for x, when in self._events())

    def schoenfeld(self, times: np.ndarray | None = None) -> np.ndarray:
        """Give the Schoenfeld residuals, multiplied on the right by `times`."""
        convert = self._from_solver if times is None else self._from_solver @ times
        return blocks.join(self._schoenfeld(), int(self.problem.sample.event.sum()), convert)

    def time_scale(self, transform: str | Callable[[np.ndarray], Any]) -> np.ndarray:
        """Transform the event times as R's `cox.zph` does: over all strata, without weights."""
        sample, time = self.problem.sample, self.problem.bins.time
        if not callable(transform):
            require_choice("transform", transform, _TRANSFORMS)
        if transform == "km":
            pooled = bin_rows(sample.stop, sample.event, sample.start)
            events = np.bincount(pooled.last[sample.event], sample.row_counts[sample.event])
            survival = np.cumprod(1 - events / count_at_risk(pooled, sample.row_counts))
            return 1 - np.r_[1, survival][np.searchsorted(pooled.time, time)]
        if transform == "rank":
            distinct, code = rank(sample.stop)
            size = np.bincount(code, sample.row_counts)
            return (np.cumsum(size) - (size - 1) / 2)[np.searchsorted(distinct, time)]
        function: Any = {"identity": np.asarray, "log": np.log}.get(transform, transform)  # type: ignore[arg-type]
        with np.errstate(all="ignore"):
            values = np.asarray(function(time.copy()), float)
        if values.shape != time.shape or not np.isfinite(values).all():
            raise DataError('`transform` is not finite at every event time. Use "km" or "rank".')
        return values

    def proportionality(
        self, transform: Any, terms: Mapping[str, tuple[int, ...]], free: np.ndarray
    ) -> dict[str, Test]:
        """Score-test adding x·g(t) to the model, for each term and for all."""
        problem, scale = self.problem, self.time_scale(transform)
        when = problem.bins.last[problem.sample.event]
        scale = (scale - scale[when].mean()) / (np.ptp(scale) or 1)
        emphasis = blocks.widen(scale, len(problem.sets.continues))
        with jax.enable_x64(True):
            plain, mixed, squared = (self.state.weighted_information(emphasis**k) for k in range(3))
        residuals = blocks.join(self._schoenfeld(), len(when))
        score = (scale[when] * problem.sample.mass[problem.sample.event]) @ residuals
        variance = squared - mixed @ invert(Curvature(plain, np.abs(np.diag(plain))), free) @ mixed
        tests = {}
        for name, columns in {**terms, "global": tuple(range(len(free)))}.items():
            used = [column for column in columns if free[column]]
            if used:
                statistic, df = quadratic_form(score[used], variance[np.ix_(used, used)])
                tests[name] = Test(statistic if df else np.nan, df)
        return tests
