"""Judge any model's predictions on held-out rows."""

from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from jaxsurv.binning import Bins
from jaxsurv.data.given import Column, Numbers
from jaxsurv.data.inputs import gather
from jaxsurv.data.outcome.surv import Surv
from jaxsurv.data.sample import Sample, make_sample
from jaxsurv.data.tables.columns import as_series, floats, kind_of, numbers, shared_index
from jaxsurv.data.tables.matrices import as_matrix
from jaxsurv.errors import DataError, refuse_rows, require_choice, warn
from jaxsurv.models.counting import concordance as pairs
from jaxsurv.models.counting.censoring import uncensored_before_exit, uncensored_through
from jaxsurv.results.curves import Curves, read_times

__all__ = ["brier_score", "concordance"]


def _sample(outcome: Surv, **per_row: object) -> Sample:
    if not isinstance(outcome, Surv):
        raise DataError(f"Pass the outcome as `Surv(time, event)`; got {type(outcome).__name__}.")
    sample = make_sample(gather(outcome, None, per_row), merge_times=True)
    if sample.n_dropped:
        raise DataError(
            f"{sample.n_dropped:,} rows have a missing outcome, risk or weight. "
            "Drop them first, so "
            "that every model is judged on the same rows."
        )
    return sample


def _uncensored(sample: Sample, training: Surv | None, times: np.ndarray, side: Any) -> np.ndarray:
    """Estimate the chance of escaping censoring before ("left") or through ("right") each time."""
    source = sample if training is None else _sample(training)
    _require_right_censored(sample)
    _require_right_censored(source)
    bins, through = uncensored_through(source)
    chance = np.r_[1, through][np.searchsorted(bins.time, times, side)]
    if np.any(chance <= 1e-14):
        end = bins.time[-1]
        raise DataError(f"Everyone is censored by time {end:g}. Evaluate at earlier times.")
    return chance


def _require_right_censored(sample: Sample) -> None:
    if sample.start is not None:
        raise DataError("Censoring weights need right-censored rows, without entry times.")


def _uncensored_at_events(sample: Sample, bins: Bins, training: Surv | None) -> np.ndarray:
    """Estimate the chance of escaping censoring before each event time of each stratum."""
    _require_right_censored(sample)
    if training is None:
        chance = np.empty(len(bins.time))
        chance[bins.last[sample.event]] = uncensored_before_exit(sample)[sample.event]
        return chance
    if sample.strata is not None and len(sample.strata.levels) > 1:
        warn(
            "`training` has no strata, so its one censoring curve serves them all. That is right "
            "only if they are censored alike. Leave it out to give each stratum its own curve."
        )
    return _uncensored(sample, training, bins.time, "left")


def _one_column(risk: Any) -> Any:
    """Take ``[n, 1]`` scores, as networks give them, for ``[n]``."""
    if isinstance(risk, pd.DataFrame):
        return risk.iloc[:, 0] if risk.shape[1] == 1 else risk
    return np.asanyarray(risk)[:, 0] if np.shape(risk)[1:] == (1,) else risk


def _finite_scores(risk: object) -> np.ndarray:
    """Only the order of the scores counts, so ranks can stand in where some are infinite."""
    values = as_series(risk, "risk")
    scores = floats(values) if kind_of(values) == "number" else numbers(values, "risk")
    return scores if np.isfinite(scores).all() else np.unique(scores, return_inverse=True)[1] * 1.0


