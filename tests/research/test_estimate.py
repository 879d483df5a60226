"""`js.estimate`, and the parts that estimators are built from."""

import json
import pickle
import runpy

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy

import jaxsurv as js
from jaxsurv import traceable
from tests.support import HERE, ROOT, close, cohort

R = json.loads((HERE / "reference" / "toolkit.json").read_text())
D = cohort()
AGE = D.age.to_numpy()


def mean_age(weights):
    return weights @ AGE / weights.sum()


@pytest.mark.long
def test_a_propensity_model_and_a_weighted_cox_fit_equal_mets():
    sets = js.losses.risk_sets(D.time + np.arange(1, len(D) + 1) / 1000, D.event)
    z, arm = np.c_[np.ones(len(D)), D.age, D["shift"]], D.treated.to_numpy(float)

    def log_ratio(weights):
        gamma = traceable.solve(
            lambda g: (weights * (arm - jax.nn.sigmoid(z @ g))) @ z, np.zeros(3)
        )
        chance = jax.nn.sigmoid(z @ gamma.params)
        return traceable.cox(
            arm[:, None], sets, weights / jnp.where(arm, chance, 1 - chance)
        ).params

    found = js.estimate(log_ratio, len(D))
    close([*found.coef, *found.se], R["two_stage"], 1e-6)


@pytest.mark.long
@pytest.mark.parametrize("options", [{}, {"weights": D.w, "cluster": D.family}])
def test_cox_fits_and_kaplan_meier_curves_have_the_librarys_own_errors(options):
    sets, times = js.losses.risk_sets(D.time, D.event, D.entry, D.treated), [3, 9, 20]

    def both(weights):
        survival = traceable.kaplan_meier(sets, times, weights, strata=np.arange(2))
        return {"survival": survival, "b": traceable.cox(AGE[:, None], sets, weights).params}

    found = js.estimate(both, len(D), **options, names=["age"])
    units = {"cluster": np.arange(len(D))} | options
    fit = js.cox("Surv(entry, time, event) ~ age + strata(treated)", D, **units)
    close(
        found.summary().loc["b[age]", ["coef", "se", "p"]],
        fit.summary().iloc[0][["coef", "se", "p"]],
    )
    close(found.influence()["b[age]"], fit.influence()["age"], 1e-7, 1e-12)
    km = js.kaplan_meier("Surv(entry, time, event) ~ treated", D, **units).survival(times)
    curves = pickle.loads(pickle.dumps(found)).curves("survival", times, conf="log-log")
    close([curves.estimate, curves.se, curves.lower], [km.estimate, km.se, km.lower], 1e-8)
    close((curves.influence() ** 2).sum(), curves.se.ravel() ** 2)
    assert list(found.params) == ["survival", "b"] and curves.plot().lines


def test_a_mean_has_the_jackknifes_error_however_it_is_scaled():
    expected = AGE.std() / np.sqrt(len(AGE))
    for fn in (mean_age, lambda w: w @ AGE / len(AGE)):
        found = js.estimate(fn, len(AGE))
        close([found.params, *found.se], [AGE.mean(), expected])
    close(found.delta(jnp.log)["se"], expected / AGE.mean())
    assert "n = 240" in repr(found) and not jax.enable_x64.value
    masked = js.estimate(mean_age, len(AGE), weights=3.0 * (D.treated == 1))
    close(masked.se, AGE[D.treated == 1].std() / np.sqrt(D.treated.sum()))


