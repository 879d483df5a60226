"""Survival curves that fall somewhere within intervals."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.colors import to_rgba
from matplotlib.lines import Line2D

from jaxsurv.errors import DataError, quoted
from jaxsurv.results import plots
from jaxsurv.results.figure_style import Style

_CORNERS = np.array([[0, 0], [1, 0], [1, 1], [0, 1]])


def _draw(
    ax: Axes,
    left: np.ndarray,
    right: np.ndarray,
    survival: np.ndarray,
    falls: np.ndarray,
    look: dict[str, Any],
) -> Line2D:
    """An interval without an end says only that some outlast the data, and is left blank."""
    before, after, boxed = survival[0, :-1], survival[0, 1:], falls & (left < right)
    closed, right = np.isfinite(right), np.where(np.isinf(right), left, right)
    heights = np.c_[before, np.where(boxed, np.nan, after), np.where(closed, after, np.nan)]
    (line,) = ax.plot(
        np.r_[0, np.c_[left, right, right].ravel()], np.r_[1, heights.ravel()], **look
    )
    corner, size, colour = np.c_[left, after], np.c_[right - left, before - after], line.get_color()
    boxes = list((corner[:, None] + size[:, None] * _CORNERS)[boxed & closed])
    ax.add_collection(
        PolyCollection(boxes, facecolors=to_rgba(colour, 0.35), edgecolors=colour, linewidths=0.5)
    )
    if not np.isnan(survival[2]).all():
        edges = np.repeat(np.r_[0, np.c_[left, right].ravel()], 2)[1:-1]
        low, high = np.repeat(survival[2], 4)[2:-2], np.repeat(survival[3], 4)[:-4]
        shown = np.arange(len(edges)) < len(edges) - 2 * (not closed[-1])
        ax.fill_between(edges, low, high, shown, color=colour, alpha=0.14, linewidth=0)
    return line


def plot_intervals(
    labels: pd.Index, curves: Sequence[tuple], ax: Axes | None, options: dict[str, Any]
) -> Axes:
    """A curve has its intervals' ends, ``[4, m + 1]`` survival, and marks on those with mass."""
    style, lines = Style.taken_from(options), []
    if options:
        raise DataError(f"This plot has no option {quoted(options)}.")
    plots.require_few(len(labels))
    ax, names = plots.new_axes(ax), style.names(labels.tolist(), labels.name)
    for at, (left, right, survival, falls) in enumerate(curves):
        look = {"label": plots.literal(names[at]), **style.line(at)}
        lines.append(_draw(ax, left / style.per, right / style.per, survival, falls, look))
    ax.autoscale_view()
    style.label_axes(ax, "Survival", 0)
    style.legend(ax, lines * (1 < len(lines) <= plots.MOST_IN_LEGEND), None)
    return ax
