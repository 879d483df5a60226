"""Splines, the generalised gamma and interval censoring. Answers are log-likelihoods."""

from functools import partial

import numpy as np

from benchmarks.cohorts import R_SETUP, cohort, covariates
from benchmarks.harness import R, Workload, needs


def at_visits(n, p):
    """Each patient is seen every 30 to 180 days, from a day of their own."""
    d, rng = cohort(n, p), np.random.default_rng(3)
    gap = rng.integers(30, 181, n)
    right = d.time + rng.integers(0, gap)
    left = np.where(d.event, np.maximum(right - gap, 0), d.time)
    return d.assign(left=left, right=right.where(d.event == 1))


def ours(model, d, terms=True, **options):
    import jaxsurv

    outcome = "Between(left, right)" if "left" in d else "Surv(time, event)"
    formula = f"{outcome} ~ {' + '.join(covariates(d)) if terms else 1}"
    return lambda: np.ravel(getattr(jaxsurv, model)(formula, d, **options).loglik)


SPLINE = {"jaxsurv": partial(ours, "flexible", df=4)}
GENGAMMA = {"jaxsurv": partial(ours, "parametric", family="gengamma")}
WEIBULL = {"jaxsurv": partial(ours, "parametric")}
TURNBULL = {"jaxsurv": partial(ours, "turnbull", terms=False)}
WITHIN = "update(f, Surv(ifelse(left == 0, NA, left), right, type = 'interval2') ~ .)"
OPEN = "cbind(d$left, ifelse(is.na(d$right), Inf, d$right))"
CASES = {
    "royston-parmar": (
        "Royston-Parmar, 4 df",
        (cohort, 20_000, 10),
        SPLINE,
        {"R rstpm2": R("stpm2(f, d, df = 4)", "-fit@min", needs("rstpm2") + R_SETUP)},
    ),
    "gengamma": (
        "Generalised gamma",
        (cohort, 20_000, 10),
        GENGAMMA,
        {
            "R flexsurv": R(
                "flexsurvreg(f, data = d, dist = 'gengamma')",
                "fit$loglik",
                needs("flexsurv") + R_SETUP,
            )
        },
    ),
    "intervals": (
        "Interval-censored Weibull",
        (at_visits, 200_000, 20),
        WEIBULL,
        {"R survreg": R(f"survreg({WITHIN}, d)", "fit$loglik[2]", R_SETUP)},
    ),
    "turnbull": (
        "Turnbull's estimate",
        (at_visits, 20_000, 2),
        TURNBULL,
        {"R npsurv": R(f"npsurv({OPEN})", "fit$ll", needs("npsurv"))},
    ),
}
WORKLOADS = {
    name + "-tenfold" * (times > 1): Workload(
        f"{title}: {times * n:,}" + (" rows" if name == "turnbull" else f" × {p}"),
        partial(make, times * n, p),
        own | (peers if times == 1 else {}),
    )
    for name, (title, (make, n, p), own, peers) in CASES.items()
    for times in (1, 10)
}
