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
    frames,
    published,
    r_answers,
    random_frame,
    risk_set_masks,
    six_places,
    tiny,
)

GROUPED = "Intervals(start, end, at_risk=at_risk, events=events, withdrawn=withdrawn) ~ 1"


@pytest.mark.parametrize("series", ["withdrawals", "no_withdrawals"])
def test_published_life_tables_from_counts_and_from_subjects(series):
    d = published(f"life_table_{series}")
    table = js.life_table(
        js.Intervals(d.start, d.end, at_risk=d.at_risk, events=d.events, withdrawn=d.withdrawn)
    )
    for row in published("expected_life_tables").query("series == @series").itertuples():
        check_published(row, table.set_index("end").loc[row.at, row.quantity])
    close(js.life_table(GROUPED, d[::-1]), table)
    counts = np.r_[d.events, d.withdrawn, 300 - d.events.sum() - d.withdrawn.sum()]
    subjects = js.Surv(np.r_[d.start, d.start + 1, 12], np.arange(13) < 6)
    close(js.life_table(subjects, counts=counts, breaks=range(0, 13, 2)), table)


def test_hazard_and_density_follow_gehans_formulas():
    t = js.life_table("Surv(time, event) ~ 1", cohort(), breaks=[0, 3, 10, 30, np.inf])
    width, n, before = t.end - t.start, t.effective_at_risk, np.r_[1, t.survival[:-1]]
    hazard, density = t.events / (width * (n - t.events / 2)), before * t.q / width
    earlier = (t.q / (n * t.p)).cumsum().shift(fill_value=0)
    close(t.hazard_se[:3], (hazard * np.sqrt((1 - (hazard * width / 2) ** 2) / (n * t.q)))[:3])
    close(t.density_se[:3], (density * np.sqrt(earlier + t.p / (n * t.q)))[:3])
    close(t[["hazard", "density"]], np.c_[[*hazard[:3], np.nan], [*density[:3], np.nan]])


def test_edges_empty_intervals_and_withdrawal_rules():
    outcome, breaks = js.Surv([1, 5, 5, 7], [1, 1, 0, 1]), [0, 5, 10, 15]
    table = js.life_table(outcome, breaks=breaks)
    close([table.q, table.survival], [[0.25, 0.8, np.nan], [0.75, 0.15, np.nan]])
    for rule, q in (("full", 2 / 3), ("none", 1)):
        close(js.life_table(outcome, breaks=breaks, withdrawals=rule).q[1], q)
    by_group = js.life_table(outcome, list("abab"), breaks=breaks)
    assert by_group.group.tolist() == list("aaabbb")
    assert js.life_table(js.Surv([0.3]), breaks=np.arange(5) * 0.1).events.tolist() == [0, 0, 0, 1]


@pytest.mark.parametrize("case", r_answers("counting")["logrank"], ids=case_id)
def test_logrank_equals_survdiff(case):
    weighting = ("fleming-harrington", case["rho"], 0) if case["rho"] else None
    test = js.logrank(f"Surv(time, event) ~ {case['terms']}", cohort(), weighting=weighting)
    close(test.statistic, case["statistic"], 1e-10)
    close(test.table.iloc[:, -2:].T, [case["observed"], case["expected"]], 1e-10)


def test_published_logrank():
    test = js.logrank("Surv(weeks, relapse) ~ group", js.datasets.leukemia())
    check_published(
        next(published("expected_leukemia").query("table == 'logrank'").itertuples()),
        test.statistic,
    )
    assert "16.79 on 1 df" in repr(test)


@pytest.mark.parametrize(
    "weighting", ["gehan-wilcoxon", "tarone-ware", "peto", ("fleming-harrington", 1, 2)]
)
def test_weightings_by_brute_force(weighting):
    d = random_frame(0)
    excess = variance = 0
    for _, part in d.groupby("g"):
        survival = peto = 1
        for at_risk, failing in risk_set_masks(part.t, part.e, part.s):
            n, deaths, share = at_risk.sum(), failing.sum(), part.z[at_risk].mean()
            peto *= 1 - deaths / (n + 1)
            named = {"gehan-wilcoxon": n, "tarone-ware": n**0.5, "peto": peto}
            weight = named.get(weighting, survival * (1 - survival) ** 2)
            survival *= 1 - deaths / n
            excess += weight * (part.z[failing].sum() - deaths * share)
            variance += weight**2 * deaths * share * (1 - share) * (n - deaths) / max(n - 1, 1)
    test = js.logrank("Surv(s, t, e) ~ z", d, strata="g", weighting=weighting)
    close(test.statistic, excess**2 / variance)


