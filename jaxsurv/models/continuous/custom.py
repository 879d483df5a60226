"""Hazards that the user writes."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, cast

import jax
import numpy as np

from jaxsurv.binning import bucket
from jaxsurv.data.formula.time_basis import TimeBasis, increasing
from jaxsurv.data.given import Column, Numbers
from jaxsurv.engine import blocks, devices
from jaxsurv.engine.autodiff import Whole
from jaxsurv.engine.box import Box
from jaxsurv.engine.design import Dense, Standardiser, split_design
from jaxsurv.engine.devices import Choice
from jaxsurv.engine.limits import require_room
from jaxsurv.engine.linalg import find_aliased
from jaxsurv.engine.named_vector import Names
from jaxsurv.engine.parameters import Layout
from jaxsurv.engine.protocols import Curvature
from jaxsurv.engine.rows import MemoryRows
from jaxsurv.errors import ConvergenceError, DataError, require_count
from jaxsurv.fitting.bounds_option import BoundsOption, read_bounds
from jaxsurv.fitting.finer_rules import quadrature_error, require_accurate_integrals
from jaxsurv.fitting.fit import Fit
from jaxsurv.fitting.penalty_option import PenaltyOption
from jaxsurv.fitting.spec import Spec
from jaxsurv.fitting.task import DEFAULT_STEPS, Task, nudged, reject
from jaxsurv.fitting.user_task import function_of_rows, require_every_column, user_task
from jaxsurv.losses.quadrature import LOG_EDGES, USUAL_NODES, Rule
from jaxsurv.models.continuous import setup
from jaxsurv.models.continuous.assembly import assemble
from jaxsurv.models.continuous.fit import ContinuousFit
from jaxsurv.models.continuous.hazards import Differentiated, Hazard, Integrated
from jaxsurv.models.continuous.log_linear import LogLinear, make_grid, panel_edges
from jaxsurv.models.continuous.loss import HazardLoss, hazard_rows
from jaxsurv.models.continuous.study import Predictor, Study
from jaxsurv.results.testing import Test

# A finer rule may move an estimate by this share of its standard error, or the log-likelihood by
# ten times as much. Otherwise the fit is made again with it.
_QUADRATURE_TOLERANCE = 1e-3
_MOST_REFINED = 16  # times the nodes that the fit began with
_COSTLY_ROWS = 1024  # of an integrated hazard, in a CPU's block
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
    frailty: Any = None,
    penalty: PenaltyOption = None,
    robust: bool | None = None,
    max_iter: int = DEFAULT_STEPS,
    device: Choice = None,
    bounds: BoundsOption = None,
    cure: str | None = None,
    background: Column = None,
) -> ContinuousFit:
    """Fit any continuous-time hazard by maximum likelihood.

    Args:
        formula, data, cluster, weights, counts, subject, penalty, robust, max_iter, device: as in
            `cox`.
        log_hazard: ``fn(params, t, x)``, written with ``jax.numpy`` for one positive time and one
            ``[p]`` design row (without an intercept), read by position or as ``x["age"]``; it is
            integrated numerically. It must read every column. Or a formula in ``t``,
            such as ``"ns(t, df=4)"``, for the log hazard α₀ + B(t)α + xβ.
        cumulative_hazard: instead, ``fn(params, t, x)`` rising from zero; it is differentiated,
            from the left at a kink.
            The fit and its predictions warn of rows for which it is negative, falls or is NaN.
        init: starting `params`, as any pytree; for a formula, optional and as in `cox`.
        knots: times at which the log hazard jumps or bends, so that integration can break there.
        nodes: Gauss-Legendre nodes per panel, 8 by default. They are doubled, up to four times,
            until that no longer changes the answer; or else this raises.
        offset: a known part of the log hazard.
        bounds: as in `maximum_likelihood`, for a function's parameters.
        cure, background, frailty: as in `parametric`. The outcome may be a `Between`, too.

    Returns:
        A fit with `params` in the form of `init`. Its null model sets to zero the parameters that
        act only through `x`. Its `tests` are NaN unless that removes the covariates, lies inside
        any bounds, and leaves no parameter idle.

    Example:
        >>> def log_hazard(p, t, x):
        ...     return p["level"] + p["fall"] * jnp.log1p(t / 365) + x @ p["beta"]
        >>> start = {"level": -6.0, "fall": 0.0, "beta": np.zeros(1)}
        >>> formula = "Surv(days, event) ~ arm"
        >>> own = js.hazard_model(formula, trial, log_hazard=log_hazard, init=start)

    Reference:
        Crowther and Lambert (2014), Statistics in Medicine 33, 5280-5297.
    """
    spec = Spec.read("hazard_model", locals())
    for name, value in (("log_hazard", log_hazard), ("knots", knots), ("nodes", nodes)):
        reject(cumulative_hazard=cumulative_hazard, **{name: value})
    if log_hazard is None and cumulative_hazard is None:
        raise DataError(
            "Pass `log_hazard` or `cumulative_hazard`, as a function of (params, t, x)."
        )
    require_count("nodes", USUAL_NODES if nodes is None else nodes, 2)
    breaks = () if knots is None else increasing(knots, "`knots`")
    rule = Rule(nodes or USUAL_NODES, tuple(float(knot) for knot in breaks if 0 < knot < np.inf))
    study = Study.read(spec, cure)
    sample, design, x = study.sample, study.cohort.design, study.cohort.x
    setup.check_times(sample, instant_events=False)

    with spec.running(study.cohort):
        if isinstance(log_hazard, str):
            study.cohort.rows.require_intercept()
            reject(**{"log_hazard=formula": log_hazard}, bounds=bounds)
            return _fit_formula(study, log_hazard, rule, init)
        layout, start = _with_cure(study, *Layout.of(init, design.names[: study.columns]))
        box, start = read_bounds(bounds, layout, start)
        name = "log_hazard" if cumulative_hazard is None else "cumulative_hazard"
        columns = Names.of(design.names[: study.columns], design.terms)
        written, given = log_hazard or cumulative_hazard, x[:, : study.columns]
        function = function_of_rows(name, written, layout, given, columns, sample.stop.max())
        hazard = Integrated(function, rule) if log_hazard else Differentiated(function)
        task = _function_task(hazard, layout, start, study, box)
        require_every_column(function, start, given, columns, sample.stop)
        fit = _fit_function(study, task, start, layout)
        while isinstance(hazard, Integrated) and fit.converged:
            finer = replace(hazard, rule=hazard.rule.finer())
            if _is_accurate(fit, _with_hazard(task, study, finer), hazard.rule, rule):
                break
            hazard, task = finer, _function_task(finer, layout, start, study, box)
            fit = _fit_function(study, task, fit._estimates.values, layout)
        require_accurate_integrals(
            fit, function, lambda finer: _with_hazard(task, study, replace(hazard, function=finer))
        )
        if isinstance(hazard, Integrated):
            hazard = replace(hazard, adaptive=True)
        if study.columns:
            fit = replace(fit, _header=(*fit._header, columns.describe()))
        return assemble(fit, study, hazard, "Custom hazard model", family="custom")


def _with_hazard(task: Task, study: Study, hazard: Hazard) -> Whole:
    objective = cast(Whole, task.objective)
    return replace(
        objective, loss=replace(cast(HazardLoss, objective.loss), loglik=study.observed(hazard))
    )


def _with_cure(study: Study, layout: Layout, start: np.ndarray) -> tuple[Layout, np.ndarray]:
    """Put its parameters after the user's own."""
    if not study.cure:
        return layout, start
    laid = study.parameters([], None)
    terms = ((term, tuple(at + len(start) for at in own)) for term, own in laid.terms.items())
    whole = replace(layout, names=(*layout.names, *laid.names), terms=(*layout.terms, *terms))
    return whole, np.r_[start, np.zeros(len(laid.names))]


