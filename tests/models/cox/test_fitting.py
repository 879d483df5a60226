"""Closed forms, invariants and awkward data."""

import dataclasses

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxsurv as js
from tests.support import (
    brute_loss,
    close,
    finite_gradient,
    frames,
    leaving,
    random_frame,
    six_places,
    split_follow_up,
    tiny,
)

PLAIN, LATE = "Surv(t, e) ~ x", "Surv(s, t, e) ~ x"
FULL = "Surv(s, t, e) ~ x + z + strata(g)"
ties = st.sampled_from(["efron", "breslow"])


def same_fit(one, other, rtol=1e-8):
    close(one.coef, other.coef, rtol, 1e-9)
    close(one.cov, other.cov, rtol, 1e-10)
    close(one.loglik, other.loglik, rtol)


@pytest.mark.parametrize("method", ["breslow", "efron"])
def test_closed_form_at_zero_after_one_step_and_at_the_optimum(method):
    # With r = exp(β): a treated and a control row fail together among 3 treated and 2 controls,
    # then a treated row fails beside one control.
    d = pd.DataFrame({"t": [1, 1, 1, 2, 3], "e": [1, 1, 0, 1, 0], "x": [1, 0, 1, 1, 0]})
    treated, controls = np.array([3, 3 if method == "breslow" else 2.5, 1]), np.array([2, 2, 1.0])
    controls[1] -= 0.5 * (method == "efron")

    def exact(beta):
        share = treated * np.exp(beta) / (treated * np.exp(beta) + controls)
        loglik = 2 * beta - np.log(treated * np.exp(beta) + controls).sum()
        return loglik, 2 - share.sum(), (share * (1 - share)).sum()

    # The score is zero where a cubic in r is; it has one positive root.
    factors = [np.polynomial.Polynomial([b, a]) for a, b in zip(treated, controls, strict=True)]
    product = factors[0] * factors[1] * factors[2]
    cubic = 2 * product - np.polynomial.Polynomial([0, 1]) * product.deriv()
    _, score, information = exact(0)
    zero = js.cox(PLAIN, d, ties=method, max_iter=0)
    with pytest.warns(js.ConvergenceWarning, match="did not converge in 1 step"):
        one = js.cox(PLAIN, d, ties=method, max_iter=1)
    best = js.cox(PLAIN, d, ties=method)
    for fit, beta in ((zero, 0), (one, score / information), (best, np.log(cubic.roots().max()))):
        close([fit.coef["x"], fit.loglik, fit.se["x"] ** -2], [beta, *exact(beta)[::2]])
    close(best.tests.statistic["score"], score**2 / information)
    assert (zero.converged, one.converged, best.converged) == (False, False, True)
    assert "WARNING" in repr(one)
    assert one.summary().status["x"] == "not converged"


CASES = [(m, layout) for m in ("efron", "breslow") for layout in ("right", "late", "dwarfed")]


@pytest.mark.long
@pytest.mark.parametrize(
    ("method", "layout"),
    leaving(CASES, ("efron", "right"), ("breslow", "late"), ("breslow", "dwarfed")),
)
def test_structured_hessian_equals_plain_autodiff_of_the_public_loss(x64, method, layout):
    d = random_frame(3, n=700).assign(o=0.0)
    if layout == "dwarfed":
        d.loc[(d.s > 3) & (d.id == 1), "o"] = 800
    formula = FULL if layout != "right" else FULL.replace("s, t", "t")
    beta = np.array([0.4, -0.3])
    fit = js.cox(formula, d, ties=method, weights="w", offset="o", init=beta, max_iter=0)
    sets = js.losses.risk_sets(d.t, d.e, None if layout == "right" else d.s, d.g)

    def loss(beta, weights=d.w.values):
        return js.losses.cox(d[["x", "z"]].to_numpy() @ beta + d.o.values, sets, weights, method)

    bread = np.linalg.inv(jax.hessian(loss)(beta))
    close(fit.loglik, -loss(beta), 1e-13)
    close(fit.model_cov, bread, 1e-10)
    influence = bread @ jax.jacrev(jax.grad(loss), argnums=1)(beta, d.w.values) * d.w.values[None]
    close(fit.cov, influence @ influence.T, 1e-9)


