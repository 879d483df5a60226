"""Hazards that the user writes."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from jaxsurv.binning import bucket
from jaxsurv.data.formula.design_spec import DesignSpec
from jaxsurv.data.formula.smooths import refuse_smooths
from jaxsurv.data.formula.time_basis import TimeBasis, increasing
from jaxsurv.data.given import Column, Numbers
from jaxsurv.data.inputs import gather
from jaxsurv.data.new_rows import Encoder
from jaxsurv.data.sample import Sample, make_design, make_sample
from jaxsurv.engine import blocks
from jaxsurv.engine.autodiff import Whole
from jaxsurv.engine.box import Box
from jaxsurv.engine.design import Dense, Standardiser, split_design
from jaxsurv.engine.devices import Choice, running_on
from jaxsurv.engine.limits import require_room
from jaxsurv.engine.parameters import Layout, UserFunction
from jaxsurv.engine.penalties import unpenalised
from jaxsurv.errors import ConvergenceWarning, DataError, require_count, warn
from jaxsurv.fitting import inference
from jaxsurv.fitting.bounds_option import BoundsOption, read_bounds
from jaxsurv.fitting.fit import Fit
from jaxsurv.fitting.penalty_option import PenaltyOption
from jaxsurv.fitting.task import DEFAULT_STEPS, Task, nudged, reject
from jaxsurv.fitting.user_task import user_task
from jaxsurv.losses.quadrature import LOG_EDGES, Rule
from jaxsurv.models.continuous import setup, validity
from jaxsurv.models.continuous.fit import ContinuousFit
from jaxsurv.models.continuous.hazards import Differentiated, Hazard, Integrated, Subject
from jaxsurv.models.continuous.log_linear import LogLinear, make_grid
from jaxsurv.models.continuous.loss import HazardLoss, hazard_rows

# A finer rule may move an estimate by this share of its standard error, or the log-likelihood by
# ten times as much, without comment.
_QUADRATURE_TOLERANCE = 1e-3
_DIRECTIONS = 64  # that a Hessian is taken along at once


def hazard_model(
    formula: object,
    data: object = None,
    *,
    log_hazard: Callable[..., Any] | str | None = None,
    cumulative_hazard: Callable[..., Any] | None = None,
    init: Any = None,
    knots: Numbers = None,
    nodes: int | None = None,
    offset: Column = None,
    cluster: Column = None,
    weights: Column = None,
    counts: Column = None,
    subject: Column = None,
    penalty: PenaltyOption = None,
    robust: bool | None = None,
    max_iter: int = DEFAULT_STEPS,
    device: Choice = None,
    bounds: BoundsOption = None,
) -> ContinuousFit:
    """Fit any continuous-time hazard by maximum likelihood.

    Args:
        formula, data, cluster, weights, counts, subject, penalty, robust, max_iter, device: as in
            `cox`.
        log_hazard: ``fn(params, t, x)``, written with ``jax.numpy`` for one positive time and one
            ``[p]`` design row (without an intercept); it is integrated numerically. Or a formula
            in ``t``, such as ``"ns(t, df=4)"``, for the log hazard α₀ + B(t)α + xβ.
        cumulative_hazard: instead, ``fn(params, t, x)`` rising from zero; it is differentiated.
            The fit and its predictions warn of rows for which it is negative, falls or is NaN.
        init: starting `params`, as any pytree; for a formula, optional and as in `cox`.
        knots: times at which the log hazard jumps or bends, so that integration can break there.
        nodes: Gauss-Legendre nodes per panel, 8 by default. The fit warns if a rule twice as
            fine would change the answer.
        offset: a known part of the log hazard.
        bounds: as in `maximum_likelihood`, for a function's parameters.

    Returns:
        A fit with `params` in the form of `init`. Its null model sets to zero the parameters that
        act only through `x`, if that removes the covariates; otherwise its `tests` are NaN.

    Reference:
        Crowther and Lambert (2014), Statistics in Medicine 33, 5280-5297.
    """
    require_count("max_iter", max_iter)
    for name, value in (("log_hazard", log_hazard), ("knots", knots), ("nodes", nodes)):
        reject(cumulative_hazard=cumulative_hazard, **{name: value})
    if log_hazard is None and cumulative_hazard is None:
        raise DataError(
            "Pass `log_hazard` or `cumulative_hazard`, as a function of (params, t, x)."
        )
    require_count("nodes", 8 if nodes is None else nodes, 2)
    breaks = () if knots is None else increasing(knots, "`knots`")
    rule = Rule(nodes or 8, tuple(float(knot) for knot in breaks if 0 < knot < np.inf))
    rows = gather(
        formula,
        data,
        dict(offset=offset, cluster=cluster, weights=weights, counts=counts, subject=subject),
    )
    sample = make_sample(rows, merge_times=False).for_variance(robust).with_covariates(rows)
    if sample.strata is not None:
        raise DataError("`hazard_model` takes no strata. Use the factor as a term, within `x`.")
    sample.require_events()
    setup.check_times(sample, instant_events=False)
    robust = sample.wants_sandwich(robust)
    design, matrix = make_design(rows, sample)
    refuse_smooths(design.names, "`hazard_model`")
    x = matrix[:]

    finer: Whole | None
    hazard: Hazard
    layout, basis, title = None, None, "Custom hazard model"
    with running_on(device):
        if isinstance(log_hazard, str):
            rows.require_intercept()
            reject(**{"log_hazard=formula": log_hazard}, bounds=bounds)
            task, basis, finer = _from_formula(log_hazard, rule, sample, design, x)
            hazard, title = LogLinear(len(basis.names)), f"Log-linear hazard model in {log_hazard}"
            start = task.from_reported(init)
        else:
            layout, start = Layout.of(init, design.names)
            box, start = read_bounds(bounds, layout, start)
            name = "log_hazard" if cumulative_hazard is None else "cumulative_hazard"
            function = UserFunction.of(
                name, log_hazard or cumulative_hazard, layout, np.ones(()), x[0]
            )
            hazard = Integrated(function, rule) if log_hazard else Differentiated(function)
            task, finer = _from_function(hazard, layout, start, sample, x, box)
        fit, alert = inference.estimate(task, start, max_iter, robust, penalty, layout), None
        if isinstance(hazard, Differentiated | Integrated):
            alert = _impossibility(fit, hazard, x)
        if finer is not None and fit.converged and alert is None:
            alert = _coarseness(fit, finer)
    return ContinuousFit._from(
        fit,
        family="custom",
        _title=title,
        _ratio=basis and "hazard_ratio",
        _alerts=fit._alerts + (alert,) * bool(alert),
        _encoder=Encoder.of(design, sample),
        _hazard=hazard,
        _time_basis=basis and (basis, rule),
        _horizon=float(sample.stop.max()),
    )


def _require_room(parameters: int, rule: Rule, panels: int, other_cells: int = 0) -> None:
    """Count the derivatives at every node, and the matrix from which the nodes are found."""
    cells = panels * rule.nodes * min(parameters, _DIRECTIONS) + 2 * rule.finer().nodes ** 2
    remedy = "Use fewer parameters, `nodes` or `knots`, or give a `cumulative_hazard`."
    require_room(parameters, remedy, cells + other_cells)


def _from_function(
    hazard: Hazard,
    layout: Layout,
    start: np.ndarray,
    sample: Sample,
    x: np.ndarray,
    box: Box | None,
) -> tuple[Task, Whole | None]:
    size = min(blocks.block_size(*x.shape), 1024 if isinstance(hazard, Integrated) else 1 << 20)
    if isinstance(hazard, Integrated):
        _require_room(len(start), hazard.rule, size * (len(LOG_EDGES) + len(hazard.rule.knots)))
    rows = hazard_rows(sample, blocks.cut(x, size, x[0]))
    objective = Whole(HazardLoss(hazard), rows)
    name = (
        "the hazard" if isinstance(hazard, Integrated) else "the cumulative hazard or its log slope"
    )
    task = user_task(objective, sample, layout, start, name, box)

    # The effects are the parameters that do nothing when x is zero.
    zero = Dense(np.zeros((x.shape[1], size)))
    blank = replace(
        objective, rows=replace(rows, blocks=[b._replace(design=zero) for b in rows.blocks])
    )
    effects = blank(nudged(start, box)).gradient == 0
    null = np.where(effects, 0, start)
    allowed = box is None or np.all((box.lower <= null) & (null <= box.upper))
    null = null if box is None else box.inside(null)
    if allowed and np.isclose(objective(null).loss, blank(null).loss, rtol=1e-12, atol=0):
        task = replace(task, effects=effects, start=null, start_point=None)
    if not isinstance(hazard, Integrated):
        return task, None
    return task, Whole(HazardLoss(replace(hazard, rule=hazard.rule.finer())), rows)


def _from_formula(
    text: str, rule: Rule, sample: Sample, design: DesignSpec, x: np.ndarray
) -> tuple[Task, TimeBasis, Whole]:
    event_times = sample.stop[sample.event]
    repeats = None if sample.counts is None else sample.counts[sample.event]
    basis = TimeBasis.learn(text, event_times, repeats, span=(0, float(sample.stop.max())))
    of_time, of_x = Standardiser.of(basis(event_times)), Standardiser.of(x)
    times = np.r_[sample.stop, [] if sample.start is None else sample.start]
    columns = 1 + len(basis.names) + x.shape[1]
    _require_room(columns, rule, len(np.unique(times)), x.size + sample.clustering[1] * columns)
    # Every block would integrate the whole baseline again, so there is just one.
    rows = hazard_rows(sample, split_design(x, bucket(len(x), 2048), of_x))
    hazard, names = LogLinear(len(basis.names)), ["Intercept", *basis.names, *design.names]
    objective, finer = (
        Whole(HazardLoss(hazard), rows, jax.device_put(make_grid(basis, times, own, of_time)))
        for own in (rule, rule.finer())
    )
    assert basis.design is not None
    task = setup.linear_task(
        objective,
        Standardiser(*map(np.append, of_time, of_x)),
        np.r_[setup.log_crude_rate(sample), np.zeros(len(names) - 1)],
        sample=sample,
        names=names,
        terms=setup.shifted(basis.design.terms, 1) | setup.shifted(design.terms, 1 + hazard.width),
        effects=np.arange(len(names)) > hazard.width,
    )
    return task, basis, finer


def _impossibility(fit: Fit, hazard: Differentiated | Integrated, x: np.ndarray) -> str | None:
    """Warn if the fitted hazard is none, and give the alert to print."""
    task, solution = fit._with_rows("A check")
    sample = task.sample
    subjects = Subject(x, np.zeros(len(x)) if sample.offset is None else sample.offset, None)
    start = 0 if sample.start is None else sample.start
    faults = validity.find_faults(hazard, solution.theta, subjects, start, sample.stop)
    if not any(found.any() for found in faults.values()):
        return None
    # The printout is saved with the fit, and rows' labels may identify patients.
    named, counted = (
        f"{validity.IMPOSSIBLE}: {validity.describe(faults, labels)}. So this is no survival "
        f"model, and its results cannot be trusted. {validity.remedy(hazard)}"
        for labels in (sample.labels, None)
    )
    warn(named, ConvergenceWarning)
    return counted


def _coarseness(fit: Fit, finer: Whole) -> str | None:
    """Warn if a finer quadrature rule would change the answer, and give the alert to print."""
    task, solution = fit._with_rows("A check")
    point, unit = finer(solution.theta), task.sample.mean_weight
    before = unpenalised(solution.point)
    pull = point.gradient - before.gradient
    shift = np.sqrt(abs(pull @ solution.covariance @ pull) / unit)
    change = abs(point.loss - before.loss) / unit
    if not (shift <= _QUADRATURE_TOLERANCE and change <= 10 * _QUADRATURE_TOLERANCE):
        alert = (
            f"A finer quadrature rule moves the estimates by {shift:.2g} standard errors and the "
            f"log-likelihood by {change:.2g}. List the times where the hazard jumps or bends in "
            "`knots`, raise `nodes`, or give a `cumulative_hazard`."
        )
        warn(alert, ConvergenceWarning)
        return alert
    return None
