"""The Kaplan-Meier figure."""

from numbers import Real
from typing import Any, NamedTuple, Protocol, runtime_checkable

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from jaxsurv.data.given import Data
from jaxsurv.data.outcome.surv import Surv
from jaxsurv.errors import DataError, require_choice, warn
from jaxsurv.models.counting.histories import Histories
from jaxsurv.models.counting.logrank import logrank
from jaxsurv.models.counting.pooled import needs_exact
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


class Piece(NamedTuple):
    """A Kaplan-Meier fit, as far as its figure needs it, up to the time `until`."""

    curves: Curves
    subjects: Subjects | None  # None for a file that pools events
    robust: bool
    until: float = np.inf

    def with_rows(self, option: str) -> Subjects:
        if self.subjects is None:
            raise needs_exact(f"`{option}`")
        return self.subjects

    def censoring_times(self) -> list[np.ndarray]:
        subjects = self.with_rows("censoring")
        groups = subjects.rows.by_group
        return [np.unique(rows.stop[subjects.censored[rows.position]]) for rows in groups]


def _extent(curves: Curves) -> tuple[float, float]:
    assert curves._span is not None
    return curves._span[0].min(), curves._span[1].max()


def landmark_time(landmark: object, per: float, curves: Curves) -> float:
    """Give it in the data's unit; infinite if there is none."""
    begin, end = np.divide(_extent(curves), per)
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
    pieces: list[Piece],
    ax: Axes | None,
    band: bool | None,
    censoring: bool | None,
    at_risk: Any,
    test: bool,
    overlay: object,
    scale: str,
    style: Style,
) -> Axes:
    """There are two `pieces` if the curves start again at a landmark."""
    require_choice("scale", scale, _QUANTITIES)
    fit, per = pieces[0], style.per
    names = style.names(fit.curves.labels.tolist(), fit.curves.labels.name)
    plots.require_few(groups := len(names))
    if at_risk is None:
        at_risk = groups <= 10 and fit.subjects is not None
    elif at_risk is not False:
        fit.with_rows("at_risk")
    ticks = None if at_risk is False else numbers.checked_times(at_risk)
    band = groups <= 3 if band is None else band
    if censoring is None:
        possible = fit.subjects is not None and not fit.subjects.in_doubt
        censoring = possible and sum(map(len, fit.censoring_times())) <= 500
    if censoring:
        fit.with_rows("censoring").require_known("each would get a mark of censoring")
    marks = [piece.censoring_times() if censoring else [None] * groups for piece in pieces]
    modelled = None if overlay is None else _predict(pieces[-1], overlay)
    remark = _logrank_text(pieces, per) if test else None
    table = 0 if at_risk is False else numbers.height_of(names) / 72
    ax = plots.new_axes(ax, height=4.2 + table + 0.1 * min(groups, 10), width=7.5)

    handles: list[Any] = []
    for at, name in enumerate(names):
        look = style.line(at) | {"label": plots.literal(name, width=70)}
        for piece, censored in zip(pieces, marks, strict=True):
            line = _draw_group(ax, piece, at, look, scale, per, band, censored[at])
            look = look | {"color": line.get_color(), "label": None}
            if piece is fit:
                handles.append(line)
    colours = [line.get_color() for line in handles]
    for piece in pieces[:-1]:
        ax.axvline(piece.until / per, color="0.6", linewidth=0.8, linestyle="--")
    if ticks is not None:  # the axis reaches every time of the table
        if per != 1 and ticks.max(initial=0) * per > 5 * _extent(fit.curves)[1]:
            warn("`at_risk` reaches far beyond follow-up. Its times are in the axis's unit.")
        ax.update_datalim([(time, 0) for time in ticks if time > 0], updatey=False)
        ax.autoscale_view()
    begin = _extent(fit.curves)[0] / per
    begin = begin if ticks is None else ticks.min(initial=begin)
    style.label_axes(ax, _QUANTITIES[scale], begin, logged=scale == "log-minus-log")
    named = groups > 1 or style.legend_title is not None
    handles = ax.get_legend_handles_labels()[0] if named and groups <= plots.MOST_IN_LEGEND else []
    if modelled is not None:
        shape = "default" if modelled._span is None else "steps-post"
        dashed: dict[str, Any] = {"drawstyle": shape, "linestyle": "--", "linewidth": 1.1}
        for at in range(len(modelled)):
            time, estimate, *_ = plots.vertices(modelled, at)
            colour = colours[at] if len(modelled) == groups else "0.2"
            ax.plot(time / per, _on_scale(estimate, scale), color=colour, **dashed)
        handles.append(Line2D([], [], color="0.3", linestyle="--", label="Model"))
    style.legend(ax, handles, remark)

    def count(times: np.ndarray) -> list[np.ndarray]:
        subjects = fit.with_rows("at_risk")
        return [subjects.number_at_risk(at, np.round(times * per, 9)) for at in range(groups)]

    if at_risk is not False:
        inks = ["black"] * len(names) if style.greyscale else colours
        numbers.AtRiskTable(names, inks, count, ticks).attach(ax)
    return ax


