import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxsurv as js
from tests.support import (
    case_id,
    close,
    cohort,
    finite_gradient,
    frames,
    r_answers,
    random_frame,
    split_follow_up,
    tiny,
)

ANSWERS = r_answers("hazards")
BREAKS = [0, 2, 5, 8, 12]


@pytest.mark.parametrize("case", ANSWERS["discrete"], ids=case_id)
def test_equals_glm_on_split_data(case, source):
    options = {name: case[name] for name in ("family", "baseline")}
    d = cohort()
    if case["family"] != "poisson":
        options["withdrawals"] = "full"  # as `survSplit` counts
    fit = js.discrete_hazard(
        case["formula"], source(d), breaks=ANSWERS["breaks"], cluster="family", **options
    )
    close(fit.coef, case["coef"], 1e-7)
    close(fit.model_cov, case["cov"], 1e-6)
    close(fit.cov, case["robust"], 1e-6)
    close(fit.deviance, case["deviance"])
    assert fit.n_events == d.event[d.time <= 40].sum()


@pytest.mark.parametrize("family", ["logit", "cloglog"])
@pytest.mark.parametrize("withdrawals", ["full", "half"])
def test_steps_reproduce_the_life_table_and_greenwood(family, withdrawals):
    d = (
        js.datasets.head_neck()
        .query("arm == 'A' and days not in [1349, 1412]")
        .assign(t=lambda d: d.days + 0.5)
    )
    options = {"breaks": [0, 20, 30, 100, 200, 600, 900, 1300, 1500], "withdrawals": withdrawals}
    table = js.life_table("Surv(t, event) ~ 1", d, **options)
    fit = js.discrete_hazard("Surv(t, event) ~ 1", d, family=family, **options)
    curve = fit.survival()
    close(
        [curve.estimate[0], curve.se[0], curve.lower[0]],
        table[["survival", "survival_se", "lower"]].T,
        1e-8,
    )
    close(fit.hazard().estimate[0], table.q / (table.end - table.start))
    assert fit.converged
    assert fit.coef[["t(20, 30]", "t(600, 900]", "t(1300, 1500]"]].tolist() == [
        -np.inf,
        -np.inf,
        np.inf,
    ]
    assert "No events, so a hazard of 0: t(20, 30], t(600, 900]" in repr(fit)
    close(fit.deviance, 0, atol=1e-9)


def test_edges_belong_to_the_interval_they_close_and_an_empty_one_is_flagged():
    outcome = js.Surv([0, 1, 5, 5, 7, 8], [1, 0, 1, 0, 1, 0])
    with pytest.warns(js.ConvergenceWarning, match=r"Aliased.*t\(10, 15\]"):
        fit = js.discrete_hazard(outcome, breaks=[0, 5, 10, 15])
    close(fit.survival(times=[-1, 4.9, 5, 10, 15]).estimate[0], [1, 1, 7 / 11, 7 / 33, np.nan])
    close(fit.hazard(times=[5, 5.1, 16]).estimate[0], [2 / 5.5 / 5, 1 / 1.5 / 5, np.nan])
    rates = js.discrete_hazard(outcome, breaks=[0, 5, np.inf], family="poisson")
    close(rates.cumulative_hazard(times=[2, 6]).estimate[0], [2 * 2 / 21, 5 * 2 / 21 + 1 / 5])


@given(frames, st.sampled_from(["logit", "poisson"]))
def test_order_shifts_counts_and_splitting_change_nothing(d, family):
    def fit(frame, **options):
        formula = "Surv(s, t, e) ~ x + z"
        return js.discrete_hazard(
            formula, frame, breaks=BREAKS, family=family, baseline="t", **options
        )

    d = d.assign(subject=d.index)
    base = fit(d, subject="subject", cluster="id", counts="k")
    pieces = split_follow_up(d, [1, 2, 6, 6.5])
    copies = pieces.loc[pieces.index.repeat(pieces.k)].copy()
    copies["subject"] = (
        4 * copies.subject.to_numpy() + copies.groupby(level=0).cumcount().to_numpy()
    )
    other = fit(copies[::-1].assign(x=lambda d: d.x + 2020), subject="subject", cluster="id")
    close(other.summary()[1:], base.summary()[1:], 1e-6)
    close(other.loglik, base.loglik)
    close(other.survival({"x": 2021, "z": 1}).upper, base.survival({"x": 1, "z": 1}).upper, 1e-6)


