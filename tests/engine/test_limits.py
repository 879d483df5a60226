"""Work that cannot finish is refused before anything compiles, with advice that applies."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxsurv as js
from jaxsurv import memory
from tests.support import close, tiny

ROWS = 20_000
FORMULA = "Surv(t, e) ~ x"
HUGE = np.broadcast_to(0.0, (10**5, 10**4))


def many():
    row = np.arange(ROWS)
    return pd.DataFrame({"t": row + 1.0, "e": 1, "x": row % 7, "id": row, "pair": row // 2})


def scalar(*_):
    return 0.0


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (js.parametric, {"strata": "id"}, "looks like an id.*`cluster`"),
        (js.parametric, {"strata": "pair"}, "10,002 parameters.*10,000 strata"),
        (js.cox, {"log_risk": scalar, "init": HUGE}, "1,000,000,000 parameters.*`train`"),
        (js.cox, {"log_risk": scalar, "init": np.zeros(2000)}, "2,000 parameters.*GB"),
        (js.cox, {"varying": {"x": np.arange(2.0, 3000)}}, "2,999 parameters.*`varying`"),
        (js.hazard_model, {"log_hazard": scalar, "init": {"w": HUGE}}, "parameters.*`init`"),
        (js.discrete_hazard, {"breaks": np.arange(4000) * 5.0}, "parameters.*wider intervals"),
        (
            js.train,
            {"model": scalar, "init": 0.0, "family": "logit", "breaks": np.arange(ROWS)},
            "`batch_size`",
        ),
    ],
)
def test_a_model_too_large_is_refused_at_once(model, options, message, compiles, monkeypatch):
    monkeypatch.setattr(memory, "available", lambda: 1e9)
    with pytest.raises(js.DataError, match=message):
        model(FORMULA, many(), **options)
    assert not compiles


def test_too_many_parameters_are_refused_whatever_the_memory(monkeypatch):
    monkeypatch.setattr(memory, "available", lambda: np.inf)
    with pytest.raises(js.DataError, match="20,000 parameters would take hours"):
        js.maximum_likelihood(scalar, np.zeros(ROWS), np.ones(3))


def test_a_likelihood_of_many_parameters_is_differentiated_in_portions():
    y = np.random.default_rng(0).normal(size=(100, 70))
    fit = js.maximum_likelihood(
        lambda mean, row: -jnp.sum((row - mean) ** 2) / 2, np.zeros(70), y, robust=True
    )
    close(fit.coef, y.mean(axis=0))
    close(fit.model_cov, np.eye(70) / 100)
    close(fit.cov, np.cov(y.T, ddof=0) / 100)


def test_an_absurd_bootstrap_is_refused():
    with pytest.raises(js.DataError, match="A few thousand"):
        js.cox(FORMULA, tiny()).bootstrap(10**12)


@pytest.mark.parametrize(("term", "advice"), [("x", "fewer parameters"), ("arm", "rare levels")])
def test_a_bootstrap_speaks_of_levels_only_if_there_are_factors(term, advice):
    fit = js.cox(f"Surv(t, e) ~ {term}", tiny(arm=list("babbabaa")))
    with pytest.warns(js.ConvergenceWarning, match=advice):
        fit.bootstrap(20)


def test_an_unconverged_fit_is_refused_with_its_own_diagnosis():
    with pytest.warns(js.ConvergenceWarning) as caught:
        cut_short = js.cox(FORMULA, tiny(), max_iter=1)
    with pytest.raises(js.ConvergenceError, match="needs a converged fit") as refusal:
        cut_short.bootstrap()
    assert str(refusal.value) == f"A bootstrap needs a converged fit. {caught[0].message}"


@pytest.mark.long
def test_a_few_more_rows_compile_nothing_outside_a_trace(compiles):
    d = js.datasets.dialysis_registry(700)
    x = d[["age", "albumin"]].to_numpy()

    def fit_first(n):
        sets = js.losses.risk_sets(d.days[:n], d.died[:n])
        coef = js.traceable.cox(x[:n], sets).params
        errors = np.sqrt(np.diag(js.traceable.covariance(x[:n], sets, np.asarray(coef))))
        trained = js.train("Surv(days, died) ~ age", d[:n], model=linear, init=np.zeros(1))
        return coef, errors, trained.params

    fit_first(600)
    compiles.clear()
    coef, errors, trained = fit_first(611)
    assert not compiles
    plain = js.cox("Surv(days, died) ~ age + albumin", d[:611])
    close(coef, plain.coef, 1e-4)
    close(errors, plain.se, 1e-4)
    close(trained, js.cox("Surv(days, died) ~ age", d[:611]).coef, 1e-3)


def linear(coefficients, x):
    return x @ coefficients


@pytest.mark.long
def test_a_checkpoint_clears_what_a_killed_run_left_beside_it(tmp_path):
    left, other = tmp_path / ".run[1].zip.0123abcd.part", tmp_path / ".other.zip.0123abcd.part"
    left.write_bytes(b"half")
    other.write_bytes(b"half")
    d, path = js.datasets.dialysis_registry(700), tmp_path / "run[1].zip"
    js.train("Surv(days, died) ~ age", d, model=linear, init=np.zeros(1), checkpoint=path)
    assert sorted(tmp_path.iterdir()) == [other, path]
