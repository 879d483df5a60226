"""From its default start, a fit reaches the highest peak or says that it has not converged."""

import warnings

import numpy as np
import pandas as pd
import pytest

import jaxsurv as js
from jaxsurv.losses.distributions import FAMILIES
from jaxsurv.models.continuous import starts
from tests.support import close

MODELS = [*FAMILIES, "hazard", "odds", "normal", "cure"]


ENTRIES = ["at zero", "late", "at an age"]


def simulated(model, seed, entry):
    rng = np.random.default_rng([MODELS.index(model), seed])
    n, scale = int(rng.choice([150, 400, 1000])), rng.uniform(0.3, 1.5)
    x, z, unit = rng.normal(size=n), rng.integers(2, size=n), rng.exponential(size=n)
    eta = 0.4 * x - 0.5 * z
    q = rng.uniform(-1.2, 1.8)
    noise = {
        "exponential": np.log(unit),
        "lognormal": scale * rng.normal(size=n),
        "loglogistic": scale * rng.logistic(size=n),
        "gamma": np.log(rng.gamma(scale**-2, size=n)),
        "gompertz": np.log(np.log1p(scale * unit * np.exp(eta)) / scale) - eta,
        "gengamma": scale * np.log(q**2 * rng.gamma(q**-2, size=n)) / q,
    }
    like = {"odds": "loglogistic", "normal": "gengamma"}.get(model, model)
    years = 3 * np.exp(eta + noise.get(like, scale * np.log(unit)))
    end = np.quantile(years, 0.999 if model == "cure" else rng.uniform(0.7, 1)) * rng.uniform(
        0.5, 2, n
    )
    years[(rng.random(n) < 0.3) & (model == "cure")] = np.inf
    time = np.minimum(years, end) * (365.25 if seed % 2 else 1)
    d = pd.DataFrame({"time": time, "event": years <= end, "x": x, "z": z})
    if entry == "at zero":
        return d
    d["entry"] = rng.exponential(np.median(time) / 2, n)
    if entry == "at an age":  # nobody is seen in the first part of life
        d["entry"] = rng.uniform(*np.quantile(time, [0.1, 0.5]), n)
    return d[d.entry < d.time]


def fitted(model, d, **options):
    formula = f"Surv({'entry, ' if 'entry' in d else ''}time, event) ~ x + z"
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", js.ConvergenceWarning)
        if model in ("hazard", "odds", "normal"):
            return js.flexible(formula, d, scale=model, **options)
        own = {"cure": "z"} if model == "cure" else {"family": model}
        return js.parametric(formula, d, **own, **options)


def entering_late(seed, n=300):
    """Weibull lives, seen only if they outlast their entry."""
    rng = np.random.default_rng(seed)
    x, z = rng.normal(size=4 * n), rng.integers(2, size=4 * n)
    entry, time = rng.exponential(1.5, 4 * n), 1.6 * rng.weibull(2.5, 4 * n) * np.exp(0.2 * x)
    d = pd.DataFrame({"entry": entry, "time": time, "event": 1, "x": x, "z": z, "rate": 0.1})
    return d[entry < time][:n]


def by_age(seed, n=300):
    """Gompertz lives, followed for ten years from an age between 50 and 75."""
    rng = np.random.default_rng(seed)
    x, z, entry = rng.normal(size=n), rng.integers(2, size=n), rng.uniform(50, 75, n)
    age = np.log(np.exp(0.09 * entry) + 900 * rng.exponential(size=n) * np.exp(-0.3 * x)) / 0.09
    outcome = {"entry": entry, "time": np.minimum(age, entry + 10), "event": age < entry + 10}
    return pd.DataFrame(outcome | {"x": x, "z": z, "rate": 0.005})


@pytest.mark.parametrize("cohort", [entering_late, by_age])
def test_a_spline_with_late_entry_ends_above_its_weibull_and_near_it(cohort):
    for seed in range(6):
        d = cohort(seed)
        spline, weibull = fitted("hazard", d), fitted("weibull", d)
        assert spline.converged and 0 <= spline.loglik - weibull.loglik < 8
        row, (early, late) = {"x": 0, "z": 0}, d.time.quantile([0.2, 0.6])
        curves = [fit.survival(row, [late], given=early).estimate for fit in (spline, weibull)]
        assert abs(curves[0] - curves[1]) < 0.1


