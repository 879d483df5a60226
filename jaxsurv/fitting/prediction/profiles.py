"""The chain rule, from a hazard's rule to the errors of predictions for some sets of scores.

A profile is a set of scores, which many patients may share. Autodiff gives each increment's
derivatives in the scores and the levels, a `Course` gives the prediction's in the increments, and
the levels' slopes lead on to the parameters.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import combinations_with_replacement, product
from typing import Any, NamedTuple, cast

import numpy as np

from jaxsurv.binning import rank, slices
from jaxsurv.engine.delta import elementwise
from jaxsurv.estimators.covariance import Covariance, ModelBased
from jaxsurv.estimators.product_integral import Course, Term
from jaxsurv.estimators.readout import Totals
from jaxsurv.fitting.prediction import courses
from jaxsurv.fitting.prediction.courses import Dense, Transitions
from jaxsurv.fitting.prediction.estimate import Errors, Estimate
from jaxsurv.fitting.prediction.hazard import Hazard, Steps
from jaxsurv.fitting.prediction.predictor import Linear, Question
from jaxsurv.memory import require_memory


class Slope(NamedTuple):
    """The derivative of one hazard's increments, ``[steps, profiles]``, in one of its inputs."""

    hazard: int
    values: np.ndarray
    level: Linear | None  # None for a score


class Linearised(NamedTuple):
    course: Course | Dense
    slopes: list[Slope]

    def by_score(self) -> list[np.ndarray]:
        """Give the derivative in each score, as ``[times, profiles]``."""
        scores = (slope for slope in self.slopes if slope.level is None)
        return [self.course.over_steps(slope.hazard, slope.values) for slope in scores]

    def levels(self) -> Iterator[tuple[int, np.ndarray, Linear]]:
        return ((s.hazard, s.values, s.level) for s in self.slopes if s.level is not None)


class Moments(NamedTuple):
    """Predictions with their scores held fixed. Arrays begin with ``[times, profiles]``."""

    value: np.ndarray
    by_score: list[np.ndarray]
    gradient: np.ndarray  # [..., p]
    covariance: np.ndarray  # [..., p]: with the parameters
    variance: np.ndarray


def _squared(terms: Sequence[Term], weight: Any) -> Any:
    """Total the weighted squares of derivatives that are sums of `terms`, over the steps."""
    total = 0
    for (i, one), (j, other) in combinations_with_replacement(enumerate(terms), 2):
        both = one.readout.read(one.slope * other.slope * weight)
        total += (1 + (i != j)) * one.factor * other.factor * both
    return total


