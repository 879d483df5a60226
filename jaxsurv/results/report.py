"""One printout, as text and as HTML."""

import textwrap
from collections.abc import Mapping
from html import escape
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd

from jaxsurv.errors import printable


class Report(NamedTuple):
    title: str
    header: list[str]
    table: pd.DataFrame | None
    footer: list[str]
    notes: list[str]
    alerts: tuple[str, ...] = ()  # shown first: reasons not to trust the table

    def text(self) -> str:
        heading = [printable(line) for line in (self.title, *self.header)]
        parts = [heading, [_wrap(f"WARNING: {line}") for line in self.alerts]]
        if (cells := self._cells()) is not None:
            widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
            parts.append([_line(row, widths) for row in cells])
        parts += [[printable(line) for line in self.footer], [_wrap(note) for note in self.notes]]
        return "\n\n".join("\n".join(part) for part in parts if part)

    def html(self) -> str:
        parts = [_paragraph([f"<b>{_as_html(self.title)}</b>", *map(_as_html, self.header)])]
        parts.append(_paragraph([f"<b>Warning: {_as_html(line)}</b>" for line in self.alerts]))
        if (cells := self._cells()) is not None:
            head, *body = ([escape(cell) for cell in row] for row in cells)
            rows = [
                f"<tr><th>{row[0]}</th><td>{'</td><td>'.join(row[1:])}</td></tr>" for row in body
            ]
            heading = f"<thead><tr><th>{'</th><th>'.join(head)}</th></tr></thead>"
            parts.append(f"<table>{heading}<tbody>{''.join(rows)}</tbody></table>")
        parts += [_paragraph([*map(_as_html, part)]) for part in (self.footer, self.notes)]
        # The classes keep MathJax away from a `$` in a label.
        return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'

    def _cells(self) -> list[list[str]] | None:
        if self.table is None or self.table.empty:
            return None
        columns = [[str(self.table.index.name or ""), *map(str, self.table.index)]]
        for name, values in self.table.items():
            columns.append([str(name), *_format_column(str(name), values)])
        return [[*map(printable, row)] for row in zip(*columns, strict=True)]


class Reported:
    """Prints its `_report` at a prompt and in a notebook."""

    # What to use in place of a method that similar results have.
    _INSTEAD: ClassVar[Mapping[str, str]] = {}

    if not TYPE_CHECKING:  # or any name would pass the type checker

        def __getattr__(self, name: str) -> object:
            if name in self._INSTEAD:
                raise AttributeError(f"This result has no `{name}`. {self._INSTEAD[name]}")
            return getattr(super(), "__getattr__", self.__getattribute__)(name)

    def _report(self) -> Report:
        raise NotImplementedError

    def __repr__(self) -> str:
        return self._report().text()

    def _repr_html_(self) -> str:
        return self._report().html()


def format_p(p: float) -> str:
    if np.isnan(p):
        return "-"
    return "<1e-16" if p < 1e-16 else f"{p:.1e}" if p < 1e-4 else f"{p:.4f}"


def _format_column(name: str, values: pd.Series) -> list[str]:
    if values.dtype.kind not in "fiu":
        return [str(value) for value in values]
    if name == "p":
        return [format_p(value) for value in values]
    numbers = values.to_numpy(float)
    whole = np.isfinite(numbers).any() and not np.any(numbers[np.isfinite(numbers)] % 1)
    decimals = 0 if whole else 2 if name in ("z", "t", "aic", "bic") else 4
    return [_format_number(value, decimals) for value in numbers]


def _format_number(value: Any, decimals: int) -> str:
    if np.isnan(value):
        return "-"
    if abs(value) >= 1e10 or (decimals == 4 and 0 < abs(value) < 1e-3):
        return f"{value:.2e}"
    return f"{value:.{decimals}f}"


def _line(row: list[str], widths: list[int]) -> str:
    cells = [cell.rjust(width) for cell, width in zip(row, widths, strict=True)]
    return "  ".join([row[0].ljust(widths[0]), *cells[1:]]).rstrip()


def _wrap(text: str) -> str:
    return textwrap.fill(printable(text), 96, subsequent_indent="  ")


def _as_html(text: str) -> str:
    return escape(printable(text))


def _paragraph(lines: list[str]) -> str:
    return f"<p>{'<br>'.join(lines)}</p>" if lines else ""
