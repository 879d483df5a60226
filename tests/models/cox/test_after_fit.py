"""Baselines, predictions and diagnostics against R, and against brute force where R has none."""

import functools
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from scipy import optimize

import jaxsurv as js
from tests.support import (
    case_id,
    close,
    cohort,
    finite_gradient,
    frames,
    r_answers,
    random_frame,
    risk_set_masks,
    six_places,
    split_follow_up,
    tiny,
)

ANSWERS = r_answers("cox_after")
PATIENTS, TIMES = pd.DataFrame(ANSWERS["patients"]), ANSWERS["times"]
PLAIN, FULL = "Surv(t, e) ~ x", "Surv(s, t, e) ~ x + z + strata(g)"
each_case = pytest.mark.parametrize("case", ANSWERS["after"], ids=case_id)


@functools.cache
def _fit(formula, ties, weighted):
    extra = {"weights": "w", "cluster": "family"} if weighted else {}
    return js.cox(formula, cohort(), ties=ties, **extra)


def fit_of(case):
    return _fit(case["formula"], case["ties"], case["weights"])


def matches(curves, expected):
    for name, values in expected.items():
        close(getattr(curves, name), values, 1e-7, 1e-9)


@each_case
def test_curves_equal_survfit(case):
    fit = fit_of(case)
    matches(fit.survival(PATIENTS, TIMES), case["survival"])
    matches(fit.survival(PATIENTS, TIMES, conf="log-log"), case["log_log"])
    matches(fit.survival(PATIENTS, TIMES, method="kalbfleisch-prentice"), case["product"])
    other = "breslow" if case["ties"] == "efron" else "efron"
    matches(fit.survival(PATIENTS, TIMES, method=other), case["other_ties"])
    matches(fit.survival(PATIENTS, TIMES[1:], given=2.5), case["given"])
    hazard, survival = fit.cumulative_hazard(PATIENTS, TIMES), case["survival"]
    close(hazard.estimate, -np.log(survival["estimate"]), 1e-7)
    close(hazard.se, np.divide(survival["se"], survival["estimate"]), 1e-7)
    close(fit.survival(PATIENTS).quantiles(0.5), case["median"])
    close(fit.median_survival(PATIENTS), np.array(case["median"], float)[:, 0])
    close(fit.linear_predictor(PATIENTS), case["lp"], 1e-7)
    close(
        fit.relative_risk(PATIENTS, reference=PATIENTS[:1]),
        np.exp(case["lp"]) / np.exp(case["lp"][0]),
        1e-7,
    )
    base = fit.baseline().query("time <= 10")
    totals = base.groupby("stratum").increment.sum() if case["strata"] else base.increment.sum()
    close(totals, case["base"], 1e-7)
    if case["entry"]:
        along = fit.survival_along(
            PATIENTS.assign(entry=[2, 9, 20], time=[9, 20, 40])[::-1], [3, 10, 30]
        )
        close(along.estimate[0], case["along"], 1e-7)
        steady = PATIENTS.iloc[[0, 0]].assign(entry=[0, 10], time=[10, 40])
        close(fit.survival_along(steady, TIMES).se[0], case["survival"]["se"][0], 1e-7)


@each_case
def test_diagnostics_equal_r(case):
    fit = fit_of(case)
    for kind, expected in case["residuals"].items():
        ours = fit.residuals(kind)
        close(ours[:20] if "schoenfeld" in kind else ours[::8], expected, 1e-6, 1e-8)
    for transform, expected in case["zph"].items():
        table = fit.test_ph(transform)
        assert list(table.index) == ["age", "treated", "stage", "global"]
        close(table, expected, 1e-7)
    close(fit.concordance(), case["concordance"])


@each_case
def test_concordance_counted_in_short_chunks_equals_r(case, monkeypatch):
    monkeypatch.setattr("jaxsurv.models.concordance._CHUNK", 1)
    close(fit_of(case).concordance(), case["concordance"])


def test_figures_from_r_on_tiny_data():
    for ties, expected in (("efron", 0.137821), ("breslow", 0.139525)):
        six_places(js.cox(PLAIN, tiny(), ties=ties).baseline().cumulative_hazard[0], expected)
    late = js.cox("Surv(s, t, e) ~ x", tiny(), ties="breslow").baseline()
    assert late.at_risk.tolist() == [4, 3, 3, 1]
    six_places(late.cumulative_hazard, [0.441875, 0.740312, 1.370156, 2.370156])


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


@given(frames)
def test_splitting_follow_up_changes_no_curve_and_no_summed_residual(d):
    pieces = split_follow_up(d, [1, 4, 4.5])
    whole, split = js.cox(FULL, d, robust=True), js.cox(FULL, pieces, cluster="subject")
    one, other = (fit.survival(d[:5], [1, 4, 6]) for fit in (whole, split))
    close([one.estimate, one.se], [other.estimate, other.se], 1e-7)
    for kind in ("martingale", "score"):
        close(
            split.residuals(kind).groupby(pieces.subject).sum(), whole.residuals(kind), 1e-7, 1e-8
        )
    close(split.concordance(), whole.concordance())


