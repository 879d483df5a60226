import numpy as np
import pandas as pd
import pytest
from hypothesis import given

import jaxsurv as js
from tests.support import (
    case_id,
    check_published,
    close,
    cohort,
    finite_gradient,
    frames,
    published,
    r_answers,
    random_frame,
    run_python,
    split_follow_up,
    tiny,
)

ANSWERS = r_answers("counting")
OPTIONS = {
    "plain": {},
    "counts": {"counts": "copies"},
    "weights": {"weights": "w"},
    "cluster": {"weights": "w", "cluster": "family"},
}


@pytest.mark.parametrize("case", ANSWERS["km"], ids=case_id)
def test_equals_survfit(case):
    formula = f"Surv({'entry, ' * case['entry']}time, event) ~ treated"
    fit = js.kaplan_meier(formula, cohort(), **OPTIONS[case["variance"]])
    table = fit.table()
    for name, expected in case["table"].items():
        # Errors and limits are undefined at zero survival; R sometimes writes zero there.
        defined = (table.survival > 0) | (name not in ("se", "lower", "upper"))
        close(table[name][defined], np.array(expected, float)[defined], 1e-9)
    for conf, expected in case["limits"].items():
        other = js.kaplan_meier(formula, cohort(), conf=conf, **OPTIONS[case["variance"]])
        close(other.survival([2, 10, 40]).to_frame()[["lower", "upper"]], expected, 1e-9)
    close(fit.survival([10, 25], given=6.5).to_frame()[["estimate", "se"]], case["given"], 1e-9)
    close(fit.quantiles([0.25, 0.5, 0.95]), case["quantiles"])
    columns = 1 if fit.robust else 2  # R's error for the mean is never the robust one
    close(fit.restricted_mean(30.5).iloc[:, :columns], np.array(case["mean"])[:, :columns], 1e-9)


def test_median_follow_up_equals_r():
    fit = js.kaplan_meier("Surv(time, event) ~ treated", cohort())
    close(fit.median_follow_up(), ANSWERS["follow_up"])


def test_every_published_figure_for_the_leukemia_data():
    fit = js.kaplan_meier("Surv(weeks, relapse) ~ group", js.datasets.leukemia())
    table = fit.table().set_index(["group", "time"]).rename(columns={"se": "survival_se"})
    rows = published("expected_leukemia").query("table == 'lifetest'")
    for row in rows.itertuples():
        if row.quantity in table:
            value = table.loc[(row.series, row.at), row.quantity]
        elif row.quantity.startswith("quantile"):
            column = row.quantity.partition("_")[2] or "estimate"
            value = fit.quantiles(row.at).loc[(row.series, row.at), column]
        elif row.quantity == "percent_censored":
            value = 100 * table.loc[row.series].censored.sum() / 21
        else:
            convention = "sas" if row.quantity.endswith("corrected") else "r"
            means = fit.restricted_mean(row.at, convention=convention)
            value = means.loc[row.series, "se" if "_se_" in row.quantity else "estimate"]
        check_published(row, value)
    close(fit.restricted_mean(convention="sas"), fit.restricted_mean(23, convention="sas"))
    close(fit.restricted_mean(), fit.restricted_mean(35))
    assert "not reached" in repr(fit)
    assert "log-log" in repr(fit)


def test_published_ten_subject_example():
    table = js.kaplan_meier("Surv(time, event) ~ 1", published("km_example")).table()
    table = table.set_index("time").rename(columns={"se": "survival_se"})
    for row in published("expected_life_tables").query("table == 'kaplan-meier'").itertuples():
        check_published(row, table.loc[row.at, row.quantity])


def test_steps_and_the_end_of_follow_up():
    fit = js.kaplan_meier("Surv(t, e) ~ 1", tiny())
    close(fit.survival([1, 2, 2.5, 3, 99]).estimate[0], [1, 0.75, 0.75, 0.6, 0])
    censored = js.kaplan_meier("Surv(t, e) ~ 1", tiny()[:7])
    assert np.isnan(censored.survival([99]).estimate).all()
    close(censored.survival([99], extend=True).estimate, censored.survival([7]).estimate)
    close(js.kaplan_meier(js.Surv([0, 0, 3, 4], [1, 0, 1, 0])).survival([0]).estimate, 0.75)
    assert js.kaplan_meier("Surv(s, t, e) ~ 1", tiny()).table().at_risk.tolist() == [4, 3, 3, 2, 1]
    round_off = js.Surv([0.3, 0.1 + 0.2, 1], [0, 1, 1])
    for merge, expected in ((True, 2 / 3), (False, 1 / 2)):
        close(js.kaplan_meier(round_off, merge_times=merge).survival([0.5]).estimate, expected)


@pytest.mark.parametrize(
    ("time", "event", "median"),
    [
        (np.arange(1, 25), [1] * 24, 12.5),
        ([1, 3, 6, 10], [1] * 4, 4.5),
        ([1, 3, 6, 10], [1, 1, 0, 0], 6.5),
        ([1, 2], [0, 0], np.nan),
    ],
)
@pytest.mark.filterwarnings("ignore:None of the")
def test_medians_on_plateaus(time, event, median):
    close(js.kaplan_meier(js.Surv(time, event)).quantiles(0.5).estimate, median)