def test_many_blocks_equal_one_block_with_counts():
    d = cohort().assign(copies=lambda d: 20 * d.copies)
    formula, breaks = "Surv(time, event) ~ age + treated:t", np.arange(0, 61, 3)
    counted = js.discrete_hazard(
        formula, d, breaks=breaks, baseline="t", counts="copies", cluster="family"
    )
    repeated = js.discrete_hazard(
        formula, d.loc[d.index.repeat(d.copies)], breaks=breaks, baseline="t", cluster="family"
    )
    close(repeated.summary(), counted.summary(), 1e-7)
    close(repeated.goodness_of_fit().table, counted.goodness_of_fit().table, 1e-6)


def test_rows_split_inside_an_interval_need_a_subject(source):
    d, formula = random_frame(0).assign(s=0), "Surv(s, t, e) ~ x"
    inside, at_breaks = split_follow_up(d, [3]), split_follow_up(d, BREAKS)
    with pytest.raises(js.DataError, match=r"pieces of longer follow-up.*`subject`"):
        js.discrete_hazard(formula, source(inside), breaks=BREAKS)
    for family, pieces in (("logit", at_breaks), ("poisson", inside)):
        options = {"breaks": BREAKS, "family": family}
        fits = [js.discrete_hazard(formula, rows, **options) for rows in (source(pieces), d)]
        close(fits[0].summary(), fits[1].summary(), 1e-7)


def test_parts_of_an_interval_count_as_parts_of_a_trial():
    rows = [
        ("censored inside", 0, 1, 0),  # 1/2
        ("censored at the end", 0, 10, 0),  # 1
        ("enters", 2, 15, 0),  # 8/10, then 1/2
        ("enters and leaves", 3, 6, 0),  # 3/10
        ("enters and fails", 7, 9, 1),  # 1
        ("away", 0, 2, 0),
        ("away", 6, 20, 1),  # 6/10, then 1
        ("split", 0, 4, 0),
        ("split", 4, 12, 0),
        ("split", 12, 13, 0),  # 1, then 1/2
    ]
    d = pd.DataFrame(rows, columns=["id", "s", "t", "e"])
    fit = js.discrete_hazard("Surv(s, t, e) ~ 1", d, breaks=[0, 10, 20], subject="id")
    close(fit.goodness_of_fit().table.at_risk, [5.2, 2])
    close(fit.survival().estimate[0], np.cumprod([1 - 1 / 5.2, 1 - 1 / 2]))


def test_wide_intervals_recover_the_truth_under_censoring_and_late_entry():
    rng, n = np.random.default_rng(1), 40_000
    entry = rng.choice([0, 0.8, 1.7], n)
    death, end = entry + rng.exponential(4, n), entry + rng.uniform(0, 6, n)
    outcome = js.Surv(entry, np.minimum(death, end), death <= end)
    curve = js.discrete_hazard(outcome, breaks=range(5)).survival()
    close(curve.estimate[0], np.exp(-np.arange(1, 5) / 4), 0, 0.012)


def test_a_covariate_that_changes_inside_an_interval_gains_no_effect():
    rng, n = np.random.default_rng(2), 20_000
    death, switch = rng.exponential(8, n), rng.uniform(0, 3, n)
    d = pd.DataFrame({"id": range(n), "s": 0.0, "t": np.minimum(death, 2), "e": death <= 2, "x": 0})
    before = d.assign(t=np.minimum(d.t, switch), e=d.e & (d.t <= switch))
    rows = pd.concat([before, d.assign(s=switch, x=1)[d.t > switch]], ignore_index=True)
    null, fit = (
        js.discrete_hazard(f"Surv(s, t, e) ~ {terms}", rows, breaks=[0, 1, 2], subject="id")
        for terms in ("1", "x")
    )
    assert abs(fit.coef["x"]) < 2.5 * fit.se["x"] and js.compare(null, fit).df == 1


