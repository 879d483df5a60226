"""Fine and Gray's likelihood on the engine."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from jaxsurv.binning import Bins
from jaxsurv.data.cohort import Cohort
from jaxsurv.data.sample import Sample
from jaxsurv.engine import devices, transfers
from jaxsurv.engine.pooled import Pooled, PooledEvaluation
from jaxsurv.engine.pooled_together import PooledTogether, can_share_passes
from jaxsurv.engine.protocols import Together
from jaxsurv.estimators.censoring import CensoringCurve
from jaxsurv.losses.subdistribution import FineGray, Slots
from jaxsurv.models.cox.objective import evaluate_safely, rows_for
from jaxsurv.models.cox.problem import Problem
from jaxsurv.models.fine_gray.through_censoring import Outcome, ThroughCensoring


class Weighting(NamedTuple):
    """How the weights of the rows that stay on after a competing event are estimated."""

    grouping: str | None  # the sample's groups within which they are: its strata or `censoring`
    coarse: bool  # whether so many events are tied that the incidence is a product
    events_first: bool  # as in `CensoringCurve.of`

    def groups(self, sample: Sample) -> np.ndarray | None:
        return None if self.grouping is None else getattr(sample, self.grouping).codes


def competing(sample: Sample) -> np.ndarray:
    return (sample.kinds_of_event.codes >= 0) & ~sample.event


def censoring_curve(sample: Sample, weighting: Weighting) -> CensoringCurve:
    censored, groups = sample.kinds_of_event.codes < 0, weighting.groups(sample)
    entries = None if sample.start is None else (sample.start, groups, sample.mass)
    if (late := sample.entries) is not None:  # a scan's
        entries = (
            late.time,
            None if groups is None else getattr(late, str(weighting.grouping)),
            late.mass,
        )
    return CensoringCurve.of(
        sample.stop,
        censored,
        groups,
        sample.mass,
        events_first=weighting.events_first,
        entries=entries,
    )


@dataclass(frozen=True, eq=False, kw_only=True)
class FineGrayObjective(Pooled):
    likelihood: FineGray
    problem: Problem
    weighting: Weighting
    slots: Slots

    @classmethod
    def of(cls, problem: Problem, weighting: Weighting, cohort: Cohort | None = None) -> Self:
        """Only a scan needs its `cohort`."""
        sample, bins = problem.sample, problem.bins
        censoring = censoring_curve(sample, weighting)
        staying = (competing(sample), sample.strata_codes)
        slots = Slots.of(bins, *staying, censoring, problem.width)

        def outcome(part: Problem) -> Outcome:
            return outcome_of(part.sample, part.bins, weighting, slots)

        rows, width = rows_for(problem, cohort, outcome)
        scheme = "nested" if sample.start is None else "difference"
        shared, events = transfers.upload((slots.shared(problem.event_count), problem.event_weight))
        return cls(
            likelihood=FineGray(
                len(events), len(slots.by_stratum), devices.on_accelerator(), scheme
            ),
            rows=rows,
            width=width,
            shared=shared,
            events=events,
            estimated=ThroughCensoring(slots),
            problem=problem,
            weighting=weighting,
            slots=slots,
        )

    def __reduce__(self) -> tuple:
        return FineGrayObjective.of, (self.problem, self.weighting)

    def recounted(self, counts: np.ndarray) -> Self:
        return self.of(self.problem.recounted(counts), self.weighting)

    def together(self, counts: np.ndarray | None = None) -> Together | None:
        """Other counts have other censoring weights, so those problems do not share their rows."""
        return PooledTogether.of(self) if counts is None and can_share_passes(self) else None

    def emphasised(self, emphasis: np.ndarray) -> Self:
        return replace(self, shared=self.shared._replace(emphasis=emphasis))

    def __call__(self, theta: np.ndarray) -> PooledEvaluation:
        return evaluate_safely(PooledEvaluation, self, theta)


def outcome_of(sample: Sample, bins: Bins, weighting: Weighting, slots: Slots) -> Outcome:
    """Index the rows of the whole sample, or of a part of a scan."""
    censoring, groups, rival = slots.censoring, weighting.groups(sample), competing(sample)
    censored = sample.kinds_of_event.codes < 0
    whole = bins is slots.bins
    cell = censoring.cell if whole else censoring.cells_at(groups, sample.stop, censored)
    stays = slots.stays(
        bins, sample.event, rival, sample.strata_codes, cell, sample.start is not None
    )
    entry = None if sample.start is None else 2 * censoring.entry_cells(groups, sample.start) + 3
    return Outcome(*stays, 2 * cell + 2 + censored, entry)
