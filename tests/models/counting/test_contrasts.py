"""Differences, ratios, influence and `given`, for the estimates without covariates."""

import pickle

import numpy as np
import pandas as pd
import pytest

import jaxsurv as js
from tests.models.counting.estimates import ESTIMATES, MOVES, first_rows, patients
from tests.support import close, visits

TIMES = [2.5, 4, 7]


def results(name, fit):
    estimate = ESTIMATES[name]
    found = [estimate.curves(fit, TIMES), estimate.curves(fit, TIMES, given=2)]
    if name != "count":
        found += [contrast(TIMES, **estimate.which) for contrast in (fit.difference, fit.ratio)]
    if name == "survival":
        found += [fit.distribution(TIMES), fit.cumulative_hazard(TIMES), fit.hazard(TIMES)]
    return found


@pytest.mark.parametrize("name", ESTIMATES)
def test_influence_and_errors_are_derivatives_in_the_weights_of_clusters(name):
    rows = patients(90, late=True).assign(site=lambda d: d["site"] % 5 + 10)

    def found(factor=1.0, site=None):
        weights = rows["w"] * np.where(rows["site"] == site, factor, 1)
        fit = ESTIMATES[name].fit(rows.assign(w=weights), weights="w", cluster="site")
        return results(name, fit)

    moved = {site: (found(1 + 1e-5, site), found(1 - 1e-5, site)) for site in range(10, 15)}
    for at, curves in enumerate(found()):
        slopes = [
            (up[at].estimate - down[at].estimate).ravel() / 2e-5 for up, down in moved.values()
        ]
        close(curves.influence().loc[list(moved)], slopes, 1e-5, 1e-8)
        close(curves.se.ravel(), np.linalg.norm(slopes, axis=0), 1e-5)


@pytest.mark.parametrize("name", ["survival", "incidence", "states"])
def test_whole_contrasts_count_the_clusters_that_groups_share(name):
    estimate = ESTIMATES[name]
    fit = estimate.fit(patients(80, 1, late=True), cluster="site")
    for contrast in (fit.difference, fit.ratio):
        curves = contrast(**estimate.which)
        close(curves.se.ravel(), np.linalg.norm(curves.influence(), axis=0), 1e-6, 1e-7)


def test_contrasts_are_of_risks_with_greenwoods_errors():
    fit = js.kaplan_meier("Surv(weeks, relapse) ~ group", js.datasets.leukemia())
    risks, difference, ratio = (f([3, 10]) for f in (fit.distribution, fit.difference, fit.ratio))
    close(difference.estimate[0], np.diff(risks.estimate, axis=0)[0])
    close(difference.se[0], np.linalg.norm(risks.se, axis=0))
    relative = np.linalg.norm(risks.se[:, 1] / risks.estimate[:, 1])
    close(ratio.upper[0, 1], ratio.estimate[0, 1] * np.exp(1.959963985 * relative))
    assert ratio.estimate[0, 0] == 0 and np.isnan(ratio.upper[0, 0])
    assert ratio.labels.tolist() == ["{1} vs {0}".format(*risks.labels)]
    assert (difference.quantity, ratio.quantity) == ("risk difference", "risk ratio")
    with pytest.raises(js.DataError, match="two or more groups"):
        js.kaplan_meier(js.Surv([1, 2, 3])).difference()


def test_influence_is_labelled_by_row_or_subject():
    rows = first_rows(patients(40)).set_axis(range(139, 99, -1)).assign(k=np.arange(40) % 3 + 1)
    rows.loc[105, "k"] = 0
    formula = "Surv(stop, to != 'none') ~ arm"
    found = js.kaplan_meier(formula, rows, counts="k").survival(TIMES).influence()
    robust = js.kaplan_meier(formula, rows, counts="k", robust=True).survival(TIMES)
    close(np.linalg.norm(found, axis=0), robust.se.ravel())
    assert found.index.equals(rows.index.drop(105)) and not found.loc[139, 1].any()
    named = js.kaplan_meier(formula, rows, counts="k", subject="id").survival(TIMES).influence()
    close(named.loc[rows["id"].drop(105)], found)
    with pytest.raises(js.DataError, match="pickled"):
        pickle.loads(pickle.dumps(robust)).influence()


def test_influence_that_cannot_fit_is_refused(monkeypatch):
    monkeypatch.setattr("jaxsurv.memory.available", lambda: 1e8)
    curves = js.kaplan_meier(js.Surv(np.arange(1, 5001))).survival()
    with pytest.raises(js.DataError, match=r"5,000 units.*fewer `times`"):
        curves.influence()


