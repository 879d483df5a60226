"""Without covariates, a regression's curve is the matching counting estimate."""

import numpy as np
import pandas as pd
import pytest

import jaxsurv as js
from tests.properties.table import BREAKS, MODELS, OUTCOMES, TIMES, rows_for
from tests.support import close

ONE = pd.DataFrame({"now": ["well"], "facility": [0], "g": [0]})


def counted(name, outcome, rows, **options):
    return getattr(js, name)(f"{OUTCOMES[outcome]} ~ 1", rows, **options)


def kaplan_meier(rows, method="survival"):
    return getattr(counted("kaplan_meier", "event", rows, weights="w"), method)(TIMES)


def incidence(rows, **options):
    found = counted("cumulative_incidence", "cause", rows, **options)
    return found.incidence("ill", TIMES)


def occupation(rows, **options):
    found = counted("state_occupation", "state", rows, subject="id", state="now", **options)
    return found.probability("ill", TIMES)


# A model's curve, and the counting estimate that it equals, errors and all.
EXACT = {
    "cox": (lambda fit: fit.survival(ONE, TIMES, method="kalbfleisch-prentice"), kaplan_meier),
    "cox, strata": (
        lambda fit: fit.cumulative_hazard(ONE, TIMES),
        lambda rows: kaplan_meier(rows[rows.g == 0], "cumulative_hazard"),
    ),
    "cause_specific, weights": (
        lambda fit: fit.incidence(ONE, "ill", TIMES),
        lambda rows: incidence(rows, weights="w"),
    ),
    "multistate, weights": (
        lambda fit: fit.probability(ONE, "ill", TIMES),
        lambda rows: occupation(rows, weights="w"),
    ),
}


@pytest.mark.parametrize("name", EXACT)
def test_the_curve_and_its_errors_are_the_counting_estimates(name):
    rows, (predict, count) = rows_for(MODELS[name]), EXACT[name]
    found, expected = predict(MODELS[name].fit(rows, "1")), count(rows)
    close([found.estimate, found.se], [expected.estimate, expected.se], 1e-7)


def test_a_discrete_hazard_is_the_life_table():
    rows = rows_for(MODELS["discrete_hazard"]).assign(stop=lambda d: d.stop - 0.01)
    table = counted("life_table", "event, no entry", rows, breaks=BREAKS)
    fit = counted("discrete_hazard", "event, no entry", rows, breaks=BREAKS)
    close(fit.survival(times=BREAKS[1:]).estimate[0], np.cumprod(1 - table.q[:3]), 1e-8)


def test_an_exponential_hazard_is_the_crude_rate():
    rows = rows_for(MODELS["parametric"])
    fit = counted("parametric", "event", rows, family="exponential")
    close(fit.hazard(times=[1]).estimate, [counted("rates", "event", rows, per=1).rate], 1e-8)


# These have no meaning without a covariate, or give no curves.
NEED_COVARIATES = ("cox, ridge", "cox_path", "smr", "compare_families")
NEED_COVARIATES += tuple(name for name in MODELS if name.endswith("steps"))


@pytest.mark.long
@pytest.mark.parametrize(
    "name",
    [
        name
        for name, model in MODELS.items()
        if model.terms == "x + z" and not model.functions and name not in NEED_COVARIATES
    ],
)
def test_every_default_curve_is_close_to_the_counting_estimate(name):
    """The times are exponential, so every family but the log-normal holds."""
    model, rng = MODELS[name], np.random.default_rng(0)
    rows = rows_for(model, 3000)
    rows = rows[rows.now == "well"].assign(start=0.0)
    ill, dead, end = rng.exponential([[6], [9], [12]], (3, len(rows)))
    first = np.minimum(np.minimum(ill, dead), np.minimum(end, 8))
    cause = np.select([first == ill, first == dead], ["ill", "dead"], "none")
    rows = rows.assign(stop=first, cause=cause, event=cause != "none")
    fit, weights = model.fit(rows, "1"), "w" if model.takes("weights") else None
    if model.outcome == "event":
        found = fit.survival(ONE, TIMES, **({"frailty": "averaged"} if name == "frailty" else {}))
        rows = rows[rows.g == 0] if "strata" in name else rows
        expected = counted("kaplan_meier", "event", rows, weights=weights).survival(TIMES)
    elif model.outcome == "state":
        found, expected = fit.probability(ONE, "ill", TIMES), occupation(rows, weights=weights)
    else:
        found, expected = (
            fit.incidence(ONE, cause="ill", times=TIMES),
            incidence(rows, weights=weights),
        )
    close(found.estimate, expected.estimate, 0, 0.06 if "lognormal" in name else 0.015)
