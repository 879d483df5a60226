import runpy
import sys

import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxsurv as js
from tests.support import ROOT, close, cohort, leaving, r_answers, tiny

FORMULA = "Surv(entry, time, event) ~ scale(age) + treated + strata(site)"


def linear(params, x):
    return x @ params


def test_a_linear_model_trained_by_lbfgs_is_the_cox_fit(x64):
    d = cohort()
    trained = js.train(
        FORMULA, d, model=linear, init=np.zeros(2), optimizer=optax.lbfgs(), epochs=15, weights="w"
    )
    fit = js.cox(FORMULA, d, weights="w")
    close(trained.params, fit.coef, 1e-6)
    close(trained.survival(d[:3], [5, 20]).estimate, fit.survival(d[:3], [5, 20]).estimate, 1e-6)
    close(trained.baseline().survival, fit.baseline().survival, 1e-6)
    assert np.isnan(trained.survival(d[:3]).se).all()


@pytest.mark.parametrize("family", leaving(["logit", "poisson"], "poisson"))
def test_a_discrete_hazard_with_fixed_leaves_is_the_newton_fit(x64, family):
    d, formula, options = (
        cohort(),
        "Surv(time, event) ~ treated",
        {"breaks": [0, 5, 20, 60], "family": family},
    )
    init = {"steps": np.full(3, -2.0), "beta": 0.0, "link": jnp.asarray, "count": 3}
    trained = js.train(
        formula,
        d,
        model=lambda p, x: p["link"](p["steps"]) + p["beta"] * x[0],
        init=init,
        optimizer=optax.lbfgs(),
        epochs=30,
        **options,
    )
    expected = js.discrete_hazard(formula, d, **options).survival(d[:4], [5, 12, 60, 61])
    close(trained.survival(d[:4], [5, 12, 60, 61]).estimate, expected.estimate, 1e-6)
    assert trained.params["count"] == 3


def test_minibatches_estimate_the_same_effects_and_validation_stops_the_run():
    d = js.datasets.dialysis_registry(12_000)
    formula = "Surv(days, died) ~ scale(age) + scale(albumin)"
    options = {
        "model": linear,
        "init": np.zeros(2),
        "batch_size": 64,
        "optimizer": optax.adam(0.003),
    }
    trained = js.train(formula, d[:10_000], validation=d[10_000:], patience=3, **options)
    fit, history = js.cox(formula, d[:10_000]), trained.history
    assert (np.abs(trained.params - fit.coef.values) < 2 * fit.se).all()
    assert trained.best_epoch == history.validation.idxmin() == history.index[-1] - 3


def test_divergence_and_wrong_shapes_are_errors():
    with pytest.raises(js.ConvergenceError, match="Lower the learning rate"):
        js.train(
            "Surv(t, e) ~ x",
            tiny(),
            model=lambda p, x: jnp.log(p) * x[0],
            init=1.0,
            optimizer=optax.sgd(-99),
        )
    with pytest.raises(js.DataError, match=r"shape \(\) for one row; it gave \(2,\)"):
        js.train("Surv(t, e) ~ x + w", tiny(), model=lambda p, x: p * x, init=1.0)


def test_the_neural_example_beats_the_linear_model(monkeypatch):
    monkeypatch.setattr(sys, "argv", ["neural_cox.py", "3000"])
    results = runpy.run_path(str(ROOT / "examples" / "neural_cox.py"))["results"]
    assert results["neural"][0] > results["linear"][0] + 0.08
    assert results["neural"][1] < results["linear"][1] - 0.02


def test_unos_concordance_equals_r():
    d, answers = cohort(), r_answers("research")["uno"]
    for name, time in (("untied", d.time + np.arange(1, 241) / 1000), ("tied", d.time)):
        close(
            js.metrics.concordance(js.Surv(time, d.event), d.age, method="uno", tau=30)[:2],
            answers[name],
        )


def test_held_out_scores_equal_scikit_survival():
    d, answers = (
        cohort().assign(time=lambda d: d.time + np.arange(1, 241) / 1000),
        r_answers("brier"),
    )
    everyone, test = js.Surv(d.time, d.event), js.Surv(d.time[:80], d.event[:80])
    survival = np.exp(-np.outer(np.exp(0.03 * (d.age[:80] - 60)), answers["times"]) / 25)
    close(
        js.metrics.brier_score(test, survival, answers["times"], training=everyone),
        answers["brier"],
    )
    uno = js.metrics.concordance(test, d.age[:80], method="uno", tau=30.5, training=everyone)
    close(uno.estimate, answers["uno"])
    fit = js.cox("Surv(time, event) ~ age + stage", d)
    close(js.metrics.concordance(everyone, fit.linear_predictor(d)), fit.concordance())
    with pytest.raises(js.DataError, match="different indexes"):
        js.metrics.brier_score(everyone, fit.survival(d[::-1], [5]))
    with pytest.raises(js.DataError, match="not a probability"):
        js.metrics.brier_score(test, survival * 2, answers["times"])
