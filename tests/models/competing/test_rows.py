"""Whose rows they are, which state they are in, and which fits may use them."""

import pickle
import zipfile

import numpy as np
import pandas as pd
import pytest

import jaxsurv as js
from tests.support import HERE, close, competing_cohort, jackknife, split_follow_up, state_histories

RISKS, MOVES = "Surv(time, cause, censored=0)", "Surv(start, stop, to, censored='none')"
WHO, TIMES = {"subject": "id", "state": "now"}, [3, 10, 25]


def without_recovery():
    """Everyone starts well. `grade` is known only once ill."""
    data = state_histories()
    data = data[data.groupby("id")["now"].transform("first") == "well"]
    data = data[data.groupby("id").cumcount() < 2].replace({"to": {"well": "none"}})
    return data.assign(grade=(data["id"] % 3).where(data["now"] == "ill"))


def halved(data):
    middle = (data["start"] + data["stop"]) / 2
    return pd.concat([data.assign(start=middle), data.assign(stop=middle, to="none")])


@pytest.mark.parametrize(
    ("common", "terms"),
    [
        ("x", {("ill", "dead"): "x + grade"}),
        ("x + grade", {("well", "ill"): "x", ("well", "dead"): "x"}),
    ],
)
def test_a_column_that_is_blank_where_no_transition_reads_it_changes_nothing(common, terms):
    def figures(data):
        fit = js.multistate(
            f"{MOVES} ~ {common}", data, **WHO, terms=terms, shared="x", weights="w"
        )
        curves = fit.probability({"x": [0], "grade": [2]}, "dead", TIMES)
        first = data.query("start == 0")
        average = fit.standardise(first, {"grade": [2]}, state="dead").probability(TIMES)
        parts = fit.coef, fit.cov, curves.upper, average.upper, [fit.n, fit.n_dropped]
        return np.concatenate([np.ravel(part) for part in parts])

    data = without_recovery()
    close(figures(data), figures(data.fillna({"grade": 0})), 1e-7)


def test_a_gap_counts_only_where_a_prediction_passes_through_it():
    data, terms = without_recovery(), {("ill", "dead"): "grade"}
    fit, rows = js.multistate(f"{MOVES} ~ x", data, **WHO, terms=terms), data.drop_duplicates("now")
    close(np.isnan(fit.probability(rows, "dead", [9]).estimate), [[True], [False]])
    filled = fit.probability(rows.fillna(1), "well", [9])
    close(fit.probability(rows, "well", [9]).upper, filled.upper)
    with pytest.raises(js.DataError, match=r"Every row in the state 'well'.*`settings`"):
        fit.standardise(data.drop_duplicates("id", keep="last"), state="dead")


def test_a_transition_or_cause_does_not_vanish_with_its_missing_values():
    with pytest.raises(js.DataError, match=r"well → ill has a missing value \(`grade`\).*`terms="):
        js.multistate(f"{MOVES} ~ grade", without_recovery(), **WHO)
    data = competing_cohort().assign(age=lambda d: d["age"].mask(d["cause"] == 3))
    with pytest.raises(js.DataError, match="ends in 3 has a missing value"):
        js.cause_specific(f"{RISKS} ~ age", data)


def test_with_other_rows_for_each_cause_errors_are_the_jackknifes():
    data = competing_cohort().assign(site=lambda d: d["family"] % 6)
    gaps = data.assign(age=data["age"].mask(data.index < 30), treated=data["treated"][20:200])

    def figures(weights, name="estimate"):
        options = {"terms": {2: "treated"}, "weights": weights, "cluster": "site"}
        fit = js.cause_specific(f"{RISKS} ~ age", gaps, **options)
        assert (fit.n, fit.n_dropped, fit.fits[1].n, fit.fits[2].n) == (220, 20, 210, 180)
        return getattr(fit.incidence(data[:2], 1, TIMES), name)

    close(figures(data["w"], "se"), jackknife(figures, data["w"], data["site"], 1e-4), 1e-5)
    smaller, larger = (
        js.cause_specific(f"{RISKS} ~ 1", gaps, terms={2: terms}) for terms in ("1", "treated")
    )
    with pytest.raises(js.DataError, match="different rows"):
        js.compare(smaller, larger)


