"""A regression model's input, whether it is in memory or scanned."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from jaxsurv.data import round_off
from jaxsurv.data.columns import Columns, kind_of, numbers
from jaxsurv.data.design import Design, build_design
from jaxsurv.data.groups import Groups
from jaxsurv.data.row_by_row import first_dependent, refuse_dependent
from jaxsurv.data.rows import Rows, evaluate, gather
from jaxsurv.data.sample import Sample, for_new_rows, make_design, make_sample, merged_note
from jaxsurv.data.scan import Scan
from jaxsurv.data.stream import Stream
from jaxsurv.data.surv import refuse_empty_intervals
from jaxsurv.errors import DataError

Result = TypeVar("Result")
_EXAMPLE_ROWS = 512
_MOST_DISTINCT = 5_000_000


def add(left: Any, right: Any) -> Any:
    """Add numbers, arrays, or nested sequences of them."""
    if isinstance(left, list | tuple):
        return [add(a, b) for a, b in zip(left, right, strict=True)]
    with np.errstate(invalid="ignore", over="ignore"):
        return left + right


@dataclass(frozen=True)
class Cohort:
    """For a scan, `sample` has a row per distinct stratum, time and event, and `x` is examples."""

    rows: Rows
    sample: Sample
    design: Design
    matrix: Columns | np.ndarray
    stream: Stream | None = None
    moved: tuple[pd.Index, np.ndarray] | None = None  # times that merge, and where they go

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

    def parts(self) -> Iterator[tuple[Sample, np.ndarray]]:
        """Yield this process's blocks, coded as the whole is."""
        if self.stream is None:
            return iter([(self.sample, self.x)])
        return self.stream.blocks(self._encode)

    def total(self, work: Callable[[Sample, np.ndarray], Result]) -> Result:
        """Add up `work` over the blocks of every process."""
        return self.combine(lambda: (work(*part) for part in self.parts()))

    def combine(
        self, results: Callable[[], Iterator[Result]], join: Callable[[Any, Any], Any] = add
    ) -> Result:
        def here() -> list[Result]:
            found = results()
            return [reduce(join, found, first) for first in found]

        shares = [here()] if self.stream is None else self.stream.everywhere(here)
        return reduce(join, (result for share in shares for result in share))

    def _encode(self, rows: Rows) -> tuple[Sample, np.ndarray]:
        part, whole = make_sample(rows, merge_times=False), self.sample
        start, stop = None, self._merged(part.stop)
        if part.start is not None:
            start = self._merged(part.start)
            refuse_empty_intervals(start, stop, rows.outcome.names, rows.labels)
        strata, cluster = _recoded(part.strata, whole.strata), _recoded(part.cluster, whole.cluster)
        recoded = replace(part, start=start, stop=stop, strata=strata, cluster=cluster)
        return recoded, self.design.encode(rows.frame, rows.labels)

    def _merged(self, times: np.ndarray) -> np.ndarray:
        if self.moved is None or not len(self.moved[1]):
            return times
        position = self.moved[0].get_indexer(times)
        return np.where(position >= 0, self.moved[1][position], times)


def _recoded(part: Groups | None, whole: Groups | None) -> Groups | None:
    if part is None or whole is None:
        return None
    return Groups(whole.levels.get_indexer(part.levels)[part.codes], whole.levels)


def load(
    formula: Any, data: Any, keywords: Mapping[str, Any], merge_times: bool, **options: Any
) -> Cohort:
    """Read and check a model's input; `options` are those of `gather`."""
    if isinstance(data, Scan):
        return _survey(Stream(formula, data, keywords, options.get("in_time", False)), merge_times)
    rows = gather(formula, data, keywords, **options)
    sample = make_sample(rows, merge_times)
    sample.require_events()
    return Cohort(rows, sample, *make_design(rows, sample))