@given(frames, ties)
def test_row_order_and_strata_labels_do_not_matter(d, method):
    shuffled = d.sample(frac=1, random_state=0).assign(g=lambda d: d.g.map(dict(enumerate("qpa"))))
    same_fit(*(js.cox(FULL, f, ties=method, weights="w", cluster="id") for f in (d, shuffled)))


@given(frames, ties, st.lists(st.sampled_from([1, 2.5, 4, 7, 7.5]), min_size=1))
def test_splitting_follow_up_changes_nothing(d, method, cuts):
    whole = js.cox(FULL, d, ties=method, weights="w")
    same_fit(
        whole, js.cox(FULL, split_follow_up(d, cuts), ties=method, weights="w", cluster="subject")
    )


@given(frames, st.floats(-1e6, 1e6), st.sampled_from([1e-100, 1e-3, 1, 1e100]))
def test_shifting_and_scaling_a_covariate(d, shift, scale):
    base, moved = js.cox(FULL, d), js.cox(FULL, d.assign(x=(d.x + shift) * scale))
    close(moved.coef * [scale, 1], base.coef, 1e-7, 1e-8)
    close(moved.se * [scale, 1], base.se, 1e-7)


@given(frames, ties, st.sampled_from([{}, {"robust": True}, {"cluster": "id"}, {"weights": "w"}]))
def test_counts_equal_repeated_rows(d, method, options):
    counted = js.cox(FULL, d, ties=method, counts="k", **options)
    repeated = js.cox(FULL, d.loc[d.index.repeat(d.k)], ties=method, **options)
    same_fit(counted, repeated)
    close([counted.n, counted.bic], [repeated.n, repeated.bic])


def test_counts_place_spline_knots_as_repeated_rows_do():
    d, formula = random_frame(0), "Surv(t, e) ~ bs(x, df=5)"
    same_fit(js.cox(formula, d, counts="k"), js.cox(formula, d.loc[d.index.repeat(d.k)]))


@pytest.mark.parametrize(
    ("formula", "options", "coef", "se"),
    [
        (PLAIN, {"robust": True}, 1.060224, 0.813919),
        (PLAIN, {"robust": True, "ties": "breslow"}, 0.949181, 0.755424),
        (PLAIN, {"cluster": "id"}, 1.060224, 0.883595),
        (PLAIN + " + cluster(id)", {}, 1.060224, 0.883595),
        (PLAIN, {"weights": "w"}, 0.728973, 1.002229),
        (PLAIN, {"weights": "w", "robust": False}, 0.728973, 0.770329),
        (PLAIN + " + offset(0.5 * x)", {}, 0.560224, 0.958206),
    ],
)
def test_figures_from_r_on_tiny_data(formula, options, coef, se):
    fit = js.cox(formula, tiny(), **options)
    six_places([fit.coef["x"], fit.se["x"]], [coef, se])


def test_sampling_weights_have_no_scale_and_differ_from_counts():
    d = tiny()
    base = js.cox(PLAIN, d, weights="w")
    for factor in (1000, 1e-12):
        scaled = js.cox(PLAIN, d, weights=d.w * factor)
        close(scaled.summary().drop(columns="model_se"), base.summary().drop(columns="model_se"))
        close(scaled.tests, base.tests)
    close(js.cox(PLAIN, d, weights=d.w + 1e-6).se, base.se, 1e-5)
    six_places(js.cox(PLAIN, d, counts="w").coef, 0.748278)
    for kind in ("weights", "counts"):
        six_places(js.cox(PLAIN, d, ties="breslow", **{kind: "w"}).coef, 0.675800)
        without = js.cox(PLAIN, d.drop(index=1), **{kind: "w"})
        same_fit(js.cox(PLAIN, d, **{kind: d.w * (d.index != 1)}), without)


