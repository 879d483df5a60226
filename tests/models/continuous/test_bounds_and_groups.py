import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, special

import jaxsurv as js
from tests.support import close, cohort, families

D = cohort()


def additive(p, t, x):
    return (p["rate"] + x @ p["excess"]) * t


def test_an_estimate_on_a_bound_says_so_and_the_rest_are_fitted_without_it(tmp_path):
    options = {"cumulative_hazard": additive, "init": {"rate": 0.5, "excess": np.zeros(2)}}
    formula = "Surv(time, event) ~ treated + I(age > 60)"
    with pytest.warns(js.ConvergenceWarning, match=r"on a bound: `excess\[treated\]` = 0\."):
        fit = js.hazard_model(formula, D, bounds=(0, None), **options)
    young, old = (g.event.sum() / g.time.sum() for _, g in D.groupby(D.age > 60))
    close(fit.coef, [young, 0, old - young], atol=0)
    table = fit.summary()
    assert fit.converged and table.status.tolist() == ["ok", "on a bound", "ok"]
    events = D.event[D.age <= 60].sum()
    close(
        table.iloc[0][["lower", "upper"]],
        young * np.exp(np.array([-1, 1]) * 1.959964 / events**0.5),
        1e-6,
    )
    assert table.iloc[1][["se", "p", "lower"]].isna().all()
    lower, upper = fit.profile_intervals("excess[treated]").iloc[0, 1:]
    assert lower == 0 < upper < young
    with pytest.warns(UserWarning, match="no standard error"):
        assert fit.delta(lambda p: p["excess"]).se.isna().tolist() == [True, False]
    fit.save(tmp_path / "fit")
    loaded = js.load(tmp_path / "fit", cumulative_hazard=additive)
    assert repr(loaded) == repr(fit) and np.isfinite(loaded.survival(D[:2], [9]).se).all()


def test_a_share_has_logit_limits_and_the_same_call_is_not_compiled_again(compiles):
    def fit(init):
        def loglik(p, y):
            return y * jnp.log(p["share"]) + (1 - y) * jnp.log1p(-p["share"])

        return js.maximum_likelihood(
            loglik, {"share": init}, np.arange(20) < 1, bounds={"share": (0, 1)}
        )

    limits = special.expit(special.logit(0.05) + np.array([-1, 1]) * 1.959964 / 0.95**0.5)
    close(fit(0.9).summary().iloc[0][["lower", "upper"]], limits, 1e-6)
    compiles.clear()
    close(fit(1.0).coef, [0.05])
    assert not compiles


@pytest.mark.filterwarnings("ignore:The estimate lies on a bound")
def test_bounded_least_squares_equals_scipys():
    for seed in range(20):
        rng = np.random.default_rng(seed)
        x, y = rng.normal(size=(30, 5)) @ rng.normal(size=(5, 5)), 3 * rng.normal(size=30)
        fit = js.maximum_likelihood(
            lambda b, row: -((row[1] - row[0] @ b) ** 2), np.zeros(5), (x, y), bounds=(-0.2, 0.3)
        )
        close(fit.params, optimize.lsq_linear(x, y, (-0.2, 0.3), "bvls").x, 1e-8, 1e-10)


@pytest.mark.parametrize(
    ("bounds", "message"),
    [
        ({"rte": (0, 1)}, "Did you mean `rate`"),
        ({"rate": (1, 0)}, "rises"),
        ({"rate": 0}, "pair"),
        ((1, 2), "outside"),
    ],
)
def test_bad_bounds(bounds, message):
    with pytest.raises(js.DataError, match=message):
        js.maximum_likelihood(lambda p, y: y * p["rate"], {"rate": 0.5}, D.w.values, bounds=bounds)


NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(30)


def random_intercept(p, rows, present):
    eta = (p["level"] + p["beta"] * rows["treated"])[None] + jnp.sqrt(p["variance"]) * NODES[
        :, None
    ]
    terms = rows["event"][None] * eta - jnp.exp(eta) * rows["time"][None]
    return jax.nn.logsumexp(jnp.sum(terms * present[None], axis=1), b=WEIGHTS / WEIGHTS.sum())


def test_a_random_effect_is_integrated_out_group_by_group():
    d, init = families(), {"level": -3.0, "beta": 0.0, "variance": 0.0}
    options = {"groups": "family", "bounds": {"variance": (0, None)}}
    fit = js.maximum_likelihood(random_intercept, init, d, **options)
    groups = [g[["treated", "event", "time"]].to_numpy().T for _, g in d.groupby("family")]

    def loss(p):
        def one(x, event, time):
            eta = p[0] + p[1] * x + np.sqrt(p[2]) * NODES[:, None]
            return special.logsumexp(
                (event * eta - np.exp(eta) * time).sum(axis=1), b=WEIGHTS / WEIGHTS.sum()
            )

        return -sum(one(*group) for group in groups)

    best = optimize.minimize(loss, [-3, 0, 0.5], bounds=[(None, None)] * 2 + [(0, None)], tol=1e-13)
    close([*fit.coef, fit.loglik], [*best.x, -best.fun], 1e-4)
    assert fit.params["variance"] > 0.1 and f"n = 240, groups = {len(groups)}" in repr(fit)
    alike = d.assign(time=np.tile([5, 9, 7, 6], 60), event=1, family=np.arange(240) // 4)
    with pytest.warns(js.ConvergenceWarning, match="on a bound: `variance` = 0"):
        js.maximum_likelihood(random_intercept, init | {"variance": 1.0}, alike, **options)
    with pytest.raises(js.DataError, match="`weights` changes within a group"):
        js.maximum_likelihood(random_intercept, init, d, weights="w", **options)
    with pytest.raises(js.DataError, match="counts the rows that pad"):
        js.maximum_likelihood(lambda p, r, m: random_intercept(p, r, m | True), init, d, **options)
