"""Gauss-Legendre rules for hazards, taken in log time so that a power of t at zero is smooth."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import chebyshev

# Panel edges as log(t / stop): short where a hazard has its detail, long down its power law.
LOG_EDGES = np.array([-64, -32, -16, -8, -4, -2, -1.1, -0.6, -0.25, 0])
USUAL_NODES = 8
# A panel is halved while the rule of half its order differs from it by this share of the integral.
TOLERANCE = 1e-9
_MOST_PANELS = 50_000
_NEAR_ZERO = 1e-300
_NARROWEST = 1e-12
_OVERFLOWING = 1e250
_CERTAIN_FAILURE = 100.0  # a cumulative hazard beyond which survival adds nothing to a mean

Curve = Callable[[Array, Array], Array]  # of the parameters and one time


def _clenshaw_curtis(order: int) -> tuple[np.ndarray, np.ndarray]:
    """Give points on [-1, 1], and in each row the weights of the integral up to that point."""
    points = chebyshev.chebpts2(order + 1)
    integrals = chebyshev.chebval(points, chebyshev.chebint(np.eye(order + 1), lbnd=-1))
    return points, np.linalg.solve(chebyshev.chebvander(points, order).T, integrals).T


# Unlike Gauss's points, these reach a panel's ends, so a jump cannot hide beyond the last of them.
# They stop just short, so that one on the edge itself is not mistaken for a jump inside.
PANEL_POINTS, _RUNNING_WEIGHTS = _clenshaw_curtis(16)
PANEL_POINTS = PANEL_POINTS * (1 - 1e-11)
PANEL_WEIGHTS = _RUNNING_WEIGHTS[-1]
ERROR_WEIGHTS = PANEL_WEIGHTS - np.insert(_clenshaw_curtis(8)[1][-1], np.arange(1, 9), 0)


def _log(times: Array) -> Array:
    """Give -inf at zero and below, with a finite derivative."""
    return jnp.where(times <= 0, -jnp.inf, jnp.log(jnp.where(times <= 0, 1, times)))


@dataclass(frozen=True)
class Rule:
    nodes: int  # per panel
    knots: tuple[float, ...] = ()
    depth: float = 1.0  # stretches the lowest panel

    def finer(self) -> "Rule":
        return Rule(2 * self.nodes + 1, self.knots, 1.5 * self.depth)

    def edges(self, start: Array | None, stop: Array, knots: Array | None = None) -> Array:
        """Give the panels of one interval (start, stop], in log time. Some may be empty.

        `knots` are this interval's own, in place of the rule's.
        """
        knots = jnp.asarray(self.knots) if knots is None else knots
        top = jnp.log(jnp.where(stop > 0, stop, 1))
        edges = top + np.r_[self.depth * LOG_EDGES[0], LOG_EDGES[1:]]
        edges = jnp.maximum(edges, np.log(jnp.finfo(edges.dtype).tiny) + 1)  # float32 may not reach
        if len(knots):
            edges = jnp.sort(jnp.append(edges, jnp.clip(_log(knots), edges[0], top)))
        return edges if start is None else jnp.maximum(edges, _log(start))

    def __call__(
        self, start: Array | None, stop: Array, knots: Array | None = None
    ) -> tuple[Array, Array]:
        """Give positive times and their weights for one interval (start, stop]."""
        edges = self.edges(start, stop, knots)
        points, weights = np.polynomial.legendre.leggauss(self.nodes)
        half = jnp.diff(edges)[:, None] / 2
        times = jnp.exp(edges[:-1, None] + half * (points + 1)[None])
        return times.ravel(), (times * half * weights[None]).ravel() * (stop > 0)


def integrate(curve: Curve, theta: Array, rule: Rule, start: Array | None, stop: Array) -> Array:
    """Integrate a positive curve over (start, stop], however it bends or jumps. See `_march`."""
    on_times = jax.vmap(curve, (None, 0))
    times, weights = rule(start, stop)
    rough = weights @ on_times(lax.stop_gradient(theta), times)

    def add_panel(theta: Array, total: Array, times: Array, scale: Array) -> tuple[Array, Array]:
        values = on_times(theta, times) * scale
        total = total + PANEL_WEIGHTS @ values
        return total, jnp.abs(ERROR_WEIGHTS @ values) <= TOLERANCE * jnp.fmax(rough, total[0])

    return _march(add_panel, theta, rule, start, stop, np.array([_OVERFLOWING]))[0]


def restricted_mean(
    hazard: Curve, theta: Array, rule: Rule, start: Array | None, stop: Array
) -> Array:
    """Integrate survival from `start` on, accumulating the `hazard` along the way. See `_march`."""

    def add_panel(theta: Array, totals: Array, times: Array, scale: Array) -> tuple[Array, Array]:
        rates = jax.vmap(hazard, (None, 0))(theta, times) * scale
        cumulative = totals[0] + _RUNNING_WEIGHTS @ rates
        survival = jnp.exp(-cumulative) * scale
        area = totals[1] + PANEL_WEIGHTS @ survival
        accurate = jnp.abs(ERROR_WEIGHTS @ rates) * jnp.exp(-totals[0]) <= TOLERANCE
        accurate &= jnp.abs(ERROR_WEIGHTS @ survival) <= TOLERANCE * (area + 1e-6 * stop)
        return jnp.stack([cumulative[-1], area]), accurate & jnp.isfinite(area)

    return _march(add_panel, theta, rule, start, stop, np.array([_CERTAIN_FAILURE, np.inf]))[1]


class _Progress(NamedTuple):
    reached: Array  # in log time
    width: Array  # of the next panel to try
    totals: Array
    jacobian: Array
    panels: Array


def _march(
    add_panel: Callable[..., tuple[Array, Array]],
    theta: Array,
    rule: Rule,
    start: Array | None,
    stop: Array,
    enough: np.ndarray,
) -> Array:
    """Add up the panels of `rule`, narrowing any that `add_panel` finds too coarse.

    Only the first derivative in `theta` is right, so this is for predictions. A total that reaches
    what is `enough` counts as infinite, and ends the work. With too many panels, all are NaN.
    """
    fixed, edges = lax.stop_gradient(theta), rule.edges(start, stop)
    # However late `stop` is, begin at a time that is early in any unit.
    first = jnp.maximum(jnp.minimum(edges[-1], 0) + rule.depth * LOG_EDGES[0], np.log(_NEAR_ZERO))
    first = first if start is None else jnp.maximum(first, jnp.log(start))
    end = jnp.where(stop > 0, edges[-1], first)

    def unfinished(state: _Progress) -> Array:
        return (state.reached < end) & (state.totals < enough).all() & (state.panels < _MOST_PANELS)

    def advance(state: _Progress) -> _Progress:
        next_edge = jnp.min(edges, where=edges > state.reached, initial=jnp.inf)
        upper = jnp.minimum(next_edge, state.reached + state.width)
        width = upper - state.reached
        times = jnp.exp(state.reached + width * (PANEL_POINTS + 1) / 2)

        def added(theta: Array) -> tuple[Array, tuple[Array, Array]]:
            so_far = state.totals + state.jacobian @ (theta - fixed)
            totals, accurate = add_panel(theta, so_far, times, times * width / 2)
            return totals, (totals, accurate)

        jacobian, (totals, accurate) = jax.jacrev(added, has_aux=True)(fixed)
        taken = _Progress(
            upper, jnp.maximum(2 * width, state.width), totals, jacobian, state.panels + 1
        )
        narrowed = state._replace(width=width / 2, panels=state.panels + 1)
        return jax.tree.map(partial(jnp.where, accurate | (width < _NARROWEST)), taken, narrowed)

    zeros = jnp.zeros((len(enough), len(theta)), theta.dtype)
    begun = _Progress(first, jnp.full_like(first, jnp.inf), zeros[:, 0], zeros, jnp.zeros((), int))
    last = lax.while_loop(unfinished, advance, begun)
    totals = jnp.where(last.totals >= enough, jnp.inf, last.totals)
    totals = jnp.where(last.panels < _MOST_PANELS, totals, jnp.nan)
    return totals + jnp.where(jnp.isfinite(totals)[:, None], last.jacobian, 0) @ (theta - fixed)
