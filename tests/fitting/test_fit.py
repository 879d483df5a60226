"""Tables, tests and printouts, shown on Cox fits."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxsurv as js
from tests.support import close, cohort, tiny


def fit_to(terms, data=None, **options):
    return js.cox(f"Surv(time, event) ~ {terms}", cohort() if data is None else data, **options)


def test_summary_follows_the_level():
    fit = fit_to("age + treated")
    table = fit.summary(level=0.8)
    close(table.hazard_ratio_upper, np.exp(fit.coef + stats.norm.ppf(0.9) * fit.se))
    close(table.lower, fit.coef - stats.norm.ppf(0.9) * fit.se)
    close(table.p, stats.chi2.sf((fit.coef / fit.se) ** 2, 1))
    with pytest.raises(js.DataError, match="between 0 and 1"):
        fit.summary(95)


def test_wald_tests_of_terms_and_contrasts():
    fit = fit_to("age + stage + age:treated", cluster="family")
    b, v = fit.coef.to_numpy(), fit.cov.to_numpy()
    term = fit.wald("stage")
    close([term.statistic, term.df], [b[1:3] @ np.linalg.solve(v[1:3, 1:3], b[1:3]), 2])
    close(term.p, stats.chi2.sf(term.statistic, 2))
    close(fit.wald(["age", "stage", "treated:age"]).statistic, fit.tests.statistic["wald"])
    difference = (b[2] - b[1] - 0.1) ** 2 / (v[1, 1] + v[2, 2] - 2 * v[1, 2])
    for contrast in ({"stage[T.III]": 1, "stage[T.II]": -1}, [0, -1, 1, 0], [[0, -1, 1, 0]] * 2):
        test = fit.wald(contrast, value=0.1)
        close([test.statistic, test.df], [difference, 1])
    with pytest.raises(js.DataError, match="Did you mean `stage`"):
        fit.wald("stag")
    with pytest.raises(js.DataError, match="a finite number for each"):
        fit.wald([1, 0])


def test_delta_method_by_name_and_by_position():
    fit = fit_to("age + treated")
    ratio = np.exp(10 * fit.coef["age"])
    for fn in (lambda b: jnp.exp(10 * b["age"]), lambda b: jnp.exp(10 * b)[0]):
        close(fit.delta(fn).loc[0, ["estimate", "se"]], [ratio, 10 * ratio * fit.se["age"]])


def test_compare_nested_fits():
    reduced, full = fit_to("age"), fit_to("ns(age, 3) + stage")
    test = js.compare(reduced, full)
    close([test.statistic, test.df], [2 * (full.loglik - reduced.loglik), 4])
    close(test.table.bic, [-2 * f.loglik + f.df * np.log(f.n_events) for f in (reduced, full)])
    close(test.table.bic_observations["full"], -2 * full.loglik + 5 * np.log(240))
    assert js.compare(fit_to("offset(0.03 * age)"), reduced).df == 1


@pytest.mark.parametrize(
    ("terms", "options", "message"),
    [
        ("age + treated", {"data": cohort()[1:]}, "different rows"),
        ("age + treated", {"data": cohort().assign(time=lambda d: d.time[::-1].values)}, "times"),
        ("age + treated", {"ties": "breslow"}, "`ties` or strata"),
        ("age + treated + strata(site)", {}, "`ties` or strata"),
        ("stage + treated", {}, "not a special case"),
        ("treated", {}, "smaller one first"),
    ],
)
def test_compare_refuses(terms, options, message):
    with pytest.raises(js.DataError, match=message):
        js.compare(fit_to("age"), fit_to(terms, **options))


def test_compare_refuses_equally_many_but_different_rows_and_sampling_weights():
    d = tiny(a=[np.nan, 1, 2, 1, 3, 2, 1, 2], b=[2, np.nan, 2, 5, 1, 2, 4, 2])
    with pytest.raises(js.DataError, match="dropped rows"):
        js.compare(js.cox("Surv(t, e) ~ a", d), js.cox("Surv(t, e) ~ b + x", d))
    with pytest.raises(js.DataError, match="sampling weights"):
        js.compare(fit_to("age", weights="w"), fit_to("age + treated", weights="w"))


def test_printout_states_method_counts_and_variance():
    d = cohort()
    d.loc[:2, "age"] = np.nan
    text = repr(fit_to("age + strata(site)", d, ties="breslow", cluster="family"))
    for part in ("Breslow ties", "n = 237", "strata = 3", "robust se", "3 rows dropped", "age: 3"):
        assert part in text


def test_labels_stay_text_in_html():
    html = fit_to("stage", cohort().replace({"III": "z<script>"}))._repr_html_()
    assert "<table>" in html
    assert "z&lt;script&gt;" in html
    assert "<script>" not in html


def test_no_new_rows_give_no_curves():
    d, formula = js.datasets.leukemia(), "Surv(weeks, relapse) ~ group"
    cox = js.cox(formula, d)
    for fit in (cox, js.parametric(formula, d), js.discrete_hazard(formula, d, breaks=[0, 9, 40])):
        assert len(fit.survival(d[:0])) == len(fit.hazard(d[:0])) == 0
    with pytest.raises(js.DataError, match="no complete row"):
        cox.standardise(d[:0])
