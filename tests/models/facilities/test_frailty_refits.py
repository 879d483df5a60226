"""What a frailty fit works out by fitting again, or in place of that."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import chi2

import jaxsurv as js
from tests.support import close, in_facilities

FORMULA = "Surv(time, event) ~ x + z + frailty(g, variance=0.5)"


@pytest.fixture(scope="module")
def data():
    return in_facilities(1200, 60, 0.5)


@pytest.fixture(scope="module")
def fit(data):
    return js.cox(FORMULA, data)


def test_profile_limits_are_where_the_marginal_likelihood_has_fallen_enough(fit, data):
    limits = fit.profile_intervals("z").loc["z"]
    for limit in (limits["lower"], limits["upper"]):
        held = js.cox(FORMULA.replace(" + z", ""), data, offset=limit * data.z)
        close(2 * (fit.loglik - held.loglik), chi2.ppf(0.95, 1), 1e-3)


def test_a_groups_influence_is_about_that_of_leaving_it_out_or_having_it_twice(fit, data):
    influence = fit.influence()
    assert influence.shape == (60, 2)
    for group in (0, 1):
        members = data[data.g == group]
        twice = js.cox(FORMULA, pd.concat([data, members.assign(g=60)], ignore_index=True))
        without = js.cox(FORMULA, data.drop(members.index))
        close(influence.loc[group], (twice.coef - without.coef) / 2, 0.03, 1e-4)


@pytest.mark.long
def test_the_bootstrap_resamples_groups(fit):
    bootstrap = fit.bootstrap(40, seed=1)
    assert "groups" in repr(bootstrap)
    close(bootstrap.summary()["se"], np.linalg.norm(fit.influence(), axis=0), 0.3)
