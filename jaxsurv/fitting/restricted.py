"""Refit a model to its own rows, with some parameters held at zero."""

from dataclasses import replace

import jax
import numpy as np

from jaxsurv.engine.linalg import find_aliased
from jaxsurv.engine.penalties import Firth, unpenalised
from jaxsurv.engine.protocols import Curvature
from jaxsurv.engine.sandwich import from_totals, sandwich
from jaxsurv.fitting.fitted_rows import FittedRows
from jaxsurv.fitting.frailty.refits import VarianceErrors, refit
from jaxsurv.fitting.strengths import maximise
from jaxsurv.fitting.task import DEFAULT_STEPS
from jaxsurv.results.estimates import Estimates


@jax.enable_x64(True)
def refit_without(
    fitted: FittedRows, whole: Estimates, held: np.ndarray, robust: bool
) -> tuple[Estimates, bool]:
    """Give the estimates, and whether the solver reached them."""
    task, kept = fitted.task, ~held
    aliased = task.aliased & kept
    if aliased.any():  # what explained these columns may be gone
        hessian, magnitude = task.reference
        aliased[kept] &= find_aliased(Curvature(hessian[np.ix_(kept, kept)], magnitude[kept]))
    task = replace(task, aliased=aliased | held)
    if isinstance(task.penalty, Firth):
        task = replace(task, penalty=Firth(task.free), start_point=None)
    if task.frailties:
        task, solution, _ = refit(task, task.start, maximise)
    else:
        solution = task.highest(task.start, task.free, DEFAULT_STEPS, task.start_point)
    back, cov = task.to_reported, solution.covariance
    if robust:
        totals = unpenalised(solution.point).score_totals
        cov = from_totals(cov, totals, task.sample.cluster is not None)
    if task.frailties:
        cov = cov + VarianceErrors.of(task, solution).in_parameters
    estimates = replace(
        whole,
        values=back @ solution.theta,
        cov=sandwich(back, cov),
        aliased=aliased,
        infinite=((back != 0) @ solution.infinite) & task.free,
    )
    return estimates, bool(solution.converged or solution.infinite.any())
