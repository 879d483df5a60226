"""Fits and predictions are accurate where a hazard bends, jumps or oscillates."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import integrate

import jaxsurv as js
from tests.support import close, cohort

FORMULA = "Surv(time, event) ~ 1"


def test_an_event_at_a_kink_takes_the_hazard_before_it():
    def two_rates(p, t, x):
        weeks = t / 7
        return jnp.exp(p) @ jnp.clip(weeks - np.array([0, 1]), 0, np.array([1, 2])) * 7

    d = cohort().assign(event=lambda d: d.event * (d.time <= 21), time=lambda d: d.time.clip(0, 21))
    assert d.event[d.time == 7].any() and d.event[d.time == 21].any()
    fit = js.hazard_model(FORMULA, d, cumulative_hazard=two_rates, init=np.array([-3.0, -3]))
    events = np.array([d.event[d.time <= 7].sum(), d.event[d.time > 7].sum()])
    rates = events / [d.time.clip(0, 7).sum(), (d.time - 7).clip(0).sum()]
    close(np.exp(fit.coef), rates, 1e-8)
    close(fit.se, events**-0.5, 1e-7)
    close(fit.hazard(times=[7, 21]).estimate[0], rates, 1e-8)
    areas = -np.expm1(-rates * [7, 12]) / rates
    close(fit.mean(tau=19).estimate, areas[0] + np.exp(-7 * rates[0]) * areas[1], 1e-8)


def seasonal_deaths(years):
    rng, grid = np.random.default_rng(0), np.linspace(0, years, 10_001)
    total = integrate.cumulative_trapezoid(0.1 * np.exp(np.cos(2 * np.pi * grid)), grid, initial=0)
    time = np.interp(rng.exponential(size=600), total, grid)
    return pd.DataFrame({"time": time, "event": time < years})


def seasonal(p, t, x):
    return p[0] + p[1] * jnp.cos(2 * np.pi * t)


def by_brute_force(coef, until):
    """Give times, and at each the cumulative hazard and its gradient."""
    grid = np.linspace(0, until, 400_001)
    wave = np.cos(2 * np.pi * grid)
    hazard = np.exp(coef.iloc[0] + coef.iloc[1] * wave)
    sums = integrate.cumulative_simpson(np.array([hazard, hazard * wave]), x=grid, initial=0)
    return grid, sums[0], sums


@pytest.mark.long
@pytest.mark.parametrize("form", ["function", "formula"])
def test_predictions_are_accurate_long_after_follow_up(form, tmp_path):
    options = {"log_hazard": "np.cos(6.283185307179586 * t)"}
    if form == "function":
        options = {"log_hazard": seasonal, "init": np.array([-2.0, 0])}
    js.hazard_model(FORMULA, seasonal_deaths(1.5), **options).save(tmp_path / "fit")
    fit = js.load(tmp_path / "fit", **({"log_hazard": seasonal} if form == "function" else {}))
    grid, total, gradient = by_brute_force(fit.coef, 200)
    some = [2_600, 39_100, 400_000]
    curve = fit.cumulative_hazard(times=grid[some])
    close(curve.estimate[0], total[some], 1e-7)
    close(curve.se[0] ** 2, np.diag(gradient[:, some].T @ fit.cov.values @ gradient[:, some]), 1e-7)
    share = 0.99 if form == "function" else 0.1  # a formula's quantiles end with follow-up
    close(fit.quantiles(probs=share).estimate, np.interp(-np.log1p(-share), total, grid), 1e-6)
    area = integrate.simpson(np.exp(-total[:60_001]), x=grid[:60_001])
    close(fit.mean(tau=30).estimate, area, 1e-7)


@pytest.mark.long
def test_a_fit_refines_its_rule_until_the_likelihood_is_right():
    d = seasonal_deaths(15)
    fit = js.hazard_model(FORMULA, d, log_hazard=seasonal, init=np.array([-2.0, 0]))
    grid, _, gradient = by_brute_force(fit.coef, 15)
    wave = np.cos(2 * np.pi * d.time[d.event])
    expected = [np.interp(d.time, grid, part).sum() for part in gradient]
    close(expected, [len(wave), wave.sum()], atol=0.02)  # the score equations
    close(fit.loglik, np.sum(fit.params[0] + fit.params[1] * wave) - expected[0], atol=0.01)


def test_a_jump_that_only_predictions_reach_needs_no_knot():
    def doubling(p, t, x):
        return p + jnp.log(2) * (t > 123.4)

    fit = js.hazard_model(FORMULA, cohort(), log_hazard=doubling, init=-3.0)
    times = np.array([123.3, 123.5, 200])
    expected = np.exp(fit.params) * (times + np.maximum(times - 123.4, 0))
    close(fit.cumulative_hazard(times=times).estimate[0], expected, 1e-8)


def test_a_hazard_that_overflows_leaves_no_survivors():
    d = cohort()
    fit = js.hazard_model(FORMULA, d, log_hazard=lambda p, t, x: p[0] + p[1] * t, init=np.zeros(2))
    gompertz = js.parametric(FORMULA, d, family="gompertz")
    assert fit.params[1] > 0 and fit.survival(times=[1e9]).estimate == 0
    close(fit.mean(tau=1e9), gompertz.mean(), 1e-6)
