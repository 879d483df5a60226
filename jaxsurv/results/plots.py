"""What all figures share, and the plain ones. Modules that draw are imported only on use."""

import textwrap
from collections.abc import Callable
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.cbook import normalize_kwargs
from matplotlib.lines import Line2D
from matplotlib.text import Text
from matplotlib.textpath import text_to_path

from jaxsurv.errors import DataError, printable
from jaxsurv.results.bands import LOG_MINUS_LOG, Bands

MOST_CURVES = 200
MOST_IN_LEGEND = 20
_MOST_VERTICES = 2000
_ORIGINS = {"survival": 1.0, "net survival": 1.0, LOG_MINUS_LOG: np.nan}


def literal(label: object, width: int | None = None) -> str:
    """Show a label as text: not as controls or mathematics, nor hidden for its underscore."""
    text = printable(label) if width is None else textwrap.fill(printable(label), width)
    text = text.replace("$", r"\$")
    return " " + text if text.startswith("_") else text


def new_axes(ax: Axes | None, height: float = 4.4, width: float = 7.0) -> Axes:
    if not isinstance(ax, Axes | None):
        raise DataError(
            f"`ax` must be one matplotlib Axes, not {type(ax).__name__}. To write a file, use "
            "`plot().figure.savefig(path)`."
        )
    if ax is None:
        ax = plt.subplots(figsize=(width, height), layout="constrained")[1]
        ax.spines[["top", "right"]].set_visible(False)
    return ax


def checked_limits(limits: Any, option: str, positive: bool = False) -> tuple[float, float]:
    try:
        low, high = map(float, limits)
    except (TypeError, ValueError):
        low = high = np.nan
    if not (0 if positive else -np.inf) < low < high < np.inf:
        kind = "positive numbers" if positive else "numbers"
        raise DataError(f"`{option}` must be two increasing {kind}; got {limits!r}.")
    return low, high


def width_in_points(text: Text) -> float:
    font = text.get_fontproperties()
    lines = text.get_text().replace(r"\$", "$").split("\n")
    return max(text_to_path.get_text_width_height_descent(line, font, False)[0] for line in lines)


def make_room(ax: Axes, left: float = 0, right: float = 0, below: float = 0) -> None:
    """Shrink axes for so many points of text beside them, unless a layout engine will."""
    if ax.figure.figure.get_layout_engine() is not None:
        return
    box, (width, height) = ax.get_position(), np.array(ax.figure.bbox.size) * 72 / ax.figure.dpi
    share = min(1, 0.8 * box.width * width / (left + right or 1)) / width
    rise = min(below / height, 0.6 * box.height)
    across = box.width - share * (left + right)
    ax.set_position((box.x0 + share * left, box.y0 + rise, across, box.height - rise))
    ax.set_in_layout(True)  # for a later `tight_layout`


def line_style(index: int) -> dict[str, Any]:
    """Vary the dashes once the colours start to repeat."""
    return {"linestyle": ("-", "--", ":", "-.")[index // 10 % 4]}


def thin(time: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Pick the vertices that can be told apart on a page."""
    if len(time) <= _MOST_VERTICES:
        return np.arange(len(time))
    change = np.abs(np.diff(np.nan_to_num(values, posinf=0, neginf=0), prepend=0))
    progress = np.cumsum(change) / (change.sum() or 1) + (time - time[0]) / (np.ptp(time) or 1)
    steps = np.unique(np.floor(progress * _MOST_VERTICES / 2), return_index=True)[1]
    return np.union1d(steps, [*range(50), len(time) - 1])


def vertices(curves: Bands, at: int) -> list[np.ndarray]:
    """Give one curve's time, estimate and limits; a step curve runs over its whole span."""
    order = np.argsort(curves.time, kind="stable")
    parts = [
        curves.time[order],
        *(a[at, order] for a in (curves.estimate, curves.lower, curves.upper)),
    ]
    if curves._span is not None and not (len(order) and np.isnan(parts[1]).all()):
        begin, end = (edge[at] for edge in curves._span)
        inside = (parts[0] >= begin) & (parts[0] <= end) & ~np.isnan(parts[1])
        origin = _ORIGINS.get(curves.quantity, float(curves.quantity.startswith("1 - ")))
        values = [np.r_[origin, part[inside]] for part in parts[1:]]
        if curves.quantity.endswith("probability") and begin in parts[0][inside]:
            values = [np.r_[part[1], part[1:]] for part in values]  # a state may start occupied
        parts = [np.r_[begin, parts[0][inside], end], *(np.r_[part, part[-1]] for part in values)]
    return [part[thin(parts[0], parts[1])] for part in parts]


def require_few(curves: int) -> None:
    if curves > MOST_CURVES:
        raise DataError(f"A plot holds at most {MOST_CURVES} curves, not {curves:,}. Draw fewer.")


def plot_curves(
    curves: Bands,
    ax: Axes | None,
    band: bool | None,
    style: dict[str, Any],
    look: Callable[[int], dict[str, Any]] = line_style,
) -> Axes:
    require_few(len(curves.labels))
    ax = new_axes(ax)
    if isinstance(style.get("label"), str):  # matplotlib's keyword keeps its lines and mathematics
        style = style | {"label": "\n".join(map(printable, style["label"].split("\n")))}
    step = curves._span is not None
    # A few chosen times are estimates at those times alone.
    shape = (
        {"drawstyle": "steps-post"} if step else {"marker": "o"} if len(curves.time) <= 12 else {}
    )
    for at, label in enumerate(curves.labels):
        time, estimate, lower, upper = vertices(curves, at)
        defaults: dict[str, Any] = {"label": literal(label), **shape, **look(at)}
        (line,) = ax.plot(time, estimate, **(defaults | normalize_kwargs(style, Line2D)))
        if not (len(curves.labels) <= 6 if band is None else band):
            continue
        if "marker" in shape:
            ax.vlines(time, lower, upper, color=line.get_color(), alpha=0.6)
        else:
            shade: dict[str, Any] = {"color": line.get_color(), "alpha": 0.17, "linewidth": 0}
            ax.fill_between(time, lower, upper, step="post" if step else None, **shade)
    ax.set(xlabel="Time", ylabel=literal(curves.quantity.capitalize()))
    if curves.quantity in ("survival", "net survival", "distribution"):
        ax.set_ylim(0, 1.02)
    if curves.quantity == LOG_MINUS_LOG:
        ax.set_xscale("log")
        plain_log_axis(ax.xaxis)
    if 1 < len(ax.get_legend_handles_labels()[1]) <= MOST_IN_LEGEND:
        add_legend(ax, curves.labels.name)
    return ax


def add_legend(ax: Axes, title: object = None) -> None:
    labels = ax.get_legend_handles_labels()[1]
    outside: dict[str, Any] = (
        {"loc": "upper left", "bbox_to_anchor": (1.01, 1)} if len(labels) > 8 else {}
    )
    ax.legend(title=None if title is None else literal(title), edgecolor="none", **outside)


def plain_log_axis(axis: Any, most: int = 7) -> None:
    low, high = sorted(axis.get_view_interval())
    if high / low < 4:
        axis.set_major_locator(ticker.MaxNLocator(most, steps=[1, 2, 2.5, 5, 10]))
    elif high / low < 12 and most > 5:
        axis.set_major_locator(ticker.LogLocator(subs=(1, 1.5, 2, 3, 5, 7)))
    else:
        axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5) if high / low < 1e3 else (1,)))
    axis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
    axis.set_minor_locator(ticker.NullLocator())


