"""Text dates, many groups and many strata."""

from functools import partial

import numpy as np
import pandas as pd

from benchmarks.cohorts import cohort, covariates
from benchmarks.harness import Workload


def fit_to_dates(spelling, d):
    from jaxsurv import cox

    days = np.random.default_rng(0).integers(3650, size=len(d))
    for name, offset in (("entered", days), ("left", days + d.time.to_numpy(int))):
        dates = pd.Timestamp("2010-01-01") + pd.to_timedelta(offset, "D")
        d = d.assign(**{name: dates.strftime(spelling)})
    return lambda: cox(f"Surv(elapsed(entered, left), event) ~ {' + '.join(covariates(d))}", d).coef


def logrank_of(groups, d):
    from jaxsurv import logrank

    d = d.assign(group=d.stratum % groups)
    return lambda: logrank("Surv(time, event) ~ group", d).statistic


def survival_in(strata, d):
    from jaxsurv import cox

    d = d.assign(matched=np.arange(len(d)) % strata)
    formula = f"Surv(time, event) ~ {' + '.join(covariates(d))} + strata(matched)"

    def call(fit):
        return fit.survival(d, [365, 730, 1095], extend=True).upper[0]

    call.prepare = lambda: (cox(formula, d),)
    return call


WORKLOADS = {
    "text-dates": Workload(
        "A Cox fit with `elapsed`: 200,000 × 20",
        partial(cohort, 200_000, 20),
        {
            "text, as 2020-01-15": partial(fit_to_dates, "%Y-%m-%d"),
            "text, as 15/01/2020": partial(fit_to_dates, "%d/%m/%Y"),
        },
    ),
    "many-groups": Workload(
        "Log-rank test: 200,000 rows, 5,000 groups",
        partial(cohort, 200_000, 2, strata=5000),
        {"jaxsurv": partial(logrank_of, 5000)},
    ),
    "matched-pairs": Workload(
        "Survival of every row at 3 times: 200,000 × 20, in pairs",
        partial(cohort, 200_000, 20),
        {"jaxsurv": partial(survival_in, 100_000)},
    ),
}
