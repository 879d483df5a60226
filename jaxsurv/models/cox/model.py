"""Fit the Cox model."""

from typing import Any

import jax
import numpy as np

from jaxsurv.data.rows import gather
from jaxsurv.data.sample import make_design, make_sample
from jaxsurv.engine import newton
from jaxsurv.errors import require_choice, require_count
from jaxsurv.losses.partial_likelihood import SUMS_NEEDED
from jaxsurv.models import inference
from jaxsurv.models.cox.fit import CoxFit
from jaxsurv.models.cox.pooled import PooledObjective
from jaxsurv.models.cox.problem import Problem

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
        ties: ``"efron"`` or ``"breslow"``.
        strata: groups with their own baseline hazards. Like the next four, it is a column name
            or an ``[n]`` array.
        offset: a known part of the log relative risk.
        cluster: groups of dependent rows, for the robust variance.
        weights: sampling weights.
        counts: how many identical subjects each row stands for.
        robust: whether to use the sandwich variance; by default, with `cluster` or `weights`.
        init: starting coefficients, as ``[p]`` values or a dict by name.
        max_iter: the most steps to take; 0 evaluates the model at `init`.
        merge_times: whether times that differ only by round-off count as tied.

    Returns:
        An immutable fit. It warns and says so if it is unconverged, infinite or aliased.

    References:
        Cox (1972), JRSS B 34, 187-220. Lin and Wei (1989), JASA 84, 1074-1078.
    """
    require_choice("ties", ties, SUMS_NEEDED)
    require_count("max_iter", max_iter)
    per_row = dict(strata=strata, offset=offset, cluster=cluster, weights=weights, counts=counts)
    rows = gather(formula, data, per_row)
    sample = make_sample(rows, merge_times)
    sample.require_events()
    robust = sample.wants_sandwich(robust)
    design, x = make_design(rows, sample)
    start = None if init is None else inference.starting_values(init, design.names)
    problem = Problem.of(sample, x, ties)
    scale = problem.standardiser.scale

    with jax.enable_x64(True):
        objective = PooledObjective(problem)
        theta = np.zeros(len(scale))
        point = null = objective(theta)
        reference = null.curvature
        aliased = newton.find_aliased(reference)
        if aliased.any() and sample.offset is not None:
            # An extreme offset can flatten the likelihood at zero without any aliasing.
            reference = objective.without_offset()(theta).curvature
            aliased = newton.find_aliased(reference)
        if start is not None:
            theta = newton.without_aliased(start * scale, reference, aliased)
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
            names=design.names,
            terms=design.terms,
            to_reported=np.diag(1 / scale),
            aliased=aliased,
            effects=np.ones(len(scale), bool),
            robust=robust,
            max_iter=max_iter,
        )
    title = f"Cox proportional-hazards model, {ties.capitalize()} ties"
    return CoxFit(**fields, ties=ties, _title=title, _problem=problem)
