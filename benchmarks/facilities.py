"""Frailty models and standardised mortality ratios."""

from functools import partial

import numpy as np

from benchmarks.cohorts import R_SETUP, cohort, formula
from benchmarks.harness import R, Workload, needs


def patients(n, p, groups):
    """The groups have gamma frailties, with a variance of 0.1."""
    d = cohort(n, p, clusters=groups)
    rng = np.random.default_rng(2)
    death = rng.exponential(1270, n) / rng.gamma(10, 0.1, groups)[d.cluster]
    death /= np.exp(d.filter(like="x") @ (rng.normal(size=p) * 0.8 / np.sqrt(p)))
    end = np.minimum(rng.uniform(0, 2 * 1825, n), 1825)
    return d.assign(time=np.ceil(np.minimum(death, end)), event=(death <= end).astype(int))


def in_two_groups(n, p, groups):
    """Each patient also has one of 50 surgeons. Both frailties are Gaussian, with an SD of 0.3."""
    d, rng = cohort(n, p, clusters=groups), np.random.default_rng(3)
    d["surgeon"] = rng.integers(50, size=n)
    score = rng.normal(0, 0.3, groups)[d.cluster] + rng.normal(0, 0.3, 50)[d.surgeon]
    score += d.filter(like="x") @ (rng.normal(size=p) * 0.8 / np.sqrt(p))
    death = rng.exponential(1270, n) / np.exp(score)
    end = np.minimum(rng.uniform(0, 2 * 1825, n), 1825)
    return d.assign(time=np.ceil(np.minimum(death, end)), event=(death <= end).astype(int))


def our_terms(terms, d):
    from jaxsurv import cox

    def call():
        fit = cox(formula(d) + terms, d)
        return [*fit.coef, *fit.se]

    return call


def our_smr(d):
    from jaxsurv import smr

    return lambda: smr(formula(d), d, by="cluster").to_frame()["expected"]


GAMMA = {"jaxsurv": partial(our_terms, " + frailty(cluster)")}
GAUSSIAN = {"jaxsurv, Gaussian": partial(our_terms, " + frailty(cluster, 'gaussian')")}
CROSSED = {"jaxsurv": partial(our_terms, " + frailty(cluster) + frailty(surgeon)")}
COXME = R(
    "coxme(update(f, ~ . + (1 | cluster) + (1 | surgeon)), d)",
    "c(fixef(fit), sqrt(diag(vcov(fit))))",
    f"{needs('coxme')}; {R_SETUP}",
)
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
        GAMMA | GAUSSIAN,
        unchecked=("jaxsurv, Gaussian",),
    ),
    "crossed-20k": Workload(
        "Two crossed frailties: 20,000 × 10, 500 and 50 groups",
        partial(in_two_groups, 20_000, 10, 500),
        CROSSED | {"R coxme": COXME},
        1e-2,  # by default, coxme takes part of the Hessian as diagonal
    ),
    "crossed-200k": Workload(
        "Two crossed frailties: 200,000 × 20, 5,000 and 50 groups",
        partial(in_two_groups, 200_000, 20, 5_000),
        CROSSED | {"our plain Cox fit": partial(our_terms, "")},
        unchecked=("our plain Cox fit",),
    ),
    "smr-200k": Workload(
        "Standardised mortality ratios: 200,000 × 20, 5,000 facilities",
        partial(patients, 200_000, 20, 5_000),
        {"jaxsurv": our_smr, "R coxph, twice": TWO_STAGES},
    ),
}
