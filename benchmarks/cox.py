"""Cox fits with Efron ties. Each answer is the coefficients, then their standard errors."""

from functools import partial

import numpy as np

from benchmarks.cohorts import R_SETUP, cohort, column, covariates, design, formula
from benchmarks.harness import R, Workload


def ours_from_arrays(d):
    from jaxsurv import Surv, cox

    x, strata = design(d), column(d, "stratum")
    outcome = [column(d, name) for name in ("start", "time", "event") if name in d]

    def call():
        fit = cox(Surv(*outcome), x, strata=strata)
        return np.r_[fit.coef, fit.se]

    return call


def ours_from_frame(d, **options):
    from jaxsurv import cox

    def call():
        fit = cox(formula(d), d, cluster="cluster" if "cluster" in d else None, **options)
        return np.r_[fit.coef, fit.se]

    return call


def coxstream(d):
    from coxstream import CoxStream

    x, time, event = design(d), column(d, "time"), column(d, "event")

    def call():
        fit = CoxStream().fit(time, event, x)
        return np.r_[fit.coef_, fit.standard_errors_]

    return call


def rust_survival(d):
    from survival.regression import coxph_fit_raw

    x, time, event = design(d), column(d, "time"), column(d, "event").astype(np.int32)
    strata = column(d, "stratum").astype(np.int32) if "stratum" in d else None
    entry = column(d, "start")

    def call():
        fit = coxph_fit_raw(time, event, x, entry=entry, strata=strata, resid=False)
        return np.r_[fit.coefficients, np.sqrt(np.diag(fit.var))]

    return call


def lifelines(d):
    from lifelines import CoxPHFitter

    def call():
        fit = CoxPHFitter().fit(d, "time", "event")
        return np.r_[fit.params_[covariates(d)], fit.standard_errors_[covariates(d)]]

    return call


def scikit_survival(d):
    from sksurv.linear_model import CoxPHSurvivalAnalysis
    from sksurv.util import Surv

    x, outcome = design(d), Surv.from_arrays(d.event == 1, d.time)
    return lambda: CoxPHSurvivalAnalysis(ties="efron").fit(x, outcome).coef_


R_ANSWER = "c(fit$coefficients, sqrt(diag(fit$var)))"
R_BARE = (
    "(x, y, strata = d$stratum, offset = NULL, init = NULL, control = coxph.control(), "
    'weights = NULL, method = "efron", rownames = NULL, resid = FALSE)'
)
OURS = {"jaxsurv": ours_from_arrays}
GENERAL = {
    "Rust survival": rust_survival,
    "R coxph.fit": R("coxph.fit" + R_BARE, R_ANSWER, R_SETUP),
}
BARE = {"coxstream": coxstream} | GENERAL
COMPILED = OURS | BARE
FRAME = {"jaxsurv": ours_from_frame, "R coxph": R("coxph(f, d)", R_ANSWER, R_SETUP)}


def arrays(title, contenders, *shape, **layout):
    return Workload(f"From arrays: {title}", partial(cohort, *shape, **layout), contenders)


WORKLOADS = {
    "cox-frame": Workload(
        "From a frame: 200,000 × 20",
        partial(cohort, 200_000, 20),
        FRAME
        | {"lifelines": lifelines}
        | {
            f"{name}, from arrays": own
            for name, own in (BARE | {"scikit-survival": scikit_survival}).items()
        },
        tolerance=1e-4,
    ),
    "cox-clustered": Workload(
        "From a frame: 200,000 × 20, 18 strata, 5,000 clusters",
        partial(cohort, 200_000, 20, strata=18, clusters=5000),
        FRAME | {"R coxph": R("coxph(f, d, cluster = cluster)", R_ANSWER, R_SETUP)},
    ),
    "cox-small": Workload("From a frame: 500 × 5", partial(cohort, 500, 5), FRAME),
    "cox-long": arrays("2,000,000 × 20", COMPILED, 2_000_000, 20),
    "cox-untied": arrays("1,000,000 × 10, no ties", COMPILED, 1_000_000, 10, daily=False),
    "cox-wide": arrays("100,000 × 200", COMPILED, 100_000, 200),
    "cox-start-stop": arrays(
        "1,000,000 (start, stop] rows × 20",
        OURS
        | {
            "Rust survival": rust_survival,
            "R agreg.fit": R("agreg.fit" + R_BARE, R_ANSWER, R_SETUP),
        },
        1_000_000,
        20,
        pieces=5,
    ),
    "cox-strata": arrays("200,000 × 20 in 5,000 strata", OURS | GENERAL, 200_000, 20, strata=5000),
}
