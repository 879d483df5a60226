"""Fit the Cox model."""

from collections.abc import Mapping
from typing import Any, cast

import jax
import numpy as np

from jaxsurv.data.new_rows import Encoder
from jaxsurv.data.rows import gather
from jaxsurv.data.sample import make_design, make_sample
from jaxsurv.engine import newton
from jaxsurv.errors import DataError, require_count
from jaxsurv.losses.partial_likelihood import EXACT_LOSSES, check_weights, require_ties
from jaxsurv.models import inference
from jaxsurv.models.cox.analysis import Analysis
from jaxsurv.models.cox.exact import ExactLoss, ExactObjective
from jaxsurv.models.cox.fit import CoxFit
from jaxsurv.models.cox.pooled import PooledObjective
from jaxsurv.models.cox.predicting import Reference
from jaxsurv.models.cox.problem import Problem
from jaxsurv.models.cox.state import State
from jaxsurv.models.cox.time_effects import TimeEffects
from jaxsurv.models.cox.varying import VaryingObjective

# Below this many cells a Hessian costs little more than a gradient.
_CHEAP_HESSIAN = 200_000


def cox(
    formula: Any,
    data: Any = None,
    *,
    ties: str = "efron",
    strata: Any = None,
    offset: Any = None,
    cluster: Any = None,
    weights: Any = None,
    counts: Any = None,
    varying: Mapping[str, Any] | None = None,
    robust: bool | None = None,
    init: Any = None,
    max_iter: int = 100,
    merge_times: bool = True,
) -> CoxFit:
    """Fit a Cox proportional-hazards model by maximum partial likelihood.

    Args:
        formula: ``"Surv(time, event) ~ terms"`` or ``"Surv(start, stop, event) ~ terms"``, or a
            `Surv` of n rows.
        data: a table for a formula; for a `Surv`, covariates as an ``[n, p]`` array or a table.
        ties: ``"efron"``, ``"breslow"``, ``"exact-discrete"`` or ``"exact-marginal"``.
        strata: groups with their own baseline hazards. Like the next four, it is a column name
            or an ``[n]`` array.
        offset: a known part of the log relative risk.
        cluster: groups of dependent rows, for the robust variance.
        weights: sampling weights.
        counts: how many identical subjects each row stands for.
        varying: terms whose effects change with time, each mapped to a list of cut points or to
            a formula in ``t``, as in ``{"age": [365, 730], "sex": "ns(t, df=3)"}``.
        robust: whether to use the sandwich variance; by default, with `cluster` or `weights`.
        init: starting coefficients, as ``[p]`` values or a dict by name.
        max_iter: the most steps to take; 0 evaluates the model at `init`.
        merge_times: whether times that differ only by round-off count as tied.

    Returns:
        An immutable fit. It warns and says so if it is unconverged, infinite or aliased.

    References:
        Cox (1972), JRSS B 34, 187-220. Lin and Wei (1989), JASA 84, 1074-1078.
    """
    require_ties(ties)
    require_count("max_iter", max_iter)
    per_row = dict(strata=strata, offset=offset, cluster=cluster, weights=weights, counts=counts)
    rows = gather(formula, data, per_row)
    sample = make_sample(rows, merge_times)
    sample.require_events()
    robust = sample.wants_sandwich(robust)
    if ties in EXACT_LOSSES:
        check_weights(sample.row_weights, ties)
        if varying is not None:
            raise DataError('`varying` needs `ties="efron"` or `ties="breslow"`.')
    design, x = make_design(rows, sample)
    effects = None if varying is None else TimeEffects.of(varying, design, sample)
    named = design if effects is None else effects
    start = None if init is None else inference.starting_values(init, named.names)
    problem = Problem.of(sample, x, ties)
    # Without ties, the four methods are one.
    exact = (
        ExactLoss.of(problem) if ties in EXACT_LOSSES and problem.deaths.count.max() > 1 else None
    )
    scale = problem.standardiser.scale
    to_reported, over_time = np.diag(1 / scale), None
    if effects is not None:
        over_time, to_reported = effects.standardise(problem.bins.time, scale)

    with jax.enable_x64(True):
        pooled = PooledObjective(problem)
        objective: newton.Objective = pooled
        null: newton.Point = pooled(np.zeros(len(scale)))
        reference, theta = null.curvature, np.zeros(len(named.names))
        if sample.offset is not None and newton.find_aliased(reference).any():
            # An extreme offset can flatten the likelihood at zero without any aliasing.
            reference = pooled.without_offset()(np.zeros(len(scale))).curvature
        if exact is not None:
            objective = ExactObjective(exact, pooled, reference.gross)
        elif over_time is not None:
            objective = VaryingObjective(problem, *over_time, reference.gross)
        if objective is not pooled:
            null = objective(theta)
            reference = null.curvature
        aliased, point = newton.find_aliased(reference), null
        if start is not None:
            theta = newton.without_aliased(np.linalg.solve(to_reported, start), reference, aliased)
            point = objective(theta)
        solution = newton.minimise(
            objective,
            theta,
            point,
            free=~aliased,
            reference=reference,
            max_iter=max_iter,
            unit=float(sample.row_weights.mean()),
            spare_hessians=x.size > _CHEAP_HESSIAN,
        )
        fields = inference.conclude(
            solution,
            null,
            sample,
            names=named.names,
            terms=named.terms,
            to_reported=to_reported,
            aliased=aliased,
            effects=np.ones(len(theta), bool),
            robust=robust,
            max_iter=max_iter,
        )
    kind = "proportional-hazards model" if effects is None else "model with time-varying effects"
    return CoxFit(
        **fields,
        ties=ties,
        _title=f"Cox {kind}, {ties if ties in EXACT_LOSSES else ties.capitalize()} ties",
        _encoder=Encoder.of(design, sample),
        _reference=Reference(
            problem.standardiser.centre, problem.offset_centre, float(sample.row_weights.mean())
        ),
        _effects=effects,
        _baselines=Analysis(
            problem, cast(State, solution.point), solution.theta, to_reported, over_time
        ),
    )
