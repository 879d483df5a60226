"""What an exact file gives back, and what an ordinary one does not."""

import io
import json
import pickle
import re

import numpy as np
import pandas as pd
import pytest

import jaxsurv as js
from jaxsurv.cli.main import main
from jaxsurv.results import archive
from tests.properties.table import MODELS, rows_for
from tests.saved import models
from tests.support import HERE, close, cohort, numbers_in

TIMES = [5, 20, 1000]
LATE = "Surv(entry, time, event) ~ age + treated + strata(copies > 2) + offset(shift + 900)"
NEW = cohort()[:6].assign(age=[20, 50, np.nan, 70, 90, 110])


def shared(fit, folder, times=TIMES, **functions):
    fit.save(folder / "shared", times=times)
    return js.load(folder / "shared", **functions)


def same_curves(loaded, fit, times=TIMES, **options):
    for method in ("survival", "cumulative_hazard"):
        for given in (None, np.resize(times, len(NEW))):
            curves = [
                getattr(one, method)(NEW, times[::-1], given=given, **options).to_frame()
                for one in (loaded, fit)
            ]
            close(*curves)


def untied():
    d = cohort()
    return d.assign(time=d.time + (d.index + 1) / 1013, age=d.age + d.index / 9973)


def ages_by_subtraction(path):
    """Where one patient left between neighbouring times, the sums differ by that patient."""
    saved = archive.read(path)
    baseline, risk = saved["hazards"]["efron"], np.exp(saved["table"]["log_effective"])
    total = -risk * baseline["slopes"][:, 0] / baseline["increment"]
    return np.diff(total) / np.diff(risk) + saved["reference"][0][0], saved["table"]["time"][:-1]


def test_subtraction_gives_back_patients_only_from_an_exact_file(tmp_path):
    d = untied()
    fit = js.cox(models.SIMPLE, d)

    def patients_found(**options):
        fit.save(tmp_path / "fit", **options)
        ages, days = ages_by_subtraction(tmp_path / "fit")
        position, patient = np.nonzero(np.abs(ages[:, None] - d.age.to_numpy()) < 1e-7)
        close(days[position], d.time[patient])
        return len(patient)

    assert patients_found(exact=True) > d.event.sum() / 3
    assert patients_found() == 0
    assert patients_found(times=np.sort(d.time[d.event == 1])[10::11]) == 0


@pytest.mark.parametrize("model", [js.cox, js.parametric])
def test_no_time_mean_or_total_of_the_rows_is_in_a_shared_file(tmp_path, model):
    d = untied().assign(entry=lambda d: d.entry + 0.0123, shift=lambda d: d["shift"] + 0.0456)
    fit = model(LATE.replace(" + 900", ""), d, weights="w")
    means = [np.average(d[name], weights=w) for name in ("age", "shift") for w in (None, d.w)]
    private = np.r_[d.time, d.entry, d.age, means, d.w.mean(), d.w.sum()]

    def disclosed(**options):
        fit.save(tmp_path / "fit", **options)
        return np.isclose(numbers_in(tmp_path / "fit")[:, None], private, 1e-10, 0).sum()

    assert disclosed(exact=True) > 0
    assert disclosed() == disclosed(times=TIMES) == 0


def test_only_its_owner_can_read_an_exact_file(tmp_path):
    fit = js.cox(models.SIMPLE, cohort())
    fit.save(tmp_path / "fit")
    assert (tmp_path / "fit").stat().st_mode & 0o044
    fit.save(tmp_path / "fit", exact=True)
    assert (tmp_path / "fit").stat().st_mode & 0o777 == 0o600
    with pytest.raises(js.DataError, match="Leave one out"):
        fit.save(tmp_path / "fit", exact=True, times=TIMES)


@pytest.mark.parametrize("options", [{}, {"cluster": "family"}])
def test_steps_are_round_hold_eleven_events_and_are_interpolated(tmp_path, options):
    d = untied()
    fit = js.cox(models.SIMPLE, d, **options)
    loaded = shared(fit, tmp_path, None)
    times = loaded.survival(NEW).time
    events = np.histogram(d.time[d.event == 1], np.r_[0, times[:-1], np.inf])[0]
    assert events.min() >= 11 and len(events) > d.event.sum() / 22
    close(times, times.round(1))
    same_curves(loaded, fit, times[:-1])
    ends = fit.cumulative_hazard(NEW, times[2:4]).estimate
    between = loaded.cumulative_hazard(NEW, [0.75 * times[2] + 0.25 * times[3]])
    close(between.estimate[:, 0], ends @ [0.75, 0.25])
    assert "interpolated" in repr(loaded) and "interpolated" in repr(between)
    close(loaded.median_survival(NEW[:2]), fit.median_survival(NEW[:2]), 0.1)


