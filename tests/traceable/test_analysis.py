import runpy

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsurv as js
from jaxsurv import traceable
from tests.support import ROOT, close, cohort, leaving

D = cohort().assign(site=lambda d: d.groupby("site").ngroup() * 10 + 5)
X, NEW, TIMES = D[["age", "treated"]].to_numpy(), D[:5], [0.5, 5, 20.5, 35]
FORMULA = "Surv(entry, time, event) ~ age + treated + strata(site)"


@pytest.mark.long
@pytest.mark.parametrize(
    ("ties", "traced"), leaving([("efron", True), ("breslow", False)], ("breslow", False))
)
def test_a_traced_analysis_has_the_ordinary_ones_values_and_derivatives(x64, ties, traced):
    def ordinary(share):
        d = D.assign(w=D.w + share * D.age / 60, age=D.age + share * D.w)
        fit = js.cox(FORMULA, d, weights="w", cluster="family", ties=ties)
        curves = fit.survival(NEW, [0, *np.arange(1, 31)], extend=True).estimate
        at_zero = fit.cumulative_hazard(NEW.assign(age=0, treated=0), TIMES, extend=True).estimate
        survival = fit.survival(NEW, TIMES, extend=True).estimate
        parts = (fit.cov, fit.model_cov, survival, at_zero, curves[:, :-1].sum(axis=1))
        return np.concatenate([np.ravel(part) for part in parts])

    def analysis(share, outcome):
        w, sets = D.w.values + share * D.age.values / 60, js.losses.risk_sets(*outcome)
        x = X + share * np.c_[D.w, 0 * D.w]
        coef = traceable.cox(x, sets, w, ties=ties).params
        fitted, options = (x @ coef, sets), {"ties": ties, "strata": NEW.site.values}
        options["extend"] = True
        parts = (
            traceable.covariance(x, sets, coef, w, ties=ties, cluster=D.family),
            traceable.covariance(x, sets, coef, w, ties=ties, robust=False),
            traceable.survival(*fitted, X[:5] @ coef, TIMES, w, **options),
            traceable.baseline_hazard(*fitted, TIMES, w, **options),
            traceable.restricted_mean(*fitted, X[:5] @ coef, 30, w, **options),
        )
        return jnp.concatenate([part.ravel() for part in parts])

    def both(outcome):
        return jax.jvp(lambda share: analysis(share, outcome), (0.0,), (1.0,))

    outcome = tuple(D[name].to_numpy() for name in ("time", "event", "entry", "site"))
    values, slopes = jax.jit(both)(outcome) if traced else both(outcome)
    close(values, ordinary(0), 1e-8)
    close(slopes, (ordinary(1e-5) - ordinary(-1e-5)) / 2e-5, 1e-5, 1e-9)


def test_curves_ignore_padding_and_refuse_unknown_strata():
    def curve(time, score, weights):
        sets = js.losses.risk_sets(time, time > 1.5, strata=np.array([3, 3, 3, 3, 8])[: len(time)])
        return traceable.survival(score, sets, jnp.zeros(2), [1, 3, 4], weights, strata=[3, 4])

    padded = (
        np.array([1, 2, 4, np.nan, 2]),
        np.array([0, 0, 0, np.nan, 50]),
        np.r_[1, 1, 1, 0, 1.0],
    )
    close(jax.jit(curve)(*padded), [np.exp([0, -0.5, -1.5]), [np.nan] * 3], 1e-6)
    assert np.isnan(jax.jit(curve)(*padded[:2], np.ones(5))).all()
    sets = js.losses.risk_sets([1, 2], [1, 1], strata=["a", "b"])
    for strata, message in ((None, "Pass `strata`"), (["a"], "numbers")):
        with pytest.raises(js.DataError, match=message):
            traceable.survival(np.zeros(2), sets, np.zeros(1), [1], strata=strata)


def test_scores_equal_the_ordinary_metrics(x64):
    outcome, risk = js.Surv(D.time, D.event), 0.03 * (D.age.values - 60)

    def guess(scale):
        return jnp.exp(-jnp.outer(jnp.exp(scale * risk), jnp.array(TIMES)) / 25)

    def ordinary(share):
        weights = D.w + share * D.age / 60
        return js.metrics.brier_score(outcome, guess(1 + share), TIMES, weights=weights)

    def traced(share, time):
        weights = D.w.values + share * D.age.values / 60
        return (traceable.brier_score(time, D.event, guess(1 + share), TIMES, weights),) * 2

    slope, value = jax.jit(jax.jacrev(traced, has_aux=True))(0.0, D.time.values)
    close(value, ordinary(0))
    close(slope, (ordinary(1e-5) - ordinary(-1e-5)) / 2e-5, 1e-5, 1e-9)
    ended = traceable.brier_score([1, 2, 3], [1, 1, 0], np.full((3, 3), 0.5), [2, 3, 3.5])
    close(ended, [0.25, 0.25, np.nan])

    for start in (None, D.entry):
        sets = js.losses.risk_sets(D.time, D.event, start, D.site)
        outcome = js.Surv(D.time, D.event) if start is None else js.Surv(start, D.time, D.event)
        sharp = js.metrics.concordance(outcome, risk, strata=D.site, weights=D.w).estimate
        close(traceable.concordance(risk, sets, D.w, bandwidth=1e-9), sharp)

    def smooth(scale, sets=sets):
        return traceable.concordance(scale * risk, sets, bandwidth=0.3)

    close(jax.grad(smooth)(1.0), (smooth(1 + 1e-5) - smooth(1 - 1e-5)) / 2e-5, 1e-6)


@pytest.mark.simulation
def test_simulated_power_is_near_schoenfelds(monkeypatch):
    monkeypatch.setattr("sys.argv", ["trial_power.py", "1000"])
    made = runpy.run_path(str(ROOT / "examples" / "trial_power.py"))
    assert abs(made["power"] - made["formula"]) < 0.04


@pytest.mark.long
def test_the_gradient_predicts_what_leaving_out_a_patient_does():
    with jax.enable_x64(True):
        made = runpy.run_path(str(ROOT / "examples" / "influential_patients.py"))
    cohort, top = made["cohort"], made["ranked"].iloc[0]

    def ordinary(rows):
        fit = js.cox("Surv(days, died) ~ diabetes + age + albumin", rows)
        return fit.standardise(rows, {"diabetes": [0, 1]}).difference([1825]).estimate.item()

    close(made["difference"], ordinary(cohort), 1e-5)
    close(top["influence"], ordinary(cohort) - ordinary(cohort.drop(top.name)), 0.1)
