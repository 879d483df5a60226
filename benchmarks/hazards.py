"""Discrete-hazard and parametric fits. Answers are the covariates' coefficients and errors."""

from functools import partial

import numpy as np

from benchmarks.cohorts import R_SETUP, cohort, covariates, formula
from benchmarks.harness import R, Workload


def ours(model, d, **options):
    import jaxsurv

    fit_model = getattr(jaxsurv, model)

    def call():
        fit = fit_model(formula(d), d, **options)
        return np.r_[fit.coef[covariates(d)], fit.se[covariates(d)]]

    return call


ANSWER = "c(coef(fit)[colnames(x)], sqrt(diag(vcov(fit)))[colnames(x)])"
LOGIT = {"jaxsurv": partial(ours, "discrete_hazard", breaks=np.arange(62) * 30)}
GLM = """glm(reformulate(c("factor(k)", colnames(x)), "event"), binomial,
             survSplit(Surv(time, event) ~ ., d, cut = 1:60 * 30, episode = "k"))"""
WORKLOADS = {
    "logit-20k": Workload(
        "Logit hazards: 20,000 × 20, 61 intervals",
        partial(cohort, 20_000, 20),
        LOGIT | {"R survSplit and glm": R(GLM, ANSWER, R_SETUP)},
        tolerance=1e-4,
    ),
    "logit-200k": Workload(
        "Logit hazards: 200,000 × 20, 61 intervals", partial(cohort, 200_000, 20), LOGIT
    ),
    "weibull": Workload(
        "Weibull: 200,000 × 20",
        partial(cohort, 200_000, 20),
        {"jaxsurv": partial(ours, "parametric"), "R survreg": R("survreg(f, d)", ANSWER, R_SETUP)},
    ),
}
