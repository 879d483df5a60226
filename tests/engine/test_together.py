"""Problems that are solved together, each against its own ordinary fit."""

import numpy as np
import pandas as pd
import pytest

import jaxsurv as js
from jaxsurv.engine import together
from jaxsurv.engine.protocols import Points
from jaxsurv.fitting import profile, resamples
from jaxsurv.fitting.bootstrap import resample
from tests.support import close, leaving

FORMULA = "Surv(t, e) ~ a + b + c"


@pytest.fixture(scope="module")
def data():
    rng, n = np.random.default_rng(0), 14_000
    d = pd.DataFrame({"a": rng.normal(size=n), "b": rng.integers(2, size=n), "c": rng.random(n)})
    death = rng.exponential(400 * np.exp(-0.5 * d.a - 0.3 * d.b))
    return d.assign(
        t=np.ceil(np.minimum(death, 900)),
        exact=np.minimum(death, 900),
        e=death < 900,
        s=np.floor(np.minimum(death, 900) * rng.random(n) / 2),
        cause=np.where(death < 900, rng.integers(1, 3, n), 0),
        w=rng.uniform(0.5, 30, n),
        copies=rng.integers(1, 4, n),
        family=rng.integers(4000, size=n),
        site=rng.integers(3, size=n),
    )


def refuse(*_):
    raise AssertionError("This problem should have settled with the others.")


def test_a_problem_without_a_minimum_is_marked_and_left_where_it_started():
    def evaluate(theta, which):
        gradient = np.exp(theta) - np.array([[2.0], [0.0], [np.nan]])[which]
        return Points(theta, np.zeros(len(theta)), gradient)

    found = together.solve(evaluate, np.zeros((3, 1)), [np.eye(1)] * 3, np.array(1e-9))
    assert found.settled.tolist() == [True, False, False]
    close(found.theta[:, 0], [np.log(2), 0, 0], 0, 1e-9)


MODELS = {
    "plain": lambda d, **more: js.cox(FORMULA, d, **more),
    "weighted": lambda d, **more: js.cox(FORMULA, d, weights="w", cluster="family", **more),
    "counted": lambda d, counts="copies": js.cox(FORMULA, d, counts=counts),
    "late": lambda d, **more: js.cox("Surv(s, t, e) ~ a + b + strata(site)", d, **more),
    "untied": lambda d, **more: js.cox("Surv(exact, e) ~ a + b + offset(c)", d, **more),
    "breslow": lambda d, **more: js.cox(FORMULA, d, ties="breslow", **more),
    "ridge": lambda d, **more: js.cox(FORMULA, d, penalty=500, **more),
    "weibull": lambda d, **more: js.parametric(FORMULA, d, **more),
    "fine-gray": lambda d, **more: js.fine_gray(
        "Surv(t, cause, censored=0) ~ a + b", d, cause=1, **more
    ),
}


@pytest.mark.parametrize("model", leaving(MODELS, *list(MODELS)[2:]))
def test_a_large_cohorts_replicates_are_the_fits_to_their_counts(model, data, monkeypatch):
    fit = MODELS[model](data)
    monkeypatch.setattr(resamples.Resamples, "_by_newton", refuse)
    replicates, rng = fit.bootstrap(22, seed=4).replicates, np.random.default_rng(4)
    counts = [resample(fit._task().sample, rng) for _ in range(22)]
    for at in (0, 19, 21):
        alone = MODELS[model](data, counts=counts[at])
        close((replicates.iloc[at] - alone.coef) / fit.se, 0, 0, 1e-4)


@pytest.mark.parametrize("cluster", [None, "family"])
def test_a_resample_that_lacks_a_rare_level_fails_however_large_the_cohort(data, cluster):
    members = data.family.isin([7, 8]) if cluster else data.index == data.query("t == 99").index[0]
    fit = js.cox(FORMULA + " + rare", data.assign(rare=1 * members), cluster=cluster)
    with pytest.warns(js.ConvergenceWarning, match="no finite estimate"):
        failed = fit.bootstrap(40, seed=1).replicates["rare"].isna()
    rng = np.random.default_rng(1)
    absent = np.array([not resample(fit._task().sample, rng)[members].any() for _ in range(40)])
    assert absent.any() and failed[absent].all() and not failed.all()


@pytest.mark.parametrize(
    "model", leaving(["plain", "counted", "ridge", "weibull"], "ridge", "weibull")
)
def test_profile_limits_are_those_of_a_search(model, data, monkeypatch):
    fit = MODELS[model](data.assign(c=data.c + 50))
    with monkeypatch.context() as patch:
        patch.setattr(profile, "_by_search", refuse)
        found = fit.profile_intervals(level=0.99)
    monkeypatch.setattr(profile, "_together", lambda *_: np.nan)
    close((found - fit.profile_intervals(level=0.99)).div(fit.se, axis=0), 0, 0, 1e-6)


def test_crude_ratios_are_those_of_separate_fits(data):
    columns = {f"z{k}": np.roll(data.a, k + 1) + data.b for k in range(6)}
    names, d = ["a", "b", *columns], data.assign(**columns)
    table = js.cox(f"Surv(t, e) ~ {' + '.join(names)}", d).report(crude=True).to_frame().dropna()
    alone = pd.concat([js.cox(f"Surv(t, e) ~ {name}", d).summary() for name in names])
    close(table["crude_estimate"], alone["hazard_ratio"], 1e-8)
    close(table["crude_upper"], alone["hazard_ratio_upper"], 1e-8)


@pytest.mark.long
def test_a_narrow_lasso_in_shared_passes_is_the_one_on_the_host(data, monkeypatch):
    def path():
        return js.cox_path(FORMULA + " + w + C(site)", data, folds=3, lambdas=25, weights="copies")

    shared = path()
    monkeypatch.setattr("jaxsurv.models.path.model._NARROW", 0)
    on_host = path()
    assert shared.to_frame()["converged"].all()
    close(shared.coef, on_host.coef, 0, 2e-6)
    close(shared.to_frame()["cv_deviance"], on_host.to_frame()["cv_deviance"], 1e-7)
