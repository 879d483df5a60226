import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from hypothesis import given

import jaxsurv as js
from tests.support import close, cohort, frames, r_answers

R = r_answers("meaning")
OUTCOME = "Surv(time, event) ~ "


@pytest.fixture(scope="module")
def fit():
    return js.cox(OUTCOME + "ns(age, df=3) + treated * stage", cohort())


def agrees(found, expected):
    for name, values in expected.items():
        close(found.to_frame()[name], values, 1e-6)


def test_a_spline_against_a_reference_is_rs(fit):
    agrees(fit.hazard_ratio("age", values=[45, 55, 75], reference=60), R["spline"])


def test_an_effect_within_each_level_is_rs_and_has_the_interactions_test(fit):
    found = fit.hazard_ratio("treated", by="stage")
    agrees(found, R["within"])
    assert found.to_frame()["stage"].tolist() == ["I", "II", "III"]
    close(found.interaction.statistic, fit.wald("treated:stage").statistic)
    assert found.interaction.df == 2 and "Interaction of treated with stage" in repr(found)
    close(fit.hazard_ratio("treated").to_frame()["estimate"], R["within"]["estimate"], 1e-6)


@pytest.mark.parametrize(
    "terms",
    [
        "stage + treated:stage",
        "treated * C(stage, contr.sum)",
        "treated * relevel(stage, ref='III')",
        "stage * C(treated)",
        "stage + treated + I(treated * (stage == 'II')) + I(treated * (stage == 'III'))",
    ],
)
def test_the_coding_changes_no_ratio_and_no_test(fit, terms):
    other = js.cox(f"{OUTCOME}ns(age, df=3) + {terms}", cohort())
    found = other.hazard_ratio("treated", by={"stage": ["I", "II", "III"]})
    agrees(found, R["within"])
    close(found.interaction.statistic, fit.wald("treated:stage").statistic, 1e-6)


def test_a_step_is_in_the_columns_units_however_it_is_scaled():
    plain = js.cox(OUTCOME + "age", cohort())
    expected = np.exp(10 * plain.summary(0.9)[["coef", "lower", "upper"]].to_numpy())
    for terms in ("age", "I(age / 7)", "scale(age)", "poly(age, 1)"):
        found = js.cox(OUTCOME + terms, cohort()).hazard_ratio("age", per=10, level=0.9).to_frame()
        close(found[["estimate", "lower", "upper"]], expected, 1e-7)
        assert found["per"].tolist() == [10]


def test_a_transformed_column_is_compared_as_the_term_or_as_the_column():
    logged = js.cox(OUTCOME + "log(age) + cut(w, c(0, 1, 2, 3))", cohort())
    slope, bands = logged.coef.iloc[0], np.exp(logged.coef.iloc[1:])
    close(logged.hazard_ratio("log(age)").to_frame()["estimate"], np.exp(slope))
    close(logged.hazard_ratio("age", 80, reference=40).to_frame()["estimate"], 2**slope)
    steps = logged.hazard_ratio("age", [40, 50], per=10).to_frame()
    close(steps["estimate"], np.array([1.25, 1.2]) ** slope)
    close(logged.hazard_ratio("w").to_frame()["estimate"], bands)
    close(logged.hazard_ratio("w", [1.5, 2.5], reference=0.5).to_frame()["estimate"], bands)


def test_a_curve_runs_through_one_at_the_median(fit):
    curve = fit.hazard_ratio("age")
    table = curve.to_frame()
    assert abs(table["reference"][0] - cohort()["age"].median()) < 0.2
    close(table.query("value == reference")[["estimate", "lower", "upper"]], [[1, 1, 1]])
    ax = curve.plot()
    close(ax.lines[-1].get_ydata(), table["estimate"])
    assert (ax.get_yscale(), ax.get_xlabel()) == ("log", "age")
    plt.close("all")


def test_an_effect_may_differ_by_stratum_or_along_a_number():
    data = cohort()
    within = js.cox(OUTCOME + "age * strata(site)", data).hazard_ratio("age", by="site")
    alone = [js.cox(OUTCOME + "age", own).coef.iloc[0] for _, own in data.groupby("site")]
    close(within.to_frame()["estimate"], np.exp(alone), 1e-7)
    along = js.cox(OUTCOME + "treated * age", data)
    found = along.hazard_ratio("treated", by={"age": [50, 70]}).to_frame()["estimate"]
    close(np.log(found), along.coef["treated"] + along.coef["treated:age"] * np.array([50, 70]))


