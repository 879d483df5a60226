"""Find the data files that a folder or a wildcard pattern stands for."""

import fnmatch
import glob
import itertools
import os
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

import pyarrow as pa

from jaxsurv.data.files import parquet
from jaxsurv.data.files.decoding import uncompressed
from jaxsurv.data.files.options import reading
from jaxsurv.errors import DataError, listing, warn

_SUFFIXES = (*parquet.SUFFIXES, ".csv", ".tsv", ".txt")
_ALSO_IN_PATTERNS = ("", ".dat", ".data", ".tab", ".psv", ".asc")
_READ_WHOLE = re.compile(r"\.(xls[xmb]|ods|dta|sas7bdat|xpt|xport|z?sav|por|rds|rda|rdata)", re.I)
_HIDDEN = (".", "_")
_TABLE_LOGS = {
    "Delta Lake": "_delta_log",
    "Hudi": ".hoodie",
    "Iceberg": "metadata/*.metadata.json",
}


class Found(NamedTuple):
    path: Path
    depth: int  # how many of its folders lie below the one that was named


def is_pattern(path: Path) -> bool:
    return _has_wildcard(str(path)) and not os.path.exists(path)


def is_read_whole(path: Path) -> bool:
    """Tell the formats that cannot be read in blocks."""
    return _READ_WHOLE.fullmatch(uncompressed(path).suffix) is not None


def _has_wildcard(text: str) -> bool:
    return any(character in text for character in "*?[")


def find_files(source: Any, may_be_empty: bool = False) -> list[Found]:
    """List the files in a fixed order, and warn of visible ones that are passed over."""
    found: list[Found] = []
    passed: list[Path] = []
    single = isinstance(source, str | os.PathLike) or not isinstance(source, Iterable)
    for item in [source] if single else source:
        if not isinstance(item, str | os.PathLike):
            raise DataError(
                "Give paths or, to `scan`, one table, pyarrow Dataset, Polars LazyFrame or DuckDB "
                f"relation (from `.sql`); got {type(item).__name__}."
            )
        path = Path(item).expanduser()
        with reading(path):
            root, taken, others = _search(path)
        if not taken and not (may_be_empty and path.is_dir()):
            beside = f" It has only {listing(others)}." if others else ""
            raise DataError(f"No Parquet or CSV file matches {item}.{beside} Check the path.")
        found += [Found(file, max(len(file.parts) - len(root.parts) - 1, 0)) for file in taken]
        passed += others
        _refuse_repeats(taken)
    listed = {file.path for file in found}
    passed = [path for path in passed if path not in listed]
    disguised = (".xls", ".csv.zip", ".tsv.zip")
    if tables := [p for p in passed if is_read_whole(p) or p.name.lower().endswith(disguised)]:
        raise DataError(
            f"Only Parquet and CSV files are read together, so the rows of {listing(tables, 10)} "
            "would be lost. Convert such files, or leave them out by a pattern such as *.csv."
        )
    if passed:
        warn(
            f"Passed over, as not Parquet or CSV files of their own: {listing(passed, 10)}. To "
            "read such files, list them by name; to hide one, start its name with _."
        )
    return found


def _search(path: Path) -> tuple[Path, list[Path], list[Path]]:
    """Give the folder searched, the files to read, and the rest."""
    if path.is_dir():
        root, matches = path, [path]
    elif is_pattern(path):
        root = Path(*itertools.takewhile(lambda part: not _has_wildcard(part), path.parts))
        matches = _matches(path, len(root.parts))
    else:
        return path.parent, [path] * path.exists(), []
    named = {match for match in matches if not match.is_dir()}
    if path.name.endswith("*") and any(map(_is_data, named)):
        plain = {file for file in named if uncompressed(file).suffix.lower() in _ALSO_IN_PATTERNS}
    else:
        plain = named
    seen = named.union(*(_inside(match) for match in matches if match.is_dir()))
    taken = {file for file in seen if file.is_file() and (file in plain or _is_data(file))}
    _refuse_versioned(list(taken))
    return root, sorted(taken), sorted(seen - taken)


def _matches(pattern: Path, fixed: int) -> list[Path]:
    """A wildcard reaches a hidden name only if the pattern spells out its first character."""
    explicit = [part for part in pattern.parts[fixed:] if part.startswith(_HIDDEN)]
    return [
        match
        for match in map(Path, glob.glob(str(pattern), recursive=True))
        if all(
            not part.startswith(_HIDDEN) or any(fnmatch.fnmatch(part, e) for e in explicit)
            for part in match.parts[fixed:]
        )
    ]


def _inside(root: Path) -> list[Path]:
    """Give the visible files at any depth, each once however many links lead to its folder."""
    from pyarrow import dataset

    listed = dataset.dataset(str(root), pa.schema([]), format="csv", ignore_prefixes=[*_HIDDEN])
    files: dict[Path, Path] = {}
    for file in map(Path, listed.files):
        real = file.parent.resolve() / file.name
        # The path without links is preferred, since its folders may name partitions.
        if real not in files or real == root.resolve() / file.relative_to(root):
            files[real] = file
    return list(files.values())


def _refuse_versioned(files: list[Path]) -> None:
    """Such a table keeps the files of its earlier versions beside the present ones."""
    for folder in {folder for file in files for folder in file.absolute().parents}:
        for name, log in _TABLE_LOGS.items():
            if any(folder.glob(log)):
                raise DataError(
                    f"{folder} is a table of {name}, so some of its files may hold deleted rows. "
                    "Pass `scan` a query of it, from Polars or DuckDB."
                )


def _is_data(path: Path) -> bool:
    """Hive gives its Parquet files no suffix."""
    if uncompressed(path).suffix.lower() in _SUFFIXES:
        return True
    return path.is_file() and os.access(path, os.R_OK) and parquet.is_parquet(path)


def _refuse_repeats(files: list[Path]) -> None:
    first: dict[Path, Path] = {}
    for file in files:
        if first.setdefault(uncompressed(file), file) != file:
            raise DataError(
                f"{file} may be a copy of {first[uncompressed(file)]}, and its rows would then "
                "count twice. Remove one or, if they differ, rename it."
            )
