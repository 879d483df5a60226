import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given

import jaxsurv as js
from tests.support import close, cohort, frames, leaving, r_answers, random_frame, split_follow_up

R = r_answers("meaning")
TIMES, ARMS = [5, 15, 30], {"treated": [0, 1]}


@pytest.mark.parametrize("case", R["ate"], ids=lambda case: case["terms"])
def test_risks_and_their_errors_are_those_of_ate(case):
    data = cohort().rename(columns={"treated": "arm"})
    data["time"] -= np.arange(1, 241) / 1000
    fit = js.cox(f"Surv(time, event) ~ {case['terms']}", data, ties="breslow")
    adjusted = fit.standardise(data, {"arm": [0, 1]})
    found = {name: getattr(adjusted, name)(TIMES) for name in ("survival", "difference", "ratio")}
    close(1 - found["survival"].estimate.ravel(), case["risk"]["estimate"], 1e-7)
    close(found.pop("survival").se.ravel(), case["risk"]["se"], 1e-6)
    for name, curves in found.items():
        close(curves.estimate[0], case[name]["estimate"], 1e-7)
        close(curves.se[0], case[name]["se"], 1e-6)


MODELS = {
    "efron": lambda data, **k: js.cox("Surv(s, t, e) ~ x + z + strata(g > 0)", data, **k),
    "steps": lambda data, **k: js.cox(
        "Surv(t, e) ~ x + z", data, varying={"z": [4], "x": [3]}, **k
    ),
    "smooth": lambda data, **k: js.cox("Surv(t, e) ~ x + z", data, varying={"x": "log(t)"}, **k),
    "weibull": lambda data, **k: js.parametric("Surv(t, e) ~ x + z", data, **k),
    "logit": lambda data, **k: js.discrete_hazard(
        "Surv(t, e) ~ x + z", data, breaks=[0, 3, 6, 12], **k
    ),
    "poisson": lambda data, **k: js.discrete_hazard(
        "Surv(t, e) ~ x + z", data, breaks=[0, 3, 6, 12], family="poisson", **k
    ),
}


def by_brute_force(fit, data, weights):
    """Average each row's own curve: a risk ratio at 7, and a difference in means up to 7.5."""
    steps = np.arange(0, 7.5, 0.25)
    nodes, lengths = np.polynomial.legendre.leggauss(6)
    times = np.r_[7, (steps[:, None] + (1 + nodes) / 8).ravel()]
    curves = [
        weights @ fit.survival(data.assign(z=z), times).estimate / weights.sum() for z in (0, 1)
    ]
    area = (curves[1] - curves[0])[1:] @ np.tile(lengths / 8, len(steps))
    return np.array([(1 - curves[1][0]) / (1 - curves[0][0]), area])


@pytest.mark.parametrize("name", leaving(MODELS, "smooth", "logit"))
def test_errors_are_the_jackknifes_over_clusters(name):
    data = random_frame(3, 80).assign(id=lambda d: d["id"] % 5)

    def refitted(cluster, change):
        weights = data["w"] * (1 + change * (data["id"] == cluster))
        return by_brute_force(MODELS[name](data, weights=weights), data, weights.to_numpy())

    slopes = np.array([(refitted(at, 1e-4) - refitted(at, -1e-4)) / 2e-4 for at in range(5)])
    adjusted = MODELS[name](data, weights="w", cluster="id").standardise(data, {"z": [0, 1]})
    ratio, means = adjusted.ratio([7]), adjusted.compare_restricted_means(7.5).iloc[0]
    close([ratio.estimate.item(), means["estimate"]], refitted(0, 0), 1e-5)
    close([ratio.se.item(), means["se"]], np.sqrt(np.sum(slopes**2, axis=0)), 1e-4)


@pytest.mark.parametrize("robust", [False, True])
@pytest.mark.parametrize("varying", [None, {"treated": [12]}])
def test_one_row_has_its_own_curves_errors_after_loading(robust, varying, tmp_path):
    fit = js.cox(
        "Surv(time, event) ~ age + treated + strata(site)", cohort(), robust=robust, varying=varying
    )
    fit.save(tmp_path / "fit.jsurv", exact=True)
    row = cohort().head(1).assign(treated=1)
    expected = fit.survival(row, TIMES)
    found = js.load(tmp_path / "fit.jsurv").standardise(row).survival(TIMES)
    close([found.estimate, found.se], [expected.estimate, expected.se], 1e-7)