def _require_room(parameters: int, rule: Rule, panels: int, other_cells: int = 0) -> None:
    """Count the derivatives at every node, and the matrix from which the nodes are found."""
    cells = panels * rule.nodes * min(parameters, _DIRECTIONS) + 2 * rule.finer().nodes ** 2
    remedy = "Use fewer parameters, `nodes` or `knots`, or give a `cumulative_hazard`."
    require_room(parameters, remedy, cells + other_cells)


def _function_task(
    hazard: Hazard, layout: Layout, start: np.ndarray, study: Study, box: Box | None
) -> Task:
    sample, x = study.sample, study.cohort.x
    size, at_once = blocks.block_size(*x.shape), None
    if isinstance(hazard, Integrated):
        panels = len(LOG_EDGES) + len(hazard.rule.knots)
        _require_room(len(start), hazard.rule, min(size, _COSTLY_ROWS) * panels)
        if devices.on_accelerator():
            cells = panels * hazard.rule.finer().nodes * min(len(start), _DIRECTIONS)
            at_once = blocks.rows_at_once(cells)
        else:
            size = min(size, _COSTLY_ROWS)
    x_blocks = split_design(x, size, None, x.shape[1], spare=x[0])
    rows = hazard_rows(sample, x_blocks, frail=bool(study.cohort.frailties))
    objective = Whole(HazardLoss(study.observed(hazard), at_once), rows)
    name = (
        "the hazard" if isinstance(hazard, Integrated) else "the cumulative hazard or its log slope"
    )
    task = user_task(objective, sample, layout, start, name, box)
    if (effects := _find_effects(objective, x, start, box)) is not None:
        null = np.where(effects, 0, start)
        null = null if box is None else box.inside(null)
        task = replace(task, effects=effects, start=null, start_point=None)
    return study.with_starts(task)


