"""Judge any model's predictions on held-out rows."""

from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from jaxsurv.data.columns import as_series, numbers, shared_index
from jaxsurv.data.rows import as_matrix, gather
from jaxsurv.data.sample import Sample, make_sample
from jaxsurv.data.surv import Surv
from jaxsurv.errors import DataError, refuse_rows, require_choice
from jaxsurv.models import concordance as pairs
from jaxsurv.models.counting.product_limit import ProductLimit
from jaxsurv.results.curves import Curves, read_times

__all__ = ["brier_score", "concordance"]


def _sample(outcome: Surv, **per_row: Any) -> Sample:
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
    if sample.start is not None or source.start is not None:
        raise DataError("Censoring weights need right-censored rows, without entry times.")
    curve = ProductLimit(source, slice(None), False, None)
    # At a tied time the events come first, so they are not at risk of being censored.
    risk = np.divide(
        curve.censored, curve.survivors, out=np.zeros(len(curve.time)), where=curve.survivors > 0
    )
    chance = np.r_[1, np.cumprod(1 - risk)][np.searchsorted(curve.time, times, side)]
    if np.any(chance <= 1e-14):
        raise DataError(f"Everyone is censored by time {curve.end:g}. Evaluate at earlier times.")
    return chance


def concordance(
    outcome: Surv,
    risk: Any,
    *,
    method: str = "harrell",
    tau: float | None = None,
    training: Surv | None = None,
    strata: Any = None,
    weights: Any = None,
    cluster: Any = None,
) -> pd.Series:
    """Give the chance that, of two rows, the one that fails first has the higher risk.

    Args:
        outcome: a `Surv` of n rows.
        risk: ``[n]`` scores, higher for earlier failure.
        method: ``"harrell"``, or ``"uno"``, which weights pairs by the inverse chance of
            escaping censoring and so does not depend on the length of follow-up.
        tau: count only events up to this time.
        training: the rows from which Uno's censoring curve is estimated; by default, `outcome`.
        strata, weights, cluster: ``[n]`` arrays, as in `cox`. Pairs lie within a stratum.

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
    sample = _sample(outcome, risk=risk, strata=strata, weights=weights, cluster=cluster)
    scores = numbers(as_series(risk, "risk"), "risk")[sample.kept]
    if tau is not None:
        if not isinstance(tau, Real):
            raise DataError(f"`tau` must be a time; got {tau!r}.")
        sample = replace(sample, event=sample.event & (sample.stop <= tau))
    sample.require_events()
    bins = sample.bins()
    emphasis = _uncensored(sample, training, bins.time, "left") ** -2.0 if method == "uno" else None
    return pairs.concordance(scores, sample, bins, emphasis)


def brier_score(
    outcome: Surv,
    survival: Any,
    times: Any = None,
    *,
    training: Surv | None = None,
    weights: Any = None,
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
    sample, predicted, times = (
        _sample(outcome, weights=weights),
        as_matrix(survival),
        read_times(times, 1),
    )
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
