"""Find the data files that a folder or a wildcard pattern stands for."""

import fnmatch
import glob
import itertools
import os
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

from jaxsurv.data.files import parquet
from jaxsurv.data.files.decoding import COMPRESSED
from jaxsurv.data.files.options import reading
from jaxsurv.errors import DataError, listing, warn

_SUFFIXES = (*parquet.SUFFIXES, ".csv", ".tsv", ".txt")
_ALSO_IN_PATTERNS = ("", ".dat", ".data", ".tab", ".psv", ".asc")
_OTHER_TABLES = re.compile(
    r"\.(xls[xmb]?|ods|dta|sas7bdat|xpt|z?sav|rds|rda|rdata|(csv|tsv)\.zip)$", re.I
)
_HIDDEN = (".", "_")


class Found(NamedTuple):
    path: Path
    depth: int  # how many of its folders lie below the one that was named


def is_pattern(path: Path) -> bool:
    return _has_wildcard(str(path)) and not os.path.exists(path)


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
    if tables := [path for path in passed if _OTHER_TABLES.search(path.name)]:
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
        plain = {file for file in named if _uncompressed(file).suffix.lower() in _ALSO_IN_PATTERNS}
    else:
        plain = named
    seen = named.union(*(_inside(match) for match in matches if match.is_dir()))
    taken = {file for file in seen if file.is_file() and (file in plain or _is_data(file))}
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


def _inside(root: Path) -> Iterator[Path]:
    """Yield the visible files at any depth, and the links to folders that are read anyway."""

    def refuse(error: OSError) -> None:
        raise DataError(f"Cannot open {error.filename}: {error.strerror}. Check its permissions.")

    entered = [root.resolve()]
    for here, folders, files in os.walk(root, onerror=refuse, followlinks=True):
        folders[:] = sorted(name for name in folders if not name.startswith(_HIDDEN))
        for link in [Path(here, name) for name in folders if Path(here, name).is_symlink()]:
            target = link.resolve()
            if any(target.is_relative_to(old) or old.is_relative_to(target) for old in entered):
                folders.remove(link.name)
                yield link
            else:
                entered.append(target)
        yield from (Path(here, name) for name in files if not name.startswith(_HIDDEN))


def _uncompressed(path: Path) -> Path:
    return path.with_suffix("") if path.suffix.lower() in COMPRESSED else path


def _is_data(path: Path) -> bool:
    """Hive gives its Parquet files no suffix."""
    if _uncompressed(path).suffix.lower() in _SUFFIXES:
        return True
    return path.is_file() and os.access(path, os.R_OK) and parquet.is_parquet(path)


def _refuse_repeats(files: list[Path]) -> None:
    first: dict[Path, Path] = {}
    for file in files:
        if first.setdefault(_uncompressed(file), file) != file:
            raise DataError(
                f"{file} may be a copy of {first[_uncompressed(file)]}, and its rows would then "
                "count twice. Remove one or, if they differ, rename it."
            )