def test_a_life_table_counts_nobody_beyond_a_planned_end_of_follow_up():
    rng, n = np.random.default_rng(3), 4000
    death, end = rng.exponential(3, n), rng.choice([1, 2, 3], n)
    outcome, breaks = js.Surv(np.minimum(death, end), death <= end), [0, 1, 2, 3]
    expected = js.kaplan_meier(outcome).survival(breaks[1:]).estimate[0]
    close(js.life_table(outcome, breaks=breaks).survival, expected)
    close(js.discrete_hazard(outcome, breaks=breaks).survival().estimate[0], expected)
    # In completed years, censoring on a break may be anywhere in the year that follows.
    end = rng.uniform(0, 5, n)
    table = js.life_table(js.Surv(np.floor(np.minimum(death, end)), death <= end), breaks=breaks)
    close(table.effective_at_risk, table.at_risk - table.withdrawn / 2)


def test_a_grouped_poisson_table_equals_its_subjects():
    d = random_frame(1)
    pieces = split_follow_up(d, BREAKS).assign(
        k=lambda d: np.searchsorted(BREAKS, d.t), y=lambda d: d.t - d.s
    )
    table = pieces.groupby(["k", "z"], as_index=False)[["e", "y"]].sum()
    edges = np.array(BREAKS)
    outcome = js.Intervals(edges[table.k - 1], edges[table.k], events=table.e, exposure=table.y)
    grouped = js.discrete_hazard(outcome, table[["z"]], family="poisson")
    subjects = js.discrete_hazard("Surv(s, t, e) ~ z", d, breaks=BREAKS, family="poisson")
    close(grouped.summary(), subjects.summary(), 1e-8)
    close(grouped.tests, subjects.tests, 1e-8)


def test_errors_of_predictions_by_finite_differences():
    d, new = cohort(), {"age": 70, "treated": 1}
    options = {"breaks": np.arange(0, 41, 2), "family": "cloglog", "baseline": js.CubicLinear([14])}
    formula = "Surv(time, event) ~ age + treated + treated:t"
    fit = js.discrete_hazard(formula, d, **options)

    def figures(b):
        t = np.arange(1, 40, 2)
        m = np.minimum(t - b[4], 0)
        score = b[0] + b[1] * t + b[2] * m**2 + b[3] * m**3 + 70 * b[5] + b[6] + b[7] * t
        hazard = -np.expm1(-2 * np.exp(score))
        total = np.exp(-2 * np.exp(score).sum() + hazard[-1] / 2 / (b[1] + b[7]))
        return np.array([np.exp(-2 * np.exp(score[:5]).sum()), hazard[2] / 2, total])

    slopes = finite_gradient(figures, fit.coef, 1e-7)
    curves = [fit.survival(new, [10]), fit.hazard(new, [5])]
    close([c.estimate[0, 0] for c in curves], figures(fit.coef.values)[:2])
    close([c.se[0, 0] for c in curves], np.sqrt(np.diag(slopes.T @ fit.cov @ slopes))[:2], 1e-5)
    assert js.compare(js.discrete_hazard("Surv(time, event) ~ age", d, **options), fit).df == 2
    assert fit.surviving_fraction(new).estimate[0] == 0 < fit.coef["t"] + fit.coef["treated:t"]


def test_a_join_at_the_edge_of_those_tried_has_no_error(tmp_path):
    options = {"breaks": range(0, 1500, 60), "baseline": js.CubicLinear([900, 1000])}
    with pytest.warns(js.ConvergenceWarning, match="at the edge"):
        fit = js.discrete_hazard("Surv(days, event) ~ 1", js.datasets.head_neck(), **options)
    fit.save(tmp_path / "fit")
    for table in (fit.summary(), js.load(tmp_path / "fit").summary()):
        assert table.index[table.se.isna()].tolist() == ["join"]
        assert table.coef["join"] in (900, 1000) and table.lower[:-1].notna().all()


