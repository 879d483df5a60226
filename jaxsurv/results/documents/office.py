"""A sheet as a Word or Excel document. Both libraries are extras."""

import re
from importlib import import_module
from typing import IO, Any

import numpy as np
import pandas as pd

from jaxsurv.errors import DataError, printable
from jaxsurv.results.documents.sheet import Row, Sheet

LIBRARIES = {".docx": "docx", ".xlsx": "openpyxl"}
_WIDEST = 40


def library(suffix: str) -> Any:
    try:
        return import_module(LIBRARIES[suffix])
    except ImportError:
        raise DataError(
            f'Writing {suffix} files needs an extra: pip install "jaxsurv[documents]".'
        ) from None


def _widths(sheet: Sheet) -> list[int]:
    """Give each column's width in characters; a long label or heading will wrap."""
    columns = zip(sheet.header, *(row.cells for row in sheet.rows), strict=True)
    return [
        min(max(*map(len, [*head.split(), *cells]), 4), _WIDEST) + 2 for head, *cells in columns
    ]


def write_docx(sheet: Sheet, file: IO[bytes]) -> None:
    docx = library(".docx")
    points, document, widths = docx.shared.Pt, docx.Document(), _widths(sheet)
    document.core_properties.author = document.core_properties.comments = ""
    style, page = document.styles["Normal"], document.sections[0]
    style.font.name, style.font.size = "Arial", points(9)
    style.paragraph_format.space_before = style.paragraph_format.space_after = points(2)
    page.left_margin = page.right_margin = points(54)
    if 5 * sum(widths) > 504:
        page.orientation = docx.enum.section.WD_ORIENT.LANDSCAPE
        page.page_width, page.page_height = page.page_height, page.page_width
    unit = min(6, (page.page_width.pt - 108) / sum(widths))
    document.add_paragraph().add_run(sheet.title).bold = True
    table = document.add_table(0, len(widths))
    table.autofit = False
    for column, width in zip(table.columns, widths, strict=True):
        column.width = points(unit * width)

    def add(parent: Any, xml: str) -> None:
        tag, rest = re.split(r"(?=[ />])", xml, maxsplit=1)
        parent.append(docx.oxml.parse_xml(f"{tag} {docx.oxml.ns.nsdecls('w')}{rest}"))

    for at, row in enumerate([Row(sheet.header), *sheet.rows]):
        added = table.add_row()
        sides = ["top"] * (at == 0) + ["bottom"] * (at in (0, len(sheet.rows)))
        rules = "".join(f'<w:{side} w:val="single" w:sz="6"/>' for side in sides)
        if at == 0:
            add(added._tr.get_or_add_trPr(), "<w:tblHeader/>")  # repeats on every page
        for place, (cell, text) in enumerate(zip(added.cells, row.cells, strict=True)):
            paragraph = cell.paragraphs[0]
            paragraph.add_run(text).bold = at == 0 or (row.heading and place == 0)
            if place:
                paragraph.alignment = docx.enum.text.WD_ALIGN_PARAGRAPH.RIGHT
            elif row.indent:
                paragraph.paragraph_format.left_indent = points(10)
            if rules:
                add(cell._tc.get_or_add_tcPr(), f"<w:tcBorders>{rules}</w:tcBorders>")
    for note in sheet.notes:
        document.add_paragraph().add_run(note).font.size = points(8)
    document.save(file)


def _put(page: Any, row: int, column: int, value: Any) -> Any:
    cell = page.cell(row, column)
    if pd.isna(value) or value == "":
        return cell
    if isinstance(value, bool | int | float) and np.isfinite(value):
        cell.value = value
        return cell
    # Excel would decode `_x0041_`, and take `=1+1` or `#N/A` for more than text.
    cell.value = re.sub(r"_(?=x[0-9A-Fa-f]{4}_)", "_x005F_", printable(value))
    cell.data_type, cell.number_format = "s", "@"
    return cell


def write_xlsx(sheet: Sheet, figures: pd.DataFrame, file: IO[bytes]) -> None:
    """The first page has the table, and the second its unrounded figures."""
    openpyxl = library(".xlsx")
    book, styles = openpyxl.Workbook(), openpyxl.styles
    page, rule = book.active, styles.Side("thin")
    book.properties.creator, book.properties.title, page.title = None, sheet.title, "Table"
    for at, row in enumerate([Row(sheet.header), *sheet.rows], start=1):
        for place, text in enumerate(row.cells, start=1):
            cell = _put(page, at, place, text)
            cell.font = styles.Font(bold=at == 1 or (row.heading and place == 1))
            side, indent = ("left", int(row.indent)) if place == 1 else ("right", 0)
            cell.alignment = styles.Alignment(side, "top", wrap_text=True, indent=indent)
            cell.border = styles.Border(bottom=rule if at in (1, len(sheet.rows) + 1) else None)
        if len(row.cells[0]) > _WIDEST:  # not every reader fits a row to its text
            page.row_dimensions[at].height = 15 * (1 + len(row.cells[0]) // (_WIDEST - 4))
    for at, note in enumerate(sheet.notes, start=len(sheet.rows) + 3):
        _put(page, at, 1, note)
    for place, width in enumerate(_widths(sheet), start=1):
        page.column_dimensions[openpyxl.utils.get_column_letter(place)].width = width + 1
    page.freeze_panes = "A2"
    page.sheet_properties.pageSetUpPr.fitToPage, page.page_setup.fitToHeight = True, 0
    page = book.create_sheet("Figures")
    for at, values in enumerate([list(figures), *figures.astype(object).to_numpy()], start=1):
        for place, value in enumerate(values, start=1):
            _put(page, at, place, value)
    book.save(file)
