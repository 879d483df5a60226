"""Hazards that the user writes."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from jaxsurv.binning import bucket
from jaxsurv.data.formula.smooths import refuse_smooths
from jaxsurv.data.formula.time_basis import TimeBasis, increasing
from jaxsurv.data.given import Column, Numbers
from jaxsurv.data.scan.source import Scan
from jaxsurv.engine import blocks
from jaxsurv.engine.autodiff import Whole
from jaxsurv.engine.box import Box
from jaxsurv.engine.design import Dense, Standardiser, split_design
from jaxsurv.engine.devices import Choice, running_on
from jaxsurv.engine.limits import require_room
from jaxsurv.engine.named_vector import Names
from jaxsurv.engine.parameters import Layout
from jaxsurv.engine.penalties import unpenalised
from jaxsurv.errors import ConvergenceWarning, DataError, require_count, warn
from jaxsurv.fitting import inference
from jaxsurv.fitting.bounds_option import BoundsOption, read_bounds
from jaxsurv.fitting.fit import Fit
from jaxsurv.fitting.penalty_option import PenaltyOption
from jaxsurv.fitting.task import DEFAULT_STEPS, Task, nudged, reject
from jaxsurv.fitting.user_task import function_of_rows, require_every_column, user_task
from jaxsurv.losses.quadrature import LOG_EDGES, Rule
from jaxsurv.models.continuous import setup
from jaxsurv.models.continuous.assembly import assemble
from jaxsurv.models.continuous.fit import ContinuousFit
from jaxsurv.models.continuous.hazards import Differentiated, Hazard, Integrated
from jaxsurv.models.continuous.log_linear import LogLinear, make_grid
from jaxsurv.models.continuous.loss import HazardLoss, hazard_rows
from jaxsurv.models.continuous.study import Predictor, Study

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
    cure: str | None = None,
    background: Column = None,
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
        cure, background: as in `parametric`. The outcome may be a `Between`, too.

    Returns:
        A fit with `params` in the form of `init`. Its null model sets to zero the parameters that
        act only through `x`, if that removes the covariates; otherwise its `tests` are NaN.

    Example:
        >>> def log_hazard(p, t, x):
        ...     return p["level"] + p["fall"] * jnp.log1p(t / 365) + x @ p["beta"]
        >>> start = {"level": -6.0, "fall": 0.0, "beta": np.zeros(1)}
        >>> formula = "Surv(days, event) ~ arm"
        >>> own = js.hazard_model(formula, trial, log_hazard=log_hazard, init=start)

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
    if isinstance(data, Scan):
        raise DataError(
            "`hazard_model` needs all rows at once, so not a scan. Load them with `read`."
        )
    per_row = dict(offset=offset, cluster=cluster, weights=weights, counts=counts, subject=subject)
    study = Study.read(formula, data, per_row | {"background": background}, robust, cure)
    sample, design, x = study.sample, study.cohort.design, study.cohort.x
    if sample.strata is not None:
        raise DataError("`hazard_model` takes no strata. Use the factor as a term, within `x`.")
    setup.check_times(sample, instant_events=False)
    robust = sample.wants_sandwich(robust)
    refuse_smooths(design.names, "`hazard_model`")

    finer: Whole | None
    hazard: Hazard
    layout, basis, title, own = None, None, "Custom hazard model", {}
    with running_on(device):
        if isinstance(log_hazard, str):
            study.cohort.rows.require_intercept()
            reject(**{"log_hazard=formula": log_hazard}, bounds=bounds)
            own = {"_ratio": "hazard_ratio", "_scaling": (scaling := Standardiser.of(x))}
            task, basis, finer = _from_formula(log_hazard, rule, study, scaling)
            hazard, title = (
                LogLinear(len(basis.names), study.columns),
                f"Log-linear hazard model in {log_hazard}",
            )
            start = task.from_reported(init)
        else:
            layout, start = _with_cure(study, *Layout.of(init, design.names[: study.columns]))
            box, start = read_bounds(bounds, layout, start)
            name = "log_hazard" if cumulative_hazard is None else "cumulative_hazard"
            columns = Names.of(design.names[: study.columns], design.terms)
            written, given = log_hazard or cumulative_hazard, x[:, : study.columns]
            function = function_of_rows(name, written, layout, given, columns, sample.stop.max())
            hazard = Integrated(function, rule) if log_hazard else Differentiated(function)
            task, finer = _from_function(hazard, layout, start, study, box)
            require_every_column(function, start, given, columns, sample.stop)
        task = study.with_starts(task)
        if layout and start is not None and task.tried:  # `init` says nothing of the cure
            start = task.highest(start, task.free, max_iter).theta
        fit = inference.estimate(task, start, max_iter, robust, penalty, layout)
        if layout and study.columns:
            fit = replace(fit, _header=(*fit._header, columns.describe()))
        whole = assemble(
            fit,
            study,
            hazard,
            title,
            None if basis is None else (basis, rule),
            family="custom",
            **own,
        )
        if finer is not None and fit.converged and not whole._impossible:
            return replace(
                whole, _alerts=(*whole._alerts, *filter(None, [_coarseness(fit, finer)]))
            )
    return whole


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


def _from_function(
    hazard: Hazard,
    layout: Layout,
    start: np.ndarray,
    study: Study,
    box: Box | None,
) -> tuple[Task, Whole | None]:
    sample, x = study.sample, study.cohort.x
    size = min(blocks.block_size(*x.shape), 1024 if isinstance(hazard, Integrated) else 1 << 20)
    if isinstance(hazard, Integrated):
        _require_room(len(start), hazard.rule, size * (len(LOG_EDGES) + len(hazard.rule.knots)))
    rows = hazard_rows(sample, blocks.cut(x, size, x[0]))
    objective = Whole(HazardLoss(study.observed(hazard)), rows)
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
    return task, Whole(HazardLoss(study.observed(replace(hazard, rule=hazard.rule.finer()))), rows)


def _from_formula(
    text: str, rule: Rule, study: Study, of_x: Standardiser
) -> tuple[Task, TimeBasis, Whole]:
    sample, x = study.sample, study.cohort.x
    event_times = sample.stop[sample.event]
    repeats = None if sample.counts is None else sample.counts[sample.event]
    basis = TimeBasis.learn(text, event_times, repeats, span=(0, float(sample.stop.max())))
    of_time, width = Standardiser.of(basis(event_times)), len(basis.names)
    times = np.concatenate(
        [own for own in (sample.stop, sample.start, sample.left) if own is not None]
    )
    columns = 1 + width + x.shape[1]
    _require_room(columns, rule, len(np.unique(times)), x.size + sample.clustering[1] * columns)
    # Every block would integrate the whole baseline again, so there is just one.
    rows = hazard_rows(sample, split_design(x, bucket(len(x), 2048), of_x))
    loss = HazardLoss(study.observed(LogLinear(width, study.columns)))
    objective, finer = (
        Whole(loss, rows, jax.device_put(make_grid(basis, times, own, of_time)))
        for own in (rule, rule.finer())
    )
    laid = study.parameters([Predictor(["Intercept", *basis.names], "", study.main)], of_x)
    laid.to_reported[1 : 1 + width] = 0
    laid.to_reported[: 1 + width, : 1 + width] = of_time.with_intercept()
    assert basis.design is not None
    in_time = {term: tuple(at + 1 for at in own) for term, own in basis.design.terms.items()}
    start = np.r_[setup.log_crude_rate(sample), np.zeros(len(laid.names) - 1)]
    laid = laid._replace(terms=in_time | laid.terms)
    return setup.linear_task(objective, study, laid, start, 1 + width + study.columns), basis, finer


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