@given(frames)
def test_without_ties_logrank_is_the_cox_score_test(d):
    d = d.assign(t=d.t + d.w, dose=d.g**2)
    for groups, terms, trend in (
        ("z", "z", None),
        ("g", "C(g)", None),
        ("dose", "dose", True),
        ("g", "dose", {0: 0, 1: 1, 2: 4}),
        ("g + strata(z)", "C(g) + strata(z)", None),
    ):
        test = js.logrank(f"Surv(s, t, e) ~ {groups}", d, trend=trend)
        score = js.cox(f"Surv(s, t, e) ~ {terms}", d, max_iter=0).tests.loc["score"]
        close([test.statistic, test.df, test.p], score)


def test_logrank_edge_cases():
    d = tiny()
    six_places(
        js.logrank("Surv(t - 2, e) ~ x", d, weighting=("fleming-harrington", 1, 0)).statistic,
        0.860656,
    )
    six_places(js.logrank("Surv(t, e) ~ x", d, horizon=4).statistic, 0.538462)
    third = js.logrank("Surv(t, e) ~ x", pd.concat([d, tiny(t=1, e=0, x=2)]))
    six_places([third.statistic, third.df], [1.317263, 1])
    repeated = js.logrank("Surv(t, e) ~ x", d.loc[d.index.repeat(d.w)])
    close(js.logrank(js.Surv(d.t, d.e), d.x, counts=d.w).statistic, repeated.statistic)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: js.logrank("Surv(t, e) ~ 1", tiny()), "two or more groups"),
        (lambda: js.logrank("Surv(t, e) ~ x", tiny(), strata="x"), "vary within strata"),
        (lambda: js.logrank("Surv(t, e) ~ x", tiny(), trend=[1]), "a score for each"),
        (lambda: js.logrank("Surv(t, e) ~ x", tiny(), weighting="fleming-harrington"), "p, q"),
        (lambda: js.logrank("Surv(t, e) ~ x + cluster(id)", tiny()), "cannot use `cluster"),
        (lambda: js.kaplan_meier("Surv(t, e) ~ offset(x)", tiny()), "cannot use `offset"),
        (lambda: js.kaplan_meier("Surv(t, e) ~ x", tiny(), conf="exact"), "`conf` must be"),
        (lambda: js.kaplan_meier(GROUPED, published("life_table_withdrawals")), "Use `Surv`"),
        (lambda: js.life_table("Surv(t, e) ~ 1", tiny()), "Pass `breaks`"),
        (lambda: js.life_table("Surv(t, e) ~ 1", tiny(), breaks=[3, 9]), "before the first break"),
        (lambda: js.life_table("Surv(s, t, e) ~ 1", tiny(), breaks=[0, 9]), "no entry times"),
        (lambda: js.Intervals([0], [1], at_risk=[2], events=[3]), "More subjects leave"),
        (
            lambda: js.life_table(GROUPED, published("life_table_withdrawals").drop(index=2)),
            "gap in row 3",
        ),
        (
            lambda: js.life_table(GROUPED, published("life_table_withdrawals").assign(withdrawn=0)),
            "next",
        ),
    ],
)
def test_misuse_is_named(call, message):
    with pytest.raises(js.DataError, match=message):
        call()


@given(frames)
def test_many_groups_that_need_not_meet_equal_the_pseudo_inverse(d):
    d = d.assign(group=d.id % 7 + 7 * (d.s > 2) + 14 * (d.g == 2))
    member = pd.get_dummies(d.group).to_numpy(float)
    excess = variance = 0
    for at_risk, failing in risk_set_masks(d.t, d.e, d.s, d.g):
        n, deaths, share = at_risk.sum(), failing.sum(), member[at_risk].mean(axis=0)
        excess += member[failing].sum(axis=0) - deaths * share
        variance += (
            (np.diag(share) - np.outer(share, share)) * deaths * (n - deaths) / max(n - 1, 1)
        )
    test = js.logrank("Surv(s, t, e) ~ group + strata(g)", d)
    assert test.df == np.linalg.matrix_rank(variance, 1e-10) < member.shape[1] - 1
    close(test.statistic, excess @ np.linalg.pinv(variance, 1e-10) @ excess)
    scores, trend = (
        np.unique(d.group),
        js.logrank("Surv(s, t, e) ~ group", d, strata="g", trend=True),
    )
    close(trend.statistic, (scores @ excess) ** 2 / (scores @ variance @ scores))


def test_thousands_of_groups_at_untied_times_need_no_table_of_both():
    rng = np.random.default_rng(0)
    test = js.logrank(js.Surv(rng.random(100_000), np.ones(100_000)), np.arange(100_000) % 5000)
    assert test.df == 4999 and 0.9 < test.statistic / test.df < 1.4
