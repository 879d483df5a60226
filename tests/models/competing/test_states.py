import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from hypothesis import given

import jaxsurv as js
from tests.support import case_id, close, frames, jackknife, r_answers, state_histories, with_causes

R = r_answers("competing")
TIMES, OUTCOME = [3, 10, 25], "Surv(start, stop, to, censored='none')"
WHO = {"subject": "id", "state": "now"}


@pytest.mark.parametrize("case", R["occupation"], ids=case_id)
def test_state_probabilities_are_those_of_survfit(case):
    weights = "w" if case["weights"] else None
    fit = js.state_occupation(f"{OUTCOME} ~ arm", state_histories(), **WHO, weights=weights)
    assert fit.states == case["states"]
    for name in ("estimate", "se", "lower"):
        found = [getattr(fit.probability(state, TIMES), name).ravel() for state in fit.states]
        close(np.transpose(found), case[name], 1e-8)
    # With several first states, R starts its clock at the first move.
    stays = [fit.time_in_state(state, 25) - fit.time_in_state(state, 1) for state in fit.states]
    close(pd.concat(stays)["estimate"], case["time"])
    close(np.nan_to_num(sum(fit.probability(s, range(45)).estimate for s in fit.states), nan=1), 1)


@pytest.mark.parametrize("late", [False, True])
def test_errors_are_the_jackknifes_with_clusters_gaps_and_late_entry(late):
    data = state_histories().query("id <= 60").drop(index=[7, 30])
    data = data.assign(
        site=data["id"] % 7,
        start=np.maximum(data["start"], late * (data["id"] % 4) / 2 - 0.6).clip(0),
    )

    def figures(weights, name="estimate"):
        fit = js.state_occupation(f"{OUTCOME} ~ 1", data, **WHO, weights=weights, cluster="site")
        curve = getattr(fit.probability("ill", [0.95, *TIMES]), name)[0]
        return np.r_[curve, fit.time_in_state("well", 20.5)[name]]

    close(figures(data["w"], "se"), jackknife(figures, data["w"], data["site"]), 1e-6)


@given(frames)
def test_competing_risks_are_states_that_nobody_leaves(frame):
    frame, formula = with_causes(frame), "Surv(t, c, censored=0) ~ z"
    states, risks = (
        f(formula, frame, counts="k") for f in (js.state_occupation, js.cumulative_incidence)
    )
    for cause in risks.causes:
        found, expected = states.probability(cause, range(13)), risks.incidence(cause, range(13))
        close([found.estimate, found.se], [expected.estimate, expected.se], 1e-7, 1e-8)
        close(states.time_in_state(cause, 5), risks.time_lost(cause, 5), 1e-7)


@pytest.mark.parametrize("model", [js.state_occupation, js.multistate])
def test_impossible_histories_are_reported_by_subject(model):
    rows = [
        ("fine", 0, 2, "well", "ill"), ("fine", 2, 5, "ill", "dead"),
        ("overlap", 0, 3, "well", "none"), ("overlap", 2, 5, "well", "ill"),
        ("jump", 0, 3, "well", "none"), ("jump", 3, 5, "ill", "well"),
        ("risen", 0, 3, "well", "dead"), ("risen", 4, 5, "well", "none"),
    ]  # fmt: skip
    data = pd.DataFrame(rows, columns=["id", "start", "stop", "now", "to"])
    message = r"overlap in time: 1 \(overlap\).*ended in: 1 \(jump\).*nobody leaves: 1 \(risen\)"
    with pytest.raises(js.DataError, match=message):
        model(f"{OUTCOME} ~ 1", data, **WHO)
    with pytest.raises(js.DataError, match="Pass `subject`"):
        model(f"{OUTCOME} ~ 1", data, state="now")


