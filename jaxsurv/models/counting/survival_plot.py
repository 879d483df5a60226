"""The Kaplan-Meier figure."""

from dataclasses import replace
from typing import Any, NamedTuple, Protocol, runtime_checkable

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.typing import ColorType

from jaxsurv.data.given import Data, Numbers
from jaxsurv.data.sample import Sample
from jaxsurv.data.tables.groups import Groups
from jaxsurv.errors import DataError, printable, require_choice
from jaxsurv.models.counting.logrank import compare_groups
from jaxsurv.models.counting.product_limit import ProductLimit
from jaxsurv.models.counting.subjects import Subjects
from jaxsurv.results import plots
from jaxsurv.results.curves import Curves
from jaxsurv.results.report import format_p

_LINE_POINTS = 13


@runtime_checkable
class Predicts(Protocol):
    """A regression fit. Naming its class here would import JAX."""

    loglik: float

    def survival(self, newdata: Data) -> Curves: ...


class Estimate(NamedTuple):
    """A Kaplan-Meier fit, as far as its figure needs it."""

    curves: Curves
    parts: list[ProductLimit]
    sample: Sample
    groups: Groups
    subjects: Subjects
    given: float | None
    robust: bool


def _on_scale(survival: np.ndarray, scale: str) -> np.ndarray:
    if scale != "log-minus-log":
        return survival if scale == "survival" else 1 - survival
    return np.log(-np.log(np.where((survival > 0) & (survival < 1), survival, np.nan)))


