"""Fit the Cox model."""

from collections.abc import Callable, Mapping
from numbers import Real
from typing import Any, cast

import jax
import numpy as np

from jaxsurv.data.formula.coding import MOST_COLUMNS, check_size
from jaxsurv.data.formula.design_spec import plain_design
from jaxsurv.data.formula.time_effects import TimeEffects
from jaxsurv.data.given import Column
from jaxsurv.data.sample import Sample
from jaxsurv.data.tables.sparse import SparseColumns
from jaxsurv.engine.devices import Choice
from jaxsurv.errors import DataError, quietly, require_choice
from jaxsurv.fitting import inference
from jaxsurv.fitting.penalty_option import PenaltyOption
from jaxsurv.fitting.spec import Spec
from jaxsurv.fitting.task import DEFAULT_STEPS, starting_values
from jaxsurv.losses.cox.loss import require_ties
from jaxsurv.models.cox.assembly import assemble
from jaxsurv.models.cox.fit import CoxFit
from jaxsurv.models.cox.log_risk import fit_log_risk
from jaxsurv.models.cox.objective import CoxObjective
from jaxsurv.models.cox.problem import Problem, without_columns
from jaxsurv.models.cox.task import float32_start, linear_task, sparse_task, stays_sparse
from jaxsurv.models.cox.wide import Reduced

_KEEP_THE_FORM = {"strata", "cluster", "frailty", "penalty"}


def cox(
    formula: object,
    data: object = None,
    *,
    ties: str = "efron",
    strata: Column = None,
    offset: Column = None,
    cluster: Column = None,
    weights: Column = None,
    counts: Column = None,
    subject: Column = None,
    frailty: Any = None,
    varying: Mapping[str, object] | None = None,
    log_risk: Callable[[Any, Any], Any] | None = None,
    penalty: PenaltyOption = None,
    robust: bool | None = None,
    init: Any = None,
    max_iter: int = DEFAULT_STEPS,
    merge_times: bool = True,
    device: Choice = None,
    precision: str = "float64",
) -> CoxFit:
    """Fit a Cox proportional-hazards model by maximum partial likelihood.

    Args:
        formula: ``"Surv(time, event) ~ terms"`` or ``"Surv(start, stop, event) ~ terms"``, or a
            `Surv` of n rows.
        data: a table or a `scan` for a formula; for a `Surv`, an ``[n, p]`` array or a table.
        ties: ``"efron"``, ``"breslow"``, ``"exact-discrete"`` or ``"exact-marginal"``.
        strata: groups with their own baseline hazards. Like the next five, it is a column name
            or an ``[n]`` array.
        offset: a known part of the log relative risk.
        cluster: groups of dependent rows, for the robust variance.
        weights: sampling weights.
        counts: how many identical subjects each row stands for.
        subject: whose each (start, stop] row is. Overlaps are then refused, and gaps and rows
            after an event reported. Without `cluster`, a sandwich or a bootstrap keeps a subject's
            rows together.
        frailty: groups that share a random effect, or a dict of ``groups``, ``distribution`` and
            ``variance``; or a list of these, for several. In a formula, write
            ``frailty(g, distribution=, variance=)``, ``frailty(a) + frailty(b)`` for crossed
            groups, or ``frailty(network/facility)`` for nested ones. A lone frailty is
            ``"gamma"`` by default, and several are ``"gaussian"``. A variance is estimated unless
            it is given.
        varying: terms whose effects change with time, each mapped to a list of cut points, to a
            formula in ``t``, or to a spline's degrees of freedom, as in
            ``{"age": [365, 730], "sex": "log(t)", "bmi": 3}``.
        log_risk: ``fn(params, x)`` for one ``[p]`` design row, in place of xβ. It must read every
            column, by position or as ``x["age"]``. `init` then gives `params`, as any pytree.
        penalty: subtracted from the log-likelihood: a number λ for the ridge λ/2 Σβ² on the
            covariate effects, a smooth function of the parameters as `delta` takes, or ``"firth"``.
            Sampling weights are first scaled to average 1 over the events.
        robust: whether to use the sandwich variance; by default, with `cluster`, `weights` or
            events that recur. Curves and tests are then robust too.
        init: starting coefficients, as ``[p]`` values or a dict by name.
        max_iter: the most steps to take; 0 evaluates the model at `init`.
        merge_times: whether times that differ only by round-off count as tied.
        device: ``"cpu"``, ``"gpu"``, a JAX device, or a list of them to share the rows among.
            By default a large fit goes to any card, as does one whose `data` is there already.
        precision: ``"mixed"`` takes the early steps in float32; the result is as accurate.

    Returns:
        An immutable `CoxFit`. It warns, and says so, if it is unconverged, infinite or aliased.

    Example:
        >>> model = js.cox("Surv(days, died) ~ age + strata(sex)", cohort, cluster="facility")
        >>> table = model.summary()

    References:
        Cox (1972), JRSS B 34, 187-220. Lin and Wei (1989), JASA 84, 1074-1078.
    """
    require_ties(ties)
    require_choice("precision", precision, ("float64", "mixed"))
    spec = Spec.read("cox", locals())
    if precision == "mixed" and (init is not None or not max_iter):
        raise DataError("Mixed precision only starts an ordinary fit. Leave out `precision`.")
    cohort = spec.load()
    sample, design = cohort.sample, cohort.design
    effects = TimeEffects.at_events(varying, design, sample, merge_times)
    named = design if effects is None else effects
    # These keep a design's sparse or low-rank form.
    ordinary = spec.features <= _KEEP_THE_FORM and not callable(penalty)

    with spec.running(cohort):
        start = None if init is None or log_risk else starting_values(init, named.names)
        alone = ordinary and start is None and not (cohort.frailties or design.smooths)
        if alone and max_iter and _is_wide_ridge(penalty, cohort.matrix):
            ridge = float(cast(float, penalty))
            with quietly(len(design.names) <= MOST_COLUMNS):
                reduced = Reduced.of(sample, cohort.matrix, ties, ridge, max_iter, cohort.robust)
            if len(design.names) > MOST_COLUMNS:
                return reduced.widened(design, ridge)
            start = reduced.coefficients
        if ordinary and stays_sparse(cohort.matrix):
            task = sparse_task(sample, cast(SparseColumns, cohort.matrix), ties, design)
            return assemble(spec.estimate(task, cohort, task.from_reported(start)), design)
        check_size(len(design.names), len(cohort.matrix), "Without a sparse form, the design")
        if log_risk is None:
            problem = Problem.of(sample, cohort.matrix, ties)
            task = linear_task(problem, design, effects, cohort)
            start = task.from_reported(start)
            if precision == "mixed" and design.names:
                start = float32_start(CoxObjective.of(problem)) * task.free
            plain, function = spec.estimate(task, cohort, start), None
        else:
            plain, function = fit_log_risk(log_risk, init, spec, cohort, ties)
        return assemble(plain, design, effects, function, cohort if sample.scanned else None)


def _is_wide_ridge(penalty: Any, x: Any) -> bool:
    number = isinstance(penalty, Real) and not isinstance(penalty, bool)
    return number and 0 < penalty < np.inf and x.shape[1] > max(x.shape[0], 200)


def fit_offset_only(sample: Sample, ties: str) -> CoxFit:
    """Estimate just the baseline, for scores that come from elsewhere."""
    design, problem = plain_design([]), without_columns(sample, ties)
    with jax.enable_x64(True):
        task = linear_task(problem, design, None)
        return assemble(inference.estimate(task, None, DEFAULT_STEPS, robust=False), design)
