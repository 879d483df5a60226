import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from hypothesis import given

import jaxsurv as js
from tests.support import (
    case_id,
    close,
    competing_cohort,
    frames,
    jackknife,
    r_answers,
    random_frame,
    run_python,
    split_follow_up,
    with_causes,
)

R = r_answers("competing")
TIMES, OUTCOME = [3, 10, 25], "Surv(time, cause, censored=0)"


@pytest.mark.parametrize("case", R["incidence"], ids=case_id)
def test_incidence_is_that_of_survfit(case):
    fit = js.cumulative_incidence(
        f"Surv({'entry, ' * case['entry']}time, cause, censored=0) ~ treated",
        competing_cohort(),
        weights="w" if case["weights"] else None,
        cluster="family" if case["cluster"] else None,
    )
    curves = [fit.survival(TIMES), *(fit.incidence(cause, TIMES) for cause in fit.causes)]
    for name in ("estimate", "se", "lower"):
        found = np.transpose([getattr(own, name).ravel() for own in curves])
        close(found, np.nan_to_num(np.array(case[name], float)), 1e-8)


def test_estimates_are_those_of_cuminc_and_time_lost_is_rs():
    fit = js.cumulative_incidence(f"{OUTCOME} ~ treated", competing_cohort())
    close(np.vstack([fit.incidence(cause, TIMES).estimate for cause in fit.causes]), R["cuminc"])
    fit = js.cumulative_incidence(f"{OUTCOME} ~ 1", competing_cohort())
    lost = pd.concat(fit.time_lost(cause, 25) for cause in fit.causes)
    close(lost[["estimate", "se"]].T, [R["time_lost"][name][1:] for name in ("estimate", "se")])


def test_a_contrast_counts_the_clusters_that_groups_share():
    data = with_causes(random_frame(1))

    def compared(weights):
        fit = js.cumulative_incidence(
            "Surv(s, t, c, censored=0) ~ z", data, weights=weights, cluster="id"
        )
        return fit.compare_time_lost(2, 8)

    expected = jackknife(lambda w: compared(w)["estimate"].to_numpy(), data["w"], data["id"])
    close(compared(data["w"])["se"], expected, 1e-6)


@given(frames)
def test_with_one_cause_it_is_kaplan_meier(frame):
    km, fit = (
        model("Surv(t, e) ~ z", frame) for model in (js.kaplan_meier, js.cumulative_incidence)
    )
    expected, found = km.distribution(), fit.incidence()
    close(found.estimate, expected.estimate)
    close(found.se, np.where(expected.estimate == 1, 0, expected.se), 1e-7)
    close(
        fit.time_lost(tau=5)[["estimate", "se"]],
        abs([5, 0] - km.restricted_mean(5)[["estimate", "se"]]),
    )


@given(frames)
def test_probabilities_add_to_one_however_the_rows_are_stored(frame):
    frame, formula = with_causes(frame).assign(s=0), "Surv(s, t, c, censored=0) ~ z"

    def figures(data, **options):
        fit = js.cumulative_incidence(formula, data, **options)
        curves = [fit.survival(), *map(fit.incidence, fit.causes)]
        total = sum(own.estimate for own in curves)
        close(total[~np.isnan(total)], 1)
        return [[own.estimate, own.se] for own in curves]

    close(figures(frame[::-1]), figures(frame), 1e-7)
    close(
        figures(split_follow_up(frame, [2, 4.5], event="c"), subject="subject"),
        figures(frame),
        1e-7,
    )
    close(figures(frame, counts="k"), figures(frame.loc[frame.index.repeat(frame["k"])]), 1e-7)


def test_a_cause_that_a_group_lacks_and_a_last_time_at_which_all_fail():
    data = {"t": [1, 2, 3, 3, 1, 2, 4], "c": [1, 0, 1, 2, 1, 1, 0], "g": list("aaaabbb")}
    fit = js.cumulative_incidence("Surv(t, c, censored=0) ~ g", data)
    first, second = fit.incidence(1, [3, 9]), fit.incidence(2, [3, 9])
    close(first.estimate, [[5 / 8, 5 / 8], [2 / 3, np.nan]])
    close(second.estimate, [[3 / 8, 3 / 8], [0, np.nan]])
    close(first.se[0], second.se[0])
    assert second.se[1, 0] == second.lower[1, 0] == second.upper[1, 0] == 0
    assert (
        fit.survival([3]).estimate[0] == 0 and fit.incidence(2, [9], extend=True).estimate[1] == 0
    )
    assert js.gray_test("Surv(t, c, censored=0) ~ g", data, cause=2).df == 1
    assert len(fit.to_frame()) == 8 and "by time 3" in repr(fit)


@pytest.mark.parametrize("case", R["gray"], ids=lambda case: f"{case['rho']}-{case['strata']}")
def test_grays_test_is_that_of_cuminc(case):
    formula, data = f"{OUTCOME} ~ stage" + " + strata(site)" * case["strata"], competing_cohort()
    tests = [js.gray_test(formula, data, cause=cause, rho=case["rho"]) for cause in (1, 2, 3)]
    close([test.statistic for test in tests], case["statistic"], 1e-8)
    assert tests[0].df == 2 and tests[1].table["observed"].sum() == (data["cause"] == 2).sum()
    repeated = data.loc[data.index.repeat(data["copies"])]
    counted = js.gray_test(formula, data, cause=1, counts="copies")
    close(counted.statistic, js.gray_test(formula, repeated, cause=1).statistic)


