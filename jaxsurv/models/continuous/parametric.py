"""The classical parametric families."""

from dataclasses import replace
from typing import Any

import numpy as np

from jaxsurv.binning import rank
from jaxsurv.data.cohort import Cohort, load
from jaxsurv.data.given import Column
from jaxsurv.data.new_rows import Encoder
from jaxsurv.data.sample import Sample
from jaxsurv.data.tables.groups import stratum_names
from jaxsurv.engine import blocks, newton
from jaxsurv.engine.autodiff import Whole
from jaxsurv.engine.design import Standardiser, split_design
from jaxsurv.engine.devices import Choice, running_on
from jaxsurv.engine.limits import require_room
from jaxsurv.engine.rows import MemoryRows, Units
from jaxsurv.engine.runtime.spill import spilling
from jaxsurv.errors import DataError, require_choice, require_count
from jaxsurv.fitting import inference
from jaxsurv.fitting.handover import rows_of
from jaxsurv.fitting.penalty_option import PenaltyOption
from jaxsurv.fitting.task import CHEAP_HESSIAN, DEFAULT_STEPS, starting_values
from jaxsurv.losses.distributions import FAMILIES
from jaxsurv.models.continuous import setup
from jaxsurv.models.continuous.fit import ContinuousFit
from jaxsurv.models.continuous.hazards import Parametric
from jaxsurv.models.continuous.loss import ParametricLoss, hazard_rows

# With more, the solver takes minutes to find that there is no maximum.
_MOST_LONE_STRATA = 2_000


def parametric(
    formula: object,
    data: object = None,
    *,
    family: str = "weibull",
    strata: Column = None,
    offset: Column = None,
    cluster: Column = None,
    weights: Column = None,
    counts: Column = None,
    subject: Column = None,
    penalty: PenaltyOption = None,
    robust: bool | None = None,
    init: Any = None,
    max_iter: int = DEFAULT_STEPS,
    device: Choice = None,
) -> ContinuousFit:
    """Fit a parametric survival model by maximum likelihood.

    With η = intercept + xβ, as in R's ``survreg``, a positive coefficient lengthens life:

    - ``"weibull"``, ``"lognormal"``, ``"loglogistic"``: log T = η + σZ; ``log(scale)`` is log σ.
    - ``"exponential"``: the Weibull with σ = 1.
    - ``"gamma"``: T exp(-η) is a standard gamma variable, with ``log(shape)``.

    ``"gompertz"`` has proportional hazards instead: the log hazard is η + ``slope`` t.

    Args:
        formula, data, offset, cluster, weights, counts, subject, penalty, robust, init, max_iter,
            device: as in `cox`.
        family: one of the six above.
        strata: groups with their own scale, shape or slope, as in R.

    Reference:
        Kalbfleisch and Prentice (2002), The Statistical Analysis of Failure Time Data, chapter 3.
    """
    require_choice("family", family, FAMILIES)
    require_count("max_iter", max_iter)
    per_row = dict(strata=strata, offset=offset, cluster=cluster, weights=weights, counts=counts)
    cohort = load(formula, data, per_row | {"subject": subject}, merge_times=False, robust=robust)
    cohort.rows.require_intercept()
    sample, design, x = cohort.sample, cohort.design, cohort.x
    extra, on_hazard = FAMILIES[family].extra, family == "gompertz"
    if extra is None and sample.strata is not None:
        raise DataError(
            "The exponential has no scale to vary by stratum. Use the factor as a term."
        )
    robust = sample.wants_sandwich(robust)
    _require_room(cohort, shrunk=callable(penalty))
    extras = [] if extra is None else [prefix + extra for prefix in stratum_names(sample.strata)]
    names, columns = ["Intercept", *design.names, *extras], len(design.names)
    init = None if init is None else starting_values(init, names)

    horizon = float(sample.stop.max())
    unit = float(np.exp2(-4 * np.round(np.log2(horizon or 1) / 4))) if on_hazard else 1.0
    hazard = Parametric(family, columns, len(extras) or 1)
    start, sign = np.zeros(len(names)), 1 if on_hazard else -1
    start[0] = sign * setup.log_crude_rate(sample, sign)
    standardiser = Standardiser.of(x)

    def build(part: Sample, x: np.ndarray) -> MemoryRows:
        setup.check_times(part, instant_events=on_hazard or extra is None)
        size = blocks.block_size(cohort.rows_at_once, columns)
        x_blocks = split_design(x, size, standardiser, blocks.padded_width(size, columns))
        return hazard_rows(part, x_blocks)

    position = np.arange(len(names))
    with running_on(device), spilling():
        if x.size > CHEAP_HESSIAN and cohort.stream is None:
            baseline = (position == 0) | (position > columns)
            start[baseline] = _null_estimate(
                replace(hazard, columns=0, unit=unit), sample, start[baseline]
            )
        task = setup.linear_task(
            Whole(ParametricLoss(replace(hazard, unit=unit)), rows_of(cohort, build)),
            standardiser,
            start,
            sample=sample,
            names=names,
            terms=setup.shifted(design.terms, 1),
            units=np.where(position > columns, unit, 1.0),
            effects=(position > 0) & (position <= columns),
        )
        fit = inference.estimate(task, task.from_reported(init), max_iter, robust, penalty)
    kind = "proportional-hazards" if on_hazard else "accelerated failure-time"
    return ContinuousFit._from(
        fit,
        family=family,
        _title=f"{family.replace('log', 'log-', 1).capitalize()} {kind} model",
        _ratio="hazard_ratio" if on_hazard else "time_ratio",
        _encoder=Encoder.of(design, sample),
        _hazard=hazard,
        _horizon=horizon,
    )


