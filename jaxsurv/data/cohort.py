"""A regression model's input, whether it is in memory or scanned."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from jaxsurv.data.clusters import ready_for_sandwich
from jaxsurv.data.formula.design_spec import DesignSpec
from jaxsurv.data.frailties import FrailtyTerm
from jaxsurv.data.inputs import Inputs, evaluated, gather
from jaxsurv.data.outcome.surv import refuse_empty_intervals
from jaxsurv.data.sample import Sample, make_design, make_sample
from jaxsurv.data.scan.source import Scan
from jaxsurv.data.scan.stream import Stream
from jaxsurv.data.scan.survey import survey
from jaxsurv.data.tables.columns import Columns
from jaxsurv.data.tables.groups import Groups

Result = TypeVar("Result")


def add(left: Any, right: Any) -> Any:
    """Add numbers, arrays, or nested sequences of them."""
    if isinstance(left, list | tuple):
        return [add(a, b) for a, b in zip(left, right, strict=True)]
    with np.errstate(invalid="ignore", over="ignore"):
        return left + right


@dataclass(frozen=True)
class Cohort:
    """For a scan, `sample` has a row per distinct stratum, time and event, and `x` is examples."""

    rows: Inputs
    sample: Sample
    design: DesignSpec
    matrix: Columns | np.ndarray
    stream: Stream | None = None
    moved: tuple[pd.Index, np.ndarray] | None = None  # times that merge, and where they go
    robust: bool = False
    frailties: tuple[FrailtyTerm, ...] = ()

    @property
    def x(self) -> np.ndarray:
        """Give the design as one array, and keep that in place of its separate columns."""
        object.__setattr__(self, "matrix", whole := self.matrix[:])
        return whole

    @property
    def rows_at_once(self) -> int:
        if self.stream is None:
            return len(self.matrix)
        return min(self.sample.n, self.stream.scan._block_rows)

    def parts(self) -> Iterator[tuple[Sample, Columns | np.ndarray]]:
        """Yield this process's blocks, coded as the whole is."""
        if self.stream is None:
            return iter([(self.sample, self.x)])
        return self.stream.blocks(lambda chosen: self._encode(evaluated(chosen)))

    @property
    def examples(self) -> Sample:
        """The rows of `x`, which for a scan are only some."""
        return self.sample if self.stream is None else self._encode(self.rows)[0]

    def total(self, work: Callable[[Sample], Result]) -> Result:
        """Add up `work` over the blocks of every process."""
        return self.combine(lambda: (work(part) for part, _ in self.parts()))

    def combine(
        self, results: Callable[[], Iterator[Result]], join: Callable[[Any, Any], Any] = add
    ) -> Result:
        def here() -> list[Result]:
            found = results()
            return [reduce(join, found, first) for first in found]

        shares = [here()] if self.stream is None else self.stream.everywhere(here)
        return reduce(join, (result for share in shares for result in share))

    def _encode(self, rows: Inputs) -> tuple[Sample, Columns]:
        part, whole = make_sample(rows, merge_times=False), self.sample
        start, stop = None, self._merged(part.stop)
        if part.start is not None:
            start = self._merged(part.start)
            refuse_empty_intervals(start, stop, rows.outcome.names, rows.labels)
        groups: Any = {
            name: _recoded(getattr(part, name), getattr(whole, name))
            for name in ("strata", "cluster", "censoring", "causes")
        }
        recoded = replace(part, start=start, stop=stop, **groups)
        if whole.causes is not None:  # the whole may count only some of them
            counted = np.unique(whole.causes.codes[whole.event])
            recoded = replace(recoded, event=np.isin(recoded.kinds_of_event.codes, counted))
        return recoded, self.design.columns(rows.cells, rows.labels)

    def _merged(self, times: np.ndarray) -> np.ndarray:
        if self.moved is None or not len(self.moved[1]):
            return times
        position = self.moved[0].get_indexer(times)
        return np.where(position >= 0, self.moved[1][position], times)


def _recoded(part: Groups | None, whole: Groups | None) -> Groups | None:
    if part is None or whole is None:
        return None
    # The code -1, of a censored row among causes, stays as it is.
    return Groups(np.r_[whole.levels.get_indexer(part.levels), -1][part.codes], whole.levels)


def load(
    formula: Any,
    data: Any,
    keywords: Mapping[str, Any],
    merge_times: bool,
    robust: bool | None = None,
    wide: bool = False,
    events: Callable[[Sample], Sample] | None = None,
    **options: Any,
) -> Cohort:
    """Read and check a model's input; `options` are those of `gather`.

    `events` may choose among several kinds of event.
    """
    if isinstance(data, Scan):
        passed = {name: own for name, own in options.items() if name not in ("grouped", "frailty")}
        stream = Stream(formula, data, keywords, **passed)
        rows, sample, design, examples, moved = survey(stream, merge_times)
        sample = sample if events is None else events(sample)
        return Cohort(rows, sample, design, examples[:], stream, moved)
    rows = gather(formula, data, keywords, **options)
    sample = make_sample(rows, merge_times).for_variance(robust).with_covariates(rows)
    sample.require_events()
    sample = sample if events is None else events(sample)
    design, matrix = make_design(rows, sample, wide)
    if robust or sample.cluster is not None or (robust is None and sample.weights is not None):
        sample = ready_for_sandwich(sample, design.names, matrix)
    return Cohort(rows, sample, design, matrix)
