"""The table of numbers at risk, under a figure's time axis."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.text import Annotation

from jaxsurv.errors import DataError, printable
from jaxsurv.results import plots

_FIRST_LINE, _LINE = 46, 12  # points
_LABEL_WIDTH, _LONGEST_LABEL = 32, 70  # characters


def _wrapped(label: object) -> str:
    name = printable(label)
    name = name if len(name) <= _LONGEST_LABEL else f"{name[:38]}…{name[-24:]}"
    return plots.literal(name, _LABEL_WIDTH)


def checked_times(times: object) -> np.ndarray | None:
    """True stands for the axis's ticks."""
    try:
        values = None if times is True else np.atleast_1d(np.asarray(times, float))
    except (TypeError, ValueError):
        values = np.full(1, np.nan)
    if values is not None and (values.ndim > 1 or not np.isfinite(values).all()):
        raise DataError(f"`at_risk` must be True, False or a list of times; got {times!r}.")
    return values


def height_of(labels: Sequence[object]) -> float:
    """Give the points that the table takes."""
    return _LINE * (1 + sum(1 + _wrapped(label).count("\n") for label in labels))


@dataclass
class AtRiskTable:
    """It is written in the axes' own x coordinates, and again whenever their limits change."""

    labels: Sequence[object]
    colours: Sequence[Any]
    count: Callable[[np.ndarray], list[np.ndarray]]  # for each group, at these times
    times: np.ndarray | None
    _written: list[Annotation] = field(default_factory=list)

    def attach(self, ax: Axes) -> None:
        if self.times is not None:
            ax.xaxis.set_major_locator(ticker.FixedLocator(self.times.tolist()))
        elif ax.get_xscale() == "linear":  # the default's ticks would change with the axes' size
            pace = 4 if ax.bbox.width < 4 * ax.figure.dpi else 8
            ax.xaxis.set_major_locator(ticker.MaxNLocator(pace, steps=[1, 2, 2.5, 5, 10]))
        margin = self._write(ax)
        ax.callbacks.connect("xlim_changed", lambda changed: self._write(changed))
        plots.make_room(ax, left=max(margin - 40, 0), below=height_of(self.labels) + 2 * _LINE)

    def _write(self, ax: Axes) -> float:
        """Give the points that the labels take, left of the axes."""
        while self._written:
            if (old := self._written.pop()).axes is not None:
                old.remove()
        (low, high), ticks = sorted(ax.get_xlim()), np.asarray(ax.get_xticks(), float)
        slack = 1e-9 * (high - low)
        ticks = ticks[(ticks >= low - slack) & (ticks <= high + slack)]
        counts = [[f"{n:,.0f}" for n in own] for own in self.count(ticks)]
        indent, line = 8 + 3 * max((len(own[0]) for own in counts if own), default=0), 1.0
        names = [self._text(ax, "At risk", None, 0, indent, fontweight="bold")]
        for label, colour, own in zip(self.labels, self.colours, counts, strict=True):
            name = _wrapped(label)
            middle = line + name.count("\n") / 2
            names.append(self._text(ax, name, None, middle, indent, color=colour))
            for tick, text in zip(ticks, own, strict=True):
                # Only the last column can reach past the names, and a layout is slow to measure.
                self._text(ax, text, tick, middle, in_layout=tick == ticks[-1])
            line += 1 + name.count("\n")
        return indent + max(map(plots.width_in_points, names))

    def _text(
        self, ax: Axes, text: str, x: float | None, line: float, indent: float = 0, **style: Any
    ) -> Annotation:
        written = ax.annotate(
            text,
            (0 if x is None else x, 0),
            (-indent, -_FIRST_LINE - _LINE * line),
            xycoords=("axes fraction" if x is None else "data", "axes fraction"),
            textcoords="offset points",
            ha="right" if x is None else "center",
            va="center",
            fontsize="small",
            annotation_clip=False,
            **style,
        )
        self._written.append(written)
        return written
