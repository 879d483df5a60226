"""Fit hazards over intervals of time."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, cast

import numpy as np
from scipy import special

from jaxsurv.data.formula.design_spec import DesignSpec
from jaxsurv.data.formula.terms import parse_terms, term_label
from jaxsurv.data.formula.time_basis import TimeBasis
from jaxsurv.data.formula.time_effects import TimeEffects
from jaxsurv.data.given import Column, Numbers
from jaxsurv.data.inputs import Inputs
from jaxsurv.data.new_rows import Encoder
from jaxsurv.data.sample import Sample
from jaxsurv.engine.devices import Choice
from jaxsurv.errors import (
    ConvergenceWarning,
    DataError,
    require_choice,
    warn,
)
from jaxsurv.fitting.fit import Fit
from jaxsurv.fitting.frailty.effects import in_title
from jaxsurv.fitting.penalty_option import PenaltyOption
from jaxsurv.fitting.spec import Spec
from jaxsurv.fitting.task import DEFAULT_STEPS, Task
from jaxsurv.losses.hazards import FAMILIES
from jaxsurv.models.counting.life_table import WITHDRAWALS
from jaxsurv.models.discrete import cells, join
from jaxsurv.models.discrete.alike import Alike
from jaxsurv.models.discrete.fit import DiscreteFit
from jaxsurv.models.discrete.objective import DiscreteEvaluation
from jaxsurv.models.discrete.structure import CubicLinear, Structure
from jaxsurv.models.discrete.task import discrete_task
from jaxsurv.results.estimates import Estimates

_MOST_COLUMNS = 5_000
_TITLES = {
    "logit": "Discrete-hazard model, logit link",
    "cloglog": "Discrete-hazard model, complementary log-log link",
    "poisson": "Piecewise-exponential model",
}


def discrete_hazard(
    formula: object,
    data: object = None,
    *,
    breaks: Numbers = None,
    family: str = "logit",
    baseline: object = "step",
    withdrawals: str | None = None,
    varying: Mapping[str, object] | None = None,
    subject: Column = None,
    frailty: Any = None,
    strata: Column = None,
    offset: Column = None,
    cluster: Column = None,
    weights: Column = None,
    counts: Column = None,
    penalty: PenaltyOption = None,
    robust: bool | None = None,
    init: Any = None,
    max_iter: int = DEFAULT_STEPS,
    merge_times: bool = True,
    device: Choice = None,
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
        withdrawals: for how much of a binomial trial a subject censored inside an interval
            counts: ``"half"`` (the default), ``"full"`` or ``"none"``. One censored at its very
            end is a whole trial. One who enters inside it and does not fail counts for the share
            of it that was followed; with ``"full"`` or ``"none"``, the entry is ignored. In
            `Intervals` without `withdrawn`, `at_risk` is the number of trials.
        subject: as in `cox`. A subject's rows then share one trial in each interval. The binomial
            families need it if follow-up is split anywhere but at the breaks.
        frailty: as in `cox`. It multiplies the odds in the logit family. The binomial families'
            frailties are Gaussian.
        varying, strata, offset, cluster, weights, counts, penalty, robust, init, max_iter,
            merge_times, device: as in `cox`.

    Returns:
        A fit whose `model_cov` is the inverse of the expected information, as in R's ``glm``.

    Example:
        >>> yearly = js.discrete_hazard("Surv(days, died) ~ age", cohort, breaks=[0, 365, 730])

    Reference:
        Efron (1988), JASA 83, 414-425.
    """
    require_choice("family", family, FAMILIES)
    require_choice("withdrawals", withdrawals, (*WITHDRAWALS, None))
    spec = Spec.read("discrete_hazard", locals())
    poisson = family == "poisson"
    if poisson and withdrawals in ("half", "none"):
        raise DataError("The Poisson family uses exact time at risk. Leave out `withdrawals`.")
    cohort = spec.load()
    rows, sample, design = cohort.rows, cohort.sample, cohort.design
    if sample.grouped is not None and not (breaks is subject is None):
        raise DataError("`Intervals` are already grouped. Leave out `breaks` and `subject`.")
    unknown_withdrawals = sample.grouped is not None and sample.grouped.withdrawn is None
    if unknown_withdrawals and withdrawals in ("half", "none"):
        raise DataError("This choice of `withdrawals` needs `withdrawn` in the `Intervals`.")
    rules = (poisson, withdrawals or "half", merge_times)
    # Each stratum takes a parameter at least, and placing the rows of many is slow.
    _check_size(
        len(design.names) + len(() if sample.strata is None else sample.strata.levels), sample
    )
    alike = Alike.of(sample)
    grids, placed = cells.place(alike.outcomes, breaks, *rules)
    if not poisson and cells.start_inside(alike.outcomes, grids).any():
        # Such rows may share a trial with others of their subject.
        cells.require_whole_trials(sample, grids)
        if sample.subject is not None and alike.code is not None:
            alike, (grids, placed) = Alike(sample), cells.place(sample, breaks, *rules)
    spans = alike.by_row(placed)
    structure = _structure(family, grids, baseline, varying, rows, design)
    _check_size(structure.size, sample)

    def spans_of(part: Sample) -> cells.Spans:
        if not sample.scanned:
            return spans
        return cells.place(part, breaks, *rules, grids=grids)[1]

    def count(part: Sample) -> list[Any]:
        own, members = spans_of(part) if sample.scanned else placed, cells.stratum_rows(part)
        size = own.size_last - (own.first == own.last) * own.lost_first
        tallies = [
            cells.tally(own, rows, part.mass, structure.full(s)) for s, rows in enumerate(members)
        ]
        counted = [events for events, _ in tallies]
        if part.weights is not None:
            counted = [
                cells.tally(own, rows, part.row_counts, structure.full(s))[0]
                for s, rows in enumerate(members)
            ]
        return [tallies, counted, part.mass @ _saturated(poisson, own.events, size)]

    tallies, counted_events, saturated = (
        cohort.total(count) if sample.scanned else count(alike.outcomes)
    )
    if not (design.names or cohort.frailties) and sample.offset is sample.grouped is None:
        saturated = sum(_saturated(poisson, *tally).sum() for tally in tallies)
    if outside := int(alike.outcomes.row_counts @ (alike.outcomes.event & (placed.events == 0))):
        note = f"{outside:,} events lie outside `breaks`, and are left out."
        sample = replace(sample, event=spans.events > 0, notes=(*sample.notes, note))
        sample.require_events()
    with spec.running(cohort):
        task = discrete_task(structure, replace(cohort, sample=sample), spans_of, tallies)
        no_gamma = None if poisson else "A binomial likelihood"
        fit = spec.estimate(task, cohort, task.from_reported(init), no_gamma=no_gamma)
        expected = cast(DiscreteEvaluation, fit._evaluation.conditional).expected_events()
    return DiscreteFit._from(
        _commented(fit, structure, task),
        family=family,
        deviance=2 * float(saturated - fit.loglik),
        _title=_TITLES[family] + in_title(fit._frailties, ","),
        _ratio="odds_ratio" if family == "logit" else "hazard_ratio",
        _encoder=Encoder.of(design, sample),
        _structure=structure,
        _followed=[size > 0 for _, size in tallies],
        _counted_events=counted_events,
        _tallies=[
            (*tally, fitted[: len(tally[0])])
            for tally, fitted in zip(tallies, expected, strict=False)
        ],
    )


