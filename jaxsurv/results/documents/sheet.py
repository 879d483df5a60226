"""A table of finished text, which every format of document writes alike."""

from collections.abc import Sequence
from typing import NamedTuple

import pandas as pd

from jaxsurv.errors import printable
from jaxsurv.results.report import Report


class Row(NamedTuple):
    cells: Sequence[str]
    heading: bool = False
    indent: bool = False


class Sheet(NamedTuple):
    title: str
    header: Sequence[str]
    rows: Sequence[Row]
    notes: Sequence[str]
    alerts: tuple[str, ...] = ()

    def report(self) -> Report:
        index = ["  " * row.indent + row.cells[0] for row in self.rows]
        table = pd.DataFrame([row.cells[1:] for row in self.rows], index, self.header[1:], object)
        return Report(self.title, [], table, [], list(self.notes), self.alerts)

    def brief_alerts(self) -> list[str]:
        """Say what is wrong; the remedy is for the analyst, not for the paper's reader."""
        return [alert.partition(". ")[0].rstrip(".") + "." for alert in self.alerts]

    def for_a_file(self) -> "Sheet":
        """Spell out control characters, and put any warnings first among the notes."""
        rows = [row._replace(cells=[*map(printable, row.cells)]) for row in self.rows]
        notes = [*(f"Warning: {alert}" for alert in self.brief_alerts()), *self.notes]
        header = [*map(printable, self.header)]
        return Sheet(printable(self.title), header, rows, [*map(printable, notes)])
