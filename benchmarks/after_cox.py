"""Exact ties, time-varying effects, and each step after a fit beside the fit itself."""

from functools import partial

import numpy as np

from benchmarks import tables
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


SIZES = (200_000, 2_000_000)
LABELS = {(name, rows): f"{name}, {rows:,} rows" for name in ("the fit", *STEPS) for rows in SIZES}


def step(name, rows, d):
    from jaxsurv import cox

    d = d[:rows]
    if name not in STEPS:
        return ours_from_frame(d)
    call = partial(STEPS[name], d=d)
    # A fresh fit each time, since a fit keeps what it has computed.
    call.prepare = lambda: (cox(formula(d), d),)
    return call


def growth_table(records):
    if any("warm" not in record for record in records):
        return tables.table(records)
    lines = [
        "| | First call (s) | Warm (s) | Warm ÷ the fit | Growth |",
        "|---|--:|--:|--:|--:|",
    ]
    for name, *pair in zip(("the fit", *STEPS), records[::2], records[1::2], strict=True):
        first, warm = (np.array([record[key] for record in pair]) for key in ("first", "warm"))
        shares = warm / [record["warm"] for record in records[:2]]
        cells = (" / ".join(f"{v:.3g}" for v in values) for values in (first, warm, shares))
        lines.append(f"| {name} | {' | '.join(cells)} | {warm[1] / warm[0]:.1f} |")
    return "\n".join(lines) + "\n"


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
        run_once_above=60,
    ),
    "after-cox": Workload(
        "After a fit: 200,000 / 2,000,000 × 20",
        partial(cohort, max(SIZES), 20),
        {label: partial(step, *key) for key, label in LABELS.items()},
        unchecked=(*LABELS.values(),),
        one_process=True,
        calls_per_turn=3,
        fewest_rounds=5,
        table=growth_table,
    ),
}
