"""Crossed and nested frailties, and frailties beside other terms, in Cox models."""

import pickle

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy.stats import chi2

import jaxsurv as js
from jaxsurv.data.formula import coding
from jaxsurv.engine import effects_errors, effects_hessian
from jaxsurv.models.cox import task
from tests.support import close, networks, r_answers

R, TERMS = r_answers("crossed"), r_answers("terms")
PLAIN = "Surv(time, event) ~ x + z"
CROSSED = "frailty(facility{}) + frailty(surgeon{})"
FIXED = CROSSED.format(", variance=0.3", ", variance=0.2")


def variances(fit):
    return [own.variance for own in fit.frailties.values()]


def simulated(groups, size, strata, variance, distribution, seed=0):
    rng = np.random.default_rng(seed)
    frailty = np.exp(rng.normal(0, variance**0.5, groups))
    if distribution == "gamma":
        frailty = rng.gamma(1 / variance, variance, groups)
    g, x = np.repeat(np.arange(groups), size), rng.normal(size=groups * size)
    death, end = rng.exponential(1 / (frailty[g] * np.exp(0.5 * x))), rng.exponential(2, len(g))
    outcome = {"t": np.minimum(death, end), "e": death <= end}
    return pd.DataFrame(outcome | {"x": x, "g": g, "s": g % strata})


@pytest.mark.parametrize(
    ("case", "formula", "options"),
    [
        ("crossed", PLAIN, {}),
        (
            "rich",
            "Surv(entry, time, event) ~ x + z + strata(site) + offset(shift)",
            {"ties": "breslow"},
        ),
    ],
)
def test_crossed_frailties_are_coxmes(case, formula, options):
    fit, r = js.cox(f"{formula} + {FIXED}", networks(), **options), R[case]["fixed"]
    groups = pd.concat([own.to_frame() for own in fit.frailties.values()])
    close([*fit.coef, *groups["effect"]], [*r["coef"], *r["effects"]], 1e-6, 1e-8)
    close([*fit.se, *groups["se"]], [*r["se"], *r["effects_se"]], 1e-5)
    close(fit.loglik, r["loglik"], 1e-8)
    fit, r = js.cox(f"{formula} + {CROSSED.format('', '')}", networks(), **options), R[case]["free"]
    close(variances(fit), r["variances"], 1e-3)
    close([*fit.coef, *fit.se], [*r["coef"], *r["se"]], 1e-4)
    close(fit.loglik, r["loglik"], 1e-8)
    assert fit.df == 4 and {own.distribution for own in fit.frailties.values()} == {"gaussian"}


def test_nested_frailties_are_coxmes_whether_or_not_the_labels_repeat():
    data, r = networks(), R["nested"]["free"]
    repeated, unique = (
        js.cox(f"{PLAIN} + frailty(network/{g})", data) for g in ("unit", "facility")
    )
    for fit in (repeated, unique):
        close(variances(fit)[::-1], r["variances"], 1e-3, 1e-4)
        close([*fit.coef, fit.loglik], [*r["coef"], r["loglik"]], 1e-5)
    assert list(unique.frailties) == ["network", "facility"]
    assert unique.frailties["network/facility"].variance == unique.frailties["facility"].variance
    assert repeated.frailties["unit"].effects.index.names == ["network", "unit"]
    close(repeated.survival(data[:5], [20]).upper, unique.survival(data[:5], [20]).upper, 1e-7)
    with pytest.raises(AttributeError, match=r"several frailties.*`network`"):
        _ = unique.frailty
    assert len(unique.influence()) == 8 and "groups" in repr(unique.bootstrap(2))


def test_each_variances_limits_and_test_let_the_other_follow():
    data = networks()
    fit = js.cox(f"{PLAIN} + {CROSSED.format('', '')}", data)
    surgeons = fit.frailties["surgeon"]
    for limit in surgeons.interval().loc["variance", ["lower", "upper"]]:
        held = js.cox(f"{PLAIN} + {CROSSED.format('', f', variance={limit}')}", data)
        close(2 * (fit.loglik - held.loglik), chi2.isf(0.05, 1), 1e-3)
    alone = js.cox(f"{PLAIN} + frailty(facility, 'gaussian')", data)
    close(surgeons.test.statistic, 2 * (fit.loglik - alone.loglik), 1e-6)
    with pytest.raises(js.DataError, match="crossed frailties link them all"):
        fit.bootstrap(2)


