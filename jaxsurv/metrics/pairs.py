"""Concordance, which judges a prediction by pairs of rows."""

from collections.abc import Iterator
from dataclasses import replace
from functools import reduce
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from jaxsurv.binning import Bins
from jaxsurv.data.given import Column, Numbers
from jaxsurv.data.outcome.surv import Surv
from jaxsurv.data.sample import Sample
from jaxsurv.data.tables.columns import as_series, floats, kind_of, numbers
from jaxsurv.errors import DataError, require_choice, warn
from jaxsurv.metrics.censoring_weights import CensoringWeights, censoring_curve
from jaxsurv.metrics.judged import Predicted, read_outcome, read_predictions, require_same_rows
from jaxsurv.models.counting import concordance as pairs
from jaxsurv.results.curves import Curves


def _uncensored_at_events(sample: Sample, bins: Bins, training: Surv | None) -> np.ndarray:
    """Estimate the chance of escaping censoring before each event time of each stratum."""
    chance = np.empty(len(bins.time))
    if training is None:
        chance[bins.last[sample.event]] = censoring_curve(sample).before_exit(sample.event)
        return chance
    if sample.strata is not None and len(sample.strata.levels) > 1:
        warn(
            "`training` has no strata, so its one censoring curve serves them all. That is right "
            "only if they are censored alike. Leave it out to give each stratum its own curve."
        )
    chance[bins.last[sample.event]] = CensoringWeights(sample, training).before_exit(sample.event)
    return chance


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


def _time_by_time(sample: Sample, predicted: Predicted) -> Iterator[pairs.Pairs]:
    order = np.argsort(predicted.times, kind="stable")
    column = np.searchsorted(predicted.times[order], sample.stop)
    for at in np.unique(column[sample.event]):
        own = replace(sample, event=sample.event & (column == at))
        yield pairs.count_pairs(_finite_scores(predicted.score(int(order[at]))), own, own.bins())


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
    times: Numbers = None,
) -> pd.Series:
    """Give the chance that, of two rows, the one that fails first has the higher risk.

    Args:
        outcome: a `Surv` of n rows.
        risk: ``[n]`` or ``[n, 1]`` scores, higher for earlier failure. They may be infinite.
        method: ``"harrell"``, or ``"uno"``, which weights pairs by the inverse chance of
            escaping censoring and so does not depend on the length of follow-up. Or
            ``"antolini"``, for curves that may cross: `risk` is then predicted `Curves`, or
            ``[n, times]`` scores with `times`. A pair is compared at the first of those times
            that is not before its event; events after the last do not count.
        tau: count only events up to this time.
        training: the rows from which Uno's censoring curve is estimated, unweighted and as one
            curve for all strata. By default each stratum has its own, from `outcome`.
        strata, weights, cluster: ``[n]`` arrays, as in `cox`. Pairs lie within a stratum. If
            subjects have several (start, stop] rows, the error needs their ids as `cluster`.

    Returns:
        ``estimate``, ``se``, and the pairs ``concordant``, ``discordant`` and ``tied_risk``. The
        error takes the scores and the censoring curve as known.

    Example:
        >>> index = js.metrics.concordance(js.Surv(cohort.days, cohort.died), cohort.age)

    References:
        Harrell et al. (1982), JAMA 247, 2543-2546. Uno et al. (2011), Statistics in Medicine 30,
        1105-1117. Antolini, Boracchi and Biganzoli (2005), Statistics in Medicine 24, 3927-3944.
    """
    require_choice("method", method, ("harrell", "uno", "antolini"))
    if training is not None and method != "uno":
        raise DataError('`training` serves only `method="uno"`. Leave it out.')
    if method != "antolini" and (times is not None or isinstance(risk, Curves)):
        raise DataError('`Curves` and `times` need `method="antolini"`. Or pass one score a row.')
    if not isinstance(tau, Real | None):
        raise DataError(f"`tau` must be a time; got {tau!r}.")
    per_row: dict[str, Any] = {"strata": strata, "weights": weights, "cluster": cluster}
    end = np.inf if tau is None else tau
    if method == "antolini":
        sample = read_outcome(outcome, **per_row)
        require_same_rows(outcome, risk=risk, **per_row)
        predicted = read_predictions(outcome, sample, risk, times, "score", "risk", None)
        end = min(end, predicted.times.max())
    else:
        sample = read_outcome(outcome, risk=(risk := _one_column(risk)), **per_row)
    sample = replace(sample, event=sample.event & (sample.stop <= end))
    sample.require_events()
    if method == "antolini":
        return pairs.summarise(reduce(pairs.Pairs.join, _time_by_time(sample, predicted)), sample)
    bins = sample.bins()
    emphasis = _uncensored_at_events(sample, bins, training) ** -2.0 if method == "uno" else None
    return pairs.concordance(_finite_scores(risk)[sample.kept], sample, bins, emphasis)