def test_each_new_row_starts_in_the_state_that_it_names(tmp_path):
    data, rows = state_histories(), {"x": [0.5] * 4, "now": ["ill", "well", "dead", None]}
    fit = js.multistate(f"{MOVES} ~ x", data, **WHO)
    ill, well = (fit.probability({"x": [0.5]}, "dead", [5], initial=s) for s in ("ill", "well"))
    assert ill.lower > well.estimate
    fit.save(tmp_path / "fit.jsurv", exact=True)
    for own in (fit, js.load(tmp_path / "fit.jsurv"), pickle.loads(pickle.dumps(fit))):
        found = own.probability(rows, "dead", [5])
        close(found.upper[:, 0], [ill.upper.item(), well.upper.item(), 1, np.nan])
        close(own.probability(rows, "dead", [5], initial="ill").estimate, ill.estimate.item())
        both = own.standardise({"x": [0.5]}, {"now": ["ill", "well"]}, state="dead")
        close(both.probability([5]).estimate, found.estimate[:2])
        for call in (own.probability, own.standardise):
            with pytest.raises(js.DataError, match=r"start in several states.*`initial`.*`now`"):
                call({"x": [0.5]}, state="dead")
    with pytest.raises(js.DataError, match="`now` must be one of"):
        fit.probability({"x": [0], "now": ["sick"]}, "dead")


def test_averaged_over_first_states_it_is_the_state_occupation():
    data = state_histories()
    fit, plain = (f(f"{MOVES} ~ 1", data, **WHO) for f in (js.multistate, js.state_occupation))
    found = fit.standardise(data.query("start == 0"), state="ill").probability(TIMES)
    expected = plain.probability("ill", TIMES)
    close([found.estimate, found.se], [expected.estimate, expected.se], 1e-8)


@pytest.mark.parametrize("model", [js.state_occupation, js.multistate])
def test_states_follow_from_the_row_before_however_follow_up_is_split(model):
    def figures(data, **options):
        fit = model(f"{MOVES} ~ arm", data, subject="id", weights="w", **options)
        rows = {} if model is js.state_occupation else {"newdata": {"arm": [0, 1]}}
        curves = fit.probability(state="ill", times=TIMES, **rows)
        return curves.estimate, curves.se

    data = without_recovery()
    close(figures(halved(data)), figures(data, state="now"), 1e-7)
    # A row that is dropped for its covariate still moves its subject on.
    gaps = data.assign(arm=data["arm"].mask((data["id"] % 5 == 0) & (data["start"] == 0)))
    close(figures(gaps), figures(gaps, state="now"), 1e-7)
    unknown = data.assign(stop=data["stop"].mask(gaps["arm"].isna()))
    with pytest.raises(js.DataError, match="rows after them is unknown"), pytest.warns(UserWarning):
        figures(unknown)


def test_rows_that_look_chained_or_split_need_their_subject():
    chained = without_recovery().assign(
        start=lambda d: d["start"] * (1 + d["id"] / 999),
        stop=lambda d: d["stop"] * (1 + d["id"] / 999),
    )
    split = halved(chained.query("start == 0"))
    for data in (chained, split):
        for model in (js.state_occupation, js.multistate, js.cumulative_incidence):
            with pytest.raises(js.DataError, match="`subject`"):
                model(f"{MOVES} ~ 1", data)
        with pytest.raises(js.DataError, match="`subject`"):
            js.pseudo_values(f"{MOVES} ~ 1", data, times=5)
        outcome = js.Surv(data["start"], data["stop"], data["to"] != "none")
        with pytest.warns(UserWarning, match="id as `cluster`"):
            assert np.isnan(js.metrics.concordance(outcome, data["x"])["se"])
    for model in (js.cumulative_incidence, js.cause_specific):
        with pytest.raises(js.DataError, match=r"rows after an event.*`multistate`"):
            model(f"{MOVES} ~ 1", chained, subject="id")
    with pytest.raises(js.DataError, match="Nothing follows a `terminal` event"):
        js.mean_count(f"{MOVES} ~ 1", chained, subject="id", terminal="ill")


def test_with_subjects_splitting_changes_no_cause_specific_result():
    def figures(data, **options):
        formula = "Surv(entry, time, cause, censored=0) ~ age"
        fit = js.cause_specific(formula, data, robust=True, **options)
        return np.r_[fit.cov.to_numpy().ravel(), fit.incidence({"age": [60]}, 1, TIMES).upper[0]]

    data = competing_cohort()
    pieces = split_follow_up(data, [4, 12.5], "entry", "time", "cause")
    close(figures(pieces, subject="subject"), figures(data), 1e-7)


