import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from scipy import optimize, stats

import jaxsurv as js
from jaxsurv.models.profiling import nulls
from tests.support import case_id, close, families, in_facilities, r_answers, split_follow_up
from tests.support import frames as random_frames

R = r_answers("facilities")["smr"]
PLAIN = "Surv(time, event) ~ age + treated"
RICH = "Surv(entry, time, event) ~ age + treated + strata(site) + offset(shift)"
SIMULATED = "Surv(time, event) ~ x + z"


@pytest.mark.parametrize("source", ["one block", "in order of time", "scan"], indirect=True)
@pytest.mark.parametrize("case", R[1:3], ids=case_id)
def test_it_is_two_calls_of_coxph(case, source):
    found = js.smr(
        RICH if case["rich"] else PLAIN, source(families()), by="family", ties=case["ties"]
    )
    table = found.to_frame()
    for name in ("expected", "lower", "upper"):
        close(table[name], case[name], 1e-7)
    count = stats.poisson(table["expected"])
    half = count.cdf(table["observed"]) - count.pmf(table["observed"]) / 2
    close(table["p"], 2 * np.minimum(half, 1 - half), 1e-7)


def test_keywords_and_arrays_give_the_same():
    data = families()
    expected = js.smr(RICH, data, by="family").to_frame()["expected"]
    close(expected, R[2]["expected"], 1e-7)
    found = js.smr(RICH.split(" + strata")[0], data, by="family", strata="site", offset="shift")
    close(found.to_frame()["expected"], expected)
    arrays = js.Surv(data.time, data.event), data[["age", "treated"]].to_numpy()
    close(js.smr(*arrays, by=data.family.to_numpy()).to_frame()["expected"], R[0]["expected"], 1e-7)


@given(random_frames)
@settings(max_examples=8)
def test_order_splitting_and_shifting_change_nothing(data):
    whole = js.smr("Surv(s, t, e) ~ x", data, by="g").to_frame()
    pieces = split_follow_up(data, [3, 6.5]).sample(frac=1, random_state=0)
    found = js.smr("Surv(s, t, e) ~ I(x + 100)", pieces, by="g", subject="subject").to_frame()
    close(found.drop(columns="flag"), whole.drop(columns="flag"), 1e-5, 1e-8)
    close(found["expected"].sum(), data.e.sum())


def test_a_patient_who_moves_counts_in_each_facility_while_there():
    rows = {"id": [1, 1, 2, 3], "s": [0, 3, 0, 0], "t": [3, 6, 2, 8], "e": [0, 1, 1, 0]}
    rows |= {"unit": list("ABAB")}
    table = js.smr("Surv(s, t, e) ~ 1", rows, by="unit", subject="id").to_frame()
    close(table[["patients", "observed", "expected"]], [[2, 1, 2 / 3], [2, 1, 4 / 3]])


def test_small_facilities_get_a_sensible_row_or_are_suppressed(tmp_path):
    extra = families()[:2].assign(family=[98, 99], time=[0.5, 40], event=0)
    data = pd.concat([families(), extra], ignore_index=True)
    table = js.smr(PLAIN, data, by="family").to_frame()
    assert np.isnan(table.loc[98, "ratio"]) and table.loc[98, "shrunken"] == 1
    assert table.loc[99, "ratio"] == table.loc[99, "lower"] == 0 < table.loc[99, "shrunken"] < 1
    hidden = js.smr(PLAIN, data, by="family", min_expected=1, min_patients=3)
    small = (table["expected"] < 1) | (table["patients"] < 3)
    hidden.save(tmp_path / "ratios.jsurv")
    for copy in (hidden, js.load(tmp_path / "ratios.jsurv"), pickle.loads(pickle.dumps(hidden))):
        own = copy.to_frame()
        assert own[small].drop(columns="flag").isna().all(axis=None) and repr(copy) == repr(hidden)
        assert set(own["flag"][small]) == {"suppressed"}
        close(own["p_null"][~small], table["p_null"][~small])


@pytest.mark.parametrize("small", [[1], [0], [0, 0]], ids=str)
def test_the_figures_of_a_suppressed_facility_follow_from_nothing_shown(small, tmp_path):
    data = in_facilities(400, 8, 0.3)
    data.loc[: len(small) - 1, ["g", "time", "event"]] = [
        [90 + n, 200, e] for n, e in enumerate(small)
    ]
    whole = js.smr(SIMULATED, data, by="g").to_frame()
    found = js.smr(SIMULATED, data, by="g", min_patients=5)
    hidden = found.to_frame().flag == "suppressed"
    assert set(whole.index[hidden]) == {whole.expected[:8].idxmin(), *data.g[: len(small)]}
    found.save(tmp_path / "ratios.jsurv")
    for printed in (repr(found), repr(js.load(tmp_path / "ratios.jsurv"))):
        assert "n = " not in printed and "events = " not in printed
    shown = whole[~hidden]
    close(found.to_frame().ratio[~hidden], shown.ratio)

    def loss(variance):
        shape = 1 / variance
        return -stats.nbinom.logpmf(shown.observed, shape, shape / (shape + shown.expected)).sum()

    close(found.variance, optimize.fminbound(loss, 0.01, 5, xtol=1e-8), 1e-4)


