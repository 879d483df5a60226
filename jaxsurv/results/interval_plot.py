"""Survival curves that fall somewhere within intervals."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.colors import to_rgba

from jaxsurv.errors import DataError, quoted
from jaxsurv.results import plots
from jaxsurv.results.figure_style import Style


def plot_intervals(
    labels: pd.Index, curves: Sequence[tuple], ax: Axes | None, options: dict[str, Any]
) -> Axes:
    """A curve has its intervals' ends, ``[4, m + 1]`` survival, and marks on those with mass."""
    style, handles = Style.taken_from(options), []
    if options:
        raise DataError(f"This plot has no option {quoted(options)}.")
    plots.require_few(len(labels))
    ax, names = plots.new_axes(ax), style.names(labels.tolist(), labels.name)
    finite = np.concatenate([np.r_[own[0], own[1][np.isfinite(own[1])]] for own in curves])
    end = max(finite.max(), 1e-300) * 1.05
    for at, (name, (left, right, survival, falls)) in enumerate(zip(names, curves, strict=True)):
        time = np.r_[0, np.c_[left, np.minimum(right, end)].ravel()] / style.per
        # The line stops at each box.
        height = np.c_[
            survival[0, :-1],
            np.where(falls & (left < right), np.nan, survival[0, 1:]),
            survival[0, 1:],
        ]
        x = np.r_[0, np.c_[time[1::2], time[2::2], time[2::2]].ravel()]
        (line,) = ax.plot(x, np.r_[1, height.ravel()], label=plots.literal(name), **style.line(at))
        boxed, colour = falls & (left < right), line.get_color()
        boxes = (
            time[1::2][boxed],
            -np.diff(survival[0])[boxed],
            (time[2::2] - time[1::2])[boxed],
            survival[0, 1:][boxed],
        )
        corners = np.array([[0, 0], [1, 0], [1, 1], [0, 1]])
        shapes = np.c_[boxes[0], boxes[3]][:, None] + np.c_[boxes[2], boxes[1]][:, None] * corners
        ax.add_collection(
            PolyCollection(
                list(shapes), facecolors=to_rgba(colour, 0.35), edgecolors=colour, linewidths=0.5
            )
        )
        if not np.isnan(survival[2]).all():
            band: dict[str, Any] = {"color": colour, "alpha": 0.14, "linewidth": 0}
            edges = np.repeat(time, 2)[1:-1]
            low, high = (
                np.repeat(survival[row], 4)[cut]
                for row, cut in ((2, slice(2, -2)), (3, slice(None, -4)))
            )
            ax.fill_between(edges, low, high, **band)
        handles.append(line)
    ax.autoscale_view()
    style.label_axes(ax, "Survival", 0)
    style.legend(ax, handles * (1 < len(handles) <= plots.MOST_IN_LEGEND), None)
    return ax
