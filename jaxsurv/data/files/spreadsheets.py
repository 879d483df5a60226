"""Read a sheet of an Excel or OpenDocument workbook."""

import datetime
import re
import zipfile
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa

from jaxsurv.data.files import layout
from jaxsurv.data.files.cells import Cells
from jaxsurv.data.files.options import (
    TextOptions,
    attempt,
    choose_table,
    column_names,
    distinct_names,
    library,
)
from jaxsurv.data.files.spellings import merged_pair
from jaxsurv.data.files.untyped import read_whole
from jaxsurv.errors import DataError, quoted, warn

_UNCALCULATED = re.compile(rb"</f>(?:<v ?/>|<v></v>)?</c>")


@dataclass
class _Sheet:
    """A sheet as the text table that it would be saved as."""

    name: str
    names: list[str]
    columns: list[Any]
    delimiter: str = "\t"

    def blocks(self, columns: Sequence[str], work: Callable[[list[Any]], Any]) -> Iterator[Any]:
        named = dict(zip(distinct_names(self.names), self.columns, strict=True))
        yield work([named[name] for name in columns])


def read_sheet(
    file: Path, sheet: str | None, options: TextOptions, as_text: Collection[str]
) -> pd.DataFrame:
    calamine = library("python_calamine")
    with file.open("rb") as raw:
        book = attempt(calamine.CalamineWorkbook.from_filelike, raw)
        sheets = {
            name: attempt(book.get_sheet_by_name, name, load_merged_cells=False)
            for name in book.sheet_names
        }
    sheet = choose_table({name: s for name, s in sheets.items() if s.height}, sheet)
    rows = [
        [cell.value if isinstance(cell, calamine.CellError) else cell for cell in row]
        for row in sheets[sheet].to_python(skip_empty_area=False, preserve_errors=True)
    ]
    if _has_uncalculated_formulas(file):
        rows = attempt(_with_formulas, library("openpyxl"), rows, file, sheet)
    names, body = _split(rows, options, f"sheet `{sheet}`")
    layout.refuse_total(body[-1] if body else [])
    listed = options.text_among(names).union(as_text)
    grid = [[row[at] for row in body] for at in range(len(names))]
    as_text = {n for n, c in zip(names, grid, strict=True) if n in listed or _is_text(c, options)}
    columns = []
    for name, column in zip(names, grid, strict=True):
        if name in as_text and "#N/A" in column and "#N/A" not in options.blanks():
            warn(f"#N/A in `{name}` is read as missing. To confirm that, list it in `missing=`.")
            column[:] = ["" if cell == "#N/A" else cell for cell in column]
        decimal = None if name in as_text else options.decimal or "."
        columns.append(pa.array([_spell(cell, decimal) for cell in column], pa.string()))
    frame = read_whole(_Sheet(sheet, names, columns), options, as_text)
    _warn_of_numbers_as_text(frame, dict(zip(names, grid, strict=True)), options)
    return frame


def _has_uncalculated_formulas(file: Path) -> bool:
    """A program may write formulas without their values. They would pass for missing ones."""
    if not zipfile.is_zipfile(file):
        return False
    with zipfile.ZipFile(file) as archive:
        sheets = (name for name in archive.namelist() if name.startswith("xl/worksheets/"))
        return any(_UNCALCULATED.search(archive.read(name)) for name in sheets)


def _with_formulas(openpyxl: Any, rows: list[list[Any]], file: Path, sheet: str) -> list[list[Any]]:
    """Put in the formula for each blank that has one. openpyxl is slower, but shows them."""
    with file.open("rb") as raw, closing(openpyxl.load_workbook(raw)) as book:
        written = [list(row) for row in book[sheet].values]
    for cells, values in zip(written, rows, strict=False):
        for at, value in enumerate(values):
            if value != "":
                cells[at] = value
    return [["" if cell is None else cell for cell in row] for row in written]


def _split(
    rows: list[list[Any]], options: TextOptions, sheet: str
) -> tuple[list[str], list[list[Any]]]:
    """Give the names and the rows of data."""
    numbered = list(enumerate(rows, 1))[options.skip or 0 :]
    numbered = [(line, row) for line, row in numbered if any(str(cell).strip() for cell in row)]
    if not numbered:
        raise DataError("There is no data in it.")
    lines, body = [line for line, _ in numbered], [row for _, row in numbered]
    sample = [[_spell(cell, None) for cell in row] for row in body[:200]]
    if options.names is not None:
        used = [at for at in range(len(body[0])) if any(row[at] != "" for row in body)]
        first = used[0] if used[-1] - used[0] + 1 == len(options.names) else 0
        shown = [row[first : used[-1] + 1] for row in sample]
        layout.check_names(options.names, shown, len(shown[0]), lines[0])
        return list(options.names), [row[first:] for row in body]
    at = layout.find_header(sample) if options.skip is None else 0
    if options.skip is None:
        layout.check_header(sample[at], sample[at + 1 :], lines[at], sheet)
    return column_names(sample[at]), body[at + 1 :]


def _strings(column: Sequence[object], options: TextOptions) -> list[str]:
    distinct = {cell.strip() for cell in column if isinstance(cell, str)}
    return sorted(distinct.difference(options.blanks()))


def _is_text(column: Sequence[object], options: TextOptions) -> bool:
    """Text cells stay text unless they all are numbers, and lose nothing by becoming so."""
    strings = _strings(column, options)
    spelt = pa.array(strings, pa.string())
    evidence = Cells(spelt, options.blanks()).examine()
    if not (marks := evidence.marks(options.decimal)):
        return not evidence.boolean
    if any(re.fullmatch(r"0\d+([.,]\d+)?", string) for string in strings):
        return True
    return any(merged_pair(spelt, mark) for mark in marks)


def _spell(cell: object, decimal: str | None) -> str:
    """Write a cell exactly: as a label, or else so that its `decimal` mark cannot be mistaken."""
    if isinstance(cell, float):
        if cell.is_integer() and abs(cell) < 1e18:
            return str(int(cell))
        return repr(cell) if decimal is None else f"{cell:.17e}".replace(".", decimal)
    return cell.isoformat() if isinstance(cell, datetime.date) else str(cell).strip()


def _warn_of_numbers_as_text(
    frame: pd.DataFrame, grid: dict[str, list[Any]], options: TextOptions
) -> None:
    numeric = [name for name, values in frame.items() if values.dtype.kind in "iuf"]
    if converted := [
        name
        for name in numeric
        if all(isinstance(cell, str) for cell in grid[name])
        and any(map(layout.is_number, _strings(grid[name], options)))
    ]:
        warn(
            f"The numbers in {quoted(converted)} are stored as text, and are read as numbers. If "
            f'they are codes, set `text=["{converted[0]}"]`.'
        )
