"""Without options, `train` reaches the optimum in any units, or says that it has not."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import linen as nn
from flax import nnx

import jaxsurv as js
from tests.support import close, cohort, competing_cohort, leaving

D = cohort().assign(year=lambda d: 1990 + d.age, dose=lambda d: d.treated / 1000, id=range(240))
FORMULA, BREAKS = "Surv(time, event) ~ year + dose", [0, 5, 20, 45]


def linear(params, x):
    return x @ params


def with_levels(params, x):
    return params[:3] + params[3] * x["year"] + params[4] * x["dose"]


def within(found, fit, errors):
    close((found - fit.coef) / fit.se, np.zeros(len(fit.coef)), atol=errors)


def test_a_linear_function_has_coxs_coefficients_in_the_users_units():
    formula = FORMULA + " + I(year**2)"
    trained = js.train(formula, D, model=linear, init=np.zeros(3))
    within(trained.params, js.cox(formula, D), 0.05)
    assert trained.converged and "x[1] = dose" in repr(trained) and "WARNING" not in repr(trained)
    batched = js.train(FORMULA, D, model=linear, init=np.zeros(2), batch_size=60)
    within(batched.params, js.cox(FORMULA, D), 0.3)


def test_a_linear_module_leaves_random_weights_for_the_optimum():
    trained = js.train(FORMULA, D, model=nnx.Linear(2, 1, rngs=nnx.Rngs(0)))
    within(trained.params.kernel[...][:, 0], js.cox(FORMULA, D), 0.01)


def test_a_small_nonlinear_function_is_the_newton_fit():
    def log_risk(p, x):
        return jnp.exp(p[0]) * x["year"] + p[1] * x["dose"]

    fit = js.cox(FORMULA, D)
    params = js.train(FORMULA, D, model=log_risk, init=np.array([-9.0, 0])).params
    within(np.array([np.exp(params[0]), params[1]]), fit, 0.02)


@pytest.mark.parametrize("family", leaving(["logit", "cloglog", "poisson"], "cloglog"))
def test_discrete_families_equal_discrete_hazard_however_rows_are_split(family):
    options = {"family": family, "breaks": BREAKS}
    expected = js.discrete_hazard(FORMULA, D, **options).survival(D[:5], BREAKS).estimate
    options |= {"model": with_levels, "init": np.zeros(5)}
    close(js.train(FORMULA, D, **options).survival(D[:5], BREAKS).estimate, expected, 0, 1e-3)
    pieces = js.split("Surv(time, event)", D, [2.5, 7, 20, 31])
    formula = "Surv(start, stop, event) ~ year + dose"
    split = js.train(formula, pieces, subject="id", **options)
    close(split.survival(D[:5], BREAKS).estimate, expected, 0, 1e-3)
    if family != "poisson":
        with pytest.raises(js.DataError, match="pieces of longer follow-up"):
            js.train(formula, pieces, **options)
        validated = js.train(formula, pieces, subject="id", validation=pieces, **options)
        close(validated.history.validation.min(), split.history.train.min(), 1e-4)


def test_training_starts_at_the_null_model_and_a_short_run_says_so(tmp_path):
    d, formula = competing_cohort(), "Surv(time, cause, censored=0) ~ age"
    net = eqx.nn.MLP(1, 9, 8, 1, key=jax.random.key(0))
    with pytest.warns(js.ConvergenceWarning, match="had not settled by epoch 1"):
        trained = js.train(formula, d, model=net, family="logit", breaks=BREAKS, epochs=1)
    expected = js.cumulative_incidence("Surv(time, cause, censored=0) ~ 1", d).incidence(1, [20])
    close(trained.incidence(d[:3], 1, [20]).estimate[:, 0], [expected.estimate.item()] * 3, 0, 0.04)
    trained.save(tmp_path / "short")
    loaded = js.load(tmp_path / "short", model=net)
    assert loaded.converged is False and "WARNING: Training was cut short" in repr(loaded)


def test_a_loss_that_never_settles_is_an_error(monkeypatch):
    monkeypatch.setattr("jaxsurv.models.neural.descent._MOST_STEPS", 1)
    options = {"model": linear, "init": np.zeros(1), "optimizer": optax.sgd(0.001)}
    with pytest.raises(js.ConvergenceError, match="had not settled"):
        js.train("Surv(time, event) ~ treated", D, **options)


class Linen(nn.Module):
    @nn.compact
    def __call__(self, x):
        return nn.Dense(3)(jnp.tanh(nn.Dense(8)(x)))


def with_skip(p, x):
    return jnp.tanh(x @ p["inner"] + p["bias"]) @ p["outer"] + x @ p["skip"]


NETWORKS = {
    "linen": lambda: {"model": Linen(), "family": "poisson", "breaks": [0, 150, 300, 900]},
    "equinox": lambda: {"model": eqx.nn.MLP(2, "scalar", 32, 2, key=jax.random.key(0))},
    "function": lambda: {
        "model": with_skip,
        "init": {
            "inner": np.random.default_rng(0).normal(size=(2, 8)),
            **{name: np.zeros(size) for name, size in (("bias", 8), ("outer", 8), ("skip", 2))},
        },
    },
}


@pytest.mark.long
@pytest.mark.parametrize("name", leaving(list(NETWORKS), "equinox"))
def test_a_network_learns_a_curved_risk_from_columns_in_any_units(name):
    rng = np.random.default_rng(0)
    z = rng.normal(size=(1500, 2))
    rate = np.exp(0.5 * np.minimum(z[:, 0] ** 2, 3) + 0.7 * z[:, 1]) / 1000
    death, x = rng.exponential(1 / rate), [2000, 0] + z * [5, 1e-3]
    trained = js.train(js.Surv(np.minimum(death, 900), death <= 900), x, **NETWORKS[name]())
    found = trained.survival(x, [300]).estimate[:, 0]
    assert trained.converged and np.abs(found - np.exp(-300 * rate)).mean() < 0.04


@pytest.mark.long
def test_a_networks_run_is_the_same_for_split_rows_and_when_resumed(tmp_path):
    pieces = js.split("Surv(time, event)", D, [2.5, 7, 31])
    options = NETWORKS["function"]() | {"batch_size": 40}
    whole = js.train(FORMULA, D, **options)
    split = js.train("Surv(start, stop, event) ~ year + dose", pieces, subject="id", **options)
    close(split.predict(D), whole.predict(D), 0, 1e-3)
    with pytest.warns(js.ConvergenceWarning):
        js.train(FORMULA, D, epochs=3, checkpoint=tmp_path / "run", **options)
    for _ in range(2):
        resumed = js.train(FORMULA, D, checkpoint=tmp_path / "run", **options)
        assert resumed.history.equals(whole.history)
        assert (resumed.predict(D) == whole.predict(D)).all()


def test_a_function_must_read_its_columns_and_no_others():
    for model, message in (
        (lambda p, x: p * x[0], "never reads `dose`"),
        (lambda p, x: p * (x[0] + x[1] + x[2]), "index 2 of an array of length 2"),
    ):
        with pytest.raises(js.DataError, match=message):
            js.train(FORMULA, D, model=model, init=0.0)


@pytest.mark.parametrize("as_pytree", [False, True])
def test_load_refuses_a_function_that_differs_only_at_the_ages_met(tmp_path, as_pytree):
    def capped(cap):
        return lambda p, x: p * jnp.minimum(x["age"], cap).sum()

    given = ("Surv(time, event) ~ age", D)
    if as_pytree:
        given = (js.Surv(D.time, D.event), {"age": D[["age"]].to_numpy()})
    js.train(*given, model=capped(70), init=0.0).save(tmp_path / "first")
    js.load(tmp_path / "first", model=capped(70)).save(tmp_path / "second")
    with pytest.raises(js.DataError, match="other values"):
        js.load(tmp_path / "second", model=capped(60))