def test_another_population_adds_its_own_sampling_error():
    fit = js.cox("Surv(time, event) ~ age + treated", cohort(), robust=True)
    others = pd.DataFrame({"age": np.linspace(30, 90, 25), "treated": 1})
    once, twice = (fit.standardise(pd.concat([others] * k)).survival(TIMES) for k in (1, 2))
    each = fit.survival(others, TIMES).estimate
    close([once.estimate[0], twice.estimate[0]], [each.mean(axis=0)] * 2)
    close((once.se**2 - twice.se**2)[0], each.var(axis=0) * (1 / 25 - 1 / 50), 1e-7)


def test_many_times_of_a_smooth_effect_are_interpolated_closely():
    data = js.datasets.dialysis_registry(400, facilities=20)
    fit = js.cox("Surv(days, died) ~ age + albumin", data, varying={"age": "log(t)"})
    times = [100, 500, 1200]
    expected = fit.survival(data, times).estimate.mean(axis=0)
    close(fit.standardise(data).survival(times).estimate[0], expected, 1e-6)


def figures(fit, data):
    adjusted = fit.standardise(data, {"z": [0, 1]})
    difference = adjusted.difference([3, 6])
    return np.r_[difference.estimate[0], difference.se[0], adjusted.restricted_mean(6)["se"]]


@given(frames)
@pytest.mark.long
def test_row_order_counts_and_split_follow_up_change_nothing(frame):
    formula = "Surv(s, t, e) ~ x + z"
    fit = js.cox(formula, frame)
    close(figures(fit, frame.iloc[::-1]), figures(fit, frame), 1e-7)
    repeated = frame.loc[frame.index.repeat(frame["k"])]
    counted = figures(js.cox(formula, frame, counts="k"), frame)
    close(counted, figures(js.cox(formula, repeated), repeated), 1e-6)
    pieces = split_follow_up(frame, [2.5, 5])
    whole = js.cox(formula, pieces, subject="subject")
    for rows in (pieces, pieces.drop_duplicates("subject")):
        close(figures(whole, rows), figures(fit, frame), 1e-6)


def test_the_result_keeps_its_own_rows_and_pickles():
    data = cohort()
    adjusted = js.cox("Surv(time, event) ~ age + treated", data).standardise(data, ARMS, level=0.8)
    before = adjusted.difference(TIMES)
    data.loc[:, "age"] = 0.0
    close(pickle.loads(pickle.dumps(adjusted)).difference(TIMES).upper, before.upper)
    close(before.upper - before.estimate, 1.2815515655 * before.se)
    assert before.labels.tolist() == ["1 vs 0"] and "240 rows" in repr(adjusted)
    assert adjusted.survival().quantiles(0.5)["estimate"].is_monotonic_increasing
    assert np.isnan(adjusted.ratio([0]).estimate).all()


def test_a_contrast_is_nan_only_at_the_times_past_follow_up():
    adjusted = js.cox("Surv(time, event) ~ treated", cohort()).standardise(
        cohort(), {"treated": [0, 1]}
    )
    for contrast in (adjusted.difference, adjusted.ratio):
        with pytest.warns(UserWarning, match="later results are NaN"):
            found = contrast([900, 5, 10]).upper
        close(found, np.c_[np.nan, contrast([5, 10]).upper])


def test_doubtful_requests_warn_and_bad_ones_raise():
    data = cohort()
    fit = js.cox("Surv(time, event) ~ age + stage", data)
    with pytest.warns(UserWarning, match="Rows left out for missing values: 240"):
        fit.standardise(pd.concat([data.assign(age=50), data.assign(age=np.nan)]))
    with pytest.warns(UserWarning, match="`extend=True`"):
        assert np.isnan(fit.standardise(data).survival([10, 999]).estimate[0]).tolist() == [0, 1]
    assert np.isfinite(fit.standardise(data, extend=True).survival([999]).se).all()
    with pytest.raises(js.DataError, match=r"`data` lacks `w`.*`weights=1`"):
        js.cox("Surv(time, event) ~ age", data, weights="w").standardise({"age": [50, 60]})
    for call, message in (
        (lambda: fit.standardise(data, {"treated": [0, 1]}), "reads no column `treated`"),
        (lambda: fit.standardise(data, {"stage": ["I", "IV"]}), "level unseen in the fit"),
        (lambda: fit.standardise(data, {"age": [np.nan]}), "none missing"),
        (lambda: fit.standardise(data, weights=-1), "negative or missing"),
        (lambda: fit.standardise(data.head(0)), "no complete row"),
        (lambda: fit.standardise(data).difference(), "two or more settings"),
        (lambda: fit.standardise(data).restricted_mean(-1), "one finite time after"),
    ):
        with pytest.raises(js.DataError, match=message):
            call()