def concordance(
    outcome: Surv,
    risk: object,
    *,
    method: str = "harrell",
    tau: float | None = None,
    training: Surv | None = None,
    strata: Column = None,
    weights: Column = None,
    cluster: Column = None,
) -> pd.Series:
    """Give the chance that, of two rows, the one that fails first has the higher risk.

    Args:
        outcome: a `Surv` of n rows.
        risk: ``[n]`` or ``[n, 1]`` scores, higher for earlier failure. They may be infinite.
        method: ``"harrell"``, or ``"uno"``, which weights pairs by the inverse chance of
            escaping censoring and so does not depend on the length of follow-up.
        tau: count only events up to this time.
        training: the rows from which Uno's censoring curve is estimated, unweighted and as one
            curve for all strata. By default each stratum has its own, from `outcome`.
        strata, weights, cluster: ``[n]`` arrays, as in `cox`. Pairs lie within a stratum. If
            subjects have several (start, stop] rows, the error needs their ids as `cluster`.

    Returns:
        ``estimate``, ``se``, and the pairs ``concordant``, ``discordant`` and ``tied_risk``. The
        error takes the scores and the censoring curve as known.

    References:
        Harrell et al. (1982), JAMA 247, 2543-2546. Uno et al. (2011), Statistics in Medicine 30,
        1105-1117.
    """
    require_choice("method", method, ("harrell", "uno"))
    if training is not None and method != "uno":
        raise DataError('`training` serves only `method="uno"`. Leave it out.')
    risk = _one_column(risk)
    sample = _sample(outcome, risk=risk, strata=strata, weights=weights, cluster=cluster)
    scores = _finite_scores(risk)[sample.kept]
    if tau is not None:
        if not isinstance(tau, Real):
            raise DataError(f"`tau` must be a time; got {tau!r}.")
        sample = replace(sample, event=sample.event & (sample.stop <= tau))
    sample.require_events()
    bins = sample.bins()
    emphasis = _uncensored_at_events(sample, bins, training) ** -2.0 if method == "uno" else None
    return pairs.concordance(scores, sample, bins, emphasis)


def brier_score(
    outcome: Surv,
    survival: object,
    times: Numbers = None,
    *,
    training: Surv | None = None,
    weights: Column = None,
) -> pd.Series:
    """Give the mean squared error of predicted survival, weighted for censoring.

    Args:
        outcome: a right-censored `Surv` of n rows.
        survival: their predicted `Curves`, or an ``[n, times]`` array with `times`.
        training: the rows from which the censoring curve is estimated; by default, `outcome`.
        weights: ``[n]`` sampling weights.

    Returns:
        A score for each time; lower is better.

    Reference:
        Graf et al. (1999), Statistics in Medicine 18, 2529-2545.
    """
    if isinstance(survival, Curves):
        if survival.quantity != "survival" or times is not None:
            raise DataError("Pass survival `Curves` without `times`, or an array with them.")
        unlabelled = survival.labels.equals(pd.RangeIndex(len(survival)))
        times = survival.time
        survival = (
            survival.estimate if unlabelled else pd.DataFrame(survival.estimate, survival.labels)
        )
    if isinstance(outcome, Surv):
        shared_index({"outcome": outcome._outcome, "survival": survival})
    sample, predicted = _sample(outcome, weights=weights), as_matrix(survival)
    times = read_times(times, 1)
    if predicted.shape != (len(outcome), len(times)):
        raise DataError(
            f"`survival` has shape {predicted.shape}, not {(len(outcome), len(times))}."
        )
    invalid = ~np.asarray(((predicted >= 0) & (predicted <= 1)).all(axis=1))
    remedy = "For times past a stratum's follow-up, predict with `extend=True`."
    refuse_rows(invalid, "`survival` is not a probability", remedy, sample.index)
    failed = sample.event & (sample.stop <= times.max())
    at_event = np.zeros(len(failed))
    at_event[failed] = 1 / _uncensored(sample, training, sample.stop[failed], "left")
    scores = [
        np.average(
            np.where(sample.stop > t, (1 - s) ** 2 / chance, s**2 * at_event), weights=sample.mass
        )
        for t, s, chance in zip(
            times,
            predicted[sample.kept].T,
            _uncensored(sample, training, times, "right"),
            strict=True,
        )
    ]
    return pd.Series(scores, pd.Index(times, name="time"), name="brier_score")
