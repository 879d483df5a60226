"""Read a data file of any common format."""

import os
from collections.abc import Collection, Sequence
from pathlib import Path

import pandas as pd

from jaxsurv.data.files import r_tables, statistical
from jaxsurv.data.files.decoding import uncompressed
from jaxsurv.data.files.file_set import FileSet, open_parquet
from jaxsurv.data.files.folders import is_pattern, is_read_whole
from jaxsurv.data.files.options import TextOptions, column_names, reading
from jaxsurv.data.files.parquet import SUFFIXES as PARQUET
from jaxsurv.data.files.parquet import is_parquet
from jaxsurv.data.files.spreadsheets import read_sheet
from jaxsurv.data.files.text import TextFile
from jaxsurv.data.files.untyped import read_whole
from jaxsurv.errors import DataError, quoted

# Files named .xls are often plain text, so that suffix proves nothing.
_WORKBOOKS = (".xlsx", ".xlsm", ".xlsb", ".ods")
_ZIP, _COMPOUND = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"


def read(
    path: str | os.PathLike[str],
    *,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    skip: int | None = None,
    missing: Sequence[str] | None = None,
    names: Sequence[str] | None = None,
    text: Sequence[str] | None = None,
    sheet: str | None = None,
    labels: bool = False,
) -> pd.DataFrame:
    """Read a text table (also compressed), Parquet, Excel, Stata, SAS, SPSS or R data.

    The options are detected where the file shows them. An option that the format lacks is an error.

    Args:
        path: a file; or a folder or wildcard pattern of Parquet or text files, as in `scan`.
        encoding: of a text file that is not UTF-8, or of a Stata, SAS, SPSS or R file.
        delimiter, decimal: the field separator (``" "`` for any run of spaces and tabs), and
            ``"."`` or ``","``.
        skip: the number of lines above the header, or above the data if there are `names`.
        missing: the spellings of a missing value; by default an empty cell, ``.`` and ``NA``.
        names: the names of all the columns, for a text file or sheet without a header.
        text: columns to keep as they are spelt, such as the codes ``250.1`` and ``250.10``.
        sheet: the Excel sheet or R object to read, if there are several.
        labels: whether to turn labelled codes from Stata, SPSS or R's haven into categories.
            Otherwise they stay numbers, and the labels are in ``attrs["value_labels"]``.

    Returns:
        A table whose column names have no surrounding spaces.

    Example:
        >>> cohort.to_csv("extract.csv", index=False)
        >>> patients = js.read("extract.csv", missing=["unknown"], text=["facility"])
    """
    options = TextOptions(encoding, delimiter, decimal, skip, missing, names, text)
    return read_table(path, options, sheet, labels)


def read_table(
    path: str | os.PathLike[str],
    options: TextOptions,
    sheet: str | None = None,
    labels: bool = False,
    as_text: Collection[str] = (),
) -> pd.DataFrame:
    """Do as `read`. Where a file has no types, any of the columns `as_text` stay text as well."""
    file = Path(path).expanduser()
    suffix = file.suffix.lower()
    given = options.given() + ["sheet"] * (sheet is not None) + ["labels"] * labels

    def allow(*names: str) -> None:
        if extra := [name for name in given if name not in names]:
            raise DataError(f"{quoted(extra)} does not apply to this kind of file. Leave it out.")

    if os.path.isdir(file) or is_pattern(file):
        allow(*vars(options))
        return _tidy(FileSet(file, options, as_text=as_text).whole())
    with reading(file):
        with file.open("rb") as raw:
            magic = raw.read(4)
        if is_parquet(file):
            allow("text")
            frame = _tidy(open_parquet(file, options).whole())
            options.text_among(list(frame.columns))
            return frame
        inner = uncompressed(file)
        if inner != file and (is_read_whole(inner) or inner.suffix.lower() in PARQUET):
            raise DataError(f"Only text is decompressed as it is read. Unpack it to {inner.name}.")
        if magic == _ZIP and suffix == ".zip":
            raise DataError("This is a zip archive. Unpack it, and read the file inside.")
        if magic in (_ZIP, _COMPOUND) or suffix in _WORKBOOKS:
            allow("decimal", "skip", "missing", "names", "text", "sheet")
            return read_sheet(file, sheet, options, as_text)
        if suffix in statistical.FORMATS:
            allow("encoding", "labels")
            return statistical.read_statistical(file, options.encoding, labels)
        if suffix in r_tables.SUFFIXES:
            allow("encoding", "sheet", "labels")
            return r_tables.read_r(file, sheet, options.encoding, labels)
        allow(*vars(options))
        return read_whole(TextFile(file, options), options, as_text)


def _tidy(frame: pd.DataFrame) -> pd.DataFrame:
    return frame.set_axis(column_names(list(frame.columns)), axis=1)
