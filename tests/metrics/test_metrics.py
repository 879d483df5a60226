import matplotlib.pyplot as plt
import numpy as np
import pytest
from hypothesis import given

import jaxsurv as js
from jaxsurv import metrics
from tests.support import case_id, close, cohort, frames, jackknife, r_answers, with_causes

D = cohort().assign(cause=lambda d: d.event * (1 + (d.family % 3 == 0)))
TIMES = np.array([5, 12.5, 30])
FIRST = 1 - np.exp(-np.outer(np.exp(0.03 * (D.age.round() - 60)), TIMES) / 25)
SECOND = 1 - np.exp(-np.outer(np.exp(-0.6 * D.treated), TIMES) / 20)


@pytest.mark.parametrize("answer", r_answers("metrics"), ids=lambda own: case_id(own["case"]))
def test_scores_and_their_differences_equal_riskregressions(answer):
    tied, competing = answer["case"]["tied"], answer["case"]["competing"]
    time = D.time + (not tied) * np.arange(1, 241) / 1000
    outcome = js.Surv(time, D.cause, censored=0) if competing else js.Surv(time, D.event)
    found, rough = metrics.auc(outcome, FIRST, TIMES, 1), 0.01 if tied else 0.003
    close(found.estimate, answer["auc"]["estimate"])
    close(found.se, answer["auc"]["se"], rough)  # Score divides by n - 1
    close(metrics.brier_score(outcome, FIRST, TIMES, cause=1), answer["brier_score"]["estimate"])
    for metric in ("auc", "brier_score"):
        gap = metrics.difference(outcome, SECOND, FIRST, TIMES, 1, metric=metric)
        close(gap.estimate, answer[metric]["gap"])
        close(gap.se, answer[metric]["gap_se"], rough)


def test_held_out_scores_equal_scikit_survivals():
    d, answers = D.assign(time=D.time + np.arange(1, 241) / 1000), r_answers("brier")
    everyone, test, times = (
        js.Surv(d.time, d.event),
        js.Surv(d.time[:80], d.event[:80]),
        answers["times"],
    )
    survival = np.exp(-np.outer(np.exp(0.03 * (d.age[:80] - 60)), times) / 25)
    close(metrics.auc(test, d.age[:80], times, training=everyone).estimate, answers["auc"])
    close(
        metrics.integrated_brier_score(test, survival, times, training=everyone),
        answers["integrated"],
    )


@pytest.mark.parametrize("metric", ["auc", "brier_score"])
def test_errors_are_the_jackknifes_with_weights_and_clusters(metric):
    outcome, units = js.Surv(D.time, D.cause, censored=0), D.family % 12

    def gap(weights):
        options = {"metric": metric, "weights": weights, "cluster": units}
        return metrics.difference(outcome, FIRST, SECOND, TIMES, 2, **options)

    close(gap(D.w).se, jackknife(lambda w: gap(w).estimate.to_numpy(), D.w, units), 1e-6)


@given(frames)
def test_the_auc_depends_on_order_alone_and_weights_count_as_rows(d):
    def auc(d, scores, **options):
        return metrics.auc(js.Surv(d.t, d.c, censored=0), scores, [4, 7], 1, **options).estimate

    d = with_causes(d)
    repeated = d.loc[d.index.repeat(d.k)][::-1]
    close(auc(d, d.x.round(1), weights=d.k), auc(repeated, np.exp(repeated.x.round(1))))
    close(auc(d, d.x) + auc(d, -d.x), [1, 1])


def test_antolinis_concordance_compares_each_pair_at_its_own_time():
    outcome, times = js.Surv(D.time, D.event), np.array([40, 3, 10, 25])
    risk = np.round(np.sin(np.outer(D.age, times) / 300), 1)

    def brute(w):
        column = np.argsort(times)[np.minimum(np.searchsorted(np.sort(times), D.time), 3)]
        t, e, w = D.time.to_numpy(), D.event.to_numpy(), np.asarray(w)
        pairs = (
            (e * (t <= 40))[:, None] * (t[None] + (1 - e)[None] / 2 > t[:, None]) * np.outer(w, w)
        )
        own = risk[np.arange(len(t)), column]
        return np.average(np.sign(own[:, None] - risk[:, column].T) / 2 + 0.5, weights=pairs)

    found = metrics.concordance(
        outcome, risk, method="antolini", times=times, weights=D.w, cluster=D.family
    )
    close(found[:2], [brute(D.w), jackknife(brute, D.w, D.family)], 1e-6)
    fit = js.cox("Surv(time, event) ~ age + stage", D)
    close(metrics.concordance(outcome, fit.survival(D), method="antolini"), fit.concordance())


