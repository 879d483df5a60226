"""Fit Fine and Gray's model."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

from jaxsurv.data.formula.time_effects import TimeEffects
from jaxsurv.data.given import Column
from jaxsurv.data.new_rows import Encoder
from jaxsurv.data.outcome.causes import find
from jaxsurv.data.outcome.states import first_events
from jaxsurv.data.sample import Sample
from jaxsurv.data.tables.groups import Groups
from jaxsurv.engine.devices import Choice
from jaxsurv.errors import DataError, warn
from jaxsurv.fitting.penalty_option import PenaltyOption
from jaxsurv.fitting.prediction.baseline_hazard import Reference
from jaxsurv.fitting.spec import Spec
from jaxsurv.fitting.task import DEFAULT_STEPS
from jaxsurv.models.cox.problem import Problem
from jaxsurv.models.cox.task import linear_task
from jaxsurv.models.fine_gray.analysis import FineGrayAnalysis
from jaxsurv.models.fine_gray.fit import FineGrayFit
from jaxsurv.models.fine_gray.objective import (
    FineGrayObjective,
    Weighting,
    censoring_curve,
    competing,
)
from jaxsurv.models.transitions.ties import is_coarse

_FEW = 10
_COARSE = (
    "Many events are tied, so ratios compare the chances of the event at one time, and the "
    "incidence comes from their product."
)


def _too_small(groups: Groups | None, rows: int) -> bool:
    return groups is not None and len(groups.levels) > max(_FEW, rows / _FEW)


def weighting_for(problem: Problem, pooled: bool = False) -> Weighting:
    """Censoring is estimated in its own groups, or else within strata, unless they are many and
    small or it is to be `pooled`.
    """
    sample, bins = problem.sample, problem.bins
    by_strata = not (pooled or sample.strata is None or _too_small(sample.strata, sample.n))
    grouping = "censoring" if sample.censoring is not None else "strata" if by_strata else None
    coarse = is_coarse(problem.event_count[: len(bins.time)], sample.at_risk(bins))
    weighting = Weighting(grouping, coarse, events_first=coarse or _enters_late(sample))
    if sample.start is not None:
        _require_no_gap(sample, weighting)
    return weighting


def _enters_late(sample: Sample) -> bool:
    """Say whether anybody's follow-up begins after somebody's has ended."""
    if sample.start is None:
        return False
    if sample.entries is not None:
        return bool(sample.entries.time.max() >= sample.stop.min())
    begin, end = (
        (sample.start, sample.stop) if sample.subject is None else sample.spans(sample.subject)
    )
    return bool(begin.max() >= end.min())


def _require_no_gap(sample: Sample, weighting: Weighting) -> None:
    curve = censoring_curve(sample, weighting)
    if (cell := curve.gap()) is not None:
        where = " in one of the censoring groups" * (weighting.grouping is not None)
        raise DataError(
            f"Nobody is at risk just before time {curve.time[cell]:g}{where}, though events came "
            "earlier, so the incidence across that gap is unknown. Begin everyone's follow-up "
            "there or later, pool the groups with `censoring=False`, or use `cause_specific`."
        )


def for_cause(cause: Any, sample: Sample) -> Sample:
    """Keep one kind of event as the event. The first of any kind ends follow-up."""
    if sample.start is not None and not sample.scanned:
        sample = first_events(sample)
    return sample.of_cause(find(sample.kinds_of_event.levels, cause))


def fine_gray(
    formula: object,
    data: object = None,
    *,
    cause: Any = None,
    censoring: Column = None,
    strata: Column = None,
    offset: Column = None,
    cluster: Column = None,
    weights: Column = None,
    counts: Column = None,
    subject: Column = None,
    varying: Mapping[str, object] | None = None,
    penalty: PenaltyOption = None,
    init: Any = None,
    max_iter: int = DEFAULT_STEPS,
    merge_times: bool = True,
    device: Choice = None,
) -> FineGrayFit:
    """Regress one cause's cumulative incidence on covariates: proportional subdistribution hazards.

    Ties are Breslow's, and the variance is a sandwich that counts the estimation of the censoring
    distribution. It agrees with R's ``cmprsk::crr`` unless times are so coarse as to bias that.
    Then events come before censoring at the same time, and the incidence is a product.
    With late entry the weights allow for that too, as in ``survival::finegray``.

    Args:
        formula: ``"Surv(time, cause, censored=0) ~ terms"``, also with a start, or a `Surv`.
        cause: the kind of event to model; the others compete with it.
        censoring: groups that each have their own censoring distribution, as a column name, a list
            of them, or an ``[n]`` array. By default the strata, unless there are over ten
            with under ten rows on average; with False, all share one.
        subject: as in `cox`. After a competing event, a subject keeps the last row's covariates.
        data, strata, offset, cluster, weights, counts, varying, penalty, init, max_iter,
            merge_times, device: as in `cox`, but without Firth's correction.

    Example:
        >>> ratios = js.fine_gray(f"{rivals} ~ age", cohort, cause="transplant").report()

    References:
        Fine and Gray (1999), JASA 94, 496-509. Zhou et al. (2011), Biometrics 67, 661-670. Zhou et
        al. (2012), Biostatistics 13, 371-383. Geskus (2011), Biometrics 67, 39-49.
    """
    spec = replace(Spec.read("fine_gray", locals()), robust=True)
    spec = spec.with_rows_of(censoring=None if censoring is False else censoring)
    cohort = spec.load(events=partial(for_cause, cause))
    sample, design, kinds = cohort.sample, cohort.design, cohort.sample.kinds_of_event
    if sample.censoring is not None and _too_small(sample.censoring, sample.n):
        warn(
            f"Censoring is estimated in {len(sample.censoring.levels):,} groups of a few rows "
            "each, which biases the fit. Pass wider groups as `censoring`, or `censoring=False`."
        )
    effects = TimeEffects.at_events(varying, design, sample, merge_times)
    with spec.running(cohort):
        problem = Problem.of(sample, cohort.matrix, "breslow")
        weighting = weighting_for(problem, pooled=censoring is False)
        objective = FineGrayObjective.of(problem, weighting, cohort)
        task = linear_task(problem, design, effects, cohort, objective)
        plain = spec.estimate(task, cohort, task.from_reported(init))
        about = (task.to_solver(), plain._estimates.model_cov, True)
        analysis = FineGrayAnalysis(
            plain._evaluation, *about, scan=cohort if sample.scanned else None
        )
    rivals = f", competing events = {int(sample.row_counts @ competing(sample)):,}"
    *described, facts = plain._header
    notes = list(plain._notes)
    if weighting.grouping is not None:
        count = len(getattr(sample, weighting.grouping).levels)
        notes.append(f"Censoring is estimated in {count:,} groups.")
    elif sample.strata is not None:
        notes.append("Censoring is estimated in all strata together.")
    if weighting.coarse:
        notes.append(_COARSE)
    assert plain._fitted is not None
    code = find(kinds.levels, cause)
    return FineGrayFit._from(
        plain,
        cause=kinds.levels.tolist()[code],
        _title=f"Fine-Gray model for the cumulative incidence of {kinds.levels[code]}",
        _header=(*described, facts + rivals),
        _effects=effects,
        _coarse=weighting.coarse,
        _notes=tuple(notes),
        _competing=bool(competing(sample).any()),
        _ratio="subdistribution_hazard_ratio",
        _encoder=Encoder.of(design, sample),
        _reference=Reference(
            problem.standardiser.centre, problem.offset_centre, sample.mean_weight
        ),
        _fitted=plain._fitted.analysed_by(analysis),
    )
