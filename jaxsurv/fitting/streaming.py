"""Objectives that add up over the blocks of a scan."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from jaxsurv.data.cohort import Cohort
from jaxsurv.data.sample import Sample
from jaxsurv.engine.newton import Curvature, Objective
from jaxsurv.fitting.task import information, score_totals

Builder = Callable[[Sample, np.ndarray], Any]


def objective_of(cohort: Cohort, build: Builder) -> Objective:
    """Give the objective of independent rows: in memory, or rebuilt for each block of a scan."""
    if cohort.stream is None:
        return build(cohort.sample, cohort.x)
    return lambda theta: SummedPoint(cohort, build, theta)


class SummedPoint:
    """Reading dominates, so the Hessian comes in the same pass as the gradient."""

    def __init__(self, cohort: Cohort, build: Builder, theta: np.ndarray) -> None:
        self.cohort, self.build, self.theta = cohort, build, theta
        self.loss, self.gradient, *parts = self._total(
            lambda p, _: [p.loss, p.gradient, *p.curvature, *information(p)]
        )
        self.curvature, self.information = Curvature(*parts[:2]), Curvature(*parts[2:])

    def _total(self, work: Callable[[Any, Sample], Any]) -> Any:
        return self.cohort.total(lambda sample, x: work(self.build(sample, x)(self.theta), sample))

    @cached_property
    def score_totals(self) -> np.ndarray:
        return self._total(score_totals)

    def expected_events(self) -> list[np.ndarray]:
        return self._total(lambda point, _: point.expected_events())
