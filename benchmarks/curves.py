"""Every row's curve, and standardised ones, beside the fit that they follow."""

from functools import partial

from benchmarks.cohorts import covariates
from benchmarks.competing import OUTCOME, patients
from benchmarks.harness import Workload

YEARS = [365, 730, 1095, 1460]
MONTHS = [1825 * month / 62 for month in range(63)]


def fitted(model, d):
    import jaxsurv as js

    terms = " + ".join(covariates(d))
    if model == "cause_specific":
        return js.cause_specific(f"{OUTCOME} ~ {terms}", d)
    formula = f"Surv(time, event) ~ {terms}"
    if model == "discrete":
        return js.discrete_hazard(formula, d, breaks=MONTHS)
    return js.cox(formula, d, varying={"x0": "log(t)"} if model == "varying" else None)


def every_row(fit, d):
    curves = fit.incidence(d, 1, YEARS) if hasattr(fit, "fits") else fit.survival(d, YEARS)
    return curves.upper[0]


def standardised(fit, d):
    cause = {"cause": 1} if hasattr(fit, "fits") else {}
    return fit.standardise(d, {"x1": [0, 1]}, **cause).difference(YEARS).upper[0]


def after(model, ask, d):
    call = partial(ask, d=d)
    call.prepare = lambda: (fitted(model, d),)  # a fit keeps what it has computed
    return call


CALLS = {
    "a plain Cox fit": lambda d: lambda: fitted("cox", d).coef,
    "its survival": partial(after, "cox", every_row),
    "its standardised difference": partial(after, "cox", standardised),
    "survival, with an effect in log(t)": partial(after, "varying", every_row),
    "cause-specific incidence": partial(after, "cause_specific", every_row),
    "cause-specific standardised difference": partial(after, "cause_specific", standardised),
    "discrete survival, 62 intervals": partial(after, "discrete", every_row),
    "discrete standardised difference": partial(after, "discrete", standardised),
}
WORKLOADS = {
    "curves": Workload(
        "Every row at 4 times, with errors: 200,000 × 20",
        partial(patients, 200_000),
        CALLS,
        unchecked=(*CALLS,),
    )
}
