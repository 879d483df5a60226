"""The AUC and the Brier score, which judge a prediction at chosen times."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxsurv.binning import rank
from jaxsurv.data.given import Column, Numbers
from jaxsurv.data.outcome.surv import Surv
from jaxsurv.data.sample import Sample
from jaxsurv.errors import DataError, require_choice, warn
from jaxsurv.metrics.censoring_weights import CensoringWeights
from jaxsurv.metrics.judged import (
    Predicted,
    of_cause,
    read_outcome,
    read_predictions,
    require_same_rows,
)
from jaxsurv.results.tails import two_sided_p
from jaxsurv.results.testing import critical_value


class _Fates(NamedTuple):
    """What is known of each row at one time."""

    case: np.ndarray  # whether it has had the event that is predicted
    row_weight: np.ndarray
    weight: np.ndarray  # its row weight times its censoring weight


class _Measured(NamedTuple):
    value: float
    slopes: np.ndarray  # in the log of each `weight`
    direct: np.ndarray | float  # in the log of each `row_weight`, with `weight` held fixed


Measure = Callable[[Predicted, int, _Fates], _Measured]


def _auc(predicted: Predicted, at: int, fates: _Fates) -> _Measured:
    cases, controls = fates.weight * fates.case, fates.weight * ~fates.case
    if not (cases.any() and controls.any()):
        lack = "is free of the event" if cases.any() else "has had the event"
        raise DataError(f"Nobody {lack} at time {predicted.times[at]:g}. Choose other `times`.")
    cases /= cases.sum()
    controls /= controls.sum()
    level = rank(predicted.score(at))[1]
    case_shares, control_shares = np.bincount(level, cases), np.bincount(level, controls)
    controls_below = (np.cumsum(control_shares) - control_shares / 2)[level]
    cases_above = (1 - np.cumsum(case_shares) + case_shares / 2)[level]
    area = cases @ controls_below
    return _Measured(area, cases * (controls_below - area) + controls * (cases_above - area), 0)


def _brier(predicted: Predicted, at: int, fates: _Fates) -> _Measured:
    total = fates.row_weight.sum()
    terms = fates.weight * (fates.case - predicted.risk(at)) ** 2 / total
    score = terms.sum()
    return _Measured(score, terms, -score * fates.row_weight / total)


def _reversed(risk: np.ndarray, fates: _Fates) -> bool:
    """Say whether risk and fate are opposed, by more than four standard errors."""
    centred_risk = risk - np.average(risk, weights=fates.weight)
    centred_case = fates.case - np.average(fates.case, weights=fates.weight)
    products = fates.weight * centred_risk * centred_case
    return bool(np.ptp(risk) > 0 and products.sum() < -4 * np.linalg.norm(products))


def _measured(
    measure: Measure, sample: Sample, models: Sequence[Predicted], cause: Any, training: Surv | None
) -> pd.DataFrame:
    """Give the first model's measure, less any second's. Errors are infinitesimal jackknives."""
    wanted, censoring = of_cause(sample, cause), CensoringWeights(sample, training)
    rows, looks_reversed = [], False
    for at, time in enumerate(models[0].times):
        horizon = censoring.horizon(time)
        case = wanted & (sample.stop <= time)
        fates = _Fates(case, sample.mass, sample.mass * censoring.at(horizon))
        if measure is _brier and not looks_reversed:
            looks_reversed = any(_reversed(model.risk(at), fates) for model in models)
        first, *others = (measure(model, at, fates) for model in models)
        value, slopes, direct = map(np.subtract, first, others[0]) if others else first
        influence = slopes + direct + censoring.influence(np.asarray(slopes), horizon)
        if sample.cluster is not None:
            influence = np.bincount(sample.cluster.codes, influence)
        rows.append((value, np.linalg.norm(influence)))
    if looks_reversed:
        warn(
            "Those who fail have the lower predicted risks. For a Brier score, an array holds "
            "survival or, with `cause`, that cause's incidence. `Curves` say which they hold."
        )
    return pd.DataFrame(rows, pd.Index(models[0].times, name="time"), ["estimate", "se"])


def _with_limits(table: pd.DataFrame, level: float, least: float) -> pd.DataFrame:
    margin = critical_value(level) * table["se"]
    lower, upper = table["estimate"] - margin, table["estimate"] + margin
    return table.assign(lower=lower.clip(least, 1), upper=upper.clip(least, 1))


def _brier_kind(sample: Sample, cause: Any) -> str:
    return "survival" if cause is None and len(sample.kinds_of_event.levels) < 2 else "risk"


def auc(
    outcome: Surv,
    scores: object,
    times: Numbers = None,
    cause: Any = None,
    *,
    training: Surv | None = None,
    weights: Column = None,
    cluster: Column = None,
    level: float = 0.95,
) -> pd.DataFrame:
    """Give the time-dependent AUC: how well scores tell those who fail by a time from the rest.

    Args:
        outcome: a right-censored `Surv` of n rows.
        scores: ``[n]`` or ``[n, times]``, higher for more risk; or the rows' predicted `Curves`.
        times: the horizons. If follow-up closes at one, as for a landmark cohort, the rows that
            are censored just then count as free of the event.
        cause: the event predicted, among competing risks. Rows that have had another are controls.
        training: the rows from which the censoring curve is estimated; by default, `outcome`.
        weights, cluster: ``[n]`` arrays, as in `cox`.

    Returns:
        A row for each time: ``estimate``, ``se``, ``lower``, ``upper``. The error takes the scores
        as given, and counts the estimation of censoring unless that comes from `training`.

    Example:
        >>> table = js.metrics.auc(js.Surv(cohort.days, cohort.died), cohort.age, [365, 1095])

    Reference:
        Blanche, Dartigues and Jacqmin-Gadda (2013), Statistics in Medicine 32, 5381-5397.
    """
    sample = read_outcome(outcome, several=True, weights=weights, cluster=cluster)
    require_same_rows(outcome, scores=scores, weights=weights, cluster=cluster)
    predicted = read_predictions(outcome, sample, scores, times, "score", "scores", cause)
    return _with_limits(_measured(_auc, sample, [predicted], cause, training), level, 0)


def brier_score(
    outcome: Surv,
    survival: object,
    times: Numbers = None,
    *,
    training: Surv | None = None,
    weights: Column = None,
    cause: Any = None,
) -> pd.Series:
    """Give the mean squared error of predicted probabilities, weighted for censoring.

    Args:
        outcome: a right-censored `Surv` of n rows.
        survival: their predicted `Curves`, or an ``[n, times]`` array with `times`. With `cause`,
            it is that cause's cumulative incidence instead.
        training, weights, cause: as in `metrics.auc`.

    Returns:
        A score for each time; lower is better.

    Example:
        >>> curves = fit.survival(cohort, [365, 1095])
        >>> scores = js.metrics.brier_score(js.Surv(cohort.days, cohort.died), curves)

    Reference:
        Graf et al. (1999), Statistics in Medicine 18, 2529-2545.
    """
    sample = read_outcome(outcome, several=True, weights=weights)
    kind = _brier_kind(sample, cause)
    require_same_rows(outcome, survival=survival, weights=weights)
    predicted = read_predictions(outcome, sample, survival, times, kind, "survival", cause)
    return _measured(_brier, sample, [predicted], cause, training)["estimate"].rename("brier_score")


def integrated_brier_score(
    outcome: Surv,
    survival: object,
    times: Numbers = None,
    *,
    training: Surv | None = None,
    weights: Column = None,
    cause: Any = None,
) -> float:
    """Average `brier_score` from the first of the times to the last, by the trapezoid rule.

    Example:
        >>> curves = fit.survival(cohort, np.linspace(0, 1500, 31))
        >>> score = js.metrics.integrated_brier_score(js.Surv(cohort.days, cohort.died), curves)

    Reference:
        Graf et al. (1999), Statistics in Medicine 18, 2529-2545.
    """
    options: dict[str, Any] = {"training": training, "weights": weights, "cause": cause}
    scores = brier_score(outcome, survival, times, **options).sort_index()
    if not 0 < np.ptp(scores.index) < np.inf:
        raise DataError("An integral needs at least two distinct, finite `times`.")
    return float(np.trapezoid(scores, scores.index) / np.ptp(scores.index))


def difference(
    outcome: Surv,
    first: object,
    second: object,
    times: Numbers = None,
    cause: Any = None,
    *,
    metric: str = "auc",
    training: Surv | None = None,
    weights: Column = None,
    cluster: Column = None,
    level: float = 0.95,
) -> pd.DataFrame:
    """Test whether two predictions for the same rows differ in their AUC or their Brier score.

    Args:
        first, second: predictions, as that metric takes them: arrays hold risks for the AUC, and
            survival for the Brier score without `cause`.
        metric: ``"auc"`` or ``"brier_score"``.
        outcome, times, cause, training, weights, cluster: as in `metrics.auc`.

    Returns:
        A row for each time, for the first less the second: ``estimate``, ``se``, ``lower``,
        ``upper``, ``p``. The test fails for nested models judged on their own training rows.

    Example:
        >>> outcome = js.Surv(cohort.days, cohort.died)
        >>> table = js.metrics.difference(outcome, cohort.age, -cohort.albumin, [365, 1095])

    Reference:
        Blanche et al. (2015), Biometrics 71, 102-113.
    """
    require_choice("metric", metric, ("auc", "brier_score"))
    sample = read_outcome(outcome, several=True, weights=weights, cluster=cluster)
    measure, kind = (_auc, "score") if metric == "auc" else (_brier, _brier_kind(sample, cause))
    require_same_rows(outcome, first=first, second=second, weights=weights, cluster=cluster)
    one = read_predictions(outcome, sample, first, times, kind, "first", cause)
    other = read_predictions(outcome, sample, second, one.times, kind, "second", cause)
    table = _with_limits(_measured(measure, sample, [one, other], cause, training), level, -1)
    return table.assign(p=two_sided_p(table["estimate"] / table["se"]))