def _draw_group(
    ax: Axes,
    fit: Piece,
    at: int,
    look: dict[str, Any],
    scale: str,
    per: float,
    band: bool,
    censored: np.ndarray | None,
) -> Line2D:
    time, *values = plots.vertices(fit.curves, at)
    if len(time) and time[0] <= fit.until < time[-1]:
        kept = np.flatnonzero(time <= fit.until)
        time, values = np.r_[time[kept], fit.until], [v[np.r_[kept, kept[-1]]] for v in values]
    estimate, lower, upper = (_on_scale(value, scale) for value in values)
    (line,) = ax.step(time / per, estimate, where="post", **look)
    colour = line.get_color()
    if band:
        shade: dict[str, Any] = {"color": colour, "alpha": 0.17, "linewidth": 0}
        ax.fill_between(time / per, lower, upper, step="post", **shade)
    if censored is not None:
        marked = censored[censored <= fit.until]
        survival = np.r_[1, fit.curves.estimate[at]][fit.curves.time.searchsorted(marked, "right")]
        ax.plot(marked / per, _on_scale(survival, scale), "|", color=colour, markersize=7)
    return line


def _events_shown(rows: Histories, until: float) -> np.ndarray:
    after = -np.inf if rows.given is None else rows.given
    return (rows.ending >= 0) & (after < rows.stop) & (rows.stop <= until)


def _logrank_p(rows: Histories, until: float) -> float:
    times = [rows.stop] if rows.start is None else [rows.start, rows.stop]
    outcome = Surv(*times, _events_shown(rows, until))
    return logrank(outcome, pd.Series(rows.group), counts=rows.counts, merge_times=False).p


def _logrank_text(pieces: list[Piece], per: float) -> str:
    if pieces[0].robust:
        raise DataError(
            "The log-rank test takes no weights or clusters. Use a Cox fit's score test."
        )
    results = []
    for fit in pieces:
        rows = fit.with_rows("logrank").rows
        idle = len(pieces) > 1 and not np.any(_events_shown(rows, fit.until))
        results.append(p_statement(np.nan if idle else _logrank_p(rows, fit.until)))
    if len(pieces) == 1:
        return f"Log-rank {results[0]}"
    return f"Log-rank {results[0]} up to {pieces[0].until / per:g}, {results[1]} after"


def _predict(fit: Piece, overlay: object) -> Curves:
    if isinstance(overlay, Curves) and overlay.quantity == "survival":
        return overlay
    rows = fit.with_rows("overlay").rows if isinstance(overlay, Predicts) else None
    if not isinstance(overlay, Predicts) or rows is None or rows.given is not None:
        raise DataError(
            "`overlay` takes survival `Curves` or, without `given` and `landmark`, a fitted model."
        )
    try:
        return overlay.survival(rows.levels.to_frame(index=False))
    except DataError as error:
        raise DataError(
            f"The overlaid fit cannot predict from the groups alone. {error} Pass its curves "
            "instead, as in `overlay=fit.survival(newdata)`."
        ) from None
