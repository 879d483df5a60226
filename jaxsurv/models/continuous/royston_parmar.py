"""Royston and Parmar's hazard: a link of survival is a natural cubic spline in log time."""

from dataclasses import dataclass
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsurv.binning import slices
from jaxsurv.losses.distributions import EXTREME, LOGISTIC, NORMAL, difference, log_difference
from jaxsurv.losses.stable import log_event_probability
from jaxsurv.models.continuous.hazards import Hazard, Subject

SCALES = {"hazard": EXTREME, "odds": LOGISTIC, "normal": NORMAL}
_POINTS_BETWEEN_KNOTS = 24


class Knots(NamedTuple):
    """In log time, with the boundaries."""

    baseline: Any
    varying: tuple[Any, ...]  # for each column whose effect varies


def basis(xp: ModuleType, knots: Any, u: Any) -> Any:
    """Give ``[..., knots - 1]`` columns, as flexsurv does. The first is `u` itself."""
    # Past the last knot the cubes cancel, so a line takes over.
    beyond = xp.where(u > knots[-1], u - knots[-1], 0)
    reach = [xp.maximum(u - beyond - knot, 0) for knot in knots[:-1]]
    cubes = [own**2 * (own + 3 * beyond) for own in reach]
    shares = [(knots[-1] - knot) / (knots[-1] - knots[0]) for knot in knots[1:-1]]
    return xp.stack([u, *(c - s * cubes[0] for c, s in zip(cubes[1:], shares, strict=True))], -1)


@dataclass(frozen=True)
class RoystonParmar(Hazard):
    """theta is the intercept, the spline, the coefficients, then each varying column's spline."""

    scale: str
    columns: int
    varying: tuple[int, ...] = ()

    def _parts(self, theta: Any, knots: Knots) -> list[Any]:
        sizes = [1, len(knots.baseline) - 1, self.columns, *(len(k) - 1 for k in knots.varying)]
        return [theta[end - size : end] for size, end in zip(sizes, np.cumsum(sizes), strict=True)]

    def _link(self, theta: Array, subject: Subject, u: Array, knots: Knots) -> Array:
        level, spline, beta, *others = self._parts(theta, knots)
        link = level[0] + basis(jnp, knots.baseline, u) @ spline + subject.x[: self.columns] @ beta
        for column, own, spline in zip(self.varying, knots.varying, others, strict=True):
            link += subject.x[column] * (basis(jnp, own, u) @ spline)
        return link + subject.offset

    def _factors(
        self, theta: Array, subject: Subject, t: Array, knots: Knots
    ) -> tuple[Array, Array]:
        """The hazard is exp(first) times the second."""
        u = jnp.log(t)
        link, slope = jax.jvp(
            lambda u: self._link(theta, subject, u, knots), (u,), (jnp.ones_like(u),)
        )
        return SCALES[self.scale].log_hazard(link) - u, slope

    def log_hazard(self, theta: Array, subject: Subject, t: Array, shared: Knots) -> Array:
        level, slope = self._factors(theta, subject, t, shared)
        return level + jnp.log(slope)

    def rate(self, theta: Array, subject: Subject, t: Array, shared: Knots) -> Array:
        level, slope = self._factors(theta, subject, t, shared)
        return jnp.exp(level) * slope

    def between(
        self, theta: Array, subject: Subject, start: Array | None, stop: Array, shared: Knots
    ) -> Array:
        curve = SCALES[self.scale].cumulative_hazard
        return difference(
            lambda t: curve(self._link(theta, subject, jnp.log(t), shared)), start, stop
        )

    def log_failure(
        self, theta: Array, subject: Subject, start: Array, stop: Array, shared: Knots
    ) -> Array:
        def curve(t: Array) -> Array:
            return SCALES[self.scale].log_cumulative(self._link(theta, subject, jnp.log(t), shared))

        return log_event_probability(log_difference(curve, start, stop))

    def falls(
        self, theta: np.ndarray, x: np.ndarray, start: np.ndarray, stop: np.ndarray, knots: Knots
    ) -> np.ndarray:
        """Mark the rows whose hazard is negative somewhere in (start, stop]."""
        edges = np.unique(np.concatenate([knots.baseline, *knots.varying]))
        places = np.linspace(0, len(edges) - 1, _POINTS_BETWEEN_KNOTS * (len(edges) - 1) + 1)
        grid = np.interp(places, range(len(edges)), edges)  # outside it, every slope is constant
        _, spline, _, *others = self._parts(theta, knots)
        pairs = zip([knots.baseline, *knots.varying], [spline, *others], strict=True)
        slopes = np.array(
            [(basis(np, k, grid + 1e-6) - basis(np, k, grid - 1e-6)) @ c for k, c in pairs]
        )
        with np.errstate(divide="ignore"):
            low, high = (np.clip(np.log(np.maximum(t, 0)), *edges[[0, -1]]) for t in (start, stop))
        found, multipliers = (
            np.zeros(len(x), bool),
            np.c_[np.ones(len(x)), x[:, list(self.varying)]],
        )
        for run in slices(len(x), len(grid)) if self.varying or slopes.min() < -1e-14 else ():
            within = (grid >= low[run, None]) & (grid <= high[run, None])
            found[run] = np.any(within & (multipliers[run] @ slopes < -1e-14), axis=1)
        return found
