"""Baseline estimators and smoothed hazards, against closed forms."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import jaxsurv as js
from tests.support import (
    close,
    random_frame,
    risk_set_masks,
    tiny,
)

PLAIN = "Surv(t, e) ~ x"


def test_hanleys_effective_risk_set():
    d = pd.DataFrame({"x": [0] * 50 + [1] * 60, "t": 1, "e": [1] + [0] * 109})
    fit = js.cox(PLAIN, d, init=[np.log(1.5)], max_iter=0)
    close(fit.baseline().loc[0, ["at_risk", "effective_at_risk"]], [110, 140])
    close(fit.baseline(at={"x": 1}).effective_at_risk, 140 / 1.5)
    close(fit.baseline(at="mean").effective_at_risk, 140 / 1.5 ** (60 / 110))


def test_without_covariates_the_baselines_are_nelson_aalen_and_kaplan_meier():
    fit = js.cox("Surv(t, e) ~ 1", tiny())
    steps = np.array([2 / 8, 1 / 5, 2 / 4, 1])
    close(fit.baseline("breslow").cumulative_hazard, np.cumsum(steps))
    for method in ("kalbfleisch-prentice", "product-limit"):
        close(fit.baseline(method).survival, np.cumprod(1 - steps))
    curve = fit.survival(times=[1, 2, 2.5, 3, 99], method="kalbfleisch-prentice")
    close(curve.estimate[0], [1, 0.75, 0.75, 0.6, 0])


def test_kalbfleisch_prentice_solves_its_equation_at_tied_times():
    d = random_frame(0).assign(x=lambda d: 3 * d.x)
    fit = js.cox("Surv(s, t, e) ~ x", d, weights="w", init=[1.0], max_iter=0)
    risk, expected = np.exp(d.x), []
    for at_risk, failing in risk_set_masks(d.t, d.e, d.s):

        def gap(h, at_risk=at_risk, failing=failing):
            return (d.w * risk / -np.expm1(-h * risk))[failing].sum() - (d.w * risk)[at_risk].sum()

        all_fail = at_risk.sum() == failing.sum()
        expected.append(1 if all_fail else -np.expm1(-optimize.brentq(gap, 1e-12, 1e6, xtol=1e-18)))
    close(fit.baseline("kalbfleisch-prentice").increment, expected, 1e-8)


def test_product_limit_says_when_events_outnumber_the_effective_risk_set():
    fit = js.cox(PLAIN, tiny())
    with pytest.warns(UserWarning, match="outnumber the effective risk set at time 8"):
        table = fit.baseline("product-limit", at={"x": 1})
    close(table.survival[:3], np.cumprod(1 - table.events / table.effective_at_risk)[:3])
    assert table.survival[3] == 0


def test_a_far_origin_changes_no_prediction_and_the_baseline_warns():
    new = pd.DataFrame({"x": [0, 1]})
    fit = js.cox(PLAIN, tiny(x=tiny().x + 2020))
    close(fit.survival(new + 2020).upper, js.cox(PLAIN, tiny()).survival(new).upper)
    with pytest.warns(UserWarning, match="underflows"):
        fit.baseline()


@pytest.mark.parametrize("kernel", ["epanechnikov", "biweight", "triweight", "uniform"])
def test_smoothed_hazard_recovers_a_linear_hazard_up_to_the_boundaries(kernel):
    rng = np.random.default_rng(0)
    x = rng.integers(0, 2, 40_000)
    death = np.sqrt(1 + 2 * rng.exponential(size=len(x)) / 2**x) - 1  # hazard 2^x (1 + t)
    fit = js.cox(js.Surv(np.minimum(death, 1), death < 1), x)
    times = np.array([0, 0.05, 0.5, 1])
    for method in (None, "kalbfleisch-prentice"):
        curves = fit.hazard([0, 1], [*times, 1.1], kernel=kernel, method=method)
        error = curves.estimate[:, :4] - np.outer([1, 2], 1 + times)
        assert (np.abs(error) < 3.5 * curves.se[:, :4]).all()
        assert (curves.se[:, :4] < 0.09 * curves.estimate[:, :4]).all()
        assert np.isnan(curves.estimate[:, 4]).all()


def test_smoothing_weights_in_the_interior():
    fit = js.cox(PLAIN, tiny(), ties="breslow")
    for method in ("breslow", "kalbfleisch-prentice"):
        table = fit.baseline(method, at={"x": 1})
        weights = 0.75 * np.maximum(1 - ((table.time - 4) / 2.5) ** 2, 0) / 2.5
        close(
            fit.hazard({"x": 1}, [4], bandwidth=2.5, method=method).estimate,
            weights @ table.increment,
        )


@pytest.mark.parametrize(
    "terms", ["x * strata(g)", "x:C(g) + strata(g, z)", "x * strata(g > 0) + offset(w)"]
)
def test_a_baseline_uses_each_stratums_own_interaction_columns(terms):
    d = random_frame(3, 200)
    fit, at = js.cox(f"Surv(t, e) ~ {terms}", d), {"x": 1.5, "w": 0.4}
    named = [fit.baseline(at=at | {"g": g}) for g in range(3)]
    for g, table in enumerate(named):
        for z, (_, part) in enumerate(table.groupby("stratum")):
            close(part.survival, fit.survival(at | {"g": g, "z": z}, part.time).estimate[0])
        assert table.stratum.nunique() == (2 if "z" in terms else 1)
    if ">" not in terms:
        pd.testing.assert_frame_equal(fit.baseline(at=at), pd.concat(named, ignore_index=True))
        with pytest.raises(js.DataError, match=r"unseen|neither seen|stratum of the fit"):
            fit.baseline(at=at | {"g": 7})
    for call in (lambda: fit.baseline(at="mean"), lambda: fit.relative_risk(d, reference="mean")):
        with pytest.raises(js.DataError, match="terms involve the strata"):
            call()