def test_late_entry_is_open_on_the_left():
    six_places(js.cox(LATE, tiny(), ties="breslow").coef, 0.161600)
    close(js.cox("Surv(s, t, e) ~ 1", tiny(), ties="breslow").loglik, -np.log(4**2 * 3 * 3**2))
    same_fit(js.cox("Surv(s - 50, t - 50, e) ~ x", tiny()), js.cox(LATE, tiny()))


@pytest.mark.parametrize("entry", [8.5, 7.5])
def test_a_late_entrant_with_a_huge_score_does_not_disturb_earlier_risk_sets(entry):
    extra = pd.DataFrame({"s": [entry], "t": [9], "e": [0], "x": [60]})
    d = pd.concat([tiny(s=0), extra], ignore_index=True)
    if entry == 8.5:
        fit = js.cox(LATE, d)
        six_places([fit.coef["x"], fit.se["x"]], [1.060224, 0.958206])
    at_one = js.cox(LATE, d, init=[1.0], max_iter=0)
    close(at_one.loglik, -brute_loss(d.x.values * 1.0, d.t, d.e, d.s), 1e-13)


def test_an_overshooting_first_step_is_halved():
    t = np.arange(1, 61)
    fit = js.cox(js.Surv(t, np.ones(60)), np.isin(t, [1, 2, 4]))
    six_places([fit.coef["x0"], fit.se["x0"]], [4.743933, 1.176070])


@pytest.mark.parametrize("init", [[30], {"x": -200}, pd.Series({"x": 900.0})])
def test_a_far_start_still_arrives(init):
    six_places(js.cox(PLAIN, tiny(), init=init).coef, 1.060224)


def test_an_extreme_offset_is_not_mistaken_for_aliasing():
    six_places(js.cox(PLAIN + " + offset(100 * x)", tiny()).coef + 100, 1.060224)


def test_an_infinite_coefficient_is_named_and_has_no_interval():
    d = pd.DataFrame({"t": range(1, 7), "e": 1, "x": [1, 1, 1, 0, 0, 0]})
    with pytest.warns(js.ConvergenceWarning, match="No finite estimate exists for `x`"):
        fit = js.cox(PLAIN, d)
    assert (fit.infinite, fit.coef["x"], fit.converged) == (("x",), np.inf, False)
    assert fit.summary()[["se", "p", "lower", "hazard_ratio_upper"]].isna().all(axis=None)
    assert np.isnan(fit.tests.statistic["wald"])
    close(fit.loglik, -np.log(36))
    close(js.compare(js.cox("Surv(t, e) ~ 1", d), fit).statistic, 2 * np.log(20))
    with pytest.raises(js.ConvergenceError, match="compare"):
        fit.wald("x")


@pytest.mark.parametrize("n", [200, 120_000])
@pytest.mark.parametrize("level", ["a", "z"])
def test_a_level_without_events_leaves_the_other_coefficients_intact(n, level):
    d = random_frame(1, n).assign(f=lambda d: np.where(d.z == 1, "m", "n"))
    d.loc[:1, ["f", "e", "t"]] = [level, 0, 6]
    with pytest.warns(js.ConvergenceWarning, match="No finite"):
        fit = js.cox("Surv(t, e) ~ x + f", d)
    assert fit.infinite == (("f[T.m]", "f[T.n]") if level == "a" else ("f[T.z]",))
    rest = js.cox("Surv(t, e) ~ x + f", d[2:])
    close([fit.coef["x"], fit.se["x"]], [rest.coef["x"], rest.se["x"]], 1e-6)


def test_a_covariate_that_orders_all_events_is_infinite():
    d = random_frame(2).assign(t=lambda d: d.x.rank())
    with pytest.warns(js.ConvergenceWarning, match="No finite estimate exists for `x`"):
        assert js.cox(PLAIN, d).coef["x"] == -np.inf


