"""From a solver's result to the contents of a `Fit`: variances, tests and warnings."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxsurv.data.sample import Sample
from jaxsurv.engine.newton import Point, Solution, invert
from jaxsurv.engine.parameters import Layout
from jaxsurv.engine.sandwich import sandwich
from jaxsurv.errors import ConvergenceError, ConvergenceWarning, DataError, quoted, suggestion, warn
from jaxsurv.models.estimation import Task, information, robust_variance
from jaxsurv.models.penalties import describe, penalise, unpenalised
from jaxsurv.results.estimates import Estimates
from jaxsurv.results.testing import Test, quadratic_form

# Stands for infinity in calculations: exp(-_FAR) is zero.
_FAR = 1e4
# Curvature this many times any at the start means that a scale has collapsed to round-off.
_SPIKE = 1e18


def starting_values(init: Any, names: Sequence[str]) -> np.ndarray:
    """Read `init`: a value for each coefficient, or a dict or Series of some by name."""
    if isinstance(init, Mapping | pd.Series):
        for name in set(init.keys()) - set(names):
            raise DataError(f"`init` names no coefficient `{name}`. {suggestion(name, names)}")
        init = [init.get(name, 0.0) for name in names]
    values = np.atleast_1d(np.asarray(init, float))
    if values.shape != (len(names),) or not np.isfinite(values).all():
        raise DataError(f"`init` needs a finite number for each of {quoted(names)}; got {init!r}.")
    return values


def score_test(
    null: Point, tested: np.ndarray, nuisance: np.ndarray, sample: Sample | None
) -> tuple[float, int]:
    """Give Rao's statistic or, given the `sample`, its robust form (Boos 1992)."""
    curvature = information(null)
    hessian = curvature.hessian
    if sample is None and tested.all():
        return quadratic_form(null.gradient, hessian)
    efficient = (np.eye(len(tested)) - hessian @ invert(curvature, nuisance))[tested]
    variance = (
        sandwich(efficient, hessian) if sample is None else robust_variance(null, sample, efficient)
    )
    return quadratic_form(efficient @ null.gradient, variance)


def estimate(
    task: Task,
    init: np.ndarray | None,
    max_iter: int,
    robust: bool,
    penalty: Any = None,
    layout: Layout | None = None,
) -> dict[str, Any]:
    """Fit, and give the fields that all fits share. Warns of anything but an ordinary result."""
    if penalty is not None:
        task = penalise(task, penalty, layout)
    solution, null = task.solve(init, max_iter)
    point, null = unpenalised(solution.point), unpenalised(null)
    if (spike := point.curvature.gross > _SPIKE * task.reference.gross.max(initial=0)).any():
        raise ConvergenceError(
            "The likelihood has no maximum: it becomes a spike in "
            f"{quoted(np.array(task.names)[spike])}. The model can fit some event times exactly, "
            "as in a stratum with one event. Pool such strata, or use fewer parameters."
        )
    size: float = int(np.count_nonzero(~task.aliased))
    if penalty is not None:
        size += np.sum(solution.covariance * information(point).hessian) - task.free.sum()
    sample, to_reported = task.sample, task.to_reported
    cov = model_cov = solution.covariance
    if robust:
        cov = robust_variance(point, sample, model_cov)
    effects = np.zeros(len(task.names), bool) if task.effects is None else task.effects
    estimates = Estimates(
        tuple(task.names),
        task.terms,
        to_reported @ solution.theta,
        sandwich(to_reported, cov),
        sandwich(to_reported, model_cov),
        task.aliased,
        ((to_reported != 0) @ solution.infinite) & task.free,
        effects,
    )
    alerts = _alerts(solution, estimates, max_iter)
    for alert in alerts[max_iter == 0 and not solution.converged :]:
        warn(alert, ConvergenceWarning)
    if task.boundary is not None:
        at_edge = task.boundary != 0
        values = np.where(at_edge, task.boundary * _FAR, estimates.values)
        estimates = replace(estimates, values=values, infinite=estimates.infinite | at_edge)

    tested = effects & task.free
    df = int(tested.sum())
    tests = dict.fromkeys(("likelihood_ratio", "wald", "score"), Test(np.nan, df))
    if not solution.infinite[tested].any() and df:
        tests["wald"] = Test(*quadratic_form(solution.theta[tested], cov[tested][:, tested]))
    if null is not None and df:
        nuisance = task.free & ~effects
        tests["score"] = Test(*score_test(null, tested, nuisance, sample if robust else None))
        if not (robust and sample.weights is not None):
            tests["likelihood_ratio"] = Test(
                2 * (null.loss - point.loss),
                df if penalty is None else size - np.sum(~effects & ~task.aliased),
            )
    header = [] if sample.formula is None else [" ".join(sample.formula.split())]
    if penalty is not None:
        header.append(describe(penalty, size))
    return {
        "loglik": -point.loss,
        "df": size,
        "loglik_null": np.nan if null is None else -null.loss,
        "n": sample.n,
        "n_events": sample.n_events,
        "n_dropped": sample.n_dropped,
        "n_iter": solution.iterations,
        "converged": solution.converged and not solution.infinite.any(),
        "robust": robust,
        "_estimates": estimates,
        "_tests": tests,
        "_header": (*header, ", ".join(sample.facts())),
        "_notes": (*sample.notes, *(_variance_notes(sample, df) if robust else ())),
        "_alerts": tuple(alerts),
        "_fitting": (task, solution),
        "_weighted": sample.weights is not None,
        "_penalised": penalty is not None,
    }


def _alerts(solution: Solution, estimates: Estimates, max_iter: int) -> list[str]:
    alerts = []
    if not solution.converged:
        if max_iter == 0:
            alerts.append("Not fitted: `max_iter=0` evaluates the model at `init`.")
        else:
            remedy = "Raise `max_iter`" if solution.iterations == max_iter else "Simplify the model"
            alerts.append(
                f"The fit did not converge in {solution.iterations} steps, so these are not "
                f"maximum-likelihood estimates. {remedy}, or pass a better `init`."
            )
    if estimates.infinite.any():
        alerts.append(
            f"No finite estimate exists for {quoted(estimates.named(estimates.infinite))}: the "
            "likelihood rises without limit as it grows, as when a group has no events or has all "
            'the early ones. Pool levels, or add a `penalty` (for Cox, `penalty="firth"`). '
            "`compare` and `profile_intervals` remain valid."
        )
    if estimates.aliased.any():
        alerts.append(
            f"Aliased, so not estimated: {quoted(estimates.named(estimates.aliased))}. "
            "Such a column is constant among those at risk together, or a combination of earlier "
            "columns. The rest are fitted without it; remove it, or centre variables before "
            "taking powers."
        )
    return alerts


def _variance_notes(sample: Sample, df: int) -> list[str]:
    notes = []
    if sample.weights is not None:
        notes.append("With sampling weights, the likelihood-ratio test, AIC and BIC do not apply.")
    elif df:
        notes.append("The likelihood-ratio test assumes the model, and that rows are independent.")
    if sample.cluster is None and sample.start is not None:
        notes.append("Rows count as independent: pass `cluster` if a subject has several.")
    if sample.cluster is not None and len(sample.cluster.levels) < max(30, 2 * df):
        notes.append("With so few clusters, robust standard errors tend to be too small.")
    return notes