def _survey(stream: Stream, merge_times: bool) -> Cohort:
    """Settle the times, levels and transforms over the whole scan, in one pass."""
    factors = list(dict.fromkeys(factor for term in stream.formula.terms for factor in term))
    examples: list[pd.DataFrame] = []

    def tables(rows: Rows) -> dict[Any, pd.DataFrame]:
        part, frame = make_sample(rows, merge_times=False), rows.frame
        refuse_dependent(first_dependent(stream.formula.expressions(), frame, stream.context))
        if len(examples) < 64:
            examples.append(frame.iloc[:: max(len(frame) // _EXAMPLE_ROWS, 1)].copy())
        strata = {
            f"stratum {n}": v.array for n, v in enumerate(rows.extras.get("strata", {}).values())
        }
        offset = 0.0 if part.offset is None else part.offset * part.mass
        sums = {"#count": part.row_counts, "#mass": part.mass, "#offset": offset}
        found: dict[Any, pd.DataFrame] = {
            "exits": pd.DataFrame(strata | {"time": part.stop, "event": part.event} | sums)
        }
        if part.start is not None:
            found["entries"] = pd.DataFrame(
                strata | {"time": part.start, "#count": part.row_counts}
            )
        if part.cluster is not None:
            found["clusters"] = pd.DataFrame({"cluster": part.cluster.levels, "#count": 1})
        for factor in factors:
            if not factor.learns(stream.context):  # check here, where the file and row are known
                values = evaluate(factor, frame, stream.context, rows.labels)
                if kind_of(values) == "number":
                    numbers(values, factor.label, rows.labels)
            names = list(dict.fromkeys(name for name in factor.names()[0] if name in frame))
            if factor.learns(stream.context) or any(
                kind_of(frame[name]) == "label" for name in names
            ):
                found[factor] = frame[names].assign(**{"#count": part.row_counts})
        return found

    found = stream.survey(tables)
    shares = [frame for share in stream.everywhere(lambda: examples) for frame in share]
    example = pd.concat(
        [
            frame.astype({n: object for n in frame if kind_of(frame[n]) == "label"})
            for frame in shares
        ],
        ignore_index=True,
    )
    rows = gather(
        stream.text, example, stream.keywords, in_time=stream.in_time, scope=stream.context
    )
    sample, moved = _summary(stream, rows, found, merge_times)
    sample.require_events()
    design = _whole_design(rows, {factor: found[factor] for factor in factors if factor in found})
    return Cohort(rows, sample, design, design.encode(rows.frame, rows.labels), stream, moved)


def _summary(
    stream: Stream, rows: Rows, found: Mapping[Any, pd.DataFrame], merge_times: bool
) -> tuple[Sample, tuple[pd.Index, np.ndarray]]:
    exits, example = found["exits"], make_sample(rows, merge_times=False)
    both = pd.concat([exits, found["entries"]], ignore_index=True) if "entries" in found else exits
    given, size = both["time"].to_numpy(), len(exits)
    times, merged = round_off.merge_times(given) if merge_times else (given, 0)
    moving, where = np.unique(given[times != given], return_index=True)
    names = list(rows.extras.get("strata", {}))
    strata = (
        Groups.of({name: both[f"stratum {n}"] for n, name in enumerate(names)}) if names else None
    )
    codes, start = np.zeros(len(both), int) if strata is None else strata.codes, None
    if "entries" in found:
        start = pd.Series(times[size:]).groupby(codes[size:]).min().to_numpy()[codes[:size]]
    cluster = None
    if example.cluster is not None:
        cluster = Groups.of({str(example.cluster.levels.name): found["clusters"]["cluster"]})
    counts, mass = exits["#count"].to_numpy(float), exits["#mass"].to_numpy(float)
    sample = replace(
        example,
        start=start,
        stop=times[:size],
        event=exits["event"].to_numpy(bool),
        counts=counts,
        weights=None if example.weights is None else mass / counts,
        offset=None if example.offset is None else exits["#offset"].to_numpy() / mass,
        strata=None if strata is None else Groups(codes[:size], strata.levels),
        cluster=cluster,
        index=pd.RangeIndex(size),
        kept=np.ones(size, bool),
        n_dropped=stream.n_dropped,
        notes=(*stream.notes, *merged_note(merged)),
        scanned=True,
    )
    return sample, (pd.Index(moving), times[times != given][where])


def _whole_design(rows: Rows, tallies: Mapping[Any, pd.DataFrame]) -> Design:
    """Build the design on rows that show every level, with each transform learnt from its tally."""
    state: dict[str, Any] = {}
    levels: dict[str, Any] = {}
    shown = [rows.frame]
    for factor, tally in tallies.items():
        if len(tally) > _MOST_DISTINCT:
            raise DataError(
                f"`{factor.text}` would need all {len(tally):,} distinct values of a scan. "
                "Round the variable, or write the constants out, as in `I((age - 60) / 10)`."
            )
        values, counts = tally.drop(columns="#count"), tally["#count"].to_numpy(float)
        if factor.column_name is None and not factor.is_factor:
            spec = build_design([(factor,)], values, rows.context, values.index, counts)[0].spec
            state |= spec.transform_state
        if (
            factor.is_factor
            or factor.column_name
            or any(kind_of(v) == "label" for _, v in values.items())
        ):
            shown.append(
                rows.frame.iloc[np.zeros(len(values), int)].reset_index(drop=True).assign(**values)
            )
            levels |= {
                n: v.dtype for n, v in values.items() if isinstance(v.dtype, pd.CategoricalDtype)
            }
    frame = pd.concat(
        [part.astype(dict.fromkeys(levels, object)) for part in shown], ignore_index=True
    ).astype(levels)
    design = build_design(rows.terms, frame, rows.context, frame.index, state=state)[0]
    return for_new_rows(design, rows)
