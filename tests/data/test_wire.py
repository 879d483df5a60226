"""What hosts exchange arrives as it was sent, and can never run."""

import datetime
import io
import pickle
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pytest

import jaxsurv as js
from jaxsurv.codec import Tagged
from jaxsurv.data import hosts, wire
from tests.support import close, cohort


def test_columns_of_every_type_keep_it():
    days = pd.to_datetime(["2020-01-15", None, "2021-03-01"])
    frame = pd.DataFrame(
        {
            0: np.float32([6.1, np.nan, np.inf]),
            "id": pd.array([2**62 + 1, None, 3], "Int64"),
            "flag": pd.array([True, None, False], "boolean"),
            "text": pd.Series(["a", None, "\udc80"], dtype=object),
            "string": pd.array(["01", None, "é"], "string"),
            "levels": pd.Categorical(["b", None, "a"], ["c", "b", "a"], ordered=True),
            "bands": pd.cut([1, 5, 20], [0, 2, 10]),
            "day": days,
            "zoned": days.tz_localize("Europe/Oslo"),
            "month": days.to_period("M"),
            "boxed": pd.Series([datetime.date(2020, 1, 15), None, Decimal("1.10")], dtype=object),
        }
    )
    cells = {(pd.Interval(0, 2), pd.Timestamp("2020-01-15")), (np.int64(3), None)}
    found = wire.loads(wire.dumps({("key", 1): [frame, cells]}))["key", 1]
    pd.testing.assert_frame_equal(found[0], frame)
    assert found[1] == cells


def test_a_message_cannot_make_an_object_of_its_choice():
    pickled = io.BytesIO()
    np.savez(pickled, json=np.array([print], object))
    for message in (pickle.dumps(print), pickled.getvalue()):
        with pytest.raises(ValueError, match="pickle"):
            wire.loads(message)
    with pytest.raises(KeyError, match="Popen"):
        wire.loads(wire.dumps(Tagged("record", ["Popen", {}])))


def test_all_that_a_scan_shares_can_travel(monkeypatch, tmp_path):
    """A job of one process, which hears only itself."""
    monkeypatch.setattr(hosts, "_all_gather", lambda message: [message])
    with pytest.raises(js.DataError, match="Process 0: The lazy frame cannot be read"):
        js.scan(pl.scan_parquet(tmp_path / "absent.parquet"), distributed=True)
    d = cohort().assign(code=lambda d: d.family.map("{:03}".format))
    for site, part in d.groupby("site"):
        (tmp_path / f"site={site}").mkdir()
        part.drop(columns="site").to_csv(tmp_path / f"site={site}" / "part.csv", index=False)
    formula = "Surv(time, event) ~ cut(age, [0, 60, 200]) + I(stage == 'II') + scale(w) + C(site)"
    for model, options in (
        (js.cox, {"robust": True}),
        (js.discrete_hazard, {"breaks": [0, 9, 99]}),
    ):
        alone, shared = (
            model(formula, js.scan(tmp_path, distributed=flag), **options) for flag in (False, True)
        )
        assert repr(shared) == repr(alone)
        close(*(fit.survival(d[:1], [9]).se for fit in (shared, alone)))
