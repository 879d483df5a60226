"""Figures of a penalised path. The penalty falls from left to right."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from jaxsurv.errors import require_count
from jaxsurv.results import plots


def _penalty_axis(ax: Axes, lambdas: pd.Index, nonzero: np.ndarray) -> None:
    ax.set(xscale="log", xlim=(lambdas[0] * 1.15, lambdas[-1] / 1.15), xlabel="Penalty, λ")
    plots.plain_log_axis(ax.xaxis)
    top, at = ax.secondary_xaxis("top"), np.unique(np.linspace(0, len(lambdas) - 1, 8).astype(int))
    top.set_xticks(lambdas[at], [f"{count:,}" for count in nonzero[at]])
    top.minorticks_off()
    top.set_xlabel("Coefficients that are not zero")


def plot_path(coef: pd.DataFrame, converged: np.ndarray, names: int, ax: Axes | None) -> Axes:
    require_count("names", names)
    ax, values = plots.new_axes(ax, width=7.5), np.where(converged[:, None], coef, np.nan)
    present = coef.to_numpy() != 0
    order = np.lexsort((-abs(coef.iloc[-1].to_numpy()), present.argmax(axis=0)))
    order = order[present.any(axis=0)[order]]
    others = [np.c_[coef.index, values[:, at]] for at in order[names:]]
    ax.add_collection(LineCollection(others, colors="0.78", linewidths=0.6))
    for rank, at in enumerate(order[:names]):
        label = plots.literal(coef.columns[at], 30)
        ax.plot(coef.index, values[:, at], label=label, **plots.line_style(rank))
    if lines := list(ax.lines)[-names:] * bool(names):
        ax.legend(
            handles=lines, frameon=False, fontsize="small", loc="upper left", bbox_to_anchor=(1, 1)
        )
    ax.autoscale_view()
    ax.set_ylabel("Coefficient for each standard deviation")
    _penalty_axis(ax, coef.index, present.sum(axis=1))
    return ax


def plot_validation(table: pd.DataFrame, best: int, within: int, ax: Axes | None) -> Axes:
    ax, lambdas = plots.new_axes(ax), table.index
    ax.errorbar(lambdas, table["cv_deviance"], table["cv_se"], fmt="o", markersize=3, ecolor="0.7")
    for at, dashes, label in ((best, "--", "Best"), (within, ":", "Within one standard error")):
        ax.axvline(lambdas[at], color="black", linestyle=dashes, linewidth=0.9, label=label)
    ax.legend(edgecolor="none", fontsize="small")
    ax.set_ylabel("Held-out deviance for each row")
    _penalty_axis(ax, lambdas, table["nonzero"].to_numpy())
    return ax