def _check_size(parameters: int, sample: Sample) -> None:
    if parameters <= _MOST_COLUMNS:
        return
    remedy = "Use wider intervals, a formula in `t` as the `baseline`, or fewer columns."
    if sample.strata is not None:
        count = len(sample.strata.levels)
        remedy = f"Each of the {count:,} strata has its own baseline. " + (
            "They look like an id: pass it as `cluster` instead."
            if count > sample.n / 4
            else f"Use the factor as a term, or pool the strata. {remedy}"
        )
    raise DataError(
        f"With its baselines, the model would have at least {parameters:,} columns; the limits "
        f"are {_MOST_COLUMNS:,} columns and the memory available. {remedy}"
    )


def _saturated(poisson: bool, events: np.ndarray, size: np.ndarray) -> np.ndarray:
    if poisson:
        return special.rel_entr(events, size) * (events > 0) - events
    return special.rel_entr(events, size) + special.rel_entr(np.maximum(size - events, 0), size)


def _structure(
    family: str,
    grids: list[np.ndarray],
    baseline: object,
    varying: object,
    rows: Inputs,
    design: DesignSpec,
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


def _commented(fit: Fit, structure: Structure, task: Task) -> Fit:
    estimates, alerts = fit._estimates, fit._alerts
    for which, position in enumerate(structure.joins):
        grid = join.candidates(structure, which)
        if len(grid) > 1 and np.isclose(estimates.values[position], grid[[0, -1]]).any():
            join_time = estimates.values[position]
            alert = (
                f"The best join, {join_time:g}, is at the edge of those tried, so it has no "
                "standard error. Fix it with `CubicLinear(join=...)`."
            )
            if not task.sample.scanned:
                alert += " See `join_profile()`."
            warn(alert, ConvergenceWarning)
            alerts += (alert,)
            estimates = _on_bound(estimates, position, lower=bool(np.isclose(join_time, grid[0])))
    return replace(fit, _estimates=estimates, _alerts=alerts)


def _on_bound(estimates: Estimates, position: int, lower: bool) -> Estimates:
    unbounded = np.repeat([[-np.inf], [np.inf], [0]], len(estimates.names), axis=1)
    bounds = unbounded if estimates.bounds is None else estimates.bounds.copy()
    value = estimates.values[position]
    bounds[:, position] = (value, np.inf, -1) if lower else (-np.inf, value, 1)
    return replace(estimates, bounds=bounds)
