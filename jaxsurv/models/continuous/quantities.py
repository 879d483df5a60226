"""What a continuous-time model predicts for one subject, and its average over many."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsurv.data.formula.time_basis import TimeBasis
from jaxsurv.data.new_rows import NewRows
from jaxsurv.engine.delta import mean_on_grid
from jaxsurv.errors import DataError
from jaxsurv.fitting.meaning.averaging import Average, Averager
from jaxsurv.losses.distributions import FAMILIES
from jaxsurv.losses.quadrature import Rule
from jaxsurv.models.continuous.hazards import Hazard, Parametric, Subject
from jaxsurv.models.continuous.log_linear import Grid, make_grid
from jaxsurv.models.continuous.royston_parmar import Knots
from jaxsurv.models.continuous.wrappers import Cured

_GRID_POINTS = 51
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
        if self.name == "hazard":
            return jnp.exp(self.hazard.log_hazard(theta, subject, jnp.maximum(t, 1e-300), shared))
        if self.name in ("cumulative", "survival"):
            total = self.hazard.between(theta, subject, given, jnp.maximum(t, given), shared)
            return total if self.name == "cumulative" else jnp.exp(-total)
        if self.rule is not None:
            times, weights = self.rule(None, t)
            hazards = jax.vmap(lambda t: self.hazard.between(theta, subject, None, t, shared))(
                times
            )
            return weights @ jnp.exp(-hazards)
        if isinstance(self.hazard, Cured):
            return self.hazard.log_odds(theta, subject)
        assert isinstance(self.hazard, Parametric)
        arguments = self.hazard.arguments(theta, subject)
        if self.name == "mean":
            return FAMILIES[self.hazard.family].mean(*arguments)
        eta, extra = arguments
        return jnp.where(extra < 0, -jnp.exp(eta) / extra, jnp.inf)  # a Gompertz H(∞)


def shared_grid(
    basis: InTime, times: np.ndarray, given: np.ndarray, rule: Rule | None = None
) -> Grid | Knots | None:
    """Integrate a formula's baseline up to every time that the quantity needs."""
    if np.isinf(times).any():
        raise DataError("`times` must be finite.")
    if basis is None or isinstance(basis, Knots):
        return basis
    if rule is not None:
        with jax.enable_x64(True):
            times = np.asarray(rule(None, jnp.asarray(times[0]))[0])
    return make_grid(basis[0], np.r_[times.ravel(), given], basis[1])


@dataclass(eq=False)
class ContinuousAverager(Averager):
    theta: np.ndarray
    hazard: Hazard
    basis: InTime
    horizon: float

    def default_times(self, rows: NewRows) -> tuple[np.ndarray, float | None]:
        return np.linspace(0, self.horizon, _GRID_POINTS), None

    def average(self, rows: NewRows, share: np.ndarray, times: np.ndarray, area: bool) -> Average:
        name, given = "restricted mean" if area else "survival", np.zeros(len(share))
        subjects = (Subject(rows.x[:], rows.offset, rows.stratum), given)
        rule = area_rule(times[0], self.horizon) if area else None
        shared = shared_grid(self.basis, times, given[:1], rule)
        function = Quantity(self.hazard, name, rule)
        by_row, gradient = mean_on_grid(function, self.theta, subjects, share, times, shared)
        if not np.all(by_row <= (times if area else 1) * (1 + 1e-6)):
            raise DataError(
                "The model's hazard is negative or undefined for some of these rows. Keep to "
                "covariates and times like those fitted; `survival` names the rows."
            )
        return Average(by_row, gradient, np.zeros((0, len(times))))
