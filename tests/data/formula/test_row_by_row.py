"""A prediction for one row must never depend on which rows come with it."""

import numpy as np
import pandas as pd
import pytest

import jaxsurv as js
from tests.support import close

ORDERS = {
    "shuffled": lambda d: d,
    "low rows at both ends": lambda d: pd.concat([d[d.x < 9], d[d.x > 50], d[d.x.between(9, 50)]]),
    "sorted": lambda d: d.sort_values("x"),
}


def powers(x):
    return {"first": x, "second": x**2}


def rows():
    rng, n = np.random.default_rng(0), 400
    day = pd.Timestamp("2020-01-01") + pd.to_timedelta(rng.integers(0, 360, n), "D")
    return pd.DataFrame(
        {
            "t": rng.integers(1, 50, n),
            "e": rng.random(n) < 0.8,
            "x": rng.permutation(n) / 4 + 1,
            "z": rng.normal(size=n),
            "g": rng.choice(list("abcd"), n, p=[0.5, 0.44, 0.03, 0.03]),
            "pair": np.arange(n) % (n // 2),
            "day": day.strftime("%d/%m/%Y"),
        }
    )


@pytest.mark.parametrize("order", ORDERS)
@pytest.mark.parametrize(
    "terms",
    [
        "I(x > x.median())",
        "I(x >= np.mean(x))",
        "I(x - x.mean())",
        "np.minimum(x, x.quantile(0.99))",
        "I(x.rank())",
        "I(x.groupby(pair).transform('mean'))",
        "C(np.where(x > x.median(), 'high', 'low'))",
        "C(np.where(g.groupby(g, observed=True).transform('size') < 30, 'rare', g))",
        "ns(x / x.max(), df=2)",
        "I(scale(x) > np.median(scale(x)))",
        "z + strata(g, x > x.median())",
        "z + offset(np.log(x / x.mean()))",
    ],
)
def test_terms_that_read_other_rows_fit_but_do_not_predict(terms, order):
    d = ORDERS[order](rows())
    fit = js.cox(f"Surv(t, e) ~ {terms}", d)
    assert fit.converged
    with pytest.raises(js.DataError, match="which other rows"):
        fit.survival(d[:2], [10])


@pytest.mark.parametrize(
    "terms",
    [
        "log(x) + I(x > 50)",
        "I(x.clip(5, 90)) + I(g.isin(['a', 'c']))",
        "C(np.where(x > 50, 'high', 'low'))",
        "ns(x, knots=np.quantile(x, [0.3, 0.6]))",
        "I(scale(x)^2) + np.where(scale(z) > 0, 1, 0)",
        "powers(x)",
        "z + strata(g.isin(['a']), x > 50) + offset(np.log(x) / 10)",
    ],
)
def test_other_terms_predict_a_row_alone_as_among_the_rest(terms):
    d = rows()
    fit = js.cox(f"Surv(t, e) ~ {terms}", d)
    close(fit.survival(d[7:8], [10]).estimate, fit.survival(d, [10]).estimate[7:8])


def test_dates_whose_order_other_rows_settle_can_be_scanned(tmp_path):
    d, formula = rows(), "Surv(t, e) ~ elapsed('2019-01-01', day)"
    d.loc[0, "day"] = "01/02/2020"
    d.to_parquet(tmp_path / "rows.parquet")
    close(js.cox(formula, js.scan(tmp_path / "rows.parquet")).coef, js.cox(formula, d).coef)


@pytest.mark.parametrize("order", ORDERS)
@pytest.mark.parametrize("model", [js.cox, js.kaplan_meier])
def test_a_scan_refuses_a_split_at_the_median(model, order, tmp_path):
    ORDERS[order](rows()).to_parquet(tmp_path / "rows.parquet")
    with pytest.raises(js.DataError, match="which other rows"):
        model("Surv(t, e) ~ I(x > x.median())", js.scan(tmp_path / "rows.parquet"))