def test_the_last_few_patients_do_not_bend_the_last_step(tmp_path):
    d = cohort()
    fit, times = js.cox("Surv(time, event) ~ age + strata(site)", d), np.arange(20, 60)
    found, expected = (one.survival(d[:1], times) for one in (shared(fit, tmp_path, None), fit))
    assert np.nanmax(np.abs(found.estimate - expected.estimate)) < 0.1
    assert np.isfinite(found.estimate[expected.estimate > 0.3]).all()


@pytest.mark.parametrize("stragglers", [0, 3])
def test_whole_years_stay_jumps(tmp_path, stragglers):
    rng = np.random.default_rng(0)
    d = pd.DataFrame({"x": rng.normal(size=3000), "death": np.ceil(rng.exponential(4, 3000))})
    d = d.assign(t=d.death.clip(upper=5), e=d.death <= 5)
    d.loc[: stragglers - 1, ["t", "e"]] = 6, True
    fit = js.cox("Surv(t, e) ~ x", d)
    loaded = shared(fit, tmp_path, None)
    close(*(one.restricted_mean(d[:3], 5) for one in (loaded, fit)))
    close(*(one.survival(d[:3], [2.5, 5]).to_frame() for one in (loaded, fit)))
    close(*(one.median_survival(d[:3]) for one in (loaded, fit)))

    fit = js.discrete_hazard("Surv(t, e) ~ x", d, breaks=range(6 + bool(stragglers)))
    close(*(one.survival(d[:3], [4, 5]).to_frame() for one in (shared(fit, tmp_path, None), fit)))


def test_a_stated_time_is_exact_however_near_the_end_of_follow_up(tmp_path):
    fit = js.cox(models.SIMPLE, untied())
    times = [5, untied().time.max() - 0.001]
    same_curves(shared(fit, tmp_path, times), fit, times)


def test_states_are_cut_between_the_stated_times_too(tmp_path):
    model = MODELS["multistate"]
    fit = model.fit(rows_for(model, 1500))
    rows = {"x": [0], "z": [1], "now": ["ill"]}
    loaded = shared(fit, tmp_path, [2, 4]).probability(rows, "dead")
    expected = fit.probability(rows, "dead", loaded.time)
    assert loaded.time.tolist() == [0, 2, 4]
    close([loaded.estimate, loaded.se], [expected.estimate, expected.se], 0.02)


def test_a_stratum_with_too_few_events_keeps_no_baseline(tmp_path):
    d = untied().assign(rare=lambda d: d.index < 12)
    fit = js.cox(models.SIMPLE + " + strata(rare)", d)
    with pytest.warns(UserWarning, match="keeps no baseline for the strata True"):
        loaded = shared(fit, tmp_path, [20])
    with pytest.warns(UserWarning, match="NaN: too few events"):
        curves = loaded.survival(d[11:13], [20])
    close(curves.estimate[:, 0], [np.nan, fit.survival(d[12:13], [20]).estimate[0, 0]])


def test_later_follow_up_and_aliased_columns_leave_no_trace(tmp_path):
    def contents(d):
        with pytest.warns(js.ConvergenceWarning, match="Aliased"):
            fit = js.cox("Surv(time, event) ~ treated + twin", d, init=[0.5, 0], max_iter=0)
        fit.save(tmp_path / "fit", times=[5, 20])
        saved = archive.read(tmp_path / "fit")
        baseline = saved["hazards"]["efron"]
        parts = [baseline["slopes"], baseline["noise"]["variance"], *saved["table"].values()]
        return np.hstack([np.ravel(part) for part in parts if part is not None])

    d = cohort().assign(twin=lambda d: 3.0 * d.treated)
    other = d.assign(time=d.time.where(d.time <= 20, 99), twin=7.0 * d.treated)
    close(contents(d), contents(other))


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"ties": "breslow", "counts": "copies"},
        {"weights": "w"},
        {"weights": "w", "cluster": "family"},
        {"varying": {"treated": [5, 20]}, "cluster": "family"},
        {"log_risk": models.log_risk, "init": (0.0, 0.0), "robust": True},
    ],
    ids=lambda options: "-".join(options),
)
def test_a_shared_fit_prints_tests_and_predicts_as_the_fit_does(tmp_path, options):
    fit, own = js.cox(LATE, cohort(), **options), {k: options[k] for k in {"log_risk"} & {*options}}
    loaded = shared(fit, tmp_path, **own)
    assert repr(loaded).startswith(repr(fit)) and "pooled between round times" in repr(loaded)
    close(loaded.wald(list(fit.coef.index)).p, fit.wald(list(fit.coef.index)).p)
    same_curves(loaded, fit)
    same_curves(loaded, fit, extend=True, method=fit.ties, conf="log-log")
    assert loaded.survival(NEW).time.tolist() == TIMES

    fit.save(tmp_path / "whole", exact=True)
    same_curves(shared(js.load(tmp_path / "whole", **own), tmp_path, **own), fit, extend=True)
    same_curves(shared(loaded, tmp_path, None, **own), fit)
    if "varying" not in options:
        same_curves(shared(loaded, tmp_path, [20], **own), fit, [20])
        same_curves(pickle.loads(pickle.dumps(loaded)), fit)
        close(*(one.relative_risk(NEW, reference=NEW[:1]) for one in (loaded, fit)))