@given(frames)
def test_counts_equal_repeated_rows_after_the_fit(d):
    counted, repeated = js.cox(FULL, d, counts="k"), js.cox(FULL, d.loc[d.index.repeat(d.k)])
    for result in (
        lambda fit: fit.baseline("kalbfleisch-prentice"),
        lambda fit: fit.survival(d[:3], [3, 6]).se,
        lambda fit: fit.hazard(d[:3], [3, 6]).estimate,
        lambda fit: pd.concat([fit.test_ph("km"), fit.test_ph("rank")]),
        lambda fit: fit.concordance(),
        lambda fit: fit.residuals("dfbeta").groupby(level=0).first(),
    ):
        close(result(counted), result(repeated), 1e-6, 1e-8)


def test_a_far_origin_changes_no_prediction_and_the_baseline_warns():
    new = pd.DataFrame({"x": [0, 1]})
    fit = js.cox(PLAIN, tiny(x=tiny().x + 2020))
    close(fit.survival(new + 2020).upper, js.cox(PLAIN, tiny()).survival(new).upper)
    with pytest.warns(UserWarning, match="underflows"):
        fit.baseline()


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


def test_residuals_keep_input_order_labels_and_dropped_rows():
    d = random_frame(1).set_axis(pd.Index([f"p{i // 2}" for i in range(60)], name="patient"))
    d.iloc[4, d.columns.get_loc("x")] = np.nan
    order = np.random.default_rng(0).permutation(60)
    fit, shuffled = (js.cox(FULL, frame, weights="w") for frame in (d, d.iloc[order]))
    for kind in ("martingale", "dfbeta"):
        assert shuffled.residuals(kind).index.equals(d.index[order])
        close(shuffled.residuals(kind), fit.residuals(kind).iloc[order], 1e-7, 1e-10)
    assert np.flatnonzero(fit.residuals().isna()).tolist() == [4]
    events = d.iloc[order].dropna().query("e == 1")
    close(events.w.to_numpy() @ shuffled.residuals("schoenfeld").to_numpy(), [0, 0], atol=1e-9)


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


def test_standardised_curve_and_its_error_by_brute_force():
    d = random_frame(2)
    fit = js.cox(FULL, d, ties="breslow")

    def average(beta, table):
        hazard = table[table.time <= 6].groupby("stratum").increment.sum()[d.g].to_numpy()
        return np.average(np.exp(-np.exp(d[["x", "z"]] @ beta) * hazard), weights=d.w)

    curve = fit.standardised_survival(d, [6], weights="w")
    close([curve.estimate[0, 0], curve.se[0, 0]], brute_force_delta(d, fit, average), 1e-7)


@pytest.mark.parametrize("method", ["breslow", "kalbfleisch-prentice"])
def test_a_population_large_enough_for_a_grid_of_risks_loses_no_accuracy(method):
    fit = js.cox("Surv(t, e) ~ x + z", random_frame(2))
    people, times = random_frame(3, 40_000), np.arange(12)
    people["x"] *= 1 / abs(fit.coef["x"])
    curve = fit.standardised_survival(people, times, weights="w", method=method)
    each = fit.survival(people, times, method=method).estimate
    np.testing.assert_allclose(curve.estimate[0], np.average(each, 0, people.w), rtol=0, atol=1e-12)
    # A few times are summed row by row.
    few = fit.standardised_survival(people, times[::3], weights="w", method=method)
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


def test_inflated_sampling_weights_are_called_out():
    fit = js.cox(PLAIN, tiny(), weights=1000 * tiny().w)
    with pytest.warns(UserWarning, match="Rescale them to average 1"):
        fit.survival({"x": 0})


def test_concordance_depends_only_on_the_order_of_huge_risks():
    d = random_frame(1)
    plain, huge = (js.metrics.concordance(js.Surv(d.t, d.e), r) for r in (d.x, np.exp(200 * d.x)))
    close(huge, plain)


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


@pytest.mark.parametrize("digits", [0, 1, 8])
def test_concordance_in_chunks_equals_a_count_of_all_pairs(digits, monkeypatch):
    monkeypatch.setattr("jaxsurv.models.concordance._CHUNK", 1)
    rng = np.random.default_rng(digits)
    start, event, w = rng.integers(0, 4, 300), rng.random(300) < 0.6, rng.uniform(0.5, 2, 300)
    stop, risk = start + rng.integers(1, 6, 300), rng.normal(size=300).round(digits)
    t = stop[:, None]
    pairs = np.outer(w * event, w) * ((start < t) & ((stop > t) | (stop == t) & ~event))
    earned = pairs * (np.sign(risk[:, None] - risk) + 1) / 2
    estimate = earned.sum() / pairs.sum()
    excess = (earned - estimate * pairs) / pairs.sum()
    found = js.metrics.concordance(js.Surv(start, stop, event), risk, weights=w)
    close(found[:2], [estimate, np.linalg.norm(excess.sum(axis=0) + excess.sum(axis=1))])
    close(found.tied_risk, pairs[risk[:, None] == risk].sum())
    for constant in (np.zeros(300), event * 1.0):
        assert js.metrics.concordance(js.Surv(start, stop, event), constant, weights=w).min() >= 0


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


def test_a_series_for_new_rows_must_share_their_index():
    d = random_frame(4)
    fit, shuffled = js.cox("Surv(t, e) ~ x", d, offset=d.w), d.sort_values("x")
    aligned = {"offset": shuffled.w}
    for call in (
        lambda: fit.survival(shuffled, [5], offset=d.w),
        lambda: fit.survival(shuffled, [5], given=d.s, **aligned),
        lambda: fit.standardised_survival(shuffled, [5], weights=d.w, **aligned),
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
