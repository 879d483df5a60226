"""The Kaplan-Meier figure."""

from dataclasses import replace
from numbers import Real
from typing import Any, NamedTuple, Protocol, runtime_checkable

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from jaxsurv.data.given import Data
from jaxsurv.data.sample import Sample
from jaxsurv.data.tables.groups import Groups
from jaxsurv.errors import DataError, require_choice, warn
from jaxsurv.models.counting.logrank import compare_groups
from jaxsurv.models.counting.product_limit import ProductLimit
from jaxsurv.models.counting.subjects import Subjects
from jaxsurv.results import at_risk as numbers
from jaxsurv.results import plots
from jaxsurv.results.curves import Curves
from jaxsurv.results.figure_style import Style
from jaxsurv.results.ratio_table import p_statement

_QUANTITIES = {
    "survival": "Survival",
    "distribution": "Cumulative probability of the event",
    "log-minus-log": "log(−log survival)",
}


@runtime_checkable
class Predicts(Protocol):
    """A regression fit. Naming its class here would import JAX."""

    loglik: float

    def survival(self, newdata: Data) -> Curves: ...


class Estimate(NamedTuple):
    """A Kaplan-Meier fit, as far as its figure needs it, from `given` until `until`."""

    curves: Curves
    parts: list[ProductLimit]
    sample: Sample
    groups: Groups
    subjects: Subjects
    given: float | None
    robust: bool
    until: float = np.inf


def landmark_time(landmark: object, per: float, parts: list[ProductLimit]) -> float:
    """Give it in the data's unit; infinite if there is none."""
    begin, end = min(part.begin for part in parts) / per, max(part.end for part in parts) / per
    if landmark is None:
        return np.inf
    if not (isinstance(landmark, Real) and begin < float(landmark) < end):
        raise DataError(f"`landmark` must lie between {begin:g} and {end:g}; got {landmark!r}.")
    return round(float(landmark) * per, 9)


def _on_scale(survival: np.ndarray, scale: str) -> np.ndarray:
    if scale != "log-minus-log":
        return survival if scale == "survival" else 1 - survival
    return np.log(-np.log(np.where((survival > 0) & (survival < 1), survival, np.nan)))


def draw(
    pieces: list[Estimate],
    ax: Axes | None,
    band: bool | None,
    censoring: bool | None,
    at_risk: Any,
    logrank: bool,
    overlay: object,
    scale: str,
    style: Style,
) -> Axes:
    """There are two `pieces` if the curves start again at a landmark."""
    require_choice("scale", scale, _QUANTITIES)
    fit, per = pieces[0], style.per
    parts, names = fit.parts, style.names(fit.curves.labels.tolist(), fit.curves.labels.name)
    plots.require_few(len(parts))
    at_risk = len(parts) <= 10 if at_risk is None else at_risk
    ticks = None if at_risk is False else numbers.checked_times(at_risk)
    band = len(parts) <= 3 if band is None else band
    if censoring is None:
        censoring = sum(int(np.count_nonzero(part.censored)) for part in parts) <= 500
        censoring = censoring and not fit.subjects.in_doubt
    if censoring:
        fit.subjects.require_known("each would get a mark of censoring")
    modelled = None if overlay is None else _predict(pieces[-1], overlay)
    remark = _logrank_text(pieces, per) if logrank else None
    table = numbers.height_of(names) / 72 * (at_risk is not False)
    ax = plots.new_axes(ax, height=4.2 + table + 0.1 * min(len(parts), 10), width=7.5)

    handles: list[Any] = []
    for at, name in enumerate(names):
        look = style.line(at) | {"label": plots.literal(name, width=70)}
        for piece in pieces:
            line = _draw_group(ax, piece, at, look, scale, per, band, censoring)
            look = look | {"color": line.get_color(), "label": None}
            handles += [line] * (piece is fit)
    colours = [line.get_color() for line in handles]
    for piece in pieces[:-1]:
        ax.axvline(piece.until / per, color="0.6", linewidth=0.8, linestyle="--")
    if ticks is not None:  # the axis reaches every time of the table
        if per != 1 and ticks.max(initial=0) * per > 5 * max(part.end for part in parts):
            warn("`at_risk` reaches far beyond follow-up. Its times are in the axis's unit.")
        ax.update_datalim([(time, 0) for time in ticks if time > 0], updatey=False)
        ax.autoscale_view()
    begin = min(part.begin for part in parts) / per
    begin = begin if ticks is None else ticks.min(initial=begin)
    style.label_axes(ax, _QUANTITIES[scale], begin, logged=scale == "log-minus-log")
    named = len(parts) > 1 or style.legend_title is not None
    handles = ax.get_legend_handles_labels()[0] * (named and len(parts) <= plots.MOST_IN_LEGEND)
    if modelled is not None:
        shape = "default" if modelled._span is None else "steps-post"
        dashed: dict[str, Any] = {"drawstyle": shape, "linestyle": "--", "linewidth": 1.1}
        for at in range(len(modelled)):
            time, estimate, *_ = plots.vertices(modelled, at)
            colour = colours[at] if len(modelled) == len(parts) else "0.2"
            ax.plot(time / per, _on_scale(estimate, scale), color=colour, **dashed)
        handles.append(Line2D([], [], color="0.3", linestyle="--", label="Model"))
    style.legend(ax, handles, remark)

    def count(times: np.ndarray) -> list[np.ndarray]:
        origin = fit.subjects.origin(fit.given)
        return [part.number_at_risk(np.round(times * per, 9), origin) for part in parts]

    if at_risk is not False:
        inks = ["black"] * len(names) if style.greyscale else colours
        numbers.AtRiskTable(names, inks, count, ticks).attach(ax)
    return ax


