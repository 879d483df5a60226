"""A test for trend never assumes an order in silence."""

from decimal import Decimal

import pandas as pd
import pytest

import jaxsurv as js
from tests.support import close, cohort

ORDER = ["low", "medium", "high"]
SCORES = {"low": 1, "medium": 2, "high": 3}
D = cohort().assign(g=lambda d: d.stage.map(dict(zip(["I", "II", "III"], ORDER, strict=True))))


def statistic(groups="g", data=D, trend=True):
    return js.logrank(f"Surv(time, event) ~ {groups}", data, trend=trend).statistic


@pytest.mark.parametrize("trend", [True, [1, 2, 3]])
@pytest.mark.parametrize(
    ("groups", "data"),
    [
        ("g", lambda: D),
        ("C(g)", lambda: D),
        ("g", lambda: D.astype({"g": "category"})),
        ("g", lambda: js.scan(D, block_rows=100)),
    ],
)
def test_text_has_no_order_to_assume(groups, data, trend):
    with pytest.raises(js.DataError, match=r"`trend` a dict.*{'high': 1, 'low': 2, 'medium': 3}"):
        statistic(groups, data(), trend)


def test_several_columns_need_a_dict_of_tuples():
    with pytest.raises(js.DataError, match=r"\(0, False\): 1, \(0, True\): 2"):
        statistic("treated + I(age > 60)")
    scores = {(0, False): 1, (0, True): 2, (1, False): 3, (1, True): 4}
    expected = statistic("I(1 + 2 * treated + (age > 60))")
    close(statistic("treated + I(age > 60)", trend=scores), expected)


def test_a_stated_order_does_not_warn(tmp_path):
    expected, number = statistic(trend=SCORES), D.g.map(SCORES)
    ordered = D.assign(g=pd.Categorical(D.g, ORDER, ordered=True))
    ordered.to_parquet(tmp_path / "ordered.parquet")
    for data in (
        ordered,
        js.scan(tmp_path / "ordered.parquet", block_rows=100),
        D.assign(g=number),
        D.assign(g=number.astype("category")),
        D.assign(g=pd.cut(number, 3)),
        D.assign(g=pd.to_datetime(number, unit="D")),
    ):
        close([statistic(data=data), statistic(data=data, trend=[2, 4, 6])], expected)
    close([statistic("C(g)", ordered), statistic(f"g.map({SCORES})")], expected)


def test_two_groups_need_no_order():
    two = D[D.g != "low"]
    close(statistic(data=two), statistic(data=two, trend=None))


@pytest.mark.parametrize("kind", [Decimal, int])
def test_numbers_held_as_objects_are_their_own_scores(kind):
    doses = {"low": 0, "medium": 1, "high": 10}
    held = D.assign(g=pd.Series([kind(doses[g]) for g in D.g], dtype=object))
    close(statistic(data=held), statistic(trend=doses))


def test_labels_in_place_of_scores_are_refused():
    with pytest.raises(js.DataError, match="a score for each"):
        statistic(trend=ORDER)
