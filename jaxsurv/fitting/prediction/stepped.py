"""Predictions from hazards that are sums over steps: one kind of event, or several transitions."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import combinations_with_replacement
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxsurv.binning import slices
from jaxsurv.data.new_rows import NewRows
from jaxsurv.errors import DataError, warn
from jaxsurv.fitting.prediction.boxes import Box, boxes
from jaxsurv.fitting.prediction.estimate import Errors, Estimate, Influence
from jaxsurv.fitting.prediction.groups import GroupEffects, GroupSlopes, split_groups
from jaxsurv.fitting.prediction.hazard import Hazard, PathHazard
from jaxsurv.fitting.prediction.predictor import Linear, Patients, Predictor, Question, one_patient
from jaxsurv.fitting.prediction.profiles import Profiles
from jaxsurv.results.crossings import first_crossing

_FEW_ALIKE = 24


class JointDesign(NamedTuple):
    """What stands for `x` in the new rows of a model with several transitions."""

    transitions: Sequence[NewRows]
    initial: np.ndarray  # [rows]: the state that each starts in


def no_influence() -> None:
    return None


def members_by(keys: Sequence[np.ndarray], rows: np.ndarray) -> list[np.ndarray]:
    """Split some rows into the sets that agree in all of the keys."""
    varying = [values for key in keys if len(rows) and np.ptp(values := key[rows])]
    if not varying:
        return [rows] if len(rows) else []
    return [rows[at] for at in pd.Series(rows).groupby(varying).indices.values()]


@dataclass(frozen=True, eq=False)
class Stepped(Predictor):
    hazards: Sequence[Hazard]
    errors: Errors | None
    influence: Callable[[], Influence | None] = no_influence  # type: ignore[assignment]
    edges: np.ndarray | None = None  # [transitions, 2]: from, and to; None for one kind of event
    estimate: Predictor | None = None
    groups: GroupEffects | None = None

    @property
    def smooth(self) -> bool:  # type: ignore[override]
        return self.hazards[0].smooth

    @property
    def pooled(self) -> bool:  # type: ignore[override]
        return self.hazards[0].pooled

    def with_frailties(self, groups: GroupEffects) -> "Stepped":
        errors = self.errors and replace(self.errors, cov=groups.cov, groups=groups.own)
        estimate = self.estimate and self.estimate.with_frailties(groups)
        if groups.spread is None:
            return replace(
                self, errors=errors, influence=no_influence, estimate=estimate, groups=groups
            )
        hazards = [replace(hazard, marginal=groups.spread) for hazard in self.hazards]  # type: ignore[type-var]
        return Stepped(hazards, errors, no_influence, None, estimate, groups)

    def _scores(self, hazard: Hazard, rows: NewRows) -> list[Linear]:
        """The effects of a row's groups add to its first score."""
        if (groups := self.groups) is None:
            return hazard.scores(rows)
        x, members = split_groups(rows.x, len(rows.offset))
        first, *others = hazard.scores(rows._replace(x=x))
        slopes = GroupSlopes(first.slopes, first.columns, members, groups.loadings)
        if not members.shape[1]:
            return [Linear(first.value + groups.typical, slopes), *others]
        value = first.value + groups.effects[members].sum(axis=1)
        return [Linear(value, slopes, group=members[:, groups.longest]), *others]

    def patients(self, rows: NewRows) -> Patients:
        parts, initial = ([rows], None) if self.edges is None else rows.x
        scores = list(map(self._scores, self.hazards, parts))
        strata = np.array([part.stratum for part in parts]).T
        complete = ~np.isnan(rows.offset)
        patients = Patients(rows.labels, complete, strata, scores, None, initial)
        if self.pooled and (lacking := np.isnan(self.follow_up(patients)[1]) & complete).any():
            warn(
                f"The predictions of {lacking.sum():,} rows are NaN: too few events stood behind "
                "their baseline for the file to keep it. Use the fit, or save it with `exact=True`."
            )
            return replace(patients, complete=complete & ~lacking)
        return patients

    def follow_up(self, patients: Patients) -> tuple[np.ndarray, np.ndarray]:
        spans = [hazard.follow_up() for hazard in self.hazards]
        ends = [end[stratum] for (_, end), stratum in zip(spans, patients.strata.T, strict=True)]
        begins = [begin[at] for (begin, _), at in zip(spans, patients.strata.T, strict=True)]
        # A file to share may end each cause's baseline at a time of its own.
        competing = self.pooled and self.edges is not None and not np.ptp(self.edges[:, 0])
        return np.min(begins, axis=0), (np.min if competing else np.max)(ends, axis=0)

    def area_origin(self) -> float:
        if self.edges is None:
            return 0.0
        return min(0.0, *(hazard.follow_up()[0].min() for hazard in self.hazards))

    def default_times(self, patients: Patients) -> np.ndarray:
        pairs = zip(self.hazards, patients.strata.T, strict=True)
        return np.unique(np.concatenate([hazard.times_in(strata) for hazard, strata in pairs]))

    def along(
        self, pieces: Patients, start: np.ndarray, stop: np.ndarray
    ) -> tuple[Predictor, Patients]:
        parts = zip(self.hazards, pieces.scores, pieces.strata.T, strict=True)
        hazards = [PathHazard.of(*part, start, stop) for part in parts]
        estimate = self.estimate and self.estimate.along(pieces, start, stop)[0]
        initial = None if pieces.initial is None else pieces.initial[:1]
        path = Stepped(hazards, self.errors, self.influence, self.edges, estimate)
        return path, one_patient(initial, len(hazards))

    def _groups(
        self, patients: Patients, question: Question
    ) -> Iterator[tuple[np.ndarray, Profiles]]:
        """Go through the complete rows that have the same strata, and start in the same state."""
        if question.kind == "rate" and self.hazards[0].marginal is not None:
            raise DataError(
                'This model has no hazard rate for `frailty="averaged"`. Take differences of '
                '`cumulative_hazard`, or ask for a `"typical"` group.'
            )
        keys = [*patients.strata.T, *([] if patients.initial is None else [patients.initial])]
        if self.smooth and question.kind == "area" and patients.given is not None:
            keys.append(patients.given)
        origin = self.area_origin()
        for members in members_by(keys, np.flatnonzero(patients.complete)):
            graph = None
            if self.edges is not None and patients.initial is not None:
                graph = self.edges, patients.initial[members[0]], origin
            strata = patients.strata[members[0]].tolist()
            yield members, Profiles(self.hazards, strata, question, self.errors, graph)

    def _boxes(
        self,
        scores: np.ndarray,
        given: np.ndarray | None,
        members: np.ndarray,
        evaluate: Callable[[np.ndarray, np.ndarray | None], np.ndarray],
    ) -> Iterator[Box]:
        """Only patients with the same `given` time are interpolated together."""
        scattered = []
        for alike in members_by([] if given is None else [given], members):
            if len(alike) <= _FEW_ALIKE:
                scattered.append(alike)
                continue
            time = None if given is None else given[alike[:1]]
            for box in boxes(scores, alike, partial(_at_given, evaluate, time)):
                if box.points is None:
                    scattered.append(box.members)
                else:
                    yield box
        if scattered:
            yield Box(np.concatenate(scattered))

    def each(self, patients: Patients, question: Question) -> tuple[np.ndarray, np.ndarray]:
        value, se = (np.full((len(patients), len(question.times)), np.nan) for _ in range(2))
        linear, scores = _all_scores(patients)
        scaled = False
        for members, profiles in self._groups(patients, question):
            typical = self.hazards[0].typical_score(profiles.strata[0])
            if typical is not None and question.kind in ("cumulative", "rate"):
                scores[0, members], scaled = typical, True  # one profile then serves many risks
            evaluate = partial(self._results, profiles, linear)
            for box in self._boxes(scores, patients.given, members, evaluate):
                for rows, results in _results_in(box, scores, patients.given, evaluate, question):
                    value[rows] = results[..., 0]
                    if self.errors is not None:
                        se[rows] = self._standard_errors(results, [s.take(rows) for s in linear])
        if scaled:
            risk = np.exp(linear[0].value - scores[0])[:, None]
            value, se = value * risk, se * risk
        se[np.isnan(value)] = np.nan
        return value, se

    def _results(
        self,
        profiles: Profiles,
        linear: Sequence[Linear],
        scores: np.ndarray,
        given: np.ndarray | None,
    ) -> np.ndarray:
        """Give ``[profiles, times, results]``: the value, its variance with the scores held fixed,
        and for each uncertain score the slope in it, and the covariance with its parameters.
        """
        widths = [1 + score.slopes.shape[1] for score in linear if score.slopes is not None]
        size = 1 if self.errors is None else 2 + sum(widths)
        results = np.empty((scores.shape[1], len(profiles.question.times), size))
        for at, run in profiles.batches(len(results), self.errors is not None):
            linearised = profiles.linearise(scores[:, run], _some(given, run), at)
            parts = [linearised.course.value[..., None]]
            if self.errors is not None:
                moments = profiles.moments(linearised)
                parts.append(moments.variance[..., None])
                for score, slope in zip(linear, moments.by_score, strict=True):
                    if score.slopes is not None:
                        parts += [slope[..., None], moments.covariance[..., score.columns]]
            results[run, at] = np.concatenate(parts, axis=2).swapaxes(0, 1)
        return results

    def _standard_errors(self, results: np.ndarray, linear: Sequence[Linear]) -> np.ndarray:
        """Add the errors of the rows' scores to their `_results`."""
        assert self.errors is not None
        uncertain = [score for score in linear if score.slopes is not None]
        variance, slopes, column = results[..., 1].copy(), [], 2
        for score in uncertain:
            slope, width = results[..., column], score.slopes.shape[1]
            covariance = results[..., column + 1 : column + 1 + width]
            variance += 2 * slope * np.einsum("ntp,np->nt", covariance, score.slopes)
            slopes.append(slope)
            column += 1 + width
        for one, other in combinations_with_replacement(range(len(uncertain)), 2):
            between = score_covariance(uncertain[one], uncertain[other], self.errors)
            variance += (1 + (one != other)) * between[:, None] * slopes[one] * slopes[other]
        return np.sqrt(np.maximum(variance, 0))

    def gradients(self, patients: Patients, question: Question) -> tuple[np.ndarray, np.ndarray]:
        """Give ``[rows, times]`` predictions, and their ``[rows, times, p]`` derivatives."""
        assert self.errors is not None
        value = np.full((len(patients), len(question.times)), np.nan)
        gradient = np.zeros((*value.shape, len(self.errors.cov)))
        linear, scores = _all_scores(patients)
        for members, profiles in self._groups(patients, question):
            for at, run in profiles.batches(len(members), with_errors=True):
                rows = members[run]
                linearised = profiles.linearise(scores[:, rows], _some(patients.given, rows), at)
                found = profiles.moments(linearised)
                for score, slope in zip(linear, found.by_score, strict=True):
                    if score.slopes is not None:
                        found.gradient[..., score.columns] += slope[..., None] * score.slopes[rows]
                value[rows, at] = found.value.T
                gradient[rows, at] = found.gradient.swapaxes(0, 1)
        return value, gradient

    def nothing(self, patients: Patients, times: int) -> Estimate:
        """Give an estimate of zeros, to add to."""
        assert self.errors is not None
        errors = self.errors
        sizes = (len(errors.cov), len(errors.noise.stratum), len(errors.groups), len(patients))
        return Estimate(np.zeros(times), *(np.zeros((size, times)) for size in sizes))

    def average(self, patients: Patients, share: np.ndarray, question: Question) -> Estimate:
        total = self.nothing(patients, len(question.times))
        linear, scores = _all_scores(patients)
        for members, profiles in self._groups(patients, question):
            evaluate = partial(_values_and_slopes, profiles, None, None)
            for box in self._boxes(scores, patients.given, members, evaluate):
                if box.points is None:
                    rows = box.members
                    add = partial(_values_and_slopes, profiles, total)
                    for run in slices(len(rows), len(question.times)):
                        some = rows[run]
                        results = add(share[some], scores[:, some], _some(patients.given, some))
                        add_rows(total, results, some, share, linear)
                    continue
                weight = np.zeros(box.grid.shape[1])
                for rows, weights in box.runs(scores, len(question.times) * (1 + len(linear))):
                    add_rows(total, box.interpolate(weights), rows, share, linear)
                    weight += share[rows] @ weights
                add_slopes = partial(_add_slopes, profiles, total, weight)
                _at_given(add_slopes, _some(patients.given, box.members[:1]), box.grid)
        return replace(total, value=share @ total.by_row)

    def median(self, patients: Patients) -> np.ndarray:
        """Find where survival reaches one half; the middle of a plateau at exactly one half."""
        without_errors = replace(self, errors=None)
        medians = np.full(len(patients), np.nan)
        times, (begin, end) = self.default_times(patients), self.follow_up(patients)
        begin = begin if patients.given is None else patients.given
        if self.smooth:  # among steps that are spread, some may be jumps
            times = np.union1d(times, np.nextafter(times, -np.inf))
        for run in slices(len(patients), len(times) // 8):
            rows = np.arange(len(patients))[run]
            hazards = without_errors.each(patients.take(rows), Question("cumulative", times))[0]
            for row, hazard in zip(rows, hazards, strict=True):
                if self.smooth:
                    later = times > begin[row]
                    known = (np.r_[0, hazard[later]], np.r_[begin[row], times[later]])
                    medians[row] = np.interp(np.log(2), *known, right=np.nan)
                else:
                    medians[row] = first_crossing(times, np.exp(-hazard), np.array(0.5), end[row])
        return medians


def _some(given: np.ndarray | None, rows: slice | np.ndarray) -> np.ndarray | None:
    return None if given is None else given[rows]


def _at_given(evaluate: Callable[..., Any], time: np.ndarray | None, scores: np.ndarray) -> Any:
    return evaluate(scores, None if time is None else time.repeat(scores.shape[1]))


def _all_scores(patients: Patients) -> tuple[list[Linear], np.ndarray]:
    """List the scores of all hazards, and copy their values as ``[scores, rows]``."""
    linear = [score for of_hazard in patients.scores for score in of_hazard]
    return linear, np.array([score.value for score in linear]).reshape(len(linear), len(patients))


def _results_in(
    box: Box,
    scores: np.ndarray,
    given: np.ndarray | None,
    evaluate: Callable[[np.ndarray, np.ndarray | None], np.ndarray],
    question: Question,
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    if box.results is not None:
        for rows, weights in box.runs(scores, box.results[0].size):
            yield rows, box.interpolate(weights)
        return
    for run in slices(len(box.members), 8 * len(question.times)):
        rows = box.members[run]
        if given is None and not np.ptp(scores[:, rows], axis=1).any():
            yield rows, evaluate(scores[:, rows[:1]], None).repeat(len(rows), axis=0)
        else:
            yield rows, evaluate(scores[:, rows], _some(given, rows))


def _values_and_slopes(
    profiles: Profiles,
    total: Estimate | None,
    share: np.ndarray | None,
    scores: np.ndarray,
    given: np.ndarray | None,
) -> np.ndarray:
    """Give ``[profiles, times, 1 + scores]``: the predictions, and their slopes in the scores.

    With their `share`, their derivatives through the levels are added to the `total`.
    """
    results = np.empty((scores.shape[1], len(profiles.question.times), 1 + len(scores)))
    for at, run in profiles.batches(len(results), with_errors=False):
        linearised = profiles.linearise(scores[:, run], _some(given, run), at)
        results[run, at] = np.transpose([linearised.course.value, *linearised.by_score()])
        if total is not None and share is not None:
            profiles.add_slopes(total, linearised, share[run], at)
    return results


def _add_slopes(
    profiles: Profiles,
    total: Estimate,
    share: np.ndarray,
    scores: np.ndarray,
    given: np.ndarray | None,
) -> None:
    for at, run in profiles.batches(len(share), with_errors=False):
        linearised = profiles.linearise(scores[:, run], _some(given, run), at)
        profiles.add_slopes(total, linearised, share[run], at)


def add_rows(
    total: Estimate,
    results: np.ndarray,
    rows: slice | np.ndarray,
    share: np.ndarray,
    linear: Sequence[Linear],
) -> None:
    """Enter some rows' predictions, and add their derivatives through their scores."""
    total.by_row[rows] = results[..., 0]
    for at, score in enumerate(linear, start=1):
        if score.slopes is not None:
            weighted = share[rows, None] * results[..., at]
            if not np.isfinite(weighted.sum()):  # as where nobody survives
                weighted = np.nan_to_num(weighted)
            total.by_parameter[score.columns] += score.slopes[rows].T @ weighted
            if score.group is not None:
                np.add.at(total.by_group, score.group[rows], weighted)


def score_covariance(one: Linear, other: Linear, errors: Errors) -> np.ndarray:
    """Give the covariance of two scores, in each row."""
    every = isinstance(one.columns, slice) and one.slopes.shape[1] == len(errors.cov)
    block = errors.cov if every else errors.cov[one.columns]
    covariance = np.einsum(
        "np,np->n", one.slopes @ (block if every else block[:, other.columns]), other.slopes
    )
    return covariance if one.group is None else covariance + errors.groups[one.group]
