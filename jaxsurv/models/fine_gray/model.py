"""Fit Fine and Gray's model."""

from dataclasses import replace
from typing import Any

import numpy as np

from jaxsurv.data.clusters import ready_for_sandwich
from jaxsurv.data.given import Column
from jaxsurv.data.inputs import gather
from jaxsurv.data.new_rows import Encoder
from jaxsurv.data.outcome.causes import find
from jaxsurv.data.sample import Sample, make_design, make_sample
from jaxsurv.data.tables.groups import Groups
from jaxsurv.engine.devices import Choice, running_on
from jaxsurv.engine.linalg import find_aliased
from jaxsurv.errors import DataError, require_count, warn
from jaxsurv.fitting import inference
from jaxsurv.fitting.penalty_option import PenaltyOption
from jaxsurv.fitting.prediction.baseline_hazard import Reference
from jaxsurv.fitting.task import CHEAP_HESSIAN, DEFAULT_STEPS, Task
from jaxsurv.models.cox.problem import Problem
from jaxsurv.models.fine_gray.analysis import FineGrayAnalysis
from jaxsurv.models.fine_gray.fit import FineGrayFit
from jaxsurv.models.fine_gray.objective import FineGrayObjective
from jaxsurv.models.transitions.ties import is_coarse

_FEW = 10
_COARSE = (
    "Many events are tied, so ratios compare the chances of the event at one time, and the "
    "incidence comes from their product."
)


def _too_small(groups: Groups | None, rows: int) -> bool:
    return groups is not None and len(groups.levels) > max(_FEW, rows / _FEW)


def default_groups(sample: Sample) -> Groups | None:
    """Censoring is estimated within strata, unless they are many and small."""
    return None if _too_small(sample.strata, sample.n) else sample.strata


def objective_for(
    problem: Problem, competing: np.ndarray, groups: Groups | None
) -> FineGrayObjective:
    events = problem.event_count[: len(problem.bins.time)]
    coarse = is_coarse(events, problem.sample.at_risk(problem.bins))
    return FineGrayObjective.of(
        problem, competing, None if groups is None else groups.codes, coarse
    )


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

    Args:
        formula: ``"Surv(time, cause, censored=0) ~ terms"``, or a `Surv` of n rows.
        cause: the kind of event to model; the others compete with it.
        censoring: groups that each have their own censoring distribution, as a column name, a list
            of them, or an ``[n]`` array. By default the strata, unless there are over ten
            with under ten rows on average; with False, all share one.
        data, strata, offset, cluster, weights, counts, penalty, init, max_iter, merge_times,
            device: as in `cox`, but without scans or Firth's correction.

    Example:
        >>> ratios = js.fine_gray(f"{rivals} ~ age", cohort, cause="transplant").report()

    References:
        Fine and Gray (1999), JASA 94, 496-509. Zhou et al. (2011), Biometrics 67, 661-670. Zhou et
        al. (2012), Biostatistics 13, 371-383.
    """
    require_count("max_iter", max_iter)
    per_row = dict(strata=strata, offset=offset, cluster=cluster, weights=weights, counts=counts)
    per_row["censoring"] = None if censoring is False else censoring
    rows = gather(formula, data, per_row, several=True)
    whole = make_sample(rows, merge_times)
    whole.require_events()
    if whole.start is not None or (isinstance(device, list | tuple) and len(device) > 1):
        raise DataError(
            "`fine_gray` takes no late entry, no (start, stop] rows, and only one device. For the "
            "first two, use `cause_specific`."
        )
    kinds = whole.kinds_of_event
    code = find(kinds.levels, cause)
    event, competing = kinds.codes == code, whole.event & (kinds.codes != code)
    groups = Groups.of(rows.extras["censoring"]) if "censoring" in rows.extras else None
    if censoring is None:
        groups = default_groups(whole)
    if groups is not None and _too_small(groups, whole.n):
        warn(
            f"Censoring is estimated in {len(groups.levels):,} groups of a few rows each, which "
            "biases the fit. Pass wider groups as `censoring`, or `censoring=False`."
        )
    sample = replace(whole, event=event).with_covariates(rows)
    sample.wants_sandwich(True)
    design, matrix = make_design(rows, sample)
    sample = ready_for_sandwich(sample, design.names, matrix)

    with running_on(device):
        problem = Problem.of(sample, matrix, "breslow")
        objective = objective_for(problem, competing, groups)
        scale, null = problem.standardiser.scale, objective(np.zeros(len(design.names)))
        task = Task(
            objective=objective,
            sample=sample,
            names=design.names,
            terms=design.terms,
            to_reported=np.diag(1 / scale),
            start=null.theta,
            start_point=null,
            effects=np.ones(len(scale), bool),
            reference=null.curvature,
            aliased=find_aliased(null.curvature),
            large=sample.n_rows * len(scale) > CHEAP_HESSIAN and objective.only_block is None,
        )
        plain = inference.estimate(task, task.from_reported(init), max_iter, True, penalty)
    rivals = f", competing events = {int(sample.row_counts @ competing):,}"
    *described, facts = plain._header
    notes = list(plain._notes)
    if groups is not None:
        notes.append(f"Censoring is estimated in {len(groups.levels):,} groups.")
    elif whole.strata is not None:
        notes.append("Censoring is estimated in all strata together.")
    if objective.coarse:
        notes.append(_COARSE)
    analysis = FineGrayAnalysis(plain._evaluation, np.diag(scale), plain._estimates.model_cov, True)
    return FineGrayFit._from(
        plain,
        cause=kinds.levels.tolist()[code],
        _title=f"Fine-Gray model for the cumulative incidence of {kinds.levels[code]}",
        _header=(*described, facts + rivals),
        _coarse=objective.coarse,
        _notes=tuple(notes),
        _competing=bool(competing.any()),
        _ratio="subdistribution_hazard_ratio",
        _encoder=Encoder.of(design, sample),
        _reference=Reference(
            problem.standardiser.centre, problem.offset_centre, sample.mean_weight
        ),
        _fitted=plain._with_rows("A fit").analysed_by(analysis),
    )