def plot_log_minus_log(curves: Bands, ax: Axes | None, band: bool) -> Axes:
    """Draw the log of cumulative-hazard curves against log time."""
    with np.errstate(divide="ignore"):
        parts = [np.log(part) for part in (curves.estimate, curves.lower, curves.upper)]
    estimate, lower, upper = (np.where(np.isfinite(part), part, np.nan) for part in parts)
    positive = curves.time > 0
    shown = [part[:, positive] for part in (estimate, curves.se, lower, upper)]
    logged = Bands(curves.time[positive], *shown, curves.labels, "log", curves.level)  # type: ignore[call-arg, arg-type]
    ax = plot_curves(logged, ax, band, {"drawstyle": "steps-post", "marker": ""})
    ax.set(xscale="log", xlabel="Time (log scale)", ylabel="log(−log survival)")
    plain_log_axis(ax.xaxis)
    return ax


def plot_residual_trend(
    time: np.ndarray, residual: np.ndarray, smooth: Bands, coef: float, ax: Axes | None
) -> Axes:
    ax = new_axes(ax)
    shown = np.random.default_rng(0).permutation(len(time))[:_MOST_VERTICES]
    label = "Residuals" + f" ({len(shown):,} of {len(time):,})" * (len(shown) < len(time))
    ax.plot(time[shown], residual[shown], ".", color="0.7", markersize=3, label=label)
    ax.axhline(coef, color="C1", linestyle="--", label="Constant effect")
    plot_curves(smooth, ax, True, {"label": "Smooth"})
    if len(shown) < len(time):
        # The scatter of so many residuals would flatten the trend.
        low, high = min(smooth.lower.min(), coef), max(smooth.upper.max(), coef)
        ax.set_ylim(low - 2 * (high - low), high + 2 * (high - low))
    ax.set_ylabel(literal(f"Coefficient of {smooth.labels[0]}"))
    return ax


def plot_calibration(table: pd.DataFrame, time: float, ax: Axes | None) -> Axes:
    ax, top = new_axes(ax, 5.0, 5.2), min(1.08 * table[["predicted", "upper"]].max(axis=None), 1)
    ax.axline((0, 0), slope=1, color="0.6", linestyle="--", linewidth=0.9)
    (line,) = ax.plot(table["predicted"], table["observed"], marker="o", markersize=4)
    ax.vlines(table["predicted"], table["lower"], table["upper"], color=line.get_color(), alpha=0.6)
    ax.set(xlim=(0, top), ylim=(0, top), aspect="equal")
    ax.set(xlabel=f"Predicted risk by time {time:g}", ylabel="Observed risk")
    return ax


def plot_life_table(table: pd.DataFrame) -> Axes:
    """Join the survival at the ends of the intervals, as the actuarial estimate does."""
    groups = list(table.groupby("group", sort=False) if "group" in table else [("all", table)])
    require_few(len(groups))
    ax = new_axes(None)
    for at, (label, part) in enumerate(groups):
        time = np.r_[part["start"].iloc[0], part["end"]]
        survival, lower, upper = (np.r_[1, part[name]] for name in ("survival", "lower", "upper"))
        (line,) = ax.plot(time, survival, marker=".", label=literal(label), **line_style(at))
        ax.fill_between(time, lower, upper, color=line.get_color(), alpha=0.17, linewidth=0)
    ax.set(xlabel="Time", ylabel="Survival", ylim=(0, 1.02))
    if 1 < len(groups) <= MOST_IN_LEGEND:
        add_legend(ax)
    return ax
