"""Find a sheet's error cells, which calamine reports as empty."""

import io
import posixpath
import re
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

Errors = dict[tuple[int, int], str]


def error_cells(file: Path, sheet: str) -> Errors | None:
    """Give their text by row and column, from 0; None for the binary formats, xls and xlsb."""
    if not zipfile.is_zipfile(file):
        return None
    with zipfile.ZipFile(file) as archive:
        members = {name.replace("\\", "/").lower(): name for name in archive.namelist()}

        def part(name: str) -> bytes:
            return archive.read(members[name.lower()])

        if "content.xml" in members:
            return dict(_in_open_document(part("content.xml"), sheet))
        if "xl/workbook.xml" not in members:
            return None
        book, links = (
            ElementTree.fromstring(part(name))
            for name in ("xl/workbook.xml", "xl/_rels/workbook.xml.rels")
        )
        entry = next(e for e in book.iterfind("{*}sheets/{*}sheet") if e.get("name") == sheet)
        target = next(e.get("Target", "") for e in links if e.get("Id") == _get(entry, "id"))
        target = target if target.startswith("xl/") else posixpath.join("xl", target)
        return dict(_in_excel(part(posixpath.normpath(target).lstrip("/"))))


def _get(element: Any, name: str, default: Any = None) -> Any:
    """Look an attribute up, in whatever namespace."""
    return next((v for key, v in element.items() if key.rpartition("}")[2] == name), default)


def _in_excel(xml: bytes) -> Iterator[tuple[tuple[int, int], str]]:
    if not re.search(rb"""t=["']e["']|[<:]f[ >/]""", xml):
        return
    at = -1
    for _, row in ElementTree.iterparse(io.BytesIO(xml)):
        if row.tag.rpartition("}")[2] != "row":
            continue
        at, column = int(row.get("r", at + 2)) - 1, -1
        for cell in row.iterfind("{*}c"):
            column = _column(cell.attrib["r"]) if "r" in cell.attrib else column + 1
            value, formula = cell.findtext("{*}v"), cell.findtext("{*}f")
            if cell.get("t") == "e":
                yield (at, column), value or "#VALUE!"
            elif formula is not None and not value and cell.get("t") not in ("str", "inlineStr"):
                yield (at, column), f"={formula}"  # no spreadsheet program has worked it out yet
        row.clear()


def _column(reference: str) -> int:
    letters = reference.rstrip("0123456789").upper()
    return sum((ord(letter) - 64) * 26**power for power, letter in enumerate(letters[::-1])) - 1


def _in_open_document(xml: bytes, sheet: str) -> Iterator[tuple[tuple[int, int], str]]:
    if b'value-type="error"' not in xml:
        return
    tables = ElementTree.fromstring(xml).iterfind(".//{*}table")
    table, at = next(table for table in tables if _get(table, "name") == sheet), 0
    for row in table.iterfind(".//{*}table-row"):
        height, column = int(_get(row, "number-rows-repeated", 1)), 0
        for cell in row:
            width = int(_get(cell, "number-columns-repeated", 1))
            if any(key.endswith("}value-type") and v == "error" for key, v in cell.items()):
                text = cell.findtext("{*}p") or "#VALUE!"
                yield from (
                    ((at + i, column + j), text) for i in range(height) for j in range(width)
                )
            column += width
        at += height
