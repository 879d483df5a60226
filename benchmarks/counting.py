"""Kaplan-Meier curves for four groups, and their log-rank test."""

from functools import partial

from benchmarks.cohorts import cohort
from benchmarks.harness import R, Workload

FORMULA = "Surv(time, event) ~ stratum"


def our_curves(d):
    from jaxsurv import kaplan_meier

    return lambda: kaplan_meier(FORMULA, d).table().query("time == 365").upper


def lifelines_curves(d):
    from lifelines import KaplanMeierFitter

    def call():
        fits = [KaplanMeierFitter().fit(g.time, g.event) for _, g in d.groupby("stratum")]
        return [fit.confidence_interval_.loc[365].iloc[1] for fit in fits]

    return call


def our_test(d):
    from jaxsurv import logrank

    return lambda: logrank(FORMULA, d).statistic


def lifelines_test(d):
    from lifelines.statistics import multivariate_logrank_test

    return lambda: multivariate_logrank_test(d.time, d.stratum, d.event).test_statistic


CURVES = {
    "jaxsurv": our_curves,
    "R survfit": R(f'survfit({FORMULA}, d, conf.type = "log-log")', "fit$upper[fit$time == 365]"),
    "lifelines": lifelines_curves,
}
TESTS = {
    "jaxsurv": our_test,
    "R survdiff": R(f"survdiff({FORMULA}, d)", "fit$chisq"),
    "lifelines": lifelines_test,
}
WORKLOADS = {
    f"{key}-{size}": Workload(
        f"{title}: {n:,} rows, 4 groups", partial(cohort, n, 2, strata=4), contenders, 1e-8
    )
    for key, title, contenders in (
        ("km", "Kaplan-Meier", CURVES),
        ("logrank", "Log-rank test", TESTS),
    )
    for size, n in (("200k", 200_000), ("2m", 2_000_000))
}