@pytest.mark.parametrize(
    ("fn", "options", "message"),
    [
        (lambda w: AGE.mean(), {}, "does not use its weights"),
        (lambda w: {"fine": w.sum(), "ratio": w.sum() / 0}, {}, "not finite in `ratio`"),
        (lambda w: jnp.sqrt(w[0] - 1), {}, "derivative of `estimate`"),
        (lambda w: np.average(AGE, weights=w), {}, "cannot differentiate"),
        (lambda w: "text", {}, "must return a number"),
        (mean_age, {"weights": np.ones(3)}, "one for each of 240"),
        (mean_age, {"weights": -D.w}, "negative"),
        (mean_age, {"cluster": D.site}, "at least 4"),
        (mean_age, {"cluster": D.family.where(D.age > 50)}, "`cluster` is missing"),
        (mean_age, {"cluster": D.family, "weights": D.w[::-1]}, "index"),
        (mean_age, {"names": ["a", "b"]}, "No array has 2"),
    ],
)
def test_a_faulty_call_is_told_why(fn, options, message):
    with pytest.raises(js.DataError, match=message):
        js.estimate(fn, len(D), **options)


@pytest.mark.long
@pytest.mark.parametrize(
    "equation",
    [
        lambda b, w: b**2 + w.mean(),
        lambda b, w: jnp.exp(b) * w.sum(),
        lambda b, w: w.sum() * (1 - jax.nn.sigmoid(b)),
        lambda b, w: w.sum() + 0 * b,
    ],
)
def test_equations_without_a_root_say_so(equation):
    with pytest.raises(js.ConvergenceError, match=r"search 1 of the 1 .* root"):
        js.estimate(lambda w: traceable.solve(lambda b: equation(b, w), 0.3).params, 10)


@pytest.mark.long
def test_a_root_is_found_from_afar_on_any_scales_and_has_its_derivatives(x64):
    def root(a):
        def equations(p):
            return [1e-9 * jnp.arctan(p["u"] - a), 1e9 * (p["v"] ** 3 + p["v"] - 2 * p["u"])]

        return traceable.solve(equations, {"u": 30.0, "v": -4.0}).params["v"]

    # v³ + v = 2a, so v' = 2 / (3v² + 1) and v'' = -6v v'² / (3v² + 1).
    close([root(1.0), jax.grad(root)(1.0), jax.hessian(root)(1.0)], [1, 0.5, -0.375], 1e-10)
    close(jax.vmap(root)(jnp.array([5.0, np.nan])), [2, np.nan])
    with pytest.raises(js.DataError, match="2 equations for 1 parameters"):
        traceable.solve(lambda b: jnp.ones(2) * b, 0.0)


@pytest.mark.parametrize("late", [False, pytest.param(True, marks=pytest.mark.long)])
def test_sums_over_risk_sets_are_those_of_brute_force(late, x64):
    start = D.entry.to_numpy() if late else None
    sets, values = js.losses.risk_sets(D.time, D.event, start, D.treated), np.c_[AGE - 60, D.w]
    steps = D[D.event == 1].groupby(["treated", "time"]).size().index.to_frame().to_numpy()
    count, same = len(steps), steps[:, :1] == D.treated.to_numpy()
    stop, time = D.time.to_numpy(), steps[:, 1:]
    risk = same & (time <= stop) & (time > (start if late else -1))
    at_risk, at_events = traceable.at_risk(values, sets), traceable.at_events(values, sets)
    close(traceable.event_times(sets), np.r_[time[:, 0], np.full(len(at_risk) - count, np.inf)])
    close(at_risk[:count], risk @ values)
    close(at_events[:count], (same & (time == stop) & (D.event.to_numpy() == 1)) @ values)
    assert (at_risk[count:, 1] > 0).all() and not at_events[count:].any()
    close(traceable.while_at_risk(at_risk, sets), risk.T @ (risk @ values))

    def nelson_aalen(stop, event):
        traced, ones = (
            js.losses.risk_sets(stop, event, start, D.treated.to_numpy()),
            np.ones(len(D)),
        )
        return jnp.sum(traceable.at_events(ones, traced) / traceable.at_risk(ones, traced))

    close(jax.jit(nelson_aalen)(stop, D.event.to_numpy()), nelson_aalen(stop, D.event.to_numpy()))


