import numpy as np
import pytest

import jaxsurv as js
from tests.support import case_id, check_published, close, cohort, published, r_answers

ANSWERS = r_answers("cox")


@pytest.mark.parametrize("case", ANSWERS["grid"], ids=case_id)
def test_grid(case, source):
    fit = js.cox(
        case["formula"],
        source(cohort()),
        ties=case["ties"],
        weights="w" if case["weights"] else None,
        cluster="family" if case["variance"] == "cluster" else None,
        robust=case["variance"] != "model",
    )
    assert fit.converged
    close(fit.coef, case["coef"], 1e-8)
    close(fit.cov, case["cov"], 1e-7)
    close(fit.se, np.sqrt(np.diag(case["cov"])), 1e-8)
    close([fit.loglik_null, fit.loglik], case["loglik"], 1e-11)
    close(fit.tests.statistic[["wald", "score"]], [case["wald"], case["score"]], 1e-7)
    sampled = case["weights"] and fit.robust  # R's criteria then follow the weights' scale
    close([fit.aic, fit.bic], [np.nan] * 2 if sampled else [case["aic"], case["bic"]])


@pytest.mark.parametrize("case", ANSWERS["formulas"], ids=lambda case: case["terms"])
def test_formulas(case):
    fit = js.cox(f"Surv(time, event) ~ {case['terms']}", cohort())
    close(fit.coef, case["coef"], 1e-7)
    close(fit.se, case["se"], 1e-7)
    close(fit.loglik, case["loglik"])


def test_the_robust_score_test_keeps_the_offset():
    fit = js.cox("Surv(time, event) ~ age + treated + offset(shift)", cohort(), cluster="family")
    close(fit.tests.statistic["score"], ANSWERS["offset_score"], 1e-7)


@pytest.mark.parametrize("ties", ["efron", "breslow"])
def test_leukemia(ties):
    fit = js.cox("Surv(weeks, relapse) ~ group", js.datasets.leukemia(), ties=ties)
    row = fit.summary().loc["group[T.6-MP]"]
    ours = {
        "coefficient": row.coef,
        "hazard_ratio": row.hazard_ratio,
        "se": row.se,
        "loglik": fit.loglik,
        "loglik_null": fit.loglik_null,
        "score_chi2": fit.tests.statistic["score"],
    }
    rows = published("expected_leukemia").query("table == 'cox' and series == @ties")
    assert len(rows) == len(ours)
    for expected in rows.itertuples():
        check_published(expected, ours[expected.quantity])
