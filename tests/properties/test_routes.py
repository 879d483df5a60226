"""Results agree on both sides of the sizes at which the work is done in another way."""

import numpy as np
import pandas as pd
import pytest

import jaxsurv as js
from tests.properties.table import MODELS, TIMES, Asked, assert_same, figures, original, rows_for
from tests.support import close, leaving

# Blocks of rows grow at about 500, 4,000 and 33,000, and so do several choices of method.
COUNTED = [name for name, model in MODELS.items() if model.takes("counts")]
REGRESSIONS = [name for name, model in MODELS.items() if model.terms == "x + z"]
WITH_FACTORS = [name for name in REGRESSIONS if not MODELS[name].functions]


@pytest.mark.parametrize(
    ("name", "copies"),
    leaving(
        [(name, copies) for name in COUNTED for copies in (30, 250)],
        *[(name, copies) for name in COUNTED[1:] for copies in (30, 250)],
    ),
)
def test_many_rows_equal_a_few_with_counts(name, copies):
    model = MODELS[name]
    few = rows_for(model).assign(copies=copies)
    many = few.loc[few.index.repeat(copies)].reset_index(drop=True)
    many["id"] += (many.index % copies).astype(str)
    subject = "id" if model.outcome == "state" else None
    counted = model.fit(few, counts="copies", subject=subject, weights=None)
    expected = figures(counted, few, without=["residuals"])  # there is one for each row
    found = figures(model.fit(many, subject=subject, weights=None), many, names=expected)
    if name == "pseudo_values":  # likewise
        found["to_frame"] = found["to_frame"][::copies]
    assert_same(found, expected, model.tolerance)


@pytest.mark.long
@pytest.mark.parametrize(
    ("name", "levels"),
    leaving(
        [("cox", 99), *((name, 100) for name in WITH_FACTORS)],
        *[(name, 100) for name in WITH_FACTORS[1:]],
    ),
)
def test_a_wide_factor_equals_its_indicators(name, levels):
    """From 100 levels the design is coded sparsely."""
    model = MODELS[name]
    rows = rows_for(model, 3000)
    kinds = rows.groupby(["now", "cause"]).cumcount()  # so that each level has each kind of event
    rows["site"] = (kinds % levels).groupby(rows.id).transform("first")
    # The usual patient has the commonest site, or else 0 for each indicator. Make those the same.
    rows.loc[pd.factorize(rows.id)[0] % 47 == 0, "site"] = 0
    rows["facility"] = pd.factorize(rows.id)[0] % 211
    indicators = pd.get_dummies(rows.site, prefix="at", drop_first=True, dtype=float)
    rows = rows.join(indicators)
    new = rows[rows.now == "well"][:2]
    by_hand = model.fit(rows, " + ".join(["x", "z", *indicators]))
    expected = figures(by_hand, rows, new=new, without=["report"])  # a fit for each indicator
    found = figures(model.fit(rows, "x + z + C(site)"), rows, names=expected, new=new)
    assert_same(found, expected, 10 * model.tolerance)


def test_so_does_a_design_large_enough_to_stay_sparse():
    d = js.datasets.dialysis_registry(45_000).assign(site=lambda d: np.arange(len(d)) % 100)
    fit = js.cox("Surv(days, died) ~ age + diabetes * sex + C(site)", d)
    ratios = [fit.hazard_ratio(*asked).to_frame().estimate[0] for asked in (["diabetes"], ["site"])]
    close(ratios, np.exp(fit.coef[["diabetes", "C(site)[T.1]"]]))
    table = fit.report(per={"age": 10}).to_frame()
    close(table.estimate[0], np.exp(10 * fit.coef["age"]))
    assert table.patients[table.variable == "site"].tolist() == [450] * 100


@pytest.mark.parametrize("name", [name for name in REGRESSIONS if MODELS[name].takes("save")])
def test_many_predictions_equal_a_few(name):
    fit = original(name)[0]
    asked = Asked(fit, rows_for(MODELS[name]))
    for method in {"survival", "incidence", "probability"} & original(name)[1].keys():
        target, (new,) = {} if method == "survival" else asked.target, asked.new
        times = np.r_[TIMES, np.linspace(4.1, 5.9, 20)]
        few = getattr(fit, method)(new, times=TIMES, **target)
        many = getattr(fit, method)(pd.concat([new] * 150), times=times, **target)
        close([many.estimate[-2:, :2], many.se[-2:, :2]], [few.estimate, few.se], 1e-6)
