from functools import partial

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special, stats

import jaxsurv as js
from jaxsurv.losses.distributions import FAMILIES
from jaxsurv.losses.stable import log_gamma_tail
from tests.support import (
    case_id,
    close,
    cohort,
    finite_gradient,
    leaving,
    r_answers,
    six_places,
    tiny,
)

ANSWERS = r_answers("hazards")
SCIPY = {
    "gamma": lambda eta, extra: stats.gamma(np.exp(extra), scale=np.exp(eta)),
    "loglogistic": lambda eta, extra: stats.fisk(np.exp(-extra), scale=np.exp(eta)),
    "lognormal": lambda eta, extra: stats.lognorm(np.exp(extra), scale=np.exp(eta)),
    "weibull": lambda eta, extra: stats.weibull_min(np.exp(-extra), scale=np.exp(eta)),
    "gompertz": lambda eta, extra: stats.gompertz(np.exp(eta) / extra, scale=1 / extra),
}


@pytest.mark.parametrize("case", ANSWERS["parametric"], ids=case_id)
def test_equals_survreg(case, source):
    weights = "w" if case["weights"] else None
    fit = js.parametric(
        case["formula"], source(cohort()), family=case["family"], weights=weights, cluster="family"
    )
    close(fit.coef, case["coef"], 1e-7)
    close(fit.model_cov, case["cov"], 1e-6)
    close(fit.cov, case["robust"], 1e-6)
    close([fit.loglik_null, fit.loglik], case["loglik"])
    if case["quantiles"] and not weights:
        plain = js.parametric(case["formula"], cohort(), family=case["family"])
        close(
            plain.quantiles(pd.DataFrame(ANSWERS["newdata"]), [0.1, 0.5]).iloc[:, :2],
            case["quantiles"],
            1e-7,
        )


@pytest.mark.parametrize("family", leaving(SCIPY, "lognormal", "loglogistic", "gamma"))
def test_late_entry_and_predictions_equal_scipys_distributions(family):
    d = cohort()
    fit = js.parametric("Surv(entry, time, event) ~ treated", d, family=family)

    def loglik(b):
        law = SCIPY[family](b[0] + b[1] * d.treated, b[2])
        return (np.where(d.event, law.logpdf(d.time), law.logsf(d.time)) - law.logsf(d.entry)).sum()

    def figures(b):
        law = SCIPY[family](b[0] + b[1], b[2])
        area = integrate.quad(law.sf, 0, 30, epsrel=1e-12)[0]
        mean = integrate.quad(law.sf, 0, np.inf, epsrel=1e-12)[0]
        return np.array(
            [law.sf(9), law.sf(9) / law.sf(4), law.pdf(9) / law.sf(9), law.ppf(0.3), mean, area]
        )

    close(fit.loglik, loglik(fit.coef.values))
    close(fit.cov @ finite_gradient(loglik, fit.coef, 1e-6) / fit.se, 0, atol=1e-6)
    hessian = finite_gradient(lambda b: finite_gradient(loglik, b, 1e-5), fit.coef, 1e-4)
    close(fit.cov, np.linalg.inv(-hessian), 1e-3)
    new = {"treated": 1}
    curves = [fit.survival(new, [9]), fit.survival(new, [9], given=4), fit.hazard(new, [9])]
    ours = pd.concat(
        [*(c.to_frame() for c in curves), fit.quantiles(new, 0.3), fit.mean(new), fit.mean(new, 30)]
    )
    slopes = finite_gradient(figures, fit.coef)
    close(ours.estimate, figures(fit.coef.values), 1e-8)
    close(ours.se, np.sqrt(np.diag(slopes.T @ fit.cov @ slopes)), 1e-5)


