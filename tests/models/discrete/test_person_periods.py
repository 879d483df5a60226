"""Rows that each meet a few intervals, against the same follow-up in whole rows."""

import pickle

import numpy as np
import pandas as pd
import pytest

import jaxsurv as js
from jaxsurv.models.discrete import alike, designs
from tests.support import close, leaving, split_follow_up

BREAKS = np.arange(0, 361, 30)


@pytest.fixture(scope="module")
def people():
    rng, n = np.random.default_rng(0), 2500
    d = pd.DataFrame({"x": rng.normal(size=n), "z": rng.integers(2, size=n), "s": 0})
    death = rng.exponential(300 * np.exp(-0.5 * d.x))
    end = rng.uniform(20, 700, n)
    return d.assign(
        t=np.ceil(np.minimum(np.minimum(death, end), 400)),
        e=death < np.minimum(end, 400),
        w=rng.uniform(0.5, 2, n),
        site=rng.integers(3, size=n),
        shift=rng.normal(0, 0.2, n),
    )


CASES = {
    "logit": ("x + z", {}, 30),
    "cloglog": ("x + z + offset(shift)", {"family": "cloglog", "weights": "w"}, 30),
    "poisson": ("x + z + strata(site)", {"family": "poisson", "robust": True}, 25),
    "varying": ("x + z", {"varying": {"z": "t"}, "baseline": "t", "robust": True}, 25),
    "frailty": ("x + frailty(site)", {"family": "poisson"}, 30),
}


@pytest.mark.parametrize("case", leaving(CASES, *list(CASES)[1:]))
def test_short_rows_give_the_fit_to_whole_rows(people, case):
    terms, options, length = CASES[case]
    rows = split_follow_up(people, np.arange(length, 400, length))
    whole = js.discrete_hazard(f"Surv(t, e) ~ {terms}", people, breaks=BREAKS, **options)
    fit = js.discrete_hazard(
        f"Surv(s, t, e) ~ {terms}", rows, breaks=BREAKS, subject="subject", **options
    )
    assert isinstance(fit._task().likelihood.rows.blocks[0].design, designs.ShortDesign)
    assert len(rows) > alike._FEWEST_ROWS
    close(fit.coef, whole.coef, 1e-6, 1e-8)
    close(fit.se, whole.se, 1e-6)
    close(fit.loglik, whole.loglik, 1e-10)
    close(fit.goodness_of_fit().statistic, whole.goodness_of_fit().statistic, 1e-5, 1e-8)
    by_person = pickle.loads(pickle.dumps(fit)).residuals().groupby(rows.subject.to_numpy()).sum()
    close(by_person, whole.residuals(), 1e-5, 1e-7)


@pytest.mark.long
@pytest.mark.parametrize("family", ["logit", "poisson"])
def test_counting_alike_rows_once_changes_nothing(people, family, monkeypatch):
    rows = split_follow_up(people, BREAKS[1:]).assign(copies=lambda d: 1 + d.z)
    options = {"breaks": BREAKS, "family": family, "counts": "copies", "weights": "w"}

    def fit():
        formula = "Surv(s, t, e) ~ x + strata(site)"
        return js.discrete_hazard(formula, rows, cluster="subject", **options)

    pooled = fit()
    monkeypatch.setattr(alike, "_FEWEST_ROWS", np.inf)
    plain = fit()
    assert str(pooled) == str(plain)
    close(pooled.deviance, plain.deviance, 1e-11)
    close(pooled.cov, plain.cov, 1e-7)
