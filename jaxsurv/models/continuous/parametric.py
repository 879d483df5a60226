"""The parametric families."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from jaxsurv.binning import rank
from jaxsurv.data.cohort import Cohort
from jaxsurv.data.given import Column
from jaxsurv.data.sample import Sample
from jaxsurv.data.tables.groups import stratum_names
from jaxsurv.engine import blocks, newton
from jaxsurv.engine.autodiff import Whole
from jaxsurv.engine.design import Standardiser, split_design
from jaxsurv.engine.devices import Choice
from jaxsurv.engine.limits import require_room
from jaxsurv.engine.protocols import Units
from jaxsurv.engine.rows import MemoryRows
from jaxsurv.errors import DataError, require_choice, suggestion
from jaxsurv.fitting.engine_rows import rows_of
from jaxsurv.fitting.penalty_option import PenaltyOption
from jaxsurv.fitting.spec import Spec
from jaxsurv.fitting.task import CHEAP_HESSIAN, DEFAULT_STEPS, starting_values
from jaxsurv.losses.distributions import FAMILIES
from jaxsurv.models.continuous import setup
from jaxsurv.models.continuous.assembly import assemble
from jaxsurv.models.continuous.fit import ContinuousFit
from jaxsurv.models.continuous.hazards import Parametric
from jaxsurv.models.continuous.loss import ParametricLoss, hazard_rows
from jaxsurv.models.continuous.starts import Held
from jaxsurv.models.continuous.study import Predictor, Study

# With more, the solver takes minutes to find that there is no maximum.
_MOST_LONE_STRATA = 2_000
# The values of its last parameter at which a family is the exponential or, for the generalised
# gamma, the Weibull and the log-normal.
_SIMPLER_AT = {"weibull": (0.0,), "gamma": (0.0,), "gompertz": (0.0,), "gengamma": (1.0, 0.0)}
_TITLES = {
    "lognormal": "Log-normal",
    "loglogistic": "Log-logistic",
    "gengamma": "Generalised gamma",
}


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
    frailty: Any = None,
    penalty: PenaltyOption = None,
    robust: bool | None = None,
    init: Any = None,
    max_iter: int = DEFAULT_STEPS,
    device: Choice = None,
    ancillary: Mapping[str, str] | str | None = None,
    cure: str | None = None,
    background: Column = None,
) -> ContinuousFit:
    """Fit a parametric survival model, whose curves can be carried past the end of follow-up.

    With η = intercept + xβ, as in R's ``survreg``, a positive coefficient lengthens life:

    - ``"weibull"``, ``"lognormal"``, ``"loglogistic"``: log T = η + σZ; ``log(scale)`` is log σ.
    - ``"gengamma"``: the same, in Prentice's form. ``Q`` is 1 for the Weibull, 0 for the
      log-normal and σ for the gamma.
    - ``"exponential"``: the Weibull with σ = 1.
    - ``"gamma"``: T exp(-η) is a standard gamma variable, with ``log(shape)``.

    ``"gompertz"`` has proportional hazards instead: the log hazard is η + ``slope`` t.

    Args:
        formula, data, offset, cluster, weights, counts, subject, penalty, robust, init, max_iter,
            device: as in `cox`. The outcome may be a `Between`.
        family: one of the seven above.
        frailty: as in `cox`. In every family it multiplies the hazard, as Stata's ``shared`` does.
        strata: groups with their own scale, shape, Q or slope, as in R.
        ancillary: terms for those parameters, as in ``{"scale": "sex"}``, or one text for all. The
            Weibull's and log-logistic's ``"shape"`` is 1/σ, and is reported as ``log(scale)``.
        cure: terms for the log odds of never failing, or ``"1"``. The family is then that of the
            rest.
        background: the population's death rate at the end of each row, in the unit of the times.
            The model is then for the excess hazard, and predicts net survival.

    Example:
        >>> weibull = js.parametric("Surv(days, event) ~ arm", trial)
        >>> medians = weibull.quantiles({"arm": ["A", "B"]}, 0.5)

    Reference:
        Kalbfleisch and Prentice (2002), The Statistical Analysis of Failure Time Data, chapter 3.
    """
    require_choice("family", family, FAMILIES)
    spec = Spec.read("parametric", locals())
    study = Study.read(spec, cure, _by_parameter(family, ancillary))
    cohort, sample, extras = study.cohort, study.sample, FAMILIES[family].extras
    cohort.rows.require_intercept()
    if not extras and sample.strata is not None:
        raise DataError(
            "The exponential has no scale to vary by stratum. Use the factor as a term."
        )
    on_hazard = family == "gompertz"
    _require_room(cohort, shrunk=callable(penalty))
    prefixes, width = stratum_names(sample.strata), len(cohort.design.names)
    others = [
        Predictor([p + name for p in prefixes], f"{name}:", study.others.get(name, {}))
        for name in extras
    ]
    standardiser = Standardiser.of(cohort.matrix)
    laid = study.parameters([Predictor(["Intercept"], "", study.main), *others], standardiser)
    init = None if init is None else starting_values(init, laid.names)

    horizon = float(sample.stop.max())
    unit = float(np.exp2(-4 * np.round(np.log2(horizon or 1) / 4))) if on_hazard else 1.0
    begin = 1 + study.columns
    laid.to_reported[
        :, begin : begin + sum(len(p.intercepts) + len(p.columns) for p in others)
    ] *= unit
    varied = tuple(own.columns for own in others) if any(own.terms for own in others) else ()
    hazard = Parametric(family, study.columns, len(prefixes), unit, varied)
    start, sign = np.zeros(len(laid.names)), 1 if on_hazard else -1
    start[0] = sign * setup.log_crude_rate(sample, sign)
    shapes = (
        [laid.names.index(name) for name in others[-1].intercepts] if family == "gengamma" else []
    )
    start[shapes] = 1

    def build(part: Sample, x: np.ndarray) -> MemoryRows:
        setup.check_times(part, instant_events=on_hazard or not extras)
        costly = study.may_have_several_peaks or "gamma" in family
        size = blocks.block_size(cohort.rows_at_once, width, costly)
        x_blocks = split_design(x, size, standardiser, blocks.padded_width(size, width))
        return hazard_rows(part, x_blocks, frail=bool(cohort.frailties))

    with spec.running(cohort):
        large = np.prod(cohort.matrix.shape) > CHEAP_HESSIAN
        if large and cohort.stream is None and not study.others:
            start[~laid.effects] = _null_estimate(
                replace(hazard, columns=0), sample, start[~laid.effects]
            )
        loss = ParametricLoss(study.observed(hazard))
        task = setup.linear_task(Whole(loss, rows_of(cohort, build)), study, laid, start, begin)
        tried = {shapes[0]: (0.5, -1.0, 2.5)} if len(shapes) == 1 else None
        task = study.with_starts(task, _special_cases(family, study, others), tried)
        fit = study.estimate(task, task.from_reported(init))
        kind = "proportional-hazards" if on_hazard else "accelerated failure-time"
        return assemble(
            fit,
            study,
            replace(hazard, unit=1.0),
            f"{_TITLES.get(family, family.capitalize())} {kind} model",
            family=family,
            _ratio="hazard_ratio" if on_hazard else "time_ratio",
            _scaling=standardiser,
        )


def _special_cases(family: str, study: Study, extras: Sequence[Predictor]) -> list[Held]:
    """Say which values of the extra parameters give a simpler family, or remove `ancillary`."""
    if not (study.may_have_several_peaks or family == "gengamma"):
        return []
    at, intercepts = 1 + study.columns, range(0)
    ancillary: dict[int, float] = {}
    slopes: dict[int, float] = {}
    for extra in extras:
        intercepts = range(at, at + len(extra.intercepts))
        at = intercepts.stop + len(extra.columns)
        slopes = dict.fromkeys(range(intercepts.stop, at), 0.0)
        ancillary |= slopes
    values = _SIMPLER_AT.get(family, ())
    return [ancillary, *(dict.fromkeys(intercepts, value) | slopes for value in values)]


def _by_parameter(family: str, ancillary: object) -> dict[str, str]:
    extras = FAMILIES[family].extras
    if ancillary is None:
        return {}
    if not extras:
        raise DataError("The exponential has no second parameter for `ancillary`. Use the Weibull.")
    if not isinstance(ancillary, Mapping):
        return dict.fromkeys(extras, ancillary)  # type: ignore[arg-type]
    known = {name.removeprefix("log(").removesuffix(")"): name for name in extras}
    known |= {"shape": extras[0]} if family in ("weibull", "loglogistic") else {}
    for name in ancillary.keys() - {*known, *extras}:
        raise DataError(f"`ancillary` names no parameter `{name}`. {suggestion(name, known)}")
    if len(found := {str(known.get(name, name)): text for name, text in ancillary.items()}) < len(
        ancillary
    ):
        raise DataError("`ancillary` names one parameter twice. Give it one entry.")
    return found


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


def _few_rows(sample: Sample) -> tuple[tuple, np.ndarray] | None:
    """Without covariates, rows with the same outcome are one. Intervals are thinned instead."""
    if any(
        own is not None for own in (sample.start, sample.offset, sample.strata, sample.background)
    ):
        return None
    if sample.left is not None:
        some = slice(None, None, 13)
        return (sample.stop[some], sample.event[some], sample.left[some]), sample.mass[some]
    times, code = rank(sample.stop)
    if len(times) > len(code) / 16 or times[0] == 0:
        return None
    weight = np.bincount(2 * code + sample.event, sample.mass, 2 * len(times))
    used = np.flatnonzero(weight)
    return (times[used // 2], used % 2 == 1, None), weight[used]


def _null_estimate(hazard: Parametric, sample: Sample, start: np.ndarray) -> np.ndarray:
    """Find a close start cheaply."""
    if (few := _few_rows(sample)) is None:
        return start
    outcome, units = (None, None, None, None, *few[0]), Units(len(few[1]), few[1])
    rows = MemoryRows.of(None, outcome, units, blocks.block_size(4096, 0))
    objective = Whole(ParametricLoss(hazard), rows)
    point, free = objective(start), np.ones(len(start), bool)
    if not np.isfinite(point.loss):  # the fit itself will name the rows
        return start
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
