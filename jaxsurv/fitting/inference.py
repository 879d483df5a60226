"""From a solver's result to the contents of a `Fit`: variances, tests and warnings."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple, cast

import numpy as np

from jaxsurv.data.sample import Sample
from jaxsurv.engine.linalg import curves_down, invert
from jaxsurv.engine.newton import Solution
from jaxsurv.engine.parameters import Layout
from jaxsurv.engine.penalties import Penalised, unpenalised
from jaxsurv.engine.protocols import Curvature, Evaluation, Point
from jaxsurv.engine.sandwich import from_totals, sandwich
from jaxsurv.errors import ConvergenceError, ConvergenceWarning, quoted, warn
from jaxsurv.fitting import strengths
from jaxsurv.fitting.advice import SMOOTH_PENALTY, Advice
from jaxsurv.fitting.fit import Fit
from jaxsurv.fitting.fitted_rows import FittedRows
from jaxsurv.fitting.frailty import verdict
from jaxsurv.fitting.frailty.analysis import Frailties, FromRows, fitted_groups, typical_level
from jaxsurv.fitting.frailty.refits import VarianceErrors
from jaxsurv.fitting.frailty.setup import start_search
from jaxsurv.fitting.penalty_option import PenaltyOption, describe, penalise
from jaxsurv.fitting.smoothness import SmoothnessSearch, describe_smooths
from jaxsurv.fitting.stalling import spikes
from jaxsurv.fitting.task import DEFAULT_STEPS, Task
from jaxsurv.fitting.variances import at_mode
from jaxsurv.results.estimates import Estimates
from jaxsurv.results.testing import Test, quadratic_test

# Stands for infinity in calculations: exp(-FAR) is zero.
FAR = 1e4
_NO_SCORE_TEST = (
    "The score test is not available: the information at the null model is not positive "
    "definite. Use the other tests."
)
_UNSETTLED = "The choice of smoothness did not settle. Use a smaller `k`, or `ns(x, df=4)`."
_NO_NULL = (
    "The likelihood-ratio and score tests are not available: the null model did not converge."
)
_NO_WALD_TEST = (
    "The joint Wald test is not available: with under two clusters for each coefficient, its p "
    "would be far too small. Use the score test."
)
_NO_VARIANCE = (
    "Standard errors and Wald tests are not available: the information at these values is not "
    "positive definite."
)


def robust_variance(evaluation: Evaluation, sample: Sample, bread: np.ndarray) -> np.ndarray:
    """Estimate the variance of ``bread @ score``."""
    return from_totals(bread, evaluation.score_totals, sample.cluster is not None)


def score_test(
    task: Task, null: Evaluation, tested: np.ndarray, robust: bool, penalised: bool
) -> Test:
    """Give Rao's test or its `robust` form (Boos 1992)."""
    curvature, sample, nuisance = null.information, task.sample, task.free & ~tested
    score, variance = null.gradient, curvature.hessian
    unavailable = Test(np.nan, int(tested.sum()), _notes=(_NO_SCORE_TEST,))
    # The robust form inverts no more of the information than this block.
    if nuisance.any() and curves_down(curvature, nuisance, sample.mean_weight):
        return unavailable
    if robust or not tested.all():
        efficient = (np.eye(len(tested)) - variance @ invert(curvature, nuisance))[tested]
        score = efficient @ score
        variance = (
            robust_variance(null, sample, efficient) if robust else sandwich(efficient, variance)
        )
    elif (inverse := curvature.plain_inverse) is not None:
        return Test(float(score @ inverse @ score), len(score), "score test")
    test = quadratic_test(score, variance, "score test")
    # Few clusters make a variance singular, and so do the redundant columns that a penalty keeps.
    whole = test.df == len(score) and not np.isnan(test.statistic)
    return test if whole or robust or (penalised and test.df < len(score)) else unavailable


def _wald_test(theta: np.ndarray, cov: np.ndarray, information: Curvature | None) -> Test:
    """If `cov` is the plain inverse of the `information`, it need not be inverted again."""
    if information is None or information.plain_inverse is not cov:
        return quadratic_test(theta, cov, "Wald test")
    return Test(float(theta @ information.hessian @ theta), len(theta), "Wald test")