def test_occupation_prints_draws_and_saves(tmp_path):
    data = state_histories()
    fit = js.state_occupation(f"{OUTCOME} ~ 1", data, **WHO)
    assert fit.transitions.loc["ill", "well"] == len(data.query("now == 'ill' and to == 'well'"))
    fit.save(tmp_path / "fit.jsurv", exact=True)
    assert repr(js.load(tmp_path / "fit.jsurv")) == repr(fit) and "ill → well" in repr(fit)
    close(fit.plot().lines[0].get_ydata()[0], (data.query("start == 0")["now"] == "ill").mean())
    close(fit.plot(stacked=True).collections[-1].get_paths()[0].vertices[:, 1].max(), 1)
    plt.close("all")


def test_a_mean_count_is_nelson_aalens_with_robust_errors():
    fit = js.mean_count("Surv(start, stop, to == 'ill') ~ 1", state_histories(), subject="id")
    close([fit.count(TIMES).estimate[0], fit.count(TIMES).se[0]], list(R["recurrent"].values()))
    with pytest.raises(js.DataError, match="their `subject`"):
        js.mean_count("Surv(start, stop, to == 'ill') ~ 1", state_histories())
    with pytest.raises(js.DataError, match="as `terminal`"):
        js.mean_count(f"{OUTCOME} ~ 1", state_histories(), subject="id")


def test_when_death_ends_the_process_the_mean_count_is_the_average_of_complete_histories(tmp_path):
    data, options = state_histories(), {"subject": "id", "cause": "ill", "terminal": "dead"}
    fit = js.mean_count(f"{OUTCOME} ~ arm", data, **options)
    # Nobody is censored before time 12.
    counts = (
        data.assign(n=(data["to"] == "ill") & (data["stop"] <= 11))
        .groupby(["arm", "id"])["n"]
        .sum()
    )
    by_arm, found = counts.groupby("arm"), fit.count([11])
    close(found.estimate[:, 0], by_arm.mean())
    close(found.se[:, 0], by_arm.std(ddof=0) / np.sqrt(by_arm.size()))
    close(
        fit.compare(11)["estimate"], [by_arm.mean().diff()[1], by_arm.mean()[1] / by_arm.mean()[0]]
    )
    few = data.query("id <= 25")

    def late(weights):
        return js.mean_count(f"{OUTCOME} ~ 1", few, **options, weights=weights).count([30])

    close(late(few["w"]).se, jackknife(lambda w: late(w).estimate, few["w"], few["id"]), 1e-6)
    fit.save(tmp_path / "fit.jsurv", exact=True)
    assert repr(js.load(tmp_path / "fit.jsurv")) == repr(fit)
    close(fit.plot().lines[0].get_ydata()[-1], fit.to_frame().query("group == 0")["estimate"].max())
    plt.close("all")


SHARED = {"arm": [("ill", "dead"), ("well", "dead")]}


def fitted(name, data=None, **options):
    shared = SHARED if name == "shared" else None
    data = state_histories() if data is None else data
    return js.multistate(f"{OUTCOME} ~ x + arm", data, **WHO, shared=shared, **options)


@pytest.mark.parametrize("name", ["apart", "shared"])
def test_multistate_fits_are_those_of_coxph(name):
    case, fit = R["multistate"][name], fitted(name, robust=True)
    place = np.zeros(len(fit.coef), int)
    for own, code in zip(np.transpose(case["map"]) - 1, case["transitions"], strict=True):
        key = tuple(case["states"][int(at) - 1] for at in code.split(":"))
        close(fit.fits[key].coef, np.array(case["coef"])[own], 1e-7)
        close(fit.fits[key].cov, np.array(case["var"])[np.ix_(own, own)], 1e-6)
        place[fit._columns[list(fit.fits).index(key)]] = own
    close(fit.cov, np.array(case["var"])[np.ix_(place, place)], 1e-6)
    close(fit.model_cov, np.array(case["naive"])[np.ix_(place, place)], 1e-6)
    close(fit.loglik, case["loglik"])
    plain, patients = fitted(name, ties="breslow"), {"x": [-0.5, 0.5], "arm": 1, "now": "well"}
    close(plain.probability(patients, "ill", TIMES).estimate.T, case["ill"], 1e-7)
    close(
        sum(plain.probability(patients, state, TIMES).estimate for state in fit.states),
        np.ones((2, 3)),
    )