def test_error_of_the_surviving_fraction():
    d = js.datasets.head_neck()
    fit = js.discrete_hazard(
        "Surv(days, event) ~ 1", d, breaks=np.arange(0, 2401, 100), family="poisson", baseline="t"
    )

    def fraction(b):
        rate = jax.numpy.exp(b[0] + b[1] * np.arange(50, 2400, 100))
        return jax.numpy.exp(-100 * rate.sum() + rate[-1] / b[1])

    close(fit.surviving_fraction().iloc[:, :2], fit.delta(fraction).iloc[:, :2], 1e-8)


def test_narrower_intervals_approach_the_continuous_fit():
    d = cohort().assign(time=lambda d: d.time - np.random.default_rng(0).random(len(d)))
    formula = "Surv(time, event) ~ age + treated"
    limit = js.hazard_model(formula, d, log_hazard="t")
    gaps = [
        np.abs(
            (
                js.discrete_hazard(formula, d, breaks=np.linspace(0, 60, k + 1), baseline="t").coef
                - limit.coef
            )
            / limit.se
        ).max()
        for k in (15, 150, 1500)
    ]
    assert gaps[2] < gaps[1] / 5 < gaps[0] / 25
    assert gaps[2] < 0.02


def test_losses_in_the_far_tails_and_under_masks(x64):
    def cloglog(score, event):
        return js.losses.binomial_hazard(score, event, link="cloglog")

    close([cloglog(5.0, 0), cloglog(-40.0, 1), cloglog(800.0, 1)], [np.exp(5), 40, 0])
    close(
        [jax.grad(cloglog)(s, e) for s, e in ((5.0, 0), (-800.0, 1), (800.0, 1))],
        [np.exp(5), -1, 0],
    )
    score, events, size = (
        np.array([0.3, -2, np.nan, 900]),
        np.array([1, 2, 0, 0]),
        np.array([4, 9, 0, 0]),
    )
    chance = 1 / (1 + np.exp(-score[:2]))
    close(
        js.losses.binomial_hazard(score, events, size),
        -(events[:2] @ np.log(chance) + [3, 7] @ np.log(1 - chance)),
    )
    close(
        jax.grad(js.losses.poisson_hazard)(score, events, size),
        [*(size[:2] * np.exp(score[:2]) - events[:2]), 0, 0],
    )
    with pytest.raises(js.DataError, match="same axes"):
        js.losses.poisson_hazard(np.zeros((3, 3)), np.zeros(3), 1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "Pass `breaks`"),
        ({"breaks": [0, 5, 3]}, "increasing"),
        ({"breaks": BREAKS, "family": "probit"}, "`family` must be"),
        ({"breaks": BREAKS, "baseline": "age"}, "no column `age`"),
        ({"breaks": BREAKS, "baseline": js.CubicLinear()}, "six or more intervals"),
        ({"breaks": BREAKS, "family": "poisson", "withdrawals": "half"}, "exact time"),
        ({"breaks": np.arange(10**6)}, "wider intervals"),
        ({"breaks": np.linspace(0, 8, 6000)}, "limits are 5,000 columns"),
    ],
)
def test_misuse_is_named(options, message):
    with pytest.raises(js.DataError, match=message):
        js.discrete_hazard("Surv(t, e) ~ x", tiny(), **options)


def test_fits_with_other_joins_are_not_pooled():
    fits = [
        js.discrete_hazard(
            "Surv(t, e) ~ x", random_frame(0), breaks=range(12), baseline=js.CubicLinear(join)
        )
        for join in (6, 7)
    ]
    with pytest.raises(js.DataError, match="join"):
        js.pool(fits)


def test_overlapping_intervals_and_unlike_breaks_are_refused():
    table = pd.DataFrame({"a": [0, 1], "b": [2, 3], "n": 9, "d": 1})
    with pytest.raises(js.DataError, match="overlaps another"):
        js.discrete_hazard("Intervals(a, b, at_risk=n, events=d) ~ 1", table)
    fits = [
        js.discrete_hazard("Surv(t, e) ~ x", random_frame(0), breaks=b)
        for b in ([0, 5, 12], BREAKS)
    ]
    with pytest.raises(js.DataError, match="different scales"):
        js.compare(*fits)
