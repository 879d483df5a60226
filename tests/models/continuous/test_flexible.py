"""Splines, the generalised gamma, and the features that wrap any family."""

import pickle

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, optimize, special, stats

import jaxsurv as js
from jaxsurv.losses import generalised_gamma
from jaxsurv.losses.distributions import FAMILIES
from jaxsurv.models.continuous.hazards import Parametric, Row, Subject
from tests.support import close, leaving, r_answers, visits

D, R = visits(), r_answers("flexible")
NEW = pd.DataFrame({"decades": [-1, 1.5], "treated": [0, 1]})
RIGHT, LATE, WITHIN = (
    f"{outcome} ~ decades + treated"
    for outcome in ("Surv(time, event)", "Surv(entry, time, event)", "Between(left, right)")
)
FITS = {
    "hazard": lambda: js.flexible(RIGHT, D),
    "odds": lambda: js.flexible(LATE, D, df=2, scale="odds"),
    "normal": lambda: js.flexible(WITHIN, D, scale="normal", knots=[1, 8, 20, 50]),
    "varying": lambda: js.flexible(RIGHT, D, df=2, varying={"treated": 2}),
    "excess_spline": lambda: js.flexible(RIGHT, D, df=2, background="rate"),
    "gengamma": lambda: js.parametric(RIGHT, D, family="gengamma"),
    "gengamma_within": lambda: js.parametric(WITHIN, D, family="gengamma"),
    "ancillary": lambda: js.parametric(
        LATE, D, family="gengamma", ancillary={"scale": "treated", "Q": "decades"}
    ),
    "excess": lambda: js.parametric(RIGHT, D, family="lognormal", background="rate"),
}


@pytest.mark.parametrize(
    "name",
    leaving(list(FITS), "odds", "normal", "gengamma", "gengamma_within", "ancillary", "excess"),
)
def test_fits_and_predictions_equal_flexsurvs(name, tmp_path):
    fit, answer = FITS[name](), R[name]
    close(fit.loglik, answer["loglik"], 0, 1e-6)
    # flexsurv lists the distribution's own parameters first, and then the covariates' effects.
    first = [name for name in ("Intercept", "log(scale)", "Q") if name in fit.coef]
    order = [*first, *fit.coef.index.drop(first)]
    close(fit.se[order], answer["se"], 2e-3)
    close(fit.coef[order], answer["coef"], 1e-3, 1e-4)
    fit.save(tmp_path / "fit")
    fit = js.load(tmp_path / "fit")
    close(fit.survival(NEW, [5, 30, 100]).estimate.ravel(), answer["survival"], 1e-3, 1e-6)
    close(fit.quantiles(NEW, 0.5).estimate, answer["median"], 1e-3)
    close(fit.mean(NEW, 200).estimate, answer["rmst"], 1e-3)


def test_a_spline_equals_rstpm2s_in_any_units():
    fit = js.flexible(RIGHT, D, df=4)
    close(fit.loglik, R["stpm2"]["loglik"], 0, 1e-6)
    close(fit.coef[-2:], R["stpm2"]["coef"], 1e-4)
    other = js.flexible(RIGHT, D.assign(time=D.time * 86400, decades=D.decades + 2000)[::-1], df=4)
    close(other.summary()[-2:], fit.summary()[-2:], 1e-6)
    close(other.knots, fit.knots * 86400)


@pytest.mark.parametrize(
    "family", leaving(["weibull", "lognormal", "loglogistic"], "lognormal", "loglogistic")
)
def test_intervals_equal_survregs(family):
    fit = js.parametric(WITHIN, D, family=family)
    close(
        [fit.loglik, *fit.coef, *fit.se],
        [R[family]["loglik"], *R[family]["coef"], *R[family]["se"]],
        1e-7,
    )
    outcome = js.Between(D.left.mask(D.left == 0), D.right.fillna(np.inf))
    close(js.parametric(outcome, D[["decades", "treated"]], family=family).coef, fit.coef)


