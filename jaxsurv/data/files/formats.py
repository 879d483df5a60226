"""Read a data file of any common format."""

import datetime
import importlib
import os
import warnings
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa

from jaxsurv.data.files import cells, text
from jaxsurv.data.files.text import TextFile, TextOptions, reading
from jaxsurv.errors import DataError, quoted, suggestion

_EXCEL = (".xlsx", ".xlsm", ".xlsb", ".xls", ".ods")
_STATISTICAL = {
    ".dta": "dta",
    ".sas7bdat": "sas7bdat",
    ".xpt": "xport",
    ".xport": "xport",
    ".sav": "sav",
    ".zsav": "sav",
    ".por": "por",
}
_R = (".rds", ".rda", ".rdata")


def read(
    path: str | os.PathLike[str],
    *,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    skip: int | None = None,
    missing: Sequence[str] | None = None,
    sheet: str | None = None,
    labels: bool = False,
) -> pd.DataFrame:
    """Read CSV or TSV (also gzipped), Parquet, Excel, Stata, SAS, SPSS or R data.

    The options are detected where the file shows them. An option that the format lacks is an error.

    Args:
        encoding: of a text, Stata, SAS or SPSS file.
        delimiter, decimal: the field separator, and ``"."`` or ``","``.
        skip: the number of lines above the header.
        missing: the spellings of a missing value; by default an empty cell, ``.`` and ``NA``.
        sheet: the Excel sheet or R object to read, if there are several.
        labels: whether to turn Stata's or SPSS's labelled codes into categories. Otherwise they
            stay numbers, and the labels are in ``attrs["value_labels"]``.

    Returns:
        A table whose column names have no surrounding spaces.
    """
    spelling = dict(encoding=encoding, delimiter=delimiter, decimal=decimal, missing=missing)
    return read_table(path, (), sheet, labels, skip=skip, **spelling)


def read_table(
    path: str | os.PathLike[str],
    as_text: Collection[str],
    sheet: str | None = None,
    labels: bool = False,
    **text_options: Any,
) -> pd.DataFrame:
    """Do as `read`. Where a file has no types, the columns `as_text` stay text, such as ``01``."""
    file, options = Path(path).expanduser(), TextOptions(**text_options)
    suffix = file.suffix.lower()
    given = options.given() + ["sheet"] * (sheet is not None) + ["labels"] * labels

    def allow(*names: str) -> None:
        if extra := [name for name in given if name not in names]:
            raise DataError(f"{quoted(extra)} does not apply to this kind of file. Leave it out.")

    with reading(file):
        with file.open("rb") as raw:
            magic = raw.read(4)
        if magic == b"PAR1" or suffix in (".parquet", ".pq"):
            allow()
            return _parquet(file)
        if magic == b"PK\x03\x04" and suffix == ".zip":
            raise DataError("This is a zip archive. Unpack it, and read the file inside.")
        # Files named .xls are often plain text.
        if magic in (b"PK\x03\x04", b"\xd0\xcf\x11\xe0") or (suffix in _EXCEL and suffix != ".xls"):
            allow("decimal", "skip", "missing", "sheet")
            return _excel(file, sheet, options, as_text)
        if suffix in _STATISTICAL:
            allow("encoding", "labels")
            return _statistical(file, _STATISTICAL[suffix], options.encoding, labels)
        if suffix in _R:
            allow("sheet")
            return _r(file, sheet)
        allow(*vars(options))
        source = TextFile(file, options)
        batches = list(source.batches())
        columns = [
            pa.chunked_array([b[at] for b in batches], pa.string())
            for at in range(len(source.names))
        ]
        return _typed(source.names, columns, source.delimiter, options, as_text)


def _typed(
    names: list[str],
    columns: list[Any],
    delimiter: str,
    options: TextOptions,
    as_text: Collection[str],
) -> pd.DataFrame:
    missing = cells.MISSING if options.missing is None else ("", *options.missing)
    keys = [
        name if names.count(name) == 1 else f"{name} ({at + 1})" for at, name in enumerate(names)
    ]
    found = {
        key: cells.examine(column, missing)
        for key, column in zip(keys, columns, strict=True)
        if key not in as_text
    }
    kinds = cells.decide(found, delimiter, options.decimal)
    series = [
        cells.convert(c, key, kinds.get(key, "text"), missing, True)
        for key, c in zip(keys, columns, strict=True)
    ]
    frame = pd.concat(series, axis=1).set_axis(names, axis=1)
    unused = frame.columns.str.startswith("unnamed_") & frame.isna().all().to_numpy()
    return frame.loc[:, ~unused]


def _library(name: str) -> Any:
    try:
        return importlib.import_module(name)
    except ImportError:
        raise DataError(
            f"This format needs the package {name}. Install jaxsurv's `files` extra: "
            '`pip install ".[files]"` in its folder.'
        ) from None


