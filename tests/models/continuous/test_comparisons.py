"""A likelihood-ratio test is given only between models of which one contains the other."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxsurv as js
from tests.support import close, cohort

D = cohort()
OUTCOME = "Surv(time, event) ~ "
BOTH = OUTCOME + "age + treated"


@pytest.mark.parametrize(
    ("log_risk", "init"),
    [
        (lambda p, x: 0.03 * x[0] + p * x[1], 0.0),
        (lambda p, x: jnp.exp(p[0]) * x[0] + p[1] * x[1], np.array([-3.0, 0])),
    ],
)
def test_a_log_risk_that_cannot_vanish_has_no_null_model(log_risk, init):
    fit = js.cox(BOTH, D, log_risk=log_risk, init=init)
    assert fit.tests.p.isna().all() and np.isnan(fit.loglik_null)
    assert "Likelihood ratio" not in repr(fit)


def test_a_log_risk_that_can_vanish_is_tested_against_that():
    fit = js.cox(BOTH, D, log_risk=lambda ratio, x: x @ jnp.log(ratio), init=np.ones(2))
    close(fit.tests.iloc[0], js.cox(BOTH, D).tests.iloc[0], 1e-7)


def exponential(log_rate):
    return lambda p, t, x: t * jnp.exp(p[0] + log_rate(p[1:], x))


def test_the_null_hazard_lacks_a_centred_or_logged_covariate_too():
    for shape, term in ((lambda age: age - 60, "age"), (jnp.log, "log(age)")):
        hazard = exponential(lambda b, x, shape=shape: b[0] * shape(x[0]) + b[1] * x[1])
        fit = js.hazard_model(BOTH, D, cumulative_hazard=hazard, init=np.array([-3.0, 0, 0]))
        built_in = js.parametric(f"{OUTCOME}{term} + treated", D, family="exponential")
        close(fit.tests, built_in.tests, 1e-6)


def test_a_rate_for_each_group_is_not_tested_against_rates_of_one():
    def by_group(p, t, x):
        return t * jnp.exp(jnp.where(x["treated"] == 1, p[0], p[1]))

    fit = js.hazard_model(OUTCOME + "treated", D, cumulative_hazard=by_group, init=np.zeros(2))
    assert fit.converged and fit.tests.p.isna().all() and np.isnan(fit.loglik_null)


def test_there_is_no_test_of_an_effect_without_which_another_parameter_is_idle():
    def step(b, x):
        return b[0] * jnp.tanh((x[0] - b[1]) / 10)

    formula, hazard = OUTCOME + "age", exponential(step)
    fits = [
        js.cox(formula, D, log_risk=step, init=np.array([0.3, 60])),
        js.hazard_model(formula, D, cumulative_hazard=hazard, init=np.array([-3, 0.3, 60])),
    ]
    assert all(fit.converged and fit.tests.p.isna().all() for fit in fits)


def test_a_function_is_compared_only_on_the_users_word():
    written = js.cox(BOTH, D, log_risk=lambda b, x: x @ b, init=np.zeros(2))
    small, large = js.cox(OUTCOME + "age", D), js.cox(BOTH + " + w", D)
    for pair in ((small, written), (written, large)):
        with pytest.raises(js.DataError, match="nested=True"):
            js.compare(*pair)
    close(js.compare(small, written, nested=True).p, js.compare(small, js.cox(BOTH, D)).p, 1e-7)
    with pytest.raises(js.DataError, match="not a special case"):
        js.compare(js.cox(OUTCOME + "w", D), js.cox(BOTH, D), nested=True)


@pytest.mark.long
def test_formulas_in_time_are_checked():
    def in_time(terms, covariates="age"):
        return js.hazard_model(OUTCOME + covariates, D, log_hazard=terms)

    weibull, curved = js.parametric(OUTCOME + "age", D), in_time("log(t) + t")
    close(js.compare(weibull, curved).p, js.compare(in_time("log(t)"), curved).p, 1e-6)
    for reduced, full in [
        (weibull, in_time("t + I(t**2)")),
        (in_time("sqrt(t)"), curved),
        (in_time("t", "w"), curved),
    ]:
        with pytest.raises(js.DataError, match="not a special case"):
            js.compare(reduced, full)


def test_strata_and_offsets_must_mean_the_same_in_both_models():
    shifted = OUTCOME + "age + offset(shift)"
    for reduced, full in [
        (js.parametric(shifted, D), js.flexible(shifted, D)),
        (js.parametric(OUTCOME + "age + strata(treated)", D), js.parametric(BOTH + " + w", D)),
    ]:
        with pytest.raises(js.DataError, match="not a special case"):
            js.compare(reduced, full)


def test_clustered_fits_have_no_likelihood_ratio_test():
    with pytest.raises(js.DataError, match=r"full\.wald"):
        js.compare(*(js.cox(formula, D, cluster="family") for formula in (OUTCOME + "age", BOTH)))


def test_the_test_of_no_cure_allows_for_the_boundary():
    rng = np.random.default_rng(0)
    time, x = np.where(rng.random(200) < 0.02, 9, rng.exponential(size=200)), rng.normal(size=200)
    d = pd.DataFrame({"time": time.clip(0, 6), "event": time < 6, "x": x})
    none, some, more = (
        js.parametric(OUTCOME + "1", d, family="exponential", cure=cure)
        for cure in (None, "1", "x")
    )
    close(js.compare(none, some).p, stats.chi2.sf(2 * (some.loglik - none.loglik), 1) / 2, atol=0)
    with pytest.raises(js.DataError, match='`cure="1"`'):
        js.compare(none, more)


def test_the_ranking_of_families_ignores_the_scale_of_sampling_weights():
    formula, tried = OUTCOME + "1", ["exponential", "weibull"]
    one, other = (js.compare_families(formula, D, families=tried, weights=k * D.w) for k in (1, 90))
    numbers = ["df", "loglik", "aic", "delta_aic"]
    close(one.to_frame()[numbers], other.to_frame()[numbers], 1e-8)
    assert "bic" not in repr(one)
    w = D.w / D.w.mean()
    rate = w @ D.event / (w @ D.time)
    design_effect = np.sum((w * (D.event - rate * D.time)) ** 2) / (w @ D.event)
    expected = -2 * (w @ D.event) * (np.log(rate) - 1) + 2 * design_effect
    close(one.to_frame().aic["exponential"], expected, 1e-8)


@pytest.mark.parametrize("units", [1, 2])
def test_a_sandwich_counts_groups_and_not_their_rows(units):
    def loglik(mean, rows, present):
        return jnp.sum(-((rows["age"] - mean) ** 2) / 2, where=present)

    with pytest.raises(js.DataError, match=f"independent units, and these data have {units}"):
        js.maximum_likelihood(loglik, 0.0, D, groups=np.arange(len(D)) % units, robust=True)
