"""Random effects and hazards of the user's own: their integrals, and draws."""

import json
import runpy

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy

import jaxsurv as js
from jaxsurv import traceable
from tests.support import HERE, ROOT, close, cohort

pytestmark = pytest.mark.long
R = json.loads((HERE / "reference" / "toolkit.json").read_text())


def poisson_fit(data, nodes):
    def family(p, rows, present):
        def given(u):
            eta = p[0] + p[1] * rows["decade"] + p[2] * u[0]
            return jnp.sum(rows["visits"] * eta - jnp.exp(eta), where=present)

        return traceable.integrate_out(given, nodes=nodes)

    return js.maximum_likelihood(family, np.array([0, 0, 0.5]), data, groups="family")


@pytest.mark.parametrize(("nodes", "name"), [(9, "adaptive"), (1, "laplace")])
def test_a_random_intercept_equals_lme4s(nodes, name, monkeypatch):
    monkeypatch.setattr("jaxsurv.fitting.finer_rules.MOST_SHIFT", 0.05 if nodes > 1 else np.inf)
    d = cohort().assign(decade=lambda d: (d.age - 60) / 10)
    d["visits"] = d.copies * (d.family % 4) + d.treated * (d.family % 3)
    close(poisson_fit(d, nodes).coef, R[name], 2e-4)


def test_laplaces_method_is_refused_where_it_is_poor():
    rng = np.random.default_rng(0)
    visits = rng.poisson(np.exp(-2 + 2 * rng.normal(size=2000)))
    data = {"family": np.arange(2000), "decade": rng.normal(size=2000), "visits": visits}
    with pytest.raises(js.ConvergenceError, match="Raise `nodes`"):
        poisson_fit(data, 1)


def test_correlated_normal_effects_are_integrated_exactly_with_their_derivatives(x64):
    z, y = np.c_[np.ones(4), np.arange(4)], np.array([30.0, 33, 29, 41])

    def by_quadrature(scale):
        root = jnp.array([[scale, 0], [0.3, 1]])
        return traceable.integrate_out(lambda u: -jnp.sum((y - z @ root @ u) ** 2) / 2, 2, nodes=2)

    def exact(scale):
        root = z @ jnp.array([[scale, 0], [0.3, 1]])
        density = jax.scipy.stats.multivariate_normal.logpdf(y, 0 * y, jnp.eye(4) + root @ root.T)
        return density + 2 * np.log(2 * np.pi)

    for derivative in (lambda f: f, jax.grad, jax.hessian):
        close(jax.jit(derivative(by_quadrature))(9.0), derivative(exact)(9.0), 1e-9)
    assert np.isnan(traceable.integrate_out(lambda u: u[0] ** 2 + u[0]))


def test_the_joint_frailty_examples_likelihood_is_that_of_brute_force():
    example = runpy.run_path(str(ROOT / "examples" / "joint_frailty.py"))
    fit = example["fit"](d := example["simulate"](0))
    b, u = fit.coef.to_numpy(), np.linspace(-8, 8, 1601)[:, None]
    admission = b[0] + b[1] * d["treated"] + np.exp(b[4]) * u
    death = b[2] + b[3] * d["treated"] + b[5] * np.exp(b[4]) * u
    terms = d["admissions"] * admission + d["died"] * death
    terms += scipy.stats.norm.logpdf(u) - d["years"] * (np.exp(admission) + np.exp(death))
    close(fit.loglik, np.sum(scipy.special.logsumexp(terms, 0, 0.01)), 1e-5)
    assert (abs(b - [*example["TRUTH"].values()]) < 3 * fit.se).all()


def weibull_with_a_step(p, row):
    return lambda t: p[0] + p[1] * jnp.log(t) + p[2] * (t > row["switch"])


def test_a_hazard_with_each_rows_own_knot_equals_a_fit_to_split_rows():
    d = cohort().assign(switch=lambda d: d.family / 2 + 0.25)

    def fit(knots):
        def loglik(p, row):
            own = (row["time"], row["event"], row["entry"], knots(row))
            return -js.losses.hazard(weibull_with_a_step(p, row), *own)

        return js.maximum_likelihood(loglik, np.array([-3.0, 0, 0]), d)

    def exact(p, row):
        def total(start, stop):
            return jnp.exp(p[0]) * (stop ** (1 + p[1]) - start ** (1 + p[1])) / (1 + p[1])

        start = row["entry"] + 1e-100
        middle = jnp.clip(row["switch"], start, row["time"])
        at_event = row["event"] * weibull_with_a_step(p, row)(row["time"])
        return at_event - total(start, middle) - jnp.exp(p[2]) * total(middle, row["time"])

    found = fit(lambda row: jnp.array([jnp.inf, row["switch"]]))
    expected = js.maximum_likelihood(exact, np.array([-3.0, 0, 0]), d)
    close([*found.coef, *found.se], [*expected.coef, *expected.se], 1e-6)