def test_grays_test_refuses_what_it_cannot_do():
    for formula, options, message in (
        ("Surv(entry, time, cause, censored=0) ~ stage", {}, "no late entry"),
        (f"{OUTCOME} ~ 1", {}, "2 to 100 groups"),
        (f"{OUTCOME} ~ stage + strata(stage)", {}, "vary within strata"),
        (f"{OUTCOME} ~ stage", {"rho": np.nan}, "finite number"),
    ):
        with pytest.raises(js.DataError, match=message):
            js.gray_test(formula, competing_cohort(), cause=1, **options)


def test_pseudo_values_are_rs():
    data, expected = competing_cohort().set_axis(range(240, 0, -1)), R["pseudo"]
    for name, formula, options in (
        ("survival", "Surv(time, event) ~ treated", {}),
        ("mean", "Surv(time, event) ~ 1", {"restricted_mean": True}),
        ("incidence", f"{OUTCOME} ~ 1", {"cause": 2}),
        ("lost", f"{OUTCOME} ~ 1", {"cause": 2, "restricted_mean": True}),
    ):
        found = js.pseudo_values(formula, data, times=TIMES, **options)
        close(found[:12], expected[name], 1e-8, 1e-10)
        assert found.index.equals(data.index) and found.columns.tolist() == TIMES


@given(frames)
def test_pseudo_values_are_the_outcomes_if_none_is_censored(frame):
    frame = with_causes(frame.assign(e=1)).assign(s=0)
    found = js.pseudo_values("Surv(t, c, censored=0) ~ z", frame, times=[4], cause=1, weights="w")
    close(found[4], (frame["t"] <= 4) & (frame["c"] == 1), atol=1e-10)
    pieces, options = (
        split_follow_up(frame, [3], event="c"),
        {"restricted_mean": True, "subject": "subject"},
    )
    found = js.pseudo_values("Surv(s, t, c, censored=0) ~ 1", pieces, times=[6], **options)
    close(found[6], np.minimum(frame["t"], 6))


def test_pseudo_values_mark_dropped_rows_and_refuse_late_times():
    data = competing_cohort().assign(treated=lambda d: d["treated"].mask(d.index == 4))
    found = js.pseudo_values("Surv(time, event) ~ treated", data, times=5)
    assert np.flatnonzero(found.isna()).tolist() == [4]
    with pytest.raises(js.DataError, match="Pass earlier `times`"):
        js.pseudo_values("Surv(time, event) ~ 1", data.assign(event=data["time"] < 9), times=999)
    with pytest.raises(js.DataError, match="enter after the first event"):
        js.pseudo_values("Surv(entry + 0.5, time, event) ~ 1", data, times=5)


def test_it_saves_pickles_and_needs_no_jax(tmp_path):
    fit = js.cumulative_incidence(
        f"{OUTCOME} ~ stage", competing_cohort(), cluster="family", level=0.9
    )
    fit.save(tmp_path / "fit.jsurv", exact=True)
    for other in (js.load(tmp_path / "fit.jsurv"), pickle.loads(pickle.dumps(fit))):
        assert repr(other) == repr(fit)
        close(other.compare_time_lost(2, 20), fit.compare_time_lost(2, 20))
    script = (
        "import sys, jaxsurv as js; y = js.Surv([1, 2, 3], [1, 2, 0], censored=0); "
        "repr(js.cumulative_incidence(y)); js.pseudo_values(y, times=2); js.state_occupation(y); "
        "js.gray_test, js.mean_count; print('jax' in sys.modules)"
    )
    assert run_python("-c", script).strip() == "False"


def test_figures_go_by_group_by_cause_or_stacked():
    data = competing_cohort()
    fit = js.cumulative_incidence(f"{OUTCOME} ~ treated", data)
    ax = fit.plot(cause=2, test=True, at_risk=[0, 20], labels={1: "Drug"})
    close(ax.lines[1].get_ydata().max(), np.nanmax(fit.incidence(2).estimate[1]))
    p = js.gray_test(f"{OUTCOME} ~ treated", data, cause=2).p
    assert ax.get_title("right") == f"Gray's test P = {p:.3f}"
    counts = [np.sum(data.query("treated == 1")["time"] >= time) for time in (0, 20)]
    assert [text.get_text() for text in ax.texts][-3:] == ["Drug", *map(str, counts)]
    assert [own.get_title("left") for own in fit.plot().figure.axes] == [
        f"Cause {k}" for k in (1, 2, 3)
    ]
    stacked = fit.plot(stacked=True, group=0)
    top = stacked.collections[-1].get_paths()[0].vertices[:, 1].max()
    close(top, 1 - np.nanmin(fit.survival().estimate[0]))
    for options, message in (({"ax": ax}, "needs 3 panels"), ({"xlable": "t"}, "`xlabel`")):
        with pytest.raises(js.DataError, match=message):
            fit.plot(**options)
    plt.close("all")
