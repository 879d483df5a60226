"""A method that one model has and another lacks leads to what to use."""

import pytest

import jaxsurv as js
from tests.support import cohort

FORMULA, CAUSES = "Surv(time, event) ~ age", "Surv(time, cause, censored=0) ~ age"


@pytest.mark.parametrize(
    ("make", "lacking", "instead"),
    [
        (lambda d: js.cox(FORMULA, d), "quantiles", "median_survival"),
        (lambda d: js.parametric(FORMULA, d), "median_survival", "quantiles"),
        (lambda d: js.fine_gray(CAUSES, d, cause=1), "survival", "incidence"),
        (lambda d: js.cause_specific(CAUSES, d), "test_ph", "`fits`"),
        (
            lambda d: js.pool(js.cox(FORMULA, d.assign(age=d.age + k * d.w)) for k in (0, 1)),
            "save",
            "each",
        ),
    ],
)
def test_a_missing_method_names_its_stand_in(make, lacking, instead):
    fit = make(cohort().assign(cause=lambda d: d.event * (1 + d.treated)))
    with pytest.raises(AttributeError, match=instead):
        getattr(fit, lacking)
    with pytest.raises(AttributeError, match="has no attribute 'nothing'"):
        _ = fit.nothing
