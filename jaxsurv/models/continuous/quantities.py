"""What a continuous-time model predicts for one subject."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsurv.binning import bucket
from jaxsurv.data.formula.time_basis import TimeBasis
from jaxsurv.errors import DataError
from jaxsurv.losses.distributions import FAMILIES
from jaxsurv.losses.quadrature import Rule, integrate, restricted_mean
from jaxsurv.models.continuous.hazards import (
    Differentiated,
    Hazard,
    Integrated,
    Parametric,
    Subject,
)
from jaxsurv.models.continuous.log_linear import Grid, gauss_points, make_grid, panel_edges
from jaxsurv.models.continuous.royston_parmar import Knots
from jaxsurv.models.continuous.wrappers import Cured

_AREA_NODES = 6
InTime = tuple[TimeBasis, Rule] | Knots | None  # what a baseline needs besides its parameters


def area_rule(tau: float, horizon: float) -> Rule:
    """Far past follow-up, a curve's whole fall may lie within one of the long, early panels."""
    return Rule(16 if tau <= 1.5 * horizon else 128)


@dataclass(frozen=True)
class Quantity:
    hazard: Hazard
    name: str
    rule: Rule | None = None  # for a restricted mean

    def __call__(
        self, theta: Array, cell: tuple[tuple[Subject, Array], Array], shared: object
    ) -> Array:
        (subject, given), t = cell
        if self.name == "piece":  # of a path, which has a start and a stop
            return self.hazard.between(theta, subject, given[0], jnp.clip(t, *given), shared)
        if self.name == "hazard":
            return jnp.exp(self.hazard.log_hazard(theta, subject, jnp.maximum(t, 1e-300), shared))
        if self.name in ("cumulative", "survival"):
            total = self.hazard.between(theta, subject, given, jnp.maximum(t, given), shared)
            return total if self.name == "cumulative" else jnp.exp(-total)
        if self.rule is not None:
            since = jnp.minimum(given, t) if self.name == "later area" else None
            return self._area(theta, subject, since, t, self.rule, shared)
        if isinstance(self.hazard, Cured):
            return self.hazard.log_odds(theta, subject)
        assert isinstance(self.hazard, Parametric)
        arguments = self.hazard.arguments(theta, subject)
        if self.name == "mean":
            return FAMILIES[self.hazard.family].mean(*arguments)
        eta, extra = arguments
        return jnp.where(extra < 0, -jnp.exp(eta) / extra, jnp.inf)  # a Gompertz H(∞)

    def _area(
        self,
        theta: Array,
        subject: Subject,
        given: Array | None,
        tau: Array,
        rule: Rule,
        shared: Any,
    ) -> Array:
        """Give the area under survival: from any `given` time on, for those who reach that."""

        def survival(theta: Array, t: Array) -> Array:
            t = t if given is None else jnp.maximum(t, given)
            return jnp.exp(-self.hazard.between(theta, subject, given, t, shared))

        if isinstance(core := self.hazard.core, Differentiated):
            return integrate(survival, theta, Rule(2), given, tau)
        if isinstance(core, Integrated):
            area = restricted_mean(
                lambda theta, t: core.rate(theta, subject, t, shared), theta, core.rule, given, tau
            )
            if not isinstance(self.hazard, Cured):
                return area
            cured = jax.nn.sigmoid(self.hazard.odds_at(theta, subject, given, shared))
            return area + ((tau if given is None else tau - given) - area) * cured
        times, weights = shared.area if isinstance(shared, Grid) else rule(given, tau)
        weights = weights if given is None else weights * (times > given)
        return weights @ jax.vmap(survival, (None, 0))(theta, times)


def shared_grid(
    basis: InTime,
    times: np.ndarray,
    given: np.ndarray,
    theta: np.ndarray | None = None,
    area: bool = False,
) -> Grid | Knots | None:
    """Integrate a formula's baseline up to every time that the quantity needs.

    The panels suit the hazard that `theta` gives. With `area`, they serve a mean up to one time.
    """
    if np.isinf(times).any():
        raise DataError("`times` must be finite.")
    if basis is None or isinstance(basis, Knots):
        return basis
    in_time, rule = basis
    coefficients = None if theta is None else theta[1 : 1 + len(in_time.names)]
    if not area:
        edges = panel_edges(in_time, np.r_[times.ravel(), given], rule, coefficients)
        return make_grid(in_time, edges, rule)
    edges = panel_edges(
        in_time, np.r_[times[0] * np.array([1e-6, 1]), given[given < times[0]]], rule, coefficients
    )
    edges = np.pad(edges, (0, bucket(len(edges), 256) - len(edges)), mode="edge")
    points, weights = (part.ravel() for part in gauss_points(edges, _AREA_NODES))
    grid = make_grid(in_time, np.unique(np.r_[edges, points]), rule)
    return grid._replace(area=(points, weights))
