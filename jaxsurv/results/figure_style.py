"""How a figure of step curves by group is dressed: its axes, its lines and its legend."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import ticker
from matplotlib.axes import Axes

from jaxsurv.errors import DataError, require_choice, suggestion, warn
from jaxsurv.results import plots
from jaxsurv.results.bands import LOG_MINUS_LOG, Bands

_DASHES: list[Any] = ["-", (0, (5, 2)), (0, (1, 1.3)), (0, (6, 1.6, 1, 1.6))]
_GREYS = ("0", "0.5", "0.72")


@dataclass(frozen=True)
class Style:
    """The fields are the keywords of `KaplanMeier.plot`."""

    xlabel: str | None = None
    ylabel: str | None = None
    unit: str | None = None
    per: float = 1.0
    xlim: tuple[float, float] | None = None
    ylim: tuple[float, float] | None = None
    labels: Mapping[Any, str] | None = None
    legend_title: str | None = None
    percent: bool = False
    greyscale: bool = False

    def __post_init__(self) -> None:
        for name in ("percent", "greyscale"):
            require_choice(name, getattr(self, name), (True, False))
        for name in (name for name in ("xlim", "ylim") if getattr(self, name) is not None):
            object.__setattr__(self, name, plots.checked_limits(getattr(self, name), name))
        if not (isinstance(self.per, Real) and 0 < self.per < np.inf):
            raise DataError(f"`per` must be a positive length of time; got {self.per!r}.")
        if not isinstance(self.labels, Mapping | None):
            raise DataError('`labels` maps groups to text, as in {0: "Placebo", 1: "Drug"}.')

    @classmethod
    def taken_from(cls, options: dict[str, Any]) -> "Style":
        return cls(**{p.name: options.pop(p.name) for p in fields(cls) if p.name in options})

    def names(self, groups: Sequence[Any], column: object = None) -> list[Any]:
        """A key is a group, its spelling, or a pair of column and level as a report takes."""
        given = {
            "=".join(map(str, key)) if isinstance(key, tuple) else str(key): text
            for key, text in (self.labels or {}).items()
        }

        def name(group: Any) -> Any:
            for key in (str(group), f"{column}={group}"):
                if key in given:
                    return given[key]
            parts = str(group).split(", ")  # of a group that several columns make
            if any(part in given for part in parts):
                return ", ".join(str(given.get(part, part)) for part in parts)
            return (self.labels or {}).get(group, group)

        names = [name(group) for group in groups]
        if given and all(own is group for own, group in zip(names, groups, strict=True)):
            advice = suggestion(key := next(iter(given)), [*map(str, groups)])
            raise DataError(f"`labels` names no group `{key}`. {advice}")
        return names

    def line(self, index: int) -> dict[str, Any]:
        if not self.greyscale:
            return plots.line_style(index)
        return {"color": _GREYS[index // 4 % 3], "linestyle": _DASHES[index % 4]}

    def label_axes(self, ax: Axes, quantity: str, begin: float, logged: bool = False) -> None:
        """Set the scales, limits and labels. `begin` is the first time, in the axis's unit."""
        if logged:
            if self.percent or (self.xlim is not None and self.xlim[0] <= 0):
                raise DataError(
                    "The log-minus-log scale takes no `percent`, and a positive `xlim`."
                )
            ax.set(xscale="log", xlim=self.xlim, ylim=self.ylim)
            plots.plain_log_axis(ax.xaxis)
        else:
            low, high = self.xlim or (begin, ax.get_xlim()[1])
            ax.set_xlim(low - 0.02 * (high - low) * (self.xlim is None), high)
            bottom, top = np.divide(self.ylim, 100**self.percent) if self.ylim else (0, 1.02)
            ax.set_ylim(bottom, top)
            if self.percent and top <= 0.01 < ax.dataLim.y0:
                warn("Nothing lies within `ylim`. With `percent` it is in percent, as in (0, 100).")
        if self.percent:
            ax.yaxis.set_major_formatter(ticker.PercentFormatter(1))
        details = ", ".join(filter(None, [self.unit, "log scale" * (logged and not self.xlabel)]))
        time = ("Time" if self.xlabel is None else self.xlabel) + f" ({details})" * bool(details)
        ax.set_xlabel(plots.literal(time))
        ax.set_ylabel(plots.literal(quantity if self.ylabel is None else self.ylabel, 45))

    def legend(self, ax: Axes, handles: list[Any], remark: str | None) -> None:
        """A large legend would hide the curves, so it goes above them, with the `remark`."""
        title = None if self.legend_title is None else plots.literal(self.legend_title, 70)
        lengths = [len(handle.get_label()) for handle in handles]
        shared: dict[str, Any] = {"handles": handles, "fontsize": "small", "alignment": "left"}
        shared |= {"handlelength": 3.2} if self.greyscale else {}
        if sum(lengths) > 100:
            title = "\n".join(filter(None, [remark, title])) or None
            above: dict[str, Any] = {"loc": "lower left", "bbox_to_anchor": (0, 1), "title": title}
            ax.legend(frameon=False, ncols=max(70 // (8 + max(lengths)), 1), **above, **shared)
            return
        if handles:
            ax.legend(edgecolor="none", title=title, **shared)
        if remark is not None:
            ax.set_title(remark, loc="right", fontsize="medium")


def plot_styled(curves: Bands, ax: Axes | None, band: bool | None, options: dict[str, Any]) -> Axes:
    style = Style.taken_from(options)
    if style == Style():
        return plots.plot_curves(curves, ax, band, options)
    names = pd.Index(style.names(curves.labels.tolist(), curves.labels.name))
    names = names.rename(style.legend_title or curves.labels.name)
    span = curves._span and (curves._span[0] / style.per, curves._span[1] / style.per)
    shown = replace(curves, time=curves.time / style.per, labels=names, _span=span)
    ax = plots.plot_curves(shown, ax, band, options, style.line)
    limits = style.ylim or tuple(np.multiply(ax.get_ylim(), 100**style.percent))
    name, logged = curves.quantity.capitalize(), curves.quantity == LOG_MINUS_LOG
    replace(style, ylim=limits).label_axes(ax, name, ax.dataLim.x0, logged)
    return ax
