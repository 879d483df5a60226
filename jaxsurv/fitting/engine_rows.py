"""Hand a cohort's rows to the engine, from memory or from a scan."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from jaxsurv.data.cohort import Cohort
from jaxsurv.data.sample import Sample
from jaxsurv.data.tables.sparse import SparseColumns
from jaxsurv.engine.design import as_given
from jaxsurv.engine.devices import Choice, holding, running_on
from jaxsurv.engine.protocols import Rows, Units
from jaxsurv.engine.rows import MemoryRows
from jaxsurv.engine.runtime.spill import spilling
from jaxsurv.engine.scanned import ScannedRows


def device_for(x: Any, device: Choice, rows: int) -> tuple[Choice, float]:
    """Give the device that is asked for, or that holds the design already, and the design's size.

    SciPy multiplies sparse columns on the host, so those count for nothing.
    """
    cells = 0 if isinstance(x, SparseColumns) else rows * (x.shape[1] + 1)
    return holding(as_given(x)) if device is None else device, cells


@contextmanager
def running_for(cohort: Cohort, device: Choice) -> Iterator[None]:
    with running_on(*device_for(cohort.matrix, device, cohort.rows_at_once)), spilling():
        yield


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
