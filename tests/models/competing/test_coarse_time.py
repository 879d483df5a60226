"""Follow-up in whole years, so that a large share of those at risk fail together."""

import pickle

import numpy as np
import pandas as pd
import pytest

import jaxsurv as js
from tests.support import close, jackknife

OUTCOME, YEARS, GROUPS = "Surv(year, cause, censored=0)", [1, 3, 5], {"x": [0, 1]}


def yearly(n, seed=0):
    """The first cause has the rate 0.2 or 0.5, by `x`, and the second 0.2."""
    rng = np.random.default_rng(seed)
    x = rng.integers(0, 2, n)
    first, second = rng.exponential(1 / (0.2 + 0.3 * x)), rng.exponential(5, n)
    year, end = np.ceil(np.minimum(first, second)), np.minimum(rng.geometric(0.15, n), 5)
    cause = np.where(year <= end, 1 + (second < first), 0)
    columns = {"year": np.minimum(year, end), "cause": cause, "x": x}
    return pd.DataFrame(columns).assign(w=rng.uniform(0.5, 2, n), site=np.arange(n) % 5)


def true_incidence():
    rate = np.array([[0.2], [0.5]])
    return rate / (rate + 0.2) * -np.expm1(-(rate + 0.2) * YEARS)


@pytest.mark.parametrize("options", [{}, {"weights": "w"}, {"counts": "site"}], ids=str)
@pytest.mark.parametrize("all_fail", [False, True])
def test_without_covariates_risks_and_errors_are_aalen_johansens(options, all_fail):
    data = yearly(400)
    if all_fail:
        data = data.query("year < 5 or cause > 0")
    fit, plain = (
        model(f"{OUTCOME} ~ strata(x)", data, **options)
        for model in (js.cause_specific, js.cumulative_incidence)
    )
    for found, expected in (
        (fit.incidence(None, 2, YEARS), plain.incidence(2, YEARS)),
        (fit.survival(None, YEARS), plain.survival(YEARS)),
    ):
        close([found.estimate, found.se], [expected.estimate, expected.se], 1e-8, 1e-7)
    close(fit.time_lost(None, 1, 4.5), plain.time_lost(1, 4.5), 1e-8)
    found = js.multistate(f"{OUTCOME} ~ strata(x)", data, **options).probability(None, 2, YEARS)
    expected = plain.incidence(2, YEARS)
    close([found.estimate, found.se], [expected.estimate, expected.se], 1e-8, 1e-7)


def test_without_covariates_fine_grays_incidence_is_aalen_johansens():
    data = yearly(400)
    found = js.fine_gray(f"{OUTCOME} ~ 1", data, cause=1, weights="w").incidence(None, YEARS)
    expected = js.cumulative_incidence(f"{OUTCOME} ~ 1", data, weights="w").incidence(1, YEARS)
    close(found.estimate, expected.estimate)
    close(found.se, expected.se, 0.002)


def test_each_group_gets_its_true_risk():
    table = yearly(400_000).groupby(["year", "cause", "x"]).size().reset_index(name="n")
    fit = js.cause_specific(f"{OUTCOME} ~ x", table, counts="n")
    close(fit.incidence(GROUPS, 1, YEARS).estimate, true_incidence(), 0, 0.004)
    close(fit.survival(GROUPS, YEARS).estimate, np.exp(-np.outer([0.4, 0.7], YEARS)), 0, 0.004)
    # The subdistribution hazards are only nearly proportional.
    burden = js.fine_gray(f"{OUTCOME} ~ x", table, cause=1, counts="n")
    close(burden.incidence(GROUPS, YEARS).estimate, true_incidence(), 0, 0.015)


def test_model_based_errors_are_near_the_jackknifes():
    table = yearly(400_000).groupby(["year", "cause", "x"]).size().reset_index(name="n")

    def errors(robust):
        fit = js.cause_specific(f"{OUTCOME} ~ x", table, counts="n", robust=robust)
        curves = fit.incidence(GROUPS, 1, YEARS), fit.survival(GROUPS, YEARS)
        gap = fit.delta(lambda coef: coef["x [1]"] - coef["x [2]"])
        return np.concatenate([gap["se"], *(own.se.ravel() for own in curves)])

    close(errors(False), errors(True), 0.04)


@pytest.mark.parametrize("model", [js.cause_specific, js.fine_gray])
def test_robust_errors_are_the_jackknifes(model):
    data = yearly(400)
    fitting, asking = ({"cause": 1}, {}) if model is js.fine_gray else ({}, {"cause": 1})

    def figures(weights, name="estimate"):
        fit = model(f"{OUTCOME} ~ x", data, weights=weights, cluster="site", **fitting)
        adjusted = fit.standardise(data, GROUPS, cause=1)
        curves = fit.incidence(GROUPS, times=YEARS, **asking), adjusted.difference(YEARS)
        return np.concatenate([getattr(own, name).ravel() for own in curves])

    # Fine and Gray's errors are linear in the rates of censoring.
    tolerance = 0.02 if model is js.fine_gray else 1e-5
    close(figures(data["w"], "se"), jackknife(figures, data["w"], data["site"], 1e-4), tolerance)


@pytest.mark.parametrize("model", [js.cause_specific, js.fine_gray])
def test_a_saved_fit_predicts_the_same(model, tmp_path):
    data = yearly(400)
    fit = model(f"{OUTCOME} ~ x", data, **({"cause": 1} if model is js.fine_gray else {}))
    fit.save(tmp_path / "fit.jsurv", exact=True)
    expected = fit.incidence(GROUPS, cause=1)
    average = fit.standardise(data, GROUPS, cause=1).incidence(YEARS)
    close(average.estimate, fit.incidence(GROUPS, times=YEARS, cause=1).estimate)
    for other in (js.load(tmp_path / "fit.jsurv"), pickle.loads(pickle.dumps(fit))):
        close(other.incidence(GROUPS, cause=1).upper, expected.upper, 1e-8)
        close(other.standardise(data, GROUPS, cause=1).incidence(YEARS).se, average.se, 0.1)


@pytest.mark.simulation
def test_model_based_intervals_cover():
    covered = []
    for seed in range(500):
        fit = js.cause_specific(f"{OUTCOME} ~ x", yearly(500, seed))
        curves = fit.incidence(GROUPS, 1, YEARS)
        covered.append((curves.lower < true_incidence()) & (true_incidence() < curves.upper))
    close(np.mean(covered, axis=0), 0.95, 0, 0.03)