@pytest.mark.long
def test_the_generalised_gamma_is_exact_in_its_tails_and_smooth_through_zero(x64):
    w, q = (np.array(R["tails"][name], float) for name in ("w", "Q"))
    close(-jax.jit(generalised_gamma.cumulative_hazard)(w, q), R["tails"]["upper"], 1e-10, 0)
    close(generalised_gamma.log_density(w, q), R["tails"]["density"], 1e-10)

    def curve(q):
        return generalised_gamma.cumulative_hazard(jnp.array([-1.0, 0.0, 2.0]), jnp.full(3, q))

    three = jax.jit(
        lambda q: jnp.stack(
            [f(q) for f in (curve, jax.jacfwd(curve), jax.jacfwd(jax.jacfwd(curve)))]
        )
    )
    close(three(0.0)[0], -stats.norm.logsf([-1, 0, 2]))
    for at in (0.0, 0.4):
        close((three(at + 1e-5) - three(at - 1e-5))[:2] / 2e-5, three(at)[1:], 1e-5)
    for q in (-0.5, 0.0, 1e-9, 0.2, 2.0):
        area = integrate.simpson(
            np.exp(
                0.6 * (w := np.linspace(-60, 60, 9001))
                + generalised_gamma.log_density(w, 0 * w + q)
            ),
            x=w,
        )
        close(generalised_gamma.mean_of_exp(0.6, q), area, 1e-7)


def test_narrow_intervals_and_far_tails_do_not_cancel(x64):
    def loglik(theta, left, right, family="lognormal"):
        row = Row(Subject(jnp.zeros(0), 0.0, 0), None, right, True, left)
        return Parametric(family, 0)(theta, row, None)

    both = jax.jit(jax.value_and_grad(loglik))
    for width in (1e-4, 4e-6, 2e-6, 1e-13):
        right = 2 + 2 * width
        expected = stats.lognorm.logpdf(1 + right / 2, 1) + np.log(right - 2)
        close(both(np.zeros(2), 2.0, right)[0], expected, 1e-9)
    for left, right in ((0.0, np.exp(-60)), (np.exp(-61), np.exp(-60)), (np.exp(60), np.exp(61))):
        value, slope = both(np.zeros(2), left, right)
        close([value, abs(slope[0])], [stats.norm.logsf(60), 60.016657], 1e-7)
    for family in set(FAMILIES) - {"gompertz", "lognormal"}:  # failure by exp(-700) of the scale
        close(
            FAMILIES[family].log_cumulative(
                np.exp(-700), 100.0, *[0.0, 1.0][: len(FAMILIES[family].extras)]
            ),
            -800,
        )