def _draw_group(
    ax: Axes,
    fit: Estimate,
    at: int,
    look: dict[str, Any],
    scale: str,
    per: float,
    band: bool,
    censoring: bool,
) -> Line2D:
    (time, *values), part = plots.vertices(fit.curves, at), fit.parts[at]
    if len(time) and time[0] <= fit.until < time[-1]:
        kept = np.flatnonzero(time <= fit.until)
        time, values = np.r_[time[kept], fit.until], [v[np.r_[kept, kept[-1]]] for v in values]
    estimate, lower, upper = (_on_scale(value, scale) for value in values)
    (line,) = ax.step(time / per, estimate, where="post", **look)
    colour = line.get_color()
    if band:
        shade: dict[str, Any] = {"color": colour, "alpha": 0.17, "linewidth": 0}
        ax.fill_between(time / per, lower, upper, step="post", **shade)
    if censoring:
        marked = (part.censored > 0) & (part.time <= fit.until)
        heights = _on_scale(np.exp(-part.log_loss[marked]), scale)
        ax.plot(part.time[marked] / per, heights, "|", color=colour, markersize=7)
    return line


def _logrank_text(pieces: list[Estimate], per: float) -> str:
    if pieces[0].robust:
        raise DataError(
            "The log-rank test takes no weights or clusters. Use a Cox fit's score test."
        )
    results = []
    for fit in pieces:
        sample = replace(fit.sample, event=fit.sample.event & (fit.sample.stop <= fit.until))
        if fit.given is not None:
            start = np.maximum(-np.inf if sample.start is None else sample.start, fit.given)
            start = start + np.zeros(len(sample.stop))
            sample = replace(sample, start=start, event=sample.event & (sample.stop > fit.given))
        idle = len(pieces) > 1 and not sample.event.any()
        results.append(
            p_statement(np.nan if idle else compare_groups(sample, fit.groups, None, None).p)
        )
    if len(pieces) == 1:
        return f"Log-rank {results[0]}"
    return f"Log-rank {results[0]} up to {pieces[0].until / per:g}, {results[1]} after"


def _predict(fit: Estimate, overlay: object) -> Curves:
    if isinstance(overlay, Curves) and overlay.quantity == "survival":
        return overlay
    if not isinstance(overlay, Predicts) or fit.given is not None:
        raise DataError(
            "`overlay` takes survival `Curves` or, without `given` and `landmark`, a fitted model."
        )
    try:
        return overlay.survival(fit.groups.levels.to_frame(index=False))
    except DataError as error:
        raise DataError(
            f"The overlaid fit cannot predict from the groups alone. {error} Pass its curves "
            "instead, as in `overlay=fit.survival(newdata)`."
        ) from None