def test_curves_count_the_errors_of_all_the_effects_together():
    data = networks()
    fit = js.cox(f"{PLAIN} + {FIXED}", data, robust=False)
    x = np.c_[data[["x", "z"]], *(pd.get_dummies(data[g]) for g in ("facility", "surgeon"))] * 1.0
    penalty = lambda b: jnp.sum(b[2:42] ** 2) / 0.6 + jnp.sum(b[42:] ** 2) / 0.4  # noqa: E731
    dense = js.cox(js.Surv(data.time, data.event), x, penalty=penalty)
    found, expected = fit.survival(data[:3], [9, 30]), dense.survival(x[:3], [9, 30])
    close([found.estimate, found.se], [expected.estimate, expected.se], 1e-6)
    found = fit.cumulative_hazard(data[:3], [9, 30], frailty="typical")
    at_modes = dense.cumulative_hazard(x[:3] * (np.arange(54) < 2), [9, 30])
    close(found.se / found.estimate, at_modes.se / at_modes.estimate, 1e-6)
    close(fit.median_survival(data[:3]), dense.median_survival(x[:3]))
    close(*(own.hazard(rows, [20]).se for own, rows in ((fit, data[:3]), (dense, x[:3]))), 1e-6)
    lowered = found.estimate[0, 0] / at_modes.estimate[0, 0]
    close(fit.baseline()["increment"], lowered * dense.baseline()["increment"], 1e-7)


def test_a_frailty_beside_a_varying_effect_is_coxmes_on_split_rows():
    formula = f"{PLAIN} + frailty(facility, 'gaussian')"
    fit, r = js.cox(formula, networks(), varying={"z": [20]}), R["varying"]["free"]
    close([*fit.coef, *fit.se, fit.loglik], [*r["coef"], *r["se"], r["loglik"]], 1e-4)
    close(fit.frailty.variance, r["variances"], 1e-3)


def test_a_frailty_beside_a_ridge_or_weights_is_coxmes():
    data = networks()
    fit = js.cox(f"{PLAIN} + frailty(facility, 'gaussian', 0.3)", data, penalty=30.0)
    close([*fit.coef, *fit.frailty.effects], R["ridge"], 1e-6, 1e-8)
    formula = "Surv(exact, event) ~ x + z + frailty(facility, 'gaussian')"
    fit, scaled = (js.cox(formula, data, weights=data.w * factor) for factor in (1, 1000))
    close(
        [*fit.coef, fit.frailty.variance], [*R["weights"]["coef"], R["weights"]["variances"]], 1e-3
    )
    close(fit.se, np.linalg.norm(fit.influence(), axis=0))
    close(fit.survival(data[:2], [20]).se, scaled.survival(data[:2], [20]).se, 1e-6)


def test_a_frailty_beside_a_smooth_is_mgcvs():
    formula = "Surv(exact, event) ~ x + s(u) + frailty(facility, 'gaussian')"
    fit, r = js.cox(formula, networks()), TERMS["smooth_and_frailty"]
    ratios = fit.hazard_ratio("u", [-1.5, -0.5, 0.5, 1.5], reference=0).to_frame()
    close(np.log(ratios["estimate"]), r["log_ratio"], 1e-4)
    close(np.log(ratios["upper"] / ratios["estimate"]) / 1.959964, r["se"], 1e-4)
    close([fit.coef["x"], fit.frailty.variance], [r["x"], r["variance"]], 1e-3)


def test_a_gamma_frailty_beside_a_gaussian_one_meets_each_alone():
    data = networks()
    for both, alone in (
        ("frailty(facility, 'gamma') + frailty(surgeon, variance=0)", "frailty(facility)"),
        ("frailty(facility, 'gamma', 0) + frailty(surgeon)", "frailty(surgeon, 'gaussian')"),
    ):
        both, alone = (js.cox(f"{PLAIN} + {terms}", data) for terms in (both, alone))
        close(max(variances(both)), alone.frailty.variance, 0.05)
        close(both.coef, alone.coef, 2e-3)


def test_a_frailty_stands_beside_sparse_columns(monkeypatch):
    data, formula = networks(), f"{PLAIN} + C(surgeon) + u + frailty(facility)"
    dense = js.cox(formula, data)
    monkeypatch.setattr(task, "_LEAST_CELLS", 0)
    monkeypatch.setattr(task, "_MOST_FILLED", 0.3)
    monkeypatch.setattr(coding, "_MANY_LEVELS", 10)
    sparse = js.cox(formula, data)
    assert type(sparse._evaluation.conditional).__name__ == "SparseEvaluation"
    close([*sparse.coef, *sparse.se], [*dense.coef, *dense.se], 1e-5, 1e-8)
    close(sparse.survival(data[:3], [20]).se, dense.survival(data[:3], [20]).se, 1e-5)
    close(sparse.influence(), dense.influence(), 1e-4, 1e-8)


def test_arrays_files_and_pickles_keep_several_frailties(tmp_path):
    data = networks()
    fit = js.cox(f"{PLAIN} + {CROSSED.format('', '')}", data)
    expected, groups = fit.survival(data[:3], [20]), [data.facility.values, data.surgeon.values]
    plain = js.cox(js.Surv(data.time, data.event), data[["x", "z"]].values, frailty=groups)
    found = plain.survival(data[["x", "z"]].values[:3], [20], groups=[own[:3] for own in groups])
    close(found.upper, expected.upper, 1e-8)
    close(variances(js.cox(PLAIN, data, frailty=["facility", "surgeon"])), variances(fit))
    fit.save(tmp_path / "fit.jsurv", exact=True)
    for copy in (js.load(tmp_path / "fit.jsurv"), pickle.loads(pickle.dumps(fit))):
        assert repr(copy) == repr(fit)
        close(copy.survival(data[:3], [20]).upper, expected.upper, 1e-8)


