"""A default file of an estimate without covariates gives back no patient."""

import io
import os
import zipfile

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import jaxsurv as js
from tests.models.counting.estimates import ESTIMATES, MOVES, first_rows, patients
from tests.support import HERE, close

ROWS, TIMES = patients(700, late=True), [2, 4, 8]


@pytest.fixture
def reopen(tmp_path):
    def reopened(fit, **options):
        fit.save(tmp_path / "fit", **options)
        return js.load(tmp_path / "fit")

    yield reopened
    plt.close("all")


def contents(path):
    with zipfile.ZipFile(path) as file:
        arrays = [np.load(io.BytesIO(file.read(n))) for n in file.namelist() if n.endswith(".npy")]
        return file.read("manifest.json").decode(), np.concatenate([[], *map(np.ravel, arrays)])


def assert_same(found, expected):
    close([found.estimate, found.se], [expected.estimate, expected.se], 1e-7, 1e-9)


@pytest.mark.parametrize("name", ESTIMATES)
def test_a_default_file_is_exact_at_round_times_and_close_between(name, reopen, tmp_path):
    estimate = ESTIMATES[name]
    fit = estimate.fit(ROWS)
    loaded = reopen(fit)
    text, numbers = contents(tmp_path / "fit")
    times = np.setdiff1d(ROWS[["start", "stop"]], 0)
    assert "MRN" not in text and not np.isin(times, numbers).any()
    assert not any(repr(time) in text for time in times.tolist())
    table = loaded.to_frame() if name != "survival" else None
    if name == "incidence":
        for (arm, cause), saved in table.groupby(["group", "cause"]):
            events = first_rows(ROWS).query("arm == @arm and to == @cause")["stop"]
            assert np.histogram(events, [0, *saved["time"]])[0].min() >= 11 and len(saved) > 5
            expected = fit.incidence(cause, saved["time"])
            close(saved[["estimate", "se"]].T, [expected.estimate[arm], expected.se[arm]], 1e-7)
    found, expected = (estimate.curves(f, np.arange(2.1, 12)) for f in (loaded, fit))
    assert np.all(abs(found.estimate - expected.estimate) < 1.5 * expected.se)
    close(found.se, expected.se, 0.2)
    columns = ["estimate", "se"]
    found, expected = (estimate.comparison(f, 9.3)[columns].to_numpy() for f in (loaded, fit))
    assert np.all(abs(found - expected) < 0.5 * expected[:, 1:])
    assert "interpolated" in repr(loaded) and "interpolated" in repr(estimate.curves(loaded))
    assert loaded.plot().lines and loaded.n == fit.n and repr(reopen(loaded)) == repr(loaded)
    for call in (
        lambda: estimate.curves(loaded, given=1),
        lambda: estimate.curves(loaded, extend=True),
        estimate.curves(loaded, TIMES).influence,
        lambda: loaded.plot(at_risk=True),
        lambda: loaded.n_events,
        lambda: reopen(loaded, exact=True),
    ):
        with pytest.raises(js.DataError, match="`exact=True`"):
            call()


@pytest.mark.parametrize("name", ESTIMATES)
def test_chosen_times_keep_values_errors_and_contrasts(name, reopen):
    estimate = ESTIMATES[name]
    fit = estimate.fit(ROWS, weights="w", cluster="site")
    loaded = reopen(fit, times=TIMES)
    assert_same(estimate.curves(loaded, TIMES), estimate.curves(fit, TIMES))
    if name == "count":
        close(loaded.compare(4), fit.compare(4), 1e-7)
    else:
        assert_same(*(f.ratio(TIMES, **estimate.which) for f in (loaded, fit)))
    beyond = estimate.curves(loaded, [8.5])
    assert np.isnan(beyond.estimate).all() and "Weighted" in repr(beyond)
    for options, message in (
        ({"times": [2, 2.01, 8]}, r"`times=\[2, 8\]` would do"),
        ({"times": TIMES, "exact": True}, "Leave out `times`"),
        ({"exact": "yes"}, "`exact` must be"),
    ):
        with pytest.raises(js.DataError, match=message):
            reopen(fit, **options)