def with_cure(n=600, end=60, seed=0):
    rng = np.random.default_rng(seed)
    x, z, entry = rng.normal(size=n), rng.integers(2, size=n), rng.uniform(-4, 2, n).clip(0)
    death = np.where(
        rng.random(n) < special.expit(z - 1), np.inf, 8 * np.exp(x / 4) * rng.weibull(1.5, n)
    )
    rate, last = 0.004 * np.exp(x), rng.uniform(end / 2, end, n)
    death = np.minimum(death, rng.exponential(1 / rate))
    exact = rng.random(n) < 0.4
    left, right = np.where(exact, death, death // 3 * 3), np.where(exact, death, death // 3 * 3 + 3)
    frame = pd.DataFrame({"x": x, "z": z, "entry": entry, "rate": rate, "w": rng.uniform(1, 2, n)})
    seen = right <= last
    return frame.assign(
        left=np.where(seen, left, np.minimum(last, left)), right=np.where(seen, right, np.nan)
    )[left.clip(0, 99) + 3 * (left == 0) > entry]


def weibull_by_hand(p, t, x):
    return (t / jnp.exp(p["level"] + x @ p["beta"])) ** jnp.exp(-p["spread"])


EVERYTHING = "Between(left, right, start=entry) ~ x"
FEATURES = {"cure": "z", "background": "rate"}


@pytest.mark.long
def test_every_feature_at_once_equals_the_likelihood_written_out(tmp_path):
    d = with_cure()
    fit, left = js.parametric(EVERYTHING, d, **FEATURES), np.maximum(d.left, d.entry)

    def loglik(p):
        law, cured = (
            stats.weibull_min(np.exp(-p[2]), scale=np.exp(p[0] + p[1] * d.x)),
            special.expit(p[3] + p[4] * d.z),
        )

        def net(t):
            return cured + (1 - cured) * law.sf(t)

        exact = d.rate * net(left) + (1 - cured) * law.pdf(left + 1e-300)
        within = net(left) - net(d.right) * np.exp(-d.rate * (d.right - left))
        return np.log(
            np.select([d.right.isna(), left == d.right], [net(left), exact], within) / net(d.entry)
        ).sum()

    best = optimize.minimize(lambda p: -loglik(p), [2, 0, 0, 0, 0], method="BFGS", jac="3-point")
    close([fit.loglik, loglik(fit.coef.to_numpy())], [-best.fun] * 2, 0, 1e-6)
    new = {"x": [0.0, 1.0], "z": [0, 1]}
    cured, logit = fit.cured_fraction(new), fit.summary().loc["cure:Intercept"]
    close(
        cured.iloc[0][["estimate", "lower", "upper"]],
        special.expit(logit[["coef", "lower", "upper"]].astype(float)),
    )
    close(fit.survival(new, [1e4]).estimate[:, 0], cured["estimate"])
    assert (
        np.isinf(fit.quantiles(new, 0.9).estimate).all() and np.isinf(fit.mean(new).estimate).all()
    )
    assert "Excess hazard ratio" in repr(
        fit.hazard_ratio("z", times=[5])
    ) and "net survival" in repr(fit)
    close(pickle.loads(pickle.dumps(fit)).design_matrix(), d[["x", "z"]])
    each, average = fit.survival(new, [5]), fit.standardise(pd.DataFrame(new)).survival([5])
    close(average.estimate[0], each.estimate.mean(axis=0))
    assert each.quantity == average.quantity == "net survival"
    assert fit.hazard(new, [5]).quantity == "excess hazard"

    start = {"level": 2.0, "beta": np.zeros(1), "spread": 0.0}
    own = js.hazard_model(EVERYTHING, d, cumulative_hazard=weibull_by_hand, init=start, **FEATURES)
    close([*own.coef, *own.se], [*fit.coef, *fit.se], 1e-6)
    own.save(tmp_path / "own")
    close(
        js.load(tmp_path / "own", cumulative_hazard=weibull_by_hand).cured_fraction(new),
        cured,
        1e-6,
    )


@pytest.mark.long
def test_each_form_of_a_weibull_takes_every_feature():
    d, expected = with_cure(), js.parametric(EVERYTHING, with_cure(), **FEATURES).loglik

    def log_hazard(p, t, x):
        return p[0] + p[1] * jnp.log(t) + p[2] * x[0]

    close(js.flexible(EVERYTHING, d, df=1, **FEATURES).loglik, expected)
    close(js.hazard_model(EVERYTHING, d, log_hazard="log(t)", **FEATURES).loglik, expected)
    close(
        js.hazard_model(
            EVERYTHING, d, log_hazard=log_hazard, init=np.r_[-2.0, 0, 0], **FEATURES
        ).loglik,
        expected,
    )
    assert (
        js.parametric(EVERYTHING, d, family="gengamma", ancillary="z", **FEATURES).loglik > expected
    )


def test_slips_of_unit_and_of_knots_are_pointed_out():
    with pytest.raises(js.DataError, match="would explain some"):
        js.parametric(RIGHT, D, background=D.rate * 365.25)
    with pytest.warns(UserWarning, match="boundaries"):
        js.flexible(RIGHT, D, knots=[8, 20])


@pytest.mark.long
def test_a_cure_needs_long_follow_up():
    with pytest.warns(js.ConvergenceWarning) as caught:
        fit = js.parametric(EVERYTHING, with_cure(end=7), **FEATURES)
    assert "too short to identify" in str(caught[-1].message) and "too short" in repr(fit)


def test_ratios_that_change_are_those_of_the_hazards():
    fit = FITS["varying"]()
    average = pd.DataFrame({"decades": D.decades.mean(), "treated": [0, 1]})
    found, hazards = (
        fit.hazard_ratio("treated", times=[3, 40]).to_frame(),
        fit.hazard(average, [3, 40]).estimate,
    )
    close(found["estimate"], hazards[1] / hazards[0])
    assert "hazard_ratio" not in fit.summary() and fit.anova().loc["treated:t", "df"] == 2
    table = fit.report(crude=True).to_frame()
    close(table["estimate"][0], np.exp(fit.coef["decades"]))  # its hazards are proportional
    alone = (
        js.flexible("Surv(time, event) ~ treated", D, df=2, varying={"treated": 2})
        .report()
        .to_frame()
    )
    close(table["crude_estimate"][-6:], alone["estimate"], 1e-6)

    # With a straight line in log time, the ratio is known in closed form.
    fit = js.parametric(RIGHT, D, ancillary={"shape": "treated"})

    def log_ratio(p):
        def one(treated):
            eta = p["Intercept"] + p["decades"] * D.decades.mean() + p["treated"] * treated
            spread = p["log(scale)"] + p["log(scale):treated"] * treated
            return (np.log(9) - eta) / jnp.exp(spread) - spread

        return one(1) - one(0)

    columns = ["estimate", "lower", "upper"]
    close(
        fit.hazard_ratio("treated", times=9).to_frame()[columns],
        np.exp(fit.delta(log_ratio)[columns]),
    )
    arms = fit.standardise(D, {"treated": [0, 1]}).survival([20]).estimate[:, 0]
    close(arms, [fit.survival(D.assign(treated=arm), [20]).estimate.mean() for arm in (0, 1)])


def test_a_negative_hazard_is_reported():
    time = np.r_[np.linspace(1, 1.2, 60), np.linspace(50, 60, 60)]
    with pytest.warns(js.ConvergenceWarning, match="negative at some time in rows 60, 61"):
        fit = js.flexible(js.Surv(time), df=4)
    with pytest.warns(js.ConvergenceWarning, match="impossible"):
        assert np.isnan(fit.hazard(times=np.arange(2, 50)).estimate).any()


def test_a_restricted_mean_far_past_a_steep_curve_is_the_mean():
    fit = js.parametric(js.Surv(10 * np.random.default_rng(0).weibull(12, 200)))
    for tau in (40, 2000):
        close(fit.mean(tau=tau), fit.mean(), 1e-6)


def test_families_are_ranked_and_drawn():
    formula, tried = "Surv(time, event) ~ treated", ["exponential", "weibull", "hazard-3"]
    ranked = js.compare_families(formula, D, families=tried)
    table = ranked.to_frame()
    assert table["aic"].is_monotonic_increasing and ranked.best is ranked.fits[table.index[0]]
    close(table.loc["weibull", "aic"], js.parametric(formula, D).aic)
    assert js.compare(ranked.fits["weibull"], ranked.fits["hazard-3"]).df == 2
    lines = ranked.plot(until=100).lines
    close(
        lines[3].get_ydata(),
        ranked.best.survival({"treated": [1]}, lines[3].get_xdata()).estimate[0],
    )
    assert len(lines) == 8
    plt.close("all")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda: js.parametric(
                WITHIN, D.assign(left=D.left.mask(D.index == 5, 999), right=D.right.fillna(99))
            ),
            "`left` is after `right` in row 5",
        ),
        (lambda: js.cox(WITHIN, D), "use `flexible`"),
        (lambda: js.turnbull("Between(left, right) ~ 1", js.scan(D)), "scan"),
        (lambda: js.parametric(RIGHT, D, ancillary={"sigma": "age"}), "names no parameter"),
        (lambda: js.parametric(RIGHT, D, cure="agee"), "Did you mean `age`"),
        (lambda: js.parametric(RIGHT, D, background=-D.rate), "`background` is negative"),
        (lambda: js.flexible(RIGHT, D.assign(time=D.time.clip(0, 3)), df=5), "knots coincide"),
        (lambda: js.flexible(RIGHT, D, df=2, knots=[1, 9]), "cannot be combined"),
        (lambda: js.flexible(RIGHT + " + strata(site)", D), "does not take strata"),
        (lambda: js.compare_families(RIGHT, D, families=["spline"]), "hazard-3"),
        (
            lambda: js.compare(js.flexible(RIGHT, D, df=2), js.flexible(RIGHT, D)),
            "knots are not among",
        ),
    ],
)
def test_refusals(call, message):
    with pytest.raises(js.DataError, match=message):
        call()


