"""Routes that only large cohorts take: long blocks, long time grids and lists of tied times."""

import numpy as np
import pandas as pd
import pytest

import jaxsurv as js
from jaxsurv.fitting.bootstrap import resample
from jaxsurv.models.cox import objective, problem
from tests.support import brute_loss, close, random_frame, risk_set_masks

FORMULA = "Surv(s, t, e) ~ x + z + strata(g)"


@pytest.mark.parametrize("most_tied", [8, 9])
def test_many_times_with_few_ties_equal_the_sum_over_events(most_tied):
    # Each stratum has one time, at which its first few rows fail together.
    rng, shape = np.random.default_rng(0), (5000, 10)
    x, tied = rng.normal(size=shape), rng.integers(1, most_tied + 1, (shape[0], 1))
    event = np.arange(shape[1]) < tied
    strata = np.arange(x.size) // shape[1]
    outcome = js.Surv(np.ones(x.size), event.ravel())
    fit = js.cox(outcome, x.ravel(), strata=strata, init=[0.7], max_iter=0)

    def denominators(power):
        risk = x**power * np.exp(0.7 * x)
        removed = np.arange(shape[1]) / tied * (risk * event).sum(1, keepdims=True)
        return (risk.sum(1, keepdims=True) - removed)[event]

    total, first, second = map(denominators, range(3))
    close(fit.loglik, 0.7 * x[event].sum() - np.log(total).sum(), 1e-12)
    close(fit.se**-2, np.sum(second / total - (first / total) ** 2), 1e-10)


@pytest.mark.parametrize("failing", [0.4, 1])
@pytest.mark.parametrize("drift", [0, -400])  # the second needs scaled sums
def test_heavy_ties_in_several_blocks_equal_the_sum_over_events(failing, drift):
    rng, rows = np.random.default_rng(0), 5000
    x, time, event = rng.normal(size=rows), rng.integers(1, 4, rows), rng.random(rows) < failing
    weights = rng.uniform(0.5, 2, rows)
    options = {"weights": weights, "offset": drift * time, "robust": False}
    fit = js.cox(js.Surv(time, event), x, init=[0.7], max_iter=0, **options)

    loglik = information = 0
    for at_risk, fails in risk_set_masks(time, event):
        scores = 0.7 * x + at_risk * drift * (time - time[fails][0])
        risks = at_risk * weights * np.exp(scores) * x ** np.arange(3)[:, None]
        removed = np.outer(risks @ fails, np.arange(fails.sum()) / fails.sum())
        total, first, second = risks.sum(axis=1)[:, None] - removed
        loglik += weights @ (fails * scores) - weights[fails].mean() * np.log(total).sum()
        information += weights[fails].mean() * np.sum(second / total - (first / total) ** 2)
    close(fit.loglik, loglik, 1e-12)
    close(fit.se**-2, information, 1e-11)


def test_copies_in_separate_strata_have_the_residuals_of_one():
    one, copies = random_frame(0, 509), 200
    many = pd.concat([one.assign(g=one.g + 3 * copy) for copy in range(copies)], ignore_index=True)
    small, large = js.cox(FORMULA, one), js.cox(FORMULA, many)
    close(large.coef, small.coef, 1e-8)
    close(large.cov * copies, small.cov, 1e-8)
    large.profile_intervals("x")  # visits other coefficients, whose scores must not be used below
    for kind in ("martingale", "deviance", "score", "schoenfeld"):
        expected = np.concatenate([small.residuals(kind)] * copies)
        close(large.residuals(kind), expected, 1e-7, 1e-8)
    close(large.concordance().estimate, small.concordance().estimate)
    close(large.concordance().se * copies**0.5, small.concordance().se)
    close(large.test_ph("log").statistic / copies, small.test_ph("log").statistic, 1e-6)

    outcome = js.Surv(many.s, many.t, many.e)
    for layout in (np.ascontiguousarray, np.asfortranarray):
        close(js.cox(outcome, layout(many[["x", "z"]]), strata=many.g).cov, large.cov)


