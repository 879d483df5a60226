"""Climb to a model's estimate through the simpler models that it contains.

With late entry, a cure or a background hazard, a likelihood can have several peaks. Newton's method
never goes down, so a model that starts from its best special case cannot end below any of them.
"""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np

from jaxsurv.engine import devices
from jaxsurv.engine.autodiff import Whole
from jaxsurv.engine.newton import Solution
from jaxsurv.engine.protocols import Point
from jaxsurv.engine.rows import MemoryRows
from jaxsurv.errors import ConvergenceError
from jaxsurv.fitting.task import Task

Held = Mapping[int, float]  # values of some of the solver's parameters, by position
Peaks = dict[tuple[bytes, bytes], Solution]  # by their starts, and which parameters are free
_SAME_LOGLIK = 1e-7
_SKETCHED_BLOCKS, _EVENTS_EACH = 2, 50  # in a sketch, for each parameter


@dataclass(frozen=True, kw_only=True)
class NestedTask(Task):
    """A task whose `special_cases`, alone and combined, are fitted first."""

    special_cases: Sequence[Held]
    # A special case at infinity, as no cure is. The likelihood is too flat there to start from.
    limit: Held

    @classmethod
    def of(cls, task: Task, special_cases: Sequence[Held], limit: Held) -> "NestedTask":
        parts = {part.name: getattr(task, part.name) for part in fields(Task)}
        return cls(**parts, special_cases=special_cases, limit=limit)

    @property
    def has_several_peaks(self) -> bool:
        return True

    def highest(
        self, theta: np.ndarray, free: np.ndarray, max_iter: int, point: Point | None = None
    ) -> Solution:
        if not max_iter:
            return self.maximise(theta, free, max_iter, point)
        best = self._from_a_sketch(free, max_iter)
        best = best or self._through_special_cases(self.start, free, max_iter, {})
        # `theta` is the null model's estimate, once there is one.
        return self._not_below(best, theta, point or self.evaluate(theta), free, max_iter)

    def _from_a_sketch(self, free: np.ndarray, max_iter: int) -> Solution | None:
        """Search on a sample of a large cohort. Only the peaks that may be highest are finished."""
        if (sketch := self._sketch) is None:
            return None
        peaks: Peaks = {}
        try:
            rough = sketch._through_special_cases(self.start, free, max_iter, peaks)
            if not all(own.converged and not own.infinite.any() for own in peaks.values()):
                return None
            best = self.maximise(rough.theta, free, max_iter)
            for (_, moving), peak in peaks.items():
                if peak is rough:
                    continue
                point = self.evaluate(peak.theta)
                # Twice what a climb from there should gain.
                gain = point.gradient @ peak.covariance @ point.gradient + self.sample.mean_weight
                if not point.loss - gain > best.point.loss:
                    found = self.maximise(peak.theta, np.frombuffer(moving, bool), max_iter, point)
                    best = self._not_below(best, found.theta, found.point, free, max_iter)
        except ConvergenceError:
            return None
        return best if best.converged else None

    @cached_property
    def _sketch(self) -> "NestedTask | None":
        of = self.objective
        if not isinstance(of, Whole) or not isinstance(of.rows, MemoryRows):
            return None
        if devices.on_accelerator():  # where a pass over all rows costs little more
            return None
        share = _SKETCHED_BLOCKS / len(of.rows.blocks)
        if share > 0.2 or share * self.sample.n_events < _EVENTS_EACH * len(self.start):
            return None
        return replace(self, objective=replace(of, rows=of.rows.sketch(_SKETCHED_BLOCKS)))

    def _through_special_cases(
        self, start: np.ndarray, free: np.ndarray, max_iter: int, fitted: Peaks
    ) -> Solution:
        """`fitted` remembers the models that can be reached by more than one route."""
        if (key := (start.tobytes(), free.tobytes())) in fitted:
            return fitted[key]

        def fit_each(cases: Sequence[Held]) -> list[Solution]:
            found = []
            for case in cases:
                if held := [at for at in case if free[at]]:
                    values, moving = start.copy(), free.copy()
                    values[held], moving[held] = [case[at] for at in held], False
                    with suppress(ConvergenceError):  # the simpler model cannot explain some row
                        found.append(self._through_special_cases(values, moving, max_iter, fitted))
            return found

        simpler = fit_each(self.special_cases)
        ordinary = [found for found in simpler if found.converged and not found.infinite.any()]
        begin = min(ordinary, key=lambda found: found.point.loss).theta if ordinary else start
        tried = {at: values for at, values in self.tried.items() if free[at]}
        best = Task.highest(replace(self, start=begin, tried=tried), begin, free, max_iter)
        for found in simpler + fit_each([self.limit]):
            best = self._not_below(best, found.theta, found.point, free, max_iter)
        fitted[key] = best
        return best

    def _not_below(
        self, best: Solution, theta: np.ndarray, point: Point, free: np.ndarray, max_iter: int
    ) -> Solution:
        """Climb from `theta` instead, if that is already higher than the `best` peak."""
        if point.loss < best.point.loss - _SAME_LOGLIK * self.sample.mean_weight:
            return self.maximise(theta, free, max_iter, point)
        return best
