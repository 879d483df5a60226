"""Frailty models and standardised mortality ratios."""

from functools import partial

import numpy as np

from benchmarks.cohorts import R_SETUP, cohort, formula
from benchmarks.harness import R, Workload


def patients(n, p, groups):
    """The groups have gamma frailties, with a variance of 0.1."""
    d = cohort(n, p, clusters=groups)
    rng = np.random.default_rng(2)
    death = rng.exponential(1270, n) / rng.gamma(10, 0.1, groups)[d.cluster]
    death /= np.exp(d.filter(like="x") @ (rng.normal(size=p) * 0.8 / np.sqrt(p)))
    end = np.minimum(rng.uniform(0, 2 * 1825, n), 1825)
    return d.assign(time=np.ceil(np.minimum(death, end)), event=(death <= end).astype(int))


def our_frailty(distribution, d):
    from jaxsurv import cox

    def call():
        fit = cox(f"{formula(d)} + frailty(cluster, '{distribution}')", d)
        return [*fit.coef, *fit.se]

    return call


def our_smr(d):
    from jaxsurv import smr

    return lambda: smr(formula(d), d, by="cluster").to_frame()["expected"]


GAMMA = {"jaxsurv": partial(our_frailty, "gamma")}
COXPH = R("coxph(update(f, ~ . + frailty(cluster)), d)", "coef(fit)", R_SETUP)
TWO_STAGES = R(
    "{d$score <- drop(x %*% coef(coxph(update(f, ~ . + strata(cluster)), d))); "
    "rowsum(d$event - residuals(coxph(Surv(time, event) ~ offset(score), d)), d$cluster)}",
    "fit",
    R_SETUP,
)
WORKLOADS = {
    "frailty-20k": Workload(
        "Gamma frailty, variance estimated: 20,000 × 10, 500 groups",
        partial(patients, 20_000, 10, 500),
        GAMMA | {"R coxph": COXPH},
        1e-2,  # by default, coxph ends its search that far short
    ),
    "frailty-200k": Workload(
        "Frailty, variance estimated: 200,000 × 20, 5,000 groups",
        partial(patients, 200_000, 20, 5_000),
        GAMMA | {"jaxsurv, Gaussian": partial(our_frailty, "gaussian")},
        unchecked=("jaxsurv, Gaussian",),
    ),
    "smr-200k": Workload(
        "Standardised mortality ratios: 200,000 × 20, 5,000 facilities",
        partial(patients, 200_000, 20, 5_000),
        {"jaxsurv": our_smr, "R coxph, twice": TWO_STAGES},
    ),
}
