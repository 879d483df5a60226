"""Figures of ratios: the forest plot of a table, and curves along a variable or time."""

from collections.abc import Mapping, Sequence
from typing import Any, Protocol

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from jaxsurv.errors import DataError
from jaxsurv.results import plots
from jaxsurv.results.documents.sheet import Row, Sheet

_MOST_ROWS = 200
_LABEL_WIDTH = 38  # characters
_LINE, _GAP, _INDENT, _PANEL = 15.0, 14.0, 10.0, 190.0  # points
_WIDEST_AXIS = (0.01, 100.0)
_MARKS: dict[str, dict[str, Any]] = {
    "crude_": {"marker": "o", "color": "0.5", "markerfacecolor": "white"},
    "": {"marker": "s", "color": "black"},
}


class Drawn(Protocol):
    @property
    def figures(self) -> Mapping[str, Mapping[Any, Any]]: ...

    @property
    def reference(self) -> bool: ...


def _axis_limits(lines: Sequence[Drawn | None], limits: Any, ratios: bool) -> tuple[float, float]:
    if limits is not None:
        return plots.checked_limits(limits, "limits", positive=ratios)
    sound = [f for line in lines if line for f in line.figures.values() if f["status"] == "ok"]
    shown = [figures[end] for figures in sound for end in ("lower", "upper")]
    if not ratios:
        return 1.1 * np.nanmin([0, *shown]), 1.1 * np.nanmax([0, *shown])
    ends = np.clip([1, *shown], *_WIDEST_AXIS)
    low, high = np.nanmin(ends), np.nanmax(ends)
    margin = max((high / low) ** 0.06, 1.01)
    return low / margin, high * margin


def _mark(ax: Axes, y: float, own: Mapping[str, Any], style: dict[str, Any]) -> None:
    low, high = ax.get_xlim()
    ends = np.clip([own["lower"], own["upper"]], low, high)
    ax.plot(ends, [y, y], color=style["color"], linewidth=1.1)
    for beyond, end, arrow in ((own["lower"] < low, low, 4), (own["upper"] > high, high, 5)):
        if beyond:
            ax.plot(end, y, marker=arrow, color=style["color"], markersize=5, clip_on=False)
    ax.plot(own["estimate"], y, **style, markersize=4.5)


