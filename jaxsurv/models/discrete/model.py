"""Fit hazards over intervals of time."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import numpy as np
from scipy import special

from jaxsurv.data.design import Design, check_size
from jaxsurv.data.formula import parse_terms, term_label
from jaxsurv.data.groups import stratum_names
from jaxsurv.data.new_rows import Encoder
from jaxsurv.data.rows import Rows, gather
from jaxsurv.data.sample import Sample, make_design, make_sample
from jaxsurv.data.time_basis import TimeBasis
from jaxsurv.data.time_effects import TimeEffects
from jaxsurv.engine import newton
from jaxsurv.engine.blocks import Standardiser
from jaxsurv.errors import (
    ConvergenceWarning,
    DataError,
    listing,
    require_choice,
    require_count,
    warn,
)
from jaxsurv.losses.hazards import FAMILIES
from jaxsurv.models import inference
from jaxsurv.models.counting.life_table import WITHDRAWALS
from jaxsurv.models.discrete import cells, join
from jaxsurv.models.discrete.baselines import CubicLinear, Structure
from jaxsurv.models.discrete.fit import DiscreteFit
from jaxsurv.models.discrete.objective import DiscreteObjective
from jaxsurv.models.estimation import CHEAP_HESSIAN, DEFAULT_STEPS, Task
from jaxsurv.models.penalties import unpenalised

_LINKS = {"logit": special.logit, "cloglog": lambda q: np.log(-np.log1p(-q)), "poisson": np.log}
_TITLES = {
    "logit": "Discrete-hazard model, logit link",
    "cloglog": "Discrete-hazard model, complementary log-log link",
    "poisson": "Piecewise-exponential model",
}


def discrete_hazard(
    formula: Any,
    data: Any = None,
    *,
    breaks: Any = None,
    family: str = "logit",
    baseline: Any = "step",
    withdrawals: str = "full",
    varying: Mapping[str, Any] | None = None,
    subject: Any = None,
    strata: Any = None,
    offset: Any = None,
    cluster: Any = None,
    weights: Any = None,
    counts: Any = None,
    penalty: Any = None,
    robust: bool | None = None,
    init: Any = None,
    max_iter: int = DEFAULT_STEPS,
    merge_times: bool = True,
) -> DiscreteFit:
    """Model the hazard in each interval (a, b]: link = log(width) + baseline(t) + xβ.

    Args:
        formula, data: as in `cox`, or with `Intervals` as the outcome. On the right of a formula,
            ``t`` is the interval's midpoint, so ``sex:t`` is an effect that changes with time.
        breaks: increasing limits of the intervals, or a dict of them by stratum. Follow-up
            outside them is left out.
        family: ``"logit"`` or ``"cloglog"`` for binomial events, or ``"poisson"`` for a constant
            rate over each subject's exact time at risk.
        baseline: ``"step"`` for a parameter per interval, a formula in ``t``, or a `CubicLinear`.
            Each stratum has its own.
        withdrawals: for how much of a binomial trial a subject censored within an interval
            counts: ``"full"``, ``"half"`` or ``"none"``.
        subject: identifies (start, stop] rows of one subject, so that it counts once in an interval.
        varying, strata, offset, cluster, weights, counts, penalty, robust, init, max_iter, merge_times: as
            in `cox`.

    Returns:
        A fit whose `model_cov` is the inverse of the expected information, as in R's ``glm``.

    Reference:
        Efron (1988), JASA 83, 414-425.
    """
    require_choice("family", family, FAMILIES)
    require_choice("withdrawals", withdrawals, WITHDRAWALS)
    require_count("max_iter", max_iter)
    poisson = family == "poisson"
    if poisson and withdrawals != "full":
        raise DataError("The Poisson family uses exact time at risk. Leave out `withdrawals`.")
    per_row = dict(strata=strata, offset=offset, cluster=cluster, weights=weights, counts=counts)
    rows = gather(formula, data, per_row | {"subject": subject}, grouped=True, in_time=True)
    sample = make_sample(rows, merge_times)
    if sample.grouped is not None and not (breaks is subject is None):
        raise DataError("`Intervals` are already grouped. Leave out `breaks` and `subject`.")
    robust = sample.wants_sandwich(robust)
    ids = next(iter(rows.extras.get("subject", {}).values()), None)
    grids, spans = cells.place(sample, breaks, poisson, withdrawals, ids, merge_times)
    if outside := int(sample.row_counts @ (sample.event & (spans.events == 0))):
        note = f"{outside:,} events lie outside `breaks`, and are left out."
        sample = replace(sample, event=spans.events > 0, notes=(*sample.notes, note))
    sample.require_events()
    design, x = make_design(rows, sample)
    structure = _structure(family, grids, baseline, varying, rows, design)
    check_size(structure.size, 0, "With its baselines, the model")

    members = cells.stratum_rows(sample)
    tallies = [
        cells.tally(spans, part, sample.mass, structure.full(s)) for s, part in enumerate(members)
    ]
    with jax.enable_x64(True):
        task = _task(structure, sample, design, spans, x, tallies)
        start = (
            None
            if init is None
            else task.from_reported(inference.starting_values(init, task.names))
        )
        fields = inference.estimate(task, start, max_iter, robust, penalty)
        expected = unpenalised(fields["_fitting"][1].point).expected_events()
    _comment(fields, structure, task)
    pooled = not design.names and sample.offset is None and sample.grouped is None
    if pooled:
        saturated = sum(_saturated(poisson, *tally).sum() for tally in tallies)
    else:
        size = spans.size_last - (spans.first == spans.last) * spans.lost_first
        saturated = sample.mass @ _saturated(poisson, spans.events, size)
    return DiscreteFit(
        **fields,
        family=family,
        deviance=2 * float(saturated - fields["loglik"]),
        _title=_TITLES[family],
        _ratio="odds_ratio" if family == "logit" else "hazard_ratio",
        _encoder=Encoder.of(design, sample),
        _structure=structure,
        _tallies=[
            (*tally, fitted[: len(tally[0])])
            for tally, fitted in zip(tallies, expected, strict=True)
        ],
    )


def _saturated(poisson: bool, events: np.ndarray, size: np.ndarray) -> np.ndarray:
    if poisson:
        return special.rel_entr(events, size) * (events > 0) - events
    return special.rel_entr(events, size) + special.rel_entr(np.maximum(size - events, 0), size)


def _structure(
    family: str, grids: list[np.ndarray], baseline: Any, varying: Any, rows: Rows, design: Design
) -> Structure:
    times = np.unique(np.concatenate([(edges[1:] + edges[:-1]) / 2 for edges in grids]))
    alone = rows.timed.get((), [])
    if isinstance(baseline, CubicLinear):
        if any(term_label(term) != "t" for term in alone):
            raise DataError(
                "A term in `t` alone belongs in `baseline`. Remove it from the formula."
            )
    elif not isinstance(baseline, str):
        raise DataError(
            f'`baseline` must be "step", a formula in t, or a `CubicLinear`; got {baseline!r}.'
        )
    elif baseline != "step":
        terms, intercept = parse_terms(baseline.strip().removeprefix("~"))
        if not intercept:
            raise DataError("A baseline always has an intercept. Remove the `0` or `- 1`.")
        baseline = TimeBasis.from_terms(list(dict.fromkeys([*terms, *alone])), times)
    written = {
        term_label(term): " + ".join(":".join(factor.text for factor in part) for part in parts)
        for term, parts in rows.timed.items()
        if term
    }
    if written and varying is not None:
        raise DataError("Give effects in time either in the formula or in `varying`, not both.")
    chosen = written or varying
    effects = None if chosen is None else TimeEffects.of(chosen, design, times)
    return Structure(family, grids, baseline, len(design.names), effects)


def _task(
    structure: Structure,
    sample: Sample,
    design: Design,
    spans: cells.Spans,
    x: np.ndarray,
    tallies: list[tuple[np.ndarray, np.ndarray]],
) -> Task:
    standardiser, size, first = Standardiser.of(x), structure.size, structure.first_effect
    named, prefixes = structure.effects or design, stratum_names(sample.strata)
    names = [
        prefix + name for s, prefix in enumerate(prefixes) for name in structure.baseline_names(s)
    ]
    names += (
        ["join"] if len(structure.joins) == 1 else [f"{p}join" for p in prefixes if structure.joins]
    )
    to_reported, start, boundary = np.eye(size), np.zeros(size), np.zeros(size)
    times = np.concatenate([structure.midpoints(s) for s in range(len(prefixes))])
    back = np.diag(1 / standardiser.scale)
    if structure.effects is not None:
        back = structure.effects.standardise(times, standardiser.scale)[1]
        # A centred column times a function of t would not be the same model.
        standardiser.centre[structure.effect_columns[structure.columns :]] = 0
    to_reported[first:, first:] = back
    shift = -standardiser.centre @ back[: structure.columns]
    level = 0 if sample.offset is None else np.average(sample.offset, weights=sample.mass)

    used = []
    for stratum, (events, trials) in enumerate(tallies):
        own = slice(*structure.starts[stratum : stratum + 2])
        exposure = trials * np.exp(structure.log_width(stratum))
        used.append(np.ones(len(events), bool))
        if structure.baseline == "step":
            certain = (events >= trials * (1 - 1e-12)) & (structure.family != "poisson")
            boundary[own] = np.select([trials <= 0, events == 0, certain], [0, -1, 1])
            used[-1] = boundary[own] == 0
            to_reported[own, first:] = shift
            # Without an offset these are the null model's estimates.
            rate = np.divide(
                events, trials, out=np.full(len(events), 0.5), where=used[-1] & (trials > 0)
            )
            start[own] = _LINKS[structure.family](rate) - structure.log_width(stratum) - level
            continue
        if isinstance(structure.baseline, TimeBasis):
            to_reported[own, own] = Standardiser.of(
                structure.baseline(structure.midpoints(stratum))
            ).with_intercept()
        else:
            reach = np.ptp(structure.grids[stratum])
            to_reported[own, own] = np.diag([1, 1 / reach, (4 / reach) ** 2, (4 / reach) ** 3])
        to_reported[own.start, first:] = shift
        start[own.start] = (
            np.log(max(events.sum(), 1e-3 * sample.mass.mean()) / (exposure.sum() or 1)) - level
        )
    for which, position in enumerate(structure.joins):
        to_reported[position, position] = np.ptp(times) or 1
        start[position] = np.median(join.candidates(structure, which)) / (np.ptp(times) or 1)

    objective = DiscreteObjective(structure, sample, spans, x, standardiser, to_reported, used)
    point, searched = objective(start), np.isin(np.arange(size), structure.joins)
    return Task(
        objective=objective,
        sample=sample,
        names=[*names, *named.names],
        terms={term: tuple(first + at for at in columns) for term, columns in named.terms.items()},
        to_reported=to_reported,
        start=start,
        start_point=point,
        effects=np.arange(size) >= first,
        reference=point.curvature,
        aliased=newton.find_aliased(point.curvature) & (boundary == 0) & ~searched,
        large=len(x) * objective.intervals > CHEAP_HESSIAN and not structure.joins,
        boundary=boundary,
        searched=searched if structure.joins else None,
        search=partial(join.search, structure) if structure.joins else None,
    )


def _comment(fields: dict[str, Any], structure: Structure, task: Task) -> None:
    estimates = fields["_estimates"]
    for sign, what in ((-1, "No events, so a hazard of 0"), (1, "No survivors, so a hazard of 1")):
        if names := estimates.named(task.boundary == sign):
            fields["_notes"] += (f"{what}: {listing(names, 8)}.",)
    for which, position in enumerate(structure.joins):
        grid = join.candidates(structure, which)
        if len(grid) > 1 and np.isclose(estimates.values[position], grid[[0, -1]]).any():
            alert = (
                f"The best join, {estimates.values[position]:g}, is at the edge of those tried, so "
                "its standard error is unreliable. See `join_profile()`, or fix the join."
            )
            warn(alert, ConvergenceWarning)
            fields["_alerts"] += (alert,)
