"""Reading a registry's CSV file, and fitting to it in blocks."""

from functools import partial

import numpy as np
import pandas as pd

from benchmarks.cohorts import cohort
from benchmarks.harness import Workload
from benchmarks.worker import takes_path

FORMULA = "Surv(time, event) ~ age + sex + stage + bmi + marker + region"


def registry(n):
    """Ten columns of whole numbers, decimals and labels, three of them with gaps."""
    random = np.random.default_rng(0)

    def with_gaps(values):
        return pd.Series(values).mask(random.random(n) < 0.08)

    return (
        cohort(n, 2)[["time", "event"]]
        .astype(int)
        .assign(
            id=10_000_000 + random.permutation(n),
            age=random.normal(65, 10, n).round(1),
            sex=random.choice(["male", "female"], n),
            stage=with_gaps(random.choice(["I", "II", "III", "IV"], n)),
            bmi=with_gaps(random.normal(27, 4, n).round(2)),
            marker=with_gaps(random.lognormal(size=n).round(6)),
            facility=random.integers(1, 3000, n),
            region=random.choice(["North East", "South", "West", "Midlands"], n),
        )
    )


def as_csv(path, sep=",", decimal="."):
    """Write the Parquet file as text, in parts, so that no contender starts with spare memory."""
    from pyarrow import parquet

    text = path.with_suffix(".csv")
    if not text.exists():
        for at, part in enumerate(parquet.ParquetFile(path).iter_batches()):
            part.to_pandas().to_csv(
                text, mode="a", header=not at, index=False, sep=sep, decimal=decimal
            )
    return text


def ours(file, sep, decimal):
    from jaxsurv import read

    return read(file)


def with_pandas(file, sep, decimal):
    return pd.read_csv(file, sep=sep, decimal=decimal)


def with_arrow(file, sep, decimal):
    from pyarrow import csv

    converting = csv.ConvertOptions(decimal_point=decimal)
    return csv.read_csv(file, None, csv.ParseOptions(delimiter=sep), converting).to_pandas()


def reading(reader, sep, decimal, path):
    file = as_csv(path, sep, decimal)

    def call():
        frame = reader(file, sep, decimal)
        return [len(frame), *frame[["id", "time", "bmi", "marker"]][-1000:].sum()]

    return call


def scanning(as_text, path):
    from jaxsurv import cox, scan

    file = as_csv(path) if as_text else path
    return lambda: cox(FORMULA, scan(file)).coef


READERS = {"jaxsurv": ours, "pandas": with_pandas, "pyarrow.csv, with no checks": with_arrow}
WORKLOADS = {
    f"read-{name}": Workload(
        f"Read a CSV file: {n:,} × 10{style}",
        partial(registry, n),
        {label: takes_path(partial(reading, read, *marks)) for label, read in READERS.items()},
        1e-12,
    )
    for name, n, style, marks in (
        ("2m", 2_000_000, "", ",."),
        ("european", 2_000_000, ", with semicolons and decimal commas", ";,"),
        ("small", 500, "", ",."),
    )
}
WORKLOADS["scan-csv"] = Workload(
    "Cox, from a scan of that table: 2,000,000 rows",
    partial(registry, 2_000_000),
    {
        "jaxsurv, from Parquet": takes_path(partial(scanning, False)),
        "jaxsurv, from CSV": takes_path(partial(scanning, True)),
    },
)