@pytest.mark.parametrize("name", ESTIMATES)
def test_an_exact_file_keeps_everything_but_ids_for_its_owner(name, reopen, tmp_path):
    estimate = ESTIMATES[name]
    fit = estimate.fit(ROWS, cluster="site", given=1)
    loaded = reopen(fit, exact=True)
    assert repr(loaded) == repr(fit) and "MRN" not in contents(tmp_path / "fit")[0]
    assert_same(estimate.curves(loaded, given=3), estimate.curves(fit, given=3))
    assert os.name != "posix" or (tmp_path / "fit").stat().st_mode & 0o077 == 0
    assert repr(reopen(loaded)) == repr(reopen(fit))


def test_survival_is_interpolated_in_its_cumulative_hazard(reopen):
    fit = ESTIMATES["survival"].fit(ROWS)
    loaded, ends = reopen(fit, times=TIMES), fit.survival([4, 8]).estimate
    close(loaded.survival([6]).estimate[:, 0], np.sqrt(ends.prod(axis=1)))
    assert_same(loaded.cumulative_hazard(TIMES), fit.cumulative_hazard(TIMES))
    area = loaded.restricted_mean(8)["estimate"] - loaded.restricted_mean(4)["estimate"]
    close(area, 4 * np.diff(ends)[:, 0] / np.diff(np.log(ends))[:, 0])
    for median in (loaded.quantiles(0.5), loaded.survival().quantiles(0.5)):
        close(loaded.survival(median["estimate"]).estimate.diagonal(), 0.5, 1e-6)


def test_a_long_last_step_levels_off_as_its_events_thin_out(reopen):
    fit = ESTIMATES["states"].fit(patients(500, late=True))
    found, expected = (f.probability("dead", [16, 20, 25]) for f in (reopen(fit), fit))
    close(found.estimate, expected.estimate, 0.06)


def test_coarse_times_stay_exact(reopen):
    rows = first_rows(ROWS).assign(year=lambda d: np.ceil(d["stop"] / 2).clip(0, 4))
    fit = js.kaplan_meier("Surv(year, to != 'none') ~ arm", rows)
    loaded = reopen(fit)
    assert_same(loaded.survival([0.5, 2, 3.5]), fit.survival([0.5, 2, 3.5]))
    close(loaded.restricted_mean(3.5), fit.restricted_mean(3.5))
    close(loaded.quantiles(), fit.quantiles())


def test_small_groups_leave_no_label_and_no_total(reopen, tmp_path):
    rows = first_rows(ROWS).assign(arm="large")
    rows.loc[0, "arm"], rows.loc[1:14, ["arm", "to"]] = "MRN0", ["quiet", "none"]
    with pytest.warns(UserWarning, match="no curve for group quiet.*under 11 patients"):
        loaded = reopen(js.kaplan_meier("Surv(stop, to != 'none') ~ arm", rows))
    text = contents(tmp_path / "fit")[0]
    assert "MRN0" not in text and "700" not in text
    assert np.isnan(loaded.survival([3]).estimate[:, 0]).tolist() == [False, True]
    assert "quiet" in repr(loaded) and loaded.plot().lines
    for call in (loaded.difference, lambda: loaded.n, loaded.table, loaded.median_follow_up):
        with pytest.raises(js.DataError, match="`exact=True`"):
            call()


def test_one_patients_many_events_are_not_enough(reopen, tmp_path):
    rows = pd.DataFrame({"who": "MRN1", "start": np.arange(30.0), "stop": np.arange(30.0) + 1})
    others = pd.DataFrame({"who": [f"MRN{at}" for at in range(2, 20)], "start": 0.0, "stop": 31.0})
    for groups in ("who", "1"):
        fit = js.mean_count(
            f"Surv(start, stop, stop < 31) ~ {groups}", pd.concat([rows, others]), subject="who"
        )
        with pytest.warns(UserWarning, match="`exact=True`"):
            loaded = reopen(fit)
        assert "MRN" not in contents(tmp_path / "fit")[0] and repr(loaded)
        with pytest.raises(js.DataError, match="`exact=True`"):
            loaded.count()


