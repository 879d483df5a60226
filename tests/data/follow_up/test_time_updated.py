"""Joining measurements to follow-up, against R's tmerge and by hand."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given

import jaxsurv as js
from tests.support import close, cohort, frames, r_answers

PATIENTS = pd.DataFrame({"id": ["b", "a", "c"], "t": [10, 8, 5], "e": [1, 0, 1]})
LABS = pd.DataFrame(
    [
        ("b", -7, 1.0, "x"),
        ("b", 0, 2.0, None),
        ("b", 4, 3.0, None),
        ("b", 4, 5.0, "y"),
        ("b", 10, 6.0, "z"),
        ("a", 11, 7.0, "z"),
        ("a", 3, None, "w"),
        ("a", None, 9.0, "z"),
        ("c", 2, None, None),
    ],
    columns=["id", "day", "value", "code"],
)


def joined(patients=PATIENTS, labs=LABS, outcome="Surv(t, e)", **options):
    return js.time_updated(outcome, patients, labs, **({"subject": "id", "at": "day"} | options))


def test_equals_tmerge():
    answers = r_answers("follow_up")
    labs = pd.DataFrame(np.array(answers["labs"], float), columns=["id", "day", "value"])
    rows = joined(cohort()[:60].assign(id=range(1, 61)), labs, "Surv(entry, time, event)")
    close(rows[["id", "start", "stop", "event", "value"]], np.array(answers["merged"], float))
    assert sum(rows.attrs["measurements"].values()) == len(labs)


def test_every_rule_and_its_count():
    with pytest.warns(UserWarning, match="1 measurements are unused.*: 'd'"):
        rows = joined(labs=pd.concat([LABS, LABS[:1].assign(id="d")]))
    assert rows.id.tolist() == list("bbaac") and rows.code.fillna("-").tolist() == list("xy-w-")
    close(rows[["start", "stop", "event"]].T, [[0, 4, 0, 3, 0], [4, 10, 3, 8, 5], [0, 1, 0, 0, 1]])
    close(rows.value, [2, 5, np.nan, np.nan, np.nan])
    assert rows.attrs["measurements"] == {
        "at or before entry": 2,
        "during follow-up": 2,
        "at exit": 1,
        "after exit": 1,
        "repeated": 1,
        "without follow-up": 1,
        "incomplete": 2,
    }
    for repeated, value in (("first", 3), ("mean", 4)):
        assert joined(values="value", repeated=repeated).value[1] == value


def test_dates_a_second_table_and_no_measurements():
    patients = PATIENTS.assign(began=["2020-01-01", "2021-02-27", "2022-01-01"])
    labs = pd.DataFrame({"id": ["a", "b"], "day": ["02mar2021", "07jan2020"], "flag": True})
    rows = joined(joined(patients), labs, "Surv(start, stop, event)", origin="began", unit="days")
    assert rows.stop.tolist() == [4, 6, 10, 3, 8, 5]
    assert rows.flag.fillna(False).tolist() == [False, False, True, False, True, False]
    assert rows.flag.dtype == "boolean"
    close(rows.value[:3], [2, 5, 5])
    assert joined(labs=LABS[:0]).value.isna().tolist() == [True] * 3


@pytest.mark.parametrize("table", [pd.DataFrame, pl.DataFrame, dict])
@pytest.mark.parametrize(
    "codes", [[2**53 + 1, -(2**62) - 1], [2**53 + 1, None], [2**64 - 1, 1]], ids=str
)
def test_long_integers_stay_exact(table, codes):
    stored = pd.array(codes) if table is pd.DataFrame and None in codes else codes
    if table is pl.DataFrame:
        stored = pl.Series(codes, dtype=pl.UInt64 if codes[0] >= 2**63 else pl.Int64)
    labs = table({"id": ["b", "a"], "day": [4, 4], "code": stored})
    assert joined(labs=labs).code.dropna().tolist() == [code for code in codes if code]
    with pytest.raises(js.DataError, match="`code` has no mean"):
        joined(labs=labs, repeated="mean")


@given(frames)
def test_each_piece_has_the_latest_value_measured_by_its_start(d):
    patients = d.drop_duplicates("id")[["id", "s", "t", "e"]]
    labs = d.assign(day=d.t * d.k % 9 - 1).drop_duplicates(["id", "day"])[["id", "day", "x"]]
    rows = joined(patients, labs.sample(frac=1, random_state=0), "Surv(s, t, e)")
    close(
        [(rows.stop - rows.start).sum(), rows.event.sum()],
        [(patients.t - patients.s).sum(), patients.e.sum()],
    )
    latest = pd.merge_asof(
        rows.sort_values("start"),
        labs.astype({"day": float}).sort_values("day"),
        left_on="start",
        right_on="day",
        by="id",
    )
    close(latest.x_x, latest.x_y)
    both = rows.merge(labs, on="id")
    assert not ((both.start < both.day) & (both.day < both.stop)).any()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"patients": PATIENTS.assign(id="a")}, "overlap in time for `id` a"),
        ({"patients": PATIENTS.assign(id=[1, 2, 3])}, "Store the ids alike"),
        ({"patients": PATIENTS.assign(id=["a", None, "b"])}, "`id` is missing in row 1"),
        ({"patients": PATIENTS.assign(value=1)}, "name `value`, which is in use"),
        ({"patients": PATIENTS.assign(o=[0, None, 1]), "origin": "o"}, "`o` is missing"),
        ({"labs": LABS.assign(day="2020-01-01")}, "as `origin`"),
        ({"labs": LABS.assign(day=20200101)}, "as `origin`"),
        ({"labs": LABS[["id", "day"]]}, "no values"),
        ({"repeated": "mean"}, "`code` has no mean"),
        ({"at": "days"}, "Did you mean `day`"),
    ],
)
def test_misuse_is_named(options, message):
    with pytest.raises(js.DataError, match=message):
        joined(**options)
