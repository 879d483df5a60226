"""Figures of incidence, state probabilities and mean counts: by group, by kind, or stacked."""

from collections.abc import Sequence
from dataclasses import fields, replace
from functools import partial
from numbers import Number
from typing import Any, NamedTuple

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes

from jaxsurv.data.outcome.causes import find
from jaxsurv.errors import DataError, require_choice, suggestion
from jaxsurv.models.counting.histories import Histories
from jaxsurv.models.counting.pooled import Pooled, needs_exact
from jaxsurv.models.counting.subjects import Subjects
from jaxsurv.results import at_risk as numbers
from jaxsurv.results import plots
from jaxsurv.results.curves import Curves
from jaxsurv.results.figure_style import Style

_MOST_PANELS, _ACROSS = 12, 3
Pair = tuple[int, int]  # a kind, and a group


class Layers(NamedTuple):
    kinds: Sequence[Any]
    curves: Sequence[Curves]  # for each kind, by group
    remarks: Sequence[str | None]
    rows: Histories | Pooled


def draw(
    layers: Layers,
    quantity: str,
    ax: Axes | None,
    stacked: bool,
    group: Any,
    band: bool | None,
    at_risk: Any,
    options: dict[str, Any],
) -> Axes:
    known = [part.name for part in fields(Style)]
    for name in options.keys() - set(known):
        raise DataError(f"This plot has no option `{name}`. {suggestion(name, known)}")
    require_choice("stacked", stacked, (True, False))
    if stacked and band:
        raise DataError("Stacked curves have no bands. Leave out `band` or `stacked`.")
    style, labels, kinds = Style(**options), layers.curves[0].labels, range(len(layers.kinds))
    names = style.names([*labels, *layers.kinds], labels.name)
    group_names, kind_names = names[: len(labels)], names[len(labels) :]
    groups = list(range(len(labels))) if group is None else [find(labels, group, "group")]
    plots.require_few(len(groups))
    by_kind = stacked or (len(groups) == 1 and len(kinds) > 1)  # what tells a panel's curves apart
    panels = [[(k, g) for k in kinds] for g in groups]
    panels = panels if by_kind else [[(k, g) for g in groups] for k in kinds]
    if len(panels) > (_MOST_PANELS if ax is None else 1):
        raise DataError(
            f"This figure needs {len(panels)} panels. Choose one, with "
            f"{'`group`' if by_kind else '`cause` or `state`'}."
        )
    counted = 1 if by_kind else len(groups)
    subjects = Subjects(layers.rows) if isinstance(layers.rows, Histories) else None
    if at_risk is None:
        at_risk = counted <= 10 and subjects is not None
    if subjects is None and at_risk is not False:
        raise needs_exact("`at_risk`")
    if stacked and isinstance(layers.rows, Pooled) and not layers.rows.has_every_kind(groups):
        raise needs_exact("A stack with a rare cause or state")
    ticks = None if at_risk is False else numbers.checked_times(at_risk)
    table = 0 if at_risk is False else numbers.height_of(group_names[:counted]) / 72
    axes = _panels(ax, len(panels), table)
    for panel, pairs in zip(axes, panels, strict=True):
        legend = [kind_names[k] if by_kind else group_names[g] for k, g in pairs]
        shaded = len(pairs) <= 3 if band is None else band
        colours = (_stack if stacked else _lines)(panel, layers, pairs, legend, style, shaded)
        kind, first = pairs[0]
        top = max(np.nanmax(layers.curves[k].upper[g], initial=0) for k, g in pairs)
        top = min(1.08 * (top or 1), np.inf if layers.kinds[0] is None else 1.02)
        scaled = replace(
            style, ylim=style.ylim or (0, (1 if stacked else top) * 100**style.percent)
        )
        begins = [span[0][g] for k, g in pairs if (span := layers.curves[k]._span) is not None]
        scaled.label_axes(panel, quantity, np.nan_to_num(min(begins), posinf=0) / style.per)
        title = (group_names[first] if len(labels) > 1 else None) if by_kind else kind_names[kind]
        if isinstance(title, Number):
            title = f"{labels.name} = {title}" if by_kind else f"Cause {title}"
        panel.set_title("" if title is None else plots.literal(title, 40), loc="left")
        handles = panel.get_legend_handles_labels()[0][:: -1 if stacked else 1]
        shown = 1 < len(pairs) <= plots.MOST_IN_LEGEND and panel is axes[0]
        style.legend(panel, handles if shown else [], None if by_kind else layers.remarks[kind])
        if subjects is not None and at_risk is not False:
            chosen = [g for _, g in pairs[:counted]]
            inks = ["black"] * counted if by_kind or style.greyscale else colours
            count = partial(_at_risk, subjects, chosen, style.per)
            numbers.AtRiskTable([group_names[g] for g in chosen], inks, count, ticks).attach(panel)
    return axes[0]


def _at_risk(
    subjects: Subjects, groups: list[int], per: float, times: np.ndarray
) -> list[np.ndarray]:
    return [subjects.number_at_risk(group, np.round(times * per, 9)) for group in groups]


def _panels(ax: Axes | None, count: int, table: float) -> list[Axes]:
    if count == 1:
        return [plots.new_axes(ax, height=4.4 + table, width=7.5)]
    across = min(count, _ACROSS)
    down = -(-count // across)
    figure = plt.figure(figsize=(5 * across, (3.8 + table) * down), layout="constrained")
    axes = [figure.add_subplot(down, across, at + 1) for at in range(count)]
    for panel in axes:
        panel.spines[["top", "right"]].set_visible(False)
    return axes


def _lines(
    ax: Axes, layers: Layers, pairs: list[Pair], names: list[Any], style: Style, band: bool
) -> list[Any]:
    colours = []
    for at, ((kind, group), name) in enumerate(zip(pairs, names, strict=True)):
        time, estimate, lower, upper = plots.vertices(layers.curves[kind], group)
        look: dict[str, Any] = style.line(at) | {"label": plots.literal(name, 70)}
        colours.append(ax.step(time / style.per, estimate, where="post", **look)[0].get_color())
        if band:
            shade: dict[str, Any] = {"color": colours[-1], "alpha": 0.17, "linewidth": 0}
            ax.fill_between(time / style.per, lower, upper, step="post", **shade)
    return colours


def _stack(
    ax: Axes, layers: Layers, pairs: list[Pair], names: list[Any], style: Style, band: bool
) -> list[Any]:
    corners = [plots.vertices(layers.curves[kind], group)[0] for kind, group in pairs]
    time = np.unique(np.concatenate(corners))
    time = np.r_[time, time[-1] + 0.01 * np.ptp(time)]  # so that a jump at the very end shows
    floor = np.zeros(len(time))
    for at, ((kind, group), name) in enumerate(zip(pairs, names, strict=True)):
        curves = layers.curves[kind]
        height = np.r_[0, curves.estimate[group]][np.searchsorted(curves.time, time, "right")]
        grey = str(0.25 + 0.65 * at / max(len(pairs) - 1, 1))
        look: dict[str, Any] = {"color": grey if style.greyscale else f"C{at}", "linewidth": 0}
        look |= {"label": plots.literal(name, 70), "alpha": 0.85, "step": "post"}
        ax.fill_between(time / style.per, floor, floor + height, **look)
        floor = floor + height
    return []