def test_gamma_tail_and_its_second_derivatives(x64):
    tail = jax.jit(lambda at: log_gamma_tail(at[0], at[1]))
    gradient, hessian = jax.jit(jax.grad(tail)), jax.jit(jax.hessian(tail))
    for shape in (0.05, 1.0, 2.0, 7.3, 400.0):
        for x in (1e-8, 0.5 * shape, shape + 2.99, shape + 3.01, 2 * shape + 30):
            at = np.array([shape, np.log(x)])
            close(tail(at), stats.gamma.logsf(x, shape), 1e-11, 1e-14)
            close(gradient(at), finite_gradient(tail, at, 1e-6), 1e-5, 1e-8)
            close(hessian(at), finite_gradient(gradient, at), 1e-5, 1e-7)
    close(tail(np.array([2, np.log(5000)])), np.log(5001) - 5000)


def test_far_tails_are_exact_with_finite_derivatives(x64):
    lognormal = jax.jit(lambda z: FAMILIES["lognormal"].cumulative_hazard(1.0, -z, 0.0))
    close(lognormal(40.0), 804.60844, 1e-8)
    for z in (-40.0, -3.0, 0.0, 24.9, 25.1, 1e4):
        close(lognormal(z), -special.log_ndtr(-z), 1e-13, 0)
        close(jax.grad(lognormal)(z), np.exp(stats.norm.logpdf(z) - special.log_ndtr(-z)), 1e-7)
    close(FAMILIES["loglogistic"].cumulative_hazard(1.0, -900.0, 0.0), 900)


def test_units_and_the_scale_of_weights_do_not_matter():
    d = tiny()
    for factor, intercept in ((1, 1.929218), (86400, 13.295961)):
        b = js.parametric("Surv(t, e) ~ x", d.assign(t=d.t * factor)).coef
        six_places(
            [b["Intercept"], b["x"], np.exp(b["log(scale)"])], [intercept, -0.598401, 0.378670]
        )
    for factor in (1, 10):
        six_places(
            js.parametric("Surv(t, e) ~ x", d, weights=d.w * factor).se,
            [0.369314, 0.424436, 0.344874],
        )
    days, seconds = (
        js.parametric("Surv(t, e) ~ x", d.assign(t=d.t * f, x=d.x + f), family="gompertz")
        for f in (1, 86400)
    )
    close(seconds.coef[1:] * [1, 86400], days.coef[1:], 1e-7)


def test_a_large_fit_equals_its_counted_rows():
    d, formula = (
        cohort().assign(copies=lambda d: 100 * d.copies),
        "Surv(time, event) ~ age + stage + treated",
    )
    large, counted = (
        js.parametric(formula, d.loc[d.index.repeat(d.copies)]),
        js.parametric(formula, d, counts="copies"),
    )
    close(
        [*large.coef, *large.se, *large.tests.statistic],
        [*counted.coef, *counted.se, *counted.tests.statistic],
        1e-7,
    )


def test_entry_or_censoring_at_zero_adds_nothing():
    d = tiny()
    base = js.parametric("Surv(t, e) ~ x", d)
    close(js.parametric("Surv(s, t, e) ~ x", d.assign(s=0)).cov, base.cov)
    close(js.parametric("Surv(t, e) ~ x", pd.concat([d, tiny(t=0, e=0)])).cov, base.cov, 1e-8)
    close(base.survival({"x": 0}, [0]).to_frame().iloc[0, 2:], [1, 0, 1, 1])


def test_a_scale_that_collapses_is_named_unless_the_fit_is_at_a_true_local_maximum():
    d, named = cohort(), []

    def loglik(b, alone):
        law = SCIPY["weibull"](b[0] + b[1] * d.age, np.where(alone, b[3], b[2]))
        return np.where(d.event, law.logpdf(d.time), law.logsf(d.time)).sum()

    for row in d.index[d.event == 1][:6]:
        alone = d.index == row
        try:  # warnings are errors
            fit = js.parametric("Surv(time, event) ~ age + strata(alone)", d.assign(alone=alone))
        except (js.ConvergenceError, js.ConvergenceWarning) as problem:
            named.append(str(problem))
            continue
        slope = partial(finite_gradient, partial(loglik, alone=alone), step=1e-6)
        assert fit.converged
        close(slope(fit.coef) * fit.se, np.zeros(4), atol=1e-5)
        close(np.linalg.inv(-finite_gradient(slope, fit.coef, 1e-4)).diagonal(), fit.se**2, 0.02)
    assert 0 < len(named) < 6
    assert all("no maximum" in problem and "Pool such strata" in problem for problem in named)


