"""Wolbers' C, against a sum over all pairs."""

import numpy as np
import pytest

import jaxsurv as js
from jaxsurv import metrics
from tests.support import close, cohort, jackknife

D = cohort().assign(cause=lambda d: d.event * (1 + d.family % 3))
TIME, CAUSE, SCORE = D.time.to_numpy(), D.cause.to_numpy(), D.age.round().to_numpy()
OUTCOME, TAU = js.Surv(TIME, CAUSE, censored=0), 25


def followed_until_exit(weights):
    """G(T−), with events before censoring."""
    times = np.unique(TIME)
    lost = (weights * (CAUSE == 0)) @ (TIME[:, None] == times)
    at_risk = lost + weights @ (TIME[:, None] > times)
    escape = 1 - lost / np.where(at_risk > 0, at_risk, 1)
    return np.prod(np.where(times < TIME[:, None], escape, 1), axis=1)


def over_pairs(weights, followed, stratum, risk):
    """`risk[i, j]` is row j's score when it is compared with the event of row i."""
    case = ((CAUSE == 2) & (TIME <= TAU))[:, None]
    outlasts = (TIME[:, None] < TIME) | ((TIME[:, None] == TIME) & (CAUSE == 0))
    competed = (TIME[:, None] >= TIME) & np.isin(CAUSE, [1, 3])
    partner = outlasts / followed[:, None] + competed / followed
    pairs = case * partner * np.outer(weights / followed, weights) * (stratum[:, None] == stratum)
    return np.average(np.sign(risk.diagonal()[:, None] - risk) / 2 + 0.5, weights=pairs)


@pytest.mark.parametrize("method", ["harrell", "uno", "training", "antolini"])
@pytest.mark.parametrize("stratified", [False, True])
def test_it_is_the_sum_over_pairs_with_the_jackknifes_error(method, stratified, monkeypatch):
    monkeypatch.setattr("jaxsurv.models.counting.concordance._CHUNK", 1)
    stratum = D.site.factorize()[0] if stratified else np.zeros(len(D), int)
    weights, units, followed = D.w.to_numpy(), D.family % 12, np.ones(len(D))
    scores, risk, options = SCORE, np.tile(SCORE, (len(D), 1)), {"method": method}
    if method == "uno":
        for code in np.unique(stratum):
            inside = stratum == code
            followed[inside] = followed_until_exit(weights * inside)[inside]
    if method == "training":
        followed = followed_until_exit(np.arange(len(D)) % 2)
        options = {"method": "uno", "training": js.Surv(TIME[1::2], CAUSE[1::2], censored=0)}
        followed[TIME > TAU], stratum = 1, np.zeros(len(D), int)
    if method == "antolini":
        options["times"] = times = np.array([4, 11, 40])
        scores = np.round(np.sin(np.outer(SCORE, times) / 300), 1)
        risk = scores[:, np.searchsorted(times[:-1], TIME)].T

    def expected(weights):
        return over_pairs(np.asarray(weights), followed, stratum, risk)

    rows = {"weights": weights, "cluster": units, "strata": stratum}
    found = metrics.concordance(OUTCOME, scores, cause=2, tau=TAU, **rows, **options)
    close(found[:2], [expected(weights), jackknife(expected, weights, units)], 1e-6)


def test_the_weights_undo_censoring():
    rng, n = np.random.default_rng(0), 30_000
    x, end = rng.normal(size=n), rng.uniform(0, 1.3, n)
    first, other = rng.exponential(np.exp([-x, -x / 2]))
    time, cause = np.minimum(first, other), np.where(first < other, 1, 2)
    truth = metrics.concordance(js.Surv(time, cause, censored=0), x, cause=1, tau=1).estimate
    seen = js.Surv(np.minimum(time, end), np.where(time < end, cause, 0), censored=0)
    plain, weighted = (
        metrics.concordance(seen, x, cause=1, tau=1, method=method) for method in ("harrell", "uno")
    )
    assert abs(weighted.estimate - truth) < 2 * weighted.se < abs(plain.estimate - truth)


def test_it_takes_the_causes_own_curves_and_refuses_the_rest():
    fit = js.fine_gray("Surv(time, cause, censored=0) ~ age", D, cause=2)
    curves = fit.incidence(D, [TAU])
    close(
        metrics.concordance(OUTCOME, curves, cause=2, method="antolini"),
        metrics.concordance(OUTCOME, fit.linear_predictor(D), cause=2, tau=TAU),
    )
    with pytest.raises(js.DataError, match="the same cause"):
        metrics.concordance(OUTCOME, curves, cause=1, method="antolini")
    with pytest.raises(js.DataError, match="Say which `cause`"):
        metrics.concordance(OUTCOME, SCORE)
    with pytest.raises(js.DataError, match="without entry times"):
        metrics.concordance(js.Surv(D.entry, TIME, CAUSE, censored=0), SCORE, cause=1)
