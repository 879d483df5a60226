"""Models that the user writes."""

import runpy

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest

import jaxsurv as js
from tests.support import ROOT, close, cohort, finite_gradient, tiny

FORMULA = "Surv(entry, time, event) ~ age + treated"
START = {"mu": 3.0, "beta": np.zeros(2), "log_scale": 0.0}


def z(p, t, x):
    return (jnp.log(t) - p["mu"] - x @ p["beta"]) / jnp.exp(p["log_scale"])


def log_hazard(p, t, x):
    return z(p, t, x) - p["log_scale"] - jnp.log(t)


def cumulative_hazard(p, t, x):
    return jnp.exp(z(p, t, x))


@pytest.mark.parametrize("route", [log_hazard, cumulative_hazard])
@pytest.mark.parametrize("power", [1, 3.5])  # the second has a hazard like t^-0.65 at zero
def test_a_weibull_written_by_hand_equals_the_built_in_one(route, power):
    d = cohort().assign(time=lambda d: d.time**power, entry=lambda d: d.entry**power)
    built_in = js.parametric(FORMULA, d, cluster="family")
    fit = js.hazard_model(FORMULA, d, **{route.__name__: route}, init=START, cluster="family")
    assert list(fit.coef.index) == ["mu", "beta[age]", "beta[treated]", "log_scale"]
    close(fit.params["beta"], built_in.coef[1:3], 1e-7)
    close(fit.cov, built_in.cov, 1e-6)
    close([fit.loglik, fit.loglik_null], [built_in.loglik, built_in.loglik_null], 1e-9)
    close(fit.tests, built_in.tests, 1e-6)
    for method in ("survival", "hazard"):
        close(*(getattr(f, method)(d[:2], [0.5, 9]).upper for f in (fit, built_in)), 1e-6)
    close(fit.quantiles(d[:2]), built_in.quantiles(d[:2]), 1e-6)
    close(
        fit.delta(lambda p: jnp.exp(p["log_scale"])), built_in.delta(lambda b: jnp.exp(b[3])), 1e-6
    )


@pytest.mark.long
def test_the_same_weibull_from_a_formula_and_from_the_bare_engine():
    d = cohort()
    built_in = js.parametric("Surv(time, event) ~ age + treated", d, weights="w")

    def loglik(p, row):
        arguments = (p, row["time"], jnp.array([row["age"], row["treated"]]))
        return row["event"] * log_hazard(*arguments) - cumulative_hazard(*arguments)

    bare = js.maximum_likelihood(loglik, START, d, weights="w")
    close(
        [*bare.coef, *bare.se, bare.loglik], [*built_in.coef, *built_in.se, built_in.loglik], 1e-7
    )
    fit = js.hazard_model("Surv(time, event) ~ age + treated", d, log_hazard="log(t)", weights="w")
    close([fit.loglik, fit.loglik_null], [built_in.loglik, built_in.loglik_null])
    close(fit.coef["log(t)"] + 1, np.exp(-built_in.coef["log(scale)"]), 1e-8)
    close(
        fit.survival(d[:2], [0, 7.3], given=2).se,
        built_in.survival(d[:2], [0, 7.3], given=2).se,
        1e-7,
    )
    close(fit.quantiles(d[:2], 0.3), built_in.quantiles(d[:2], 0.3), 1e-7)
    close(fit.mean(d[:2], 20), built_in.mean(d[:2], 20), 1e-7)


@pytest.mark.long
def test_spline_formulas_cover_all_of_follow_up():
    d = cohort()
    for spline in ("bs(t, df=4)", "ns(t, df=3)"):
        fit = js.hazard_model(FORMULA, d, log_hazard=spline)
        exposure = [
            fit.cumulative_hazard(d[i : i + 1], [d.time[i]], given=d.entry[i]).estimate
            for i in range(0, 240, 40)
        ]
        assert np.isfinite(exposure).all()
        times = np.arange(1, d.time.max() + 1)
        hazard = fit.cumulative_hazard(d, times, given=d.entry).estimate[d.index, d.time - 1]
        close(hazard.sum(), d.event.sum(), 1e-8)  # the score equation for the intercept