def test_a_falling_gompertz_hazard_leaves_survivors():
    fit = js.parametric("Surv(days, event) ~ arm", js.datasets.head_neck(), family="gompertz")
    expected = fit.delta(lambda b: jax.numpy.exp(jax.numpy.exp(b["Intercept"]) / b["slope"]))
    close(fit.surviving_fraction({"arm": "A"}).iloc[:, :2], expected.iloc[:, :2])
    assert (
        fit.mean({"arm": "A"}).estimate[0]
        == fit.quantiles({"arm": "A"}, 0.99).estimate.iloc[0]
        == np.inf
    )


def test_aliased_and_infinite_coefficients_and_nesting():
    d = cohort().assign(
        other=lambda d: 1 - d.treated, spared=lambda d: (d.event == 0) & (d.age > 65)
    )
    with pytest.warns(js.ConvergenceWarning) as caught:
        fit = js.parametric("Surv(time, event) ~ treated + other + spared", d)
    assert (len(caught), fit.aliased, fit.infinite) == (2, ("other",), ("spared",))
    rest = js.parametric("Surv(time, event) ~ treated", d[~d.spared])
    close(fit.coef.drop(["other", "spared"]), rest.coef, 1e-7)
    fits = {
        f: js.parametric("Surv(time, event) ~ treated", d, family=f)
        for f in ("exponential", "weibull", "lognormal")
    }
    assert js.compare(fits["exponential"], fits["weibull"]).df == 1
    with pytest.raises(js.DataError, match="no special case"):
        js.compare(fits["exponential"], fits["lognormal"])


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("Surv(t - 2, e) ~ x", {}, "event at time zero in rows 0, 1"),
        ("Surv(s - 1, t, e) ~ x", {}, "start is negative"),
        ("Surv(t, e) ~ x - 1", {}, "always has an intercept"),
        ("Surv(t, e) ~ strata(x)", {"family": "exponential"}, "no scale"),
    ],
)
def test_misuse_is_named(formula, options, message):
    with pytest.raises(js.DataError, match=message):
        js.parametric(formula, tiny(), **options)


@pytest.mark.parametrize(
    "fit_to",
    [
        lambda d: js.parametric("Surv(t, e) ~ year + z + strata(site) + offset(shift)", d),
        pytest.param(
            lambda d: js.flexible("Surv(t, e) ~ year + z", d, cure="1"), marks=pytest.mark.long
        ),
    ],
)
@pytest.mark.filterwarnings("ignore::jaxsurv.ConvergenceWarning")
def test_many_rows_restricted_means_are_those_of_a_few_at_a_time(fit_to):
    rng, n = np.random.default_rng(0), 12_000
    d = pd.DataFrame({"year": rng.normal(2010, 4, n), "z": rng.normal(size=n)})
    death = rng.weibull(1.3, n) * np.exp(d.z + (d.year - 2010) / 20) + 99 * (rng.random(n) < 0.2)
    d = d.assign(t=death.clip(0, 30), e=death < 30, site=np.arange(n) % 2, shift=rng.random(n))
    fit, new = fit_to(d), d.assign(z=d.z.mask(d.index == 300))
    together, apart = fit.restricted_mean(new, 3)[::100], fit.restricted_mean(new[::100], 3)
    assert together["estimate"].isna().sum() == 1
    close(together, apart, 1e-7)