class Profiles:
    """Answers one question, in one stratum of each hazard."""

    def __init__(
        self,
        hazards: Sequence[Hazard],
        strata: Sequence[int],
        question: Question,
        errors: Errors | None,
        graph: tuple[np.ndarray, int, float] | None,
    ) -> None:
        """`graph` has the edges of several transitions, the initial state, and an area's origin."""
        self.hazards = hazards
        self.strata = strata
        self.question = question
        self.errors = errors
        self.steps = [self._needed(h.steps(s)) for h, s in zip(hazards, strata, strict=True)]
        self._transitions = graph and Transitions(graph[0], graph[1], self.steps, graph[2])
        self._size = sum(len(steps.time) for steps in self.steps) + 1

    def _needed(self, steps: Steps) -> Steps:
        if self.question.kind == "rate":
            return steps
        last = np.searchsorted(steps.time, self.question.times.max(initial=-np.inf), "right")
        return steps.take(slice(last + (steps.opening is not None)))

    def batches(self, profiles: int, with_errors: bool) -> Iterator[tuple[slice, slice]]:
        """Cut the times, and the profiles, into runs whose derivatives take some megabytes."""
        times = len(self.question.times)
        several = self._transitions is not None and not self._transitions.competing
        several |= self._transitions is not None and with_errors and not self._independent_steps
        if several or self.question.kind == "rate":
            require_memory(200.0 * self._size, "This prediction", "Round the fitted times.")
            time_runs = list(slices(times, self._size // 8))
            width = self._size * min(times, time_runs[0].stop if times else 0)
        else:
            parameters = len(self.errors.cov) if self.errors and with_errors else 0
            time_runs, width = [slice(None)], 4 * self._size + times * (1 + parameters)
        # Longer runs repeat more of each hazard's scores.
        width //= 2 if len(self.hazards) == 1 else 8
        return ((at, run) for at in time_runs for run in slices(profiles, width))

    def linearise(self, scores: np.ndarray, given: np.ndarray | None, at: slice) -> Linearised:
        """`scores` are ``[scores of all hazards, profiles]``; `at` picks some of the times."""
        increments, slopes = [], []
        by_hazard = np.split(scores, len(self.hazards))
        for kind, (hazard, steps) in enumerate(zip(self.hazards, self.steps, strict=True)):
            in_time = [*steps.scores, *steps.levels]
            distinct, place = by_hazard[kind], None
            if len(self.hazards) > 1 and len(distinct) == 1:  # a grid repeats each hazard's scores
                values, place = np.unique(distinct[0], return_inverse=True)
                distinct = values[None]
            own_scores = [*distinct, *(score.value[:, None] for score in steps.scores)]
            levels = [level.value[:, None] for level in steps.levels]
            known = [values[:, None] for values in steps.known]
            value, derivatives = elementwise(hazard.rule, [own_scores, levels], known)
            if steps.share is not None:
                value, derivatives = (part * steps.share[:, None] for part in (value, derivatives))
            if place is not None:
                value, derivatives = (part.take(place, axis=-1) for part in (value, derivatives))
            increments.append(value)
            inputs = [None] * len(by_hazard[kind]) + in_time
            slopes += [Slope(kind, *pair) for pair in zip(derivatives, inputs, strict=True)]
        question = self.question._replace(times=self.question.times[at])
        course: Course | Dense
        if self._transitions is not None:
            course = self._transitions.course(increments, given, question)
        elif question.weights is not None:
            readout = question.weights(self.strata[0], question.times)
            course = courses.weighted(increments[0], readout)
        else:
            course = courses.one_event(
                self.hazards[0], self.steps[0], increments[0], given, question
            )
        return Linearised(course, slopes)

    @cached_property
    def _cells(self) -> np.ndarray:
        levels = (level for steps in self.steps for level in steps.levels)
        return np.concatenate([[], *(v.cell for v in levels if v.cell is not None)]).astype(int)

    @cached_property
    def _repeats(self) -> tuple[np.ndarray, np.ndarray] | None:
        """If steps share cells, give their order by cell, and where each cell's begin in it."""
        order = np.argsort(self._cells, kind="stable")
        starts = np.flatnonzero(np.diff(self._cells[order], prepend=-1))
        return None if len(starts) == len(order) else (order, starts)

    @cached_property
    def _noise(self) -> Covariance:
        assert self.errors is not None
        repeats = self._repeats
        return self.errors.noise.among(
            self._cells if repeats is None else self._cells[repeats[0][repeats[1]]]
        )

    def moments(self, linearised: Linearised) -> Moments:
        assert self.errors is not None
        course, errors = linearised.course, self.errors
        gradient, cross = np.zeros((2, *course.value.shape, len(errors.cov)))
        variance, by_cell = np.zeros(course.value.shape), []
        running, by_step = self._running_total(course), []
        for kind, slope, level in linearised.levels():
            tables = [(gradient, level.columns, level.slopes)]
            if level.cell is not None and errors.cross is not None:
                tables.append((cross, slice(None), errors.cross[level.cell]))
            tables = [table for table in tables if table[2] is not None]
            if self._independent_steps:
                assert isinstance(course, Course)
                terms = [term._replace(slope=term.slope * slope) for term in course.terms[kind]]
                for (total, columns, table), term in product(tables, terms):
                    totals = cast(Totals, term.readout).read_product(term.slope, table)
                    total[..., columns] += term.factor[..., None] * totals
                by_step += [] if level.cell is None else [(kind, level.cell, terms)]
            elif running is None:
                dense = course.slopes(kind, slope)
                for total, columns, table in tables:
                    total[..., columns] += np.tensordot(dense, table, (0, 0))
                if level.cell is not None:
                    by_cell.append(dense.reshape(len(dense), variance.size))
            else:
                readout, factor, weights = running[0], running[1], running[2] * slope
                for total, columns, table in tables:
                    total[..., columns] += factor[..., None] * readout.read_product(weights, table)
                if level.cell is not None:
                    variance += factor**2 * self._noise.of_totals(weights, readout)
            for group in () if level.group is None else np.unique(level.group):
                in_group = course.over_steps(kind, slope * (level.group == group)[:, None])
                variance += errors.groups[group] * in_group**2
        if by_step:
            variance += self._over_independent_steps(by_step)
        if by_cell:
            weights = np.concatenate(by_cell)
            if self._repeats is not None:
                weights = np.add.reduceat(weights[self._repeats[0]], self._repeats[1])
            variance += self._noise.variance_of(weights).reshape(variance.shape)
        flat = gradient.reshape(variance.size, len(errors.cov))
        covariance = (flat @ errors.cov).reshape(gradient.shape) + cross
        variance += np.einsum("tbp,tbp->tb", gradient, covariance + cross)
        return Moments(course.value, linearised.by_score(), gradient, covariance, variance)

    @cached_property
    def _independent_steps(self) -> bool:
        """Recognise competing risks whose variance is a few running totals over the steps."""
        if self._transitions is None or not self._transitions.competing or self.errors is None:
            return False
        return isinstance(self.errors.noise, ModelBased) and self._repeats is None

    def _over_independent_steps(
        self, parts: list[tuple[int, np.ndarray, list[Term]]]
    ) -> np.ndarray:
        """Give the variance through the increments, from each hazard's cells and terms in them."""
        noise = cast(ModelBased, cast(Errors, self.errors).noise)
        variance: Any = sum(_squared(terms, noise.variance[cell, None]) for _, cell, terms in parts)
        if noise.shared is None:
            return variance
        # Causes share a part at each occasion. Their terms have the same factors.
        places, count = self._occasions
        joint = []
        for alike in zip(*(terms for _, _, terms in parts), strict=True):
            slope, passed = np.zeros((count, alike[0].slope.shape[1])), np.array(0)
            for (kind, cell, _), term in zip(parts, alike, strict=True):
                slope[places[kind]] += term.slope * noise.shared[cell, None]
                readout = cast(Totals, term.readout)
                passed = np.maximum(passed, np.r_[0, places[kind] + 1][readout.passed])
            joint.append(Term(Totals(passed, readout.share, count), alike[0].factor, slope))
        return variance - _squared(joint, 1)

    @cached_property
    def _occasions(self) -> tuple[list[np.ndarray], int]:
        """Number the occasions by time. Give each hazard's steps' numbers, and the count."""
        occasion = cast(Any, self.errors).noise.occasion[self._cells]
        time = rank(np.concatenate([steps.time for steps in self.steps]))[1]
        distinct, place = rank(time * (occasion.max(initial=0) + 1) + occasion)
        return np.split(place, np.cumsum([len(steps.time) for steps in self.steps])[:-1]), len(
            distinct
        )

    def _running_total(
        self, course: Course | Dense
    ) -> tuple[Totals, np.ndarray, np.ndarray] | None:
        """Recognise a function of one running total, whose errors cost no steps × times."""
        if self._transitions is not None or self._repeats is not None:
            return None
        assert isinstance(course, Course)
        (readout, factor, slope), *others = course.terms[0]
        return (readout, factor, slope) if isinstance(readout, Totals) and not others else None

    def add_slopes(
        self, total: Estimate, linearised: Linearised, share: np.ndarray, at: slice
    ) -> None:
        """Add the derivatives through the levels of a weighted sum of the profiles' predictions."""
        for kind, slope, level in linearised.levels():
            weights = linearised.course.over_patients(kind, slope * share)
            if level.slopes is not None:
                total.by_parameter[level.columns, at] += level.slopes.T @ weights
            if level.cell is not None and self._repeats is None:
                total.by_increment[level.cell, at] += weights
            elif level.cell is not None:
                np.add.at(total.by_increment[:, at], level.cell, weights)
            if level.group is not None:
                np.add.at(total.by_group[:, at], level.group, weights)