def test_no_file_holds_a_patients_id(tmp_path):
    people = families().assign(id=lambda d: [f"MRN{n}" for n in range(len(d))])
    rows = js.split("Surv(time, event)", people, [3, 6])
    rows = rows.set_axis("MRN-row" + rows.index.astype(str))
    rows.loc[rows.start == 3, "age"] = np.nan  # leaves gaps in follow-up
    ratios = js.smr("Surv(start, stop, event) ~ age", rows, by="family", subject="id")
    for name in ("ratios.jsurv", "ratios.html"):
        ratios.save(tmp_path / name)
    rates = js.rates("Surv(start, stop, event) ~ 1", rows.dropna(subset="age"), subject="id")
    texts = [repr(js.load(tmp_path / "ratios.jsurv")), (tmp_path / "ratios.html").read_text()]
    assert all("a gap in follow-up" in text for text in (*texts, *rates.attrs["notes"]))
    assert "MRN" not in "".join([*texts, *rates.attrs["notes"]])
    with pytest.raises(js.DataError, match="as an id does"):
        js.smr(PLAIN, people, by="id")


def test_the_funnel_names_outliers_and_its_limits_agree_with_the_flags(tmp_path):
    data = in_facilities(6000, 100, 0.03, "gamma")
    data["time"] = np.ceil(data.time / np.where(data.g == 7, 6, 1))
    data["g"] = data.g.astype(str).replace("7", "=$a_b$")
    found = js.smr(SIMULATED, data, by="g")
    table, ax = found.to_frame(), found.plot()
    assert table.loc["=$a_b$", "flag"] == "higher" and "a_b" in ax.texts[0].get_text()
    low, high = nulls.control_limits(table["expected"].to_numpy(), found.null_variance, 0.95)
    assert ((table["ratio"] > high) == (table["flag"] == "higher")).all()
    assert ((table["ratio"] < low) == (table["flag"] == "lower")).all()
    assert ((table["shrunken"] - 1) / (table["ratio"] - 1)).between(0, 1).all()
    found.save(tmp_path / "ratios.csv")
    assert "'=$a_b$" in (tmp_path / "ratios.csv").read_text()


@pytest.mark.parametrize("variance", [0.0, 0.05])
def test_the_empirical_null_is_found_and_outliers_hardly_widen_it(variance):
    rng = np.random.default_rng(0)
    expected = rng.lognormal(2.5, 1, 5000)
    ratio = rng.gamma(1 / variance, variance, 5000) if variance else np.ones(5000)
    ratio[:100] = 3
    observed = rng.poisson(expected * ratio)
    found = nulls.empirical_variance(observed, expected)
    close(found, variance, 0.1, 0.002)
    close(np.mean(nulls.mid_p(observed, expected, found)[100:] < 0.05), 0.045, 0, 0.012)
    assert nulls.whole_variance(observed, expected) > found + 0.02


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"by": "one"}, "only one facility"),
        ({"by": None}, "Pass the facilities"),
        ({"by": "family", "null": "normal"}, "empirical"),
        ({"by": "family", "min_expected": -1}, "zero or more"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(js.DataError, match=message):
        js.smr(PLAIN, families().assign(one=1), **options)


def test_rows_are_never_taken_for_patients_when_suppressing():
    with pytest.raises(js.DataError, match="needs `subject`"):
        js.smr(RICH, families(), by="family", min_patients=11)


@pytest.mark.simulation
@pytest.mark.parametrize("variance", [0, 0.05])
def test_the_rate_of_false_flags(variance):
    rates = []
    for seed in range(60):
        table = js.smr(
            SIMULATED, in_facilities(10_000, 200, variance, seed=seed), by="g"
        ).to_frame()
        covered = (table["lower"] < 1) & (table["upper"] > 1)
        rates.append([np.mean(table["flag"] != ""), np.mean(table["p"] < 0.05), covered.mean()])
    flagged, by_chance_alone, covered = np.mean(rates, axis=0)
    assert 0.035 < flagged < 0.06
    assert by_chance_alone > 0.12 if variance else 0.04 < by_chance_alone < 0.06
    assert variance or covered > 0.95