@pytest.mark.simulation
@pytest.mark.parametrize("cohort", [entering_late, by_age])
@pytest.mark.parametrize(
    ("simpler", "larger", "shared", "added"),
    [
        ("loglogistic", "odds", {}, {}),
        ("lognormal", "normal", {}, {}),
        ("hazard", "hazard", {}, {"varying": {"z": 2}}),
        ("hazard", "hazard", {}, {"cure": "1"}),
        ("weibull", "hazard", {"cure": "1"}, {}),
        ("weibull", "hazard", {"background": "rate"}, {}),
        ("weibull", "weibull", {}, {"ancillary": "z"}),
        ("weibull", "weibull", {}, {"cure": "z"}),
        ("exponential", "gompertz", {}, {}),
        ("exponential", "gamma", {}, {}),
        ("weibull", "gengamma", {}, {}),
        ("lognormal", "gengamma", {}, {}),
        ("gamma", "gengamma", {}, {}),
    ],
)
def test_no_model_ends_below_one_that_it_contains(cohort, simpler, larger, shared, added):
    for seed in range(3):
        d = cohort(seed)
        inner, outer = fitted(simpler, d, **shared), fitted(larger, d, **shared, **added)
        assert outer.loglik > inner.loglik - 1e-6, seed


@pytest.mark.simulation
@pytest.mark.parametrize(
    ("model", "entry"),
    # With late entry, wild starts of a generalised gamma take minutes. The test above has it.
    [(m, entry) for m in MODELS for entry in ENTRIES if m != "gengamma" or entry == "at zero"],
)
def test_default_starts_reach_the_best_of_many(model, entry):
    seeds, converged = 200 if entry == "at zero" else 40, 0
    for seed in range(seeds):
        fit, rng = fitted(model, d := simulated(model, seed, entry)), np.random.default_rng(seed)
        converged += fit.converged
        for _ in range(6 if fit.converged else 0):
            start = rng.multivariate_normal(fit.coef, 64 * fit.cov, check_valid="ignore")
            try:
                other = fitted(model, d, init=start)
            except js.ConvergenceError:  # a start at which some hazard is negative
                continue
            if "entry" in d and "gamma1" in fit.coef and other.coef.gamma1 < fit.coef.gamma1 / 4:
                continue  # a spline that has many die at time zero, where late entry cannot see
            assert not other.converged or other.loglik < fit.loglik + 1e-6, seed
    # Late entry hides the start of life, and some small samples then have no maximum.
    assert converged >= (0.98 if entry == "at zero" else 0.85) * seeds


@pytest.mark.long
@pytest.mark.parametrize("cured_share", [0.3, 0.02])
def test_a_search_on_a_sketch_ends_on_the_peak_of_the_whole_search(cured_share, monkeypatch):
    rng, n = np.random.default_rng(1), 45_000
    x = np.sort(rng.normal(size=n))
    death = np.where(rng.random(n) < cured_share, np.inf, rng.weibull(1.1, n) * np.exp(x / 3))
    d = pd.DataFrame({"x": x, "t": np.minimum(death, 9), "e": death < 9})
    from_a_sketch, found = starts.NestedTask._from_a_sketch, []

    def watched(*arguments):
        found.append(from_a_sketch(*arguments))
        return found[-1]

    monkeypatch.setattr(starts.NestedTask, "_from_a_sketch", watched)
    quick = js.parametric("Surv(t, e) ~ x", d, cure="x")
    assert found and None not in found
    monkeypatch.setattr(starts.NestedTask, "_from_a_sketch", lambda *_: None)
    whole = js.parametric("Surv(t, e) ~ x", d, cure="x")
    close(quick.coef, whole.coef, 1e-6, 1e-7)
    close(quick.loglik_null, whole.loglik_null, 1e-11)
