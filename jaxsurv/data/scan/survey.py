"""Summarise a scan before a model reads it: its times, levels and a few example rows."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxsurv.data.formula import coding
from jaxsurv.data.formula.design_spec import DesignSpec, build_design, factors_of
from jaxsurv.data.formula.evaluation import first_dependent, values_of
from jaxsurv.data.formula.expressions import Expression
from jaxsurv.data.formula.row_by_row import refuse_dependent
from jaxsurv.data.inputs import Inputs, Selection, evaluated, select
from jaxsurv.data.sample import Entries, Sample, make_sample, merged_note
from jaxsurv.data.scan.learning import learn
from jaxsurv.data.scan.source import Scan
from jaxsurv.data.scan.stream import Stream
from jaxsurv.data.tables import round_off
from jaxsurv.data.tables.columns import Columns, StoredAsText, categories, kind_of
from jaxsurv.data.tables.groups import Groups
from jaxsurv.errors import DataError, quietly, warn

_EXAMPLE_ROWS = 512
_GROUPS = ("strata", "censoring")
Moved = tuple[pd.Index, np.ndarray]  # times that merge, and where they go


def _checked(stream: Stream, chosen: Selection) -> Inputs:
    refuse_dependent(first_dependent(stream.expressions, chosen.cells, stream.context))
    return evaluated(chosen)


def survey(stream: Stream, merge_times: bool) -> tuple[Inputs, Sample, DesignSpec, Columns, Moved]:
    """Give example rows, a row for each distinct exit, and the design with its examples."""
    learn(stream)
    examples: list[pd.DataFrame] = []

    def tables(chosen: Selection) -> dict[Any, pd.DataFrame]:
        rows = _checked(stream, chosen)
        if len(examples) < 64:
            examples.append(rows.frame.iloc[:: max(len(rows.cells) // _EXAMPLE_ROWS, 1)].copy())
        part = make_sample(rows, merge_times=False)
        found = _outcome_tables(rows, part)
        for factor in factors_of(rows.terms):  # checked here, where the file and row are known
            values = values_of(factor, rows.cells, rows.context)
            if coding.is_labels(values := coding.shaped(values, factor, rows.labels)):
                found[factor] = pd.DataFrame({"level": values.array, "#count": part.row_counts})
        return found

    found = stream.tally(tables)
    shares = [frame for share in stream.everywhere(lambda: examples) for frame in share]
    example = pd.concat(
        [
            frame.astype({n: object for n in frame if kind_of(frame[n]) == "label"})
            for frame in shares
        ],
        ignore_index=True,
    )
    with quietly():  # the blocks have warned
        rows = _checked(stream, stream.select(example))
        rows.doubts = stream.doubts
        sample, moved = _summary(stream, rows, found, merge_times)
    sample.require_events()
    for doubt in rows.doubts:
        warn(doubt)
    coded = [factor for factor in factors_of(rows.terms) if factor in found]
    levels = {factor.label: _levels(stream, factor, found[factor]) for factor in coded}
    whole = (levels, sample.n)
    return rows, sample, *build_design(rows.terms, rows.cells, rows.context, whole=whole), moved


def _outcome_tables(rows: Inputs, part: Sample) -> dict[Any, pd.DataFrame]:
    groups = {
        f"{key} {n}": values.array
        for key in _GROUPS
        for n, values in enumerate(rows.extras.get(key, {}).values())
    }
    offset = 0.0 if part.offset is None else part.offset * part.mass
    sums = {"#count": part.row_counts, "#mass": part.mass}
    ending: dict[str, Any] = {"time": part.stop, "event": part.event}
    if part.left is not None:
        ending["left"] = part.left
    if part.background is not None:
        ending["#expected"] = part.expected_events
    if part.causes is not None:  # whose codes differ between blocks
        levels = np.array([*map(repr, part.causes.levels.tolist()), ""], object)
        ending["cause"] = pd.Categorical.from_codes(part.causes.codes % len(levels), levels)
    found = {"exits": pd.DataFrame(groups | ending | sums | {"#offset": offset})}
    if part.causes is not None and len(part.causes.levels):
        found["causes"] = pd.DataFrame({"cause": part.causes.levels, "#count": 1})
    if part.start is not None:
        found["entries"] = pd.DataFrame(groups | {"time": part.start} | sums)
    if part.cluster is not None:
        found["clusters"] = pd.DataFrame({"cluster": part.cluster.levels, "#count": 1})
    return found


def _levels(stream: Stream, factor: Expression, tally: pd.DataFrame) -> pd.Index:
    values = categories(tally["level"], factor.label)
    if factor.column_name is not None and not isinstance(tally["level"].dtype, pd.CategoricalDtype):
        try:
            coding.refuse_numbers_as_text(values, factor.label, None, tally["#count"].to_numpy())
        except StoredAsText:
            stream.everywhere(lambda: stream.find_word(factor.label))
            raise
    return values.categories


def _summary(
    stream: Stream, rows: Inputs, found: Mapping[object, pd.DataFrame], merge_times: bool
) -> tuple[Sample, Moved]:
    exits, example = found["exits"], make_sample(rows, merge_times=False)
    both = pd.concat([exits, found["entries"]], ignore_index=True) if "entries" in found else exits
    given, size = both["time"].to_numpy(), len(exits)
    times, merged = round_off.merge_times(given) if merge_times else (given, 0)
    moving, where = np.unique(given[times != given], return_index=True)
    strata, censoring = (
        Groups.of({name: both[f"{key} {n}"] for n, name in enumerate(rows.extras[key])})
        if key in rows.extras
        else None
        for key in _GROUPS
    )
    codes, start = np.zeros(len(both), int) if strata is None else strata.codes, None
    entries = None
    if "entries" in found:
        first = pd.Series(times[size:]).groupby(codes[size:]).min().to_numpy()[codes]
        entering, weighing = found["entries"][["#count", "#mass"]].to_numpy(float).T
        within = None if censoring is None else censoring.codes[size:]
        start = first[:size]
        entries = Entries(first[size:], times[size:], codes[size:], entering, weighing, within)
    causes = None
    if "causes" in found:
        levels = Groups.of({"cause": found["causes"]["cause"]}).levels
        spelt = pd.Index(map(repr, levels.tolist()))
        causes = Groups(spelt.get_indexer(exits["cause"].astype(object)), levels)
    cluster = None
    if example.cluster is not None:
        cluster = Groups.of({str(example.cluster.levels.name): found["clusters"]["cluster"]})
    counts, mass = exits["#count"].to_numpy(float), exits["#mass"].to_numpy(float)
    background = None
    if example.background is not None:  # the rates that expect as many events of these rows
        exposure = counts * (times[:size] - (0 if start is None else start))
        background = exits["#expected"].to_numpy() / np.where(exposure > 0, exposure, 1)
    sample = replace(
        example,
        start=start,
        stop=times[:size],
        event=exits["event"].to_numpy(bool),
        left=None if example.left is None else exits["left"].to_numpy(float),
        background=background,
        counts=counts,
        weights=None if example.weights is None else mass / counts,
        offset=None if example.offset is None else exits["#offset"].to_numpy() / mass,
        strata=None if strata is None else Groups(codes[:size], strata.levels),
        censoring=None if censoring is None else Groups(censoring.codes[:size], censoring.levels),
        causes=causes,
        cluster=cluster,
        index=pd.RangeIndex(size),
        kept=np.ones(size, bool),
        n_dropped=stream.n_dropped,
        notes=(*stream.notes, *merged_note(merged)),
        scanned=True,
        entries=entries,
    )
    return sample, (pd.Index(moving), times[times != given][where])


def collapse(text: object, scan: Scan, keywords: Mapping[str, object]) -> tuple[Inputs, Stream]:
    """Reduce a scan to its distinct rows, with how often each occurs as its count."""
    stream = Stream(text, scan, keywords)
    for key in ("weights", "cluster"):
        if keywords.get(key) is not None or stream.formula.specials.get(key):
            raise DataError(
                f"This estimator cannot take `{key}` from a scan. Load the columns with `read`."
            )
    learn(stream)

    def counted(chosen: Selection) -> dict[str, pd.DataFrame]:
        with quietly():  # the distinct rows will warn
            rows = _checked(stream, chosen)
            for factor in factors_of(rows.terms):
                rows.column(factor)
        columns = dict(enumerate(map(rows.cells.array, stream.columns)))
        counts = 1.0 if rows.counts is None else rows.counts
        return {"rows": pd.DataFrame(columns | {"#count": counts})}

    table = stream.tally(counted)["rows"]
    counts = table.pop("#count").to_numpy()
    table.columns = stream.columns
    rows = _checked(
        stream, select(text, table, {**keywords, "counts": counts}, context=stream.context)
    )
    rows.doubt(stream.doubts)
    return rows, stream
