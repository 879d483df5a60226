"""The objects in an R file, left as R stored them until they are asked for."""

from collections.abc import Iterator
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from jaxsurv.data.files.options import library

_UTF8, _LATIN1 = 8, 4  # a string's flags


class Unreadable(Exception):
    """One column cannot be read. The message says what it is."""


class RValue:
    """A vector or list, with its attributes."""

    def __init__(self, node: Any, encoding: str) -> None:
        while node.info.type.name == "REF":
            node = node.referenced_object
        self.kind, self._data, self._encoding = node.info.type.name, node.value, encoding
        self._attributes, self._compact = node.attributes, None
        if self.kind == "ALTREP":
            about, self._data, self._attributes = node.value
            self._compact = self._inner(about.value[0]).symbol()
            if self._compact.startswith("wrap_"):
                wrapped = self._inner(self._data.value[0])
                self.kind, self._data, self._compact = wrapped.kind, wrapped._data, wrapped._compact
            elif self._compact == "deferred_string":
                self.kind = "STR"
            elif self._compact in ("compact_intseq", "compact_realseq"):
                self.kind = "INT" if self._compact == "compact_intseq" else "REAL"

    def _inner(self, node: object) -> "RValue":
        return RValue(node, self._encoding)

    def symbol(self) -> str:
        return str(self._decode(self._data))

    def _decode(self, string: Any) -> str | None:
        if string.value is None:
            return None
        flags = string.info.gp
        encoding = "utf-8" if flags & _UTF8 else "cp1252" if flags & _LATIN1 else self._encoding
        try:
            return string.value.decode(encoding)
        except (UnicodeError, LookupError):
            if flags & _LATIN1:
                return string.value.decode("latin-1")
            raise Unreadable(f"text that is not {encoding}; set `encoding=`") from None

    def _pairs(self, node: Any) -> Iterator[tuple[str, "RValue"]]:
        while node is not None and node.info.type.name == "LIST":
            yield self._inner(node.tag).symbol() if node.tag else "", self._inner(node.value[0])
            node = node.value[1]

    @cached_property
    def attributes(self) -> dict[str, "RValue"]:
        return dict(self._pairs(self._attributes))

    def words(self, attribute: str) -> list[Any]:
        found = self.attributes.get(attribute)
        return found.strings() if found is not None and found.kind == "STR" else []

    def strings(self) -> list[str | None]:
        if self._compact is None:
            return [self._decode(string) for string in self._data]
        # as.character() of numbers, which R puts off until the text is needed.
        source, penalty = map(self._inner, self._data.value)
        numbers, scipen = source.numbers(), int(penalty.numbers()[0])
        spell = str if source.kind == "INT" else lambda number: _as_character(number, scipen)
        return [None if x is None or x != x else spell(x) for x in numbers.tolist()]

    def numbers(self) -> np.ma.MaskedArray:
        if self._compact is None:
            return np.ma.asarray(self._data)
        count, first, step = self._data.value
        sequence = first + step * np.arange(int(count))
        return np.ma.asarray(sequence.astype(np.int32 if self.kind == "INT" else float))

    def elements(self) -> list["RValue"]:
        return [self._inner(node) for node in self._data]

    def items(self) -> list[tuple[str, "RValue"]]:
        names = self.words("names") or [""] * len(self._data)
        return [(name or "", value) for name, value in zip(names, self.elements(), strict=True)]


def _as_character(number: float, scipen: int) -> str:
    if np.isinf(number):
        return "Inf" if number > 0 else "-Inf"
    rounded = float(f"{number:.15g}")
    fixed = np.format_float_positional(rounded, trim="-")
    scientific = np.format_float_scientific(rounded, trim="-")
    return fixed if len(fixed) <= len(scientific) + scipen else scientific


def load(file: Path, encoding: str | None) -> dict[str, RValue]:
    """Give a workspace's objects, a list's elements, or else the one object, named as the file."""
    library("rdata")
    from jaxsurv.data.files.r_stream import parse

    parsed, workspace = parse(file)
    native = parsed.extra.encoding or "utf-8"
    top = RValue(parsed.object, encoding or ("utf-8" if "ascii" in _codec(native) else native))
    if workspace:
        return dict(top._pairs(parsed.object))
    if top.kind == "VEC" and "data.frame" not in top.words("class"):
        return {name or str(at): value for at, (name, value) in enumerate(top.items(), 1)}
    return {file.stem: top}


def _codec(name: str) -> str:
    """R calls the encoding of a C locale by its standard's number."""
    return name.lower().replace("ansi_x3.4-1968", "ascii")