@pytest.mark.parametrize("case", R["zph"], ids=lambda case: case["ties"])
def test_steps_in_time_are_shown_as_each_periods_ratio_and_tested_as_in_r(case):
    steps = js.cox(
        OUTCOME + "age + treated", cohort(), varying={"treated": [12]}, ties=case["ties"]
    )
    periods = steps.hazard_ratio("treated").to_frame()
    close(periods["estimate"], case["periods"], 1e-7)
    close(np.log(periods["upper"] / periods["estimate"]) / 1.959963985, case["se"], 1e-6)
    at = steps.hazard_ratio("treated", times=[12, 12.5]).to_frame()
    close(at["estimate"], case["periods"], 1e-7)
    close(steps.summary()["period_hazard_ratio"].iloc[1:], case["periods"], 1e-7)
    increment = f"{np.exp(steps.coef.iloc[2]):.4f}"
    assert f"{case['periods'][1]:.4f}" in repr(steps) and increment not in repr(steps)
    close(steps.test_ph("identity")["statistic"], case["statistic"], 1e-6)


def test_a_smooth_effect_is_tested_for_what_it_leaves():
    data, varying = cohort(), {"treated": "log(t)"}
    smooth = js.cox(OUTCOME + "age + treated", data, varying=varying)
    # The score test of the larger model's extra term, at the smaller one's estimate.
    larger = js.cox(
        OUTCOME + "age + treated",
        data,
        varying={"treated": "log(t) + t"},
        init=[*smooth.coef, 0],
        max_iter=0,
    )
    score = np.linalg.solve(larger._task().to_reported.T, larger._evaluation.gradient)
    expected = score @ larger.cov.to_numpy() @ score
    close(smooth.test_ph("identity").loc["treated", "statistic"], expected, 1e-5)
    assert smooth.test_ph("log").loc["treated", "df"] == 0


def test_other_families_give_hazard_ratios_or_say_why_not():
    weibull = js.parametric(OUTCOME + "age + treated", cohort())
    expected = weibull.delta(lambda b: -b["treated"] / np.e ** b["log(scale)"])
    found = weibull.hazard_ratio("treated").to_frame()
    close(np.log(found[["estimate", "lower"]]), expected[["estimate", "lower"]])
    assert "Time ratio" in repr(weibull.report())
    with pytest.raises(js.DataError, match=r"no constant hazard ratios\. `report`"):
        js.parametric(OUTCOME + "age", cohort(), strata="site").hazard_ratio("age")
    logit = js.discrete_hazard(OUTCOME + "age", cohort(), breaks=[0, 10, 20, 60])
    assert "Odds ratio" in repr(logit.hazard_ratio("age"))


def test_anova_tests_each_term_and_a_splines_bends(fit):
    table = fit.anova()
    for term in ("ns(age, df=3)", "treated", "stage", "treated:stage"):
        close(table.loc[term, ["statistic", "df"]], [fit.wald(term).statistic, fit.wald(term).df])
    close(table.loc["ns(age, df=3): non-linear", ["statistic", "df"]], [R["non_linear"], 2], 1e-6)
    assert len(table) == 5


@pytest.mark.parametrize("spline", ["poly(log(age), 3)", "bs(log(age), df=3)"])
def test_a_cubics_bends_are_its_higher_powers(spline):
    powers = ["I((log(age) - 4) ** 2)", "I((log(age) - 4) ** 3)"]
    plain = js.cox(f"{OUTCOME}log(age) + {' + '.join(powers)}", cohort())
    found = js.cox(OUTCOME + spline, cohort()).anova().loc[f"{spline}: non-linear"]
    close(found[["statistic", "df"]], [plain.wald(powers).statistic, 2], 1e-6)


def test_saved_and_pickled_fits_give_the_same(fit, tmp_path):
    fit.save(tmp_path / "fit.jsurv")
    loaded, woken = js.load(tmp_path / "fit.jsurv"), pickle.loads(pickle.dumps(fit))
    agrees(loaded.hazard_ratio("age", [45, 55, 75], reference=60), R["spline"])
    agrees(loaded.hazard_ratio("treated", by="stage"), R["within"])
    pd.testing.assert_frame_equal(loaded.anova(), fit.anova())
    assert repr(pickle.loads(pickle.dumps(woken.report()))) == repr(fit.report())
    with pytest.raises(js.DataError, match=r"does not know the values of `age`\. Pass `values`"):
        loaded.hazard_ratio("age")


