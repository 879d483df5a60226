"""Concordance, which judges a prediction by pairs of rows."""

from collections.abc import Iterator
from dataclasses import replace
from functools import reduce
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from jaxsurv.data.given import Column, Numbers
from jaxsurv.data.outcome.surv import Surv
from jaxsurv.data.sample import Sample
from jaxsurv.data.tables.columns import as_series, floats, kind_of, numbers
from jaxsurv.errors import DataError, require_choice, warn
from jaxsurv.metrics.censoring_weights import CensoringWeights, censoring_curve
from jaxsurv.metrics.judged import (
    Predicted,
    of_cause,
    read_outcome,
    read_predictions,
    require_same_rows,
)
from jaxsurv.models.counting import concordance as pairs
from jaxsurv.results.curves import Curves


def _inverse_censoring(sample: Sample, until: float, training: Surv | None) -> np.ndarray:
    """Give 1 / G(T−) for each row that has any event up to a time, and zero for the others."""
    ended, inverse = sample.event & (sample.stop <= until), np.zeros(len(sample.stop))
    if training is None:
        inverse[ended] = 1 / censoring_curve(sample).before_exit(ended)
        return inverse
    if sample.strata is not None and len(sample.strata.levels) > 1:
        warn(
            "`training` has no strata, so its one censoring curve serves them all. That is right "
            "only if they are censored alike. Leave it out to give each stratum its own curve."
        )
    inverse[ended] = 1 / CensoringWeights(sample, training).before_exit(ended)
    return inverse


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


def _count(
    score: np.ndarray, cases: Sample, competing: np.ndarray, inverse: np.ndarray | None = None
) -> pairs.Pairs:
    """Pair each event with the rows that outlast it, and with earlier `competing` events.

    With `inverse` censoring weights, each row of a pair is weighted as of when its fate is known.
    """
    bins = cases.bins()
    outlasting = pairs.count_pairs(score, cases, bins, None if inverse is None else inverse**2)
    if not competing.any():
        return outlasting
    # Put those with a competing event, and nobody else, at risk from then to their stratum's end.
    end = np.searchsorted(bins.stratum, cases.row_strata, "right") - 1
    afterwards = bins._replace(first=bins.last + 1, last=np.where(competing, end, bins.last))
    return outlasting.join(pairs.count_pairs(score, cases, afterwards, inverse, inverse))


def _time_by_time(
    predicted: Predicted, cases: Sample, competing: np.ndarray
) -> Iterator[pairs.Pairs]:
    order = np.argsort(predicted.times, kind="stable")
    column = np.searchsorted(predicted.times[order], cases.stop)
    for at in np.unique(column[cases.event]):
        score = _finite_scores(predicted.score(int(order[at])))
        yield _count(score, replace(cases, event=cases.event & (column == at)), competing)


def concordance(
    outcome: Surv,
    risk: object,
    *,
    cause: Any = None,
    method: str = "harrell",
    tau: float | None = None,
    training: Surv | None = None,
    strata: Column = None,
    weights: Column = None,
    cluster: Column = None,
    times: Numbers = None,
) -> pd.Series:
    """Give the chance that, of two rows, the one that fails first has the higher risk.

    With competing risks it is Wolbers' C. A row that fails from `cause` is then also compared with
    those that had another event earlier, as they can never have this one.

    Args:
        outcome: a `Surv` of n rows.
        risk: ``[n]`` or ``[n, 1]`` scores, higher for earlier failure. They may be infinite.
        cause: the event predicted, among competing risks. The rows must then be right-censored.
            ``method="uno"`` gives the weighted estimate of Wolbers et al. (2014).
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
        >>> outcome = js.Surv([2, 3, 5, 8, 9], [2, 1, 0, 1, 0], censored=0)
        >>> index = js.metrics.concordance(outcome, [1, 4, 2, 2, 3], cause=1, method="uno", tau=8)

    References:
        Harrell et al. (1982), JAMA 247, 2543-2546. Uno et al. (2011), Statistics in Medicine 30,
        1105-1117. Antolini, Boracchi and Biganzoli (2005), Statistics in Medicine 24, 3927-3944.
        Wolbers et al. (2014), Biostatistics 15, 526-539.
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
        sample = read_outcome(outcome, several=True, **per_row)
        require_same_rows(outcome, risk=risk, **per_row)
        predicted = read_predictions(outcome, sample, risk, times, "score", "risk", cause)
        end = min(end, predicted.times.max())
    else:
        risk = _one_column(risk)
        sample = read_outcome(outcome, several=True, risk=risk, **per_row)
    wanted = of_cause(sample, cause)
    competing = sample.event & ~wanted
    if competing.any() and sample.start is not None:
        raise DataError(
            "With competing risks, concordance needs right-censored rows, without entry times. To "
            "judge the cause-specific hazard instead, count the other causes as censored."
        )
    cases = replace(sample, event=wanted & (sample.stop <= end))
    cases.require_events()
    if method == "antolini":
        counted = reduce(pairs.Pairs.join, _time_by_time(predicted, cases, competing))
        return pairs.summarise(counted, cases)
    inverse = None
    if method == "uno":
        inverse = _inverse_censoring(sample, sample.stop[cases.event].max(), training)
    counted = _count(_finite_scores(risk)[sample.kept], cases, competing, inverse)
    return pairs.summarise(counted, cases)
