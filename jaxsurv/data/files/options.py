"""What every reader shares: its options, and the wording of its errors."""

import csv
import importlib
import lzma
import re
import zlib
from collections import Counter
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from unicodedata import normalize

import pyarrow as pa

from jaxsurv.errors import DataError, quoted, require_choice, require_count, suggestion


@dataclass(frozen=True)
class TextOptions:
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    skip: int | None = None
    missing: Sequence[str] | None = None
    names: Sequence[str] | None = None
    text: Sequence[str] | None = None

    def __post_init__(self) -> None:
        require_choice("decimal", self.decimal, (None, ".", ","))
        require_count("skip", self.skip or 0)
        if self.delimiter is not None and (len(self.delimiter) != 1 or self.delimiter in '"\r\n'):
            raise DataError(
                f"`delimiter` must be one character; got {self.delimiter!r}. "
                'A space, " ", stands for any run of spaces and tabs.'
            )
        if isinstance(self.missing, str) or not isinstance(self.missing, Collection | None):
            raise DataError(f"`missing` is a list of spellings, such as [{self.missing!r}].")
        for option in ("names", "text"):
            object.__setattr__(self, option, _listed_names(option, getattr(self, option)))
        if self.names is not None and not 0 < len(set(self.names)) == len(self.names):
            raise DataError("`names=` must give each column a name of its own.")
        try:
            "a".encode(self.encoding or "utf-8")
        except LookupError:
            raise DataError(f"`{self.encoding}` is not an encoding. Try utf-8 or cp1252.") from None

    def given(self) -> list[str]:
        return [name for name, value in vars(self).items() if value is not None]

    def blanks(self) -> tuple[str, ...]:
        """The spellings of a missing value. Among decimals, a code -99 is written -99.0."""
        if self.missing is None:
            return ("", ".", "NA")
        listed = [str(cell) for cell in self.missing]
        codes = [re.sub(r"[.,]0+$", "", c) for c in listed if re.fullmatch(r"-?\d+([.,]0+)?", c)]
        endings = ("", ".0", ".00", ",0", ",00")
        return ("", *listed, *(code + ending for code in codes for ending in endings))

    def text_among(self, columns: Collection[str]) -> set[str]:
        for name in self.text or ():
            if name not in columns:
                raise DataError(
                    f"`text=` lists `{name}`, which is not a column. {suggestion(name, columns)}"
                )
        return set(self.text or ())


def _listed_names(option: str, given: object) -> tuple[str, ...] | None:
    if given is None:
        return None
    names = [given] if isinstance(given, str) else given
    if not isinstance(names, Collection) or not all(isinstance(name, str) for name in names):
        raise DataError(f"`{option}=` takes a list of column names; got {given!r}.")
    return tuple(column_names(list(names))) or (None if option == "text" else ())


def column_names(cells: Sequence[str]) -> list[str]:
    names = [" ".join(normalize("NFC", cell).replace("\ufeff", "").split()) for cell in cells]
    return [name or f"unnamed_{at + 1}" for at, name in enumerate(names)]


def distinct_names(names: Sequence[str]) -> list[str]:
    """Tell columns of one name apart by their positions."""
    counts = Counter(names)
    return [name if counts[name] == 1 else f"{name} ({at})" for at, name in enumerate(names, 1)]


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Put the file's name on whatever goes wrong with it."""
    try:
        yield
    except DataError as error:
        named = str(error).startswith((f"{path}:", f"{path} ", f"Cannot open {path}"))
        raise DataError(str(error) if named else f"{path}: {error}") from None
    except (FileNotFoundError, PermissionError, IsADirectoryError, NotADirectoryError) as error:
        raise DataError(f"Cannot open {path}: {error.strerror or error}. Check the path.") from None
    except pa.ArrowNotImplementedError as error:
        raise DataError(
            f"{path} has a type that cannot be read ({error}). Cast it to a usual one, such as "
            "64-bit integers, and export it again."
        ) from None
    except (
        OSError,
        EOFError,
        UnicodeError,
        zlib.error,
        lzma.LZMAError,
        csv.Error,
        pa.ArrowException,
    ) as error:
        raise DataError(
            f"{path} is truncated or damaged ({error}). Export or copy it again."
        ) from None


def library(name: str) -> Any:
    try:
        return importlib.import_module(name)
    except ImportError:
        raise DataError(
            f"This format needs the package {name}. Install jaxsurv's `files` extra: "
            '`pip install "jaxsurv[files]"`.'
        ) from None


def attempt(reader: Any, *arguments: Any, **options: Any) -> Any:
    """Each library has its own errors for a bad file."""
    try:
        return reader(*arguments, **options)
    except MemoryError:
        raise
    except Exception as error:
        if isinstance(error, UnicodeError) or re.search("character set|encoding", str(error)):
            raise DataError(
                f"Its text cannot be decoded ({error}). Set `encoding=`, such as cp1252 or utf-8."
            ) from error
        raise DataError(
            f"It is damaged, or not what its name says ({error}). Export it again."
        ) from error


def choose_table(tables: Mapping[str, object], name: str | None) -> str:
    if name is None and len(tables) != 1:
        found = (
            f"several tables ({quoted(tables, 12)}). Choose one with `sheet=`"
            if tables
            else "no table"
        )
        raise DataError(f"It holds {found}.")
    if name is not None and name not in tables:
        raise DataError(f"It has no table `{name}`. {suggestion(name, tables)}")
    return next(iter(tables)) if name is None else name
