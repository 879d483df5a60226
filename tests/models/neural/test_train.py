import runpy
import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest

import jaxsurv as js
from tests.support import ROOT, close, cohort, competing_cohort, leaving, tiny

FORMULA = "Surv(entry, time, event) ~ scale(age) + treated + strata(site)"


def linear(params, x):
    return x @ params


@pytest.mark.long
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


@pytest.mark.long
def test_the_neural_example_beats_the_linear_model(monkeypatch):
    monkeypatch.setattr(sys, "argv", ["neural_cox.py", "3000"])
    results = runpy.run_path(str(ROOT / "examples" / "neural_cox.py"))["results"]
    assert results["neural"][0] > results["linear"][0] + 0.08
    assert results["neural"][1] < results["linear"][1] - 0.02


CAUSES, LBFGS = (
    "Surv(time, cause, censored=0) ~ treated",
    {"optimizer": optax.lbfgs(), "epochs": 40},
)


@pytest.mark.long
def test_competing_cox_hazards_are_the_cause_specific_fits(x64, tmp_path):
    d, formula, times = competing_cohort(), CAUSES + " + scale(age) + strata(site)", [3, 20, 45, 99]
    trained = js.train(formula, d, model=linear, init=np.zeros((2, 3)), **LBFGS)
    trained.save(tmp_path / "model", exact=True)
    fit, loaded = js.cause_specific(formula, d), js.load(tmp_path / "model", model=linear)
    for cause in (1, 3):
        expected = fit.incidence(d[:6], cause, times).estimate
        close(loaded.incidence(d[:6], cause, times).estimate, expected, 1e-4)
    total = sum(trained.incidence(d[:6], cause, times[:2]).estimate for cause in trained.causes)
    close(total + trained.survival(d[:6], times[:2]).estimate, np.ones((6, 2)))
    assert repr(loaded) == repr(trained)
    with pytest.raises(js.DataError, match="other values"):
        js.load(tmp_path / "model", model=lambda p, x: -x @ p)


@pytest.mark.parametrize("family", leaving(["logit", "cloglog", "poisson"], "cloglog"))
def test_saturated_competing_hazards_are_aalen_johansen_or_crude_rates(x64, family):
    d = competing_cohort().assign(
        time=lambda d: np.ceil(d.time / 10), cause=lambda d: d.cause.clip(0, 2)
    )
    options = {"family": family, "breaks": [0, 1, 2], "init": np.full((2, 2, 2), -1.0), **LBFGS}
    trained = js.train(CAUSES, d, model=lambda p, x: p[0] + x[0] * p[1], **options)
    found = trained.incidence({"treated": [0, 1]}, 2, [1, 2, 3]).estimate
    assert np.isnan(found[:, 2]).all()
    if family == "poisson":
        rates = [
            [((g.cause == c) & (g.time == 1)).mean() for c in (1, 2)]
            for _, g in d.groupby("treated")
        ]
        close(found[:, 0], [b / (a + b) * -np.expm1(-a - b) for a, b in rates], 1e-5)
    else:
        close(found[:, :2], js.cumulative_incidence(CAUSES, d).incidence(2, [1, 2]).estimate, 1e-5)


def noisy(params, x, key, training):
    score = x["table"] @ params["beta"] + params["gamma"] * x["image"].mean()
    return score + training * 0.01 * jax.random.normal(key)


@pytest.mark.filterwarnings("ignore:`time` is missing")
@pytest.mark.long
def test_images_on_disk_go_in_parts_and_a_resumed_run_ends_the_same(
    tmp_path, monkeypatch, compiles
):
    d = cohort().assign(time=lambda d: d.time.mask(d.index == 3))
    images = np.lib.format.open_memmap(tmp_path / "images.npy", "w+", np.uint8, (240, 4, 4))
    images[:] = d.treated.to_numpy()[:, None, None]
    data, outcome = {"image": images, "table": d[["age", "w"]] / 10}, js.Surv(d.time, d.event)

    def run(epochs, rate=0.05, **options):
        init, held_out = {"beta": np.zeros(2), "gamma": 0.0}, (outcome, data)
        options |= {"batch_size": 32, "optimizer": optax.adam(rate), "validation": held_out}
        return js.train(outcome, data, model=noisy, init=init, epochs=epochs, **options)

    whole, path = run(6), tmp_path / "checkpoint"
    assert whole.params["gamma"] < -0.2 and "1 row dropped" in repr(whole)
    compiles.clear()
    run(2, checkpoint=path)
    assert not compiles
    images[0] += 1
    with pytest.raises(js.DataError, match="not a checkpoint of this run"):
        run(6, checkpoint=path)
    images[0] -= 1
    resumed = run(6, checkpoint=path)
    assert (
        resumed.history.equals(whole.history)
        and (resumed.predict(data) == whole.predict(data)).all()
    )
    with pytest.raises(js.DataError, match="not a checkpoint of this run"):
        run(6, 0.04, checkpoint=path)
    monkeypatch.setattr("jaxsurv.models.neural.batches._BYTES_AT_ONCE", 9000)
    close(run(6).history, whole.history, 1e-6)

    whole.save(tmp_path / "model", exact=True)
    loaded, swapped = js.load(tmp_path / "model", model=noisy), data["table"][["w", "age"]]
    close(
        loaded.survival(data | {"table": swapped}, [9]).estimate, whole.survival(data, [9]).estimate
    )
    for wrong, message in (
        ({"image": images}, "laid out"),
        (data | {"image": images[:, :2]}, "rows of"),
    ):
        with pytest.raises(js.DataError, match=message):
            whole.predict(wrong)
    data["table"].loc[5, "w"] = np.nan
    assert np.flatnonzero(np.isnan(whole.predict(data))).tolist() == [5]
    with pytest.raises(js.DataError, match="missing or infinite in row 5"):
        run(1)


@pytest.mark.long
@pytest.mark.parametrize("options", [{}, {"optimizer": optax.adam(0.05), "epochs": 400}])
def test_a_model_that_standardises_over_its_batch_meets_no_spare_rows(options):
    rng = np.random.default_rng(0)
    x = np.sort(rng.integers(3, size=300) ** 2.0)
    d = pd.DataFrame({"x": x, "t": rng.exponential(np.exp(-x / 4)), "e": True})

    def model(beta, row):
        centred = row - jax.lax.pmean(row, "batch")
        return centred / jnp.sqrt(jax.lax.pmean(centred**2, "batch") + 1e-12) @ beta

    trained = js.train("Surv(t, e) ~ x", d, model=model, init=np.zeros(1), **options)
    close(trained.params, js.cox("Surv(t, e) ~ x", d).coef * x.std(), 1e-3)
