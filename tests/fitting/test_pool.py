import numpy as np
import pytest
from scipy import stats

import jaxsurv as js
from tests.support import close, cohort, r_answers

FORMULA = "Surv(time, event) ~ age + treated + stage"


def imputations(count=5):
    data = cohort()
    filled = (60 + 10 * np.sin(k * np.arange(1, len(data) + 1)) for k in range(1, count + 1))
    return [data.assign(age=np.where(data["family"] % 3 == 0, own, data["age"])) for own in filled]


@pytest.fixture(scope="module")
def fits():
    return [js.cox(FORMULA, data) for data in imputations()]


def test_rubins_rules_are_those_of_mice(fits):
    pooled, expected = js.pool(iter(fits)), r_answers("meaning")["pooled"]
    table = pooled.summary()
    close(pooled.coef, expected["estimate"], 1e-7)
    close([pooled.se**2, np.diag(pooled.cov)], [expected["t"]] * 2, 1e-7)
    for name in ("df", "fmi", "p"):
        close(table[name], expected[name], 1e-6)
    close(table["upper"], table["coef"] + stats.t.ppf(0.975, table["df"]) * table["se"])
    close(pooled.anova()["p"][:2], expected["p"][:2], 1e-6)
    close(pooled.anova().loc["stage", "p"], r_answers("meaning")["d1"], 1e-6)
    assert "pooled over 5 imputations" in repr(pooled)


def test_an_infinite_complete_sample_gives_rubins_first_degrees_of_freedom(fits):
    between = 1.2 * np.var([fit.coef for fit in fits], axis=0, ddof=1)
    within = np.mean([fit.se**2 for fit in fits], axis=0)
    close(js.pool(fits, df_complete=np.inf).summary()["df"], 4 * (1 + within / between) ** 2)


def test_a_pooled_report_pools_its_crude_ratios_too(fits):
    table = js.pool(fits).report(crude=True, per={"age": 10}).to_frame().iloc[0]
    alone = [js.cox("Surv(time, event) ~ age", data) for data in imputations()]
    crude = js.pool(alone, df_complete=js.pool(fits).df_complete).summary()
    close(np.log(table["crude_lower"]), 10 * crude["lower"], 1e-6)
    close(np.log(table["lower"]), 10 * js.pool(fits).summary()["lower"]["age"])
    assert table["patients"] == 240


def test_fits_whose_coefficients_differ_in_meaning_are_refused(fits):
    def pooled(terms):
        return js.pool(js.cox(f"Surv(time, event) ~ {terms}", data) for data in imputations(2))

    assert len(pooled("ns(age, knots=[55, 65], bounds=[30, 90])").anova()) == 2
    for call, message in (
        (lambda: pooled("ns(age, df=3)"), "other knots or constants"),
        (lambda: js.pool(fits[:1]), "two or more fits"),
        (lambda: js.pool(fits[0]), "two or more fits"),
        (lambda: js.pool([fits[0], js.cox(FORMULA + " + w", cohort())]), r"first \(`w`\)"),
        (lambda: js.pool([fits[0], js.cox(FORMULA, cohort(), ties="breslow")]), "another kind"),
        (lambda: js.pool(fits, df_complete=0), "positive number"),
    ):
        with pytest.raises(js.DataError, match=message):
            call()
    with pytest.raises(js.ConvergenceError, match="Fit 2 did not converge"):
        js.pool([fits[0], js.cox(FORMULA, cohort(), max_iter=0)])


def test_tables_are_pooled_as_curves_are():
    d = cohort()
    noise = np.random.default_rng(0).normal(0, 5, (3, len(d)))
    fits = [js.cox("Surv(time, event) ~ age", d.assign(age=d.age + e)) for e in noise]
    means = [fit.restricted_mean(d[:2], 20) for fit in fits]
    each, pooled = np.array([table[["estimate", "se"]] for table in means]), js.pool(means)
    close(pooled["estimate"], each[..., 0].mean(axis=0))
    between = each[..., 0].var(axis=0, ddof=1)
    close(pooled["se"] ** 2, (each[..., 1] ** 2).mean(axis=0) + 4 / 3 * between)
    with pytest.raises(js.DataError, match="tau"):
        js.pool([means[0], fits[1].restricted_mean(d[:2], 10)])
