"""Results survive `pickle` and `deepcopy`, with every method and the same numbers."""

import copy
import pickle
from operator import methodcaller

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxsurv as js
from jaxsurv.fitting.packing import Packer
from tests.support import ROOT, close, cohort, run_python

SIMPLE = "Surv(time, event) ~ age"
FORMULA = "Surv(entry, time, event) ~ age + stage"
BREAKS = [0, 9, 20, 60]
UNIT = 100.0


def log_risk(p, x):
    return p * x[0] / UNIT


def cumulative_hazard(p, t, x):
    return jnp.exp(p[0] + p[1] * x[0] / UNIT) * t


def loglik(p, row):
    return -((row["age"] - p["mean"]) ** 2) / 2


def ridge(beta):
    return jnp.sum(beta**2)


def again(value):
    return pickle.loads(pickle.dumps(value))


CURVES = methodcaller("survival", cohort()[:2], [9])
RESIDUALS = methodcaller("residuals")
BOOTSTRAP = methodcaller("bootstrap", 2)
CASES = {
    "cox": (
        lambda d: js.cox(FORMULA, d, strata="site"),
        [CURVES, RESIDUALS, methodcaller("test_ph"), methodcaller("profile_intervals", "age")],
    ),
    "robust": (lambda d: js.cox(FORMULA, d, cluster="family", weights="w"), [CURVES, BOOTSTRAP]),
    "exact": (lambda d: js.cox(SIMPLE, d[:60], ties="exact-discrete"), [CURVES, RESIDUALS]),
    "varying": (lambda d: js.cox(SIMPLE, d, varying={"age": [10]}, ties="breslow"), [CURVES]),
    "log_risk": (lambda d: js.cox(SIMPLE, d, log_risk=log_risk, init=0.0), [CURVES, BOOTSTRAP]),
    "firth": (lambda d: js.cox(SIMPLE, d, penalty="firth", ties="breslow"), [RESIDUALS]),
    "penalty": (lambda d: js.cox(SIMPLE, d, penalty=ridge, device="cpu"), [BOOTSTRAP]),
    "parametric": (lambda d: js.parametric(FORMULA, d), [CURVES, BOOTSTRAP]),
    "hazard": (
        lambda d: js.hazard_model(
            SIMPLE, d, cumulative_hazard=cumulative_hazard, init=np.array([-3.0, 0])
        ),
        [CURVES, BOOTSTRAP],
    ),
    "discrete": (
        lambda d: js.discrete_hazard(FORMULA, d, breaks=BREAKS, family="poisson", strata="site"),
        [CURVES, BOOTSTRAP],
    ),
    "join": (
        lambda d: js.discrete_hazard(
            SIMPLE, d, breaks=np.arange(0, 40, 3), baseline=js.CubicLinear([18])
        ),
        [CURVES, methodcaller("join_profile", [12])],
    ),
    "likelihood": (lambda d: js.maximum_likelihood(loglik, {"mean": 0.0}, d[["age"]]), [BOOTSTRAP]),
    "trained": (lambda d: js.train(SIMPLE, d, model=log_risk, init=0.0), [CURVES]),
    "kaplan_meier": (lambda d: js.kaplan_meier("Surv(time, event) ~ stage", d), [repr]),
    "test": (lambda d: js.logrank("Surv(time, event) ~ stage", d), [repr]),
    "surv": (lambda d: js.Surv(d.time, d.event), [lambda y: js.kaplan_meier(y).quantiles()]),
    "intervals": (lambda d: js.Intervals([0, 1], [1, 2], events=[2, 1], at_risk=[9, 6]), [repr]),
}


def figures(result):
    if isinstance(result, js.Curves):
        return result.to_frame()
    return pd.DataFrame(
        [result] if isinstance(result, str) else getattr(result, "replicates", result)
    )


@pytest.mark.parametrize("name", CASES)
def test_a_copy_gives_the_same_numbers(name):
    make, calls = CASES[name]
    original = make(cohort())
    for other in (again(again(original)), copy.deepcopy(original)):
        assert repr(other) == repr(original)
        for call in calls:
            assert figures(again(call(other))).equals(figures(call(original)))