def test_a_wild_outlier_is_not_mistaken_for_an_infinite_coefficient():
    d = random_frame(4).assign(t=lambda d: np.ceil(d.t * np.exp(-d.x)))
    d.loc[0, ["x", "t", "e"]] = [-9999999, 50, 0]
    same_fit(js.cox(PLAIN, d), js.cox(PLAIN, d[1:]), 1e-6)


@pytest.mark.parametrize("column", ["1 - x", "0 * x + 0.1", "x * 1e-7 + 3"])
def test_an_aliased_column_is_named_and_the_rest_are_fitted(column):
    with pytest.warns(js.ConvergenceWarning, match="Aliased, so not estimated: `y`"):
        fit = js.cox(PLAIN + " + y", tiny(y=tiny().eval(column)), init=[0.2, 0.3], robust=True)
    six_places([fit.coef["x"], fit.se["x"]], [1.060224, 0.813919])
    assert (fit.aliased, fit.df, fit.converged, list(fit.tests.df)) == (("y",), 1, True, [1] * 3)
    assert np.isnan(fit.coef["y"])


def test_columns_that_the_baseline_absorbs_are_aliased():
    d = split_follow_up(random_frame(5, 3000), range(1, 12))
    with pytest.warns(js.ConvergenceWarning, match="Aliased"):
        fit = js.cox("Surv(s, t, e) ~ g + x + log(t) + strata(g)", d)
    assert fit.aliased == ("g", "log(t)")


def test_null_model():
    for fit in (
        js.cox("Surv(t, e) ~ 1", tiny(), cluster="id"),
        js.cox(js.Surv(tiny().t, tiny().e)),
    ):
        six_places([fit.loglik, fit.loglik_null], -8.119696)
        assert fit.converged
        assert fit.summary().empty
        assert "-8.120" in repr(fit)


@pytest.mark.parametrize("untied", [False, True])
def test_large_fits_that_spare_hessians_are_as_precise(x64, untied):
    d = js.datasets.dialysis_registry(60_000, seed=3)
    time = d.days + untied * np.random.default_rng(0).random(len(d))
    x = d[["age", "diabetes", "albumin", "bmi"]].to_numpy()
    fit = js.cox(js.Surv(time, d.died), x, merge_times=False)
    sets = js.losses.risk_sets(time, d.died)
    gradient = jax.jit(jax.grad(lambda beta: js.losses.cox(x @ beta, sets)))
    hessian = finite_gradient(gradient, fit.coef, 1e-6)
    close(fit.cov, np.linalg.inv(hessian), 1e-5)
    assert np.abs(fit.cov @ np.asarray(gradient(fit.coef.values)) / fit.coef).max() < 1e-9


def test_similar_sizes_share_compiled_code(compiles):
    js.cox(FULL, random_frame(0, 100), cluster="id")
    compiles.clear()
    for n in range(101, 131):
        js.cox(FULL, random_frame(n, n).assign(t=lambda d: d.t + d.w.round(1)), cluster="id")
    assert compiles == []
    jax.jit(lambda x: x + 1)(1.0)
    assert compiles


def test_a_fit_is_immutable_and_owns_its_data():
    x = tiny()[["x"]].to_numpy(float, copy=True)
    fit = js.cox(js.Surv(tiny().t, tiny().e), x)
    x[:] = 0
    coef = fit.coef
    coef["x0"] = 0
    six_places(fit.coef, 1.060224)
    with pytest.raises(dataclasses.FrozenInstanceError):
        fit.loglik = 0


@pytest.mark.parametrize("with_events", [0, 1, 2])
def test_strata_without_events_add_nothing(with_events):
    d = random_frame(0).assign(e=lambda d: d.e * (d.g == with_events))
    alone = js.cox(PLAIN, d[d.g == with_events])
    for data in (d, js.scan(d)):
        fit = js.cox(PLAIN, data, strata="g")
        close([*fit.coef, *fit.se, fit.loglik], [*alone.coef, *alone.se, alone.loglik], 1e-8)