@pytest.mark.simulation
@pytest.mark.parametrize("model", ["cox", "parametric", "discrete_hazard"])
def test_intervals_cover_the_populations_values(model):
    """The effect varies so much with x that errors which ignored its sampling would fail."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(60)

    def rate(x, a):
        return 0.2 * np.exp(0.3 * x + a * (1.8 * x - 0.3))

    risk, mean = (
        np.array([weights @ f(rate(nodes, a)) for a in (0, 1)]) / weights.sum()
        for f in (lambda r: -np.expm1(-3 * r), lambda r: -np.expm1(-3 * r) / r)
    )
    truth = np.array([1 - risk[1], risk[1] - risk[0], risk[1] / risk[0], mean[1] - mean[0]])
    options = {"breaks": [0, 1, 3, 9], "family": "poisson"} if model == "discrete_hazard" else {}
    covered, runs = np.zeros(4), 600
    for seed in range(runs):
        rng = np.random.default_rng(seed)
        x = rng.normal(size=500)
        a = rng.random(500) < 1 / (1 + np.exp(-0.5 * x))
        death, end = rng.exponential(1 / rate(x, a)), rng.uniform(2, 9, 500)
        data = pd.DataFrame({"x": x, "a": 1 * a, "t": np.minimum(death, end), "e": death < end})
        fit = getattr(js, model)("Surv(t, e) ~ a * x", data, **options)
        adjusted = fit.standardise(data, {"a": [0, 1]})
        curves = [adjusted.survival([3]), adjusted.difference([3]), adjusted.ratio([3])]
        means = adjusted.compare_restricted_means(3).iloc[0]
        limits = np.array([*((c.lower[-1, 0], c.upper[-1, 0]) for c in curves), means.iloc[2:4]])
        covered += (limits[:, 0] < truth) & (truth < limits[:, 1])
    print(model, covered / runs)
    assert np.all(np.abs(covered / runs - 0.95) < 0.027), covered / runs


def shifted(fit, data, **options):
    found = fit.standardise(data, {"z": [0, 1]}, **options).survival([3, 6])
    return np.array([found.estimate, found.se])


@pytest.mark.parametrize("option", [{"weights": "w"}, {"counts": "k"}, {"cluster": "id"}])
def test_a_saved_or_scanned_fit_reads_its_columns_from_the_table(option, tmp_path):
    d = random_frame(5, 500).assign(id=np.arange(500) % 100)
    d = d.assign(x=d.x / 3 + d.id / 25, w=np.exp(d.id / 40), k=1 + d.id // 20)
    d["t"] = np.ceil(np.random.default_rng(0).exponential(8 * np.exp(1 - d.x / 2)))
    fit = js.cox("Surv(t, e) ~ x + z", d, robust=True, **option)
    fit.save(tmp_path / "fit")
    expected, (column,) = shifted(fit, d), option.values()
    for other in (
        js.load(tmp_path / "fit"),
        js.cox("Surv(t, e) ~ x + z", js.scan(d), robust=True, **option),
    ):
        close(shifted(other, d)[0], expected[0], 1e-7)
        close(shifted(other, d)[1], expected[1], 0.15)  # they lack a covariance, of mean zero here
        with pytest.raises(js.DataError, match=f"`data` lacks `{column}`"):
            shifted(other, d.drop(columns=column))


def test_arrays_follow_the_fitted_rows_in_any_order():
    d = random_frame(5, 200)
    by_name = js.cox("Surv(t, e) ~ x + z", d, weights="w", cluster="id")
    by_array = js.cox("Surv(t, e) ~ x + z", d, weights=d.w.to_numpy(), cluster=d.id.to_numpy())
    for rows in (d, d.sort_values("t", ignore_index=True), d[d.x > 0].reset_index()):
        close(shifted(by_array, rows[["x"]]), shifted(by_name, rows), 1e-7)
    others = random_frame(6)
    with pytest.raises(js.DataError, match="had `weights`, but `data` cannot be matched"):
        shifted(by_array, others)
    close(shifted(by_array, others, weights="w", cluster="id"), shifted(by_name, others), 1e-7)


def test_a_population_of_split_rows_needs_subjects_and_fixed_covariates():
    pieces = split_follow_up(random_frame(5), [2.5, 5])
    with pytest.raises(js.DataError, match="look like pieces"):
        shifted(js.cox("Surv(s, t, e) ~ x + z", pieces), pieces)
    pieces["x"] += pieces["s"] / 10
    with pytest.raises(js.DataError, match="covariates or state change"):
        shifted(js.cox("Surv(s, t, e) ~ x + z", pieces, subject="subject"), pieces)
