"""Write results to stdout, and plots to files."""

import json
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxsurv.errors import DataError
from jaxsurv.results.report import Report


class Output(NamedTuple):
    table: pd.DataFrame
    text: str | None = None  # the readable form, if it is more than the table
    facts: Mapping[str, Any] = {}  # what JSON adds to the table


def _inert(cell: Any) -> Any:
    """A spreadsheet would run a label that starts like a formula."""
    return (
        f"'{cell}"
        if isinstance(cell, str) and cell.lstrip(" ").startswith(tuple("=+-@\t\r"))
        else cell
    )


def _plain(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, float) and not np.isfinite(value):
        return None if np.isnan(value) else "Infinity" if value > 0 else "-Infinity"
    return value


def show(output: Output, form: str) -> None:
    table = output.table
    if form == "csv":
        labels = {
            name: values.astype(object).map(_inert)
            for name, values in table.items()
            if values.dtype.kind not in "fiub"
        }
        table.assign(**labels).to_csv(sys.stdout, index=False, lineterminator="\n")
    elif form == "json":
        print(
            json.dumps(
                _plain({**output.facts, "table": table.to_dict("records")}), indent=1, default=str
            )
        )
    else:
        print(
            output.text
            or Report("", [], table.set_index(table.columns[0]), [], []).text().strip("\n")
        )


def check_targets(plot: str | None, save: str | None, inputs: list[str]) -> None:
    """Find out before a long fit that its results cannot be written."""
    if plot is not None and Path(plot).suffix.lower() not in (".png", ".svg", ".pdf"):
        raise DataError(f"--plot takes a .png, .svg or .pdf file; got {plot}.")
    taken = [Path(name).expanduser().resolve() for name in inputs]
    for name in filter(None, (plot, save)):
        target = Path(name).expanduser().resolve()
        if not target.parent.is_dir() or target.is_dir():
            raise DataError(f"Cannot write {name}. Give a file in a folder that exists.")
        if target in taken:
            raise DataError(
                f"{name} is already in use by this command, and would be lost. Choose another name."
            )
        taken.append(target)