def _solve(task: Task, init: np.ndarray | None, max_iter: int) -> tuple[Solution, Point | None]:
    try:
        return task.solve(init, max_iter)
    except ConvergenceError:
        start = task.start_point
        if isinstance(start, Penalised) and np.isfinite(start.inner.gradient).all():
            rough = ~np.isfinite(start.gradient + start.bend.sum(axis=0))
            if rough.any():
                raise ConvergenceError(
                    "The penalty has no finite derivatives where the fit starts, with the effects "
                    f"at zero or at `init`. {SMOOTH_PENALTY}"
                ) from None
        raise


class _Solved(NamedTuple):
    task: Task  # with its terms' penalties
    solution: Solution
    at_null: Point | None
    smoothing: np.ndarray
    alerts: list[str]


def _solve_with_terms(task: Task, init: np.ndarray | None, max_iter: int) -> _Solved:
    """Choose the strengths of any terms' penalties, and solve at those."""
    if not (task.smooths or task.frailties):
        return _Solved(task, *_solve(task, init, max_iter), np.zeros(0), [])
    smoothness = SmoothnessSearch(task) if task.smooths else None
    searches: list[strengths.Search] = [] if smoothness is None else [smoothness]
    task = replace(task, takes_penalty=task.takes_penalty and not task.smooths)
    first, theta, steps = task if smoothness is None else smoothness.applied_to(task), task.start, 0
    if task.frailties or task.has_several_peaks:
        plain = _solve(first, init if max_iter else None, DEFAULT_STEPS)[0]
        theta, steps = np.where(plain.infinite, task.start, plain.theta), plain.iterations
    if task.frailties:
        searches.append(variances := start_search(task, plain))
        task = replace(task, variance_scale=variances.scale, takes_firth=False)
    solve = partial(
        strengths.maximise, max_iter=max_iter if task.frailties and max_iter else DEFAULT_STEPS
    )
    task, solution, settled = strengths.choose(task, theta, searches, solve)
    smoothing = np.zeros(0) if smoothness is None else smoothness.strengths
    if not task.frailties:
        if init is None and max_iter:
            init = np.where(solution.infinite, task.start, solution.theta)
        return _Solved(task, *_solve(task, init, max_iter), smoothing, [_UNSETTLED] * (not settled))
    solution = replace(solution, iterations=steps + solution.iterations)
    if not max_iter:
        solution = task.maximise(task.start if init is None else init, task.free, 0)
    if not (alerts := verdict.alerts(task, solution, settled)) and solution.converged:
        verdict.require_accurate_integral(task, solution)
        verdict.require_harmless_weights(task, solution)
    return _Solved(task, solution, None, smoothing, alerts)


