"""Many fits of one cohort, and pooled logistic regression, each beside a plain Cox fit."""

from functools import partial

import numpy as np

from benchmarks.cohorts import cohort, covariates, formula
from benchmarks.cox import ours_from_frame
from benchmarks.harness import Workload

PLAIN = "jaxsurv, a plain Cox fit"


def in_facilities():
    """A fifth are cured, and 5,000 facilities differ in their hazards."""
    frame, random = cohort(200_000, 12), np.random.default_rng(2)
    frame["facility"] = random.integers(5000, size=len(frame))
    score = frame[covariates(frame)] @ random.normal(0, 0.2, 12)
    hazard = np.exp(score - score.mean()) * random.gamma(10, 0.1, 5000)[frame["facility"]]
    death = np.where(random.random(len(frame)) < 0.2, np.inf, random.exponential(500 / hazard))
    censoring = np.minimum(random.uniform(0, 3650, len(frame)), 1825)
    return frame.assign(time=np.ceil(np.minimum(death, censoring)), event=1 * (death <= censoring))


def after_a_fit(step, d):
    from jaxsurv import cox

    fit = cox(formula(d), d)
    return lambda: step(fit)


def cross_validated(d):
    from jaxsurv import cox_path

    return lambda: cox_path(formula(d), d, folds=5).best.coef


def gamma_frailty(d):
    from jaxsurv import cox

    return lambda: cox(formula(d) + " + frailty(facility)", d).coef


def parametric(d, **options):
    from jaxsurv import parametric

    return lambda: parametric(formula(d), d, **options).coef


REFITS = {
    PLAIN: ours_from_frame,
    "100 bootstrap replicates": partial(after_a_fit, lambda fit: fit.bootstrap(100).se),
    "profile limits of every coefficient": partial(
        after_a_fit, lambda fit: fit.profile_intervals()
    ),
    "a table with crude ratios": partial(
        after_a_fit, lambda fit: len(fit.report(crude=True).to_frame())
    ),
    "`cox_path`, with five folds": cross_validated,
    "a gamma frailty": gamma_frailty,
    "a gamma model": partial(parametric, family="gamma"),
    "a Weibull model with a cured share": partial(parametric, cure="1"),
}


def person_months():
    """About four million rows, one for each month of follow-up, over which `x0` drifts."""
    people, random = cohort(160_000, 12), np.random.default_rng(2)
    months = np.ceil(people["time"] / 30.5).astype(int)
    rows = people.loc[people.index.repeat(months)]
    month = rows.groupby(level=0).cumcount().to_numpy()
    last = month + 1 == months.repeat(months).to_numpy()
    drift = random.normal(0, 0.3, len(rows))
    rows = rows.assign(
        start=month, time=month + 1, event=rows["event"] * last, x0=rows["x0"] + drift
    )
    return rows.reset_index(drop=True)


def pooled(family, d):
    from jaxsurv import discrete_hazard

    return lambda: discrete_hazard(formula(d), d, breaks=range(61), family=family).coef


POOLED = {PLAIN: ours_from_frame} | {
    family: partial(pooled, family) for family in ("logit", "cloglog", "poisson")
}
WORKLOADS = {
    "refits": Workload(
        "Many fits of one cohort: 200,000 × 12", in_facilities, REFITS, unchecked=tuple(REFITS)
    ),
    "person-months": Workload(
        "4,000,000 person-months × 12", person_months, POOLED, unchecked=tuple(POOLED)
    ),
}