@pytest.mark.parametrize(
    ("outcome", "options"),
    [
        ("Surv(t, e)", {}),
        ("Surv(s, t, e)", {"ties": "breslow"}),
        ("Surv(t, e)", {"offset": "huge"}),  # the sums need scaling
    ],
)
def test_many_rows_at_few_times_equal_their_counts(outcome, options):
    one = random_frame(0, 509).assign(huge=lambda d: 800 * d.g + d.w)
    formula = f"{outcome} ~ x + z + strata(g)"
    counted = js.cox(formula, one, counts=np.full(len(one), 200), **options)
    repeated = js.cox(formula, pd.concat([one] * 200, ignore_index=True), **options)
    close(repeated.loglik, counted.loglik, 1e-12)
    close(repeated.coef, counted.coef, 1e-9)
    close(repeated.cov, counted.cov, 1e-8)
    close(repeated.tests.statistic, counted.tests.statistic, 1e-8)


def with_and_without_shortcuts(monkeypatch, *arguments, **options):
    """Fit with rows in order of time and a list of the ties; then with neither."""
    monkeypatch.setattr(problem, "_LONG_TABLE", 0)
    fit = js.cox(*arguments, **options)
    monkeypatch.setattr(problem, "_LONG_TABLE", np.inf)
    monkeypatch.setattr(objective, "_MANY_TIMES", np.inf)
    return fit, js.cox(*arguments, **options)


@pytest.mark.parametrize("ties", ["none", "rare", "common"])
def test_the_shortcuts_for_many_times_change_no_result(ties, monkeypatch):
    # The large stratum runs through several spans. Some rows leave before any event, and
    # more than a piece of them at the very end.
    rng, rows = np.random.default_rng(0), 20_000
    x, strata = rng.normal(size=(rows, 3)), np.maximum(rng.integers(-2000, 1000, rows), 0)
    time = np.minimum(rng.exponential(np.exp(-x[:, 0] / 2)), 2)
    time = time if ties == "none" else time.round(5)
    outcome = js.Surv(time, (rng.random(rows) < 0.7) & (time < 2))
    options = {"strata": strata, "merge_times": False}
    if ties == "common":
        options |= {"offset": rng.normal(size=rows), "counts": rng.integers(1, 3, rows)}
    if ties == "rare":
        options |= {"weights": rng.uniform(0.5, 2, rows), "robust": False}
    fit, table = with_and_without_shortcuts(monkeypatch, outcome, x, **options)
    close(fit.coef, table.coef, 1e-11)
    close(fit.cov, table.cov, 1e-11, 1e-16)
    close(fit.tests, table.tests, 1e-10)
    close(fit.test_ph(), table.test_ph(), 1e-8)
    close(fit.baseline().increment, table.baseline().increment, 1e-9)
    close(fit.residuals("dfbeta"), table.residuals("dfbeta"), 1e-8, 1e-13)
    close(fit.residuals("martingale"), table.residuals("martingale"), 1e-8, 1e-11)
    close(fit.residuals("schoenfeld"), table.residuals("schoenfeld"), 1e-8, 1e-11)
    close(fit.concordance(), table.concordance())


