"""Curves for new rows: their input, their errors by brute force, and their memory."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest

import jaxsurv as js
from tests.support import (
    close,
    cohort,
    finite_gradient,
    random_frame,
    risk_set_masks,
    tiny,
)

PLAIN = "Surv(t, e) ~ x"
FULL = "Surv(s, t, e) ~ x + z + strata(g)"


def test_offsets_and_strata_are_honoured():
    new = pd.DataFrame({"x": [0, 1]})
    plain = js.cox(PLAIN, tiny()).survival(new)
    close(js.cox(PLAIN + " + offset(0.5 * x + 900)", tiny()).survival(new).upper, plain.upper)
    d = pd.concat([tiny(g="a"), tiny(g="b", t=tiny().t * 10)])
    fit = js.cox(js.Surv(d.t, d.e), d[["x"]].to_numpy(), strata=d.g, offset=0.5 * d.x)
    for label, stretch in (("a", 1), ("b", 10)):
        curves = fit.survival([0, 1], plain.time * stretch, strata=label, offset=[0, 0.5])
        close(curves.estimate, plain.estimate)
    with pytest.raises(js.DataError, match=r"unseen in the fit \('c'\)"):
        fit.survival([0], strata="c", offset=0)
    with pytest.raises(js.DataError, match="pass `offset=`"):
        fit.survival([0], strata="a")


def test_new_rows_reuse_the_fitted_encoding():
    d = cohort()
    fit = js.cox("Surv(time, event) ~ bs(age, df=4) + stage + C(copies) + strata(site, treated)", d)
    everyone = fit.survival(d, [10]).estimate
    for one in (d[7:8], d.iloc[7], d.iloc[7].to_dict()):
        close(fit.survival(one, [10]).estimate, everyone[7:8])
    for change in ({"stage": "IV"}, {"copies": 9}, {"site": "south"}):
        with pytest.raises(js.DataError, match="seen in the fit"):
            fit.survival(d[:2].assign(**change))
    with pytest.raises(js.DataError, match="no column `site`"):
        fit.survival(d.drop(columns="site"))
    gaps = fit.survival(d[:3].assign(age=[d.age[0], np.nan, d.age[2]]), [10]).estimate
    close(gaps, [everyone[0], [np.nan], everyone[2]])


def test_curves_are_right_continuous_steps_that_end_with_follow_up():
    fit = js.cox(PLAIN, tiny())
    at_events = fit.survival({"x": 0}).estimate[0]
    curve = fit.survival({"x": 0}, [99, -1, 1.99, 2, 2.99, 8]).estimate[0]
    close(curve, [np.nan, 1, 1, at_events[0], at_events[0], at_events[-1]])
    close(fit.survival({"x": 0}, [99], extend=True).estimate, at_events[-1])
    each = fit.survival({"x": [0, 0, 0]}, [5], given=[2, 3, 6]).estimate[:, 0]
    close(each, [at_events[2] / at_events[0], at_events[2] / at_events[1], 1])


def brute_force_delta(d, fit, function):
    """Give function(β, Breslow increments) and its error, from finite differences."""
    x, table = d[["x", "z"]].to_numpy(), fit.baseline()

    def value(beta, bump=0.0):
        risk = np.exp(x @ beta)
        steps = np.array([f.sum() / risk[r].sum() for r, f in risk_set_masks(d.t, d.e, d.s, d.g)])
        return function(beta, table.assign(increment=steps + bump))

    slope = finite_gradient(value, fit.coef)
    by_step = finite_gradient(lambda bump: value(fit.coef.values, bump), np.zeros(len(table)))
    variance = slope @ fit.cov @ slope + by_step**2 @ (table.events / table.effective_at_risk**2)
    return value(fit.coef.values), np.sqrt(variance)


def test_standardised_curve_and_its_error_by_brute_force(tmp_path):
    d = random_frame(2)
    fit = js.cox(FULL, d, ties="breslow")

    def average(beta, table):
        hazard = table[table.time <= 6].groupby("stratum").increment.sum()[d.g].to_numpy()
        return np.average(np.exp(-np.exp(d[["x", "z"]] @ beta) * hazard), weights=d.w)

    fit.save(tmp_path / "fit", exact=True)  # whose errors are the model's, not the jackknife's
    curve = js.load(tmp_path / "fit").standardise(d, weights="w").survival([6])
    estimate, se = brute_force_delta(d, fit, average)
    sampling = d.w / d.w.sum() * (fit.survival(d, [6]).estimate[:, 0] - estimate)
    close([curve.estimate[0, 0], curve.se[0, 0]], [estimate, np.linalg.norm([se, *sampling])], 1e-7)


def test_a_population_large_enough_for_a_grid_of_risks_loses_no_accuracy():
    fit = js.cox("Surv(t, e) ~ x + z", random_frame(2))
    people, times = random_frame(3, 40_000), np.arange(12)
    people["x"] *= 1 / abs(fit.coef["x"])
    curve = fit.standardise(people, weights="w").survival(times)
    each = fit.survival(people, times).estimate
    np.testing.assert_allclose(curve.estimate[0], np.average(each, 0, people.w), rtol=0, atol=1e-12)
    # A few times are summed row by row.
    few = fit.standardise(people, weights="w").survival(times[::3])
    close(curve.se[:, ::3], few.se, 1e-10)


def test_curve_along_a_path_and_its_error_by_brute_force():
    d = random_frame(2)
    fit = js.cox(FULL, d, ties="breslow")
    path = pd.DataFrame({"s": [1, 4], "t": [4, 8], "x": [-1, 2.0], "z": [0, 1], "g": [2, 0]})

    def survival(beta, table):
        early = table.increment[(table.stratum == 2) & table.time.between(2, 4)].sum()
        late = table.increment[(table.stratum == 0) & table.time.between(5, 7)].sum()
        return np.exp(-np.exp(path[["x", "z"]] @ beta) @ [early, late])

    curve = fit.survival_along(path, [7])
    close([curve.estimate[0, 0], curve.se[0, 0]], brute_force_delta(d, fit, survival), 1e-7)
    with pytest.raises(js.DataError, match="a gap"):
        fit.survival_along(path.assign(s=[1, 5]))


def test_a_million_predictions_take_bounded_memory():
    d = js.datasets.dialysis_registry(3000)
    fit = js.cox("Surv(days, died) ~ age + albumin", d)
    many = d[["age", "albumin"]].sample(1_000_000, replace=True, random_state=0)
    tracemalloc.start()
    curves = fit.survival(many, [365, 730])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 4 * (4 * curves.estimate.nbytes)
    close(curves.se[-3:], fit.survival(many[-3:], [365, 730]).se)
    with pytest.raises(js.DataError, match="Pass fewer `times`"):
        fit.survival(many)


def test_the_scale_of_sampling_weights_does_not_matter():
    plain, inflated = (js.cox(PLAIN, tiny(), weights=scale * tiny().w) for scale in (1, 1000))
    close(inflated.survival({"x": 0}).se, plain.survival({"x": 0}).se)
    close(inflated.test_ph(), plain.test_ph())


def test_prediction_never_copies_the_whole_design():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({f"x{n}": rng.normal(size=100_000) for n in range(40)})
    outcome = js.Surv(rng.integers(1, 50, 500), rng.random(500) < 0.7)
    fit, before = js.cox(outcome, frame[:500]), frame.copy()
    calls = (lambda rows: fit.survival(rows, [10]).se[:, 0], fit.median_survival, fit.relative_risk)
    for call in calls:
        tail = np.asarray(call(frame[-3:]))
        tracemalloc.start()
        result = np.asarray(call(frame))
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert peak < frame.to_numpy().nbytes / 2
        np.testing.assert_allclose(result[-3:], tail, 1e-12)
    pd.testing.assert_frame_equal(frame, before)


def test_a_series_for_new_rows_must_share_their_index():
    d = random_frame(4)
    fit, shuffled = js.cox("Surv(t, e) ~ x", d, offset=d.w), d.sort_values("x")
    aligned = {"offset": shuffled.w}
    for call in (
        lambda: fit.survival(shuffled, [5], offset=d.w),
        lambda: fit.survival(shuffled, [5], given=d.s, **aligned),
        lambda: fit.standardise(shuffled, weights=d.w, **aligned),
    ):
        with pytest.raises(js.DataError, match="different indexes"):
            call()
    found = fit.survival(shuffled, [9], given=shuffled.s, **aligned).estimate
    close(found, fit.survival(d, [9], given=d.s, offset=d.w).estimate[shuffled.index])


def test_nothing_is_known_given_survival_past_follow_up():
    fit = js.cox(PLAIN, tiny())
    found = fit.survival({"x": [0, 0]}, [3], given=[4, 50])
    close(found.estimate[:, 0], [1, np.nan])
    close(fit.survival({"x": 0}, [3], given=50, extend=True).estimate, 1)


@pytest.mark.parametrize("robust", [False, True])
def test_many_small_strata_together_equal_each_alone(robust):
    d = random_frame(3, 90).assign(g=np.minimum(np.arange(90) // 3, 26))
    fit, rows = js.cox(FULL, d, robust=robust), d.sample(70, random_state=0)
    rows.loc[rows.index[0], "x"] = np.nan
    for since in (None, rows.s):
        together = fit.survival(rows, [8, 0, 3], given=since, extend=True)
        for g in rows.g.unique():
            own = (rows.g == g).to_numpy()
            start = None if since is None else since[own]
            alone = fit.survival(rows[own], [8, 0, 3], given=start, extend=True)
            close([together.estimate[own], together.se[own]], [alone.estimate, alone.se])
    medians = pd.concat(fit.median_survival(own) for _, own in rows.groupby("g"))
    close(fit.median_survival(rows), medians.loc[rows.index])