def test_many_groups_in_many_strata_are_exact_by_blocks(monkeypatch):
    data = simulated(300, 8, 100, 0.3, "gaussian")
    formula = "Surv(t, e) ~ x + strata(s) + frailty(g, 'gaussian', 0.3)"
    fit = js.cox(formula, data)
    x = np.c_[data.x, pd.get_dummies(data.g)] * 1.0
    penalty = lambda b: jnp.sum(b[1:] ** 2) / 0.6  # noqa: E731
    dense = js.cox(js.Surv(data.t, data.e), x, strata=data.s.values, penalty=penalty)
    information = np.linalg.inv(dense.model_cov)[1:, 1:]
    laplace = np.linalg.slogdet(0.3 * information)[1] / 2 + penalty(dense.coef.values)
    close(fit.loglik, dense.loglik - laplace, 1e-7)
    close(fit.frailty.to_frame()["se"], dense.se[1:], 1e-6)
    curves = dense.survival(x[:30], [0.3], strata=data.s.values[:30])
    close(fit.survival(data[:30], [0.3]).se, curves.se, 2e-3)
    monkeypatch.setattr(effects_errors, "_MOST_DIRECTIONS", 50)
    with pytest.warns(UserWarning, match="Use fewer strata"):
        assert np.isnan(js.cox(formula, data).survival(data[:1], [2]).se).all()


@pytest.mark.long
def test_the_determinant_takes_more_directions_where_it_must(monkeypatch):
    """A second frailty links the strata, so that they make one large component."""
    data = simulated(600, 8, 60, 0.3, "gaussian").assign(h=np.arange(4800) % 7)
    formula = "Surv(t, e) ~ x + strata(s) + frailty(g, variance=0.3) + frailty(h, variance=0.1)"
    estimated = js.cox(formula, data)
    monkeypatch.setattr(effects_hessian, "_ALWAYS_EXACT", 1000)
    exact = js.cox(formula, data)
    close(estimated.loglik, exact.loglik, 0, 0.02)
    close(*(own.frailties["g"].to_frame()["se"] for own in (estimated, exact)), 2e-3)


def test_a_gamma_variance_allows_for_strata_of_a_few_groups():
    fit = js.cox("Surv(t, e) ~ x + strata(s) + frailty(g)", simulated(450, 20, 150, 0.5, "gamma"))
    lower, upper = fit.frailty.interval().loc["variance", ["lower", "upper"]]
    assert 0.35 < lower < 0.5 < upper < 0.7


def test_a_gaussian_frailty_of_many_pairs_is_refused_for_the_gamma():
    data = simulated(1800, 2, 1, 2, "gaussian")
    with pytest.raises(js.DataError, match=r"too few for a Gaussian.*distribution='gamma'"):
        js.cox("Surv(t, e) ~ x + frailty(g, 'gaussian')", data)


@pytest.mark.simulation
def test_the_adjusted_gamma_variance_covers():
    covered = []
    for seed in range(200):
        data = simulated(300, 20, 100, 0.5, "gamma", seed)
        limits = js.cox("Surv(t, e) ~ x + strata(s) + frailty(g)", data).frailty.interval()
        covered.append(limits.loc["variance", "lower"] < 0.5 < limits.loc["variance", "upper"])
    close(np.mean(covered), 0.95, 0, 0.04)


def sampled_by_x(groups, size, seed=0):
    data, rng = simulated(groups, size, 1, 0.2, "gaussian", seed), np.random.default_rng(seed + 999)
    chance = np.where(data.x > 0, 0.9, 0.25)
    return data.assign(w=1 / chance)[rng.random(len(data)) < chance]


@pytest.mark.parametrize("model", [js.cox, js.parametric])
def test_weights_that_would_bias_small_groups_are_refused(model):
    formula = "Surv(t, e) ~ x + frailty(g)"
    with pytest.raises(js.DataError, match="groups are too small for a frailty with these"):
        model(formula, sampled_by_x(240, 20), weights="w")
    assert model(formula, sampled_by_x(30, 160), weights="w").converged


@pytest.mark.simulation
def test_sampling_weights_leave_the_variance_unbiased_and_the_limits_covering():
    found, covered = [], []
    for seed in range(300):
        data = sampled_by_x(50, 200, seed)
        fit = js.cox("Surv(t, e) ~ x + frailty(g, 'gaussian')", data, weights="w")
        curve = fit.survival({"x": [0.0]}, [0.5], frailty="typical")
        found.append(fit.frailty.variance)
        covered.append(
            [
                abs(fit.coef["x"] - 0.5) < 1.96 * fit.se["x"],
                curve.lower.item() < np.exp(-0.5) < curve.upper.item(),
            ]
        )
    close(np.mean(found), 0.2, 0.06)
    close(np.mean(covered, axis=0), 0.95, 0, 0.04)