def plot_ratio_forest(
    sheet: Sheet,
    lines: Sequence[Drawn | None],
    left: int,
    axis: str,
    ax: Axes | None,
    limits: tuple[float, float] | None,
    ratios: bool,
) -> Axes:
    """The first `left` columns of the `sheet` stand left of the axes, and the rest to the right."""
    if len(lines) > _MOST_ROWS:
        raise DataError(
            f"A forest plot holds {_MOST_ROWS} rows, not {len(lines):,}. Save the table."
        )
    span, own_figure = _axis_limits(lines, limits, ratios), ax is None
    no_effect = 1 if ratios else 0
    crude = any(line and len(line.figures) > 1 for line in lines)
    labels = [plots.literal(row.cells[0], _LABEL_WIDTH) for row in sheet.rows]
    heights = np.array([1 + 0.75 * label.count("\n") for label in labels]) + 0.15 * crude
    middle, bottom = np.cumsum(heights) - heights / 2, heights.sum()
    ax = plots.new_axes(ax)
    ax.set(xscale="log" if ratios else "linear", xlim=span, ylim=(bottom + 0.2, -1.5), yticks=[])
    ax.set_xlabel(plots.literal(axis, 60), fontsize=9)
    ax.tick_params(labelsize=9)
    ax.spines[["left", "top", "right"]].set_visible(False)
    ax.plot([no_effect, no_effect], [-0.1, bottom + 0.2], color="0.6", linewidth=0.8, zorder=0)
    for y, line in zip(middle, lines, strict=True):
        if line is not None and line.reference:
            ax.plot(no_effect, y, marker="D", color="0.5", markersize=3)
        for prefix, own in () if line is None or line.reference else line.figures.items():
            if own["status"] == "ok":
                _mark(ax, y + crude * (-0.18 if prefix else 0.18), own, _MARKS[prefix])
    if crude:
        keys = [Line2D([], [], markersize=4.5, linewidth=1.1, **own) for own in _MARKS.values()]
        where: dict[str, Any] = {"loc": "upper center", "borderaxespad": 0, "frameon": False}
        ax.legend(keys, ["Crude", "Adjusted"], ncols=2, fontsize=9, **where)

    # Crude P values would make the figure too wide for a page.
    shown = [at for at in range(len(sheet.header)) if not (crude and at == left + 1)]
    reach = [_GAP / 2, _GAP / 2]  # of the text so far, on each side
    for at in [*shown[:left][::-1], *shown[left:]]:
        side = int(at >= left)
        head = "Adjusted P" if crude and sheet.header[at] == "P" else sheet.header[at]
        cells = [Row([head], heading=True)] + [
            Row([row.cells[at]]) if at else row._replace(cells=[label])
            for row, label in zip(sheet.rows, labels, strict=True)
        ]
        reach[side] += _GAP + _column(ax, cells, [-0.75, *middle], side, reach[side], at == 0)
    if sheet.alerts:
        ax.set_title(plots.literal(f"Warning: {sheet.brief_alerts()[0]}", 90), fontsize=8)
    if own_figure:
        height = _LINE * (bottom + 1.7) + 45 + 25 * bool(sheet.alerts)
        ax.figure.figure.set_size_inches((sum(reach) + _PANEL) / 72, height / 72)
    plots.make_room(ax, left=reach[0], right=reach[1])
    narrow = not own_figure and ax.bbox.width < 2.5 * ax.figure.dpi
    if ratios:
        plots.plain_log_axis(ax.xaxis, 2 if narrow else 6)
    return ax


def _column(
    ax: Axes, cells: list[Row], heights: list[float], side: int, begin: float, flush_left: bool
) -> float:
    """Write a column so many points beyond one side of the axes, and give its width."""
    where: dict[str, Any] = {"xycoords": ("axes fraction", "data"), "textcoords": "offset points"}
    where |= {"ha": "left" if flush_left else "right", "va": "center", "annotation_clip": False}
    texts = []
    for ((text,), bold, indent), y in zip(cells, heights, strict=True):
        if text:
            font: dict[str, Any] = {"fontsize": 9, "fontweight": "bold" if bold else "normal"}
            texts.append((ax.annotate(text, (side, y), (0, 0), **where, **font), _INDENT * indent))
    width = max(plots.width_in_points(text) + indent for text, indent in texts)
    for written, shift in texts:
        written.xyann = (begin + width if side else -begin - (width - shift) * flush_left, 0)
    return width


def plot_ratio_curves(
    curves: Mapping[Any, pd.DataFrame], xlabel: str, ylabel: str, ax: Axes | None, ratios: bool
) -> Axes:
    """Each table has ``x``, ``estimate``, ``lower``, ``upper`` and ``status``."""
    plots.require_few(len(curves))
    ax = plots.new_axes(ax)
    ax.axhline(1 if ratios else 0, color="0.6", linewidth=0.8)
    for at, (label, table) in enumerate(curves.items()):
        table = table.sort_values("x")
        shown = table[["estimate", "lower", "upper"]].where(table["status"] == "ok")
        x, style = table["x"], plots.line_style(at)
        (line,) = ax.plot(x, shown["estimate"], label=plots.literal(label, 40), **style)
        if len(curves) <= 6:
            shade: dict[str, Any] = {"color": line.get_color(), "alpha": 0.17, "linewidth": 0}
            ax.fill_between(x, shown["lower"], shown["upper"], **shade)
    ax.set(xlabel=plots.literal(xlabel), ylabel=plots.literal(ylabel, 50))
    if ratios:
        ax.set_yscale("log")
        plots.plain_log_axis(ax.yaxis)
    if 1 < len(curves) <= plots.MOST_IN_LEGEND:
        plots.add_legend(ax)
    return ax
