"""Exact ties, time-varying effects, and each step after a fit beside the fit itself."""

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
    "standardised survival": lambda fit, d: len(fit.standardised_survival(d)),
    "smoothed hazard": lambda fit, d: len(fit.hazard(d[:2])),
    "deviance residuals": lambda fit, d: len(fit.residuals("deviance")),
    "dfbeta residuals": lambda fit, d: len(fit.residuals("dfbeta")),
    "scaled Schoenfeld residuals": lambda fit, d: len(fit.residuals("scaled-schoenfeld")),
    "test_ph": lambda fit, d: fit.test_ph().statistic["global"],
    "concordance": lambda fit, d: fit.concordance().estimate,
}


def step(action, d):
    from jaxsurv import cox

    call = partial(action, d=d)
    # A fresh fit each time, since a fit keeps what it has computed.
    call.prepare = lambda: (cox(formula(d), d),)
    return call


def after_fit(n):
    contenders = {"the fit": ours_from_frame} | {k: partial(step, v) for k, v in STEPS.items()}
    return Workload(
        f"After a fit: {n:,} × 20", partial(cohort, n, 20), contenders, unchecked=(*STEPS,)
    )


SLOWER = {
    "exact-marginal ties": partial(ours_from_frame, ties="exact-marginal"),
    "one effect in three steps": partial(ours_from_frame, varying={"x0": [365, 730]}),
    "one effect as a spline in time": partial(ours_from_frame, varying={"x0": "ns(t, df=3)"}),
}
WORKLOADS = {
    "cox-exact": Workload(
        "Exact-discrete ties: 20,000 × 20, daily ties",
        partial(cohort, 20_000, 20),
        {
            "jaxsurv": partial(ours_from_frame, ties="exact-discrete"),
            "R coxph": R('coxph(f, d, ties = "exact")', R_ANSWER, R_SETUP),
        },
    ),
    "cox-variants": Workload(
        "Other Cox likelihoods: 200,000 × 20, daily ties",
        partial(cohort, 200_000, 20),
        {"Efron ties": ours_from_frame} | SLOWER,
        unchecked=(*SLOWER,),
    ),
    "after-200k": after_fit(200_000),
    "after-2m": after_fit(2_000_000),
}
