import pickle

import numpy as np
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
    with_causes,
)

R = r_answers("competing")
TIMES, OUTCOME = [3, 10, 25], "Surv(time, cause, censored=0)"
TERMS = {1: "age + treated + strata(site)", 3: "treated"}


@pytest.mark.parametrize("case", R["csc"], ids=case_id)
def test_risks_are_those_of_riskregression(case):
    data = competing_cohort()
    data["time"] -= np.arange(1, 241) / 1000 * (not case["tied"])
    fit = js.cause_specific(
        f"{OUTCOME} ~ age + stage", data, terms=TERMS, ties=case["ties"], robust=True
    )
    risk = fit.incidence(data[:3], cause=1, times=TIMES)
    difference = fit.standardise(data, {"treated": [0, 1]}, cause=1).difference(TIMES)
    close(fit.coef, case["coef"], 1e-7)
    if case["tied"] and case["ties"] == "efron":  # it takes Efron's increments for probabilities
        assert np.all(risk.estimate < case["risk"])
        return
    close(risk.estimate, case["risk"], 1e-7)
    close(difference.estimate[0], case["difference"], 1e-6)
    if not case["tied"]:  # its derivative is that of exp(-H), although its estimate is a product
        close(risk.se, case["se"], 0.03)
        close(difference.se[0], case["difference_se"], 0.03)


def test_robust_errors_are_the_jackknifes():
    data = competing_cohort().assign(unit=lambda d: d["family"] % 9)
    formula = "Surv(entry, time, cause, censored=0) ~ age + treated"

    def figures(weights, name="estimate"):
        fit = js.cause_specific(formula, data, terms={1: TERMS[1]}, weights=weights, cluster="unit")
        adjusted = fit.standardise(data, {"treated": [0, 1]}, cause=2)
        curves = (
            fit.incidence(data[:2], 2, TIMES),
            fit.survival(data[:1], [10]),
            adjusted.ratio([10]),
        )
        means = fit.time_lost(data[:2], 1, 20.5), adjusted.compare_time_lost(20.5)
        return np.concatenate(
            [*(getattr(c, name).ravel() for c in curves), *(m[name] for m in means)]
        )

    close(figures(data["w"], "se"), jackknife(figures, data["w"], data["unit"], 1e-4), 1e-5)


def test_model_based_errors_count_every_coefficient_and_increment():
    data = competing_cohort()
    fit = js.cause_specific(f"{OUTCOME} ~ age + treated", data, ties="breslow")
    x, times = data[["age", "treated"]].to_numpy() - [60, 1], np.arange(1, 21)
    at_risk = data["time"].to_numpy() >= times[:, None]
    events = np.array(
        [(data["time"].to_numpy() == times[:, None]) @ (1 * (data["cause"] == k)) for k in fit.fits]
    )

    def risk(beta, events):
        hazard = events / (np.exp(beta.reshape(3, 2) @ x.T) @ at_risk.T)
        return np.cumprod(np.r_[1, 1 - hazard.sum(axis=0)[:-1]]) @ hazard[1]

    beta = fit.coef.to_numpy()
    by_beta = np.array([risk(beta + 1e-20j * move, events).imag / 1e-20 for move in np.eye(6)])
    moves = np.eye(events.size).reshape(-1, *events.shape)
    by_event = np.array([risk(beta, events + 1e-20j * move).imag / 1e-20 for move in moves])
    found = fit.incidence({"age": [60], "treated": [1]}, 2, [20])
    close(found.estimate, risk(beta, events))
    close(found.se**2, by_beta @ fit.cov.to_numpy() @ by_beta + by_event**2 @ events.ravel())


