"""Building a cohort: splitting follow-up, joining measurements, and rates."""

import numpy as np
import pandas as pd

from benchmarks.cohorts import cohort
from benchmarks.harness import R, Workload

ROWS = 2_000_000
PIECES = "c(nrow(fit), sum(fit$event), sum(fit$tstart * fit${}))"


def patients():
    d = cohort(ROWS, 2, strata=18).assign(id=np.arange(ROWS))
    # One measurement for each patient on average, in no order.
    rng = np.random.default_rng(0)
    return d.assign(whose=rng.integers(ROWS, size=ROWS), day=rng.random(ROWS) * 1000 - 100)


def our_split(d):
    from jaxsurv import split

    def call():
        rows = split("Surv(time, event)", d, [365, 730, 1095, 1460])
        return len(rows), rows.event.sum(), (rows.start * rows.x1).sum()

    return call


def our_join(d):
    from jaxsurv import time_updated

    people, labs = (
        d[["id", "time", "event"]],
        pd.DataFrame({"id": d.whose, "day": d.day, "x1": d.x1}),
    )

    def call():
        rows = time_updated("Surv(time, event)", people, labs, subject="id", at="day")
        return len(rows), rows.event.sum(), (rows.start * rows.x1).sum()

    return call


def our_rates(d):
    from jaxsurv import rates

    return lambda: rates("Surv(time, event) ~ stratum", d).rate


TMERGE = (
    "tmerge(tmerge(people, people, id, event = event(time, died)), labs, id, x1 = tdc(day, x1))"
)
TABLES = """
    people <- data.frame(id = d$id, time = d$time, died = d$event)
    labs <- data.frame(id = d$whose, day = d$day, x1 = d$x1)
"""
WORKLOADS = {
    "split": Workload(
        "Splitting follow-up at four times: 2,000,000 patients",
        patients,
        {
            "jaxsurv": our_split,
            "R survSplit": R(
                "survSplit(Surv(time, event) ~ ., d, cut = 365 * 1:4)", PIECES.format("x1")
            ),
        },
        1e-8,
    ),
    "time-updated": Workload(
        "Joining 2,000,000 measurements to 2,000,000 patients",
        patients,
        {
            "jaxsurv": our_join,
            "R tmerge": R(
                TMERGE,
                PIECES.format("x1, na.rm = TRUE"),
                TABLES,
            ),
        },
        1e-8,
    ),
    "rates": Workload(
        "Rates: 2,000,000 rows, 18 groups",
        patients,
        {
            "jaxsurv": our_rates,
            "R pyears": R(
                "pyears(Surv(time, event) ~ stratum, d, scale = 1)", "fit$event / fit$pyears"
            ),
        },
        1e-8,
    ),
}
