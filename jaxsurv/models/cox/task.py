"""Choose the objective that suits a Cox problem."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from jaxsurv.data.formula.design_spec import DesignSpec
from jaxsurv.data.formula.time_effects import TimeEffects
from jaxsurv.engine import implicit, newton
from jaxsurv.engine.limits import require_room
from jaxsurv.fitting.task import CHEAP_HESSIAN, Task
from jaxsurv.losses.cox.loss import EXACT_LOSSES
from jaxsurv.models.cox.exact import ExactLoss, ExactObjective
from jaxsurv.models.cox.pooled import PooledObjective
from jaxsurv.models.cox.problem import Problem
from jaxsurv.models.cox.swept import quickest_objective
from jaxsurv.models.cox.varying import VaryingObjective
from jaxsurv.models.cox.whole import WholeLoss, WholeRows


def exact_loss(problem: Problem) -> ExactLoss | None:
    """Without ties the four methods are one, and the fast path serves."""
    tied = problem.ties in EXACT_LOSSES and problem.deaths.number.max() > 1
    return ExactLoss.of(problem) if tied else None


def linear_task(
    problem: Problem,
    design: DesignSpec,
    effects: TimeEffects | None,
    pooled: PooledObjective | None = None,
    may_sweep: bool = False,
) -> tuple[Task, tuple[np.ndarray, np.ndarray] | None]:
    """Also give, for time-varying effects, each parameter's column and multipliers."""
    sample, scale, exact = problem.sample, problem.standardiser.scale, exact_loss(problem)
    named = design if effects is None else effects
    to_reported, over_time = np.diag(1 / scale), None
    if effects is not None:
        count, remedy = len(effects.columns), "Use fewer cut points or terms in `varying`."
        require_room(count, remedy, 4 * len(problem.bins.time) * count)
        over_time, to_reported = effects.standardise(problem.bins.time, scale)

    pooled = pooled or (quickest_objective if may_sweep else PooledObjective)(problem)
    objective: newton.Objective = pooled
    null: newton.Point = pooled(np.zeros(len(scale)))
    reference, start = null.curvature, np.zeros(len(named.names))
    if sample.offset is not None and newton.find_aliased(reference).any():
        # An extreme offset can flatten the likelihood at zero without any aliasing.
        reference = pooled.without_offset()(np.zeros(len(scale))).curvature
    if exact is not None:
        objective = ExactObjective(exact, pooled, reference.gross)
    elif over_time is not None:
        objective = VaryingObjective(problem, *over_time, reference.gross)
    if objective is not pooled:
        null = objective(start)
        reference = null.curvature
    # Where the Hessian comes with every gradient, secant steps would only add to the calls.
    hessian_is_free = objective is pooled and pooled.in_one_call
    task = Task(
        objective=objective,
        sample=sample,
        names=named.names,
        terms=named.terms,
        to_reported=to_reported,
        start=start,
        start_point=null,
        effects=np.ones(len(start), bool),
        reference=reference,
        aliased=newton.find_aliased(reference),
        large=len(sample.stop) * len(scale) > CHEAP_HESSIAN and not hessian_is_free,
    )
    return task, over_time


@partial(jax.jit, static_argnums=0)
def _solve_whole(loss: WholeLoss, rows: WholeRows) -> jax.Array:
    start = jnp.zeros_like(rows.x[0])
    theta, status, _ = implicit.minimise(lambda t: loss(t, rows), start, 20, rows.weights.mean())
    return jnp.where(status == implicit.Status.CONVERGED, theta, 0)


def float32_start(problem: Problem) -> np.ndarray:
    """Do the early Newton steps in single precision, which some cards run far faster."""
    with jax.enable_x64(False):
        return np.asarray(_solve_whole(*WholeLoss.of(problem)), float)