def draw(
    fit: Estimate,
    ax: Axes | None,
    band: bool | None,
    censoring: bool | None,
    at_risk: Any,
    logrank: bool,
    overlay: object,
    scale: str,
) -> Axes:
    require_choice("scale", scale, ("survival", "distribution", "log-minus-log"))
    parts, curves = fit.parts, fit.curves
    plots.require_few(len(parts))
    at_risk = len(parts) <= 10 if at_risk is None else at_risk
    band = len(parts) <= 3 if band is None else band
    if censoring is None:
        censoring = sum(int(np.count_nonzero(part.censored)) for part in parts) <= 500
    if censoring:
        fit.subjects.warn_if_censoring_is_overcounted()
    modelled = None if overlay is None else _predict(fit, overlay)
    p_value = _logrank_text(fit) if logrank else None
    lines = (len(parts) + 1) * (at_risk is not False) + min(len(parts), 10) / 2
    ax = plots.new_axes(ax, height=4.2 + 0.19 * lines, width=7.5)

    colours = []
    for at, (label, part) in enumerate(zip(fit.curves.labels, parts, strict=True)):
        time, *values = plots.vertices(curves, at)
        estimate, lower, upper = (_on_scale(value, scale) for value in values)
        name = plots.literal(label, width=70)
        (line,) = ax.step(time, estimate, where="post", label=name, **plots.line_style(at))
        colours.append(line.get_color())
        if band:
            ax.fill_between(
                time, lower, upper, step="post", color=colours[at], alpha=0.17, linewidth=0
            )
        if censoring:
            marked = part.censored > 0
            heights = _on_scale(np.exp(-part.log_loss[marked]), scale)
            ax.plot(part.time[marked], heights, "|", color=colours[at], markersize=7)
    _label_axes(ax, scale, min(part.begin for part in parts))
    handles: list[Any] = ax.get_legend_handles_labels()[0] * (
        1 < len(parts) <= plots.MOST_IN_LEGEND
    )
    if modelled is not None:
        style: dict[str, Any] = {
            "drawstyle": "default" if modelled._span is None else "steps-post",
            "linestyle": "--",
        }
        for at in range(len(modelled)):
            time, estimate, *_ = plots.vertices(modelled, at)
            colour = colours[at] if len(modelled) == len(parts) else "0.2"
            ax.plot(time, _on_scale(estimate, scale), color=colour, linewidth=1.1, **style)
        handles.append(Line2D([], [], color="0.3", linestyle="--", label="Model"))
    # A large legend would hide the curves, so it goes above them.
    bulky = sum(len(handle.get_label()) for handle in handles) > 100
    if handles and bulky:
        above: dict[str, Any] = {"loc": "lower left", "bbox_to_anchor": (0, 1), "alignment": "left"}
        columns = max(70 // (8 + max(len(handle.get_label()) for handle in handles)), 1)
        ax.legend(
            handles=handles, frameon=False, fontsize="small", title=p_value, ncols=columns, **above
        )
    elif handles:
        ax.legend(handles=handles, edgecolor="none", fontsize="small")
    if p_value is not None and not bulky:
        ax.set_title(p_value, loc="right", fontsize="medium")
    if at_risk is not False:
        _at_risk_table(ax, fit, at_risk, colours)
    return ax


def _label_axes(ax: Axes, scale: str, begin: float) -> None:
    if scale == "log-minus-log":
        ax.set(xscale="log", xlabel="Time (log scale)", ylabel="log(−log survival)")
        plots.plain_log_axis(ax.xaxis)
    else:
        name = "Survival" if scale == "survival" else "Cumulative probability of the event"
        ax.set(xlabel="Time", ylabel=name, ylim=(0, 1.02))
        ax.set_xlim(left=begin - 0.02 * (ax.get_xlim()[1] - begin))


def _logrank_text(fit: Estimate) -> str:
    sample = fit.sample
    if fit.robust:
        raise DataError(
            "The log-rank test takes no weights or clusters. Use a Cox fit's score test."
        )
    if fit.given is not None:
        start = np.maximum(-np.inf if sample.start is None else sample.start, fit.given)
        start = start + np.zeros(len(sample.stop))
        sample = replace(sample, start=start, event=sample.event & (sample.stop > fit.given))
    p = format_p(compare_groups(sample, fit.groups, None, None).p)
    return f"Log-rank p {'< ' + p[1:] if p[0] == '<' else '= ' + p}"


def _predict(fit: Estimate, overlay: object) -> Curves:
    if isinstance(overlay, Curves) and overlay.quantity == "survival":
        return overlay
    if not isinstance(overlay, Predicts) or fit.given is not None:
        raise DataError("`overlay` takes survival `Curves`, or (without `given`) a fitted model.")
    try:
        return overlay.survival(fit.groups.levels.to_frame(index=False))
    except DataError as error:
        raise DataError(
            f"The overlaid fit cannot predict from the groups alone. {error} Pass its curves "
            "instead, as in `overlay=fit.survival(newdata)`."
        ) from None


def _at_risk_table(ax: Axes, fit: Estimate, times: Numbers, colours: list[ColorType]) -> None:
    """Write under the axes, in their own x coordinates, so that the columns cannot drift."""
    low, high = ax.get_xlim()
    ticks = ax.get_xticks() if times is True else np.atleast_1d(np.asarray(times, float))
    ticks = ticks[(ticks >= low) & (ticks <= high)] if times is True else ticks
    ax.set_xticks(ticks)

    def write(text: str, x: float | None, row: int, indent: float = 0, **style: Any) -> None:
        ax.annotate(
            text,
            (0 if x is None else x, 0),
            (-indent, -46 - _LINE_POINTS * row),
            xycoords=("axes fraction" if x is None else "data", "axes fraction"),
            textcoords="offset points",
            ha="right" if x is None else "center",
            va="center",
            fontsize="small",
            annotation_clip=False,
            **style,
        )

    origin = fit.subjects.origin(fit.given)
    counts = [[f"{n:,.0f}" for n in part.number_at_risk(ticks, origin)] for part in fit.parts]
    indent = 8 + 3 * max((len(row[0]) for row in counts if row), default=0)
    write("At risk", None, 0, indent, fontweight="bold")
    for row, (label, texts) in enumerate(zip(fit.curves.labels, counts, strict=True), start=1):
        name = printable(label)
        name = name if len(name) <= 24 else f"{name[:13]}…{name[-10:]}"
        write(plots.literal(name), None, row, indent, color=colours[row - 1])
        for tick, text in zip(ticks, texts, strict=True):
            write(text, tick, row)
