"""Gauss-Legendre rules for hazards, taken in log time so that a power of t at zero is smooth."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array

# Panel edges as log(t / stop): short where a hazard has its detail, long down its power law.
LOG_EDGES = np.array([-64, -32, -16, -8, -4, -2, -1.1, -0.6, -0.25, 0])


@dataclass(frozen=True)
class Rule:
    nodes: int  # per panel
    knots: tuple[float, ...] = ()
    depth: float = 1.0  # stretches the lowest panel

    def finer(self) -> "Rule":
        return Rule(2 * self.nodes + 1, self.knots, 1.5)

    def __call__(self, start: Array | None, stop: Array) -> tuple[Array, Array]:
        """Give positive times and their weights for one interval (start, stop]."""
        top = jnp.log(jnp.where(stop > 0, stop, 1))
        edges = top + np.r_[self.depth * LOG_EDGES[0], LOG_EDGES[1:]]
        if self.knots:
            edges = jnp.sort(jnp.append(edges, jnp.clip(np.log(self.knots), edges[0], top)))
        if start is not None:
            edges = jnp.maximum(edges, jnp.log(start))
        points, weights = np.polynomial.legendre.leggauss(self.nodes)
        half = jnp.diff(edges)[:, None] / 2
        times = jnp.exp(edges[:-1, None] + half * (points + 1)[None])
        return times.ravel(), (times * half * weights[None]).ravel() * (stop > 0)