def test_a_scan_and_a_fit_without_covariates_can_be_shared(tmp_path):
    cohort().to_csv(tmp_path / "rows.csv")
    for fit in (
        js.cox(LATE, js.scan(tmp_path / "rows.csv"), cluster="family"),
        js.cox("Surv(time, event) ~ 1", cohort(), weights="w"),
    ):
        same_curves(shared(fit, tmp_path), fit)


def test_a_shared_fit_names_what_only_an_exact_file_has(tmp_path):
    loaded = shared(js.cox(LATE, cohort()), tmp_path)
    calls = {
        "no 'breslow' baseline": lambda: loaded.survival(NEW, method="breslow"),
        '"mean" row': lambda: loaded.relative_risk(NEW, reference="mean"),
        "not exact at 7": lambda: loaded.save(tmp_path / "again", times=[7]),
    }
    for what, call in calls.items():
        with pytest.raises(js.DataError, match=f"saved to share.*{what}"):
            call()


def test_too_few_events_are_named_with_times_that_would_do(tmp_path):
    d, times = cohort(), [5, 5.5, 6, 20, 21]
    fit = js.cox("Surv(time, event) ~ age + strata(site)", d, weights=100 * d.w)
    with pytest.raises(js.DataError) as raised:
        fit.save(tmp_path / "fit", times=times)
    assert not (tmp_path / "fit").exists()
    site, count, begin, end, better = re.search(
        r"stratum `(\w+)` has (\d+) from (.+) to (\S+)\. `times=(.*)` would do", str(raised.value)
    ).groups()
    inside = d.time.between(0 if begin == "the origin" else float(begin), float(end), "right")
    assert d.event[inside & (d.site == site)].sum() == int(count) < 11
    fit.save(tmp_path / "fit", times=json.loads(better))


def test_eleven_events_are_enough_and_counts_are_events(tmp_path):
    d = pd.DataFrame({"t": [1, 2, 3, 4], "e": [1, 1, 0, 1], "k": [10, 1, 50, 10]})
    fit = js.cox("Surv(t, e) ~ 1", d, counts="k")
    fit.save(tmp_path / "fit", times=2)
    for times, message in (
        ([1.5], "has 10 from the origin to 1.5"),
        ([2, 4], r"has 10 from 2 to 4. `times=\[2\]`"),
        ([], "at least one finite time"),
        ([2, np.inf], "at least one finite time"),
        (["soon"], "list of numbers"),
    ):
        with pytest.raises(js.DataError, match=message):
            fit.save(tmp_path / "fit", times=times)


@pytest.mark.parametrize("name", ["halve", "log_hazard"])
def test_a_continuous_fit_keeps_its_whole_curve(tmp_path, name):
    fit, times = models.MODELS[name](cohort()), [10, 1000]
    loaded = shared(fit, tmp_path, times, **{name: models.FUNCTIONS[name]})
    same_curves(loaded, fit, times)
    assert repr(loaded) == repr(fit)
    assert loaded.survival(NEW).time.tolist() == times
    close(loaded.hazard(NEW, [6]).to_frame(), fit.hazard(NEW, [6]).to_frame())


@pytest.mark.parametrize(
    ("file", "message"),
    [
        ("v1/likelihood", "has no curves"),
        ("v1/varying", "cut points of `varying`. Add 10"),
        ("release/varying_spline", "follow a formula in `t`"),
    ],
)
def test_fits_that_cannot_honour_times_say_why(tmp_path, file, message):
    with pytest.raises(js.DataError, match=message):
        js.load(HERE / "saved" / f"{file}.jsurv").save(tmp_path / "fit", times=[5, 20])


def test_the_command_line_predicts_from_a_shared_file(tmp_path, capsys):
    fit = js.cox(LATE, cohort(), cluster="family")
    fit.save(tmp_path / "fit", times=[5, 20])
    cohort()[:3].to_csv(tmp_path / "new.csv")
    command = ["predict", str(tmp_path / "fit"), str(tmp_path / "new.csv"), "--no-cache"]
    assert main([*command, "--format", "csv"]) == 0
    table = pd.read_csv(io.StringIO(capsys.readouterr().out))
    close(table.se, fit.survival(cohort()[:3], [5, 20]).se.ravel())
    assert main([*command, "--times", "6"]) == 0
    assert "interpolated" in "".join(capsys.readouterr())