@pytest.mark.parametrize("most_tied", [3, 12])
def test_rare_ties_across_spans_equal_the_sum_over_events(most_tied, monkeypatch):
    # Every sixth time is tied, so that ties are listed. All who are left fail at the last time.
    rng, tied = np.random.default_rng(0), np.arange(13_003) % 6 == 0
    count = np.where(tied, rng.integers(2, most_tied + 1, len(tied)), 1)
    failing = np.repeat(np.arange(len(tied)), count)
    time = np.r_[failing, rng.integers(-5, len(tied) - 1, 5000)] + 6
    event, x = np.arange(len(time)) < len(failing), rng.normal(size=len(time))
    weights = rng.uniform(0.5, 2, len(time))
    monkeypatch.setattr(problem, "_LONG_TABLE", 0)
    fit = js.cox(js.Surv(time, event), x, weights=weights, robust=False, init=[0.7], max_iter=0)

    def denominators(power):
        risk = weights * x**power * np.exp(0.7 * x)
        at_risk = np.cumsum(np.bincount(time, risk)[::-1])[::-1][6:]
        earlier = np.arange(len(failing)) - np.searchsorted(failing, failing)
        return at_risk[failing] - earlier * (np.bincount(failing, risk[event]) / count)[failing]

    total, first, second = map(denominators, range(3))
    share = (np.bincount(failing, weights[event]) / count)[failing]
    failed, information = weights[event] @ x[event], share @ (second / total - (first / total) ** 2)
    close(fit.loglik, 0.7 * failed - share @ np.log(total), 1e-12)
    close(fit.se**-2, information, 1e-10)
    close(weights @ fit.residuals("score"), failed - share @ (first / total), 1e-10)


def test_resamples_may_empty_some_risk_sets_and_tie_other_times(monkeypatch):
    rng = np.random.default_rng(0)
    x, strata = rng.normal(size=(9000, 2)), rng.integers(1500, size=9000)
    outcome = js.Surv(rng.exponential(np.exp(-x[:, 0] / 2)).round(2), rng.random(len(x)) < 0.7)
    monkeypatch.setattr(problem, "_LONG_TABLE", 0)
    monkeypatch.setattr(objective, "_FEW_TIED", 1)
    fit = js.cox(outcome, x, strata=strata)
    counts = resample(fit._task().sample, np.random.default_rng(3))
    drawn = js.cox(outcome, x, strata=strata, counts=counts)
    close((fit.bootstrap(2, seed=3).replicates.iloc[0] - drawn.coef) / fit.se, 0, 0, 1e-4)


@pytest.mark.parametrize("options", [{"device": "cpu"}, {"init": [150, 0, 0], "max_iter": 0}])
def test_ordered_rows_serve_a_named_device_and_sums_that_need_scaling(options, monkeypatch):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(20_000, 3))
    outcome = js.Surv(rng.exponential(np.exp(-x[:, 0] / 2)), rng.random(len(x)) < 0.5)
    fit, table = with_and_without_shortcuts(monkeypatch, outcome, x, merge_times=False, **options)
    close(fit.loglik, table.loglik, 1e-12)
    close(fit.se, table.se, 1e-7)
    close(*(one.cov / np.outer(one.se, one.se) for one in (fit, table)), 0, 1e-7)
    close(fit.residuals("martingale"), table.residuals("martingale"), 1e-8, 1e-9)


def test_thirty_similar_sizes_compile_at_most_twice(compiles):
    rng, compiling = np.random.default_rng(0), []
    for rows in range(35_000, 65_000, 1000):  # longer blocks take over in the middle
        compiles.clear()
        outcome = js.Surv(rng.integers(1, 1826, rows), rng.random(rows) < 0.5)
        js.cox(outcome, rng.normal(size=(rows, 2)))
        compiling += [rows] * bool(compiles)
    assert len(compiling) <= 2, compiling


@pytest.mark.parametrize("rows", [4160, 4161, 9000])
def test_wide_blocks_equal_the_sum_over_times(rows):
    rng = np.random.default_rng(0)
    x, beta = rng.normal(size=(rows, 41)), rng.normal(size=41) / 10
    time, event = rng.integers(1, 20, rows), rng.random(rows) < 0.7
    fit = js.cox(js.Surv(time, event), x, ties="breslow", init=beta, max_iter=0)

    information = sum(
        fails.sum() * np.cov(x.T, aweights=at_risk * np.exp(x @ beta), bias=True)
        for at_risk, fails in risk_set_masks(time, event)
    )
    close(fit.loglik, -brute_loss(x @ beta, time, event, ties="breslow"), 1e-12)
    close(fit.se**2, np.linalg.inv(information).diagonal(), 1e-10)