@pytest.mark.parametrize("name", ESTIMATES)
def test_given_is_a_fit_to_the_follow_up_beyond_it(name):
    estimate, rows = ESTIMATES[name], patients(120, late=True)
    rows = first_rows(rows) if name in ("survival", "incidence") else rows
    beyond = estimate.fit(rows[rows["stop"] > 2].assign(start=lambda d: d["start"].clip(2)))
    whole, conditional = estimate.fit(rows), estimate.fit(rows, given=2)
    expected = estimate.curves(beyond, TIMES)
    for found in (estimate.curves(whole, TIMES, given=2), estimate.curves(conditional, TIMES)):
        close([found.estimate, found.se], [expected.estimate, expected.se])
        assert found.origin.tolist() == [2, 2] and "Given" in repr(found)
    close(estimate.comparison(whole, 7, given=2), estimate.comparison(beyond, 7))
    assert conditional.n_events == beyond.n_events and conditional.plot().lines
    for given in (1e9, "stop", [1, 2], np.nan):
        with pytest.raises(js.DataError, match="`given` must be"):
            estimate.curves(whole, given=given)


@pytest.mark.parametrize("name", ESTIMATES)
def test_a_group_that_ends_before_given_has_no_curve(name):
    estimate, rows = ESTIMATES[name], patients(120)
    fit = estimate.fit(rows[(rows["arm"] == 1) | (rows["stop"] < 3)], given=3)
    assert np.isnan(estimate.curves(fit, [5], extend=True).estimate[:, 0]).tolist() == [True, False]
    assert estimate.comparison(fit)["estimate"].isna().all() and repr(fit) and fit.plot().lines


def test_on_the_age_scale_curves_name_their_origin_and_a_gap_suggests_given():
    outcome = js.Surv([24, 70, 70, 70], [30, 72, 74, 80], [1, 1, 2, 0], censored=0)
    with pytest.warns(UserWarning, match="after time 30 .* `given=`"):
        fit = js.cumulative_incidence(outcome)
    assert "From the first entry, at time 24" in repr(fit.incidence(1, [75]))
    assert "From the first entry, at time 24" in repr(fit)
    close(js.cumulative_incidence(outcome, given=70).incidence(1, [75]).estimate, 1 / 3)


def test_a_settled_curve_does_not_limit_the_horizon_and_areas_extend():
    data = {"t": [1, 2, 3, 1, 5, 9], "c": [1, 0, 2, 1, 2, 0], "g": list("aaabbb")}
    fit = js.cumulative_incidence("Surv(t, c, censored=0) ~ g", data)
    close(fit.time_lost(1)[["estimate", "tau"]], [[8 / 3, 9]] * 2)
    close(fit.time_lost(1, 13, extend=True)["estimate"], [4, 4])
    close(fit.incidence(1).quantiles(0.25)["estimate"], [1, 1])


def test_a_category_that_never_occurs_has_no_incidence():
    rows = first_rows(patients(40))
    rows = rows.assign(to=pd.Categorical(rows["to"], ["none", "ill", "moved", "dead"]))
    fit = js.cumulative_incidence(MOVES, rows)
    curves = fit.incidence("moved", TIMES)
    assert not curves.estimate.any() and not curves.upper.any() and curves.cause == "moved"
    close(
        fit.incidence("dead").se,
        js.cumulative_incidence(MOVES, rows.astype({"to": str})).incidence("dead").se,
    )
    with pytest.raises(js.DataError, match="must be one of"):
        fit.incidence("none")


def test_turnbulls_curves_take_given_and_have_quantiles_where_those_are_determined():
    formula = "Surv(time, event) ~ treated"
    fit, km = js.turnbull(formula, visits()), js.kaplan_meier(formula, visits())
    found, expected = fit.bootstrap(150).survival([20], given=6), km.survival([20], given=6)
    close(found.estimate, expected.estimate, 1e-6)
    close(found.se, expected.se, 0.2)
    close(fit.survival().quantiles(0.4)["estimate"], km.quantiles(0.4)["estimate"])
    fit = js.turnbull(js.Between([0, 4, 4, 8], [2, 6, 6, None]))
    close(fit.survival(interpolate=True).quantiles([0.5, 0.9])["estimate"], [5, np.nan])
    close(fit.quantiles(0.2, given=3), [[4, 6]])
    for call, message in (
        (fit.survival().quantiles, "only within intervals"),
        (lambda: fit.survival(given=5), "open from 4 to 6"),
        (lambda: fit.survival(given=9), "before follow-up ends"),
        (fit.survival([3]).influence, "use `bootstrap`"),
    ):
        with pytest.raises(js.DataError, match=message):
            call()
