"""Give types to the columns of tables that have none: text files and spreadsheets."""

from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import reduce
from operator import and_
from typing import Any, NamedTuple, Protocol

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from jaxsurv.data.files.cells import Cells, from_arrow
from jaxsurv.data.files.evidence import Evidence, Examined, decide
from jaxsurv.data.files.options import TextOptions, distinct_names
from jaxsurv.data.files.spellings import check_codes, check_labels
from jaxsurv.data.hosts import from_everyone

_MOST_CODES = 50_000  # decimals with more distinct values are measurements


class TextTable(Protocol):
    name: str
    names: list[str]
    delimiter: str

    def blocks(self, columns: Sequence[str], work: Callable[[list[Any]], Any]) -> Iterator[Any]: ...


class _Part(NamedTuple):
    """One block of a column, converted as far as its own cells allow."""

    evidence: Evidence
    kind: str
    values: Any


def read_whole(table: TextTable, options: TextOptions, as_text: Collection[str]) -> pd.DataFrame:
    """Read a table in one pass, unless a column of numbers turns out to be text further down."""
    keys, missing = distinct_names(table.names), options.blanks()
    listed = options.text_among(table.names).union(as_text)
    as_text = {key for key, name in zip(keys, table.names, strict=True) if name in listed}

    def read(wanted: list[str], text: Collection[str]) -> dict[str, list[_Part]]:
        def convert(block: list[Any]) -> list[_Part]:
            pairs = zip(wanted, block, strict=True)
            return [_part(cells, missing, key in text) for key, cells in pairs]

        blocks = list(table.blocks(wanted, convert))
        return {key: [block[at] for block in blocks] for at, key in enumerate(wanted)}

    parts = read(keys, as_text)
    found = {key: _together(part.evidence for part in parts[key]) for key in keys}
    examined = Examined("", table.delimiter, found)
    kinds = settle([table], [examined], keys, options, as_text)
    worded = [key for key in keys if kinds[key] in ("text", "boolean")]
    if misread := [key for key in worded if any(part.kind != "text" for part in parts[key])]:
        parts |= read(misread, misread)
    with ThreadPoolExecutor(pa.cpu_count()) as pool:
        series = pool.map(lambda key: _joined(parts.pop(key), kinds[key], missing), keys)
        columns = dict(zip(keys, series, strict=True))
    names = {
        key: name
        for key, name in zip(keys, table.names, strict=True)
        if not name.startswith("unnamed_") or columns[key].notna().any()
    }
    frame = pd.DataFrame({key: columns[key] for key in names}, copy=False)
    frame.columns = list(names.values())
    return frame


def _part(text: Any, missing: Collection[str], as_text: bool) -> _Part:
    cells = Cells(text, missing)
    evidence = cells.examine(as_text)
    marks = evidence.marks()
    if evidence.whole or len(marks) == 1:
        kind = "whole" if evidence.whole else marks.pop()
        numbers = cells.convert(kind)
        if numbers.null_count < len(numbers):
            return _Part(evidence, kind, numbers)
    return _Part(evidence, "text", cells.convert("text"))


def _joined(parts: list[_Part], kind: str, missing: Collection[str]) -> pd.Series:
    chunks = []
    for part in parts or [_Part(Evidence(), "text", pa.array([], pa.string()))]:
        if part.kind == kind:
            chunks.append(part.values)
        elif part.kind == "text":
            chunks.append(Cells(part.values, missing).convert(kind))
        else:
            chunks.append(part.values.cast(pa.float64(), safe=False))
    return from_arrow(pa.chunked_array(chunks))


def _together(blocks: Iterable[Evidence]) -> Evidence:
    return reduce(and_, blocks, Evidence())


def examine(
    table: TextTable, columns: Sequence[str], options: TextOptions, as_text: Collection[str]
) -> Examined:
    """Gather the evidence on those of the `columns` that a table has, and keep no rows."""
    found = {name: Evidence() for name in columns if name in table.names}
    held, missing = list(found), options.blanks()

    def look(block: list[Any]) -> list[Evidence]:
        pairs = zip(held, block, strict=True)
        return [Cells(cells, missing).examine(name in as_text) for name, cells in pairs]

    for block in table.blocks(held, look) if held else ():
        for name, evidence in zip(held, block, strict=True):
            found[name] &= evidence
    return Examined(table.name, table.delimiter, found)


def settle(
    tables: Sequence[TextTable],
    examined: Sequence[Examined],
    columns: Sequence[str],
    options: TextOptions,
    as_text: Collection[str],
    distributed: bool = False,
) -> dict[str, str]:
    """Give each column's kind, and raise or warn of doubtful spellings.

    The `tables` are this process's, and the evidence is that of all processes.
    """
    kinds, padded = {}, {}
    for name in columns:
        holders = [file for file in examined if name in file.columns]
        kind = kinds[name] = "text" if name in as_text else decide(name, holders, options.decimal)
        evidence = _together(file.columns[name] for file in holders)
        if kind == "text" and evidence.labels is not None:
            check_labels(name, evidence.labels.to_pylist(), options)
        elif kind != "text" and evidence.zeros.may_merge():
            padded[name] = kind
    if padded:
        shares = from_everyone(
            lambda: [_spellings(t, padded, options) for t in tables], distributed
        )
        files = [file for share in shares for file in share]
        for name, kind in padded.items():
            by_file = [file[name] for file in files if name in file]
            check_codes(name, by_file, "," if kind == "," else ".", options)
    return kinds


def _spellings(table: TextTable, kinds: dict[str, str], options: TextOptions) -> dict[str, Any]:
    """Give the distinct cells of numeric columns."""
    held = [name for name in distinct_names(table.names) if name in kinds]
    parts: dict[str, list[Any]] = {name: [pa.array([], pa.string())] for name in held}

    def look(block: list[Any]) -> list[Any]:
        return [Cells(cells, options.blanks()).distinct() for cells in block]

    for block in table.blocks(held, look) if held else ():
        for name, distinct in zip(held, block, strict=True):
            if kinds[name] == "whole":
                parts[name].append(distinct)
            elif len(parts[name][0]) < _MOST_CODES:
                parts[name] = [pc.unique(pa.chunked_array([*parts[name], distinct]))]
    return {name: pc.unique(pa.chunked_array(parts[name])) for name in held}