def test_a_fit_to_a_scan_predicts_without_its_files_in_a_fresh_process(tmp_path):
    d, file = cohort(), tmp_path / "rows.parquet"
    d.to_parquet(file)
    fits = [
        js.cox(FORMULA, js.scan(file), cluster="family"),
        js.parametric(FORMULA, js.scan(file)),
        js.cox(SIMPLE, d, log_risk=log_risk, init=0.0),
    ]
    fits[-1].save(tmp_path / "saved")
    fits.append(js.load(tmp_path / "saved", log_risk=log_risk))
    (tmp_path / "fits").write_bytes(pickle.dumps((fits, CURVES)))
    expected = [CURVES(fit).upper for fit in fits]
    file.unlink()
    code = """
import pathlib, pickle, sys
path = pathlib.Path(sys.argv[1])
fits, curves = pickle.loads(path.read_bytes())
path.write_bytes(pickle.dumps([curves(fit).upper for fit in fits]))
"""
    run_python("-c", code, tmp_path / "fits", cwd=ROOT)
    close(pickle.loads((tmp_path / "fits").read_bytes()), expected, 1e-13)


def test_a_pickle_holds_the_rows_once_whatever_has_been_asked_of_the_fit(monkeypatch):
    rng, rows = np.random.default_rng(0), 20_000
    x = np.c_[rng.normal(size=(rows, 2)), rng.random(rows) < 0.5]
    monkeypatch.setattr("jaxsurv.models.cox.problem._LONG_TABLE", 0)
    fit = js.cox(js.Surv(rng.exponential(size=rows), rng.random(rows) < 0.7), x)
    curves = fit.survival(x[:1], [1])
    # Two columns and the times in full, and a byte each for the indicator and the event.
    assert len(pickle.dumps(fit)) < rows * (3 * 8 + 2) + 8000
    close(again(fit).survival(x[:1], [1]).upper, curves.upper, 0, 0)


def test_a_lambda_is_copied_but_its_pickle_is_refused_with_a_remedy():
    fit = js.cox(SIMPLE, cohort(), log_risk=lambda p, x: p * x[0] / UNIT, init=0.0)
    close(CURVES(copy.deepcopy(fit)).upper, CURVES(fit).upper, 0, 0)
    with pytest.raises(js.DataError, match=r"`log_risk` cannot.*lambda.*top level"):
        pickle.dumps(fit)


def test_a_changed_global_never_changes_the_numbers(monkeypatch):
    monkeypatch.setitem(globals(), "UNIT", 70.0)
    fit = js.cox(SIMPLE, cohort(), log_risk=log_risk, init=0.0)
    coef, expected, pickled = fit.coef, CURVES(fit).upper, pickle.dumps(fit)
    monkeypatch.setitem(globals(), "UNIT", 80.0)
    close(CURVES(pickle.loads(pickled)).upper, expected, 0, 0)

    # Forget the trace, as a new process would.
    monkeypatch.setattr("jaxsurv.engine.runtime.traces._alive", {})
    monkeypatch.setattr("jaxsurv.engine.runtime.kernels._code_around", lambda _: {})
    changed = pickle.loads(pickled)
    close(changed.coef, coef, 0, 0)
    with pytest.raises(js.DataError, match=r"`log_risk` no longer computes.*global variable"):
        CURVES(changed)


def test_a_trained_model_keeps_its_precision():
    with jax.enable_x64(True):
        model = js.train(SIMPLE, cohort(), model=log_risk, init=0.0)
        expected = model.predict(cohort()[:2])
    assert again(model).params.dtype == np.float64
    close(again(model).predict(cohort()[:2]), expected, 0, 0)


@pytest.mark.parametrize("order", "CF")
def test_packing_an_array_loses_no_bit(order):
    late = np.r_[np.zeros(299), 0.1]
    columns = [late, -0.0 * late, late * np.nan, np.arange(300) * 2.0**40, np.arange(300) / 8]
    for array in (np.array(np.transpose(columns), order=order), np.arange(300) - 2**62, late > 0):
        back = Packer().pack(array).unpack()
        assert (back.tobytes(), back.strides) == (array.tobytes(), array.strides)
