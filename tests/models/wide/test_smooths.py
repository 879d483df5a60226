import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxsurv as js
from tests.support import close, curved, networks, r_answers, split_follow_up

TERMS, BREAKS = "s(age) + s(u1, k=7) + treated", [0, 5.5, 12.5, 25.5, 100]
FORMULA = f"Surv(time, event) ~ {TERMS}"
MODELS = {
    "cox": lambda: js.cox(FORMULA, curved(), ties="breslow"),
    "logit": lambda: js.discrete_hazard(FORMULA, curved(), breaks=BREAKS, withdrawals="full"),
}


def curve(fit):
    """The first age lies beyond the data."""
    table = fit.hazard_ratio("age", [25, 45, 70, 80], reference=60).to_frame()
    return np.log(table["estimate"]), np.log(table["upper"] / table["estimate"]) / 1.959963985


@pytest.mark.parametrize("name", MODELS)
def test_smooths_are_mgcvs(name, tmp_path):
    fit, r = MODELS[name](), r_answers("wide")[name]
    fit.save(tmp_path / "fit", exact=True)
    for own in (fit, js.load(tmp_path / "fit"), pickle.loads(pickle.dumps(fit))):
        close(own.smooths["edf"], r["edf"], 1e-3)
        close(own.coef["treated"], r["treated"], 1e-4)
        close(curve(own), [r["log_ratio"], r["se"]], 1e-3)
        assert repr(own) == repr(fit)
    close(fit.smooths["statistic"], r["chi"], 0.1)  # mgcv's rank is fractional
    close(fit.anova().loc["s(age)", "p"], fit.smooths.loc["s(age)", "p"])
    assert "bend" not in repr(fit) and "edf" in repr(fit)
    assert fit.report().to_frame()["estimate"].notna().sum() > 3


@given(st.integers(0, 1000))
@settings(max_examples=5)
def test_order_units_cuts_and_the_scale_of_weights_change_nothing(seed):
    d, formula = curved(), f"Surv(entry, time, event) ~ {TERMS}"
    other = split_follow_up(d, [50 + seed % 9], "entry", "time", "event")
    other = other.sample(frac=1, random_state=seed).assign(age=lambda f: 7 * f.age - seed, w=9.0)
    fit, moved = js.cox(formula, d), js.cox(formula, other, weights="w", robust=False)
    close(moved.smooths["edf"], fit.smooths["edf"], 1e-3)


def test_counts_and_scans():
    d = curved()[:90]
    fit = js.cox(FORMULA, d.loc[d.index.repeat(d.copies)], ties="breslow")
    close(curve(js.cox(FORMULA, d, counts="copies", ties="breslow")), curve(fit), 1e-4)
    close(curve(js.cox(FORMULA, js.scan(d, block_rows=50))), curve(js.cox(FORMULA, d)), 1e-4)


def test_a_straight_effect_comes_out_straight():
    d = curved()
    fit, line = (js.cox(f"Surv(time, event) ~ {term}", d) for term in ("s(u3)", "u3"))
    close(fit.smooths["edf"], 1, 1e-2)
    close(fit.loglik, line.loglik, 1e-5)


@pytest.mark.parametrize("terms", ["s(u, by=C(z))", "C(z) + s(u):C(z)"])
def test_smooths_by_group_are_mgcvs(terms):
    fit = js.cox(f"Surv(exact, event) ~ x + {terms}", networks())
    table = fit.hazard_ratio("u", [-1.5, -0.5, 0.5, 1.5], reference=0, by="z").to_frame()
    r = pd.DataFrame(r_answers("terms")["by_group"]).sum()  # joins the two levels' lists
    close(np.log(table["estimate"]), r["log_ratio"], 2e-3, 1e-4)
    close(np.log(table["upper"] / table["estimate"]) / 1.959964, r["se"], 2e-3)


def test_a_smooth_in_a_flexible_model_is_a_weibull_models_and_close_to_coxs():
    formula = "Surv(time, event) ~ s(age) + treated"
    line, spline = (js.flexible(formula, curved(), df=df) for df in (1, 5))
    close(curve(line), curve(js.parametric(formula, curved())), 0.02)
    close(curve(spline), curve(js.cox(formula, curved())), 0.05)


def test_a_number_as_by_is_refused():
    with pytest.raises(js.DataError, match=r"write `by=C\(treated\)`"):
        js.cox("Surv(time, event) ~ s(age, by=treated)", curved())