def test_errors_of_predictions_are_near_mstates():
    data = state_histories()
    data[["start", "stop"]] = data[["start", "stop"]].mul(1 - data["id"] / 1e4, axis=0)
    fit = js.multistate(f"{OUTCOME} ~ x", data, **WHO, ties="breslow")
    found = fit.probability({"x": [0.5]}, "ill", TIMES, initial="well")
    close(found.estimate[0], R["mstate"]["pstate1"], 1e-7)
    close(found.se[0], R["mstate"]["se1"], 0.06)


def test_robust_errors_of_predictions_are_the_jackknifes():
    data = state_histories().assign(site=lambda d: d["id"] % 10)
    patient, first = {"x": [0.3], "arm": [0], "now": ["well"]}, data.query("start == 0")

    def figures(weights, name="estimate"):
        fit = fitted("shared", data, weights=weights, cluster="site")
        curve = fit.probability(patient, "well", [10, 25], initial="ill", given=4)
        adjusted = fit.standardise(first, {"arm": [0, 1]}, state="ill")
        stays = fit.time_in_state(patient, "ill", 20.5), adjusted.time_in_state(20.5)
        curves = (getattr(own, name)[0] for own in (curve, adjusted.difference([10])))
        return np.concatenate([*curves, *(own[name] for own in stays)])

    close(figures(data["w"], "se"), jackknife(figures, data["w"], data["site"], 1e-4), 1e-5)


@pytest.mark.parametrize("ties", ["efron", "breslow"])
def test_without_covariates_it_is_aalen_johansen(ties):
    data = state_histories()
    data = data[data["id"].isin(data.query("start == 0 and now == 'well'")["id"])]
    fit, plain = (
        js.multistate(f"{OUTCOME} ~ 1", data, **WHO, ties=ties, robust=True),
        js.state_occupation(f"{OUTCOME} ~ 1", data, **WHO),
    )
    found, expected = fit.probability(state="ill", times=TIMES), plain.probability("ill", TIMES)
    close([found.estimate, found.se], [expected.estimate, expected.se], 1e-8)
    close(fit.time_in_state(state="ill", tau=20), plain.time_in_state("ill", 20), 1e-8)


def test_a_shared_fit_reports_compares_saves_and_refuses_to_be_refitted_in_part(tmp_path):
    fit, apart, key = fitted("shared"), fitted("apart"), ("ill", "dead")
    table = fit.hazard_ratio("arm").to_frame().set_index("transition")["estimate"]
    close(table[["ill → dead", "well → dead"]], np.exp(fit.coef["arm [ill → dead, well → dead]"]))
    events = fit.report().to_frame().query("variable == 'x'")["events"]
    assert events.tolist() == [own.n_events for own in apart.fits.values()]
    assert js.compare(fit, apart).df == 1 and "Transition: ill → dead" in repr(fit.report())
    fit.save(tmp_path / "fit.jsurv", exact=True)
    expected = fit.probability({"x": [0], "arm": [1], "now": ["ill"]}, "dead")
    for other in (js.load(tmp_path / "fit.jsurv"), pickle.loads(pickle.dumps(fit))):
        close(
            other.probability({"x": [0], "arm": [1], "now": ["ill"]}, "dead").upper, expected.upper
        )
        assert repr(other) == repr(fit)
    for call, message in (
        (fit.fits[key].test_ph, "shares coefficients"),
        (lambda: fit.report(transition=("dead", "ill")), "must be one of"),
        (
            lambda: fitted("apart", terms={key: "x"}).hazard_ratio("arm", transition=key),
            "no variable",
        ),
        (lambda: js.multistate(f"{OUTCOME} ~ x", state_histories(), **WHO, shared="z"), "no term"),
    ):
        with pytest.raises(js.DataError, match=message):
            call()