def estimate(
    task: Task,
    init: np.ndarray | None,
    max_iter: int,
    robust: bool,
    penalty: PenaltyOption = None,
    layout: Layout | None = None,
) -> Fit:
    """Give a plain fit, for a model to extend. Warns of anything but an ordinary result."""
    if penalty is not None:
        sampled = robust and task.sample.weights is not None
        task = penalise(task, penalty, layout, task.sample.mean_weight if sampled else None)
    task, solution, at_null, smoothing, unsettled = _solve_with_terms(task, init, max_iter)
    advice, smooths = Advice(task, penalty, robust, user_written=layout is not None), task.smooths
    if (spike := spikes(task, solution)).any():
        raise ConvergenceError(advice.spike(spike))
    point, null = unpenalised(solution.point), None if at_null is None else unpenalised(at_null)
    size: float = int(np.count_nonzero(~task.aliased))
    if task.penalty is not None:
        moving = task.free & ~task.on_bound(solution.theta)
        size += np.vdot(solution.covariance, point.information.hessian) - moving.sum()
    sample, to_reported = task.sample, task.to_reported
    cov = model_cov = solution.covariance
    notes = []
    if not solution.converged and curves_down(
        solution.point.information, task.free, sample.mean_weight
    ):
        cov = model_cov = np.full(cov.shape, np.nan)
        notes.append(_NO_VARIANCE)
    elif robust:
        nuisance = 0 if task.effects is None else np.sum(~task.effects & ~task.aliased)
        sample.require_units(size - nuisance)
        cov = robust_variance(point, sample, model_cov)
        lone = [at for at, name in enumerate(task.names) if name in sample.lone_columns]
        for at in lone:  # one unit's score is zero at the estimate, and shows nothing of its spread
            cov[at, at] += sample.lone_columns[task.names[at]] * model_cov[at, at]
        if smooths:  # the allowance for their bias, which the model's covariance has already
            cov += task.unit * sandwich(model_cov, cast(Penalised, solution.point).bend)
    if task.frailties:
        of_variances = VarianceErrors.of(task, solution)
        cov, model_cov = (own + of_variances.in_parameters for own in (cov, model_cov))
    effects = np.zeros(len(task.names), bool) if task.effects is None else task.effects
    estimates = Estimates(
        tuple(task.names),
        task.terms,
        to_reported @ solution.theta,
        reported := sandwich(to_reported, cov),
        reported if cov is model_cov else sandwich(to_reported, model_cov),
        task.aliased,
        ((to_reported != 0) @ solution.infinite) & task.free,
        effects,
        task.box and np.array([*task.box, task.box.sides(solution.theta) * task.free]),
    )
    alerts = advice.alerts(solution, estimates, max_iter)
    alerts += unsettled
    for alert in alerts[max_iter == 0 and not solution.converged :]:
        warn(alert, ConvergenceWarning)
    if task.boundary is not None:
        at_edge = task.boundary != 0
        values = np.where(at_edge, task.boundary * FAR, estimates.values)
        estimates = replace(estimates, values=values, infinite=estimates.infinite | at_edge)

    tested = effects & task.free & (not smooths)  # these have tests of their own
    df = int(tested.sum())
    tests = dict.fromkeys(("likelihood_ratio", "wald", "score"), Test(np.nan, df))
    if robust and 0 < sample.clustering[1] < 2 * df:
        notes.append(_NO_WALD_TEST)
    if not ((solution.infinite | estimates.on_bound)[tested].any() or notes) and df:
        own = cov if tested.all() else cov[np.ix_(tested, tested)]
        known = solution.point.information if own is solution.covariance else None
        tests["wald"] = _wald_test(solution.theta[tested], own, known)
    if task.frailties:  # whose null model would have other variances
        tests |= dict.fromkeys(("likelihood_ratio", "score"), Test(np.nan, 0))
    elif null is None and df:
        notes.append(_NO_NULL)
    elif null is not None and df:
        tests["score"] = score_test(task, null, tested, robust, penalty is not None)
        if not robust:
            tests["likelihood_ratio"] = Test(
                2 * (null.loss - point.loss),
                df if penalty is None else size - np.sum(~effects & ~task.aliased),
            )
    notes += [note for test in tests.values() for note in test._notes]
    formula = sample.formula and " ".join(sample.formula.split())
    header = [] if formula is None else [formula]
    if penalty is not None:
        header.append(describe(penalty, size))
    fitted, facts, frailties = FittedRows(task, solution), sample.facts(), None
    if task.frailties:
        groups = fitted_groups(task, solution)
        analysis = FromRows(fitted, estimates.cov, of_variances)
        frailties = Frailties(groups, analysis, typical_level(task, solution, groups))
        facts.append(f"groups = {' and '.join(f'{len(own.levels):,}' for own in groups)}")
        notes += verdict.notes(task, solution)
    return Fit(
        loglik=-(at_mode(solution).marginal_loss if task.frailties else point.loss),
        df=size + sum(term.variance is None for term in task.frailties),
        loglik_null=np.nan if null is None else -null.loss,
        n=sample.n,
        n_events=sample.n_events,
        n_dropped=sample.n_dropped,
        n_iter=solution.iterations,
        converged=solution.converged and not (solution.infinite.any() or (unsettled and frailties)),
        robust=robust,
        _estimates=estimates,
        _tests=tests,
        _header=(*header, ", ".join(facts)),
        _notes=(*sample.notes, *notes, *(_variance_notes(sample, df) if robust else ())),
        _alerts=tuple(alerts),
        _fitted=fitted,
        _frailties=frailties,
        _formula=formula,
        _weighted=sample.weights is not None,
        _penalised=task.penalty is not None,
        _smooths=describe_smooths(smooths, smoothing, estimates),
        _smooth_columns=smooths,
        _title="Maximum-likelihood fit",
        _layout=layout,
    )


def _variance_notes(sample: Sample, df: int) -> list[str]:
    notes = []
    if sample.lone_columns:
        notes.append(
            f"Only one cluster or patient speaks for {quoted(sample.lone_columns)}, so the robust "
            "variance has the model's added to it."
        )
    if sample.cluster is not None and len(sample.cluster.levels) < max(30, 2 * df):
        notes.append("With so few clusters, robust standard errors tend to be too small.")
    return notes