@pytest.mark.long
def test_a_kaplan_meier_curve_ends_at_zero_or_in_nan(x64):
    def curve(last_event, weights):
        sets = js.losses.risk_sets([2, 2, 3, 5, 5], [1, 0, 1, last_event, last_event])
        return traceable.kaplan_meier(sets, [1, 2, 4, 5, 9], weights)

    weights = jnp.array([0.3, 0.3, 0.3, 0.1, 0.5])
    close(curve(1, weights), [1, 0.8, 0.8 * 2 / 3, 0, 0])
    close(curve(0, weights), [1, 0.8, 0.8 * 2 / 3, 0.8 * 2 / 3, np.nan])
    assert np.isfinite(jax.jacrev(lambda w: curve(1, w))(weights)).all()


@pytest.mark.long
def test_the_proportional_odds_example_is_the_nonparametric_maximum(x64):
    d = D[:80]
    x, event = np.c_[(d.age - 60) / 10, d.treated], d.event.to_numpy()
    found = runpy.run_path(str(ROOT / "examples" / "proportional_odds.py"))["proportional_odds"](
        d.time, event, x
    )
    times = np.unique(d.time[event == 1])
    passed, own = (
        compare(d.time.to_numpy()[:, None], times) for compare in (np.greater_equal, np.equal)
    )

    def terms(theta):
        eta, steps = x @ theta[:2], theta[2:]
        odds = jnp.exp(eta) * (passed @ jnp.exp(steps))
        return event * (eta + own @ steps) - (1 + event) * jnp.log1p(odds)

    loss = jax.jit(jax.value_and_grad(lambda theta: -terms(theta).sum()))
    best = scipy.optimize.minimize(
        loss, np.r_[0, 0, np.full(len(times), -2.0)], jac=True, tol=1e-9
    ).x
    influence = jax.jacfwd(terms)(best) @ np.linalg.inv(jax.hessian(lambda t: terms(t).sum())(best))
    close(found.coef, best[:2], 1e-5)
    close(found.se, np.linalg.norm(influence[:, :2], axis=0), 1e-5)


def test_a_simulation_studys_table_counts_failures_and_is_seeded():
    def analysis(seed):
        values = np.random.default_rng(seed).normal(1, 2, 25)
        if values[0] > 4:
            raise js.ConvergenceError("No estimate.")
        return pd.DataFrame(
            {"estimate": values.mean() + np.arange(2), "se": 0.4}, ["mean", "biased"]
        )

    with pytest.warns(js.ConvergenceWarning, match="of 300 replicates failed"):
        study, again = (js.replicate(analysis, 300, truth=[1, 1], seed=3) for _ in range(2))
    table, kept = study.summary(), study.replicates.xs("mean", level="name")["estimate"]
    assert table.equals(again.summary()) and 5 < study.n_failed == 300 - len(kept) < 40
    close(table["bias"], kept.mean() - 1 + np.arange(2))
    close(
        table.loc["mean", ["bias_mcse", "empirical_se", "mean_se"]], [kept.sem(), kept.std(), 0.4]
    )
    close(table["coverage"], [np.mean(abs(kept + shift - 1) < 0.78398559) for shift in (0, 1)])
    assert "failed: No estimate." in repr(study)
    with pytest.raises(js.ConvergenceError):
        analysis(study.failures.index[0])


@pytest.mark.parametrize(
    ("fn", "truth", "message"),
    [
        (lambda seed: js.estimate(mean_age, 240), {"mean": 60}, "names `mean`"),
        (lambda seed: js.estimate(mean_age, 240), [1, 2], "2 values for 1"),
        (lambda seed: 1.0, 1, "must return a fit"),
        (lambda seed: js.cox("Surv(time, event) ~ agee", D), 1, "agee"),
    ],
)
def test_a_faulty_study_stops_early(fn, truth, message):
    with pytest.raises(js.DataError, match=message):
        js.replicate(fn, 100_000, truth=truth)
