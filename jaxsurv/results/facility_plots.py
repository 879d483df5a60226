"""Figures that compare many groups: the caterpillar and the funnel."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.transforms import Bbox

from jaxsurv.results import plots

_MOST_NAMED_TICKS, _MOST_BARS = 40, 2_000
# Where a name may stand beside its point, in points, and its alignment there.
_PLACES = [(dx, dy, "left" if dx > 0 else "right") for dy in (0, 8, -8, 16, -16) for dx in (5, -5)]


def plot_caterpillar(table: pd.DataFrame, level: float, ax: Axes | None) -> Axes:
    """The table has ``effect``, ``lower`` and ``upper``, on the log scale."""
    ax, total = plots.new_axes(ax), len(table)
    rank = np.unique(np.linspace(1, total, min(total, _MOST_BARS)).round().astype(int))
    shown = np.exp(
        table.sort_values("effect", kind="stable").iloc[rank - 1][["effect", "lower", "upper"]]
    )
    apart, few = (
        ((shown["lower"] > 1) | (shown["upper"] < 1)).to_numpy(),
        total <= _MOST_NAMED_TICKS,
    )
    width = float(np.clip(150 / len(rank), 0.25, 1.2))
    colours = ["C3" if own else "0.7" for own in apart]
    ax.vlines(rank, shown["lower"], shown["upper"], colours, linewidth=width)
    ax.plot(rank, shown["effect"], "o", color="black", markersize=4 if few else 1.2)
    ax.axhline(1, color="0.3", linewidth=0.8)
    name, some = plots.literal(table.index.name or "Group"), f" ({len(rank):,} of {total:,} shown)"
    ax.set(yscale="log", ylabel=f"Hazard ratio ({100 * level:g}% limits)")
    ax.set_xlabel(name if few else f"{name}, by rank" + some * (len(rank) < total))
    if few:
        labels = [plots.literal(label, 30) for label in shown.index]
        ax.set_xticks(rank, labels, rotation=90 * (sum(map(len, labels)) > 50), fontsize="small")
    if apart.any():
        ax.plot([], [], color="C3", label="Limits exclude 1")
        ax.legend(frameon=False, fontsize="small", loc="upper left")
    plots.plain_log_axis(ax.yaxis)
    return ax


def plot_funnel(
    table: pd.DataFrame,
    grid: np.ndarray,
    limits: Mapping[str, np.ndarray],
    named: pd.Index,
    ax: Axes | None,
) -> Axes:
    """The table has ``expected``, ``ratio`` and ``flag``. Each of the `limits` is ``[2, grid]``."""
    ax, size = plots.new_axes(ax, height=5, width=7.5), 4 if len(table) < 500 else 2
    ax.axhline(1, color="0.3", linewidth=0.8)
    for (label, pair), dashes in zip(limits.items(), ("--", ":"), strict=False):
        ax.plot(grid, pair[0], dashes, color="black", linewidth=0.9, label=label)
        ax.plot(grid, pair[1], dashes, color="black", linewidth=0.9)
    for flag, marker, colour in (("", "o", "0.62"), ("higher", "^", "C3"), ("lower", "v", "C0")):
        if len(own := table[table["flag"] == flag]):
            look: dict[str, Any] = {"color": colour, "markersize": size + 1.5 * bool(flag)}
            key = f"{flag.capitalize()} than expected" if flag else None
            ax.plot(own["expected"], own["ratio"], marker, label=key, zorder=1.9, **look)
    # One death where almost none was expected must not flatten all the others.
    sizeable = table["ratio"][table["expected"] >= min(1, table["expected"].median())]
    top = max(1.08 * sizeable.max(), 1.15 * max(pair[1][-1] for pair in limits.values()))
    if len(beyond := table[table["ratio"] > top]):
        edges = ["C3" if flag else "0.5" for flag in beyond["flag"]]
        hollow: dict[str, Any] = {"facecolors": "none", "edgecolors": edges, "clip_on": False}
        ax.scatter(beyond["expected"], [top] * len(beyond), label=f"Above {top:.2g}", **hollow)
    ax.set(xlim=(0, grid[-1]), ylim=(-0.02 * top, top), xlabel="Expected events")
    ax.set_ylabel("Observed ÷ expected")
    where: dict[str, Any] = {
        "loc": "lower left",
        "bbox_to_anchor": (0, 1.01),
        "ncols": 5,
        "columnspacing": 1,
    }
    ax.legend(frameon=False, fontsize="small", **where)
    _name(ax, table.loc[named], top)
    return ax


def _name(ax: Axes, points: pd.DataFrame, top: float) -> None:
    """Put each name where it hides no other, nor a named point, or leave it out."""
    ax.figure.figure.draw_without_rendering()  # so that the axes have their final size
    marks = ax.transData.transform(np.c_[points["expected"], points["ratio"].clip(upper=top)])
    taken = [Bbox([mark - 2, mark + 2]) for mark in marks]
    for label, x, y in zip(points.index, points["expected"], points["ratio"], strict=True):
        look: dict[str, Any] = {
            "textcoords": "offset points",
            "va": "center",
            "fontsize": "x-small",
        }
        text = ax.annotate(plots.literal(label, 24), (x, min(y, top)), (0, 0), **look)
        text.set_in_layout(False)
        for dx, dy, side in _PLACES:
            text.xyann = dx, dy
            text.set_horizontalalignment(side)  # type: ignore[arg-type]
            box = text.get_window_extent()
            if not box.count_overlaps(taken) and all(ax.bbox.contains(*at) for at in box.corners()):
                taken.append(box.padded(1))
                break
        else:
            text.remove()