def test_pooled_smooths_keep_their_own_tests():
    fit = js.cox("Surv(time, event) ~ s(u3) + s(age, by=C(treated))", curved())
    own, pooled = fit.anova(), js.pool([fit] * 3, df_complete=1e9).anova()
    assert pooled.index.equals(own.index)
    close(pooled, own, 1e-4, 1e-9)


@pytest.mark.parametrize("terms", ["", "+ s(u1, k=5)"])
def test_a_varying_effect_in_a_flexible_model_may_be_of_a_year(terms):
    d = curved()
    d["time"] = (d.time / 20) ** np.exp(-d.u2 / 5)
    centred, year = (
        js.flexible(f"Surv(time, event) ~ u2 {terms}", rows, df=1, varying={"u2": 1})
        for rows in (d, d.assign(u2=2010 + 5 * d.u2))
    )
    assert year.converged
    close(year.loglik, centred.loglik, 1e-5)


def test_a_ridge_leaves_a_smooth_to_its_own_penalty():
    ridge = js.cox("Surv(time, event) ~ s(age) + treated", curved(), penalty=1e9)
    close(curve(ridge), curve(js.cox("Surv(time, event) ~ s(age)", curved())), 1e-3)


def test_many_smooths_come_out_the_same_without_a_hessian_for_each(monkeypatch):
    monkeypatch.setattr("jaxsurv.fitting.smoothness._FEW_SMOOTHS", 0)
    close(MODELS["cox"]().smooths["edf"], r_answers("wide")["cox"]["edf"], 1e-3)


@pytest.mark.parametrize("model", ["cox", "discrete"])
def test_a_smooth_varying_effect_finds_the_truth(model):
    rng, n, days = np.random.default_rng(0), 4000, np.arange(1, 21)
    x, truth = rng.integers(2, size=n), np.sin(days / 4)
    dies = rng.exponential(size=(n, 20)) < 0.04 * np.exp(x[:, None] * truth)
    d = pd.DataFrame(
        {"x": x, "e": dies.any(1), "time": np.where(dies.any(1), dies.argmax(1) + 1, 20)}
    )
    if model == "cox":
        fit = js.cox("Surv(time, e) ~ x", d, varying={"x": "s(t)"})
    else:
        options = {"breaks": np.arange(21) + 0.5, "family": "cloglog", "baseline": "s(t)"}
        fit = js.discrete_hazard("Surv(time, e) ~ x", d, varying={"x": "s(t)"}, **options)
    found = fit.hazard_ratio("x", times=days).to_frame()
    assert 3 < fit.smooths["edf"].max() < 8
    assert np.mean((found["lower"] < np.exp(truth)) & (np.exp(truth) < found["upper"])) >= 0.85
    close(np.log(found["estimate"]), truth, 0, 0.35)


@pytest.mark.parametrize(
    ("terms", "options", "message"),
    [
        ("s(age)", {"penalty": 1.0}, "other than smooths"),
        ("s(age, k=2)", {}, "from 4"),
        ("s(age):s(u1)", {}, "two smooths"),
        ("s(age)", {"penalty": "firth"}, "prior for the same"),
        ("s(age)", {"varying": {"s(age)": "s(t)"}}, "two smooths"),
    ],
)
def test_refusals(terms, options, message):
    with pytest.raises(js.DataError, match=message):
        js.cox(f"Surv(time, event) ~ {terms}", curved(), **options)


@pytest.mark.simulation
def test_bands_cover_and_the_test_holds_its_size():
    rng, grid, covered, rejected = np.random.default_rng(1), np.linspace(-1.8, 1.8, 10), [], []
    for _ in range(400):
        x, z = rng.uniform(-2, 2, (2, 1000))
        death = np.ceil(rng.exponential(300 / np.exp(np.sin(1.5 * x) / 2)))
        d = pd.DataFrame({"x": x, "z": z, "time": np.minimum(death, 300), "event": death <= 300})
        fit = js.cox("Surv(time, event) ~ s(x) + s(z)", d)
        band, truth = (
            fit.hazard_ratio("x", grid, reference=0).to_frame(),
            np.exp(np.sin(1.5 * grid) / 2),
        )
        covered.append((band["lower"] < truth) & (truth < band["upper"]))
        rejected.append(fit.smooths.loc["s(z)", "p"] < 0.05)
    assert 0.93 < np.mean(covered) < 0.985 and 0.025 < np.mean(rejected) < 0.08
