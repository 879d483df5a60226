"""A hazard that is a `Baseline`, changed by a linear score."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsurv.binning import slices
from jaxsurv.data.formula.time_effects import TimeEffects
from jaxsurv.data.new_rows import NewRows
from jaxsurv.data.tables.columns import Columns
from jaxsurv.estimators.baseline import Baseline
from jaxsurv.fitting.prediction.hazard import Hazard, Rule, Steps, VaryingEffects, total_score
from jaxsurv.fitting.prediction.predictor import Linear


class Reference(NamedTuple):
    """The covariates and offset at which a baseline is held. Their order is part of the format."""

    centre: np.ndarray
    offset: float
    mean_weight: float

    def centred(self, rows: NewRows) -> NewRows:
        x = Columns(rows.x.T, len(rows.x)) if isinstance(rows.x, np.ndarray) else rows.x
        return rows._replace(x=x - self.centre, offset=rows.offset - self.offset)


def proportional_hazard(
    scores: Sequence[Array], levels: Sequence[Array], known: Sequence[Array]
) -> Array:
    """Cox's increment: the baseline's, times the row's risk as a share of the risk set's."""
    return levels[0] * jnp.exp(jnp.minimum(total_score(scores, levels) - known[0], 300))


@dataclass(frozen=True, eq=False)
class BaselineHazard(Hazard):
    """The first level is the increment. The constants are log n′, and then any of `known`."""

    baseline: Baseline
    theta: np.ndarray
    reference: Reference
    effects: TimeEffects | None = None
    rule: Rule = proportional_hazard
    known: Sequence[np.ndarray] = ()
    # For a score that is not linear: gives the rows of its tangent.
    tangent: Callable[[NewRows], NewRows] | None = None
    marginal: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]] | None = None

    @property
    def proportional(self) -> bool:
        return self.rule is proportional_hazard and self.marginal is None

    @property
    def pooled(self) -> bool:  # type: ignore[override]
        return self.baseline.table.pooled

    @property
    def smooth(self) -> bool:  # type: ignore[override]
        return self.baseline.table.opening is not None

    @cached_property
    def multipliers(self) -> np.ndarray:
        """``[times, parameters]``: what multiplies each effect."""
        if self.effects is None:
            return np.broadcast_to(1.0, (len(self.baseline.increment), len(self.theta)))
        if self.baseline.multipliers is not None:
            return self.baseline.multipliers
        return self.effects.multipliers(self.baseline.table.time)

    @cached_property
    def _varying(self) -> VaryingEffects | None:
        if self.effects is None:
            return None
        return VaryingEffects.of(self.effects, self.theta, self.multipliers)

    def centred(self, rows: NewRows) -> NewRows:
        return self.reference.centred(rows if self.tangent is None else self.tangent(rows))

    def scores(self, rows: NewRows) -> list[Linear]:
        x, score, _, _ = self.centred(rows)
        columns = slice(x.shape[1])
        for run in slices(len(x), x.shape[1]):
            score[run] += x[run] @ self.theta[columns]
        varying = [] if self._varying is None else self._varying.scores(x[:])
        return [Linear(score, x, columns), *varying]

    def steps(self, stratum: int) -> Steps:
        baseline, table = self.baseline, self.baseline.table
        part = table.part(stratum)
        cells = np.arange(part.start, part.stop)
        levels = [Linear(baseline.increment[part], baseline.slopes[part], cell=cells)]
        if self._varying is not None:
            levels += self._varying.levels(self.multipliers[part])
        known = [values[part] for values in (table.log_effective, *self.known)]
        opening = None if table.opening is None else table.opening[part]
        return Steps(table.time[part], opening, levels, known)

    def follow_up(self) -> tuple[np.ndarray, np.ndarray]:
        return self.baseline.table.begin, self.baseline.table.end

    def typical_score(self, stratum: int) -> float | None:
        return self.baseline.table.typical[stratum] if self.proportional else None

    def times_in(self, strata: np.ndarray) -> np.ndarray:
        return self.baseline.table.times_in(strata)