def test_calibration_has_each_groups_own_incidence():
    outcome = js.Surv(D.time, D.cause, censored=0)
    found = metrics.calibration(outcome, SECOND[:, 1], 12.5, cause=2)
    table, formula = found.to_frame(), "Surv(time, cause, censored=0) ~ "
    expected = js.cumulative_incidence(formula + "treated", D).incidence(2, [12.5])
    close(table[["observed", "lower"]][::-1], np.c_[expected.estimate, expected.lower])
    close(table["predicted"], np.unique(SECOND[:, 1]))
    overall = js.cumulative_incidence(formula + "1", D).incidence(2, [12.5]).estimate.item()
    close(found.ratio["estimate"], overall / SECOND[:, 1].mean())
    close(found.plot().lines[-1].get_ydata(), table["observed"])
    plt.close("all")


def test_a_right_model_is_calibrated_and_survival_for_risk_is_noticed():
    d = js.datasets.dialysis_registry(20_000)
    outcome = js.Surv(d.days, d.died)
    curves = js.cox("Surv(days, died) ~ age + albumin", d).survival(d, [730])
    found = metrics.calibration(outcome, curves)
    table = found.to_frame()
    assert (abs(table.observed - table.predicted) < 3 * table.se).all()
    assert abs(table.n - 2000).max() < 60 and "Observed / predicted = " in repr(found)
    assert found.ratio["lower"] < 1 < found.ratio["upper"]
    with pytest.warns(UserWarning, match="1 minus"):
        metrics.calibration(outcome, curves.estimate, 730)
    with pytest.warns(UserWarning, match="an array holds survival"):
        metrics.brier_score(outcome, 1 - curves.estimate, 730)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda y: metrics.auc(y, D.age, [5]), "Say which `cause`"),
        (lambda y: metrics.auc(y, D.age, [0.5], 1), "Nobody has had the event at time 0.5"),
        (lambda y: metrics.auc(y, D.age, [99], 1), "Everyone is censored"),
        (lambda y: metrics.auc(y, D.age.mask(D.index == 7), [5], 1), "missing in row 7"),
        (lambda y: metrics.auc(y, D.age[::-1], [5], 1), "different indexes"),
        (lambda y: metrics.auc(js.Surv(D.entry, D.time, D.event), D.age, [5]), "entry times"),
        (lambda y: metrics.integrated_brier_score(y, FIRST[:, :1], [5], cause=1), "two distinct"),
        (lambda y: metrics.calibration(y, FIRST, TIMES, 1), "one `time`"),
        (lambda y: metrics.concordance(js.Surv(D.time), D.age, times=[5]), "antolini"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(js.DataError, match=message):
        call(js.Surv(D.time, D.cause, censored=0))


@pytest.mark.simulation
def test_the_aucs_interval_covers():
    def simulate(n, seed):
        rng = np.random.default_rng(seed)
        x, end = rng.normal(size=n), np.ceil(rng.uniform(0, 30, n))
        death = np.ceil(rng.exponential(12 / np.exp(x)))
        return metrics.auc(js.Surv(np.minimum(death, end), death <= end), x, [10]).iloc[0]

    truth = simulate(1_000_000, 0).estimate
    covered = [own.lower < truth < own.upper for own in (simulate(400, s) for s in range(1, 1001))]
    assert 0.93 < np.mean(covered) < 0.97


def test_unos_concordance_equals_r():
    d, answers = cohort(), r_answers("research")["uno"]
    for name, time in (("untied", d.time + np.arange(1, 241) / 1000), ("tied", d.time)):
        close(
            js.metrics.concordance(js.Surv(time, d.event), d.age, method="uno", tau=30)[:2],
            answers[name],
        )


def test_held_out_brier_and_uno_equal_scikit_survivals():
    d, answers = (
        cohort().assign(time=lambda d: d.time + np.arange(1, 241) / 1000),
        r_answers("brier"),
    )
    everyone, test = js.Surv(d.time, d.event), js.Surv(d.time[:80], d.event[:80])
    survival = np.exp(-np.outer(np.exp(0.03 * (d.age[:80] - 60)), answers["times"]) / 25)
    close(
        js.metrics.brier_score(test, survival, answers["times"], training=everyone),
        answers["brier"],
    )
    uno = js.metrics.concordance(test, d.age[:80], method="uno", tau=30.5, training=everyone)
    close(uno.estimate, answers["uno"])
    fit = js.cox("Surv(time, event) ~ age + stage", d)
    close(js.metrics.concordance(everyone, fit.linear_predictor(d)), fit.concordance())
    with pytest.raises(js.DataError, match="different indexes"):
        js.metrics.brier_score(everyone, fit.survival(d[::-1], [5]))
    with pytest.raises(js.DataError, match="not a probability"):
        js.metrics.brier_score(test, survival * 2, answers["times"])
