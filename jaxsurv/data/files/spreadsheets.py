"""Read a sheet of an Excel or OpenDocument workbook."""

import datetime
import inspect
import re
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa

from jaxsurv.data.files import cells, layout
from jaxsurv.data.files.options import TextOptions, attempt, choose_table, column_names, library
from jaxsurv.data.files.sheet_errors import error_cells
from jaxsurv.data.files.spellings import merged_pair
from jaxsurv.data.files.untyped import typed_table
from jaxsurv.errors import DataError, quoted, warn


def read_sheet(
    file: Path, sheet: str | None, options: TextOptions, as_text: Collection[str]
) -> pd.DataFrame:
    with file.open("rb") as raw:
        book = attempt(library("python_calamine").CalamineWorkbook.from_filelike, raw)
        # From 0.12, calamine warns unless it is told whether merged ranges are wanted.
        asks = "load_merged_cells" in inspect.signature(book.get_sheet_by_name).parameters
        wanted = {"load_merged_cells": False} if asks else {}
        sheets = {n: attempt(book.get_sheet_by_name, n, **wanted) for n in book.sheet_names}
    sheet = choose_table({name: s for name, s in sheets.items() if s.height}, sheet)
    rows, errors = sheets[sheet].to_python(skip_empty_area=False), attempt(error_cells, file, sheet)
    _fill_in(rows, errors or {})
    names, body = _split(rows, options, f"sheet `{sheet}`")
    layout.refuse_total(body[-1] if body else [])
    listed = options.text_among(names).union(as_text)
    grid = [[row[at] for row in body] for at in range(len(names))]
    as_text = {n for n, c in zip(names, grid, strict=True) if n in listed or _is_text(c, options)}
    for name, column in zip(names, grid, strict=True):
        if name in as_text and "#N/A" in column and "#N/A" not in options.blanks():
            warn(f"#N/A in `{name}` is read as missing. To confirm that, list it in `missing=`.")
            column[:] = ["" if cell == "#N/A" else cell for cell in column]
    columns = [
        _spelt(column, None if name in as_text else options.decimal or ".")
        for name, column in zip(names, grid, strict=True)
    ]
    frame = typed_table(names, columns, "\t", options, as_text)
    _warn_of_doubts(frame, dict(zip(names, grid, strict=True)), options, errors is not None)
    return frame


def _fill_in(rows: list[list[Any]], errors: dict[tuple[int, int], str]) -> None:
    """Put the errors where the reader left blanks, as the sheet saved as CSV would have them."""
    width = max([*map(len, rows[:1]), *(column + 1 for _, column in errors)])
    rows += [[] for _ in range(len(rows), max((row + 1 for row, _ in errors), default=0))]
    for row in rows:
        row += [""] * (width - len(row))
    for (at, column), error in errors.items():
        rows[at][column] = error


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
    evidence = cells.examine(spelt, options.blanks())
    if not (marks := evidence.marks(options.decimal)):
        return not evidence.boolean
    if any(re.fullmatch(r"0\d+([.,]\d+)?", string) for string in strings):
        return True
    return any(merged_pair(spelt, mark) for mark in marks)


def _spelt(column: Sequence[object], decimal: str | None) -> Any:
    return pa.array([_spell(cell, decimal) for cell in column], pa.string())


def _spell(cell: object, decimal: str | None) -> str:
    """Write a cell exactly: as a label, or else so that its `decimal` mark cannot be mistaken."""
    if isinstance(cell, float):
        if cell.is_integer() and abs(cell) < 1e18:
            return str(int(cell))
        return repr(cell) if decimal is None else f"{cell:.17e}".replace(".", decimal)
    return cell.isoformat() if isinstance(cell, datetime.date) else str(cell)


def _warn_of_doubts(
    frame: pd.DataFrame, grid: dict[str, list[Any]], options: TextOptions, errors_known: bool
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
    if not errors_known and (gapped := [n for n in frame.columns if "" in grid[n]]):
        warn(
            f"{quoted(gapped)} has blank cells, which are read as missing. In this format, errors "
            "such as #DIV/0! look blank too: save the workbook as .xlsx to have them named."
        )