def test_greenwood_does_not_overflow():
    time = np.r_[1, np.full(59_999, 2)].astype(np.int32)
    curve = js.kaplan_meier(js.Surv(time, time == 1)).survival([1])
    close((curve.se / curve.estimate) ** 2, 1 / (60_000 * 59_999), atol=0)


def test_an_emptied_risk_set_warns_and_a_later_start_cures_it():
    outcome = js.Surv([0, 5, 5], [2, 7, 9], [1, 1, 0])
    with pytest.warns(UserWarning, match="after time 2 .* `given=`"):
        close(js.kaplan_meier(outcome).survival([2, 8]).estimate, 0)
    close(js.kaplan_meier(outcome, given=5).survival([6, 8]).estimate[0], [1, 0.5])


@given(frames)
def test_without_censoring_the_distribution_is_the_empirical_one(d):
    curve = js.kaplan_meier(js.Surv(d.t)).distribution()
    close(curve.estimate[0], (d.t.to_numpy() <= curve.time[:, None]).mean(axis=1))


@given(frames)
def test_order_splitting_repeats_and_weight_scale_change_nothing(d):
    def figures(frame, **options):
        fit = js.kaplan_meier("Surv(s, t, e) ~ 1", frame, **options)
        parts = [fit.survival([2, 5]), fit.cumulative_hazard([2, 5])]
        return np.r_[
            *(c.to_frame().iloc[:, 1:].to_numpy().ravel() for c in parts),
            fit.restricted_mean(5).iloc[0],
        ]

    base = figures(d, weights="w")
    close(figures(d[::-1], weights=1000 * d.w[::-1]), base)
    close(figures(split_follow_up(d, [1, 4.5]), weights="w", cluster="subject"), base)
    close(figures(d, counts="k", robust=True), figures(d.loc[d.index.repeat(d.k)], robust=True))


def test_robust_errors_of_mean_contrasts_equal_the_numerical_jackknife():
    d = random_frame(0)

    def contrasts(weights):
        fit = js.kaplan_meier("Surv(t, e) ~ z", d, weights=weights, cluster="id")
        return fit.compare_restricted_means(8)

    slopes = finite_gradient(lambda w: contrasts(w).estimate.to_numpy(), d.w)
    by_cluster = pd.DataFrame(slopes).mul(d.w, axis=0).groupby(d.id).sum()
    close(contrasts(d.w).se, np.linalg.norm(by_cluster, axis=0), 1e-6)


def test_difference_and_ratio_of_means():
    fit = js.kaplan_meier("Surv(weeks, relapse) ~ group", js.datasets.leukemia())
    means, table = fit.restricted_mean(23), fit.compare_restricted_means(23).loc["6-MP"]
    close(table.estimate, [17.9092437 - 26 / 3, 17.9092437 / (26 / 3)], 1e-8)
    close(table.se["difference"], np.hypot(1.553189978, 1.377390041), 1e-8)
    margin = 1.959963985 * np.linalg.norm(means.se / means.estimate)
    close(table.upper["ratio"], table.estimate["ratio"] * np.exp(margin))
    with pytest.warns(UserWarning, match="`extend=True` to assume no later events"):
        close(fit.restricted_mean(50).estimate, [26 / 3, np.nan])
    gained = fit.restricted_mean(50, extend=True).estimate - fit.restricted_mean(35).estimate
    close(gained, 15 * fit.survival([35]).estimate[:, 0])


def test_the_default_horizon_is_one_that_every_group_reaches():
    d = pd.DataFrame({"t": [1, 2, 3, 1, 5, 9], "e": [1, 0, 0, 1, 1, 0], "g": list("aaabbb")})
    means = js.kaplan_meier("Surv(t, e) ~ g", d).restricted_mean()
    close(means[["estimate", "tau"]], [[1 + 2 * 2 / 3, 3]] * 2)


def test_agrees_with_a_cox_model_without_covariates():
    d = cohort()
    fit = js.kaplan_meier(js.Surv(d.time, d.event), d.site.to_numpy())
    null = js.cox("Surv(time, event) ~ strata(site)", d, ties="breslow")
    close(fit.cumulative_hazard().se, null.cumulative_hazard().se)
    close(fit.hazard([1, 20]).upper, null.hazard(times=[1, 20]).upper)
    close(fit.table().query("events > 0").survival, null.baseline("product-limit").survival)


def test_counting_estimators_never_import_jax():
    run_python(
        "-c",
        """
import sys, jaxsurv as js
d = js.datasets.head_neck().assign(half=lambda d: d.index % 2)
js.kaplan_meier("Surv(days, event) ~ arm", d).plot(logrank=True)
js.logrank("Surv(days, event) ~ arm + strata(half)", d)
js.life_table("Surv(days, event) ~ arm", d, breaks=[0, 100, 500])
assert "jax" not in sys.modules
""",
    )