def test_errors_need_enough_clusters_in_each_group_and_transition():
    data = competing_cohort().assign(unit=lambda d: d["family"] % 2 + 2 * d["treated"])
    with pytest.raises(js.DataError, match="0, 1 has under 4 clusters"):
        js.cumulative_incidence(f"{RISKS} ~ treated", data, cluster="unit")
    with pytest.raises(js.DataError, match="at least 4 clusters"):
        js.metrics.auc(
            js.Surv(data["time"], data["event"]), data["age"], [9], cluster=data["treated"]
        )
    rows = without_recovery()
    wards = np.where(rows["now"] == "ill", rows["id"] % 2, rows["id"])
    with pytest.raises(js.DataError, match="at risk of ill → dead have too few clusters"):
        js.multistate(f"{MOVES} ~ x", rows, **WHO, cluster=wards)


@pytest.mark.parametrize("model", [js.cause_specific, js.fine_gray])
def test_no_result_follows_the_scale_of_the_weights(model):
    def figures(scale):
        options = {"cause": 2} if model is js.fine_gray else {}
        fit = model(f"{RISKS} ~ age + treated", data, weights=data["w"] * scale, **options)
        assert np.isnan([fit.aic, fit.bic]).all() and "AIC" not in repr(fit)
        tested = fit if model is js.fine_gray else fit.fits[2]
        curves = fit.incidence(data[:2], cause=2, times=TIMES)
        parts = fit.se, fit.tests["p"], tested.test_ph()["p"], curves.upper
        return np.concatenate([np.ravel(part) for part in parts])

    data = competing_cohort()
    close(figures(1000), figures(0.001), 1e-6)


def test_fine_gray_has_no_likelihood_and_pools_the_censoring_of_small_strata():
    data = competing_cohort()
    fit = js.fine_gray(f"{RISKS} ~ age + strata(family)", data, cause=1)
    assert np.isnan([fit.aic, fit.bic, fit.tests["p"]["likelihood_ratio"]]).all()
    assert not any(word in repr(fit) for word in ("AIC", "BIC", "ikelihood"))
    together = js.fine_gray(f"{RISKS} ~ age + strata(family)", data, cause=1, censoring=False)
    close(fit.summary(), together.summary())


def test_time_lost_is_unknown_past_a_groups_follow_up():
    data = {"time": [1, 2, 3, 1, 9, 9], "cause": [1, 2, 0, 1, 0, 0], "g": list("aaabbb")}
    with pytest.warns(UserWarning, match="group a ends at 3"):
        lost = js.cumulative_incidence(f"{RISKS} ~ g", data).time_lost(1, 7)
    close(lost["estimate"], [np.nan, 2])


@pytest.mark.parametrize("model", [js.state_occupation, js.multistate])
def test_a_file_names_no_subject_with_a_gap(model, tmp_path):
    data = state_histories().assign(id=lambda d: "MARK" + d["id"].astype(str))
    data = data[data.groupby("id").cumcount() != 1]
    fit = model(f"{MOVES} ~ arm", data, **WHO)
    fit.save(tmp_path / "fit.jsurv")
    assert "gap in follow-up" in repr(fit)
    with zipfile.ZipFile(tmp_path / "fit.jsurv") as file:
        assert not any(b"MARK" in file.read(name) for name in file.namelist())


def test_a_file_without_the_state_column_refuses_rows_in_another_state():
    fit, row = js.load(HERE / "saved" / "v2" / "multistate.jsurv"), {"x": [0], "arm": [1]}
    with pytest.raises(js.DataError, match=r"`now` seems to name each row's state.*`initial`"):
        fit.probability(row | {"now": ["ill"]}, "dead")
    found = fit.probability(row | {"now": ["well"]}, "dead", TIMES)
    close(found.estimate, fit.probability(row, "dead", TIMES, initial="well").estimate)


def test_pooling_counts_each_causes_own_events_and_compares_its_knots(tmp_path):
    copies = [competing_cohort().assign(age=lambda d, k=k: d["age"] + k * d["w"]) for k in range(3)]
    for at, data in enumerate(copies):
        js.cause_specific(f"{RISKS} ~ age", data).save(tmp_path / f"{at}.jsurv")
    found = js.pool(js.load(tmp_path / f"{at}.jsurv") for at in range(3)).summary()
    for cause in (1, 3):
        alone = js.pool(js.cox(f"Surv(time, cause == {cause}) ~ age", data) for data in copies)
        close(found.loc[f"age [{cause}]"], alone.summary().loc["age"], 1e-6)
    with pytest.raises(js.DataError, match="other knots"):
        js.pool(js.cause_specific(f"{RISKS} ~ 1", d, terms={2: "ns(age, df=2)"}) for d in copies)