def _with_everyone_at(objective: Whole, row: np.ndarray) -> Whole:
    """Give all rows the same covariates."""
    rows = cast(MemoryRows, objective.rows)
    design = Dense(split_design(row[None], rows.size, None, len(row), spare=row)[0])
    alike = [block._replace(design=design) for block in rows.blocks]
    return replace(objective, rows=replace(rows, blocks=alike))


def _find_effects(
    objective: Whole, x: np.ndarray, start: np.ndarray, box: Box | None
) -> np.ndarray | None:
    """Mark the parameters that remove the covariates when they are zero, if there are such."""
    alike, moved = _with_everyone_at(objective, x[0]), nudged(start, box)

    def ignores_x(theta: np.ndarray) -> bool:
        return bool(np.isclose(objective(theta).loss, alike(theta).loss, rtol=1e-12, atol=0))

    # Most effects do nothing when x is zero. Those of a centred column, or of its log, start at
    # zero, and x enters their scores.
    at_zero = _with_everyone_at(objective, 0 * x[0])(moved)
    effects = (at_zero.gradient == 0) & np.isfinite(at_zero.loss)
    null = np.where(effects, 0, start)
    if not ignores_x(null):
        return None
    apart, together = objective(null), alike(null)
    effects |= ~np.isclose(apart.gradient, together.gradient, 1e-9, 1e-12 * abs(apart.loss))
    allowed = box is None or np.all(((box.lower <= 0) & (box.upper >= 0))[effects])
    if allowed and not null[effects].any() and ignores_x(np.where(effects, 0, moved)):
        return effects
    return None


def _fit_function(study: Study, task: Task, start: np.ndarray, layout: Layout) -> Fit:
    if study.cure:  # `init` says nothing of it
        start = replace(task, start=start).highest(start, task.free, study.spec.max_iter).theta
    fit = study.estimate(task, start, layout)
    if (
        fit.converged
        and study.spec.penalty is None
        and fit.loglik < fit.loglik_null - 1e-6 * task.sample.mean_weight
    ):
        fit = study.estimate(task, None, layout)
    if task.effects is None or _null_is_regular(task, study.cohort.x, fit._estimates.values):
        return fit
    return replace(fit, loglik_null=np.nan, _tests=dict.fromkeys(fit._tests, Test(np.nan, 0)))