@pytest.mark.long
def test_a_jump_needs_its_knot_or_many_more_nodes():
    def steps(p, t, x):
        return jnp.where(t <= 7.5, p[0], p[1]) + x @ p[2]

    d, start = cohort(), (-3.0, -3.0, np.zeros(2))
    exact = js.discrete_hazard(FORMULA, d, breaks=[0, 7.5, 99], family="poisson")
    close(
        js.hazard_model(FORMULA, d, log_hazard=steps, init=start, knots=[7.5]).coef,
        exact.coef,
        1e-8,
    )
    with pytest.raises(js.ConvergenceError, match="jumps or bends in `knots`"):
        js.hazard_model(FORMULA, d, log_hazard=steps, init=start, nodes=2)


def test_the_solver_leaves_a_saddle_and_names_what_cannot_be_identified():
    y = np.random.default_rng(0).normal(np.tile([-2, 2], 100))

    def mixture(p, y):
        return jnp.logaddexp(-((y - p["a"]) ** 2) / 2, -((y - p["b"]) ** 2) / 2)

    fit = js.maximum_likelihood(mixture, {"b": 0.0, "a": 0.0}, y)
    assert list(fit.coef.index) == ["b", "a"]
    close(np.sort(fit.coef), [-2, 2], atol=0.3)
    with pytest.warns(js.ConvergenceWarning, match="Aliased, so not estimated: `b`"):
        fit = js.maximum_likelihood(
            lambda p, y: -((y - p["a"] * p["b"]) ** 2) / 2, {"a": 1.0, "b": 2.0}, y
        )
    close(fit.params["a"] * fit.params["b"], y.mean())


def test_a_changed_closure_is_not_served_stale_code():
    y, fits = np.arange(5.0), []
    shift = {"by": 0.0}

    def loglik(mean, y):
        return -((y + shift["by"] - mean) ** 2) / 2

    for shift["by"] in (0.0, 10.0):
        fits.append(js.maximum_likelihood(loglik, 0.0, y))
    close([fit.params for fit in fits], [2, 12])


def test_functions_that_differ_only_in_the_column_they_read_are_told_apart():
    data = {"a": np.arange(5.0), "b": 3 * np.arange(5.0)}

    def mean_of(name):
        return js.maximum_likelihood(lambda mean, row: -((row[name] - mean) ** 2) / 2, 0.0, data)

    fits = [mean_of(name) for name in data]
    close([fit.params for fit in fits], [2, 6])


@pytest.mark.simulation
def test_coverage_of_a_custom_model_and_of_the_sandwich_under_misspecification():
    rng, hits = np.random.default_rng(0), []
    start = START | {"mu": 0.0, "beta": np.zeros(1)}
    for _ in range(300):
        x = rng.normal(size=500)
        time, limit = np.exp(0.5 * x) * rng.weibull(1.5, 500), rng.exponential(3, 500)
        right = js.hazard_model(
            js.Surv(np.minimum(time, limit), time < limit),
            x,
            cumulative_hazard=cumulative_hazard,
            init=start,
        )
        # The mean is right, so the exponential fit is consistent, but the spread is too wide.
        wrong = js.parametric(
            js.Surv(np.exp(0.5 * x) * rng.gamma(0.4, 2.5, 500)),
            x,
            family="exponential",
            robust=True,
        )
        errors = [right.se.iloc[1], wrong.se["x0"], np.sqrt(wrong.model_cov.loc["x0", "x0"])]
        hits.append(
            np.abs([right.coef.iloc[1] - 0.5, *[wrong.coef["x0"] - 0.5] * 2])
            < 1.96 * np.array(errors)
        )
    custom, sandwich, naive = np.mean(hits, axis=0)
    assert 0.92 < custom < 0.98
    assert 0.91 < sandwich < 0.98
    assert naive < 0.85


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda p, t, x: jnp.log(p["a"] - t), "NaN or infinite in rows"),
        (lambda p, t, x: jnp.sqrt(p["a"] - 1), "derivative"),
        (lambda p, t, x: p["a"] * x, r"one number.*\(1,\)"),
        (lambda p, t, x: np.log(t), "jax.numpy"),
        (lambda p, t, x: p["b"], "KeyError"),
    ],
)
def test_a_faulty_function_gets_a_clear_error(function, message):
    with pytest.raises(js.DataError, match=message):
        js.hazard_model("Surv(t, e) ~ x", tiny(), log_hazard=function, init={"a": 1.0})


