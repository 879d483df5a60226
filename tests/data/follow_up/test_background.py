import numpy as np
import pandas as pd
import pytest

import jaxsurv as js
from tests.support import close

TABLE = pd.MultiIndex.from_product(
    [range(50, 70), range(2000, 2010), ["F", "M"]], names=["age", "year", "sex"]
).to_frame(index=False)
TABLE["rate"] = TABLE.age / 1e3 + (TABLE.year - 2000) / 1e5 + (TABLE.sex == "M") / 1e7
PATIENTS = pd.DataFrame(
    {
        "age": [55.6, 60, 51],
        "year": [2001.9, 2003, 2000],
        "sex": ["M", "F", None],
        "days": [200, 730.5, 9],
    },
    [7, 8, 9],
)


def rates(patients=PATIENTS, table=TABLE, **options):
    return js.background_rates(patients, table, time="days", unit=365.25, **options) * 365.25


def test_the_rate_is_that_of_the_attained_age_and_year():
    expected = [0.0560201, 0.06205, np.nan]
    close(rates(), expected)
    assert rates().index.tolist() == [7, 8, 9]
    close(rates(PATIENTS.assign(year=["2001-11-25", "2003-01-01", "2000-06-01"])), expected)
    close(rates(table=TABLE.assign(q=-np.expm1(-TABLE.rate)).drop(columns="rate")[::-1]), expected)
    close(rates(PATIENTS.assign(days=9999), extend=True), [0.0690901, 0.06909, np.nan])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (
            {"patients": PATIENTS.assign(days=3000)},
            r"2 rows have no rate.*lacks `year` 2010, 2011\.",
        ),
        ({"patients": PATIENTS.assign(sex="male")}, "lacks `sex` 'male'"),
        (
            {"table": TABLE.query("age != 62 or sex == 'M'")},
            r"lacks \(age 62, year 2005, sex 'F'\)",
        ),
        ({"patients": PATIENTS.assign(days=1e5), "extend": True}, "over 130 in rows 7, 8"),
        ({"by": None}, r"several rows for \(age 50, year 2000\)"),
        ({"table": TABLE.assign(rate=TABLE.rate * 1e5)}, "out of range"),
        ({"table": TABLE.drop(columns="year")}, "no column `year`"),
    ],
)
def test_what_the_table_lacks_is_named(options, message):
    with pytest.raises(js.DataError, match=message):
        rates(**options)


def population(ages, convert):
    """Women's rates are near those of a rich country, and men's are converted from the same."""
    women = pd.DataFrame({"age": ages, "sex": "F"}).assign(
        rate=lambda d: 1e-4 + 1.3e-5 * 1.104**d.age
    )
    table = pd.concat([women, women.assign(sex="M", rate=convert(women.rate))])
    return js.background_rates(
        {"age": [ages[5]], "sex": ["M"], "t": [1]}, table, time="t", unit=1, year=None
    )


@pytest.mark.parametrize("ages", [range(110), range(15), range(20, 55), range(70, 100)], ids=str)
def test_a_life_table_must_imply_a_human_life_span(ages):
    for multiple in (0.5, 4):
        close(
            population(ages, lambda rate, by=multiple: rate * by),
            [multiple * (1e-4 + 1.3e-5 * 1.104 ** (ages[5] + 1))],
        )
    for slip in (
        lambda r: r / 365.25,
        lambda r: r / 12,
        lambda r: 100 * r,
        lambda r: 1000 * r,
        lambda r: np.exp(-r),
    ):
        with pytest.raises(js.DataError, match="one person"):
            population(ages, slip)