def test_a_rare_cause_or_state_does_not_follow_from_the_others(reopen):
    rows = ROWS.assign(
        arm=0, to=ROWS["to"].mask(ROWS.index == ROWS["to"].eq("dead").idxmax(), "rare")
    )
    with pytest.warns(UserWarning, match="cause rare in group 0, survival in group 0"):
        risks = reopen(js.cumulative_incidence(MOVES, first_rows(rows)))
    with pytest.warns(UserWarning, match="state rare in group 0"):
        states = reopen(ESTIMATES["states"].fit(rows))
    assert set(risks.to_frame()["cause"]) == {"ill", "dead"} and repr(risks) and risks.plot().lines
    assert states.to_frame()["state"].nunique() == 2 and repr(states)
    for call in (risks.survival, lambda: risks.incidence("rare"), lambda: risks.plot(stacked=True)):
        with pytest.raises(js.DataError, match="`exact=True`"):
            call()


def test_no_sum_of_states_or_causes_moves_with_a_few_patients(reopen):
    rows = ROWS.assign(arm=0)
    edges = [0, *reopen(ESTIMATES["states"].fit(rows)).to_frame()["time"].unique()]
    for state in ("well", "ill", "dead"):
        moves = rows[(rows["to"] != "none") & ((rows["now"] == state) | (rows["to"] == state))]
        counts = np.histogram(moves["stop"], edges)[0]
        assert np.all((counts == 0) | (counts >= 11))
    risks = reopen(ESTIMATES["incidence"].fit(rows))
    for cause in risks.causes:
        assert np.isin(risks.survival().time, risks.incidence(cause).time).all()


def test_a_few_subjects_in_both_groups_leave_no_covariance(reopen):
    rows = first_rows(ROWS).assign(pair=lambda d: np.maximum(d.index, 1))
    loaded = reopen(js.cumulative_incidence(MOVES, rows, cluster="pair"))
    with pytest.raises(js.DataError, match="`exact=True`"):
        loaded.difference(TIMES, cause="ill")


def test_turnbulls_file_keeps_round_times_at_which_the_curve_is_determined(reopen, tmp_path):
    rows = first_rows(ROWS).assign(left=lambda d: d["stop"] * d["w"] / 2, right=lambda d: d["stop"])
    fit = js.turnbull("Between(left, right) ~ 1", rows).bootstrap(5)
    loaded = reopen(fit)
    assert not np.isin(rows[["left", "right"]], contents(tmp_path / "fit")[1]).any()
    saved = loaded.to_frame().query("survival > 0")
    assert len(saved) > 5 and saved["mass"].min() * 700 > 10.99
    assert_same(loaded.survival(saved["right"]), fit.survival(saved["right"]))
    middle = loaded.survival(saved["right"].rolling(2).mean()[1:]).estimate[0]
    close(middle, np.sqrt(saved["survival"] * saved["survival"].shift())[1:])
    assert "interpolated" in repr(loaded) and loaded.plot().lines
    assert_same(*(f.survival(given=saved["right"][1]) for f in (reopen(fit, exact=True), fit)))


def test_turnbulls_file_keeps_scheduled_visits(reopen):
    visit = np.ceil(first_rows(ROWS)["stop"] / 2) * 90
    fit = js.turnbull(js.Between(np.minimum(visit - 90, 360), visit.where(visit <= 360)))
    close(reopen(fit).to_frame().iloc[:, 1:], fit.to_frame().iloc[:, 1:])
    close(reopen(fit, times=[180]).survival([180]).estimate, fit.survival([180]).estimate)
    with pytest.raises(js.DataError, match="open from 90 to 180"):
        reopen(fit, times=[100])


@pytest.mark.filterwarnings("ignore:To protect patients")
@pytest.mark.parametrize("name", ["incidence", "occupation", "mean_count", "turnbull"])
def test_a_file_of_format_2_saves_both_ways(name, reopen):
    fit = js.load(HERE / "saved" / "v2" / f"{name}.jsurv")
    assert repr(reopen(fit, exact=True)) == repr(fit)
    assert "pools at least 11 events" in repr(reopen(fit))