def test_a_linear_log_risk_equals_the_ordinary_cox_fit():
    d, formula = cohort(), FORMULA + " + strata(site) + offset(shift)"
    plain = js.cox(formula, d, cluster="family")
    fit = js.cox(formula, d, cluster="family", log_risk=lambda b, x: x @ b, init=np.zeros(2))
    close([*fit.coef, *fit.se, fit.loglik_null], [*plain.coef, *plain.se, plain.loglik_null], 1e-8)
    for result in (
        lambda f: f.survival(d[:3], [9]).upper,
        lambda f: f.test_ph()[-1:],
        lambda f: f.baseline().survival,
    ):
        close(result(fit), result(plain), 1e-7)


def test_an_excess_relative_risk_model_equals_plain_autodiff(x64):
    def excess(p, x):
        return jnp.log1p(p["dose"] * x[0] / 60) + p["treated"] * x[1]

    d = cohort().assign(age=lambda d: (d.age - 25).clip(0) ** 2 / 50)
    fit = js.cox(FORMULA, d, log_risk=excess, init={"dose": 0.0, "treated": 0.0})
    sets, x = js.losses.risk_sets(d.time, d.event, d.entry), d[["age", "treated"]].to_numpy()
    gradient = jax.jit(
        jax.grad(lambda b: js.losses.cox(jnp.log1p(b[0] * x[:, 0] / 60) + b[1] * x[:, 1], sets))
    )
    close(gradient(fit.coef.values), 0, atol=1e-9)
    close(fit.cov, np.linalg.inv(finite_gradient(gradient, fit.coef)), 1e-6)
    close(fit.relative_risk({"age": 60, "treated": 0}), 1 + fit.params["dose"])
    hazard = fit.cumulative_hazard({"age": 60, "treated": 0}, [9]).estimate
    close(hazard, (1 + fit.params["dose"]) * fit.baseline().query("time <= 9").increment.sum())


def test_the_bathtub_example(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    script = ROOT / "examples" / "bathtub.py"
    assert len(script.read_text().splitlines()) <= 15
    fit = runpy.run_path(str(script))["fit"]
    plt.close("all")
    truth = [np.log(0.5 / np.sqrt(40)), -0.5, -6 - np.log(1.5), 1 / 1.5]
    assert (np.abs(fit.coef - truth) < 3 * fit.se).all()
    assert (tmp_path / "bathtub.png").exists()


@pytest.mark.long
def test_a_cured_mean_given_a_time_is_the_area_under_that_curve():
    d = cohort()
    d = d.assign(event=d.event * (d.family % 3 > 0), time=d.time.where(d.family % 3 > 0, 90))
    fit = js.hazard_model(
        "Surv(time, event) ~ treated",
        d,
        log_hazard=lambda p, t, x: p[0] + p[1] * jnp.log(t) + p[2] * x[0],
        init=np.array([-3.0, 0, 0]),
        cure="1",
    )
    middles = np.arange(0.25, 600, 0.5)
    curves = fit.survival(d[:2], middles, given=10)
    close(fit.restricted_mean(d[:2], 600, given=10)["estimate"], curves.estimate.sum(1) / 2, 1e-5)
