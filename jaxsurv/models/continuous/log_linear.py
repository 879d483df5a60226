"""The hazard exp(α₀ + B(t)α + xβ), for a formula B in t (Efron 1988, section 5).

The baseline is the same for everyone, so it is integrated once, between neighbouring times.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsurv.binning import bucket
from jaxsurv.data.formula.time_basis import TimeBasis
from jaxsurv.engine.design import Standardiser
from jaxsurv.errors import DataError
from jaxsurv.losses.quadrature import (
    ERROR_WEIGHTS,
    LOG_EDGES,
    PANEL_POINTS,
    PANEL_WEIGHTS,
    TOLERANCE,
    Rule,
)
from jaxsurv.losses.recurrences import reverse_sum
from jaxsurv.memory import require_memory
from jaxsurv.models.continuous.hazards import Hazard, Subject

_MOST_ADDED_PANELS = 100_000


class Grid(NamedTuple):
    time: Any  # [panels + 1] edges from zero, among them every time of interest
    at_edges: Any  # [panels + 1, basis]
    at_nodes: Any  # [panels, nodes, basis]
    weights: Any  # [panels, nodes]
    area: Any = None  # the times and weights of a restricted mean


def panel_edges(
    basis: TimeBasis, times: np.ndarray, rule: Rule, coefficients: np.ndarray | None = None
) -> np.ndarray:
    """Cut time at each of `times` and, given the basis's `coefficients`, where accuracy needs."""
    times = np.unique(times[times > 0])
    times = times if len(times) else np.ones(1)
    below = times[0] * np.exp(np.r_[rule.depth * LOG_EDGES[0], LOG_EDGES[1:-1]])
    between = np.r_[
        np.geomspace(times[0], times[-1], 64)[1:-1], np.linspace(0, times[-1], 64)[1:-1]
    ]
    knots = [knot for knot in (*rule.knots, *basis.knots) if 0 < knot < times[-1]]
    edges = np.unique(np.r_[below, between, knots, times])
    return edges if coefficients is None else _refined(basis, coefficients, edges)


def _refined(basis: TimeBasis, coefficients: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """Halve each panel until its error is small beside the cumulative hazard at its end."""
    low, high, found = np.log(edges[:-1]), np.log(edges[1:]), [edges]
    allowed = None
    while len(low):
        if sum(map(len, found)) > len(edges) + _MOST_ADDED_PANELS:
            raise DataError(
                f"The hazard changes too often to be integrated up to {edges[-1]:g}. Ask for "
                "earlier times."
            )
        half = (high - low)[:, None] / 2
        times = np.minimum(np.exp(low[:, None] + half * (PANEL_POINTS + 1)), edges[-1])
        with np.errstate(over="ignore", invalid="ignore"):
            values = np.exp(basis(times.ravel()) @ coefficients).reshape(times.shape) * times * half
            if allowed is None:
                allowed = TOLERANCE * np.cumsum(values @ PANEL_WEIGHTS)
                allowed = np.maximum(allowed, allowed[len(LOG_EDGES) - 2])  # at the first time
            coarse = (np.abs(values @ ERROR_WEIGHTS) > allowed) & (half[:, 0] > 1e-12)
        middle, allowed = (low + high)[coarse] / 2, np.tile(allowed[coarse], 2)
        low, high = np.r_[low[coarse], middle], np.r_[middle, high[coarse]]
        found.append(np.exp(middle))
    return np.unique(np.concatenate(found))


def gauss_points(edges: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Give ``[panels, count]`` times and their weights, by Gauss-Legendre rules in log time."""
    points, weights = np.polynomial.legendre.leggauss(count)
    half = np.diff(np.log(edges))[:, None] / 2
    times = np.minimum(edges[:-1, None] * np.exp(half * (points + 1)), edges[1:, None])
    return times, times * half * weights


def make_grid(
    basis: TimeBasis, edges: np.ndarray, rule: Rule, standardiser: Standardiser | None = None
) -> Grid:
    edges = np.pad(edges, (0, bucket(len(edges), 256) - len(edges)), mode="edge")
    require_memory(
        8.0 * len(edges) * (rule.nodes + 1) * (3 * len(basis.names) + 10),
        f"Integrating a baseline of {len(basis.names):,} columns on {len(edges):,} panels",
        "Use fewer columns or `nodes`, or round the times.",
    )
    nodes, weights = gauss_points(edges, rule.nodes)
    values = basis(np.r_[edges, nodes.ravel()])
    values = values if standardiser is None else standardiser.apply(values)
    at_nodes = values[len(edges) :].reshape(*nodes.shape, values.shape[1])
    return Grid(np.r_[0, edges[1:]], values[: len(edges)], at_nodes, weights)


@dataclass(frozen=True)
class LogLinear(Hazard):
    """theta is the intercept, the coefficients of time, then those of the covariates."""

    width: int
    columns: int

    def _level(self, theta: Array, subject: Subject) -> Array:
        beta = theta[1 + self.width :][: self.columns]
        return theta[0] + subject.x[: len(beta)] @ beta + subject.offset

    @staticmethod
    def _edge(grid: Grid, t: Array) -> Array:
        return jnp.minimum(jnp.searchsorted(grid.time, t * (1 - 1e-15)), len(grid.time) - 1)

    def log_hazard(self, theta: Array, subject: Subject, t: Array, shared: Grid) -> Array:
        edge = jnp.where(t <= 1e-300, 0, self._edge(shared, t))
        return self._level(theta, subject) + shared.at_edges[edge] @ theta[1 : 1 + self.width]

    def between(
        self, theta: Array, subject: Subject, start: Array | None, stop: Array, shared: Grid
    ) -> Array:
        panels = jnp.sum(
            shared.weights * jnp.exp(shared.at_nodes @ theta[1 : 1 + self.width]), axis=1
        )
        links = (jnp.arange(len(panels)) < len(panels) - 1).astype(panels.dtype)
        running = jnp.append(0, reverse_sum(panels[::-1], links)[::-1])
        before = 0 if start is None else running[self._edge(shared, start)]
        return jnp.exp(self._level(theta, subject)) * (running[self._edge(shared, stop)] - before)
