"""The figures of Efron (1988), as `examples/efron_1988.py` computes them."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxsurv as js
from examples import efron_1988 as paper
from tests.support import check_published, close, published

EXPECTED = published("expected_efron")


def rows(table, quantity=None):
    chosen = EXPECTED[EXPECTED.table == table]
    chosen = chosen if quantity is None else chosen[chosen.quantity == quantity]
    assert len(chosen)
    return chosen.itertuples()


@pytest.fixture(scope="module")
def tables():
    return paper.tables()


@pytest.mark.parametrize("number", range(3, 9))
def test_tables(tables, number):
    table = tables[number].rename(index=str)
    for row in rows(str(number)):
        if row.quantity in ("sum_of_squares", "p_value", "sum_of_squares_drop"):
            totals = table["deviance_residual"]
            if " to " in row.series:
                drop = (
                    totals.loc["sum of squares", "cubic"]
                    - totals.loc["sum of squares", "cubic-linear"]
                )
                check_published(row, stats.chi2.sf(drop, 1) if row.quantity == "p_value" else drop)
            else:
                check_published(
                    row,
                    totals.loc["p" if row.quantity == "p_value" else "sum of squares", row.series],
                )
        elif "cubic_true" not in row.quantity and "continuous" not in row.quantity:
            label = str(float(row.at)) if number == 8 else row.at
            check_published(row, table.loc[label, (row.quantity, row.series)])


def test_smoothed_life_table(tables):
    printed = published("smoothed_life_table").set_index("month")
    found = tables[3].xs("smoothed life-table", axis=1, level=1).loc[printed.index]
    close(found.hazard, printed.hazard, rtol=0, atol=0.0005)
    # An error from 25 resamples is itself uncertain by a seventh; this allows three times that.
    close(found.hazard_se, printed.se, rtol=3 / 7)


@pytest.mark.long
def test_estimated_joins_are_the_global_optima():
    for join, deviance in zip(
        rows("8", "continuous_join"), rows("8", "continuous_join_deviance"), strict=True
    ):
        fit = paper.fit("AB" if join.series == "total" else join.series, js.CubicLinear())
        close(fit.coef["join"], join.recomputed, 1e-6)
        check_published(deviance, fit.deviance)
        assert fit.join_profile().deviance.min() >= fit.deviance
    separate = paper.fit("AB", js.CubicLinear(shared=False))
    close(separate.coef[["arm[A]:join", "arm[B]:join"]], [11.82636444, 9.497917162], 1e-6)


def test_coefficients_and_deviances():
    baselines = paper.MODELS | {"cubic-linear": js.CubicLinear(11)}
    for row in rows("fit"):
        arm, model, *family = row.series.split()
        fit = paper.fit(arm, baselines[model], *family)
        check_published(
            row, fit.deviance if row.quantity == "deviance" else fit.coef.iloc[int(row.at) - 1]
        )


def test_surviving_fractions_and_logrank():
    for row in rows("eq 5.16", "survival_fraction"):
        check_published(
            row, paper.fit(row.series, paper.SPLINE).surviving_fraction().estimate.iloc[0]
        )
    test = js.logrank("Surv(days, event) ~ arm", paper.trial)
    check_published(next(rows("figure 1", "logrank_chi2")), test.statistic)


def test_the_papers_grouped_tables_give_the_same_fit_as_its_patients():
    table = pd.concat([published(f"head_neck_arm_{arm.lower()}").assign(arm=arm) for arm in "AB"])
    formula = "Intervals(start, end, at_risk=at_risk, events=events) ~ strata(arm)"
    grouped, patients = (
        js.discrete_hazard(formula, table, baseline=paper.SPLINE),
        paper.fit("AB", paper.SPLINE),
    )
    close(grouped.summary(), patients.summary(), 1e-7)
    close([grouped.loglik, grouped.deviance], [patients.loglik, patients.deviance])


def test_figures():
    figure = paper.figures()
    figure.canvas.draw()
    hazards = figure.axes[1].lines
    assert [np.round(line.get_xdata()[line.get_ydata().argmax()]) for line in hazards] == [4, 5]
    plt.close(figure)