def _null_is_regular(task: Task, x: np.ndarray, estimate: np.ndarray) -> bool:
    """Say whether the tests of zero effects are chi-squared tests of no covariates.

    They are not if zero is a bound; if it leaves a parameter idle, as it does a threshold; or if
    the effects hold part of the baseline too, as one rate for each group does.
    """
    assert task.effects is not None
    if not task.effects.any():
        return True
    if task.on_bound(task.start)[task.effects].any():
        return False
    objective, null = cast(Whole, task.objective), np.where(task.effects, 0, estimate)
    points = (objective(null), _with_everyone_at(objective, x[0])(null))
    scores, without_x = (point.rows.map(point.score_block)[:, : len(null)] for point in points)
    through_x = (scores - without_x)[:, task.effects & task.free]
    return all(
        np.isfinite(part).all() and not find_aliased(Curvature.of(part.T @ part)).any()
        for part in (scores[:, task.free], through_x)
    )


def _fit_formula(study: Study, text: str, rule: Rule, init: Any) -> ContinuousFit:
    sample, x = study.sample, study.cohort.x
    event_times, of_x = sample.stop[sample.event], Standardiser.of(x)
    repeats = None if sample.counts is None else sample.counts[sample.event]
    basis = TimeBasis.learn(text, event_times, repeats, span=(0, float(sample.stop.max())))
    of_time, width = Standardiser.of(basis(event_times)), len(basis.names)
    times = np.concatenate([t for t in (sample.stop, sample.start, sample.left) if t is not None])
    columns = 1 + width + x.shape[1]
    _require_room(columns, rule, len(np.unique(times)), x.size + sample.clustering[1] * columns)
    # Every block would integrate the whole baseline again, so there is just one.
    x_blocks = split_design(x, bucket(len(x), 2048), of_x)
    rows = hazard_rows(sample, x_blocks, frail=bool(study.cohort.frailties))
    hazard = LogLinear(width, study.columns)

    def objective_for(rule: Rule, coefficients: np.ndarray | None) -> Whole:
        grid = make_grid(basis, panel_edges(basis, times, rule, coefficients), rule, of_time)
        return Whole(HazardLoss(study.observed(hazard)), rows, jax.device_put(grid))

    laid = study.parameters([Predictor(["Intercept", *basis.names], "", study.main)], of_x)
    laid.to_reported[1 : 1 + width] = 0
    laid.to_reported[: 1 + width, : 1 + width] = of_time.with_intercept()
    assert basis.design is not None
    in_time = {term: tuple(at + 1 for at in own) for term, own in basis.design.terms.items()}
    laid = laid._replace(terms=in_time | laid.terms)
    start = np.r_[setup.log_crude_rate(sample), np.zeros(len(laid.names) - 1)]
    constant = [dict.fromkeys(range(1, 1 + width), 0.0)] if not study.is_plain else []

    first_rule, objective = rule, objective_for(rule, None)
    while True:
        task = setup.linear_task(objective, study, laid, start, 1 + width + study.columns)
        task = study.with_starts(
            replace(task, smooths=basis.smooths_among(laid.names, range(-1, width))), constant
        )
        fit = study.estimate(task, task.from_reported(init))
        if not fit.converged:
            break
        objective = objective_for(rule.finer(), fit._estimates.values[1 : 1 + width])
        if _is_accurate(fit, objective, rule, first_rule):
            break
        rule = rule.finer()
    title, in_hazard = f"Log-linear hazard model in {text}", (basis, rule)
    own = {"_ratio": "hazard_ratio", "_scaling": of_x}
    return assemble(fit, study, hazard, title, in_hazard, family="custom", **own)


def _is_accurate(fit: Fit, finer: Whole, rule: Rule, first_rule: Rule) -> bool:
    """Say whether a `finer` rule leaves the answer alone. If not, raise when `rule` is the last."""
    shift, change = quadrature_error(fit, finer)
    if shift <= _QUADRATURE_TOLERANCE and change <= 10 * _QUADRATURE_TOLERANCE:
        return True
    if rule.nodes < _MOST_REFINED * first_rule.nodes and np.isfinite(change):
        return False
    raise ConvergenceError(
        f"The hazard cannot be integrated accurately: with {rule.nodes} nodes a panel, a finer "
        f"quadrature rule still moves the estimates by {shift:.2g} standard errors and the "
        f"log-likelihood by {change:.2g}. List the times where it jumps or bends in `knots`, raise "
        "`nodes`, or give a `cumulative_hazard`."
    )
