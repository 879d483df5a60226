"""Competing risks: incidence, Gray's test, and the two regressions."""

from functools import partial

import numpy as np
import pandas as pd

from benchmarks.cohorts import cohort, covariates, design
from benchmarks.harness import R, Workload, needs

OUTCOME = "Surv(time, cause, censored=0)"
BY_GROUP = f"{OUTCOME} ~ stratum"
CMPRSK = needs("cmprsk")


def patients(n):
    """A third of the events are of a second cause, more often where `x0` is high."""
    d = cohort(n, 20, strata=4, clusters=5_000)
    second = np.random.default_rng(2).logistic(size=n) < 0.5 * d.x0 - 0.7
    return d.assign(cause=d.event * (1 + second))


def histories(n):
    """The first cause is an illness, after which half die, and the rest recover."""
    d = patients(n)[["time", "cause", "x0", "x1"]].assign(id=np.arange(n), start=0.0, state=2)
    d["cause"] = d.cause.replace(2, 3)  # the states are ill, well and dead
    ill, rng = d[d.cause == 1], np.random.default_rng(3)
    stay, dies = np.ceil(rng.exponential(200, len(ill))), rng.random(len(ill)) < 0.5
    ended = np.where(ill.time + stay > 1826, 0, np.where(dies, 3, 2))
    later = ill.assign(start=ill.time, time=np.minimum(ill.time + stay, 1826), cause=ended, state=1)
    return pd.concat([d, later], ignore_index=True)


def terms(d):
    return " + ".join(covariates(d))


def our_incidence(d):
    from jaxsurv import cumulative_incidence

    def call():
        fit = cumulative_incidence(BY_GROUP, d)
        curves = [fit.incidence(cause) for cause in fit.causes]
        return [own.estimate[:, own.time.searchsorted(365)] for own in curves]

    return call


def our_gray(d):
    from jaxsurv import gray_test

    # cuminc tests every cause.
    return lambda: [gray_test(BY_GROUP, d, cause=cause).statistic for cause in (1, 2)]


def our_fine_gray(d):
    from jaxsurv import fine_gray

    def call():
        fit = fine_gray(f"{OUTCOME} ~ {terms(d)}", d, cause=1)
        return [*fit.coef, *fit.se]

    return call


def our_clustered_cox(d):
    from jaxsurv import cox

    return lambda: cox(f"Surv(time, event) ~ {terms(d)}", d, cluster="cluster").se


def comprisk(d):
    from comprisk import FineGrayRegression

    x, time, cause = design(d), d.time.to_numpy(), d.cause.to_numpy()
    return lambda: FineGrayRegression(robust_se=True).fit(x, time=time, event=cause).coef_


def our_cause_specific(d):
    from jaxsurv import cause_specific

    return lambda: cause_specific(f"{OUTCOME} ~ {terms(d)}", d).coef


def our_pseudo_values(d):
    from jaxsurv import pseudo_values

    return lambda: pseudo_values(f"{OUTCOME} ~ 1", d, times=[365, 730, 1095], cause=1)[365][:99]


def our_occupation(d):
    from jaxsurv import state_occupation

    def call():
        fit = state_occupation(f"Surv(start, {OUTCOME[5:]} ~ 1", d, subject="id", state="state")
        curves = fit.probability(1, [365, 1095])
        return [curves.estimate, curves.se]

    return call


def our_multistate(d):
    from jaxsurv import multistate

    formula = f"Surv(start, {OUTCOME[5:]} ~ x0 + x1"
    return lambda: np.sort(multistate(formula, d, subject="id", state="state").coef)


def our_mean_count(d):
    from jaxsurv import mean_count

    formula = "Surv(start, time, cause > 0) ~ 1"
    return lambda: mean_count(formula, d, subject="id").count([365, 1095]).se


CAUSES = "d$kind <- factor(d$cause)"
STATES = "d$to <- factor(d$cause, 0:3); d$from <- factor(d$state)"
COX = "reformulate(paste0('x', 0:19), sprintf('Surv(time, cause == %d)', k))"
WORK = {
    "incidence": (
        "Cumulative incidence with errors, 2 causes and 4 groups",
        {
            "jaxsurv": our_incidence,
            "R cuminc": R("cuminc(d$time, d$cause, d$stratum)", "timepoints(fit, 365)$est", CMPRSK),
        },
    ),
    "gray": (
        "Gray's test, 2 causes and 4 groups",
        {
            "jaxsurv": our_gray,
            "R cuminc": R("cuminc(d$time, d$cause, d$stratum)", "fit$Tests[, 'stat']", CMPRSK),
        },
    ),
    "fine-gray": (
        "Fine-Gray with its sandwich, 20 covariates",
        {
            "jaxsurv": our_fine_gray,
            "comprisk": comprisk,
            "our clustered Cox fit": our_clustered_cox,
        },
    ),
    "cause-specific": (
        "Cause-specific Cox fits, 2 causes and 20 covariates",
        {
            "jaxsurv": our_cause_specific,
            "R coxph, twice": R(f"lapply(1:2, function(k) coxph({COX}, d))", "sapply(fit, coef)"),
        },
    ),
    "pseudo": (
        "Pseudo-values of incidence at 3 times",
        {
            "jaxsurv": our_pseudo_values,
            "R pseudo": R(
                "pseudo(survfit(Surv(time, kind) ~ 1, d, se.fit = FALSE), 365 * 1:3)",
                "fit[1:99, 2, 1]",
                CAUSES,
            ),
        },
    ),
}
WITH_STATES = {
    "occupation": (
        "State probabilities with errors, 3 states",
        {
            "jaxsurv": our_occupation,
            "R survfit": R(
                "summary(survfit(Surv(start, time, to) ~ 1, d, id = id, istate = from), "
                "c(365, 1095))",
                "c(fit$pstate[, 1], fit$std.err[, 1])",
                STATES,
            ),
        },
    ),
    "multistate": (
        "Multi-state Cox fit, 4 transitions and 2 covariates",
        {
            "jaxsurv": our_multistate,
            "R coxph": R(
                "coxph(Surv(start, time, to) ~ x0 + x1, d, id = id, istate = from, ties = 'efron', "
                "robust = FALSE)",
                "sort(coef(fit))",
                STATES,
            ),
        },
    ),
    "mean-count": (
        "Mean cumulative count with robust errors",
        {
            "jaxsurv": our_mean_count,
            "R survfit": R(
                "survfit(Surv(start, time, cause > 0) ~ 1, d, id = id, robust = TRUE)",
                "fit$std.chaz[findInterval(c(365, 1095), fit$time)]",
            ),
        },
    ),
}
WORKLOADS = {
    f"{key}-{size}": Workload(
        f"{title}: {n:,} patients",
        partial(data, n),
        # The larger size shows how our own time and memory grow.
        contenders if n == 200_000 else {"jaxsurv": contenders["jaxsurv"]},
        1e-4 if key == "fine-gray" else 1e-5,  # by default, comprisk stops that far short
        unchecked=("our clustered Cox fit",),
    )
    for data, work in ((patients, WORK), (histories, WITH_STATES))
    for key, (title, contenders) in work.items()
    for size, n in (("200k", 200_000), ("2m", 2_000_000))
}