def test_a_row_is_dropped_only_without_either_limit_or_with_a_gap_in_any_formula():
    d = D.assign(left=D.left.mask(D.index < 2), right=D.right.fillna(70).mask(D.index == 0))
    with pytest.warns(UserWarning, match="`right` is missing in rows 0;"):
        assert js.parametric(WITHIN, d).n == 239
    gappy = D.assign(w=D.w.mask(D.index == 9))
    assert js.parametric(RIGHT, gappy, ancillary="w").n_dropped == 1


def test_a_bare_number_in_varying_is_degrees_of_freedom_in_cox_too():
    formula = "Surv(time, event) ~ treated"
    bare, spline = (js.cox(formula, D, varying={"treated": how}) for how in (2, "ns(t, df=2)"))
    close(bare.coef, spline.coef)
    for model in (js.cox, js.flexible):
        for cut in (30, 2.5):
            with pytest.raises(js.DataError, match=rf"degrees of freedom.*'treated': \[{cut}\]"):
                model(formula, D, varying={"treated": cut})


def test_the_default_spline_is_as_flexible_as_quarterly_visits_allow():
    left = np.repeat([0, 90, 180, 270, 360], [60, 30, 15, 8, 7])
    visits = {"left": left, "right": np.where(left < 360, left + 90, np.nan)}
    with pytest.warns(UserWarning, match="so the spline has 1"):
        fit = js.flexible("Between(left, right) ~ 1", visits)
    close(fit.survival(times=[90, 180, 360]).estimate[0], [0.5, 0.25, 7 / 120], 0.06)
    with pytest.raises(js.DataError, match="Lower `df`"):
        js.flexible("Between(left, right) ~ 1", visits, df=3)
