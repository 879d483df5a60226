"""A sheet as HTML, LaTeX, Markdown or CSV."""

import csv
import re
from functools import partial
from html import escape

import pandas as pd

from jaxsurv.errors import printable
from jaxsurv.results.documents.sheet import Sheet

_STYLE = (
    "body{font-family:sans-serif;margin:2em}table{border-collapse:collapse}"
    "caption{font-weight:bold;text-align:left;padding-bottom:.5em}"
    "th,td{padding:.2em .7em;text-align:right;white-space:nowrap}"
    "th:first-child{text-align:left;white-space:normal}"
    "thead th{border-top:2px solid;border-bottom:1px solid}tbody{border-bottom:2px solid}"
    "tbody th{font-weight:normal}th.heading{font-weight:bold}th.indent{padding-left:2em}"
    "p{font-size:90%;margin:.4em 0}"
)
_TEX = {
    **{character: "\\" + character for character in "&%$#_{}"},
    **{character: f"{{{character}}}" for character in "[]*"},  # `\\` would take them as options
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "`": r"\textasciigrave{}",
    '"': r"\texttt{\char34}",
    # pdfLaTeX knows none of these.
    "≤": r"$\leq$",
    "≥": r"$\geq$",
    "−": "$-$",
    **{
        letter: f"$\\{name}$"
        for letter, name in zip(
            "αβγδεκλμχΔ",
            ["alpha", "beta", "gamma", "delta", "epsilon", "kappa", "lambda", "mu", "chi", "Delta"],
            strict=True,
        )
    },
}
_WIDEST_LABEL = 32


def as_html(sheet: Sheet) -> str:
    head = "".join(f'<th scope="col">{escape(cell)}</th>' for cell in sheet.header)
    rows = [
        f'<tr><th scope="row" class="{"heading" * row.heading}{"indent" * row.indent}">'
        f"{escape(row.cells[0])}</th>{''.join(f'<td>{escape(c)}</td>' for c in row.cells[1:])}</tr>"
        for row in sheet.rows
    ]
    return "\n".join([
        '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">',
        f"<title>{escape(sheet.title)}</title>\n<style>{_STYLE}</style>\n</head>\n<body>",
        f"<table>\n<caption>{escape(sheet.title)}</caption>\n<thead><tr>{head}</tr></thead>",
        "<tbody>", *rows, "</tbody>\n</table>",
        *(f"<p>{escape(note)}</p>" for note in sheet.notes),
        "</body>\n</html>\n",
    ])  # fmt: skip


def _tex(text: str) -> str:
    return re.sub(r"([-',])(?=\1)", r"\1{}", "".join(_TEX.get(c, c) for c in text))


def as_tex(sheet: Sheet) -> str:
    """Give a `table` environment that needs no package."""
    long = max(len(row.cells[0]) for row in sheet.rows) > _WIDEST_LABEL
    first = r"p{0.21\linewidth}" if long else "l"
    head = [r"\shortstack[r]{" + _tex(c).replace(" (", r"\\(") + "}" for c in sheet.header[1:]]
    lines = []
    for (label, *cells), heading, indent in sheet.rows:
        label = rf"\textbf{{{_tex(label)}}}" if heading else r"\quad " * indent + _tex(label)
        label = rf"\raggedright {label}" if long else label
        lines.append(" & ".join([label, *map(_tex, cells)]) + r" \\")
    return "\n".join([
        r"\begin{table}[htbp]", r"\centering", rf"\caption{{{_tex(sheet.title)}}}",
        r"\scriptsize\setlength{\tabcolsep}{3pt}" if len(head) > 4 else r"\small",
        rf"\begin{{tabular}}{{{first}{'r' * len(head)}}}", r"\hline\noalign{\smallskip}",
        " & ".join([_tex(sheet.header[0]), *head]) + r" \\", r"\hline", *lines, r"\hline",
        r"\end{tabular}", r"\par\smallskip\raggedright",
        *(_tex(note) + r"\par" for note in sheet.notes), r"\end{table}", "",
    ])  # fmt: skip


def _markdown(text: str) -> str:
    text = re.sub(r"[\\`*_\[\]|~$#{}^@]|(?<=www)\.|:(?=//)", r"\\\g<0>", text)
    return escape(text, quote=False)


def as_markdown(sheet: Sheet) -> str:
    rows = [[*map(_markdown, sheet.header)], [":--", *["--:"] * (len(sheet.header) - 1)]]
    for (label, *cells), heading, indent in sheet.rows:
        label = _markdown(label.strip())
        label = f"**{label}**" if heading and label else "&emsp;" * indent + label
        rows.append([label, *map(_markdown, cells)])
    table = "\n".join(f"| {' | '.join(row)} |" for row in rows)
    # A paragraph that starts with a label must not turn into a list or a heading.
    notes = [re.sub(r"^(\d*)([-+=.)])", r"\1\\\2", _markdown(n.strip())) for n in sheet.notes]
    return "\n\n".join([f"**{_markdown(sheet.title)}**", table, *notes]) + "\n"


def as_csv(sheet: Sheet) -> str:
    """Give the table alone. A figure such as `-1.5 (0.3)` is guarded too: it would be run."""
    return csv_text(pd.DataFrame([row.cells for row in sheet.rows], columns=sheet.header))


def csv_text(table: pd.DataFrame) -> str:
    """Write numbers as they are, and all else as quoted text that no spreadsheet will run."""
    columns = {}
    for at, (_, values) in enumerate(table.items()):
        if values.dtype.kind not in "fiub":
            values = values.astype(object).map(partial(_inert, opens_line=at == 0))
        columns[at] = values.array
    header = [_inert(str(name), opens_line=at == 0) for at, name in enumerate(table.columns)]
    return pd.DataFrame(columns).to_csv(
        header=header, index=False, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n"
    )


def _inert(cell: object, opens_line: bool) -> object:
    """Put a `'` wherever a spreadsheet could take a formula to start.

    Where the locale parts cells by semicolons, only the quotes that open a line hold. So in any
    later cell a semicolon must be followed neither by a formula nor by the closing quote.
    """
    if not isinstance(cell, str):
        return cell
    text = printable(cell)
    if not opens_line:
        text = re.sub(r""";(?=[\s"]*([-=+@]|$))""", ";'", text)
    return f"'{text}" if cell.lstrip().startswith(tuple("=+-@")) else text
