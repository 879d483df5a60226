"""Gray's test that groups have the same cumulative incidence of one cause."""

from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from jaxsurv.binning import bin_rows
from jaxsurv.data.given import Column
from jaxsurv.data.outcome.causes import find
from jaxsurv.errors import DataError
from jaxsurv.estimators.totals import earlier_totals, totals_within
from jaxsurv.memory import require_memory
from jaxsurv.models.counting.grouping import read_groups
from jaxsurv.models.counting.histories import Histories
from jaxsurv.results.testing import Test, quadratic_form

_MOST_GROUPS = 100


def gray_test(
    formula: object,
    data: object = None,
    *,
    cause: Any = None,
    rho: float = 0.0,
    strata: Column = None,
    counts: Column = None,
    merge_times: bool = True,
) -> Test:
    """Test that two or more groups have the same cumulative incidence of a cause.

    Args:
        formula: ``"Surv(time, cause, censored=0) ~ group"``, with any ``strata(...)``, or a `Surv`.
        cause: the kind of event; the others compete with it.
        rho: each time has the weight (1 - F)^rho, with F the pooled incidence just before it.
        data, strata, counts, merge_times: as in `logrank`.

    Returns:
        A `Test`, whose `table` gives each group's ``n``, ``observed`` and ``expected`` events.

    Example:
        >>> p = js.gray_test(f"{rivals} ~ sex", cohort, cause="transplant").p

    Reference:
        Gray (1988), Annals of Statistics 16, 1141-1154.
    """
    if not (isinstance(rho, Real) and np.isfinite(float(rho))):
        raise DataError(f"`rho` must be a finite number; got {rho!r}.")
    per_row = {"strata": strata, "counts": counts}
    sample, groups = read_groups(
        formula, data, per_row, merge_times, stratified=True, events="competing"
    )
    rows = Histories.of_subjects(sample, groups)
    test = compare_incidence(rows, sample.strata_codes, find(rows.kinds, cause), float(rho))
    within = "" if sample.strata is None else f", in {len(sample.strata.levels):,} strata"
    return replace(test, name=test.name + within, _notes=sample.notes)


def _over(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    """Divide, with zero where the denominator is not positive."""
    return top * (bottom > 0) / np.where(bottom > 0, bottom, 1)


def _earlier(values: np.ndarray, stratum: np.ndarray) -> np.ndarray:
    return earlier_totals(totals_within(values, stratum), stratum)


def _score_covariance(
    share: np.ndarray,
    indirect: np.ndarray,
    with_itself: np.ndarray,
    with_later: np.ndarray,
    stratum: np.ndarray,
) -> np.ndarray:
    """Add up outer products over pairs of times, each pair at its earlier time.

    At each time, group k moves the scores along x = eₖ − `share`. With L the total of `indirect`
    times x over later times, the covariance is H + Hᵀ for H = Σ x (`with_itself` x + `with_later`
    L)ᵀ. Since x is one group less a vector that all share, the work is times × groups².
    """
    size = share.shape[1]
    half, of_all = np.empty((size, size)), np.zeros_like(share)
    for k in range(size):
        along = np.eye(size)[k] - share
        later = _earlier((indirect[:, [k]] * along)[::-1], stratum[::-1])[::-1]
        partner = with_itself[:, [k]] * along + with_later[:, [k]] * later
        half[k] = partner.sum(axis=0)
        of_all += partner
    half -= share.T @ of_all
    return half + half.T


def _require_plain(rows: Histories) -> None:
    if rows.start is not None or rows.weights is not None or rows.unit is not None:
        raise DataError(
            "Gray's test takes no late entry, (start, stop] rows, weights or clusters. Use "
            "`compare_time_lost` after `cumulative_incidence` or, without a start, `fine_gray`."
        )
    if not 2 <= len(rows.groups) <= _MOST_GROUPS:
        raise DataError(
            f"Gray's test needs 2 to {_MOST_GROUPS} groups, not {len(rows.groups):,}. Name them "
            "after `~`."
        )


def compare_incidence(rows: Histories, strata: np.ndarray | None, cause: int, rho: float) -> Test:
    """Arrays are ``[event times of all strata, groups]``."""
    _require_plain(rows)
    bins, size = bin_rows(rows.stop, rows.ending >= 0, None, strata), len(rows.groups)
    times, stratum = len(bins.time), bins.stratum
    require_memory(200.0 * times * size, "Gray's test", "Round the times, or pool some groups.")
    kind = (rows.ending >= 0).astype(np.int64) + (rows.ending == cause)
    cells = (np.where(bins.first <= bins.last, bins.last + 1, 0) * 3 + kind) * size + rows.group
    counts = np.bincount(cells, rows.counts, (times + 1) * 3 * size).reshape(-1, 3, size)[1:] * 1.0
    rival, observed = counts[:, 1], counts[:, 2]
    at_risk = totals_within(counts.sum(axis=1), stratum, backward=True)

    staying = _over(at_risk - observed - rival, at_risk)
    before = np.exp(_earlier(np.log(np.where(staying > 0, staying, 1)), stratum))
    after, events = before * staying, observed.sum(axis=1, keepdims=True)
    # The number that would be at risk if nobody had an event, and that is without this one.
    uncensored = at_risk / before
    exposed = uncensored * (1 - _earlier(_over(before * observed, at_risk), stratum))
    total = uncensored.sum(axis=1, keepdims=True)
    unaffected = 1 - _earlier(events / total, stratum)  # one less the pooled incidence
    weight = np.where(events > 0, np.abs(unaffected) ** rho, 0)
    expected = events * _over(exposed, exposed.sum(axis=1, keepdims=True))
    score = np.sum(weight * (observed - expected), axis=0)

    # Each group's events move the scores directly, and through its estimate of `exposed` later.
    ahead = _over(unaffected - events / total, after)
    ties = 1 - _over(np.maximum(events - 1, 0), total * before - 1)
    of_cause = ties * _over(before * events, total * at_risk)
    of_rivals = (1 - _over(rival - 1, at_risk - 1)) * rival * _over(before, at_risk) ** 2
    carried = _earlier(of_cause * (1 - ahead) ** 2 + of_rivals * ahead**2, stratum)
    direct = weight * uncensored
    indirect = direct * events / (total * np.where(unaffected, unaffected, 1))
    parts = (
        uncensored / total,
        indirect,
        (of_cause * direct**2 + carried * indirect**2) / 2,
        of_cause * (1 - ahead) * direct + carried * indirect,
        stratum,
    )
    variance = _score_covariance(*(part[events[:, 0] > 0] for part in parts))
    kept = np.arange(size) != np.argmax(variance.diagonal())  # the scores add to zero
    statistic, df = quadratic_form(score[kept], variance[np.ix_(kept, kept)])
    if not df:
        raise DataError(
            "No event of this cause has different groups at risk together, so they cannot be "
            "compared. Check that the groups vary within strata."
        )
    table = pd.DataFrame({"n": np.bincount(rows.group, rows.copies)}, rows.groups)
    table["observed"], table["expected"] = observed.sum(axis=0), expected.sum(axis=0)
    name = f"Gray's test for {rows.kinds[cause]}"
    if rho:
        name += f", with rho = {rho:g}"
    return Test(statistic, df, name, _table=table)