def _attempt(reader: Any, *arguments: Any, **options: Any) -> Any:
    """Each library has its own errors for a bad file."""
    try:
        return reader(*arguments, **options)
    except Exception as error:
        raise DataError(
            f"It is damaged, or not what its name says ({error}). Export it again."
        ) from error


def _one_of(tables: dict[str, Any], name: str | None) -> Any:
    if name is None and len(tables) != 1:
        found = (
            f"several tables ({quoted(tables, 12)}). Choose one with `sheet=`"
            if tables
            else "no table"
        )
        raise DataError(f"It holds {found}.")
    if name is not None and name not in tables:
        raise DataError(f"It has no table `{name}`. {suggestion(name, tables)}")
    return next(iter(tables.values())) if name is None else tables[name]


def _parquet(file: Path) -> pd.DataFrame:
    from pyarrow import parquet

    table = parquet.ParquetFile(file).read()
    names = [name for name in table.column_names if not name.startswith("__index_")]
    return pd.DataFrame({name: cells.from_arrow(table[name]) for name in names}).set_axis(
        text.column_names(names), axis=1
    )


def _excel(
    file: Path, sheet: str | None, options: TextOptions, as_text: Collection[str]
) -> pd.DataFrame:
    with file.open("rb") as raw:
        book = _attempt(_library("python_calamine").CalamineWorkbook.from_filelike, raw)
        sheets = {name: _attempt(book.get_sheet_by_name, name) for name in book.sheet_names}
    rows = _one_of({name: s for name, s in sheets.items() if s.height}, sheet).to_python(
        skip_empty_area=False
    )
    rows = rows[options.skip or 0 :]
    at = (
        text.find_header([[_spell(c) for c in row] for row in rows[:200]])
        if options.skip is None or not rows
        else 0
    )
    names, body = (
        text.column_names([_spell(c) for c in rows[at]]),
        [r for r in rows[at + 1 :] if any(_spell(c).strip() for c in r)],
    )
    text.refuse_total(body[-1] if body else [])
    columns = [
        pa.array([_spell(row[column], options.decimal) for row in body], pa.string())
        for column in range(len(names))
    ]
    return _typed(names, columns, "\t", options, as_text)


def _spell(cell: Any, decimal: str | None = None) -> str:
    """Write a cell exactly, and in a form whose decimal mark cannot be mistaken."""
    if isinstance(cell, float):
        whole = cell.is_integer() and abs(cell) < 1e18
        return str(int(cell)) if whole else f"{cell:.17e}".replace(".", decimal or ".")
    return cell.isoformat() if isinstance(cell, datetime.date) else str(cell)


def _statistical(file: Path, kind: str, encoding: str | None, labels: bool) -> pd.DataFrame:
    reader = getattr(_library("pyreadstat"), f"read_{kind}")
    if kind == "xport" and file.stat().st_size % 80:
        raise DataError("It is truncated: an XPORT file is made of 80-byte records. Copy it again.")
    frame, about = _attempt(reader, str(file), **({"encoding": encoding} if encoding else {}))
    for name, values in frame.items():
        if values.dtype.kind not in "biufmM":
            frame[name] = values.mask(
                values.map(lambda cell: isinstance(cell, str) and not cell.strip())
            )
    frame.attrs["value_labels"] = about.variable_value_labels
    for name, named in about.variable_value_labels.items() if labels else ():
        codes = sorted(frame[name].dropna().unique())
        if all(code in named for code in codes):
            words = [str(named[code]) for code in codes]
            distinct = [
                w if words.count(w) == 1 else f"{w} ({c:g})"
                for w, c in zip(words, codes, strict=True)
            ]
            frame[name] = pd.Categorical(frame[name], codes).rename_categories(distinct)
    return frame


def _r(file: Path, name: str | None) -> pd.DataFrame:
    rdata = _library("rdata")
    dates = {
        "Date": lambda days, _: pd.to_datetime(days, unit="D"),
        "POSIXct": lambda s, _: pd.to_datetime(s, unit="s"),
    }
    with warnings.catch_warnings():
        warnings.simplefilter(
            "ignore"
        )  # it remarks on every class it does not know, tibbles included
        reader = rdata.read_rds if file.suffix.lower() == ".rds" else rdata.read_rda
        found = _attempt(
            reader, file, constructor_dict={**rdata.conversion.DEFAULT_CLASS_MAP, **dates}
        )
    objects = found if isinstance(found, dict) else {file.stem: found}
    frame = _one_of({str(k): v for k, v in objects.items() if isinstance(v, pd.DataFrame)}, name)
    return frame.set_axis(text.column_names([str(c) for c in frame.columns]), axis=1).reset_index(
        drop=True
    )
