"""Frailties in discrete, parametric and flexible hazards."""

import pickle
from functools import cache

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats

import jaxsurv as js
from tests.support import close, in_facilities, leaving, networks, r_answers

R = r_answers("terms")
BREAKS = [0, 10, 20, 40, 80]
MODELS = {
    "logit": (js.discrete_hazard, {"breaks": BREAKS, "withdrawals": "full"}),
    "cloglog": (js.discrete_hazard, {"breaks": BREAKS, "withdrawals": "full", "family": "cloglog"}),
    "poisson": (js.discrete_hazard, {"breaks": BREAKS, "family": "poisson"}),
    "exponential": (js.parametric, {"family": "exponential"}),
    "weibull": (js.parametric, {}),
    "lognormal": (js.parametric, {"family": "lognormal"}),
    "flexible": (js.flexible, {}),
}


@cache
def fitted(name, terms="frailty(facility, 'gaussian')"):
    model, options = MODELS[name]
    time = "time" if model is js.discrete_hazard else "exact"
    return model(f"Surv({time}, event) ~ x + z + {terms}", networks(), **options)


@pytest.mark.parametrize(
    ("name", "terms", "tolerance"),
    [
        ("logit", "frailty(facility) + frailty(surgeon)", 3e-4),
        ("poisson", "frailty(facility, 'gaussian')", 3e-4),
    ],
)
def test_a_discrete_model_is_lme4s(name, terms, tolerance):
    fit, r = fitted(name, terms), R[name]
    close(fit.coef, r["coef"], tolerance)
    close([own.variance for own in fit.frailties.values()], r["variances"], 5 * tolerance)
    close(fit.frailties["facility"].effects, r["effects"], 0, 3 * tolerance)
    close(fit.se, r["se"], 0.01)  # lme4's count the determinant's own curvature too
    if name != "poisson":  # whose log-likelihood in R has a constant for the exposures
        close(fit.loglik, r["loglik"], tolerance / 100)


def test_a_gamma_frailty_is_rstpm2s():
    fit, r = fitted("flexible", "frailty(facility)"), R["flexible"]
    close([*fit.coef[-2:], fit.frailty.variance], [*r["coef"], r["variance"]], 5e-4)
    close(fit.se[-2:], r["se"], 2e-4)
    close(fit.loglik, r["loglik"], 1e-8)
    fit, r = fitted("weibull", "frailty(facility)"), R["weibull"]
    ratios = fit.delta(lambda b: -b[1:3] * np.e ** -b[3])
    close([*ratios["estimate"], fit.frailty.variance], [*r["coef"], r["variance"]], 5e-4)
    close(ratios["se"], r["se"], 2e-4)
    close(fit.loglik, r["loglik"], 1e-8)


def test_a_gaussian_frailty_is_close_to_rstpm2s_quadrature():
    fit, r = fitted("flexible"), R["flexible_gaussian"]
    close([*fit.coef[-2:], *fit.se[-2:]], [*r["coef"], *r["se"]], 5e-3)
    close(fit.frailty.variance, r["variance"], 0.01)
    close(fit.loglik, r["loglik"], 0, 0.05)


@pytest.mark.parametrize("name", ["logit", "poisson", "exponential"])
def test_curves_and_their_errors_are_those_of_a_penalised_column_for_each_group(name):
    """The penalised fit lacks only Laplace's small shift of the baseline."""
    data, (model, options) = networks(), MODELS[name]
    fit = model("Surv(time, event) ~ x + z + frailty(surgeon, 'gaussian', 0.2)", data, **options)
    data[[f"g{at}" for at in range(12)]] = 1.0 * (data.surgeon.values[:, None] == np.arange(1, 13))
    formula = "Surv(time, event) ~ x + z + " + " + ".join(f"g{at}" for at in range(12))
    dense = model(formula, data, penalty=lambda b: (b[-12:] ** 2).sum() / 0.4, **options)
    found, expected = (own.survival(data[:4], [10, 40], given=0) for own in (fit, dense))
    close([found.estimate, found.se], [expected.estimate, expected.se], 5e-3)
    new = data[:200].assign(x=0.123, time=1000).set_axis(range(1000, 1200))
    found, expected = (own.standardise(new, {"z": [0]}).survival([20]) for own in (fit, dense))
    close(found.estimate, expected.estimate, 5e-3)
    close(found.se, expected.se, 0.03)  # the dense fit's are a sandwich's
    if name == "exponential":
        design = np.c_[np.ones(200), new.x, np.zeros(200), new.filter(regex=r"^g\d")]
        each = np.exp(-20 * np.exp(-design @ dense.coef))
        slopes = (-each * np.log(each)) @ design / 200
        close(found.se, np.sqrt(slopes @ dense.cov @ slopes + each.var() / 200), 5e-3)


