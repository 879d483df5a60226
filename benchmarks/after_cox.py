"""Exact ties, time-varying effects, and each step after a fit."""

from functools import partial

from benchmarks.cohorts import R_SETUP, cohort, formula
from benchmarks.cox import R_ANSWER, ours_from_frame
from benchmarks.harness import R, Workload

YEARS = [365, 730, 1095]
STEPS = {
    "baseline": lambda fit, d: fit.baseline().survival.iloc[-1],
    "Kalbfleisch-Prentice baseline": lambda fit, d: len(fit.baseline("kalbfleisch-prentice")),
    "survival of every row at 3 times": lambda fit, d: fit.survival(d, YEARS).upper[0],
    "median of every row": lambda fit, d: len(fit.median_survival(d)),
    "standardised survival": lambda fit, d: len(fit.standardise(d).survival()),
    "risk difference at 10 times": lambda fit, d: (
        fit.standardise(d, {"x1": [0, 1]}).difference(range(150, 1501, 150)).se[0]
    ),
    "smoothed hazard": lambda fit, d: len(fit.hazard(d[:2])),
    "deviance residuals": lambda fit, d: len(fit.residuals("deviance")),
    "dfbeta residuals": lambda fit, d: len(fit.residuals("dfbeta")),
    "scaled Schoenfeld residuals": lambda fit, d: len(fit.residuals("scaled-schoenfeld")),
    "test_ph": lambda fit, d: fit.test_ph().statistic["global"],
    "concordance": lambda fit, d: fit.concordance().estimate,
}


def step(name, d):
    from jaxsurv import cox

    call = partial(STEPS[name], d=d)
    # A fresh fit each time, since a fit keeps what it has computed.
    call.prepare = lambda: (cox(formula(d), d),)
    return call


SLOWER = {
    "exact-marginal ties": partial(ours_from_frame, ties="exact-marginal"),
    "one effect in three steps": partial(ours_from_frame, varying={"x0": [365, 730]}),
    "one effect as a spline in time": partial(ours_from_frame, varying={"x0": "ns(t, df=3)"}),
}
WORKLOADS = {
    "cox-exact": Workload(
        "Exact-discrete ties: 20,000 × 20",
        partial(cohort, 20_000, 20),
        {
            "jaxsurv": partial(ours_from_frame, ties="exact-discrete"),
            "R coxph": R('coxph(f, d, ties = "exact")', R_ANSWER, R_SETUP),
        },
    ),
    "cox-variants": Workload(
        "Other likelihoods: 200,000 × 20",
        partial(cohort, 200_000, 20),
        SLOWER,
        unchecked=(*SLOWER,),
    ),
    "after-cox": Workload(
        "After a Cox fit: 1,000,000 × 20",
        partial(cohort, 1_000_000, 20),
        {name: partial(step, name) for name in STEPS},
        unchecked=(*STEPS,),
        one_process=True,
    ),
}
