"""A manuscript's table of ratios."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import groupby
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from jaxsurv.results.documents.sheet import Row, Sheet
from jaxsurv.results.documents.writers import write_sheet
from jaxsurv.results.report import Report, Reported

if TYPE_CHECKING:
    from matplotlib.axes import Axes

FIGURES = ("estimate", "lower", "upper", "p")


class Line(NamedTuple):
    variable: str
    heading: str  # neighbours that share it stand under it
    level: str
    figures: Mapping[str, Mapping[Any, Any]]  # by prefix ("crude_", ""): `FIGURES`, and "status"
    reference: bool = False
    patients: int | None = None
    events: int | None = None
    interaction: float | None = None
    section: Any = None


def ratio_name(ratio: str) -> str:
    return ratio.replace("_", " ").capitalize()


def is_ratio(effect: str | None) -> bool:
    """Whether an effect of this name is exp(coef). A difference is the coefficient itself."""
    return effect is not None and not effect.endswith("_difference")


def p_text(p: float | None) -> str:
    return "" if p is None or np.isnan(p) else "<0.001" if p < 0.001 else f"{p:.3f}"


def p_statement(p: float) -> str:
    text = p_text(p)
    return "P not available" if not text else "P < 0.001" if text[0] == "<" else f"P = {text}"


def interval_text(figures: Mapping[str, Any], of_ratio: bool = True) -> str:
    """Use two decimals, or as many as tell the limits apart and from zero."""
    estimate, lower, upper = (figures[name] for name in FIGURES[:3])
    if figures["status"] != "ok":
        return {"aliased": "not estimable", "infinite": "no finite estimate"}.get(
            figures["status"], figures["status"]
        )
    smallest = min(upper - lower or 1, 2 * lower)
    if not (of_ratio and upper < 1e6 and smallest > 1e-7):
        return f"{estimate:.3g} ({lower:.3g} to {upper:.3g})"
    places = max(2, int(np.ceil(-np.log10(smallest / 2))))
    return f"{estimate:.{places}f} ({lower:.{places}f} to {upper:.{places}f})"


@dataclass(frozen=True, repr=False, eq=False)
class RatioTable(Reported):
    """What `report` and `subgroups` return. It prints as a paper's table."""

    _lines: Sequence[Line]
    _ratio: str
    _level: float
    _notes: Sequence[str]
    _alerts: tuple[str, ...]
    _unit: str = "patients"
    _contrast: str = ""  # what every line compares, if it is the same
    _sections: str = ""  # what the lines' sections are, such as "cause"

    @classmethod
    def _stacked(cls, tables: Mapping[Any, "RatioTable"], noun: str) -> "RatioTable":
        """Give each a section, and say which one a note is of unless it is of all."""
        lines = [a._replace(section=key) for key, own in tables.items() for a in own._lines]
        notes = [
            note if all(note in other._notes for other in tables.values()) else f"{key}: {note}"
            for key, own in tables.items()
            for note in own._notes
        ]
        alerts = tuple(dict.fromkeys(alert for own in tables.values() for alert in own._alerts))
        parts: Any = {"_lines": lines, "_notes": list(dict.fromkeys(notes)), "_alerts": alerts}
        return replace(next(iter(tables.values())), **parts, _sections=noun)

    def to_frame(self) -> pd.DataFrame:
        """Give the unrounded figures, in a row for each level.

        Returns:
            ``variable``, ``label``, ``level``, ``reference`` (true where the ratio is 1 by
            definition), ``patients``, ``events``, ``estimate``, ``lower``, ``upper`` and ``p``;
            the last four again as ``crude_estimate`` and so on; for subgroups, ``p_interaction``.
            If a ratio is aliased, infinite or unconverged, a ``status`` column says so.
        """
        frame = pd.DataFrame(
            ({self._sections: line.section} if self._sections else {})
            | {"variable": line.variable, "label": line.heading, "level": line.level}
            | {"reference": line.reference, "patients": line.patients, "events": line.events}
            | {prefix + name: v for prefix, own in line.figures.items() for name, v in own.items()}
            | ({"p_interaction": line.interaction} if self._has("interaction") else {})
            for line in self._lines
        )
        plain = [name for name in frame.filter(like="status") if (frame[name] == "ok").all()]
        return frame.drop(columns=plain).astype({"patients": "Int64", "events": "Int64"})

    def plot(
        self, ax: "Axes | None" = None, *, limits: tuple[float, float] | None = None
    ) -> "Axes":
        """Draw the forest plot, with the table's text beside it, and return the axes.

        `limits` are those of the logarithmic axis. An interval that passes one ends in an arrow.
        """
        from jaxsurv.results.ratio_plots import plot_ratio_forest

        sheet, figures = self._laid_out()
        axis = (
            f"{ratio_name(self._ratio)} ({100 * self._level:g}% CI)"
            + f", {self._contrast}" * bool(self._contrast)
        )
        left = 3 if self._has("patients") else 1
        return plot_ratio_forest(sheet, figures, left, axis, ax, limits, is_ratio(self._ratio))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the table as ``.docx``, ``.xlsx``, ``.html``, ``.tex``, ``.md`` or ``.csv``.

        The first two need ``pip install "jaxsurv[documents]"``. Labels stay text in each.
        """
        write_sheet(self._laid_out()[0], self.to_frame(), path)

    def _has(self, field: str) -> bool:
        return any(getattr(line, field) is not None for line in self._lines)

    def _cells(self, line: Line) -> list[str]:
        counts = (line.patients, line.events) if self._has("patients") else ()
        cells = ["" if count is None else f"{count:,}" for count in counts]
        of_ratio = is_ratio(self._ratio)
        for figures in line.figures.values():
            if line.reference:
                cells += ["1 (reference)" if of_ratio else "0 (reference)", ""]
            else:
                p = p_text(figures["p"]) if figures["status"] == "ok" else ""
                cells += [interval_text(figures, of_ratio), p]
        return cells

    def _laid_out(self) -> tuple[Sheet, list[Line | None]]:
        """Give the sheet, and the line that each of its rows shows."""
        name, crude = ratio_name(self._ratio), len(self._lines[0].figures) > 1
        short = "".join(word[0] for word in name.split()).upper()
        header = ["Variable", *[self._unit.capitalize(), "Events"] * self._has("patients")]
        for kind in (f"Crude {short}", f"Adjusted {short}") if crude else (name,):
            header += [f"{kind} ({100 * self._level:g}% CI)", "P"]
        rows, shown, tested = [], list[Line | None](), self._has("interaction")
        current = None
        for (_, heading, section), members in groupby(self._lines, lambda a: (*a[:2], a.section)):
            first, *others = own = list(members)
            if section != current:
                title = f"{self._sections.capitalize()}: {(current := section)}"
                rows.append(Row([title, *[""] * (len(header) - 1 + tested)], heading=True))
                shown.append(None)
            last = [p_text(first.interaction)] * tested
            if others:
                rows.append(Row([heading, *[""] * (len(header) - 1), *last], heading=True))
                rows += [Row([a.level, *self._cells(a), *[""] * tested], indent=True) for a in own]
            else:
                label = ", ".join(filter(None, [heading, first.level]))
                rows.append(Row([label, *self._cells(first), *last], heading=True))
            shown += [*[None] * bool(others), *own]
        notes = [*self._notes, *[f"{short}, {name.lower()}; CI, confidence interval."] * crude]
        header += ["P for interaction"] * tested
        return Sheet(f"{name}s", header, rows, notes, self._alerts), shown

    def _report(self) -> Report:
        return self._laid_out()[0].report()
