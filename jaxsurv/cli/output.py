"""Write results to stdout, and plots to files."""

import json
import os
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxsurv.errors import DataError, printable
from jaxsurv.memory import require_memory
from jaxsurv.results.documents.markup import csv_text
from jaxsurv.results.documents.writers import checked_suffix
from jaxsurv.results.report import Report
from jaxsurv.results.writing import replacing


class Output(NamedTuple):
    table: pd.DataFrame
    text: str | None = None  # the readable form, if it is more than the table
    facts: Mapping[str, Any] = {}  # what JSON adds to the table
    notes: Sequence[str] = ()  # such as the count of dropped rows; `text` includes them
    status: int = 0  # for the process to exit with
    for_csv: pd.DataFrame | None = None  # the table, with what the other formats show apart


def _printable(table: pd.DataFrame) -> pd.DataFrame:
    table = table.copy()
    for name, values in table.items():
        if values.dtype.kind not in "fiub":
            cells = values.astype(object)
            table[name] = cells.map(lambda cell: printable(cell) if isinstance(cell, str) else cell)
    return table.rename(columns=printable)


def _plain(value: object) -> Any:
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, float) and not np.isfinite(value):
        return None if np.isnan(value) else "Infinity" if value > 0 else "-Infinity"
    return value


def _as_json(output: Output) -> str:
    content = _plain({**output.facts, "table": output.table.to_dict("records")})
    return json.dumps(content, indent=1, default=str)


def write_json(output: Output, path: str) -> None:
    with replacing(path) as file:
        file.write(f"{_as_json(output)}\n".encode())


def with_notes(output: Output, notes: Sequence[str]) -> Output:
    text = output.text and "\n\n".join([output.text, *notes])
    return output._replace(text=text, notes=[*notes, *output.notes])


def unshown_notes(output: Output, form: str) -> Sequence[str]:
    return () if form == "table" and output.text is not None else output.notes


def show(output: Output, form: str) -> None:
    if form == "csv":
        table = output.table if output.for_csv is None else output.for_csv
        sys.stdout.write(csv_text(table))
    elif form == "json":
        print(_as_json(output))
    elif output.text is None:
        table = _printable(output.table)
        print(Report("", [], table.set_index(table.columns[0]), [], []).text().strip("\n"))
    else:
        print("\n".join(map(printable, output.text.split("\n"))))


def write_plot(figure: Any, path: str, dpi: int) -> None:
    if Path(path).suffix.lower() == ".png":
        pixels = np.prod(figure.get_size_inches() * dpi)
        require_memory(12 * pixels, f"A plot at {dpi} dpi", "Lower --dpi, or write a .pdf file.")
    with replacing(path) as file:
        figure.savefig(file, format=Path(path).suffix[1:].lower(), dpi=dpi)


def _same_file(one: Path, other: Path) -> bool:
    return one.exists() and other.exists() and one.samefile(other)


def check_targets(
    plot: str | None, save: str | None, reports: list[str], inputs: list[str]
) -> None:
    """Find out before a long fit that its results cannot be written."""
    if plot is not None and Path(plot).suffix.lower() not in (".png", ".svg", ".pdf"):
        raise DataError(f"--plot takes a .png, .svg or .pdf file; got {plot}.")
    for report in reports:
        checked_suffix(report)
    taken = [Path(os.path.realpath(os.path.expanduser(name))) for name in inputs]
    for name in filter(None, (plot, save, *reports)):
        target = Path(os.path.realpath(os.path.expanduser(name)))
        if not target.parent.is_dir() or target.is_dir():
            raise DataError(f"Cannot write {name}: give a file in a folder that exists.")
        if any(target == other or _same_file(target, other) for other in taken):
            raise DataError(
                f"{name} is already in use by this command, and would be lost. Choose another name."
            )
        taken.append(target)
