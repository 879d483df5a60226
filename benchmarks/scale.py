"""Scans of large files, whole processes, and small cohorts."""

import os
import subprocess
import sys
from functools import partial

import numpy as np

from benchmarks.cohorts import cohort, formula
from benchmarks.cox import coxstream, ours_from_arrays
from benchmarks.harness import Workload
from benchmarks.worker import takes_path

COLUMNS = [f"x{column}" for column in range(20)]
FORMULA = f"Surv(time, event) ~ {' + '.join(COLUMNS)}"
SORT = "the sort that coxstream needs (pyarrow, in memory)"


def in_parts(millions):
    return (cohort(500_000, 20, part=part) for part in range(2 * millions))


@takes_path
def our_scan(path):
    from jaxsurv import cox, scan

    def call():
        fit = cox(FORMULA, scan(path))
        return np.r_[fit.coef, fit.se]

    return call


@takes_path
def sort_file(path):
    import coxstream  # noqa: F401  (without it there is nothing to sort for)
    from pyarrow import parquet

    def call():
        ordered = parquet.read_table(path).sort_by([("time", "descending")])
        parquet.write_table(ordered, path.with_name("sorted.parquet"), compression="none")
        return 0

    return call


@takes_path
def coxstream_scan(path):
    from coxstream import CoxStream

    def call():
        fit = CoxStream().fit_parquet(
            str(path.with_name("sorted.parquet")), "time", "event", COLUMNS
        )
        return np.r_[fit.coef_, fit.standard_errors_]

    return call


def process(command, d, needs=None):
    """Time a whole process that reads a CSV file, prints its fit, and then a coefficient."""
    import shutil
    import tempfile

    if needs is not None and not (shutil.which(needs) if needs == "Rscript" else __import__(needs)):
        raise ImportError(name=needs)
    folder = tempfile.TemporaryDirectory()
    d.round(6).to_csv(f"{folder.name}/d.csv", index=False)

    def call():
        arguments = [part.replace("FORMULA", formula(d)) for part in command]
        environment = os.environ | {"XDG_CACHE_HOME": folder.name, "JAXSURV_NO_CACHE": "0"}
        output = subprocess.check_output(arguments, cwd=folder.name, env=environment, text=True)
        lines = output.splitlines()
        return float(lines[1].split(",")[1] if "--format" in command else lines[-1])

    return call


PYTHON = [sys.executable, "-c"]
PROCESSES = {
    "jaxsurv script (later calls find their kernels stored)": partial(
        process,
        [
            *PYTHON,
            "import jaxsurv as js; fit = js.cox('FORMULA', js.read('d.csv'));"
            "print(fit); print(fit.coef['x0'])",
        ],
    ),
    "jaxsurv command": partial(
        process, [sys.executable, "-m", "jaxsurv", "cox", "d.csv", "FORMULA", "--format", "csv"]
    ),
    "lifelines script": partial(
        process,
        [
            *PYTHON,
            "import pandas, lifelines; d = pandas.read_csv('d.csv');"
            "fit = lifelines.CoxPHFitter().fit(d, 'time', 'event');"
            "print(fit.summary); print(fit.params_['x0'])",
        ],
        needs="lifelines",
    ),
    "R script": partial(
        process,
        [
            "Rscript",
            "-e",
            "library(survival); fit <- coxph(FORMULA, read.csv('d.csv')); fit; cat(coef(fit)[1])",
        ],
        needs="Rscript",
    ),
}
WORKLOADS = {
    **{
        f"scan-{millions}m": Workload(
            f"From unsorted Parquet: {millions * 10**6:,} × 20",
            partial(in_parts, millions),
            {"jaxsurv": our_scan, SORT: sort_file, "coxstream, once sorted": coxstream_scan},
            unchecked=(SORT,),
        )
        for millions in (2, 20)
    },
    **{
        f"process-{name}": Workload(
            f"Whole process, from CSV: {n:,} × {p}",
            partial(cohort, n, p),
            PROCESSES,
            1e-3,
        )
        for name, n, p in (("small", 500, 5), ("200k", 200_000, 20))
    },
    **{
        f"cox-{n}": Workload(
            f"From arrays: {n:,} × 20",
            partial(cohort, n, 20),
            {"jaxsurv": ours_from_arrays, "coxstream": coxstream},
        )
        for n in (1_000, 10_000)
    },
}
