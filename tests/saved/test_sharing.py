"""What an ordinary file gives back, and what a file saved with `times` does not."""

import io
import json
import pickle
import re
import zipfile

import numpy as np
import pandas as pd
import pytest

import jaxsurv as js
from jaxsurv.cli.main import main
from jaxsurv.results import archive
from tests.saved import models
from tests.support import HERE, close, cohort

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
    hazard, _, moment = next(iter(saved["baselines"].values()))
    risk = np.exp(saved["table"]["log_effective"])
    total = risk * moment[:, 0] / hazard
    return np.diff(total) / np.diff(risk) + saved["reference"][0][0], saved["table"]["time"][:-1]


def test_subtraction_gives_back_patients_from_an_ordinary_file_but_not_a_shared_one(tmp_path):
    d = untied()
    fit = js.cox(models.SIMPLE, d)

    def patients_found(**options):
        fit.save(tmp_path / "fit", **options)
        ages, days = ages_by_subtraction(tmp_path / "fit")
        position, patient = np.nonzero(np.abs(ages[:, None] - d.age.to_numpy()) < 1e-7)
        close(days[position], d.time[patient])
        return len(patient)

    assert patients_found() > d.event.sum() / 3
    assert patients_found(times=np.sort(d.time[d.event == 1])[10::11]) == 0


def numbers_in(path):
    with zipfile.ZipFile(path) as file:
        found = re.findall(r"-?\d+\.\d+(?:e-?\d+)?", file.read("manifest.json").decode())
        arrays = [np.load(io.BytesIO(file.read(n))) for n in file.namelist() if n[-3:] == "npy"]
    return np.concatenate([np.array(found, float), *(array.ravel() for array in arrays)])


@pytest.mark.parametrize("model", [js.cox, js.parametric])
def test_no_time_mean_or_total_of_the_rows_is_in_a_shared_file(tmp_path, model):
    d = untied().assign(entry=lambda d: d.entry + 0.0123, shift=lambda d: d["shift"] + 0.0456)
    fit = model(LATE.replace(" + 900", ""), d, weights="w")
    means = [np.average(d[name], weights=w) for name in ("age", "shift") for w in (None, d.w)]
    private = np.r_[d.time, d.entry, d.age, means, d.w.mean(), d.w.sum()]

    def disclosed(**options):
        fit.save(tmp_path / "fit", **options)
        return np.isclose(numbers_in(tmp_path / "fit")[:, None], private, 1e-10, 0).sum()

    assert disclosed() > 0
    assert disclosed(times=TIMES) == 0


def test_later_follow_up_and_aliased_columns_leave_no_trace(tmp_path):
    def contents(d):
        with pytest.warns(js.ConvergenceWarning, match="Aliased"):
            fit = js.cox("Surv(time, event) ~ treated + twin", d, init=[0.5, 0], max_iter=0)
        fit.save(tmp_path / "fit", times=[5, 20])
        saved = archive.read(tmp_path / "fit")
        return np.hstack([*map(np.ravel, saved["baselines"]["efron"]), *saved["table"].values()])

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
    assert repr(loaded) == repr(fit)
    close(loaded.wald(list(fit.coef.index)).p, fit.wald(list(fit.coef.index)).p)
    same_curves(loaded, fit)
    same_curves(loaded, fit, extend=True, method=fit.ties, conf="log-log")
    assert loaded.survival(NEW).time.tolist() == TIMES

    fit.save(tmp_path / "whole")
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


def test_a_shared_fit_refuses_all_else_by_name(tmp_path):
    loaded = shared(js.cox(LATE, cohort()), tmp_path)
    calls = {
        "`times` of 6, 20.5": lambda: loaded.survival(NEW, [5, 6, 20.5]),
        "`given` of 2": lambda: loaded.cumulative_hazard(NEW, given=2),
        "'breslow' baseline": lambda: loaded.survival(NEW, method="breslow"),
        "`quantiles`": lambda: loaded.survival(NEW).quantiles(),
        '"mean" row': lambda: loaded.relative_risk(NEW, reference="mean"),
        "`times` of 7": lambda: loaded.save(tmp_path / "again", times=[7]),
    }
    for name in [
        "baseline",
        "hazard",
        "median_survival",
        "survival_along",
        "standardise",
        "plot_log_minus_log",
    ]:
        calls[f"`{name}`"] = lambda name=name: getattr(loaded, name)(NEW)
    for what, call in calls.items():
        with pytest.raises(js.DataError, match=f"has no .*{what}.* times 5, 20, 1000 only"):
            call()


@pytest.mark.parametrize("model", [js.cox, js.parametric])
@pytest.mark.parametrize("times", [[5, 5.5, 6, 20, 21], [0.5]])
def test_too_few_events_are_named_with_times_that_would_do(tmp_path, model, times):
    d = cohort()
    fit = model("Surv(time, event) ~ age + strata(site)", d, weights=100 * d.w)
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
    with pytest.raises(js.DataError, match="No times would do, as stratum `True` has 10 in all"):
        js.cox("Surv(t, e) ~ strata(t > 2)", d, counts="k").save(tmp_path / "fit", times=[9])


@pytest.mark.parametrize("name", ["halve", "log_hazard"])
def test_a_continuous_fit_is_held_to_its_times(tmp_path, name):
    fit, times = models.MODELS[name](cohort()), [10, 1000]
    loaded = shared(fit, tmp_path, times, **{name: models.FUNCTIONS[name]})
    same_curves(loaded, fit, times)
    assert repr(loaded) == repr(fit)
    for call in (loaded.hazard, loaded.quantiles, loaded.mean, lambda d: loaded.survival(d, [6])):
        with pytest.raises(js.DataError, match="saved to share"):
            call(NEW)


@pytest.mark.parametrize(
    ("file", "message"),
    [
        ("v1/step", "discrete-hazard fit cannot be saved with `times`"),
        ("v1/likelihood", "has no curves"),
        ("v1/log_linear", "knots and bounds of a spline"),
        ("v1/varying", "cut points of `varying`. Add 10"),
        ("release/varying_spline", "follow a formula in `t`"),
        ("release/exponential", "needs the fitted rows"),
        ("release/robust", "format 1"),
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
    for more in (["--times", "6"], ["--quantity", "hazard", "--times", "5"]):
        assert main(command + more) == 2
        assert "saved to share" in capsys.readouterr().err
