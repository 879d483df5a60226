"""A fit that fails names the parameter at fault, and a remedy that works for its model."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxsurv as js
from tests.support import close, cohort

Y = 0.7 * np.random.default_rng(0).normal(size=199)
FORMULA = "Surv(time, event) ~ age + treated + shift"


def warned(function, *arguments, **options):
    with pytest.warns(js.ConvergenceWarning) as caught:
        fit = function(*arguments, **options)
    return fit, " ".join(str(warning.message) for warning in caught)


def normal(variance):
    def loglik(p, y):
        return -jnp.log(variance(p["v"])) / 2 - (y - p["m"]) ** 2 / (2 * variance(p["v"]))

    return loglik


@pytest.mark.parametrize(
    ("loglik", "cause"),
    [
        (normal(lambda v: jnp.where(v >= 0, 1 + v, jnp.nan)), "stuck at `v` = [^,]*, on a bound"),
        (normal(lambda v: 1 + jnp.abs(v)), "stuck at `v` = [^,]*, where .* not smooth"),
        (normal(lambda v: 1 + jnp.maximum(v, 0)), "flat in `v`"),
        (normal(lambda v: 1 + jnp.exp(v)), "No finite estimate exists for `v`"),
        (lambda p, y: jnp.log(p["v"]) - (y - p["m"]) ** 2, "runs away, to `v`"),
    ],
)
def test_a_boundary_or_an_unbounded_likelihood_is_not_blamed_on_the_steps(loglik, cause):
    for steps in (4, 100):
        with pytest.warns(js.ConvergenceWarning, match=cause) as caught:
            js.maximum_likelihood(loglik, {"m": 0.0, "v": 1.0}, Y, max_iter=steps)
        message = str(caught[0].message)
        assert "fit the model without it" in message
        assert not any(word in message for word in ("max_iter", "Pool", "firth", "`m`"))


def test_more_steps_are_advised_where_they_help():
    options = {"family": "exponential", "init": {"Intercept": -150}}
    assert "Raise `max_iter`" in warned(js.parametric, FORMULA, cohort(), **options)[1]
    assert js.parametric(FORMULA, cohort(), max_iter=200, **options).converged


def test_a_lasso_is_told_to_round_its_corner():
    fit, message = warned(js.cox, FORMULA, cohort(), penalty=lambda b: 20 * jnp.abs(b).sum())
    assert "kink in the penalty, at `shift`" in message
    assert "jnp.sqrt(b**2 + 1e-4)" in message
    assert "max_iter" not in repr(fit)
    assert js.cox(FORMULA, cohort(), penalty=lambda b: 20 * jnp.sqrt(b**2 + 1e-4).sum()).converged
    with pytest.raises(js.ConvergenceError, match="smooth penalty"):
        js.cox(FORMULA, cohort(), penalty=jnp.linalg.norm)


def test_compare_repeats_the_reason_for_not_converging():
    reduced = js.maximum_likelihood(lambda m, y: -((y - m) ** 2), 0.0, Y)
    full, _ = warned(
        js.maximum_likelihood,
        lambda p, y: jnp.log(p["v"]) - (y - p["m"]) ** 2,
        {"m": 0.0, "v": 1.0},
        Y,
    )
    with pytest.raises(js.ConvergenceError, match="runs away, to `v`"):
        js.compare(reduced, full)


@pytest.mark.parametrize("model", [js.cox, js.parametric])
def test_pooling_is_for_factors_and_firth_for_cox(model):
    d = cohort()
    d["rare"] = (d.event == 0) & (d.index < 30)
    for term in ("stage", "rare"):
        data = d.assign(stage=d.stage.mask(d.rare, "IV"), rare=1 * d.rare)
        message = warned(model, f"Surv(time, event) ~ {term}", data)[1]
        assert ("Pool levels" in message) == (term == "stage")
        assert ("firth" in message) == (model is js.cox)
        assert model(f"Surv(time, event) ~ {term}", data, penalty=1.0).converged
    assert (
        "profile_intervals" not in warned(model, "Surv(time, event) ~ rare", data, robust=True)[1]
    )


def test_a_wide_array_is_told_to_use_a_ridge():
    outcome, x = js.Surv(np.arange(1, 7)), np.random.default_rng(0).normal(size=(6, 8))
    message = warned(js.cox, outcome, x)[1]
    assert "too few events (6) for so many coefficients (8)" in message
    assert "Pool" not in message
    ridge = js.cox(outcome, x, penalty=1.0)
    assert (ridge.converged, ridge.aliased) == (True, ())
    assert "score test covers only 5 of 8" in repr(ridge)


def test_an_infinite_upper_limit_reaches_the_likelihood():
    d = pd.DataFrame({"low": [0, 0, 0, 1, 1.0], "up": [1, 1, 1, np.inf, np.inf], "unread": np.nan})

    def careless(p, row):
        return jnp.log(jnp.exp(-jnp.exp(p) * row["low"]) - jnp.exp(-jnp.exp(p) * row["up"]))

    def careful(p, row):
        censored = jnp.isinf(row["up"])
        closed = careless(p, row | {"up": jnp.where(censored, row["low"] + 1, row["up"])})
        return jnp.where(censored, -jnp.exp(p) * row["low"], closed)

    def half_careful(p, row):
        return jnp.where(jnp.isinf(row["up"]), -jnp.exp(p) * row["low"], careless(p, row))

    close(js.maximum_likelihood(careful, 0.0, d).params, np.log(-np.log(2 / 5)))
    for loglik in (careless, half_careful):
        with pytest.raises(
            js.DataError, match=r"`up` is infinite, in rows 3, 4\. If that is meant"
        ):
            js.maximum_likelihood(loglik, 0.0, d)
    with pytest.raises(js.DataError, match="`low` is missing, in row 1"):
        js.maximum_likelihood(careful, 0.0, d.assign(low=[0, np.nan, 0, 1, 1]))


def test_delta_names_jax_numpy_only_where_that_is_the_fault():
    fit = js.cox(FORMULA, cohort())
    for fn in (np.exp, lambda b: np.exp(b["age"]), lambda b: math.exp(b[0])):
        with pytest.raises(js.DataError, match=r"`jnp\.exp`"):
            fit.delta(fn)
    with pytest.raises(KeyError, match="agee"):
        fit.delta(lambda b: b["agee"])
    close(fit.delta(lambda b: b[0] if b[0] > 0 else -b[0]).se, fit.se["age"])


def cure(p, t, x):
    cured = jax.nn.sigmoid(p["cure"] + x @ p["on_cure"])
    return -jnp.log(cured + (1 - cured) * jnp.exp(-t * jnp.exp(p["rate"] + x @ p["on_rate"])))


def test_a_score_test_with_an_indefinite_information_is_not_available():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(300, 2))
    time = rng.exponential(np.exp(-1.5 * x[:, 1]))
    time[rng.random(300) < 1 / (1 + np.exp(0.5 - 2 * x[:, 0]))] = np.inf
    stop, event = np.minimum(time, 2), time < 2
    init = {"cure": 0.0, "rate": 0.0, "on_cure": np.zeros(2), "on_rate": np.zeros(2)}
    fit = js.hazard_model(js.Surv(stop, event), x, cumulative_hazard=cure, init=init)
    assert list(fit.tests.df) == [4, 4, 4]
    assert list(fit.tests.statistic.isna()) == [False, False, True]
    assert "null model is not positive definite" in " ".join(repr(fit).split())
    # The robust form needs only the information on the null model's own parameters.
    robust = js.hazard_model(
        js.Surv(stop, event), x, cumulative_hazard=cure, init=init, robust=True
    )
    assert robust.tests.df["score"] == 4
    assert robust.tests.p["score"] < 1e-6


def test_no_standard_error_comes_from_a_flipped_eigenvalue():
    def cauchy(m, y):
        return -jnp.log1p((y - m) ** 2)

    fit = js.maximum_likelihood(cauchy, 9.0, Y, max_iter=0)
    assert fit.se.isna().all()
    assert np.isnan(fit.wald("params").statistic)
    assert "not positive definite" in " ".join(repr(fit).split())
    assert js.maximum_likelihood(cauchy, 0.1, Y, max_iter=0).se.notna().all()