def test_the_design_matrix_is_what_the_coefficients_multiply(fit):
    data = cohort().set_axis(range(1000, 1240)).assign(age=lambda d: d["age"].mask(d.index == 1003))
    formula = OUTCOME + "age + stage"
    grouped = js.discrete_hazard(formula, data, breaks=[0, 10, 20, 60])
    expected = pd.get_dummies(data[["age", "stage"]].dropna(), drop_first=True, dtype=float)
    for own in (js.cox(formula, data), js.parametric(formula, data), grouped):
        close(own.design_matrix(), expected)
        assert own.design_matrix().index.equals(expected.index)
        assert own.design_matrix(data).isna().all(axis=1).tolist() == data["age"].isna().tolist()
    close(fit.design_matrix() @ fit.coef, fit.linear_predictor(cohort()))


def test_an_infinite_or_aliased_ratio_is_marked():
    data = cohort().assign(
        event=lambda d: d["event"] * (d["stage"] != "II"), twin=lambda d: d["age"]
    )
    with pytest.warns(js.ConvergenceWarning):
        odd = js.cox(OUTCOME + "age + twin + stage", data)
    table = odd.hazard_ratio("stage").to_frame()
    assert table["status"].tolist() == ["infinite", "ok"] and np.isnan(table["upper"][0])
    report = odd.report(crude=True)
    assert "no finite estimate" in repr(report) and "not estimable" in repr(report)
    close(*report.to_frame()["crude_estimate"][:2], 1e-7)
    assert np.isnan(odd.anova().loc[["twin", "stage"], "p"]).all()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"variable": "Age"}, "Did you mean `age`"),
        ({"variable": "stage", "per": 2}, "`stage` is a factor"),
        ({"variable": "stage", "reference": "IV"}, "among the levels of `stage`"),
        ({"variable": "age", "values": [np.nan]}, "finite numbers"),
        ({"variable": "age", "per": 0}, "other than zero"),
        ({"variable": "age", "by": "stage"}, r"Refit it with `age \* stage`"),
        ({"variable": "age", "values": [50], "reference": 60, "per": 5}, "Leave out"),
        ({"variable": "age", "times": []}, "one or more finite times"),
        ({"variable": "age", "level": 95}, "between 0 and 1"),
    ],
)
def test_a_bad_request_names_its_remedy(fit, arguments, message):
    with pytest.raises(js.DataError, match=message):
        fit.hazard_ratio(**arguments)


@given(frames)
def test_shifting_a_modifier_moves_no_ratio(frame):
    one, other = (
        js.cox("Surv(t, e) ~ z * x", frame.assign(x=frame["x"] + shift))
        .hazard_ratio("z", by={"x": [shift, shift + 1]})
        .to_frame()
        for shift in (0, 50)
    )
    close(one[["estimate", "lower"]], other[["estimate", "lower"]], 1e-6)


@pytest.mark.parametrize(
    "terms",
    [
        "age + offset(0.02 * age) + offset(shift)",
        "log(age) + offset(age**2 / 5000)",
        "age * treated + offset(age * treated / 90)",
    ],
)
def test_an_offset_that_reads_the_variable_is_part_of_its_ratio(terms):
    fit = js.cox(OUTCOME + terms, cohort())
    rows = {"age": [50, 70], "treated": [1, 1], "shift": [0, 0]}
    hazard = fit.cumulative_hazard(rows, [10]).estimate[:, 0]
    found = fit.hazard_ratio("age", 70, reference=50).to_frame().iloc[-1]
    close(found["estimate"], hazard[1] / hazard[0])
    close(found["lower"] * found["upper"], found["estimate"] ** 2)


def test_an_offset_that_ties_in_another_column_is_refused():
    fit = js.cox(OUTCOME + "age + offset(age * shift / 50)", cohort())
    with pytest.raises(js.DataError, match=r"depends on `offset.*`shift`"):
        fit.hazard_ratio("age")