@pytest.mark.parametrize("name", leaving(["logit", "cloglog", "lognormal"], "cloglog"))
@pytest.mark.long
def test_averaged_curves_are_the_integral(name):
    fit, row = fitted(name), networks()[:1]
    typical = fit.cumulative_hazard(row, [10, 20], frailty="typical").estimate[0]
    density = stats.norm(0, np.sqrt(fit.frailty.variance)).pdf

    def survival(u):
        if name == "logit":
            return np.prod(1 / (1 + np.expm1(np.diff(typical, prepend=0)) * np.exp(u)))
        return np.exp(-typical[1] * np.exp(u))

    expected = integrate.quad(lambda u: survival(u) * density(u), -8, 8)[0]
    found = fit.survival(row, [20], frailty="averaged")
    close(found.estimate, expected, 1e-7)
    close(found.se, fit.survival(row, [20], frailty="typical").se, 0.15)
    everyone = fit.standardise(networks()[:30], frailty="averaged").survival([20])
    close(
        everyone.estimate, fit.survival(networks()[:30], [20], frailty="averaged").estimate.mean()
    )


@pytest.mark.parametrize("name", ["poisson", "weibull"])
def test_files_and_pickles_keep_the_frailty(name, tmp_path):
    fit, rows = fitted(name, "frailty(facility)"), networks()[:3]
    expected = fit.survival(rows, [20])
    fit.save(tmp_path / "exact.jsurv", exact=True)
    fit.save(tmp_path / "safe.jsurv")
    for copy in (js.load(tmp_path / "exact.jsurv"), pickle.loads(pickle.dumps(fit))):
        assert repr(copy) == repr(fit)
        close(copy.survival(rows, [20]).upper, expected.upper, 1e-7)
    safe, table = js.load(tmp_path / "safe.jsurv"), fit.frailty.to_frame()
    assert safe.frailty.effects[table["events"] < 11].isna().all() and table["events"].min() < 11
    rows = networks().query("facility == @table.events.idxmax()")[:2]
    close(safe.survival(rows, [20]).upper, fit.survival(rows, [20]).upper, 1e-6)


def test_pooled_intervals_keep_the_errors_of_a_groups_curve(tmp_path):
    formula, data = "Surv(time, event) ~ x + frailty(surgeon)", networks()
    fit = js.discrete_hazard(formula, data, breaks=np.arange(0, 61, 2), family="poisson")
    fit.save(tmp_path / "safe.jsurv", times=[20, 40])
    found, expected = (
        own.survival(data[:3], [20, 40]) for own in (js.load(tmp_path / "safe.jsurv"), fit)
    )
    close([found.estimate, found.se], [expected.estimate, expected.se], 1e-4)


def log_hazard(p, t, x):
    return p[0] + p[1] * jnp.log(t) + x @ p[2:]


@pytest.mark.parametrize(
    "options",
    [
        {"log_hazard": "log(t)"},
        pytest.param(
            {"log_hazard": log_hazard, "init": np.r_[-3.0, 0, 0, 0]}, marks=pytest.mark.long
        ),
    ],
)
@pytest.mark.long
def test_a_hazard_of_ones_own_takes_a_frailty(options, tmp_path):
    formula, data = "Surv(entry, exact, event) ~ x + z + frailty(facility)", networks()
    own, weibull = js.hazard_model(formula, data, **options), js.flexible(formula, data, df=1)
    close([*own.coef[-2:], *own.se[-2:]], [*weibull.coef[-2:], *weibull.se[-2:]], 1e-4)
    close([own.loglik, own.frailty.variance], [weibull.loglik, weibull.frailty.variance], 1e-4)
    own.save(tmp_path / "fit.jsurv", exact=True)
    loaded = js.load(
        tmp_path / "fit.jsurv", **{"log_hazard": log_hazard} if "init" in options else {}
    )
    for frailty in ("known", "averaged"):
        expected = weibull.survival(data[:2], [20], frailty=frailty)
        for fit in (own, loaded):
            found = fit.survival(data[:2], [20], frailty=frailty)
            close([found.estimate, found.se], [expected.estimate, expected.se], 1e-4)


def test_a_gamma_frailty_needs_a_closed_form():
    with pytest.raises(js.DataError, match=r"binomial likelihood has no closed form.*Gaussian"):
        fitted("logit", "frailty(facility, 'gamma')")
    with pytest.raises(js.DataError, match="no frailty"):
        fitted("weibull", "1").survival(networks()[:1], [9], frailty="typical")


@pytest.mark.simulation
@pytest.mark.parametrize("name", ["logit", "weibull"])
def test_limits_cover_with_the_variances_own_error(name):
    covered = []
    for seed in range(600):
        if name == "weibull":
            data = in_facilities(900, 300, 0.5, "gamma", seed)
            fit = js.parametric("Surv(time - 0.5, event) ~ x + z + frailty(g)", data)
            truth = {"x": -0.5, "log(scale)": 0.0, "Intercept": np.log(1000)}
        else:
            data = in_facilities(3000, 100, 0.3, "gaussian", seed).query("event or time > 300")
            options = {"breaks": [0, 150, 300], "family": "cloglog"}
            fit = js.discrete_hazard("Surv(time, event) ~ x + z + frailty(g)", data, **options)
            truth = {"x": 0.5, "z": -0.3, "t(0, 150]": -np.log(1000)}
        covered.append([abs(fit.coef[k] - v) < 1.96 * fit.se[k] for k, v in truth.items()])
    close(np.mean(covered, axis=0), 0.95, 0, 0.035)
