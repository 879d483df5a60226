"""Write a sheet in the format that a path's suffix names."""

import os
from pathlib import Path

import pandas as pd

from jaxsurv.errors import DataError
from jaxsurv.results.documents import markup, office
from jaxsurv.results.documents.sheet import Sheet
from jaxsurv.results.writing import replacing

_MARKUP = {
    ".html": markup.as_html,
    ".tex": markup.as_tex,
    ".md": markup.as_markdown,
    ".csv": markup.as_csv,
}
SUFFIXES = (*office.LIBRARIES, *_MARKUP)


def checked_suffix(path: str | os.PathLike[str]) -> str:
    suffix = Path(path).suffix.lower()
    if suffix in office.LIBRARIES:
        office.library(suffix)
    elif suffix not in _MARKUP:
        raise DataError(
            f"A table is saved as .docx, .xlsx, .html, .tex, .md or .csv; got {path}. A "
            "figure is a plot, and is saved as one."
        )
    return suffix


def write_sheet(sheet: Sheet, figures: pd.DataFrame, path: str | os.PathLike[str]) -> None:
    suffix, sheet = checked_suffix(path), sheet.for_a_file()
    with replacing(path) as file:
        if suffix == ".docx":
            office.write_docx(sheet, file)
        elif suffix == ".xlsx":
            office.write_xlsx(sheet, figures, file)
        else:
            file.write(_MARKUP[suffix](sheet).encode())