def _require_room(cohort: Cohort, shrunk: bool) -> None:
    """Count a parameter for each stratum. Only a penalty could estimate one for each subject."""
    sample, columns = cohort.sample, len(cohort.design.names)
    strata, remedy = 1, "Use fewer columns, or fit to a `scan`."
    if sample.strata is not None:
        strata = len(sample.strata.levels)
        remedy = (
            f"Each of the {strata:,} strata has its own scale, shape or slope. Pool them or, if "
            "they are subjects or small groups, pass them as `cluster`."
        )
        if strata > _MOST_LONE_STRATA and not shrunk and _one_subject_each(sample):
            raise DataError(f"`strata` looks like an id: each holds one subject. {remedy}")
    count = 1 + columns + strata
    require_room(count, remedy, cohort.rows_at_once * columns + sample.clustering[1] * count)


def _one_subject_each(sample: Sample) -> bool:
    """Say whether the rows of every stratum follow one another in time."""
    assert sample.strata is not None
    begin, end = sample.spans(sample.strata)
    length = sample.stop if sample.start is None else sample.stop - sample.start
    at_risk = np.bincount(sample.strata.codes, sample.row_counts * length, len(end))
    return bool(np.all(at_risk <= (end - begin) * (1 + 1e-9)))


def _null_estimate(hazard: Parametric, sample: Sample, start: np.ndarray) -> np.ndarray:
    """Without covariates, rows with the same outcome are one. That makes a cheap, exact start."""
    if sample.start is not None or sample.offset is not None or sample.strata is not None:
        return start
    times, code = rank(sample.stop)
    if len(times) > len(code) / 16 or times[0] == 0:
        return start
    weight = np.bincount(2 * code + sample.event, sample.mass, 2 * len(times))
    used = np.flatnonzero(weight)
    outcome, units = (None, None, times[used // 2], used % 2 == 1), Units(len(used), weight[used])
    rows = MemoryRows.of(None, outcome, units, blocks.block_size(4096, 0))
    objective = Whole(ParametricLoss(hazard), rows)
    point, free = objective(start), np.ones(len(start), bool)
    found = newton.minimise(
        objective,
        start,
        point,
        free=free,
        reference=point.curvature,
        max_iter=DEFAULT_STEPS,
        unit=sample.mean_weight,
    )
    return found.theta if found.converged and not found.infinite.any() else start
