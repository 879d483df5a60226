"""A discrete-hazard model's hazard, with a step for each interval."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsurv.binning import slices
from jaxsurv.data.new_rows import NewRows
from jaxsurv.estimators.readout import Weighted
from jaxsurv.fitting.prediction.hazard import Hazard, Steps, VaryingEffects, total_score
from jaxsurv.fitting.prediction.predictor import Linear
from jaxsurv.losses.hazards import cell_losses, event_rate
from jaxsurv.models.discrete.structure import Structure
from jaxsurv.results.estimates import Estimates


@dataclass(frozen=True)
class IntervalRule:
    """Gives the ``"cumulative"`` hazard of a survivor, the ``"hazard"``, or the ``"link"``.

    The constants are the interval's width, and its baseline if that is infinite or unknown.
    """

    family: str
    quantity: str

    def __call__(
        self, scores: Sequence[Array], levels: Sequence[Array], known: Sequence[Array]
    ) -> Array:
        (width, extreme), poisson = known, self.family == "poisson"
        link = levels[0] + total_score(scores, levels)
        if self.quantity == "link":
            return jnp.where(extreme == 0, link, extreme)
        score = jnp.where(extreme == 0, link, 0) + (0 if poisson else jnp.log(width))
        if self.quantity == "hazard":
            rate, most = event_rate(self.family, score), jnp.inf if poisson else 1
            value = jnp.where(extreme == 0, rate, jnp.clip(extreme, 0, most))
            return value if poisson else value / width
        size = width if poisson else jnp.ones_like(width)
        return jnp.where(
            extreme == 0, cell_losses(self.family, score, 0 * size, size), jnp.maximum(extreme, 0)
        )


@dataclass(frozen=True, eq=False)
class IntervalHazard(Hazard):
    structure: Structure
    estimates: Estimates
    followed: Sequence[np.ndarray]  # for each stratum: whether each interval has a hazard
    quantity: str = "cumulative"
    marginal: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]] | None = None

    @property
    def rule(self) -> IntervalRule:  # type: ignore[override]
        return IntervalRule(self.structure.family, self.quantity)

    @property
    def smooth(self) -> bool:  # type: ignore[override]
        return self.structure.family == "poisson"

    @cached_property
    def _varying(self) -> VaryingEffects | None:
        effects = self.structure.effects
        multipliers = np.concatenate(self.structure.multipliers)
        if effects is None:
            return None
        return VaryingEffects.of(effects, self.estimates.values, multipliers)

    def scores(self, rows: NewRows) -> list[Linear]:
        x, score, first = rows.x, rows.offset.copy(), self.structure.first_effect
        columns = slice(first, first + self.structure.columns)
        for run in slices(len(x), x.shape[1]):
            score[run] += x[run] @ self.estimates.values[columns]
        varying = [] if self._varying is None else self._varying.scores(x[:])
        return [Linear(score, x, columns), *varying]

    def _closings(self, stratum: int, later: bool) -> np.ndarray:
        """Times that miss an edge by round-off belong to the interval that it closes."""
        edges = self.structure.grids[stratum]
        slack = 1e-9 * np.minimum(np.abs(edges), np.ptp(edges))
        return (edges + slack if later else edges - slack)[1:]

    def steps(self, stratum: int) -> Steps:
        structure, edges = self.structure, self.structure.grids[stratum]
        value, parameters, slopes = structure.baseline_at(self.estimates.values, stratum)
        levels, extreme = [Linear(value, slopes, parameters)], np.zeros(len(value))
        if self._varying is not None:
            levels += self._varying.levels(structure.multipliers[stratum])
        if structure.baseline == "step":
            infinite = np.where(self.estimates.infinite[parameters], np.copysign(np.inf, value), 0)
            extreme = np.where(self.followed[stratum], infinite, np.nan)
        known = [structure.widths(stratum), extreme]
        if self.smooth:
            return Steps(edges[1:], edges[:-1], levels, known)
        return Steps(self._closings(stratum, later=False), None, levels, known)

    def in_interval(self, stratum: int, times: np.ndarray) -> Weighted:
        """Pick the interval (a, b] that holds each time."""
        closings = self._closings(stratum, later=True)
        interval = np.searchsorted(closings, times)
        inside = (times >= self.structure.grids[stratum][0]) & (interval < len(closings))
        return Weighted(1.0 * (np.arange(len(closings))[:, None] == interval), inside)

    def follow_up(self) -> tuple[np.ndarray, np.ndarray]:
        strata = range(len(self.structure.grids))
        begin = [edges[0] for edges in self.structure.grids]
        return np.array(begin), np.array([self._closings(s, later=True)[-1] for s in strata])

    def times_in(self, strata: np.ndarray) -> np.ndarray:
        return np.unique(
            np.concatenate([[], *(self.structure.grids[s][1:] for s in np.unique(strata))])
        )
