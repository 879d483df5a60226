"""Missing cells, narrow floats, decimals, long integers and dates, however they are stored."""

from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import jaxsurv as js
from jaxsurv.data.tables import dates
from tests.support import close, cohort, ten_rows


@pytest.mark.filterwarnings("ignore:.*have no outcome")
@pytest.mark.parametrize("column", ["time", "event", "age", "shift", "copies", "w", "family"])
def test_nan_that_is_not_null_is_missing_in_every_role(column):
    formula = "Surv(time, event) ~ age + offset(shift) + strata(copies) + cluster(family)"
    frame = cohort().astype({column: float})
    expected = js.cox(formula, frame[3:], weights="w")
    frame.loc[:2, column] = np.nan
    table = pa.table({name: pa.array(frame[name].to_numpy(), from_pandas=False) for name in frame})
    assert table[column].null_count == 0
    for data in (table, table.to_pandas(types_mapper=pd.ArrowDtype), pl.from_arrow(table)):
        fit = js.cox(formula, data, weights="w")
        assert fit.n_dropped == 3
        close([*fit.coef, *fit.se], [*expected.coef, *expected.se])


@pytest.mark.parametrize("test", ["h >= 6.1", "h > 6.1", "h == 6.1", "h <= 6.1"])
def test_float32_is_compared_as_pandas_does(test):
    frame = cohort()
    frame["h"] = np.float32([5.9, 6.1, 6.3])[frame.family % 3]
    frame["group"] = eval(test, {"h": frame.h})
    assert 0 < frame.group.sum() < len(frame)
    formula = "Surv(time, event) ~ {}"
    for data in (frame, js.scan(frame, block_rows=100)):
        for model, figure in ((js.cox, "loglik"), (js.logrank, "statistic")):
            expected = getattr(model(formula.format("group"), frame), figure)
            close(getattr(model(formula.format(f"I({test})"), data), figure), expected)


def test_decimals_take_part_in_arithmetic(tmp_path):
    frame, formula = ten_rows(), "Surv(t / 365.25, e) ~ log(x)"
    exact = frame.assign(**{name: [Decimal(f"{v}.00") for v in frame[name]] for name in "tx"})
    exact.to_parquet(tmp_path / "d.parquet")
    for data in (exact, js.read(tmp_path / "d.parquet"), js.scan(tmp_path / "d.parquet")):
        close(js.parametric(formula, data).coef, js.parametric(formula, frame).coef, 1e-8)


def test_integers_with_a_null_take_part_in_arithmetic():
    frame, formula = ten_rows(), "Surv(t, e) ~ x + offset(log(k))"
    table = pl.from_pandas(frame).with_columns(k=pl.Series([None, *range(1, 10)]))
    close(js.cox(formula, table).coef, js.cox(formula, frame.assign(k=range(10))[1:]).coef)


@pytest.mark.parametrize("role", ["cluster", "strata"])
def test_unsigned_identifiers_stay_apart(role):
    frame = cohort()
    long = frame.assign(family=np.uint64(2**64 - 100) + frame.family.to_numpy(np.uint64))
    expected = js.cox("Surv(time, event) ~ age", frame, **{role: "family"}).se
    for data in (long, js.scan(long, block_rows=100)):
        close(js.cox("Surv(time, event) ~ age", data, **{role: "family"}).se, expected)


def follow_up(begin, end, options=""):
    frame = pd.DataFrame({"begin": begin, "end": end, "e": 1})
    return js.kaplan_meier(f"Surv(elapsed(begin, end{options}), e) ~ 1", frame).survival().time


@pytest.mark.parametrize(
    ("begin", "end", "days"),
    [
        (20200115, 20200301, 46),
        (20200115.0, 20200301.0, 46),
        ("20200115", "20200301", 46),
        ("15JAN2020", "01MAR2020", 46),
        ("15JAN2020:14:30:00", "01MAR2020:02:30:00", 45.5),
        (pd.Period("2020-01-15"), pd.Period("2020-03-01"), 46),
        (pd.Timestamp("2020-01-15").date(), "2020-03-01", 46),
    ],
    ids=str,
)
def test_dates_that_are_codes(begin, end, days):
    close(follow_up([begin], [end]), [days])


def test_subtracting_date_codes_is_refused():
    frame = pd.DataFrame({"begin": [20200115], "end": [20200301], "e": 1})
    with pytest.raises(js.DataError, match=r"look like dates.*`elapsed\(begin, end\)`"):
        js.kaplan_meier("Surv(end - begin, e) ~ 1", frame)


@pytest.mark.parametrize(
    "end", ["9999-12-31", 99991231, "31DEC9999", "2999-12-31", 99999999, "2222-02-02"]
)
def test_a_placeholder_date_is_named_with_a_remedy(end):
    with pytest.raises(js.DataError, match=r"`end` holds.*placeholder.*closed"):
        follow_up([20200115], [end])


def test_unknown_is_no_date_but_shifted_years_are():
    with pytest.raises(js.DataError, match=r"`begin` holds 1900-01-01.*placeholder"):
        follow_up(["1900-01-01", "2020-01-01"], ["2020-02-01"] * 2)
    close(follow_up(["2150-01-01"], ["2150-02-01"]), [31])


def test_a_text_date_is_parsed_once_for_each_order(monkeypatch):
    parsed, parse = [], dates._parsed
    monkeypatch.setattr(dates, "_remembered", {})
    monkeypatch.setattr(
        dates, "_parsed", lambda texts, order: parsed.extend(texts) or parse(texts, order)
    )
    begin, end = ["01/02/2020", "01jan2020"] * 50, ["03/02/2020", "01/02/2020"] * 50
    for order, days in (("dmy", [2, 31]), ("mdy", [60, 1]), ("dmy", [2, 31])):
        assert dates.elapsed(begin, end, order=order).tolist() == days * 50
    assert sorted(parsed) == sorted([*{*begin, *end}] * 2)
    with pytest.raises(js.DataError, match="day or the month first"):
        dates.elapsed(begin, end)
