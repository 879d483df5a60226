import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxsurv as js
from jaxsurv.fitting.bootstrap import resample
from tests.support import close, cohort, r_answers, tiny

ANSWERS = r_answers("research")
FORMULA = "Surv(time, event) ~ age + treated + shift"
BREAKS = [0, 5, 10, 20, 60]


def test_ridge_equals_r():
    fit, expected = js.cox(FORMULA, cohort(), penalty=15), ANSWERS["ridge_cox"]
    close(fit.coef, expected["coef"], 1e-7)
    close(fit.cov, expected["cov"], 1e-7)
    close([fit.loglik_null, fit.loglik, fit.df], [*expected["loglik"], expected["trace"]], 1e-8)
    assert "ridge penalty of 15" in repr(fit)
    close(js.cox(FORMULA, cohort(), penalty=lambda b: 7.5 * b @ b).summary(), fit.summary())
    close(js.parametric(FORMULA, cohort(), penalty=15).coef[:4], ANSWERS["ridge_weibull"], 1e-6)


def test_a_ridge_identifies_aliased_and_infinite_coefficients():
    d = pd.DataFrame({"t": range(1, 7), "x": [1, 1, 1, 0, 0, 0]})
    fit = js.cox("Surv(t) ~ x + y", d.assign(y=d.x), penalty=2)
    assert fit.converged
    close(fit.coef, js.cox("Surv(t) ~ x", d, penalty=1).coef["x"] / 2)
    with pytest.raises(js.DataError, match="Penalised"):
        js.compare(js.cox("Surv(t) ~ 1", d), fit)


def test_a_heavy_roughness_penalty_leaves_a_straight_baseline():
    options = {"breaks": np.arange(0, 41, 5), "family": "poisson"}
    stiff = js.discrete_hazard(
        FORMULA, cohort(), penalty=lambda b: 1e8 * jnp.sum(jnp.diff(b[:8], 2) ** 2), **options
    )
    line = js.discrete_hazard(FORMULA, cohort(), baseline="t", **options)
    close([*stiff.coef[-3:], *stiff.se[-3:], stiff.df], [*line.coef[-3:], *line.se[-3:], 5], 1e-4)


def test_a_penalty_on_the_users_own_parameters():
    y = np.arange(4.0)
    fit = js.maximum_likelihood(
        lambda p, y: -((y - p["mean"]) ** 2) / 2, {"mean": 0.0}, y, penalty=lambda p: p["mean"] ** 2
    )
    close([fit.params["mean"], fit.df], [1, 4 / 6])


def test_firth_and_its_profile_limits_equal_brute_force_in_r():
    d = cohort()[:30].assign(rare=lambda d: (d.event == 0) & (d.age > 60))
    with pytest.warns(js.ConvergenceWarning, match="firth"):
        plain = js.cox("Surv(time, event) ~ treated + rare", d)
    fit = js.cox("Surv(time, event) ~ treated + rare", d, penalty="firth")
    assert fit.converged
    close(fit.coef, ANSWERS["firth"]["coef"], 1e-5)
    close(fit.profile_intervals("rare").iloc[0, 1:], ANSWERS["firth"]["limits"], 1e-6)
    lower, upper = plain.profile_intervals("rare").iloc[0, 1:]
    held = js.cox("Surv(time, event) ~ treated", d, offset=upper * d.rare)
    close([lower, 2 * (plain.loglik - held.loglik)], [-np.inf, stats.chi2.ppf(0.95, 1)], 1e-6)


def test_profile_limits_of_an_intercept():
    d = cohort()
    fit = js.parametric(
        "Surv(time, event) ~ treated", d.assign(treated=1 - d.treated), family="exponential"
    )
    events, exposure = d[d.treated == 1][["event", "time"]].sum()
    limits = fit.profile_intervals("Intercept", 0.8).iloc[0].to_numpy()
    loglik = -events * limits - exposure * np.exp(-limits)
    close(2 * (loglik[0] - loglik[1:]), stats.chi2.ppf(0.8, 1), 1e-7)


@pytest.mark.parametrize(
    "fit_to",
    [
        lambda d, **options: js.cox(FORMULA, d, **options),
        lambda d, **options: js.cox(FORMULA, d, penalty=3, weights="w", **options),
        lambda d, **options: js.parametric(FORMULA, d, **options),
        lambda d, **options: js.discrete_hazard(FORMULA, d, breaks=BREAKS, **options),
    ],
)
@pytest.mark.parametrize("options", [{}, {"cluster": "family"}, {"counts": "copies"}])
def test_a_replicate_is_the_fit_to_its_resampled_rows(fit_to, options):
    d = cohort()
    fit = fit_to(d, **options)
    replicates, rng = fit.bootstrap(2, seed=5).replicates, np.random.default_rng(5)
    for number in range(2):
        counts = resample(fit._task().sample, rng).astype(int)
        close(replicates.iloc[number], fit_to(d.loc[d.index.repeat(counts)]).coef, 1e-6, 1e-8)


def test_bootstrap_agrees_with_the_sandwich_compiles_once_and_is_seeded(compiles, capsys):
    d = js.datasets.dialysis_registry(2000, facilities=400)
    twice = pd.concat([d, d]).rename_axis("patient").reset_index()
    fit = js.cox("Surv(days, died) ~ age + albumin + diabetes", twice, cluster="patient")
    first = fit.bootstrap(5, seed=1, progress=True)
    assert "Bootstrap" in capsys.readouterr().err
    compiles.clear()
    result = fit.bootstrap(600, seed=1)
    assert (compiles, result.n_failed) == ([], 0)
    close(result.se, fit.se, 0.1)
    assert (result.se > 1.25 * fit.summary().model_se).all()
    close(result.replicates[:5], first.replicates)
    close(result.summary(0.9).upper, fit.summary(0.9).upper, atol=0.3 * fit.se.max())


def test_failed_replicates_are_counted():
    fit = js.cox("Surv(t, e) ~ x", tiny())
    with pytest.warns(js.ConvergenceWarning, match="of 60 bootstrap replicates"):
        result = fit.bootstrap(60)
    assert 0 < result.n_failed == result.replicates.x.isna().sum() < 50
    assert result.replicates.x.abs().max() < 5
    assert f"{result.n_failed} failed" in repr(result)