def test_a_jump_that_is_no_knot_is_noticed():
    time = np.repeat([1.0, 2.0], 20_000)

    def loglik(p, row):
        return -js.losses.hazard(lambda t: p + 3.0 * (t > 0.9), row, 1)

    with pytest.raises(js.ConvergenceError, match="`knots`"):
        js.maximum_likelihood(loglik, 0.0, time)
    with pytest.raises(js.ConvergenceError, match="`knots`"):
        js.estimate(lambda w: w @ jax.vmap(loglik, (None, 0))(0.0, time) / w.sum(), len(time))


@pytest.mark.parametrize("model", ["hazard_model", "log_risk"])
def test_an_integral_inside_a_hazard_or_a_log_risk_is_checked(model):
    d = cohort().assign(decade=lambda d: (d.age - 60) / 10)
    formula = "Surv(time, event) ~ decade"

    def fit(nodes):
        def log_risk(slope, x):
            def given(u):  # a sharp edge, which one node misses
                return jax.nn.log_sigmoid(3 * u[0] + x[0])

            return slope * traceable.integrate_out(given, nodes=nodes)

        def cumulative(p, t, x):
            return t * jnp.exp(p[0] + log_risk(p[1], x))

        if model == "log_risk":
            return js.cox(formula, d, log_risk=log_risk, init=1.0)
        return js.hazard_model(formula, d, cumulative_hazard=cumulative, init=np.array([-2.0, 1]))

    assert fit(40).converged
    with pytest.raises(js.ConvergenceError, match="Raise `nodes`"):
        fit(1)


@pytest.mark.parametrize("row", [(np.nan, 1, 0), (1, 2, 0), (1, 1, 2), (np.inf, 0, 0), (1, 1, -1)])
def test_a_bad_row_has_no_loss(row):
    assert np.isnan(js.losses.hazard(lambda t: 0.0, *row))
    assert js.losses.hazard(lambda t: -0.5 * jnp.log(t), 0.0, 0) == 0


@pytest.mark.parametrize("start", [0.0, 0.5])
@pytest.mark.parametrize("wide", [True, False])
def test_draws_invert_the_cumulative_hazard(start, wide):
    def cumulative(t):
        return 0.4 * np.sqrt(np.minimum(t, 1)) + 2.0 * np.maximum(t - 2, 0)

    def log_hazard(t):  # falling, then none, then constant
        return jnp.log(jnp.where(t <= 1, 0.2 / jnp.sqrt(t), 2.0 * (t > 2)))

    with jax.enable_x64(wide):
        keys = jax.random.split(jax.random.key(0), 2000)
        drawn = jax.vmap(lambda key: traceable.event_time(key, log_hazard, 3, start, [2, 1]))(keys)
        (time, event), target = jax.device_get((drawn, jax.vmap(jax.random.exponential)(keys)))
    reached = cumulative(time.astype(float)) - cumulative(start)
    close(reached[event], target[event], 1e-5, 1e-5)
    assert (time[~event] == 3).all() and (target[~event] > reached[~event]).all()
    assert 0.02 < np.mean(~event) < 0.2


@pytest.mark.simulation
def test_intervals_cover_with_a_few_large_groups():
    def facility(p, rows, present):
        def given(u):
            eta = p["level"] + jnp.exp(p["log sd"]) * u[0]
            return jnp.sum(rows["died"] * eta - jnp.exp(eta) * rows["years"], where=present)

        return traceable.integrate_out(given)

    def analysis(seed):
        rng, group = np.random.default_rng(seed), np.repeat(np.arange(30), 300)
        death = rng.exponential(np.exp(1 - rng.normal(0, 0.7, 30)[group]))
        rows = {"group": group, "years": np.minimum(death, 5), "died": death < 5}
        return js.maximum_likelihood(
            facility, {"level": -1.0, "log sd": -1.0}, rows, groups="group"
        )

    table = js.replicate(analysis, 300, truth=[-1, np.log(0.7)]).summary()
    assert table["coverage"].between(0.9, 0.975).all(), table