def test_each_fit_is_the_ordinary_cox_fit_to_the_rows_that_it_can_use():
    data = competing_cohort().assign(w=lambda d: d["w"].mask(d.index < 20))
    fit = js.cause_specific(f"{OUTCOME} ~ age + cluster(family)", data, terms={2: "w + stage"})
    assert list(fit.fits) == [1, 2, 3] and (fit.n, fit.n_dropped) == (240, 0)
    assert "fit of 2 alone, for missing values: 20 (w)" in repr(fit)
    influence = []
    for cause, terms in ((1, "age"), (2, "w + stage"), (3, "age")):
        alone = js.cox(f"Surv(time, cause == {cause}) ~ {terms}", data, cluster="family")
        assert (fit.fits[cause].n, fit.fits[cause].n_dropped) == (alone.n, alone.n_dropped)
        close(fit.fits[cause].summary(), alone.summary(), 1e-7)
        close(fit.fits[cause].test_ph(), alone.test_ph(), 1e-7)
        influence.append(alone.residuals("dfbeta").groupby(data["family"]).sum())
    close(fit.cov, np.hstack(influence).T @ np.hstack(influence), 1e-6)
    table = fit.report(crude=True, per={"age": 10}, labels={"w": "Weight"}).to_frame()
    assert table["cause"].tolist() == [1, 2, 2, 2, 2, 3] and table["label"][1] == "Weight"
    close(fit.hazard_ratio("age", per=10).to_frame()["estimate"], table["estimate"][[0, 5]])
    close(fit.hazard_ratio("w", cause=2).to_frame()["lower"], table["lower"][1])
    assert fit.bootstrap(3).replicates.shape == (3, 5)


@given(frames)
def test_risks_add_to_one_even_for_an_extreme_patient(frame):
    fit = js.cause_specific("Surv(s, t, c, censored=0) ~ x", with_causes(frame))
    patients, times = {"x": [0, 25, -25, np.nan]}, [0, 2, 5, 9]
    parts = [fit.survival(patients, times), *(fit.incidence(patients, k, times) for k in fit.fits)]
    close(sum(part.estimate[:3] for part in parts), np.ones((3, 4)))
    assert all(
        np.isnan(part.estimate[3]).all() and np.isfinite(part.se[:3]).all() for part in parts
    )


def test_with_one_cause_and_no_covariate_it_is_kaplan_meier():
    data, formula = competing_cohort(), "Surv(time, event) ~ strata(site)"
    found = js.cause_specific(formula, data, ties="breslow", robust=True).incidence(times=TIMES)
    expected = js.kaplan_meier(formula, data).distribution(TIMES)
    close([found.estimate, found.se], [expected.estimate, expected.se], 1e-8)
    close(
        js.cause_specific("Surv(time, event) ~ age", data).coef,
        js.cox("Surv(time, event) ~ age", data).coef,
    )


def test_a_cause_with_no_event_in_a_group_is_marked_infinite():
    data = competing_cohort().assign(rare=lambda d: (d["cause"] != 3) & (d["age"] > 65))
    with pytest.warns(js.ConvergenceWarning, match=r"rare \[3\]"):
        fit = js.cause_specific(f"{OUTCOME} ~ rare", data)
    assert fit.fits[3].infinite == ("rare",) and fit.fits[1].converged
    with pytest.warns(js.ConvergenceWarning):
        assert fit.incidence({"rare": [True]}, 3, [25]).estimate < 1e-6


def test_it_takes_arrays_and_saves_and_pickles(tmp_path):
    data = competing_cohort()
    outcome, x = js.Surv(data["time"], data["cause"], censored=0), data[["age", "w"]].to_numpy()
    fit = js.cause_specific(outcome, x, strata=data["site"].to_numpy())
    fit.save(tmp_path / "fit.jsurv", exact=True)
    expected = js.cause_specific(f"{OUTCOME} ~ age + w + strata(site)", data).incidence(data[:2], 2)
    for other in (fit, js.load(tmp_path / "fit.jsurv"), pickle.loads(pickle.dumps(fit))):
        close(other.incidence(x[:2], 2, strata=data["site"][:2].to_numpy()).upper, expected.upper)
    robust = js.cause_specific(outcome, x, robust=True)
    robust.save(tmp_path / "fit.jsurv", exact=True)
    close(*(f.incidence(x[:1], 1, [9]).se for f in (js.load(tmp_path / "fit.jsurv"), robust)))
