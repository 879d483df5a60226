"""Hand a cohort's rows to the engine, from memory or from a scan."""

from collections.abc import Callable, Iterator
from typing import Any

from jaxsurv.data.cohort import Cohort
from jaxsurv.data.sample import Sample
from jaxsurv.engine.protocols import Rows, Units
from jaxsurv.engine.rows import MemoryRows
from jaxsurv.engine.scanned import ScannedRows


def units_of(sample: Sample) -> Units:
    return Units(len(sample.stop), sample.weights, sample.counts, *sample.clustering)


def rows_of(cohort: Cohort, build: Callable[[Sample, Any], MemoryRows]) -> Rows:
    """Build the rows once or, for a scan, for each part as it is read."""
    if cohort.stream is None:
        return build(cohort.sample, cohort.matrix)
    return scanned_rows(cohort, lambda: (build(part, x[:]) for part, x in cohort.parts()))


def scanned_rows(cohort: Cohort, read: Callable[[], Iterator[MemoryRows]]) -> ScannedRows:
    assert cohort.stream is not None
    return ScannedRows(read, cohort.combine, cohort.stream.scan._spill)
