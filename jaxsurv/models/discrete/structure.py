"""Baseline hazards over intervals, and how all the parameters make up an interval's score."""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from numbers import Real
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsurv.binning import bucket
from jaxsurv.data.formula.time_basis import TimeBasis, increasing
from jaxsurv.data.formula.time_effects import TimeEffects
from jaxsurv.engine.blocks import widen
from jaxsurv.engine.runtime.kernels import kernel
from jaxsurv.errors import DataError, require_choice


@dataclass(frozen=True)
class CubicLinear:
    """A baseline that is cubic up to a join and linear after it.

    Its terms are 1, t, m² and m³, with m = min(t - join, 0) at each interval's midpoint t.

    Args:
        join: a known time; None, to estimate it; or a list of candidates, of which the best is
            taken as the estimate.
        shared: whether all strata have the same estimated join.

    Example:
        >>> options = {"breaks": range(0, 1500, 60), "baseline": js.CubicLinear(join=335)}
        >>> joined = js.discrete_hazard("Surv(days, event) ~ arm", trial, **options)

    Reference:
        Efron (1988), JASA 83, 414-425, section 4.
    """

    join: Any = None
    shared: bool = True

    def __post_init__(self) -> None:
        require_choice("shared", self.shared, (True, False))
        if self.join is not None:
            values = increasing(self.join, "`join`")
            if not np.isfinite(values).all():
                raise DataError(f"`join` must be finite; got {self.join!r}.")
            known = isinstance(self.join, Real)
            object.__setattr__(self, "join", float(values[0]) if known else tuple(values.tolist()))


@kernel(static=0)
def _cubic_linear(coefficients: Array, t: Array) -> tuple[Array, Array]:
    """Give the spline and its derivatives in four coefficients and the join."""

    def spline(c: Array) -> Array:
        m = jnp.minimum(t - c[4], 0)
        return c[0] + c[1] * t + c[2] * m**2 + c[3] * m**3

    return spline(coefficients), jax.jacfwd(spline)(coefficients)


@dataclass(frozen=True)
class Structure:
    """The parameters are each stratum's baseline, any estimated joins, then the effects."""

    family: str
    grids: list[np.ndarray]  # each stratum's interval edges
    baseline: Any  # "step", a TimeBasis or a CubicLinear
    columns: int
    effects: TimeEffects | None

    def __reduce__(self) -> tuple:
        """Leave out the cached matrices."""
        return Structure, (self.family, self.grids, self.baseline, self.columns, self.effects)

    def midpoints(self, stratum: int) -> np.ndarray:
        return (self.grids[stratum][1:] + self.grids[stratum][:-1]) / 2

    def widths(self, stratum: int) -> np.ndarray:
        return np.diff(self.grids[stratum])

    def log_width(self, stratum: int) -> np.ndarray:
        """The offset that makes a binomial score refer to one unit of time."""
        return np.log(self.widths(stratum)) * (self.family != "poisson")

    def full(self, stratum: int) -> np.ndarray:
        """The trials or exposure of a subject at risk throughout each interval."""
        return self.widths(stratum) ** (self.family == "poisson")

    def baseline_names(self, stratum: int) -> list[str]:
        if isinstance(self.baseline, TimeBasis):
            return ["Intercept", *self.baseline.names]
        if isinstance(self.baseline, CubicLinear):
            return ["Intercept", "t", "m^2", "m^3"]
        edges = self.grids[stratum]
        return [f"t({a:.10g}, {b:.10g}]" for a, b in pairwise(edges)]

    @cached_property
    def starts(self) -> np.ndarray:
        return np.cumsum([0, *(len(self.baseline_names(s)) for s in range(len(self.grids)))])

    @property
    def joins(self) -> range:
        spline = self.baseline
        estimated = isinstance(spline, CubicLinear) and not isinstance(spline.join, float)
        return range(
            self.starts[-1], self.starts[-1] + (estimated and (spline.shared or len(self.grids)))
        )

    @property
    def first_effect(self) -> int:
        return self.joins.stop

    @cached_property
    def effect_columns(self) -> np.ndarray:
        return np.arange(self.columns) if self.effects is None else self.effects.columns

    @property
    def varying_columns(self) -> np.ndarray:
        return np.unique(self.effect_columns[self.columns :])

    @property
    def padded_intervals(self) -> int:
        return -(-(max(map(len, self.grids)) - 1) // 16) * 16

    @property
    def size(self) -> int:
        return self.first_effect + len(self.effect_columns)

    @cached_property
    def multipliers(self) -> list[np.ndarray]:
        """What each effect's column is multiplied by: ``[intervals, effects]`` for each stratum."""
        times = map(self.midpoints, range(len(self.grids)))
        if self.effects is None:
            return [np.ones((len(t), self.columns)) for t in times]
        return [self.effects.multipliers(t) for t in times]

    @cached_property
    def _bases(self) -> list[np.ndarray]:
        times = map(self.midpoints, range(len(self.grids)))
        if isinstance(self.baseline, TimeBasis):
            return [np.c_[np.ones(len(t)), self.baseline(t)] for t in times]
        return [np.eye(len(t)) for t in times]

    def baseline_at(
        self, values: np.ndarray, stratum: int
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Give the baseline scores, the parameters they depend on, and the derivatives in those."""
        own = np.arange(self.starts[stratum], self.starts[stratum + 1])
        if not isinstance(self.baseline, CubicLinear):
            return self._bases[stratum] @ values[own], own, self._bases[stratum]
        if self.joins:
            own = np.r_[own, self.joins[stratum % len(self.joins)]]
        t = self.midpoints(stratum)
        coefficients = values[own] if self.joins else np.r_[values[own], self.baseline.join]
        with jax.enable_x64(True):
            score, slopes = _cubic_linear(coefficients, widen(t, bucket(len(t), 64)))
        return np.asarray(score)[: len(t)], own, np.asarray(slopes)[: len(t), : len(own)]

    def scores(
        self, values: np.ndarray, stratum: int, x: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Give ``[rows, intervals]`` scores without offsets, and ``[..., parameters]`` slopes."""
        base, own, base_slopes = self.baseline_at(values, stratum)
        slopes = np.zeros((len(x), len(base), self.size))
        slopes[..., own] = base_slopes
        effects = slopes[..., self.first_effect :]
        effects[...] = x[:, None, self.effect_columns] * self.multipliers[stratum]
        return base + effects @ values[self.first_effect :], slopes
