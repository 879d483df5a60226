"""Splitting follow-up, against R's survSplit and pyears."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxsurv as js
from tests.support import close, cohort, frames, r_answers, tiny

ANSWERS = r_answers("follow_up")
DAY = pd.Timestamp("2020-01-15")
PIECES = "Surv(start, stop, event)"


@pytest.mark.parametrize("table", [pd.DataFrame, pl.from_pandas])
def test_equals_survsplit(table):
    people = cohort()[:60].assign(id=range(1, 61))
    rows = js.split("Surv(entry, time, event)", table(people), at=[5, 12, 12.5, 30])
    close(
        np.c_[rows[["id", "start", "stop", "event"]], rows.period.cat.codes + 1], ANSWERS["pieces"]
    )
    assert list(rows.period.cat.categories[[0, 2, 4]]) == ["(0, 5]", "(12, 12.5]", "(30, inf)"]
    assert not {"entry", "time"} & set(rows) and rows.stage.iloc[-1] == people.stage.iloc[-1]


def test_bands_of_age_equal_pyears():
    rows = js.split("Surv(time, event)", cohort(), [55.03, 60.03, 65.03], scale="age", unit=12)
    table = js.rates(f"{PIECES} ~ period + treated", rows)
    for name, expected in ANSWERS["bands"].items():
        close(table[name], expected)


@pytest.mark.parametrize(
    "stored", [pd.to_datetime, list, lambda v: [int(d.replace("-", "")) for d in v]]
)
def test_calendar_and_age_together(stored):
    d = pd.DataFrame(
        {"t": [400, 2], "died": 1, "age": [59.5, 70], "on": stored(["2019-12-22", "2019-12-30"])}
    )
    rows = js.split(
        "Surv(t, died)", d, ["2020-01-01", "2021-01-01"], scale="on", unit="days", name="year"
    )
    rows = js.split(PIECES, rows, 60, scale="age", unit=365, name="band")
    assert rows.stop.tolist() == [10, 182.5, 376, 400, 2]
    assert rows.event.tolist() == [0, 0, 0, 1, 1] and "died" not in rows
    assert rows.band.tolist() == ["(-inf, 60]"] * 2 + ["(60, inf)"] * 3
    assert rows.year[[1, 4]].tolist() == ["(2020-01-01, 2021-01-01]", "(-inf, 2020-01-01]"]


@pytest.mark.parametrize(
    ("time", "unit", "days"),
    [
        ("t / 365.25", "years", 365.25),
        ("t / 7", 1 / 7, 7),
        ("elapsed(on, off)", None, 1),
        ("elapsed(on, off, 'months')", None, 365.25 / 12),
        ("elapsed(on, off, unit='weeks')", None, 7),
        ("days", None, 1),
    ],
)
def test_dates_cut_an_outcome_in_any_unit(time, unit, days):
    d = pd.DataFrame({"id": [1], "t": 400, "days": 400, "on": 20200101, "off": "2021-02-04"})
    rows = js.split(f"Surv({time})", d, [20201231], scale="on", unit=unit)
    close(rows.stop * days, [365, 400])
    labs = {"id": [1, 1], "taken": [20200101, 20200601], "hb": [9, 12]}
    options = {"subject": "id", "at": "taken", "origin": "on", "unit": unit}
    updated = js.time_updated(PIECES, rows, labs, **options)
    close([updated.stop * days, updated.hb], [[152, 365, 400], [9, 12, 12]])
    with pytest.raises(js.DataError, match="pass `unit`"):
        js.time_updated(
            PIECES,
            rows.assign(stop=2 * rows.stop, start=2 * rows.start),
            labs,
            **options | {"unit": None},
        )


@given(frames, st.sets(st.integers(-20, 140), min_size=1, max_size=6))
def test_no_curve_changes_and_round_off_leaves_no_sliver(d, tenths):
    d = d.assign(s=d.s * 0.1, t=d.t * 0.1, clock=2000 + d.g / 10)
    rows = js.split("Surv(s, t, e)", d, [2000 + k / 10 for k in sorted(tenths)], scale="clock")
    assert (rows.stop - rows.start).min() > 0.09
    close((rows.stop - rows.start).sum(), (d.t - d.s).sum())
    times = np.arange(0.05, 1.1, 0.1)
    with js.errors.quietly():  # a risk set may empty
        fits = js.kaplan_meier(f"{PIECES} ~ z", rows), js.kaplan_meier("Surv(s, t, e) ~ z", d)
    close(*(fit.survival(times).estimate for fit in fits))


def test_an_incomplete_row_is_kept_whole():
    d = tiny(t=[9, np.nan, *[9] * 6], e=[1, 1, None, *[0] * 5], s=[0, 0, 0, np.nan, *[0] * 4])[:4]
    rows = js.split("Surv(t, e) ~ .", d.set_index("id"), [4], scale="s")
    assert rows.id.tolist() == [1, 1, 2, 3, 4]
    close(rows.stop, [4, 9, np.nan, 9, 9])
    close(rows.event, [0, 1, 1, np.nan, 0])
    assert rows.period.isna().tolist() == [False, False, True, True, True]


@pytest.mark.parametrize(
    ("outcome", "changes", "options", "message"),
    [
        ("Surv(t, e) ~ log(x)", {}, {}, "outcome alone"),
        ("Surv(t, e)", {"t": range(8)}, {}, "`t` is zero in row 0"),
        ("Surv(t, e)", {"stop": 1}, {}, "name `stop`, which is in use"),
        ("Surv(t, e)", {"period": 1}, {}, "another `name`"),
        ("Surv(t, e)", {}, {"at": [3, 2]}, "increasing"),
        ("Surv(t, e)", {}, {"at": ["2020-01-01"]}, "Without a `scale` of dates"),
        ("Surv(t, e)", {}, {"at": ["2020-01-01"], "scale": "w"}, "numbers, not dates"),
        ("Surv(s, t, e)", {}, {"scale": "s"}, "already on the scale"),
        ("Surv(t, e)", {"on": DAY}, {"scale": "on", "at": [2020]}, "`at` needs dates"),
        ("Surv(t, e)", {"on": DAY.tz_localize("CET")}, {"scale": "on", "at": DAY}, "time zone"),
        ("Surv(t, e)", {"on": "01/02/2020"}, {"scale": "on", "at": DAY}, "`dayfirst=`"),
        ("Surv(t, e)", {"on": DAY}, {"scale": "on", "at": DAY}, "pass `unit`"),
        ("Surv(days / 7, e)", {"on": DAY, "days": 9}, {"scale": "on", "at": DAY}, "pass `unit`"),
        ("Surv(t, e)", {"on": DAY}, {"scale": "on", "at": DAY, "unit": 365.25}, "name the unit"),
        (
            "Surv(days, e)",
            {"on": DAY, "days": 9},
            {"scale": "on", "at": DAY, "unit": "years"},
            "in days",
        ),
        ("Surv(days, e)", {"age": 50, "days": 9}, {"scale": "age"}, "seems to be in years"),
        ("Surv(t, e)", {"on": "1900-01-01"}, {"scale": "on", "at": DAY}, "placeholder"),
        ("Surv(t, e)", {}, {"unit": 12}, "Pass `scale` too"),
        ("Surv(t, e)", {}, {"scale": "w", "unit": 0}, "positive"),
        ("Surv(t, e)", {}, {"scale": [1, 2]}, "number of rows"),
    ],
)
def test_misuse_is_named(outcome, changes, options, message):
    with pytest.raises(js.DataError, match=message):
        js.split(outcome, tiny(**changes), **({"at": [3]} | options))


def test_too_many_pieces_are_refused_at_once():
    d = pd.DataFrame({"t": np.full(100_000, 1e6)})
    with pytest.raises(js.DataError, match=r"GB of memory.*fewer times"):
        js.split("Surv(t)", d, np.arange(1, 1e6))
